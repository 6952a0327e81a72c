"""Predicted probabilities along one variable."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.plotting.canvas import (
    BAND,
    BESIDE,
    LINES,
    MARKERS,
    axes,
    colour,
    footnote,
    literal,
    plt,
    ratio_axis,
    ticker,
    wrapped,
)

_LEGEND_ROWS = 16
_SMALL = 0.4  # Probabilities that all stay below this get an axis of their own height.
_DRAWN: WeakKeyDictionary[Any, Profile] = WeakKeyDictionary()  # By the last line of each call.


@dataclass(frozen=True, kw_only=True)
class Profile:
    variable: str
    outcome: str
    quantity: str
    scale: str  # "linear", "log", "log1p" or "category".
    probabilities: pd.DataFrame  # The variable's values by the outcome's labels.
    limits: tuple[Floats, ...]  # The lower and the upper ones, or none.
    rug: Any
    given: list[str]  # The values that the user held, such as "arm = drug".
    typical: list[str]  # And those of the other variables.
    note: str


@dataclass(frozen=True)
class _Curve:
    label: str
    colour: Any
    line: Any
    marker: str
    values: Any
    limits: tuple[Any, ...]


def _curves(profile: Profile, n_earlier: int) -> list[_Curve]:
    """Levels differ in colour. A further call on the same axes gets another line and marker, or alone a colour."""
    table, line, marker = profile.probabilities, LINES[n_earlier % len(LINES)], MARKERS[n_earlier % len(MARKERS)]
    n_levels = table.shape[1]
    colours = plt.get_cmap("viridis")(np.linspace(0, 0.85, n_levels)) if n_levels > 1 else [colour(n_earlier)]
    return [
        _Curve(literal(label, 28), own, line, marker, values.to_numpy(), tuple(ends[:, k] for ends in profile.limits))
        for k, (own, (label, values)) in enumerate(zip(colours, table.items()))
    ]


def _by_category(ax: Any, values: pd.Index, curves: list[_Curve], n_earlier: int) -> None:
    for k, curve in enumerate(curves):
        x = np.arange(len(values)) + (k - (len(curves) - 1) / 2) * 0.4 / len(curves) + 0.15 * n_earlier / len(curves)
        ax.plot(x, curve.values, curve.marker, color=curve.colour, label=curve.label)
        if curve.limits:
            ax.vlines(x, *curve.limits, color=curve.colour, linewidth=1.2)
    names = [literal(value, 20) for value in values]
    crowded = max(map(len, names)) * len(names) > 44
    ax.set_xticks(range(len(names)), names, rotation=90 if crowded else 0)
    ax.set_xlim(-0.5, len(names) - 0.5)


def _along_a_scale(ax: Any, profile: Profile, curves: list[_Curve]) -> None:
    x = profile.probabilities.index.to_numpy()
    for curve in curves:
        ax.plot(x, curve.values, color=curve.colour, linestyle=curve.line, label=curve.label, linewidth=2)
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


def _differing(profiles: list[Profile]) -> list[list[str]]:
    """For each profile, the held values that not all of them share."""
    held = [[*profile.given, *profile.typical] for profile in profiles]
    return [[value for value in own if not all(value in other for other in held)] for own in held]


def _legend(ax: Any, profiles: list[Profile], n_columns: int) -> None:
    """The levels' colours; and after several calls, the line of each."""
    curves = _curves(profiles[-1], 0)
    on_categories, entries = profiles[-1].scale == "category", []

    def entry(label: str, shade: Any, curve: _Curve) -> Any:
        marks = {"marker": curve.marker, "linestyle": "none"} if on_categories else {"linestyle": curve.line}
        return plt.Line2D([], [], color=shade, linewidth=2, label=label, **marks)

    if len(curves) > 1:
        entries += [entry(curve.label, curve.colour, curve) for curve in curves]
    for k, differing in enumerate(_differing(profiles)) if len(profiles) > 1 else ():
        first, *others = _curves(profiles[k], k)
        label = wrapped(", ".join(differing) or f"plot {k + 1}", 28)
        entries.append(entry(label, "0.3" if others else first.colour, first))
    if entries:
        title = wrapped(profiles[-1].outcome, 16) if len(curves) > 1 else None
        ax.legend(handles=entries, title=title, ncols=n_columns, **BESIDE)


def probability_curves(profile: Profile, ax: Any) -> Any:
    longest = max(len(curve.label) for curve in _curves(profile, 0))
    n_columns = -(-profile.probabilities.shape[1] // _LEGEND_ROWS)
    ax = axes(ax, 5.4 + n_columns * (0.6 + 0.08 * longest), 4.5)
    profiles = [*(_DRAWN[line] for line in ax.lines if line in _DRAWN), profile]
    curves = _curves(profile, len(profiles) - 1)
    if profile.scale == "category":
        _by_category(ax, profile.probabilities.index, curves, len(profiles) - 1)
    else:
        _along_a_scale(ax, profile, curves)
    _DRAWN[ax.lines[-1]] = profile
    highest = max(np.nan_to_num([own.probabilities.to_numpy(), *own.limits]).max(initial=0.0) for own in profiles)
    top = 1.2 * highest if 0 < highest < _SMALL else 1.0
    ax.set(xlabel=wrapped(profile.variable, 50), ylabel=profile.quantity, ylim=(-0.04 * top, 1.02 * top))
    _legend(ax, profiles, n_columns)
    shared = [value for value in (*profile.given, *profile.typical) if value not in _differing(profiles)[-1]]
    held = f"Held at {', '.join(shared)}." if shared else "The legend has the held values." if len(profiles) > 1 else ""
    footnote(ax, " ".join([held, *dict.fromkeys(drawn.note for drawn in profiles)]).strip())
    return ax
