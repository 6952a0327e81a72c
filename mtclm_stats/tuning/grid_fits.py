"""Fitting the segments of a search on all rows and in each fold.

A segment's result depends only on the segment and on its warm starts. Whatever else a fitter holds is a cache, so it
makes no difference which thread, process or machine takes which segment.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from mtclm_stats.core.matrix import DesignMatrix
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.core.problem import Problem, Sample
from mtclm_stats.parallel import WorkerPool, interruptible
from mtclm_stats.solvers.path_solver import PathSolver
from mtclm_stats.solvers.stages import Optimum, StagedSolver
from mtclm_stats.solvers.working_set import SparseParams, WarmStart
from mtclm_stats.tuning.fold_scores import FoldScorer
from mtclm_stats.tuning.folds import Split
from mtclm_stats.tuning.grid_search import Segment
from mtclm_stats.tuning.grids import Grid
from mtclm_stats.tuning.paths import PathOptions, saturated, saturation_loss

_KEPT_CELLS = 50_000_000  # Of all fitters together. Beyond it, each builds its caches anew in every round.
_WORKSPACE_CELLS = 500_000
_RELEASED_CELLS = 10_000_000  # The model's own scaled design makes way for the folds' from this size.
_CELLS_PER_COLUMN = 60  # What a fitter of a large design holds in place of a copy.


class GridPoint(NamedTuple):
    """The scores of one fit, and its solution as a warm start."""

    start: SparseParams  # The first stage's solution.
    unconverged: bool
    score: float = np.nan  # This and the next are on a fold's held-out rows.
    log_loss: float = np.nan
    deviance: float = np.nan  # This and the rest are on all rows.
    df: int = 0
    separated: bool = False
    saturated: bool = False


def _is_unconverged(fit: Optimum, plan: PathOptions) -> bool:
    """A separated fit may have reached the tolerance, and is counted apart."""
    return not fit.solution.converged and fit.solution.kkt > plan.options.tol


def full_data_point(problem: Problem, fit: Optimum, plan: PathOptions) -> GridPoint:
    return GridPoint(
        start=SparseParams.of(fit.first_params),
        unconverged=_is_unconverged(fit, plan),
        deviance=2 * sum(fit.solution.task_losses.tolist()),
        df=fit.df(problem),
        separated=bool(fit.solution.diverging),
        saturated=isinstance(plan.grid, str) and saturated(problem, fit.solution),
    )


def fold_points(held_out: FoldScorer, fits: list[Optimum], plan: PathOptions) -> list[GridPoint]:
    scores, log_losses = held_out.scores(np.array([fit.solution.params for fit in fits]))
    return [
        GridPoint(SparseParams.of(fit.first_params), _is_unconverged(fit, plan), score, log_loss)
        for fit, score, log_loss in zip(fits, scores.tolist(), log_losses.tolist())
    ]


class _SegmentJob(NamedTuple):
    """A segment, as one fitter needs it."""

    penalties: list[Strengths]
    warm_starts: list[WarmStart]


class SegmentFitter(ABC):
    """Fits some rows of a sample."""

    def __init__(self, plan: PathOptions) -> None:
        self.plan = plan
        self._path_solver: PathSolver | None = None

    @abstractmethod
    def _open(self) -> Problem:
        """Build the caches."""

    @abstractmethod
    def _close(self) -> None:
        """Free them."""

    @abstractmethod
    def _points(self, path_solver: PathSolver, job: _SegmentJob) -> list[GridPoint]: ...

    def fit_segments(self, jobs: list[_SegmentJob], keep: bool) -> list[tuple[list[GridPoint], list[WarmStart]]]:
        """Each job's points, and the warm starts at its end. With `keep`, the caches stay for the next round."""
        if self._path_solver is None:
            self._path_solver = PathSolver(StagedSolver(self._open(), self.plan.options, self.plan.stages))
        results = []
        for job in jobs:
            points = self._points(self._path_solver, job)
            goes_on = isinstance(self.plan.grid, str) and not points[-1].saturated
            results.append((points, self._path_solver.warm_starts if goes_on else []))
        if not keep:
            self._path_solver = None
            self._close()
        return results


