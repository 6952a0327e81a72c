"""The coefficients of results, scaled and named for plots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.exceptions import InferenceError, listing, require_count, require_number, require_option
from mtclm_stats.fitted.description import Description
from mtclm_stats.plotting.views.names import column_labels
from mtclm_stats.plotting.views.results import Plottable, level_of

_MOST_NAMES = 150  # With more, the lines to their points cannot be followed.
_FEW_NAMES = 25


def _quantity(description: Description) -> str:
    return "log odds ratio" if description.has_odds_ratios else f"{description.structure.link} coefficient"


def _indicators(description: Description) -> Bools:
    """The columns that code factors, or take two neighbouring whole numbers, which their moments give away."""
    design, share = description.design, description.center % 1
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


def _shown_predictors(description: Description) -> list[int]:
    structure = description.structure
    return [q for q, task in enumerate(structure.predictor_tasks) if task in structure.fitted_tasks]


def _slopes(results: Plottable, factors: Floats, labels: Mapping[str, str] | None) -> pd.DataFrame:
    """NaN where a task does not use the column."""
    description = results._fitted.description
    used = description.design.uses[:, description.structure.predictor_tasks]
    slopes = np.where(used, results._fitted.slopes * factors, np.nan)
    return pd.DataFrame(slopes, column_labels(description.design, labels), description.predictor_names)


def _limits(results: Plottable, alpha: float | None) -> list[Floats]:
    """The slopes' lower and upper limits; none where they are not valid, or a slope is a sum of parameters."""
    description = results._fitted.description
    structure = description.structure
    if alpha is None:
        return []
    require_number("alpha", alpha, 0.0, 1.0)
    if structure.width != len(description.predictor_names):
        return []
    try:
        intervals = results.conf_int(alpha).to_numpy(dtype=float)
    except InferenceError:
        return []
    limits = np.full((2, description.exists.size + structure.n_cuts), np.nan)
    limits[:, description.order] = intervals.T
    return [structure.unpack(ends)[0][:, _shown_predictors(description)] for ends in limits]


def plot_coefficients(
    results: Plottable,
    ax: Any,
    *,
    alpha: float | None,
    top: int,
    standardized: bool,
    odds_ratios: bool,
    labels: Mapping[str, str] | None,
) -> Any:
    from mtclm_stats.plotting.coefficients import forest

    description, top = results._fitted.description, require_count("top", top, 1)
    require_option("odds_ratios", odds_ratios, (True, False))
    if odds_ratios and not description.has_odds_ratios:
        raise InferenceError(
            f"Odds ratios need the logit link, not {description.structure.link!r}. Leave odds_ratios out, to plot "
            "the coefficients."
        )
    factors, unit, exceptions = _scaling(description, standardized)
    coef = _slopes(results, factors, labels).iloc[:, _shown_predictors(description)]
    limits, notes = _limits(results, alpha), [exceptions]
    label = f"{'odds ratio' if odds_ratios else _quantity(description)} {unit}"
    if limits and alpha is not None:
        notes.insert(0, f"Bars: {level_of(alpha)} intervals.")
    size, rows = coef.abs().max(axis=1).fillna(0.0).to_numpy(), np.arange(len(coef))
    if len(coef) > top:
        n_used = np.count_nonzero(size)
        rows = np.argsort(-size, kind="stable")[: min(top, n_used)]
        among = f"{n_used} non-zero, among " if n_used < len(coef) else ""
        notes.append(f"The {rows.size} largest of {among}{len(coef)} columns.")
    if (coef.iloc[rows] == 0).any(axis=None):
        notes.append(f"Hollow: exactly {1 if odds_ratios else 0}.")
    shown = tuple((ends * factors)[rows] for ends in limits)
    return forest(coef.iloc[rows], shown, ax, ratios=odds_ratios, label=label, note=" ".join(filter(None, notes)))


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
    results: Plottable,
    ax: Any,
    *,
    top: int | None,
    standardized: bool,
    tasks: Sequence[str] | None,
    labels: Mapping[str, str] | None,
) -> Any:
    from mtclm_stats.plotting.coefficients import task_scatter

    description = results._fitted.description
    chosen = _two_tasks(description, tasks)
    factors, unit, exceptions = _scaling(description, standardized)
    coef = _slopes(results, factors, labels)[chosen]
    size = np.hypot(*coef.fillna(0.0).to_numpy().T)
    selected = size > 0
    if selected.sum() > _FEW_NAMES:  # A posterior's means are never exactly zero, but it has a list.
        selected = description.design.index.isin([name for task in chosen for name in results.selected_variables(task)])
    if top is None:
        top = _MOST_NAMES if selected.sum() <= _MOST_NAMES else _FEW_NAMES
    top = require_count("top", top, 0)
    order = np.lexsort((-size, ~selected))
    order = order[coef.notna().any(axis=1).to_numpy()[order]]
    note = exceptions
    if 0 < top < selected.sum():
        note += f" The {top} largest of {selected.sum()} are named."
    unit = f"{_quantity(description)} {unit}"
    return task_scatter(coef.iloc[order], min(top, int(selected.sum())), ax, unit=unit, note=note.strip())


def plot_path(
    description: Description,
    table: pd.DataFrame,
    slopes: Floats,
    ax: Any,
    *,
    task: str | None,
    labels: Mapping[str, str] | None,
) -> Any:
    """`slopes` is the points of one chain, strong to weak, by columns by linear predictors."""
    from mtclm_stats.plotting.tuning import coefficient_path

    tasks = list(description.predictor_names)
    require_option("task", task, [None, *tasks])
    shown = _shown_predictors(description) if task is None else [tasks.index(task)]
    coef, names = slopes[:, :, shown] * description.scale[:, None], column_labels(description.design, labels)
    return coefficient_path(table, coef, names, [tasks[q] for q in shown], ax, unit=_quantity(description))
