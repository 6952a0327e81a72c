"""The factors of a formula's terms, as numbers or as level codes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy.builtins import C

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.design.columns import Columns, take_rows
from mtclm_stats.design.expression import Expression, columns_of
from mtclm_stats.design.gaps import Fault, bad_labels, not_finite, raise_first, unseen_level
from mtclm_stats.design.labels import Label, as_label, factorize, loose, match
from mtclm_stats.design.variables import Variable, quoted
from mtclm_stats.exceptions import DataError, DataWarning, FormulaError, listing, warn
from mtclm_stats.limits import MAX_FACTOR_LEVELS

_Box = type(C(0))


class Coded(NamedTuple):
    """A factor on some rows: a matrix with NaN in its gaps, or level codes with −1."""

    values: Any
    missing: Bools
    faults: list[Fault]


@dataclass
class Factor:
    """A data column or an expression. It is categorical if it has `levels`, and else `width` numbers."""

    name: str
    source: str | Expression
    levels: tuple[Label, ...] | None = None
    width: int = 1
    rowwise: bool = True  # Whether a row's value is independent of the other rows.

    @property
    def columns(self) -> list[str]:
        """The data columns that it reads."""
        return columns_of(self.source)

    def missing(self, data: Columns, rows: Bools, weights: Floats) -> Bools:
        return np.any([data.missing(name) for name in self.columns], axis=0) & rows

    def _raw(self, data: Columns, rows: Ints, weights: Floats | None = None) -> Any:
        own = take_rows({name: data.others[name] for name in self.columns}, rows)
        own = {name: s.astype(bool) if s.dtype == "boolean" else s for name, s in own.items()}
        value = own[self.source] if isinstance(self.source, str) else self.source.evaluate(own, weights)
        shape = np.shape(value.data if isinstance(value, _Box) else value)
        if shape[:1] != (len(rows),) or len(shape) > 2:
            raise FormulaError(f"{self.name} must give one value or one row of values per row of the data.")
        return value

    def learn(self, data: Columns, variables: dict[str, Variable], own: Bools, weights: Floats) -> tuple[Any, Any]:
        """Fix the levels or width from the `own` rows; return the coded values of all rows, and any contrast."""
        rows = np.flatnonzero(own)
        value = self._raw(data, rows, weights[rows])
        boxed = isinstance(value, _Box)
        inner = value.data if boxed else value
        if (
            boxed
            or isinstance(getattr(inner, "dtype", 0), pd.CategoricalDtype)
            or np.asarray(inner).dtype.kind not in "fiu"
        ):
            if np.ndim(inner) != 1:
                raise FormulaError(f"{self.name} gives several columns of labels; write one term for each.")
            whole = all(variables[name].kind == "integer" for name in self.columns)
            declared = value.levels if boxed else None
            self.levels = self._levels(inner, whole) if declared is None else tuple(map(as_label, declared))
            if len(set(self.levels)) < len(self.levels):
                raise FormulaError(f"{self.name} lists a level twice.")
            self._check_levels(rows.size, on_purpose=boxed, repeated=bool((weights > 1).any()))
        else:
            self.width = np.shape(inner)[1] if np.ndim(inner) == 2 else 1
        coded, faults = self._encode(value)
        raise_first(faults)
        if not isinstance(self.source, str):
            self.rowwise = all(self._agrees(data, rows, coded, start) for start in (0, 1))
        if not own.all():
            everywhere = self.evaluate(data, own).values
            everywhere[rows] = coded
            coded = everywhere
        return coded, value.contrast if boxed else None

    @staticmethod
    def _levels(values: Any, whole: bool) -> tuple[Label, ...]:
        series = pd.Series(values)
        if series.dtype.kind == "b":
            return False, True
        labels = factorize(series)[1]
        if isinstance(series.dtype, pd.CategoricalDtype):
            present = set(labels)
            return tuple(label for label in map(as_label, series.cat.categories) if label in present)
        if whole and all(isinstance(label, float) and label.is_integer() for label in labels):
            labels = [int(label) for label in labels]
        return tuple(sorted(labels, key=lambda label: (isinstance(label, str), label)))

    def _check_levels(self, n_rows: int, on_purpose: bool, repeated: bool) -> None:
        levels, column = self.levels or (), quoted(self.columns[0])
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
        spellings: dict[object, list[Label]] = {}
        for level in levels:
            spellings.setdefault(loose(level), []).append(level)
        alike = [level for group in spellings.values() if len(group) > 1 for level in group]
        if alike:
            warn(
                f"{self.name} has labels that differ only in case, spaces or spelling of a number: "
                f"{listing(alike)}. They are separate levels; to merge them, use .str.strip().str.lower().",
                DataWarning,
            )

    def _agrees(self, data: Columns, rows: Ints, coded: Any, start: int) -> bool:
        few = np.arange(start, min(rows.size, 60), 2)
        if not few.size:
            return True
        try:
            alone = self._encode(self._raw(data, rows[few]))[0]
        except ValueError:
            return False
        return np.allclose(alone, coded[few], rtol=1e-9, atol=1e-12 * np.abs(coded).max())

    def evaluate(self, data: Columns, needed: Bools) -> Coded:
        n = len(data)
        values = np.full((n, self.width), np.nan) if self.levels is None else np.full(n, -1)
        missing, faults = np.any([data.missing(name) for name in self.columns], axis=0), data.unreadable(self.columns)
        usable = ~np.any([missing, *(fault.rows for fault in faults)], axis=0)
        if not self.rowwise:
            error = FormulaError(
                f"{self.name} depends on the other rows of the data, so it would mean something else on "
                "new rows. Refit with center(x) or standardize(x), or with a column computed beforehand."
            )
            return Coded(values, missing, [Fault(usable, lambda _: error)])
        for rows in np.flatnonzero(usable & needed), np.flatnonzero(usable & ~needed):
            if rows.size:
                try:
                    values[rows], found = self._encode(self._raw(data, rows))
                except ValueError as failure:
                    found = [Fault(np.ones(rows.size, dtype=bool), lambda _, e=failure: e)]  # type: ignore[misc]
                faults += [fault.spread(rows, n) for fault in found]
        return Coded(values, missing, faults)

    def _encode(self, value: Any) -> tuple[Any, list[Fault]]:
        inner = value.data if isinstance(value, _Box) else value
        if self.levels is None:
            numbers = np.array(inner, dtype=float).reshape(len(inner), self.width)
            bad = ~np.isfinite(numbers).all(axis=1)
            numbers[bad] = np.nan
            return numbers, [not_finite(self.name, bad)]
        codes, labels = factorize(pd.Series(inner))
        positions = match(labels, self.levels, ignore_case=False)
        undefined = Fault(
            codes < 0,
            lambda hit: DataError(f"{self.name} is undefined in {hit.sum()} complete rows. Give them a level."),
        )
        unseen = bad_labels(codes, labels, positions < 0, partial(unseen_level, self.name, self.levels))
        return np.append(positions, -1)[codes], [undefined, unseen]
