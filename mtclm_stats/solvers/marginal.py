"""The solver for random intercepts: proximal Newton, with more quadrature points until the estimates stop moving.

The likelihood is even in the entries on the factor's diagonal, so a variance of 0 or a correlation of ±1 is an ordinary
stationary point. It is not convex, and what is found is a local optimum.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.active_set import ActiveSet, cholesky, definite, solve_with
from mtclm_stats.core.history import History
from mtclm_stats.core.identifiability import refuse_fixed_clusters
from mtclm_stats.core.penalty import PenaltyTerms
from mtclm_stats.core.problem import Problem, Solution
from mtclm_stats.kernels.arrays import RIDGE
from mtclm_stats.mixed.likelihood import MarginalLikelihood
from mtclm_stats.solvers.newton import arrays_of_hessian, descend
from mtclm_stats.solvers.options import SolverOptions
from mtclm_stats.solvers.solver import Solver, hold_at_zero
from mtclm_stats.solvers.working_set import grow

POINTS = (5, 9, 15, 21, 28, 37, 49, 65, 86, 114)
MOST_POINTS = 150  # Beyond, the outer nodes' weights underflow.
UNSETTLED = "unsettled"  # The status of an optimum that still moved with the number of points.
_POINTS_IF_SEPARATED = 15  # Such estimates never settle.
_SETTLED = 2e-3  # The change between two rules, in a parameter or the log-likelihood. The finer errs by far less.
_SD_GROWTH = 1.1  # By which a standard deviation may grow before its rule is checked again.
_ROUGH = 3e-5  # The tolerance while the rule may still change.
_NO_GAIN = 1e-5  # In the log-likelihood.
_ZERO = 1e-5  # An entry of the factor that is smaller has converged to the boundary.
_FINE_POINTS = 15  # From so many, the Hessian errs by about 1%,
_SHORT_STEP = 0.02  # and so a step of this length by less than the rough tolerance allows.
_LONGEST_STEP = 2.0
_LARGEST_SD = 30.0
_INFLATION = 1.4  # Of the gradient that picks a working set, so that it also serves a chain's next penalty.
_ROUGH_STEPS = 8
_MOST_STEPS = 60
_MOST_HALVINGS = 8
_MOST_DESCENTS = 20


class _Point(NamedTuple):
    """With the derivatives of the mean loss, which has no penalty."""

    params: Floats
    n_quad: int
    working_set: Ints
    loss: float
    gradient: Floats  # In every parameter.
    hessian: Floats  # In the working set.


class _Quadratic:
    """The objective's convex model at a point, on its working set."""

    def __init__(self, problem: Problem, point: _Point, terms: PenaltyTerms) -> None:
        self._index, self._terms = point.working_set, terms.restrict(point.working_set)
        self._has_kinks = self._terms.has_kinks
        self._ridge = self._terms.table[RIDGE]
        if self._has_kinks:
            self._matrix = definite(point.hessian)
            self._arrays = arrays_of_hessian(self._matrix, problem.layout.count_slopes(point.working_set))
        else:
            self._active = ActiveSet.of(~self._terms.pinned, self._terms.tied, self._terms.parents)
            self._matrix = definite(point.hessian + np.diag(self._ridge))
            self._factor = cholesky(self._reduced(self._matrix))

    def _reduced(self, matrix: Floats) -> Floats:
        return self._active.reduce(matrix[np.ix_(self._active.index, self._active.index)])

    def step(self, point: _Point) -> Floats:
        """To the model's minimum, with the gradient of `point`; in every parameter."""
        x, gradient = point.params[self._index], point.gradient[self._index]
        step = np.zeros(point.params.size)
        if self._has_kinks:
            step[self._index] = self._descend(x, gradient) - x
        else:
            active = self._active
            solved = solve_with(self._factor, active.reduce((gradient + self._ridge * x)[active.index]))
            step[self._index[active.index]] = -solved[active.variables]
        return step

    def _descend(self, x: Floats, gradient: Floats) -> Floats:
        """Sweeps cost little beside an integration, so they go on until the model is solved well."""
        goal = 1e-3 * self._terms.kkt(x, gradient)
        for _ in range(_MOST_DESCENTS):
            moved = descend(self._arrays, x, gradient, self._terms, goal / 2)[0]
            x, gradient = moved, gradient + self._matrix @ (moved - x)
            if self._terms.kkt(x, gradient) <= goal:
                break
        return x

    def decrement(self, step: Floats) -> float:
        """The step's squared length under the curvature."""
        return float(step[self._index] @ self._matrix @ step[self._index])


