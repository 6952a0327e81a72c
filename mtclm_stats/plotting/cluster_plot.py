"""The clusters' random intercepts."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats.core.intercepts import cholesky_factor
from mtclm_stats.exceptions import require_option
from mtclm_stats.fitted.cluster_effects import cluster_effects
from mtclm_stats.fitted.fitted import Fitted, needs_data
from mtclm_stats.fitted.study_options import require_random_intercepts
from mtclm_stats.fitted.uncertainty import critical_value, percent_level
from mtclm_stats.plotting.callouts import Callouts
from mtclm_stats.plotting.canvas import COLOURS, GUIDE, axes, footnote, literal

_MOST_TICKS = 40
_NAMED = 8


def _caterpillar(means: pd.Series, half_widths: pd.Series, ax: Any) -> Any:
    order = np.argsort(means.to_numpy(), kind="stable")
    centres, halves = means.to_numpy()[order], half_widths.to_numpy()[order]
    few = order.size <= _MOST_TICKS
    ax = axes(ax, 6.4, max(3.0, 1.4 + 0.17 * order.size) if few else 5.0)
    places = np.arange(1, order.size + 1)
    ax.axvline(0, **GUIDE)
    ax.hlines(places, centres - halves, centres + halves, color=COLOURS[0], alpha=0.8 if few else 0.25, linewidth=1)
    ax.scatter(centres, places, s=18 if few else 4, color=COLOURS[0], zorder=2)
    if few:
        ax.set_yticks(places, [literal(label, 30) for label in means.index[order]])
    ax.set_ylabel(literal(means.index.name) + ("" if few else ", by rank"))
    return ax


def _scatter(fitted: Fitted, means: pd.DataFrame, alpha: float, ax: Any) -> Any:
    trainings = [needs_data(member.source, "plot_random_effects").training for member in fitted.members]
    seen = np.ones(len(means), dtype=bool)
    for task in require_random_intercepts(fitted.description, "plot_random_effects").tasks:
        in_task = {one.cluster_labels[cluster] for one in trainings for cluster in one.clusters[one.seen[:, task]]}
        seen &= [label in in_task for label in means.index]
    points = means.to_numpy()
    ax = axes(ax, 5.6, 5.6)
    ax.axhline(0, **GUIDE)
    ax.axvline(0, **GUIDE)
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = np.sqrt(-2 * np.log(alpha)) * np.array([np.cos(angles), np.sin(angles)])
    ax.plot(*(cholesky_factor(fitted.dispersion) @ circle), linestyle="--", **GUIDE)
    ax.scatter(*points[seen].T, s=16, color=COLOURS[0], alpha=0.7, zorder=2)
    ax.scatter(*points[~seen].T, s=16, facecolor="white", edgecolor=COLOURS[1], zorder=2)
    ax.margins(0.12)
    if points.any():
        distances = np.einsum("ct,ct->c", points @ np.linalg.pinv(points.T @ points), points)
        outermost = np.argsort(-distances, kind="stable")[:_NAMED]
        Callouts(ax, points[outermost], [literal(label, 20) for label in means.index[outermost]], points)
    ax.set(xlabel=f"random intercept in {means.columns[0]}", ylabel=f"random intercept in {means.columns[1]}")
    hollow = "" if seen.all() else " Hollow: no row in one task, so that intercept follows from the correlation alone."
    footnote(
        ax,
        f"A point is the conditional mean for one {means.index.name}, and is shrunk towards 0. The ellipse holds "
        f"{percent_level(alpha)} of true intercepts.{hollow}",
    )
    return ax


def plot_random_effects(fitted: Fitted, ax: Any, *, task: str | None, alpha: float) -> Any:
    reach = critical_value(np.inf, alpha)
    means, deviations = cluster_effects(fitted, "plot_random_effects")
    require_option("task", task, [None, *means.columns])
    if task is None and means.shape[1] == 2:
        return _scatter(fitted, means, alpha, ax)
    task = means.columns[0] if task is None else task
    ax = _caterpillar(means[task], reach * deviations[task], ax)
    ax.set_xlabel(f"random intercept in {task}" if fitted.description.named_tasks else "random intercept")
    footnote(ax, f"Conditional means ± {reach:.3g} conditional standard deviations. Higher means more disease.")
    return ax
