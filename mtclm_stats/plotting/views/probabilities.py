"""Predictions along one variable, with the others held."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.design.matrix import Design
from mtclm_stats.effects import wording
from mtclm_stats.effects.columns import repeated_row, require_variables
from mtclm_stats.effects.typical import Observed, read_at, typical_row
from mtclm_stats.exceptions import InferenceError, collect_warnings, require_number, require_option
from mtclm_stats.fitted.fitted import Predictor
from mtclm_stats.fitted.prediction import predict
from mtclm_stats.plotting.views.names import spellings
from mtclm_stats.plotting.views.results import Plottable, level_of

_QUANTITIES = {
    "prob": "probability",
    "cumprob": "probability of this level or a lower one",
    "severity": "probability, given disease",
    "disease": "probability of disease",
}
_POINTS = 200
_LONGEST_RUG = 1000
_MOST_HELD = 8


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


def _grid(observed: Observed, variable: str, scale: str) -> pd.Series:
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
    design: Design, observed: Observed | None, variable: str, values: Any, log: bool | None
) -> tuple[pd.Series, str, pd.Series]:
    """The values to predict at, the kind of axis, and the training values between them."""
    if observed is None:
        discrete = design.roles[variable].kind == "factor"
        grid = _given_values(values, variable, discrete)
        return grid, _scale(design, variable, grid, discrete, log), grid[:0]
    known, discrete = observed.known(variable)[0], observed.is_discrete(variable)
    grid = observed.distinct(variable) if values is None else _given_values(values, variable, discrete)
    scale = _scale(design, variable, grid, discrete, log)
    if discrete:
        return grid, scale, grid[:0]
    rug = known[known.between(grid.iloc[0], grid.iloc[-1])].sort_values()
    return _grid(observed, variable, scale) if values is None else grid, scale, rug


def _typical_shown(fitted: Predictor, held: Mapping[str, Any], given: Mapping[str, Any], which: str) -> list[str]:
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
    others, most = [name for name in held if weight[name] > 0 and name not in given], max(_MOST_HELD - len(given), 0)
    if len(others) > most:
        others.sort(key=lambda name: -weight[name])
    shown = [f"{name} = {wording.rounded([held[name]])[0]}" for name in others[:most]]
    return shown if len(others) <= most else [*shown, f"and {len(others) - most} more at their median or mode"]


def _bands(results: Plottable, rows: pd.DataFrame, which: str, alpha: float | None) -> tuple[Floats, ...]:
    if alpha is None:
        return ()
    try:
        with collect_warnings():  # The predictions themselves gave the same ones.
            table = results.get_prediction(rows, which).summary_frame(alpha)
    except InferenceError:
        return ()
    return tuple(table[end].to_numpy(dtype=float).reshape(len(rows), -1) for end in ("ci_lower", "ci_upper"))


def _on_axis(values: pd.Series) -> pd.Series:
    return values / pd.Timedelta(days=1) if values.dtype.kind == "m" else values


def plot_probabilities(
    results: Plottable,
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
    from mtclm_stats.plotting.probabilities import Profile, probability_curves

    fitted = results._fitted
    design, given = fitted.description.design, read_at(fitted.description.design, at)
    require_variables(design, [variable], "variable")
    require_option("which", which, _QUANTITIES)
    require_option("log", log, (None, True, False))
    if alpha is not None:
        require_number("alpha", alpha, 0.0, 1.0)
    given.pop(variable, None)  # One row of held values can serve the plots of all its variables.
    observed = None
    if values is None or fitted.source is not None:
        remedy = "Give the variable's values in values=, and all the others' in at=."
        observed = Observed.of(fitted, "plot_probabilities", remedy)
    grid, scale, known = _positions(design, observed, variable, values, log)
    held = typical_row(fitted, {**given, variable: grid.iloc[0]}, observed)
    del held[variable]
    rows = pd.concat([repeated_row(held, len(grid)), grid.rename(variable)], axis=1)
    probabilities, bands = pd.DataFrame(predict(fitted, rows, which)), _bands(results, rows, which, alpha)
    if which == "cumprob":  # The last is 1.
        probabilities, bands = probabilities.iloc[:, :-1], tuple(ends[:, :-1] for ends in bands)
    if len(known) > _LONGEST_RUG:
        known = known.iloc[np.linspace(0, len(known) - 1, _LONGEST_RUG).astype(int)]
    stated, prevalence = list(given.items()), fitted.description.setup.prevalence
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
        note=f"With {level_of(alpha)} intervals." if bands and alpha is not None else "",
    )
    return probability_curves(profile, ax)
