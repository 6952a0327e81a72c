"""The measures of `validate` and `evaluate`, each with its rows' contributions."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.metrics import FARTHEST, confusion, cumulative_logs, log_odds_above, merge_near_ties
from mtclm_stats.fitted.study import groups_of
from mtclm_stats.validation.recalibration import (
    CONSTANT,
    calibration_in_the_large,
    calibration_line,
    log_observed_expected,
)
from mtclm_stats.validation.sampling_error import Measure, mean_of, sums_by
from mtclm_stats.validation.scored import FoldInfo, Scored

_FEWEST_PER_FOLD = 3  # Of the rows that a measure needs most. With fewer, there are too few pairs within the folds.
_UNBOUNDED = (-np.inf, np.inf)
RANGES = {
    "auc": (0.0, 1.0),
    "calibration_intercept": _UNBOUNDED,
    "calibration_slope": _UNBOUNDED,
    "brier": (0.0, 2.0),
    "log_loss": (0.0, np.inf),
    "severity_c_index": (0.0, 1.0),
    "severity_calibration_slope": _UNBOUNDED,
    "calibration_in_the_large": _UNBOUNDED,
    "observed_expected": _UNBOUNDED,  # Its `Measure` is the logarithm.
}
ORDINAL_MEASURES = ("mae", "kendall_tau", "severity_c_index")  # Those that depend on the order of the labels.
NO_ORDER = "The measures that need one order over all labels are NaN, since unordered branches have none."


def concordance(levels: Ints, score: Floats | Ints, weights: Floats, folds: Ints | None = None) -> Measure:
    """Of the pairs of rows on different levels, the share that the score puts in order; a tie counts half.

    With two levels this is the AUC, and its contributions give DeLong's variance. With `folds`, only rows of one
    fold are paired, since scores from different fits need not be comparable.
    """
    present, levels = np.unique(levels, return_inverse=True)
    if present.size < 2:
        return Measure.undefined(levels.size)
    fold = np.zeros(levels.size, dtype=np.int64) if folds is None else np.unique(folds, return_inverse=True)[1]
    rank = np.unique(score, return_inverse=True)[1]
    # A block is the rows of one fold with one score; blocks are in order of fold, then score.
    block = np.unique(fold * levels.size + rank, return_inverse=True)[1]
    in_block, in_fold = (_weight_by_level(key, levels, weights) for key in (block, fold))
    in_earlier_folds = np.cumsum(in_fold, axis=0) - in_fold
    scored_lower = (np.cumsum(in_block, axis=0) - in_block / 2)[block] - in_earlier_folds[fold]
    partners = in_fold[fold]
    milder = np.arange(present.size) < levels[:, None]
    worse = np.arange(present.size) > levels[:, None]
    concordant = (scored_lower * milder + (partners - scored_lower) * worse).sum(axis=1)
    comparable = (partners * (milder | worse)).sum(axis=1)
    total = weights @ comparable  # Every pair twice.
    if not total:
        return concordance(levels, score, weights)  # No fold holds two levels.
    value = float(weights @ concordant / total)
    return Measure(
        value, 2 * weights * (concordant - value * comparable) / total, levels if present.size == 2 else None
    )


def _weight_by_level(key: Ints, levels: Ints, weights: Floats) -> Floats:
    width = levels.max() + 1
    return sums_by(key * width + levels, weights, (key.max() + 1) * width).reshape(-1, width)


def _filled(log_odds: Floats) -> Floats:
    """A fit has no threshold beyond its outermost levels; the nearest one that it has stands in."""
    known = np.isfinite(log_odds)
    if known.all():
        return log_odds
    first = known.argmax(axis=1)
    last = known.shape[1] - 1 - known[:, ::-1].argmax(axis=1)
    nearest = np.clip(np.arange(known.shape[1]), first[:, None], last[:, None])
    return np.nan_to_num(np.take_along_axis(log_odds, nearest, axis=1), nan=0.0, posinf=0.0, neginf=0.0)


def _severity_rows(scored: Scored) -> Ints:
    """The staged diseased; none if there is nothing to order, or some lack a level's probability."""
    rows = np.flatnonzero(scored.diseased & scored.staged)
    if (
        not scored.ordered
        or scored.logs.shape[1] - scored.n_healthy < 2
        or np.isnan(scored.logs[rows, scored.n_healthy :]).any()
    ):
        return rows[:0]
    return rows


