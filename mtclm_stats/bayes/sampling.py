"""Running the chains side by side until they agree."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.bayes.chain import Chain, advance, plan_moves, start_chain
from mtclm_stats.bayes.diagnostics import Mixing, judge
from mtclm_stats.bayes.draws import Draws, gather, inclusion_by_chain
from mtclm_stats.console import tracked
from mtclm_stats.core.kernels.sampler.records import Data, Prior
from mtclm_stats.parallel import count_workers, one_blas_thread, run_jobs

DEFAULT_DRAWS = 500
FIRST_THIN = 3
LAST_THIN = 24
_LEAST_WARM_UP = 50  # Steps in each of its two halves.
_FIRST_MARGIN = 0.8  # The shortest run can agree by luck, so it must be this far inside the diagnostics' limits.
_LEG_CELLS = 500_000_000  # The work between two looks at the progress bar and Ctrl-C: a quarter of a second or so.
_CELLS_PER_VARIATE = 100
_CELLS_PER_COLUMN = 200


@dataclass(frozen=True)
class Settings:
    chains: int = 4
    draws: int = DEFAULT_DRAWS
    expected_size: float | None = None
    seed: int = 0
    n_jobs: int | None = None
    progress: bool | None = None


class Run(NamedTuple):
    draws: Draws
    inclusion: Floats  # Columns by tasks.
    in_both: Floats
    mixing: Mixing


class _Leg(NamedTuple):
    steps: int
    keep: bool
    then_plan: bool


def _legs(data: Data, steps: int, thin: int, *, keep: bool) -> list[_Leg]:
    """Cut a stage into short pieces. The draws do not depend on where the cuts fall."""
    cells = data.xt.size + _CELLS_PER_COLUMN * len(data.xt) + _CELLS_PER_VARIATE * data.weights.sum()
    sizes = data.units["size"].astype(float)
    cells += (sizes * (sizes - 1.0)) @ (data.weights.size + 10.0 * sizes)  # Terms' Gram matrices and factorisations.
    length = max(1, int(_LEG_CELLS / (data.tasks.size * cells * thin)))
    return [
        _Leg(steps=min(length, steps - done), keep=keep, then_plan=not keep and done + length >= steps)
        for done in range(0, steps, length)
    ]


def _run_leg(data: Data, prior: Prior, chain: Chain, leg: _Leg, thin: int) -> Chain:
    advance(data, prior, chain, steps=leg.steps, thin=thin, keep=leg.keep)
    if leg.then_plan:
        plan_moves(data, chain)
    return chain


def _compile(data: Data, prior: Prior) -> None:
    """Load the kernels, or compile them, once for all workers."""
    advance(data, prior, start_chain(data, prior, np.random.default_rng(0)), steps=1, thin=0, keep=False)


def sample(data: Data, prior: Prior, settings: Settings) -> Run:
    """Warm up and draw. While the chains disagree, double their length and keep every other draw."""
    from joblib import parallel_config

    seeds = np.random.default_rng(settings.seed).spawn(settings.chains)
    chains = [start_chain(data, prior, rng) for rng in seeds]
    workers, thin, label = count_workers(settings.n_jobs), FIRST_THIN, "sampling"
    _compile(data, prior)
    half_warm_up = _legs(data, max(_LEAST_WARM_UP, settings.draws // 10), thin, keep=False)
    legs = [*half_warm_up, *half_warm_up, *_legs(data, settings.draws, thin, keep=True)]
    # The kernels release the GIL, so threads need no copies of the design. A backend that the user chose still holds.
    with one_blas_thread(), parallel_config(prefer="threads"):
        while True:
            for leg in tracked(legs, len(legs), label, settings.progress):
                jobs = [(data, prior, chain, leg, thin) for chain in chains]
                chains = run_jobs(_run_leg, jobs, workers, progress=False, label=label)
            draws, inclusion = gather(data, prior, chains, thin), inclusion_by_chain(data, chains)
            mixing = judge(data, draws, inclusion)
            allowed = _FIRST_MARGIN if thin == FIRST_THIN else 1.0
            if mixing.shortfall() < allowed or thin >= LAST_THIN:
                mean = inclusion.mean(axis=0)
                return Run(draws=draws, inclusion=mean[:, : data.tasks.size], in_both=mean[:, -1], mixing=mixing)
            for chain in chains:
                chain.kept = chain.kept[1::2]
            thin, label = 2 * thin, "sampling longer"
            legs = _legs(data, settings.draws - settings.draws // 2, thin, keep=True)
