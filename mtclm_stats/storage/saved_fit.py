"""A fit's records in the file, and the checks that they fit one another."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.intercepts import RandomIntercepts
from mtclm_stats.core.tasks import SLOPES, Structure, Task
from mtclm_stats.families import FAMILIES
from mtclm_stats.families.cumulative.family import Cumulative
from mtclm_stats.families.links import LINKS
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.estimates import Covariance, Estimates
from mtclm_stats.fitted.redundancy import Redundancy
from mtclm_stats.fitted.study import LONELY_PSU
from mtclm_stats.limits import MAX_OUTCOME_LEVELS, MAX_UNPENALISED
from mtclm_stats.storage.codec import require
from mtclm_stats.storage.saved_design import read_design, write_design

_BY_COLUMN = {"center": 0.0, "scale": 1.0, "lowest": 0.0, "highest": 0.0}  # With the value for an unused marker.


def write_description(description: Description, kept: Ints | None) -> tuple[dict[str, Any], set[str]]:
    """Its entries of the document, and the names that loading will need from the caller.

    Only the columns that are `kept` have their centre, scale and range there; by default all.
    """
    design, external = write_design(description.design, description.outcome)
    tasks = [
        {
            "name": task.name,
            "bounds": task.bounds,
            "parent": task.parent,
            "family": task.family.name,
            "link": task.family.link,
            "slopes": task.slopes,
            "branches": task.branches,
        }
        for task in description.structure.tasks
    ]
    return design | {
        "setup": description.setup,
        "presentation": description.presentation,
        "offset_ranges": description.offset_ranges,
        **({} if kept is None else {"kept": kept}),
        **{key: getattr(description, key)[slice(None) if kept is None else kept] for key in _BY_COLUMN},
        "tasks": tasks,
    }, external


def _read_task(saved: dict[str, Any]) -> Task:
    require(saved["family"] in FAMILIES, "a task's family is not known")
    family = FAMILIES[saved["family"]](saved["link"])
    return Task(
        name=saved["name"],
        bounds=saved["bounds"],
        parent=saved["parent"],
        slopes=saved["slopes"],
        family=family,
        branches=saved.get("branches", ()),
    )


def _check_tasks(tasks: tuple[Task, ...], n_levels: int) -> None:
    require(1 <= len(tasks) < MAX_OUTCOME_LEVELS, "it has no tasks, or too many")
    names = [name for task in tasks for name in (task.name, *task.branches)]
    require(len(set(names)) == len(names), "two tasks or branches have one name")
    require(len(tasks) == 1 or all(task.name for task in tasks), "a task has no name")
    require(len({task.family.link for task in tasks}) == 1 and tasks[0].family.link in LINKS, "its link is not known")
    unsplit: list[tuple[int | None, int, int]] = [(None, 0, n_levels)]
    for t, task in enumerate(tasks):
        require(task.slopes in SLOPES, "a task's kind of slopes is not known")
        require(task.family.link in task.family.links, "a task's family does not have its link")
        if task.family.is_ordered:
            fits_a_tree = task.slopes == "parallel" and isinstance(task.family, Cumulative)
            require((len(tasks) == 1 or fits_a_tree) and not task.branches, "its tasks do not go together")
        else:
            n_branches = len(task.bounds) - 1 if task.name else 0
            require(
                task.slopes == "nonparallel" and len(task.branches) == n_branches, "a task's branches do not fit it"
            )
        require(task.bounds and all(low < high for low, high in pairwise(task.bounds)), "a task has an empty group")
        require(t == 0 or (task.parent is not None and 0 <= task.parent < t), "a task lacks its parent")
        if len(task.bounds) > 1:
            require((task.parent, task.bounds[0], task.bounds[-1]) in unsplit, "its tasks are not a tree")
            unsplit.remove((task.parent, task.bounds[0], task.bounds[-1]))
            unsplit += [(t, low, high) for low, high in pairwise(task.bounds)]
    require(
        tasks[0].n_thresholds and all(high - low == 1 for _, low, high in unsplit), "its tasks do not part all levels"
    )


def _check_intercepts(random: RandomIntercepts, structure: Structure) -> None:
    takers = [t for t in structure.fitted_tasks if isinstance(structure.tasks[t].family, Cumulative)]
    known = random.tasks == tuple(t for t in takers if t in random.tasks) and not structure.has_threshold_slopes
    counted = 2 >= len(random.n_clusters) == len(random.tasks) > random.correlated
    require(known and counted, "its random intercepts do not fit its tasks")


def check_dispersion(dispersion: Floats, description: Description, *draws: int) -> None:
    require(dispersion.shape == (*draws, description.layout.n_extra), "its variances do not fit its random intercepts")
    sd, correlation = dispersion[..., :2], dispersion[..., 2:]
    require(((sd >= 0) & (sd < 1e50)).all() and (np.abs(correlation) <= 1).all(), "its variances are not valid")


def _for_all_columns(values: Floats, kept: Ints | None, n_columns: int, unused: float) -> Floats:
    if kept is None:
        return values
    in_order = kept.ndim == 1 and (np.diff(kept, prepend=-1, append=n_columns) > 0).all()
    require(in_order and len(values) == kept.size, "its kept columns do not fit the design")
    whole = np.full((n_columns, *values.shape[1:]), unused)
    whole[kept] = values
    return whole


def read_description(document: dict[str, Any], namespace: Mapping[str, Any]) -> Description:
    design, outcome = read_design(document, namespace, document["format_version"])
    tasks = tuple(map(_read_task, document["tasks"]))
    _check_tasks(tasks, outcome.observed.size)
    setup, presentation = document["setup"], document["presentation"]
    require(setup.n_rows > 0 and min(setup.n_incomplete, setup.n_excluded) >= 0, "its row counts are not valid")
    censored = {name for name, variable in design.variables.items() if variable.censoring}
    require(all(name in censored and len(n) == 2 for name, n in setup.censored.items()), "its censored rows do not fit")
    require(setup.weight_type in ("frequency", "sampling"), "its kind of weights is not known")
    require(setup.lonely_psu in LONELY_PSU, "its treatment of lone sampling units is not known")
    require(setup.prevalence is None or 0 < setup.prevalence < 1, "its prevalence is not a share")
    if setup.random is not None:
        _check_intercepts(setup.random, Structure(tasks))
    require(len(presentation.task_titles) == len(tasks), "its titles do not fit its tasks")
    require(set(presentation.l1_names.values()) == set(range(len(tasks))), "its penalties do not fit its tasks")
    require(
        presentation.l1_by_task or list(presentation.l1_names) == ["l1_screening", "l1_severity"],
        "its penalties are not known",
    )
    healthy_levels = np.count_nonzero(outcome.observed < presentation.n_healthy)
    require(
        presentation.n_healthy >= 1 and healthy_levels in (0, tasks[0].bounds[1]),
        "its healthy levels do not fit its tasks",
    )
    per_column = {
        key: _for_all_columns(document[key], document.get("kept"), len(design.names), unused)
        for key, unused in _BY_COLUMN.items()
    }
    for name, values in per_column.items():
        require(values.shape == (len(design.names),) and np.isfinite(values).all(), f"{name} does not fit the design")
    require((per_column["scale"] > 0).all(), "a scale is not positive")
    offset_ranges = document["offset_ranges"]
    require([len(ends) for ends in offset_ranges] in ([], [2] * len(tasks)), "its offsets' ranges do not fit its tasks")
    return Description(
        design=design.for_tasks(len(tasks)),
        outcome=outcome,
        structure=Structure(tasks),
        setup=setup,
        presentation=presentation,
        offset_ranges=offset_ranges,
        data_order=document["required_columns"],
        center=per_column["center"],
        scale=per_column["scale"],
        lowest=per_column["lowest"],
        highest=per_column["highest"],
    )


def _check_covariance(covariance: Covariance, description: Description) -> None:
    index, matrix, layout = covariance.index, covariance.matrix, description.layout
    always = np.arange(layout.n_slopes, layout.size)
    require(index.ndim == 1 and always.size <= index.size <= 2 * MAX_UNPENALISED, "its covariance has a wrong size")
    listed = (np.diff(index) > 0).all() and np.isin(index, np.append(description.order, always)).all()
    require(
        listed and np.isin(always, index).all(),
        "its covariance is of other parameters",
    )
    require(matrix.shape == (index.size, index.size), "its covariance does not fit its parameters")
    require(
        np.array_equal(matrix, matrix.T, equal_nan=True) and not (matrix.diagonal() < 0).any(),
        "its covariance is not one",
    )
    n_tasks = len(description.structure.tasks)
    between = covariance.between
    require(covariance.kind in ("nonrobust", "HC0", "HC1", "cluster", "survey"), "its kind of covariance is not known")
    require(
        {len(covariance.task_df), len(covariance.task_clusters)} <= {0, n_tasks}, "its design does not fit its tasks"
    )
    counts = [*covariance.task_df, *covariance.task_clusters, covariance.n_strata, covariance.n_imputations]
    require(all(0 <= count < np.inf for count in counts), "its degrees of freedom are not valid")
    require(covariance.task_df or not covariance.task_clusters, "its design lacks its degrees of freedom")
    require(covariance.kind != "survey" or covariance.task_clusters, "its survey lacks its units")
    if between is None:
        require(covariance.n_imputations == 0, "it lacks its imputations' covariance")
    else:
        require(covariance.n_imputations > 1 and covariance.use_t, "its imputations are not valid")
        require(
            between.shape == matrix.shape and np.isfinite(between).all(), "its imputations' covariance does not fit"
        )


def _is_valid(redundancy: Redundancy, description: Description) -> bool:
    columns, weights, n_columns = redundancy.columns, redundancy.weights, description.layout.n_columns
    shaped = columns.ndim == 1 and 0 < columns.size <= n_columns and weights.shape == columns.shape
    inside = (
        0 <= redundancy.predictor < len(description.predictor_names) and ((columns >= 0) & (columns < n_columns)).all()
    )
    return bool(shaped and inside and np.isfinite(weights).all())


def are_in_order(structure: Structure, thresholds: Floats) -> bool:
    """Whether they increase along the last axis, within each task whose family needs that."""
    ordered = [at for task, at in zip(structure.tasks, structure.task_thresholds) if task.family.can_cross]
    return all((np.diff(thresholds[..., at]) > 0).all() for at in ordered)


def read_estimates(estimates: Estimates, description: Description, kept: Ints | None) -> Estimates:
    structure, exists, thresholds = description.structure, description.exists, estimates.centred_thresholds
    if not estimates.coef.size:  # JSON cannot give the width of no rows.
        estimates = replace(estimates, coef=np.empty((0, structure.width)))
    require(estimates.coef.shape[1:] == (structure.width,), "coef does not fit the design")
    estimates = replace(estimates, coef=_for_all_columns(estimates.coef, kept, len(exists), 0.0))
    require(estimates.coef.shape == exists.shape and not estimates.coef[~exists].any(), "coef does not fit the design")
    require(thresholds.shape == (structure.n_thresholds,), "its thresholds do not fit its tasks")
    require(np.isfinite(estimates.coef).all() and np.isfinite(thresholds).all(), "an estimate is not finite")
    if not structure.has_threshold_slopes:
        require(
            are_in_order(structure, thresholds),
            "its thresholds are out of order",
        )
    check_dispersion(estimates.dispersion, description)
    for test in estimates.smooths:
        known = 0 <= test.smooth < len(description.design.smooths) and test.slot in (None, *range(structure.width))
        require(known and 0 <= test.edf <= exists.size, "a smooth term's test does not fit the design")
    tied = estimates.tied
    require(tied.ndim == 1 and ((tied >= 0) & (tied < exists.size)).all(), "its ties are of other coefficients")
    require(
        np.isin(description.layout.locate(tied)[1], [slot for _, slot in structure.fused_pairs]).all(),
        "its ties are not valid",
    )
    require(len(estimates.penalty.l1) == len(structure.tasks), "its penalty does not fit its tasks")
    require(all(0 <= value < 1e50 for value in estimates.penalty.values), "its penalty is not valid")
    require(0 <= estimates.df_model <= exists.size and estimates.llnull < 0, "its statistics are not valid")
    require(len({len(values) for values in estimates.history.values()}) <= 1, "its history is not a table")
    require(estimates.selection in ("", "fit_select", "fit_panel", "refit"), "its kind of selection is not known")
    is_listed = estimates.selection != "fit_panel" or {"marker", "gain_kept"} <= estimates.history.keys()
    require(is_listed, "its panel lacks the order of its markers")
    require(
        all(_is_valid(found, description) for found in estimates.redundancies or ()), "its redundancies are not valid"
    )
    if estimates.covariance is not None:
        require(not estimates.penalised, "it is penalised, but has a covariance")
        _check_covariance(estimates.covariance, description)
    return estimates


def check_tuning(tuning: dict[str, Any]) -> None:
    table = tuning["table"]
    own = {"log_loss", "full_log_loss"} if "size" in table else {"ridge", "df", "sharing", "chain"}
    require({"score", "score_se", *own} <= set(table), "its tuning lacks a column")
    size = len(table["score"])
    require(all(len(values) == size for values in table.values()), "its tuning is not a table")
    require(0 <= tuning["best"] < size and 0 <= tuning["chosen"] < size, "its tuning chose a row that it lacks")
