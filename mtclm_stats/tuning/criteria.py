"""Choosing a penalty by an information criterion."""

from __future__ import annotations

import math

import numpy as np

from mtclm_stats.console import progress_bar
from mtclm_stats.core.problem import Problem
from mtclm_stats.exceptions import ConvergenceWarning, require_number, require_option, warn
from mtclm_stats.parallel import WorkerPool
from mtclm_stats.tuning.batched_fits import grid_fits
from mtclm_stats.tuning.grid_fits import GridPoint
from mtclm_stats.tuning.grid_search import Choice, GridSearch, PointScore, StoppingRule, best_point
from mtclm_stats.tuning.paths import PathOptions, make_grid

CRITERIA = ("aic", "bic", "ebic")
_RULE = StoppingRule(patience=10, rise=60.0, lead=8, behind=40.0)


def log_choose(n: float, k: float) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


def criterion_value(problem: Problem, name: str, deviance: float, df: int, gamma: float) -> float:
    """EBIC adds 2γ log C(candidates, selected) to BIC, over the penalised coefficients."""
    n_params = df + problem.structure.n_thresholds + (problem.random.n_free if problem.random else 0)
    if name == "aic":
        return deviance + 2 * n_params
    value = deviance + math.log(problem.nobs) * n_params
    if name == "bic":
        return value
    varying = (~problem.scaled.constant).sum(axis=1)
    candidates = int(varying[problem.sample.factors > 0].sum())
    selected = min(max(df - int(varying.sum() - candidates), 0), candidates)
    return value + 2 * gamma * log_choose(candidates, selected)


def choose_by_criterion(problem: Problem, plan: PathOptions, criterion: str, gamma: float) -> Choice:
    require_option("criterion", criterion, CRITERIA)
    require_number("gamma", gamma, 0.0, closed=True)
    grid = make_grid(problem, plan)
    fits = grid_fits(grid, problem, plan, [])
    search = GridSearch(grid, _RULE)

    def point_score(point: GridPoint) -> PointScore:
        value = criterion_value(problem, criterion, point.deviance, point.df, gamma)
        # The likelihood of a fit without an optimum says nothing about it.
        return PointScore(math.inf if point.unconverged or point.separated else value, value, saturated=point.saturated)

    total = None if grid.automatic else len(grid.points)
    with WorkerPool(1) as pool, progress_bar(total, "path", plan.progress) as advance:
        while segments := search.segments():
            for segment, (points,) in zip(segments, fits.fit_segments(segments, pool, advance)):
                search.record(segment, [point_score(point) for point in points])
    (points,) = fits.points_at(search.scored)
    grid = grid.among(search.scored)
    df = [point.df for point in points]
    point_scores = [point_score(point) for point in points]
    score, usable = (
        np.array([score.deviance for score in point_scores]),
        np.isfinite([score.loss for score in point_scores]),
    )
    if not usable.all():
        warn(
            f"{(~usable).sum()} of {usable.size} fits were separated or did not converge, and are passed over.",
            ConvergenceWarning,
        )
    best = best_point(grid, np.where(usable | ~usable.any(), score, np.inf))
    name = f"EBIC (gamma {gamma:g})" if criterion == "ebic" else criterion.upper()
    return Choice(
        grid=grid,
        scoring=criterion,
        score=score,
        score_se=np.full(score.size, np.nan),
        df=df,
        best=best,
        chosen=best,
        start=points[best].start.dense(),
        note=f"Tuned by {name} over {len(df)} penalties: {score[best]:.2f}.",
    )
