"""The columns of a frame, and the vectors that go with its rows."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Ints
from mtclm_stats.core.memory import require_memory
from mtclm_stats.core.tiles import unmasked
from mtclm_stats.data.backends import arrow_frame, from_arrow, from_polars, library_of, plain, polars_frame
from mtclm_stats.data.labels import Label, suggestion
from mtclm_stats.exceptions import DataError, listing

# In a frame's attrs: its numbers were made for it, so the design need not copy them.
OWN_MEMORY = "mtclm_stats.own_memory"
# And: its rows' labels come from another container than pandas', so a Series without any is matched by position.
OPTIONAL_LABELS = "mtclm_stats.optional_labels"
_BYTES_PER_CELL = 16  # In the original units, and scaled.
_CELLS_PER_NAME = 50


def require_size(n_rows: int, n_columns: int) -> None:
    """Before a design is built densely."""
    what = f"A design of {n_rows:,} rows and about {n_columns:,} columns would take"
    remedy = "Use fewer interactions, factor levels or rows. A single array of numbers is read in blocks instead."
    require_memory(_BYTES_PER_CELL * max(n_rows, _CELLS_PER_NAME) * n_columns, what, remedy)


def computed(data: Any) -> Any:
    """A Dask array, Series or frame in memory. Partitions that each count their own rows give no labels."""
    found = data.compute()
    if not isinstance(found, pd.Series | pd.DataFrame) or found.index.is_unique or found.index.dtype.kind != "i":
        return found
    restarts = np.count_nonzero(np.diff(found.index) <= 0)
    return found.reset_index(drop=True) if restarts < data.npartitions else found


def as_series(values: Any, what: str) -> pd.Series:
    """One column with a plain pandas type and any labels that it has, from any one-dimensional container."""
    if isinstance(values, pd.Series):
        return plain(values)
    library = library_of(values)
    if library == "polars":
        return from_polars(values) if hasattr(values, "dtype") else as_series(polars_frame(values), what)
    if library == "pyarrow":
        return from_arrow(values) if hasattr(values, "type") else as_series(arrow_frame(values), what)
    if library in ("dask", "dask_expr"):
        return as_series(computed(values), what)
    if library == "xarray" and values.ndim in (1, 2):
        series = as_series(values.to_masked_array(), what).rename(values.name)
        return series.set_axis(values.indexes.get(values.dims[0], series.index))
    if isinstance(values, np.ma.MaskedArray):
        values = unmasked(values)
    shape = np.shape(values)
    if len(shape) == 2 and shape[1] == 1:
        return as_series(values.iloc[:, 0] if isinstance(values, pd.DataFrame) else np.asarray(values)[:, 0], what)
    if len(shape) != 1:
        raise DataError(f"{what} must have one value per row, but has shape {shape}.")
    typed = isinstance(values, list | tuple) or hasattr(values, "dtype")
    return plain(pd.Series(values if typed else np.asarray(values)))


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """One column of a `Table`'s frame."""
    return as_series(frame[name], name)


def require_distinct(names: pd.Index) -> None:
    if not names.is_unique:
        repeated = names[names.duplicated()].unique()
        raise DataError(f"Duplicate column names: {listing(repeated)}. Rename or drop the duplicates.")


def has_labels(index: pd.Index) -> bool:
    """Whether it does more than count from 0."""
    return not index.equals(pd.RangeIndex(len(index)))


def has_index(values: Any) -> bool:
    """Whether a container labels its rows."""
    if library_of(values) == "xarray":
        return bool(getattr(values, "ndim", 0)) and values.dims[0] in values.indexes
    return isinstance(values, pd.Series | pd.DataFrame) or hasattr(type(values), "divisions")  # The last is Dask's.


def matching_rows(labels: pd.Index, frame: pd.DataFrame, *, insist: bool) -> Ints | None:
    """Where the rows of `frame` are among some others that have these `labels`; None if some are not.

    Unless both sides `insist` on labels, one that has none is matched by position.
    """
    in_order = np.arange(len(frame))
    if labels.equals(frame.index):
        return in_order
    if labels.is_unique and frame.index.isin(labels).all():
        return labels.get_indexer(frame.index)
    may_lack_labels = not insist or OPTIONAL_LABELS in frame.attrs
    if may_lack_labels and len(labels) == len(frame) and not (has_labels(labels) and has_labels(frame.index)):
        return in_order
    return None


def aligned(values: Any, frame: pd.DataFrame, what: str, by_label: bool = True) -> pd.Series:
    """A column name or a vector, as one value per row of `frame`. One with labels is matched by them."""
    if isinstance(values, str):
        if values not in frame.columns:
            raise DataError(f"{what}={values!r} is not a column of the data.{suggestion(values, frame.columns)}")
        return column(frame, values)
    series = as_series(values, what)
    if by_label and has_index(values) and not series.index.equals(frame.index):
        is_pandas = isinstance(values, pd.Series | pd.DataFrame)
        if (rows := matching_rows(series.index, frame, insist=is_pandas)) is None:
            raise DataError(
                f"The index of {what} does not match the data's. Align them, or pass {what}.to_numpy() to "
                "match the rows by position."
            )
        return series.iloc[rows].set_axis(frame.index)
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
    filled: dict[str, int] = field(default_factory=dict)  # By column: the gaps that missing="impute" filled.
    censored: dict[str, list[int]] = field(default_factory=dict)  # By column: the rows below a limit, and above one.

    @property
    def index(self) -> pd.Index:
        return self.frame.index[self.kept]
