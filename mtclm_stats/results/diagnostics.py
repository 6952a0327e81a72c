"""Checks of a fit against observed outcomes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats.core.metrics import confusion, ratio
from mtclm_stats.design.labels import match
from mtclm_stats.exceptions import listing, require_count, require_number
from mtclm_stats.results.prediction import Predictions
from mtclm_stats.tuning.folds import generator


class Diagnostics(Predictions):
    def pred_table(self, new: Any = None, endog: Any = None) -> pd.DataFrame:
        """Counts of observed (rows) against likeliest (columns) labels. Arguments are as in `evaluate`."""
        scored, labels = self._scored(new, endog), self._description.outcome.labels
        table = confusion(scored.levels, scored.logs.argmax(axis=1), scored.weights, len(labels))
        frame = pd.DataFrame(table, pd.Index(labels, name="observed"), pd.Index(labels, name="predicted"))
        return frame.astype(int) if (table % 1 == 0).all() else frame

    def resid_quantile(self, new: Any = None, endog: Any = None, *, random_state: Any = 0) -> pd.Series:
        """Randomised quantile residuals, which are standard normal if the model is right."""
        from scipy.special import ndtri

        scored = self._scored(new, endog)
        probabilities, levels = np.exp(scored.logs), np.arange(scored.logs.shape[1])
        own = probabilities[np.arange(len(probabilities)), scored.levels]
        share = generator(random_state).uniform(size=own.size)
        below = (probabilities * (levels < scored.levels[:, None])).sum(axis=1) + share * own
        above = (probabilities * (levels > scored.levels[:, None])).sum(axis=1) + (1 - share) * own
        # The smaller tail has the precision.
        size = ndtri(np.maximum(np.minimum(below, above), 1e-300))
        return pd.Series(np.where(below < above, size, -size), scored.index, name="resid_quantile")

    def calibration(self, new: Any = None, endog: Any = None, *, bins: int = 10, level: Any = None) -> pd.DataFrame:
        """Predicted against observed rates, in bins of about equal size.

        The event is disease, or with `level`, that label or worse. The columns are ``n``, ``predicted``,
        ``observed`` and Wilson's 95% limits for it, ``lower`` and ``upper``.
        """
        bins, labels = require_count("bins", bins, 1), self._description.outcome.labels
        first = 1 if level is None else match([level], labels, ignore_case=True)[0]
        if first < 1:
            raise ValueError(f"level={level!r} is not allowed; choose from {listing(labels[1:])}.")
        scored = self._scored(new, endog)
        risk, weights = np.exp(scored.logs[:, first:]).sum(axis=1), scored.weights
        edges = np.quantile(risk, np.arange(1, bins) / bins, weights=weights, method="inverted_cdf")
        group = np.unique(np.searchsorted(edges, risk), return_inverse=True)[1]
        n = np.bincount(group, weights)
        observed = np.bincount(group, weights * (scored.levels >= first)) / n
        z2 = 1.959963984540054**2
        middle = (n * observed + z2 / 2) / (n + z2)
        half = np.sqrt(z2 * (n * observed * (1 - observed) + z2 / 4)) / (n + z2)
        limits = {"lower": np.clip(middle - half, 0, observed), "upper": np.clip(middle + half, observed, 1)}
        predicted = np.bincount(group, weights * risk) / n
        return pd.DataFrame({"n": n, "predicted": predicted, "observed": observed, **limits}).rename_axis("bin")

    def screening_performance(self, new: Any = None, endog: Any = None, *, threshold: float = 0.5) -> pd.Series:
        """Sensitivity, specificity and predictive values of calling disease when P(diseased) > `threshold`."""
        require_number("threshold", threshold, 0.0, 1.0, closed=True)
        scored = self._scored(new, endog)
        called = (-np.expm1(scored.logs[:, 0]) > threshold).astype(np.int64)
        (cleared, alarmed), (missed, found) = confusion((scored.levels > 0).astype(np.int64), called, scored.weights, 2)
        return pd.Series(
            {
                "sensitivity": ratio(found, found + missed),
                "specificity": ratio(cleared, cleared + alarmed),
                "ppv": ratio(found, found + alarmed),
                "npv": ratio(cleared, cleared + missed),
            }
        )
