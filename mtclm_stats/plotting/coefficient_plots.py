"""Plots with a mark per design column: coefficients, inclusion probabilities and selection frequencies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.exceptions import InferenceError, listing, require_count, require_number, require_option
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.display_names import DisplayNames
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.posterior_fit import PosteriorFit
from mtclm_stats.fitted.uncertainty import percent_level
from mtclm_stats.plotting.callouts import Callouts
from mtclm_stats.plotting.canvas import COLOURS, GUIDE, axes, footnote, literal, style
from mtclm_stats.plotting.forest import dot_rows, forest
from mtclm_stats.sampler.credible_sets import LEAST_INCLUSION

_LARGEST_LOG = 50.0  # A diverged estimate must not overflow the axis.
_MOST_NAMES = 150  # With more, the lines to their points cannot be followed.
_FEW_NAMES = 25
_BAND = 0.72  # The share of a row that its bars fill.
_PALE = 0.35


def task_scatter(coef: pd.DataFrame, n_named: int, ax: Any, *, unit: str, note: str) -> Any:
    """Two tasks' coefficients, naming the first rows. NaN, a column that a task lacks, is hollow and at zero."""
    names = [literal(name, 30) for name in coef.index[:n_named]]
    side = float(np.clip(0.26 * np.sqrt(sum(len(name) + 2 for name in names)) + 2.0, 5.4, 12.0))
    ax = axes(ax, side, side)
    points = coef.fillna(0.0).to_numpy()
    lacking = coef.isna().any(axis=1).to_numpy()
    low, high = points.min(axis=0, initial=0.0), points.max(axis=0, initial=0.0)
    margin = 0.2 * np.maximum(high - low, 0.25 * (high - low).max() or 1.0)
    across, up = zip(low - margin, high + margin)
    ax.axhline(0, **GUIDE)
    ax.axvline(0, **GUIDE)
    ax.axline((0, 0), slope=1, linestyle="--", **GUIDE)
    ax.scatter(*points[~lacking].T, s=18, color=COLOURS[0], alpha=0.8, zorder=2)
    ax.scatter(*points[lacking].T, s=18, facecolor="white", edgecolor=COLOURS[0], zorder=2)
    Callouts(ax, points[:n_named], names, np.unique(points, axis=0))
    first, second = (f"{literal(task, 24)}\n({unit})" for task in coef.columns)
    ax.set(xlim=across, ylim=up, xlabel=first, ylabel=second)
    hollow = " Hollow: one task does not use the column." if lacking.any() else ""
    footnote(ax, f"Dashed: equal effects.{hollow} {note}".strip())
    return ax


def coefficient_scale(description: Description) -> str:
    return "log odds ratio" if description.has_odds_ratios else f"{description.structure.link} coefficient"


def _indicators(description: Description) -> Bools:
    """The columns that code factors, or take two neighbouring whole numbers, which their moments give away."""
    design = description.design
    share = description.center % 1
    coded = [
        term.column is None and all(design.factors[i].levels is not None for i in term.factors) for term in design.terms
    ]
    two_valued = np.isclose(description.scale, np.sqrt(share * (1 - share)), rtol=1e-9, atol=0)
    return np.asarray(np.array(coded, dtype=bool)[design.term_of] | two_valued)


def _scaling(description: Description, standardized: bool) -> tuple[Floats, str, str]:
    """Each column's factor, the unit in words, and a note on the exceptions."""
    require_option("standardized", standardized, (True, False))
    own_units = _indicators(description) | (not standardized)
    factors = np.where(own_units, 1.0, description.scale)[:, None]
    if own_units.all():
        return factors, "per unit", ""
    return factors, "per standard deviation", "Factors and 0/1 columns are per unit." if own_units.any() else ""


def _slopes(fitted: Fitted, factors: Floats, labels: Mapping[str, Any] | None) -> pd.DataFrame:
    """NaN where a task does not use the column."""
    description = fitted.description
    used = description.design.uses[:, description.structure.predictor_tasks]
    slopes = np.where(used, fitted.slopes * factors, np.nan)
    shown = DisplayNames(description, labels).description
    return pd.DataFrame(slopes, shown.design.names, shown.predictor_names)


