"""The odds ratio along one variable, against a reference value."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.effects.comparisons import Comparison
from mtclm_stats.effects.contrast_text import ContrastText
from mtclm_stats.effects.contrasts import Contrasts, contrasts
from mtclm_stats.effects.term_subset import VariableRows, require_variables
from mtclm_stats.effects.typical import ObservedVariables
from mtclm_stats.effects.wording import exact, rounded
from mtclm_stats.exceptions import DataWarning, warn
from mtclm_stats.fitted.display_names import DisplayNames
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.uncertainty import percent_level
from mtclm_stats.plotting.canvas import BAND, BESIDE, GUIDE, LINES, axes, colour, footnote, ratio_axis, wrapped
from mtclm_stats.plotting.variable_axis import draw_axis, variable_axis

_BAND_REACH = 2.0  # How far beyond the curves the axis follows their bands, on the scale of the link.
_TAIL_REACH = 4.0  # And how far beyond the curves over the middle 90% of the rows.
_LARGEST_LOG = 50.0
_REAL_PLATEAU = 0.05  # A share of the rows.


def _draw_curves(ax: Any, x: Any, numbers: Floats, found: Contrasts, text: ContrastText) -> None:
    """`numbers` holds the estimates and both limits, each as strata by values by tasks."""
    strata = [line.stratum for line in text.lines[:: len(x)]]
    tasks = np.flatnonzero(found.present[0]).tolist()
    for s, stratum in enumerate(strata):
        for t in tasks:
            value, lower, upper = numbers[:, s, :, t]
            shade = colour(t if len(tasks) > 1 else t + s)
            name = wrapped(", ".join(filter(None, [text.tasks[t], stratum])), 28)
            ax.plot(x, value, color=shade, linestyle=LINES[s % len(LINES)], linewidth=2, label=name)
            if np.isfinite(lower).any():
                ax.fill_between(x, lower, upper, color=shade, **BAND)
    ax.legend(**BESIDE)


def _beyond_smooth(fitted: Fitted, comparison: Comparison) -> Bools:
    """The values at either end of the axis that s() counts as the last one that it knows: a false plateau."""
    design = fitted.description.design
    subset, states = comparison.subset, comparison.states[1:]
    lines = np.isin(subset.columns, [smooth.line for smooth in design.smooths])
    if not lines.any():
        return np.zeros(len(states), dtype=bool)
    row = VariableRows(design, pd.DataFrame(index=range(1))).holding(comparison.held)
    x = np.array([subset.block(row, state.setting).x[0, lines] for state in states])
    repeats = (np.diff(x, axis=0) == 0).any(axis=1)
    if fitted.source is not None:  # The plateau of s(np.maximum(x, 0)) is real, and many rows lie on it.
        known = fitted.source.training.x.columns(subset.columns[lines])
        repeats &= [(known == values).mean() < _REAL_PLATEAU for values in x[1:]]
    leading, trailing = np.cumprod(repeats), np.cumprod(repeats[::-1])[::-1]
    return np.append(leading, 0) + np.append(0, trailing) > 0


def plot_effect(
    fitted: Fitted,
    variable: str,
    ax: Any,
    *,
    reference: Any,
    at: Any,
    alpha: float | None,
    values: Any,
    log: bool | None,
    rug: bool,
    labels: Any,
) -> Any:
    description = fitted.description
    fitted.require_estimates("plot_effect")
    require_variables(description.design, [variable], "variable")
    title = DisplayNames(description, labels).variable(variable)
    observed = None
    if values is None or reference is None or fitted.source is not None:
        observed = ObservedVariables.of(fitted, "plot_effect", "Give both values= and reference=.")
    axis = variable_axis(description.design, observed, variable, title, values=values, log=log, rug=True)
    if axis.scale == "category":
        raise ValueError(f"{variable!r} has levels, and so no curve. Use get_effects({variable!r}).plot().")
    shown = exact(reference)
    if reference is None and observed is not None:
        reference = observed.typical(variable)
        shown = rounded([reference])[0]
    found = contrasts(fitted, {variable: [reference, *axis.values]}, at)
    text = ContrastText(found, description, labels)
    if reason := next(filter(None, found.reasons), ""):
        warn(f"Part of the effect of {variable!r} is not estimable, and is not drawn. {reason}", DataWarning)
    estimate = found.estimate
    limits = np.full((2, estimate.value.size), np.nan) if alpha is None else estimate.limits(alpha)
    numbers = np.where(found.present.ravel(), [estimate.value, *limits], np.nan)
    numbers = numbers.reshape(3, -1, len(axis.values), len(text.tasks))
    clipped = _beyond_smooth(fitted, found.comparisons[0])
    numbers[:, :, clipped] = np.nan
    is_extreme = (np.abs(numbers[0]) > _LARGEST_LOG) & description.has_odds_ratios
    numbers[:, is_extreme] = np.nan
    curves, everything = np.append(numbers[0], 0.0), np.append(numbers, 0.0)
    bottom = max(np.nanmin(everything), np.nanmin(curves) - _BAND_REACH)
    top = min(np.nanmax(everything), np.nanmax(curves) + _BAND_REACH)
    is_cut = False
    if axis.smooth and axis.rug.size:  # A curve's thin tail may rise so far that it would flatten the rest.
        low, high = np.quantile(axis.rug, [0.05, 0.95], method="nearest")
        central = np.append(numbers[0][:, (axis.x >= low) & (axis.x <= high)], 0.0)
        bottom, top = max(bottom, np.nanmin(central) - _TAIL_REACH), min(top, np.nanmax(central) + _TAIL_REACH)
        is_cut = np.nanmin(curves) < bottom or np.nanmax(curves) > top
    span = np.array([bottom, top]) + np.array([-0.06, 0.04]) * (top - bottom or 1.0)
    ax = axes(ax, 7.0, 4.4)
    if description.has_odds_ratios:
        numbers, span = (np.exp(logs.clip(-_LARGEST_LOG, _LARGEST_LOG)) for logs in (numbers, span))
        ratio_axis(ax, "y")
    _draw_curves(ax, axis.x, numbers, found, text)
    draw_axis(ax, axis if rug else axis._replace(rug=np.empty(0)))
    ax.axhline(float(description.has_odds_ratios), **GUIDE)
    measure = "odds ratio" if description.has_odds_ratios else f"effect on the {description.structure.link} scale"
    ax.set(xlabel=wrapped(axis.title, 50), ylabel=wrapped(f"{measure} against {shown}", 50), ylim=span)
    bands = f"With {percent_level(alpha)} intervals." if alpha is not None and fitted.has_intervals else ""
    outside = "Some values lie outside the training data." if found.outside else ""
    left_out = "The curve is not drawn where s() has no data to follow." if clipped.any() else ""
    extreme = "Odds ratios beyond 1e±21 are not drawn." if is_extreme.any() else ""
    extreme = "The curve leaves the figure in a tail with few rows." if is_cut else extreme
    footnote(ax, " ".join(filter(None, [bands, reason, text.held_note, outside, left_out, extreme])))
    return ax
