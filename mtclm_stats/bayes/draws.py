"""The chains' draws, gathered into arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from mtclm_stats._typing import Floats
from mtclm_stats.bayes.chain import Chain
from mtclm_stats.bayes.target import unit_of_columns
from mtclm_stats.core.kernels.sampler import records
from mtclm_stats.core.kernels.sampler.records import Data, Prior

MIN_DRAWS = 10  # Per chain: enough sweeps to visit every column, and for R-hat.
MAX_DRAWS = 1_000_000  # In all chains.


@dataclass(frozen=True)
class Draws:
    """All chains' draws, one chain after another. Their size follows the number of used coefficients."""

    chains: int
    thin: int  # Sweeps per draw.
    slopes: tuple[csr_array, ...]  # For each task, draws by columns.
    thresholds: Floats  # Draws by thresholds.
    learnt: Floats  # Draws by the parameters that `learnt_names` lists.

    def __len__(self) -> int:
        return len(self.thresholds)

    def by_chain(self, values: Floats) -> Floats:
        return values.reshape(self.chains, len(self) // self.chains, *values.shape[1:])


def learnt_names(tasks: Sequence[str]) -> list[str]:
    names = ["share used", *(f"scale in {task}" if task else "scale" for task in tasks), "spread", "share wide"]
    if len(tasks) > 1:
        names += [*(f"share in {task} only" for task in tasks), "share in both", "correlation"]
    return names


def _natural(learnt: Floats, prior: Prior, n_tasks: int) -> Floats:
    """The learnt parameters on their own scales."""
    from scipy.special import expit, softmax

    share = expit(learnt)
    spread = prior.least_spread + (1.0 - prior.least_spread) * share[:, records.SPREAD]
    scales = np.exp(learnt[:, records.SCALE : records.SCALE + n_tasks])
    parts = [share[:, records.SHARE], scales, spread, share[:, records.WIDE]]
    if n_tasks > 1:
        uses = np.column_stack([learnt[:, records.FIRST_ONLY], learnt[:, records.SECOND_ONLY], np.zeros(len(learnt))])
        parts += [softmax(uses, axis=1), prior.most_correlation * (2.0 * share[:, records.CORRELATION] - 1.0)]
    return np.column_stack(parts)


def gather(data: Data, prior: Prior, chains: Sequence[Chain], thin: int) -> Draws:
    """The draws on the standardised columns, with thresholds that apply to those and to the offset as given."""
    kept = [draw for chain in chains for draw in chain.kept]
    n_columns, n_tasks = len(data.xt), data.tasks.size
    starts = np.cumsum([0, *(draw.entries.size for draw in kept)])
    values, entries = np.concatenate([draw.values for draw in kept]), np.concatenate([draw.entries for draw in kept])
    joint = csr_array((values, entries, starts), shape=(len(kept), n_tasks * n_columns))
    slopes = tuple(joint[:, task * n_columns : (task + 1) * n_columns] for task in range(n_tasks))
    thresholds = np.array([draw.thresholds for draw in kept])
    for task, own in enumerate(data.tasks):
        shift = slopes[task] @ data.center[task] + data.offset_means[task]
        thresholds[:, own["first_cut"] : own["end_cut"]] += shift[:, None]
    learnt = _natural(np.array([draw.learnt for draw in kept]), prior, n_tasks)
    return Draws(chains=len(chains), thin=thin, slopes=slopes, thresholds=thresholds, learnt=learnt)


def inclusion_by_chain(data: Data, chains: Sequence[Chain]) -> Floats:
    """Chains by columns by three probabilities: of being in the first task, in the second, and in both.

    They are averages of conditional probabilities, which vary less than the shares of the draws.
    """
    uses = np.array([chain.state.inclusion / chain.state.visits[:, None] for chain in chains])
    both = uses[:, :, records.BOTH]
    units = np.stack([uses[:, :, records.FIRST] + both, uses[:, :, records.SECOND] + both, both], axis=2)
    unit_of = unit_of_columns(data)
    inclusion = np.ones((len(chains), unit_of.size, 3))
    inclusion[:, unit_of >= 0] = units[:, unit_of[unit_of >= 0]].clip(max=1.0)
    return inclusion * np.column_stack([*data.exists, data.exists.all(axis=0)])
