"""Information criteria, and choosing a grid point from its scores."""

from __future__ import annotations

import math

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core.penalty import STRENGTHS, strengths
from mtclm_stats.core.problem import Problem
from mtclm_stats.tuning.grids import Grid, no_stronger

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


def best_point(grid: Grid, losses: Floats) -> int:
    """The lowest loss; among equals, the strongest penalty."""
    lowest = np.flatnonzero(losses <= losses.min() + 1e-12 * abs(losses.min()))
    return int(max(lowest, key=lambda i: sum(strengths(grid.points[i]))))


def simplest_within(grid: Grid, losses: Floats, limit: float, df: list[int]) -> int:
    """Among the points up to `limit` that no other such point outweighs, the one with the fewest slopes."""
    near = [int(i) for i in np.flatnonzero(losses <= limit)]
    strongest = [
        i
        for i in near
        if not any(grid.points[i] != grid.points[j] and no_stronger(grid.points[i], grid.points[j]) for j in near)
    ]
    return min(strongest, key=lambda i: (df[i], losses[i]))


def weak_edges(grid: Grid, best: int) -> list[str]:
    """The penalties that the grid varies, and would have to weaken to get past the best point."""
    values = np.array([strengths(point) for point in grid.points])
    if grid.automatic:
        at_edge = (values[best] > 0) & any(chain[-1] == best for chain in grid.chains if len(chain) > 1)
    else:
        at_edge = (values[best] == values.min(axis=0)) & (values[best] > 0) & (np.ptp(values, axis=0) > 0)
    return [name for name, edge in zip(STRENGTHS, at_edge) if edge]
