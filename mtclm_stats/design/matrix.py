"""The design: everything needed to turn rows of data into the model's columns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.design.columns import Columns, Variable, require_finite
from mtclm_stats.design.factors import Factor
from mtclm_stats.design.frames import array_frame, as_frame, has_names
from mtclm_stats.design.labels import suggestion
from mtclm_stats.design.terms import Term, part_columns, require_size
from mtclm_stats.exceptions import DataError, FormulaError


@dataclass(frozen=True)
class Design:
    formula: str | None  # None for a model built from arrays.
    terms: list[Term]
    factors: list[Factor]
    variables: dict[str, Variable]  # The columns that the factors read.
    inputs: list[str]  # Without a formula: the columns of an array, in order.
    named: bool = True  # Whether those names are the user's own.

    @cached_property
    def names(self) -> list[str]:
        return [name for term in self.terms for name in term.names]

    @cached_property
    def index(self) -> pd.Index:
        return pd.Index(self.names)

    @cached_property
    def plain(self) -> list[str]:
        return [term.column for term in self.terms if term.column is not None]

    @cached_property
    def term_of(self) -> Ints:
        """Each column's position in `terms`."""
        return np.repeat(np.arange(len(self.terms)), [len(term.names) for term in self.terms])

    def term_variables(self, term: Term) -> set[str]:
        if term.column is not None:
            return {term.column}
        return {name for part in term.parts for i, _ in part for name in self.factors[i].columns}

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        by_variable: dict[str, list[int]] = {}
        by_name: dict[str, list[int]] = {}
        start = 0
        for term in self.terms:
            span = list(range(start, start + len(term.names)))
            if len(variables := self.term_variables(term)) == 1:
                by_variable.setdefault(variables.pop(), []).extend(span)
            by_name |= {name: [j] for name, j in zip(term.names, span)} | {term.name: span}
            start += len(span)
        return by_variable | by_name

    def locate(self, name: str, option: str) -> list[int]:
        """The design columns of a term, of a column, or of the terms that use one variable alone."""
        known = self._positions
        if name in known:
            return known[name]

        def bare(text: str) -> str:
            return "".join(text.split()).replace("'", '"').strip("`")

        alike = [key for key in known if bare(str(name)) in (bare(key), bare(f'Q("{key}")'))]
        if len(alike) != 1:
            raise ValueError(
                f"{option} names {name!r}, which is not a term or column of the model.{suggestion(str(name), known)}"
            )
        return known[alike[0]]

    def factor_values(self, data: Columns) -> list[Any]:
        for factor in self.factors:
            if not factor.rowwise:
                raise FormulaError(
                    f"{factor.name} depends on the other rows of the data, so it would mean something else on "
                    "new rows. Refit with center(x) or standardize(x), or with a column computed beforehand."
                )
        return [factor.encode(factor.raw(data, self.variables)) for factor in self.factors]

    def assemble(self, data: Columns, values: list[Any]) -> Floats:
        """The design matrix of complete rows, given their factors' values."""
        data.require_finite()
        if len(self.plain) == len(self.terms):
            return data.block
        require_size(len(data), len(self.names))
        out, start, plain = np.empty((len(data), len(self.names)), order="F"), 0, []
        for term in self.terms:
            if term.column is not None:
                plain.append(start)
                start += 1
            for part in term.parts:
                block = part_columns(part, values)
                if len(part) > 1:
                    require_finite(term.name, block)
                out[:, start : start + block.shape[1]] = block
                start += block.shape[1]
        out[:, plain] = data.block
        return out

    def frame(self, new: Any) -> pd.DataFrame:
        """New data as a frame with the training names."""
        if self.formula is not None:
            return as_frame(new)
        if isinstance(new, pd.Series) and len(self.inputs) == 1 and self.inputs[0] not in new.index:
            return new.to_frame(self.inputs[0])
        if not has_names(new):
            return array_frame(new, self.inputs)
        frame = as_frame(new)
        if not self.named and not frame.columns.isin(self.inputs).any():
            if frame.shape[1] != len(self.inputs):
                raise DataError(f"The model has {len(self.inputs)} predictors, but the data have {frame.shape[1]}.")
            frame.columns = self.inputs
        return frame

    def transform(self, frame: pd.DataFrame) -> tuple[Floats, Ints]:
        """The design matrix of a frame's complete rows, and their positions."""
        require_size(len(frame), len(self.names))
        data = Columns.read(frame, self.plain, self.variables)
        rows = complete_rows(len(frame), data.missing().values())
        if not rows.size:
            return np.empty((0, len(self.names))), rows
        data = data if rows.size == len(frame) else data.take(rows)
        return self.assemble(data, self.factor_values(data)), rows


def complete_rows(n_rows: int, masks: Iterable[Any]) -> Ints:
    incomplete = np.zeros(n_rows, dtype=bool)
    for mask in masks:
        incomplete |= mask
    return np.flatnonzero(~incomplete)
