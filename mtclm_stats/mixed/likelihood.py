"""The marginal likelihood and its derivatives, by Louis's identities.

The score is the posterior mean of the score given the intercepts. The information is the posterior mean of the
information given them, less the posterior variance of that score.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.likelihood import Likelihood, by_task, task_hessian
from mtclm_stats.core.probabilities import margin_scores
from mtclm_stats.core.problem import Problem
from mtclm_stats.families.cumulative.edges import EdgeTerms
from mtclm_stats.mixed.quadrature import ClusteredRows, Integral, Quadrature, TaskEdges, standard_nodes


class Derivatives(NamedTuple):
    """Of the negative log-likelihood, summed over the clusters."""

    loss: float
    gradient: Floats  # In every parameter.
    hessian: Floats  # In those that were asked for.
    # Rows by margins and then the factor's entries. Their weighted sum over a cluster's rows is its score.
    scores: Floats


class _TaskDesign(NamedTuple):
    """How some parameters move the margins of one task's edges."""

    positions: Ints  # Of the task's slopes and thresholds among them, and then of its row of the factor.
    gradients: Floats  # Edges by those slopes and thresholds.
    adder: csc_array  # For those, and then the intercept once for each entry of the factor.


def _on_first_axis(values: Floats, n_quad: int) -> Floats:
    """Add up over the second axis of the nodes, if they have one."""
    if values.shape[-1] == n_quad:
        return values
    return (values.reshape(-1, n_quad) @ np.ones(n_quad)).reshape(*values.shape[:-1], n_quad)


