"""The moves that keep the list: joint draws of its coefficients, a stretch of them all, and the learnt prior."""

from __future__ import annotations

import math

from numpy.random import Generator

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.kernels.compiler import helper, pasted
from mtclm_stats.sampler.kernels.cluster_sums import absorbed, let_intercepts_follow
from mtclm_stats.sampler.kernels.row_sums import (
    add_column,
    column_cross,
    columns_of,
    fill_gram,
    log_likelihood,
    set_coefficient,
)
from mtclm_stats.sampler.kernels.slab import (
    component_densities,
    fill_slab,
    log_intercept_prior,
    log_scale_prior,
    log_slab_prior,
    slab_mean,
    slab_of,
)
from mtclm_stats.sampler.kernels.state import (
    BLOCK,
    CORRELATION,
    FIRST,
    FIRST_ONLY,
    INTERCEPT_SD,
    ONE,
    SCALE,
    SECOND,
    SECOND_ONLY,
    SHARE,
    ZERO,
    ChainState,
    Prior,
    SamplerData,
    SamplerWorkspace,
)
from mtclm_stats.sampler.kernels.variates import choose, draw_normal, factorise, log_gamma_variate, normalise, shuffle

_ACCEPTANCE = 0.4


@helper
def slab_density(data: SamplerData, state: ChainState, work: SamplerWorkspace, candidate: int) -> tuple[float, Floats]:
    """The slab's log density at a used candidate, and its components' probabilities."""
    slab = slab_of(data, state, work, candidate, ZERO)
    odds = work.odds[0][: slab.size]
    component_densities(
        slab, state.coef, data.candidates[candidate].first, data.candidates[candidate].size, state.use[candidate], odds
    )
    return normalise(odds), odds


@helper
def draw_components(data: SamplerData, state: ChainState, work: SamplerWorkspace, used: Ints, rng: Generator) -> None:
    """Given its component, a candidate's prior is normal."""
    for candidate in used:
        _, odds = slab_density(data, state, work, candidate)
        work.component[candidate] = choose(odds, rng)


@helper
def fill_priors(data: SamplerData, state: ChainState, work: SamplerWorkspace, task: int, used: Ints) -> None:
    """What `draw_blocks` needs to know of the candidates' components."""
    for candidate in used:
        first, size = data.candidates[candidate].first, data.candidates[candidate].size
        component = slab_of(data, state, work, candidate, ZERO)[work.component[candidate]]
        for column in range(first, first + size):
            other = state.coef[1 - task, column]
            work.prior_precision[column] = size * component.precision[task]
            work.prior_pull[column] = component.pull[task] - size * component.cross_precision * other


@helper
def _draw_block(
    data: SamplerData, state: ChainState, work: SamplerWorkspace, prior: Prior, task: int, columns: Ints, rng: Generator
) -> None:
    """Draw some of a task's coefficients jointly, with an intercept that shifts all its thresholds."""
    extent = data.tasks[task]
    rows = slice(extent.first_row, extent.end_row)
    ones = data.ones[rows]
    last = columns.size
    fill_gram(data, work, state.coef, task, columns, ZERO)
    work.gram[last, last] = work.score[last] = 0.0
    for i in range(extent.first_row, extent.end_row):
        work.gram[last, last] += work.curvature[task, i]
        work.score[last] += work.residual[task, i]
    if data.clusters.size:
        work.gram[last, last] -= absorbed(data, work, task, ones, 0.0, ones, 0.0)
    for k in range(extent.first_cut, extent.end_cut):
        work.gram[last, last] += prior.threshold_sd**-2.0
        work.score[last] += prior.threshold_sd**-2.0 * state.thresholds[k]
    for a in range(last):
        column = columns[a]
        work.gram[last, a] = column_cross(data, work, task, column, -ONE)
        work.score[last] += work.gram[last, a] * state.coef[task, column]
        if work.candidate_of[column] < 0:
            work.gram[a, a] += prior.fixed_sd**-2.0
        else:
            work.gram[a, a] += work.prior_precision[column]
            work.score[a] += work.prior_pull[column]
    factorise(work.gram, work.score, ZERO, last + 1)
    draw_normal(work.gram, work.score, ZERO, last + 1, rng)
    for a in range(last):
        set_coefficient(data, work, state.coef, task, columns[a], work.score[a])
    for k in range(extent.first_cut, extent.end_cut):
        state.thresholds[k] -= work.score[last]
    add_column(-work.score[last], ones, 0.0, work.curvature[task][rows], work.residual[task][rows])
    if data.clusters.size:
        let_intercepts_follow(data, work, task, work.score[last], ones, 0.0)


