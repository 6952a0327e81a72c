"""The loss of cumulative logit tasks and its derivatives.

A row between thresholds ζ_lo and ζ_hi loses softplus(η − ζ_hi) + softplus(ζ_lo − η) − log(1 − exp(−gap)).
So each threshold is a logistic regression on its two adjacent levels, whose terms are called *edges*,
and each middle level adds a gap term. `Problem.cuts` and `Problem.reach` describe the tables used here.
"""

import math

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.kernels.compiler import kernel
from mtclm_stats.core.kernels.vectors import add_scaled, dot


@kernel
def margins(xt: Floats, reach: Ints, cuts: Ints, index: Ints, values: Floats, eta: Floats, edges: Floats) -> None:
    """Fill `edges[0]` with each edge's softplus argument z, and `edges[1]` with −|z|."""
    width = reach.shape[0]
    n_slopes = index.size - cuts.shape[0]
    for q in range(eta.shape[0]):
        out = eta[q]
        for i in range(out.size):
            out[i] = 0.0
    for v in range(n_slopes):
        value = values[v]
        if value == 0.0:
            continue
        j = index[v] // width
        t = index[v] - j * width
        for q in range(reach.shape[1]):
            add_scaled(value, xt[j, reach[t, q, 0] :], eta[q, reach[t, q, 0] : reach[t, q, 1]])
    for k in range(cuts.shape[0]):
        threshold = values[n_slopes + k]
        linear = eta[cuts[k, 0], cuts[k, 1] : cuts[k, 3]]
        z = edges[0, cuts[k, 4] :]
        negated = edges[1, cuts[k, 4] :]
        below = cuts[k, 2] - cuts[k, 1]
        for i in range(linear.size):
            margin = linear[i] - threshold
            z[i] = margin if i < below else -margin
            negated[i] = -abs(margin)


@kernel
def derivatives(
    weights: Floats,
    scales: Floats,
    cuts: Ints,
    values: Floats,
    edges: Floats,
    residual: Floats,
    losses: Floats,
    out: Floats,
) -> float:
    """Return the loss, given exp(−|z|) in `edges[1]` and its log1p in `edges[2]`.

    Fills `residual` with the derivative in each linear predictor, the end of `out` with that in the
    thresholds, `edges[1]` with the edges' curvature, and `edges[2]` with the gap terms' curvature.
    `losses` gets each threshold's share of the loss.
    """
    first = out.size - cuts.shape[0]
    for q in range(residual.shape[0]):
        slope = residual[q]
        for i in range(slope.size):
            slope[i] = 0.0
    overall = 0.0
    for k in range(cuts.shape[0]):
        w = weights[cuts[k, 1] : cuts[k, 3]]
        slope = residual[cuts[k, 0], cuts[k, 1] :]
        z = edges[0, cuts[k, 4] :]
        small = edges[1, cuts[k, 4] :]
        tail = edges[2, cuts[k, 4] :]
        below = cuts[k, 2] - cuts[k, 1]
        scale = scales[k]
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
        if cuts[k, 5] != 0 and cuts[k, 0] == cuts[k - 1, 0]:
            gap = values[first + k] - values[first + k - 1]
            if not gap > 0.0:
                return math.inf
            odds = 1.0 / math.expm1(gap)
            for i in range(below):
                total += w[i]
                tail[i] = w[i] * (scale * odds * (1.0 + odds))
            loss += scale * total * math.log1p(odds)
            total *= scale * odds
        elif cuts[k, 5] != 0:
            lower = edges[0, cuts[k, 4] - below :]
            lower_slope = residual[cuts[k - 1, 0], cuts[k, 1] :]
            for i in range(below):
                gap = -z[i] - lower[i]
                if not gap > 0.0:
                    return math.inf
                odds = 1.0 / math.expm1(gap)
                pull = scale * w[i] * odds
                loss += scale * w[i] * math.log1p(odds)
                tail[i] = pull * (1.0 + odds)
                slope[i] += pull
                lower_slope[i] -= pull
                total += pull
        if cuts[k, 5] != 0:
            out[first + k] -= total
            out[first + k - 1] += total
        losses[k] = loss
        overall += loss
    return overall


@kernel
def slope_gradient(xt: Floats, reach: Ints, residual: Floats, index: Ints, count: int, out: Floats) -> None:
    """Fill `out` with the derivative in the first `count` entries of `index`."""
    width = reach.shape[0]
    for v in range(count):
        j = index[v] // width
        t = index[v] - j * width
        total = 0.0
        for q in range(reach.shape[1]):
            total += dot(xt[j, reach[t, q, 0] : reach[t, q, 1]], residual[q, reach[t, q, 0] :])
        out[v] = total
