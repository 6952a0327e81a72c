"""The slab as a mixture of normals, and the density of the prior's learnt parameters.

A used coefficient is scale × (√(1 − spread²) × sign + spread × normal): two humps that leave zero as the spread
falls, and one normal at a spread of 1. Signs and normals have the same correlation between the tasks. A small share
of the candidates comes from one of two wide normals instead. A term of d columns has no humps, and 1/d of the variance
per column.

A column's whole slab is moved by scale × lean · loadings, so that columns which vary together may act together.
"""

from __future__ import annotations

import math

from mtclm_stats._typing import Floats, Records
from mtclm_stats.kernels.compiler import helper, pasted
from mtclm_stats.sampler.kernels.state import (
    BOTH,
    CORRELATION,
    FIRST,
    FIRST_ONLY,
    ONE,
    SCALE,
    SECOND,
    SECOND_ONLY,
    SHARE,
    SPREAD,
    WIDE,
    ZERO,
    ChainState,
    Prior,
    SamplerData,
    SamplerWorkspace,
)
from mtclm_stats.sampler.kernels.variates import logistic, softplus


@helper
def _set_component(
    slab: Records, c: int, use: int, mean: tuple[float, float], sd: tuple[float, float], correlation: float
) -> None:
    component = slab[c]
    component.use = use
    first_sd, second_sd = sd[0] if use & FIRST else 1.0, sd[1] if use & SECOND else 1.0
    first_mean, second_mean = mean[0] if use & FIRST else 0.0, mean[1] if use & SECOND else 0.0
    correlation = correlation if use == BOTH else 0.0
    unshared = 1.0 - correlation * correlation
    component.precision[0] = 1.0 / (unshared * first_sd * first_sd)
    component.precision[1] = 1.0 / (unshared * second_sd * second_sd)
    component.cross_precision = -correlation / (unshared * first_sd * second_sd)
    component.pull[0] = component.precision[0] * first_mean + component.cross_precision * second_mean
    component.pull[1] = component.precision[1] * second_mean + component.cross_precision * first_mean
    component.log_norm = -math.log(first_sd * second_sd * math.sqrt(unshared))
    component.log_norm -= 0.5 * (component.pull[0] * first_mean + component.pull[1] * second_mean)


@helper
def spread_of(learnt: Floats, prior: Prior) -> float:
    return prior.least_spread + (1.0 - prior.least_spread) * logistic(learnt[SPREAD])


@helper
def fill_slab(slab: Records, learnt: Floats, prior: Prior, n_tasks: int, humps: bool) -> None:
    """Spell out the mixture. The weights are odds against a candidate's being unused."""
    correlation = prior.most_correlation * (2.0 * logistic(learnt[CORRELATION]) - 1.0)
    spread = spread_of(learnt, prior) if humps else 1.0
    first, second = math.exp(learnt[SCALE]), math.exp(learnt[SCALE + 1])
    hump = math.sqrt(1.0 - spread * spread)
    log_narrow = -softplus(learnt[WIDE])
    log_use_total = math.log(1.0 + math.exp(learnt[FIRST_ONLY]) + math.exp(learnt[SECOND_ONLY]))
    wide_parts = (prior.wide_factor, 1.0 - prior.dominant_share), (prior.dominant_factor, prior.dominant_share)
    c = ZERO
    for use in range(FIRST, 1 << n_tasks):
        log_odds = learnt[SHARE]
        if n_tasks > 1:
            log_odds -= log_use_total
            if use != BOTH:
                log_odds += learnt[FIRST_ONLY if use == FIRST else SECOND_ONLY]
        for factor, share in wide_parts:
            _set_component(slab, c, use, (0.0, 0.0), (factor * first, factor * second), correlation)
            slab[c].log_weight = log_odds + log_narrow + learnt[WIDE] + math.log(share)
            c += 1
        n_humps = 1
        if humps:
            n_humps = 4 if use == BOTH else 2
        for h in range(n_humps):
            sign = 1.0 if h % 2 else -1.0
            agreement = 1.0 if h < 2 else -1.0
            share = 0.25 * (1.0 + agreement * correlation) if n_humps == 4 else 1.0 / n_humps
            mean = (sign * hump * first, sign * agreement * hump * second)
            _set_component(slab, c, use, mean, (spread * first, spread * second), correlation)
            slab[c].log_weight = log_odds + log_narrow + math.log(share)
            c += 1


