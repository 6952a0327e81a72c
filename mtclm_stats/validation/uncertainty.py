"""Intervals for measures of prediction quality, from each row's contribution to their error."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.exceptions import DataError, DataWarning, warn

_FEW = 9  # Degrees of freedom: those of ten clusters.


def sums_by(keys: Ints, values: Floats, size: int) -> Floats:
    return np.asarray(np.bincount(keys, values, size), dtype=float)


@dataclass(frozen=True)
class Estimate:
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
    def undefined(cls, n_rows: int) -> Estimate:
        return cls(float("nan"), np.full(n_rows, np.nan))

    def gathered(self, rows: Ints, n_rows: int) -> Estimate:
        """The same estimate, where its own entries are the positions `rows` among `n_rows`, and may repeat."""
        classes = np.full(n_rows, -1)
        classes[rows] = 0 if self.classes is None else self.classes
        return replace(self, contributions=sums_by(rows, self.contributions, n_rows), classes=classes)

    def minus(self, other: Estimate) -> Estimate:
        """The paired difference from an estimate on the same rows."""
        return Estimate(self.value - other.value, self.contributions - other.contributions, self.classes)


def mean_of(values: Floats, weights: Floats) -> Estimate:
    shares = weights / weights.sum()
    mean = float(shares @ values)
    if not np.isfinite(mean):
        return replace(Estimate.undefined(values.size), value=mean)
    return Estimate(mean, shares * (values - mean))


def average(estimates: list[Estimate]) -> Estimate:
    """The mean of those estimates on one set of rows that are defined."""
    defined = [own for own in estimates if not np.isnan(own.value)]
    if not defined:
        return estimates[0]
    value = float(np.mean([own.value for own in defined]))
    return Estimate(value, np.mean([own.contributions for own in defined], axis=0))


class Interval(NamedTuple):
    estimate: float
    lower: float
    upper: float
    pvalue: float  # Against zero.


@dataclass(frozen=True)
class Sampling:
    """How the rows were drawn.

    Attributes
    ----------
    counts
        How many independent individuals each row stands for. It is not used where there are `units`.
    units, strata
        Each row's cluster or sampling unit, and each unit's stratum. A unit may have no rows here.
    cases
        1 for the diseased and 0 for the healthy, if the sample fixed their numbers.
    """

    counts: Floats
    units: Ints | None = None
    strata: Ints | None = None
    cases: Ints | None = None

    @cached_property
    def df(self) -> float:
        if self.units is None:
            return float("inf")
        return float(self._unit_strata.size - np.unique(self._unit_strata).size)

    @property
    def _unit_strata(self) -> Ints:
        assert self.units is not None
        return np.zeros(self.units.max() + 1, dtype=np.int64) if self.strata is None else self.strata

    def warn_if_few(self) -> None:
        if self.units is not None and 0 < self.df < _FEW:
            warn(
                f"The intervals rest on {self._unit_strata.size} clusters or sampling units, so they are rough and "
                "may be too narrow. The estimates are not affected.",
                DataWarning,
            )

    def variance(self, estimate: Estimate) -> float:
        contributions = estimate.contributions
        if self.cases is not None:
            means = np.bincount(self.cases, contributions) / np.bincount(self.cases, self.counts)
            contributions = contributions - self.counts * means[self.cases]
        if self.units is not None:
            strata = self._unit_strata
            if (np.bincount(strata) == 1).any():
                raise DataError(
                    "An interval needs at least two clusters or sampling units in every stratum. Merge a stratum "
                    "that has one with a similar stratum, or leave out groups."
                )
            totals = sums_by(self.units, contributions, strata.size)
            return _stratified_variance(totals, np.ones(strata.size), strata)
        if estimate.model_variance is not None and self.cases is None:
            return estimate.model_variance
        classes = np.zeros(self.counts.size, dtype=np.int64) if estimate.classes is None else estimate.classes
        used = classes >= 0
        return _stratified_variance(contributions[used], self.counts[used], classes[used])

    def interval(self, estimate: Estimate, alpha: float) -> Interval:
        return wald_interval(estimate.value, self.variance(estimate), self.df, alpha)


def _stratified_variance(totals: Floats, counts: Floats, strata: Ints) -> float:
    """The variance of a sum, where `counts` like units share each of the `totals`."""
    sizes = np.bincount(strata, counts)[strata]
    if not sizes.size or sizes.min() <= 1:
        return float("nan")
    deviations = totals / counts - np.bincount(strata, totals)[strata] / sizes
    return float((counts * sizes / (sizes - 1)) @ deviations**2)


def critical_value(df: float, alpha: float) -> float:
    from scipy.special import ndtri, stdtrit

    return -float(ndtri(alpha / 2) if np.isinf(df) else stdtrit(df, alpha / 2))


def wald_interval(value: float, variance: float, df: float, alpha: float) -> Interval:
    from scipy.special import ndtr, stdtr

    error = np.sqrt(variance)
    half = critical_value(df, alpha) * error
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = np.abs(value) / error if value else error * 0.0
    tail = ndtr(-distance) if np.isinf(df) else stdtr(df, -distance)
    return Interval(value, value - half, value + half, float(2 * tail))
