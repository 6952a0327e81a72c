"""Weighted measures of prediction quality, on level codes."""

from __future__ import annotations

from typing import Any

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints


def ratio(numerator: Any, denominator: Any) -> float:
    """NaN where there is nothing to divide by."""
    return float(numerator / denominator) if denominator > 0 else float("nan")


def roc_points(positive: Bools, score: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Cumulative weights of false and true positives as the cut-off falls through the distinct scores."""
    rank = np.unique(-score, return_inverse=True)[1]
    false, true = (np.append(0.0, np.cumsum(np.bincount(rank, weights * side))) for side in (~positive, positive))
    return false, true


def auc(positive: Bools, score: Floats, weights: Floats) -> float:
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


def all_metrics(truth: Ints, log_probabilities: Floats, weights: Floats) -> dict[str, float]:
    size, total = log_probabilities.shape[1], weights.sum()
    # From the healthy level alone, so that rounding in the others cannot break ties between rows.
    score = -log_probabilities[:, 0]
    called = (score > np.log(2.0)).astype(np.int64)
    (true_healthy, false_alarm), (missed, found) = confusion((truth > 0).astype(np.int64), called, weights, 2)
    predicted = log_probabilities.argmax(axis=1)
    errors = np.exp(log_probabilities) - np.eye(size)[truth]
    return {
        "auc": auc(truth > 0, score, weights),
        "f1": ratio(2 * found, 2 * found + false_alarm + missed),
        "f1_healthy": ratio(2 * true_healthy, 2 * true_healthy + false_alarm + missed),
        "accuracy": ratio(weights @ (predicted == truth), total),
        "mae": ratio(weights @ np.abs(predicted - truth), total),
        "kendall_tau": kendall_tau(confusion(truth, predicted, weights, size)),
        "log_loss": ratio(-weights @ log_probabilities[np.arange(truth.size), truth], total),
        "brier": ratio(weights @ (errors**2).sum(axis=1), total),
    }
