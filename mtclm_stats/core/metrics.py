"""Weighted measures of prediction quality, on level codes."""

from __future__ import annotations

from typing import Any

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.probabilities import log_complement, log_healthy

FARTHEST = 1e6  # Stands for the log odds of a probability of exactly 0 or 1.
_ROUNDING = 1e-12


def ratio(numerator: Any, denominator: Any) -> float:
    """NaN where there is nothing to divide by."""
    return float(numerator / denominator) if denominator > 0 else float("nan")


def merge_near_ties(log_odds: Floats) -> Ints:
    """Ranks in which values that differ only by rounding are equal. BLAS may round identical rows differently."""
    order = np.argsort(log_odds)
    ranks = np.zeros(log_odds.size, dtype=np.int64)
    ranks[order[1:]] = np.cumsum(np.diff(log_odds[order]) > _ROUNDING)
    return ranks


def disease_log_odds(log_probabilities: Floats, n_healthy: int) -> Floats:
    """From the healthy levels alone, since the others may be unknown."""
    healthy = log_healthy(log_probabilities, n_healthy)
    return np.clip(log_complement(healthy) - healthy, -FARTHEST, FARTHEST)


def roc_points(positive: Bools, score: Floats | Ints, weights: Floats) -> tuple[Floats, Floats]:
    """Cumulative weights of false and true positives as the cut-off falls through the distinct scores."""
    rank = np.unique(-score, return_inverse=True)[1]
    false, true = (np.append(0.0, np.cumsum(np.bincount(rank, weights * side))) for side in (~positive, positive))
    return false, true


def auc(positive: Bools, score: Floats | Ints, weights: Floats) -> float:
    false, true = roc_points(positive, score, weights)
    return ratio(np.trapezoid(true, false), false[-1] * true[-1])


def confusion(truth: Ints, predicted: Ints, weights: Floats, size: int) -> Floats:
    return np.bincount(truth * size + predicted, weights, size * size).reshape(size, size).astype(float)


def kendall_tau(table: Floats) -> float:
    """Kendall's tau-b of a contingency table."""
    order = np.sign(np.subtract.outer(np.arange(len(table)), np.arange(len(table))))
    rows, columns = table.sum(axis=1), table.sum(axis=0)
    untied = (rows @ np.abs(order) @ rows) * (columns @ np.abs(order) @ columns)
    return ratio((table * (order @ table @ order.T)).sum(), np.sqrt(untied))


def own_logs(truth: Ints, log_probabilities: Floats, n_healthy: int = 1) -> Floats:
    """Each row's log probability of its outcome. The level after the last is "diseased, but unstaged"."""
    staged = np.flatnonzero(truth < log_probabilities.shape[-1])
    if staged.size == truth.size:
        return log_probabilities[..., staged, truth]
    out = log_complement(log_healthy(log_probabilities, n_healthy))
    out[..., staged] = log_probabilities[..., staged, truth[staged]]
    return out


def _level_metrics(truth: Ints, log_probabilities: Floats, weights: Floats) -> dict[str, float]:
    """The measures that need every level's probability; one row without them leaves all undefined."""
    if np.isnan(log_probabilities).any():
        return dict.fromkeys(("accuracy", "mae", "kendall_tau", "brier"), float("nan"))
    size, total = log_probabilities.shape[1], weights.sum()
    predicted, errors = log_probabilities.argmax(axis=1), np.exp(log_probabilities) - np.eye(size)[truth]
    return {
        "accuracy": ratio(weights @ (predicted == truth), total),
        "mae": ratio(weights @ np.abs(predicted - truth), total),
        "kendall_tau": kendall_tau(confusion(truth, predicted, weights, size)),
        "brier": ratio(weights @ (errors**2).sum(axis=1), total),
    }


def all_metrics(truth: Ints, log_probabilities: Floats, weights: Floats, n_healthy: int = 1) -> dict[str, float]:
    """The entries of `evaluate`. Unstaged rows count for screening and for the log loss only."""
    log_odds, diseased = disease_log_odds(log_probabilities, n_healthy), truth >= n_healthy
    called = (log_odds > 0).astype(np.int64)
    (true_healthy, false_alarm), (missed, found) = confusion(diseased.astype(np.int64), called, weights, 2)
    staged = truth < log_probabilities.shape[1]
    by_level = _level_metrics(truth[staged], log_probabilities[staged], weights[staged])
    brier = by_level.pop("brier")
    return {
        "auc": auc(diseased, merge_near_ties(log_odds), weights),
        "f1": ratio(2 * found, 2 * found + false_alarm + missed),
        "f1_healthy": ratio(2 * true_healthy, 2 * true_healthy + false_alarm + missed),
        **by_level,
        "log_loss": ratio(-weights @ own_logs(truth, log_probabilities, n_healthy), weights.sum()),
        "brier": brier,
    }
