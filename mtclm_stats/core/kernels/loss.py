"""Margins and slope gradients for any link, and the logit's loss with its derivatives.

A row between thresholds ζ_lo and ζ_hi loses softplus(η − ζ_hi) + softplus(ζ_lo − η) − log(1 − exp(−gap)).
So each threshold is a logistic regression on its two adjacent groups of levels, whose terms are called *edges*,
and each middle group adds a gap term.
"""

import math

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.kernels.compiler import helper, kernel
from mtclm_stats.core.kernels.elementary import exp, log_sum
from mtclm_stats.core.kernels.inlining import pasted
from mtclm_stats.core.kernels.tables import CURVATURE, GAP_CURVATURE, MARGIN, Records
from mtclm_stats.core.kernels.vectors import add_multiples, add_scaled, dot, dots


@pasted
def _add_slot(xt: Floats, first_row: int, width: int, slot: int, index: Ints, values: Floats, out: Floats) -> None:
    """Add the columns of one of at most two slots. They wait until there are four, which share a pass over the rows."""
    waiting, x, amounts = 0, (out, out, out, out), (0.0, 0.0, 0.0, 0.0)
    for v in range(index.size):
        if index[v] & (width - 1) == slot and values[v] != 0.0:
            x = xt[index[v] >> (width - 1), first_row:], x[0], x[1], x[2]
            amounts = values[v], amounts[0], amounts[1], amounts[2]
            waiting = (waiting + 1) % 4
            if waiting == 0:
                add_multiples(amounts, x, out)
    for k in range(waiting):
        add_scaled(amounts[k], x[k], out)


@pasted
def _dot_slot(xt: Floats, first_row: int, width: int, slot: int, index: Ints, residual: Floats, out: Floats) -> None:
    """The transpose of `_add_slot`."""
    waiting, x, entries = 0, (residual, residual, residual, residual), (0, 0, 0, 0)
    for v in range(index.size):
        if index[v] & (width - 1) == slot:
            x = xt[index[v] >> (width - 1), first_row:], x[0], x[1], x[2]
            entries = v, entries[0], entries[1], entries[2]
            waiting = (waiting + 1) % 4
            if waiting == 0:
                products = dots(x, residual)
                for k in range(4):
                    out[entries[k]] += products[k]
    for k in range(waiting):
        out[entries[k]] += dot(residual, x[k])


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
    """Fill `MARGIN` with z, how far each edge's row lies on the wrong side of its threshold; and `CURVATURE` with −|z|.

    `offsets` has a row per linear predictor, or none.
    """
    n_slopes = index.size - cuts.size
    for q in range(eta.shape[0]):
        out = eta[q]
        for i in range(out.size):
            out[i] = offsets[q, i] if offsets.shape[0] else 0.0
    if slots.size <= 2:
        for s in range(slots.size):
            for q in range(slots[s].start, slots[s].stop):
                rows = spans[q]
                _add_slot(xt, rows.start, slots.size, s, index[:n_slopes], values, eta[q, rows.start : rows.stop])
    else:
        for v in range(n_slopes):
            if values[v] == 0.0:
                continue
            j, s = divmod(index[v], slots.size)
            for q in range(slots[s].start, slots[s].stop):
                rows = spans[q]
                add_scaled(values[v], xt[j, rows.start :], eta[q, rows.start : rows.stop])
    for k in range(cuts.size):
        cut, threshold = cuts[k], values[n_slopes + k]
        linear = eta[cut.predictor, cut.low : cut.high]
        z, negated = edges[MARGIN, cut.first_edge :], edges[CURVATURE, cut.first_edge :]
        below = cut.middle - cut.low
        for i in range(linear.size):
            margin = linear[i] - threshold
            z[i] = margin if i < below else -margin
            negated[i] = -abs(margin)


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
        out[v] = 0.0
    if slots.size <= 2:
        for s in range(slots.size):
            for q in range(slots[s].start, slots[s].stop):
                rows = spans[q]
                _dot_slot(xt, rows.start, slots.size, s, index[:count], residual[q, rows.start : rows.stop], out)
    else:
        for v in range(count):
            j, s = divmod(index[v], slots.size)
            for q in range(slots[s].start, slots[s].stop):
                rows = spans[q]
                out[v] += dot(xt[j, rows.start : rows.stop], residual[q, rows.start :])
