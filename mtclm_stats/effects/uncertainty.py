"""Estimates with their uncertainty, from a single fit, from pooled fits or from a posterior's draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from scipy import sparse

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.exceptions import require_number
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.inference.assembly import REFIT_NOTE
from mtclm_stats.inference.distribution import Reference, barnard_rubin, reference, require_covariance

_CHUNK = 500


@runtime_checkable
class HasDraws(Protocol):
    """A posterior's record."""

    @property
    def always_in(self) -> Bools:
        """Columns by tasks: the coefficients that are no candidates for selection."""

    def slope_draws(self, task: int) -> Any:
        """A sparse matrix of draws by columns, in the original units."""

    def threshold_draws(self) -> Floats:
        """Draws by thresholds, for raw columns."""


@dataclass(frozen=True)
class Estimate:
    """A vector of effects. `se` is NaN where there is none, and 0 where the model fixes the effect."""

    value: Floats
    se: Floats
    df: Floats  # Of the t distribution; infinite for the normal.
    draws: Any = None  # A posterior's: a sparse matrix of draws by effects.

    @classmethod
    def from_draws(cls, draws: Floats) -> Estimate:
        df = np.full(draws.shape[1], np.inf)
        return cls(draws.mean(axis=0), draws.std(axis=0, ddof=1), df, sparse.csc_array(np.nan_to_num(draws)))

    @classmethod
    def joined(cls, parts: Sequence[Estimate]) -> Estimate:
        if not parts:
            return cls(np.empty(0), np.empty(0), np.empty(0))
        value, se, df = np.hstack([[part.value, part.se, part.df] for part in parts])
        if parts[0].draws is None:
            return cls(value, se, df)
        return cls(value, se, df, sparse.hstack([part.draws for part in parts], format="csc"))

    @classmethod
    def from_fits(cls, values: Sequence[Floats], errors: Sequence[Floats], df: Floats) -> Estimate:
        """From one fit, or by Rubin's rules from a fit to each imputed set; `df` is that of complete data."""
        if len(values) == 1:
            return cls(values[0], errors[0], df)
        between = (1 + 1 / len(values)) * np.var(values, axis=0, ddof=1)
        total = np.mean(np.square(errors), axis=0) + between
        share = np.divide(between, total, out=np.zeros(total.size), where=total > 0)
        return cls(np.mean(values, axis=0), np.sqrt(total), barnard_rubin(share, len(values), df))

    def limits(self, alpha: float) -> tuple[Floats, Floats]:
        if self.draws is None:
            half = Reference(self.df).critical(alpha) * self.se
            return self.value - half, self.value + half
        tail = require_number("alpha", alpha, 0.0, 1.0) / 2
        pieces = (self.draws[:, start : start + _CHUNK].toarray() for start in range(0, self.value.size, _CHUNK))
        limits = np.hstack([np.quantile(piece, [tail, 1 - tail], axis=0) for piece in pieces])
        lower, upper = np.where(np.isnan(self.value), np.nan, limits)
        return lower, upper

    @property
    def inclusion(self) -> Floats:
        """A posterior's probability that each effect is not zero."""
        return np.where(np.isnan(self.value), np.nan, np.diff(self.draws.indptr) / self.draws.shape[0])

    @property
    def statistic(self) -> Floats:
        """NaN for a posterior, which has no tests."""
        tested = (self.se > 0) & (self.draws is None)
        return np.divide(self.value, self.se, out=np.full(self.value.size, np.nan), where=tested)

    @property
    def pvalue(self) -> Floats:
        return Reference(self.df).pvalues(self.statistic)


def degrees_of_freedom(fitted: Fitted, gradients: Floats) -> Floats:
    return np.broadcast_to(reference(fitted, gradients).df, len(gradients)).astype(float)


def require_estimates(fits: Sequence[Any], what: str) -> None:
    """A penalised fit gives point estimates, but one that diverged gives nothing."""
    for fit in fits:
        if isinstance(fit, Fitted) and not fit.estimates.penalised:
            require_covariance(fit, what)


def is_penalised(fitted: Any) -> bool:
    return isinstance(fitted, Fitted) and fitted.estimates.penalised


def is_selected(fitted: Any) -> bool:
    """Whether the fit is a refit of selected variables."""
    return isinstance(fitted, Fitted) and REFIT_NOTE in fitted.estimates.notes


def uncertainty_notes(fitted: Any) -> list[str]:
    if isinstance(fitted, HasDraws):
        return ["The estimates are posterior means, with equal-tailed credible intervals."]
    if is_penalised(fitted):
        note = (
            "The fit is penalised, so these are shrunken point estimates. For intervals use fit_bayes(), or refit(), "
            "which ignores the selection."
        )
        return [note] if fitted.estimates.converged else [note, *fitted.estimates.notes]
    covariance, notes = require_covariance(fitted), []
    if covariance.kind != "nonrobust":
        notes.append(f"The covariance type is {covariance.kind}.")
    if covariance.between is not None:
        notes.append(f"Pooled over {covariance.n_imputations} imputations by Rubin's rules.")
    if is_selected(fitted):
        notes.append(REFIT_NOTE)
    return notes
