"""Where a solver starts, and which parameters it works on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.penalty import PenaltyTerms, run_numbers
from mtclm_stats.core.problem import Problem

_LEAST_GROWTH = 100


def grow(
    problem: Problem,
    terms: PenaltyTerms,
    x: Floats,
    gradient: Floats,
    inflation: float,
    keep: Ints | None,
    violators_first: bool,
) -> Ints:
    """The support of `x`, the entries `keep`, and the worst violators of the optimality conditions.

    The gradient is multiplied by `inflation`, which admits entries that are about to violate. That can also hide a
    real violation or crowd it out, so `violators_first` takes the time to rank the real ones first. The set grows by
    100 entries or twice its size, with their groups, so a cold start on a wide design never works on all of it.
    """
    chosen = x != 0.0
    if keep is not None:
        chosen[keep] = True
    stepped = terms.stepped(x, gradient, inflation)
    if violators_first:
        exact, stepped = np.abs(terms.stepped(x, gradient, 1.0)), np.abs(stepped)
        stepped = np.where(exact > 0, exact + 10 * stepped.max(), stepped)
    entering = stepped != 0
    most = max(_LEAST_GROWTH, 2 * int(np.count_nonzero(chosen)))
    if np.count_nonzero(entering > chosen) > most:
        score = np.where(chosen, 0.0, np.abs(stepped))
        # Entries that the penalty couples may be unable to move one at a time, so they enter together.
        runs = run_numbers(terms.groups)
        score = np.bincount(runs, score * score)[runs] * (score > 0)
        entering &= score >= np.partition(score, -most)[-most]
    return problem.layout.with_thresholds(chosen | entering)


def scatter(problem: Problem, index: Ints, values: Floats) -> Floats:
    """The whole parameter vector with `values` at `index`."""
    params = np.zeros(problem.layout.size)
    params[index] = values
    return params


class SparseParams(NamedTuple):
    """A vector of parameters, without its zeros."""

    size: int
    entries: Ints
    values: Floats

    @classmethod
    def of(cls, params: Floats) -> SparseParams:
        (entries,) = (params != 0).nonzero()
        return cls(params.size, entries, params[entries])

    def dense(self) -> Floats:
        params = np.zeros(self.size)
        params[self.entries] = self.values
        return params

    def at(self, entries: Ints) -> Floats:
        """The values of some sorted entries, which include all that are not zero."""
        values = np.zeros(entries.size)
        values[np.searchsorted(entries, self.entries)] = self.values
        return values


class WarmStart(NamedTuple):
    """A solution that a chain has passed."""

    strengths: tuple[float, ...]  # As `Strengths.values`.
    params: Floats
    gradient: Floats | None = None


def step_ratios(strengths: Floats) -> Floats:
    """Each point's step in log strength, divided by the step before; 0 where the chain starts, turns or leaps."""
    moves = np.diff(np.log(strengths + 1e-300), axis=0)
    lengths = np.sqrt((moves * moves).sum(axis=1)) + 1e-300
    straight = (moves[1:] * moves[:-1]).sum(axis=1) > 0.99 * lengths[1:] * lengths[:-1]
    ratios = np.zeros(len(strengths))
    ratios[2:] = np.where(straight & (lengths[1:] < 2.5 * lengths[:-1]), lengths[1:], 0.0) / lengths[:-1]
    return ratios
