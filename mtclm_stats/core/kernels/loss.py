"""Margins and slope gradients for any link, and the logit's loss with its derivatives.

A row between thresholds ζ_lo and ζ_hi loses softplus(η − ζ_hi) + softplus(ζ_lo − η) − log(1 − exp(−gap)).
So each threshold is a logistic regression on its two adjacent groups of levels, whose terms are called *edges*,
and each middle group adds a gap term.
"""

import math

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.kernels.compiler import helper, kernel
from mtclm_stats.core.kernels.elementary import exp, log_sum
from mtclm_stats.core.kernels.tables import CURVATURE, GAP_CURVATURE, MARGIN, Records
from mtclm_stats.core.kernels.vectors import add_scaled, dot


@helper
def start_predictors(offsets: Floats, eta: Floats) -> None:
    """`offsets` has a row per linear predictor, or none."""
    for q in range(eta.shape[0]):
        out = eta[q]
        for i in range(out.size):
            out[i] = offsets[q, i] if offsets.shape[0] else 0.0


@helper
def edge_margins(cuts: Records, thresholds: Floats, eta: Floats, edges: Floats) -> None:
    """Fill `MARGIN` with z, how far each edge lies on the wrong side of its threshold; and `CURVATURE` with −|z|."""
    for k in range(cuts.size):
        cut, threshold = cuts[k], thresholds[k]
        linear = eta[cut.predictor, cut.low : cut.high]
        z, negated = edges[MARGIN, cut.first_edge :], edges[CURVATURE, cut.first_edge :]
        below = cut.middle - cut.low
        for i in range(linear.size):
            margin = linear[i] - threshold
            z[i] = margin if i < below else -margin
            negated[i] = -abs(margin)


@kernel
def margins(
    xt: Floats,
    offsets: Floats,
    slots: Records,
    spans: Records,
    cuts: Records,
    index: Ints,
    values: Floats,
    eta: Floats,
    edges: Floats,
) -> None:
    """Fill `eta` and then `edges`, at the parameters `index` with these `values`."""
    n_slopes = index.size - cuts.size
    start_predictors(offsets, eta)
    for v in range(n_slopes):
        if values[v] == 0.0:
            continue
        j = index[v] // slots.size
        slot = slots[index[v] - j * slots.size]
        for q in range(slot.start, slot.stop):
            rows = spans[q]
            add_scaled(values[v], xt[j, rows.start :], eta[q, rows.start : rows.stop])
    edge_margins(cuts, values[n_slopes:], eta, edges)


@helper
def logistic_terms(edges: Floats) -> None:
    """Prepare `edges` for `derivatives`. From Python, NumPy does this, which saves compiling it for a single fit."""
    small, tail = edges[CURVATURE], edges[GAP_CURVATURE]
    for i in range(small.size):
        small[i] = exp(small[i])
    for i in range(small.size):
        tail[i] = log_sum(1.0, small[i])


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
    """Return the logit's loss, given exp(−|z|) in `CURVATURE` and its log1p in `GAP_CURVATURE`.

    Fills those two rows with what their names say, `residual` with the derivative in each linear predictor,
    the end of `out` with that in the thresholds, and `losses` with each threshold's share of the loss.
    """
    first = out.size - cuts.size
    for q in range(residual.shape[0]):
        slope = residual[q]
        for i in range(slope.size):
            slope[i] = 0.0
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


@kernel
def slope_gradient(
    xt: Floats, slots: Records, spans: Records, residual: Floats, index: Ints, count: int, out: Floats
) -> None:
    """Fill `out` with the derivative in the first `count` entries of `index`."""
    for v in range(count):
        j = index[v] // slots.size
        slot = slots[index[v] - j * slots.size]
        total = 0.0
        for q in range(slot.start, slot.stop):
            rows = spans[q]
            total += dot(xt[j, rows.start : rows.stop], residual[q, rows.start :])
        out[v] = total
