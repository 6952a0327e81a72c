"""Probabilities averaged over the random intercepts: those of someone from an unknown cluster.

They come as *averaged margins*, at which the model without intercepts has the same probabilities, so that whatever
follows from margins needs no second version.
"""

from __future__ import annotations

from bisect import bisect_right
from functools import cache

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.intercepts import RandomIntercepts
from mtclm_stats.core.matrix import row_chunks
from mtclm_stats.core.tasks import Structure
from mtclm_stats.families.links import LINKS

_MOST_NODES = 320
_LARGEST_LOG_ODDS = 300.0  # A product of two such probabilities does not underflow.
_FAR = 100.0  # For an intercept.
_STEP = 1e-4
_CELLS = 30_000  # Several arrays of this size stay in the cache.


@cache
def _hermite(n_nodes: int) -> tuple[Floats, Floats]:
    """Gauss–Hermite nodes, and nodes by degrees: each orthonormal polynomial there, times the node's weight."""
    from scipy.linalg import eigh_tridiagonal

    nodes, vectors = eigh_tridiagonal(np.zeros(n_nodes), np.sqrt(np.arange(1.0, n_nodes)), lapack_driver="stev")
    return nodes, (vectors * vectors[0]).T


def _count_nodes(link: str, dispersion: Floats) -> int:
    """Enough for an error near 1e-6. A posterior's draws get half as many, and most of them err by under 1e-4.

    The error's logarithm falls with √nodes over the standard deviation, and fastest for the logit.
    """
    sd = float(np.quantile(np.atleast_2d(dispersion)[:, :2].max(axis=1), 0.95)) * (1.0 if link == "logit" else 2.0)
    count = int(20 + 4 * sd**2)
    return min(count if dispersion.ndim == 1 else count // 2, _MOST_NODES)


def _tails(link: str, margins: Floats, intercepts: Floats) -> tuple[Floats, Floats]:
    """Draws by thresholds by nodes by rows: the probabilities below and above each threshold."""
    margins, intercepts = margins.swapaxes(1, 2)[:, :, None], intercepts[:, None, :, None]
    if link == "logit":  # The exponentials factor.
        odds = np.exp(margins.clip(-_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS)) * np.exp(-intercepts.clip(-_FAR, _FAR))
    else:
        odds = np.exp(LINKS[link].log_odds(margins - intercepts).clip(-_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS))
    above = odds + 1.0
    np.reciprocal(above, out=above)
    return np.multiply(odds, above, out=odds), above


def _group_of_second(structure: Structure, random: RandomIntercepts) -> int | None:
    """The first task's group that the second divides, if there is one and their intercepts are correlated."""
    first, second = (structure.tasks[task].bounds for task in (random.tasks[0], random.tasks[-1]))
    if not random.correlated or not first[0] <= second[0] < first[-1]:
        return None
    return bisect_right(first, second[0]) - 1


def _chance_of_group(below: Floats, above: Floats, group: int) -> Floats:
    """Draws by nodes by rows, from `_tails`."""
    if group == below.shape[1]:
        return above[:, -1]
    return below[:, group] - below[:, group - 1] if group else below[:, 0]


def _average(
    structure: Structure, random: RandomIntercepts, margins: Floats, dispersion: Floats, n_nodes: int
) -> Floats:
    """`margins` is draws by rows by thresholds, and `dispersion` has a row for each draw."""
    nodes, polynomials = _hermite(n_nodes)
    averaged = margins.copy()
    weights = None  # Draws by nodes by rows, unless they are the rule's own.
    for k, task in enumerate(random.tasks):
        at = structure.task_thresholds[task]
        tails = _tails(structure.link, margins[..., at], np.outer(dispersion[:, k], nodes))
        means = (
            polynomials[:, 0] @ tail if weights is None else np.einsum("dkqr,dqr->dkr", tail, weights) for tail in tails
        )
        averaged[..., at] = LINKS[structure.link].quantile(*means).swapaxes(1, 2)
        if k == 0 and (group := _group_of_second(structure, random)) is not None:
            # Only one group, such as the diseased, reaches the second task, so its nodes are weighted by that group's
            # chance given them. By Mehler's formula, that conditioning multiplies the Hermite term of degree n by ρⁿ.
            powers = np.vander(dispersion[:, 2], n_nodes, increasing=True)[:, None]
            weights = (polynomials * powers) @ polynomials.T @ _chance_of_group(*tails, group)
            np.maximum(weights, 0.0, out=weights)
    return averaged


def averaged_margins(
    structure: Structure,
    random: RandomIntercepts | None,
    margins: Floats,
    dispersion: Floats,
    draws: Ints | None = None,
) -> Floats:
    """`margins` is rows by thresholds. It may have a first axis for the draws of `dispersion`, or for some `draws`."""
    if random is None:
        return margins
    n_nodes = _count_nodes(structure.link, dispersion)
    dispersion = np.atleast_2d(dispersion if draws is None else dispersion[draws])
    averaged = margins.reshape(len(dispersion), *margins.shape[-2:]).copy()
    step = max(1, _CELLS // max(averaged[0].size * n_nodes, 1))
    for first in range(0, len(dispersion), step):
        part = slice(first, first + step)
        for rows in row_chunks(averaged.shape[1], structure.n_thresholds * n_nodes):
            averaged[part, rows] = _average(structure, random, averaged[part, rows], dispersion[part], n_nodes)
    return averaged.reshape(margins.shape)


def averaging_jacobian(structure: Structure, random: RandomIntercepts, margins: Floats, dispersion: Floats) -> Floats:
    """Rows by averaged margins by the margins and then the dispersion, by central differences."""
    n_nodes = _count_nodes(structure.link, dispersion)
    n_margins = margins.shape[1]
    steps = _STEP * np.eye(n_margins + dispersion.size)
    steps = np.vstack([steps, -steps])
    jacobian = np.empty((*margins.shape, n_margins + dispersion.size))
    for rows in row_chunks(len(margins), len(steps) * n_margins * n_nodes):
        moved = margins[rows] + steps[:, None, :n_margins]
        ahead, behind = np.split(_average(structure, random, moved, dispersion + steps[:, n_margins:], n_nodes), 2)
        jacobian[rows] = np.moveaxis(ahead - behind, 0, 2) / (2 * _STEP)
    return jacobian
