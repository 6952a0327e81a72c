"""Sensitivity, specificity and predictive values, at a threshold or at a stated sensitivity or specificity.

A *triple* is an estimate with its lower and upper limits. Where a number has several sources of error, the distances
to the limits that each would give alone are added in squares, on each side (Zou and Donner's MOVER).
"""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.exceptions import require_number
from mtclm_stats.fitted.uncertainty import critical_value
from mtclm_stats.validation.curves import operating_points
from mtclm_stats.validation.events import Event

_ROUNDING = 1e-12
COUNTS = ("true_positives", "false_negatives", "false_positives", "true_negatives")


class Cutoff(NamedTuple):
    """How the threshold is set: `name` is "threshold", "sensitivity" or "specificity"."""

    name: str
    value: float


def read_cutoff(threshold: float | None, sensitivity: float | None, specificity: float | None) -> Cutoff:
    options = {"threshold": threshold, "sensitivity": sensitivity, "specificity": specificity}
    given = [(name, value) for name, value in options.items() if value is not None] or [("threshold", 0.5)]
    if len(given) > 1:
        raise ValueError(f"{given[0][0]}= and {given[1][0]}= each set the threshold; give one of them.")
    ((name, value),) = given
    if name == "threshold" and isinstance(value, Real) and value in (1, np.inf):  # An ROC curve has these too.
        return Cutoff(name, float(value))
    return Cutoff(name, require_number(name, value, 0.0, 1.0, closed=name == "threshold"))


def combined(estimate: float, alone: list[Floats]) -> Floats:
    """A triple, from the values that the number takes at the limits of each source of error."""
    distances = np.nan_to_num(np.array(alone) - estimate)
    below, above = np.linalg.norm(distances.min(axis=1).clip(max=0)), np.linalg.norm(distances.max(axis=1).clip(min=0))
    return np.clip([estimate, estimate - below, estimate + above], 0.0, 1.0)


def _propagated(function: Callable[..., Floats], *triples: Floats) -> Floats:
    """The triple of a function of independent estimates."""
    estimates = [triple[0] for triple in triples]
    with np.errstate(invalid="ignore"):
        alone = [function(*estimates[:k], triple[1:], *estimates[k + 1 :]) for k, triple in enumerate(triples)]
        return combined(float(function(*estimates)), alone)


def _predictive_value(hit_rate: Floats, other_hit_rate: Floats, share: Floats) -> Floats:
    """Bayes' rule: the chance that a call of a class is right, given both classes' hit rates and this one's share."""
    return hit_rate * share / (hit_rate * share + (1 - other_hit_rate) * (1 - share))


def _by_bayes_rule(event: Event, sensitivity: Floats, specificity: Floats, alpha: float) -> dict[str, Floats]:
    share = event.rate(event.happened, np.ones(event.happened.size, dtype=bool), alpha)
    stated = event.scores.sets[0].study.prevalence
    if stated is not None and np.isclose(share[0], stated, rtol=1e-9, atol=0):  # Not so in a subgroup, or for a level.
        share[:] = stated
    return {
        "ppv": _propagated(_predictive_value, sensitivity, specificity, share),
        "npv": _propagated(_predictive_value, specificity, sensitivity, 1 - share),
    }


def _at_threshold(event: Event, threshold: float, alpha: float) -> dict[str, Floats]:
    happened, called = event.happened, event.called(threshold)
    rows = {
        "threshold": np.array([threshold, np.nan, np.nan]),
        "sensitivity": event.rate(called, happened, alpha),
        "specificity": event.rate(~called, ~happened, alpha),
        "ppv": event.rate(happened, called, alpha),
        "npv": event.rate(~happened, ~called, alpha),
    }
    if event.scores.sets[0].study.prevalence is not None and happened.any() and not happened.all():
        rows |= _by_bayes_rule(event, rows["sensitivity"], rows["specificity"], alpha)
    cells = happened & called, happened & ~called, ~happened & called, ~happened & ~called
    return rows | {name: np.array([event.count(cell), np.nan, np.nan]) for name, cell in zip(COUNTS, cells)}


def _rate_at_quantile(rate: float, size: float, df: float, alpha: float) -> Floats:
    """The triple of a class's true rate at a threshold that one of its `size` rows set, which follows a beta law."""
    from scipy.special import betaincinv, ndtr

    hits, misses = rate * size, (1 - rate) * size
    tail = ndtr(-critical_value(df, alpha))  # Few clusters widen it, as t does.
    if misses < _ROUNDING * size:  # No limit lies above 1, so all of the error is allowed below.
        return np.array([rate, betaincinv(hits, 1.0, 2 * tail), 1.0])
    lower, upper = betaincinv(hits, misses + 1.0, [tail, 1 - tail])
    return np.array([rate, min(lower, rate), max(upper, rate)])


class StatedThreshold(NamedTuple):
    """The threshold that reaches a stated rate, and what is known of its error."""

    value: float
    limits: Floats  # Woodruff's.
    size: float  # The effective number of the rows that set it.
    df: float


def stated_threshold(event: Event, cutoff: Cutoff, alpha: float) -> StatedThreshold:
    """It is a quantile of one class's risks."""
    stated, target = cutoff
    points = operating_points(event).iloc[:: 1 if stated == "sensitivity" else -1]  # The stated rate now rises.

    def first_reaching(rate: float) -> float:
        return float(points["threshold"].iloc[min(np.searchsorted(points[stated], rate - _ROUNDING), len(points) - 1)])

    chosen = first_reaching(target)
    size, df = event.effective_size(event.called(chosen), event.happened == (stated == "sensitivity"))
    half = critical_value(df, alpha) * np.sqrt(target * (1 - target) / size)
    # The upper limit has a continuity correction. Risks are far apart there, and rounding up would widen it much.
    limits = first_reaching(target - half), first_reaching(max(target + half - 0.5 / size, target))
    return StatedThreshold(chosen, np.sort(limits), size, df)


def _at_stated_rate(event: Event, cutoff: Cutoff, alpha: float) -> dict[str, Floats]:
    """The threshold's error adds to that of the other class's rate."""
    stated, is_sensitivity = cutoff.name, cutoff.name == "sensitivity"
    other, its_rows = "specificity" if is_sensitivity else "sensitivity", event.happened != is_sensitivity
    threshold, limits, size, df = stated_threshold(event, cutoff, alpha)
    rows = _at_threshold(event, threshold, alpha)
    rows["threshold"][1:] = limits
    # The predictive values are those of the threshold that was chosen, whose own rates are not known exactly.
    at_chosen = {other: rows[other], stated: _rate_at_quantile(rows[stated][0], size, df, alpha)}
    rows |= _by_bayes_rule(event, at_chosen["sensitivity"], at_chosen["specificity"], alpha)
    hits = [event.called(limit)[its_rows] != is_sensitivity for limit in limits]
    rows[other] = combined(rows[other][0], [rows[other][1:], np.average(hits, axis=1, weights=event.weights[its_rows])])
    return rows


def accuracy_table(event: Event, cutoff: Cutoff, alpha: float) -> pd.DataFrame:
    if cutoff.name == "threshold":
        rows = _at_threshold(event, cutoff.value, alpha)
    elif event.happened.all() or not event.happened.any():
        rows = dict.fromkeys(_at_threshold(event, 0.5, alpha), np.full(3, np.nan))
    else:
        rows = _at_stated_rate(event, cutoff, alpha)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "lower", "upper"])
