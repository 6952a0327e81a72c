"""Noticing new rows that lie absurdly far outside the training data."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.design.matrix import DesignRows
from mtclm_stats.exceptions import DataWarning, listing, warn
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.fitted import Predictor

_FAR = 3.0  # Widths of the training range.
_MATTERS = 3.0  # What the part beyond that range adds to a linear predictor.


class _Inputs(NamedTuple):
    """What moves the linear predictors: the columns with a coefficient, and the offsets."""

    names: pd.Index
    x: Floats  # Rows by inputs.
    low: Floats  # The training range.
    high: Floats
    slopes: Floats  # Inputs by linear predictors, in size.


def _columns(fitted: Predictor, rows: DesignRows) -> _Inputs:
    description, slopes = fitted.description, np.abs(fitted.slopes)
    used = np.flatnonzero(slopes.any(axis=1))
    center, scale = description.center[used], description.scale[used]
    low, high = center + scale * description.lowest[used], center + scale * description.highest[used]
    return _Inputs(description.design.index[used], rows.x[:, used], low, high, slopes[used])


def _offsets(description: Description, offsets: Floats) -> _Inputs:
    names = pd.Index([f"offset({' + '.join(own)})" for own in description.design.offset_names])
    low, high = np.array(description.offset_ranges).T
    return _Inputs(names, offsets, low, high, np.eye(len(names))[:, description.structure.predictor_tasks])


def _warn_of(inputs: _Inputs, shown: Bools) -> None:
    """`shown` is rows by linear predictors: those that the caller will get."""
    names, x, low, high, slopes = inputs
    with np.errstate(over="ignore", invalid="ignore"):
        beyond = np.maximum(x - high, low - x)
        row, column = np.nonzero(beyond > _FAR * (high - low))
        shift = beyond[row, column] * (slopes[column] * shown[row]).max(axis=1)
    row, column, shift = (values[shift > _MATTERS] for values in (row, column, shift))
    if not row.size:
        return
    worst_row, worst = row[shift.argmax()], column[shift.argmax()]
    warn(
        f"{np.unique(row).size} of {len(x)} rows lie far outside the training data in "
        f"{listing(names[np.unique(column)].unique(), 4)}: {names[worst]!r} is {x[worst_row, worst]:.4g} at position "
        f"{worst_row}, but ran from about {low[worst]:.3g} to {high[worst]:.3g}. Such predictions are extreme. Check "
        "the units and the codes for missing values; if the values are real, refit with the column logged or clipped.",
        DataWarning,
    )


def warn_of_extrapolation(fitted: Predictor, rows: DesignRows, needed: Bools | None) -> None:
    description = fitted.description
    shown = (rows.complete if needed is None else rows.complete & needed)[:, description.structure.predictor_tasks]
    _warn_of(_columns(fitted, rows), shown)
    if rows.offsets is not None and description.offset_ranges:
        _warn_of(_offsets(description, rows.offsets), shown)
