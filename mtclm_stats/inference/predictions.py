"""Delta-method intervals for predicted probabilities."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats.core.probabilities import chain, crossing, log_jacobian, log_probabilities, sigmoid
from mtclm_stats.exceptions import InferenceError, require_option
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.prediction import predicted, rows_to_predict
from mtclm_stats.inference.wald import critical_value, require_covariance


@dataclass(frozen=True)
class PredictionResults:
    """Predicted probabilities (`predicted`) and their standard errors (`se`), shaped like `predict`'s output."""

    predicted: pd.DataFrame | pd.Series
    se: pd.DataFrame | pd.Series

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
            half = np.where((p > 0) & (p < 1), critical_value(alpha) * se / (p * (1 - p)), 0.0)
            lower, upper = np.minimum(sigmoid(logit - half), p), np.maximum(sigmoid(logit + half), p)
        return pd.DataFrame({"predicted": p, "se": se, "ci_lower": lower, "ci_upper": upper}, index)


def get_prediction(fitted: Fitted, new: Any, which: str) -> PredictionResults:
    covariance, description = require_covariance(fitted, "get_prediction"), fitted.description
    require_option("which", which, ("prob", "cumprob", "severity", "disease"))
    structure, observed, n_healthy = description.structure, description.outcome.observed, description.n_healthy
    rows, index = rows_to_predict(fitted, new, which)
    values = predicted(fitted, rows, index, which)
    # What a row lacks does not enter the probabilities that it has, so any margins in order will do there.
    margins = fitted.margins(rows)
    margins = np.where(np.isnan(margins), np.arange(structure.n_cuts), margins)
    if crossing(structure, margins).any():
        raise InferenceError("The cumulative curves cross at these rows, so the delta method does not apply.")
    logs = log_jacobian(structure, margins)
    slopes = np.zeros((len(index), len(description.outcome.labels), structure.n_cuts))
    if which == "severity":
        diseased = observed >= n_healthy
        shares, logs = values.to_numpy()[:, observed[diseased] - n_healthy, None], logs[:, diseased]
        slopes[:, observed[diseased]] = shares * (logs - (shares * logs).sum(axis=1, keepdims=True))
        slopes = slopes[:, n_healthy:]
    else:
        slopes[:, observed] = np.exp(log_probabilities(structure, margins))[:, :, None] * logs
    if which == "cumprob":
        slopes = np.cumsum(slopes, axis=1)
        slopes[:, observed[-1] :] = 0.0
    elif which == "disease":
        slopes = slopes[:, :n_healthy].sum(axis=1, keepdims=True)
    columns, slots = np.divmod(covariance.index[: -structure.n_cuts], structure.width)
    used, position = np.unique(columns, return_inverse=True)
    kept = np.append(position * structure.width + slots, used.size * structure.width + np.arange(structure.n_cuts))
    x, se = np.nan_to_num(rows.x[:, used] - description.center[used]), np.empty(slopes.shape[:2])
    for level in range(se.shape[1]):
        gradient = chain(structure, x, slopes[:, level])[:, kept]
        se[:, level] = np.sqrt(np.maximum(((gradient @ covariance.matrix) * gradient).sum(axis=1), 0.0))
    return PredictionResults(values, values * 0 + se.reshape(values.shape))
