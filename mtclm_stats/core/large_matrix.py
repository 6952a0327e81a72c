"""A design matrix that is read where it lies, in its own type."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core import tile_sums
from mtclm_stats.core.matrix import DesignMatrix, SortedRows
from mtclm_stats.core.memory import announce_memory
from mtclm_stats.core.tiles import TiledArray
from mtclm_stats.exceptions import DataError

_READ_CELLS = 2_000_000
_ONE_PASS_BYTES = 100e6
_WHOLE_DESIGN = "Penalised fits with l1 or group, their paths and tuning, prediction and validation do not need that."


def column_chunks(columns: Ints, n_rows: int) -> list[Ints]:
    """Some columns, in runs that are cheap to hold densely."""
    step = max(_READ_CELLS // max(n_rows, 1), 1)
    return [columns[start : start + step] for start in range(0, columns.size, step)]


def spread_over_rows(vectors: Floats, positions: Ints, n_rows: int) -> Floats:
    """Vectors over some rows, which may repeat, as vectors over all."""
    if positions.size == n_rows and (positions == np.arange(n_rows)).all():
        return vectors
    return np.array([np.bincount(positions, vector, n_rows) for vector in vectors], dtype=vectors.dtype)


def _on_rows(matrix: Any, rows: Ints) -> Any:
    """`matrix[rows]` for a CSC array. SciPy would sort the rows, which takes longer than a few columns do."""
    places = np.full(matrix.shape[0], -1, dtype=np.int32)
    places[rows] = np.arange(rows.size)
    if np.count_nonzero(places >= 0) < rows.size:  # Some are repeated.
        return matrix[rows]
    positions = places[matrix.indices]
    kept = positions >= 0
    starts = np.append(0, np.cumsum(kept))[matrix.indptr].astype(matrix.indptr.dtype)
    return sparse.csc_array((matrix.data[kept], positions[kept], starts), shape=(rows.size, matrix.shape[1]))


class Gaps(NamedTuple):
    """By sets of columns and by rows: the first column with a NaN, and the first with an infinite value; or −1."""

    missing: Ints
    infinite: Ints


def _first_columns(tile: Any, is_bad: Callable[[Any], Any]) -> Ints:
    if not sparse.issparse(tile):
        bad = is_bad(tile)
        return np.where(bad.any(axis=1), bad.argmax(axis=1), -1)
    entries = tile.tocoo()
    bad = is_bad(entries.data)
    first = np.full(tile.shape[0], tile.shape[1])
    np.minimum.at(first, entries.row[bad], entries.col[bad])
    return np.where(first < tile.shape[1], first, -1)


def find_gaps(array: TiledArray, sets: Bools | None = None) -> Gaps:
    """`sets` is sets by columns; by default there is one, of all."""
    among = np.ones((1, array.n_columns), dtype=bool) if sets is None else sets
    gaps = Gaps(*np.full((2, len(among), array.n_rows), -1))

    def locate(slab: slice, has_gaps: Bools) -> None:
        for k, in_set in enumerate(among):
            suspects = slab.start + np.flatnonzero(has_gaps & in_set[slab])
            for columns in [suspects] if array.is_sparse else column_chunks(suspects, array.n_rows):
                if not columns.size:
                    continue
                values = array.sparse_columns(columns) if array.is_sparse else array.columns(columns).T
                for known, is_bad in (gaps.missing[k], np.isnan), (gaps.infinite[k], np.isinf):
                    first = _first_columns(values, is_bad)
                    np.copyto(known, columns[first], where=(known < 0) & (first >= 0))

    if array.dtype.kind == "f":
        array.scan(tile_sums.has_gaps, np.logical_or, locate, per_column=1)
    return gaps


def require_unchanged(sums: Floats) -> None:
    """Sums over columns that held ordinary numbers when the model was built."""
    if not np.isfinite(sums).all():
        raise DataError(
            "The array has missing or infinite values that it did not have when the model was built. Build the model "
            "again, and leave the array unchanged while it is in use."
        )


class LargeMatrix(DesignMatrix):
    """A few dense columns, the `covariates`, and then those of an array, on some of its rows."""

    is_large = True

    def __init__(self, array: TiledArray, covariates: Floats | None = None, rows: Ints | None = None) -> None:
        self.array = array
        self._rows = np.arange(array.n_rows) if rows is None else rows
        self._covariates = np.empty((self._rows.size, 0)) if covariates is None else covariates
        self.n_rows, self.n_covariates = self._covariates.shape
        self.n_columns = self.n_covariates + array.n_columns
        self.size = self.n_rows * self.n_columns
        self.is_sparse = array.is_sparse

    def keep(self, columns: Ints) -> None:
        """Read columns that will soon be asked for, all in one pass."""
        if not self.is_sparse:
            self.array.keep(columns[columns >= self.n_covariates] - self.n_covariates)

    def _read_in_chunks(self, columns: Ints) -> list[Ints]:
        """`column_chunks`, which are read in one pass unless they are too many to keep."""
        if columns.size * self.array.n_rows * self.array.dtype.itemsize <= _ONE_PASS_BYTES:
            self.keep(columns)
        return column_chunks(columns, self.n_rows)

    def columns(self, columns: Ints, rows: Ints | None = None) -> Floats:
        rows = np.arange(self.n_rows) if rows is None else rows
        out = np.empty((columns.size, rows.size))
        in_front = columns < self.n_covariates
        out[in_front] = self._covariates[np.ix_(rows, columns[in_front])].T
        self.keep(columns)
        for at in column_chunks(np.flatnonzero(~in_front), self.array.n_rows):
            out[at] = self.array.columns(columns[at] - self.n_covariates).take(self._rows[rows], axis=1)
        return out.T

    def sparse_columns(self, columns: Ints, rows: Ints | None = None) -> Any:
        """Like `columns` for sorted ones of a sparse array, as a CSC array."""
        rows = np.arange(self.n_rows) if rows is None else rows
        n_front = np.searchsorted(columns, self.n_covariates)
        part = sparse.csc_array(self.array.sparse_columns(columns[n_front:] - self.n_covariates), dtype=float)
        part = _on_rows(part, self._rows[rows])
        if not n_front:
            return part
        return sparse.hstack([sparse.csc_array(self._covariates[np.ix_(rows, columns[:n_front])]), part], format="csc")

    def take(self, rows: Ints | Bools) -> LargeMatrix:
        return LargeMatrix(self.array, self._covariates[rows], self._rows[rows])

    def times(self, slopes: Floats, center: Floats | float) -> Floats:
        used = np.flatnonzero(slopes.any(axis=1))
        origin = np.broadcast_to(center, self.n_columns)
        eta = np.zeros((self.n_rows, slopes.shape[1]))
        if self.is_sparse:
            stored = used[used >= self.n_covariates]
            part = self.sparse_columns(stored)
            if np.abs(part.data).max(initial=0.0) < 1e100:  # Otherwise the dense sum knows what to do.
                eta += part @ slopes[stored] - origin[stored] @ slopes[stored]
                used = used[used < self.n_covariates]
        for columns in self._read_in_chunks(used):
            eta += DesignMatrix(self.columns(columns)).times(slopes[columns], origin[columns])
        return eta

    def extremes(self, columns: Ints, rows: Ints | None = None) -> tuple[Floats, Floats]:
        if self.is_sparse and columns.size:
            part = self.sparse_columns(columns, rows)
            return part.nanmin(axis=0).toarray().ravel(), part.nanmax(axis=0).toarray().ravel()
        ends = [DesignMatrix.extremes(self, part, rows) for part in self._read_in_chunks(columns) or [columns]]
        return np.concatenate([low for low, _ in ends]), np.concatenate([high for _, high in ends])

    def has_missing(self) -> bool:
        return bool(np.isnan(self._covariates).any() or (find_gaps(self.array).missing[0, self._rows] >= 0).any())

    def announce_whole(self, bytes_per_cell: int, what: str = "This call") -> None:
        """Refuse, or else warn, before a call takes all of it into memory."""
        needs = f"{what} needs the whole design of {self.n_rows:,} rows and {self.n_columns:,} columns in memory,"
        announce_memory(bytes_per_cell * self.size, needs, _WHOLE_DESIGN)

    def read_whole(self) -> Floats:
        """`to_array` without its announcement."""
        out = np.empty((self.n_rows, self.n_columns), order="F")
        for columns in column_chunks(np.arange(self.n_columns), self.n_rows):
            out[:, columns[0] : columns[-1] + 1] = self.columns(columns)
        return out

    def to_array(self) -> Floats:
        self.announce_whole(8)
        return self.read_whole()

    def _shifted(self, visit: Callable[[slice, Any], None]) -> Callable[[slice, Any], None]:
        """`visit`, told of slabs by the matrix's columns and not by the array's."""
        return lambda slab, found: visit(slice(slab.start + self.n_covariates, slab.stop + self.n_covariates), found)

    def scan_products(
        self, vectors: Floats, origin: Floats, visit: Callable[[slice, Floats], None], mapper: Callable[..., Any] = map
    ) -> None:
        """Show `visit` each slab of vectors @ (x − origin), but for the covariates, in the precision of `vectors`."""
        on_array = spread_over_rows(vectors, self._rows, self.array.n_rows)
        with np.errstate(over="ignore"):
            work = partial(tile_sums.products, on_array, origin[self.n_covariates :].astype(vectors.dtype))
        self.array.scan(work, tile_sums.add_products, self._shifted(visit), len(vectors), mapper)

    def scan_moments(self, row_sets: Sequence[SortedRows], visit: Callable[[slice, Floats], None]) -> None:
        """Likewise for `tile_sums.moments`."""
        sets = []
        for rows in row_sets:
            order = np.argsort(self._rows[rows.positions], kind="stable")
            levels = np.repeat(np.arange(rows.bounds.size - 1), np.diff(rows.bounds))
            sets.append(tile_sums.RowSet(self._rows[rows.positions[order]], rows.weights[order], levels[order]))
        n_levels = max(rows.bounds.size - 1 for rows in row_sets)
        work = partial(tile_sums.moments, sets, n_levels)
        per_column = 4 * len(sets) * (tile_sums.RANGES + 2 * n_levels)  # Several bands' moments wait at once.
        self.array.scan(work, tile_sums.add_moments, self._shifted(visit), per_column)


class ColumnSubset(DesignMatrix):
    """Some of a large matrix's columns, in any order. It holds no numbers, so that keeping it costs nothing."""

    def __init__(self, whole: DesignMatrix, columns: Ints) -> None:
        self._whole, self._columns = whole, columns
        self.n_rows, self.n_columns = whole.n_rows, columns.size
        self.size = self.n_rows * self.n_columns

    def columns(self, columns: Ints, rows: Ints | None = None) -> Floats:
        return self._whole.columns(self._columns[columns], rows)

    def transposed(self, rows: Ints) -> Floats:
        return self._whole.columns(self._columns, rows).T

    def take(self, rows: Ints | Bools) -> DesignMatrix:
        return ColumnSubset(self._whole.take(rows), self._columns)

    def times(self, slopes: Floats, center: Floats | float) -> Floats:
        all_slopes, origin = np.zeros((self._whole.n_columns, slopes.shape[1])), np.zeros(self._whole.n_columns)
        all_slopes[self._columns], origin[self._columns] = slopes, center  # A column that repeats has no slopes.
        return self._whole.times(all_slopes, origin)

    def extremes(self, columns: Ints, rows: Ints | None = None) -> tuple[Floats, Floats]:
        return self._whole.extremes(self._columns[columns], rows)

    def has_missing(self) -> bool:
        return bool(np.isnan(self.to_array()).any())

    def to_array(self) -> Floats:
        return self._whole.columns(self._columns)
