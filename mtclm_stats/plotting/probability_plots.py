"""Predicted probabilities along one variable, with the others held."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.design.design import Design
from mtclm_stats.effects import wording
from mtclm_stats.effects.term_subset import repeated_row, require_variables
from mtclm_stats.effects.typical import ObservedVariables, read_held_values, typical_row
from mtclm_stats.exceptions import InferenceError, collect_warnings, require_number, require_option
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.prediction import predict
from mtclm_stats.fitted.uncertainty import percent_level
from mtclm_stats.inference.predictions import estimate_predictions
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
from mtclm_stats.plotting.column_labels import spellings

_LEGEND_ROWS = 16
_SMALL = 0.4  # Probabilities that all stay below this get an axis of their own height.
_DRAWN: WeakKeyDictionary[Any, Profile] = WeakKeyDictionary()  # By the last line of each call.
_QUANTITIES = {
    "prob": "probability",
    "cumprob": "probability of this level or a lower one",
    "severity": "probability, given disease",
    "disease": "probability of disease",
}
_POINTS = 200
_LONGEST_RUG = 1000
_MOST_HELD = 8


@dataclass(frozen=True, kw_only=True)
class Profile:
    """The predictions along one variable, with the texts of their figure."""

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
    table = profile.probabilities
    line = LINES[n_earlier % len(LINES)]
    marker = MARKERS[n_earlier % len(MARKERS)]
    n_levels = table.shape[1]
    colours = plt.get_cmap("viridis")(np.linspace(0, 0.85, n_levels)) if n_levels > 1 else [colour(n_earlier)]
    return [
        _Curve(literal(label, 28), shade, line, marker, values.to_numpy(), tuple(ends[:, k] for ends in profile.limits))
        for k, (shade, (label, values)) in enumerate(zip(colours, table.items()))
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
    return [[value for value in values if not all(value in other for other in held)] for values in held]


def _legend(ax: Any, profiles: list[Profile], n_columns: int) -> None:
    """The levels' colours; and after several calls, the line of each."""
    curves = _curves(profiles[-1], 0)
    on_categories = profiles[-1].scale == "category"
    entries = []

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
    highest = max(np.nan_to_num([drawn.probabilities.to_numpy(), *drawn.limits]).max(initial=0.0) for drawn in profiles)
    top = 1.2 * highest if 0 < highest < _SMALL else 1.0
    ax.set(xlabel=wrapped(profile.variable, 50), ylabel=profile.quantity, ylim=(-0.04 * top, 1.02 * top))
    _legend(ax, profiles, n_columns)
    shared = [value for value in (*profile.given, *profile.typical) if value not in _differing(profiles)[-1]]
    held = f"Held at {', '.join(shared)}." if shared else "The legend has the held values." if len(profiles) > 1 else ""
    footnote(ax, " ".join([held, *dict.fromkeys(drawn.note for drawn in profiles)]).strip())
    return ax


def _scale(design: Design, variable: str, values: pd.Series, discrete: bool, log: bool | None) -> str:
    """Logarithmic if asked for, or if the formula takes the variable's logarithm."""
    lowest = values.min() if design.roles[variable].kind == "number" and not discrete else -1
    if log and lowest < 0:
        raise ValueError(f"A log axis needs a range of numbers from 0 up, which {variable!r} lacks. Leave log out.")
    if discrete:
        return "category"
    if log is None:
        logged = re.compile(rf"\blog(2|10|1p)?\(\s*([\d.]+\s*\+\s*)?{spellings(variable)}")
        log = lowest >= 0 and any(logged.search(design.factors[i].name) for i in design.roles[variable].factors)
    if not log:
        return "linear"
    return "log" if lowest > 0 else "log1p"


def _grid(observed: ObservedVariables, variable: str, scale: str) -> pd.Series:
    axis = observed.axis(variable)
    if scale == "log":
        grid = np.geomspace(axis.low, axis.high, _POINTS)
    elif scale == "log1p":
        grid = np.expm1(np.linspace(np.log1p(axis.low), np.log1p(axis.high), _POINTS))
    else:
        grid = np.linspace(axis.low, axis.high, _POINTS)
    return axis.values(np.clip(grid, axis.low, axis.high))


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
    rug = known[known.between(grid.iloc[0], grid.iloc[-1])].sort_values()
    return _grid(observed, variable, scale) if values is None else grid, scale, rug


