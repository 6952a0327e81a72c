"""Which points of an automatic grid are worth scoring.

The first chain is walked from its top until its score has clearly turned. Each later chain starts a little above its
neighbour's best point, and is walked both ways until it has a turn of its own. A chain that lies beyond a clearly
worse one is left out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from mtclm_stats.tuning.grids import Grid

_FIRST_LEG = 12  # Points. A chain's top is cheap beside the cost of a round.


class Leg(NamedTuple):
    """Some consecutive points of one chain, in the order of fitting."""

    chain: int
    points: list[int]  # Positions in the grid.
    start: int | None = None  # A point that is fitted already, and near the first of these.


class Mark(NamedTuple):
    """What the search needs to know of one point."""

    loss: float  # The score that chooses; lower is better.
    deviance: float  # A smooth score on the scale of a deviance, in which differences have a meaning.
    allowance: float = 0.0  # How far above this loss a point could still be chosen, if this one were the best.
    saturated: bool = False


@dataclass(frozen=True, kw_only=True)
class Rule:
    """When a score has clearly turned, and when a chain is clearly worse."""

    patience: int  # Points past the best one.
    rise: float  # In deviance, from the best point to the last.
    lead: int  # Points above the best one.
    behind: float  # In deviance, between two chains' best points.


@dataclass
class _Walk:
    """The steps `low:high` of a chain have been scored."""

    points: Sequence[int]
    neighbour: _Walk | None
    low: int = 0
    high: int = 0
    done: bool = False
    marks: dict[int, Mark] = field(default_factory=dict)

    def best_steps(self) -> tuple[int, int]:
        """The steps with the lowest loss and the lowest deviance."""
        steps = range(self.low, self.high)
        return min(steps, key=lambda k: self.marks[k].loss), min(steps, key=lambda k: self.marks[k].deviance)

    @property
    def lowest(self) -> Mark:
        by_loss, by_deviance = (self.marks[k] for k in self.best_steps())
        return by_loss._replace(deviance=by_deviance.deviance)


class Search:
    """Proposes legs and takes their marks, until `legs` is empty. An explicit grid is proposed whole."""

    def __init__(self, grid: Grid, rule: Rule) -> None:
        self._rule, self._whole = rule, not grid.automatic
        self._walks: list[_Walk] = []
        for c, chain in enumerate(grid.chains):
            neighbour = grid.neighbours[c] if grid.automatic else None
            self._walks.append(_Walk(chain, None if neighbour is None else self._walks[neighbour]))

    @property
    def scored(self) -> list[int]:
        """The points that have a mark, in the grid's order."""
        return sorted(walk.points[k] for walk in self._walks for k in range(walk.low, walk.high))

    def legs(self) -> list[Leg]:
        legs = []
        for c, walk in enumerate(self._walks):
            if walk.done or (walk.neighbour is not None and not walk.neighbour.done):
                continue
            own = self._later_legs(c, walk) if walk.marks else self._first_legs(c, walk)
            walk.done = not own
            legs += own
        return legs

    def record(self, leg: Leg, marks: Sequence[Mark]) -> None:
        """`marks` may end early, at a saturated point."""
        walk = self._walks[leg.chain]
        steps = {point: k for k, point in enumerate(walk.points)}
        walk.marks.update((steps[point], mark) for point, mark in zip(leg.points, marks))
        last = min((k for k, mark in walk.marks.items() if mark.saturated), default=len(walk.points) - 1)
        walk.points = walk.points[: last + 1]
        walk.low, walk.high = min(walk.marks), min(max(walk.marks), last) + 1

    def _limit(self) -> float:
        """The highest loss that could be chosen."""
        best = min(walk.lowest for walk in self._walks if walk.marks)
        return best.loss + best.allowance

    def _first_legs(self, c: int, walk: _Walk) -> list[Leg]:
        rule, neighbour = self._rule, walk.neighbour
        if self._whole:
            return [Leg(c, list(walk.points))]
        if neighbour is None:
            return [Leg(c, list(walk.points[:_FIRST_LEG]))]
        if not neighbour.marks or self._is_behind(neighbour, rule):
            return []
        centre = neighbour.best_steps()[0]
        first = max(centre - rule.lead - 1, neighbour.low)
        return [Leg(c, list(walk.points[first : centre + rule.patience + 1]), neighbour.points[first])]

    def _is_behind(self, walk: _Walk, rule: Rule) -> bool:
        """Whether the move to this chain's mix did clear harm, so that more of it cannot win."""
        if walk.neighbour is None:
            return False
        own, before = walk.lowest, walk.neighbour.lowest
        return own.loss > max(before.loss, self._limit()) and own.deviance > before.deviance + rule.behind

    def _later_legs(self, c: int, walk: _Walk) -> list[Leg]:
        rule, points, low, high = self._rule, list(walk.points), walk.low, walk.high
        if self._whole:
            return []
        legs, best = [], walk.best_steps()
        wanted = max(best) + 1 + rule.patience - high
        if not walk.marks[high - 1].deviance > walk.lowest.deviance + rule.rise or math.isinf(walk.lowest.loss):
            wanted = max(wanted, 2)
        if max(best) == high - 1:  # Still falling, so the turn is further off.
            wanted += 2
        if wanted > 0 and high < len(points):
            legs.append(Leg(c, points[high : high + wanted], points[high - 1]))
        wanted = low + rule.lead - min(best)
        if walk.marks[low].loss <= self._limit():
            wanted = max(wanted, rule.lead)
        if wanted > 0 and low > 0:
            legs.append(Leg(c, points[max(low - wanted, 0) : low][::-1], points[low]))
        return legs
