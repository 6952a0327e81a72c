"""Training data to arrays. Formulas and plain arrays share every step after their terms are listed."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.design.columns import quoted, read_numbers
from mtclm_stats.design.expression import Expression, columns_of, unknown_column
from mtclm_stats.design.formula import Atom, Formula
from mtclm_stats.design.frames import (
    Rows,
    aligned,
    array_frame,
    as_frame,
    as_series,
    has_names,
    require_distinct,
    subset_mask,
)
from mtclm_stats.design.matrix import Design, complete_rows
from mtclm_stats.design.outcome import Outcome, learn_outcome, outcome_values
from mtclm_stats.design.predictors import Predictors
from mtclm_stats.design.terms import require_size
from mtclm_stats.exceptions import DataError, DataWarning, FormulaError, listing, require_option, warn

_MANY_DROPPED = 0.2
_IDENTIFIER = re.compile(r"(^|[\W_])id$|^unnamed: ?\d+$|^index$", re.IGNORECASE)


@dataclass(frozen=True)
class Request:
    """What the user said about the rows and the outcome."""

    healthy_level: Any
    levels: Any
    weights: Any
    missing: str
    screening: bool  # Whether the model needs a healthy level.
    subset: Any = None


@dataclass(frozen=True)
class Training:
    design: Design
    outcome: Outcome
    rows: Rows
    x: Floats
    levels: Ints  # Positions in `outcome.labels`.
    weights: Floats
    others: dict[str, pd.Series]  # The data columns that the design's factors read.

    def same_rows(self, other: Training) -> bool:
        same = np.array_equal(self.levels, other.levels) and np.array_equal(self.weights, other.weights)
        return same and self.rows.index.equals(other.rows.index)

    def take(self, rows: Ints) -> Training:
        """Some of the rows, with the same design: factor levels and knots stay as they are."""
        levels, weights = self.levels[rows], self.weights[rows]
        outcome = replace(self.outcome, counts=tuple(np.bincount(levels, weights, len(self.outcome.labels)).tolist()))
        own = Rows(self.rows.frame, self.rows.kept[rows], self.rows.by_label)
        others = {name: series.iloc[rows].reset_index(drop=True) for name, series in self.others.items()}
        return Training(self.design, outcome, own, self.x[rows], levels, weights, others)


def from_formula(text: str, data: Any, environment: Mapping[str, Any], request: Request) -> Training:
    frame = as_frame(data)
    require_distinct(frame.columns)
    known = dict.fromkeys(frame.columns.tolist())
    formula = Formula(text, known)

    def source(atom: Atom) -> str | Expression:
        if not atom.is_column:
            return Expression.bind(atom.text, frame, environment)
        if atom.text not in known:
            raise unknown_column(atom.text, known)
        return atom.text

    left = source(formula.outcome)
    weights = request.weights if isinstance(request.weights, str) else getattr(request.weights, "name", None)
    taken = {*columns_of(left), weights}
    products = formula.terms([name for name in known if name not in taken])
    for atom in formula.removed:
        source(atom)
    sources = {atom: source(atom) for product in products for atom in product}
    if formula.outcome in sources:
        raise FormulaError(f"The outcome {formula.outcome.text!r} is also a predictor; remove it from the right.")
    response = (formula.outcome.text, left, outcome_values(left, frame))
    predictors = Predictors(text, products, sources, formula.names)
    training = _build(frame, predictors, response, request, isinstance(data, pd.DataFrame))
    if formula.dotted:
        _warn_of_identifiers(training)
    return training


def from_arrays(endog: Any, exog: Any, request: Request) -> Training:
    if hasattr(exog, "name") and np.ndim(exog) == 1:
        column = as_series(exog, "exog")
        exog = column.to_frame("x1" if column.name is None else column.name)
    named = has_names(exog)
    frame = as_frame(exog) if named else array_frame(exog)
    require_distinct(frame.columns)
    by_label = isinstance(exog, pd.DataFrame)
    if not by_label and isinstance(endog, pd.Series) and len(endog) == len(frame):
        frame.index, by_label = endog.index, True
    values = aligned(endog, frame, "endog", by_label)
    name = "y" if values.name is None else str(values.name)
    taken = {value for value in (endog, request.weights) if isinstance(value, str)}
    inputs = [column for column in frame.columns.tolist() if column not in taken]
    if values.name is not None and name in inputs and frame[name].equals(values):
        raise DataError(f"The outcome {name!r} is also a column of exog; drop it from the predictors.")
    training = _build(frame, Predictors.of_columns(inputs, frame), (name, name, values), request, by_label)
    return replace(training, design=replace(training.design, inputs=inputs, named=named))


def _build(
    frame: pd.DataFrame,
    predictors: Predictors,
    response: tuple[str, str | Expression, pd.Series],
    request: Request,
    by_label: bool,
) -> Training:
    require_option("missing", request.missing, ("drop", "raise"))
    require_size(len(frame), len(predictors.products) + len(predictors.numeric))
    weights = read_weights(request.weights, frame, by_label)
    wanted = weights != 0 if request.subset is None else subset_mask(request.subset, frame) & (weights != 0)
    chosen = np.flatnonzero(wanted)
    if not chosen.size:
        raise DataError(f"No rows are left to fit: the data have {len(frame)} rows, and subset or weights keep none.")
    part = frame if chosen.size == len(frame) else frame.iloc[chosen]
    name, source, values = response
    values = values if part is frame else values.iloc[chosen]
    outcome = learn_outcome(name, source, values, request.healthy_level, request.levels, request.screening)
    levels, weights = outcome.encode(values), weights[chosen]

    data, variables = predictors.read(part)
    masks = [(name, levels < 0), ("weights", np.isnan(weights)), *data.missing().items()]
    complete = complete_rows(chosen.size, (mask for _, mask in masks))
    missing = {key: int(mask.sum()) for key, mask in masks if mask.any()}
    rows = Rows(frame, chosen[complete], by_label, chosen.size - complete.size, len(frame) - chosen.size, missing)
    if rows.n_incomplete:
        data, levels, weights = data.take(complete), levels[complete], weights[complete]
    outcome = replace(outcome, counts=tuple(np.bincount(levels, weights, len(outcome.labels)).tolist()))
    _check_rows(rows, outcome, request)
    design, x = predictors.learn(data, variables, weights)
    return Training(design, outcome, rows, x, levels, weights, data.others)


def read_weights(weights: Any, frame: pd.DataFrame, by_label: bool) -> Floats:
    if weights is None:
        return np.ones(len(frame))
    values = read_numbers("weights", aligned(weights, frame, "weights", by_label))
    bad = values[(values < 0) | np.isinf(values)]
    if bad.size:
        raise DataError(
            f"weights are negative or infinite in {bad.size} rows, such as {bad[0]:g}. They are frequencies: "
            "use 0 to leave a row out."
        )
    return values


def _check_rows(rows: Rows, outcome: Outcome, request: Request) -> None:
    worst = Counter(rows.missing).most_common(6)
    causes = ", ".join(f"{name!r} ({count})" for name, count in worst)
    dropped = f"{rows.n_incomplete} of {rows.n_incomplete + rows.kept.size} rows have missing values, in {causes}"
    remedy = "Fill them in, or leave out the columns that are often missing."
    if rows.n_incomplete and request.missing == "raise":
        raise DataError(f"{dropped}. {remedy} missing='drop' leaves out those rows.")
    counts: Bools = np.array(outcome.counts) > 0
    if not counts.any():
        fault = "No rows are left to fit"
    elif request.screening and not (counts[0] and counts[1:].any()):
        kind = "healthy" if counts[0] else "diseased"
        fault = f"There are only {kind} rows in {outcome.name!r}, and the model needs both healthy and diseased"
    elif counts.sum() == 1:
        fault = f"The outcome {outcome.name!r} has only one level, and the model needs two"
    else:
        fault = ""
    if fault:
        raise DataError(f"{fault}: {dropped}. {remedy}" if rows.n_incomplete else f"{fault}.")
    if rows.n_incomplete > _MANY_DROPPED * (rows.n_incomplete + rows.kept.size):
        warn(f"{dropped}, and are dropped. {remedy}", DataWarning)
    if not counts.all():
        empty = [label for label, count in zip(outcome.labels, counts) if not count]
        warn(f"The outcome level {listing(empty)} has no rows; its predicted probability is 0.", DataWarning)


def _warn_of_identifiers(training: Training) -> None:
    for name in filter(_IDENTIFIER.search, training.design.plain):
        values = training.x[:, training.design.locate(name, "")[0]]
        if (values % 1 == 0).all() and np.unique(values).size == values.size:
            warn(
                f"Column {name!r} looks like an identifier, but '.' made it a predictor. Leave it out with "
                f"'- {quoted(name)}'.",
                DataWarning,
            )
