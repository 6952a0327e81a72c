"""Fitting the legs of a search on all rows and in each fold.

A leg's result depends only on the leg and on its trail. Whatever else a walker holds is a cache, so it makes no
difference which thread, process or machine takes which leg.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.core.problem import Problem, Sample
from mtclm_stats.parallel import Crew
from mtclm_stats.solvers.chain import Footprint
from mtclm_stats.solvers.fitter import Fit, Fitter
from mtclm_stats.solvers.follower import Follower
from mtclm_stats.tuning.folds import Split
from mtclm_stats.tuning.grids import Grid
from mtclm_stats.tuning.held_out import HeldOut
from mtclm_stats.tuning.path import Plan, saturated, wary_loss
from mtclm_stats.tuning.search import Leg


class Sparse(NamedTuple):
    """A vector of parameters, without its zeros."""

    size: int
    entries: Ints
    values: Floats

    @classmethod
    def of(cls, params: Floats) -> Sparse:
        (entries,) = (params != 0).nonzero()
        return cls(params.size, entries, params[entries])

    def dense(self) -> Floats:
        params = np.zeros(self.size)
        params[self.entries] = self.values
        return params


class Point(NamedTuple):
    """What is kept of one fit."""

    start: Sparse  # The first stage's solution.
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
    trail: list[Footprint]


class _Walked(NamedTuple):
    points: list[Point]
    trail: list[Footprint]


class Walker:
    """Fits some rows of a sample."""

    problem: Problem

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    @cached_property
    def _follower(self) -> Follower:
        return Follower(Fitter(self.problem, self._plan.options, self._plan.stages))

    def _points(self, fits: Iterator[Fit]) -> list[Point]:
        raise NotImplementedError

    def _wary_loss(self) -> float:
        return 0.0

    def walk(self, stretches: list[_Stretch]) -> list[_Walked]:
        follower, walked = self._follower, []
        for stretch in stretches:
            points = self._points(follower.follow(stretch.penalties, stretch.trail, self._wary_loss()))
            walked.append(_Walked(points, [] if points[-1].saturated else follower.trail))
        if self.problem.release():
            del self._follower
        return walked


class Whole(Walker):
    """Fits all rows."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        super().__init__(plan)
        self.problem, self._automatic = problem, isinstance(plan.grid, str)

    def __reduce__(self) -> tuple[Any, ...]:
        return Whole, (self.problem, self._plan)

    def _wary_loss(self) -> float:
        return wary_loss(self.problem) if self._automatic else 0.0

    def _points(self, fits: Iterator[Fit]) -> list[Point]:
        points = []
        for fit in fits:
            point = Point(
                start=Sparse.of(fit.first_params),
                unconverged=fit.solution.kkt > self._plan.options.tol,
                deviance=2 * sum(fit.solution.task_losses.tolist()),
                df=fit.df(self.problem),
                separated=bool(fit.solution.diverging),
                saturated=self._automatic and saturated(self.problem, fit.solution),
            )
            points.append(point)
            if point.saturated:
                break
        return points


class Fold(Walker):
    """Fits a split's training rows, and scores its held-out rows."""

    def __init__(self, sample: Sample, split: Split, plan: Plan, scoring: str) -> None:
        super().__init__(plan)
        self._sample, self._split, self._scoring = sample, split, scoring

    def __reduce__(self) -> tuple[Any, ...]:
        return Fold, (self._sample, self._split, self._plan, self._scoring)

    @cached_property
    def problem(self) -> Problem:  # type: ignore[override]
        return Problem(self._sample, self._split.train, self._split.train_weights)

    @cached_property
    def _held_out(self) -> HeldOut:
        return HeldOut(self.problem, self._split, self._scoring)

    def _points(self, fits: Iterator[Fit]) -> list[Point]:
        done = list(fits)
        scores, log_losses = self._held_out.scores(np.array([fit.solution.params for fit in done]))
        return [
            Point(Sparse.of(fit.first_params), fit.solution.kkt > self._plan.options.tol, score, log_loss)
            for fit, score, log_loss in zip(done, scores.tolist(), log_losses.tolist())
        ]


class Ledger:
    """Sends legs to the walkers, and keeps the points that come back."""

    def __init__(self, grid: Grid, walkers: Sequence[Walker]) -> None:
        self._grid, self._walkers = grid, walkers
        self._points: list[dict[int, Point]] = [{} for _ in walkers]
        # Those of the last round's legs, by their last point.
        self._trails: list[dict[int, list[Footprint]]] = [{} for _ in walkers]

    def _stretch(self, walker: int, leg: Leg) -> _Stretch:
        penalties = [self._grid.points[i] for i in leg.points]
        if leg.start is None:
            return _Stretch(penalties, [])
        trail = self._trails[walker].get(leg.start)
        if not trail:
            trail = [Footprint(self._grid.points[leg.start].values, self._points[walker][leg.start].start.dense())]
        return _Stretch(penalties, trail)

    def walk(self, legs: list[Leg], crew: Crew, advance: Callable[[int], Any]) -> list[list[list[Point]]]:
        """Each leg's points, by walker."""
        jobs = [(walker, [self._stretch(w, leg) for leg in legs]) for w, walker in enumerate(self._walkers)]
        by_leg: list[list[list[Point]]] = [[] for _ in legs]
        for w, walked in enumerate(crew.run(Walker.walk, jobs)):
            self._trails[w] = {leg.points[-1]: own.trail for leg, own in zip(legs, walked)}
            for leg, own, gathered in zip(legs, walked, by_leg):
                self._points[w].update(zip(leg.points, own.points))
                gathered.append(own.points)
                advance(len(leg.points))
        return by_leg

    def points_at(self, positions: list[int]) -> list[list[Point]]:
        """Some of the grid's points, by walker."""
        return [[known[i] for i in positions] for known in self._points]
