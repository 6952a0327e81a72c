"""A variable as the x axis of a figure: the values to evaluate, the scale, and a rug of the training values."""

from __future__ import annotations

import re
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats.design.design import Design
from mtclm_stats.effects.typical import ObservedVariables
from mtclm_stats.exceptions import require_option
from mtclm_stats.fitted.display_names import spellings
from mtclm_stats.formula.language.splines import TransformState
from mtclm_stats.plotting.canvas import ratio_axis, ticker

_POINTS = 200
_LONGEST_RUG = 1000
_LONG_TAIL = 2.5  # The length of a smooth term's range after its asinh.
_STRETCHES = 13  # Of a warped axis. Every other one has a tick, so that their labels stay apart.


class VariableAxis(NamedTuple):
    """Where to evaluate a curve, and how to show that."""

    title: str
    scale: str  # "linear", "log", "log1p", "warped" or "category".
    values: pd.Series
    rug: Any
    smooth: TransformState  # What s() has learnt of the variable. A "warped" axis follows its asinh.

    @property
    def x(self) -> Any:
        return _on_axis(self.values).to_numpy()


def _smooth_state(design: Design, variable: str) -> TransformState:
    """What s() has learnt of the variable itself; empty if it has no such curve."""
    for factor in (design.factors[i] for i in design.roles[variable].factors):
        if factor.has_smooth and re.fullmatch(rf"s\((censored\()?{spellings(variable)}(?(1)(,.*)?\))\)", factor.name):
            assert not isinstance(factor.source, str)
            return factor.source.states[-1]
    return {}


def _warp(state: TransformState, x: Any) -> Any:
    return np.arcsinh((x - state["origin"]) / state["width"])


def _unwarp(state: TransformState, t: Any) -> Any:
    return state["origin"] + state["width"] * np.sinh(t)


def _evenly_warped(state: TransformState, low: float, high: float, count: int) -> Any:
    return _unwarp(state, np.linspace(_warp(state, low), _warp(state, high), count))


def _scale(design: Design, variable: str, values: pd.Series, discrete: bool, log: bool | None) -> str:
    """Logarithmic if asked for, or if the formula takes the variable's logarithm, or s() nearly does.

    Where s() draws in another long tail, as beside zeros or on the left, the axis does the same.
    """
    lowest = values.min() if design.roles[variable].kind == "number" and not discrete else -1
    if log and lowest < 0:
        raise ValueError(f"A log axis needs a range of numbers from 0 up, which {variable!r} lacks. Leave log out.")
    if discrete:
        return "category"
    if log is None:
        logged = re.compile(rf"\blog(2|10|1p)?\(\s*([\d.]+\s*\+\s*)?(censored\()?{spellings(variable)}")
        log = lowest >= 0 and any(logged.search(design.factors[i].name) for i in design.roles[variable].factors)
        if state := _smooth_state(design, variable):
            log = lowest > 0 and max(state["origin"], state["width"]) < state["ends"][1] / 10
            if not log and values.dtype.kind in "fiu" and np.ptp(_warp(state, state["ends"])) > _LONG_TAIL:
                return "warped"
    if not log:
        return "linear"
    return "log" if lowest > 0 else "log1p"


def _grid(observed: ObservedVariables, variable: str, scale: str) -> pd.Series:
    axis = observed.axis(variable)
    state = _smooth_state(observed.design, variable)
    low, high = state.get("ends", (axis.low, axis.high))
    if scale == "warped":
        grid = _evenly_warped(state, low, high, _POINTS)
    elif scale == "log":
        grid = np.geomspace(low, high, _POINTS)
    elif scale == "log1p":
        grid = np.expm1(np.linspace(np.log1p(low), np.log1p(high), _POINTS))
    else:
        grid = np.linspace(low, high, _POINTS)
    return axis.values(np.clip(grid, low, high))


