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
from mtclm_stats.data.containers import Array, Container, Pair, Table, as_column, recognise, require_table, text_names
from mtclm_stats.data.frames import (
    RowsUsed,
    aligned,
    as_series,
    column,
    has_index,
    require_distinct,
    require_size,
    subset_mask,
)
from mtclm_stats.data.invalid_values import raise_first
from mtclm_stats.data.markers import (
    Markers,
    SplitData,
    is_large,
    is_read_in_blocks,
    refuse_second_names,
    split_off_array,
    split_off_columns,
)
from mtclm_stats.data.variables import quoted, read_numbers
from mtclm_stats.design import dropped_rows
from mtclm_stats.design.builder import DesignBuilder
from mtclm_stats.design.design import in_any
from mtclm_stats.design.grouping import read_grouping
from mtclm_stats.design.imputation import filled_markers
from mtclm_stats.design.leaks import cases_by_level
from mtclm_stats.design.outcome import learn_outcome, training_outcome
from mtclm_stats.design.task_formulas import Binder, TaskFormula, right_sides, rows_seen
from mtclm_stats.design.training import Training
from mtclm_stats.exceptions import DataError, DataWarning, FormulaError, listing, require_option, warn
from mtclm_stats.formula.expression import Expression, UnknownColumn, columns_of
from mtclm_stats.formula.parser import Atom, Formula, has_dot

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


def _require_size_of_dot(shape: tuple[int, int], formulas: list[Any]) -> None:
    """Refuse a table that is too large for '.' before it is converted, which may copy it."""
    n_rows, n_columns = shape
    for text in formulas:
        if isinstance(text, str) and has_dot(text):
            # The formula may take out any name that it has, and '.' leaves out the weights.
            require_size(n_rows, n_columns - len(re.findall(r"\w+", text)) - 1)


def _has_own_formulas(options: ModelOptions) -> bool:
    return any(side.formula is not None for side in options.sides)


def _split_table(table: Table, predictors: list[str], options: ModelOptions) -> SplitData:
    split = None
    if not _has_own_formulas(options):  # They may name any column.
        split = split_off_columns(table, predictors, copy=options.copy, always=not options.copy)
    return split or SplitData(table.frame, None, table.by_label)


def _require_markers_without_copy(markers: Markers | None, options: ModelOptions) -> None:
    require_option("copy", options.copy, (True, False))
    if markers is None and not options.copy:
        raise ValueError(
            "copy=False needs an array of numbers, or a frame that ends in columns of one type, which no formula or "
            "option names. Give the columns that are named apart from the others, as [covariates, array]."
        )


def from_formula(text: str, data: Any, environment: Mapping[str, Any], options: ModelOptions) -> Training:
    container = recognise(data)
    texts = [text, *(side.text for side in options.sides)]
    if isinstance(container, Pair):
        split = split_off_array(container, options.exog_names, copy=options.copy)
    else:
        table = require_table(container)
        refuse_second_names(options.exog_names)
        if not isinstance(table.data, pd.DataFrame):
            _require_size_of_dot(table.shape, texts)
        split = SplitData(table.frame, None, table.by_label)
    frame = split.frame
    require_distinct(frame.columns)
    binder = Binder(frame, environment)
    formula = Formula(text, binder.columns)
    left = binder.source(formula.outcome)
    weights = options.weights if isinstance(options.weights, str) else getattr(options.weights, "name", None)
    taken = {*columns_of(left), weights}
    dot = [name for name in binder.columns if name not in taken]
    if split.markers is None and formula.is_dot and dot and frame[dot[-1]].dtype != bool:  # There, a flag is a factor.
        split = _split_table(table, dot, options)
    _require_markers_without_copy(split.markers, options)
    if split.markers is None:
        _require_size_of_dot(frame.shape, texts)
    elif split.frame is not frame:
        binder, dot = Binder(split.frame, environment), dot[: -split.markers.size]
    given = _Input(
        text=text,
        formula=formula,
        binder=binder,
        dot=dot,
        name=formula.outcome.text,
        source=left,
        values=training_outcome(left, frame),
        by_label=split.by_label,
        frame=frame,
        markers=split.markers,
    )
    training = _build(given, options)
    if formula.dotted:
        _warn_of_identifiers(training)
    return training


def _read_exog(given: Container, taken: set[str], options: ModelOptions) -> tuple[pd.DataFrame, SplitData, bool]:
    """The frame, its parts, and whether the columns' names are the user's own."""
    names = options.exog_names
    may_name_a_column = bool(taken) or _has_own_formulas(options)
    if isinstance(given, Pair) or (
        isinstance(given, Array) and not may_name_a_column and is_read_in_blocks(given, always=not options.copy)
    ):
        split = split_off_array(given, names, copy=options.copy)
        return split.frame, split, isinstance(given, Pair) or names is not None or given.names is not None
    n_rows, n_columns = given.shape
    if isinstance(given, Array):
        given = given if names is None else given.without_counted_names()
        if given.names is not None and given.library != "patsy":
            refuse_second_names(names, given.names)
        frame = given.to_frame()
        if names is not None:
            frame.columns = text_names(names, frame.shape[1])
        named = names is not None or (given.names is not None and given.library != "patsy")
        return frame, SplitData(frame, None, given.by_label), named
    refuse_second_names(names)
    if not isinstance(given.data, pd.DataFrame):
        require_size(n_rows, n_columns - len(taken))
    split = _split_table(given, [name for name in given.frame.columns.tolist() if name not in taken], options)
    if split.markers is None:
        require_size(n_rows, n_columns - len(taken))
    return given.frame, split, True


