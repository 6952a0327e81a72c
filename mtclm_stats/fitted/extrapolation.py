"""Noticing new rows that lie absurdly far outside the training data."""

from __future__ import annotations

import numpy as np

from mtclm_stats._typing import Bools
from mtclm_stats.design.matrix import DesignRows
from mtclm_stats.exceptions import DataWarning, listing, warn
from mtclm_stats.fitted.fitted import Predictor

_FAR = 3.0  # Widths of the training range.
_MATTERS = 3.0  # What the part beyond that range adds to a linear predictor.


def warn_of_extrapolation(fitted: Predictor, rows: DesignRows, needed: Bools | None) -> None:
    description, slopes = fitted.description, np.abs(fitted.slopes)
    used = np.flatnonzero(slopes.any(axis=1))
    center, scale = description.center[used], description.scale[used]
    low, high = center + scale * description.lowest[used], center + scale * description.highest[used]
    x = rows.x[:, used]
    with np.errstate(over="ignore", invalid="ignore"):
        beyond = np.maximum(x - high, low - x)
        row, column = np.nonzero(beyond > _FAR * (high - low))
        shown = rows.complete if needed is None else rows.complete & needed
        acting = slopes[used[column]] * shown[row][:, description.structure.predictor_tasks]
        shift = beyond[row, column] * acting.max(axis=1)
    row, column, shift = (values[shift > _MATTERS] for values in (row, column, shift))
    if not row.size:
        return
    worst_row, worst = row[shift.argmax()], column[shift.argmax()]
    names = description.design.index[used]
    warn(
        f"{np.unique(row).size} of {len(x)} rows lie far outside the training data in "
        f"{listing(names[np.unique(column)], 4)}: {names[worst]!r} is {x[worst_row, worst]:.4g} at position "
        f"{worst_row}, but ran from about {low[worst]:.3g} to {high[worst]:.3g}. Such predictions are extreme. Check "
        "the units and the codes for missing values; if the values are real, refit with the column logged or clipped.",
        DataWarning,
    )
