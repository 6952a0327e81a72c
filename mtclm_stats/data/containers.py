"""Recognising the user's data: a `Table` of named columns, an `Array` of one type, or a `Pair` of both.

`recognise` holds the list of containers. All later steps see only those three kinds, so names, labels and masks are
read here or not at all. None of the containers' own libraries is imported.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mtclm_stats.core.tiles import HdfDataset, dense, plain_tile, unmasked
from mtclm_stats.data.backends import arrow_frame, library_of, polars_frame
from mtclm_stats.data.frames import (
    OPTIONAL_LABELS,
    OWN_MEMORY,
    as_series,
    computed,
    has_index,
    has_labels,
    require_distinct,
    require_size,
)
from mtclm_stats.exceptions import DataError

# An object that has one of these holds more than its numbers, which NumPy would drop.
_NAMES_OR_MASKS = ("columns", "colnames", "column_names", "dims", "coords", "axes", "index", "var_names", "mask")


@dataclass(frozen=True)
class Table:
    """Named columns of any types. They are converted on first use, so that their size can be checked before."""

    data: Any
    convert: Callable[[Any], pd.DataFrame]

    @cached_property
    def shape(self) -> tuple[int, int]:
        return table_shape(self.data)

    @cached_property
    def frame(self) -> pd.DataFrame:
        """With text names, and numbers in this machine's byte order."""
        try:
            frame = self.convert(self.data)
        except DataError:
            raise
        except ValueError as error:
            raise DataError(f"The data do not form a table ({error}). Give columns of equal length.") from None
        if frame.columns.inferred_type != "string":
            frame.columns = [str(name) for name in frame.columns]
        for dtype in frame.dtypes.unique():
            if isinstance(dtype, np.dtype) and not dtype.isnative:
                frame = frame.astype(dict.fromkeys(frame.columns[frame.dtypes == dtype], dtype.newbyteorder("=")))
        if not isinstance(self.data, pd.DataFrame) and (self._has_index or has_labels(frame.index)):
            frame.attrs[OPTIONAL_LABELS] = True
        return frame

    @property
    def by_label(self) -> bool:
        """Whether the rows' labels are the user's own, so that a Series beside them is matched by its index."""
        return self._has_index or has_labels(self.frame.index)

    @property
    def _has_index(self) -> bool:
        """Even an index that counts from 0 then says which row is which. That of one row names its columns."""
        if self.convert is _one_row:
            return False
        return any(map(has_index, self.data.values() if isinstance(self.data, Mapping) else [self.data]))


@dataclass(frozen=True)
class Array:
    """Values of one type: in NumPy, in SciPy's sparse formats, or in an array that gives those when it is sliced."""

    values: Any
    names: Any = None  # Of the columns.
    labels: pd.Index | None = None  # Of the rows.
    library: str = ""  # That of a container around the values.

    @property
    def shape(self) -> tuple[int, int]:
        return table_shape(self.values)

    @property
    def by_label(self) -> bool:
        return self.labels is not None

    @property
    def insists_on_labels(self) -> bool:
        """Whether rows beside these need the same labels, and cannot be matched by position for lack of any."""
        return self.library in ("pandas", "anndata")

    def without_counted_names(self) -> Array:
        """xarray numbers the columns of a frame that had no names. Such numbers give way to any other names."""
        is_counted = self.library == "xarray" and self.names is not None and not has_labels(self.names)
        return replace(self, names=None) if is_counted else self

    def to_frame(self, names: Any = None) -> pd.DataFrame:
        """All of it in memory. Columns without names of their own get `names`, or else x1, x2, ..."""
        require_size(*self.shape)
        values = _in_memory(self.values)
        if values.ndim == 1:
            values = values[None, :] if names is not None and len(names) > 1 else values[:, None]
        if values.ndim != 2:
            raise DataError(f"The predictors must be rows by columns, but have shape {values.shape}.")
        if self.names is not None:
            names = text_names(self.names, values.shape[1])
        elif names is not None and values.shape[1] != len(names):
            raise DataError(f"The model has {len(names)} predictors, but the array has {values.shape[1]} columns.")
        columns = numbered_names(values.shape[1]) if names is None else pd.Index(names, dtype=object)
        frame = pd.DataFrame(values, self.labels, columns, copy=False)
        if sparse.issparse(self.values):
            frame.attrs[OWN_MEMORY] = True
        if self.by_label and not self.insists_on_labels:
            frame.attrs[OPTIONAL_LABELS] = True
        return frame


