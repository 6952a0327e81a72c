"""The measures of `evaluate`, which add the calls of disease and of the likeliest level to those of `validate`."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.metrics import confusion
from mtclm_stats.validation.measures import auc, brier, log_loss, rows_with_all_levels
from mtclm_stats.validation.scoring import Scored
from mtclm_stats.validation.uncertainty import Estimate, mean_of

ORDINAL_MEASURES = ("mae", "kendall_tau", "severity_c_index")  # Those that depend on the order of the labels.


def _f1(positive: Bools, called: Bools, weights: Floats) -> Estimate:
    hits, claims = 2.0 * (positive & called), 1.0 * positive + called
    if not (total := weights @ claims):
        return Estimate.undefined(weights.size)
    value = float(weights @ hits / total)
    return Estimate(value, weights * (hits - value * claims) / total)


def _kendall_tau(truth: Ints, predicted: Ints, weights: Floats, n_labels: int) -> Estimate:
    """Kendall's tau-b. A row's contribution is its weight times the derivative in its cell of the table."""
    table = confusion(truth, predicted, weights, n_labels)
    order = np.sign(np.subtract.outer(np.arange(n_labels), np.arange(n_labels)))
    agreement = order @ table @ order.T  # For each cell, the concordant weight less the discordant.
    other_truth, other_call = np.abs(order) @ table.sum(axis=1), np.abs(order) @ table.sum(axis=0)
    truth_pairs, call_pairs = other_truth @ table.sum(axis=1), other_call @ table.sum(axis=0)
    if not (untied := np.sqrt(truth_pairs * call_pairs)):
        return Estimate.undefined(weights.size)
    value = float((table * agreement).sum() / untied)
    derivative = 2 * agreement / untied - value * np.add.outer(other_truth / truth_pairs, other_call / call_pairs)
    return Estimate(value, weights * derivative[truth, predicted])


def _of_likeliest_level(scored: Scored) -> dict[str, Estimate]:
    rows, n = rows_with_all_levels(scored), scored.levels.size
    if not rows.size:
        return dict.fromkeys(("accuracy", "mae", "kendall_tau"), Estimate.undefined(n))
    truth, predicted, weights = scored.levels[rows], scored.logs[rows].argmax(axis=1), scored.weights[rows]
    return {
        "accuracy": mean_of(1.0 * (predicted == truth), weights).gathered(rows, n),
        "mae": mean_of(1.0 * np.abs(predicted - truth), weights).gathered(rows, n),
        "kendall_tau": _kendall_tau(truth, predicted, weights, scored.logs.shape[1]).gathered(rows, n),
    }


def evaluation_measures(scored: Scored) -> dict[str, Estimate]:
    diseased, called = scored.diseased, scored.disease_log_odds > 0
    return {
        "auc": auc(scored),
        "f1": _f1(diseased, called, scored.weights),
        "f1_healthy": _f1(~diseased, ~called, scored.weights),
        **_of_likeliest_level(scored),
        "log_loss": log_loss(scored),
        "brier": brier(scored),
    }


def evaluation(scored: Scored) -> pd.Series:
    return pd.Series({name: estimate.value for name, estimate in evaluation_measures(scored).items()})
