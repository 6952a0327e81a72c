"""A study's design: its weights, clusters, strata and stated prevalence.

Standard errors, the bootstrap, validation, comparison and effects all take it from here.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.exceptions import DataError

LONELY_PSU = ("fail", "certainty", "remove", "adjust", "average")  # As in R's survey package.

# A column's name, or a code for every row of the data, with NaN for none.
Labels: TypeAlias = str | Floats | None


@dataclass(frozen=True, kw_only=True)
class Clusters:
    """The clusters, or a survey's primary sampling units, which were drawn independently within each stratum."""

    of_rows: Ints  # The cluster of each row used.
    strata: Ints  # The stratum of each cluster. A survey's include the clusters of which no row is used.
    given_groups: Labels = None  # None if each row is its own cluster.
    given_strata: Labels = None
    lonely_psu: str = "fail"  # What a stratum of one cluster adds to a variance.

    @property
    def are_rows(self) -> bool:
        return self.given_groups is None

    @cached_property
    def stratum_sizes(self) -> Ints:
        return np.bincount(self.strata)

    def sizes_among(self, rows: Ints) -> Ints:
        """For each stratum, how many of its clusters hold some of these rows."""
        present = np.flatnonzero(np.bincount(self.of_rows[rows]))
        return np.bincount(self.strata[present], minlength=self.stratum_sizes.size)

    def count(self, rows: Ints) -> tuple[int, int]:
        """How many clusters, and how many strata, hold some of these rows."""
        sizes = self.sizes_among(rows)
        return int(sizes.sum()), int(np.count_nonzero(sizes))

    def with_lone_strata_merged(self) -> Clusters:
        """For calls that have no `lonely_psu`, unless the fit's settles it: lone clusters form one stratum.

        Their differences then count as sampling error, which errs on the safe side. If there is just one, it is
        measured from the overall mean.
        """
        lone = self.stratum_sizes == 1
        if not lone.any() or (self.lonely_psu != "fail" and not lone.all()):
            return self
        merged = np.where(lone[self.strata], lone.argmax(), self.strata)
        return replace(self, strata=np.unique(merged, return_inverse=True)[1], lonely_psu="adjust")

    def lonely_factor(self, rows: Ints) -> float:
        """The factor on a variance from these rows with which each lone stratum adds the average of the others."""
        sizes = self.stratum_sizes[self.sizes_among(rows) > 0]
        informative = np.count_nonzero(sizes > 1)
        return sizes.size / informative if self.lonely_psu == "average" and informative else 1.0

    def totals(self, blocks: Iterable[tuple[Ints, Floats]], size: int) -> Iterable[tuple[Ints, Floats]]:
        """From blocks of rows with `size` values each, blocks of clusters with their sums."""
        if self.are_rows:
            return ((self.of_rows[rows], values) for rows, values in blocks)
        sums = np.zeros((self.strata.size, size))
        for rows, values in blocks:
            np.add.at(sums, self.of_rows[rows], values)
        return [(np.arange(self.strata.size), sums)]

    def variance(self, blocks: Iterable[tuple[Ints, Floats]], size: int) -> Floats:
        """The covariance of the sum of the rows' values, which is zero in the sample, before `lonely_factor`.

        With the totals t of its m clusters, a stratum adds m / (m − 1) · (Σ t tᵀ − (Σ t)(Σ t)ᵀ / m), as for clusters
        that are drawn with replacement. A lone one adds t tᵀ if it is adjusted, and otherwise nothing.
        """
        m = self.stratum_sizes
        centring = (m > 1) / np.maximum(m - 1, 1)
        inflation = np.where(m > 1, m * centring, self.lonely_psu == "adjust")
        squares, by_stratum = np.zeros((size, size)), np.zeros((m.size, size))
        for clusters, totals in self.totals(blocks, size):
            strata = self.strata[clusters]
            squares += totals.T @ (totals * inflation[strata, None])
            np.add.at(by_stratum, strata, totals)
        return squares - by_stratum.T @ (by_stratum * centring[:, None])


def labels_of(clusters: Clusters | None) -> tuple[Labels, Labels]:
    """The groups and the strata, as they were given."""
    return (None, None) if clusters is None else (clusters.given_groups, clusters.given_strata)


def groups_of(clusters: Clusters | None) -> Ints | None:
    """Equal for rows that belong together, and so must share a fold; None if no rows do."""
    return None if clusters is None or clusters.are_rows else clusters.of_rows


@dataclass(frozen=True, kw_only=True)
class Study:
    """The sampling design of some rows: their weights, clusters and stated prevalence."""

    counts: Floats  # The user's weights. Sampling weights have a mean of 1.
    frequencies: bool  # Whether those count individuals.
    diseased: Bools
    clusters: Clusters | None = None  # None for independent individuals.
    prevalence: float | None = None  # The population's share of disease, if the sample fixed its own.

    @cached_property
    def weights(self) -> Floats:
        """Each row's weight in the population."""
        if self.prevalence is None:
            return self.counts
        share = np.average(self.diseased, weights=self.counts)
        if not 0 < share < 1:
            raise DataError("Weighting rows to a prevalence needs both healthy and diseased rows.")
        return self.counts * np.where(self.diseased, self.prevalence / share, (1 - self.prevalence) / (1 - share))
