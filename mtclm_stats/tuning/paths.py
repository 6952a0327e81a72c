"""Fitting every point of a grid, with warm starts along its chains."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mtclm_stats._typing import Bools, Ints
from mtclm_stats.console import tracked
from mtclm_stats.core.likelihood import null_losses
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.core.problem import Problem, Solution
from mtclm_stats.parallel import one_blas_thread
from mtclm_stats.solvers.options import PATH_TOL, SolverOptions
from mtclm_stats.solvers.path_solver import PathSolver
from mtclm_stats.solvers.stages import Optimum, StagedSolver, Stages
from mtclm_stats.tuning.grids import Grid, Mix, along, automatic_grid, direction, entry_strength, listed_grid

_EXPLAINED = 0.99
_MOSTLY = 0.8
_CROWDED = 0.4


@dataclass(frozen=True, kw_only=True)
class PathOptions:
    """The grid, the solver's options and the later stages."""

    grid: str | list[Strengths]  # The name of an automatic grid, or the points.
    options: SolverOptions
    stages: Stages
    progress: bool | None = False


def saturation_loss(problem: Problem) -> float:
    """The negative log-likelihood below which a fit may be saturated."""
    return float((1 - _MOSTLY) * null_losses(problem).sum())


def saturated(problem: Problem, solution: Solution) -> bool:
    """Whether a fit explains almost all the deviance, or most of it with nearly a column for every second row."""
    explained = 1 - sum(solution.task_losses.tolist()) / sum(null_losses(problem).tolist())
    if explained <= _MOSTLY:
        return False
    columns = np.count_nonzero(problem.layout.coef(solution.params).any(axis=1))
    return bool(explained > _EXPLAINED or columns > _CROWDED * problem.nobs)


@one_blas_thread()
def make_grid(problem: Problem, plan: PathOptions) -> Grid:
    if isinstance(plan.grid, str):
        return automatic_grid(
            StagedSolver(problem, SolverOptions("newton"), plan.stages), plan.grid, plan.stages.reweights
        )
    return listed_grid(plan.grid)


@one_blas_thread()
def fit_grid(problem: Problem, plan: PathOptions) -> tuple[Grid, list[Optimum]]:
    """The grid, and its fits in order. An automatic grid is cut where each chain saturates."""
    grid = make_grid(problem, plan)
    path_solver = PathSolver(StagedSolver(problem, plan.options, plan.stages))
    pause_below = saturation_loss(problem) if grid.automatic else 0.0

    def every_fit() -> Iterator[tuple[int, Optimum]]:
        for chain in grid.chains:
            for i, fit in zip(chain, path_solver.follow([grid.points[i] for i in chain], pause_below=pause_below)):
                yield i, fit
                if grid.automatic and saturated(problem, fit.solution):
                    break

    fits = dict(tracked(every_fit(), len(grid.points), "path", plan.progress))
    return grid.among(sorted(fits)), [fits[i] for i in sorted(fits)]


def first_entrants(problem: Problem, mix: Mix, budget: Ints) -> Bools:
    """Groups by tasks: the first penalised groups to enter each task along a path, up to its `budget`.

    A task whose budget is 0 is left out of the fit.
    """
    sample, starts = problem.sample, problem.sample.group_starts
    room = np.where(problem.scaled.constant.all(axis=0), 0, budget)
    left_out = None if budget.all() else np.broadcast_to(np.where(budget > 0, 1.0, np.inf), problem.exists.shape)
    fitter = StagedSolver(problem, SolverOptions("newton", PATH_TOL), Stages(l1_weights=left_out))
    base = direction(problem, mix)
    chosen = np.zeros((starts.size, room.size), dtype=bool)
    top = entry_strength(fitter, base)
    if not top:
        return chosen
    for fit in PathSolver(fitter).follow(along(base, top * np.geomspace(0.95, 0.01, 60)), pause_below=np.inf):
        coef = problem.layout.coef(fit.solution.params) * (sample.factors > 0)[:, None]
        size = np.add.reduceat(coef**2, starts) * ~chosen
        for task in np.flatnonzero(room):
            entering = np.argsort(-size[:, task], kind="stable")[: min(room[task], np.count_nonzero(size[:, task]))]
            chosen[entering, task] = True
            room[task] -= entering.size
        if not room.any() or saturated(problem, fit.solution):
            break
    return chosen
