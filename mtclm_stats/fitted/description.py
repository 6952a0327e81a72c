"""A model without its rows, and the names of its parameters."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.intercepts import RandomIntercepts
from mtclm_stats.core.layout import Layout
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.core.tasks import Structure, Task
from mtclm_stats.data.labels import Label, as_label, as_number, match
from mtclm_stats.design.design import Design
from mtclm_stats.design.outcome import Outcome
from mtclm_stats.exceptions import listing, require_option


@dataclass(frozen=True, kw_only=True)
class Presentation:
    """The titles and the penalty names of a model class's fits."""

    model: str  # The class's name.
    title: str
    task_titles: list[str]
    l1_names: dict[str, int]  # The name of each L1 strength in tables, with its task.
    l1_by_task: bool = False  # Whether `res.penalty` has them in one dict.
    n_healthy: int = 1  # How many of the outcome's labels count as healthy.


@dataclass(frozen=True, kw_only=True)
class Setup:
    """The model's options and row counts, and what a fit remembers of its study's design without the rows."""

    standardize: bool
    loss_scale: str
    group_by: str
    n_rows: int
    n_incomplete: int
    n_excluded: int
    dropped_by_level: dict[str, int] = field(default_factory=dict)
    filled: dict[str, int] = field(default_factory=dict)  # As in `RowsUsed`.
    censored: dict[str, list[int]] = field(default_factory=dict)
    weighted: bool
    weights_column: str | None
    weight_type: str = "frequency"
    clustered: bool = False  # Whether the fit was told that some rows belong together.
    stratified: bool = False
    groups_column: str | None = None
    strata_column: str | None = None
    lonely_psu: str = "fail"
    lone_strata: list[str] = field(default_factory=list)  # The labels of the strata that it was applied to.
    unpenalized: list[str]
    penalty_weights: dict[str, float]
    prevalence: float | None = None  # The share of disease that `with_prevalence` moved the first threshold to.
    random: RandomIntercepts | None = None


