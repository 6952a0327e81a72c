"""One task's loss in a few parameters that move its margins linearly, for any family."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.active_set import cholesky
from mtclm_stats.families.base import Family


@dataclass(frozen=True, kw_only=True)
class MarginLoss:
    """The negative log-likelihood where a row's margins are `origin` + Z x. Its curvature is the expected one."""

    family: Family
    groups: Ints  # Each row's outcome.
    weights: Floats
    origin: Floats  # Rows by thresholds.
    z: Floats  # Rows by thresholds by parameters.

    def margins(self, x: Floats) -> Floats:
        return self.origin + self.z @ x

    def row_information(self, margins: Floats) -> Floats:
        """Rows by margins by margins, with the weights."""
        scores = self.family.log_jacobian(margins)
        shares = np.exp(self.family.log_probabilities(margins)) * self.weights[:, None]
        return np.asarray((scores * shares[:, :, None]).transpose(0, 2, 1) @ scores)

    def summed(self, by_row: Floats) -> Floats:
        """From each row's matrix in its margins, to their sum in the parameters."""
        return np.tensordot(self.z, by_row @ self.z, axes=([0, 1], [0, 1]))

    def loss(self, x: Floats) -> float:
        margins = self.margins(x)
        if self.family.crossed(margins).any():
            return np.inf
        return float(-self.weights @ self.family.log_probabilities(margins)[np.arange(self.groups.size), self.groups])

    def gradient(self, x: Floats) -> Floats:
        scores = self.family.log_jacobian(self.margins(x))[np.arange(self.groups.size), self.groups]
        return -np.tensordot(scores * self.weights[:, None], self.z)

    def gradient_and_curvature(self, x: Floats) -> tuple[Floats, Floats]:
        return self.gradient(x), self.summed(self.row_information(self.margins(x)))

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        """The gradient and the curvature's factor, as `minimise` takes them."""
        gradient, curvature = self.gradient_and_curvature(x)
        return gradient, cholesky(curvature)
