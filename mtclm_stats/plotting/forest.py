"""Forest plots: a row per name, with a dot for each task."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.plotting.canvas import GUIDE, axes, footnote, literal, ratio_axis, style, wrapped
from mtclm_stats.reporting.cells import with_intervals

_FARTHEST = 1e6
_POINTS_PER_CHARACTER = 4.9  # Of the numbers beside the axes.


def _figure_size(names: list[str], n_dots: int) -> tuple[float, float]:
    lines = [name.split("\n") for name in names] or [[""]]
    longest = max(len(line) for name_lines in lines for line in name_lines)
    row = max(0.1 + 0.16 * max(map(len, lines)), 0.09 * n_dots)
    return max(6.4, 4.8 + 0.1 * longest), max(2.6, 1.4 + row * len(names))


def _cell(value: float, lower: float, upper: float) -> str:
    text = with_intervals([value], [lower], [upper])[0]
    return f"{value:.2g} ({lower:.2g}, {upper:.2g})".removesuffix(" (nan, nan)") if len(text) > 24 else text


def _column_widths(cells: list[list[str]], tasks: list[str]) -> list[float]:
    """In points, for each task's numbers."""
    return [
        12 + _POINTS_PER_CHARACTER * max(map(len, [*column, literal(task, 20)])) for column, task in zip(cells, tasks)
    ]


def _write_numbers(ax: Any, cells: list[list[str]], tasks: list[str]) -> None:
    """A column for each task, to the right of the axes."""
    look = {"textcoords": "offset points", "fontsize": 8.5, "ha": "right", "annotation_clip": False}
    for t, right in enumerate(np.cumsum(_column_widths(cells, tasks))):
        if len(tasks) > 1:
            heading = {"xycoords": "axes fraction", "va": "bottom", "color": style(t)["color"]}
            ax.annotate(literal(tasks[t], 20), (1, 1), (right, 4), **heading, **look)
        for y, cell in enumerate(cells[t]):
            ax.annotate(cell, (1, y), (right, 0), xycoords=ax.get_yaxis_transform(), va="center", gid="number", **look)


def dot_rows(
    table: pd.DataFrame, ax: Any, lower: Any = None, upper: Any = None, null: float = 0.0, beside: float = 0.0
) -> Any:
    """A colour per column of `table`, with limits of its shape. Dots at `null` are hollow, and NaN is left out.

    A new figure is `beside` inches wider, for text to its right.
    """
    names = [wrapped(name) for name in table.index]
    n_dots = table.shape[1]
    width, height = _figure_size(names, n_dots)
    of_legend = 0.08 * max(len(literal(task)) for task in table.columns)
    ax = axes(ax, width + (beside + max(of_legend - 1.6, -0.8) if beside else 0.0), height)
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


def forest(table: pd.DataFrame, lower: Floats, upper: Floats, ax: Any, *, ratios: bool, label: str, note: str) -> Any:
    """Estimates, rows by tasks, with limits that are NaN where there are none; and the same as numbers."""
    numbers = np.array([table.to_numpy(dtype=float), lower, upper])
    tasks = list(table.columns)
    cells = [[_cell(*row) for row in of_task] for of_task in numbers.T]
    if ratios and ((numbers > _FARTHEST) | (numbers < 1 / _FARTHEST)).any():
        numbers = numbers.clip(1 / _FARTHEST, _FARTHEST)
        note = f"{note} Odds ratios and limits are cut off at {1 / _FARTHEST:g} and {_FARTHEST:g}.".strip()
    drawn = pd.DataFrame(numbers[0], table.index, tasks)
    low, high = (None, None) if np.isnan(lower).all() else numbers[1:]
    ax = dot_rows(drawn, ax, low, high, null=float(ratios), beside=sum(_column_widths(cells, tasks)) / 72)
    _write_numbers(ax, cells, tasks)
    if ratios:
        ratio_axis(ax)
    ax.set_xlabel(label)
    footnote(ax, note)
    return ax