def _spline_pieces(description: Description, labels: Any) -> tuple[Bools, str]:
    """The columns of splines and polynomials, which are no effects on their own; and a note on them."""
    design = description.design
    bases = [[design.factors[i] for i in term.factors if design.factors[i].is_basis] for term in design.terms]
    pieces = np.array([bool(factors) for factors in bases], dtype=bool)[design.term_of]
    if pieces.size and pieces.all():
        raise ValueError("Every column is a piece of a spline, and no effect on its own. Use plot_effect(variable).")
    variables = dict.fromkeys(name for factors in bases for factor in factors for name in factor.columns)
    curved = ", ".join(map(DisplayNames(description, labels).variable, variables))
    return pieces, f"Not shown: the curves in {curved}." if curved else ""


def _limits(fitted: Fitted, alpha: float | None) -> list[Floats]:
    """The slopes' lower and upper limits; none where they are not valid, or a slope is a sum of parameters."""
    description = fitted.description
    if alpha is None:
        return []
    require_number("alpha", alpha, 0.0, 1.0)
    if not fitted.has_intervals or description.structure.width != len(description.predictor_names):
        return []
    by_slot = (description.from_user_order(ends, np.nan)[0] for ends in fitted.parameter_estimates().limits(alpha))
    return [ends[:, description.structure.fitted_predictors] for ends in by_slot]


def plot_coefficients(
    fitted: Fitted,
    ax: Any,
    *,
    alpha: float | None,
    top: int,
    standardized: bool,
    odds_ratios: bool,
    labels: Mapping[str, Any] | None,
) -> Any:
    description = fitted.description
    top = require_count("top", top, 1)
    require_option("odds_ratios", odds_ratios, (True, False))
    if odds_ratios and not description.has_odds_ratios:
        raise InferenceError(
            f"Odds ratios need the logit link, not {description.structure.link!r}. Leave odds_ratios out, to plot "
            "the coefficients."
        )
    factors, unit, exceptions = _scaling(description, standardized)
    coef = _slopes(fitted, factors, labels).iloc[:, description.structure.fitted_predictors]
    limits = _limits(fitted, alpha)
    pieces, curves = _spline_pieces(description, labels)
    notes = [exceptions, curves]
    label = f"{'odds ratio' if odds_ratios else coefficient_scale(description)} {unit}"
    if limits and alpha is not None:
        notes.insert(0, f"Bars: {percent_level(alpha)} intervals.")
    size = coef.abs().max(axis=1).fillna(0.0).to_numpy() * ~pieces
    rows = np.flatnonzero(~pieces)
    if (n_columns := rows.size + description.n_left_out) > top:
        n_used = np.count_nonzero(size)
        rows = np.argsort(-size, kind="stable")[: min(top, n_used)]
        among = f"{n_used} non-zero, among " if n_used < n_columns else ""
        notes.append(f"The {rows.size} largest of {among}{n_columns} columns.")
    if (coef.iloc[rows] == 0).any(axis=None):
        notes.append(f"Hollow: exactly {1 if odds_ratios else 0}.")
    table = coef.iloc[rows]
    lower, upper = [(ends * factors)[rows] for ends in limits] or np.full((2, *table.shape), np.nan)
    if odds_ratios:
        table, lower, upper = (np.exp(np.clip(values, -_LARGEST_LOG, _LARGEST_LOG)) for values in (table, lower, upper))
    return forest(table, lower, upper, ax, ratios=odds_ratios, label=label, note=" ".join(filter(None, notes)))


def _two_tasks(description: Description, tasks: Sequence[str] | None) -> list[str]:
    names = list(description.predictor_names)
    if len(description.structure.tasks) < 2:
        raise ValueError("plot_tasks compares two tasks, and this model has one; use plot_coefficients.")
    if tasks is None:
        return names[:2]
    chosen = list(tasks) if pd.api.types.is_list_like(tasks, allow_sets=False) else []
    if len(chosen) != 2 or chosen[0] == chosen[1] or any(name not in names for name in chosen):
        raise ValueError(f"tasks={tasks!r} is not allowed; choose two of {listing(names, 30)}.")
    return chosen


