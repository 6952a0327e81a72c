"""The factors of a formula's terms, as numbers or as level codes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from patsy.builtins import C

from mtclm_stats._typing import Floats
from mtclm_stats.design.columns import Columns, Variable, quoted, require_finite, unseen_level
from mtclm_stats.design.expression import Expression, columns_of
from mtclm_stats.design.labels import Label, as_label, factorize, loose, match
from mtclm_stats.exceptions import DataError, DataWarning, FormulaError, listing, warn
from mtclm_stats.limits import MAX_FACTOR_LEVELS

_Box = type(C(0))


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

    def raw(self, data: Columns, variables: dict[str, Variable], weights: Floats | None = None) -> Any:
        """The factor's value as the formula gives it."""
        own = {name: data.others[name] for name in self.columns}
        own = {name: s.astype(bool) if variables[name].kind == "boolean" else s for name, s in own.items()}
        value = own[self.source] if isinstance(self.source, str) else self.source.evaluate(own, weights)
        shape = np.shape(value.data if isinstance(value, _Box) else value)
        if shape[:1] != (len(data),) or len(shape) > 2:
            raise FormulaError(f"{self.name} must give one value or one row of values per row of the data.")
        return value

    def learn(self, data: Columns, variables: dict[str, Variable], weights: Floats) -> tuple[Any, Any]:
        """Fix the levels or width from the training rows; return the coded values and any contrast."""
        value = self.raw(data, variables, weights)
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
            self._check_levels(len(data), on_purpose=boxed, repeated=bool((weights > 1).any()))
        else:
            self.width = np.shape(inner)[1] if np.ndim(inner) == 2 else 1
        coded = self.encode(value)
        if not isinstance(self.source, str):
            self.rowwise = all(self._agrees(data, variables, coded, start) for start in (0, 1))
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

    def _agrees(self, data: Columns, variables: dict[str, Variable], coded: Any, start: int) -> bool:
        """Whether a few rows get the same value on their own, which ``x - x.mean()`` would not."""
        rows = np.arange(start, min(len(data), 60), 2)
        if not rows.size:
            return True
        few = Columns([], np.empty((len(data), 0)), {name: data.others[name] for name in self.columns}).take(rows)
        try:
            alone = self.encode(self.raw(few, variables))
        except ValueError:
            return False
        return np.allclose(alone, coded[rows], rtol=1e-9, atol=1e-12 * np.abs(coded).max())

    def encode(self, value: Any) -> Any:
        """Level codes, or a matrix of finite numbers."""
        inner = value.data if isinstance(value, _Box) else value
        if self.levels is None:
            numbers = np.asarray(inner, dtype=float).reshape(len(inner), self.width)
            require_finite(self.name, numbers)
            return numbers
        codes, labels = factorize(pd.Series(inner))
        if (codes < 0).any():
            raise DataError(f"{self.name} is undefined in {(codes < 0).sum()} complete rows. Give them a level.")
        positions = match(labels, self.levels, ignore_case=False)
        if (positions < 0).any():
            raise unseen_level(self.name, [labels[i] for i in np.flatnonzero(positions < 0)], self.levels)
        return positions[codes]
