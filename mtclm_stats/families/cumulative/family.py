"""The two families' probabilities."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.families.base import ConicMargins, Family, Loss, SortedTask
from mtclm_stats.families.cumulative.loss import CutLoss
from mtclm_stats.families.links import LINKS, log_sigmoid, sigmoid


@dataclass(frozen=True)
class BinaryCuts(Family):
    """A family in which threshold k is a binary regression: of group k against the later ones that use it."""

    @property
    def loss_type(self) -> type[Loss]:
        return CutLoss

    def conic_loss(self, task: SortedTask, weights: Floats, margins: ConicMargins) -> Any:
        from mtclm_stats.families.cumulative import conic_forms

        if margins.point is None:
            return conic_forms.exact_logit_loss(task, weights, margins)
        return conic_forms.quadratic_model(task, weights, margins, margins.point)

    def _signs(self, n_groups: int) -> Floats:
        """Groups by thresholds: 1 for the group below the cut, −1 for those above it, and 0 for the rest."""
        signs = np.eye(n_groups, n_groups - 1)
        for k in range(n_groups - 1):
            signs[k + 1 : self.groups_using(k, n_groups).stop, k] = -1.0
        return signs

    def _cut_jacobian(self, margins: Floats) -> Floats:
        """`log_jacobian` of the binary regressions alone."""
        link = LINKS[self.link]
        odds, slope = link.log_odds(margins), link.log_odds_slope(margins)
        n_groups = margins.shape[1] + 1
        jacobian = np.zeros((len(margins), n_groups, n_groups - 1))
        for k in range(n_groups - 1):
            jacobian[:, k, k] = sigmoid(-odds[:, k]) * slope[:, k]
            jacobian[:, k + 1 : self.groups_using(k, n_groups).stop, k] = -(sigmoid(odds[:, k]) * slope[:, k])[:, None]
        return jacobian

    def likelier_directions(self, group: int, n_groups: int) -> Floats:
        signs = self._signs(n_groups)[group]
        return np.diag(signs)[signs != 0]


@dataclass(frozen=True)
class Cumulative(BinaryCuts):
    """P(Y ≤ k) = F(margin k). A middle group lies between two thresholds, whose margins must increase."""

    name = "cumulative"
    can_cross = True

    def groups_using(self, threshold: int, n_groups: int) -> range:
        return range(threshold, threshold + 2)

    def crossed(self, margins: Floats) -> Bools:
        return np.asarray((margins[..., 1:] < margins[..., :-1]).any(axis=-1))

    def log_probabilities(self, margins: Floats) -> Floats:
        odds = LINKS[self.link].log_odds(margins)
        gaps = odds[..., 1:] - odds[..., :-1]
        if (gaps < 0).any():  # Crossed curves are sorted into order.
            odds = np.sort(odds, axis=-1)
            gaps = np.diff(odds, axis=-1)
        logs = np.zeros((*odds.shape[:-1], odds.shape[-1] + 1))
        below = log_sigmoid(odds)
        logs[..., :-1] += below
        logs[..., 1:] += below - odds
        with np.errstate(divide="ignore"):
            logs[..., 1:-1] += np.log(-np.expm1(-gaps))
        return logs

    def log_jacobian(self, margins: Floats) -> Floats:
        jacobian = self._cut_jacobian(margins)
        if margins.shape[1] == 1:
            return jacobian
        link = LINKS[self.link]
        middle = np.arange(1, margins.shape[1])
        slope = link.log_odds_slope(margins)
        with np.errstate(over="ignore", divide="ignore"):
            narrowness = 1.0 / np.expm1(np.diff(link.log_odds(margins), axis=1))
        jacobian[:, middle, middle] += narrowness * slope[:, 1:]
        jacobian[:, middle, middle - 1] -= narrowness * slope[:, :-1]
        return jacobian

    def null_thresholds(self, weights: Floats) -> Floats:
        return LINKS[self.link].quantile(np.cumsum(weights)[:-1], np.cumsum(weights[::-1])[::-1][1:])


@dataclass(frozen=True)
class ContinuationRatio(BinaryCuts):
    """P(Y = k | Y ≥ k) = F(margin k)."""

    name = "continuation_ratio"
    note = "Each threshold parts one level from all higher ones, among the rows that reach that level."
    odds_ratio_note = "going beyond a level, among those who reach it"
    expected_information = True  # As in VGAM. The cumulative family follows ordinal::clm.

    def groups_using(self, threshold: int, n_groups: int) -> range:
        return range(threshold, n_groups)

    def log_probabilities(self, margins: Floats) -> Floats:
        odds = LINKS[self.link].log_odds(margins)
        logs = np.zeros((*odds.shape[:-1], odds.shape[-1] + 1))
        stopping = log_sigmoid(odds)
        logs[..., 1:] = np.cumsum(stopping - odds, axis=-1)
        logs[..., :-1] += stopping
        return logs

    def log_jacobian(self, margins: Floats) -> Floats:
        return self._cut_jacobian(margins)

    def null_thresholds(self, weights: Floats) -> Floats:
        return LINKS[self.link].quantile(weights[:-1], np.cumsum(weights[::-1])[::-1][1:])

    def log_given_later_group(self, margins: Floats) -> Floats:
        return self.log_probabilities(margins[..., 1:])

    def screening_thresholds(self, n_groups: int) -> int:
        return 1