def rows_with_all_levels(scored: Scored) -> Ints:
    """The rows whose level is known; none if any lacks a level's probability, since the rest would be a biased few."""
    rows = np.flatnonzero(scored.levels < scored.logs.shape[1])
    return rows[:0] if np.isnan(scored.logs[rows]).any() else rows


def _folds_to_pair_within(scored: Scored) -> Ints | None:
    """Random folds of independent rows are alike, so each can be ranked alone. Clusters differ, and must be pooled."""
    return None if scored.folds is None or groups_of(scored.study.clusters) is not None else scored.folds.number


def _relative_disease_odds(scored: Scored) -> Floats:
    """Log odds that can be ranked across folds.

    A fit that lacks some cases predicts less disease for everybody, which makes weak predictions look backwards when
    folds are pooled. So each fit's are taken from its own at the mean row.
    """
    folds = scored.folds
    return scored.disease_log_odds - (0.0 if folds is None else scored.fold_log_odds[folds.number])


def _relative_severity_odds(scored: Scored, rows: Ints, folds: FoldInfo) -> Floats:
    """Likewise for some diseased rows, by thresholds."""
    log_odds = log_odds_above(scored.logs[rows, scored.n_healthy :])
    with np.errstate(invalid="ignore"):
        return _filled(log_odds - log_odds_above(folds.center_logs[:, scored.n_healthy :])[folds.number[rows]])


def auc(scored: Scored) -> Measure:
    ranks = merge_near_ties(_relative_disease_odds(scored))
    number = _folds_to_pair_within(scored)
    if number is not None and np.unique(scored.positions).size < scored.study.counts.size:
        rarer = np.bincount(scored.diseased, minlength=2).min()
        if rarer < _FEWEST_PER_FOLD * np.unique(number).size:  # The folds were not balanced for this subgroup.
            number = None
    return concordance(scored.diseased.astype(np.int64), ranks, scored.weights, number)


def log_loss(scored: Scored) -> Measure:
    return mean_of(-scored.outcome_logs, scored.weights)


def brier(scored: Scored) -> Measure:
    rows = rows_with_all_levels(scored)
    if not rows.size:
        return Measure.undefined(scored.levels.size)
    errors = np.exp(scored.logs[rows]) - np.eye(scored.logs.shape[1])[scored.levels[rows]]
    return mean_of((errors**2).sum(axis=1), scored.weights[rows]).gathered(rows, scored.levels.size)


def severity_c_index(scored: Scored) -> Measure:
    """Rows are ranked by their expected level given disease, which a single severity predictor orders alike."""
    rows = _severity_rows(scored)
    folds = scored.folds
    number = _folds_to_pair_within(scored)
    if not rows.size:
        return Measure.undefined(scored.levels.size)
    levels = scored.true_levels[rows]
    weights = scored.weights[rows]
    logs = scored.logs[rows, scored.n_healthy :]
    if folds is not None and (number is None or rows.size < _FEWEST_PER_FOLD * len(folds.center_logs)):
        ranks = merge_near_ties(_relative_severity_odds(scored, rows, folds).mean(axis=1))
        return concordance(levels, ranks, weights).gathered(rows, scored.levels.size)
    # As log odds of its share of the range, the expected level keeps its resolution at both ends.
    above, below = (np.logaddexp.reduce(tail, axis=1) for tail in cumulative_logs(logs))
    with np.errstate(invalid="ignore"):
        ranks = merge_near_ties(np.nan_to_num(above - below, nan=0.0, posinf=FARTHEST, neginf=-FARTHEST))
    return concordance(levels, ranks, weights, None if number is None else number[rows]).gathered(
        rows, scored.levels.size
    )


def _screening_calibration(scored: Scored, *, levelled: bool) -> dict[str, Measure]:
    log_odds, folds = scored.disease_log_odds, scored.folds
    relative = _relative_disease_odds(scored)
    if folds is not None and levelled:
        log_odds = relative + scored.fold_log_odds.mean()
    if folds is not None and np.ptp(relative) <= CONSTANT:
        # Fits without slopes differ only in their base rates, which give no line.
        intercept = slope = Measure.undefined(log_odds.size)
    else:
        intercept, slope = calibration_line(scored.diseased.astype(np.int64), log_odds[:, None], scored.weights)
    return {
        "calibration_intercept": intercept,
        "calibration_slope": slope,
        "calibration_in_the_large": calibration_in_the_large(scored.diseased, log_odds, scored.weights),
        "observed_expected": log_observed_expected(scored.diseased, log_odds, scored.weights),
    }


