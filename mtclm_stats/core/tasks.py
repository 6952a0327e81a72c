"""A model as a list of tasks, and the thresholds, linear predictors and coefficients that follow from it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, compress, pairwise
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.families.base import Family
from mtclm_stats.families.cumulative.family import Cumulative

SLOPES = ("parallel", "nonparallel", "partial")


@dataclass(frozen=True)
class Task:
    """One regression on some of the outcome's levels.

    Attributes
    ----------
    bounds
        Group g holds the levels ``bounds[g]:bounds[g + 1]``. The task sees the rows of those levels.
    parent
        The earlier task whose group this one splits. The fused penalty joins their coefficients.
    slopes
        One slope vector; one per threshold, with the fused penalty between neighbours; or a shared one plus a
        deviation per threshold.
    family
        How its thresholds and linear predictors give the groups' probabilities.
    branches
        In a tree, the names of an unordered task's groups. Such a task has "nonparallel" slopes, a vector for each
        group but the first, which are not fused to one another.
    """

    name: str
    bounds: tuple[int, ...]
    parent: int | None = None
    slopes: str = "parallel"
    family: Family = field(default_factory=Cumulative)
    branches: tuple[str, ...] = ()

    @property
    def n_thresholds(self) -> int:
        return max(len(self.bounds) - 2, 0)

    @property
    def in_words(self) -> str:
        """Where something is, for the middle of a sentence. A model's only task has no name, and needs none."""
        return f" in the {self.name} task" if self.name else ""

    @property
    def groups(self) -> list[range]:
        """The levels of each."""
        return [range(low, high) for low, high in pairwise(self.bounds)]


class Threshold(NamedTuple):
    """One of a task's intercepts. The probabilities of the levels `low:high` depend on it."""

    task: int
    predictor: int
    low: int
    high: int
    between: tuple[int, int]  # The two levels that it is named after, unless it is named after branches.


class Slot(NamedTuple):
    """One of the coefficients that every design column has."""

    task: int
    predictors: range  # The linear predictors that it enters.
    fused_to: int | None  # An earlier slot.