@helper
def draw_blocks(
    data: SamplerData, state: ChainState, work: SamplerWorkspace, prior: Prior, task: int, used: Ints, rng: Generator
) -> None:
    """Draw all of a task's fixed columns, and as many of its used ones as fill the last block."""
    count = ZERO
    for column in data.fixed:
        if data.exists[task, column]:
            work.members[count] = column
            count += 1
    n_fixed = count
    for candidate in used:
        if state.use[candidate] >> task & 1:
            for column in columns_of(data, candidate):
                work.members[count] = column
                count += 1
    shuffle(work.members, ZERO, n_fixed, rng)
    shuffle(work.members, n_fixed, count, rng)
    for start in range(0, n_fixed + 1, BLOCK):
        _draw_block(data, state, work, prior, task, work.members[start : min(start + BLOCK, count)], rng)


@helper
def adapted(step: float, accepted: bool, adaptation: float) -> float:
    return step * math.exp(adaptation * (accepted - _ACCEPTANCE))


@pasted
def settle(
    state: ChainState, at: int, old: float, current: float, proposed: float, adaptation: float, rng: Generator
) -> float:
    """Accept a learnt parameter's new value by Metropolis's rule, or put `old` back. Returns the log density there."""
    accepted = proposed - current > -rng.standard_exponential()
    state.steps[at] = adapted(state.steps[at], accepted, adaptation)
    if not accepted:
        state.learnt[at] = old
    return proposed if accepted else current


@helper
def stretch(
    data: SamplerData,
    state: ChainState,
    work: SamplerWorkspace,
    prior: Prior,
    task: int,
    used: Ints,
    whole: int,
    adaptation: float,
    rng: Generator,
) -> None:
    """Multiply a task's used coefficients and random intercepts by one factor; if `whole`, its thresholds too.

    The Pólya–Gamma variables pin this direction when the levels are nearly separable, so the move uses the likelihood
    itself. The scales of their priors go along, so that those densities and the Jacobian cancel.
    """
    extent = data.tasks[task]
    n_tasks = data.tasks.size
    n_candidates = data.candidates.size
    log_factor = state.stretch_steps[task, whole] * rng.standard_normal()
    factor, threshold_factor = math.exp(log_factor), math.exp(whole * log_factor)
    old_scale = state.learnt[SCALE + task]
    gain = log_likelihood(data, work, state.thresholds, task, factor, threshold_factor)
    gain -= log_likelihood(data, work, state.thresholds, task, 1.0, 1.0)
    gain -= log_scale_prior(state.learnt, prior, n_tasks, n_candidates)
    state.learnt[SCALE + task] += log_factor
    gain += log_scale_prior(state.learnt, prior, n_tasks, n_candidates)
    for k in range(extent.first_cut, extent.end_cut):
        gain += whole * log_factor - 0.5 * (threshold_factor**2 - 1.0) * (state.thresholds[k] / prior.threshold_sd) ** 2
    if data.clusters.size:
        log_sd = state.learnt[INTERCEPT_SD + task]
        gain += log_intercept_prior(log_sd + log_factor, prior) - log_intercept_prior(log_sd, prior)
    accepted = gain > -rng.standard_exponential()
    state.stretch_steps[task, whole] = adapted(state.stretch_steps[task, whole], accepted, adaptation)
    if not accepted:
        state.learnt[SCALE + task] = old_scale
        return
    for k in range(extent.first_cut, extent.end_cut):
        state.thresholds[k] *= threshold_factor
    for candidate in used:
        for column in columns_of(data, candidate):
            state.coef[task, column] *= factor
    for i in range(extent.first_row, extent.end_row):
        work.selected_eta[task, i] *= factor
    if data.clusters.size:
        state.learnt[INTERCEPT_SD + task] += log_factor
        for cluster in range(state.intercepts.shape[1]):
            state.intercepts[task, cluster] *= factor


@helper
def fill_slabs(work: SamplerWorkspace, learnt: Floats, prior: Prior, n_tasks: int) -> None:
    for slab, humps in ((work.column_slab, True), (work.term_slab, False)):
        if slab.size:
            fill_slab(slab, learnt, prior, n_tasks, humps)