def _severity_slope(scored: Scored, *, levelled: bool) -> Measure:
    rows = _severity_rows(scored)
    undefined = Measure.undefined(scored.levels.size)
    if not rows.size:
        return undefined
    log_odds = _filled(log_odds_above(scored.logs[rows, scored.n_healthy :]))
    if scored.folds is not None:
        relative = _relative_severity_odds(scored, rows, scored.folds)
        if np.ptp(relative) <= CONSTANT:
            return undefined
        log_odds = relative if levelled else log_odds
    _, slope = calibration_line(scored.true_levels[rows] - scored.n_healthy, log_odds, scored.weights[rows])
    return slope.gathered(rows, scored.levels.size)


def calibration_measures(scored: Scored, of_event: Scored, *, levelled: bool = False) -> dict[str, Measure]:
    """Of the predictions as they were made; or `levelled`, as if all the folds' fits agreed at the mean row."""
    of_severity = {"severity_calibration_slope": _severity_slope(scored, levelled=levelled)}
    return _screening_calibration(of_event, levelled=levelled) | of_severity


def all_measures(scored: Scored, of_event: Scored) -> dict[str, Measure]:
    """Those of `validate`. The AUC and the calibration are of `of_event`, which has two levels."""
    found = {measure.__name__: measure(scored) for measure in (brier, log_loss, severity_c_index)}
    found |= {"auc": auc(of_event), **calibration_measures(scored, of_event)}
    return {name: found[name] for name in RANGES}


def _f1(positive: Bools, called: Bools, weights: Floats) -> Measure:
    hits = 2.0 * (positive & called)
    claims = 1.0 * positive + called
    if not (total := weights @ claims):
        return Measure.undefined(weights.size)
    value = float(weights @ hits / total)
    return Measure(value, weights * (hits - value * claims) / total)


def _kendall_tau(truth: Ints, predicted: Ints, weights: Floats, n_labels: int) -> Measure:
    """Kendall's tau-b. A row's contribution is its weight times the derivative in its cell of the table."""
    table = confusion(truth, predicted, weights, n_labels)
    order = np.sign(np.subtract.outer(np.arange(n_labels), np.arange(n_labels)))
    agreement = order @ table @ order.T  # For each cell, the concordant weight less the discordant.
    other_truth, other_call = np.abs(order) @ table.sum(axis=1), np.abs(order) @ table.sum(axis=0)
    truth_pairs, call_pairs = other_truth @ table.sum(axis=1), other_call @ table.sum(axis=0)
    if not (untied := np.sqrt(truth_pairs * call_pairs)):
        return Measure.undefined(weights.size)
    value = float((table * agreement).sum() / untied)
    derivative = 2 * agreement / untied - value * np.add.outer(other_truth / truth_pairs, other_call / call_pairs)
    return Measure(value, weights * derivative[truth, predicted])


def _of_likeliest_level(scored: Scored) -> dict[str, Measure]:
    rows = rows_with_all_levels(scored)
    n = scored.levels.size
    if not rows.size:
        return dict.fromkeys(("accuracy", "mae", "kendall_tau"), Measure.undefined(n))
    truth = scored.levels[rows]
    predicted = scored.logs[rows].argmax(axis=1)
    weights = scored.weights[rows]
    accuracy = mean_of(1.0 * (predicted == truth), weights).gathered(rows, n)
    if not scored.ordered:
        return {"accuracy": accuracy, "mae": Measure.undefined(n), "kendall_tau": Measure.undefined(n)}
    return {
        "accuracy": accuracy,
        "mae": mean_of(1.0 * np.abs(predicted - truth), weights).gathered(rows, n),
        "kendall_tau": _kendall_tau(truth, predicted, weights, scored.logs.shape[1]).gathered(rows, n),
    }


def evaluation_measures(scored: Scored) -> dict[str, Measure]:
    diseased = scored.diseased
    called = scored.disease_log_odds > 0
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
