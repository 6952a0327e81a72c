"""Delta-method intervals for predicted probabilities."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.core.probabilities import crossing, log_jacobian, log_probabilities, sigmoid
from mtclm_stats.core.scaling import row_chunks
from mtclm_stats.design.matrix import DesignRows
from mtclm_stats.exceptions import InferenceError, require_option
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.prediction import predicted, rows_to_predict
from mtclm_stats.inference.distribution import Reference, delta_errors, reference, require_covariance


@dataclass(frozen=True)
class PredictionResults:
    """Predicted probabilities (`predicted`) and their standard errors (`se`), shaped like `predict`'s output."""

    predicted: pd.DataFrame | pd.Series
    se: pd.DataFrame | pd.Series
    _reference: Reference = field(default_factory=Reference, repr=False)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``predicted``, ``se``, ``ci_lower`` and ``ci_upper``, a row per input row and level.

        The intervals are symmetric on the logit scale, so they stay inside [0, 1].
        """
        index = self.predicted.index
        if isinstance(self.predicted, pd.DataFrame):
            pairs = [index.to_flat_index(), self.predicted.columns]
            index = pd.MultiIndex.from_product(pairs, names=[index.name, "level"])
        p, se = self.predicted.to_numpy().ravel(), self.se.to_numpy().ravel()
        with np.errstate(divide="ignore", invalid="ignore"):
            logit = np.log(p) - np.log1p(-p)
            half = np.where((p > 0) & (p < 1), self._reference.critical(alpha) * se / (p * (1 - p)), 0.0)
            lower, upper = np.minimum(sigmoid(logit - half), p), np.maximum(sigmoid(logit + half), p)
        return pd.DataFrame({"predicted": p, "se": se, "ci_lower": lower, "ci_upper": upper}, index)


def _in_margins(fitted: Fitted, rows: DesignRows, values: Floats, which: str) -> Floats:
    """Rows by the columns of `values` by thresholds: the derivative of each prediction in each margin."""
    description = fitted.description
    structure, observed, n_healthy = description.structure, description.outcome.observed, description.n_healthy
    # What a row lacks does not enter the probabilities that it has, so any margins in order will do there.
    margins = fitted.margins(rows)
    margins = np.where(np.isnan(margins), np.arange(structure.n_cuts), margins)
    if crossing(structure, margins).any():
        raise InferenceError("The cumulative curves cross at these rows, so the delta method does not apply.")
    logs = log_jacobian(structure, margins)
    slopes = np.zeros((len(margins), len(description.outcome.labels), structure.n_cuts))
    if which == "severity":
        diseased = observed >= n_healthy
        shares, logs = values[:, observed[diseased] - n_healthy, None], logs[:, diseased]
        slopes[:, observed[diseased]] = shares * (logs - (shares * logs).sum(axis=1, keepdims=True))
        return slopes[:, n_healthy:]
    slopes[:, observed] = np.exp(log_probabilities(structure, margins))[:, :, None] * logs
    if which == "disease":
        return -slopes[:, :n_healthy].sum(axis=1, keepdims=True)
    if which == "cumprob":
        slopes = np.cumsum(slopes, axis=1)
        slopes[:, observed[-1] :] = 0.0
    return slopes


def _errors(fitted: Fitted, rows: DesignRows, values: Floats, which: str) -> tuple[Floats, Floats]:
    """Rows by predictions: the standard errors, and their degrees of freedom."""
    covariance, structure = require_covariance(fitted), fitted.description.structure
    slopes = _in_margins(fitted, rows, values, which)
    columns, slots = np.divmod(covariance.index[: -structure.n_cuts], structure.width)
    x = np.nan_to_num(rows.x[:, columns] - fitted.description.center[columns])
    se, df = np.empty((2, *slopes.shape[:2]))
    for level in range(slopes.shape[1]):
        by_margin = slopes[:, level]
        gradients = np.hstack([-x * (by_margin @ structure.cut_loadings[slots].T), by_margin])
        se[:, level], df[:, level] = delta_errors(fitted, gradients), reference(fitted, gradients).df
    return se, df


def get_prediction(fitted: Fitted, new: Any, which: str) -> PredictionResults:
    covariance, structure = require_covariance(fitted, "get_prediction"), fitted.description.structure
    require_option("which", which, ("prob", "cumprob", "severity", "disease"))
    rows, index = rows_to_predict(fitted, new, which)
    values = predicted(fitted, rows, index, which)
    table = pd.DataFrame(values).to_numpy()
    se, df = np.empty((2, *table.shape))
    positions = np.arange(len(index))
    for part in row_chunks(len(index), max(structure.n_levels * structure.n_cuts, covariance.index.size)):
        se[part], df[part] = _errors(fitted, rows.take(positions[part]), table[part], which)
    errors = np.where(np.isnan(values.to_numpy()), np.nan, se.reshape(values.shape))
    if isinstance(values, pd.Series):
        return PredictionResults(values, pd.Series(errors, index, name=values.name), Reference(df.ravel()))
    return PredictionResults(values, pd.DataFrame(errors, index, values.columns), Reference(df.ravel()))
