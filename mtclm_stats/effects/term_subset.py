"""Rebuilding only those design columns that read some variables."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.data.columns import Columns
from mtclm_stats.data.invalid_values import raise_first
from mtclm_stats.data.labels import suggestion
from mtclm_stats.data.variables import read_numbers
from mtclm_stats.design.design import Design
from mtclm_stats.design.training import Training
from mtclm_stats.exceptions import DataError
from mtclm_stats.formula.terms import changed_columns, term_columns


@dataclass(frozen=True)
class Setting:
    """Values for some variables, one for all rows or a Series. A factor in `factors` is set whatever it reads."""

    variables: Mapping[str, Any] = field(default_factory=dict)
    factors: Mapping[int, Any] = field(default_factory=dict)


class ColumnBlock(NamedTuple):
    """Some design columns, and their part of the offsets (rows by tasks). NaN where they cannot be computed."""

    x: Floats
    offsets: Floats


class TermInputs(NamedTuple):
    """The values of the factors and plain columns that some terms are built from."""

    factors: Any  # Their values, by position in the design.
    plain: Mapping[str, Floats]
    n_rows: int


def _side_by_side(columns: list[Floats], n_rows: int) -> Floats:
    stacked = np.column_stack([np.empty((n_rows, 0)), *columns])
    return np.where(np.isfinite(stacked), stacked, np.nan)


def _series(value: Any, n_rows: int) -> pd.Series:
    if isinstance(value, pd.Series):
        return value
    return pd.Series([value]).take(np.zeros(n_rows, dtype=int)).reset_index(drop=True)


def repeated_row(values: Mapping[str, Any], n_rows: int) -> pd.DataFrame:
    """A frame with the same values in every row. Floats, of which there may be many thousands, make one block."""
    floats = {name: value for name, value in values.items() if type(value) in (float, np.float64)}
    block = pd.DataFrame(np.tile(np.array(list(floats.values())), (n_rows, 1)), columns=list(floats), copy=False)
    others = {name: _series(value, n_rows) for name, value in values.items() if name not in floats}
    return pd.concat([block, pd.DataFrame(others, block.index)], axis=1)


def _read(design: Design, columns: Mapping[str, pd.Series], widened: str | None = None) -> Columns:
    variables = {name: design.variables[name] for name in columns}
    if widened is not None and variables[widened].numeric:
        variables[widened] = variables[widened]._replace(precision="")
    return Columns.read(pd.DataFrame(columns), [], variables)


def evaluate_factor(design: Design, factor: int, columns: Mapping[str, pd.Series], widened: str | None = None) -> Any:
    """A factor's level codes, with −1 where it has no value; or its matrix, with NaN.

    The variable `widened` is not rounded to float32, even if it was that in training.
    """
    data = _read(design, columns, widened)
    return design.factors[factor].evaluate(data, np.ones(len(data), dtype=bool)).values


def as_matrix(values: Any) -> Floats:
    """A factor's values as numbers, also if they are level codes."""
    return values if values.ndim == 2 else np.where(values < 0, np.nan, values)[:, None]


def require_variables(design: Design, names: Collection[Any], option: str) -> None:
    for name in names:
        if isinstance(name, str) and name in design.roles:
            continue
        hint = suggestion(str(name), design.roles)
        for term in design.terms:
            if name == term.name or name in term.names:
                hint = f" It is a term; name the data's column, such as {min(design.term_variables(term))!r}."
        raise DataError(f"{option}: {name!r} is not a variable of the model.{hint}")


def require_value(design: Design, name: str, value: Any) -> None:
    """Refuse a value of a variable that the model cannot take, such as an unseen level or the logarithm of 0."""
    if not pd.api.types.is_scalar(value):
        raise DataError(f"{name!r} takes one value here, not {type(value).__name__} {value!r}.")
    role = design.roles[name]
    column = _series(value, 1)
    if isinstance(value, str) and name in design.variables and design.variables[name].censoring is not None:
        raise DataError(f"Give {name!r} a number here, not {value!r}. The summary shows what a censored row counts as.")
    usable = True
    if any(design.terms[t].column for t in role.terms):
        numbers, faults = read_numbers(name, column)
        raise_first(faults)
        usable = bool(np.isfinite(numbers).all())
    if role.factors:
        data = _read(design, {name: column})
        raise_first(data.unreadable([name]))
        for factor in (design.factors[i] for i in role.factors):
            if factor.columns == [name]:
                coded = factor.evaluate(data, np.ones(1, dtype=bool))
                try:
                    raise_first(coded.faults)
                except DataError as error:
                    raise DataError(f"The model cannot take {name} = {value!r}: {error}") from None
                usable &= not coded.missing.any()
    if not usable:
        raise DataError(f"The model cannot take {name} = {value!r}. Give a value that is finite and not missing.")


