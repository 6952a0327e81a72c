"""Which of a model's tasks have a random intercept, and whether its clusters can identify them."""

from __future__ import annotations

import numpy as np

from mtclm_stats.core.intercepts import RandomIntercepts
from mtclm_stats.core.problem import Problem
from mtclm_stats.design.training import Training
from mtclm_stats.exceptions import DataError
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.support import Feature, require_support

_ROBUST = "fit(cov_type='cluster', cov_kwds={'groups': ...})"
_LEAST_CLUSTERS = 3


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
    where = problem.structure.tasks[task].in_words
    by_task = " A task has the term only if its right side does; see severity=." if where else ""
    raise DataError(
        f"The variance of the random intercept of {name!r} cannot be estimated{where}: {fault}. {remedy}.{by_task}"
    )


def read_intercepts(training: Training, problem: Problem, description: Description) -> RandomIntercepts | None:
    if (grouping := training.grouping) is None:
        return None
    tasks = tuple(task for task in problem.structure.fitted_tasks if grouping.sides[task])
    also = [Feature.THREE_INTERCEPTS] if len(tasks) > 2 else []
    harmless = [Feature.MULTINOMIAL] if all(problem.structure.tasks[task].family.is_ordered for task in tasks) else []
    require_support("(1 | g)", description, "A random intercept", also=also, despite=harmless)
    if not tasks:
        raise DataError("Only the severity task has the random intercept, and there is one diseased level. Drop it.")
    return RandomIntercepts(
        grouping=grouping.name,
        tasks=tasks,
        n_clusters=tuple(_count_clusters(training, problem, task, grouping.name) for task in tasks),
        correlated=len(tasks) == 2,
    )
