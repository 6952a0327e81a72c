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
_FAR = 230.0  # In log odds. A product of three such probabilities does not underflow.
_NEGLIGIBLE = 1e-7  # The weight of a node that a selection of draws does without, since it is approximate anyway.
_STEP = 1e-4
_CELLS = 200_000


@cache
def _hermite(n_nodes: int) -> tuple[Floats, Floats]:
    """Gauss–Hermite nodes, and nodes by degrees: each orthonormal polynomial there, times the node's weight."""
    from scipy.linalg import eigh_tridiagonal

    nodes, vectors = eigh_tridiagonal(np.zeros(n_nodes), np.sqrt(np.arange(1.0, n_nodes)), lapack_driver="stev")
    return nodes, (vectors * vectors[0]).T


def _rule(link: str, dispersion: Floats) -> tuple[Floats, Floats]:
    """`_hermite` for an error near 1e-6. Many draws get a rougher rule, and most of them err by under 1e-4.

    The error's logarithm falls with √nodes over the standard deviation, and fastest for the logit.
    """
    sd = float(np.quantile(np.atleast_2d(dispersion)[:, :2].max(axis=1), 0.95)) * (1.0 if link == "logit" else 2.0)
    count = int(20 + 4 * sd**2)
    return _hermite(min(count if dispersion.ndim == 1 else count // 2, _MOST_NODES))


class _Tails:
    """The probabilities below and above some thresholds, with the intercept at each node.

    They are draws by thresholds by nodes by rows, and are kept as a factor times an array. For the logit they are eᵐ
    and eᵘ over eᵐ + eᵘ, so one array serves both.
    """

    def __init__(self, link: str, margins: Floats, intercepts: Floats) -> None:
        margins = np.ascontiguousarray(margins.swapaxes(1, 2))[:, :, None]
        intercepts = intercepts[:, None, :, None]
        self._of_rows, self._of_nodes = np.ones(margins.shape), np.ones(intercepts.shape)
        if link == "logit":
            self._of_rows, self._of_nodes = np.exp(margins.clip(-_FAR, _FAR)), np.exp(intercepts.clip(-_FAR, _FAR))
            total = self._of_rows + self._of_nodes
            self._below = self._above = np.reciprocal(total, out=total)
        else:
            odds = np.exp(LINKS[link].log_odds(margins - intercepts).clip(-_FAR, _FAR))
            self._above = 1.0 / (1.0 + odds)
            self._below = odds * self._above

    def means(self, weights: Floats) -> tuple[Floats, Floats]:
        """Of both, as draws by rows by thresholds. `weights` is by nodes, or draws by nodes by rows."""
        below, above = self._below, self._above
        if weights.ndim > 1:
            above = above * weights[:, None]
            below = above if below is self._above else below * weights[:, None]
            weights = np.ones(weights.shape[1])
        means = self._of_rows * (weights[None] @ below), (self._of_nodes.mT * weights) @ above
        return means[0][:, :, 0].mT, means[1][:, :, 0].mT

    def of_group(self, matrix: Floats, group: int) -> Floats:
        """`matrix`, which is draws by nodes by nodes, times a group's probabilities."""
        if not group:
            return matrix @ self._below[:, 0] * self._of_rows[:, 0]
        above = self._above[:, group - 1]
        is_last = group == self._above.shape[1]
        return (matrix * self._of_nodes[:, 0].mT) @ (above if is_last else above - self._above[:, group])


def _group_of_second(structure: Structure, random: RandomIntercepts) -> int | None:
    """The first task's group that the second divides, if there is one and their intercepts are correlated."""
    first, second = (structure.tasks[task].bounds for task in (random.tasks[0], random.tasks[-1]))
    if not random.correlated or not first[0] <= second[0] < first[-1]:
        return None
    return bisect_right(first, second[0]) - 1


def _average(
    structure: Structure, random: RandomIntercepts, margins: Floats, dispersion: Floats, rule: tuple[Floats, Floats]
) -> Floats:
    """`margins` is draws by rows by thresholds, and `dispersion` has a row for each draw."""
    nodes, polynomials = rule
    averaged = margins.copy()
    weights = polynomials[:, 0]
    for k, task in enumerate(random.tasks):
        at = structure.task_thresholds[task]
        tails = _Tails(structure.link, margins[..., at], np.outer(dispersion[:, k], nodes))
        averaged[..., at] = LINKS[structure.link].quantile(*tails.means(weights))
        if k == 0 and (group := _group_of_second(structure, random)) is not None:
            # Only one group, such as the diseased, reaches the second task, so its nodes are weighted by that group's
            # chance given them. By Mehler's formula, that conditioning multiplies the Hermite term of degree n by ρⁿ.
            powers = np.vander(dispersion[:, 2], polynomials.shape[1], increasing=True)[:, None]
            weights = tails.of_group((polynomials * powers) @ polynomials.T, group)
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
    nodes, polynomials = _rule(structure.link, dispersion)
    if draws is not None:
        weights = polynomials[:, 0]
        kept = weights >= _NEGLIGIBLE
        nodes, polynomials, dispersion = nodes[kept], polynomials[kept], dispersion[draws]
    rule, n_nodes = (nodes, polynomials), nodes.size
    dispersion = np.atleast_2d(dispersion)
    averaged = margins.reshape(len(dispersion), *margins.shape[-2:]).copy()
    step = max(1, _CELLS // max(averaged[0].size * n_nodes, 1))
    for first in range(0, len(dispersion), step):
        part = slice(first, first + step)
        for rows in row_chunks(averaged.shape[1], structure.n_thresholds * n_nodes):
            averaged[part, rows] = _average(structure, random, averaged[part, rows], dispersion[part], rule)
    return averaged.reshape(margins.shape)


def averaging_jacobian(structure: Structure, random: RandomIntercepts, margins: Floats, dispersion: Floats) -> Floats:
    """Rows by averaged margins by the margins and then the dispersion, by central differences."""
    rule = _rule(structure.link, dispersion)
    n_nodes = rule[0].size
    n_margins = margins.shape[1]
    steps = _STEP * np.eye(n_margins + dispersion.size)
    steps = np.vstack([steps, -steps])
    jacobian = np.empty((*margins.shape, n_margins + dispersion.size))
    for rows in row_chunks(len(margins), len(steps) * n_margins * n_nodes):
        moved = margins[rows] + steps[:, None, :n_margins]
        ahead, behind = np.split(_average(structure, random, moved, dispersion + steps[:, n_margins:], rule), 2)
        jacobian[rows] = np.moveaxis(ahead - behind, 0, 2) / (2 * _STEP)
    return jacobian
