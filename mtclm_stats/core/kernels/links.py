"""The loss and its derivatives for the links other than the logit. docs/solvers.md derives the formulas.

With S = 1 − F and g = log(F / S), a row between the margins a < b loses
−log F(b) − log S(a) − log(1 − exp(g(a) − g(b))).
"""

import math
from typing import NamedTuple

from mtclm_stats._typing import Floats
from mtclm_stats.core.kernels.compiler import helper, kernel
from mtclm_stats.core.kernels.tables import CLOGLOG, CURVATURE, GAP_CURVATURE, MARGIN, PROBIT, STEEPEST, Records

_ROOT_HALF = math.sqrt(0.5)
_DENSITY = 1 / math.sqrt(2 * math.pi)


class Tail(NamedTuple):
    """Minus the log probability of one side of a margin, the size of its derivative, and its second derivative."""

    loss: float
    rate: float
    curvature: float


@helper
def _normal_tails(z: float) -> tuple[Tail, Tail]:
    size = abs(z)
    density, beyond = _DENSITY * math.exp(-0.5 * size * size), 0.5 * math.erfc(size * _ROOT_HALF)
    if size < 6.0:
        loss, excess = -math.log(beyond), density / beyond - size
    else:  # Laplace's continued fraction, for the hazard's excess over the margin.
        excess = 0.0
        for k in range(30, 0, -1):
            excess = k / (size + excess)
        loss = 0.5 * size * size + math.log((size + excess) / _DENSITY)
    rate = density / (1.0 - beyond)
    bulk = Tail(-math.log1p(-beyond), rate, rate * (rate + size))
    rare = Tail(loss, size + excess, (size + excess) * excess)
    return (bulk, rare) if z > 0.0 else (rare, bulk)


@helper
def _gumbel_tails(z: float) -> tuple[Tail, Tail]:
    """For F = 1 − exp(−exp(z))."""
    t, past = math.exp(min(z, STEEPEST)), max(z - STEEPEST, 0.0)
    above = Tail(t * (1.0 + past + 0.5 * past * past), t * (1.0 + past), t)
    if t < 0.01:  # Series, where the closed forms cancel.
        rest = t * (0.5 + t * (1 / 12 - t * t * (1 / 720 - t * t / 30240)))
        rate = 1.0 - t + rest
        return Tail(math.log(rate) + t - z, rate, rate * rest), above
    survival = math.exp(-t)
    below = -math.expm1(-t)
    rate = t * survival / below
    return Tail(-math.log1p(-survival) if t > 1.0 else -math.log(below), rate, rate * (rate + t - 1.0)), above


@helper
def tails(link: int, z: float) -> tuple[Tail, Tail]:
    """The two sides of a margin: F, then S."""
    if link == PROBIT:
        return _normal_tails(z)
    below, above = _gumbel_tails(z if link == CLOGLOG else -z)
    return (below, above) if link == CLOGLOG else (above, below)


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
    """Like the logit's `derivatives`, from `MARGIN` alone."""
    first = out.size - cuts.size
    for q in range(residual.shape[0]):
        for i in range(residual.shape[1]):
            residual[q, i] = 0.0
    overall = 0.0
    for k in range(cuts.size):
        cut, loss, total = cuts[k], 0.0, 0.0
        last = k + 1 == cuts.size or not cuts[k + 1].follows
        # A middle group's rows are taken once, at the threshold above them.
        for i in range(cut.low, cut.high if last else cut.middle):
            edge, weight = cut.first_edge + i - cut.low, scales[k] * weights[i]
            if i >= cut.middle:
                own = tails(link, edges[MARGIN, edge])[1]
                loss += weight * own.loss
                pull, curvature = -own.rate, own.curvature
            else:
                own, other = tails(link, -edges[MARGIN, edge])
                loss += weight * own.loss
                pull, curvature = own.rate, own.curvature
                if cut.follows:
                    lower_edge = edge - (cut.middle - cut.low)
                    lower_other, lower = tails(link, edges[MARGIN, lower_edge])
                    gap = (other.loss - lower.loss) + (lower_other.loss - own.loss)
                    if not gap > 0.0:
                        return math.inf
                    odds = 1.0 / math.expm1(gap) if gap < 700.0 else 0.0
                    slope, lower_slope = own.rate + other.rate, lower.rate + lower_other.rate
                    stiffness = odds * (1.0 + odds)
                    loss += weight * (lower.loss + math.log1p(odds))
                    pull += odds * slope
                    curvature += odds * (own.curvature - other.curvature) + stiffness * slope * (slope - lower_slope)
                    lower_pull = weight * (lower.rate + odds * lower_slope)
                    lower_curvature = lower.curvature + odds * (lower.curvature - lower_other.curvature)
                    lower_curvature += stiffness * lower_slope * (lower_slope - slope)
                    residual[cuts[k - 1].predictor, i] -= lower_pull
                    out[first + k - 1] += lower_pull
                    edges[CURVATURE, lower_edge] = weight * max(lower_curvature, 0.0)
                    edges[GAP_CURVATURE, edge] = weight * stiffness * slope * lower_slope
            residual[cut.predictor, i] += weight * pull
            total += weight * pull
            edges[CURVATURE, edge] = weight * max(curvature, 0.0)
        out[first + k], losses[k] = -total, loss
        overall += loss
    return overall
