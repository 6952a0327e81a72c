"""Plots with a mark per variable."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats.plotting.callouts import Callouts
from mtclm_stats.plotting.canvas import COLOURS, GUIDE, axes, footnote, literal, ratio_axis
from mtclm_stats.plotting.dots import dot_rows

_LARGEST_LOG = 50.0  # A diverged estimate must not overflow the axis.


def forest(coef: pd.DataFrame, limits: tuple[Any, ...], ax: Any, *, ratios: bool, label: str, note: str) -> Any:
    """`limits` holds the lower and the upper ones, or nothing. With `ratios`, all are exponentiated."""
    if ratios:
        coef, *ends = (np.exp(np.clip(table, -_LARGEST_LOG, _LARGEST_LOG)) for table in (coef, *limits))
        limits = tuple(ends)
    lower, upper = limits or (None, None)
    ax = dot_rows(coef, ax, lower, upper, null=1.0 if ratios else 0.0)
    if ratios:
        ratio_axis(ax)
    ax.set_xlabel(label)
    footnote(ax, note)
    return ax


def frequencies(table: pd.DataFrame, threshold: float, ax: Any, what: str = "selection frequency") -> Any:
    """Every variable that reaches `threshold`, up to 60, and the next few."""
    highest = table.max(axis=1).to_numpy()
    rows = np.argsort(-highest, kind="stable")[: int(np.clip((highest >= threshold).sum() + 8, 20, 60))]
    ax = dot_rows(table.iloc[rows], ax)
    ax.axvline(threshold, linestyle="--", **GUIDE)
    ax.set(xlim=(-0.03, 1.03), xlabel=what)
    footnote(ax, f"Dashed: the threshold, {threshold:.3g}. The highest {rows.size} of {len(table)} variables.")
    return ax


def task_scatter(coef: pd.DataFrame, n_named: int, ax: Any, *, unit: str, note: str) -> Any:
    """Two tasks' coefficients, naming the first rows. NaN, a column that a task lacks, is hollow and at zero."""
    names = [literal(name, 30) for name in coef.index[:n_named]]
    side = float(np.clip(0.26 * np.sqrt(sum(len(name) + 2 for name in names)) + 2.0, 5.4, 12.0))
    ax, points, lacking = axes(ax, side, side), coef.fillna(0.0).to_numpy(), coef.isna().any(axis=1).to_numpy()
    low, high = points.min(axis=0, initial=0.0), points.max(axis=0, initial=0.0)
    margin = 0.2 * np.maximum(high - low, 0.25 * (high - low).max() or 1.0)
    across, up = zip(low - margin, high + margin)
    ax.axhline(0, **GUIDE)
    ax.axvline(0, **GUIDE)
    ax.axline((0, 0), slope=1, linestyle="--", **GUIDE)
    ax.scatter(*points[~lacking].T, s=18, color=COLOURS[0], alpha=0.8, zorder=2)
    ax.scatter(*points[lacking].T, s=18, facecolor="white", edgecolor=COLOURS[0], zorder=2)
    Callouts(ax, points[:n_named], names, np.unique(points, axis=0))
    first, second = (f"{literal(task, 24)}\n({unit})" for task in coef.columns)
    ax.set(xlim=across, ylim=up, xlabel=first, ylabel=second)
    hollow = " Hollow: one task does not use the column." if lacking.any() else ""
    footnote(ax, f"Dashed: equal effects.{hollow} {note}".strip())
    return ax
