"""Running the chains side by side until they agree."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.console import tracked
from mtclm_stats.parallel import count_workers, one_blas_thread, run_jobs
from mtclm_stats.sampler.chain import Chain, advance, plan_moves, start_chain, start_chains
from mtclm_stats.sampler.draws import Draws, Mixing, gather, inclusion_by_chain, judge_mixing, share_in_at_least
from mtclm_stats.sampler.kernels.state import Prior, SamplerData
from mtclm_stats.sampler.target import strongest_columns

DEFAULT_DRAWS = 500
FIRST_THIN = 3
LAST_THIN = 24
# A candidate joins a tree's tasks one at a time, and on a wide design a few markers may hold a chain for long.
LAST_SLOW_THIN = 48
_WIDE = 10  # Candidates per row, from which single markers compete to explain the outcome.
_RIVALS = 100
_LEAST_WARM_UP = 50  # Steps in each of its two halves.
_FIRST_MARGIN = 0.8  # The shortest run can agree by luck, so it must be this far inside the diagnostics' limits.
_BATCH_CELLS = 500_000_000  # The work between two looks at the progress bar and Ctrl-C: a quarter of a second or so.
_CELLS_PER_VARIATE = 100
_CELLS_PER_COLUMN = 200
_MOST_FULLY_VISITED = 500
_CLUSTER_COST = 5  # Sums by cluster do not vectorise.


@dataclass(frozen=True)
class SamplerOptions:
    """The options of `fit_bayes`, checked."""

    chains: int = 4
    draws: int = DEFAULT_DRAWS
    expected_size: float | None = None
    seed: int = 0
    n_jobs: int | None = None
    progress: bool | None = None


class SamplerRun(NamedTuple):
    """The draws, inclusion probabilities and diagnostics of all chains."""

    draws: Draws
    inclusion: Floats  # Columns by tasks.
    in_both: Floats
    mixing: Mixing


class _Batch(NamedTuple):
    steps: int
    keep: bool
    then_plan: bool


def is_wide(data: SamplerData) -> bool:
    return bool(data.candidates.size >= _WIDE * data.weights.sum())


def _batches(data: SamplerData, steps: int, thin: int, *, keep: bool) -> list[_Batch]:
    """Cut a stage into short pieces. The draws do not depend on where the cuts fall."""
    visited = min(len(data.xt), _MOST_FULLY_VISITED) + len(data.xt) / 16  # Roughly.
    cells = visited * (data.weights.size + _CELLS_PER_COLUMN) + _CELLS_PER_VARIATE * data.weights.sum()
    cells *= _CLUSTER_COST if data.clusters.size else 1
    sizes = data.candidates["size"].astype(float)
    cells += (sizes * (sizes - 1.0)) @ (data.weights.size + 10.0 * sizes)  # Terms' Gram matrices and factorisations.
    length = max(1, int(_BATCH_CELLS / (data.tasks.size * cells * thin)))
    return [
        _Batch(steps=min(length, steps - done), keep=keep, then_plan=not keep and done + length >= steps)
        for done in range(0, steps, length)
    ]


def _run_batch(data: SamplerData, prior: Prior, chain: Chain, batch: _Batch, thin: int) -> Chain:
    advance(data, prior, chain, steps=batch.steps, thin=thin, keep=batch.keep)
    if batch.then_plan:
        plan_moves(data, chain)
    return chain


def _compile(data: SamplerData, prior: Prior) -> None:
    """Load the kernels, or compile them, once for all workers."""
    advance(data, prior, start_chain(data, prior, np.random.default_rng(0)), steps=1, thin=0, keep=False)


def sample(data: SamplerData, prior: Prior, settings: SamplerOptions) -> SamplerRun:
    """Warm up and draw. While the chains disagree, double their length and keep every other draw."""
    from joblib import parallel_config

    if is_wide(data):
        data = data._replace(rivals=strongest_columns(data, _RIVALS))
    seeds = np.random.default_rng(settings.seed).spawn(settings.chains)
    chains = start_chains(data, prior, seeds)
    workers = count_workers(settings.n_jobs)
    thin = FIRST_THIN
    last_thin = LAST_SLOW_THIN if prior.is_tree or data.rivals.size else LAST_THIN
    label = "sampling"
    _compile(data, prior)
    half_warm_up = _batches(data, max(_LEAST_WARM_UP, settings.draws // 10), thin, keep=False)
    batches = [*half_warm_up, *half_warm_up, *_batches(data, settings.draws, thin, keep=True)]
    # The kernels release the GIL, so threads need no copies of the design. A backend that the user chose still holds.
    with one_blas_thread(), parallel_config(prefer="threads"):
        while True:
            for batch in tracked(batches, len(batches), label, settings.progress):
                jobs = [(data, prior, chain, batch, thin) for chain in chains]
                chains = run_jobs(_run_batch, jobs, workers, progress=False, label=label)
            draws = gather(data, prior, chains, thin)
            inclusion = inclusion_by_chain(data, prior, chains)
            mixing = judge_mixing(data, draws, inclusion)
            allowed = _FIRST_MARGIN if thin == FIRST_THIN else 1.0
            if mixing.shortfall() < allowed or thin >= last_thin:
                mean = inclusion.mean(axis=0)
                in_all = mean[:, -1]
                if prior.is_tree:
                    in_all = np.minimum(share_in_at_least(draws.slopes, data.tasks.size), mean.min(axis=1))
                return SamplerRun(draws=draws, inclusion=mean[:, : data.tasks.size], in_both=in_all, mixing=mixing)
            for chain in chains:
                chain.kept = chain.kept[1::2]
            thin = 2 * thin
            label = "sampling longer"
            batches = _batches(data, settings.draws - settings.draws // 2, thin, keep=True)
