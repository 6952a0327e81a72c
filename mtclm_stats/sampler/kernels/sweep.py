"""One sweep of the sampler: every move in turn."""

from __future__ import annotations

from numpy.random import Generator

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.kernels.compiler import helper, kernel, pasted
from mtclm_stats.kernels.references import by_reference
from mtclm_stats.sampler.kernels.coefficient_moves import (
    draw_blocks,
    draw_components,
    fill_priors,
    fill_slabs,
    learn_lean,
    learn_share,
    learn_slab,
    learn_uses,
    stretch,
)
from mtclm_stats.sampler.kernels.inclusion_moves import draw_visits, scan, swap_columns, update_pair
from mtclm_stats.sampler.kernels.intercept_moves import add_intercepts, draw_intercepts, integrate_intercepts
from mtclm_stats.sampler.kernels.leader_moves import change_leader
from mtclm_stats.sampler.kernels.row_sums import augment, refresh_predictors
from mtclm_stats.sampler.kernels.state import BOTH, UNUSED, ChainState, DrawBuffer, Prior, SamplerData, SamplerWorkspace

THOROUGH = 3  # The dear moves that add little to mixing are made once in so many sweeps.


@pasted
def list_used(state: ChainState, work: SamplerWorkspace, tasks: int) -> Ints:
    """The candidates that are in one of these tasks, given as bits."""
    count = 0
    for candidate in range(state.use.size):
        work.used[count] = candidate
        count += state.use[candidate] & tasks != UNUSED
    return work.used[:count]


@pasted
def _change_list(
    data: SamplerData, state: ChainState, work: SamplerWorkspace, rng: Generator, special: bool | None
) -> Ints:
    """The moves that change which candidates are used. Returns those."""
    for pair in range(len(state.pairs)):
        one, other = state.pairs[pair, 0], state.pairs[pair, 1]
        if (state.use[one] == UNUSED) != (state.use[other] == UNUSED):
            swap_columns(data, state, work, one, other, rng)
        for task in range(data.tasks.size):
            if (state.use[one] | state.use[other]) >> task & 1:
                update_pair(data, state, work, task, one, other, rng)
    visited = draw_visits(state, work, rng)
    scan(data, state, work, visited, rng, special)
    count = 0
    for candidate in visited:
        work.used[count] = candidate
        count += state.use[candidate] != UNUSED
    return work.used[:count]


@helper
def _copy(values: Floats, out: Floats) -> None:
    for i in range(values.size):
        out[i] = values[i]


@helper
def record(data: SamplerData, state: ChainState, trace: DrawBuffer, step: int) -> bool:
    """Write down the state. Returns whether another is sure to fit."""
    end = trace.starts[step]
    n_tasks, n_columns = state.coef.shape
    for task in range(n_tasks):
        coef = state.coef[task]
        for column in range(n_columns):
            if coef[column] != 0.0 and data.exists[task, column]:
                trace.entries[end] = task * n_columns + column
                trace.values[end] = coef[column]
                end += 1
    trace.starts[step + 1] = end
    _copy(state.thresholds, trace.thresholds[step])
    _copy(state.learnt, trace.learnt[step])
    return bool(end + state.coef.size <= trace.values.size)


@kernel
def run_sweeps(
    data: SamplerData,
    state: ChainState,
    work: SamplerWorkspace,
    prior: Prior,
    trace: DrawBuffer,
    start: int,
    thin: int,
    adaptation: float,
    rng: Generator,
    special: bool | None,
) -> int:
    """Fill the trace with steps of `thin` sweeps, numbered from `start`. Returns how many steps it had room for.

    The Metropolis steps adapt at the rate `adaptation`, in warm-up only. `special` is None for a model without random
    intercepts, rivals or terms of several columns, and then their moves are not compiled.
    """
    data, state, work, prior = by_reference(data), by_reference(state), by_reference(work), by_reference(prior)
    n_tasks = data.tasks.size
    used = list_used(state, work, BOTH)
    for step in range(len(trace.learnt)):
        for sweep in range(start + step * thin, start + (step + 1) * thin):
            for task in range(n_tasks):
                refresh_predictors(data, work, state.coef, task, used)
                if special is not None and data.clusters.size:
                    add_intercepts(data, state, work, task)
                stretch(data, state, work, prior, task, used, sweep % 2, adaptation, rng)
                if special is not None and data.rivals.size:
                    change_leader(data, state, work, prior, task, used, rng)
                augment(data, work, state.thresholds, task, prior.threshold_sd, rng)
            if special is not None and data.clusters.size:
                integrate_intercepts(data, state, work, prior, adaptation, rng)
            fill_slabs(work, state.learnt, prior, n_tasks)
            used = _change_list(data, state, work, rng, special)
            thorough = sweep % THOROUGH == 0
            jointly = used if thorough else used[:0]  # The fixed columns have no other move, so they never wait.
            draw_components(data, state, work, jointly, rng)
            for task in range(n_tasks):
                fill_priors(data, state, work, task, jointly)
                draw_blocks(data, state, work, prior, task, jointly, rng)
            if special is not None and data.clusters.size:
                draw_intercepts(data, state, work, prior, rng)
            learn_uses(state, prior, used, rng)
            learn_share(data, state, prior, used.size, rng)
            if thorough:
                learn_lean(data, state, work, prior, used, rng)
                learn_slab(data, state, work, prior, used, adaptation, rng)
        if not record(data, state, trace, step):
            return step + 1
    return len(trace.learnt)
