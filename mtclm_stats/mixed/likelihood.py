"""The marginal likelihood and its derivatives, by adaptive Gauss–Hermite quadrature. See docs/internals/quadrature.md.

A cluster's intercepts are `factor` times independent standard normals z. Arrays over nodes have two axes after the
clusters'. As the factor is a lower triangle, whatever belongs to the first intercept has length 1 in the second.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.layout import ParameterSubset
from mtclm_stats.core.problem import Problem
from mtclm_stats.mixed.edges import Edges, EdgeTerms
from mtclm_stats.mixed.intercepts import RandomIntercepts

_BLOCK_CELLS = 50_000
_MODE_TOL = 1e-7
_MOST_MODE_STEPS = 200


class Block(NamedTuple):
    """Some clusters that are integrated together."""

    clusters: Ints
    edges: list[Edges]  # Of the tasks that have rows in them.


class Integral(NamedTuple):
    """One block's nodes, with all that was computed there."""

    block: Block
    z: list[Floats]
    weights: Floats  # Each cluster's posterior probabilities of the nodes.
    terms: list[EdgeTerms]
    loglike: float


class Derivatives(NamedTuple):
    """In the parameters of a subset, and then the factor's lower triangle, row by row."""

    loglike: float
    gradient: Floats
    hessian: Floats


def _summed_like(values: Floats, other: Floats) -> Floats:
    """Add up over the node axes that `other` does not vary along."""
    return values.sum(axis=tuple(axis for axis in (-2, -1) if other.shape[axis] == 1), keepdims=True)


