"""One sweep over a tree. A branch's Pólya–Gamma variables depend on its siblings, so the tasks take turns."""

from __future__ import annotations

import math

from numpy.random import Generator

from mtclm_stats._typing import Ints
from mtclm_stats.kernels.compiler import helper, kernel, pasted
from mtclm_stats.kernels.references import by_reference
from mtclm_stats.sampler.kernels.coefficient_moves import draw_blocks, learn_share, stretch
from mtclm_stats.sampler.kernels.inclusion_moves import draw_visits
from mtclm_stats.sampler.kernels.row_sums import (
    allow_for_siblings,
    augment,
    fill_gram,
    moments,
    refresh_predictors,
    set_coefficient,
)
from mtclm_stats.sampler.kernels.slab import spread_of
from mtclm_stats.sampler.kernels.state import (
    SHARE,
    UNUSED,
    ZERO,
    ChainState,
    DrawBuffer,
    Prior,
    SamplerData,
    SamplerWorkspace,
    TreeWorkspace,
)
from mtclm_stats.sampler.kernels.sweep import THOROUGH, list_used, record
from mtclm_stats.sampler.kernels.tree_prior import (
    ALONE,
    ELSEWHERE,
    count_uses,
    fill_slab_given,
    learn_spread,
    learn_task,
    log_cosh,
    log_entry_odds,
    odds_of_first_use,
    read_learnt,
)
from mtclm_stats.sampler.kernels.variates import draw_normal, factorise, logistic


@helper
def _log_odds(
    data: SamplerData,
    state: ChainState,
    work: SamplerWorkspace,
    tree: TreeWorkspace,
    prior: Prior,
    task: int,
    candidate: int,
    rng: Generator,
) -> float:
    """The log odds that a candidate is in a task, with its coefficients there integrated out.

    It also draws the hump that they would come from, and leaves their posterior under it for `_place`.
    """
    first, size = data.candidates[candidate].first, data.candidates[candidate].size
    log_odds = log_entry_odds(state, tree, prior, task, candidate)
    log_norm, tilt, steepness = fill_slab_given(data, state, work, tree, prior, task, candidate, state.use[candidate])
    for a in range(size):
        work.members[a] = first + a
    fill_gram(data, work, state.coef, task, work.members[:size], ZERO)
    for a in range(size):
        work.gram[a, a] += work.prior_precision[first + a]
        work.score[a] += work.prior_pull[first + a]
    # A hump adds ±steepness to the score, and so ±shift × score to what `factorise` returns. The odds swap that for
    # the sum over both humps. A term has none, and a steepness of 0.
    shift = steepness / work.gram[0, 0]
    tilt += shift * work.score[0]
    sign = 1.0 if rng.random() < logistic(2.0 * tilt) else -1.0
    log_odds += log_norm + log_cosh(tilt) - sign * shift * work.score[0]
    work.score[0] += sign * steepness
    return log_odds + factorise(work.gram, work.score, ZERO, size)


@helper
def _place(
    data: SamplerData,
    state: ChainState,
    work: SamplerWorkspace,
    tree: TreeWorkspace,
    task: int,
    candidate: int,
    is_in: bool,
    rng: Generator,
) -> None:
    """Take a candidate out of a task, or put it in. For that, it must be the last that `_log_odds` has seen."""
    first, size = data.candidates[candidate].first, data.candidates[candidate].size
    bit = 1 << task
    tree.counts[ALONE] -= state.use[candidate] == bit
    state.use[candidate] = state.use[candidate] | bit if is_in else state.use[candidate] & ~bit
    tree.counts[ALONE] += state.use[candidate] == bit
    if is_in:
        draw_normal(work.gram, work.score, ZERO, size, rng)
    for a in range(size):
        set_coefficient(data, work, state.coef, task, first + a, work.score[a] if is_in else 0.0)