class _Search:
    """Newton's method for one penalty."""

    def __init__(self, likelihood: MarginalLikelihood, terms: PenaltyTerms, advance: Callable[[int], object]) -> None:
        self._likelihood, self._problem, self._terms, self._advance = likelihood, likelihood.problem, terms, advance
        self.has_kinks = terms.has_kinks
        self._free = ActiveSet.unpenalised(terms).index if self.has_kinks else np.flatnonzero(~terms.pinned)
        self.history = History("n_quad")

    def at(self, params: Floats, n_quad: int, near: _Point | None = None) -> _Point | None:
        """None outside the domain. The gradient of a point `near` tells which entries may leave 0."""
        problem = self._problem
        if np.abs(params[problem.layout.extra]).max() >= _LARGEST_SD:
            return None
        index = self._free
        if self.has_kinks:
            gradient = np.zeros(params.size) if near is None else near.gradient
            index = grow(problem, self._terms, params, gradient, _INFLATION, keep=index, violators_first=True)
        found = self._likelihood.derivatives(params, index, n_quad)
        self._advance(1)
        if found is None:
            return None
        nobs = problem.nobs
        return _Point(params, n_quad, index, found.loss / nobs, found.gradient / nobs, found.hessian / nobs)

    def again(self, point: _Point, n_quad: int) -> _Point:
        """The same parameters under another rule, or with the working set that their own gradient picks."""
        found = self.at(point.params, n_quad, point)
        assert found is not None
        return found

    def objective(self, point: _Point) -> float:
        return point.loss + self._terms.value(point.params)

    def kkt(self, point: _Point) -> float:
        return self._terms.kkt(point.params, point.gradient)

    def _lacks_entries(self, point: _Point) -> bool:
        """Whether most of the violation lies outside the working set."""
        moves = np.abs(self._terms.stepped(point.params, point.gradient, 1.0) - point.params)
        return bool(moves.max() > 2 * moves[point.working_set].max())

    @cached_property
    def _whitening(self) -> Floats:
        subset = self._problem.layout.subset(self._free)
        x, slots = self._problem.scaled.columns(subset.columns), subset.slots
        return cholesky((x @ x.T / x.shape[1]) * (slots[:, None] == slots)) if slots.size else np.empty((0, 0))

    def _length(self, change: Floats) -> float:
        """Nearly collinear columns, such as a year and its square, have huge unpenalised slopes that cancel.

        So a change in those is measured as if the columns were uncorrelated.
        """
        n_slopes = len(self._whitening)
        change = change.copy()
        change[self._free[:n_slopes]] = self._whitening @ change[self._free[:n_slopes]]
        return float(np.abs(change).max())

    def _next(self, point: _Point, model: _Quadratic, step: Floats) -> _Point | None:
        """The scores and the likelihood have different errors of quadrature, so either may vouch for a step."""
        objective, decrement = self.objective(point), model.decrement(step)
        step = step * _LONGEST_STEP / max(self._length(step), _LONGEST_STEP)
        for _ in range(_MOST_HALVINGS):
            if (trial := self.at(point.params + step, point.n_quad, point)) is not None:
                rise = self.objective(trial) - objective
                if rise < 0 or (rise < 1e-3 * objective and model.decrement(model.step(trial)) < decrement):
                    return trial
            step = step / 2
        return None

    def curvature(self, point: _Point) -> tuple[ActiveSet, Floats, Floats]:
        """The active set of a point, and on it the loss's Hessian and the ridge's."""
        active = ActiveSet.at(point.params, self._terms)
        at = np.searchsorted(point.working_set, active.index)
        ridge = active.reduce(self._terms.table[RIDGE, active.index])
        return active, active.reduce(point.hessian[np.ix_(at, at)]), np.diag(ridge)

    def _leave_saddle(self, point: _Point) -> _Point | None:
        """A zero on the factor's diagonal is stationary even where the likelihood rises on both sides of it."""
        active, hessian, ridge = self.curvature(point)
        curvatures, axes = np.linalg.eigh(hessian + ridge)
        for length in (0.5, -0.1, 0.02) if curvatures[0] < -1e-12 else ():
            params = point.params.copy()
            params[active.index] += length * axes[active.variables, 0]
            trial = self.at(params, point.n_quad, point)
            if trial and self.objective(trial) < self.objective(point) - _NO_GAIN / 10 / self._problem.nobs:
                return trial
        return None

    def descend(self, point: _Point, tol: float, most_steps: int) -> tuple[_Point, bool]:
        """The last point, and whether it is a minimum within `tol`."""
        for _ in range(most_steps):
            kkt = self.kkt(point)
            self.history.add(objective=self.objective(point), kkt=kkt, n_quad=point.n_quad)
            if self.has_kinks and kkt > tol and self._lacks_entries(point):
                point = self.again(point, point.n_quad)
            model = _Quadratic(self._problem, point, self._terms)
            # Without kinks there are standard errors, so the step itself must vanish. Curvatures are about a tenth.
            step = None if self.has_kinks else model.step(point)
            distance = kkt if step is None else self._length(step) / 10
            following = self._leave_saddle(point) if distance < max(tol, _ROUGH) else None
            if following is None and distance <= tol:
                return point, True
            following = following or self._next(point, model, model.step(point) if step is None else step)
            if following is None:
                break
            point = following
        # Beside a first variance near 0, the factor's second row can turn along a ridge that is all but flat.
        model = _Quadratic(self._problem, point, self._terms)
        is_flat = model.decrement(model.step(point)) * self._problem.nobs < _NO_GAIN
        return point, is_flat and not (self.has_kinks and self._lacks_entries(point))

    def _has_settled(self, point: _Point, coarser: _Point) -> bool:
        """It compares the standard deviations, which unlike the factor are always determined."""
        problem = self._problem
        change = point.params - coarser.params
        change[problem.layout.extra] = problem.dispersion(point.params) - problem.dispersion(coarser.params)
        change[problem.layout.extra][2:] = 0.0
        gain = abs(self.objective(point) - self.objective(coarser))
        return self._length(change) < _SETTLED and gain < _SETTLED / problem.nobs + 1e-6 * point.loss

    def _short_step(self, point: _Point) -> _Point | None:
        """Under a fine rule, a short step lands where its model says. That spares an integration, but no derivative
        is brought up to date.
        """
        if point.n_quad < _FINE_POINTS:
            return None
        step = _Quadratic(self._problem, point, self._terms).step(point)
        if self._length(step) > _SHORT_STEP:
            return None
        self.history.add(objective=self.objective(point), kkt=self.kkt(point), n_quad=point.n_quad)
        change = point.gradient @ step + step[point.working_set] @ point.hessian @ step[point.working_set] / 2
        return point._replace(params=point.params + step, loss=point.loss + float(change))

    def refine(self, point: _Point, most_steps: int) -> tuple[_Point, bool]:
        """The rough minimum under the first rule that agrees with the one before, and whether there is one."""
        coarser = None
        for n_quad in POINTS[POINTS.index(point.n_quad) :]:
            start = point if n_quad == point.n_quad else self.again(point, n_quad)
            predicted = self._short_step(start)
            point, reached = (predicted, True) if predicted else self.descend(start, _ROUGH, most_steps)
            if reached and coarser is not None and self._has_settled(point, coarser):
                return self.again(point, n_quad) if predicted else point, True
            if np.abs(point.params[self._problem.layout.extra]).max() > 0.9 * _LARGEST_SD:
                break
            coarser = point
        return self.again(point, point.n_quad), False


