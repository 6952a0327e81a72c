"""The covariance of unpenalised estimates: from the Hessian, or a sandwich across all tasks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core.curvature import hessian
from mtclm_stats.core.face import Face, cholesky, solve_with
from mtclm_stats.core.likelihood import Likelihood
from mtclm_stats.core.probabilities import chain, log_jacobian
from mtclm_stats.core.problem import Problem
from mtclm_stats.core.scaling import CHUNK_CELLS
from mtclm_stats.design.frames import Rows
from mtclm_stats.exceptions import DataError, require_option
from mtclm_stats.fitted.estimates import Covariance
from mtclm_stats.fitted.source import CovarianceRequest
from mtclm_stats.solvers.fitter import Fit


def read_covariance(cov_type: str, cov_kwds: Mapping[str, Any] | None, rows: Rows) -> CovarianceRequest:
    require_option("cov_type", cov_type, ("nonrobust", "HC0", "cluster"))
    given = dict(cov_kwds or {})
    if cov_type != "cluster":
        if given:
            raise ValueError(f"cov_kwds goes with cov_type='cluster', not {cov_type!r}.")
        return CovarianceRequest(cov_type)
    for key in given:
        require_option("cov_kwds key", key, ("groups", "use_correction"))
    if given.get("groups") is None:
        raise ValueError("cov_type='cluster' needs cov_kwds={'groups': a column name or one label per row}.")
    return CovarianceRequest(cov_type, rows.group_codes(given["groups"]), bool(given.get("use_correction", True)))


def _meat(problem: Problem, params: Floats, face: Face, request: CovarianceRequest) -> Floats:
    """The scores' sum of squares over individuals or clusters; it spans all tasks."""
    structure, n = problem.structure, problem.rows.size
    columns = np.unique(face.index[: -structure.n_cuts] // structure.width)
    spelt = np.append(
        (columns[:, None] * structure.width + np.arange(structure.width)), face.index[-structure.n_cuts :]
    )
    keep = np.isin(spelt, face.index)
    level = np.repeat(np.arange(structure.n_levels), np.diff(problem.bounds))
    groups = None if request.groups is None else request.groups[problem.rows]
    total = np.zeros((face.index.size if groups is None else groups.max() + 1, face.index.size))
    step = max(256, CHUNK_CELLS // spelt.size)
    for start in range(0, n, step):
        rows = slice(start, start + step)
        by_margin = log_jacobian(structure, problem.margins(params, rows))[np.arange(level[rows].size), level[rows]]
        scores = chain(structure, problem.xt[columns, rows].T, by_margin)[:, keep]
        if groups is None:
            total += scores.T @ (scores * problem.weights[rows, None])
        else:
            np.add.at(total, groups[rows], scores * problem.weights[rows, None])
    if groups is None:
        return total
    tasks = problem.entry_tasks[face.index]
    for task in np.unique(tasks):
        n_groups, rows_weight = np.unique(groups[problem.task_rows(task)]).size, problem.task_weights[task]
        if n_groups < 2:
            raise DataError("Cluster-robust errors need at least two clusters in each task; use cov_type='HC0'.")
        if request.use_correction:  # statsmodels' correction, as if each task were fitted alone.
            spare = max(rows_weight - (tasks == task).sum(), 1.0)
            total[:, tasks == task] *= np.sqrt(n_groups / (n_groups - 1) * (rows_weight - 1) / spare)
    return total.T @ total


def covariance_of(problem: Problem, fit: Fit, face: Face, request: CovarianceRequest) -> Covariance:
    params = fit.solution.params
    if fit.solution.hessian is not None and not face.has_ties:
        information: Floats = fit.solution.hessian / problem.task_scales[problem.entry_tasks[face.index]]
    else:
        likelihood = Likelihood(problem, summed=True)
        likelihood.evaluate(face.index, params[face.index])
        information = face.reduce(hessian(likelihood, face.index))
    matrix = solve_with(cholesky(information), np.eye(len(information)))
    if request.kind != "nonrobust":
        matrix = matrix @ face.reduce(_meat(problem, params, face, request)) @ matrix
    units = np.append(np.repeat(problem.scale, problem.structure.width), np.ones(problem.structure.n_cuts))[face.index]
    with np.errstate(over="ignore"):
        matrix = matrix[np.ix_(face.variables, face.variables)] / units / units[:, None]
    return Covariance(index=face.index, matrix=(matrix + matrix.T) / 2, kind=request.kind)
