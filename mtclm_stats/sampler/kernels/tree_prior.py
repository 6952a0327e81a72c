"""The prior for more than two tasks, or for branches, as one task sees it given the others.

As throughout the sampler, a task is one linear predictor, so each branch is one.

The uses of the used candidates come from a Pólya urn, so a set of tasks that shares some candidates is likelier to
share the next. The urn starts with every number of tasks equally likely.

A column's coefficient is scale × (√(1 − spread²) × sign + spread × normal), as in `slab`. Without those two humps, a
column could join a task with an effect near zero at no cost, and the urn would draw others after it. The signs have a
common one, and a task's loading is their correlation, so two tasks may also oppose each other. A term of d columns has
no humps, 1/d of the variance per column, and a common normal factor with the same loadings.
"""

from __future__ import annotations

import math

from numpy.random import Generator

from mtclm_stats._typing import Ints
from mtclm_stats.kernels.compiler import helper, pasted
from mtclm_stats.sampler.kernels.coefficient_moves import settle
from mtclm_stats.sampler.kernels.slab import log_scale_prior, spread_of
from mtclm_stats.sampler.kernels.state import (
    SCALE,
    SHARE,
    SPREAD,
    ChainState,
    Prior,
    SamplerData,
    SamplerWorkspace,
    TreeWorkspace,
)
from mtclm_stats.sampler.kernels.variates import logistic, softplus

ELSEWHERE, ALONE = range(2)  # In `TreeWorkspace.counts`.


@helper
def read_learnt(state: ChainState, tree: TreeWorkspace, prior: Prior, task: int) -> None:
    tree.scales[task] = math.exp(state.learnt[SCALE + task])
    unbounded = state.learnt[SCALE + tree.scales.size + task]
    tree.task_loadings[task] = math.sqrt(prior.most_correlation) * (2.0 * logistic(unbounded) - 1.0)


@helper
def count_uses(state: ChainState, tree: TreeWorkspace, task: int) -> None:
    tree.counts[ELSEWHERE] = tree.counts[ALONE] = 0
    for candidate in range(state.use.size):
        tree.elsewhere[tree.counts[ELSEWHERE]] = candidate
        tree.counts[ELSEWHERE] += state.use[candidate] & ~(1 << task) != 0
        tree.counts[ALONE] += state.use[candidate] == 1 << task


@pasted
def odds_of_first_use(tree: TreeWorkspace, prior: Prior, alone: int, share_odds: float) -> float:
    """The prior odds that a candidate is in this task alone against in none, if `alone` others are."""
    in_urn = alone + tree.counts[ELSEWHERE] + prior.urn_weight * tree.scales.size
    return share_odds * (alone + tree.base_weights[1]) / in_urn


@helper
def log_entry_odds(state: ChainState, tree: TreeWorkspace, prior: Prior, task: int, candidate: int) -> float:
    """The prior log odds that a candidate is in a task, given all other uses."""
    bit = 1 << task
    rest = state.use[candidate] & ~bit
    if not rest:
        alone = tree.counts[ALONE] - (state.use[candidate] == bit)
        return math.log(odds_of_first_use(tree, prior, alone, math.exp(state.learnt[SHARE])))
    size = 0
    for other_task in range(tree.scales.size):
        size += rest >> other_task & 1
    with_task, without = tree.base_weights[size + 1], tree.base_weights[size]
    for other in tree.elsewhere[: tree.counts[ELSEWHERE]]:
        if other != candidate:
            with_task += state.use[other] == rest | bit
            without += state.use[other] == rest
    return math.log(with_task / without)


