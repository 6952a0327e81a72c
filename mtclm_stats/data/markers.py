"""Large arrays in the user's data. Their columns, the *markers*, bypass the frame that holds all other columns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.large_matrix import ColumnSubset, Gaps, LargeMatrix, find_gaps
from mtclm_stats.core.matrix import DesignMatrix
from mtclm_stats.core.memory import require_memory
from mtclm_stats.core.tiles import TiledArray, tiled
from mtclm_stats.data.backends import library_of
from mtclm_stats.data.columns import Columns
from mtclm_stats.data.containers import Array, Pair, Table, numbered_names, text_names
from mtclm_stats.data.frames import OPTIONAL_LABELS, has_labels, matching_rows, require_size
from mtclm_stats.data.invalid_values import InvalidRows, raise_first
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


def _is_numeric(array: Any) -> bool:
    dtype = getattr(array, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "fiub" and dtype.itemsize <= 8 and len(array.shape) == 2


def _is_lazy(array: Any) -> bool:
    """On disk, or computed on demand."""
    if isinstance(array, np.ndarray):
        return getattr(array, "filename", None) is not None
    return not sparse.issparse(array)


def is_read_in_blocks(array: Array, *, always: bool = False) -> bool:
    """Whether a lone array is too large to be worth a dense copy. With `always`, any array of numbers counts."""
    n_rows, n_columns = array.shape
    if array.library == "anndata":
        return True
    if not (_is_numeric(array.values) and n_rows and n_columns):
        return False
    if always:
        return True
    if sparse.issparse(array.values):
        return n_rows * n_columns >= _LARGE_SPARSE_CELLS
    return is_large(n_rows, n_columns) or (_is_lazy(array.values) and n_rows * n_columns >= _LARGE_LAZY_CELLS)


@dataclass(frozen=True)
class Markers:
    """Columns of an array of numbers, with their names."""

    array: TiledArray
    names: pd.Index  # Of all the array's columns.
    named: bool  # Whether the names are the user's own.
    rows: Ints  # The array's row for each of the data's.
    chosen: Ints | None = None  # Of new data: the columns that a design reads, in its order, unless that is all.

    @property
    def size(self) -> int:
        return self.array.n_columns if self.chosen is None else self.chosen.size

    def with_fills(self, fills: Floats) -> Markers:
        """With a value for the gaps of each of the array's columns."""
        return replace(self, array=tiled(self.array.array, fills))

    def beside(self, covariates: Floats, rows: Ints | slice = slice(None)) -> DesignMatrix:
        """The design of some of the data's rows, whose other columns are given."""
        matrix = LargeMatrix(self.array, covariates, self.rows[rows])
        if self.chosen is None:
            return matrix
        return ColumnSubset(matrix, np.append(np.arange(matrix.n_covariates), matrix.n_covariates + self.chosen))

    def read(self, names: list[str]) -> Floats:
        """Some columns by name, in memory."""
        require_size(self.rows.size, len(names))
        return LargeMatrix(self.array, rows=self.rows).columns(self.names.get_indexer(pd.Index(names, dtype=object)))

    def gaps(self, rows: Ints, index: pd.Index, uses: Bools | None = None) -> list[MarkerGaps]:
        """What some of the rows lack, for each side in `uses`, or else once. `index` has the labels of all rows."""
        sets = None
        if uses is not None:
            sets = np.zeros((uses.shape[1], self.array.n_columns), dtype=bool)
            sets[:, slice(None) if self.chosen is None else self.chosen] = uses.T
        at = self.rows[rows]
        found = zip(*find_gaps(self.array, sets))
        return [MarkerGaps(self, Gaps(missing[at], infinite[at]), rows, index) for missing, infinite in found]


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

    @property
    def invalid(self) -> InvalidRows:
        def error(among: Bools) -> DataError:
            return DataError(
                f"The array has infinite values in {among.sum():,} of its rows, the first in "
                f"{self._first(self.columns.infinite, among)}. Correct them, or set them to missing."
            )

        return InvalidRows(self.infinite, error)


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
    if not _is_numeric(array):
        raise DataError(
            f"The array must hold real numbers of one type, as rows by columns; got {type(array).__name__} of "
            f"{getattr(array, 'dtype', 'several types')}. Put other columns in the covariates: [covariates, array]."
        )
    n_rows, n_columns = map(int, array.shape)
    if not n_columns:
        raise DataError(f"The array's shape is {array.shape}; it needs some columns.")
    if n_columns > MAX_COLUMNS:
        raise DataError(f"The array has {n_columns:,} columns, and the limit is {MAX_COLUMNS:,}. Filter them first.")
    index = numbered_names(n_columns) if names is None else text_names(names, n_columns)
    return Markers(tiled(_readable(array, copy)), index, named=names is not None, rows=np.arange(n_rows))


