"""The cumulative family's log-likelihood and its derivatives, with each row's linear predictor at many values at once.

An *edge* is a row beside a threshold: one in the lowest or the highest group, and two in a group between.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.families.links import LINKS

_FAR = 300.0  # The product of two such exponentials is finite.


class EdgeTerms(NamedTuple):
    """Edges by shifts."""

    loss: Floats  # A row's negative log probability is the sum over its edges.
    score: Floats  # The log probability's derivative in the edge's margin.
    information: Floats  # Minus the derivative of that, when all the row's margins move together.


class Edges:
    """Those of one task: first the lone ones, then middle rows' upper ones, then their lower ones.

    `groups` has each row's group, or −1 if the task does not see it.

    Attributes
    ----------
    rows, thresholds : of each edge; the thresholds are counted within the task
    upper, lower : where the middle rows' edges are
    """

    def __init__(self, link: str, groups: Ints, n_groups: int) -> None:
        self._link = link
        middle = np.flatnonzero((groups > 0) & (groups < n_groups - 1))
        parts = [np.flatnonzero(groups == 0), np.flatnonzero(groups == n_groups - 1), middle, middle]
        self.rows = np.concatenate(parts)
        self._is_above = np.repeat([0, 1, 0, 1], [part.size for part in parts])
        self._signs = 1.0 - 2.0 * self._is_above[:, None]
        self.thresholds = groups[self.rows] - self._is_above
        self.upper = slice(self.rows.size - 2 * middle.size, self.rows.size - middle.size)
        self.lower = slice(self.upper.stop, self.rows.size)

    def terms(self, margins: Floats, shifts: Floats, owners: Ints) -> EdgeTerms:
        """At each edge's margin less the row of `shifts` that `owners` names for it."""
        if self._link == "logit":
            return self._logit_terms(margins[:, None], shifts, owners)
        link, upper, lower = LINKS[self._link], self.upper, self.lower
        margins = margins[:, None] - shifts[owners]
        odds = self._signs * link.log_odds(margins)
        small = np.exp(-np.abs(odds))
        loss = np.log1p(small) - np.minimum(odds, 0.0)
        score = np.where(odds > 0, small, 1.0) / (1.0 + small)
        self._add_gaps(odds[upper] + odds[lower], loss, score)
        score *= self._signs * link.log_odds_slope(margins)
        excess = score - link.log_density_slope(margins)
        excess[upper] += score[lower]
        excess[lower] += score[upper]
        return EdgeTerms(loss, score, score * excess)

    def _logit_terms(self, margins: Floats, shifts: Floats, owners: Ints) -> EdgeTerms:
        """Three times as fast: the exponentials factor, and no shift changes the gap between two log odds."""
        growth = np.exp(shifts.clip(-_FAR, _FAR))
        own = np.concatenate([growth, 1.0 / growth])[owners + len(shifts) * self._is_above]
        own *= np.exp((-self._signs * margins).clip(-_FAR, _FAR))
        own += 1.0
        loss = np.log(own)
        score = 1.0 - np.reciprocal(own, out=own)
        information = np.multiply(own, score, out=own)
        self._add_gaps(margins[self.upper] - margins[self.lower], loss, score)
        score *= self._signs
        return EdgeTerms(loss, score, information)

    def _add_gaps(self, gaps: Floats, loss: Floats, score: Floats) -> None:
        """A middle row's probability is the product of its two edges', times 1 − exp(−the gap in log odds)."""
        with np.errstate(over="ignore"):
            narrowness = 1.0 / np.expm1(gaps)
        loss[self.upper] += np.log1p(narrowness)
        score[self.upper] += narrowness
        score[self.lower] += narrowness
