"""The compiled loss of the softmax families, and its curvature."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.families.base import HessianRoot, Loss, SortedTask
from mtclm_stats.kernels import LazyKernels

_kernels = LazyKernels("mtclm_stats.families.softmax.kernels", may_interpret=True)


class SoftmaxArrays(NamedTuple):
    """One task's constants, and its probabilities at the last point."""

    coding: Floats
    bounds: Ints
    weights: Floats  # Of its rows, times its scale.
    shares: Floats  # Groups by its rows.
    work: Floats


class SoftmaxLoss(Loss):
    """With probabilities p, a row's Hessian in the groups' scores is diag(p) − p pᵀ."""

    def __init__(self, tasks: Sequence[SortedTask], weights: Floats) -> None:
        super().__init__(tasks, weights)
        self.arrays: dict[int, SoftmaxArrays] = {}
        self._losses: dict[int, float] = {}
        for task in tasks:
            family: Any = task.family
            scaled = task.scale * weights[task.rows]
            coding = np.ascontiguousarray(family.coding(task.n_groups))
            shares, work = np.empty((task.n_groups, scaled.size)), np.empty((2, scaled.size))
            self.arrays[task.number] = SoftmaxArrays(coding, np.array(task.bounds), scaled, shares, work)

    def evaluate(self, eta: Floats, thresholds: Floats, residual: Floats, gradient: Floats) -> float:
        for task in self.tasks:
            coding, bounds, weights, shares, work = self.arrays[task.number]
            at = task.thresholds
            self._losses[task.number] = _kernels.softmax_derivatives(
                coding, task.predictors, bounds, weights, eta, thresholds[at], shares, work, residual, gradient[at]
            )
        return sum(self._losses.values())

    def task_loss(self, task: SortedTask) -> float:
        return self._losses[task.number]

    def hessian_roots(self, task: SortedTask, most_rows: int, stride: int) -> Iterator[HessianRoot]:
        """A softmax is a series of choices: group g, or an earlier one. Each is binary, and gives one square."""
        coding, _, weights, shares, _ = self.arrays[task.number]
        for start in range(0, weights.size, most_rows):
            part = slice(start, min(start + most_rows, weights.size))
            rows = slice(task.bounds[0] + part.start, task.bounds[0] + part.stop)
            earlier = shares[0, part] + 1e-300
            coded = np.zeros((task.n_groups - 1, earlier.size))  # The earlier groups' codes times their probabilities.
            for g in range(1, task.n_groups):
                share = shares[g, part]
                spread = np.sqrt(weights[part] * share * (earlier / (earlier + share)))
                yield HessianRoot((coding[g, :g, None] - coded[:g] / earlier) * spread, 0, rows)
                coded += coding[g, :, None] * share
                earlier = earlier + share
