"""The data columns that a design reads."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.data.frames import OWN_MEMORY, column, require_distinct
from mtclm_stats.data.invalid_values import InvalidRows, not_finite
from mtclm_stats.data.labels import Label
from mtclm_stats.data.variables import Variable, conform, read_numbers

_REAL = {type(np.dtype(code)) for code in np.typecodes["AllInteger"] + np.typecodes["Float"]}


@dataclass(frozen=True)
class Columns:
    """The plain numeric columns as a block, and the others one by one in their training types.

    A cell that could not be read is empty, and `faults` says why.
    """

    names: list[str]
    block: Floats
    others: dict[str, pd.Series]
    faults: dict[str, list[InvalidRows]] = field(default_factory=dict)

    @classmethod
    def read(cls, frame: pd.DataFrame, plain: list[str], variables: dict[str, Variable]) -> Columns:
        """A column that the frame lacks is missing in every row."""
        if not frame.columns.is_unique:
            frame = frame.loc[:, frame.columns.isin([*plain, *variables])]
            require_distinct(frame.columns)
        block, faults = _read_block(frame, plain)
        others = {}
        for name, variable in variables.items():
            series = column(frame, name) if name in frame.columns else pd.Series(np.full(len(frame), np.nan))
            others[name], faults[name] = conform(name, series, variable)
        return cls(plain, block, others, faults)

    @classmethod
    def of_numbers(cls, frame: pd.DataFrame, plain: list[str]) -> Columns:
        """Like `read`, for columns that are known to be `real_columns`."""
        if plain == frame.columns.tolist():
            return cls(plain, _whole_block(frame), {})
        return cls.read(frame, plain, {})

    def __len__(self) -> int:
        return len(self.block)

    def take(self, rows: Ints) -> Columns:
        """These rows, in this order. Cells that could not be read become missing ones."""
        return Columns(self.names, self.block[rows], take_rows(self.others, rows))

    def filled(self, fills: Mapping[str, Label], variables: dict[str, Variable]) -> Columns:
        """With these values in their columns' gaps. The block changes in place."""
        for j, empty, _ in self.block_gaps():
            self.block[empty, j] = fills.get(self.names[j], np.nan)
        others = dict(self.others)
        for name in others.keys() & fills.keys():
            if (empty := self.missing(name)).any():
                others[name] = conform(name, others[name].astype(object).mask(empty, fills[name]), variables[name])[0]
        return Columns(self.names, self.block, others, self.faults)

    def unreadable(self, names: Collection[str]) -> list[InvalidRows]:
        return [fault for name in names for fault in self.faults.get(name, ())]

    def missing(self, name: str) -> Bools:
        """Where one of the `others` has no value."""
        return self._without_faults(name, self.others[name].isna().to_numpy())

    def _without_faults(self, name: str, empty: Bools) -> Bools:
        for fault in self.unreadable([name]):
            empty = empty & ~fault.rows
        return empty

    @cached_property
    def _suspect(self) -> Ints:
        """The block's columns that may hold NaN or infinity, found without a mask of the block's size."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.flatnonzero(~np.isfinite(np.ones(len(self)) @ self.block))

    def block_gaps(self) -> Iterator[tuple[int, Bools, list[InvalidRows]]]:
        """For each column of the block that has gaps: its position, its missing rows and its invalid ones."""
        for j in self._suspect.tolist():
            name = self.names[j]
            values = self.block[:, j]
            faults = [*self.unreadable([name]), not_finite(name, np.isinf(values))]
            yield j, self._without_faults(name, np.isnan(values)), faults

    def finite_block(self) -> Floats:
        """The block, with NaN in place of infinite values."""
        if any(np.isinf(self.block[:, j]).any() for j in self._suspect):
            return np.where(np.isinf(self.block), np.nan, self.block)
        return self.block


def take_rows(columns: dict[str, pd.Series], rows: Ints) -> dict[str, pd.Series]:
    return {name: series.iloc[rows].reset_index(drop=True) for name, series in columns.items()}


def real_columns(frame: pd.DataFrame) -> Bools:
    """Which columns are plain NumPy numbers, which need no inspection."""
    dtypes = frame.dtypes.to_numpy()
    return np.fromiter(map(_REAL.__contains__, map(type, dtypes)), bool, dtypes.size)


def _whole_block(frame: pd.DataFrame) -> Floats:
    block = frame.to_numpy(dtype=float, copy=OWN_MEMORY not in frame.attrs)
    block.flags.writeable = True
    return block


def _read_block(frame: pd.DataFrame, names: list[str]) -> tuple[Floats, dict[str, list[InvalidRows]]]:
    place = {name: j for j, name in enumerate(frame.columns.tolist())}
    positions = np.array([place.get(name, -1) for name in names], dtype=np.int64)
    real = np.append(real_columns(frame), False)[positions]
    if real.all():
        contiguous = positions.size and (np.diff(positions) == 1).all()
        if not (contiguous and positions.size == frame.shape[1]):
            frame = frame.iloc[:, positions[0] : positions[-1] + 1] if contiguous else frame.iloc[:, positions]
        return _whole_block(frame), {}
    block = np.empty((len(frame), positions.size), order="F")
    faults = {}
    block[:, real] = frame.iloc[:, positions[real]].to_numpy(dtype=float)
    block[:, positions < 0] = np.nan
    for j in np.flatnonzero(~real & (positions >= 0)):
        block[:, j], faults[names[j]] = read_numbers(names[j], column(frame, names[j]))
    return block, faults
