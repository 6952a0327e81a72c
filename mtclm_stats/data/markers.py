"""Large arrays in the user's data. Their columns, the *markers*, bypass the frame that holds all other columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mtclm_stats._typing import Bools, Ints
from mtclm_stats.core.large_matrix import Gaps, find_gaps
from mtclm_stats.core.memory import require_memory
from mtclm_stats.core.tiles import TiledArray, tiled
from mtclm_stats.data.frames import as_frame, has_names, numbered_names, require_distinct, table_shape
from mtclm_stats.exceptions import DataError
from mtclm_stats.limits import MAX_COLUMNS

# Below these sizes a dense copy in double precision is cheap, and the solvers are quicker on it.
_LARGE_CELLS = 20_000_000
_LARGE_COLUMNS = 2_000
_CELLS_PER_COLUMN = 400  # What a column costs the solvers even if it has fewer rows.
_LARGE_SPARSE_CELLS = 5_000_000
_LARGE_LAZY_CELLS = 1_000_000  # With a copy of fewer, the user may close the file or the cluster.


def is_large(n_rows: int, n_columns: int) -> bool:
    """Whether a dense design in memory is better read in blocks."""
    return n_columns >= _LARGE_COLUMNS and n_columns * max(n_rows, _CELLS_PER_COLUMN) >= _LARGE_CELLS


def _is_numeric_array(data: Any) -> bool:
    dtype = getattr(data, "dtype", None)
    is_numeric = isinstance(dtype, np.dtype) and dtype.kind in "fiub" and dtype.itemsize <= 8
    has_more = isinstance(data, np.ma.MaskedArray) or hasattr(data, "design_info")  # A mask, or patsy's names.
    return is_numeric and not has_more and len(getattr(data, "shape", ())) == 2


def _is_lazy(array: Any) -> bool:
    """On disk, or computed on demand."""
    if isinstance(array, np.ndarray):
        return getattr(array, "filename", None) is not None
    return not sparse.issparse(array)


def _stays_in_place(array: Any) -> bool:
    """Whether a lone array is too large to be worth a dense copy in double precision."""
    n_rows, n_columns = table_shape(array)
    if sparse.issparse(array):
        return n_rows * n_columns >= _LARGE_SPARSE_CELLS
    return is_large(n_rows, n_columns) or (_is_lazy(array) and n_rows * n_columns >= _LARGE_LAZY_CELLS)


def _is_anndata(data: Any) -> bool:
    return all(hasattr(type(data), name) for name in ("X", "var_names", "obs_names"))


def is_pair(data: Any) -> bool:
    """Whether it is ``[covariates, array]``."""
    return isinstance(data, list | tuple) and len(data) == 2 and len(getattr(data[1], "shape", ())) == 2


def has_row_labels(data: Any) -> bool:
    """Whether a Series beside these data is matched by its index."""
    return any(isinstance(part, pd.DataFrame) or _is_anndata(part) for part in (data if is_pair(data) else [data]))


@dataclass(frozen=True)
class Markers:
    """An array of numbers with its columns' names."""

    array: TiledArray
    names: pd.Index
    named: bool  # Whether the names are the user's own.

    def gaps(self, rows: Ints, index: pd.Index) -> MarkerGaps:
        """What some of the rows lack. `index` has the labels of all."""
        missing, infinite = find_gaps(self.array)
        return MarkerGaps(self, Gaps(missing[rows], infinite[rows]), rows, index)


class MarkerGaps(NamedTuple):
    """The missing and infinite markers in some rows."""

    markers: Markers
    columns: Gaps
    rows: Ints
    labels: pd.Index

    @property
    def missing(self) -> Bools:
        return self.columns.missing >= 0

    @property
    def infinite(self) -> Bools:
        return self.columns.infinite >= 0

    def _first(self, columns: Ints, among: Bools) -> str:
        k = int(among.argmax())
        row, column = int(self.rows[k]), int(columns[k])
        label = "" if isinstance(self.labels, pd.RangeIndex) else f" ({self.labels[[row]].tolist()[0]!r})"
        return f"row {row}{label}, column {column} ({self.markers.names[column]!r}), counting from 0"

    def describe_missing(self, among: Bools) -> str:
        """A sentence on the rows `among` those that lack a marker; empty if there are none."""
        among = among & self.missing
        if not among.any():
            return ""
        first = self._first(self.columns.missing, among)
        return f"The array has missing values in {among.sum():,} of its rows, the first in {first}."

    def require_finite(self, needed: Bools) -> None:
        if (among := needed & self.infinite).any():
            raise DataError(
                f"The array has infinite values in {among.sum():,} of its rows, the first in "
                f"{self._first(self.columns.infinite, among)}. Correct them, or set them to missing."
            )


def _readable(array: Any, copy: bool) -> Any:
    """The array itself, or with `copy` one that nobody else can change."""
    if _is_lazy(array):
        return array
    if not sparse.issparse(array):
        if copy:
            require_memory(2 * array.nbytes, "The array and the model's copy of it take", "Give copy=False.")
        return np.array(array, order="K") if copy else np.asarray(array)
    if copy or array.format not in ("csr", "csc") or not array.has_canonical_format:
        array = sparse.csc_array(array.tocsc(copy=True))
        array.sum_duplicates()
        if max(array.nnz, *array.shape) < 2**31:  # A pass then reads a quarter less.
            array.indices, array.indptr = array.indices.astype(np.int32), array.indptr.astype(np.int32)
    return (sparse.csr_array if array.format == "csr" else sparse.csc_array)(array)


