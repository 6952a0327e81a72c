"""Checks of a fit against observed outcomes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats.core.metrics import confusion, ratio
from mtclm_stats.design.labels import Label, match
from mtclm_stats.exceptions import DataError, listing, require_count, require_number
from mtclm_stats.tuning.folds import generator
from mtclm_stats.validation.scoring import Scored

_Z = 1.959963984540054


def pred_table(scored: Scored, labels: tuple[Label, ...]) -> pd.DataFrame:
    scored.require_all_levels("pred_table")
    staged = scored.staged
    table = confusion(scored.levels[staged], scored.logs[staged].argmax(axis=1), scored.weights[staged], len(labels))
    frame = pd.DataFrame(table, pd.Index(labels, name="observed"), pd.Index(labels, name="predicted"))
    return frame.astype(int) if (table % 1 == 0).all() else frame


def quantile_residuals(scored: Scored, random_state: Any) -> pd.Series:
    from scipy.special import ndtri

    probabilities, levels, observed = np.exp(scored.logs), np.arange(scored.logs.shape[1]), scored.levels[:, None]
    # An unstaged row may be at any diseased level.
    first = np.where(scored.staged[:, None], observed, scored.n_healthy)
    before = np.where(levels < first, probabilities, 0.0).sum(axis=1)
    after = np.where(levels > observed, probabilities, 0.0).sum(axis=1)
    own = np.where(scored.staged, np.where(levels == observed, probabilities, 0.0).sum(axis=1), 1 - before)
    after = np.where(np.isnan(after), 1 - before - own, after)
    share = generator(random_state).uniform(size=own.size)
    below, above = before + share * own, after + (1 - share) * own
    # The smaller tail has the precision.
    size = ndtri(np.maximum(np.minimum(below, above), 1e-300))
    return pd.Series(np.where(below < above, size, -size), scored.index, name="resid_quantile")


def calibration(scored: Scored, labels: tuple[Label, ...], bins: int, level: Any) -> pd.DataFrame:
    bins = require_count("bins", bins, 1)
    first = scored.n_healthy if level is None else match([level], labels, ignore_case=True)[0]
    if first < 1:
        raise ValueError(f"level={level!r} is not allowed; choose from {listing(labels[1:])}.")
    if first == scored.n_healthy:
        risk = -np.expm1(scored.log_healthy)
    else:
        scored.require_all_levels("Calibration for a level")
        if not scored.staged.all():
            raise DataError(f"Unstaged rows may or may not be at {level!r} or worse. Leave level= out.")
        risk = np.exp(scored.logs[:, first:]).sum(axis=1)
    weights = scored.weights
    edges = np.quantile(risk, np.arange(1, bins) / bins, weights=weights, method="inverted_cdf")
    group = np.unique(np.searchsorted(edges, risk), return_inverse=True)[1]
    n = np.bincount(group, weights)
    observed = np.bincount(group, weights * (scored.levels >= first)) / n
    middle = (n * observed + _Z**2 / 2) / (n + _Z**2)
    half = _Z * np.sqrt(n * observed * (1 - observed) + _Z**2 / 4) / (n + _Z**2)
    limits = {"lower": np.clip(middle - half, 0, observed), "upper": np.clip(middle + half, observed, 1)}
    predicted = np.bincount(group, weights * risk) / n
    return pd.DataFrame({"n": n, "predicted": predicted, "observed": observed, **limits}).rename_axis("bin")


def screening_performance(scored: Scored, threshold: float) -> pd.Series:
    require_number("threshold", threshold, 0.0, 1.0, closed=True)
    called = (-np.expm1(scored.log_healthy) > threshold).astype(np.int64)
    (cleared, alarmed), (missed, found) = confusion(scored.diseased.astype(np.int64), called, scored.weights, 2)
    return pd.Series(
        {
            "sensitivity": ratio(found, found + missed),
            "specificity": ratio(cleared, cleared + alarmed),
            "ppv": ratio(found, found + alarmed),
            "npv": ratio(cleared, cleared + missed),
        }
    )
