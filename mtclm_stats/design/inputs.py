"""Training data to arrays. Formulas and plain arrays share every step after their outcome is found."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.data.frames import (
    RowsUsed,
    aligned,
    array_frame,
    as_frame,
    as_series,
    column,
    has_names,
    require_distinct,
    require_size,
    subset_mask,
    table_shape,
)
from mtclm_stats.data.invalid_values import raise_first
from mtclm_stats.data.variables import quoted, read_numbers
from mtclm_stats.design import dropped_rows
from mtclm_stats.design.builder import DesignBuilder
from mtclm_stats.design.design import in_any
from mtclm_stats.design.grouping import read_grouping
from mtclm_stats.design.outcome import learn_outcome, training_outcome
from mtclm_stats.design.task_formulas import Binder, TaskFormula, right_sides, rows_seen
from mtclm_stats.design.training import Training
from mtclm_stats.exceptions import DataError, DataWarning, FormulaError, require_option, warn
from mtclm_stats.formula.expression import Expression, columns_of
from mtclm_stats.formula.parser import Atom, Formula

_DOT = re.compile(r"(?:^|[~+*:(])\s*\.\s*(?:$|[-+*:)])")
_IDENTIFIER = re.compile(r"(^|[\W_])id$|^unnamed: ?\d+$|^index$", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """A model's options as the user gave them, and at the end what the model's class adds."""

    healthy_level: Any = None
    levels: Any = None
    unstaged: Any = None
    weights: Any = None
    weight_type: str | None = None
    missing: str = "drop"
    subset: Any = None
    standardize: bool = True
    loss_scale: str = "pooled"
    unpenalized: Any = ()
    penalty_weights: Mapping[str, float] | None = None
    group_by: str = "column"
    random_intercept: Any = None

    sides: tuple[TaskFormula, ...] = (TaskFormula(),)  # Each task's right side.
    screening: bool = True  # Whether the model needs a healthy level.
    ordered: bool = True  # Whether the levels after the first need an order.
    levels_option: str = "levels"  # The option through which the user gave `levels`, for messages.


@dataclass(frozen=True, kw_only=True)
class _Input:
    """A formula with its data, or arrays put in that form."""

    text: str | None  # None for arrays.
    formula: Formula
    binder: Binder
    dot: list[str]  # The columns that '.' may stand for.
    name: str  # The outcome's name, source and values.
    source: str | Expression
    values: pd.Series
    by_label: bool


def _require_size_of_dot(data: Any, formulas: list[Any]) -> None:
    """Refuse a table that is too large for '.' before it is converted, which may copy it."""
    n_rows, n_columns = table_shape(data)
    for text in formulas:
        if isinstance(text, str) and _DOT.search(text):
            # The formula may take out any name that it has, and '.' leaves out the weights.
            require_size(n_rows, n_columns - len(re.findall(r"\w+", text)) - 1)


def from_formula(text: str, data: Any, environment: Mapping[str, Any], options: ModelOptions) -> Training:
    _require_size_of_dot(data, [text, *(side.text for side in options.sides)])
    frame = as_frame(data)
    require_distinct(frame.columns)
    binder = Binder(frame, environment)
    formula = Formula(text, binder.columns)
    left = binder.source(formula.outcome)
    weights = options.weights if isinstance(options.weights, str) else getattr(options.weights, "name", None)
    taken = {*columns_of(left), weights}
    given = _Input(
        text=text,
        formula=formula,
        binder=binder,
        dot=[name for name in binder.columns if name not in taken],
        name=formula.outcome.text,
        source=left,
        values=training_outcome(left, frame),
        by_label=isinstance(data, pd.DataFrame),
    )
    training = _build(given, options)
    if formula.dotted:
        _warn_of_identifiers(training)
    return training


def from_arrays(endog: Any, exog: Any, options: ModelOptions) -> Training:
    if hasattr(exog, "name") and np.ndim(exog) == 1:
        series = as_series(exog, "exog")
        exog = series.to_frame("x1" if series.name is None else series.name)
    n_rows, n_columns = table_shape(exog)
    beside = endog, options.weights, options.random_intercept  # Each may name a column.
    require_size(n_rows, n_columns - sum(isinstance(name, str) for name in beside))
    named = has_names(exog)
    frame = as_frame(exog) if named else array_frame(exog)
    require_distinct(frame.columns)
    by_label = isinstance(exog, pd.DataFrame)
    if not by_label and isinstance(endog, pd.Series) and len(endog) == len(frame):
        frame.index = endog.index
        by_label = True
    values = aligned(endog, frame, "endog", by_label)
    name = "y" if values.name is None else str(values.name)
    taken = {value for value in beside if isinstance(value, str)}
    binder = Binder(frame, {})
    inputs = [column_name for column_name in binder.columns if column_name not in taken]
    if values.name is not None and name in inputs and column(frame, name).equals(values):
        raise DataError(f"The outcome {name!r} is also a column of exog; drop it from the predictors.")
    formula = Formula("_ ~ .", ())
    formula.outcome = Atom(endog if isinstance(endog, str) else "", isinstance(endog, str))
    given = _Input(
        text=None, formula=formula, binder=binder, dot=inputs, name=name, source=name, values=values, by_label=by_label
    )
    training = _build(given, options)
    return replace(training, design=replace(training.design, inputs=inputs, named=named))


def _build(given: _Input, options: ModelOptions) -> Training:
    require_option("missing", options.missing, ("drop", "raise"))
    frame = given.binder.frame
    weights = read_weights(options.weights, frame, given.by_label)
    wanted = weights != 0 if options.subset is None else subset_mask(options.subset, frame) & (weights != 0)
    chosen = np.flatnonzero(wanted)
    if not chosen.size:
        raise DataError(f"No rows are left to fit: the data have {len(frame)} rows, and subset or weights keep none.")
    part, response = (frame, given.values) if wanted.all() else (frame.iloc[chosen], given.values.iloc[chosen])
    outcome = learn_outcome(
        given.name,
        given.source,
        response,
        healthy_level=options.healthy_level,
        levels=options.levels,
        screening=options.screening,
        ordered=options.ordered,
        unstaged=options.unstaged,
    )
    levels = outcome.encode(response, options.levels_option)
    weights = weights[chosen]
    seen = rows_seen(options.sides, levels, len(outcome.labels))

    rights, names = right_sides(
        given.formula, options.sides, given.binder, given.dot, frame=part, levels=levels, seen=seen
    )
    for right in rights:
        require_size(len(frame), len(right.products) + len(right.numeric))
        if any(given.formula.outcome in product for product in [*right.products, right.offsets, right.groupings]):
            raise FormulaError(f"The outcome {given.name!r} is also a predictor; remove it from the right.")
    predictors = DesignBuilder(given.text, rights, names, given.binder)
    # A row without an outcome is lost anyway, but what else it lacks is counted too.
    counted = seen | np.outer(levels < 0, seen[levels >= 0].all(axis=0))
    data = predictors.read(part, counted)
    masks = [(given.name, levels < 0), ("weights", np.isnan(weights))]
    masks += predictors.missing(data, counted, _for_learning(weights, options)).items()
    grouping = read_grouping(options.random_intercept, rights, frame, given.by_label)
    if grouping is not None:
        masks.append((grouping.name, grouping.missing[chosen] & in_any(counted, grouping.sides)))
    dropped = np.any([mask for _, mask in masks], axis=0)
    complete = np.flatnonzero(~dropped)
    rows = RowsUsed(
        frame,
        chosen[complete],
        given.by_label,
        n_incomplete=chosen.size - complete.size,
        n_excluded=len(frame) - chosen.size,
        missing={name: int(mask.sum()) for name, mask in masks if mask.any()},
        dropped_by_level=dropped_rows.dropped_by_level(outcome, levels, dropped),
    )
    outcome = outcome.counted(levels[complete], weights[complete])
    if options.missing == "raise":
        dropped_rows.require_complete(rows)
    dropped_rows.require_levels(rows, outcome, options.screening)
    predictors.require_valid(data, seen & ~dropped[:, None])
    sampling = options.weight_type == "sampling"
    dropped_rows.warn_of_losses(rows, outcome, levels, dropped, np.ones(levels.size) if sampling else weights)
    if rows.n_incomplete:
        data = data.take(complete)
        levels = levels[complete]
        weights = weights[complete]
        seen = seen[complete]

    design, design_rows, values = predictors.learn(data, seen, _for_learning(weights, options), counts=not sampling)
    if own_formulas := {side.task: side.text for side in options.sides if side.text is not None}:
        design = replace(design, formulas=own_formulas)
    return Training(
        design=design,
        outcome=outcome,
        rows=rows,
        design_rows=design_rows,
        levels=levels,
        weights=weights,
        seen=seen,
        others=data.others,
        unrepeatable={i: values[i] for i, factor in enumerate(design.factors) if not factor.rowwise},
        grouping=grouping,
    )


def _for_learning(weights: Floats, options: ModelOptions) -> Floats:
    """The weights that transforms see. Sampling weights get a mean of 1."""
    if options.weight_type != "sampling" or np.isnan(weights).all():
        return weights
    weights = weights / np.nanmax(weights)
    return weights / np.nanmean(weights)


def read_weights(weights: Any, frame: pd.DataFrame, by_label: bool) -> Floats:
    if weights is None:
        return np.ones(len(frame))
    values, faults = read_numbers("weights", aligned(weights, frame, "weights", by_label))
    raise_first(faults)
    bad = values[(values < 0) | np.isinf(values)]
    if bad.size:
        raise DataError(
            f"weights are negative or infinite in {bad.size} rows, such as {bad[0]:g}. Correct them; a weight of 0 "
            "leaves a row out."
        )
    return values


def _warn_of_identifiers(training: Training) -> None:
    for name in filter(_IDENTIFIER.search, training.design.plain):
        values = training.x.columns(np.array(training.design.locate(name, "")[:1]))
        if (values % 1 == 0).all() and np.unique(values).size == values.size:
            warn(
                f"Column {name!r} looks like an identifier, but '.' made it a predictor. Leave it out with "
                f"'- {quoted(name)}'.",
                DataWarning,
            )