def _markers(array: Any, names: Any, copy: bool) -> Markers:
    if isinstance(array, np.ma.MaskedArray):
        raise DataError("The array has a mask. Impute the masked values, or give array.astype('f4').filled(np.nan).")
    if not _is_numeric_array(array):
        raise DataError(
            f"The array must hold real numbers of one type, as rows by columns; got {type(array).__name__} of "
            f"{getattr(array, 'dtype', 'several types')}. Put other columns in the covariates: [covariates, array]."
        )
    n_columns = table_shape(array)[1]
    if not n_columns:
        raise DataError(f"The array's shape is {array.shape}; it needs some columns, and a known number of rows.")
    if n_columns > MAX_COLUMNS:
        raise DataError(f"The array has {n_columns:,} columns, and the limit is {MAX_COLUMNS:,}. Filter them first.")
    index = numbered_names(n_columns) if names is None else text_names(names, n_columns)
    return Markers(tiled(_readable(array, copy)), index, named=names is not None)


def text_names(names: Any, n_columns: int) -> pd.Index:
    if not pd.api.types.is_list_like(names, allow_sets=False) or len(names) != n_columns:
        raise DataError(f"exog_names must be a list with a name for each of the array's {n_columns:,} columns.")
    index = pd.Index([str(name) for name in pd.Index(names, tupleize_cols=False).tolist()], dtype=object)
    require_distinct(index)
    return index


def _labelled(data: Any) -> tuple[Any, Any, pd.Index | None]:
    """The array in a container, with its columns' names and its rows' labels if it has them."""
    if _is_anndata(data):
        return data.X, data.var_names, data.obs_names
    if not has_names(data):
        is_xarray = hasattr(data, "dims") and hasattr(data, "coords")  # It wraps one of the other kinds.
        return data.data if is_xarray else data, None, None
    frame = as_frame(data)
    dtypes = set(frame.dtypes)
    if all(isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in dtypes):
        values = frame.sparse.to_coo()
    else:
        values = frame.to_numpy() if len(dtypes) == 1 else frame
    return values, frame.columns, frame.index if isinstance(data, pd.DataFrame) else None


def refuse_second_names(names: Any) -> None:
    if names is not None:
        raise ValueError("exog_names is for an array without names, and these columns have their own. Leave it out.")


class SplitData(NamedTuple):
    """The user's data, with a large array set apart."""

    covariates: pd.DataFrame
    markers: Markers


def split_off_array(data: Any, names: Any, *, copy: bool, always: bool = False) -> SplitData | None:
    """The parts of a pair, of an AnnData object, or of an array that is to be read in blocks. Otherwise None.

    An array in memory is read in blocks if it is large, or `always`.
    """
    if is_pair(data):
        covariates, container = data
        if not has_names(covariates):
            raise DataError("In [covariates, array], the covariates must have named columns, as a DataFrame has.")
    elif _is_anndata(data) or (_is_numeric_array(data) and 0 not in data.shape):
        covariates, container = None, data
        if not (always or _is_anndata(data) or _stays_in_place(_labelled(data)[0])):
            return None
    else:
        return None
    array, own_names, labels = _labelled(container)
    if own_names is not None:
        refuse_second_names(names)
    markers = _markers(array, names if own_names is None else own_names, copy)
    if isinstance(covariates, pd.Series):
        covariates = covariates.to_frame()
    frame = pd.DataFrame(index=pd.RangeIndex(markers.array.n_rows)) if covariates is None else as_frame(covariates)
    if len(frame) != markers.array.n_rows:
        raise DataError(f"The covariates have {len(frame):,} rows, but the array has {markers.array.n_rows:,}.")
    if labels is not None and isinstance(covariates, pd.DataFrame) and not labels.equals(frame.index):
        row = int((labels.to_numpy(object) != frame.index.to_numpy(object)).argmax())
        ours, theirs = (index[[row]].tolist()[0] for index in (frame.index, labels))
        raise DataError(
            f"The covariates and the markers have different row labels: {ours!r} and {theirs!r} in row {row}. Give "
            "them the same labels, in the same order."
        )
    frame.index = frame.index if labels is None else labels
    return SplitData(frame, markers)


def split_off_columns(frame: pd.DataFrame, names: list[str], *, copy: bool, always: bool = False) -> SplitData | None:
    """Set apart the last of some columns, as far as they are neighbours in the frame and numbers of one type."""
    if not names or not (always or is_large(len(frame), len(names))) or not frame.columns.is_unique:
        return None
    positions = frame.columns.get_indexer(pd.Index(names, dtype=object))
    dtypes = frame.dtypes.to_numpy()[positions]
    if positions[-1] < 0 or not isinstance(dtypes[-1], np.dtype) or dtypes[-1].kind not in "fiub":
        return None
    in_run = (positions == positions[-1] - np.arange(len(names))[::-1]) & (positions >= 0) & (dtypes == dtypes[-1])
    count = int(np.append(in_run[::-1], False).argmin())
    if not (always or is_large(len(frame), count)):
        return None
    run = slice(positions[-1] + 1 - count, positions[-1] + 1)
    markers = _markers(frame.iloc[:, run].to_numpy(), names[-count:], copy)
    return SplitData(frame.iloc[:, np.r_[: run.start, run.stop : frame.shape[1]]], markers)
