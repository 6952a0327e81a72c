"""Fitting the legs of a search on all rows and in each fold.

A leg's result depends only on the leg and on its trail. Whatever else a walker holds is a cache, so it makes no
difference which thread, process or machine takes which leg.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.core.problem import Problem, Sample
from mtclm_stats.parallel import Crew, interruptible
from mtclm_stats.solvers.chain import Footprint
from mtclm_stats.solvers.fitter import Fitter
from mtclm_stats.solvers.follower import Follower
from mtclm_stats.tuning.folds import Split
from mtclm_stats.tuning.grids import Grid
from mtclm_stats.tuning.held_out import HeldOut
from mtclm_stats.tuning.path import Plan, saturated, wary_loss
from mtclm_stats.tuning.search import Leg

_KEPT_CELLS = 50_000_000  # Of all walkers together. Beyond it, each builds its caches anew in every round.
_WORKSPACE_CELLS = 500_000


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


class Walker(ABC):
    """Fits some rows of a sample."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._follower: Follower | None = None

    @abstractmethod
    def _open(self) -> Problem:
        """Build the caches."""

    @abstractmethod
    def _close(self) -> None:
        """Free them."""

    @abstractmethod
    def _points(self, follower: Follower, stretch: _Stretch) -> list[Point]: ...

    def walk(self, stretches: list[_Stretch], keep: bool) -> list[_Walked]:
        """With `keep`, the caches stay for the next round."""
        if self._follower is None:
            self._follower = Follower(Fitter(self._open(), self._plan.options, self._plan.stages))
        walked = []
        for stretch in stretches:
            points = self._points(self._follower, stretch)
            goes_on = isinstance(self._plan.grid, str) and not points[-1].saturated
            walked.append(_Walked(points, self._follower.trail if goes_on else []))
        if not keep:
            self._follower = None
            self._close()
        return walked


class Whole(Walker):
    """Fits all rows."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        super().__init__(plan)
        self._problem = problem

    def __reduce__(self) -> tuple[Any, ...]:
        return Whole, (self._problem, self._plan)

    def _open(self) -> Problem:
        return self._problem

    def _close(self) -> None:
        self._problem.release()

    def _points(self, follower: Follower, stretch: _Stretch) -> list[Point]:
        problem, automatic, points = self._problem, isinstance(self._plan.grid, str), []
        wary = wary_loss(problem) if automatic else 0.0
        for fit in interruptible(follower.follow(stretch.penalties, stretch.trail, wary)):
            point = Point(
                start=Sparse.of(fit.first_params),
                unconverged=fit.solution.kkt > self._plan.options.tol,
                deviance=2 * sum(fit.solution.task_losses.tolist()),
                df=fit.df(problem),
                separated=bool(fit.solution.diverging),
                saturated=automatic and saturated(problem, fit.solution),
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

    def _open(self) -> Problem:
        problem = Problem(self._sample, self._split.train, self._split.train_weights)
        self._held_out = HeldOut(problem, self._split, self._scoring)
        return problem

    def _close(self) -> None:
        del self._held_out

    def _points(self, follower: Follower, stretch: _Stretch) -> list[Point]:
        fits = list(interruptible(follower.follow(stretch.penalties, stretch.trail)))
        scores, log_losses = self._held_out.scores(np.array([fit.solution.params for fit in fits]))
        return [
            Point(Sparse.of(fit.first_params), fit.solution.kkt > self._plan.options.tol, score, log_loss)
            for fit, score, log_loss in zip(fits, scores.tolist(), log_losses.tolist())
        ]


class Ledger:
    """Sends legs to the walkers, and keeps the points that come back."""

    def __init__(self, grid: Grid, walkers: Sequence[Walker], cells: int) -> None:
        """`cells` is the size of the design, of which every walker has a copy."""
        self._grid, self._walkers = grid, walkers
        self._keep = grid.automatic and len(walkers) * (cells + _WORKSPACE_CELLS) <= _KEPT_CELLS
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
        # More jobs than walkers only where there are workers for them: each job scales its rows anew.
        n_parts = 1 if self._keep else min(len(legs), -(-crew.size // len(self._walkers)))
        parts = [(w, range(k, len(legs), n_parts)) for w in range(len(self._walkers)) for k in range(n_parts)]
        jobs = [
            (
                self._walkers[w] if self._keep else copy(self._walkers[w]),
                [self._stretch(w, legs[i]) for i in part],
                self._keep,
            )
            for w, part in parts
        ]
        self._trails = [{} for _ in self._walkers]
        by_leg: list[list[list[Point]]] = [[] for _ in legs]
        for (w, part), walked in zip(parts, crew.run(Walker.walk, jobs), strict=True):
            for i, own in zip(part, walked):
                self._trails[w][legs[i].points[-1]] = own.trail
                self._points[w].update(zip(legs[i].points, own.points))
                by_leg[i].append(own.points)
                advance(len(legs[i].points))
        return by_leg

    def points_at(self, positions: list[int]) -> list[list[Point]]:
        """Some of the grid's points, by walker."""
        return [[known[i] for i in positions] for known in self._points]
