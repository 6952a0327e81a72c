"""A model as a list of tasks, and the thresholds, linear predictors and coefficients that follow from it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Floats, Ints

SLOPES = ("parallel", "nonparallel", "partial")


@dataclass(frozen=True)
class Task:
    """One ordinal regression on some of the outcome's levels.

    Attributes
    ----------
    bounds
        Group g holds the levels ``bounds[g]:bounds[g + 1]``. The task sees the rows of those levels.
    parent
        The earlier task whose group this one splits. The fused penalty joins their coefficients.
    slopes
        One slope vector; one per threshold, with the fused penalty between neighbours; or a shared one plus a
        deviation per threshold.
    sequential
        Whether each threshold parts one group from all later ones (a continuation ratio). Otherwise the task
        is cumulative.
    """

    name: str
    bounds: tuple[int, ...]
    parent: int | None = None
    link: str = "logit"
    slopes: str = "parallel"
    sequential: bool = False

    @property
    def n_cuts(self) -> int:
        return max(len(self.bounds) - 2, 0)


class Split(NamedTuple):
    """One cumulative distribution over groups of levels: a cumulative task, or a step of a sequential one."""

    task: int
    bounds: tuple[int, ...]
    cuts: slice  # Its thresholds.


class Cut(NamedTuple):
    """A threshold, which parts the levels `low:middle` from the levels `middle:high`."""

    task: int
    predictor: int
    low: int
    middle: int
    high: int
    follows: bool  # Whether its split has an earlier threshold.


class Slot(NamedTuple):
    """One of the coefficients that every design column has."""

    task: int
    predictors: range  # The linear predictors that it enters.
    fused_to: int | None  # An earlier slot.


@dataclass(frozen=True)
class Structure:
    """The tasks of a model. The first sees every level, and its first group is the healthy one.

    Every design column has `width` coefficients, its slots. A parameter vector holds the coefficients column by
    column, then the thresholds task by task.
    """

    tasks: tuple[Task, ...]

    @property
    def n_levels(self) -> int:
        return self.tasks[0].bounds[-1]

    @property
    def n_healthy(self) -> int:
        """How many levels the healthy group has."""
        return self.tasks[0].bounds[1]

    @cached_property
    def link(self) -> str:
        (link,) = {task.link for task in self.tasks}
        return link

    @cached_property
    def n_cuts(self) -> int:
        return sum(task.n_cuts for task in self.tasks)

    @cached_property
    def splits(self) -> tuple[Split, ...]:
        splits, first = [], 0
        for t, task in enumerate(self.tasks):
            if task.sequential:
                steps = [(low, middle, task.bounds[-1]) for low, middle in pairwise(task.bounds[:-1])]
                splits += [Split(t, step, slice(first + k, first + k + 1)) for k, step in enumerate(steps)]
            elif task.n_cuts:
                splits.append(Split(t, task.bounds, slice(first, first + task.n_cuts)))
            first += task.n_cuts
        return tuple(splits)

    @cached_property
    def predictor_tasks(self) -> list[int]:
        """The task of each linear predictor."""
        counts = [1 if task.slopes == "parallel" else task.n_cuts for task in self.tasks]
        return [t for t, count in enumerate(counts) for _ in range(count)]

    @cached_property
    def cuts(self) -> tuple[Cut, ...]:
        cuts: list[Cut] = []
        for split in self.splits:
            for k in range(len(split.bounds) - 2):
                predictor = self.predictor_tasks.index(split.task)
                if self.tasks[split.task].slopes != "parallel":
                    predictor += sum(cut.task == split.task for cut in cuts)
                low, middle, high = split.bounds[k : k + 3]
                cuts.append(Cut(split.task, predictor, low, middle, high, follows=k > 0))
        return tuple(cuts)

    @cached_property
    def slots(self) -> tuple[Slot, ...]:
        slots: list[Slot] = []
        for t, task in enumerate(self.tasks):
            own = [q for q, owner in enumerate(self.predictor_tasks) if owner == t]
            if task.slopes == "partial":
                slots.append(Slot(t, range(own[0], own[-1] + 1), None))
            for q in own:
                fused_to = None
                if task.slopes == "nonparallel" and q > own[0]:
                    fused_to = len(slots) - 1
                elif task.slopes == "parallel" and task.parent is not None:
                    fused_to = [slot.task for slot in slots].index(task.parent)
                slots.append(Slot(t, range(q, q + 1), fused_to))
        return tuple(slots)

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

    @cached_property
    def cut_tasks(self) -> Ints:
        return np.array([cut.task for cut in self.cuts])

    @cached_property
    def cut_predictors(self) -> Ints:
        return np.array([cut.predictor for cut in self.cuts])

    @cached_property
    def fitted_tasks(self) -> list[int]:
        """The tasks that have a threshold. One that is left with a single group has nothing to estimate."""
        return [t for t, task in enumerate(self.tasks) if task.n_cuts]

    @cached_property
    def parallel(self) -> bool:
        """Whether each task has a single slope vector, so that slot t, predictor t and task t go together."""
        return all(task.slopes == "parallel" for task in self.tasks)

    @cached_property
    def plain(self) -> bool:
        """Whether each task is one cumulative distribution with one slope vector."""
        return self.parallel and len(self.splits) == len(self.fitted_tasks)

    @cached_property
    def can_cross(self) -> bool:
        """Whether the cumulative curves of some rows can be out of order."""
        return any(task.slopes != "parallel" and not task.sequential for task in self.tasks)

    @cached_property
    def loadings(self) -> Floats:
        """Linear predictors by slots: 1 where the slot enters the predictor."""
        out = np.zeros((len(self.predictor_tasks), self.width))
        for s, slot in enumerate(self.slots):
            out[slot.predictors, s] = 1.0
        return out

    @cached_property
    def cut_loadings(self) -> Floats:
        """Slots by thresholds: which of a column's coefficients act at each."""
        return self.loadings[self.cut_predictors].T

    def at_cuts(self, coef: Floats) -> Floats:
        """Sum the last axis of `coef` into one slope per threshold."""
        return coef @ self.cut_loadings

    def unpack(self, params: Floats) -> tuple[Floats, Floats]:
        """Views of a parameter vector's coefficients (columns by slots) and thresholds."""
        return params[: -self.n_cuts].reshape(-1, self.width), params[-self.n_cuts :]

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
            tasks.append(replace(task, bounds=tuple(np.unique(bounds).tolist())))
        return Structure(tuple(tasks))

    def slots_among(self, levels: Ints) -> list[int]:
        """The slot of this structure that each slot of ``among(levels)`` stands for."""
        kept: list[int] = []
        for t, task in enumerate(self.tasks):
            own = np.flatnonzero(self.slot_tasks == t)
            if task.slopes != "parallel":
                shared, by_threshold = np.split(own, [own.size - task.n_cuts])
                occupied = np.flatnonzero(np.diff(np.searchsorted(levels, task.bounds)))
                own = np.append(shared, by_threshold[occupied[:-1]])
            kept += own.tolist()
        return kept