@pasted
def _change_list(
    data: SamplerData,
    state: ChainState,
    work: SamplerWorkspace,
    tree: TreeWorkspace,
    prior: Prior,
    task: int,
    rng: Generator,
) -> Ints:
    """Visit some candidates, and let correlated ones trade places. Returns those in the task."""
    count_uses(state, tree, task)
    rows = slice(data.tasks[task].first_row, data.tasks[task].end_row)
    residual, curvature = work.residual[task][rows], work.curvature[task][rows]
    share_odds = math.exp(state.learnt[SHARE])
    hump = tree.scales[task] * math.sqrt(1.0 - spread_of(state.learnt, prior) ** 2)
    variance = tree.scales[task] ** 2 - hump * hump
    for candidate in draw_visits(state, work, rng):
        chance = 1.0 if state.use[candidate] & ~(1 << task) else state.visit_chance[candidate]
        column = data.candidates[candidate].first
        uniform = rng.random()
        if state.use[candidate] == UNUSED and data.candidates[candidate].size == 1 and data.exists[task, column]:
            # Most visits are to an unused column, which stays so. For them, `_log_odds` is spelt out.
            slope, precision = moments(data.xt[column][rows], data.center[task, column], residual, curvature)
            shrinkage = 1.0 / (1.0 + variance * precision)
            against = math.exp(0.5 * shrinkage * (precision * hump * hump - slope * slope * variance))
            against *= chance / math.sqrt(shrinkage) / math.cosh(min(abs(shrinkage * slope * hump), 700.0))
            probability = 1.0 / (1.0 + against / odds_of_first_use(tree, prior, tree.counts[ALONE], share_odds))
            if uniform >= probability:
                state.inclusion[candidate, task] += probability
                continue
        probability = logistic(_log_odds(data, state, work, tree, prior, task, candidate, rng) - math.log(chance))
        state.inclusion[candidate, task] += probability
        if uniform < probability or state.use[candidate] >> task & 1:
            _place(data, state, work, tree, task, candidate, uniform < probability, rng)
    for pair in range(len(state.pairs)):
        one, other = state.pairs[pair, 0], state.pairs[pair, 1]
        if (state.use[one] ^ state.use[other]) >> task & 1:
            if state.use[other] >> task & 1:
                one, other = other, one
            _place(data, state, work, tree, task, one, False, rng)
            advantage = _log_odds(data, state, work, tree, prior, task, other, rng)
            advantage -= _log_odds(data, state, work, tree, prior, task, one, rng)
            if rng.random() < logistic(advantage):
                one = other
                _log_odds(data, state, work, tree, prior, task, one, rng)
            _place(data, state, work, tree, task, one, True, rng)
    return list_used(state, work, 1 << task)


@kernel
def run_sweeps(
    data: SamplerData,
    state: ChainState,
    work: SamplerWorkspace,
    tree: TreeWorkspace,
    prior: Prior,
    trace: DrawBuffer,
    start: int,
    thin: int,
    adaptation: float,
    rng: Generator,
) -> int:
    """Like `sweep.run_sweeps`."""
    data, state, work = by_reference(data), by_reference(state), by_reference(work)
    tree, prior = by_reference(tree), by_reference(prior)
    for task in range(data.tasks.size):
        refresh_predictors(data, work, state.coef, task, list_used(state, work, 1 << task))
        read_learnt(state, tree, prior, task)
    for step in range(len(trace.learnt)):
        for sweep in range(start + step * thin, start + (step + 1) * thin):
            for task in range(data.tasks.size):
                if data.tasks[task].end_sibling - data.tasks[task].first_sibling > 1:
                    allow_for_siblings(data, work, state.thresholds, task, tree.largest)
                members = list_used(state, work, 1 << task)
                stretch(data, state, work, prior, task, members, sweep % 2, adaptation, rng)
                read_learnt(state, tree, prior, task)
                augment(data, work, state.thresholds, task, prior.threshold_sd, rng)
                members = _change_list(data, state, work, tree, prior, task, rng)
                if sweep % THOROUGH == 0:
                    learn_task(data, state, work, tree, prior, task, members, adaptation, rng)
                for candidate in members:
                    _, tilt, steepness = fill_slab_given(
                        data, state, work, tree, prior, task, candidate, state.use[candidate]
                    )
                    column = data.candidates[candidate].first
                    upper = rng.random() < logistic(2.0 * (tilt + steepness * state.coef[task, column]))
                    work.prior_pull[column] += steepness if upper else -steepness
                draw_blocks(data, state, work, prior, task, members, rng)
                refresh_predictors(data, work, state.coef, task, members)
            if sweep % THOROUGH == 0:
                learn_spread(data, state, work, tree, prior, adaptation, rng)
            learn_share(data, state, prior, tree.counts[ELSEWHERE] + tree.counts[ALONE], rng)
        if not record(data, state, trace, step):
            return step + 1
    return len(trace.learnt)
