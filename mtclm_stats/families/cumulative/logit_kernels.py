"""The edges' margins for any link, and the logit's loss with its derivatives.

A row between thresholds ζ_lo and ζ_hi loses softplus(η − ζ_hi) + softplus(ζ_lo − η) − log(1 − exp(−gap)).
So each threshold is a logistic regression on its two adjacent groups of levels, whose terms are called *edges*,
and each middle group adds a gap term.
"""

import math

from mtclm_stats._typing import Floats, Records
from mtclm_stats.kernels.arrays import CURVATURE, GAP_CURVATURE, MARGIN
from mtclm_stats.kernels.compiler import helper, kernel, pasted
from mtclm_stats.kernels.elementary import exp, log_of_sum


@kernel
def edge_margins(cuts: Records, thresholds: Floats, eta: Floats, edges: Floats) -> None:
    """Fill `MARGIN` with z, how far each edge lies on the wrong side of its threshold."""
    for k in range(cuts.size):
        cut, threshold = cuts[k], thresholds[k]
        linear = eta[cut.predictor, cut.low : cut.high]
        z = edges[MARGIN, cut.first_edge :]
        below = cut.middle - cut.low
        for i in range(linear.size):
            margin = linear[i] - threshold
            z[i] = margin if i < below else -margin


@pasted
def clear_residuals(cuts: Records, residual: Floats) -> None:
    for k in range(cuts.size):
        cleared = residual[cuts[k].predictor, cuts[k].low : cuts[k].high]
        for i in range(cleared.size):
            cleared[i] = 0.0


@helper
def _exponentials(edges: Floats) -> None:
    """For each edge's z, put exp(−|z|) in `CURVATURE` and its log1p in `GAP_CURVATURE`."""
    z, small, tail = edges[MARGIN], edges[CURVATURE], edges[GAP_CURVATURE]
    for i in range(small.size):
        small[i] = exp(-abs(z[i]))
    for i in range(small.size):
        tail[i] = log_of_sum(1.0, small[i])


@kernel
def derivatives(
    weights: Floats,
    scales: Floats,
    cuts: Records,
    values: Floats,
    edges: Floats,
    residual: Floats,
    losses: Floats,
    out: Floats,
) -> float:
    """Return the logit's loss, given the edges' `MARGIN`.

    Fills their `CURVATURE` and `GAP_CURVATURE`, `residual` with the derivative in each linear predictor,
    the end of `out` with that in the thresholds, and `losses` with each threshold's share of the loss.
    """
    first = out.size - cuts.size
    _exponentials(edges)
    clear_residuals(cuts, residual)
    overall = 0.0
    for k in range(cuts.size):
        cut, scale = cuts[k], scales[k]
        w = weights[cut.low : cut.high]
        slope = residual[cut.predictor, cut.low :]
        z = edges[MARGIN, cut.first_edge :]
        small = edges[CURVATURE, cut.first_edge :]
        tail = edges[GAP_CURVATURE, cut.first_edge :]
        below = cut.middle - cut.low
        loss = 0.0
        total = 0.0
        for i in range(w.size):
            weight = scale * w[i]
            inverse = 1.0 / (1.0 + small[i])
            positive = z[i] > 0.0
            loss += weight * (tail[i] + (z[i] if positive else 0.0))
            pull = weight * inverse * (1.0 if positive else small[i])
            pull = pull if i < below else -pull
            slope[i] += pull
            total += pull
            small[i] *= weight * inverse * inverse
        out[first + k] = -total
        total = 0.0
        if cut.follows and cut.predictor == cuts[k - 1].predictor:
            gap = values[first + k] - values[first + k - 1]
            if not gap > 0.0:
                return math.inf
            odds = 1.0 / math.expm1(min(gap, 700.0))
            for i in range(below):
                total += w[i]
                tail[i] = w[i] * (scale * odds * (1.0 + odds))
            loss += scale * total * math.log1p(odds)
            total *= scale * odds
        elif cut.follows:
            lower = edges[MARGIN, cut.first_edge - below :]
            lower_slope = residual[cuts[k - 1].predictor, cut.low :]
            for i in range(below):
                gap = -z[i] - lower[i]
                if not gap > 0.0:
                    return math.inf
                odds = 1.0 / math.expm1(min(gap, 700.0))
                pull = scale * w[i] * odds
                loss += scale * w[i] * math.log1p(odds)
                tail[i] = pull * (1.0 + odds)
                slope[i] += pull
                lower_slope[i] -= pull
                total += pull
        if cut.follows:
            out[first + k] -= total
            out[first + k - 1] += total
        losses[k] = loss
        overall += loss
    return overall
