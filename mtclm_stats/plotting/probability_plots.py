"""Predicted probabilities along one variable, with the others held."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.effects import wording
from mtclm_stats.effects.term_subset import repeated_row, require_variables
from mtclm_stats.effects.typical import ObservedVariables, combinations, read_held_values, typical_row
from mtclm_stats.exceptions import InferenceError, collect_warnings, require_number, require_option
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.display_names import DisplayNames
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
    to_rgb,
    wrapped,
)
from mtclm_stats.plotting.variable_axis import VariableAxis, draw_axis, variable_axis

_LEGEND_ROWS = 16
_SMALL = 0.4  # Probabilities that all stay below this get an axis of their own height.
_DRAWN: WeakKeyDictionary[Any, Profile] = WeakKeyDictionary()  # By the last line of each call.
_QUANTITIES = {
    "prob": "probability",
    "cumprob": "probability of this level or a lower one",
    "severity": "probability, given disease",
    "disease": "probability of disease",
    "branch": "probability",
}
_MOST_HELD = 8
_MOST_PROFILES = 12


@dataclass(frozen=True, kw_only=True)
class Profile:
    """The predictions along one variable, with the texts of their figure."""

    axis: VariableAxis
    outcome: str
    quantity: str
    colours: list[Any]  # Of the columns.
    probabilities: pd.DataFrame  # The variable's values by the outcome's labels.
    limits: tuple[Floats, ...]  # The lower and the upper ones, or none.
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


def _colours(description: Description, which: str, n_columns: int) -> list[Any]:
    """Ordered levels follow one scale. Each branch has a hue of its own, which darkens along its levels."""
    if description.structure.is_ordered and which != "branch":
        return list(plt.get_cmap("viridis")(np.linspace(0, 0.85, n_columns)))
    # The first is grey, so that the others have the colours of their coefficients.
    hues = ["0.4", *(colour(k) for k in range(len(description.branches) + len(description.outcome.labels)))]
    if which == "branch":
        return hues[:n_columns]
    branches = list(description.branches.values())
    colours = []
    for level in range(len(description.outcome.labels)):
        own = [k for k, branch in enumerate(branches) if level in branch]
        # The innermost branch is the last; a level outside them all gets a further hue.
        hue, levels = (own[-1], branches[own[-1]]) if own else (len(branches) + level, range(level, level + 1))
        paleness = 0.55 * (levels[-1] - level) / max(len(levels) - 1, 1)
        colours.append(np.array(to_rgb(hues[hue])) * (1 - paleness) + paleness)
    return colours[-n_columns:]


def _curves(profile: Profile, n_earlier: int) -> list[_Curve]:
    """Levels differ in colour. A further call on the same axes gets another line and marker, or alone a colour."""
    table = profile.probabilities
    line = LINES[n_earlier % len(LINES)]
    marker = MARKERS[n_earlier % len(MARKERS)]
    n_levels = table.shape[1]
    colours = profile.colours if n_levels > 1 else [colour(n_earlier)]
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
    draw_axis(ax, profile.axis)


def _differing(profiles: list[Profile]) -> list[list[str]]:
    """For each profile, the held values that not all of them share."""
    held = [[*profile.given, *profile.typical] for profile in profiles]
    return [sorted(value for value in values if not all(value in other for other in held)) for values in held]


def _legend(ax: Any, profiles: list[Profile], n_columns: int) -> None:
    """The levels' colours; and after several calls, the line of each."""
    curves = _curves(profiles[-1], 0)
    on_categories = profiles[-1].axis.scale == "category"
    entries = []

    def entry(label: str, shade: Any, curve: _Curve) -> Any:
        marks = {"marker": curve.marker, "linestyle": "none"} if on_categories else {"linestyle": curve.line}
        return plt.Line2D([], [], color=shade, linewidth=2, label=label, **marks)

    if len(curves) > 1:
        prefix = f"{literal(profiles[-1].outcome, 16)} = " if len(profiles) > 1 else ""
        entries += [entry(prefix + curve.label, curve.colour, curve) for curve in curves]
    for k, differing in enumerate(_differing(profiles)) if len(profiles) > 1 else ():
        first, *others = _curves(profiles[k], k)
        label = wrapped(", ".join(differing) or f"plot {k + 1}", 28)
        entries.append(entry(label, "0.3" if others else first.colour, first))
    if entries:
        title = wrapped(profiles[-1].outcome, 16) if len(curves) > 1 and len(profiles) == 1 else None
        ax.legend(handles=entries, title=title, ncols=n_columns, **BESIDE)


