"""The tests of single markers, and what each further marker of a panel buys."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.plotting.callouts import Callouts
from mtclm_stats.plotting.canvas import BAND, COLOURS, GUIDE, axes, footnote, literal, ticker


def plot_univariate(table: pd.DataFrame, spreads: Floats, tasks: list[str], ax: Any, *, fdr: float, top: int) -> Any:
    """Two tasks against each other, or the volcano of one."""
    prefixes = [f"{task}_" if task else "" for task in tasks]
    own = prefixes[0] if len(tasks) == 1 else ""
    pvalues, is_found = table[f"{own}pvalue"].to_numpy(), table[f"{own}qvalue"].to_numpy() < fdr
    values = [table[f"{prefix}coef"].to_numpy() * spreads for prefix in prefixes]
    titles = [f"{literal(task, 24)} coefficient per SD".strip() for task in tasks]
    if len(tasks) == 1:
        values.append(-np.log10(pvalues.clip(min=1e-300)))
        titles.append("−log₁₀ p")
    points = np.column_stack(values)
    is_drawn = ~np.isnan(points).any(axis=1)
    ax = axes(ax, 5.8, 5.2)
    ax.axhline(0, **GUIDE)
    ax.axvline(0, **GUIDE)
    ax.scatter(*points[is_drawn & ~is_found].T, s=8, color="0.7", linewidths=0, rasterized=len(points) > 5_000)
    ax.scatter(*points[is_drawn & is_found].T, s=14, color=COLOURS[0], linewidths=0, alpha=0.8)
    order = np.argsort(pvalues, kind="stable")
    named = order[(is_drawn & is_found)[order]][:top]
    Callouts(ax, points[named], [literal(name, 30) for name in table.index[named]], points[named])
    ax.margins(0.12)
    ax.set(xlabel=titles[0], ylabel=titles[1])
    note = f"Blue: {is_found.sum():,} of {len(table):,} markers have q < {fdr:g}{'' if own else ' over all tasks'}."
    if not is_drawn.all():
        note += f" {np.count_nonzero(~is_drawn):,} have no single coefficient."
    footnote(ax, note)
    return ax


def plot_sizes(table: pd.DataFrame, chosen: int, ax: Any, measure: str) -> Any:
    ax = axes(ax)
    sizes, values = table["size"], table[measure]
    ax.plot(sizes, values, marker="o", color=COLOURS[0], label="panel")
    if measure == "log_loss":
        ax.fill_between(sizes, values - table["score_se"], values + table["score_se"], color=COLOURS[0], **BAND)
        footnote(ax, "The band is one standard error over the folds.")
    ax.axhline(table[f"full_{measure}"].iloc[0], color=COLOURS[1], linestyle="--", label="full model")
    ax.plot(sizes.iloc[chosen], values.iloc[chosen], "o", color="black", fillstyle="none", ms=12, label="chosen")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.set(xlabel="markers", ylabel=f"held-out {measure.replace('_', ' ').replace('auc', 'AUC')}")
    ax.legend(frameon=False)
    return ax