@helper
def fill_slab_given(
    data: SamplerData,
    state: ChainState,
    work: SamplerWorkspace,
    tree: TreeWorkspace,
    prior: Prior,
    task: int,
    candidate: int,
    given: int,
) -> tuple[float, float, float]:
    """Fill the prior of a candidate's coefficients in a task, given those in other tasks among the bits `given`.

    Its density is that normal one times cosh(tilt + steepness × coefficient), which makes the humps. Returns the log
    normaliser, the tilt and the steepness.
    """
    first, size = data.candidates[candidate].first, data.candidates[candidate].size
    rest = state.use[candidate] & given & ~(1 << task)
    loading, scale = tree.task_loadings[task], tree.scales[task]
    if size == 1:
        variance = spread_of(state.learnt, prior) ** 2
        steepness = math.sqrt(1.0 - variance) / variance
        common_sign = 0.0  # Its expected value.
        for other in range(tree.scales.size if rest else 0):
            if rest >> other & 1:
                sign = 2.0 * logistic(2.0 * steepness * state.coef[other, first] / tree.scales[other]) - 1.0
                evidence = tree.task_loadings[other] * sign
                common_sign = (common_sign + evidence) / (1.0 + common_sign * evidence)
        tilt = math.atanh(loading * common_sign)
        work.prior_precision[first], work.prior_pull[first] = 1.0 / (variance * scale * scale), 0.0
        log_norm = 0.5 * (math.log(work.prior_precision[first]) - (1.0 - variance) / variance) - log_cosh(tilt)
        return log_norm, tilt, steepness / scale
    log_norm = 0.0
    for column in range(first, first + size):
        factor_precision, factor_pull = 1.0, 0.0
        for other in range(tree.scales.size if rest else 0):
            if rest >> other & 1:
                weight = tree.task_loadings[other] / (1.0 - tree.task_loadings[other] ** 2)
                factor_precision += weight * tree.task_loadings[other]
                factor_pull += weight * state.coef[other, column] / tree.scales[other]
        mean = scale * loading * factor_pull / factor_precision
        precision = size / (scale * scale * (1.0 - loading * loading * (1.0 - 1.0 / factor_precision)))
        work.prior_precision[column], work.prior_pull[column] = precision, precision * mean
        log_norm += 0.5 * (math.log(precision) - precision * mean * mean)
    return log_norm, 0.0, 0.0


@helper
def _log_slab(
    data: SamplerData,
    state: ChainState,
    work: SamplerWorkspace,
    tree: TreeWorkspace,
    prior: Prior,
    task: int,
    candidate: int,
    given: int,
) -> float:
    """The log density of `fill_slab_given` at the candidate's coefficients."""
    total, tilt, steepness = fill_slab_given(data, state, work, tree, prior, task, candidate, given)
    first = data.candidates[candidate].first
    for column in range(first, first + data.candidates[candidate].size):
        value = state.coef[task, column]
        total += value * (work.prior_pull[column] - 0.5 * work.prior_precision[column] * value)
    return total + log_cosh(tilt + steepness * state.coef[task, first])


@pasted
def log_cosh(value: float) -> float:
    return softplus(2.0 * value) - value - math.log(2.0)


@helper
def _log_density(
    data: SamplerData,
    state: ChainState,
    work: SamplerWorkspace,
    tree: TreeWorkspace,
    prior: Prior,
    task: int,
    members: Ints,
) -> float:
    """The terms of the prior that a task's scale and loading enter."""
    read_learnt(state, tree, prior, task)
    unbounded = state.learnt[SCALE + data.tasks.size + task]
    total = unbounded - 2.0 * softplus(unbounded)  # The loading is uniform.
    total += log_scale_prior(state.learnt, prior, data.tasks.size, data.candidates.size)
    for candidate in members:
        total += _log_slab(data, state, work, tree, prior, task, candidate, state.use[candidate])
    return total


@helper
def learn_task(
    data: SamplerData,
    state: ChainState,
    work: SamplerWorkspace,
    tree: TreeWorkspace,
    prior: Prior,
    task: int,
    members: Ints,
    adaptation: float,
    rng: Generator,
) -> None:
    """A Metropolis step on a task's scale, and one on its loading. `members` are the candidates in it."""
    current = _log_density(data, state, work, tree, prior, task, members)
    for at in range(SCALE + task, state.learnt.size, data.tasks.size):
        old = state.learnt[at]
        state.learnt[at] += state.steps[at] * rng.standard_normal()
        proposed = _log_density(data, state, work, tree, prior, task, members)
        current = settle(state, at, old, current, proposed, adaptation, rng)
    read_learnt(state, tree, prior, task)


@helper
def _log_spread_density(
    data: SamplerData, state: ChainState, work: SamplerWorkspace, tree: TreeWorkspace, prior: Prior
) -> float:
    total = state.learnt[SPREAD] - 2.0 * softplus(state.learnt[SPREAD])
    for candidate in range(state.use.size):
        for task in range(tree.scales.size if state.use[candidate] else 0):
            if state.use[candidate] >> task & 1:
                total += _log_slab(data, state, work, tree, prior, task, candidate, (1 << task) - 1)
    return total


@helper
def learn_spread(
    data: SamplerData,
    state: ChainState,
    work: SamplerWorkspace,
    tree: TreeWorkspace,
    prior: Prior,
    adaptation: float,
    rng: Generator,
) -> None:
    """A Metropolis step."""
    old = state.learnt[SPREAD]
    current = _log_spread_density(data, state, work, tree, prior)
    state.learnt[SPREAD] += state.steps[SPREAD] * rng.standard_normal()
    proposed = _log_spread_density(data, state, work, tree, prior)
    settle(state, SPREAD, old, current, proposed, adaptation, rng)