class VariableRows:
    """Rows of the user's variables, with the factors' values on them."""

    def __init__(self, design: Design, frame: pd.DataFrame, training: Training | None = None) -> None:
        """`training` is given if these are its rows."""
        self.design, self.frame, self._training = design, frame, training
        self._values: dict[int, Any] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def holding(self, values: Mapping[str, Any]) -> VariableRows:
        """The same rows with some variables at one value each."""
        held = repeated_row(values, len(self)).set_axis(self.frame.index)
        others = self.frame.drop(columns=list(values), errors="ignore")
        return VariableRows(self.design, pd.concat([others, held], axis=1), self._training)

    def column(self, name: str, setting: Setting) -> pd.Series:
        if name in setting.variables:
            return _series(setting.variables[name], len(self))
        return self.frame[name] if name in self.frame else _series(np.nan, len(self))

    def values(self, factor: int, setting: Setting | None = None) -> Any:
        setting = setting or Setting()
        names = self.design.factors[factor].columns
        if factor in setting.factors:
            return np.repeat([setting.factors[factor]], len(self), axis=0)
        if setting.variables.keys().isdisjoint(names):
            return self._as_they_are(factor)
        if all(name in setting.variables and not isinstance(setting.variables[name], pd.Series) for name in names):
            one_row = evaluate_factor(
                self.design, factor, {name: _series(setting.variables[name], 1) for name in names}
            )
            return np.repeat(one_row, len(self), axis=0)
        return evaluate_factor(self.design, factor, {name: self.column(name, setting) for name in names})

    def _as_they_are(self, factor: int) -> Any:
        if factor not in self._values:
            definition = self.design.factors[factor]
            if definition.rowwise or self._training is None:
                columns = {name: self.column(name, Setting()) for name in definition.columns}
                self._values[factor] = evaluate_factor(self.design, factor, columns)
            else:  # Such as x > x.median(), which has values only on the rows that it was learnt from.
                self._values[factor] = self._training.factor_values(factor)
        return self._values[factor]


class TermSubset:
    """The terms and offsets that read some variables."""

    def __init__(self, design: Design, names: Collection[str]) -> None:
        roles = [design.roles[name] for name in names]
        positions = sorted({t for role in roles for t in role.terms})
        readers = {i for role in roles for i in role.factors}
        starts = np.searchsorted(design.term_of, positions)
        self.design = design
        self.terms = [design.terms[t] for t in positions]
        spans = [range(start, start + len(term.names)) for start, term in zip(starts, self.terms)]
        self.columns: Ints = np.array([j for span in spans for j in span], dtype=np.int64)
        self.offsets = [
            (side, i) for side, in_offset in enumerate(design.offset_factors) for i in in_offset if i in readers
        ]
        self.factors = sorted({i for term in self.terms for i in term.factors} | {i for _, i in self.offsets})

    def inputs(self, rows: VariableRows, setting: Setting | None = None) -> TermInputs:
        setting = setting or Setting()
        plain = {
            term.column: read_numbers(term.column, rows.column(term.column, setting))[0]
            for term in self.terms
            if term.column is not None
        }
        return TermInputs({i: rows.values(i, setting) for i in self.factors}, plain, len(rows))

    def block(self, rows: VariableRows, setting: Setting | None = None) -> ColumnBlock:
        return self.assemble(self.inputs(rows, setting))

    def assemble(self, inputs: TermInputs) -> ColumnBlock:
        x = [
            term_columns(term, inputs.factors) if term.column is None else inputs.plain[term.column]
            for term in self.terms
        ]
        return ColumnBlock(_side_by_side(x, inputs.n_rows), self._offsets(inputs))

    def _offsets(self, inputs: TermInputs) -> Floats:
        offsets = np.zeros((inputs.n_rows, self.design.n_tasks))
        for side, i in self.offsets:
            offsets[:, side] += inputs.factors[i][:, 0]
        return offsets

    def difference(self, before: TermInputs, after: TermInputs) -> tuple[Ints, ColumnBlock]:
        """The design columns that can differ between two settings, and the block of their differences."""
        columns = [np.empty(0, dtype=np.int64)]
        x = []
        start = 0
        for term in self.terms:
            if term.column is None:
                positions, change = changed_columns(term, before.factors, after.factors)
            else:
                positions = np.zeros(1, dtype=np.int64)
                change = after.plain[term.column] - before.plain[term.column]
            columns.append(self.columns[start + positions])
            x.append(change)
            start += len(term.names)
        offsets = self._offsets(after) - self._offsets(before)
        return np.concatenate(columns), ColumnBlock(_side_by_side(x, before.n_rows), offsets)

    def derivative(self, rows: VariableRows, slopes: Mapping[int, Floats]) -> ColumnBlock:
        """The block's derivative in its one variable, by the product rule, from those of the factors that move."""
        x = [np.empty((len(rows), 0))]
        offsets = np.zeros((len(rows), self.design.n_tasks))
        for term in self.terms:
            slope = np.full((len(rows), len(term.names)), float(term.column is not None))
            for moving in slopes.keys() & term.factors:
                values: Any = {i: slopes[i] if i == moving else rows.values(i) for i in term.factors}
                slope += term_columns(term, values)
            x.append(slope)
        for side, i in self.offsets:
            if i in slopes:
                offsets[:, side] += slopes[i][:, 0]
        return ColumnBlock(np.hstack(x), offsets)
