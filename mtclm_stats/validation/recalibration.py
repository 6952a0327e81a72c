"""Regressions of the observed outcome on the predicted log odds."""

from __future__ import annotations

from itertools import islice
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.active_set import cholesky
from mtclm_stats.core.minimise import newton_iterates
from mtclm_stats.validation.sampling_error import Measure

_COLLINEAR = 1e-11  # The share of a column's information that those before it must leave.
_MOST_STEPS = 30  # Newton's method takes under 15 where an optimum exists.
CONSTANT = 1e-6  # A spread of log odds within the solvers' tolerance.


class Regression(NamedTuple):
    """A fitted calibration model, with each row's contribution to its parameters."""

    params: Floats
    covariance: Floats
    contributions: Floats  # Rows by parameters.

    def combination(self, loadings: Floats) -> Measure:
        variance = float(loadings @ self.covariance @ loadings)
        return Measure(float(loadings @ self.params), self.contributions @ loadings, model_variance=variance)


class _Margins(NamedTuple):
    """A row's probability is σ(reached) − σ(exceeded): that of its level or worse, less that of a worse one."""

    reached: Floats  # The two margins' design rows.
    exceeded: Floats
    lowest: Bools  # Rows on the lowest level, which is always reached, and on the highest, which is never exceeded.
    highest: Bools

    def at(self, params: Floats) -> tuple[Floats, Floats]:
        return np.where(self.lowest, np.inf, self.reached @ params), np.where(
            self.highest, -np.inf, self.exceeded @ params
        )

    def loss(self, params: Floats, weights: Floats) -> float:
        reached, exceeded = self.at(params)
        if (reached <= exceeded).any():
            return np.inf
        losses = np.logaddexp(0, -reached) + np.logaddexp(0, exceeded) - np.log(-np.expm1(exceeded - reached))
        return float(weights @ losses)

    def derivatives(self, params: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Each row's weighted score, and the information."""
        from scipy.special import expit

        reached, exceeded = self.at(params)
        below = expit(-reached)
        above = expit(exceeded)
        gap = self.reached - self.exceeded
        pull = np.exp(exceeded - reached) / -np.expm1(exceeded - reached)
        scores = below[:, None] * self.reached - above[:, None] * self.exceeded + pull[:, None] * gap
        curvatures = (self.reached, below * (1 - below)), (self.exceeded, above * (1 - above)), (gap, pull * (1 + pull))
        information = np.sum([(rows.T * (weights * curvature)) @ rows for rows, curvature in curvatures], axis=0)
        return weights[:, None] * scores, information


def _maximise(margins: _Margins, weights: Floats, params: Floats) -> Regression | None:
    """Newton's method on a concave likelihood; None if it has no maximum."""

    def derivatives_at(params: Floats) -> tuple[Floats, Floats]:
        scores, information = margins.derivatives(params, weights)
        return -scores.sum(axis=0), cholesky(information)

    for point in islice(newton_iterates(lambda x: margins.loss(x, weights), derivatives_at, params), _MOST_STEPS):
        if point.value < 1e-6 * weights.min():  # The fit is perfect.
            break
        if np.abs(point.step).max() < 1e-8 * (1 + np.abs(point.x).max()):
            scores, information = margins.derivatives(point.x, weights)
            if not (point.factor.diagonal() ** 2 > _COLLINEAR * information.diagonal() + 1e-30).all():
                break
            covariance = np.linalg.inv(information)
            return Regression(point.x + point.step, covariance, scores @ covariance)
    return None


def logistic_regression(event: Bools, design: Floats, weights: Floats) -> Regression | None:
    """None where the columns separate the events from the rest."""
    margins = _Margins(design, design, lowest=~event, highest=event)
    return _maximise(margins, weights, np.zeros(design.shape[1]))


def calibration_line(levels: Ints, log_odds: Floats, weights: Floats) -> tuple[Measure, Measure]:
    """The first intercept and the slope in logit P(Y > k) = a_k + b · log_odds[:, k].

    With two levels this is logistic regression on the predicted log odds. For a proportional-odds model the columns
    differ by constants, and it is the ordinal regression on the linear predictor. Right predictions of any model
    have a slope of 1. Both are undefined if the predictions are constant or separate the levels.
    """
    undefined = Measure.undefined(levels.size)
    present, levels = np.unique(levels, return_inverse=True)
    if present.size < 2:
        return undefined, undefined
    n_thresholds = present.size - 1
    shares = weights / weights.sum()
    log_odds = log_odds[:, present[:-1]]
    center = shares @ log_odds
    spread = np.sqrt(shares @ ((log_odds - center) ** 2).mean(axis=1))
    if not spread > CONSTANT:
        return undefined, undefined
    scaled = (log_odds - center) / spread
    rows = np.arange(levels.size)
    reached, exceeded = (
        np.column_stack([np.eye(n_thresholds)[cut], scaled[rows, cut]])
        for cut in (np.maximum(levels - 1, 0), np.minimum(levels, n_thresholds - 1))
    )
    totals = np.bincount(levels, shares)
    start = np.append(np.log(np.cumsum(totals[::-1])[::-1][1:] / np.cumsum(totals)[:-1]), 0.0)
    fit = _maximise(_Margins(reached, exceeded, lowest=levels == 0, highest=levels == n_thresholds), weights, start)
    if fit is None:
        return undefined, undefined
    first = np.eye(n_thresholds + 1)[0]
    slope = np.eye(n_thresholds + 1)[-1] / spread
    return fit.combination(first - center[0] * slope), fit.combination(slope)


def calibration_in_the_large(event: Bools, log_odds: Floats, weights: Floats) -> Measure:
    """The intercept of a logistic regression with the predicted log odds as its offset."""
    from scipy.optimize import brentq
    from scipy.special import expit

    if event.all() or not event.any():
        return Measure.undefined(event.size)
    reach = np.abs(log_odds).max() + 100.0
    shift = brentq(lambda a: weights @ (event - expit(a + log_odds)), -reach, reach, xtol=1e-13, maxiter=500)
    risk = expit(shift + log_odds)
    if not (information := float(weights @ (risk * (1 - risk)))):
        return Measure.undefined(event.size)
    return Measure(shift, weights * (event - risk) / information, model_variance=1 / information)


def log_observed_expected(event: Bools, log_odds: Floats, weights: Floats) -> Measure:
    """The logarithm of the events' number over the sum of their risks."""
    from scipy.special import expit

    risk = expit(log_odds)
    observed, expected = weights @ event, weights @ risk
    with np.errstate(divide="ignore", invalid="ignore"):
        return Measure(float(np.log(observed / expected)), weights * (event / observed - risk / expected))