@dataclass(frozen=True)
class Structure:
    """The tasks of a model. The first sees every level, and its first group is the healthy one.

    Every design column has `width` coefficients, its slots.
    """

    tasks: tuple[Task, ...]

    @property
    def n_levels(self) -> int:
        return self.tasks[0].bounds[-1]

    @property
    def n_healthy(self) -> int:
        """How many levels the healthy group has."""
        return self.tasks[0].bounds[1]

    @property
    def n_screening_thresholds(self) -> int:
        """How many of the first thresholds move with the prevalence; 0 if it would change the slopes too."""
        return self.tasks[0].family.screening_thresholds(self.tasks[0].n_thresholds + 1)

    @cached_property
    def link(self) -> str:
        (link,) = {task.family.link for task in self.tasks}
        return link

    @cached_property
    def n_thresholds(self) -> int:
        return sum(task.n_thresholds for task in self.tasks)

    @cached_property
    def predictor_tasks(self) -> list[int]:
        """The task of each linear predictor."""
        counts = [1 if task.slopes == "parallel" else task.n_thresholds for task in self.tasks]
        return [t for t, count in enumerate(counts) for _ in range(count)]

    @cached_property
    def is_conic(self) -> bool:
        """Whether cvxpy can state the loss exactly."""
        return all(task.family.is_conic for task in self.tasks)

    @cached_property
    def task_thresholds(self) -> list[slice]:
        """Where each task's thresholds are among those of all tasks."""
        ends = accumulate((task.n_thresholds for task in self.tasks), initial=0)
        return [slice(start, stop) for start, stop in pairwise(ends)]

    @cached_property
    def thresholds(self) -> tuple[Threshold, ...]:
        thresholds = []
        for t, task in enumerate(self.tasks):
            for k in range(task.n_thresholds):
                predictor = self.predictor_tasks.index(t) + (0 if task.slopes == "parallel" else k)
                groups = task.family.groups_using(k, task.n_thresholds + 1)
                first, second = task.family.groups_compared(k)
                between = task.bounds[first + 1] - 1, task.bounds[second]
                thresholds.append(Threshold(t, predictor, task.bounds[groups.start], task.bounds[groups.stop], between))
        return tuple(thresholds)

    @cached_property
    def predictor_levels(self) -> list[tuple[int, int]]:
        """For each linear predictor, the levels `low:high` whose rows it acts on."""
        levels = []
        for q in range(len(self.predictor_tasks)):
            acting = [threshold for threshold in self.thresholds if threshold.predictor == q]
            levels.append((acting[0].low, acting[-1].high) if acting else (0, 0))
        return levels

    @cached_property
    def slots(self) -> tuple[Slot, ...]:
        slots: list[Slot] = []
        for t, task in enumerate(self.tasks):
            predictors = [q for q, owner in enumerate(self.predictor_tasks) if owner == t]
            if task.slopes == "partial":
                slots.append(Slot(t, range(predictors[0], predictors[-1] + 1), None))
            for q in predictors:
                fused_to = None
                if task.parent is not None:
                    fused_to = self._slot_above(task, slots)
                elif task.slopes == "nonparallel" and task.family.is_ordered and q > predictors[0]:
                    fused_to = len(slots) - 1
                slots.append(Slot(t, range(q, q + 1), fused_to))
        return tuple(slots)

    def _slot_above(self, task: Task, earlier: list[Slot]) -> int | None:
        """The parent's slot; of an unordered parent, that of the branch which the task splits. The first has none."""
        assert task.parent is not None
        parent = self.tasks[task.parent]
        slots = [s for s, slot in enumerate(earlier) if slot.task == task.parent]
        if parent.slopes == "parallel":
            return slots[0]
        branch = parent.bounds.index(task.bounds[0]) if task.n_thresholds else 0
        return slots[branch - 1] if branch else None

    @cached_property
    def width(self) -> int:
        return len(self.slots)

    @cached_property
    def fused_pairs(self) -> list[tuple[int, int]]:
        """The slots that the fused penalty joins: the earlier, then the later."""
        return [(slot.fused_to, s) for s, slot in enumerate(self.slots) if slot.fused_to is not None]

    @cached_property
    def slot_tasks(self) -> Ints:
        return np.array([slot.task for slot in self.slots])

    def first_slot(self, task: int) -> int:
        return int(np.searchsorted(self.slot_tasks, task))

    @cached_property
    def threshold_tasks(self) -> Ints:
        return np.array([threshold.task for threshold in self.thresholds])

    @cached_property
    def threshold_predictors(self) -> Ints:
        return np.array([threshold.predictor for threshold in self.thresholds])

    @cached_property
    def fitted_tasks(self) -> list[int]:
        """The tasks that have a threshold. One that is left with a single group has nothing to estimate."""
        return [t for t, task in enumerate(self.tasks) if task.n_thresholds]

    @cached_property
    def fitted_predictors(self) -> list[int]:
        """The linear predictors of those tasks."""
        return sorted({threshold.predictor for threshold in self.thresholds})

    @cached_property
    def parallel(self) -> bool:
        """Whether each task has a single slope vector, so that slot t, predictor t and task t go together."""
        return all(task.slopes == "parallel" for task in self.tasks)

    @cached_property
    def has_threshold_slopes(self) -> bool:
        """Whether some ordered task's slopes may differ between its thresholds."""
        return any(task.slopes != "parallel" and task.family.is_ordered for task in self.tasks)

    @cached_property
    def is_ordered(self) -> bool:
        """Whether all levels are in one order. Two branches at the root are: the healthy, and the diseased."""
        splits_below = any(task.n_thresholds and not task.family.is_ordered for task in self.tasks[1:])
        return not (splits_below or self.has_siblings)

    @property
    def is_screening_and_severity(self) -> bool:
        """Whether one task parts a healthy level from the rest, and a second orders those, as in an `MtCLM`."""
        first, *others = self.tasks
        return len(others) == 1 and first.bounds == (0, 1, self.n_levels) and others[0].bounds[0] == 1

    @cached_property
    def has_siblings(self) -> bool:
        """Whether some unordered task has several linear predictors. One of two branches is an ordinary split."""
        return any(task.n_thresholds > 1 and not task.family.is_ordered for task in self.tasks)

    @cached_property
    def is_parallel_cumulative(self) -> bool:
        """Whether each task is cumulative with one slope vector, as the fast path needs."""
        return self.parallel and all(isinstance(task.family, Cumulative) for task in self.tasks)

    @cached_property
    def can_cross(self) -> bool:
        """Whether the cumulative curves of some rows can be out of order."""
        return any(task.slopes != "parallel" and task.family.can_cross for task in self.tasks)

    @cached_property
    def loadings(self) -> Floats:
        """Linear predictors by slots: 1 where the slot enters the predictor."""
        out = np.zeros((len(self.predictor_tasks), self.width))
        for s, slot in enumerate(self.slots):
            out[slot.predictors, s] = 1.0
        return out

    @cached_property
    def threshold_loadings(self) -> Floats:
        """Slots by thresholds: which of a column's coefficients act at each."""
        return self.loadings[self.threshold_predictors].T

    def at_thresholds(self, coef: Floats) -> Floats:
        """Sum the last axis of `coef` into one slope per threshold."""
        return coef @ self.threshold_loadings

    def among(self, levels: Ints) -> Structure:
        """The same tasks for rows that have only these levels, which are numbered afresh.

        The level after the last stands for unstaged rows. They join the first task's last group, and no other
        task sees them.
        """
        if levels.size == self.n_levels == levels[-1] + 1:
            return self
        tasks = []
        for task in self.tasks:
            bounds = np.searchsorted(levels, task.bounds)
            if task.parent is None:
                bounds[-1] = levels.size
            branches = tuple(compress(task.branches, np.diff(bounds)))
            tasks.append(replace(task, bounds=tuple(np.unique(bounds).tolist()), branches=branches))
        return Structure(tuple(tasks))

    def slots_among(self, levels: Ints) -> list[int]:
        """The slot of this structure that each slot of ``among(levels)`` stands for."""
        kept: list[int] = []
        for t, task in enumerate(self.tasks):
            slots = np.flatnonzero(self.slot_tasks == t)
            if task.slopes != "parallel":
                shared, by_threshold = np.split(slots, [slots.size - task.n_thresholds])
                occupied = np.flatnonzero(np.diff(np.searchsorted(levels, task.bounds)))
                slots = np.append(shared, by_threshold[occupied[:-1] if task.family.is_ordered else occupied[1:] - 1])
            kept += slots.tolist()
        return kept
