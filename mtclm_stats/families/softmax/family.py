"""The two families' probabilities."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.families.base import ConicMargins, Family, Loss, SortedTask
from mtclm_stats.families.softmax.loss import SoftmaxLoss


@dataclass(frozen=True)
class Softmax(Family):
    """Each group's probability is proportional to exp(−`coding` @ margins)."""

    links = ("logit",)

    @abstractmethod
    def coding(self, n_groups: int) -> Floats:
        """Groups by thresholds: 1 where the margin enters the group's log odds against the first."""

    @property
    def loss_type(self) -> type[Loss]:
        return SoftmaxLoss

    def log_probabilities(self, margins: Floats) -> Floats:
        scores = -margins @ self.coding(margins.shape[-1] + 1).T
        scores -= scores.max(axis=-1, keepdims=True)
        # The largest term is left out of the sum, so that a probability near 1 keeps its distance from it.
        others = np.exp(scores)
        np.put_along_axis(others, scores.argmax(axis=-1, keepdims=True), 0.0, axis=-1)
        return scores - np.log1p(others.sum(axis=-1, keepdims=True))

    def log_jacobian(self, margins: Floats) -> Floats:
        coding = self.coding(margins.shape[1] + 1)
        return (np.exp(self.log_probabilities(margins)) @ coding)[:, None, :] - coding

    def null_thresholds(self, weights: Floats) -> Floats:
        return np.linalg.solve(self.coding(weights.size)[1:], np.log(weights[0] / weights[1:]))

    def conic_loss(self, task: SortedTask, weights: Floats, margins: ConicMargins) -> Any:
        import cvxpy as cp

        by_threshold = cp.vstack([margins.at(k, task.rows) for k in range(task.n_groups - 1)])
        scores = -self.coding(task.n_groups) @ by_threshold
        observed = np.repeat(np.eye(task.n_groups), np.diff(task.bounds), axis=1)
        return weights[task.rows] @ (cp.log_sum_exp(scores, axis=0) - cp.sum(cp.multiply(observed, scores), axis=0))


@dataclass(frozen=True)
class Multinomial(Softmax):
    """log P(k + 1) / P(0) is minus margin k. The groups have no order."""

    name = "multinomial"
    is_ordered = False

    def coding(self, n_groups: int) -> Floats:
        return np.eye(n_groups)[:, 1:]

    def groups_compared(self, threshold: int) -> tuple[int, int]:
        return 0, threshold + 1

    def screening_thresholds(self, n_groups: int) -> int:
        return n_groups - 1

    def score_variance(self, shares: Floats) -> float:
        return float(np.mean(shares[1:] * (1 - shares[1:])))


@dataclass(frozen=True)
class AdjacentCategory(Softmax):
    """log P(k + 1) / P(k) is minus margin k."""

    name = "adjacent_category"
    note = "Each threshold compares one level with the next, among the rows at those two."
    odds_ratio_note = "a level against the one below it"

    def coding(self, n_groups: int) -> Floats:
        return np.tri(n_groups, n_groups - 1, -1)
