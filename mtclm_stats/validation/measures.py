"""The measures of `validate`, each with its rows' contributions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.metrics import FARTHEST, merge_near_ties, own_logs
from mtclm_stats.validation.discrimination import concordance
from mtclm_stats.validation.recalibration import calibration_line
from mtclm_stats.validation.scoring import Scored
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


class Folds(NamedTuple):
    """For predictions that come from several fits.

    A fit that lacks a row predicts that row's level a little less often, which makes held-out predictions look
    backwards when they are pooled. So rows are ranked only within their fold, and the log odds of each fold are
    taken relative to those among its training rows.
    """

    number: Ints  # Each row's fold.
    levels: Ints  # Each row's own level, even if its fit lacks it.
    disease_shift: Floats  # By fold: the log odds of disease in its training rows, less those in all rows.
    severity_base: Floats  # Folds by thresholds: the log odds of a worse level among its diseased training rows.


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
    if scored.logs.shape[1] - scored.n_healthy < 2 or np.isnan(scored.logs[rows]).any():
        return rows[:0]
    return rows


def _disease_log_odds(scored: Scored, folds: Folds | None) -> Floats:
    return scored.disease_log_odds if folds is None else scored.disease_log_odds - folds.disease_shift[folds.number]


def _severity_log_odds(scored: Scored, rows: Ints, folds: Folds | None) -> Floats:
    log_odds = log_odds_above(scored.logs[rows, scored.n_healthy :])
    with np.errstate(invalid="ignore"):
        return _filled(log_odds if folds is None else log_odds - folds.severity_base[folds.number[rows]])


def auc(scored: Scored, folds: Folds | None = None) -> Estimate:
    ranks, number = merge_near_ties(_disease_log_odds(scored, folds)), None if folds is None else folds.number
    return concordance(scored.diseased.astype(np.int64), ranks, scored.weights, number)


def log_loss(scored: Scored) -> Estimate:
    return mean_of(-own_logs(scored.levels, scored.logs, scored.n_healthy), scored.weights)


def brier(scored: Scored) -> Estimate:
    rows = np.flatnonzero(scored.staged)
    if not rows.size:
        return Estimate.undefined(scored.levels.size)
    errors = np.exp(scored.logs[rows]) - np.eye(scored.logs.shape[1])[scored.levels[rows]]
    return mean_of((errors**2).sum(axis=1), scored.weights[rows]).gathered(rows, scored.levels.size)


def severity_c_index(scored: Scored, folds: Folds | None = None) -> Estimate:
    """Rows are ranked by their expected level given disease, which a single severity predictor orders alike."""
    rows = _severity_rows(scored)
    if not rows.size:
        return Estimate.undefined(scored.levels.size)
    levels, weights = (scored.levels if folds is None else folds.levels)[rows], scored.weights[rows]
    if folds is not None and rows.size < _FEWEST_PER_FOLD * len(folds.severity_base):
        ranks = merge_near_ties(_severity_log_odds(scored, rows, folds).mean(axis=1))
        return concordance(levels, ranks, weights).gathered(rows, scored.levels.size)
    # As log odds of its share of the range, the expected level keeps its resolution at both ends.
    above, below = (np.logaddexp.reduce(own, axis=1) for own in _cumulative_logs(scored.logs[rows, scored.n_healthy :]))
    with np.errstate(invalid="ignore"):
        ranks = merge_near_ties(np.nan_to_num(above - below, nan=0.0, posinf=FARTHEST, neginf=-FARTHEST))
    number = None if folds is None else folds.number[rows]
    return concordance(levels, ranks, weights, number).gathered(rows, scored.levels.size)


def _severity_slope(scored: Scored, folds: Folds | None) -> Estimate:
    rows = _severity_rows(scored)
    if not rows.size:
        return Estimate.undefined(scored.levels.size)
    levels = (scored.levels if folds is None else folds.levels)[rows] - scored.n_healthy
    _, slope = calibration_line(levels, _severity_log_odds(scored, rows, folds), scored.weights[rows])
    return slope.gathered(rows, scored.levels.size)


def all_measures(scored: Scored, folds: Folds | None = None) -> dict[str, Estimate]:
    log_odds = _disease_log_odds(scored, folds)[:, None]
    intercept, slope = calibration_line(scored.diseased.astype(np.int64), log_odds, scored.weights)
    return {
        "auc": auc(scored, folds),
        "calibration_intercept": intercept,
        "calibration_slope": slope,
        "brier": brier(scored),
        "log_loss": log_loss(scored),
        "severity_c_index": severity_c_index(scored, folds),
        "severity_calibration_slope": _severity_slope(scored, folds),
    }


def measures_table(intervals: dict[str, Interval], **more: list[float]) -> pd.DataFrame:
    rows = [[own.estimate, *np.clip([own.lower, own.upper], *RANGES[name])] for name, own in intervals.items()]
    values = np.column_stack([rows, *more.values()])
    return pd.DataFrame(values, list(intervals), ["estimate", "lower", "upper", *more])
