"""The rows' influence on each slope."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats.plotting.canvas import COLOURS, GUIDE, axes, footnote, literal, wrapped

_MOST_DOTS = 1000  # For each slope. The others would lie hidden around zero.


def plot_dfbetas(dfbetas: pd.DataFrame, ax: Any, top: int, unit: str) -> Any:
    if dfbetas.empty:
        raise ValueError("There is nothing to plot: the fit has no slopes. See .cooks_distance.")
    shown = dfbetas.iloc[:, np.argsort(-dfbetas.abs().max().to_numpy(), kind="stable")[:top]]
    ax = axes(ax, 7.0, max(2.6, 1.5 + 0.32 * shown.shape[1]))
    for y, (_, values) in enumerate(shown.items()):
        largest = values.iloc[np.argsort(-values.abs().to_numpy())[:_MOST_DOTS]]
        ax.plot(largest, np.full(len(largest), y), "o", color=COLOURS[0], alpha=0.45, markersize=4, markeredgewidth=0)
        side = 1 if largest.iloc[0] > 0 else -1
        place = {"xytext": (5 * side, 0), "textcoords": "offset points", "ha": "left" if side > 0 else "right"}
        ax.annotate(literal(largest.index[0], 14), (largest.iloc[0], y), va="center", fontsize=8, **place)
    ax.axvline(0, **GUIDE)
    ax.margins(x=0.14)
    ax.set_yticks(range(shown.shape[1]), [wrapped(name) for name in shown.columns])
    ax.set(ylim=(shown.shape[1] - 0.5, -0.5), xlabel=f"what a {unit} adds to the estimate, in standard errors")
    among = f" The {top} most affected of {dfbetas.shape[1]} slopes." if dfbetas.shape[1] > top else ""
    footnote(ax, f"A dot for each {unit}; the farthest has its label. The most influential were refitted.{among}")
    return ax
