"""Each cluster's intercepts given its rows, by adaptive Gauss–Hermite quadrature. See docs/internals/quadrature.md.

A cluster's intercepts are `factor` times independent standard normals z. With two, the nodes form a square, which
arrays hold row after row. As the factor is a lower triangle, the first intercept needs one value for each such row.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.tasks import Structure
from mtclm_stats.families.cumulative.edges import Edges, EdgeTerms

_BLOCK_CELLS = 100_000
_MODE_TOL = 1e-3  # The last step, which is taken unchecked. The mode's error only multiplies that of the rule.
_MOST_MODE_STEPS = 200


class ClusteredRows(NamedTuple):
    """Rows with their outcomes, as far as the intercepts depend on them."""

    levels: Ints  # In the structure; an unstaged row may have the number after the last.
    weights: Floats  # Each repeats a row within its cluster.
    clusters: Ints  # Numbered from 0.
    complete: Bools | None = None  # Rows by tasks: which have their margins; None if all do.


class TaskEdges:
    """One task's edges in a block of clusters. `place` is that of its intercept, and `clusters` counts in the block."""

    def __init__(self, edges: Edges, place: int, rows: Ints, first_threshold: int, weights: Floats, clusters: Ints):
        self.edges, self.place = edges, place
        self.rows = rows[edges.rows]
        self.thresholds = first_threshold + edges.thresholds
        self.weights = weights[self.rows]
        self.clusters = clusters[edges.rows]
        self._n_clusters = int(clusters.max()) + 1
        self.by_cluster = self.adder(np.ones((self.rows.size, 1)))

    def adder(self, factors: Floats) -> csc_array:
        """From edges to each cluster's weighted sum, times one column of `factors` after another."""
        n_edges, n_factors = factors.shape
        targets = self.clusters[:, None] + self._n_clusters * np.arange(n_factors)
        arrays = (factors * self.weights[:, None]).ravel(), targets.ravel(), n_factors * np.arange(n_edges + 1)
        return csc_array(arrays, shape=(n_factors * self._n_clusters, n_edges))

    def terms(self, margins: Floats, intercepts: Floats) -> EdgeTerms:
        return self.edges.terms(margins[self.rows, self.thresholds], intercepts, self.clusters)


class Block(NamedTuple):
    """Some clusters that are integrated together."""

    clusters: Ints
    tasks: list[TaskEdges]  # Of those that have rows in them.


class Integral(NamedTuple):
    """One block's nodes, with all that was computed there."""

    block: Block
    placement: Floats  # For each cluster, the matrix that takes a column of `standard_nodes` to (1, z).
    weights: Floats  # Clusters by nodes: their posterior probabilities.
    terms: list[EdgeTerms]
    loglike: float


@cache
def _rule(n_quad: int) -> tuple[Floats, Floats]:
    """The nodes, and the logs of their weights over the normal density."""
    from scipy.special import roots_hermitenorm

    nodes, weights = roots_hermitenorm(n_quad)
    return nodes, np.log(weights / weights.sum()) + nodes**2 / 2


@cache
def standard_nodes(n_quad: int, n_axes: int) -> Floats:
    """A row of ones, and then a row for each axis."""
    nodes = _rule(n_quad)[0]
    axes = [nodes] if n_axes == 1 else [nodes.repeat(n_quad), np.tile(nodes, n_quad)]
    return np.array([np.ones(n_quad**n_axes), *axes])


