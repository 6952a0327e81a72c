"""Training data to arrays. Formulas and plain arrays share every step after their outcome is found."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.core.large_matrix import LargeMatrix
from mtclm_stats.core.tiles import TiledArray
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
from mtclm_stats.data.markers import (
    Markers,
    SplitData,
    has_row_labels,
    is_large,
    is_pair,
    refuse_second_names,
    split_off_array,
    split_off_columns,
    text_names,
)
from mtclm_stats.data.variables import quoted, read_numbers
from mtclm_stats.design import dropped_rows
from mtclm_stats.design.builder import DesignBuilder
from mtclm_stats.design.design import in_any
from mtclm_stats.design.grouping import read_grouping
from mtclm_stats.design.outcome import learn_outcome, training_outcome
from mtclm_stats.design.task_formulas import Binder, TaskFormula, right_sides, rows_seen
from mtclm_stats.design.training import Training
from mtclm_stats.exceptions import DataError, DataWarning, FormulaError, listing, require_option, warn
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
    copy: bool = True
    exog_names: Any = None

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
    frame: pd.DataFrame  # The binder's, with the markers if they are columns of the user's frame.
    markers: Markers | None


def _require_size_of_dot(data: Any, formulas: list[Any]) -> None:
    """Refuse a table that is too large for '.' before it is converted, which may copy it."""
    n_rows, n_columns = table_shape(data)
    for text in formulas:
        if isinstance(text, str) and _DOT.search(text):
            # The formula may take out any name that it has, and '.' leaves out the weights.
            require_size(n_rows, n_columns - len(re.findall(r"\w+", text)) - 1)


def _has_own_formulas(options: ModelOptions) -> bool:
    return any(side.formula is not None for side in options.sides)


def _split_frame(frame: pd.DataFrame, predictors: list[str], options: ModelOptions) -> SplitData | None:
    if _has_own_formulas(options):  # They may name any column.
        return None
    return split_off_columns(frame, predictors, copy=options.copy, always=not options.copy)


def _require_markers_without_copy(table: SplitData | None, options: ModelOptions) -> None:
    require_option("copy", options.copy, (True, False))
    if table is None and not options.copy:
        raise ValueError(
            "copy=False needs an array of numbers, or a frame that ends in columns of one type, which no formula or "
            "option names. Give the columns that are named apart from the others, as [covariates, array]."
        )


def _refuse_named_markers(formula: Formula, covariates: pd.DataFrame, markers: Markers) -> None:
    unknown = {atom.text for atom in formula.named_atoms() if atom.is_column} - set(covariates.columns)
    if named := [name for name in sorted(unknown) if name in markers.names]:
        raise FormulaError(
            f"The formula names {listing(named)}, but the array's columns all enter as they are. To transform one or "
            "give it an interaction, move it to the covariates."
        )


def from_formula(text: str, data: Any, environment: Mapping[str, Any], options: ModelOptions) -> Training:
    table = split_off_array(data, options.exog_names, copy=options.copy) if is_pair(data) else None
    if table is None:
        refuse_second_names(options.exog_names)
        if not isinstance(data, pd.DataFrame):
            _require_size_of_dot(data, [text, *(side.text for side in options.sides)])
    frame = as_frame(data) if table is None else table.covariates
    require_distinct(frame.columns)
    binder = Binder(frame, environment)
    formula = Formula(text, binder.columns)
    left = binder.source(formula.outcome)
    weights = options.weights if isinstance(options.weights, str) else getattr(options.weights, "name", None)
    taken = {*columns_of(left), weights}
    dot = [name for name in binder.columns if name not in taken]
    if table is None and formula.is_dot and dot and frame[dot[-1]].dtype != bool:  # There, a flag is a factor.
        table = _split_frame(frame, dot, options)
    _require_markers_without_copy(table, options)
    if table is None:
        _require_size_of_dot(frame, [text, *(side.text for side in options.sides)])
    elif table.covariates is not frame:
        binder, dot = Binder(table.covariates, environment), dot[: -table.markers.array.n_columns]
    given = _Input(
        text=text,
        formula=formula,
        binder=binder,
        dot=dot,
        name=formula.outcome.text,
        source=left,
        values=training_outcome(left, frame),
        by_label=has_row_labels(data),
        frame=frame,
        markers=None if table is None else table.markers,
    )
    if is_pair(data) and given.markers is not None:
        _refuse_named_markers(formula, frame, given.markers)
    training = _build(given, options)
    if formula.dotted:
        _warn_of_identifiers(training)
    return training


def _read_exog(exog: Any, taken: set[str], options: ModelOptions) -> tuple[pd.DataFrame, SplitData | None, bool]:
    """The frame, its parts if it has markers, and whether the columns' names are the user's own."""
    names = options.exog_names
    table = None
    if is_pair(exog) or not (taken or _has_own_formulas(options)):  # Otherwise a marker may be named.
        table = split_off_array(exog, names, copy=options.copy, always=not options.copy)
    if table is not None:
        return table.covariates, table, table.markers.named or is_pair(exog)
    n_rows, n_columns = table_shape(exog)
    if not isinstance(exog, pd.DataFrame):
        require_size(n_rows, n_columns - len(taken))
    if not has_names(exog):
        frame = array_frame(exog)
        if names is not None:
            frame.columns = text_names(names, frame.shape[1])
        return frame, None, names is not None
    refuse_second_names(names)
    frame = as_frame(exog)
    table = _split_frame(frame, [name for name in frame.columns.tolist() if name not in taken], options)
    if table is None:
        require_size(n_rows, n_columns - len(taken))
    return frame, table, True


def from_arrays(endog: Any, exog: Any, options: ModelOptions) -> Training:
    if hasattr(exog, "name") and len(getattr(exog, "shape", ())) == 1:
        series = as_series(exog, "exog")
        exog = series.to_frame("x1" if series.name is None else series.name)
    taken = {value for value in (endog, options.weights, options.random_intercept) if isinstance(value, str)}
    frame, table, named = _read_exog(exog, taken, options)
    _require_markers_without_copy(table, options)
    require_distinct(frame.columns)
    covariates, markers = (frame, None) if table is None else table
    by_label = has_row_labels(exog)
    if not by_label and isinstance(endog, pd.Series) and len(endog) == len(frame):
        frame.index = covariates.index = endog.index
        by_label = True
    values = aligned(endog, frame, "endog", by_label)
    name = "y" if values.name is None else str(values.name)
    if values.name is not None and name in frame.columns and name not in taken and column(frame, name).equals(values):
        raise DataError(f"The outcome {name!r} is also a column of exog; drop it from the predictors.")
    binder = Binder(covariates, {})
    dot = [column_name for column_name in binder.columns if column_name not in taken]
    formula = Formula("_ ~ .", ())
    formula.outcome = Atom(endog if isinstance(endog, str) else "", isinstance(endog, str))
    given = _Input(
        text=None,
        formula=formula,
        binder=binder,
        dot=dot,
        name=name,
        source=name,
        values=values,
        by_label=by_label,
        frame=frame,
        markers=markers,
    )
    training = _build(given, options)
    inputs = dot if markers is None else dot + markers.names.tolist()
    return replace(training, design=replace(training.design, inputs=inputs, named=named))


def _marker_sides(markers: Markers, covariates: pd.DataFrame, options: ModelOptions) -> Bools:
    """The sides that use the markers: those with the main formula, or with a '.' in their own."""
    if twice := markers.names[markers.names.isin(covariates.columns)].tolist():
        raise DataError(f"The covariates and the array both have a column {listing(twice)}. Rename or drop one.")
    sides = np.array([side.text is None or bool(_DOT.search(side.text)) for side in options.sides])
    if not sides[0]:
        raise ValueError(f"The first task must use the array's columns; add '.' to {options.sides[0].task}'s formula.")
    return sides


def _with_large_matrix(training: Training, given: _Input, options: ModelOptions) -> Training:
    """Put the markers beside the other columns. A large design that was built densely is read in blocks too."""
    design, rows, markers = training.design, training.design_rows, given.markers
    if markers is not None:
        design = design.with_markers(markers.names.tolist(), _marker_sides(markers, given.binder.frame, options))
        require_distinct(
            pd.Index(training.design.names).append(markers.names[markers.names.isin(training.design.names)])
        )
        x = LargeMatrix(markers.array, rows.x.to_array(), training.rows.kept)
    elif is_large(rows.x.n_rows, rows.x.n_columns):
        x = LargeMatrix(TiledArray(rows.x.to_array()))
    else:
        return training
    return replace(training, design=design, design_rows=replace(rows, x=x))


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
    gaps = None if given.markers is None else given.markers.gaps(chosen, frame.index)
    if gaps is not None:
        masks.append(("the array", gaps.missing))
    dropped = np.any([mask for _, mask in masks], axis=0)
    complete = np.flatnonzero(~dropped)
    rows = RowsUsed(
        given.frame,
        chosen[complete],
        given.by_label,
        n_incomplete=chosen.size - complete.size,
        n_excluded=len(frame) - chosen.size,
        missing={name: int(mask.sum()) for name, mask in masks if mask.any()},
        dropped_by_level=dropped_rows.dropped_by_level(outcome, levels, dropped),
    )
    outcome = outcome.counted(levels[complete], weights[complete])
    where = "" if gaps is None else gaps.describe_missing(levels >= 0)
    if options.missing == "raise":
        dropped_rows.require_complete(rows, where)
    dropped_rows.require_levels(rows, outcome, options.screening, where)
    if gaps is not None:
        gaps.require_finite(~dropped)
    predictors.require_valid(data, seen & ~dropped[:, None])
    sampling = options.weight_type == "sampling"
    dropped_rows.warn_of_losses(rows, outcome, levels, dropped, np.ones(levels.size) if sampling else weights, where)
    if rows.n_incomplete:
        data = data.take(complete)
        levels = levels[complete]
        weights = weights[complete]
        seen = seen[complete]

    design, design_rows, values = predictors.learn(data, seen, _for_learning(weights, options), counts=not sampling)
    if own_formulas := {side.task: side.text for side in options.sides if side.text is not None}:
        design = replace(design, formulas=own_formulas)
    training = Training(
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
    return _with_large_matrix(training, given, options)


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