class Pair(NamedTuple):
    """``[covariates, array]``. The second may be a table of numbers."""

    covariates: Table
    markers: Table | Array


Container = Table | Array | Pair


def recognise(data: Any) -> Container:
    """What kind of data these are. Any container that is not listed here is refused."""
    if isinstance(data, Container):
        return data
    if isinstance(data, list | tuple) and len(data) == 2 and any(map(_has_rows_and_columns, data)):
        first = as_column(data[0])
        if not isinstance(first, Table):
            raise DataError("In [covariates, array], the covariates must have named columns, as a DataFrame has.")
        return Pair(first, _as_table(data[1]) or _as_array(data[1]))
    return _as_table(data) or _as_array(data)


def _has_rows_and_columns(data: Any) -> bool:
    return hasattr(type(data), "columns") or len(getattr(data, "shape", ())) == 2


def as_column(data: Any) -> Container:
    """Like `recognise`, but a Series is a column and not a row."""
    if not (hasattr(data, "name") and len(getattr(data, "shape", ())) == 1):
        return recognise(data)
    series = as_series(data, "exog")
    frame = series.to_frame("x1" if series.name is None else series.name)
    return Table(frame, pd.DataFrame) if isinstance(data, pd.Series) else Table(data, lambda _: frame)


def _as_table(data: Any) -> Table | None:
    library = library_of(data)
    has_columns = hasattr(type(data), "columns")  # Of the class, since a lazy polars frame warns if it is asked.
    if isinstance(data, pd.DataFrame):
        return Table(data, lambda frame: frame.copy(deep=False))
    if has_index(data) and data.ndim == 1:
        return Table(as_series(data, "The data"), _one_row)
    if library == "polars" and has_columns:
        return Table(data, polars_frame)
    if library == "pyarrow" and has_columns:
        return Table(data, arrow_frame)
    if library in ("dask", "dask_expr") and has_columns:
        return Table(data, computed)
    if isinstance(data, Mapping) and not sparse.issparse(data):  # One of SciPy's formats is a dict.
        return Table(data, _mapping_frame)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return Table({name: data[name] for name in data.dtype.names}, _mapping_frame)
    if isinstance(data, list | tuple) and data and isinstance(data[0], Mapping | pd.Series):
        return Table(data, pd.DataFrame)
    if hasattr(data, "columns") and hasattr(data, "to_pandas"):
        return Table(data, lambda table: table.to_pandas())
    return None


def _as_array(data: Any) -> Array:
    if all(hasattr(type(data), name) for name in ("X", "var_names", "obs_names")):
        return Array(_values(data.X), data.var_names, data.obs_names, "anndata")
    if library_of(data) == "xarray" and getattr(data, "ndim", 0) == 2:
        labels, names = (data.indexes.get(dimension) for dimension in data.dims)
        return Array(_values(data.data), names, labels, "xarray")
    if hasattr(data, "design_info"):  # A matrix from patsy.
        return Array(np.asarray(data), data.design_info.column_names, library="patsy")
    return Array(_values(data.data if library_of(data) == "xarray" else data))


def _values(array: Any) -> Any:
    """With NaN for what a mask hides."""
    if isinstance(array, np.ma.MaskedArray):
        return unmasked(array)
    if isinstance(array, np.ndarray | list | tuple | range) or sparse.issparse(array):
        return array
    if isinstance(array, Sequence) and not isinstance(array, str | bytes):
        return list(array)
    if library_of(array) == "sparse":
        return plain_tile(array)
    if library_of(array) == "dask" and hasattr(array, "map_blocks"):
        return _dask_array(array)
    if library_of(array) == "h5py" and hasattr(array, "dtype"):
        return HdfDataset(array)
    holds_more = any(hasattr(type(array), name) for name in _NAMES_OR_MASKS)
    can_be_sliced = isinstance(getattr(array, "dtype", None), np.dtype) and hasattr(array, "__getitem__")
    if can_be_sliced and hasattr(array, "shape") and (not holds_more or library_of(array) == "netCDF4"):
        return array
    if hasattr(array, "__array__") and not holds_more:
        return np.asarray(array)
    raise DataError(
        f"Data of the type {type(array).__name__} cannot be read. Convert them to a pandas DataFrame, as with "
        "pd.DataFrame(np.asarray(data), columns=names), with NaN for any value that is missing or masked."
    )


