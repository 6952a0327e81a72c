"""Fitting every point of a grid, with warm starts along its chains."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from mtclm_stats._typing import Bools, Ints
from mtclm_stats.console import tracked
from mtclm_stats.core.likelihood import null_losses
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.core.problem import Problem, Solution
from mtclm_stats.parallel import one_blas_thread
from mtclm_stats.solvers.batched_path import follow_in_batches, takes_batches
from mtclm_stats.solvers.options import PATH_TOL, SolverOptions
from mtclm_stats.solvers.path_solver import PathSolver
from mtclm_stats.solvers.stages import Optimum, StagedSolver, Stages
from mtclm_stats.tuning.grids import Grid, Mix, along, automatic_grid, direction, entry_strength, listed_grid

_EXPLAINED = 0.99
_MOSTLY = 0.8
_CROWDED = 0.4

LazyFit = Callable[[], Optimum]  # On a large design, a fit's vectors of all parameters are made when they are needed.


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


def _follow(fitter: StagedSolver, path_solver: PathSolver, points: list[Strengths], stops: bool) -> Iterator[LazyFit]:
    """A chain's fits; if it `stops`, up to the first that is saturated."""
    problem = fitter.problem
    if takes_batches(fitter):
        for narrow in follow_in_batches(fitter, points, saturated if stops else None):
            yield partial(narrow.widened, fitter)
        return
    for fit in path_solver.follow(points, pause_below=saturation_loss(problem) if stops else 0.0):
        yield partial(Optimum, *fit)
        if stops and saturated(problem, fit.solution):
            return


@one_blas_thread()
def fit_grid(problem: Problem, plan: PathOptions) -> tuple[Grid, list[LazyFit]]:
    """The grid, and its fits in order. An automatic grid is cut where each chain saturates."""
    grid = make_grid(problem, plan)
    fitter = StagedSolver(problem, plan.options, plan.stages)
    path_solver = PathSolver(fitter)
    every_fit = (
        placed
        for chain in grid.chains
        for placed in zip(chain, _follow(fitter, path_solver, [grid.points[i] for i in chain], grid.automatic))
    )
    fits = dict(tracked(every_fit, len(grid.points), "path", plan.progress))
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
    points = along(base, top * np.geomspace(0.95, 0.01, 60))
    if takes_batches(fitter):
        fits: Iterator[Optimum] = (narrow.widened(fitter) for narrow in follow_in_batches(fitter, points, saturated))
    else:
        fits = PathSolver(fitter).follow(points, pause_below=np.inf)
    for fit in fits:
        coef = problem.layout.coef(fit.solution.params) * (sample.factors > 0)[:, None]
        size = np.add.reduceat(coef**2, starts) * ~chosen
        for task in np.flatnonzero(room):
            entering = np.argsort(-size[:, task], kind="stable")[: min(room[task], np.count_nonzero(size[:, task]))]
            chosen[entering, task] = True
            room[task] -= entering.size
        if not room.any() or saturated(problem, fit.solution):
            break
    return chosen
