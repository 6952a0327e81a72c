"""The smooth part of the objective."""

from __future__ import annotations

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core import kernels
from mtclm_stats.core.kernels.tables import GAP_CURVATURE, LOGIT, LOSS, OTHER_CURVATURE
from mtclm_stats.core.links import LINKS
from mtclm_stats.core.problem import Problem

_WORTH_REMEMBERING = 4000  # Rows from which comparing a point with the last is cheap beside evaluating it.


class Likelihood:
    """Evaluates a problem's loss, and keeps the per-row derivatives at the last point evaluated.

    A point is given by `index`, the sorted positions of some parameters, all thresholds among them, and
    their `values`; every other parameter is zero. With `summed`, the loss is the plain negative
    log-likelihood instead of the objective's average.
    """

    def __init__(self, problem: Problem, summed: bool = False) -> None:
        self.problem = problem
        code = LINKS[problem.structure.link].code
        self.other_link = None if code == LOGIT else code
        self.everything = np.arange(problem.size)
        self._scales = np.ones_like(problem.cut_scales) if summed else problem.cut_scales
        self.eta = np.empty((problem.spans.size, problem.rows.size))
        self.residual = np.empty_like(self.eta)
        self.edges = np.empty(((GAP_CURVATURE if code == LOGIT else OTHER_CURVATURE) + 1, problem.n_edges))
        self.margins, self.curvature, self.gap_curvature = self.edges[:LOSS]
        self._cut_losses = np.zeros(problem.structure.n_cuts)
        self._last: Floats = np.empty(0)  # The gradient at the last point.
        self._values: Floats = np.empty(0)
        self._loss = 0.0
        self._index: Ints | None = None

    def evaluate(self, index: Ints, values: Floats) -> tuple[float, Floats]:
        """The loss and its gradient in `index`. The loss is infinite where thresholds are out of order."""
        if self._index is not None and np.array_equal(index, self._index) and np.array_equal(values, self._values):
            return self._loss, self._last
        loss, gradient = self.move_to(index, values)
        problem, count = self.problem, index.size - self._scales.size
        kernels.slope_gradient(problem.xt, problem.slots, problem.spans, self.residual, index, count, gradient)
        if problem.rows.size > _WORTH_REMEMBERING:
            self._index, self._values, self._loss, self._last = index, values.copy(), loss, gradient
        return loss, gradient

    def move_to(self, index: Ints, values: Floats) -> tuple[float, Floats]:
        """Like `evaluate`, but with the gradient filled in for the thresholds only."""
        problem, gradient, self._index = self.problem, np.empty(index.size), None
        kernels.margins(
            problem.xt,
            problem.offsets,
            problem.slots,
            problem.spans,
            problem.cuts,
            index,
            values,
            self.eta,
            self.edges,
        )
        if self.other_link is not None:
            outputs = self.edges, self.residual, self._cut_losses, gradient
            loss = kernels.link_derivatives(self.other_link, problem.weights, self._scales, problem.cuts, *outputs)
            return loss, gradient
        np.exp(self.curvature, out=self.curvature)
        np.log1p(self.curvature, out=self.gap_curvature)
        loss = kernels.derivatives(
            problem.weights,
            self._scales,
            problem.cuts,
            values,
            self.edges,
            self.residual,
            self._cut_losses,
            gradient,
        )
        return loss, gradient

    def full_gradient(self, known: Floats) -> Floats:
        """The gradient in every parameter at the last point, given one that ends with that in the thresholds."""
        problem, gradient = self.problem, np.empty(self.problem.size)
        kernels.slope_gradient(
            problem.xt, problem.slots, problem.spans, self.residual, self.everything, problem.n_slopes, gradient
        )
        gradient[problem.n_slopes :] = known[-self._scales.size :]
        return gradient

    def at(self, params: Floats) -> tuple[float, Floats]:
        """The loss and its whole gradient."""
        return self.evaluate(self.everything, params)

    def task_losses(self) -> Floats:
        """Each task's negative log-likelihood at the last point."""
        problem = self.problem
        sums = np.bincount(problem.structure.cut_tasks, self._cut_losses / self._scales, problem.task_scales.size)
        return np.asarray(sums, dtype=float)