def _typical_shown(fitted: Fitted, held: Mapping[str, Any], given: Mapping[str, Any], which: str) -> list[str]:
    """The values of the other variables that matter; of many, the most influential."""
    description, design = fitted.description, fitted.description.design
    slopes = fitted.slopes
    if which == "disease":
        slopes = slopes[:, np.equal(description.structure.predictor_tasks, 0)]
    by_term = np.bincount(design.term_of, np.abs(slopes).max(axis=1) * description.scale, len(design.terms))
    sizes = by_term.tolist()
    weight = {
        name: np.inf if role.in_offset else sum(sizes[t] for t in role.terms) for name, role in design.roles.items()
    }
    others = [name for name in held if weight[name] > 0 and name not in given]
    most = max(_MOST_HELD - len(given), 0)
    if len(others) > most:
        others.sort(key=lambda name: -weight[name])
    shown = [f"{name} = {wording.rounded([held[name]])[0]}" for name in others[:most]]
    return shown if len(others) <= most else [*shown, f"and {len(others) - most} more at their median or mode"]


def _bands(fitted: Fitted, rows: pd.DataFrame, which: str, alpha: float | None) -> tuple[Floats, ...]:
    if alpha is None:
        return ()
    try:
        with collect_warnings():  # The predictions themselves gave the same ones.
            _, estimate = estimate_predictions(fitted, rows, which)
    except InferenceError:  # There are no valid intervals.
        return ()
    return tuple(ends.reshape(len(rows), -1) for ends in estimate.probability_limits(alpha))


def _on_axis(values: pd.Series) -> pd.Series:
    return values / pd.Timedelta(days=1) if values.dtype.kind == "m" else values


def plot_probabilities(
    fitted: Fitted,
    variable: str,
    ax: Any,
    *,
    at: Mapping[str, Any] | None,
    which: str,
    alpha: float | None,
    values: Any,
    log: bool | None,
    rug: bool,
) -> Any:
    design = fitted.description.design
    given = read_held_values(fitted.description.design, at)
    require_variables(design, [variable], "variable")
    require_option("which", which, _QUANTITIES)
    require_option("log", log, (None, True, False))
    if alpha is not None:
        require_number("alpha", alpha, 0.0, 1.0)
    given.pop(variable, None)  # One row of held values can serve the plots of all its variables.
    observed = None
    if values is None or fitted.source is not None:
        remedy = "Give the variable's values in values=, and all the others' in at=."
        observed = ObservedVariables.of(fitted, "plot_probabilities", remedy)
    grid, scale, known = _positions(design, observed, variable, values, log)
    held = typical_row(fitted, {**given, variable: grid.iloc[0]}, observed)
    del held[variable]
    rows = pd.concat([repeated_row(held, len(grid)), grid.rename(variable)], axis=1)
    probabilities = pd.DataFrame(predict(fitted, rows, which))
    bands = _bands(fitted, rows, which, alpha)
    if which == "cumprob":  # The last is 1.
        probabilities = probabilities.iloc[:, :-1]
        bands = tuple(ends[:, :-1] for ends in bands)
    if len(known) > _LONGEST_RUG:
        known = known.iloc[np.linspace(0, len(known) - 1, _LONGEST_RUG).astype(int)]
    stated = list(given.items())
    prevalence = fitted.description.setup.prevalence
    stated += [] if prevalence is None else [("prevalence", prevalence)]
    is_category = scale == "category"
    profile = Profile(
        variable=f"{variable} (days)" if grid.dtype.kind == "m" and not is_category else variable,
        outcome=fitted.description.outcome.name,
        quantity=_QUANTITIES[which],
        scale=scale,
        probabilities=probabilities.set_axis(
            [wording.exact(value) for value in grid] if is_category else _on_axis(grid)
        ),
        limits=bands,
        rug=_on_axis(known).to_numpy() if rug else np.empty(0),
        given=[f"{name} = {wording.exact(value)}" for name, value in stated],
        typical=_typical_shown(fitted, held, given, which),
        note=f"With {percent_level(alpha)} intervals." if bands and alpha is not None else "",
    )
    return probability_curves(profile, ax)
