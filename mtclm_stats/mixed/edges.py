"""A cumulative task's log-likelihood in some clusters' rows, with those rows' intercepts at many values at once.

An *edge* is a row beside a threshold: one in the lowest or the highest group, and two in a group between.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.layout import ParameterSubset
from mtclm_stats.core.problem import Problem
from mtclm_stats.families.base import SortedTask
from mtclm_stats.families.links import LINKS


class EdgeTerms(NamedTuple):
    """Edges by the axes of the nodes."""

    logs: Floats  # A row's log probability is the sum over its edges.
    slope: Floats  # Its derivative in the edge's margin.
    curvature: Floats  # The derivative of that when all the row's margins move together.


class Edges:
    """One task's edges in some rows of a problem: the lone ones, then middle rows' upper ones, then their lower ones.

    `clusters` numbers those rows' clusters from 0.
    """

    def __init__(self, problem: Problem, task: SortedTask, rows: Ints, clusters: Ints) -> None:
        self._problem = problem
        self._link = LINKS[task.family.link]
        self.task = task
        self.n_clusters = int(clusters.max()) + 1
        group = np.searchsorted(task.bounds, rows, side="right") - 1
        top = task.n_groups - 1
        middle = np.flatnonzero((group > 0) & (group < top))
        parts = [np.flatnonzero(group == 0), np.flatnonzero(group == top), middle, middle]
        at = np.concatenate(parts)
        self._signs = np.repeat([1.0, -1.0, 1.0, -1.0], [part.size for part in parts])[:, None, None]
        self.upper = slice(at.size - 2 * middle.size, at.size - middle.size)
        self.lower = slice(at.size - middle.size, at.size)
        self._rows = rows[at]
        self._thresholds = task.thresholds.start + group[at] - (self._signs.ravel() < 0)
        self.clusters = clusters[at]
        self.weights = problem.weights[self._rows]
        self._gradients: tuple[Floats, csr_array] | None = None

    def terms(self, margins: Floats, intercepts: Floats) -> EdgeTerms:
        """`margins` is the problem's rows by thresholds, and `intercepts` clusters by the two axes of the nodes."""
        link, upper, lower = self._link, self.upper, self.lower
        margins = margins[self._rows, self._thresholds][:, None, None] - intercepts[self.clusters]
        odds = self._signs * link.log_odds(margins)
        small = np.exp(-np.abs(odds))
        logs = np.minimum(odds, 0.0) - np.log1p(small)
        rate = np.where(odds > 0, small, 1.0) / (1.0 + small)
        with np.errstate(over="ignore"):
            narrowness = 1.0 / np.expm1(odds[upper] + odds[lower])
        logs[upper] -= np.log1p(narrowness)
        rate[upper] += narrowness
        rate[lower] += narrowness
        slope = rate * self._signs * link.log_odds_slope(margins)
        excess = link.log_density_slope(margins) - slope
        excess[upper] -= slope[lower]
        excess[lower] -= slope[upper]
        return EdgeTerms(logs, slope, slope * excess)

    def _adder(self, factors: Floats) -> csr_array:
        """From edges to each cluster's weighted sum, times one column of `factors` after another."""
        n_edges, n_factors = factors.shape
        targets = self.clusters[:, None] + self.n_clusters * np.arange(n_factors)
        entries = (factors * self.weights[:, None]).ravel(), (targets.ravel(), np.arange(n_edges).repeat(n_factors))
        return csr_array(entries, shape=(n_factors * self.n_clusters, n_edges))

    @cached_property
    def _plain_adder(self) -> csr_array:
        return self._adder(np.ones((self._rows.size, 1)))

    def _add(self, adder: csr_array, values: Floats) -> Floats:
        sums = adder @ values.reshape(len(values), values.shape[1] * values.shape[2])
        return np.asarray(sums).reshape(-1, self.n_clusters, *values.shape[1:])

    def by_cluster(self, values: Floats) -> Floats:
        return np.asarray(self._add(self._plain_adder, values)[0])

    def scores(self, subset: ParameterSubset, positions: Ints, slope: Floats) -> tuple[Floats, Floats]:
        """The margins' gradients in some positions of `subset`; and those parameters by clusters' scores by nodes.

        Every call must name the same parameters.
        """
        if self._gradients is None:
            problem = self._problem
            x = problem.scaled.to_array()[np.ix_(subset.columns, self._rows)].T
            gradients = subset.gradients(x, np.eye(problem.structure.n_thresholds)[self._thresholds])[:, positions]
            self._gradients = gradients, self._adder(gradients)
        gradients, adder = self._gradients
        return gradients, self._add(adder, slope)