def _is_among_predictors(outcome: pd.Series, frame: pd.DataFrame, markers: Markers | None) -> bool:
    name = str(outcome.name)
    if name in frame.columns:
        return bool(column(frame, name).equals(outcome))
    if markers is None or name not in markers.names:
        return False
    return np.array_equal(markers.read([name]).ravel(), read_numbers(name, outcome)[0], equal_nan=True)


def from_arrays(endog: Any, exog: Any, options: ModelOptions) -> Training:
    taken = {value for value in (endog, options.weights, options.random_intercept) if isinstance(value, str)}
    frame, (covariates, markers, by_label), named = _read_exog(as_column(exog), taken, options)
    _require_markers_without_copy(markers, options)
    require_distinct(frame.columns)
    if not by_label and not isinstance(endog, str) and len(index := as_series(endog, "endog").index) == len(frame):
        frame.index = covariates.index = index
        by_label = has_index(endog)
    values = aligned(endog, frame, "endog", by_label)
    name = "y" if values.name is None else str(values.name)
    if values.name is not None and name not in taken and _is_among_predictors(values, frame, markers):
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
    sides = np.array([side.text is None or has_dot(side.text) for side in options.sides])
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
        if options.missing == "impute":
            markers, fills, n_filled = filled_markers(markers, training, counts=options.weight_type != "sampling")
            design = replace(design, fills=design.fills | fills)
            training = replace(training, rows=replace(training.rows, filled=training.rows.filled | n_filled))
        x = markers.beside(rows.x.to_array(), training.rows.kept)
    elif is_large(rows.x.n_rows, rows.x.n_columns):
        x = LargeMatrix(TiledArray(rows.x.to_array()))
    else:
        return training
    return replace(training, design=design, design_rows=replace(rows, x=x))


def _build(given: _Input, options: ModelOptions) -> Training:
    try:
        return _with_large_matrix(_read_rows(given, options), given, options)
    except UnknownColumn as error:
        if given.markers is None or error.column not in given.markers.names:
            raise
        raise FormulaError(
            f"The formula names {error.column!r}, but the array's columns all enter as they are. To transform a "
            "marker, give it an interaction or leave it out of a task, move it to the covariates."
        ) from None


def _read_rows(given: _Input, options: ModelOptions) -> Training:
    require_option("missing", options.missing, ("drop", "raise", "impute"))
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
        if given.markers is not None and (functions := right.functions_of_dot):
            raise FormulaError(
                f"The array's columns all enter as they are, so {min(functions)} cannot reach them. Transform the "
                "array first."
            )
        require_size(len(frame), len(right.products) + len(right.numeric))
        if any(given.formula.outcome in product for product in [*right.products, right.offsets, right.groupings]):
            raise FormulaError(f"The outcome {given.name!r} is also a predictor; remove it from the right.")
    predictors = DesignBuilder(given.text, rights, names, given.binder)
    # A row without an outcome is lost anyway, but what else it lacks is counted too.
    counted = seen | np.outer(levels < 0, seen[levels >= 0].all(axis=0))
    reader = predictors.classify(part, counted, impute=options.missing == "impute")
    read = reader.read(part, seen, np.nan_to_num(weights))
    data = read.data
    masks = [(given.name, levels < 0), ("weights", np.isnan(weights))]
    masks += predictors.missing(data, counted, _for_learning(weights, options)).items()
    grouping = read_grouping(options.random_intercept, rights, frame, given.by_label)
    if grouping is not None:
        masks.append((grouping.name, grouping.missing[chosen] & in_any(counted, grouping.sides)))
    gaps = None if given.markers is None or options.missing == "impute" else given.markers.gaps(chosen, frame.index)[0]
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
        raise_first([gaps.invalid], ~dropped)
    predictors.require_valid(data, seen & ~dropped[:, None])
    sampling = options.weight_type == "sampling"
    dropped_rows.warn_of_losses(rows, outcome, levels, dropped, np.ones(levels.size) if sampling else weights, where)
    if rows.n_incomplete:
        levels = levels[complete]
        weights = weights[complete]
        seen = seen[complete]
        read = (
            reader.read(part.iloc[complete], seen, weights)
            if reader.learns
            else read._replace(data=data.take(complete))
        )
    if reader.learns:
        rows = replace(rows, filled=read.n_filled, censored=read.n_censored)
        reader.warn_of_collection(read, seen, cases_by_level(levels, None if sampling else weights))

    design, design_rows, values = predictors.learn(read, seen, _for_learning(weights, options), counts=not sampling)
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
        others=read.data.others,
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
