"""Checks of a fit against observed outcomes."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Ints
from mtclm_stats.core.metrics import confusion, ratio
from mtclm_stats.data.labels import Label
from mtclm_stats.exceptions import DataWarning, require_count, require_number, warn
from mtclm_stats.fitted.uncertainty import critical_value
from mtclm_stats.limits import MAX_BINS
from mtclm_stats.tuning.folds import generator
from mtclm_stats.validation.curves import Event
from mtclm_stats.validation.sampling_error import mean_of
from mtclm_stats.validation.scored import Scored


def confusion_table(scored: Scored, labels: tuple[Label, ...]) -> pd.DataFrame:
    scored.require_levels("pred_table")
    staged = scored.staged
    table = confusion(scored.levels[staged], scored.logs[staged].argmax(axis=1), scored.counts[staged], len(labels))
    frame = pd.DataFrame(table, pd.Index(labels, name="observed"), pd.Index(labels, name="predicted"))
    return frame.astype(int) if (table % 1 == 0).all() else frame


def quantile_residuals(scored: Scored, random_state: Any) -> pd.Series:
    from scipy.special import ndtri

    if scored.study.prevalence is not None:
        warn(
            "These results were moved to another prevalence than their rows have, so the residuals are not standard "
            "normal. Take them from the fit before with_prevalence.",
            DataWarning,
        )
    probabilities = np.exp(scored.logs)
    levels = np.arange(scored.logs.shape[1])
    observed = scored.levels[:, None]
    at_level, healthy = np.exp(scored.outcome_logs), np.exp(scored.log_healthy)
    # An unstaged row may be at any level on its side of the screening.
    is_staged, is_diseased = scored.staged[:, None], scored.diseased[:, None]
    milder = is_staged & (levels < observed) & (levels >= is_diseased * scored.n_healthy)
    before = scored.diseased * healthy + np.where(milder, probabilities, 0.0).sum(axis=1)
    after = np.where(levels > observed, probabilities, 0.0).sum(axis=1)
    after = np.where(scored.staged, after, ~scored.diseased * (1 - healthy))
    after = np.where(np.isnan(after), 1 - before - at_level, after)
    share = generator(random_state).uniform(size=at_level.size)
    below = before + share * at_level
    above = after + (1 - share) * at_level
    # The smaller tail has the precision.
    size = ndtri(np.maximum(np.minimum(below, above), 1e-300))
    return pd.Series(np.where(below < above, size, -size), scored.rows.index[scored.positions], name="resid_quantile")


def _effective_size(event: Event, rows: Ints) -> float:
    """How many independent individuals would estimate these rows' rate as precisely."""
    scored, clusters = event.scored, event.scored.study.clusters
    if clusters is None and scored.study.prevalence is None:
        return float(scored.counts[rows].sum())
    weights = event.weights[rows]
    rate = mean_of(event.happened[rows].astype(float), weights)
    variance = scored.sampling.variance(replace(rate.gathered(rows, event.weights.size), classes=None))
    if variance > 1e-20 and np.ptp(event.happened[rows].astype(float)):
        return rate.value * (1 - rate.value) / variance
    # The outcomes do not vary, so only the weights tell (Kish).
    if clusters is None:
        return float(weights.sum() ** 2 / (weights**2 / scored.counts[rows]).sum())
    return float(weights.sum() ** 2 / (np.bincount(clusters.of_rows[scored.positions[rows]], weights) ** 2).sum())


def calibration_bins(event: Event, bins: int, alpha: float) -> pd.DataFrame:
    bins = require_count("bins", bins, 1, MAX_BINS)
    risk = event.risk
    weights = event.weights
    sampling, counts = event.scored.sampling, event.scored.counts
    edges = np.quantile(risk, np.arange(1, bins) / bins, weights=counts, method="inverted_cdf")
    group = np.unique(np.searchsorted(edges, risk), return_inverse=True)[1]
    total = np.bincount(group, weights)
    observed = np.bincount(group, weights * event.happened) / total
    n = np.array([_effective_size(event, np.flatnonzero(group == k)) for k in range(total.size)])
    z = critical_value(sampling.df, alpha)
    middle = (n * observed + z**2 / 2) / (n + z**2)
    half = z * np.sqrt(n * observed * (1 - observed) + z**2 / 4) / (n + z**2)
    columns = {
        "n": np.bincount(group, counts),
        "predicted": np.bincount(group, weights * risk) / total,
        "observed": observed,
        "lower": np.clip(middle - half, 0, observed),
        "upper": np.clip(middle + half, observed, 1),
    }
    table = pd.DataFrame(columns).rename_axis("bin")
    table.attrs["event"] = event.name
    return table


def accuracy_at(event: Event, threshold: float) -> pd.Series:
    if not (isinstance(threshold, Real) and threshold in (1, np.inf)):  # An ROC curve has these too.
        threshold = require_number("threshold", threshold, 0.0, 1.0, closed=True)
    happened, called = event.happened.astype(np.int64), event.called(threshold).astype(np.int64)
    (cleared, alarmed), (missed, found) = confusion(happened, called, event.weights, 2)
    return pd.Series(
        {
            "sensitivity": ratio(found, found + missed),
            "specificity": ratio(cleared, cleared + alarmed),
            "ppv": ratio(found, found + alarmed),
            "npv": ratio(cleared, cleared + missed),
        }
    )
