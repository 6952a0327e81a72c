"""Plots along a grid of penalties."""

from __future__ import annotations

from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.plotting.canvas import (
    BAND,
    BESIDE,
    COLOURS,
    GUIDE,
    LINES,
    axes,
    colour,
    footnote,
    literal,
    plt,
    ratio_axis,
)

_FIRST_OF_EACH_TASK = 5
_NAMED = 12


def _strengths(table: pd.DataFrame) -> pd.DataFrame:
    """The penalties, with one column "l1" where the tasks' are the same."""
    l1, others = table.loc[:, :"fused"].iloc[:, :-1], table[["fused", "group", "ridge"]]
    if l1.eq(l1.iloc[:, 0], axis=0).all(axis=None):
        l1 = l1.iloc[:, :1].set_axis(["l1"], axis=1)
    return pd.concat([l1, others], axis=1)


def _penalty_axis(table: pd.DataFrame, ax: Any) -> pd.Series:
    """The strength that varies most, or the total where chains vary different ones; strong is left."""
    values = _strengths(table)
    by_chain = values.groupby(table["chain"])
    varies = (by_chain.nunique() > 1)[by_chain.size() > 1].all()
    if varies.any():
        name = max(values.columns[varies], key=lambda name: values[name].nunique())
        x = values[name]
    else:
        x = values.sum(axis=1).rename("sum of the penalties")
    if (x > 0).all():
        ratio_axis(ax)
    elif (x > 0).any():
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(x[x > 0].min())), linscale=0.4)
    ax.xaxis.set_inverted(True)
    ax.set_xlabel(literal(x.name))
    return x


def _chain_name(strengths: pd.DataFrame, along: str) -> str:
    """What sets a chain apart: the penalties that it holds fixed, or their proportions."""
    used = [name for name in strengths.columns if strengths[name].any()]
    l1 = strengths.iloc[:, 0]
    parts = []
    for name in used:
        values = strengths[name]
        if values.nunique() == 1 and name != along:
            parts.append(f"{name} = {values.iloc[0]:.3g}")
        elif not name.startswith("l1") and l1.all() and np.allclose(values / l1, (values / l1).iloc[0]):
            parts.append(f"{name} = {(values / l1).iloc[0]:.3g} × l1")
    kinds = dict.fromkeys("l1" if name.startswith("l1") else name for name in used)
    return literal(", ".join(parts) or " and ".join(kinds) + " alone" if used else "no penalty", 44)


def tuning_curve(table: pd.DataFrame, score: str, chosen: int, ax: Any) -> Any:
    """Points without a score, which a chain did not reach, are left out."""
    ax, picked = axes(ax, 7.6), table.iloc[chosen]
    scored = table[np.isfinite(table["score"].to_numpy(dtype=float))]
    x, strengths = _penalty_axis(scored, ax), _strengths(scored)
    kinds, named = list(scored["sharing"].unique()), set()
    for k, (chain, rows) in enumerate(scored.groupby("chain")):
        rows = rows.loc[x[rows.index].sort_values().index]
        if scored["chain"].nunique() <= len(COLOURS):
            own, label = colour(k), _chain_name(strengths.loc[rows.index], str(x.name))
        else:
            kind = rows["sharing"].iloc[-1]
            own, label = colour(kinds.index(kind)), "" if kind in named else f"sharing: {kind}"
            named.add(kind)
        ax.plot(x[rows.index], rows["score"], marker=".", markersize=4, linewidth=1.2, color=own, label=label)
        if chain == picked["chain"] and rows["score_se"].notna().any():
            band = rows["score"] - rows["score_se"], rows["score"] + rows["score_se"]
            ax.fill_between(x[rows.index], *band, color=own, **BAND)
            footnote(ax, "Band: ± 1 standard error, on the chosen point's chain.")
    ax.plot(x[picked.name], picked["score"], "k*", markersize=11, label=f"chosen: {picked['df']:.0f} slopes")
    ax.set_ylabel(score.replace("_", " "))
    _focus(ax, scored, score)
    ax.legend(**BESIDE)
    return ax


def _focus(ax: Any, table: pd.DataFrame, score: str) -> None:
    """Where overfitting sends the loss far past the strongest penalty's, cut the axis, to keep the minimum visible."""
    best, spread = table["score"].min(), np.nan_to_num(table["score_se"].min())
    start = table["score"][table["df"] == table["df"].min()].max()
    reach = max(3 * (start - best), 6 * spread, 0.02 * abs(best))
    if score != "auc" and table["score"].max() > best + 1.5 * reach:
        ax.set_ylim(best - max(0.1 * reach, 2 * spread), best + reach)


def columns_to_name(coef: Floats) -> list[int]:
    """Of points (strong to weak) by columns by tasks: each task's first entrants, then the largest of the rest."""
    used, size = coef != 0, np.abs(coef).max(axis=0)
    entry = np.where(used.any(axis=0), used.argmax(axis=0), len(coef))
    queues, n_first = [], _FIRST_OF_EACH_TASK if coef.shape[2] <= 3 else 3
    for t in range(coef.shape[2]):
        at_entry = np.abs(coef[np.minimum(entry[:, t], len(coef) - 1), np.arange(coef.shape[1]), t])
        order = np.lexsort((-at_entry, entry[:, t]))
        # Columns that are in from the start, such as unpenalised ones, must not take the places of those that enter.
        from_start, later = order[entry[order, t] == 0], order[(entry[order, t] > 0) & used.any(axis=0)[order, t]]
        queues += [from_start[:n_first].tolist(), later[:n_first].tolist()]
    first = list(dict.fromkeys(j for rank in zip_longest(*queues) for j in rank if j is not None))
    largest = np.argsort(-size.max(axis=1), kind="stable")[: np.count_nonzero(size.any(axis=1))].tolist()
    return list(dict.fromkeys(first + largest))[: max(len(first), _NAMED)]


def coefficient_path(
    table: pd.DataFrame, coef: Floats, names: list[str], tasks: list[str], ax: Any, *, unit: str
) -> Any:
    """`coef` is points by columns by tasks."""
    named = columns_to_name(coef)
    others: Ints = np.setdiff1d(np.flatnonzero(coef.any(axis=(0, 2))), named)
    ax = axes(ax, 7.6, max(4.2, 0.6 + 0.19 * (len(named) + len(tasks) + 1)))
    x = _penalty_axis(table, ax).to_numpy()
    for t in range(len(tasks)):
        line, acts = LINES[t % len(LINES)], np.asarray(coef[:, :, t].any(axis=0))
        if acts[others].any():
            ax.plot(x, coef[:, others[acts[others]], t], linestyle=line, color="0.8", linewidth=0.5, zorder=1)
        for k, j in enumerate(named):
            if acts[j]:
                ax.plot(x, coef[:, j, t], linestyle=line, color=colour(k), linewidth=1.4, gid=names[j])
    ax.axhline(0, **GUIDE)
    keys = [plt.Line2D([], [], color=colour(k), label=literal(names[j], 28)) for k, j in enumerate(named)]
    if others.size:
        keys.append(plt.Line2D([], [], color="0.8", label=f"{others.size} others"))
    for t, task in enumerate(tasks):
        keys.append(plt.Line2D([], [], color="0.3", linestyle=LINES[t % len(LINES)], label=literal(task, 28)))
    ax.legend(handles=keys, **BESIDE)
    ax.set_ylabel(f"{unit} per standard deviation")
    return ax