class MarginalLikelihood:
    """Of a problem with random intercepts. Its tasks that have none add their plain likelihood."""

    def __init__(self, problem: Problem) -> None:
        assert problem.random is not None
        self.problem, self._random = problem, problem.random
        rows = ClusteredRows(problem.row_levels, problem.weights, problem.clusters)
        self.quadrature = Quadrature(problem.structure, self._random.tasks, rows)
        self._xt = problem.scaled.to_array()
        self._others = [task for task in problem.structure.fitted_tasks if task not in self._random.tasks]
        self._plain = Likelihood(problem.without_intercepts(), summed=True) if self._others else None
        self._designs: dict[TaskEdges, _TaskDesign] = {}
        self._designed_for: tuple[bytes, int] | None = None

    def derivatives(self, params: Floats, index: Ints, n_quad: int, *, adapt: bool = True) -> Derivatives | None:
        """None where thresholds are out of order. `index` holds all entries that are not 0, and all but slopes.

        Unless it may `adapt` them, the nodes stay as they were, and the derivatives are exactly those of the loss.
        """
        problem, layout, structure = self.problem, self.problem.layout, self.problem.structure
        for task, at in zip(structure.tasks, structure.task_thresholds):
            if task.family.can_cross and (np.diff(params[layout.thresholds][at]) <= 0).any():
                return None
        margins, factor = problem.margins(params), self._random.factor(params[layout.extra])
        if adapt:
            self.quadrature.adapt(margins, factor)
        if self._designed_for != (index.tobytes(), n_quad):
            self._designs, self._designed_for = {}, (index.tobytes(), n_quad)
        scores = np.zeros((len(margins), structure.n_thresholds + layout.n_extra))
        hessian = np.zeros((index.size, index.size))
        loss = self._add_plain_tasks(params, margins, index, scores, hessian)
        for integral in self.quadrature.integrals(margins, factor, n_quad, every_axis=False):
            loss -= integral.loglike
            self._add_block(integral, index, n_quad, scores, hessian)
        if len(factor) == 2 and not self._random.correlated:  # The entry that has no effect stays where it is.
            scores[:, -2] = hessian[-2] = hessian[:, -2] = 0.0
            hessian[-2, -2] = problem.nobs
        weighted = scores * problem.weights[:, None]
        in_slopes = self._xt @ (weighted[:, : structure.n_thresholds] @ structure.threshold_loadings.T)
        return Derivatives(loss, np.append(in_slopes, -weighted.sum(axis=0)), hessian, scores)

    def _add_plain_tasks(self, params: Floats, margins: Floats, index: Ints, scores: Floats, hessian: Floats) -> float:
        """Fill in the derivatives of the tasks without an intercept, and return their loss."""
        if self._plain is None:
            return 0.0
        problem, structure = self.problem, self.problem.structure
        index = index[: -problem.layout.n_extra]
        self._plain.move_to(index, params[index])
        theirs = np.flatnonzero(np.isin(structure.threshold_tasks, self._others))
        scores[:, theirs] = margin_scores(structure, margins, problem.row_levels)[:, theirs]
        for task, at in by_task(self._plain, index):
            if task in self._others:
                hessian[np.ix_(at, at)] = task_hessian(self._plain, task, index[at])
        return float(self._plain.task_losses()[self._others].sum())

    def _design(self, task: TaskEdges, index: Ints) -> _TaskDesign:
        if task not in self._designs:
            layout = self.problem.layout
            subset = layout.subset(index)
            own = np.flatnonzero(layout.tasks[index[: subset.extra.start]] == self._random.tasks[task.place])
            slopes = own[own < subset.slopes.stop]
            at_threshold = subset.thresholds.start + task.thresholds[:, None] == own[slopes.size :]
            gradients = np.hstack([-self._xt[np.ix_(subset.columns[slopes], task.rows)].T, at_threshold])
            adder = task.adder(np.hstack([gradients, np.full((task.rows.size, task.place + 1), -1.0)]))
            of_factor = subset.extra.start + task.place + np.arange(task.place + 1)
            self._designs[task] = _TaskDesign(np.append(own, of_factor), gradients, adder)
        return self._designs[task]

    def _add_block(self, integral: Integral, index: Ints, n_quad: int, scores: Floats, hessian: Floats) -> None:
        n_thresholds = self.problem.structure.n_thresholds
        first_task = None  # Its positions, and the deviations of its scores from their posterior means.
        for task, terms in zip(integral.block.tasks, integral.terms):
            positions, gradients, adder = self._design(task, index)
            n_axes = task.place + 1
            weights = integral.weights if task.place else _on_first_axis(integral.weights, n_quad)
            placement = integral.placement[:, : n_axes + 1, : n_axes + 1]
            standard = standard_nodes(n_quad, n_axes)
            means, information = _means_at_edges(task, terms, gradients, weights, placement, standard)
            scores[task.rows, task.thresholds] = means[:, 0]
            for k in range(n_axes):
                np.subtract.at(scores[:, n_thresholds + task.place + k], task.rows, means[:, 1 + k])
            # Parameters by clusters by nodes: the scores given the intercepts, less their means.
            deviations = (adder @ terms.score).reshape(positions.size, *weights.shape)
            deviations[-n_axes:] *= placement[:, 1:].swapaxes(0, 1) @ standard
            deviations -= np.einsum("pcq,cq->pc", deviations, weights)[:, :, None]
            weighted = deviations * weights
            variance = weighted.reshape(positions.size, -1) @ deviations.reshape(positions.size, -1).T
            hessian[np.ix_(positions, positions)] += information - variance
            if first_task is not None:
                others, theirs = first_task
                covariance = _on_first_axis(weighted, n_quad).reshape(positions.size, -1) @ theirs.T
                hessian[np.ix_(positions, others)] -= covariance
                hessian[np.ix_(others, positions)] -= covariance.T
            first_task = positions, deviations.reshape(positions.size, -1)


def _means_at_edges(
    task: TaskEdges, terms: EdgeTerms, gradients: Floats, weights: Floats, placement: Floats, standard: Floats
) -> tuple[Floats, Floats]:
    """Posterior means: of each edge's score times (1, z), and of the information in a `_TaskDesign`'s parameters."""
    upper, lower = task.edges.upper, task.edges.lower
    weights, placement = weights[task.clusters], placement[task.clusters]
    weighted_scores = weights * terms.score
    means = np.einsum("eij,ej->ei", placement, weighted_scores @ standard.T)
    weights *= terms.information
    products = (standard[:, None] * standard).reshape(-1, standard.shape[1])
    # Edges by (1, z) by (1, z).
    moments = placement @ (weights @ products.T * task.weights[:, None]).reshape(placement.shape) @ placement.mT
    gaps = gradients[upper] - gradients[lower]
    coupling = np.einsum("eq,eq->e", weighted_scores[upper], terms.score[lower]) * task.weights[upper]
    own = (gradients.T * moments[:, 0, 0]) @ gradients - (gaps.T * coupling) @ gaps
    with_factor = -gradients.T @ moments[:, 0, 1:]
    return means, np.vstack([np.hstack([own, with_factor]), np.hstack([with_factor.T, moments[:, 1:, 1:].sum(axis=0)])])
