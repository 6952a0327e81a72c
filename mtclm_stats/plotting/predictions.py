"""Plots of predicted probabilities."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.plotting.canvas import COLOURS, GUIDE, axes, literal, plt


def probability_curves(table: pd.DataFrame, variable: str, outcome: str, discrete: bool, ax: Any) -> Any:
    ax = axes(ax)
    x = np.arange(len(table)) if discrete else table.index
    for colour, (label, values) in zip(plt.get_cmap("viridis")(np.linspace(0, 0.88, table.shape[1])), table.items()):
        ax.plot(
            x,
            values.to_numpy(),
            "o:" if discrete else "-",
            color=colour,
            label=literal(label),
            linewidth=2 - discrete,
        )
    if discrete:
        ax.set_xticks(x, [literal(value, 20) for value in table.index], rotation=90 * (len(table) > 6))
    ax.set(xlabel=literal(variable), ylabel="probability", ylim=(0, 1))
    ax.legend(title=literal(outcome), frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _unit_square(ax: Any, xlabel: str, ylabel: str) -> Any:
    ax = axes(ax, 4.8, 4.8)
    ax.plot([0, 1], [0, 1], linestyle="--", **GUIDE)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), xlabel=xlabel, ylabel=ylabel, aspect="equal")
    return ax


def roc_curve(false: Floats, true: Floats, area: float, label: str | None, ax: Any) -> Any:
    ax = _unit_square(ax, "1 − specificity", "sensitivity")
    ax.plot(false, true, label=f"AUC {area:.3f}" if label is None else f"{literal(label)}, AUC {area:.3f}")
    ax.legend(frameon=False, loc="lower right")
    return ax


def calibration_curve(table: pd.DataFrame, event: str, ax: Any) -> Any:
    ax = _unit_square(ax, f"predicted probability of {literal(event)}", "observed rate, with 95% interval")
    errors = [table["observed"] - table["lower"], table["upper"] - table["observed"]]
    ax.errorbar(table["predicted"], table["observed"], errors, fmt="o-", color=COLOURS[0], linewidth=1, markersize=4)
    return ax
