"""Any container of data as a pandas frame, and the vectors that go with its rows."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sized
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.memory import require_memory
from mtclm_stats.data.containers import arrow_frame, from_arrow, from_polars, is_arrow, is_polars, plain, polars_frame
from mtclm_stats.data.labels import Label, suggestion
from mtclm_stats.exceptions import DataError, listing

# In a frame's attrs: its numbers were made for it, so the design need not copy them.
OWN_MEMORY = "mtclm_stats.own_memory"
_BYTES_PER_CELL = 16  # In the original units, and scaled.
_CELLS_PER_NAME = 50


def require_size(n_rows: int, n_columns: int) -> None:
    """Before a design is built densely."""
    what = f"A design of {n_rows:,} rows and about {n_columns:,} columns would take"
    remedy = "Use fewer interactions, factor levels or rows. A single array of numbers is read in blocks instead."
    require_memory(_BYTES_PER_CELL * max(n_rows, _CELLS_PER_NAME) * n_columns, what, remedy)


def table_shape(data: Any) -> tuple[int, int]:
    """The rows and columns of any container, found without converting it; zeros if it does not tell."""
    if is_polars(data) and hasattr(data, "collect"):
        import polars as pl

        return data.select(pl.len()).collect().item(), len(data.collect_schema())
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


def as_series(values: Any, what: str) -> pd.Series:
    """One column with a plain pandas type, from any one-dimensional container."""
    if isinstance(values, pd.Series):
        return plain(values)
    if is_polars(values) and hasattr(values, "dtype"):
        return from_polars(values)
    if is_arrow(values) and hasattr(values, "type"):
        return from_arrow(values)
    if (is_polars(values) or is_arrow(values)) and has_names(values):
        values = as_frame(values)
    if isinstance(values, range):
        values = list(values)
    shape = np.shape(values)
    if len(shape) == 2 and shape[1] == 1:
        return plain(values.iloc[:, 0]) if isinstance(values, pd.DataFrame) else pd.Series(np.asarray(values)[:, 0])
    if len(shape) != 1:
        raise DataError(f"{what} must have one value per row, but has shape {shape}.")
    typed = isinstance(values, list | tuple) or hasattr(values, "dtype")
    return plain(pd.Series(values if typed else np.asarray(values)))


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """One column of a frame that `as_frame` made."""
    return as_series(frame[name], name)


def has_names(data: Any) -> bool:
    """Whether the columns of `data` are named, as opposed to an array's."""
    if sparse.issparse(data):  # One of SciPy's formats is a dict.
        return False
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    if isinstance(data, list | tuple):
        return bool(data) and isinstance(data[0], Mapping)
    # The class comes first, because a lazy polars frame warns when it is asked for its columns.
    return isinstance(data, Mapping | pd.Series) or hasattr(type(data), "columns") or hasattr(data, "columns")


def as_frame(data: Any) -> pd.DataFrame:
    """Named columns as a frame with text names. A Series or a dict of scalars is one row."""
    if not has_names(data):
        raise DataError(
            f"The data must have named columns, such as a DataFrame or a dict; got {type(data).__name__}. An array "
            "of rows by columns, or an AnnData object, can stand beside a frame: [covariates, array]."
        )
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)
    elif isinstance(data, pd.Series):
        frame = data.to_frame(0 if data.name is None else data.name).T.infer_objects()
    elif is_polars(data):
        frame = polars_frame(data)
    elif is_arrow(data):
        frame = arrow_frame(data)
    elif hasattr(data, "to_pandas"):
        frame = data.to_pandas()
    else:
        try:
            frame = _mapping_frame(data) if isinstance(data, Mapping) else pd.DataFrame(data)
        except ValueError as error:
            raise DataError(f"The data do not form a table ({error}). Give columns of equal length.") from None
    if frame.columns.inferred_type != "string":
        frame.columns = [str(name) for name in frame.columns]
    return frame


def _mapping_frame(data: Mapping[Any, Any]) -> pd.DataFrame:
    if all(not pd.api.types.is_list_like(value) for value in data.values()):
        return pd.DataFrame([data])
    foreign = {name for name, value in data.items() if is_polars(value) or is_arrow(value)}
    return pd.DataFrame({name: as_series(v, name).array if name in foreign else v for name, v in data.items()})


@lru_cache(maxsize=1)  # Simulations and scikit-learn's searches build many models of one width.
def numbered_names(count: int) -> pd.Index:
    return pd.Index([f"x{j}" for j in range(1, count + 1)], dtype=object)