@helper
def _log_prior(data: SamplerData, state: ChainState, work: SamplerWorkspace, prior: Prior, used: Ints) -> float:
    fill_slabs(work, state.learnt, prior, data.tasks.size)
    total = log_slab_prior(state.learnt, prior) + log_scale_prior(
        state.learnt, prior, data.tasks.size, data.candidates.size
    )
    for candidate in used:
        density, _ = slab_density(data, state, work, candidate)
        total += density
    return total


@helper
def _move_learnt(state: ChainState, prior: Prior, at: int, change: float) -> float:
    """Change a parameter. A scale's lean gives way, so that the slab's means stay where the coefficients are.

    Returns the change in the lean's log density, with the log Jacobian.
    """
    state.learnt[at] += change
    gain = 0.0
    if at >= SCALE:
        lean = state.lean[at - SCALE]
        for factor in range(lean.size):
            old = lean[factor]
            lean[factor] *= math.exp(-change)
            gain -= change + 0.5 * (lean[factor] ** 2 - old**2) / prior.lean_sd**2
    return gain


@helper
def learn_slab(
    data: SamplerData,
    state: ChainState,
    work: SamplerWorkspace,
    prior: Prior,
    used: Ints,
    adaptation: float,
    rng: Generator,
) -> None:
    """A Metropolis step on each of the slab's parameters, with the candidates' components summed out."""
    current = _log_prior(data, state, work, prior, used)
    for at in range(CORRELATION, SCALE + data.tasks.size):
        change = state.steps[at] * rng.standard_normal()
        gain = _move_learnt(state, prior, at, change)
        proposed = _log_prior(data, state, work, prior, used)
        accepted = gain + proposed - current > -rng.standard_exponential()
        state.steps[at] = adapted(state.steps[at], accepted, adaptation)
        if accepted:
            current = proposed
        else:
            _move_learnt(state, prior, at, -change)


@helper
def learn_lean(
    data: SamplerData, state: ChainState, work: SamplerWorkspace, prior: Prior, used: Ints, rng: Generator
) -> None:
    """Given the candidates' components, the lean on each factor is normal."""
    for task in range(data.tasks.size):
        scale = math.exp(state.learnt[SCALE + task])
        for factor in range(data.loadings.shape[1]):
            precision = prior.lean_sd**-2.0
            slope = -precision * state.lean[task, factor]
            for candidate in used:
                if data.candidates[candidate].size > 1 or not state.use[candidate] >> task & 1:
                    continue
                column = data.candidates[candidate].first
                component = work.column_slab[work.component[candidate]]
                loadings = data.loadings[column]
                deviation = state.coef[task, column] - slab_mean(loadings, state.lean, state.learnt, task)
                other = state.coef[1 - task, column] - slab_mean(loadings, state.lean, state.learnt, 1 - task)
                excess = (
                    component.precision[task] * deviation + component.cross_precision * other - component.pull[task]
                )
                slope += scale * loadings[factor] * excess
                precision += (scale * loadings[factor]) ** 2 * component.precision[task]
            state.lean[task, factor] += slope / precision + rng.standard_normal() / math.sqrt(precision)


@helper
def learn_uses(state: ChainState, prior: Prior, used: Ints, rng: Generator) -> None:
    """Draw the shares of the three uses from their conjugate distribution."""
    first = second = 0
    for candidate in used:
        first += state.use[candidate] == FIRST
        second += state.use[candidate] == SECOND
    both = log_gamma_variate(prior.use_concentration + used.size - first - second, rng)
    state.learnt[FIRST_ONLY] = log_gamma_variate(prior.use_concentration + first, rng) - both
    state.learnt[SECOND_ONLY] = log_gamma_variate(prior.use_concentration + second, rng) - both


@helper
def learn_share(data: SamplerData, state: ChainState, prior: Prior, n_used: int, rng: Generator) -> None:
    """Propose the share of used candidates from its conjugate distribution. The scales' prior depends on it too."""
    n_tasks, n_candidates, learnt = data.tasks.size, data.candidates.size, state.learnt
    old = learnt[SHARE]
    current = log_scale_prior(learnt, prior, n_tasks, n_candidates)
    learnt[SHARE] = log_gamma_variate(1.0 + n_used, rng)
    learnt[SHARE] -= log_gamma_variate(prior.share_rate + n_candidates - n_used, rng)
    if log_scale_prior(learnt, prior, n_tasks, n_candidates) - current < -rng.standard_exponential():
        learnt[SHARE] = old
