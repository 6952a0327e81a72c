"""Probabilities averaged over the random intercepts: those of someone from an unknown cluster.

They come as *averaged margins*, at which the model without intercepts has the same probabilities, so that whatever
follows from margins needs no second version.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.matrix import row_chunks
from mtclm_stats.core.tasks import Structure
from mtclm_stats.families.links import LINKS, Link
from mtclm_stats.mixed.intercepts import RandomIntercepts

_MOST_NODES = 320
_LARGEST_LOG_ODDS = 300.0  # A product of two such probabilities does not underflow.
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


def _tails(link: Link, margins: Floats, intercepts: Floats) -> tuple[Floats, Floats]:
    """Draws by rows by thresholds by nodes: the probabilities below and above each threshold."""
    odds = link.log_odds(margins[..., None] - intercepts[:, None, None, :])
    np.exp(odds.clip(-_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS, out=odds), out=odds)
    above = 1.0 / (1.0 + odds)
    return odds * above, above


def _average(
    structure: Structure, random: RandomIntercepts, margins: Floats, dispersion: Floats, n_nodes: int
) -> Floats:
    """`margins` is draws by rows by thresholds, and `dispersion` has a row for each draw."""
    link = LINKS[structure.link]
    nodes, polynomials = _hermite(n_nodes)
    averaged = margins.copy()
    weights = polynomials[:, 0]
    for k, task in enumerate(random.tasks):
        at = structure.task_thresholds[task]
        below, above = _tails(link, margins[..., at], np.outer(dispersion[:, k], nodes))
        averaged[..., at] = link.quantile(*(np.einsum("...kq,...q->...k", tail, weights) for tail in (below, above)))
        if k == 0 and random.correlated:
            # Only the diseased reach the second task, so its nodes are weighted by the chance of disease given them.
            # By Mehler's formula, that conditioning multiplies the Hermite term of degree n by ρⁿ.
            powers = np.vander(dispersion[:, 2], n_nodes, increasing=True)[:, None]
            weights = ((above[:, :, 0] @ polynomials * powers) @ polynomials.T).clip(min=0.0)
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