def array_frame(data: Any, names: list[str] | None = None) -> pd.DataFrame:
    """An array's columns as a frame, named x1, x2, ... unless `names` are given."""
    require_size(*table_shape(data))
    is_sparse = sparse.issparse(data)
    if is_sparse:
        data = _dense(data)
    try:
        array = data if isinstance(data, np.ndarray) else np.asarray(data)
    except ValueError:
        raise DataError("The rows of the predictors differ in length; give a rectangular array.") from None
    if array.ndim == 1:
        array = array[None, :] if names is not None and len(names) > 1 else array[:, None]
    if array.ndim != 2:
        raise DataError(f"The predictors must be rows by columns, but have shape {array.shape}.")
    if names is not None and array.shape[1] != len(names):
        raise DataError(f"The model has {len(names)} predictors, but the array has {array.shape[1]} columns.")
    names = names or getattr(getattr(data, "design_info", None), "column_names", None)  # A patsy matrix.
    columns = pd.Index(names, dtype=object) if names else numbered_names(array.shape[1])
    frame = pd.DataFrame(array, columns=columns, copy=False)
    if is_sparse:
        frame.attrs[OWN_MEMORY] = True
    return frame


def _dense(matrix: Any) -> Floats:
    """The solvers work on a dense design, so the size limit counts the zeros too."""
    if matrix.ndim > 2 or matrix.dtype.kind not in "fiub":
        raise DataError(
            f"Sparse predictors must be rows by columns of real numbers; got {matrix.dtype}, {matrix.shape}."
        )
    return matrix.astype(float, copy=False).toarray(order="F")


def require_distinct(names: pd.Index) -> None:
    if not names.is_unique:
        repeated = names[names.duplicated()].unique()
        raise DataError(f"Duplicate column names: {listing(repeated)}. Rename or drop the duplicates.")


def aligned(values: Any, frame: pd.DataFrame, what: str, by_label: bool = True) -> pd.Series:
    """A column name or a vector, as one value per row of `frame`. A Series is matched by its index."""
    if isinstance(values, str):
        if values not in frame.columns:
            raise DataError(f"{what}={values!r} is not a column of the data.{suggestion(values, frame.columns)}")
        return column(frame, values)
    series = as_series(values, what)
    if by_label and isinstance(values, pd.Series | pd.DataFrame) and not series.index.equals(frame.index):
        if not (series.index.is_unique and frame.index.isin(series.index).all()):
            raise DataError(
                f"The index of {what} does not match the data's. Align them, or pass {what}.to_numpy() to "
                "match the rows by position."
            )
        return series.reindex(frame.index)
    if len(series) != len(frame):
        raise DataError(f"{what} has {len(series)} values, but the data have {len(frame)} rows.")
    return series


def column_name(given: Any, frame: pd.DataFrame) -> str | None:
    """The column of `frame` that an option stands for: by its name, or as in ``data["centre"]``."""
    if isinstance(given, str):
        return given
    name = given.name if isinstance(given, pd.Series) else None
    is_column = isinstance(name, str) and name in frame.columns and given.equals(frame[name])
    return name if is_column else None


def subset_mask(subset: Any, frame: pd.DataFrame) -> Bools:
    """The rows that a boolean vector or a list of index labels picks."""
    series = aligned(subset, frame, "subset") if isinstance(subset, str) else as_series(subset, "subset")
    if pd.api.types.infer_dtype(series, skipna=True) == "boolean":
        return aligned(subset, frame, "subset").astype("boolean").fillna(False).to_numpy(dtype=bool)
    unknown = series[~series.isin(frame.index)]
    if len(unknown) or not series.is_unique:
        fault = f"has labels that are not in the index: {listing(unknown)}" if len(unknown) else "repeats labels"
        raise DataError(f"subset {fault}. Give a boolean per row, or distinct index labels.")
    return frame.index.isin(series)


@dataclass(frozen=True)
class RowsUsed:
    """Which rows of the user's data a model uses, and why it leaves out the others."""

    frame: pd.DataFrame
    kept: Ints
    by_label: bool  # Whether the frame's index is the user's own.
    n_incomplete: int = 0
    n_excluded: int = 0  # By `subset` or a weight of zero.
    missing: dict[str, int] = field(default_factory=dict)  # By column: the rows dropped for lack of it.
    dropped_by_level: dict[Label, int] = field(default_factory=dict)  # Incomplete rows, for the labels that lost any.

    @property
    def index(self) -> pd.Index:
        return self.frame.index[self.kept]
