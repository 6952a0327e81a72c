"""Plots along a path or a solver's iterations."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.plotting.canvas import COLOURS, GUIDE, axes, literal, plt

_LINES: tuple[Any, ...] = ("-", "--", ":", "-.")


def _penalty_axis(table: pd.DataFrame, ax: Any) -> pd.Series:
    """The strength that varies most, or the total where chains mix penalties differently; strong is left."""
    values = table.loc[:, :"ridge"]
    within = values.groupby(table["chain"]).nunique()
    varying = [name for name in values.columns if (within[name] > 1).all()]
    if varying:
        name = max(varying, key=lambda name: values[name].nunique())
        x = values[name]
        label = "l1" if name.startswith("l1") and values.filter(like="l1_").eq(x, axis=0).all(axis=None) else name
    else:
        x, label = values.sum(axis=1), "sum of the penalties"
    if (x > 0).all():
        ax.set_xscale("log")
    elif (x > 0).any():
        ax.set_xscale("symlog", linthresh=x[x > 0].min())
    ax.xaxis.set_inverted(True)
    ax.set_xlabel(label)
    return x


def tuning_curve(table: pd.DataFrame, score: str, chosen: int, ax: Any) -> Any:
    ax = axes(ax, 7.6)
    x = _penalty_axis(table, ax)
    seen: dict[str, int] = {}
    for chain, rows in table.groupby("chain"):
        rows, kind = rows.loc[x[rows.index].sort_values().index], rows["sharing"].iloc[-1]
        seen[kind] = seen.get(kind, -1) + 1
        colour, share = COLOURS[list(seen).index(kind)], rows.iloc[-1]
        l1 = share[table.columns[0]]
        mix = f" ({share[kind] / l1:.2g} × l1)" if kind in ("fused", "group") and l1 else ""
        label = f"sharing: {kind}{mix}" if table["chain"].nunique() <= 6 else None if seen[kind] else f"sharing: {kind}"
        ax.plot(
            x[rows.index],
            rows["score"],
            _LINES[seen[kind] % 4],
            marker=".",
            markersize=4,
            color=colour,
            label=label,
        )
        if chain == table["chain"].iloc[chosen]:
            band = rows["score"] - rows["score_se"], rows["score"] + rows["score_se"]
            ax.fill_between(x[rows.index], *band, color=colour, alpha=0.15, linewidth=0)
    label = f"chosen: {table['df'].iloc[chosen]} slopes"
    ax.plot(x.iloc[chosen], table["score"].iloc[chosen], "k*", markersize=11, label=label)
    ax.set_ylabel(score + " (band: ± 1 standard error)" * bool(table["score_se"].notna().any()))
    ax.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def coefficient_path(table: pd.DataFrame, coef: Floats, names: list[str], tasks: list[str], ax: Any) -> Any:
    """`coef` is points by columns by tasks. The largest columns get a colour and a name."""
    ax = axes(ax, 7.2)
    x, size = _penalty_axis(table, ax).to_numpy(), np.abs(coef).max(axis=(0, 2))
    order = np.argsort(-size, kind="stable")[: np.count_nonzero(size)]
    named, others = order[: len(COLOURS)], order[len(COLOURS) :]
    for t in range(len(tasks)):
        if others.size:
            ax.plot(x, coef[:, others, t], _LINES[t % 4], color="0.75", linewidth=0.5, zorder=1)
        for colour, j in zip(COLOURS, named):
            ax.plot(x, coef[:, j, t], _LINES[t % 4], color=colour, linewidth=1.4)
    ax.axhline(0, **GUIDE)
    keys = [plt.Line2D([], [], color=colour, label=literal(names[j], 24)) for colour, j in zip(COLOURS, named)]
    keys += [plt.Line2D([], [], color="0.75", label=f"{others.size} others")] * bool(others.size)
    keys += [
        plt.Line2D([], [], color="0.3", linestyle=_LINES[t % 4], label=literal(task)) for t, task in enumerate(tasks)
    ]
    ax.legend(handles=keys, frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    ax.set_ylabel("log odds ratio per standard deviation")
    return ax


def convergence(history: pd.DataFrame, ax: Any) -> Any:
    ax, last = axes(ax), history["objective"].iloc[-1]
    curves = {"objective − its last value": history["objective"] - last}
    if "phase" in history and (splitting := history["phase"] == "admm").any():
        curves["|augmented Lagrangian − that value|"] = (history["augmented_lagrangian"] - last).abs().where(splitting)
        curves |= {"primal residual": history["primal_residual"], "dual residual": history["dual_residual"]}
        for k, iteration in enumerate(history.index[~splitting]):
            ax.axvspan(
                iteration - 0.5,
                iteration + 0.5,
                color="0.92",
                linewidth=0,
                label=None if k else "Newton polishing",
            )
    elif "kkt" in history:
        curves["optimality violation"] = history["kkt"]
    for colour, (label, values) in zip(COLOURS, curves.items()):
        ax.plot(values.where(values > 1e-16), marker=".", markersize=4, color=colour, label=label)
    ax.set(
        xlabel="iteration",
        yscale="log" if any((values > 1e-16).any() for values in curves.values()) else "linear",
    )
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False, fontsize=8, loc="lower left")
    return ax
