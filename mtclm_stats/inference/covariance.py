"""The covariance of unpenalised estimates: from the information, or a sandwich across all tasks."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.curvature import hessian
from mtclm_stats.core.face import Face, cholesky, solve_with
from mtclm_stats.core.likelihood import Likelihood
from mtclm_stats.core.probabilities import log_jacobian, log_probabilities
from mtclm_stats.core.problem import Problem
from mtclm_stats.core.scaling import row_chunks
from mtclm_stats.exceptions import DataError
from mtclm_stats.fitted.estimates import Covariance
from mtclm_stats.fitted.source import CovarianceRequest
from mtclm_stats.inference.sandwich import correction, count_individuals, score_variance
from mtclm_stats.solvers.fitter import Fit

_VANISHED = 1e-8  # A sandwich variance below this share of the model's is the solver's rounding.


def _chunks(problem: Problem, face: Face) -> list[slice]:
    structure = problem.structure
    return row_chunks(problem.rows.size, max(face.index.size, structure.n_levels * structure.n_cuts))


def _in_parameters(problem: Problem, face: Face, rows: slice, by_margin: Floats) -> Floats:
    """Turn the derivatives of some rows in their margins into those in the parameters `face.index`."""
    structure = problem.structure
    columns, slots = np.divmod(face.index[: -structure.n_cuts], structure.width)
    by_slot = -by_margin @ structure.cut_loadings.T
    return np.hstack([problem.xt[columns, rows].T * by_slot[:, slots], by_margin])


def _scores(problem: Problem, params: Floats, face: Face) -> Iterator[tuple[Ints, Floats]]:
    """Blocks of the sample's rows, with their scores."""
    levels = np.repeat(np.arange(problem.structure.n_levels), np.diff(problem.bounds))
    for rows in _chunks(problem, face):
        by_level = log_jacobian(problem.structure, problem.margins(params, rows))
        own = by_level[np.arange(len(by_level)), levels[rows]]
        yield problem.rows[rows], _in_parameters(problem, face, rows, own)


def _expected_information(problem: Problem, params: Floats, face: Face) -> Floats:
    """The scores' squares, averaged over every level that a row might have had."""
    total = np.zeros((face.index.size, face.index.size))
    for rows in _chunks(problem, face):
        margins = problem.margins(params, rows)
        by_level = log_jacobian(problem.structure, margins)
        shares = np.exp(log_probabilities(problem.structure, margins)) * problem.weights[rows, None]
        for level in range(problem.structure.n_levels):
            root = _in_parameters(problem, face, rows, by_level[:, level] * np.sqrt(shares[:, [level]]))
            total += root.T @ root
    return total


def uses_expected_information(kind: str, sequential: bool) -> bool:
    """A continuation ratio's errors follow VGAM's convention; those of a cumulative model follow clm's."""
    return sequential and kind == "nonrobust"


def _information(problem: Problem, fit: Fit, face: Face, kind: str) -> Floats:
    params = fit.solution.params
    if uses_expected_information(kind, problem.structure.tasks[0].sequential):
        return face.reduce(_expected_information(problem, params, face))
    if fit.solution.hessian is not None and not face.has_ties:
        return fit.solution.hessian / problem.task_scales[problem.entry_tasks[face.index]]
    likelihood = Likelihood(problem, summed=True)
    likelihood.evaluate(face.index, params[face.index])
    return face.reduce(hessian(likelihood, face.index))


def _sandwich(bread: Floats, meat: Floats, mean_weight: float) -> Floats:
    """Where the scores cancel within every cluster, the variance is exactly 0, and is reported as unknown."""
    matrix = bread @ meat @ bread
    known = matrix.diagonal() > _VANISHED * min(mean_weight, 1.0) * bread.diagonal()
    return matrix * np.outer(known, known)


def covariance_of(problem: Problem, fit: Fit, face: Face, request: CovarianceRequest) -> Covariance:
    structure, sample, clusters = problem.structure, problem.sample, request.clusters
    tasks = problem.entry_tasks[face.index]
    task_rows = [problem.rows[problem.task_rows(t)] for t in range(len(structure.tasks))]
    task_sizes = np.bincount(tasks, minlength=len(task_rows)).tolist()
    if clusters is None:
        counts = []
        task_df = [max(count_individuals(sample, rows) - size, 0.0) for rows, size in zip(task_rows, task_sizes)]
    else:
        counts = [clusters.count(rows) for rows in task_rows]
        if request.kind == "cluster":  # These errors know no strata.
            counts = [(n_units, min(n_strata, 1)) for n_units, n_strata in counts]
        task_df = [float(n_units - n_strata) for n_units, n_strata in counts]
        if not all(task_df[t] for t in structure.fitted_tasks):
            raise DataError(_too_few_units(request.kind))
    information = _information(problem, fit, face, request.kind)
    matrix = solve_with(cholesky(information), np.eye(len(information)))
    if request.kind != "nonrobust":
        meat = score_variance(request, sample, _scores(problem, fit.solution.params, face), face.index.size)
        factors = np.ones(face.index.size)
        for t in structure.fitted_tasks:  # As if each task were fitted alone.
            factors[tasks == t] = np.sqrt(correction(request, sample, task_rows[t], task_sizes[t]))
        matrix = _sandwich(matrix, face.reduce(meat * np.outer(factors, factors)), problem.nobs / problem.rows.size)
    scales = np.append(np.repeat(problem.scale, structure.width), np.ones(structure.n_cuts))[face.index]
    with np.errstate(over="ignore"):
        matrix = matrix[np.ix_(face.variables, face.variables)] / scales / scales[:, None]
    return Covariance(
        index=face.index,
        matrix=(matrix + matrix.T) / 2,
        kind=request.kind,
        use_t=request.use_t,
        task_df=task_df,
        task_clusters=[n_units for n_units, _ in counts],
        n_strata=max((n_strata for _, n_strata in counts), default=0),
    )


def _too_few_units(kind: str) -> str:
    if kind == "cluster":
        return "Cluster-robust errors need at least two clusters in each task; use cov_type='HC0'."
    return (
        "The design leaves no degrees of freedom: in some task, no stratum has rows in two sampling units. "
        "Merge strata, or widen the subset."
    )
