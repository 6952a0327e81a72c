"""A fit's parameters as a frame, and as tables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.exceptions import require_number, require_option
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.inference.variance_components import variance_components
from mtclm_stats.reporting.cells import Numeral, column, frame_table
from mtclm_stats.reporting.report import Table

_NEGLIGIBLE = 0.01  # A coefficient per standard deviation that needs no further digits.


def parameter_frame(description: Description, params: Floats) -> pd.DataFrame:
    """A row per parameter: ``task``, ``variable``, ``kind`` and ``coef``."""
    structure = description.structure
    columns, slots = description.layout.locate(description.order[description.user_slopes])
    tasks = [description.slot_names[s] for s in slots] + list(
        description.predictor_names[structure.threshold_predictors]
    )
    return pd.DataFrame(
        {
            "task": tasks,
            "variable": list(description.design.index[columns]) + description.threshold_names,
            "kind": ["slope"] * columns.size + ["threshold"] * structure.n_thresholds,
            "coef": params,
        },
        description.param_names,
    )


def without_smooths(description: Description, frame: pd.DataFrame) -> pd.DataFrame:
    """The rows of a `parameter_frame` that a summary shows."""
    return frame.iloc[np.r_[description.plain_slopes, description.user_thresholds]]


def shown_slots(description: Description) -> list[int]:
    """The slots of the tasks that have something to estimate."""
    structure = description.structure
    return [s for s, slot in enumerate(structure.slots) if structure.tasks[slot.task].n_thresholds]


def _slot_title(description: Description, s: int) -> str:
    task = description.structure.slots[s].task
    name = description.slot_names[s]
    slopes = description.structure.tasks[task].slopes
    if slopes == "parallel":
        return description.presentation.task_titles[task]
    if not description.structure.tasks[task].family.is_ordered:
        return f"{name} against {description.group_names(description.structure.tasks[task])[0]}"
    if slopes == "nonparallel":
        return f"Slopes at {name}"
    return "Shared slopes" if name == "shared" else f"Deviations at {name}"


def estimate_tables(
    description: Description, frame: pd.DataFrame, headers: Mapping[str, str], digits: Mapping[str, int] | None = None
) -> list[Table]:
    """A section per task and one for the thresholds, from rows of `parameter_frame`.

    `headers` maps the frame's columns that are shown to their headings, and `digits` is by heading.
    """
    is_slope = (frame["kind"] == "slope").to_numpy()
    shown = frame.assign(variable=np.where(is_slope, frame["variable"], frame.index))
    headers = {"variable": "", **headers}
    whole = frame_table("", shown[list(headers)].rename(columns=headers), digits=digits)
    parts = [
        (_slot_title(description, s), is_slope & (frame["task"] == description.slot_names[s]).to_numpy())
        for s in shown_slots(description)
    ]
    return [
        replace(whole, title=title, rows=[whole.rows[i] for i in np.flatnonzero(chosen)])
        for title, chosen in (*parts, ("Thresholds", ~is_slope))
        if chosen.any()
    ]


def side_by_side(description: Description, coef: Floats, columns: Ints, marks: list[str]) -> Table:
    """A row for each of `columns` and a column per slot: a dot for zero, a blank where the task lacks the column."""
    slots = shown_slots(description)
    coef = coef[columns][:, slots]
    exists = description.exists[columns][:, slots]
    precision = np.where(coef != 0, np.maximum(np.abs(coef), _NEGLIGIBLE / description.scale[columns, None]), 0.0)
    cells = np.array(column(coef.ravel(), precision=precision.ravel()), dtype=object).reshape(coef.shape)
    cells[coef == 0] = [Numeral(".")]
    cells[~exists] = [Numeral("")]
    header = ["", *(description.slot_names[s] for s in slots)]
    rows = [[description.design.names[j], *row_cells] for j, row_cells in zip(columns, cells)]
    if any(marks):
        header.append("")
        rows = [[*row, mark] for row, mark in zip(rows, marks)]
    if not description.design.in_smooth.all() and not rows:
        rows = [["(none)"] + [""] * len(slots)]
    return Table("Coefficients", header, rows)


def _tied_to_earlier(fitted: PointFit) -> Bools:
    tied = np.zeros(fitted.estimates.coef.shape, dtype=bool)
    tied.flat[fitted.estimates.tied] = True
    return tied


def tied_coefficients(fitted: PointFit) -> Bools:
    """Columns by slots: the coefficients that are held equal to another."""
    later = _tied_to_earlier(fitted)
    either = later.copy()
    for parent, slot in fitted.description.structure.fused_pairs:
        either[:, parent] |= later[:, slot]
    return either


def tied_tasks(fitted: PointFit) -> dict[int, str]:
    """For each column that has any, the tasks that share a coefficient, as in "a = b = c, d = e"."""
    later = _tied_to_earlier(fitted)
    description = fitted.description
    found = {}
    for j in np.flatnonzero(later.any(axis=1)).tolist():
        first = list(range(description.structure.width))
        for parent, slot in description.structure.fused_pairs:
            if later[j, slot]:
                first[slot] = first[parent]
        groups: dict[int, list[str]] = {}
        for leader, name in zip(first, description.slot_names):
            groups.setdefault(leader, []).append(name)
        found[j] = ", ".join(" = ".join(names) for names in groups.values() if len(names) > 1)
    return found


def nonparallel(fitted: PointFit) -> Bools | None:
    """The columns whose slopes differ between one task's thresholds; None unless the fit could make them equal."""
    structure, estimates = fitted.description.structure, fitted.estimates
    if not structure.has_threshold_slopes or not (estimates.penalised or estimates.tied.size):
        return None
    same_task = np.diff(structure.predictor_tasks) == 0
    return np.asarray((np.diff(fitted.slopes, axis=1)[:, same_task] != 0).any(axis=1))


def marked_in(marks: Bools, tasks: list[str], task: str | None) -> Bools:
    """The rows of `marks` that are true in one of its columns, in "both" (all of them), or (None) in any."""
    require_option("task", task, [None, *tasks, "both"])
    if task is None:
        return np.asarray(marks.any(axis=1))
    return np.asarray(marks.all(axis=1)) if task == "both" else marks[:, tasks.index(task)]


def selected_variables(fitted: Fitted, task: str | None, threshold: float) -> list[str]:
    description = fitted.description
    large = np.abs(fitted.slopes) > require_number("threshold", threshold, 0.0, closed=True)
    for smooth in description.design.smooths:
        large[smooth.columns] = large[smooth.columns].any(axis=0)
    return description.design.list_names(marked_in(large, list(description.predictor_names), task))


def intercept_tables(fitted: Fitted, alpha: float, estimate: str, error: str) -> list[Table]:
    """The random intercepts' section, if there are any. `estimate` and `error` head its first columns."""
    if (random := fitted.description.setup.random) is None:
        return []
    frame = variance_components(fitted, alpha).reset_index()
    frame.columns = ["", estimate, error, f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return [frame_table(f"Random intercepts: {random.grouping}", frame if fitted.has_intervals else frame.iloc[:, :2])]
