"""The numbers behind ROC curves, decision curves and calibration curves, for one predicted event."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.core.metrics import merge_near_ties
from mtclm_stats.exceptions import DataWarning, require_count, warn
from mtclm_stats.limits import MAX_BINS
from mtclm_stats.validation.events import Event
from mtclm_stats.validation.measures import auc
from mtclm_stats.validation.recalibration import logistic_regression
from mtclm_stats.validation.sampling_error import Measure, mean_of

_KNOTS = {4: (0.05, 0.35, 0.65, 0.95), 3: (0.1, 0.5, 0.9)}  # Harrell's quantiles.
_EVENTS_FOR_FOUR_KNOTS = 50
_LOOSEST = 3.0  # The largest standard error of the log odds at a knot.
_CURVE_POINTS = 100
_WORTH_A_NOTE = 0.005  # A difference between two AUCs.


def operating_points(event: Event) -> pd.DataFrame:
    """The sensitivity and specificity at each threshold, from the highest down."""
    ranks = merge_near_ties(event.log_odds)
    lowest = np.full(ranks.max() + 1, np.inf)
    np.minimum.at(lowest, ranks, event.risk)
    # Risks that round to 1 make one step, since no threshold parts them.
    negated, steps = np.unique(-lowest[ranks], return_inverse=True)
    thresholds = -negated
    found, false = (np.cumsum(np.bincount(steps, event.weights * side)) for side in (event.happened, ~event.happened))
    return pd.DataFrame(
        {
            "threshold": np.append(np.inf, thresholds),
            "sensitivity": np.append(0.0, found / found[-1]),
            "specificity": np.append(1.0, 1 - false / false[-1]),
        }
    )


def roc_table(event: Event, alpha: float) -> pd.DataFrame:
    event.require_both_outcomes("an ROC curve")
    table = operating_points(event)
    area = event.area_under_curve(alpha)
    lower, upper = np.clip([area.lower, area.upper], 0, 1).tolist()
    table.attrs.update(auc=area.estimate, auc_lower=lower, auc_upper=upper)
    validated = np.mean([auc(scored).value for scored in event.scores.sets])
    if abs(validated - area.estimate) > _WORTH_A_NOTE:
        table.attrs["notes"] = [
            f"The curve pools the folds' risks as they were predicted. validate() gives an AUC of {validated:.3f}, "
            "since it leaves out the differences between the folds' base rates."
        ]
    return table


def read_thresholds(thresholds: Any) -> Floats:
    if thresholds is None:
        return np.arange(1, 100) / 100
    try:
        values = np.atleast_1d(np.asarray(thresholds, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not values.size or not ((values >= 0) & (values < 1)).all():
        raise ValueError(
            f"thresholds={thresholds!r} is not allowed; give risks from 0 to below 1, such as 0.1 for 10%."
        )
    return values


def _gains(event: Event, threshold: float) -> Floats:
    return np.where(event.happened, 1.0, -threshold / (1 - threshold))


def net_benefit(event: Event, threshold: float) -> Measure:
    """Vickers and Elkin's: true positives per row, less false positives at the threshold's odds."""
    return mean_of(_gains(event, threshold) * event.called(threshold), event.weights)


def net_benefit_table(event: Event, thresholds: Floats, alpha: float) -> pd.DataFrame:
    rows = []
    for threshold in thresholds:
        interval = event.interval(net_benefit(event, threshold), alpha)
        treat_all = np.average(_gains(event, threshold), weights=event.weights)
        rows.append((interval.estimate, interval.lower, interval.upper, treat_all, 0.0))
    columns = ["net_benefit", "lower", "upper", "treat_all", "treat_none"]
    return pd.DataFrame(rows, pd.Index(thresholds, name="threshold"), columns)


def calibration_bins(event: Event, bins: int, alpha: float) -> pd.DataFrame:
    bins = require_count("bins", bins, 1, MAX_BINS)
    edges = np.quantile(event.risk, np.arange(1, bins) / bins, weights=event.counts, method="inverted_cdf")
    group = np.unique(np.searchsorted(edges, event.risk), return_inverse=True)[1]
    rates = [event.rate(event.happened, group == k, alpha) for k in range(group.max() + 1)]
    table = pd.DataFrame(rates, columns=["observed", "lower", "upper"]).rename_axis("bin")
    table.insert(0, "n", np.bincount(group, event.counts))
    table.insert(1, "predicted", np.bincount(group, event.weights * event.risk) / np.bincount(group, event.weights))
    return table


def _spline(values: Floats, knots: Floats) -> Floats:
    """An intercept, the values, and the terms of a cubic spline that is linear beyond its outer knots."""
    columns = [np.ones(values.size), values]
    if knots.size >= 3:
        cubes = np.maximum(values[:, None] - knots, 0.0) ** 3
        differences = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
        columns += list((differences[:, :-1] - differences[:, -1:]).T)
    return np.column_stack(columns)


def smooth_calibration_table(event: Event, alpha: float) -> pd.DataFrame:
    """Logistic regression of the event on a spline of its predicted log odds, with as many knots as the rows bear."""
    from scipy.special import expit

    event.require_both_outcomes("a calibration curve")
    counts = event.counts

    def quantiles(shares: Any, weights: Floats = event.weights) -> Floats:
        return np.quantile(event.log_odds, shares, weights=weights, method="inverted_cdf")

    center = quantiles(0.5)
    spread = np.ptp(event.log_odds)
    ranks = merge_near_ties(event.log_odds)
    grid: Floats = np.linspace(quantiles(0.01), quantiles(0.99), _CURVE_POINTS)
    rarer = min(counts[event.happened].sum(), counts[~event.happened].sum())
    knot_sets = [np.unique(quantiles(_KNOTS[n])) for n in (4, 3) if n < 4 or rarer >= _EVENTS_FOR_FOUR_KNOTS]
    # Where most rows are nearly certain, knots do better among those that are in doubt.
    doubt = event.weights * np.maximum(event.risk * (1 - event.risk), 1e-12)
    knot_sets.append(np.unique(quantiles(_KNOTS[3], doubt)))
    knots: Floats = np.empty(0)
    design: Floats
    if not ranks.any():  # One prediction for all rows gives one point.
        grid = grid[:1]
        design = np.ones((1, 1))
        fit = logistic_regression(event.happened, np.ones((ranks.size, 1)), event.weights)
    else:
        for knots in *knot_sets, np.empty(0):
            basis, design = (_spline((x - center) / spread, (knots - center) / spread) for x in (event.log_odds, grid))
            fit = logistic_regression(event.happened, basis, event.weights)
            # Knots among rows of one outcome leave the curve free to swing there.
            at_knots = _spline((knots - center) / spread, (knots - center) / spread)
            if fit and all(event.variance(fit.combination(row))[0] < _LOOSEST**2 for row in at_knots):
                break
    if fit is None:
        warn(
            "The predictions separate the outcomes of these rows, so a smooth calibration curve does not exist. "
            "Use more rows, or the bins of calibration().",
            DataWarning,
        )
        fitted = lower = upper = np.full(grid.size, np.nan)
    else:
        fitted, lower, upper, _ = np.transpose([event.interval(fit.combination(row), alpha) for row in design])
    columns = {"predicted": grid, "observed": fitted, "lower": lower, "upper": upper}
    table = pd.DataFrame({name: expit(values) for name, values in columns.items()})
    table.attrs.update(knots=expit(knots).tolist() if knots.size >= 3 else [])
    return table
