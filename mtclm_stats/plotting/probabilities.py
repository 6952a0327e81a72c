"""Predicted probabilities along one variable."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.plotting.canvas import BAND, BESIDE, COLOURS, axes, footnote, literal, plt, ratio_axis, ticker, wrapped

_LEGEND_ROWS = 16
_SMALL = 0.4  # Probabilities that all stay below this get an axis of their own height.


@dataclass(frozen=True, kw_only=True)
class Profile:
    variable: str
    outcome: str
    quantity: str
    scale: str  # "linear", "log", "log1p" or "category".
    probabilities: pd.DataFrame  # The variable's values by the outcome's labels.
    limits: tuple[Floats, ...]  # The lower and the upper ones, or none.
    rug: Any
    note: str


@dataclass(frozen=True)
class _Curve:
    label: str
    colour: Any
    values: Any
    limits: tuple[Any, ...]


def _curves(profile: Profile) -> list[_Curve]:
    table = profile.probabilities
    colours = plt.get_cmap("viridis")(np.linspace(0, 0.85, table.shape[1])) if table.shape[1] > 1 else COLOURS
    return [
        _Curve(literal(label, 28), colour, values.to_numpy(), tuple(ends[:, k] for ends in profile.limits))
        for k, (colour, (label, values)) in enumerate(zip(colours, table.items()))
    ]


def _by_category(ax: Any, values: pd.Index, curves: list[_Curve]) -> None:
    for k, curve in enumerate(curves):
        x = np.arange(len(values)) + (k - (len(curves) - 1) / 2) * 0.4 / len(curves)
        ax.plot(x, curve.values, "o", color=curve.colour, label=curve.label)
        if curve.limits:
            ax.vlines(x, *curve.limits, color=curve.colour, linewidth=1.2)
    names = [literal(value, 20) for value in values]
    crowded = max(map(len, names)) * len(names) > 44
    ax.set_xticks(range(len(names)), names, rotation=90 if crowded else 0)
    ax.set_xlim(-0.5, len(names) - 0.5)


def _along_a_scale(ax: Any, profile: Profile, curves: list[_Curve]) -> None:
    x = profile.probabilities.index.to_numpy()
    for curve in curves:
        ax.plot(x, curve.values, color=curve.colour, label=curve.label, linewidth=2)
        if curve.limits:
            ax.fill_between(x, *curve.limits, color=curve.colour, **BAND)
    if profile.rug.size:
        faint = float(np.clip(100 / profile.rug.size, 0.25, 0.8))
        ticks = {"color": "black", "linewidth": 0.5, "alpha": faint, "gid": "rug"}
        ax.vlines(profile.rug, 0, 0.03, transform=ax.get_xaxis_transform(), **ticks)
    if profile.scale == "log":
        ratio_axis(ax)
    elif profile.scale == "log1p":
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.xaxis.set_major_locator(ticker.SymmetricalLogLocator(linthresh=1, base=10, subs=(1, 3)))
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    elif x.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def probability_curves(profile: Profile, ax: Any) -> Any:
    curves = _curves(profile)
    n_columns = -(-len(curves) // _LEGEND_ROWS)
    ax = axes(ax, 5.4 + n_columns * (0.6 + 0.08 * max(len(curve.label) for curve in curves)), 4.5)
    if profile.scale == "category":
        _by_category(ax, profile.probabilities.index, curves)
    else:
        _along_a_scale(ax, profile, curves)
    highest = np.nan_to_num([profile.probabilities.to_numpy(), *profile.limits]).max(initial=0.0)
    top = 1.2 * highest if 0 < highest < _SMALL else 1.0
    ax.set(xlabel=wrapped(profile.variable, 50), ylabel=profile.quantity, ylim=(-0.04 * top, 1.02 * top))
    if len(curves) > 1:
        ax.legend(title=wrapped(profile.outcome, 16), ncols=n_columns, **BESIDE)
    footnote(ax, profile.note)
    return ax
