"""Forest plots: a row per name, with a dot for each task."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.plotting.canvas import GUIDE, axes, footnote, literal, ratio_axis, style, wrapped

_FARTHEST = 1e6


def _figure_size(names: list[str], n_dots: int) -> tuple[float, float]:
    lines = [name.split("\n") for name in names] or [[""]]
    longest = max(len(line) for name_lines in lines for line in name_lines)
    row = max(0.1 + 0.16 * max(map(len, lines)), 0.09 * n_dots)
    return max(6.4, 4.8 + 0.1 * longest), max(2.6, 1.4 + row * len(names))


def dot_rows(table: pd.DataFrame, ax: Any, lower: Any = None, upper: Any = None, null: float = 0.0) -> Any:
    """A colour per column of `table`, with limits of its shape. Dots at `null` are hollow, and NaN is left out."""
    names = [wrapped(name) for name in table.index]
    n_dots = table.shape[1]
    ax = axes(ax, *_figure_size(names, n_dots))
    values = table.to_numpy(dtype=float)
    for t, task in enumerate(table.columns):
        x = values[:, t]
        y = np.arange(len(table)) + (t - (n_dots - 1) / 2) * 0.7 / n_dots
        hollow = x == null
        reach = None
        if lower is not None:
            # A posterior mean can lie outside its interval; the bar then runs between the limits all the same.
            low, high = np.asarray(lower, dtype=float)[:, t], np.asarray(upper, dtype=float)[:, t]
            outside = (x < low) | (x > high)
            ax.hlines(y[outside], low[outside], high[outside], color=style(t)["color"])
            hollow &= ~(high > low)
            reach = np.where(outside, 0.0, [x - low, high - x])
        solid = ~hollow & ~np.isnan(x)
        marks = {**style(t), "linestyle": "none", "markersize": 4.5}
        ax.errorbar(x[solid], y[solid], xerr=None if reach is None else reach[:, solid], label=literal(task), **marks)
        ax.plot(x[hollow], y[hollow], markerfacecolor="white", alpha=0.6, **marks)
    for row in range(1, len(table), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.96", linewidth=0, zorder=-1)
    ax.axvline(null, **GUIDE)
    ax.set_yticks(range(len(table)), names)
    ax.set_ylim(max(len(table), 1) - 0.5, -0.5)
    if n_dots > 1:
        per_row = max(52 // (6 + max(len(literal(task)) for task in table.columns)), 1)
        tight = {"borderaxespad": 0, "columnspacing": 1, "handletextpad": 0.4}
        ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=per_row, **tight)
    return ax


class ForestRow(NamedTuple):
    """A comparison, with a number for each task."""

    variable: str
    comparison: str
    value: Floats
    lower: Floats
    upper: Floats


def effects_forest(rows: list[ForestRow], tasks: list[str], ax: Any, *, ratios: bool, label: str, note: str) -> Any:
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
