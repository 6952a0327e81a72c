"""Plots with a mark per variable."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.plotting.canvas import COLOURS, GUIDE, axes, literal, style


def _dots(table: pd.DataFrame, half: Floats | None, ax: Any) -> Any:
    """A row per variable, with one dot for each column of `table`; zeros are hollow."""
    ax = axes(ax, height=max(2.4, 1.2 + 0.26 * len(table)))
    for t, (task, values) in enumerate(table.items()):
        y = np.arange(len(table)) + (t - (table.shape[1] - 1) / 2) * 0.6 / table.shape[1]
        zero, marks = (values == 0).to_numpy(), {**style(t), "linestyle": "none", "markersize": 4.5}
        ax.errorbar(
            values[~zero],
            y[~zero],
            xerr=None if half is None else half[~zero, t],
            label=literal(task),
            **marks,
        )
        ax.plot(values[zero], y[zero], markerfacecolor="white", alpha=0.6, **marks)
    for row in range(1, len(table), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.96", linewidth=0, zorder=-1)
    ax.set_yticks(range(len(table)), [literal(name) for name in table.index])
    ax.set_ylim(max(len(table), 1) - 0.5, -0.5)
    if table.shape[1] > 1:
        ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=4, borderaxespad=0)
    return ax


def forest(coef: pd.DataFrame, half: Floats | None, top: int, label: str, ax: Any) -> Any:
    size, rows = coef.abs().max(axis=1).to_numpy(), np.arange(len(coef))
    if len(coef) > top:
        rows = np.argsort(-size, kind="stable")[: min(top, np.count_nonzero(size))]
        label += f"\nthe {rows.size} largest of {np.count_nonzero(size)} non-zero, among {len(coef)} columns"
    ax = _dots(coef.iloc[rows], None if half is None else half[rows], ax)
    ax.axvline(0, **GUIDE)
    ax.set_xlabel(label)
    return ax


def frequencies(table: pd.DataFrame, threshold: float, ax: Any) -> Any:
    highest = table.max(axis=1).to_numpy()
    rows = np.argsort(-highest, kind="stable")[: int(np.clip((highest >= threshold).sum() + 8, 20, 45))]
    ax = _dots(table.iloc[rows], None, ax)
    ax.axvline(threshold, linestyle="--", **GUIDE)
    ax.set(
        xlim=(-0.03, 1.03),
        xlabel=f"selection frequency (threshold {threshold:g}; {rows.size} of {len(table)} variables)",
    )
    return ax


def task_scatter(coef: pd.DataFrame, top: int, label: str, ax: Any) -> Any:
    ax, points = axes(ax, 5.4, 5.4), coef.to_numpy()
    reach = 1.25 * (np.abs(points).max(initial=0.0) or 1.0)
    ax.axhline(0, **GUIDE)
    ax.axvline(0, **GUIDE)
    ax.axline((0, 0), slope=1, linestyle="--", label="equal effects", **GUIDE)
    ax.scatter(*points.T, s=18, color=COLOURS[0], alpha=0.8)
    taken = [(x - 0.01, x + 0.01, y) for x, y in points[points.any(axis=1)] / reach]
    for j in np.argsort(-np.hypot(*points.T), kind="stable")[: min(top, np.count_nonzero(points.any(axis=1)))]:
        name, (x, y) = literal(coef.index[j], 24), points[j] / reach
        length = 0.032 * len(name)
        # Take the first free place around the point; a name with none is left out.
        for right, up in ((x < 0.5, 0), (x >= 0.5, 0), (True, -1), (False, 1), (True, 1), (False, -1)):
            left, height = (x + 0.03 if right else x - 0.03 - length), y + 0.04 * up
            if all(left > end or left + length < start or abs(height - other) > 0.055 for start, end, other in taken):
                taken.append((left, left + length, height))
                place = ((left if right else left + length) * reach, height * reach)
                ax.text(*place, name, fontsize=8, ha="left" if right else "right", va="center")
                break
    ax.set(
        xlim=(-reach, reach),
        ylim=(-reach, reach),
        xlabel=f"screening ({label})",
        ylabel="severity",
        aspect="equal",
    )
    ax.legend(frameon=False, loc="upper left")
    return ax
