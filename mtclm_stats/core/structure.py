"""How a model splits an ordinal outcome into cumulative logit tasks."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Floats

KINDS = ("mtclm", "parallel", "nonparallel", "partial")


class Cut(NamedTuple):
    """A threshold, which parts levels `low:middle` from levels `middle:high`."""

    task: int
    predictor: int
    low: int
    middle: int
    high: int
    follows: bool  # Whether its task has an earlier threshold.


@dataclass(frozen=True)
class Structure:
    """The tasks of one kind of model, for an outcome with levels 0..n_levels − 1.

    Every design column has `width` coefficients. `loadings` sums them into the slopes of the linear
    predictors, and each threshold uses one linear predictor. A parameter vector holds the coefficients
    column by column, then the thresholds.
    """

    kind: str
    n_levels: int

    @cached_property
    def tasks(self) -> tuple[tuple[int, ...], ...]:
        """For each task, the outcome level at which each of its own levels starts, and the end."""
        if self.kind == "mtclm":
            return (0, 1, self.n_levels), tuple(range(1, self.n_levels + 1))
        return (tuple(range(self.n_levels + 1)),)

    @cached_property
    def parallel(self) -> bool:
        """Whether each task has a single slope vector."""
        return self.kind in ("mtclm", "parallel")

    @cached_property
    def n_cuts(self) -> int:
        return self.n_levels - 1

    @cached_property
    def cuts(self) -> tuple[Cut, ...]:
        return tuple(
            Cut(task, task if self.parallel else k, edges[k], edges[k + 1], edges[k + 2], k > 0)
            for task, edges in enumerate(self.tasks)
            for k in range(len(edges) - 2)
        )

    @cached_property
    def loadings(self) -> Floats:
        """Linear predictors by coefficients."""
        identity = np.eye(len(self.tasks) if self.parallel else self.n_cuts)
        return np.column_stack([np.ones(self.n_cuts), identity]) if self.kind == "partial" else identity

    @cached_property
    def width(self) -> int:
        return self.loadings.shape[1]

    def task_of(self, coefficient: int) -> int:
        return coefficient if self.parallel else 0

    def split(self, params: Floats) -> tuple[Floats, Floats]:
        """Views of a parameter vector's coefficients (columns by `width`) and thresholds."""
        return params[: -self.n_cuts].reshape(-1, self.width), params[-self.n_cuts :]

    @cached_property
    def cut_loadings(self) -> Floats:
        """Coefficients by thresholds: which of a column's coefficients act at each."""
        return self.loadings[[cut.predictor for cut in self.cuts]].T

    def at_cuts(self, coef: Floats) -> Floats:
        """Sum the last axis of `coef` into one slope per threshold."""
        return coef @ self.cut_loadings
