"""A model without its rows, and the names of its parameters."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.core.tasks import Structure
from mtclm_stats.design.matrix import Design
from mtclm_stats.design.outcome import Outcome
from mtclm_stats.fitted.penalty import Penalty, TreePenalty


@dataclass(frozen=True, kw_only=True)
class Presentation:
    """How a model class wants its fits shown."""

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

    @cached_property
    def cut_names(self) -> list[str]:
        labels = [self.outcome.labels[level] for level in self.outcome.observed]
        return [f"{labels[cut.middle - 1]}/{labels[cut.middle]}" for cut in self.structure.cuts]

    @cached_property
    def predictor_names(self) -> pd.Index:
        """The columns of `coef`."""
        names = []
        for t, task in enumerate(self.structure.tasks):
            if task.slopes == "parallel":
                names.append(task.name or "coef")
            else:
                names += [name for name, cut in zip(self.cut_names, self.structure.cuts) if cut.task == t]
        return pd.Index(names)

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
    def order(self) -> Ints:
        """The inner position of each parameter that users see."""
        slopes = np.arange(self.exists.size).reshape(self.exists.shape).T[self.exists.T]
        return np.append(slopes, self.exists.size + np.arange(self.structure.n_cuts))

    @cached_property
    def param_names(self) -> pd.Index:
        cuts = self.cut_names
        if self.named_tasks:
            cuts = [f"{self.task_names[cut.task]}.{name}" for cut, name in zip(self.structure.cuts, cuts)]
        elif self.structure.parallel:
            return pd.Index(self.design.names + cuts)
        slopes = [
            f"{slot}.{name}"
            for slot, exists in zip(self.slot_names, self.exists.T.tolist())
            for name, present in zip(self.design.names, exists)
            if present
        ]
        return pd.Index(slopes + cuts)

    def thresholds(self, coef: Floats, centred_thresholds: Floats) -> Floats:
        """The thresholds for raw columns."""
        return centred_thresholds + self.center @ self.structure.at_cuts(coef)

    def params(self, coef: Floats, centred_thresholds: Floats) -> Floats:
        """The parameters in the order of `param_names`."""
        return np.append(coef, self.thresholds(coef, centred_thresholds))[self.order]

    def seen_by(self, levels: Ints) -> Bools:
        """Rows by tasks: which tasks see a row of each outcome code."""
        observed, bounds = self.outcome.observed, [task.bounds for task in self.structure.tasks]
        position = np.minimum(np.searchsorted(observed, levels), observed.size - 1)[:, None]
        seen = (position >= [own[0] for own in bounds]) & (position < [own[-1] for own in bounds])
        seen[levels == len(self.outcome.labels), 1:] = False
        return seen

    def name_levels(self, levels: Ints) -> str:
        """Consecutive levels, as a range where one task puts them all in order, and otherwise as a list."""
        labels = [self.outcome.labels[level] for level in levels]
        names = [str(label) for label in labels]
        if levels[0] == 0:
            names[0] = " + ".join(map(str, self.outcome.healthy))
        first, last = np.searchsorted(self.outcome.observed, levels[[0, -1]]).tolist()
        one_scale = any(set(range(first, last + 2)) <= set(task.bounds) for task in self.structure.tasks)
        numbers = [label for label in labels if isinstance(label, int | float)]
        if len(names) > 1 and one_scale and numbers in (sorted(numbers), sorted(numbers, reverse=True)):
            return f"{names[0]} to {names[-1]}"
        return ", ".join(names)

    def or_worse(self, first: int) -> str:
        """The event of this level or a later one. A tree's later levels may lie in other branches, so it names them."""
        labels = [str(label) for label in self.outcome.labels[first:]]
        if len(self.structure.tasks) <= 2:
            return f"{labels[0]} or worse"
        return labels[0] if len(labels) == 1 else f"{', '.join(labels[:-1])} or {labels[-1]}"

    def named_strengths(self, strengths: Strengths) -> dict[str, float]:
        l1 = {name: strengths.l1[task] for name, task in self.presentation.l1_names.items()}
        return l1 | {"fused": strengths.fused, "group": strengths.group, "ridge": strengths.ridge}

    def penalty(self, strengths: Strengths) -> Penalty | TreePenalty:
        if not self.presentation.l1_by_task:
            return Penalty(**self.named_strengths(strengths))
        return TreePenalty(dict(zip(self.task_names, strengths.l1)), strengths.fused, strengths.group, strengths.ridge)