def _given_values(values: Any, variable: str, is_factor: bool) -> pd.Series:
    given = pd.Series(list(values)) if pd.api.types.is_list_like(values) and np.ndim(values) <= 1 else pd.Series()
    if given.empty or given.isna().any() or (given.dtype.kind not in "fiuMm" and not is_factor):
        raise ValueError(f"values must be a list of values of {variable!r}, none of them missing.")
    return given if is_factor else given.sort_values(ignore_index=True)


def _positions(
    design: Design, observed: ObservedVariables | None, variable: str, values: Any, log: bool | None
) -> tuple[pd.Series, str, pd.Series]:
    """The values to predict at, the kind of axis, and the training values between them."""
    if observed is None:
        discrete = design.roles[variable].kind == "factor"
        grid = _given_values(values, variable, discrete)
        return grid, _scale(design, variable, grid, discrete, log), grid[:0]
    known = observed.known(variable)[0]
    discrete = observed.is_discrete(variable)
    grid = observed.distinct(variable) if values is None else _given_values(values, variable, discrete)
    scale = _scale(design, variable, grid, discrete, log)
    if discrete:
        return grid, scale, grid[:0]
    if values is None:
        grid = _grid(observed, variable, scale)
        if not _smooth_state(design, variable):
            return grid, scale, known.sort_values()
    return grid, scale, known[known.between(grid.iloc[0], grid.iloc[-1])].sort_values()


def _on_axis(values: pd.Series) -> pd.Series:
    return values / pd.Timedelta(days=1) if values.dtype.kind == "m" else values


def variable_axis(
    design: Design,
    observed: ObservedVariables | None,
    variable: str,
    title: str,
    *,
    values: Any,
    log: bool | None,
    rug: bool,
) -> VariableAxis:
    """Without `observed`, as for a loaded fit, `values` are needed."""
    require_option("log", log, (None, True, False))
    grid, scale, known = _positions(design, observed, variable, values, log)
    if len(known) > _LONGEST_RUG:
        known = known.iloc[np.linspace(0, len(known) - 1, _LONGEST_RUG).astype(int)]
    if grid.dtype.kind == "m" and scale != "category":
        title = f"{title} (days)"
    if scale == "warped":
        title = f"{title} (asinh scale)"
    marks = _on_axis(known).to_numpy() if rug else np.empty(0)
    return VariableAxis(title, scale, grid, marks, _smooth_state(design, variable))


def _draw_warped(ax: Any, axis: VariableAxis) -> None:
    """Each tick is the roundest number in its stretch of the axis."""
    state = axis.smooth
    ax.set_xscale("function", functions=(partial(_warp, state), partial(_unwarp, state)))
    left, right = ax.get_xlim()
    edges = _evenly_warped(state, left, right, _STRETCHES + 1)
    ticks = []
    for low, high in zip(edges[::2], edges[1::2]):
        steps = np.outer(10.0 ** (np.floor(np.log10(high - low)) + np.arange(3, -1, -1)), [5, 2, 1]).ravel()
        multiples = np.ceil(low / steps) * steps + 0.0
        ticks.append(multiples[multiples <= high][0])
    ax.set_xticks(ticks, [f"{tick:.10g}" for tick in ticks])


def draw_axis(ax: Any, axis: VariableAxis) -> None:
    """For a scale other than "category"."""
    if axis.rug.size:
        faint = float(np.clip(100 / axis.rug.size, 0.25, 0.8))
        ticks = {"color": "black", "linewidth": 0.5, "alpha": faint, "gid": "rug"}
        ax.vlines(axis.rug, 0, 0.03, transform=ax.get_xaxis_transform(), **ticks)
    if axis.scale == "log":
        ratio_axis(ax)
    elif axis.scale == "warped":
        _draw_warped(ax, axis)
    elif axis.scale == "log1p":
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.xaxis.set_major_locator(ticker.SymmetricalLogLocator(linthresh=1, base=10, subs=(1, 3)))
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    elif axis.values.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
