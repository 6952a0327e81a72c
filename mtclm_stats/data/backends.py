"""Columns of polars, Arrow and pandas' other backends, as the plain pandas columns that mean the same."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray, ExtensionDtype

from mtclm_stats.exceptions import DataError


def library_of(data: Any) -> str:
    """The package that defines an object's class. Asking this imports nothing."""
    return type(data).__module__.partition(".")[0]


def plain(series: pd.Series) -> pd.Series:
    """The column with a NumPy, nullable or categorical type."""
    if isinstance(series.dtype, pd.ArrowDtype):
        values = from_arrow(series.array.__arrow_array__())
    elif isinstance(series.array, Deferred):
        values = series.array.convert()
    elif isinstance(series.dtype, pd.SparseDtype):
        return series.sparse.to_dense()
    elif isinstance(series.dtype, np.dtype) and not series.dtype.isnative:
        return series.astype(series.dtype.newbyteorder("="))
    else:
        return series
    return values.set_axis(series.index).rename(series.name)


def from_arrow(array: Any) -> pd.Series:
    import pyarrow as pa

    kind = array.type
    if pa.types.is_dictionary(kind):
        chunks = [
            pd.Categorical.from_codes(*_dictionary(chunk), ordered=kind.ordered)
            for chunk in getattr(array, "chunks", [array])
        ]
        if not chunks:
            return pd.Series(pd.Categorical([]))
        # The fullest dictionary gives the order, where the chunks have dictionaries of their own.
        by_size = sorted((chunk.categories for chunk in chunks), key=len, reverse=True)
        categories = by_size[0].append(by_size[1:]).unique()
        return pd.concat([pd.Series(chunk.set_categories(categories)) for chunk in chunks], ignore_index=True)
    if pa.types.is_integer(kind) and array.null_count:
        return pd.Series(pd.arrays.IntegerArray(np.array(array.fill_null(0)), np.array(array.is_null())))
    return array.to_pandas()


def _dictionary(chunk: Any) -> tuple[Any, pd.Index]:
    """Codes and categories. Arrow lets a dictionary repeat a value, or hold a null."""
    renumbered, categories = pd.factorize(chunk.dictionary.to_pandas())
    return np.append(renumbered, -1)[np.asarray(chunk.indices.cast("int64").fill_null(-1))], categories


def from_polars(column: Any) -> pd.Series:
    """Without `to_pandas`, which needs pyarrow."""
    kind = type(column.dtype).__name__
    name = column.name or None
    if column.dtype.is_nested():
        raise DataError(f"Column {name!r} holds lists or other containers; give one value per cell.")
    if kind == "Enum":
        return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True), name=name)
    if kind == "Categorical":
        return pd.Series(pd.Categorical(column.to_list()), name=name)  # polars sorts these as text too.
    if kind.endswith("Int128"):
        return pd.Series(column.to_list(), name=name)
    if column.dtype.is_integer() and column.null_count():
        values = pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
        return pd.Series(values, name=name, copy=True)
    series = pd.Series(column.to_numpy(), name=name)
    zone = getattr(column.dtype, "time_zone", None)
    return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series


def polars_frame(data: Any) -> pd.DataFrame:
    eager = data.collect() if hasattr(data, "collect") else data
    columns = {}
    for column in eager.get_columns():
        simple = column.dtype.is_float() or (column.dtype.is_integer() and not column.null_count())
        if simple and "128" not in str(column.dtype):
            columns[column.name] = column.to_numpy()
        else:
            columns[column.name] = Deferred(column, np.arange(len(column)))
    return pd.DataFrame(columns)


def arrow_frame(table: Any) -> pd.DataFrame:
    """Columns other than numbers stay in Arrow's memory until they are used."""
    import pyarrow as pa

    def wrapped(kind: Any) -> pd.ArrowDtype | None:
        # pandas cannot take rows from a view, so those are converted at once.
        eager = pa.types.is_floating(kind) or pa.types.is_integer(kind) or str(kind).endswith("_view")
        return None if eager else pd.ArrowDtype(kind)

    frame = table.to_pandas(types_mapper=wrapped)
    if isinstance(frame.index.dtype, pd.ArrowDtype):
        frame.index = pd.Index(plain(frame.index.to_series()), name=frame.index.name)
    return frame


class DeferredDtype(ExtensionDtype):
    """The pandas type of a `Deferred` column."""

    name = "polars"
    type = object

    @classmethod
    def construct_array_type(cls) -> Any:
        return Deferred


class Deferred(ExtensionArray):
    """Some rows of a polars column, which is converted only if something reads it."""

    dtype = DeferredDtype()

    def __init__(self, column: Any, positions: Any) -> None:
        self._column, self._positions = column, positions

    def convert(self) -> pd.Series:
        return from_polars(self._column).iloc[self._positions]

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, index: Any) -> Any:
        positions = self._positions[index]
        return Deferred(self._column, positions) if np.ndim(positions) else self._column[int(positions)]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.asarray(self.convert(), dtype=dtype)

    def take(self, indices: Any, allow_fill: bool = False, fill_value: Any = None) -> Deferred:
        return Deferred(self._column, self._positions[np.asarray(indices, dtype=np.intp)])

    def copy(self) -> Deferred:
        return Deferred(self._column, self._positions)

    def isna(self) -> Any:
        return self.convert().isna().to_numpy()
