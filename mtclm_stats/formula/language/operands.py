"""The values that an expression computes with: constants, and values that vary by row."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Ints

Keywords = dict[str, Any]


@dataclass(frozen=True)
class Labelled:
    """What C(...) gives: values that are labels, whatever their type."""

    data: Any
    contrast: Any = None
    levels: Any = None


@dataclass(frozen=True)
class PerRow:
    """A value in the `rows` that have one. `data` holds those rows only, so no operation meets a missing value."""

    data: Any
    rows: Bools

    @property
    def ndim(self) -> int:
        return getattr(self.data, "ndim", 1)

    @property
    def width(self) -> int:
        return int(np.prod(np.shape(self.data)[1:])) if self.ndim > 1 else 1

    @cached_property
    def kind(self) -> str:
        return kind_of(self.data)

    @property
    def void(self) -> bool:
        """Whether it has no rows and no type either, so that it can stand beside any other value."""
        return not self.rows.any() and self.kind == "O"

    def on(self, rows: Bools) -> Any:
        """The data in some of its rows."""
        kept = rows[self.rows]
        return self.data if kept.all() else take(self.data, np.flatnonzero(kept))

    def within(self, rows: Bools) -> PerRow:
        return PerRow(self.on(rows & self.rows), rows & self.rows)

    def mask(self, flags: Any) -> Bools:
        """Flags for its own rows as flags for all rows."""
        out = np.zeros(self.rows.size, dtype=bool)
        out[self.rows] = flags
        return out

    def with_holes(self) -> Any:
        """The data in all rows, as pandas would hold them: NaN where they are missing."""
        if self.rows.all():
            return self.data
        table = pd.DataFrame(self.data) if self.ndim > 1 else pd.Series(self.data)
        table = table.set_axis(np.flatnonzero(self.rows)).reindex(pd.RangeIndex(self.rows.size))
        return table.to_numpy() if isinstance(self.data, np.ndarray) else table

    def padded(self) -> Any:
        """The data in all rows and in their own type, with any value where they are missing."""
        if not self.rows.any() and self.kind in "iub":
            return np.zeros(self.rows.size, dtype=self.data.dtype)
        if self.rows.all() or not self.rows.any():
            return self.with_holes()
        return take(self.data, np.maximum(np.cumsum(self.rows) - 1, 0))


def nowhere(n_rows: int, dtype: Any = object) -> PerRow:
    return PerRow(pd.Series([], dtype=dtype), np.zeros(n_rows, dtype=bool))


def take(data: Any, positions: Ints) -> Any:
    if isinstance(data, Labelled):
        return replace(data, data=take(data.data, positions))
    if isinstance(data, pd.Series | pd.DataFrame):
        return data.iloc[positions].reset_index(drop=True)
    return data[positions]


def varying(value: Any) -> Iterator[PerRow]:
    """The parts of a value, or of a list of arguments, that vary by row."""
    if isinstance(value, PerRow):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            if isinstance(item, PerRow | list | tuple | dict):
                yield from varying(item)


def is_constant(value: Any) -> bool:
    return next(varying(value), None) is None


def substitute(value: Any, data_of: Callable[[PerRow], Any]) -> Any:
    """The value with plain data in place of each part that varies by row."""
    if isinstance(value, PerRow):
        return data_of(value)
    if is_constant(value):
        return value
    if isinstance(value, dict):
        return {key: substitute(item, data_of) for key, item in value.items()}
    return type(value)(substitute(item, data_of) for item in value)


def common_rows(*values: Any) -> Bools:
    return np.all([part.rows for part in varying(values)], axis=0)


def rowwise(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call a function that treats each row on its own, on the rows that have all its arguments."""
    if is_constant([args, kwargs]):
        return function(*args, **kwargs)
    rows = common_rows(args, kwargs)
    args, kwargs = substitute((args, kwargs), lambda part: part.on(rows))
    try:
        # Even without rows, for the type: what follows must not compute otherwise because this value is missing.
        result = function(*args, **kwargs)
    except Exception:
        if rows.any():
            raise
        return nowhere(rows.size)
    if isinstance(result, tuple):
        return tuple(PerRow(tidy(item), rows) for item in result)
    return PerRow(tidy(result), rows)


def tidy(data: Any) -> Any:
    """Numbers and booleans in NumPy's types, with integers wide enough for arithmetic, and text as objects."""
    if isinstance(data, pd.Index | pd.api.extensions.ExtensionArray) and not isinstance(data, pd.Categorical):
        data = pd.Series(data)
    if not isinstance(data, pd.Series | np.ndarray):
        return data
    dtype = data.dtype
    if isinstance(dtype, pd.StringDtype):
        return data.astype(object)
    if dtype.kind in "fiub" and not isinstance(dtype, np.dtype):
        dtype = np.dtype(float) if dtype.kind != "f" and pd.isna(data).any() else dtype.numpy_dtype
        data = data.astype(dtype)
    if dtype == np.dtype(object) and data.ndim == 1:
        content = pd.api.types.infer_dtype(data, skipna=False)
        if content in ("boolean", "integer", "floating", "mixed-integer-float"):
            return data.astype({"boolean": bool, "integer": np.int64}.get(content, float))
    if dtype.kind in "iu" and dtype != np.int64:
        return data.astype(np.int64 if data.size == 0 or data.max() < 2**63 else float)
    return data


def kind_of(data: Any) -> str:
    """NumPy's letter for the type of a value, but "U" for text, "S" for bytes and "C" for a categorical."""
    if isinstance(data, PerRow):
        return data.kind
    if isinstance(getattr(data, "dtype", None), pd.CategoricalDtype):
        return "C"
    if isinstance(data, pd.Timestamp | pd.Timedelta):
        return "M" if isinstance(data, pd.Timestamp) else "m"
    array = data if isinstance(data, pd.Series | np.ndarray) else np.asarray(data)
    if array.dtype == object and array.ndim == 1:
        return {"string": "U", "bytes": "S"}.get(pd.api.types.infer_dtype(array, skipna=True), "O")
    return array.dtype.kind


def number_type(*operands: Any) -> Any:
    """The type that holds all these operands, if they are numbers.

    pandas widens a column only if the values at hand call for it, which would let one row change another's rounding.
    """
    given = [operand for operand in operands if operand is not None]
    if not all(kind_of(operand) in "fiu" for operand in given):
        return None
    plain = (operand.data if isinstance(operand, PerRow) else operand for operand in given)
    return np.result_type(*(data if np.isscalar(data) else np.asarray(data).dtype for data in plain))


def is_missing_constant(value: Any) -> bool:
    return pd.api.types.is_scalar(value) and bool(pd.isna(value))
