"""Profile-likelihood intervals.

The negative log-likelihood is convex, and so is its minimum over the other parameters, the *profile*. So each side
of an estimate has one limit, or none if the data are separated in that direction. A fit with Firth's penalty
is profiled with it (Heinze and Schemper 2002), and has both limits. That loss need not be convex, so its profile is
followed outwards from the estimate. So is that of a marginal likelihood.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.core.active_set import ActiveSet, solve_with
from mtclm_stats.core.identifiability import is_unbounded, likelier_moves
from mtclm_stats.core.minimise import minimise
from mtclm_stats.core.problem import Problem
from mtclm_stats.exceptions import ConvergenceWarning, InferenceError, listing, warn
from mtclm_stats.fitted.fitted import needs_data
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.source import PointSource
from mtclm_stats.fitted.support import require_support
from mtclm_stats.fitted.uncertainty import critical_value
from mtclm_stats.parallel import one_blas_thread
from mtclm_stats.solvers.firth import surface_of
from mtclm_stats.solvers.surface import Surface

_MOST_STEPS = 200
_DECREMENT = 1e-10  # What a Newton step still promises to gain in log-likelihood, when it is not worth taking.
_ROOT_TOL = 1e-7  # In the signed root of the deviance, so in about standard errors.


class _Point(NamedTuple):
    """A point of the profile along some direction c."""

    x: Floats  # The active set's variables.
    loss: float
    slope: float  # Of the profile, in cᵀx.
    tangent: Floats  # How the minimum moves with cᵀx.
    variance: float  # The reciprocal of the profile's curvature.


def _step_below(surface: Surface, x: Floats, step: Floats, ceiling: float) -> Floats | None:
    """`x` plus as much of `step`, by halves, as keeps the loss below `ceiling`."""
    for _ in range(100):
        if surface.loss(x + step) < ceiling:
            return x + step
        step = step / 2
    return None


def _profile_point(surface: Surface, x: Floats, direction: Floats) -> _Point:
    """Newton's method with cᵀx held."""
    along, slope = direction, 0.0
    surface.adapt(x)

    def derivatives_at(x: Floats) -> tuple[Floats, Floats]:
        nonlocal along, slope
        gradient, factor = surface.derivatives(x)
        along = solve_with(factor, direction)
        slope = float(gradient @ along / (direction @ along))
        return gradient - slope * direction, factor

    least = minimise(surface.loss, derivatives_at, x, _DECREMENT + 1e-14 * surface.loss(x))
    variance = float(direction @ along)
    return _Point(least.x, least.value, slope, along / variance, variance)


def _limit(surface: Surface, best: Floats, direction: Floats, critical: float) -> float:
    """How far cᵀx can rise from `best` before the root of the deviance reaches `critical`; NaN if that fails."""
    point = inside = _profile_point(surface, best, direction)
    least = surface.loss(best)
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
            start = _step_below(surface, point.x, move * point.tangent, least + 2 * critical**2 + 1)
        else:
            # Between two points of the profile the loss is finite, by convexity.
            share = (target - direction @ inside.x) / (direction @ (outside.x - inside.x))
            start = inside.x + (share if 0 < share < 1 else 0.5) * (outside.x - inside.x)
        if start is None:
            break
        point = _profile_point(surface, start, direction)
    return np.nan


def deviance(rise: float) -> float:
    """From the rise in the loss that a restriction causes."""
    if rise < -1e-3:
        warn(
            "A restricted fit is better than the estimates, so they are only a local maximum, and this test is not "
            "valid. Look for rows with extreme values, and take the logarithm of skewed columns.",
            ConvergenceWarning,
        )
    return 2 * max(rise, 0.0)


def _source(fitted: PointFit) -> PointSource:
    what = "A profile interval"
    if (covariance := fitted.estimates.covariance) is not None and covariance.n_imputations:
        raise InferenceError("Pooled results have no likelihood to profile. Use method='wald'.")
    require_support(what, fitted)
    source = needs_data(fitted.source, what)
    if not source.fit.solution.diverging or source.problem.random is not None:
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
    surface = surface_of(problem, source.fit)
    estimate = active.variables_of(solution.params)
    best = minimise(surface.loss, surface.derivatives, estimate, 100 * _DECREMENT).x  # Separation stops a solver short.
    moves = likelier_moves(problem, active) if solution.diverging else None
    moved_by = np.zeros((problem.layout.size, 2))
    for entry, direction in zip(active.index[active.index < problem.layout.extra.start], _directions(problem, active)):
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


@one_blas_thread()
def profile_table(fitted: PointFit, alpha: float) -> pd.DataFrame:
    """The limits, and for slopes the p-values that agree with them: those of the likelihood ratio against 0."""
    from scipy.special import chdtrc

    table = profile_intervals(fitted, alpha).set_axis(["ci_lower", "ci_upper"], axis=1)
    source = _source(fitted)
    problem = source.problem
    active, surface = source.fit.active_set(problem), surface_of(problem, source.fit)
    null, estimate = active.variables_of(problem.null_params()), active.variables_of(source.fit.solution.params)
    least = minimise(surface.loss, surface.derivatives, estimate, _DECREMENT).value
    pvalues = np.full(problem.layout.size, np.nan)
    for entry, variable in zip(active.index[: problem.layout.count_slopes(active.index)], active.variables):
        unit = np.eye(1, null.size, variable)[0]
        starts = [null]
        if fitted.is_firth:  # Its loss may have several minima. The other tasks stay at their best.
            tasks = problem.layout.tasks[active.index]
            starts = [np.where(tasks == tasks[variable], null, estimate), estimate * (1 - unit)]
        if problem.random is not None:  # A second search has its nodes in the right place.
            starts = [_profile_point(surface, estimate * (1 - unit), unit).x]
        held = min(_profile_point(surface, x, unit).loss for x in starts if np.isfinite(surface.loss(x)))
        pvalues[entry] = chdtrc(1, deviance(held - least))
    return table.assign(pvalue=pvalues[fitted.description.order])
