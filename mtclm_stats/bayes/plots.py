"""The plot of inclusion probabilities. Importing this loads matplotlib."""

from __future__ import annotations

from typing import Any

import numpy as np

from mtclm_stats.bayes.averaged import Averaged
from mtclm_stats.bayes.lists import LEAST_INCLUSION
from mtclm_stats.bayes.tables import listed_by_task
from mtclm_stats.exceptions import require_count
from mtclm_stats.plotting.canvas import GUIDE, axes, literal, style

_BAND = 0.72  # The share of a row that its bars fill.
_PALE = 0.35


def plot_inclusion(averaged: Averaged, ax: Any, *, top: int, fdr: float) -> Any:
    from matplotlib.patches import Patch

    description, inclusion = averaged.description, averaged.findings.inclusion
    listed, tasks = listed_by_task(averaged, fdr), description.structure.fitted_tasks
    candidates = np.flatnonzero(averaged.findings.units >= 0)
    if not candidates.size:
        raise ValueError("There is nothing to plot: every column is unpenalized or constant. Use plot_coefficients.")
    order = np.lexsort((-inclusion[candidates].sum(axis=1), -inclusion[candidates].max(axis=1).round(2)))
    columns = candidates[order[: require_count("top", top, 1)]]

    ax, height, handles = axes(ax, height=max(2.4, 1.4 + 0.26 * columns.size)), _BAND / len(tasks), []
    for i, task in enumerate(tasks):
        colour, y = style(i)["color"], np.arange(columns.size) + (i + 0.5) * height - _BAND / 2
        for bar, chosen in zip(ax.barh(y, inclusion[columns, task], height, color=colour), listed[columns, task]):
            bar.set(alpha=1.0 if chosen else _PALE, linewidth=0)
        handles.append(Patch(color=colour, label=literal(description.task_names[task] or "listed")))
    handles.append(Patch(color="0.3", alpha=_PALE, linewidth=0, label=f"pale: not listed at FDR {fdr:g}"))
    ax.legend(
        handles=handles,
        frameon=False,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=3,
        borderaxespad=0,
        handlelength=1.0,
        columnspacing=1.2,
    )
    ax.axvline(LEAST_INCLUSION, linestyle="--", **GUIDE)
    ax.set_yticks(range(columns.size), [literal(name) for name in description.design.index[columns]])
    label = "inclusion probability"
    if columns.size < candidates.size:
        label += f"\nthe {columns.size} most probable of {candidates.size} columns"
    ax.set(xlim=(0, 1), ylim=(columns.size - 0.5, -0.5), xlabel=label)
    return ax
