"""The move that hands a task's largest coefficient, that of its *leader*, to another column.

On few rows, several markers may each nearly separate the levels. The Pólya–Gamma variables fit the current one so
closely that no other can take its place, so this move uses the likelihood itself.
"""

from __future__ import annotations

import math

from numpy.random import Generator

from mtclm_stats._typing import Ints
from mtclm_stats.kernels.compiler import helper
from mtclm_stats.sampler.kernels.coefficient_moves import fill_slabs, slab_density
from mtclm_stats.sampler.kernels.row_sums import add_column, cross, log_likelihood
from mtclm_stats.sampler.kernels.state import UNUSED, ChainState, Prior, SamplerData, SamplerWorkspace

_PROPOSALS = 4


@helper
def _leader_rank(data: SamplerData, state: ChainState, task: int, used: Ints) -> int:
    """The leader's place among the task's rivals; −1 if it has none."""
    leader, largest = -1, 0.0
    for candidate in used:
        column = data.candidates[candidate].first
        if abs(state.coef[task, column]) > largest:
            leader, largest = column, abs(state.coef[task, column])
    for rank in range(data.rivals.shape[1]):
        if data.rivals[task, rank] == leader:
            return rank
    return -1


@helper
def _exchange(data: SamplerData, state: ChainState, work: SamplerWorkspace, task: int, one: int, other: int) -> None:
    """Exchange two columns' coefficients in a task, negated if they are negatively correlated. It undoes itself."""
    rows = slice(data.tasks[task].first_row, data.tasks[task].end_row)
    center = data.center[task]
    covariance = cross(data.xt[one][rows], center[one], data.xt[other][rows], center[other], data.weights[rows])
    sign = 1.0 if covariance >= 0.0 else -1.0
    for column, value in (one, sign * state.coef[task, other]), (other, sign * state.coef[task, one]):
        change = value - state.coef[task, column]
        add_column(change, data.xt[column][rows], center[column], data.ones[rows], work.selected_eta[task][rows])
        state.coef[task, column] = value
        use = state.use[work.candidate_of[column]]
        state.use[work.candidate_of[column]] = use | 1 << task if value != 0.0 else use & ~(1 << task)


@helper
def _log_prior(data: SamplerData, state: ChainState, work: SamplerWorkspace, one: int, other: int) -> float:
    total = 0.0
    for candidate in work.candidate_of[one], work.candidate_of[other]:
        if state.use[candidate] != UNUSED:
            total += slab_density(data, state, work, candidate)[0]
    return total


@helper
def _log_chance(rank: int) -> float:
    """That a rival is proposed, up to a constant. The logarithm of its rank, counted from 1, is uniform."""
    return math.log(math.log1p(1.0 / (rank + 1)))


@helper
def change_leader(
    data: SamplerData, state: ChainState, work: SamplerWorkspace, prior: Prior, task: int, used: Ints, rng: Generator
) -> None:
    """A few Metropolis–Hastings steps. Most fail on the likelihood, so the prior's ratio is a second hurdle."""
    rank = _leader_rank(data, state, task, used)
    if rank < 0:
        return
    rivals = data.rivals[task]
    current = log_likelihood(data, work, state.thresholds, task, 1.0, 1.0)
    for _ in range(_PROPOSALS):
        new_rank = min(int((rivals.size + 1.0) ** rng.random()), rivals.size) - 1
        if new_rank == rank:
            continue
        one, other = rivals[rank], rivals[new_rank]
        _exchange(data, state, work, task, one, other)
        proposed = log_likelihood(data, work, state.thresholds, task, 1.0, 1.0)
        if not proposed - current + _log_chance(rank) - _log_chance(new_rank) > -rng.standard_exponential():
            _exchange(data, state, work, task, one, other)  # Back.
            continue
        fill_slabs(work, state.learnt, prior, data.tasks.size)
        new_prior = _log_prior(data, state, work, one, other)
        _exchange(data, state, work, task, one, other)  # Back, for the old prior.
        if new_prior - _log_prior(data, state, work, one, other) >= -rng.standard_exponential():
            _exchange(data, state, work, task, one, other)
            rank, current = new_rank, proposed
