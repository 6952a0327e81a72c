"""A model with random intercepts: whether its clusters can identify them, and its maximum likelihood fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mtclm_stats.console import progress_bar
from mtclm_stats.core.likelihood import null_losses
from mtclm_stats.core.problem import Problem
from mtclm_stats.design.training import Training
from mtclm_stats.exceptions import ConvergenceWarning, DataError, Notice, warn
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.estimates import Covariance, Estimates
from mtclm_stats.fitted.fit_warnings import fit_warnings
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.source import PointSource
from mtclm_stats.fitted.study_options import with_clusters
from mtclm_stats.fitted.support import require_support
from mtclm_stats.inference.covariance import FEW_CLUSTERS
from mtclm_stats.mixed.intercepts import RandomIntercepts
from mtclm_stats.mixed.likelihood import MarginalLikelihood
from mtclm_stats.mixed.maximum import Maximum, maximise

_ROBUST = "fit(cov_type='cluster', cov_kwds={'groups': ...})"
_LEAST_CLUSTERS = 3
_POINTS_IF_SEPARATED = 15


def _in_task(problem: Problem, task: int) -> str:
    name = problem.structure.tasks[task].name
    return f" in the {name} task" if name else ""


def _count_clusters(training: Training, problem: Problem, task: int, name: str) -> int:
    """Those with rows in a task, if they can tell the variance of its intercept."""
    rows = problem.task_rows(task)
    clusters = training.clusters[problem.rows[rows]]
    count = np.unique(clusters).size
    starts = problem.bounds[list(problem.structure.tasks[task].bounds)]
    by_group = np.split(clusters, starts[1:-1] - rows.start)
    if count < _LEAST_CLUSTERS:
        fault = f"there are only {count} clusters, and it takes {_LEAST_CLUSTERS}"
        remedy = "Add the column as a fixed effect instead"
    elif count == clusters.size and (problem.weights[rows] <= 1).all():
        fault = "every cluster has one row"
        remedy = "Leave the term out"
    elif sum(np.unique(members).size for members in by_group) == count:
        fault = "the outcome never differs within a cluster, so it would be infinite"
        remedy = f"Fit one row per cluster, or leave the term out and use {_ROBUST}"
    else:
        return count
    by_task = " A task has the term only if its right side does; see severity=." if _in_task(problem, task) else ""
    raise DataError(
        f"The variance of the random intercept of {name!r} cannot be estimated{_in_task(problem, task)}: {fault}. "
        f"{remedy}.{by_task}"
    )


def read_intercepts(training: Training, problem: Problem, description: Description) -> RandomIntercepts | None:
    if (grouping := training.grouping) is None:
        return None
    require_support("(1 | g)", description, "A random intercept")
    tasks = tuple(task for task in problem.structure.fitted_tasks if grouping.sides[task])
    if not tasks:
        raise DataError("Only the severity task has the random intercept, and there is one diseased level. Drop it.")
    return RandomIntercepts(
        grouping=grouping.name,
        tasks=tasks,
        n_clusters=tuple(_count_clusters(training, problem, task, grouping.name) for task in tasks),
        correlated=len(tasks) == 2,
    )


def _refuse_fixed_clusters(source: PointSource, random: RandomIntercepts) -> None:
    """Columns that can give each cluster any value, such as C(id), leave nothing to its intercept.

    A posterior needs no such check: its prior keeps most candidates out, however many there are.
    """
    problem = source.problem
    for task, count in zip(random.tasks, random.n_clusters):
        columns = np.flatnonzero(problem.exists[:, task])
        if count > columns.size + 1:
            continue
        rows = problem.task_rows(task)
        generic = np.cos(source.training.clusters[problem.rows[rows]] ** 2 + 1.0)
        x = np.column_stack([problem.scaled.columns(columns, rows).T, np.ones(generic.size)])
        if np.allclose(x @ np.linalg.lstsq(x, generic)[0], generic, rtol=0, atol=1e-7):
            raise DataError(
                f"The columns{_in_task(problem, task)} already give each {random.grouping!r} an intercept of its own, "
                "so no variance is left to estimate. Drop the random intercept, or columns that are constant within "
                "its clusters."
            )


def _notices(description: Description, source: PointSource, maximum: Maximum) -> list[Notice]:
    """The fit without intercepts is only a start, but its collinearity and separation hold for this one too."""
    start = source.fit._replace(solution=source.fit.solution._replace(converged=True, status=""))
    notices = fit_warnings(description, start)
    if start.solution.diverging:
        return notices
    if maximum.covariance is None:
        message = (
            f"The fit did not converge with {maximum.n_quad} quadrature points; a standard deviation stood at "
            f"{maximum.dispersion[:2].max():.3g}. If that is large, the columns predict the changes within clusters "
            "almost perfectly: drop some, or use fit_bayes(). If you gave n_quad, raise it or leave it out."
        )
        notices.append(Notice(message, ConvergenceWarning))
    elif not maximum.settled:
        message = (
            f"The estimates still moved at {maximum.n_quad} quadrature points, as they do with a standard deviation "
            f"of {maximum.dispersion[:2].max():.3g}. Take them as approximate; fit_bayes() needs no quadrature."
        )
        notices.append(Notice(message, ConvergenceWarning))
    return notices


def _notes(source: PointSource, random: RandomIntercepts, maximum: Maximum) -> list[str]:
    notes = [
        f"The random intercept's variance{_in_task(source.problem, task)} is estimated as 0: the clusters differ no "
        "more than chance would make them. It has no standard error, and the others take it as known."
        for task, sd in zip(random.tasks, maximum.dispersion)
        if sd == 0
    ]
    if random.correlated and abs(maximum.dispersion[2]) == 1:
        notes.append(
            f"The correlation is estimated as {maximum.dispersion[2]:g}, the boundary of its range, as is common when "
            "the clusters say little about it. It has no standard error, and the others take it as known; "
            "fit_bayes() gives an interval."
        )
    if min(random.n_clusters) < FEW_CLUSTERS and not source.covariance.use_t:
        notes.append(
            f"With under {FEW_CLUSTERS} clusters, variances tend to be too small, and so do the errors of the "
            "thresholds and of columns that are constant within a cluster. use_t=True or fit_bayes() is safer."
        )
    return notes


def fit_intercepts(
    description: Description, source: PointSource, *, n_quad: int | None, correlated: bool, progress: bool | None
) -> PointFit:
    """`source.fit` is the fit without the intercepts."""
    problem, start = source.problem, source.fit
    assert description.setup.random is not None
    random = replace(description.setup.random, correlated=description.setup.random.correlated and bool(correlated))
    description = replace(description, setup=replace(description.setup, random=random))
    description = with_clusters(description, source.training.rows, source.clusters)
    _refuse_fixed_clusters(source, random)
    index = start.active_set(problem).index
    likelihood = MarginalLikelihood(problem, random, source.training.clusters[problem.rows])
    if start.solution.diverging and n_quad is None:  # Such estimates never settle.
        n_quad = _POINTS_IF_SEPARATED
    with progress_bar(None, "integrating", progress) as advance:
        maximum = maximise(likelihood, start.solution.params, index, n_quad, advance)
    notices = _notices(description, source, maximum)
    for notice in notices:
        warn(*notice)
    covariance = None
    if maximum.covariance is not None and not start.solution.diverging:
        layout = description.layout
        estimated = np.append(index, np.arange(layout.size)[layout.extra])
        scales = layout.pack(problem.scaled.scale[:, None], 1.0, 1.0)[estimated]
        matrix = maximum.covariance / scales / scales[:, None]
        clusters = dict(zip(random.tasks, random.n_clusters))
        covariance = Covariance(
            index=estimated,
            matrix=(matrix + matrix.T) / 2,
            kind="nonrobust",
            use_t=source.covariance.use_t,
            task_df=[
                max(clusters.get(task, rows) - 1.0, 0.0) for task, rows in enumerate(problem.task_weights.tolist())
            ],
        )
    coef, thresholds = problem.unscale(maximum.params)
    estimates = Estimates(
        coef=coef,
        centred_thresholds=thresholds,
        dispersion=maximum.dispersion,
        n_quad=maximum.n_quad,
        penalty=start.penalty,
        objective=-maximum.loglike / problem.nobs,
        llf=maximum.loglike,
        llnull=-sum(null_losses(problem).tolist()),
        df_model=start.df(problem),
        kkt=maximum.kkt,
        converged=covariance is not None and maximum.settled,
        iterations=len(maximum.history["kkt"]),
        method="newton",
        status="",
        history=maximum.history,
        tied=np.empty(0, dtype=np.int64),
        penalised=False,
        covariance=covariance,
        notes=[notice.message for notice in notices] + (_notes(source, random, maximum) if covariance else []),
    )
    return PointFit(description, estimates, source)
