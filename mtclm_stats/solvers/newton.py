"""Proximal Newton on a working set, with warm starts predicted along a path."""

from __future__ import annotations

import math
from itertools import islice

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.active_set import cholesky
from mtclm_stats.core.history import History
from mtclm_stats.core.likelihood import (
    Likelihood,
    eliminate_thresholds,
    hessian,
    projected_root,
    sampling_stride,
)
from mtclm_stats.core.penalty import PenaltyTerms
from mtclm_stats.core.problem import Problem, Solution
from mtclm_stats.kernels import LazyKernels
from mtclm_stats.kernels.arrays import (
    MOST_SWEEPS,
    ROUNDING,
    SPAN,
    CompressedRows,
    Downdate,
    QuadraticArrays,
    aligned_array,
    padded,
)
from mtclm_stats.solvers.fast_path.branch_roots import branch_roots, pays_for_branches
from mtclm_stats.solvers.fast_path.weighted_root import WeightedRoot
from mtclm_stats.solvers.options import SolverOptions
from mtclm_stats.solvers.polish import polish
from mtclm_stats.solvers.sparse_root import sparse_model
from mtclm_stats.solvers.working_set import grow, scatter

_descent = LazyKernels("mtclm_stats.kernels.descent", may_interpret=True)
_prox = LazyKernels("mtclm_stats.kernels.prox", may_interpret=True)


def _arrays_of_root(root: Floats, coupling: Floats, inverse: Floats) -> QuadraticArrays:
    n_slopes, length = len(root), padded(root.shape[1])
    arrays = QuadraticArrays(
        root=aligned_array((n_slopes, length), np.float32),
        extent=np.zeros(n_slopes, dtype=SPAN),
        coupling=coupling,
        inverse=inverse,
        fitted=aligned_array((length,), np.float32),
        order=np.empty(n_slopes + len(inverse), dtype=SPAN),
        work=np.empty((6, n_slopes + len(inverse))),
    )
    arrays.root[:, : root.shape[1]] = root
    arrays.extent["stop"] = length
    return arrays


def arrays_of_hessian(matrix: Floats, n_slopes: int) -> QuadraticArrays:
    coupling, inverse = eliminate_thresholds(matrix[n_slopes:], n_slopes)
    schur = matrix[:n_slopes, :n_slopes] - coupling @ coupling.T
    return _arrays_of_root(cholesky(schur).T if n_slopes else schur, coupling, inverse)


def descend(
    arrays: QuadraticArrays,
    x: Floats,
    gradient: Floats,
    terms: PenaltyTerms,
    tol: float,
    *,
    downdate: Downdate | None = None,
    sparse: CompressedRows | None = None,
) -> tuple[Floats, int]:
    """The minimiser of a quadratic model around `x` plus the penalty, by coordinate descent; and its sweeps."""
    out = np.empty(x.size)
    model = arrays, None, downdate, sparse
    return out, _descent.descend(*model, terms.table, terms.graph, terms.scratch(), x, gradient, tol, False, out)


