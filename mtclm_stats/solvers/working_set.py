"""Choosing the parameters that a solver works on."""

from __future__ import annotations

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
    margin: float,
    keep: Ints | None,
    complete: bool,
) -> Ints:
    """The support of `x`, the entries `keep`, and the worst violators of the optimality conditions.

    The gradient is inflated by `margin`, which admits entries that are about to violate. That can also hide a
    real violation or crowd it out, so `complete` takes the time to put the real ones first. The set at most
    triples, so a cold start on a wide design never works on all of it unless the solution does.
    """
    chosen = x != 0.0
    if keep is not None:
        chosen[keep] = True
    stepped = terms.stepped(x, gradient, margin)
    if complete:
        exact, stepped = np.abs(terms.stepped(x, gradient, 1.0)), np.abs(stepped)
        stepped = np.where(exact > 0, exact + 10 * stepped.max(), stepped)
    entering = stepped != 0
    room = max(_LEAST_GROWTH, 2 * int(np.count_nonzero(chosen)))
    if np.count_nonzero(entering > chosen) > room:
        score = np.where(chosen, 0.0, np.abs(stepped))
        # Entries that the penalty couples may be unable to move one at a time, so they enter together.
        runs = run_numbers(terms.units)
        score = np.bincount(runs, score * score)[runs] * (score > 0)
        entering &= score >= np.partition(score, -room)[-room]
    return problem.with_thresholds(chosen | entering)


def scatter(problem: Problem, index: Ints, values: Floats) -> Floats:
    """The whole parameter vector with `values` at `index`."""
    params = np.zeros(problem.size)
    params[index] = values
    return params