def _dask_array(array: Any) -> Any:
    if np.isnan(array.shape).any():  # Counting them holds one chunk at a time.
        array = array.copy().compute_chunk_sizes()
    if isinstance(array._meta, np.ma.MaskedArray) and array.dtype.kind in "iub":
        array = array.astype(np.result_type(array.dtype, np.float32))
    return array.map_blocks(plain_tile, meta=np.empty((0,) * array.ndim, array.dtype))


def _in_memory(values: Any) -> Any:
    """As a dense NumPy array in this machine's byte order."""
    if sparse.issparse(values):
        if values.ndim > 2 or values.dtype.kind not in "fiub":
            raise DataError(
                f"Sparse predictors must be rows by columns of real numbers; got {values.dtype}, {values.shape}."
            )
        return values.astype(float, copy=False).toarray(order="F")
    if library_of(values) == "dask":
        values = values.map_blocks(dense, meta=values._meta).compute()
    elif not isinstance(values, np.ndarray | list | tuple | range):
        values = values[(slice(None),) * len(values.shape)]
    elif isinstance(values, list | tuple) and values and isinstance(values[0], np.ma.MaskedArray):
        values = np.ma.array(values)
    try:
        array = dense(unmasked(values) if isinstance(values, np.ma.MaskedArray) else values)
    except ValueError:
        raise DataError("The rows of the predictors differ in length; give a rectangular array.") from None
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _one_row(series: pd.Series) -> pd.DataFrame:
    return series.to_frame(0 if series.name is None else series.name).T.infer_objects()


def _mapping_frame(data: Mapping[Any, Any]) -> pd.DataFrame:
    def column(name: Any, values: Any) -> Any:
        if isinstance(values, pd.Series | list | tuple | Mapping) or type(values) is np.ndarray or not np.ndim(values):
            return values
        series = as_series(values, name)
        return series if has_index(values) else series.array

    if all(not pd.api.types.is_list_like(value) for value in data.values()):
        return pd.DataFrame([data])
    return pd.DataFrame({name: column(name, values) for name, values in data.items()})


def table_shape(data: Any) -> tuple[int, int]:
    """The rows and columns of any container, found without converting it; zeros if it does not tell."""
    if library_of(data) == "polars" and hasattr(data, "collect"):
        import polars as pl

        return data.select(pl.len()).collect().item(), len(data.collect_schema())
    if hasattr(type(data), "columns") and hasattr(data, "npartitions"):  # A Dask frame counts its rows on request.
        return len(data), len(data.columns)
    if isinstance(shape := getattr(data, "shape", None), tuple):
        known = len(shape) in (1, 2) and all(isinstance(size, Integral) for size in shape)
        return (int(shape[0]), math.prod(map(int, shape[1:]))) if known else (0, 0)
    if isinstance(data, Mapping) and data:
        return _length(next(iter(data.values()))), len(data)
    if isinstance(data, list | tuple) and data:
        return len(data), _length(data[0])
    return 0, 0


def _length(value: Any) -> int:
    return len(value) if pd.api.types.is_list_like(value) and isinstance(value, Sized) else 1


def require_table(given: Container) -> Table:
    if not isinstance(given, Table):
        raise DataError(
            "The data must have named columns, such as a DataFrame or a dict. An array of rows by columns, or an "
            "AnnData object, can stand beside a frame: [covariates, array]."
        )
    return given


@lru_cache(maxsize=1)  # Simulations and scikit-learn's searches build many models of one width.
def numbered_names(count: int) -> pd.Index:
    return pd.Index([f"x{j}" for j in range(1, count + 1)], dtype=object)


def text_names(names: Any, n_columns: int) -> pd.Index:
    if not pd.api.types.is_list_like(names, allow_sets=False) or len(names) != n_columns:
        raise DataError(f"exog_names must be a list with a name for each of the array's {n_columns:,} columns.")
    index = pd.Index([str(name) for name in pd.Index(names, tupleize_cols=False).tolist()], dtype=object)
    require_distinct(index)
    return index
