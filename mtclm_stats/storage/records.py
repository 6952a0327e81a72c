"""A fit's records in the file, and the checks that they fit one another."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core.links import LINKS
from mtclm_stats.core.tasks import SLOPES, Structure, Task
from mtclm_stats.design.codec import from_json, read_design, to_json, write_design
from mtclm_stats.fitted.description import Description, Presentation, Setup
from mtclm_stats.fitted.estimates import Covariance, Estimates
from mtclm_stats.fitted.study import LONELY_PSU
from mtclm_stats.limits import MAX_OUTCOME_LEVELS, MAX_UNPENALISED
from mtclm_stats.storage.schema import decode, encode, require

_PER_COLUMN = ("center", "scale", "lowest", "highest")


@dataclass(frozen=True)
class SavedTuning:
    table: dict[str, list[int | float | str]]
    score: str
    best: int
    chosen: int


def write_description(description: Description) -> tuple[dict[str, Any], set[str]]:
    """Its entries of the document, and the names that loading will need from the caller."""
    design, external = write_design(description.design, description.outcome)
    records = {name: getattr(description, name) for name in ("setup", "presentation", "offset_ranges", *_PER_COLUMN)}
    return to_json(design) | encode(records | {"tasks": description.structure.tasks}), external


def _check_tasks(tasks: tuple[Task, ...], n_levels: int) -> None:
    require(1 <= len(tasks) < MAX_OUTCOME_LEVELS, "it has no tasks, or too many")
    require(len({task.name for task in tasks}) == len(tasks), "two tasks have one name")
    require(len(tasks) == 1 or all(task.name for task in tasks), "a task has no name")
    require(len({task.link for task in tasks}) == 1 and tasks[0].link in LINKS, "its link is not known")
    unsplit: list[tuple[int | None, int, int]] = [(None, 0, n_levels)]
    for t, task in enumerate(tasks):
        require(task.slopes in SLOPES, "a task's kind of slopes is not known")
        require(len(tasks) == 1 or (task.slopes == "parallel" and not task.sequential), "its tasks do not go together")
        require(task.bounds and all(low < high for low, high in pairwise(task.bounds)), "a task has an empty group")
        require(t == 0 or (task.parent is not None and 0 <= task.parent < t), "a task lacks its parent")
        if len(task.bounds) > 1:
            require((task.parent, task.bounds[0], task.bounds[-1]) in unsplit, "its tasks are not a tree")
            unsplit.remove((task.parent, task.bounds[0], task.bounds[-1]))
            unsplit += [(t, low, high) for low, high in pairwise(task.bounds)]
    require(tasks[0].n_cuts and all(high - low == 1 for _, low, high in unsplit), "its tasks do not part all levels")


def read_description(document: dict[str, Any], namespace: Mapping[str, Any]) -> Description:
    saved = from_json({key: document[key] for key in ("design", "outcome")})
    design, outcome = read_design(saved, namespace, document["format_version"])
    tasks = decode(tuple[Task, ...], document["tasks"], "tasks")
    _check_tasks(tasks, outcome.observed.size)
    setup, presentation = (
        decode(Setup, document["setup"], "setup"),
        decode(Presentation, document["presentation"], "presentation"),
    )
    require(setup.n_rows > 0 and min(setup.n_incomplete, setup.n_excluded) >= 0, "its row counts are not valid")
    require(setup.weight_type in ("frequency", "sampling"), "its kind of weights is not known")
    require(setup.lonely_psu in LONELY_PSU, "its treatment of lone sampling units is not known")
    require(setup.prevalence is None or 0 < setup.prevalence < 1, "its prevalence is not a share")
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
    per_column: dict[str, Floats] = {name: decode(Floats, document[name], name) for name in _PER_COLUMN}
    for name, values in per_column.items():
        require(values.shape == (len(design.names),) and np.isfinite(values).all(), f"{name} does not fit the design")
    require((per_column["scale"] > 0).all(), "a scale is not positive")
    offset_ranges = decode(list[list[float]], document["offset_ranges"], "offset_ranges")
    require([len(own) for own in offset_ranges] in ([], [2] * len(tasks)), "its offsets' ranges do not fit its tasks")
    return Description(
        design=design.for_sides(len(tasks)),
        outcome=outcome,
        structure=Structure(tasks),
        setup=setup,
        presentation=presentation,
        offset_ranges=offset_ranges,
        **per_column,
    )


def _check_covariance(covariance: Covariance, description: Description) -> None:
    index, matrix, n_cuts = covariance.index, covariance.matrix, description.structure.n_cuts
    require(index.ndim == 1 and n_cuts <= index.size <= 2 * MAX_UNPENALISED, "its covariance has a wrong size")
    listed = (np.diff(index) > 0).all() and np.isin(index, description.order).all()
    require(listed and (index[-n_cuts:] == description.order[-n_cuts:]).all(), "its covariance is of other parameters")
    require(matrix.shape == (index.size, index.size), "its covariance does not fit its parameters")
    require(
        np.array_equal(matrix, matrix.T, equal_nan=True) and not (matrix.diagonal() < 0).any(),
        "its covariance is not one",
    )
    n_tasks, between = len(description.structure.tasks), covariance.between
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


def read_estimates(saved: Any, description: Description) -> Estimates:
    estimates: Estimates = decode(Estimates, saved, "estimates")
    structure, exists, thresholds = description.structure, description.exists, estimates.centred_thresholds
    if not estimates.coef.size:  # JSON cannot give the width of no rows.
        estimates = replace(estimates, coef=np.empty((0, structure.width)))
    require(estimates.coef.shape == exists.shape and not estimates.coef[~exists].any(), "coef does not fit the design")
    require(thresholds.shape == (structure.n_cuts,), "its thresholds do not fit its tasks")
    require(np.isfinite(estimates.coef).all() and np.isfinite(thresholds).all(), "an estimate is not finite")
    if structure.parallel:
        require(
            all((np.diff(thresholds[own.cuts]) > 0).all() for own in structure.splits),
            "its thresholds are out of order",
        )
    tied = estimates.tied
    require(tied.ndim == 1 and ((tied >= 0) & (tied < exists.size)).all(), "its ties are of other coefficients")
    require(
        np.isin(tied % structure.width, [slot for _, slot in structure.fused_pairs]).all(), "its ties are not valid"
    )
    require(len(estimates.penalty.l1) == len(structure.tasks), "its penalty does not fit its tasks")
    require(all(0 <= value < 1e50 for value in estimates.penalty.values), "its penalty is not valid")
    require(0 <= estimates.df_model <= exists.size and estimates.llnull < 0, "its statistics are not valid")
    require(len({len(values) for values in estimates.history.values()}) <= 1, "its history is not a table")
    shape = len(exists), len(structure.predictor_tasks)
    require(all(own.is_valid(*shape) for own in estimates.redundancies or ()), "its redundancies are not valid")
    if estimates.covariance is not None:
        require(not estimates.penalised, "it is penalised, but has a covariance")
        _check_covariance(estimates.covariance, description)
    return estimates


def read_tuning(saved: Any) -> SavedTuning | None:
    tuning: SavedTuning | None = decode(SavedTuning | None, saved, "tuning")
    if tuning is not None:
        require(
            {"ridge", "score", "score_se", "df", "sharing", "chain"} <= set(tuning.table), "its tuning lacks a column"
        )
        size = len(tuning.table["score"])
        require(all(len(values) == size for values in tuning.table.values()), "its tuning is not a table")
        require(0 <= tuning.best < size and 0 <= tuning.chosen < size, "its tuning chose a row that it lacks")
    return tuning
