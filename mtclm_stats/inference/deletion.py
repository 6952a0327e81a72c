"""How far the estimates would move without each row: one Newton step from the fit to all rows (Pregibon 1981).

With the row's weighted score g and curvature W in its margins, their Jacobian J in the parameters, and the inverse
information V, the step is (V⁻¹ − JᵀWJ)⁻¹ Jᵀg = V Jᵀ (I − W J V Jᵀ)⁻¹ g. So a row needs a system only as large as the
number of thresholds. With a random intercept, whole clusters are dropped instead.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.active_set import ActiveSet, cholesky, definite, solve_with
from mtclm_stats.core.matrix import row_chunks
from mtclm_stats.core.probabilities import margin_scores
from mtclm_stats.core.tasks import Structure
from mtclm_stats.data.frames import require_size
from mtclm_stats.exceptions import DataError, collect_warnings
from mtclm_stats.fitted.fitted import needs_data
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.source import CovarianceOptions, PointSource
from mtclm_stats.fitted.support import require_support
from mtclm_stats.inference.assembly import fit_again
from mtclm_stats.inference.covariance import information_matrix
from mtclm_stats.parallel import one_blas_thread
from mtclm_stats.solvers.surface import MarginalSurface

_MOST_CLUSTERS = 30  # Each costs an integration.
_STEP = 1e-6  # In a margin, for differences of the score.


def _scores_and_curvatures(structure: Structure, margins: Floats, levels: Ints) -> tuple[Floats, Floats]:
    """The first derivatives of each row's log-likelihood in its margins, and minus the second ones."""

    def scores(shift: Floats | float) -> Floats:
        return margin_scores(structure, margins + shift, levels)

    shifts = _STEP * np.eye(structure.n_thresholds)
    return scores(0.0), np.stack([scores(-shift) - scores(shift) for shift in shifts], axis=2) / (2 * _STEP)


def _share_changes(fitted: PointFit) -> Floats:
    """What each row adds to the log odds of disease in the sample, by which `with_prevalence` moves a threshold."""
    study = fitted.study
    in_class = np.bincount(study.diseased, study.counts)[study.diseased * 1]
    with np.errstate(divide="ignore"):
        return np.where(study.diseased, -1.0, 1.0) * np.log1p(-study.counts / in_class)


def _by_row(source: PointSource, active: ActiveSet, information: Floats) -> tuple[Floats, Floats]:
    """Rows by the active set's entries: the changes. And their squared lengths under the information."""
    problem, structure = source.problem, source.problem.structure
    subset = problem.layout.subset(active.index)
    inverse = solve_with(cholesky(information), np.eye(len(information)))[np.ix_(active.variables, active.variables)]
    levels = problem.row_levels
    changes = np.empty((levels.size, subset.size))
    distances = np.empty(levels.size)
    for rows in row_chunks(levels.size, structure.n_thresholds * max(subset.size, structure.n_levels)):
        margins = problem.margins(source.fit.solution.params, rows)
        scores, curvatures = _scores_and_curvatures(structure, margins, levels[rows])
        weights = problem.weights[rows, None, None]
        x = problem.scaled.columns(subset.columns, rows).T
        units = np.eye(structure.n_thresholds)
        jacobian = np.stack([subset.gradients(x, np.broadcast_to(unit, margins.shape)) for unit in units], axis=1)
        responses = jacobian @ inverse
        leverage = responses @ jacobian.mT
        pulls = np.linalg.pinv(units - weights * curvatures @ leverage) @ (weights * scores[:, :, None])
        changes[problem.rows[rows]] = (pulls * responses).sum(axis=1)
        distances[problem.rows[rows]] = (pulls.mT @ leverage @ pulls).ravel()
    return changes, distances


def _by_cluster(source: PointSource, active: ActiveSet, information: Floats) -> tuple[Floats, Floats]:
    """Like `_by_row`. Only the clusters with the largest scores have their own information taken out."""
    problem, clusters, solution = source.problem, source.training.clusters, source.fit.solution
    x, factor = active.variables_of(solution.params), slice(-problem.layout.n_extra, None)
    scores = np.zeros((clusters.max() + 1, active.size))
    for rows, of_rows in MarginalSurface(problem, active, solution.n_quad).scores(x):
        np.add.at(scores, clusters[rows], active.sum_ties(of_rows, axis=1) * problem.sample.weights[rows, None])
    changes = solve_with(cholesky(information), scores.T).T
    for cluster in np.argsort(-(changes * scores).sum(axis=1))[:_MOST_CLUSTERS]:
        others = problem.ignoring(clusters[problem.rows] == cluster)
        curvature = MarginalSurface(others, active, solution.n_quad).gradient_and_hessian(x)[1]
        # Near a variance of 0 the factor's curvature may vanish without a cluster, so it stays that of them all.
        curvature[factor], curvature[:, factor] = information[factor], information[:, factor]
        changes[cluster] = np.linalg.lstsq(definite(curvature), scores[cluster])[0]
    return changes[:, active.variables], ((changes @ information) * changes).sum(axis=1)


@one_blas_thread()
def deletion_diagnostics(fitted: PointFit) -> tuple[Floats, Floats]:
    """Rows or clusters by `params`: the estimates less those without it. And each one's Cook's distance."""
    require_support("get_influence", fitted)
    fitted.require_covariance("Influence")
    source = needs_data(fitted.source, "get_influence")
    problem = source.problem
    require_size(problem.rows.size, fitted.params.size)
    active = source.fit.active_set(problem)
    subset = problem.layout.subset(active.index)
    information = information_matrix(problem, source.fit, active, expected=False)
    changes, distances = (_by_row if problem.random is None else _by_cluster)(source, active, information)
    changes /= problem.entry_scales[active.index]
    if fitted.description.setup.prevalence is not None:
        moved = changes[:, subset.thresholds][:, : problem.structure.n_screening_thresholds]
        moved += _share_changes(fitted)[:, None]
    positions, gradients = fitted.parameter_gradients()
    by_parameter = np.zeros((len(changes), fitted.params.size))
    by_parameter[:, positions] = changes @ gradients.T
    return by_parameter, distances / fitted.n_params


@one_blas_thread()
def change_by_refitting(fitted: PointFit, unit: int) -> Floats:
    """The estimates less those without a row or a cluster; NaN if some parameter then has no finite estimate."""
    source = needs_data(fitted.source, "get_influence")
    units = source.training.clusters if source.problem.random else np.arange(source.training.levels.size)
    without_errors = replace(fitted, source=replace(source, clusters=None, covariance=CovarianceOptions()))
    unknown = np.full(fitted.params.size, np.nan)
    with collect_warnings():
        try:
            model = source.model._on_rows(np.flatnonzero(units != unit))
        except DataError:
            return unknown
        if model._prepared.description.structure != fitted.description.structure:
            return unknown
        found = fit_again(without_errors, model)
    is_alike = found.has_intervals and np.array_equal(found.estimated.index, fitted.estimated.index)
    return fitted.params - found.params if is_alike else unknown