class QuadraticModel:
    """A square root of the Hessian on a working set, with the thresholds eliminated.

    That root is the weighted data where they are wide. Otherwise it is a Cholesky factor, so that a sweep costs nothing
    in the number of rows.
    """

    def __init__(self, likelihood: Likelihood, *, spare_compiler: bool) -> None:
        self._likelihood = likelihood
        is_narrow = likelihood.problem.layout.n_slopes <= 50  # Then the shortcut saves less than compiling it takes.
        self._shortcut = None if spare_compiler and is_narrow else WeightedRoot(likelihood)
        self.exact = False  # Whether the Hessian must be in double precision, and from all rows of a tall problem.

    def build(self, index: Ints) -> None:
        """Take the curvature at the likelihood's last point."""
        self._downdate: Downdate | None = None
        self._sparse: CompressedRows | None = None
        if self._likelihood.problem.sample.x.is_sparse:
            self._arrays, self._downdate, self._sparse = sparse_model(self._likelihood, index)
        elif not self.exact and pays_for_branches(self._likelihood.problem, index):
            self._arrays, self._downdate = branch_roots(self._likelihood, index)
        else:
            from_rows = None if self._shortcut is None else self._shortcut.build(index)
            self._arrays = self._from_hessian(index) if from_rows is None else from_rows

    def _from_hessian(self, index: Ints) -> QuadraticArrays:
        likelihood, problem = self._likelihood, self._likelihood.problem
        m = problem.layout.count_slopes(index)
        if m > 2 * problem.rows.size and len(problem.structure.tasks) == 1:
            return _arrays_of_root(*projected_root(likelihood, 0, index))
        stride = 1 if self.exact else sampling_stride(likelihood, 4 * m)
        return arrays_of_hessian(hessian(likelihood, index, stride), m)

    def minimise(self, x: Floats, gradient: Floats, terms: PenaltyTerms, tol: float) -> tuple[Floats, int]:
        """The minimiser of the model plus the penalty, and the sweeps that it took."""
        return descend(self._arrays, x, gradient, terms, tol, downdate=self._downdate, sparse=self._sparse)


