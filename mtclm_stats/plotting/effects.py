"""The forest plot of effects."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.plotting.canvas import footnote, ratio_axis
from mtclm_stats.plotting.dots import dot_rows


class Row(NamedTuple):
    """A comparison, with a number for each task."""

    variable: str
    comparison: str
    value: Floats
    lower: Floats
    upper: Floats


def forest(rows: list[Row], tasks: list[str], ax: Any, *, ratios: bool, label: str, note: str) -> Any:
    shape = len(rows), len(tasks)
    value = np.reshape([row.value for row in rows], shape)
    lower, upper = np.reshape([row.lower for row in rows], shape), np.reshape([row.upper for row in rows], shape)
    table = pd.DataFrame(value, [f"{row.variable}: {row.comparison}" for row in rows], tasks)
    ax = dot_rows(table, ax, lower, upper, null=float(ratios))
    if ratios:
        ratio_axis(ax)
    ax.set_xlabel(label)
    footnote(ax, note)
    return ax
