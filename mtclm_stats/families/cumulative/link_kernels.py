"""The loss and its derivatives for the links other than the logit. See docs/internals/algorithms.md.

With S = 1 − F and g = log(F / S), a row between the margins a < b loses
−log F(b) − log S(a) − log(1 − exp(g(a) − g(b))).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from mtclm_stats._typing import Floats, Records
from mtclm_stats.families.cumulative.logit_kernels import clear_residuals
from mtclm_stats.kernels.arrays import (
    CLOGLOG,
    CURVATURE,
    GAP_CURVATURE,
    LOG_ODDS,
    LOSS,
    MARGIN,
    OTHER_CURVATURE,
    PROBIT,
    RATE,
    SLOPE,
    STEEPEST,
)
from mtclm_stats.kernels.compiler import helper, inlined, kernel
from mtclm_stats.kernels.elementary import exp, exp_parts, log_of_sum, polynomial

_DENSITY_AT_ZERO = 1 / math.sqrt(2 * math.pi)
_PIVOT = 4.0  # t = (z − pivot) / (z + pivot) maps the margins from 0 to infinity onto −1 to 1.


def _scaled_excess(t: float) -> float:
    """The normal hazard's excess over the margin z, times z + pivot; it is smooth in t."""
    z = _PIVOT * (1 + t) / (1 - t)
    if z < 1.0:
        return (2 * _DENSITY_AT_ZERO * math.exp(-z * z / 2) / math.erfc(z / math.sqrt(2)) - z) * (z + _PIVOT)
    excess = 0.0
    for k in range(600, 0, -1):  # Laplace's continued fraction.
        excess = k / (z + excess)
    return excess * (z + _PIVOT)


# Degree 25 gives each half the 13 coefficients that `polynomial` takes.
_EXCESS_SERIES = chebyshev.cheb2poly(chebyshev.chebinterpolate(np.vectorize(_scaled_excess), 25)).tolist()
_EVEN_TERMS, _ODD_TERMS = tuple(_EXCESS_SERIES[::2]), tuple(_EXCESS_SERIES[1::2])


class Tail(NamedTuple):
    """Minus the log probability of one side of a margin, the size of its derivative, and its second derivative."""

    loss: float
    rate: float
    curvature: float


@inlined
def _normal_tails(z: float) -> tuple[Tail, Tail]:
    """The two sides of a margin: F, then S."""
    size = abs(z)
    inverse = 1.0 / (size + _PIVOT)
    t = (size - _PIVOT) * inverse
    excess = (polynomial(_EVEN_TERMS, t * t) + t * polynomial(_ODD_TERMS, t * t)) * inverse
    hazard = size + excess
    density = _DENSITY_AT_ZERO * exp(-0.5 * size * size)
    beyond = density / hazard
    rate = density / (1.0 - beyond)
    bulk = Tail(-log_of_sum(1.0, -beyond), rate, rate * (rate + size))
    rare = Tail(0.5 * size * size + log_of_sum(hazard * (1 / _DENSITY_AT_ZERO), 0.0), hazard, hazard * excess)
    return (bulk, rare) if z > 0.0 else (rare, bulk)


@inlined
def _gumbel_tails(z: float) -> tuple[Tail, Tail]:
    """The two sides for F = 1 − exp(−exp(z)). Beyond `STEEPEST`, the loss continues as a parabola."""
    t = exp(min(z, STEEPEST))
    past = max(z - STEEPEST, 0.0)
    above = Tail(t * (1.0 + past + 0.5 * past * past), t * (1.0 + past), t)
    power, fraction = exp_parts(-t)
    if t < 0.01:  # Series, where the closed forms cancel.
        rest = t * (0.5 + t * (1 / 12 - t * t * (1 / 720 - t * t * (1 / 30240))))
        rate = 1.0 - t + rest
        loss = t - z
        large = 1.0
        small = rest - t
        curvature = rate * rest
    else:
        large = 1.0 - power
        small = -power * fraction
        rate = t * (power - small) / (large + small)
        loss = 0.0
        curvature = rate * (rate + t - 1.0)
        if t > 1.0:
            large = 1.0
            small = small - power
    logarithm = log_of_sum(large, small)
    return Tail(loss + (logarithm if t < 0.01 else -logarithm), rate, curvature), above