class Newton:
    """Solves one problem for a succession of penalties, remembering its last three solutions."""

    def __init__(self, problem: Problem, options: SolverOptions) -> None:
        self._problem, self._options = problem, options
        self._likelihood = Likelihood(problem)
        self._model = QuadraticModel(self._likelihood, spare_compiler=not options.compiled_loop)
        self._support, self._steady = 0, 0  # The last support's size, and for how many solutions it has held.
        self._warm_starts: list[tuple[Floats, Floats]] = []  # Parameters and gradient.

    def solve(self, terms: PenaltyTerms, start: Floats, ratio: float = 0.0) -> Solution:
        """Solve from `start`. If that is the last solution, `ratio` is this move's length over the last's."""
        problem, likelihood, tol = self._problem, self._likelihood, self._options.tol
        self._history = History()
        x, gradient = self._predict(terms, start, ratio)
        warm = bool(self._warm_starts)
        index = None
        margin = 1.05 if problem.sample.x.is_large else 1.015  # There, a missed entry costs another pass.
        goal = tol if warm else 1e-3
        while True:
            last = index
            if warm:
                index = grow(problem, terms, x, gradient, margin, keep=last, violators_first=last is not None)
            else:
                index = grow(problem, terms, x, gradient, inflation=1.1, keep=None, violators_first=last is not None)
            set_terms = terms.restrict(index)
            before = len(self._history)
            values, objective, known = self._converge(index, x[index], set_terms, max(goal, tol))
            if not math.isfinite(objective):  # The prediction put thresholds out of order.
                self._warm_starts = []
                return self.solve(terms, start if ratio else problem.null_params())
            x = scatter(problem, index, values)
            gradient = known if index.size == x.size else likelihood.full_gradient(known)
            kkt = terms.kkt(x, gradient)
            stuck = len(self._history) == before and goal <= tol and last is not None and last.size == index.size
            if kkt <= tol or len(self._history) >= self._options.limit or stuck:
                break
            warm = warm or kkt < 5e-3 or len(self._history) == before
            goal = tol if warm else 1e-3
        self._warm_starts = [*self._warm_starts[-2:], (x, gradient)]
        support = int(np.count_nonzero(values))
        self._steady = self._steady + 1 if support == self._support else 0
        self._support = support
        return Solution(
            params=x,
            objective=objective,
            task_losses=likelihood.task_losses(),
            kkt=kkt,
            converged=kkt <= tol,
            iterations=len(self._history),
            method="newton",
            history=self._history.columns,
        )

    def _predict(self, terms: PenaltyTerms, start: Floats, ratio: float) -> tuple[Floats, Floats]:
        """A starting point and an estimate of its gradient, which saves a pass over the design."""
        if not self._warm_starts or self._warm_starts[-1][0] is not start:
            self._warm_starts = []
            return start, self._likelihood.at(start)[1]
        if ratio == 0.0 or len(self._warm_starts) == 1:
            return self._warm_starts[-1]
        (before, old_gradient), (last, gradient) = self._warm_starts[-2:]
        x = np.empty(last.size)
        oldest = self._warm_starts[0][0]
        # Where the support has stood still over equal steps, the path is smooth enough for a parabola.
        smooth = oldest is not before and abs(ratio - 1) < 0.01 and self._steady >= 2
        _prox.extrapolate(last, before, oldest, ratio, float(smooth), terms.table, terms.graph, x)
        return x, gradient + ratio * (gradient - old_gradient)

    def _converge(self, index: Ints, x: Floats, terms: PenaltyTerms, tol: float) -> tuple[Floats, float, Floats]:
        """Solve on a working set, leaving the likelihood at the point returned."""
        likelihood, model = self._likelihood, self._model
        loss, gradient = likelihood.evaluate(index, x)
        objective = loss + terms.value(x)
        if not math.isfinite(objective):
            return x, objective, gradient
        kkt = terms.kkt(x, gradient)
        stale = True
        model.exact = False
        caution = 1.0
        while kkt > tol and len(self._history) < self._options.limit:
            if stale:
                model.build(index)
            # Solving the model beyond its own error, which is quadratic in the step, would be wasted. A sweep
            # measures violations before it removes them, so it may stop a little above the tolerance.
            accuracy = max(1.2 * tol, min(0.1, kkt + 0.002) * kkt)
            trial, sweeps = model.minimise(x, gradient, terms, caution * accuracy)
            moved = self._search(index, x, trial, objective, terms)
            if moved is None:
                moved = self._gradient_step(index, x, gradient, objective, terms)
                sweeps = MOST_SWEEPS
            if moved is None:
                likelihood.evaluate(index, x)
                break
            x, objective, gradient = moved
            if sweeps == MOST_SWEEPS:  # Too ill-conditioned for coordinate descent alone.
                for polished in islice(polish(likelihood, index, x, terms, 0.1 * tol), 30):
                    x, objective, _ = polished
                gradient = likelihood.evaluate(index, x)[1]
            previous = kkt
            kkt = terms.kkt(x, gradient)
            model.exact = model.exact or (stale and kkt > 0.7 * previous)
            if kkt > 0.5 * previous or accuracy <= 1.2 * tol:  # Among correlated columns, sweeps see too little.
                caution = max(0.2 * caution, 1e-4)
            stale = kkt > 0.1 * previous or previous > 1e-2
            self._history.add(objective=objective, kkt=kkt)
        return x, objective, gradient

    def _search(
        self, index: Ints, x: Floats, trial: Floats, objective: float, terms: PenaltyTerms
    ) -> tuple[Floats, float, Floats] | None:
        """Backtrack from `trial` towards `x` until the objective falls."""
        for _ in range(12):
            loss, gradient = self._likelihood.evaluate(index, trial)
            reached = loss + terms.value(trial)
            if reached <= objective * (1 + ROUNDING):
                return trial, reached, gradient
            trial = x + 0.4 * (trial - x)
        return None

    def _gradient_step(
        self, index: Ints, x: Floats, gradient: Floats, objective: float, terms: PenaltyTerms
    ) -> tuple[Floats, float, Floats] | None:
        """The safeguard where the loss is too flat for a quadratic model: a proximal gradient step."""
        for curvature in 10.0 ** np.arange(-6, 9):
            trial = terms.prox(curvature * x - gradient, curvature)
            loss, new_gradient = self._likelihood.evaluate(index, trial)
            reached = loss + terms.value(trial)
            if reached < objective - 0.25 * curvature * ((trial - x) @ (trial - x)):
                return trial, reached, new_gradient
        return None
