"""The measures of `validate`, each with its rows' contributions."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.metrics import FARTHEST, merge_near_ties
from mtclm_stats.fitted.study import groups_of
from mtclm_stats.validation.discrimination import concordance
from mtclm_stats.validation.recalibration import CONSTANT, calibration_line
from mtclm_stats.validation.scoring import FoldInfo, Scored
from mtclm_stats.validation.uncertainty import Estimate, Interval, mean_of

_FEWEST_PER_FOLD = 3  # Staged diseased rows. With fewer, there are too few pairs within the folds.
_UNBOUNDED = (-np.inf, np.inf)
RANGES = {
    "auc": (0.0, 1.0),
    "calibration_intercept": _UNBOUNDED,
    "calibration_slope": _UNBOUNDED,
    "brier": (0.0, 2.0),
    "log_loss": (0.0, np.inf),
    "severity_c_index": (0.0, 1.0),
    "severity_calibration_slope": _UNBOUNDED,
}


def _cumulative_logs(logs: Floats) -> tuple[Floats, Floats]:
    """Rows by thresholds: the log probabilities above each, and those up to it."""
    above = np.logaddexp.accumulate(logs[:, ::-1], axis=1)[:, ::-1][:, 1:]
    return above, np.logaddexp.accumulate(logs, axis=1)[:, :-1]


def log_odds_above(logs: Floats) -> Floats:
    """Rows by thresholds: the log odds of a level above each. The probabilities need not sum to 1."""
    with np.errstate(invalid="ignore"):
        return np.subtract(*_cumulative_logs(logs))


def _filled(log_odds: Floats) -> Floats:
    """A fit has no threshold beyond its outermost levels; the nearest one that it has stands in."""
    known = np.isfinite(log_odds)
    if known.all():
        return log_odds
    first, last = known.argmax(axis=1), known.shape[1] - 1 - known[:, ::-1].argmax(axis=1)
    nearest = np.clip(np.arange(known.shape[1]), first[:, None], last[:, None])
    return np.nan_to_num(np.take_along_axis(log_odds, nearest, axis=1), nan=0.0, posinf=0.0, neginf=0.0)


def _severity_rows(scored: Scored) -> Ints:
    """The staged diseased; none if there is nothing to order, or some lack a level's probability."""
    rows = np.flatnonzero(scored.diseased & scored.staged)
    if scored.logs.shape[1] - scored.n_healthy < 2 or np.isnan(scored.logs[rows, scored.n_healthy :]).any():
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
    return scored.disease_log_odds - (0.0 if folds is None else folds.disease_odds[folds.number])


def _relative_severity_odds(scored: Scored, rows: Ints, folds: FoldInfo) -> Floats:
    """Likewise for some diseased rows, by thresholds."""
    log_odds = log_odds_above(scored.logs[rows, scored.n_healthy :])
    with np.errstate(invalid="ignore"):
        return _filled(log_odds - folds.severity_odds[folds.number[rows]])


def auc(scored: Scored) -> Estimate:
    ranks = merge_near_ties(_relative_disease_odds(scored))
    return concordance(scored.diseased.astype(np.int64), ranks, scored.weights, _folds_to_pair_within(scored))


def log_loss(scored: Scored) -> Estimate:
    return mean_of(-scored.outcome_logs, scored.weights)


def brier(scored: Scored) -> Estimate:
    rows = rows_with_all_levels(scored)
    if not rows.size:
        return Estimate.undefined(scored.levels.size)
    errors = np.exp(scored.logs[rows]) - np.eye(scored.logs.shape[1])[scored.levels[rows]]
    return mean_of((errors**2).sum(axis=1), scored.weights[rows]).gathered(rows, scored.levels.size)


def _true_levels(scored: Scored) -> Ints:
    return scored.levels if scored.folds is None else scored.folds.levels


def severity_c_index(scored: Scored) -> Estimate:
    """Rows are ranked by their expected level given disease, which a single severity predictor orders alike."""
    rows, folds, number = _severity_rows(scored), scored.folds, _folds_to_pair_within(scored)
    if not rows.size:
        return Estimate.undefined(scored.levels.size)
    levels, weights, logs = _true_levels(scored)[rows], scored.weights[rows], scored.logs[rows, scored.n_healthy :]
    if folds is not None and (number is None or rows.size < _FEWEST_PER_FOLD * len(folds.severity_odds)):
        ranks = merge_near_ties(_relative_severity_odds(scored, rows, folds).mean(axis=1))
        return concordance(levels, ranks, weights).gathered(rows, scored.levels.size)
    # As log odds of its share of the range, the expected level keeps its resolution at both ends.
    above, below = (np.logaddexp.reduce(own, axis=1) for own in _cumulative_logs(logs))
    with np.errstate(invalid="ignore"):
        ranks = merge_near_ties(np.nan_to_num(above - below, nan=0.0, posinf=FARTHEST, neginf=-FARTHEST))
    return concordance(levels, ranks, weights, None if number is None else number[rows]).gathered(
        rows, scored.levels.size
    )


def _screening_calibration(scored: Scored, *, levelled: bool) -> tuple[Estimate, Estimate]:
    log_odds, folds = scored.disease_log_odds, scored.folds
    if folds is not None:
        relative = _relative_disease_odds(scored)
        if np.ptp(relative) <= CONSTANT:  # Fits without slopes differ only in base rates, which tell nothing.
            return Estimate.undefined(log_odds.size), Estimate.undefined(log_odds.size)
        log_odds = relative + folds.disease_odds.mean() if levelled else log_odds
    return calibration_line(scored.diseased.astype(np.int64), log_odds[:, None], scored.weights)


def _severity_slope(scored: Scored, *, levelled: bool) -> Estimate:
    rows, undefined = _severity_rows(scored), Estimate.undefined(scored.levels.size)
    if not rows.size:
        return undefined
    log_odds = _filled(log_odds_above(scored.logs[rows, scored.n_healthy :]))
    if scored.folds is not None:
        relative = _relative_severity_odds(scored, rows, scored.folds)
        if np.ptp(relative) <= CONSTANT:
            return undefined
        log_odds = relative if levelled else log_odds
    _, slope = calibration_line(_true_levels(scored)[rows] - scored.n_healthy, log_odds, scored.weights[rows])
    return slope.gathered(rows, scored.levels.size)


def calibration_measures(scored: Scored, *, levelled: bool = False) -> dict[str, Estimate]:
    """Of the predictions as they were made; or `levelled`, as if all the folds' fits agreed at the mean row."""
    intercept, slope = _screening_calibration(scored, levelled=levelled)
    severity_slope = _severity_slope(scored, levelled=levelled)
    return {
        "calibration_intercept": intercept,
        "calibration_slope": slope,
        "severity_calibration_slope": severity_slope,
    }


def all_measures(scored: Scored) -> dict[str, Estimate]:
    found = {measure.__name__: measure(scored) for measure in (auc, brier, log_loss, severity_c_index)}
    found |= calibration_measures(scored)
    return {name: found[name] for name in RANGES}


def measures_table(intervals: dict[str, Interval], **more: list[float]) -> pd.DataFrame:
    rows = [[own.estimate, *np.clip([own.lower, own.upper], *RANGES[name])] for name, own in intervals.items()]
    values = np.column_stack([rows, *more.values()])
    return pd.DataFrame(values, list(intervals), ["estimate", "lower", "upper", *more])