def plot_tasks(
    fitted: Fitted,
    ax: Any,
    *,
    top: int | None,
    standardized: bool,
    tasks: Sequence[str] | None,
    labels: Mapping[str, Any] | None,
) -> Any:
    description = fitted.description
    chosen = _two_tasks(description, tasks)
    factors, unit, exceptions = _scaling(description, standardized)
    pieces, curves = _spline_pieces(description, labels)
    coef = _slopes(fitted, factors, labels).iloc[:, description.predictor_names.get_indexer(chosen)]
    coef.iloc[pieces] = np.nan
    size = np.hypot(*coef.fillna(0.0).to_numpy().T)
    selected = size > 0
    if selected.sum() > _FEW_NAMES:  # A posterior's means are never exactly zero, but it has a list.
        selected = fitted.selected[:, description.predictor_names.isin(chosen)].any(axis=1) & ~pieces
    if top is None:
        top = _MOST_NAMES if selected.sum() <= _MOST_NAMES else _FEW_NAMES
    top = require_count("top", top, 0)
    order = np.lexsort((-size, ~selected))
    order = order[coef.notna().any(axis=1).to_numpy()[order]]
    note = f"{exceptions} {curves}".strip()
    if 0 < top < selected.sum():
        note += f" The {top} largest of {selected.sum()} are named."
    unit = f"{coefficient_scale(description)} {unit}"
    return task_scatter(coef.iloc[order], min(top, int(selected.sum())), ax, unit=unit, note=note.strip())


def plot_inclusion(posterior: PosteriorFit, ax: Any, *, top: int, fdr: float) -> Any:
    from matplotlib.patches import Patch

    description, inclusion = posterior.description, posterior.findings.inclusion
    listed = posterior.listed_by_task(fdr)
    tasks = description.structure.fitted_predictors
    numbers = posterior.findings.candidates
    repeats_term = description.design.in_curve & (np.diff(numbers, prepend=-1) == 0)
    candidates = np.flatnonzero((numbers >= 0) & ~repeats_term)
    if not candidates.size:
        raise ValueError("There is nothing to plot: every column is unpenalized or constant. Use plot_coefficients.")
    order = np.lexsort((-inclusion[candidates].sum(axis=1), -inclusion[candidates].max(axis=1).round(2)))
    columns = candidates[order[: require_count("top", top, 1)]]

    ax = axes(ax, height=max(2.4, 1.4 + max(0.26, 0.08 * len(tasks)) * columns.size))
    height = _BAND / len(tasks)
    handles = []
    for i, task in enumerate(tasks):
        colour = style(i)["color"]
        y = np.arange(columns.size) + (i + 0.5) * height - _BAND / 2
        for bar, chosen in zip(ax.barh(y, inclusion[columns, task], height, color=colour), listed[columns, task]):
            bar.set(alpha=1.0 if chosen else _PALE, linewidth=0)
        handles.append(Patch(color=colour, label=literal(description.fitted_names[i] or "listed")))
    handles.append(Patch(color="0.3", alpha=_PALE, linewidth=0, label=f"pale: not listed at FDR {fdr:g}"))
    ax.legend(
        handles=handles,
        frameon=False,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=3,
        borderaxespad=0,
        handlelength=1.0,
        columnspacing=1.2,
    )
    ax.axvline(LEAST_INCLUSION, linestyle="--", **GUIDE)
    ax.set_yticks(range(columns.size), [literal(name) for name in description.design.list_names(columns)])
    label = "inclusion probability"
    if columns.size < (n_columns := candidates.size + description.n_left_out):
        label += f"\nthe {columns.size} most probable of {n_columns} columns"
    ax.set(xlim=(0, 1), ylim=(columns.size - 0.5, -0.5), xlabel=label)
    return ax


def plot_frequencies(table: pd.DataFrame, threshold: float, ax: Any, what: str = "selection frequency") -> Any:
    """Every variable that reaches `threshold`, up to 60, and the next few."""
    highest = table.max(axis=1).to_numpy()
    rows = np.argsort(-highest, kind="stable")[: int(np.clip((highest >= threshold).sum() + 8, 20, 60))]
    ax = dot_rows(table.iloc[rows], ax)
    ax.axvline(threshold, linestyle="--", **GUIDE)
    ax.set(xlim=(-0.03, 1.03), xlabel=what)
    footnote(ax, f"Dashed: the threshold, {threshold:.3g}. The highest {rows.size} of {len(table)} variables.")
    return ax
