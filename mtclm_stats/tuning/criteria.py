"""Choosing a penalty by an information criterion."""

from __future__ import annotations

import math

import numpy as np

from mtclm_stats.core.problem import Problem
from mtclm_stats.exceptions import ConvergenceWarning, require_number, require_option, warn
from mtclm_stats.tuning.choice import Choice, best_point
from mtclm_stats.tuning.path import Plan, fit_grid

CRITERIA = ("aic", "bic", "ebic")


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
    grid, fits = fit_grid(problem, plan)
    df = [fit.df(problem) for fit in fits]
    deviances = [2 * fit.solution.task_losses.sum() for fit in fits]
    score = np.array([criterion_value(problem, criterion, deviance, k, gamma) for deviance, k in zip(deviances, df)])
    # The likelihood of a fit without an optimum says nothing about it.
    usable = np.array([fit.solution.converged for fit in fits])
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
        note=f"Tuned by {name} over {len(fits)} penalties: {score[best]:.2f}.",
    )