class FullDataFitter(SegmentFitter):
    """Fits all rows."""

    def __init__(self, problem: Problem, plan: PathOptions) -> None:
        super().__init__(plan)
        self._problem = problem

    def __reduce__(self) -> tuple[Any, ...]:
        return FullDataFitter, (self._problem, self.plan)

    def _open(self) -> Problem:
        return self._problem

    def _close(self) -> None:
        if self._problem.sample.x.size > _RELEASED_CELLS:
            self._problem.scaled.release()

    def _points(self, path_solver: PathSolver, job: _SegmentJob) -> list[GridPoint]:
        problem = self._problem
        points = []
        pause_below = saturation_loss(problem) if isinstance(self.plan.grid, str) else 0.0
        for fit in interruptible(path_solver.follow(job.penalties, job.warm_starts, pause_below)):
            points.append(full_data_point(problem, fit, self.plan))
            if points[-1].saturated:
                break
        return points


class FoldFitter(SegmentFitter):
    """Fits a split's training rows, and scores its held-out rows."""

    def __init__(self, sample: Sample, split: Split, plan: PathOptions, scoring: str) -> None:
        super().__init__(plan)
        self._sample, self.split, self.scoring = sample, split, scoring

    def __reduce__(self) -> tuple[Any, ...]:
        return FoldFitter, (self._sample, self.split, self.plan, self.scoring)

    def _open(self) -> Problem:
        problem = Problem(self._sample, self.split.train, self.split.train_weights)
        self._held_out = FoldScorer(problem, self.split, self.scoring)
        return problem

    def _close(self) -> None:
        del self._held_out

    def _points(self, path_solver: PathSolver, job: _SegmentJob) -> list[GridPoint]:
        fits = list(interruptible(path_solver.follow(job.penalties, job.warm_starts)))
        return fold_points(self._held_out, fits, self.plan)


class GridFits:
    """Sends segments to the fitters, and keeps the points that come back."""

    def __init__(self, grid: Grid, fitters: Sequence[SegmentFitter], x: DesignMatrix) -> None:
        cells = _CELLS_PER_COLUMN * x.n_columns if x.is_large else x.size
        self._grid, self._fitters = grid, fitters
        self._keep = grid.automatic and len(fitters) * (cells + _WORKSPACE_CELLS) <= _KEPT_CELLS
        self._points: list[dict[int, GridPoint]] = [{} for _ in fitters]
        # Those of the last round's segments, by their last point.
        self._warm_starts: list[dict[int, list[WarmStart]]] = [{} for _ in fitters]

    def _job(self, fitter: int, segment: Segment) -> _SegmentJob:
        penalties = [self._grid.points[i] for i in segment.points]
        if segment.start is None:
            return _SegmentJob(penalties, [])
        warm_starts = self._warm_starts[fitter].get(segment.start)
        if not warm_starts:
            warm_starts = [
                WarmStart(self._grid.points[segment.start].values, self._points[fitter][segment.start].start.dense())
            ]
        return _SegmentJob(penalties, warm_starts)

    def fit_segments(
        self, segments: list[Segment], pool: WorkerPool, advance: Callable[[int], Any]
    ) -> list[list[list[GridPoint]]]:
        """Each segment's points, by fitter."""
        # More jobs than fitters only where there are workers for them: each job scales its rows anew.
        n_parts = 1 if self._keep else min(len(segments), -(-pool.size // len(self._fitters)))
        parts = [(w, range(k, len(segments), n_parts)) for w in range(len(self._fitters)) for k in range(n_parts)]
        jobs = [
            (
                self._fitters[w] if self._keep else copy(self._fitters[w]),
                [self._job(w, segments[i]) for i in part],
                self._keep,
            )
            for w, part in parts
        ]
        self._warm_starts = [{} for _ in self._fitters]
        by_leg: list[list[list[GridPoint]]] = [[] for _ in segments]
        for (w, part), results in zip(parts, pool.run(SegmentFitter.fit_segments, jobs), strict=True):
            for i, (points, warm_starts) in zip(part, results):
                self._warm_starts[w][segments[i].points[-1]] = warm_starts
                self._points[w].update(zip(segments[i].points, points))
                by_leg[i].append(points)
                advance(len(segments[i].points))
        return by_leg

    def points_at(self, positions: list[int]) -> list[list[GridPoint]]:
        """Some of the grid's points, by fitter."""
        return [[known[i] for i in positions] for known in self._points]
