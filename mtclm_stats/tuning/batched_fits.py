"""`GridFits` for a large design: each pass over it serves every fold and every segment of a round."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from mtclm_stats.core.large_scaled import StreamedDesign, measure_columns
from mtclm_stats.core.memory import require_memory
from mtclm_stats.core.problem import Problem
from mtclm_stats.parallel import WorkerPool
from mtclm_stats.solvers.batched_path import BatchedChain, ChainStart, NarrowFit, advance, takes_batches
from mtclm_stats.solvers.stages import StagedSolver
from mtclm_stats.tuning.fold_scores import FoldScorer
from mtclm_stats.tuning.grid_fits import FoldFitter, FullDataFitter, GridFits, GridPoint, fold_points, full_data_point
from mtclm_stats.tuning.grid_search import Segment
from mtclm_stats.tuning.grids import Grid
from mtclm_stats.tuning.paths import PathOptions, saturated

_BYTES_PER_COLUMN = 60  # Of one fold: its scales, and its chains' ranks.


class BatchedFits:
    """The first fitter has all rows, and each other one a split's training rows."""

    def __init__(self, grid: Grid, problem: Problem, plan: PathOptions, folds: Sequence[FoldFitter]) -> None:
        what = f"{len(folds):,} folds of {problem.layout.n_columns:,} columns take"
        require_memory(_BYTES_PER_COLUMN * len(folds) * problem.layout.n_columns, what, "Use fewer folds.")
        self._grid, self._plan, self._folds = grid, plan, folds
        problems = [
            Problem(problem.sample, fold.split.train, fold.split.train_weights, measured=False) for fold in folds
        ]
        if problems:
            measure_columns([of_fold.scaled for of_fold in problems if isinstance(of_fold.scaled, StreamedDesign)])
        self._fitters = [StagedSolver(problem, plan.options, plan.stages)]
        self._fitters += [
            StagedSolver(of_fold, fold.plan.options, fold.plan.stages) for of_fold, fold in zip(problems, folds)
        ]
        self._points: list[dict[int, GridPoint]] = [{} for _ in self._fitters]
        self._starts: list[dict[int, ChainStart]] = [{} for _ in self._fitters]

    def _chain(self, fitter: int, segment: Segment) -> BatchedChain:
        return BatchedChain(
            self._fitters[fitter],
            [self._grid.points[i] for i in segment.points],
            None if segment.start is None else self._starts[fitter][segment.start],
            saturated if fitter == 0 and self._grid.automatic else None,
        )

    def _scored(self, fitter: int, fits: list[NarrowFit]) -> list[GridPoint]:
        """The fits of one batch."""
        problem, optima = fits[0].problem, [fit.optimum for fit in fits]
        if fitter == 0:
            points = [full_data_point(problem, optimum, self._plan) for optimum in optima]
        else:
            fold = self._folds[fitter - 1]
            points = fold_points(FoldScorer(problem, fold.split, fold.scoring), optima, fold.plan)
        return [point._replace(start=fit.start.params) for point, fit in zip(points, fits)]

    def fit_segments(
        self, segments: list[Segment], pool: WorkerPool, progress: Callable[[int], Any]
    ) -> list[list[list[GridPoint]]]:
        """Each segment's points, by fitter."""
        found: list[list[list[GridPoint]]] = [[[] for _ in self._fitters] for _ in segments]
        chains = {(s, w): self._chain(w, segments[s]) for s in range(len(segments)) for w in range(len(self._fitters))}
        while chains := {key: chain for key, chain in chains.items() if not chain.is_done}:
            for (s, w), fits in zip(chains, advance(list(chains.values()), pool.map)):
                if fits:
                    positions = segments[s].points[len(found[s][w]) :]
                    points = self._scored(w, fits)
                    self._points[w].update(zip(positions, points))
                    self._starts[w].update(zip(positions, (fit.start for fit in fits)))
                    found[s][w] += points
                    progress(len(points))
        return found

    def points_at(self, positions: list[int]) -> list[list[GridPoint]]:
        """Some of the grid's points, by fitter."""
        return [[known[i] for i in positions] for known in self._points]


def grid_fits(grid: Grid, problem: Problem, plan: PathOptions, folds: Sequence[FoldFitter]) -> GridFits | BatchedFits:
    """The fits of all rows and of some folds, by the way that suits the design."""
    if takes_batches(StagedSolver(problem, plan.options, plan.stages)):
        return BatchedFits(grid, problem, plan, folds)
    return GridFits(grid, [FullDataFitter(problem, plan), *folds], problem.sample.x)
