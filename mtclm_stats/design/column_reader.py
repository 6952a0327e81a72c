"""Reading the training rows' columns, and learning what their censored and missing cells count as."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.data.censoring import ABOVE, BELOW, MEASURED, Censoring, Readings, learn_censoring, read_marks
from mtclm_stats.data.columns import Columns
from mtclm_stats.data.frames import column
from mtclm_stats.data.invalid_values import raise_first
from mtclm_stats.data.labels import Label
from mtclm_stats.data.variables import Use, Variable
from mtclm_stats.design.design import in_any
from mtclm_stats.design.imputation import medians, require_values, typical_value
from mtclm_stats.design.leaks import warn_of_batches, warn_of_stray_minimum, warn_of_telling_gaps


class TrainingColumns(NamedTuple):
    """The columns as the terms see them. `gaps` and `readings` mark only rows in which some task needs the column."""

    data: Columns
    variables: dict[str, Variable]
    fills: dict[str, Label]
    gaps: dict[str, Bools]  # Of the columns in which any were filled.
    readings: dict[str, Readings]  # Of those that censored() reads.

    @property
    def n_filled(self) -> dict[str, int]:
        return {name: int(rows.sum()) for name, rows in self.gaps.items()}

    @property
    def n_censored(self) -> dict[str, list[int]]:
        return {
            name: [int((read.sides == side).sum()) for side in (BELOW, ABOVE)] for name, read in self.readings.items()
        }


@dataclass(frozen=True, kw_only=True)
class ColumnReader:
    """What the formulas want of the data's columns."""

    plain: list[str]
    variables: dict[str, Variable] = field(default_factory=dict)  # The columns that factors read.
    censorings: dict[str, Censoring] = field(default_factory=dict)
    to_fill: Mapping[str, Collection[Use]]  # The columns whose gaps are filled, with what the formulas want of each.
    readers: dict[str, Bools] = field(default_factory=dict)  # The right sides that read each column, if they differ.
    are_real: bool = False  # Whether all columns are known to be plain NumPy numbers.

    @property
    def learns(self) -> bool:
        """Whether a row's values depend on which other rows are read."""
        return bool(self.censorings or self.to_fill)

    def _needed(self, name: str, seen: Bools) -> Bools:
        return in_any(seen, self.readers[name]) if self.readers else np.asarray(seen.any(axis=1))

    def read(self, frame: pd.DataFrame, seen: Bools, weights: Floats) -> TrainingColumns:
        """`seen` says which side sees which row."""
        variables, readings = dict(self.variables), {}
        for name, censoring in self.censorings.items():
            found, needed = read_marks(name, column(frame, name), censoring), self._needed(name, seen)
            variables[name] = Variable("number", censoring=learn_censoring(name, found, censoring, weights * needed))
            readings[name] = found._replace(sides=np.where(needed, found.sides, MEASURED))
        data = Columns.of_numbers(frame, self.plain) if self.are_real else Columns.read(frame, self.plain, variables)
        if not self.to_fill:
            return TrainingColumns(data, variables, {}, {}, readings)
        fills = self._fills(data, variables, seen, weights)
        empty = {data.names[j]: rows for j, rows, _ in data.block_gaps()}
        empty |= {name: data.missing(name) for name in variables.keys() & fills.keys()}
        gaps = {
            name: rows for name in fills if name in empty and (rows := empty[name] & self._needed(name, seen)).any()
        }
        return TrainingColumns(data.filled(fills, variables), variables, fills, gaps, readings)

    def warn_of_collection(self, read: TrainingColumns, seen: Bools, cases: Floats) -> None:
        warn_of_batches(read.readings, cases)
        for name, censoring in self.censorings.items():
            if censoring.limit is None:
                warn_of_stray_minimum(name, read.readings[name])
        if read.gaps:
            totals = np.array([cases @ self._needed(name, seen) for name in read.gaps])
            warn_of_telling_gaps(list(read.gaps), np.array([cases @ rows for rows in read.gaps.values()]), totals)

    def _fills(self, data: Columns, variables: dict[str, Variable], seen: Bools, weights: Floats) -> dict[str, Label]:
        fills: dict[str, Label | None] = {}
        by_sides: dict[tuple[bool, ...], list[int]] = {}
        for j, name in enumerate(data.names):
            by_sides.setdefault(tuple(self.readers.get(name, ())), []).append(j)
        for columns in by_sides.values():
            found = medians(data.block[:, columns].T, weights * self._needed(data.names[columns[0]], seen))
            fills |= {data.names[j]: None if np.isnan(value) else value for j, value in zip(columns, found.tolist())}
        for name, variable in variables.items():
            if name in self.to_fill and variable.kind != "object":
                its_weights = weights * self._needed(name, seen)
                fills[name] = typical_value(data.others[name], variable, its_weights, self.to_fill[name])
        empty = [name for name, value in fills.items() if value is None]
        raise_first(data.unreadable(empty))
        require_values(empty)
        return {name: value for name in self.to_fill if (value := fills.get(name)) is not None}
