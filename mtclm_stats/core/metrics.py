"""Weighted measures of prediction quality, on level codes."""

from __future__ import annotations

from typing import Any

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.probabilities import log_complement, log_healthy

FARTHEST = 1e6  # Stands for the log odds of a probability of exactly 0 or 1.
NEAR_TIE = 1e-12  # Log odds that are closer than this differ only by rounding.


def ratio(numerator: Any, denominator: Any) -> float:
    """NaN where there is nothing to divide by."""
    return float(numerator / denominator) if denominator > 0 else float("nan")


def merge_near_ties(log_odds: Floats) -> Ints:
    """Ranks in which values that differ only by rounding are equal. BLAS may round identical rows differently."""
    order = np.argsort(log_odds)
    ranks = np.zeros(log_odds.size, dtype=np.int64)
    ranks[order[1:]] = np.cumsum(np.diff(log_odds[order]) > NEAR_TIE)
    return ranks


def roc_points(positive: Bools, score: Floats | Ints, weights: Floats) -> tuple[Floats, Floats]:
    """Cumulative weights of false and true positives as the cut-off falls through the distinct scores."""
    rank = np.unique(-score, return_inverse=True)[1]
    false, true = (np.append(0.0, np.cumsum(np.bincount(rank, weights * side))) for side in (~positive, positive))
    return false, true


def roc_area(positive: Bools, score: Floats | Ints, weights: Floats) -> float:
    false, true = roc_points(positive, score, weights)
    return ratio(np.trapezoid(true, false), false[-1] * true[-1])


def confusion(truth: Ints, predicted: Ints, weights: Floats, size: int) -> Floats:
    return np.bincount(truth * size + predicted, weights, size * size).reshape(size, size).astype(float)


def outcome_logs(truth: Ints, log_probabilities: Floats, n_healthy: int = 1) -> Floats:
    """Each row's log probability of its outcome. The level after the last is "diseased, but unstaged"."""
    staged = np.flatnonzero(truth < log_probabilities.shape[-1])
    if staged.size == truth.size:
        return log_probabilities[..., staged, truth]
    out = log_complement(log_healthy(log_probabilities, n_healthy))
    out[..., staged] = log_probabilities[..., staged, truth[staged]]
    return out


def cumulative_logs(logs: Floats) -> tuple[Floats, Floats]:
    """Rows by thresholds: the log probabilities above each, and those up to it."""
    above = np.logaddexp.accumulate(logs[:, ::-1], axis=1)[:, ::-1][:, 1:]
    return above, np.logaddexp.accumulate(logs, axis=1)[:, :-1]


def log_odds_above(logs: Floats) -> Floats:
    """Rows by thresholds: the log odds of a level above each. The probabilities need not sum to 1."""
    with np.errstate(invalid="ignore"):
        return np.subtract(*cumulative_logs(logs))
