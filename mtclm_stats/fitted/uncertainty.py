"""Estimates with their uncertainty: the normal or t distribution, a posterior's draws, and Rubin's rules.

Whatever needs intervals describes its `Quantity`, and asks a fit for the `Estimate`. It need not know the kind of fit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

import numpy as np
from scipy.sparse import csc_array, hstack

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.exceptions import require_number
from mtclm_stats.families.links import sigmoid

if TYPE_CHECKING:
    from mtclm_stats.fitted.point_fit import PointFit
    from mtclm_stats.fitted.posterior_fit import PosteriorFit

_DENSE_CELLS = 2_000_000


class Linearised(NamedTuple):
    """Some functions of the parameters, at the estimates."""

    value: Floats
    gradients: Floats | None  # Functions by `PointFit.estimated`; None if the fit has no covariance.
    other_variance: Floats | float = 0.0  # What each function has from elsewhere than the parameters.


class Quantity(Protocol):
    """A vector of functions of the parameters. It comes in consecutive pieces, which bounds the memory."""

    keeps_draws: bool  # Whether the draws are few enough to keep. If not, each interval computes them again.

    def linearised(self, fit: PointFit) -> Iterable[Linearised]: ...

    def draws(self, posterior: PosteriorFit) -> Iterable[Floats]:
        """Draws by functions."""


def critical_value(df: Any, alpha: float) -> Any:
    """How many standard errors a two-sided ``1 - alpha`` interval reaches: by t, or for infinite `df` the normal."""
    from scipy.special import ndtri, stdtrit

    tail = require_number("alpha", alpha, 0.0, 1.0) / 2
    return -ndtri(tail) if np.isinf(df).all() else -stdtrit(df, tail)


def two_sided_pvalue(statistic: Any, df: Any) -> Any:
    from scipy.special import ndtr, stdtr

    return 2 * (ndtr(-np.abs(statistic)) if np.isinf(df).all() else stdtr(df, -np.abs(statistic)))


def equal_tailed(draws: Floats, alpha: float) -> Floats:
    """The lower and the upper limits of each column of `draws`, as two rows."""
    tail = require_number("alpha", alpha, 0.0, 1.0) / 2
    limits = np.zeros((2, draws.shape[1]))
    used = draws.any(axis=0)
    limits[:, used] = np.quantile(draws if used.all() else draws[:, used], [tail, 1 - tail], axis=0)
    return limits


def percent_level(alpha: float) -> str:
    return f"{100 * (1 - alpha):.6g}%"


def joined(pieces: Iterable[Floats]) -> Floats:
    return np.concatenate([np.empty(0), *pieces])


@dataclass(frozen=True)
class Estimate:
    """A vector whose errors follow Student's t. `se` is NaN where there is none, and 0 where the value is fixed."""

    value: Floats
    se: Floats
    df: Floats  # Infinite for the normal distribution.

    interval_name: ClassVar[str] = "confidence"
    interval_abbreviation: ClassVar[str] = "CI"

    def limits(self, alpha: float) -> tuple[Floats, Floats]:
        half = critical_value(self.df, alpha) * self.se
        return self.value - half, self.value + half

    def probability_limits(self, alpha: float) -> tuple[Floats, Floats]:
        """For probabilities: symmetric on the logit scale, so that they stay inside [0, 1]."""
        p = self.value
        with np.errstate(divide="ignore", invalid="ignore"):
            logit = np.log(p) - np.log1p(-p)
            half = np.where((p > 0) & (p < 1), critical_value(self.df, alpha) * self.se / (p * (1 - p)), 0.0)
            return np.minimum(sigmoid(logit - half), p), np.maximum(sigmoid(logit + half), p)

    @property
    def is_uncertain(self) -> Bools:
        """Where the limits are worth showing."""
        return self.se > 0

    @property
    def statistic_name(self) -> str:
        return "z" if np.isinf(self.df).all() else "t"

    @property
    def statistic(self) -> Floats:
        return np.divide(self.value, self.se, out=np.full(self.value.size, np.nan), where=self.se > 0)

    @property
    def pvalue(self) -> Floats:
        return two_sided_pvalue(self.statistic, self.df)


