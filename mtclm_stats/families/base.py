"""What the rest of the package asks of a family.

A task with G groups has G − 1 *thresholds*, which are its intercepts. Each belongs to a linear predictor, and a row's
*margin* there is the threshold minus that predictor. Nothing else is assumed: not that the thresholds are in order, nor
that a group's probability depends only on those beside it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.families.links import LINKS


@dataclass(frozen=True)
class Family(ABC):
    """The probabilities of one task's groups. Unless a method says otherwise, margins and groups are the last axis."""

    link: str = "logit"

    name: ClassVar[str]  # As users give it, and as files hold it.
    note: ClassVar[str] = ""  # What a summary says of its thresholds.
    odds_ratio_note: ClassVar[str] = ""  # What an odds ratio compares, unless it is a later group with earlier ones.
    links: ClassVar[tuple[str, ...]] = tuple(LINKS)  # Those that it can have.
    is_ordered: ClassVar[bool] = True  # If not, each group but the first has slopes of its own.
    can_cross: ClassVar[bool] = False  # Whether some margins give no valid probabilities; see `crossed`.
    expected_information: ClassVar[bool] = (
        False  # Whether default standard errors use it, not the observed information.
    )

    @property
    def title(self) -> str:
        return self.name.replace("_", " ")

    @property
    def is_conic(self) -> bool:
        """Whether `conic_loss` can be exact."""
        return self.link == "logit"

    @abstractmethod
    def log_probabilities(self, margins: Floats) -> Floats:
        """The log probability of each group."""

    @abstractmethod
    def log_jacobian(self, margins: Floats) -> Floats:
        """Rows by groups by thresholds: the derivative of each log probability in each margin."""

    @abstractmethod
    def null_thresholds(self, weights: Floats) -> Floats:
        """The intercept-only fit's thresholds, given each group's total weight."""

    @abstractmethod
    def conic_loss(self, task: SortedTask, weights: Floats, margins: ConicMargins) -> Any:
        """The weighted negative log-likelihood in cvxpy. As their independent check, it calls no other method."""

    @property
    @abstractmethod
    def loss_type(self) -> type[Loss]:
        """What evaluates the loss for the solvers. Tasks with the same type share one."""

    def score_variance(self, shares: Floats) -> float:
        """The variance of a row's score in a linear predictor, without slopes; by default the cumulative logit's."""
        return max(1 - float((shares**3).sum()), 0.0) / 3

    def groups_using(self, threshold: int, n_groups: int) -> range:
        """The groups whose probabilities depend on a threshold's margin."""
        return range(n_groups)

    def groups_compared(self, threshold: int) -> tuple[int, int]:
        """The two groups that a threshold is named after."""
        return threshold, threshold + 1

    def crossed(self, margins: Floats) -> Bools:
        """The rows whose margins give no valid probabilities. `log_probabilities` repairs them."""
        return np.zeros(margins.shape[:-1], dtype=bool)

    def log_given_later_group(self, margins: Floats) -> Floats:
        """Log probabilities of the groups after the first, given that it is one of them."""
        logs = self.log_probabilities(margins)[..., 1:]
        logs = logs - logs.max(axis=-1, keepdims=True)
        return logs - np.log(np.exp(logs).sum(axis=-1, keepdims=True))

    def screening_thresholds(self, n_groups: int) -> int:
        """How many first thresholds, moved alike, change the odds of the first group and nothing else; 0 if none do."""
        return int(n_groups == 2)

    def likelier_directions(self, group: int, n_groups: int) -> Floats:
        """For the test of separation: a matrix D such that D Δmargins ≥ 0 never lowers this group's probability."""
        jacobian = self.log_jacobian(np.zeros((1, n_groups - 1)))[0]
        return jacobian[group] - np.delete(jacobian, group, axis=0)


class SortedTask(NamedTuple):
    """One task's part of a problem whose rows are sorted by level."""

    number: int  # Its position among the model's tasks.
    family: Family
    bounds: list[int]  # The first row of each group, and the end.
    thresholds: slice  # Its own, among those of all tasks.
    predictors: Ints  # The linear predictor of each of those.
    scale: float  # The factor on its loss in the objective.

    @property
    def rows(self) -> slice:
        return slice(self.bounds[0], self.bounds[-1])

    @property
    def n_groups(self) -> int:
        return len(self.bounds) - 1


class ConicMargins(NamedTuple):
    """One task's margins as cvxpy expressions. Thresholds are counted within the task."""

    at: Callable[[int, slice], Any]  # For a threshold and some rows.
    thresholds: Any
    point: Floats | None  # Rows by thresholds, if a quadratic model at these margins is to stand in for the loss.


class HessianRoot(NamedTuple):
    """A part of a loss's Hessian in the margins: the sum of f fᵀ over the columns f of `factors`."""

    factors: Floats  # Some of a task's thresholds by `rows`.
    first: int  # The first of those thresholds, counted within the task.
    rows: slice | None  # None for a part that involves the thresholds alone, and no slope.


class Loss(ABC):
    """The scaled negative log-likelihood of some tasks, with its curvature at the last point evaluated."""

    def __init__(self, tasks: Sequence[SortedTask], weights: Floats) -> None:
        self.tasks = tasks
        self.weights = weights

    @abstractmethod
    def evaluate(self, eta: Floats, thresholds: Floats, residual: Floats, gradient: Floats) -> float:
        """The loss, given `eta` of shape (predictors, rows). It is infinite outside the family's domain.

        Writes its tasks' derivatives in `eta` to `residual`, and those in `thresholds` to `gradient`.
        """

    @abstractmethod
    def task_loss(self, task: SortedTask) -> float:
        """One task's part of the last loss."""

    @abstractmethod
    def hessian_roots(self, task: SortedTask, most_rows: int, stride: int) -> Iterator[HessianRoot]:
        """One task's Hessian in parts of at most `most_rows`. It may be estimated from one row in `stride`."""
