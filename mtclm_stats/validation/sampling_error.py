"""Intervals for measures of prediction quality, from each row's contribution to their error."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.exceptions import DataError, DataWarning, warn
from mtclm_stats.fitted.study import Clusters, Study
from mtclm_stats.fitted.uncertainty import critical_value, two_sided_pvalue

_FEW = 9  # Degrees of freedom: those of ten clusters.


def sums_by(keys: Ints, values: Floats, size: int) -> Floats:
    return np.asarray(np.bincount(keys, values, size), dtype=float)


@dataclass(frozen=True)
class Measure:
    """A measure whose sampling error is, to first order, the sum of the rows' `contributions`.

    Attributes
    ----------
    contributions
        Each row's influence, times its weight.
    classes
        Sets of rows whose sizes the measure takes as fixed, as the AUC does the healthy and the diseased.
        Rows of class −1 play no part.
    model_variance
        The variance that a likelihood gives, if the measure has one. It holds for independent individuals.
    """

    value: float
    contributions: Floats
    classes: Ints | None = None
    model_variance: float | None = None

    @classmethod
    def undefined(cls, n_rows: int) -> Measure:
        return cls(float("nan"), np.full(n_rows, np.nan))

    def gathered(self, rows: Ints, n_rows: int) -> Measure:
        """The same estimate, where its own entries are the positions `rows` among `n_rows`, and may repeat."""
        classes = np.full(n_rows, -1)
        classes[rows] = 0 if self.classes is None else self.classes
        return replace(self, contributions=sums_by(rows, self.contributions, n_rows), classes=classes)

    def minus(self, other: Measure) -> Measure:
        """The paired difference from an estimate on the same rows."""
        return Measure(self.value - other.value, self.contributions - other.contributions, self.classes)


def mean_of(values: Floats, weights: Floats) -> Measure:
    shares = weights / weights.sum()
    mean = float(shares @ values)
    if not np.isfinite(mean):
        return replace(Measure.undefined(values.size), value=mean)
    return Measure(mean, shares * (values - mean))


def mean_over_parts(estimates: list[Measure], parts: list[Ints], weights: Floats) -> Measure:
    """The mean of those estimates that are defined, each of which is on its own part of the rows."""
    defined = [(estimate, part) for estimate, part in zip(estimates, parts) if not np.isnan(estimate.value)]
    value = float(np.mean([estimate.value for estimate, _ in defined])) if defined else float("nan")
    if not np.isfinite(value):
        return replace(Measure.undefined(weights.size), value=value)
    contributions = np.zeros(weights.size)
    for estimate, part in defined:
        # A part's own contributions sum to zero, so its distance from the others is shared out among its rows.
        contributions[part] = estimate.contributions + (estimate.value - value) * weights[part] / weights[part].sum()
    return Measure(value, contributions / len(defined))


class Interval(NamedTuple):
    """One number with its limits."""

    estimate: float
    lower: float
    upper: float
    pvalue: float  # Against zero.


@dataclass(frozen=True)
class SamplingError:
    """The sampling variance of estimates from some rows of a study: those at `positions`, which may repeat."""

    study: Study
    positions: Ints

    @cached_property
    def clusters(self) -> Clusters | None:
        return None if self.study.clusters is None else self.study.clusters.with_lone_strata_merged()

    @cached_property
    def df(self) -> float:
        if self.clusters is None:
            return float("inf")
        sizes = self.clusters.sizes_among(self.positions)
        # Where a subgroup leaves a stratum one of its clusters, that one varies about the overall mean.
        alone = np.count_nonzero((sizes == 1) & (self.clusters.stratum_sizes > 1))
        return float(sizes.sum() - np.count_nonzero(sizes) + max(alone - 1, 0))

    def check(self) -> None:
        """Refuse or warn where the clusters are too few."""
        if self.clusters is None or self.df >= _FEW:
            return
        n_clusters, _ = self.clusters.count(self.positions)
        if not self.df:
            raise DataError(
                "An interval needs rows in at least two clusters or sampling units. To take the rows as independent, "
                "give groups= a label for each row."
            )
        warn(
            f"The intervals rest on {n_clusters} clusters or sampling units, so they are rough and may be too narrow. "
            "The estimates are not affected.",
            DataWarning,
        )

    def variance(self, estimate: Measure) -> float:
        study, clusters = self.study, self.clusters
        if clusters is None and study.prevalence is None and estimate.model_variance is not None:
            return estimate.model_variance
        estimate = estimate.gathered(self.positions, study.counts.size)
        contributions, classes = estimate.contributions, estimate.classes
        assert classes is not None
        if study.prevalence is not None:  # The sample fixed the numbers of the healthy and the diseased.
            classes = study.diseased.astype(np.int64)
            means = np.bincount(classes, contributions) / np.bincount(classes, study.counts)
            contributions = contributions - study.counts * means[classes]
        if clusters is None:
            used = classes >= 0
            return _variance_within_classes(contributions[used], study.counts[used], classes[used])
        variance = clusters.variance([(np.arange(contributions.size), contributions[:, None])], 1).item()
        return float(np.maximum(variance, 0.0)) * clusters.lonely_factor(self.positions)

    def interval(self, estimate: Measure, alpha: float) -> Interval:
        return wald_interval(estimate.value, self.variance(estimate), self.df, alpha)


def _variance_within_classes(totals: Floats, counts: Floats, classes: Ints) -> float:
    """The variance of a sum, where `counts` like individuals share each of the `totals`."""
    sizes = np.bincount(classes, counts)[classes]
    if not sizes.size or sizes.min() <= 1:
        return float("nan")
    deviations = totals / counts - np.bincount(classes, totals)[classes] / sizes
    return float((counts * sizes / (sizes - 1)) @ deviations**2)


def wald_interval(value: float, variance: float, df: float, alpha: float) -> Interval:
    error = np.sqrt(variance)
    half = float(critical_value(df, alpha)) * error
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = value / error if value else error * 0.0
    return Interval(value, value - half, value + half, float(two_sided_pvalue(statistic, df)))
