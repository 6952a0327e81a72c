"""The factors of a formula's terms, as numbers or as level codes."""

from __future__ import annotations

import ast
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.data.columns import Columns, take_rows
from mtclm_stats.data.invalid_values import InvalidRows, bad_labels, not_finite, raise_first, unseen_level
from mtclm_stats.data.labels import Label, as_label, as_number, distinct, factorize, match, warn_of_alike_labels
from mtclm_stats.data.variables import Variable, quoted, read_numbers, require_labels
from mtclm_stats.exceptions import DataError, FormulaError, listing
from mtclm_stats.formula import row_independence
from mtclm_stats.formula.expression import Evaluation, Expression, columns_of, known_rows
from mtclm_stats.formula.language import smooth
from mtclm_stats.formula.language.operands import Labelled, PerRow, kind_of
from mtclm_stats.limits import MAX_FACTOR_LEVELS

_MOST_ATTEMPTS = 200  # To find the rows on which an expression raises.


class Coded(NamedTuple):
    """A factor on some rows: a matrix with NaN in its gaps, or level codes with −1."""

    values: Any
    missing: Bools
    faults: list[InvalidRows]


@dataclass
class Factor:
    """A data column or an expression. It is categorical if it has `levels`, and else `width` numbers."""

    name: str
    source: str | Expression
    levels: tuple[Label, ...] | None = None
    width: int = 1

    @property
    def columns(self) -> list[str]:
        """The data columns that it reads."""
        return columns_of(self.source)

    @property
    def rowwise(self) -> bool:
        """Whether a row's value is independent of the other rows."""
        return isinstance(self.source, str) or self.source.rowwise

    @property
    def is_basis(self) -> bool:
        """Whether its columns are the pieces of one curve, as those of a spline or of poly() are."""
        return self.width > 1 and not isinstance(self.source, str) and bool(self.source.states)

    @property
    def has_smooth(self) -> bool:
        """Whether it calls the library's s(). In a design, it then is that call and a term of its own."""
        return not isinstance(self.source, str) and any(value is smooth.s for value in self.source.scope.values())

    def _own(self, data: Columns, rows: Ints) -> dict[str, pd.Series]:
        columns = {name: data.others[name] for name in self.columns}
        return columns if rows.size == len(data) else take_rows(columns, rows)

    def _surely_missing(self, data: Columns) -> Bools:
        if not isinstance(self.source, str) and self.source.selective:
            return np.zeros(len(data), dtype=bool)
        return np.any([data.missing(name) for name in self.columns], axis=0)

    def missing(self, data: Columns, among: Bools, weights: Floats) -> Bools:
        """Those of the training rows `among` in which it has no value. Invalid values do not count."""
        if isinstance(self.source, str) or not self.source.selective:
            return self._surely_missing(data) & among
        rows = np.flatnonzero(among & ~_in_any(data.unreadable(self.columns), len(data)))
        missing = np.zeros(len(data), dtype=bool)
        if rows.size:
            found = self.source.evaluate(self._own(data, rows), weights=np.nan_to_num(weights[rows]))
            missing[rows] = ~found.value.rows & ~_in_any(found.faults, rows.size)
        return missing

    def learn(
        self, data: Columns, variables: dict[str, Variable], its_rows: Bools, weights: Floats, *, counts: bool = True
    ) -> tuple[Any, Any]:
        """Fix the levels or width from the `own` rows; return the coded values of all rows, and any contrast."""
        rows = np.flatnonzero(its_rows)
        columns = self._own(data, rows)
        if isinstance(self.source, str):
            found = _column(columns[self.source])
        else:
            found = row_independence.learn(self.source, columns, weights[rows])
        raise_first([*found.faults, not_finite(self.name, ~found.value.rows & ~_in_any(found.faults, rows.size))])
        value = found.value.data
        if self._is_categorical(value):
            whole = all(variables[name].kind == "integer" for name in self.columns)
            self.levels = self._levels(value, whole)
            repeated = counts and bool((weights > 1).any())
            self._check_levels(rows.size, on_purpose=isinstance(value, Labelled), repeated=repeated)
        else:
            self.width = found.value.width
        coded = self._encode(found)
        raise_first(coded.faults)
        if self.levels is not None and not isinstance(value, Labelled):
            require_labels(self.name, self.levels, coded.values)
        values = coded.values
        if not its_rows.all():
            values = self.evaluate(data, its_rows).values
            values[rows] = coded.values
        return values, value.contrast if isinstance(value, Labelled) else None

    def _is_categorical(self, value: Any) -> bool:
        if isinstance(value, Labelled):
            return True
        kind = kind_of(value)
        if kind in "Mmc":
            raise FormulaError(
                f"{self.name} gives dates, durations or complex numbers. Convert them to real numbers, as in "
                "I((end - start).dt.days), or write C(...) around them for a factor."
            )
        if kind in "UO" and np.ndim(value) == 1 and self._mends_values():
            return not all(as_number(label) is not None for label in factorize(pd.Series(value))[1])
        return kind not in "fiu" and not (kind == "b" and np.ndim(value) == 2)

    def _mends_values(self) -> bool:
        """Whether it is like x.replace('<0.01', 0.005), which leaves numerals that stand for numbers."""
        match None if isinstance(self.source, str) else self.source.tree.body:
            case ast.Call(func=ast.Attribute(attr="replace" | "where" | "mask" | "fillna")):
                return True
        return False

    def _levels(self, value: Any, whole: bool) -> tuple[Label, ...]:
        inner = value.data if isinstance(value, Labelled) else value
        if np.ndim(inner) != 1:
            raise FormulaError(f"{self.name} gives several columns of labels; write one term for each.")
        if isinstance(value, Labelled) and value.levels is not None:
            declared = tuple(map(as_label, value.levels))
            if len(set(declared)) < len(declared):
                raise FormulaError(f"{self.name} lists a level twice.")
            return declared
        series = pd.Series(inner)
        if series.dtype.kind == "b":
            return False, True
        _, labels, values = distinct(series)
        if isinstance(series.dtype, pd.CategoricalDtype):
            present = set(labels)
            return tuple(label for label in distinct(series.cat.categories)[1] if label in present)
        if whole and all(isinstance(label, float) and label.is_integer() for label in labels):
            labels = [int(label) for label in labels]
        try:
            return tuple(labels[k] for k in sorted(range(len(labels)), key=values.__getitem__))
        except TypeError:
            return tuple(sorted(labels, key=lambda label: (isinstance(label, str), label)))

    def _check_levels(self, n_rows: int, on_purpose: bool, repeated: bool) -> None:
        levels = self.levels or ()
        column = quoted(self.columns[0])
        if len(levels) == n_rows > 2 and not on_purpose and not repeated:
            raise DataError(
                f"Column {self.name!r} has different text in every row ({listing(levels, 2)}), like an "
                f"identifier. Leave it out with '- {column}'."
            )
        if len(levels) > MAX_FACTOR_LEVELS:
            raise DataError(
                f"{self.name} has {len(levels):,} levels; the limit is {MAX_FACTOR_LEVELS:,}. Merge rare "
                f"levels, or leave it out with '- {column}'."
            )
        warn_of_alike_labels(self.name, levels, "levels")

    def evaluate(self, data: Columns, needed: Bools) -> Coded:
        """The factor on new rows. A row that makes its code raise costs no other row its value."""
        n_rows = len(data)
        faults = data.unreadable(self.columns)
        values, missing = self._empty(n_rows), self._surely_missing(data)
        usable = np.flatnonzero(~missing & ~_in_any(faults, n_rows))
        pending = [usable] if usable.size else []
        attempts = 0
        while pending:
            rows = pending.pop()
            attempts = attempts + 1
            try:
                coded = self._encode(self._on_new_rows(self._own(data, rows)))
            except ValueError as error:
                wanted = needed[rows]
                if (
                    isinstance(error, row_independence.RowDependence)
                    or wanted.all()
                    or rows.size == 1
                    or attempts > _MOST_ATTEMPTS
                ):
                    faults.append(_raised(error, rows.size).spread(rows, n_rows))
                else:
                    pending += [rows[~wanted], rows[wanted]] if wanted.any() else np.array_split(rows, 2)
                continue
            values[rows], missing[rows] = coded.values, coded.missing
            faults += [fault.spread(rows, n_rows) for fault in coded.faults]
        return Coded(values, missing, faults)

    def _on_new_rows(self, columns: dict[str, pd.Series]) -> Evaluation:
        if isinstance(self.source, str):
            return _column(columns[self.source])
        return row_independence.evaluate(self.source, columns, self.width)

    def _empty(self, n_rows: int) -> Any:
        return np.full((n_rows, self.width), np.nan) if self.levels is None else np.full(n_rows, -1)

    def _encode(self, found: Evaluation) -> Coded:
        n_rows = found.value.rows.size
        failed = _in_any(found.faults, n_rows)
        value = found.value.within(~failed)
        values = self._empty(n_rows)
        faults = list(found.faults)
        if value.rows.any():
            values[value.rows], among_known = (
                self._numbers(value) if self.levels is None else self._codes(value, self.levels)
            )
            faults += [fault.spread(np.flatnonzero(value.rows), n_rows) for fault in among_known]
        return Coded(values, ~found.value.rows & ~failed, faults)

    def _numbers(self, value: PerRow) -> tuple[Floats, list[InvalidRows]]:
        if isinstance(value.data, Labelled) or value.width != self.width or kind_of(value) in "Mmc":
            raise FormulaError(f"{self.name} must give {self.width} columns of numbers, as it did in training.")
        numbers = value.data
        faults = list[InvalidRows]()
        if value.ndim == 1 and kind_of(value) not in "fiub":
            numbers, faults = read_numbers(self.name, pd.Series(numbers))
        numbers = np.array(numbers, dtype=float).reshape(-1, self.width)
        bad = ~np.isfinite(numbers).all(axis=1)
        numbers[bad] = np.nan
        return numbers, [*faults, not_finite(self.name, bad)]

    def _codes(self, value: PerRow, levels: tuple[Label, ...]) -> tuple[Ints, list[InvalidRows]]:
        def undefined(hit: Bools) -> DataError:
            return DataError(
                f"{self.name} is undefined in {hit.sum()} complete rows. Give them a level (with wider bins, or "
                "more keys in a mapping), or set them to missing."
            )

        codes, labels = factorize(pd.Series(value.data.data if isinstance(value.data, Labelled) else value.data))
        positions = match(labels, levels, ignore_case=False)
        unseen = bad_labels(codes, labels, positions < 0, partial(unseen_level, self.name, levels))
        return np.append(positions, -1)[codes], [InvalidRows(codes < 0, undefined), unseen]


def _column(series: pd.Series) -> Evaluation:
    return Evaluation(known_rows(series, series.notna().to_numpy()), [])


def _in_any(faults: list[InvalidRows], n_rows: int) -> Bools:
    return np.any([np.zeros(n_rows, dtype=bool), *(fault.rows for fault in faults)], axis=0)


def _raised(error: ValueError, n_rows: int) -> InvalidRows:
    return InvalidRows(np.ones(n_rows, dtype=bool), lambda _: error)