def probability_curves(profile: Profile, ax: Any, n_profiles: int) -> Any:
    """A new figure has room for the legend of `n_profiles` such calls."""
    longest = max(*(len(curve.label) for curve in _curves(profile, 0)), 20 if n_profiles > 1 else 0)
    n_columns = -(-profile.probabilities.shape[1] // _LEGEND_ROWS)
    ax = axes(ax, 5.4 + n_columns * (0.6 + 0.08 * longest), 4.5)
    profiles = [*(_DRAWN[line] for line in ax.lines if line in _DRAWN), profile]
    curves = _curves(profile, len(profiles) - 1)
    if profile.axis.scale == "category":
        _by_category(ax, profile.probabilities.index, curves, len(profiles) - 1)
    else:
        _along_a_scale(ax, profile, curves)
    _DRAWN[ax.lines[-1]] = profile
    highest = max(np.nan_to_num([drawn.probabilities.to_numpy(), *drawn.limits]).max(initial=0.0) for drawn in profiles)
    top = 1.2 * highest if 0 < highest < _SMALL else 1.0
    ax.set(xlabel=wrapped(profile.axis.title, 50), ylabel=profile.quantity, ylim=(-0.04 * top, 1.02 * top))
    _legend(ax, profiles, n_columns)
    shared = [value for value in (*profile.given, *profile.typical) if value not in _differing(profiles)[-1]]
    held = f"Held at {', '.join(shared)}." if shared else "The legend has the held values." if len(profiles) > 1 else ""
    footnote(ax, " ".join([held, *dict.fromkeys(drawn.note for drawn in profiles)]).strip())
    return ax


def _typical_shown(
    fitted: Fitted, held: Mapping[str, Any], given: Mapping[str, Any], which: str, names: DisplayNames
) -> list[str]:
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
    shown = [wording.held_values({name: wording.rounded([held[name]])[0]}, names) for name in others[:most]]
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
    labels: Any,
) -> Any:
    description = fitted.description
    design = description.design
    names = DisplayNames(description, labels)
    choices = read_held_values(design, at)
    require_variables(design, [variable], "variable")
    require_option("which", which, _QUANTITIES)
    if alpha is not None:
        require_number("alpha", alpha, 0.0, 1.0)
    choices.pop(variable, None)  # One row of held values can serve the plots of all its variables.
    observed = None
    if values is None or fitted.source is not None:
        remedy = "Give the variable's values in values=, and all the others' in at=."
        observed = ObservedVariables.of(fitted, "plot_probabilities", remedy)
    axis = variable_axis(design, observed, variable, names.variable(variable), values=values, log=log, rug=rug)
    index = [names.level(variable, wording.exact(x)) for x in axis.values] if axis.scale == "category" else axis.x
    prevalence = [] if description.setup.prevalence is None else [f"prevalence = {description.setup.prevalence:.12g}"]
    settings = combinations(choices, _MOST_PROFILES)
    for k, given in enumerate(settings):
        held = typical_row(fitted, {**given, variable: axis.values.iloc[0]}, observed)
        del held[variable]
        rows = pd.concat([repeated_row(held, len(index)), axis.values.rename(variable)], axis=1)
        probabilities = pd.DataFrame(predict(fitted, rows, which)).set_axis(index)
        bands = _bands(fitted, rows, which, alpha)
        if which == "cumprob":  # The last is 1.
            probabilities = probabilities.iloc[:, :-1]
            bands = tuple(ends[:, :-1] for ends in bands)
        profile = Profile(
            axis=axis._replace(rug=axis.rug[:0]) if k else axis,
            outcome=names.description.outcome.name,
            quantity=_QUANTITIES[which],
            colours=_colours(description, which, probabilities.shape[1]),
            probabilities=probabilities.rename(
                columns=names.variable if which == "branch" else partial(names.level, description.outcome.name)
            ),
            limits=bands,
            given=[*(wording.held_values({name: value}, names) for name, value in given.items()), *prevalence],
            typical=_typical_shown(fitted, held, given, which, names),
            note=f"With {percent_level(alpha)} intervals." if bands and alpha is not None else "",
        )
        ax = probability_curves(profile, ax, len(settings))
    return ax