@helper
def slab_mean(loadings: Floats, lean: Floats, learnt: Floats, task: int) -> float:
    """Where a task's slab is centred for a column with these loadings."""
    total = 0.0
    for k in range(loadings.size):
        total += lean[task, k] * loadings[k]
    return total * math.exp(learnt[SCALE + task]) if total else 0.0


@helper
def _shift_slab(slab: Records, first_mean: float, second_mean: float, out: Records) -> Records:
    """The slab moved to these means, in `out`; or the slab itself, if it stays."""
    if first_mean == 0.0 and second_mean == 0.0:
        return slab
    for c in range(slab.size):
        out[c] = slab[c]
        component = out[c]
        first, second = first_mean if component.use & FIRST else 0.0, second_mean if component.use & SECOND else 0.0
        first_pull = component.precision[0] * first + component.cross_precision * second
        second_pull = component.precision[1] * second + component.cross_precision * first
        component.log_norm -= first * (component.pull[0] + 0.5 * first_pull)
        component.log_norm -= second * (component.pull[1] + 0.5 * second_pull)
        component.pull[0] += first_pull
        component.pull[1] += second_pull
    return out


@pasted
def slab_of(data: SamplerData, state: ChainState, work: SamplerWorkspace, candidate: int, row: int) -> Records:
    """A candidate's own slab. It lasts until that `row` of the scratch space is used again."""
    if data.candidates[candidate].size > 1:
        return work.term_slab
    loadings = data.loadings[data.candidates[candidate].first]
    first = slab_mean(loadings, state.lean, state.learnt, ZERO)
    second = slab_mean(loadings, state.lean, state.learnt, ONE)
    return _shift_slab(work.column_slab, first, second, work.own_slabs[row])


@helper
def log_slab_prior(learnt: Floats, prior: Prior) -> float:
    """The log density of the slab's shape on its unbounded scales, up to a constant."""
    total = 0.0
    # The logit of a Beta(1, b) variable has the log density x − (1 + b) softplus(x).
    for at, rate in ((WIDE, prior.wide_rate), (SPREAD, 1.0), (CORRELATION, 1.0)):
        total += learnt[at] - (1.0 + rate) * softplus(learnt[at])
    return total


@helper
def log_scale_prior(learnt: Floats, prior: Prior, n_tasks: int, n_candidates: int) -> float:
    """The log density of the equally correlated log scales given the share of used candidates, up to a constant."""
    typical = math.log(prior.signal_median) - 0.5 * math.log1p(n_candidates * logistic(learnt[SHARE]))
    total = squares = 0.0
    for task in range(n_tasks):
        deviation = (learnt[SCALE + task] - typical) / prior.signal_log_sd
        total += deviation
        squares += deviation * deviation
    correlation = prior.signal_correlation
    return -0.5 * (squares - correlation * total * total / (1.0 + (n_tasks - 1) * correlation)) / (1.0 - correlation)


@helper
def log_intercept_prior(log_sd: float, prior: Prior) -> float:
    """The log density of a random intercept's log standard deviation, up to a constant."""
    return log_sd - 2.0 * softplus(2.0 * (log_sd - math.log(prior.intercept_scale)) - math.log(3.0))


@helper
def component_densities(slab: Records, coef: Floats, first: int, size: int, use: int, out: Floats) -> None:
    """Each component's weighted log density at a used candidate's coefficients, without what the slab cannot change."""
    for c in range(slab.size):
        component = slab[c]
        if component.use != use:
            out[c] = -math.inf
            continue
        total = component.log_weight + size * component.log_norm
        for column in range(first, first + size):
            a, b = coef[0, column], coef[1, column]
            square = component.precision[0] * a * a + component.precision[1] * b * b
            total += component.pull[0] * a + component.pull[1] * b
            total -= size * (0.5 * square + component.cross_precision * a * b)
        out[c] = total
