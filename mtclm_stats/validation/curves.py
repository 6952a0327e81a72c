"""The numbers behind ROC curves, decision curves and smooth calibration curves, for one predicted event."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.core.metrics import FARTHEST, NEAR_TIE, log_odds_above, merge_near_ties
from mtclm_stats.data.labels import as_label, match
from mtclm_stats.exceptions import DataError, DataWarning, listing, warn
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.uncertainty import critical_value
from mtclm_stats.validation.measures import concordance
from mtclm_stats.validation.new_data import StudyOptions, in_subset, score_study
from mtclm_stats.validation.recalibration import logistic_regression
from mtclm_stats.validation.sampling_error import mean_of
from mtclm_stats.validation.scored import Scored

_KNOTS = {4: (0.05, 0.35, 0.65, 0.95), 3: (0.1, 0.5, 0.9)}  # Harrell's quantiles.
_EVENTS_FOR_FOUR_KNOTS = 50
_LOOSEST = 3.0  # The largest standard error of the log odds at a knot.
_CURVE_POINTS = 100


class Event(NamedTuple):
    """Whether an event happened to each of the scored rows, and its predicted risk."""

    name: str
    happened: Bools
    log_odds: Floats
    risk: Floats
    scored: Scored

    @property
    def weights(self) -> Floats:
        return self.scored.weights

    def called(self, threshold: float) -> Bools:
        """The rows whose risk is at least the threshold, or would be but for rounding."""
        from scipy.special import logit

        return (self.risk >= threshold) | (self.log_odds >= logit(threshold) - NEAR_TIE)

    def require_both_outcomes(self, purpose: str) -> None:
        if self.happened.all() or not self.happened.any():
            which = "All" if self.happened.any() else "None"
            raise DataError(f"{which} of these rows have the event ({self.name}); {purpose} needs rows of both kinds.")


def first_level(description: Description, level: Any) -> int:
    """The lowest level that has the event: disease, or else the label `level` or a worse one."""
    if level is None:
        return description.n_healthy
    labels = description.outcome.labels
    first = int(match([as_label(level)], labels, ignore_case=True)[0])
    if first < 1:
        raise ValueError(f"level={level!r} is not allowed; choose from {listing(labels[1:])}.")
    return first


def event_of(scored: Scored, name: str, first: int) -> Event:
    from scipy.special import expit

    if first == scored.n_healthy:
        return Event(name, scored.diseased, scored.disease_log_odds, 0.0 - np.expm1(scored.log_healthy), scored)
    logs, n_healthy = scored.logs, scored.n_healthy
    scored.require_levels(f"The event {name!r}", n_healthy if first > n_healthy else 0)
    if first > n_healthy and not scored.staged[scored.diseased].all():
        raise DataError(f"Unstaged rows may or may not have the event {name!r}. Leave level= out.")
    if first > n_healthy:  # How the healthy divide may be unknown.
        logs = np.column_stack([scored.log_healthy, logs[:, n_healthy:]])
    log_odds = np.clip(log_odds_above(logs)[:, first - scored.logs.shape[1]], -FARTHEST, FARTHEST)
    return Event(name, scored.levels >= first, log_odds, expit(log_odds), scored)


def roc_table(event: Event, alpha: float) -> pd.DataFrame:
    event.require_both_outcomes("an ROC curve")
    ranks = merge_near_ties(event.log_odds)
    sampling = event.scored.sampling
    lowest = np.full(ranks.max() + 1, np.inf)
    np.minimum.at(lowest, ranks, event.risk)
    # From the highest risk down. Risks that round to 1 make one step, since no threshold parts them.
    negated, steps = np.unique(-lowest[ranks], return_inverse=True)
    thresholds = -negated
    found, false = (np.cumsum(np.bincount(steps, event.weights * side)) for side in (event.happened, ~event.happened))
    table = pd.DataFrame(
        {
            "threshold": np.append(np.inf, thresholds),
            "sensitivity": np.append(0.0, found / found[-1]),
            "specificity": np.append(1.0, 1 - false / false[-1]),
        }
    )
    area = sampling.interval(concordance(event.happened.astype(np.int64), ranks, event.weights), alpha)
    lower, upper = np.clip([area.lower, area.upper], 0, 1).tolist()
    table.attrs.update(event=event.name, auc=area.estimate, auc_lower=lower, auc_upper=upper)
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


def net_benefit_table(event: Event, thresholds: Floats, alpha: float) -> pd.DataFrame:
    """Vickers and Elkin's net benefit: true positives per row, less false positives at the threshold's odds."""
    sampling = event.scored.sampling
    rows = []
    for threshold in thresholds:
        gain = np.where(event.happened, 1.0, -threshold / (1 - threshold))
        interval = sampling.interval(mean_of(gain * event.called(threshold), event.weights), alpha)
        rows.append((interval.estimate, interval.lower, interval.upper, np.average(gain, weights=event.weights), 0.0))
    columns = ["net_benefit", "lower", "upper", "treat_all", "treat_none"]
    table = pd.DataFrame(rows, pd.Index(thresholds, name="threshold"), columns)
    table.attrs["event"] = event.name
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
    sampling, counts = event.scored.sampling, event.scored.counts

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
            if fit and all(sampling.variance(fit.combination(row)) < _LOOSEST**2 for row in at_knots):
                break
    if fit is None:
        warn(
            "The predictions separate the outcomes of these rows, so a smooth calibration curve does not exist. "
            "Use more rows, or the bins of calibration().",
            DataWarning,
        )
        fitted = half = np.full(grid.size, np.nan)
    else:
        fitted = design @ fit.params
        errors = np.sqrt([sampling.variance(fit.combination(row)) for row in design])
        half = critical_value(sampling.df, alpha) * errors
    columns = {"predicted": grid, "observed": fitted, "lower": fitted - half, "upper": fitted + half}
    table = pd.DataFrame({name: expit(values) for name, values in columns.items()})
    table.attrs.update(event=event.name, knots=expit(knots).tolist() if knots.size >= 3 else [])
    return table


def read_event(fitted: Fitted, new: Any, endog: Any, level: Any, options: StudyOptions) -> Event:
    """Disease, or else the label `level` or a worse one, in new rows or in the fit's own."""
    description = fitted.description
    first = first_level(description, level)
    scored = score_study(fitted, new, endog, options, screening_only=first == description.n_healthy)
    scored = in_subset(scored, options.subset)
    scored.sampling.check()
    return event_of(scored, "disease" if level is None else description.or_worse(first), first)
