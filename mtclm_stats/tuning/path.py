"""Fitting every point of a grid, with warm starts along its chains."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mtclm_stats.console import tracked
from mtclm_stats.core.null import null_losses
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.core.problem import Problem, Solution
from mtclm_stats.parallel import one_blas_thread
from mtclm_stats.solvers.fitter import Fit, Fitter, Stages
from mtclm_stats.solvers.follower import Follower
from mtclm_stats.solvers.options import Options
from mtclm_stats.tuning.grids import Grid, automatic_grid, listed_grid

_EXPLAINED = 0.99
_MOSTLY = 0.8
_CROWDED = 0.4


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Which penalties to fit, and how."""

    grid: str | list[Strengths]  # The name of an automatic grid, or the points.
    options: Options
    stages: Stages
    progress: bool | None = False


def wary_loss(problem: Problem) -> float:
    """The negative log-likelihood below which a fit may be saturated."""
    return float((1 - _MOSTLY) * null_losses(problem).sum())


def saturated(problem: Problem, solution: Solution) -> bool:
    """Whether a fit explains almost all the deviance, or most of it with nearly a column for every second row."""
    explained = 1 - sum(solution.task_losses.tolist()) / sum(null_losses(problem).tolist())
    if explained <= _MOSTLY:
        return False
    columns = np.count_nonzero(problem.structure.unpack(solution.params)[0].any(axis=1))
    return bool(explained > _EXPLAINED or columns > _CROWDED * problem.nobs)


@one_blas_thread()
def make_grid(problem: Problem, plan: Plan) -> Grid:
    if isinstance(plan.grid, str):
        return automatic_grid(Fitter(problem, Options("newton"), plan.stages), plan.grid, plan.stages.reweights)
    return listed_grid(plan.grid)


@one_blas_thread()
def fit_grid(problem: Problem, plan: Plan) -> tuple[Grid, list[Fit]]:
    """The grid, and its fits in order. An automatic grid is cut where each chain saturates."""
    grid = make_grid(problem, plan)
    follower = Follower(Fitter(problem, plan.options, plan.stages))
    wary = wary_loss(problem) if grid.automatic else 0.0

    def every_fit() -> Iterator[tuple[int, Fit]]:
        for chain in grid.chains:
            for i, fit in zip(chain, follower.follow([grid.points[i] for i in chain], wary=wary)):
                yield i, fit
                if grid.automatic and saturated(problem, fit.solution):
                    break

    fits = dict(tracked(every_fit(), len(grid.points), "path", plan.progress))
    return grid.among(sorted(fits)), [fits[i] for i in sorted(fits)]
