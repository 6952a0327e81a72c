"""Plots along a grid of penalties, and along a solver's iterations."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.exceptions import require_option
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.display_names import DisplayNames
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
from mtclm_stats.plotting.coefficient_plots import coefficient_scale

_FIRST_OF_EACH_TASK = 5
_NAMED = 12
_ROUNDING = 1e-16


def _strengths(table: pd.DataFrame) -> pd.DataFrame:
    """The penalties, with one column "l1" where the tasks' are the same."""
    l1 = table.loc[:, :"fused"].iloc[:, :-1]
    others = table[["fused", "group", "ridge"]]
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
    ax = axes(ax, 7.6)
    picked = table.iloc[chosen]
    scored = table[np.isfinite(table["score"].to_numpy(dtype=float))]
    x = _penalty_axis(scored, ax)
    strengths = _strengths(scored)
    kinds = list(scored["sharing"].unique())
    named = set()
    for k, (chain, rows) in enumerate(scored.groupby("chain")):
        rows = rows.loc[x[rows.index].sort_values().index]
        if scored["chain"].nunique() <= len(COLOURS):
            shade = colour(k)
            label = _chain_name(strengths.loc[rows.index], str(x.name))
        else:
            kind = rows["sharing"].iloc[-1]
            shade = colour(kinds.index(kind))
            label = "" if kind in named else f"sharing: {kind}"
            named.add(kind)
        ax.plot(x[rows.index], rows["score"], marker=".", markersize=4, linewidth=1.2, color=shade, label=label)
        if chain == picked["chain"] and rows["score_se"].notna().any():
            band = rows["score"] - rows["score_se"], rows["score"] + rows["score_se"]
            ax.fill_between(x[rows.index], *band, color=shade, **BAND)
            footnote(ax, "Band: ± 1 standard error, on the chosen point's chain.")
    ax.plot(x[picked.name], picked["score"], "k*", markersize=11, label=f"chosen: {picked['df']:.0f} slopes")
    ax.set_ylabel(score.replace("_", " "))
    _focus(ax, scored, score)
    ax.legend(**BESIDE)
    return ax


def _focus(ax: Any, table: pd.DataFrame, score: str) -> None:
    """Where overfitting sends the loss far past the strongest penalty's, cut the axis, to keep the minimum visible."""
    best = table["score"].min()
    spread = np.nan_to_num(table["score_se"].min())
    start = table["score"][table["df"] == table["df"].min()].max()
    reach = max(3 * (start - best), 6 * spread, 0.02 * abs(best))
    if score != "auc" and table["score"].max() > best + 1.5 * reach:
        ax.set_ylim(best - max(0.1 * reach, 2 * spread), best + reach)


def columns_to_name(coef: Floats) -> list[int]:
    """Of points (strong to weak) by columns by tasks: each task's first entrants, then the largest of the rest."""
    used = coef != 0
    size = np.abs(coef).max(axis=0)
    entry = np.where(used.any(axis=0), used.argmax(axis=0), len(coef))
    queues = []
    n_first = _FIRST_OF_EACH_TASK if coef.shape[2] <= 3 else 3
    for t in range(coef.shape[2]):
        at_entry = np.abs(coef[np.minimum(entry[:, t], len(coef) - 1), np.arange(coef.shape[1]), t])
        order = np.lexsort((-at_entry, entry[:, t]))
        # Columns that are in from the start, such as unpenalised ones, must not take the places of those that enter.
        from_start = order[entry[order, t] == 0]
        later = order[(entry[order, t] > 0) & used.any(axis=0)[order, t]]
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
        line = LINES[t % len(LINES)]
        acts = np.asarray(coef[:, :, t].any(axis=0))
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


def plot_path(
    description: Description,
    table: pd.DataFrame,
    slopes: Floats,
    ax: Any,
    *,
    task: str | None,
    labels: Mapping[str, Any] | None,
) -> Any:
    """`slopes` is the points of one chain, strong to weak, by columns by linear predictors."""
    tasks = list(description.predictor_names)
    require_option("task", task, [None, *tasks])
    shown = description.structure.fitted_predictors if task is None else [tasks.index(task)]
    coef = slopes[:, :, shown] * description.scale[:, None]
    labelled = DisplayNames(description, labels).description
    panels = list(labelled.predictor_names[shown])
    return coefficient_path(table, coef, labelled.design.names, panels, ax, unit=coefficient_scale(description))


def plot_convergence(history: pd.DataFrame, method: str, ax: Any) -> Any:
    if history.empty or method == "cvxpy":
        raise ValueError("There are no iterations to plot: cvxpy, results_at and an optimal start leave none.")
    ax = axes(ax)
    last = history["objective"].iloc[-1]
    curves = {"objective − its last value": history["objective"] - last}
    if "phase" in history and (splitting := history["phase"] == "admm").any():
        curves["|augmented Lagrangian − that value|"] = (history["augmented_lagrangian"] - last).abs().where(splitting)
        curves |= {"primal residual": history["primal_residual"], "dual residual": history["dual_residual"]}
        for k, iteration in enumerate(history.index[~splitting]):
            label = None if k else "Newton polishing"
            ax.axvspan(iteration - 0.5, iteration + 0.5, color="0.92", linewidth=0, label=label)
    elif "kkt" in history:
        curves["optimality violation"] = history["kkt"]
    for shade, (label, values) in zip(COLOURS, curves.items()):
        ax.plot(values.where(values > _ROUNDING), marker=".", markersize=4, color=shade, label=label)
    any_shown = any((values > _ROUNDING).any() for values in curves.values())
    ax.set(xlabel="iteration", yscale="log" if any_shown else "linear")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False, fontsize=8, loc="lower left")
    return ax


def plot_solvers(histories: Mapping[str, Mapping[str, Any]], bound: float, ax: Any, *, x: str, y: str) -> Any:
    """`bound` is a lower bound on the objective."""
    require_option("x", x, ("seconds", "iteration"))
    require_option("y", y, ("objective", "kkt"))
    ax = axes(ax)
    for shade, (method, history) in zip(COLOURS, histories.items()):
        if not history or (method == "cvxpy" and x == "iteration"):
            continue
        values = np.maximum(np.array(history[y]) - (bound if y == "objective" else 0.0), _ROUNDING)
        at = history["seconds"] if x == "seconds" else np.arange(1, values.size + 1)
        ax.plot(at, values, color=shade, label=method, marker="o", markersize=5, markevery=[-1])
    ylabel = "duality gap" if y == "objective" else "optimality violation (kkt)"
    ax.set(xlabel=x, ylabel=ylabel, xscale="log", yscale="log")
    ax.legend(**BESIDE)
    return ax
