"""Which tasks have a random intercept, and the parameters of the intercepts' normal distribution.

Those are the *dispersion*: a standard deviation for each such task and, if there are two, their correlation.
"""

from __future__ import annotations

from dataclasses import dataclass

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


def cholesky_factor(dispersion: Floats) -> Floats:
    """The lower triangle that turns independent standard normals into the intercepts."""
    if dispersion.size == 1:
        return dispersion.reshape(1, 1)
    first, second, correlation = dispersion
    return np.array([[first, 0.0], [second * correlation, second * np.sqrt(1.0 - correlation**2)]])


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