class Quadrature:
    """The intercepts of `tasks` in some clusters. All `margins` are the rows by thresholds, at intercepts of 0."""

    def __init__(self, structure: Structure, tasks: tuple[int, ...], rows: ClusteredRows) -> None:
        self._structure, self._tasks, self._rows = structure, tasks, rows
        self._groups = [self._groups_in(task) for task in tasks]
        self._whole = self._block(np.arange(rows.clusters.size))
        self._blocks: dict[int, list[Block]] = {}
        self.forget_modes()

    def forget_modes(self) -> None:
        self._modes = np.zeros((self._whole.clusters.size, len(self._tasks)))

    def _groups_in(self, task: int) -> Ints:
        """Each row's group in a task; −1 if it does not count there."""
        bounds, levels = self._structure.tasks[task].bounds, self._rows.levels
        if task == 0:  # Unstaged rows are in its last group.
            levels = levels.clip(max=bounds[-1] - 1)
        counts = (levels < bounds[-1]) & (True if self._rows.complete is None else self._rows.complete[:, task])
        return np.where(counts, np.searchsorted(bounds, levels, side="right") - 1, -1)

    def _block(self, rows: Ints) -> Block:
        structure = self._structure
        members, clusters = np.unique(self._rows.clusters[rows], return_inverse=True)
        tasks = []
        for place, (t, groups) in enumerate(zip(self._tasks, self._groups)):
            edges = Edges(structure.link, groups[rows], structure.tasks[t].n_thresholds + 1)
            if edges.rows.size:
                first = structure.task_thresholds[t].start
                tasks.append(TaskEdges(edges, place, rows, first, self._rows.weights, clusters))
        return Block(members, tasks)

    def _blocks_for(self, n_quad: int) -> list[Block]:
        """Clusters without a row of a second intercept come apart, since they need only one axis."""
        if n_quad not in self._blocks:
            clusters = self._rows.clusters
            sizes = np.bincount(clusters)
            in_second = np.bincount(clusters, self._groups[-1] >= 0).astype(np.int64) * (len(self._tasks) - 1)
            cells = sizes * n_quad + in_second * n_quad**2
            numbers = np.empty(sizes.size, dtype=np.int64)
            for parity, chosen in enumerate((in_second == 0, in_second > 0)):
                numbers[chosen] = 2 * (np.cumsum(cells[chosen]) // _BLOCK_CELLS) + parity
            rows = np.argsort(numbers[clusters], kind="stable")
            starts = np.flatnonzero(np.diff(numbers[clusters[rows]])) + 1
            self._blocks = {n_quad: [self._block(part) for part in np.split(rows, starts)]}
        return self._blocks[n_quad]

    def _log_posteriors(self, margins: Floats, factor: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        """For each cluster at one point: the log density, its gradient, and minus its Hessian."""
        value = -0.5 * (z**2).sum(axis=1)
        gradient = -z
        precision = np.tile(np.eye(len(factor)), (len(z), 1, 1))
        for task in self._whole.tasks:
            loadings = factor[task.place]
            loss, score, information = (task.by_cluster @ np.hstack(task.terms(margins, z @ loadings[:, None]))).T
            value -= loss
            gradient -= score[:, None] * loadings
            precision += np.maximum(information, 0.0)[:, None, None] * np.outer(loadings, loadings)
        return value, gradient, precision

    def adapt(self, margins: Floats, factor: Floats) -> None:
        """Fit the nodes to each cluster's posterior, whose mode is found by Newton's method."""
        value, gradient, precision = self._log_posteriors(margins, factor, self._modes)
        share = np.ones(len(value))
        for _ in range(_MOST_MODE_STEPS):
            covariance = np.linalg.inv(precision)
            step = share[:, None] * np.einsum("cij,cj->ci", covariance, gradient)
            if np.abs(step @ factor.T).max(initial=0.0) < _MODE_TOL:
                self._modes += step
                break
            trial = self._log_posteriors(margins, factor, self._modes + step)
            better = trial[0] >= value - 1e-12 * np.abs(value)
            self._modes[better] += step[better]
            for kept, found in zip((value, gradient, precision), trial):
                kept[better] = found[better]
            share = np.where(better, 1.0, share / 2)
        self._placement = np.tile(np.eye(len(factor) + 1), (len(value), 1, 1))
        self._placement[:, 1:, 0] = self._modes
        self._placement[:, 1:, 1:] = np.linalg.cholesky(covariance)

    def integrals(self, margins: Floats, factor: Floats, n_quad: int, *, every_axis: bool) -> Iterator[Integral]:
        """At the nodes of the last `adapt`. Unless `every_axis`, a second intercept gets none if no row needs it."""
        nodes, log_weights = _rule(n_quad)
        for block in self._blocks_for(n_quad):
            n_axes = len(factor) if every_axis or any(task.place for task in block.tasks) else 1
            placement = self._placement[block.clusters, : n_axes + 1, : n_axes + 1]
            # Each axis has clusters by nodes: the log of the weights times the prior, and the task's intercepts.
            logs, intercepts = [], []
            for k in range(1, n_axes + 1):
                standard = standard_nodes(n_quad, k)
                z = placement[:, k, : k + 1] @ standard
                of_axis = np.tile(log_weights, z.shape[1] // nodes.size) + np.log(placement[:, k, k, None])
                logs.append(of_axis - 0.5 * z * z)
                intercepts.append(factor[k - 1, :k] @ placement[:, 1 : k + 1, : k + 1] @ standard)
            terms = [task.terms(margins, intercepts[task.place]) for task in block.tasks]
            for task, found in zip(block.tasks, terms):
                logs[task.place] -= task.by_cluster @ found.loss
            masses = logs[-1]
            if n_axes == 2:
                masses += logs[0].repeat(n_quad, axis=1)
            top = masses.max(axis=1, keepdims=True)
            np.exp(np.subtract(masses, top, out=masses), out=masses)
            totals = masses.sum(axis=1, keepdims=True)
            masses /= totals
            yield Integral(block, placement, masses, terms, float((top + np.log(totals)).sum()))
