"""Choosing a penalty by an information criterion."""

from __future__ import annotations

import math

import numpy as np

from mtclm_stats.console import progress_bar
from mtclm_stats.core.problem import Problem
from mtclm_stats.exceptions import ConvergenceWarning, require_number, require_option, warn
from mtclm_stats.parallel import Crew
from mtclm_stats.tuning.choice import Choice, best_point
from mtclm_stats.tuning.path import Plan, make_grid
from mtclm_stats.tuning.search import Mark, Rule, Search
from mtclm_stats.tuning.walkers import Ledger, Point, Whole

CRITERIA = ("aic", "bic", "ebic")
_RULE = Rule(patience=10, rise=60.0, lead=8, behind=40.0)


def log_choose(n: float, k: float) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


def criterion_value(problem: Problem, name: str, deviance: float, df: int, gamma: float) -> float:
    """EBIC adds 2γ log C(candidates, selected) to BIC, over the penalised coefficients."""
    n_params = df + problem.structure.n_cuts
    if name == "aic":
        return deviance + 2 * n_params
    value = deviance + math.log(problem.nobs) * n_params
    if name == "bic":
        return value
    varying = (~problem.constant).sum(axis=1)
    candidates = int(varying[problem.sample.factors > 0].sum())
    selected = min(max(df - int(varying.sum() - candidates), 0), candidates)
    return value + 2 * gamma * log_choose(candidates, selected)


def choose_by_criterion(problem: Problem, plan: Plan, criterion: str, gamma: float) -> Choice:
    require_option("criterion", criterion, CRITERIA)
    require_number("gamma", gamma, 0.0, closed=True)
    grid = make_grid(problem, plan)
    ledger, search = Ledger(grid, [Whole(problem, plan)], problem.sample.x.size), Search(grid, _RULE)

    def mark(point: Point) -> Mark:
        value = criterion_value(problem, criterion, point.deviance, point.df, gamma)
        # The likelihood of a fit without an optimum says nothing about it.
        return Mark(math.inf if point.unconverged or point.separated else value, value, saturated=point.saturated)

    total = None if grid.automatic else len(grid.points)
    with Crew(1) as crew, progress_bar(total, "path", plan.progress) as advance:
        while legs := search.legs():
            for leg, (points,) in zip(legs, ledger.walk(legs, crew, advance)):
                search.record(leg, [mark(point) for point in points])
    (points,) = ledger.points_at(search.scored)
    grid, df, marks = grid.among(search.scored), [point.df for point in points], [mark(point) for point in points]
    score, usable = np.array([own.deviance for own in marks]), np.isfinite([own.loss for own in marks])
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
