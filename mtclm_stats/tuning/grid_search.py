"""Which points of an automatic grid are worth scoring, and which one to choose.

The first chain is walked from its top until its score has clearly turned. Each later chain starts a little above its
neighbour's best point, and is walked both ways until it has a turn of its own. A chain that lies beyond a clearly
worse one is left out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.core.problem import Problem
from mtclm_stats.parallel import one_blas_thread
from mtclm_stats.solvers.batched_path import ChainStart, follow_in_batches, takes_batches
from mtclm_stats.solvers.options import FIT_TOL
from mtclm_stats.solvers.path_solver import PathSolver
from mtclm_stats.solvers.stages import Optimum, StagedSolver
from mtclm_stats.solvers.working_set import SparseParams, WarmStart
from mtclm_stats.tuning.grids import Grid, no_stronger
from mtclm_stats.tuning.paths import PathOptions

_FIRST_SEGMENT = 12  # Points. A chain's top is cheap beside the cost of a round.


class Segment(NamedTuple):
    """Some consecutive points of one chain, in the order of fitting."""

    chain: int
    points: list[int]  # Positions in the grid.
    start: int | None = None  # A point that is fitted already, and near the first of these.


class PointScore(NamedTuple):
    """One point's scores over all folds."""

    loss: float  # The score that chooses; lower is better.
    deviance: float  # A smooth score on the scale of a deviance, in which differences have a meaning.
    allowance: float = 0.0  # How far above this loss a point could still be chosen, if this one were the best.
    saturated: bool = False


@dataclass(frozen=True, kw_only=True)
class StoppingRule:
    """When a score has clearly turned, and when a chain is clearly worse."""

    patience: int  # Points past the best one.
    rise: float  # In deviance, from the best point to the last.
    lead: int  # Points above the best one.
    behind: float  # In deviance, between two chains' best points.


@dataclass
class _ChainProgress:
    """The steps `low:high` of a chain have been scored."""

    points: Sequence[int]
    neighbour: _ChainProgress | None
    low: int = 0
    high: int = 0
    done: bool = False
    point_scores: dict[int, PointScore] = field(default_factory=dict)

    def best_steps(self) -> tuple[int, int]:
        """The steps with the lowest loss and the lowest deviance."""
        steps = range(self.low, self.high)
        return min(steps, key=lambda k: self.point_scores[k].loss), min(
            steps, key=lambda k: self.point_scores[k].deviance
        )

    @property
    def lowest(self) -> PointScore:
        by_loss, by_deviance = (self.point_scores[k] for k in self.best_steps())
        return by_loss._replace(deviance=by_deviance.deviance)


class GridSearch:
    """Proposes segments and takes their scores, until `segments` is empty. An explicit grid is proposed whole."""

    def __init__(self, grid: Grid, rule: StoppingRule) -> None:
        self._rule = rule
        self._whole = not grid.automatic
        self._chains: list[_ChainProgress] = []
        for c, chain in enumerate(grid.chains):
            neighbour = grid.neighbours[c] if grid.automatic else None
            self._chains.append(_ChainProgress(chain, None if neighbour is None else self._chains[neighbour]))

    @property
    def scored(self) -> list[int]:
        """The points that have a score, in the grid's order."""
        return sorted(progress.points[k] for progress in self._chains for k in range(progress.low, progress.high))

    def segments(self) -> list[Segment]:
        segments = []
        for c, progress in enumerate(self._chains):
            if progress.done or (progress.neighbour is not None and not progress.neighbour.done):
                continue
            proposed = self._later_segments(c, progress) if progress.point_scores else self._first_segments(c, progress)
            progress.done = not proposed
            segments += proposed
        return segments

    def record(self, segment: Segment, point_scores: Sequence[PointScore]) -> None:
        """`point_scores` may end early, at a saturated point."""
        progress = self._chains[segment.chain]
        steps = {point: k for k, point in enumerate(progress.points)}
        progress.point_scores.update(
            (steps[point], point_score) for point, point_score in zip(segment.points, point_scores)
        )
        last = min(
            (k for k, point_score in progress.point_scores.items() if point_score.saturated),
            default=len(progress.points) - 1,
        )
        progress.points = progress.points[: last + 1]
        progress.low = min(progress.point_scores)
        progress.high = min(max(progress.point_scores), last) + 1

    def _limit(self) -> float:
        """The highest loss that could be chosen."""
        best = min(progress.lowest for progress in self._chains if progress.point_scores)
        return best.loss + best.allowance

    def _first_segments(self, c: int, progress: _ChainProgress) -> list[Segment]:
        rule, neighbour = self._rule, progress.neighbour
        if self._whole:
            return [Segment(c, list(progress.points))]
        if neighbour is None:
            return [Segment(c, list(progress.points[:_FIRST_SEGMENT]))]
        if not neighbour.point_scores or self._is_behind(neighbour, rule):
            return []
        centre = neighbour.best_steps()[0]
        first = max(centre - rule.lead - 1, neighbour.low)
        return [Segment(c, list(progress.points[first : centre + rule.patience + 1]), neighbour.points[first])]

    def _is_behind(self, progress: _ChainProgress, rule: StoppingRule) -> bool:
        """Whether the move to this chain's mix did clear harm, so that more of it cannot win."""
        if progress.neighbour is None:
            return False
        here, before = progress.lowest, progress.neighbour.lowest
        return here.loss > max(before.loss, self._limit()) and here.deviance > before.deviance + rule.behind

    def _later_segments(self, c: int, progress: _ChainProgress) -> list[Segment]:
        rule = self._rule
        points = list(progress.points)
        low = progress.low
        high = progress.high
        if self._whole:
            return []
        segments = []
        best = progress.best_steps()
        wanted = max(best) + 1 + rule.patience - high
        if not progress.point_scores[high - 1].deviance > progress.lowest.deviance + rule.rise or math.isinf(
            progress.lowest.loss
        ):
            wanted = max(wanted, 2)
        if max(best) == high - 1:  # Still falling, so the turn is further off.
            wanted += 2
        if wanted > 0 and high < len(points):
            segments.append(Segment(c, points[high : high + wanted], points[high - 1]))
        wanted = low + rule.lead - min(best)
        if progress.point_scores[low].loss <= self._limit():
            wanted = max(wanted, rule.lead)
        if wanted > 0 and low > 0:
            segments.append(Segment(c, points[max(low - wanted, 0) : low][::-1], points[low]))
        return segments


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
def fit_choice(problem: Problem, plan: PathOptions, choice: Choice) -> Optimum:
    options = replace(plan.options, tol=min(plan.options.tol, FIT_TOL))
    fitter = StagedSolver(problem, options, plan.stages)
    penalty = choice.grid.points[choice.chosen]
    if takes_batches(fitter):
        used = np.flatnonzero(problem.layout.coef(choice.start).any(axis=1))
        start = ChainStart(penalty.values, SparseParams.of(choice.start), used)
        (narrow,) = follow_in_batches(fitter, [penalty], start=start)
        return narrow.widened(fitter)
    if options.method != "newton":
        return fitter.fit(penalty)
    (fit,) = PathSolver(fitter).follow([penalty], [WarmStart(penalty.values, choice.start)])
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
