"""The measures of a test where it operates, with their rows' contributions, so that models can be compared in them."""

from __future__ import annotations

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core.metrics import merge_near_ties
from mtclm_stats.validation.curves import operating_points
from mtclm_stats.validation.events import Event
from mtclm_stats.validation.sampling_error import Measure, mean_of

_ROUNDING = 1e-12
_REACH = 2.0  # The ROC curve's slope is taken over so many standard errors of the specificity, on each side.


def _two_samples(value: float, event: Event, of_cases: Floats, of_controls: Floats) -> Measure:
    """A measure that errs as the mean of one quantity over the cases does, plus that of another over the controls."""
    contributions = np.zeros(event.happened.size)
    for rows, values in (event.happened, of_cases), (~event.happened, of_controls):
        contributions[rows] = mean_of(values[rows], event.weights[rows]).contributions
    return Measure(value, contributions, event.happened.astype(np.int64))


def _shares_above(event: Event, among: Floats) -> Floats:
    """For each row, the share of some rows' weight with a higher risk. A tie counts half."""
    ranks = merge_near_ties(event.log_odds)
    shares = np.bincount(ranks, among) / among.sum()
    return np.asarray((1 - np.cumsum(shares) + shares / 2)[ranks])


def at_specificity(event: Event, specificity: float) -> dict[str, Measure]:
    """The sensitivity, and the area under the ROC curve from that specificity to 1."""
    if event.happened.all() or not event.happened.any():
        return dict.fromkeys(("sensitivity", "partial_auc"), Measure.undefined(event.happened.size))
    points, allowed = operating_points(event), 1 - specificity
    false, found = 1 - points["specificity"].to_numpy(), points["sensitivity"].to_numpy()

    def last_within(rate: float) -> int:
        return int(np.searchsorted(false, rate + _ROUNDING)) - 1

    chosen = last_within(allowed)
    called = 1.0 * event.called(points["threshold"].iloc[chosen])
    # The controls set the threshold. Each false call among them raises it, and so costs sensitivity.
    error = np.sqrt(allowed * specificity / event.counts[~event.happened].sum())
    low, high = np.clip([allowed - _REACH * error, allowed + _REACH * error], 0.0, 1.0)
    slope = (found[last_within(high)] - found[last_within(low)]) / (high - low)
    sensitivity = _two_samples(found[chosen], event, called, -slope * called)

    height = np.interp(allowed, false[chosen : chosen + 2], found[chosen : chosen + 2])
    area = np.trapezoid(np.append(found[: chosen + 1], height), np.append(false[: chosen + 1], allowed))
    controls_above, cases_above = (
        _shares_above(event, event.weights * rows) for rows in (~event.happened, event.happened)
    )
    of_cases, of_controls = np.maximum(allowed - controls_above, 0.0), -np.maximum(height - cases_above, 0.0)
    return {"sensitivity": sensitivity, "partial_auc": _two_samples(float(area), event, of_cases, of_controls)}
