"""Credible intervals for predicted probabilities."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.bayes.averaged import Averaged
from mtclm_stats.core import probabilities
from mtclm_stats.exceptions import require_number, require_option
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.prediction import predicted, rows_to_predict


def _values(description: Description, margins: Floats, which: str) -> Floats:
    """Draws by rows by the columns that `predict` gives."""
    structure, observed, n_healthy = description.structure, description.outcome.observed, description.n_healthy
    if which == "severity" and observed[0] < n_healthy:
        logs = probabilities.log_given_disease(structure, margins)
    else:
        logs = probabilities.log_probabilities(structure, margins)
    values = np.zeros((*margins.shape[:2], len(description.outcome.labels)))
    values[:, :, observed[-logs.shape[2] :]] = np.exp(logs)
    if which == "severity":
        return values[:, :, n_healthy:]
    if which == "cumprob":
        return np.cumsum(values, axis=2).clip(max=1.0)
    if which == "disease":
        with np.errstate(divide="ignore"):
            return -np.expm1(np.log(values[:, :, :n_healthy].sum(axis=2, keepdims=True).clip(max=1.0)))
    return values


class PosteriorPrediction:
    """Probabilities averaged over the draws (`predicted`) and their posterior standard deviations (`se`).

    Both are shaped like `predict`'s output.
    """

    def __init__(self, averaged: Averaged, new: Any, which: str) -> None:
        require_option("which", which, ("prob", "cumprob", "severity", "disease"))
        self._averaged, self._which = averaged, which
        self._rows, index = rows_to_predict(averaged, new, which)
        self.predicted = predicted(averaged, self._rows, index, which)
        spread = self._over_draws(lambda values: values.std(axis=0, ddof=1))
        self.se = self.predicted * 0 + spread.reshape(self.predicted.shape)

    def _over_draws(self, summarise: Callable[[Floats], Floats]) -> Floats:
        description = self._averaged.description
        return self._averaged.over_rows(
            self._rows, lambda margins: summarise(_values(description, margins, self._which))
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``predicted``, ``se``, ``ci_lower`` and ``ci_upper``, a row per input row and level.

        The intervals are equal-tailed, between quantiles of the draws.
        """
        tail = require_number("alpha", alpha, 0.0, 1.0) / 2
        index, mean = self.predicted.index, self.predicted.to_numpy().ravel()
        if isinstance(self.predicted, pd.DataFrame):
            pairs = [index.to_flat_index(), self.predicted.columns]
            index = pd.MultiIndex.from_product(pairs, names=[index.name, "level"])
        limits = self._over_draws(lambda values: np.moveaxis(np.quantile(values, [tail, 1 - tail], axis=0), 0, -1))
        lower, upper = np.where(np.isnan(mean), np.nan, limits.reshape(-1, 2).T)
        columns = {"predicted": mean, "se": self.se.to_numpy().ravel(), "ci_lower": lower, "ci_upper": upper}
        return pd.DataFrame(columns, index)
