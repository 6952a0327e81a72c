"""The negative log-likelihood as a function of a fit's free variables: a sum over rows, or over clusters.

Covariances, profiles and the search for smoothness work on either.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.active_set import ActiveSet, cholesky, definite
from mtclm_stats.core.likelihood import Likelihood, hessian
from mtclm_stats.core.matrix import row_chunks
from mtclm_stats.core.probabilities import margin_scores
from mtclm_stats.core.problem import Problem, Solution
from mtclm_stats.mixed.likelihood import Derivatives, MarginalLikelihood
from mtclm_stats.solvers.working_set import scatter

_FLOOR = 1e-10  # The least curvature, which separation would take to zero.


class Surface:
    """The loss is a sum over the rows. `loss` and `derivatives` are what `core.minimise` takes."""

    def __init__(self, problem: Problem, active: ActiveSet) -> None:
        self._likelihood = Likelihood(problem, summed=True)
        self._problem, self._active = problem, active

    def _params(self, x: Floats) -> Floats:
        return scatter(self._problem, self._active.index, x[self._active.variables])

    def adapt(self, x: Floats) -> None:
        """Be most accurate near this point. A sum over rows is exact everywhere."""

    def loss(self, x: Floats) -> float:
        return self._likelihood.move_to(self._active.index, x[self._active.variables])[0]

    def gradient_and_hessian(self, x: Floats) -> tuple[Floats, Floats]:
        active = self._active
        gradient = self._likelihood.evaluate(active.index, x[active.variables])[1]
        return active.reduce(gradient), active.reduce(hessian(self._likelihood, active.index))

    def gradient_and_curvature(self, x: Floats) -> tuple[Floats, Floats]:
        """The curvature is the Hessian, made definite."""
        gradient, curvature = self.gradient_and_hessian(x)
        return gradient, curvature + _FLOOR * np.eye(x.size)

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        """The gradient, and the curvature's factor."""
        gradient, curvature = self.gradient_and_curvature(x)
        return gradient, cholesky(curvature)

    def _margin_scores(self, x: Floats, rows: slice) -> Floats:
        problem = self._problem
        return margin_scores(problem.structure, problem.margins(self._params(x), rows), problem.row_levels[rows])

    def scores(self, x: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Blocks of the sample's rows, with their scores in the active set's entries, before weighting.

        Those of an independent unit's rows add up to its score.
        """
        problem, structure = self._problem, self._problem.structure
        subset = problem.layout.subset(self._active.index)
        for rows in row_chunks(problem.rows.size, max(subset.size, structure.n_levels * structure.n_thresholds)):
            columns = problem.scaled.columns(subset.columns, rows).T
            yield problem.rows[rows], subset.gradients(columns, self._margin_scores(x, rows))


class MarginalSurface(Surface):
    """The loss is a sum over the clusters. Its nodes stay where `adapt` put them, or else where it was first used."""

    def __init__(self, problem: Problem, active: ActiveSet, n_quad: int) -> None:
        self._marginal = MarginalLikelihood(problem)
        self._problem, self._active, self._n_quad = problem, active, n_quad
        self._last: tuple[Floats, Derivatives | None] | None = None

    def _at(self, x: Floats) -> Derivatives | None:
        if self._last is None or not np.array_equal(x, self._last[0]):
            adapt = self._last is None
            found = self._marginal.derivatives(self._params(x), self._active.index, self._n_quad, adapt=adapt)
            self._last = x.copy(), found
        return self._last[1]

    def _within_domain(self, x: Floats) -> Derivatives:
        found = self._at(x)
        assert found is not None
        return found

    def adapt(self, x: Floats) -> None:
        self._last = None
        self._at(x)

    def loss(self, x: Floats) -> float:
        found = self._at(x)
        return np.inf if found is None else found.loss

    def gradient_and_hessian(self, x: Floats) -> tuple[Floats, Floats]:
        found, active = self._within_domain(x), self._active
        return active.reduce(found.gradient[active.index]), active.reduce(found.hessian)

    def gradient_and_curvature(self, x: Floats) -> tuple[Floats, Floats]:
        gradient, curvature = self.gradient_and_hessian(x)
        return gradient, definite(curvature)

    def _margin_scores(self, x: Floats, rows: slice) -> Floats:
        return self._within_domain(x).scores[rows]


def likelihood_surface(problem: Problem, active: ActiveSet, n_quad: int) -> Surface:
    return Surface(problem, active) if problem.random is None else MarginalSurface(problem, active, n_quad)


def observed_information(problem: Problem, solution: Solution, active: ActiveSet) -> Floats:
    """The Hessian of the summed loss at a solution, which its solver may have kept."""
    kept = solution.hessian
    if kept is not None and problem.random is not None:
        return kept * problem.nobs
    if kept is not None and len(kept) == active.index.size:
        return kept / problem.task_scales[problem.layout.tasks[active.index]]
    surface = likelihood_surface(problem, active, solution.n_quad)
    return surface.gradient_and_hessian(active.variables_of(solution.params))[1]