def dense_pieces(draws: csc_array) -> Iterator[Floats]:
    """A sparse matrix of draws, a few columns at a time."""
    step = max(1, _DENSE_CELLS // draws.shape[0])
    for start in range(0, draws.shape[1], step):
        yield draws[:, start : start + step].toarray()


def _standard_deviations(draws: Floats) -> Floats:
    size = np.abs(draws).max(axis=0)  # Squares of a column in extreme units would leave the range.
    size[size == 0] = 1.0
    return (draws / size).std(axis=0, ddof=1) * size


@dataclass(frozen=True)
class DrawnEstimate(Estimate):
    """Posterior means and standard deviations. Its limits are quantiles of the draws, and it has no tests."""

    draws: Callable[[], Iterable[Floats]]  # Gives the pieces of a `Quantity`.

    interval_name = "credible"
    interval_abbreviation = "CrI"

    @classmethod
    def of(cls, draws: Callable[[], Iterable[Floats]], *, keep: bool) -> DrawnEstimate:
        means, deviations, kept = [], [], []
        for piece in draws():
            means.append(piece.mean(axis=0))
            deviations.append(_standard_deviations(piece))
            if keep:
                kept.append(csc_array(np.nan_to_num(piece)))
        if keep:
            draws = partial(dense_pieces, hstack(kept, format="csc") if kept else csc_array((1, 0)))
        value = joined(means)
        return cls(value, joined(deviations), np.full(value.size, np.inf), draws)

    def limits(self, alpha: float) -> tuple[Floats, Floats]:
        limits = np.hstack([np.empty((2, 0)), *(equal_tailed(piece, alpha) for piece in self.draws())])
        lower, upper = np.where(np.isnan(self.value), np.nan, limits)
        return lower, upper

    probability_limits = limits

    @property
    def is_uncertain(self) -> Bools:
        return np.ones(self.value.size, dtype=bool)

    @property
    def statistic(self) -> Floats:
        return np.full(self.value.size, np.nan)

    @cached_property
    def inclusion(self) -> Floats:
        """The probability that each value is not zero."""
        return np.where(np.isnan(self.value), np.nan, joined((piece != 0).mean(axis=0) for piece in self.draws()))


@dataclass(frozen=True)
class SparseDrawnEstimate(DrawnEstimate):
    """For values that are 0 in most draws. It costs what the other draws do."""

    matrix: csc_array  # Draws by values.

    @classmethod
    def of_matrix(cls, matrix: csc_array, value: Floats) -> SparseDrawnEstimate:
        """`value` has the means."""
        n_draws = matrix.shape[0]
        counts = np.diff(matrix.indptr)
        owners = np.repeat(np.arange(value.size), counts)
        size = np.full(value.size, np.finfo(float).tiny)  # As in `_standard_deviations`.
        np.maximum.at(size, owners, np.abs(matrix.data))
        mean = np.bincount(owners, matrix.data / size[owners], value.size) / n_draws
        squares = np.bincount(owners, (matrix.data / size[owners] - mean[owners]) ** 2, value.size)
        se = np.sqrt((squares + (n_draws - counts) * mean**2) / (n_draws - 1)) * size
        return cls(value, se, np.full(value.size, np.inf), partial(dense_pieces, matrix), matrix)

    def limits(self, alpha: float) -> tuple[Floats, Floats]:
        in_tail = (self.matrix.shape[0] - 1) * require_number("alpha", alpha, 0.0, 1.0) / 2
        common = np.flatnonzero(np.diff(self.matrix.indptr) >= in_tail - 1)  # The others' quantiles are 0.
        limits = np.zeros((2, self.value.size))
        limits[:, common] = np.hstack([equal_tailed(piece, alpha) for piece in dense_pieces(self.matrix[:, common])])
        return limits[0], limits[1]


def between_imputations(values: Floats, *, covariances: bool = False) -> Floats:
    """What the missing values add to each column's variance, or to their covariance matrix: Rubin's (1 + 1/m) B."""
    m = len(values)
    deviations = values - values[0]  # So that equal values give exactly zero.
    deviations = deviations - deviations.mean(axis=0)
    squares = deviations.T @ deviations if covariances else (deviations**2).sum(axis=0)
    return (1 + 1 / m) * squares / (m - 1)


def missing_share(between: Floats, total: Floats) -> Floats:
    """The share of each variance that is due to missing values."""
    return np.clip(np.divide(between, total, out=np.zeros(total.size), where=total > 0), 0.0, 1.0)


def barnard_rubin(share: Any, n_imputations: int, complete_df: Any) -> Any:
    """The degrees of freedom after imputation (Barnard and Rubin 1999); `complete_df` may be infinite."""
    with np.errstate(divide="ignore"):
        observed = complete_df * (1 - 2 / (complete_df + 3)) * (1 - share)
        return 1 / (share**2 / (n_imputations - 1) + 1 / observed)


def rubins_rules(values: Floats, variances: Floats, complete_df: Floats) -> Estimate:
    """Combine imputations, which are the rows of `values` and `variances`. A single one stays as it is."""
    if len(values) == 1:
        return Estimate(values[0], np.sqrt(variances[0]), complete_df)
    between = between_imputations(values)
    total = variances.mean(axis=0) + between
    df = barnard_rubin(missing_share(between, total), len(values), complete_df)
    return Estimate(values.mean(axis=0), np.sqrt(total), df)
