"""Profile-likelihood intervals.

The negative log-likelihood is convex, and so is its minimum over the other parameters, the *profile*. So each side
of an estimate has one limit, or none if the data are separated in that direction.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.core.active_set import ActiveSet, cholesky, solve_with
from mtclm_stats.core.identifiability import is_unbounded, likelier_moves
from mtclm_stats.core.likelihood import Likelihood, hessian
from mtclm_stats.core.minimise import minimise
from mtclm_stats.core.problem import Problem
from mtclm_stats.exceptions import ConvergenceWarning, listing, warn
from mtclm_stats.fitted.fitted import needs_data
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.source import PointSource
from mtclm_stats.fitted.support import require_support
from mtclm_stats.fitted.uncertainty import critical_value
from mtclm_stats.parallel import one_blas_thread

_MOST_STEPS = 200
_DECREMENT = 1e-10  # What a Newton step still promises to gain in log-likelihood, when it is not worth taking.
_ROOT_TOL = 1e-7  # In the signed root of the deviance, so in about standard errors.
_FLOOR = 1e-10  # The least curvature, which separation would take to zero.


class _Point(NamedTuple):
    """A point of the profile along some direction c."""

    x: Floats  # The active set's variables.
    loss: float
    slope: float  # Of the profile, in cᵀx.
    tangent: Floats  # How the minimum moves with cᵀx.
    variance: float  # The reciprocal of the profile's curvature.


class _Surface:
    """The negative log-likelihood in the free variables of an active set."""

    def __init__(self, problem: Problem, active: ActiveSet) -> None:
        self._likelihood = Likelihood(problem, summed=True)
        self._face = active

    def loss(self, x: Floats) -> float:
        return self._likelihood.move_to(self._face.index, x[self._face.variables])[0]

    def _derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        """The gradient, and the Hessian's factor."""
        active = self._face
        gradient = self._likelihood.evaluate(active.index, x[active.variables])[1]
        curvature = active.reduce(hessian(self._likelihood, active.index)) + _FLOOR * np.eye(x.size)
        return active.reduce(gradient), cholesky(curvature)

    def step_below(self, x: Floats, step: Floats, ceiling: float) -> Floats | None:
        """`x` plus as much of `step`, by halves, as keeps the loss below `ceiling`."""
        for _ in range(100):
            if self.loss(x + step) < ceiling:
                return x + step
            step = step / 2
        return None

    def infimum(self, x: Floats) -> Floats:
        """Under separation the solver stops short of it."""
        return minimise(self.loss, self._derivatives, x, 100 * _DECREMENT).x

    def minimise(self, x: Floats, direction: Floats) -> _Point:
        """Newton's method with cᵀx held."""
        along, slope = direction, 0.0

        def derivatives_at(x: Floats) -> tuple[Floats, Floats]:
            nonlocal along, slope
            gradient, factor = self._derivatives(x)
            along = solve_with(factor, direction)
            slope = float(gradient @ along / (direction @ along))
            return gradient - slope * direction, factor

        least = minimise(self.loss, derivatives_at, x, _DECREMENT + 1e-14 * self.loss(x))
        variance = float(direction @ along)
        return _Point(least.x, least.value, slope, along / variance, variance)


def _limit(surface: _Surface, best: Floats, direction: Floats, critical: float) -> float:
    """How far cᵀx can rise from `best` before the root of the deviance reaches `critical`; NaN if that fails."""
    least = surface.loss(best)
    point = inside = surface.minimise(best, direction)
    outside: _Point | None = None
    for _ in range(_MOST_STEPS):
        root = np.sqrt(2 * max(point.loss - least, 0.0))
        move = critical * np.sqrt(point.variance)
        if root > 1e-3 and point.slope > 0:
            move = (critical - root) * root / point.slope
        if abs(root - critical) < _ROOT_TOL + 1e-13 * least:
            return float(direction @ (point.x - best) + move)
        if root < critical:
            inside = point
        else:
            outside = point
        target = direction @ point.x + move
        if outside is None:
            start = surface.step_below(point.x, move * point.tangent, least + 2 * critical**2 + 1)
        else:
            # Between two points of the profile the loss is finite, by convexity.
            share = (target - direction @ inside.x) / (direction @ (outside.x - inside.x))
            start = inside.x + (share if 0 < share < 1 else 0.5) * (outside.x - inside.x)
        if start is None:
            break
        point = surface.minimise(start, direction)
    return np.nan


def _source(fitted: PointFit) -> PointSource:
    what = "A profile interval"
    require_support(what, fitted)
    source = needs_data(fitted.source, what)
    if not source.fit.solution.diverging:
        fitted.require_covariance(what)
    return source


def _directions(problem: Problem, active: ActiveSet) -> Floats:
    """Each parameter of `active.index`, in the original units, as a linear function of the active set's variables."""
    subset = problem.layout.subset(active.index)
    rows = subset.uncentring(problem.scaled.center)
    rows[:, subset.slopes] /= problem.scaled.scale[subset.columns]
    return active.sum_ties(rows, axis=1)


@one_blas_thread()
def profile_intervals(fitted: PointFit, alpha: float) -> pd.DataFrame:
    """In columns 0 and 1: infinite where separation leaves no limit, and NaN for a coefficient held at zero."""
    critical = float(critical_value(np.inf, alpha))
    source = _source(fitted)
    description = fitted.description
    problem, solution = source.problem, source.fit.solution
    active = source.fit.active_set(problem)
    surface = _Surface(problem, active)
    estimate = solution.params[active.index[np.unique(active.variables, True)[1]]]
    best = surface.infimum(estimate)
    moves = likelier_moves(problem, active) if solution.diverging else None
    moved_by = np.zeros((problem.layout.size, 2))
    for entry, direction in zip(active.index, _directions(problem, active)):
        size = np.abs(direction).max()
        for side, sign in enumerate((-1.0, 1.0)):
            unit = sign * direction / size
            reach = np.inf if moves is not None and is_unbounded(moves, unit) else _limit(surface, best, unit, critical)
            moved_by[entry, side] = direction @ (best - estimate) + sign * size * reach
    limits = fitted.params[:, None] + moved_by[description.order]
    free = np.isin(description.order, active.index)
    if (failed := np.isnan(limits).any(axis=1)).any():
        warn(f"The profile of {listing(description.param_names[failed])} did not converge.", ConvergenceWarning)
    return pd.DataFrame(np.where(free[:, None], limits, np.nan), description.param_names.view())
