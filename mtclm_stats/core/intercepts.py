"""Which tasks have a random intercept, and the parameters of the intercepts' normal distribution.

Those are the *dispersion*: a standard deviation for each such task and, if there are two, their correlation. Solvers
work on the *factor* instead, the lower Cholesky triangle of the intercepts' covariance, whose entries have no bounds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mtclm_stats._typing import Floats


@dataclass(frozen=True, kw_only=True)
class RandomIntercepts:
    """What a model and a saved file know of them. It holds no cluster's label."""

    grouping: str  # The name of the clusters' column.
    tasks: tuple[int, ...]  # One or two.
    n_clusters: tuple[int, ...]  # With rows in each of those.
    correlated: bool  # If not, the correlation of two intercepts is held at 0.

    @property
    def size(self) -> int:
        """The length of the dispersion."""
        return 2 * len(self.tasks) - 1

    @property
    def n_free(self) -> int:
        return len(self.tasks) + self.correlated

    @property
    def free(self) -> Floats:
        """For the factor's entries, row by row: 1, or 0 for the one that uncorrelated intercepts ignore."""
        return np.array([1.0, self.correlated, 1.0][: self.size])

    def factor(self, entries: Floats) -> Floats:
        if len(self.tasks) == 1:
            return entries.reshape(1, 1)
        first, shared, own = entries * self.free
        return np.array([[first, 0.0], [shared, own]])

    def among(self, tasks: list[int]) -> RandomIntercepts | None:
        """Those of some tasks, for rows that leave the others with nothing to fit."""
        kept = {task: count for task, count in zip(self.tasks, self.n_clusters) if task in tasks}
        if len(kept) == len(self.tasks):
            return self
        return replace(self, tasks=tuple(kept), n_clusters=tuple(kept.values()), correlated=False) if kept else None


def cholesky_factor(dispersion: Floats) -> Floats:
    """The lower triangle that turns independent standard normals into the intercepts."""
    if dispersion.size == 1:
        return dispersion.reshape(1, 1)
    first, second, correlation = dispersion
    return np.array([[first, 0.0], [second * correlation, second * np.sqrt(max(1.0 - correlation**2, 0.0))]])


def dispersion_of(factor: Floats) -> tuple[Floats, Floats]:
    """The inverse of `cholesky_factor` for any signs; and its derivatives in the lower triangle, row by row.

    A parameter at the boundary of its range has derivatives of 0. So has the correlation beside a variance of 0.
    """
    sign = np.sign(factor[0, 0])
    if factor.size == 1:
        return np.abs(factor[0]), np.array([[sign]])
    second = np.hypot(*factor[1])
    shared, own = factor[1] / second if second else (0.0, 0.0)
    turn = sign * own / second if second else 0.0
    jacobian = np.array([[sign, 0.0, 0.0], [0.0, shared, own], [0.0, turn * own, -turn * shared]])
    return np.array([abs(factor[0, 0]), second, sign * shared + 0.0]), jacobian
