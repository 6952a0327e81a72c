"""One sweep of the sampler: every move in turn."""

from __future__ import annotations

from numpy.random import Generator

from mtclm_stats.core.kernels.compiler import kernel
from mtclm_stats.core.kernels.sampler.pairs import update_pair
from mtclm_stats.core.kernels.sampler.records import UNUSED, Data, Prior, State, Work
from mtclm_stats.core.kernels.sampler.rows import augment, refresh_predictors
from mtclm_stats.core.kernels.sampler.selection import scan, swap_columns
from mtclm_stats.core.kernels.sampler.sizes import (
    draw_blocks,
    draw_components,
    fill_slabs,
    learn_shares,
    learn_slab,
    stretch,
)


@kernel
def run_sweeps(
    data: Data, state: State, work: Work, prior: Prior, start: int, end: int, adaptation: float, rng: Generator
) -> None:
    """Run the sweeps numbered `start:end`. The Metropolis steps adapt at the rate `adaptation`, in warm-up only."""
    n_tasks = data.tasks.size
    for sweep in range(start, end):
        for task in range(n_tasks):
            refresh_predictors(data, work, state.coef, task)
            stretch(data, state, work, prior, task, sweep % 2, adaptation, rng)
            augment(data, work, state.thresholds, task, prior.threshold_sd, rng)
        fill_slabs(work, state.learnt, prior, n_tasks)

        scan(data, state, work, sweep, rng)
        for pair in range(len(state.pairs)):
            one, other = state.pairs[pair, 0], state.pairs[pair, 1]
            if (state.use[one] == UNUSED) != (state.use[other] == UNUSED):
                swap_columns(data, state, work, one, other, rng)
            for task in range(n_tasks):
                if (state.use[one] | state.use[other]) >> task & 1:
                    update_pair(data, state, work, task, one, other, rng)

        count = 0
        for unit in range(data.units.size):
            if state.use[unit] != UNUSED:
                work.used[count] = unit
                count += 1
        used = work.used[:count]
        draw_components(data, state, work, used, rng)
        for task in range(n_tasks):
            draw_blocks(data, state, work, prior, task, used, rng)
        learn_shares(data, state, prior, used, rng)
        learn_slab(data, state, work, prior, used, adaptation, rng)
