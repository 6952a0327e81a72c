"""The forest plot of effects."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.plotting.canvas import footnote, ratio_axis
from mtclm_stats.plotting.dots import dot_rows

_FARTHEST = 1e6


class Row(NamedTuple):
    """A comparison, with a number for each task."""

    variable: str
    comparison: str
    value: Floats
    lower: Floats
    upper: Floats


def forest(rows: list[Row], tasks: list[str], ax: Any, *, ratios: bool, label: str, note: str) -> Any:
    numbers = np.reshape([[row.value, row.lower, row.upper] for row in rows], (len(rows), 3, len(tasks)))
    if ratios and ((numbers > _FARTHEST) | (numbers < 1 / _FARTHEST)).any():
        numbers = numbers.clip(1 / _FARTHEST, _FARTHEST)
        note = f"{note} Odds ratios and limits are cut off at {1 / _FARTHEST:g} and {_FARTHEST:g}.".strip()
    value, lower, upper = numbers.swapaxes(0, 1)
    table = pd.DataFrame(value, [f"{row.variable}: {row.comparison}" for row in rows], tasks)
    ax = dot_rows(table, ax, lower, upper, null=float(ratios))
    if ratios:
        ratio_axis(ax)
    ax.set_xlabel(label)
    footnote(ax, note)
    return ax
