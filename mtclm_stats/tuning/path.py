"""Fitting every point of a grid, with warm starts along its chains."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core.null import null_losses
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.core.problem import Problem, Solution
from mtclm_stats.parallel import one_blas_thread, tracked
from mtclm_stats.solvers.fitter import Fit, Fitter, Stages
from mtclm_stats.solvers.options import Options
from mtclm_stats.tuning.grids import Grid, automatic_grid, listed_grid

_EXPLAINED = 0.99
_CROWDED = 0.4


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Which penalties to fit, and how."""

    grid: str | list[Strengths]  # The name of an automatic grid, or the points.
    options: Options
    stages: Stages
    progress: bool | None = False


def _ratios(points: list[Strengths]) -> list[float]:
    """Each move's length in log strength over the one before, or 0 where the chain turns."""
    moves = np.diff(np.log(np.array([point.values for point in points]) + 1e-300), axis=0)
    lengths = np.linalg.norm(moves, axis=1) + 1e-300
    straight = (moves[1:] * moves[:-1]).sum(axis=1) > 0.99 * lengths[1:] * lengths[:-1]
    usable = straight & (lengths[1:] < 2.5 * lengths[:-1])
    return [0.0, 0.0, *(np.where(usable, lengths[1:], 0.0) / lengths[:-1]).tolist()]


class Footprint(NamedTuple):
    """A solution that a chain has passed."""

    penalty: Strengths
    params: Floats


def follow(fitter: Fitter, points: list[Strengths], trail: Sequence[Footprint] = ()) -> Iterator[Fit]:
    """Fit one chain, or go on from the end of `trail`."""
    start = trail[-1].params if trail else None
    for penalty, ratio in zip(points, _ratios(points)):
        fit = fitter.fit(penalty, start, ratio)
        yield fit
        start = fit.first_params


def saturated(problem: Problem, solution: Solution) -> bool:
    """Whether a fit explains almost all the deviance, or most of it with nearly a column for every second row."""
    columns = np.count_nonzero(problem.structure.unpack(solution.params)[0].any(axis=1))
    explained = 1 - solution.task_losses.sum() / null_losses(problem).sum()
    return bool(explained > _EXPLAINED or (columns > _CROWDED * problem.nobs and explained > 0.8))


@one_blas_thread()
def make_grid(problem: Problem, plan: Plan) -> Grid:
    if isinstance(plan.grid, str):
        return automatic_grid(Fitter(problem, Options("newton"), plan.stages), plan.grid, plan.stages.reweights)
    return listed_grid(plan.grid)


@one_blas_thread()
def fit_grid(problem: Problem, plan: Plan) -> tuple[Grid, list[Fit]]:
    """The grid, and its fits in order. An automatic grid is cut where each chain saturates."""
    grid = make_grid(problem, plan)
    fitter = Fitter(problem, plan.options, plan.stages)

    def every_fit() -> Iterator[tuple[int, Fit]]:
        for chain in grid.chains:
            for i, fit in zip(chain, follow(fitter, [grid.points[i] for i in chain])):
                yield i, fit
                if grid.automatic and saturated(problem, fit.solution):
                    break

    fits = dict(tracked(every_fit(), len(grid.points), "path", plan.progress))
    return grid.among(sorted(fits)), [fits[i] for i in sorted(fits)]
