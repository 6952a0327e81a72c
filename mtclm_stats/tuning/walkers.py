"""Fitting the legs of a search on all rows and in each fold.

A leg's result depends only on the leg and on the solutions of its trail. Whatever else a walker holds is a cache, so
it makes no difference which thread, process or machine takes which leg.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.core.problem import Problem, Sample
from mtclm_stats.parallel import Crew
from mtclm_stats.solvers.fitter import Fit, Fitter
from mtclm_stats.tuning.folds import Split
from mtclm_stats.tuning.grids import Grid
from mtclm_stats.tuning.held_out import held_out_scores
from mtclm_stats.tuning.path import Footprint, Plan, follow, saturated
from mtclm_stats.tuning.search import Leg


class Point(NamedTuple):
    """What is kept of one fit."""

    entries: Ints  # With `values`, the first stage's parameters that are not zero.
    values: Floats
    unconverged: bool
    score: float = np.nan  # This and the next are on a fold's held-out rows.
    log_loss: float = np.nan
    deviance: float = np.nan  # This and the rest are on all rows.
    df: int = 0
    separated: bool = False
    saturated: bool = False


class _Stretch(NamedTuple):
    """A leg, as one walker needs it."""

    penalties: list[Strengths]
    trail: list[tuple[Strengths, Point]]


def _start_of(fit: Fit, plan: Plan) -> Point:
    index = np.flatnonzero(fit.first_params)
    return Point(index, fit.first_params[index], unconverged=fit.solution.kkt > plan.options.tol)


def _footprints(problem: Problem, stretch: _Stretch) -> list[Footprint]:
    footprints = []
    for penalty, point in stretch.trail:
        params = np.zeros(problem.size)
        params[point.entries] = point.values
        footprints.append(Footprint(penalty, params))
    return footprints


class Whole:
    """Fits all rows."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.problem, self._plan = problem, plan

    def walk(self, stretch: _Stretch) -> list[Point]:
        problem, plan, points = self.problem, self._plan, []
        for fit in follow(Fitter(problem, plan.options, plan.stages), stretch.penalties, _footprints(problem, stretch)):
            points.append(
                _start_of(fit, plan)._replace(
                    deviance=2 * fit.solution.task_losses.sum(),
                    df=fit.df(problem),
                    separated=bool(fit.solution.diverging),
                    saturated=isinstance(plan.grid, str) and saturated(problem, fit.solution),
                )
            )
            if points[-1].saturated:
                break
        return points


class Fold:
    """Fits a split's training rows, and scores its held-out rows."""

    def __init__(self, sample: Sample, split: Split, plan: Plan, scoring: str) -> None:
        self._sample, self._split, self._plan, self._scoring = sample, split, plan, scoring

    @cached_property
    def problem(self) -> Problem:
        return Problem(self._sample, self._split.train, self._split.train_weights)

    def __reduce__(self) -> tuple[Any, ...]:
        return Fold, (self._sample, self._split, self._plan, self._scoring)

    def walk(self, stretch: _Stretch) -> list[Point]:
        problem, plan = self.problem, self._plan
        fitter = Fitter(problem, plan.options, plan.stages)
        fits = list(follow(fitter, stretch.penalties, _footprints(problem, stretch)))
        params = np.array([fit.solution.params for fit in fits])
        scores, log_losses = held_out_scores(problem, params, self._split, self._scoring)
        return [
            _start_of(fit, plan)._replace(score=score, log_loss=log_loss)
            for fit, score, log_loss in zip(fits, scores.tolist(), log_losses.tolist())
        ]


def _walk(walker: Whole | Fold, stretches: list[_Stretch]) -> list[list[Point]]:
    points = [walker.walk(stretch) for stretch in stretches]
    walker.problem.release()
    return points


class Ledger:
    """Sends legs to the walkers, and keeps the points that come back."""

    def __init__(self, grid: Grid, walkers: Sequence[Whole | Fold]) -> None:
        self._grid, self._walkers = grid, walkers
        self._points: list[dict[int, Point]] = [{} for _ in walkers]

    def walk(self, legs: list[Leg], crew: Crew, advance: Callable[[int], Any]) -> list[list[list[Point]]]:
        """Each leg's points, by walker."""
        penalties, jobs = self._grid.points, []
        for walker, known in zip(self._walkers, self._points):
            stretches = [
                _Stretch([penalties[i] for i in leg.points], [(penalties[i], known[i]) for i in leg.trail])
                for leg in legs
            ]
            jobs.append((walker, stretches))
        done = []
        for known, own in zip(self._points, crew.run(_walk, jobs), strict=True):
            for leg, points in zip(legs, own):
                known.update(zip(leg.points, points))
            advance(sum(map(len, own)))
            done.append(own)
        return [list(by_walker) for by_walker in zip(*done)]

    def points_at(self, positions: list[int]) -> list[list[Point]]:
        """Some of the grid's points, by walker."""
        return [[known[i] for i in positions] for known in self._points]