class MarginalLikelihood:
    """`clusters` numbers the clusters of the problem's rows from 0. All `margins` are those rows by thresholds."""

    def __init__(self, problem: Problem, random: RandomIntercepts, clusters: Ints) -> None:
        self.problem = problem
        self.random = random
        self._clusters = clusters
        self._whole = self._block(np.arange(clusters.size))
        self._modes = np.zeros((self._whole.clusters.size, len(random.tasks)))
        self._blocks: dict[int, list[Block]] = {}

    def _block(self, rows: Ints) -> Block:
        members, clusters = np.unique(self._clusters[rows], return_inverse=True)
        edges = [Edges(self.problem, task, rows, clusters) for task in self.problem.sorted_tasks]
        return Block(members, [of_task for of_task in edges if of_task.clusters.size])

    def _blocks_for(self, n_quad: int) -> list[Block]:
        """Clusters without a row of a second intercept come apart, since they need only one axis."""
        if n_quad not in self._blocks:
            sizes = np.bincount(self._clusters)
            later = self._clusters[self.problem.task_rows(self.random.tasks[-1])]
            in_second = np.bincount(later, minlength=sizes.size) * (len(self.random.tasks) - 1)
            cells = sizes * n_quad + in_second * n_quad**2
            numbers = np.empty(sizes.size, dtype=np.int64)
            for parity, chosen in enumerate((in_second == 0, in_second > 0)):
                numbers[chosen] = 2 * (np.cumsum(cells[chosen]) // _BLOCK_CELLS) + parity
            rows = np.argsort(numbers[self._clusters], kind="stable")
            starts = np.flatnonzero(np.diff(numbers[self._clusters[rows]])) + 1
            self._blocks = {n_quad: [self._block(part) for part in np.split(rows, starts)]}
        return self._blocks[n_quad]

    def _place(self, edges: Edges) -> int:
        """The position of a task's intercept; −1 if it has none."""
        return self.random.tasks.index(edges.task.number) if edges.task.number in self.random.tasks else -1

    def _terms(self, edges: Edges, margins: Floats, factor: Floats, z: list[Floats]) -> EdgeTerms:
        place = self._place(edges)
        intercepts = sum((factor[place, k] * z[k] for k in range(place + 1)), np.zeros((edges.n_clusters, 1, 1)))
        return edges.terms(margins, intercepts)

    def _log_posteriors(self, margins: Floats, factor: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        """For each cluster at one point: the log density, its gradient, and minus its Hessian."""
        value = -0.5 * (z**2).sum(axis=1)
        gradient = -z
        precision = np.tile(np.eye(len(factor)), (len(z), 1, 1))
        for edges in self._whole.edges:
            if (place := self._place(edges)) >= 0:
                terms = self._terms(edges, margins, factor, list(z.T[:, :, None, None]))
                logs, slope, curvature = map(edges.by_cluster, terms)
                value += logs.ravel()
                gradient -= slope[:, 0] * factor[place]
                precision -= np.minimum(curvature, 0.0) * np.outer(factor[place], factor[place])
        return value, gradient, precision

    def _adapt(self, margins: Floats, factor: Floats) -> Floats:
        """Move the modes by Newton's method. Returns the Cholesky factors of the normal approximations there."""
        value, gradient, precision = self._log_posteriors(margins, factor, self._modes)
        share = np.ones(len(value))
        for _ in range(_MOST_MODE_STEPS):
            step = share[:, None] * np.linalg.solve(precision, gradient[:, :, None])[:, :, 0]
            if np.abs(step).max() < _MODE_TOL:
                break
            trial = self._log_posteriors(margins, factor, self._modes + step)
            better = trial[0] >= value - 1e-12 * np.abs(value)
            self._modes[better] += step[better]
            for kept, found in zip((value, gradient, precision), trial):
                kept[better] = found[better]
            share = np.where(better, 1.0, share / 2)
        return np.linalg.cholesky(np.linalg.inv(precision))

    def integrals(self, margins: Floats, factor: Floats, n_quad: int, *, every_axis: bool) -> Iterator[Integral]:
        """Unless `every_axis`, a second intercept that no row of the block depends on gets one node."""
        from scipy.special import roots_hermitenorm

        roots = self._adapt(margins, factor)
        nodes, weights = roots_hermitenorm(n_quad)
        full_rule = nodes, np.log(weights / weights.sum()) + nodes**2 / 2
        for block in self._blocks_for(n_quad):
            modes = self._modes[block.clusters, :, None, None]
            root = roots[block.clusters, :, :, None, None]
            first, log_weights = (part[:, None] for part in full_rule)
            z = [modes[:, 0] + root[:, 0, 0] * first]
            logs = log_weights + np.log(root[:, 0, 0]) - z[0] ** 2 / 2
            if len(factor) == 2 and (every_axis or self._place(block.edges[-1]) == 1):
                second, log_weights = full_rule
                z.append(modes[:, 1] + root[:, 1, 0] * first + root[:, 1, 1] * second)
                logs = logs + log_weights + np.log(root[:, 1, 1]) - z[1] ** 2 / 2
            terms = [self._terms(edges, margins, factor, z) for edges in block.edges]
            for edges, found in zip(block.edges, terms):
                logs += edges.by_cluster(found.logs)
            top = logs.max(axis=(1, 2), keepdims=True)
            masses = np.exp(logs - top)
            totals = masses.sum(axis=(1, 2), keepdims=True)
            yield Integral(block, z, masses / totals, terms, float((top + np.log(totals)).sum()))

    def derivatives(
        self, subset: ParameterSubset, margins: Floats, factor: Floats, n_quad: int, advance: Callable[[int], object]
    ) -> Derivatives:
        """By Louis's identities: the scores' posterior mean; and that of their derivatives, plus their variance."""
        size = subset.size + len(factor) * (len(factor) + 1) // 2
        tasks = self.problem.layout.tasks[subset.index]
        loglike = 0.0
        gradient = np.zeros(size)
        hessian = np.zeros((size, size))
        for integral in self.integrals(margins, factor, n_quad, every_axis=False):
            loglike += integral.loglike
            deviations = []
            for edges, terms in zip(integral.block.edges, integral.terms):
                place = self._place(edges)
                z = integral.z[: place + 1]
                positions = np.flatnonzero(tasks == edges.task.number)
                gradients, scores = edges.scores(subset, positions, terms.slope)
                by_intercept = -edges.by_cluster(terms.slope)
                scores = np.concatenate([scores, *((normal * by_intercept)[None] for normal in z)])
                positions = np.append(positions, subset.size + place + np.arange(len(z)))
                weights = _summed_like(integral.weights, scores)
                means = np.einsum("pcij,cij->pc", scores, weights)
                gradient[positions] += means.sum(axis=1)
                hessian[np.ix_(positions, positions)] += _mean_hessian(edges, terms, gradients, z, weights)
                if z:
                    deviations.append((positions, scores - means[:, :, None, None]))
            for (rows, first), (columns, second) in combinations_with_replacement(deviations, 2):
                weighted = _summed_like(second * _summed_like(integral.weights, second), first)
                covariance = first.reshape(rows.size, -1) @ weighted.reshape(columns.size, -1).T
                hessian[np.ix_(rows, columns)] += covariance
                if first is not second:
                    hessian[np.ix_(columns, rows)] += covariance.T
            advance(1)
        return Derivatives(loglike, gradient, hessian)


def _mean_hessian(edges: Edges, terms: EdgeTerms, gradients: Floats, z: list[Floats], weights: Floats) -> Floats:
    """The posterior mean of one task's Hessian given z: in its own parameters, and then its row of the factor."""
    upper, lower = edges.upper, edges.lower
    weights = weights[edges.clusters] * edges.weights[:, None, None]
    curvature = weights * terms.curvature
    gaps = gradients[upper] - gradients[lower]
    coupling = np.einsum("eij,eij,eij->e", weights[upper], terms.slope[upper], terms.slope[lower])
    n_own = gradients.shape[1]
    hessian = np.zeros((n_own + len(z), n_own + len(z)))
    hessian[:n_own, :n_own] = (gradients.T * curvature.sum(axis=(1, 2))) @ gradients + (gaps.T * coupling) @ gaps
    at_edges = [normal[edges.clusters] for normal in z]
    for k, normal in enumerate(at_edges, start=n_own):
        moment = curvature * normal
        hessian[k, :n_own] = hessian[:n_own, k] = -moment.sum(axis=(1, 2)) @ gradients
        hessian[k, n_own:] = [np.einsum("eij,eij->", moment, other) for other in at_edges]
    return hessian