def _numbers_of(table: Table) -> Array:
    """A table of numbers. One of several types, or of a type that is not NumPy's, is converted to floats."""
    frame = table.frame
    dtypes = frame.dtypes.unique()
    if all(isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in dtypes):
        values = frame.sparse.to_coo()
    elif dtypes.size == 1 and isinstance(dtypes[0], np.dtype) and dtypes[0].kind in "fiub":
        values = frame.to_numpy()
    else:
        require_size(*frame.shape)
        columns = Columns.read(frame, frame.columns.tolist(), {})
        raise_first(columns.unreadable(columns.names))
        values = columns.block
    library = "pandas" if isinstance(table.data, pd.DataFrame) else library_of(table.data)
    return Array(values, frame.columns, frame.index if table.by_label else None, library)


def refuse_second_names(names: Any, own: Any = ()) -> None:
    if names is not None and not np.array_equal(names, own):
        raise ValueError("exog_names is for an array without names, and these columns have their own. Leave it out.")


class SplitData(NamedTuple):
    """The user's data, with any large array set apart."""

    frame: pd.DataFrame
    markers: Markers | None
    by_label: bool  # Whether the frame's index is the user's own.


def _rows_beside(covariates: Table, array: Array) -> Ints:
    """The array's row for each of the covariates'. Where both have labels, those decide."""
    frame, labels = covariates.frame, array.labels
    rows = None
    # Covariates that count from 0 were perhaps renumbered, so they cannot pick some of the array's rows.
    if labels is not None and covariates.by_label and (has_labels(frame.index) or len(frame) == len(labels)):
        rows = matching_rows(labels, frame, insist=array.insists_on_labels)
    if rows is not None:
        return rows
    if len(frame) != array.shape[0]:
        raise DataError(f"The covariates have {len(frame):,} rows, but the array has {array.shape[0]:,}.")
    if labels is None or not covariates.by_label:
        return np.arange(len(frame))
    row = int((labels.to_numpy(object) != frame.index.to_numpy(object)).argmax())
    ours, theirs = (index[[row]].tolist()[0] for index in (frame.index, labels))
    raise DataError(
        f"The covariates and the markers have different row labels: {ours!r} and {theirs!r} in row {row}. Give them "
        "the same labels."
    )


def split_off_array(given: Pair | Array, names: Any, *, copy: bool) -> SplitData:
    """The rows come in the covariates' order."""
    covariates, array = given if isinstance(given, Pair) else (None, given)
    if isinstance(array, Table):
        array = _numbers_of(array)
    if names is not None:
        array = array.without_counted_names()
    if array.names is not None:
        refuse_second_names(names, array.names)
    markers = _markers(array.values, names if array.names is None else array.names, copy)
    if covariates is None:
        frame = pd.DataFrame(index=pd.RangeIndex(markers.rows.size))
    else:
        frame, markers = covariates.frame, replace(markers, rows=_rows_beside(covariates, array))
        if covariates.by_label:
            return SplitData(frame, markers, by_label=True)
    if array.labels is not None:
        frame.index = array.labels
        if not array.insists_on_labels:
            frame.attrs[OPTIONAL_LABELS] = True
    return SplitData(frame, markers, array.by_label)


def split_off_columns(table: Table, names: list[str], *, copy: bool, always: bool = False) -> SplitData | None:
    """Set apart the last of some columns, as far as they are neighbours in the frame and numbers of one type."""
    if not names or not (always or is_large(table.shape[0], len(names))):
        return None
    frame = table.frame
    if not frame.columns.is_unique:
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
    return SplitData(frame.iloc[:, np.r_[: run.start, run.stop : frame.shape[1]]], markers, table.by_label)
