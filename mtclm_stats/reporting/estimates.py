"""A fit's parameters as a frame, and as tables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.fitted.description import Description
from mtclm_stats.reporting.numbers import Figure, column
from mtclm_stats.reporting.report import Table
from mtclm_stats.reporting.tables import frame_table

_NEGLIGIBLE = 0.01  # A coefficient per standard deviation that needs no further digits.


def parameter_frame(description: Description, params: Floats) -> pd.DataFrame:
    """A row per parameter: ``task``, ``variable``, ``kind`` and ``coef``."""
    structure = description.structure
    columns, slots = np.divmod(description.order[: -structure.n_cuts], structure.width)
    tasks = [description.slot_names[s] for s in slots] + list(description.predictor_names[structure.cut_predictors])
    return pd.DataFrame(
        {
            "task": tasks,
            "variable": list(description.design.index[columns]) + description.cut_names,
            "kind": ["slope"] * columns.size + ["threshold"] * structure.n_cuts,
            "coef": params,
        },
        description.param_names,
    )


def shown_slots(description: Description) -> list[int]:
    """The slots of the tasks that have something to estimate."""
    structure = description.structure
    return [s for s, slot in enumerate(structure.slots) if structure.tasks[slot.task].n_cuts]


def _slot_title(description: Description, s: int) -> str:
    task, name = description.structure.slots[s].task, description.slot_names[s]
    slopes = description.structure.tasks[task].slopes
    if slopes == "parallel":
        return description.presentation.task_titles[task]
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
    coef, exists = coef[columns][:, slots], description.exists[columns][:, slots]
    precision = np.where(coef != 0, np.maximum(np.abs(coef), _NEGLIGIBLE / description.scale[columns, None]), 0.0)
    cells = np.array(column(coef.ravel(), precision=precision.ravel()), dtype=object).reshape(coef.shape)
    cells[coef == 0] = [Figure(".")]
    cells[~exists] = [Figure("")]
    header = ["", *(description.slot_names[s] for s in slots)]
    rows = [[description.design.names[j], *own] for j, own in zip(columns, cells)]
    if any(marks):
        header.append("")
        rows = [[*row, mark] for row, mark in zip(rows, marks)]
    if description.design.names and not rows:
        rows = [["(none)"] + [""] * len(slots)]
    return Table("Coefficients", header, rows)
