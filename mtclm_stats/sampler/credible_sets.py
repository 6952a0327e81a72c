"""From probabilities and draws to lists of variables and credible sets."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.parallel import one_blas_thread
from mtclm_stats.sampler.draws import Draws
from mtclm_stats.sampler.kernels.state import SamplerData
from mtclm_stats.sampler.target import correlations

LEAST_INCLUSION = 0.5


def within_fdr(probability: Floats, fdr: float) -> Bools:
    """The longest list of the most probable items whose expected share of false ones is at most `fdr`."""
    order = np.argsort(-probability, kind="stable")
    expected = np.cumsum(1.0 - probability[order]) / np.arange(1, order.size + 1)
    chosen = np.zeros(order.size, dtype=bool)
    chosen[order] = (expected <= fdr + 1e-12) & (probability[order] >= LEAST_INCLUSION)
    return chosen


class SetRule(NamedTuple):
    """The options of `credible_sets`."""

    level: float = 0.95
    min_correlation: float = 0.5
    max_size: int = 10


class CredibleSet(NamedTuple):
    """Correlated columns, at least one of which has an effect in a linear predictor with this probability."""

    predictor: int
    columns: tuple[int, ...]  # The most probable first. A term's first column stands for it.
    probability: float
    correlation: float  # The weakest between two members, in absolute value.


def _grow(present: Bools, closeness: Floats, rule: SetRule) -> list[int]:
    """From candidate 0, add whichever covers the most further draws; then drop what has become needless."""
    members = [0]
    while (covered := present[:, members].any(axis=1)).mean() < rule.level:
        allowed = (closeness[members] >= rule.min_correlation).all(axis=0)
        gain = present[~covered].sum(axis=0) * allowed
        if len(members) == rule.max_size or not gain.any():
            return []
        members.append(int(gain.argmax()))
    for member in members[::-1]:
        others = [other for other in members if other != member]
        if present[:, others].any(axis=1).mean() >= rule.level:
            members = others
    return members


def credible_sets(
    data: SamplerData, task: int, slopes: csc_array, inclusion: Floats, rule: SetRule
) -> list[CredibleSet]:
    """Disjoint sets of mutually correlated columns, each with at least one effect in `rule.level` of the draws.

    `slopes` and `inclusion` are the task's. A candidate that is that probable alone is a set of its own.
    """
    firsts, sizes = data.candidates["first"], data.candidates["size"]
    best = firsts.copy()  # Each candidate's most probable column.
    for term in np.flatnonzero(sizes > 1):
        best[term] += inclusion[firsts[term] : firsts[term] + sizes[term]].argmax()
    certain = inclusion[best] >= rule.level
    found = [CredibleSet(task, (column,), float(inclusion[column]), 1.0) for column in best[certain].tolist()]
    free = np.zeros(inclusion.size, dtype=bool)
    free[firsts[~certain & (sizes == 1)]] = True
    free &= np.diff(slopes.indptr) > 0
    order = np.argsort(-inclusion, kind="stable")
    # A set's probability is at most the sum of its members', so one of them has at least an equal share of it.
    leaders = order[free[order] & (inclusion[order] >= rule.level / rule.max_size)]
    for leader, closeness in zip(leaders, correlations(data, task, leaders)):
        near = _neighbours(order[free[order]], leader, closeness >= rule.min_correlation, rule)
        if not free[leader] or near.size < 2:
            continue
        present = slopes[:, near].toarray() != 0
        among = correlations(data, task, near, near)
        if members := _grow(present, among, rule):
            columns = sorted(near[members].tolist(), key=lambda column: -inclusion[column])
            probability = float(present[:, members].any(axis=1).mean())
            found.append(CredibleSet(task, tuple(columns), probability, float(among[np.ix_(members, members)].min())))
            free[columns] = False
    return sorted(found, key=lambda members: (len(members.columns), -members.probability))


def _neighbours(ranked: Ints, leader: int, close: Bools, rule: SetRule) -> Ints:
    """The leader, and the most probable of the columns that are close to it."""
    return np.append(leader, ranked[close[ranked] & (ranked != leader)][: 10 * rule.max_size])


@one_blas_thread()
def find_sets(data: SamplerData, draws: Draws, inclusion: Floats, rule: SetRule) -> list[CredibleSet]:
    """`draws`, `inclusion` and the sets go by the model's linear predictors, whether these were sampled or not."""
    return [
        found._replace(predictor=q)
        for task, q in enumerate(data.tasks["predictor"].tolist())
        for found in credible_sets(data, task, draws.slopes[q].tocsc(), inclusion[:, q], rule)
    ]