@dataclass(frozen=True, kw_only=True)
class Description:
    """Inside, parameters run column by column; users see them slot by slot, without those that do not exist."""

    design: Design
    outcome: Outcome
    structure: Structure  # Over the levels that have rows, `outcome.observed`.
    setup: Setup
    presentation: Presentation
    center: Floats  # Each design column's weighted mean, over the rows that use it.
    scale: Floats  # And standard deviation.
    lowest: Floats  # Its training range, in standard deviations from the mean, rounded outwards.
    highest: Floats
    offset_ranges: list[list[float]] = field(default_factory=list)  # By task, if any has one: rounded outwards.
    data_order: list[str] = field(default_factory=list)  # From a file: the required columns, as the data had them.
    variable_labels: dict[str, str] = field(default_factory=dict)  # The user's `labels=`, for tables of columns.
    whole_design: Design | None = None  # After `narrowed`, the design with all its markers.

    @property
    def n_left_out(self) -> int:
        """How many of those markers `design` lacks."""
        return 0 if self.whole_design is None else len(self.whole_design.uses) - len(self.design.uses)

    @property
    def named_tasks(self) -> bool:
        """Whether outputs speak of tasks. A CLM's only task has no name."""
        return bool(self.structure.tasks[0].name)

    @property
    def task_names(self) -> list[str]:
        return [task.name for task in self.structure.tasks]

    @property
    def n_healthy(self) -> int:
        return self.presentation.n_healthy

    @property
    def has_odds_ratios(self) -> bool:
        """Whether the exponential of a coefficient is an odds ratio."""
        return self.structure.link == "logit"

    @cached_property
    def exists(self) -> Bools:
        """Columns by slots: whether the slot's task uses the column."""
        return self.design.uses[:, self.structure.slot_tasks]

    def group_names(self, task: Task) -> list[str]:
        """Of an unordered task: its branches in a tree, and otherwise the outcome's labels."""
        return list(task.branches) or [str(self.outcome.labels[level]) for level in self.outcome.observed]

    @cached_property
    def threshold_names(self) -> list[str]:
        labels = [self.outcome.labels[level] for level in self.outcome.observed]
        names = []
        for task, at in zip(self.structure.tasks, self.structure.task_thresholds):
            if task.branches:
                names += [f"{task.branches[0]}/{branch}" for branch in task.branches[1:]]
            else:
                names += [
                    "/".join(str(labels[k]) for k in threshold.between) for threshold in self.structure.thresholds[at]
                ]
        return names

    @cached_property
    def predictor_names(self) -> pd.Index:
        """The columns of `coef`."""
        names = []
        for t, task in enumerate(self.structure.tasks):
            if task.slopes == "parallel":
                names.append(task.name or "coef")
            elif not task.family.is_ordered:
                names += [f"{task.name}:{group}" if task.name else group for group in self.group_names(task)[1:]]
            else:
                names += self.threshold_names[self.structure.task_thresholds[t]]
        return pd.Index(names)

    @property
    def fitted_names(self) -> list[str]:
        """Of the linear predictors that have a threshold. A parallel CLM's only one has none."""
        is_nameless = self.structure.parallel and not self.named_tasks
        return [""] if is_nameless else list(self.predictor_names[self.structure.fitted_predictors])

    @property
    def random_names(self) -> pd.Index:
        """Of the tasks that have a random intercept, as `coef` has them."""
        tasks = self.setup.random.tasks if self.setup.random else ()
        return self.predictor_names[[self.structure.predictor_tasks.index(task) for task in tasks]]

    @cached_property
    def slot_names(self) -> list[str]:
        """The name of each coefficient that a design column has."""
        names = list(self.predictor_names)
        for s, slot in enumerate(self.structure.slots):
            first_of_task = s == 0 or self.structure.slots[s - 1].task != slot.task
            if first_of_task and self.structure.tasks[slot.task].slopes == "partial":
                names.insert(s, "shared")
        return names

    @cached_property
    def layout(self) -> Layout:
        """Its extra block is the dispersion of the random intercepts."""
        return Layout(self.structure, len(self.design.uses), self.setup.random.size if self.setup.random else 0)

    @cached_property
    def order(self) -> Ints:
        """The entry of each parameter that users see."""
        entries = np.arange(self.layout.size)
        return np.append(self.layout.coef(entries).T[self.exists.T], entries[self.layout.thresholds])

    @cached_property
    def user_slopes(self) -> slice:
        """Where the slopes are among the parameters that users see."""
        return slice(0, self.order.size - self.structure.n_thresholds)

    @cached_property
    def plain_slopes(self) -> Ints:
        """Those of them that mean something on their own: all but the smooth terms'."""
        return np.flatnonzero(~self.design.in_smooth[self.layout.locate(self.order[self.user_slopes])[0]])

    @cached_property
    def user_thresholds(self) -> slice:
        return slice(self.user_slopes.stop, self.order.size)

    def in_user_order(self, coef: Any, thresholds: Any) -> Any:
        """A value for each of `param_names`, from values that `Layout.pack` takes."""
        return self.layout.pack(coef, thresholds)[self.order]

    def from_user_order(self, params: Floats, absent: float = 0.0) -> tuple[Floats, Floats]:
        """The inverse of `in_user_order`."""
        packed = np.full(self.layout.size, absent)
        packed[self.order] = params
        return self.layout.unpack(packed)

    @cached_property
    def threshold_param_names(self) -> list[str]:
        """The last of `param_names`."""
        if not self.named_tasks:
            return self.threshold_names
        return [f"{self.task_names[t]}.{name}" for t, name in zip(self.structure.threshold_tasks, self.threshold_names)]

    @cached_property
    def param_names(self) -> pd.Index:
        thresholds = self.threshold_param_names
        if self.structure.parallel and not self.named_tasks:
            return pd.Index(self.design.names + thresholds)
        slopes = [
            f"{slot}.{name}"
            for slot, exists in zip(self.slot_names, self.exists.T.tolist())
            for name, present in zip(self.design.names, exists)
            if present
        ]
        return pd.Index(slopes + thresholds)

    def thresholds(self, coef: Floats, centred_thresholds: Floats) -> Floats:
        """The thresholds for raw columns."""
        return centred_thresholds + self.center @ self.structure.at_thresholds(coef)

    def params(self, coef: Floats, centred_thresholds: Floats) -> Floats:
        """The parameters in the order of `param_names`."""
        return self.in_user_order(coef, self.thresholds(coef, centred_thresholds))

    def seen_by(self, levels: Ints) -> Bools:
        """Rows by tasks: which tasks see a row of each outcome code."""
        observed = self.outcome.observed
        bounds = [task.bounds for task in self.structure.tasks]
        position = np.minimum(np.searchsorted(observed, levels), observed.size - 1)[:, None]
        seen = (position >= [levels[0] for levels in bounds]) & (position < [levels[-1] for levels in bounds])
        seen[levels == len(self.outcome.labels), 1:] = False
        return seen

    def name_levels(self, levels: Ints) -> str:
        """Consecutive levels, as a range where one task puts them all in order, and otherwise as a list."""
        labels = [self.outcome.labels[level] for level in levels]
        names = [str(label) for label in labels]
        if levels[0] == 0:
            names[0] = " + ".join(map(str, self.outcome.healthy))
        first, last = np.searchsorted(self.outcome.observed, levels[[0, -1]]).tolist()
        one_scale = any(
            set(range(first, last + 2)) <= set(task.bounds) and task.family.is_ordered for task in self.structure.tasks
        )
        if len(names) > 1 and one_scale and self._reads_as_range(labels):
            return f"{names[0]} to {names[-1]}"
        return ", ".join(names)

    def _reads_as_range(self, labels: list[Label]) -> bool:
        """Whether the numbers among some labels run one way, with no other label between their ends."""
        numbers = [number for number in map(as_number, labels) if number is not None]
        others = [as_number(label) for label in (*self.outcome.labels, *self.outcome.unstaged) if label not in labels]
        others += [] if self.outcome.labels[0] in labels else map(as_number, self.outcome.healthy)
        between = numbers and any(min(numbers) < other < max(numbers) for other in others if other is not None)
        return numbers in (sorted(numbers), sorted(numbers, reverse=True)) and not between

    def labels_of(self, levels: range) -> range:
        """From levels of `structure`, which has only those with rows, to positions among the outcome's labels."""
        observed = self.outcome.observed
        return range(observed[levels[0]], observed[levels[-1]] + 1)

    @cached_property
    def branches(self) -> dict[str, range]:
        """The labels' positions for each group of each unordered task."""
        return {
            name: self.labels_of(levels)
            for task in self.structure.tasks
            if not task.family.is_ordered
            for name, levels in zip(self.group_names(task), task.groups)
        }

    def event_levels(self, level: Any) -> range:
        """The labels' positions for disease, for a branch, or for `level` and the worse labels of its branch."""
        labels = self.outcome.labels
        if level is None:
            return range(self.n_healthy, len(labels))
        if isinstance(level, str) and level in self.branches:
            return self.branches[level]
        first = int(match([as_label(level)], labels, ignore_case=True)[0])
        # The first label or worse would be everybody, unless it lies in one of several branches.
        lowest = 0 if not self.structure.is_ordered and any(0 in branch for branch in self.branches.values()) else 1
        if first < lowest:
            choices = dict.fromkeys([*labels[lowest:], *(self.branches if self.named_tasks else ())])
            raise ValueError(f"level={level!r} is not allowed; choose from {listing(choices, 12)}.")
        if ends := [branch.stop for branch in self.branches.values() if first in branch]:
            return range(first, min(ends))
        return range(first, len(labels) if self.structure.is_ordered or self.named_tasks else first + 1)

    def task_number(self, task: str) -> int:
        """Of a task with something to estimate. A model's only task goes by the outcome's name."""
        fitted = {self.task_names[t] or self.outcome.name: t for t in self.structure.fitted_tasks}
        require_option("task", task, fitted)
        return fitted[task]

    def task_groups(self, t: int) -> list[range]:
        """The labels' positions for each of a task's groups."""
        return [self.labels_of(levels) for levels in self.structure.tasks[t].groups]

    def event_in_task(self, t: int, level: Any) -> range:
        """Like `event_levels`, among a task's labels. By default it is all its groups but the first."""
        task, groups = self.structure.tasks[t], self.task_groups(t)
        if level is None and (task.family.is_ordered or len(groups) == 2):
            return range(groups[1].start, groups[-1].stop)
        levels = range(0) if level is None else self.event_levels(level)
        levels = range(levels.start, min(levels.stop, groups[-1].stop))
        if not 0 < len(levels) < groups[-1].stop - groups[0].start or levels.start < groups[0].start:
            choices = task.branches or [self.outcome.labels[group.start] for group in groups[1:]]
            raise ValueError(f"With this task=, give level= one of {listing(choices, 12)}.")
        return levels

    @property
    def disease_name(self) -> str:
        """Among unordered groups, the first need not be the healthy one, so it is named."""
        first = self.structure.tasks[0]
        is_split = first.family.is_ordered or first.n_thresholds == 1
        return "disease" if is_split else f"other than {self.group_names(first)[0]}"

    def name_event(self, levels: range) -> str:
        """A tree's later levels may lie in other parts of it, so there each is named."""
        labels = [str(self.outcome.labels[level]) for level in levels]
        structure = self.structure
        if structure.is_ordered and (len(structure.tasks) == 1 or structure.is_screening_and_severity):
            return f"{labels[0]} or worse"
        return labels[0] if len(labels) == 1 else f"{', '.join(labels[:-1])} or {labels[-1]}"

    def named_strengths(self, strengths: Strengths) -> dict[str, float]:
        l1 = {name: strengths.l1[task] for name, task in self.presentation.l1_names.items()}
        return l1 | {"fused": strengths.fused, "group": strengths.group, "ridge": strengths.ridge}
