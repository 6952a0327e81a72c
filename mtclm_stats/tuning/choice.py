"""Choosing a grid point from its scores, and fitting it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.core.problem import Problem
from mtclm_stats.parallel import one_blas_thread
from mtclm_stats.solvers.chain import Footprint
from mtclm_stats.solvers.fitter import Fit, Fitter
from mtclm_stats.solvers.follower import Follower
from mtclm_stats.solvers.options import FIT_TOL
from mtclm_stats.tuning.grids import Grid, no_stronger
from mtclm_stats.tuning.path import Plan


@dataclass(frozen=True, kw_only=True)
class Choice:
    """The scores of a grid's points, and the one that was chosen."""

    grid: Grid
    scoring: str
    score: Floats
    score_se: Floats
    df: list[int]
    best: int
    chosen: int
    note: str  # How, in a sentence.
    start: Floats  # The chosen point's first stage, at the tolerance of the search.


@one_blas_thread()
def fit_choice(problem: Problem, plan: Plan, choice: Choice) -> Fit:
    options = replace(plan.options, tol=min(plan.options.tol, FIT_TOL))
    fitter, penalty = Fitter(problem, options, plan.stages), choice.grid.points[choice.chosen]
    if options.method != "newton":
        return fitter.fit(penalty)
    (fit,) = Follower(fitter).follow([penalty], [Footprint(penalty.values, choice.start)])
    return fit


def best_point(grid: Grid, losses: Floats) -> int:
    """The lowest loss; among equals, the strongest penalty."""
    lowest = np.flatnonzero(losses <= losses.min() + 1e-12 * abs(losses.min()))
    return int(max(lowest, key=lambda i: sum(grid.points[i].values)))


def simplest_within(grid: Grid, losses: Floats, limit: float, df: list[int]) -> int:
    """Among the points up to `limit` that no other such point outweighs, the one with the fewest slopes."""
    near = [int(i) for i in np.flatnonzero(losses <= limit)]
    strongest = [
        i
        for i in near
        if not any(grid.points[i] != grid.points[j] and no_stronger(grid.points[i], grid.points[j]) for j in near)
    ]
    return min(strongest, key=lambda i: (df[i], losses[i]))


def weak_edges(grid: Grid, best: int) -> Bools:
    """Which of `Strengths.values` the grid varies, and would have to weaken to get past the best point."""
    values = np.array([point.values for point in grid.points])
    if grid.automatic:
        return (values[best] > 0) & any(chain[-1] == best for chain in grid.chains if len(chain) > 1)
    return (values[best] == values.min(axis=0)) & (values[best] > 0) & (np.ptp(values, axis=0) > 0)