class MarginalSolver(Solver):
    """It starts from the fit without intercepts, whose collinearity and separation hold with them too."""

    def __init__(self, problem: Problem, options: SolverOptions) -> None:
        super().__init__(problem, options)
        self._plain = Solver(problem.without_intercepts(), SolverOptions(options.method))
        self._likelihood = MarginalLikelihood(problem)
        self._last: _Point | None = None
        self._settled_up_to = -1.0  # The standard deviation up to which the last point's rule is trusted.

    def admissible(self, terms: PenaltyTerms, start: Floats) -> Floats:
        return self._with_factor(self._plain.admissible(self._plain_terms(terms), start[: self._plain_size]))

    @property
    def _plain_size(self) -> int:
        return self._plain.problem.layout.size

    def _plain_terms(self, terms: PenaltyTerms) -> PenaltyTerms:
        return terms.restrict(np.arange(self._plain_size))

    def _with_factor(self, plain_params: Floats) -> Floats:
        return np.append(plain_params, self.problem.null_params()[self._plain_size :])

    def gradient(self, params: Floats) -> Floats:
        """Under the rule of the last solution."""
        index = self.problem.layout.with_thresholds(params != 0)
        found = self._likelihood.derivatives(params, index, self._last.n_quad if self._last else _FINE_POINTS)
        assert found is not None
        return found.gradient / self.problem.nobs

    def _largest_sd(self, point: _Point) -> float:
        return float(self.problem.dispersion(point.params)[:2].max())

    def _minimum(self, search: _Search, start: Floats, n_quad: int | None) -> tuple[_Point, bool, bool]:
        """The last point, whether it is a minimum, and whether its rule is fine enough.

        A chain goes on from its last point, and keeps its rule until a standard deviation has outgrown that. Any other
        start has no memory. As for `Newton`, a chain passes the last solution's own array, and a copy starts afresh.
        """
        tol, most_steps = self.options.tol, self.options.maxiter or _MOST_STEPS
        if self._last is not None and self._last.params is start:
            rule = n_quad or self._last.n_quad
            point = self._last if search.has_kinks and rule == self._last.n_quad else search.again(self._last, rule)
            point, reached = search.descend(point, tol, most_steps)
            if n_quad or self._largest_sd(point) <= self._settled_up_to:
                return point, reached, True
            point = search.again(point, max([POINTS[0], *(count for count in POINTS if count < rule)]))
        else:
            self._likelihood.quadrature.forget_modes()
            first = search.at(start, n_quad or POINTS[0])
            assert first is not None
            point = first
        point, settled = (point, True) if n_quad else search.refine(point, min(most_steps, _ROUGH_STEPS))
        self._settled_up_to = _SD_GROWTH * self._largest_sd(point) if settled and not n_quad else -1.0
        return *search.descend(point, tol, most_steps), settled

    def solve(self, terms: PenaltyTerms, start: Floats | None = None, ratio: float = 0.0) -> Solution:
        problem, plain_terms = self.problem, self._plain_terms(terms)
        aliased: tuple[int, ...] = ()
        diverging: tuple[int, ...] = ()
        if start is None or not self._plain.penalises_all(plain_terms):
            plain = self._plain.solve(plain_terms)
            refuse_fixed_clusters(problem, ActiveSet.unpenalised(terms))
            aliased, diverging = plain.aliased, plain.diverging
            terms = hold_at_zero(terms, aliased)
            if start is None or start[list(aliased)].any():
                start = self._with_factor(plain.params)
        n_quad = problem.sample.n_quad or (_POINTS_IF_SEPARATED if diverging else None)
        search = _Search(self._likelihood, terms, self.options.advance or (lambda _: None))
        point, reached, settled = self._minimum(search, start, n_quad)
        hessian = None
        if reached and not (diverging or search.has_kinks):
            _, of_loss, ridge = search.curvature(point)
            hessian = definite(of_loss + ridge) - ridge
        params = point.params.copy()
        factor = params[problem.layout.extra]
        factor[np.abs(factor) < _ZERO] = 0.0
        self._last = point._replace(params=params)
        return Solution(
            params=params,
            objective=search.objective(point),
            task_losses=np.eye(1, problem.task_weights.size)[0] * point.loss * problem.nobs,
            kkt=search.kkt(point),
            converged=reached and settled and not diverging,
            iterations=len(search.history),
            method="newton",
            history=search.history.columns,
            status=UNSETTLED if reached and not settled else "",
            aliased=aliased,
            diverging=diverging,
            hessian=hessian,
            n_quad=point.n_quad,
        )


def solver_of(problem: Problem, options: SolverOptions) -> Solver:
    return (Solver if problem.random is None else MarginalSolver)(problem, options)