@inlined
def _store(edges: Floats, edge: int, its_side: Tail, other: Tail) -> None:
    edges[LOSS, edge], edges[RATE, edge], edges[CURVATURE, edge] = its_side.loss, its_side.rate, its_side.curvature
    edges[LOG_ODDS, edge] = other.loss - its_side.loss
    edges[SLOPE, edge] = its_side.rate + other.rate
    edges[OTHER_CURVATURE, edge] = other.curvature


@helper
def _fill_tails(link: int, cuts: Records, edges: Floats) -> None:
    """Each edge's own side of its threshold, and what a middle group also needs of the other side."""
    if link == PROBIT:
        for edge in range(edges.shape[1]):
            other, its_side = _normal_tails(edges[MARGIN, edge])
            _store(edges, edge, its_side, other)
        return
    for k in range(cuts.size):  # The two log-log links are mirror images.
        cut = cuts[k]
        sides = edges[SLOPE, cut.first_edge :]  # The row holds these signs until `_store` fills it.
        below = cut.middle - cut.low
        for i in range(cut.high - cut.low):
            sides[i] = 1.0 if (i >= below) == (link == CLOGLOG) else -1.0
    for edge in range(edges.shape[1]):
        side = edges[SLOPE, edge]
        gentle, steep = _gumbel_tails(side * edges[MARGIN, edge])
        _store(edges, edge, steep if side > 0.0 else gentle, gentle if side > 0.0 else steep)


@kernel
def link_derivatives(
    link: int,
    weights: Floats,
    scales: Floats,
    cuts: Records,
    edges: Floats,
    residual: Floats,
    losses: Floats,
    out: Floats,
) -> float:
    """Like the logit's `derivatives`."""
    first = out.size - cuts.size
    _fill_tails(link, cuts, edges)
    for k in range(cuts.size):
        cut = cuts[k]
        loss = 0.0
        if cut.follows:  # A middle group's gap term adds to the rates and curvatures of both its edges.
            w = weights[cut.low : cut.middle]
            upper = edges[:, cut.first_edge :]
            lower = edges[:, cut.first_edge - w.size :]
            all_odds = edges[GAP_CURVATURE, cut.first_edge :]  # Odds first, and at last the gap's curvature.
            crossed = 0
            for i in range(w.size):
                gap = upper[LOG_ODDS, i] + lower[LOG_ODDS, i]
                crossed += not gap > 0.0
                power, fraction = exp_parts(-gap)
                all_odds[i] = (power + power * fraction) / ((1.0 - power) - power * fraction)
            if crossed:
                return math.inf
            for i in range(w.size):
                loss += w[i] * log_of_sum(1.0, all_odds[i])
            for i in range(w.size):
                odds = all_odds[i]
                slope = upper[SLOPE, i]
                lower_slope = lower[SLOPE, i]
                stiffness = odds * (1.0 + odds)
                upper[RATE, i] += odds * slope
                lower[RATE, i] += odds * lower_slope
                upper[CURVATURE, i] += odds * (upper[CURVATURE, i] - upper[OTHER_CURVATURE, i])
                lower[CURVATURE, i] += odds * (lower[CURVATURE, i] - lower[OTHER_CURVATURE, i])
                upper[CURVATURE, i] += stiffness * slope * (slope - lower_slope)
                lower[CURVATURE, i] += stiffness * lower_slope * (lower_slope - slope)
                all_odds[i] = scales[k] * w[i] * stiffness * slope * lower_slope
        losses[k] = loss
    clear_residuals(cuts, residual)
    overall = 0.0
    for k in range(cuts.size):
        cut = cuts[k]
        scale = scales[k]
        loss = losses[k]
        total = 0.0
        w = weights[cut.low : cut.high]
        pulls = residual[cut.predictor, cut.low :]
        own_loss, rate = edges[LOSS, cut.first_edge :], edges[RATE, cut.first_edge :]
        curvature = edges[CURVATURE, cut.first_edge :]
        below = cut.middle - cut.low
        for i in range(w.size):
            pull = scale * w[i] * (rate[i] if i < below else -rate[i])
            loss += w[i] * own_loss[i]
            total += pull
            pulls[i] += pull
            curvature[i] = scale * w[i] * max(curvature[i], 0.0)  # It is negative only by rounding.
        out[first + k] = -total
        losses[k] = scale * loss
        overall += scale * loss
    return overall
