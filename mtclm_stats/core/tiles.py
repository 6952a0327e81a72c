"""Reading an array where it lies: in memory, sparse, on disk or on a Dask cluster.

A *pass* reads the array once. It goes through *slabs* of whole columns, and each slab through *tiles* that are small
enough to hold. A tile is a NumPy or a SciPy sparse array in the array's own type.
"""

from __future__ import annotations

import math
import mmap
import os
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from mtclm_stats._typing import Ints
from mtclm_stats.console import tracked_pass
from mtclm_stats.exceptions import DataError

T = TypeVar("T")
# From a tile and its rows and columns in the array, to an array whose last axis is those columns.
TileWork = Callable[[Any, slice, slice], Any]
Combine = Callable[[Any, Any], Any]  # The results of two bands of rows, the upper one first.

_TILE_VALUES = 4_000_000
_FILLED_VALUES = 500_000  # So much of a tile is copied and filled at once, which stays in the cache.
_LEAST_ROWS = 250  # Of a tile. With fewer, adding up the tiles' products would cost more than taking them.
_RESULT_VALUES = 1_500_000  # For one slab.
_CLUSTER_RESULT_VALUES = 8_000_000  # A slab is one computation there, and must have work for many workers.
_KEPT_BYTES = 24_000_000
_MAPPED_BYTES = 100_000_000


def _ranges(length: int, step: float, unit: int = 1) -> list[slice]:
    """Pieces of about `step`, in whole units."""
    size = max(math.ceil(min(step, length) / unit), 1) * unit
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def _in_pairs(parts: Sequence[T], leaf: Callable[[T], Any], combine: Combine) -> Any:
    """Combine by halves, so that few results wait at once and their order never varies."""
    if len(parts) == 1:
        return leaf(parts[0])
    half = len(parts) // 2
    return combine(_in_pairs(parts[:half], leaf, combine), _in_pairs(parts[half:], leaf, combine))


def dense(tile: Any) -> Any:
    return tile.toarray() if sparse.issparse(tile) else np.asarray(tile)


def unmasked(array: Any) -> Any:
    """A masked array with NaN for what it hides. Whole numbers become the narrowest floats that hold them."""
    if not np.ma.is_masked(array):
        return np.ma.getdata(array)
    return array.astype(np.result_type(array.dtype, np.float32) if array.dtype.kind in "fiub" else object).filled(
        np.nan
    )


def plain_tile(tile: Any) -> Any:
    """A slice of any array, in NumPy or as a CSR or CSC array that holds each cell once."""
    if isinstance(tile, np.ma.MaskedArray):
        if np.ma.is_masked(tile) and tile.dtype.kind in "iub":
            raise DataError("The array hides some values behind a mask. Convert it to floats, with NaN for those.")
        return unmasked(tile)
    if hasattr(tile, "to_scipy_sparse"):  # Of pydata's sparse.
        tile = tile.to_scipy_sparse() if tile.fill_value == 0 else tile.todense()
    if not sparse.issparse(tile):
        return np.asarray(tile)
    if tile.format not in ("csr", "csc") or not tile.has_canonical_format:
        tile = sparse.csr_array(tile, copy=True)
        tile.sum_duplicates()
    return tile


class HdfDataset:
    """An h5py dataset that can be pickled. Once it is closed or unpickled, each slice opens its file again."""

    def __init__(self, dataset: Any) -> None:
        self._open = dataset
        self._path, self._name = os.path.abspath(dataset.file.filename), dataset.name
        self.shape, self.dtype, self.chunks = dataset.shape, dataset.dtype, dataset.chunks

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_open": None}

    def __getitem__(self, at: Any) -> Any:
        import h5py

        if self._open:
            return self._open[at]
        with h5py.File(self._path) as file:
            return file[self._name][at]


def _pick(wanted: Ints, tile: Any, rows: slice, columns: slice) -> Any:
    at = wanted - columns.start
    return tile.take(at, axis=1) if isinstance(tile, np.ndarray) and tile.flags.c_contiguous else dense(tile[:, at])


def _filled(tile: Any, values: Any) -> Any:
    """With each column's value in place of its NaN."""
    if not sparse.issparse(tile):
        tile = tile.copy(order="K")
        np.copyto(tile, values, where=np.isnan(tile))
        return tile
    gaps = np.flatnonzero(np.isnan(tile.data))
    data = tile.data.copy()
    data[gaps] = values[tile.indices[gaps] if tile.format == "csr" else np.searchsorted(tile.indptr, gaps, "right") - 1]
    return type(tile)((data, tile.indices, tile.indptr), shape=tile.shape)


def _work_on_filled(work: TileWork, fills: Any, tile: Any, rows: slice, columns: slice) -> Any:
    width = tile.shape[1] if sparse.issparse(tile) else _FILLED_VALUES / tile.shape[0]
    parts = []
    for run in _ranges(tile.shape[1], width):
        at = slice(columns.start + run.start, columns.start + run.stop)
        parts.append(work(_filled(tile if sparse.issparse(tile) else tile[:, run], fills[at]), rows, at))
    return np.concatenate(parts, axis=-1)


class TiledArray:
    """Any two-dimensional array that can be sliced. It keeps the columns that were last asked for.

    With `fills`, which has a value for each column, gaps are filled as they are read. The array stays as it is.
    """

    def __init__(self, array: Any, fills: Any = None) -> None:
        self.array = array
        self.fills = fills.astype(array.dtype) if fills is not None and array.dtype.kind == "f" else None
        self.n_rows, self.n_columns = map(int, array.shape)
        self.dtype = np.dtype(array.dtype)
        self.is_sparse = sparse.issparse(array)
        self._kept = np.empty(0, dtype=np.int64), np.empty((0, self.n_rows), self.dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.array, self.fills)

    @property
    def _chunks(self) -> tuple[int, int]:
        """The rows and columns that are stored together, so that reading some costs as much as reading all."""
        array = self.array
        if (layout := getattr(array, "format", None)) in ("csr", "csc"):
            return (1, self.n_columns) if layout == "csr" else (self.n_rows, 1)
        if isinstance(array, np.ndarray):
            return (min(self.n_rows, _TILE_VALUES), 1) if abs(array.strides[0]) < abs(array.strides[1]) else (1, 1)
        chunks = getattr(array, "chunks", None)
        return chunks if chunks and all(isinstance(size, int) for size in chunks) else (1, 1)

    @property
    def _tile_cells(self) -> float:
        if self.is_sparse:
            return _TILE_VALUES * self.n_rows * self.n_columns / max(self.array.nnz, 1)
        return math.inf if type(self.array) is np.ndarray else _TILE_VALUES  # A view costs nothing.

    def _slabs(self, per_column: int) -> list[slice]:
        height, width = self._chunks
        height = max(height, min(self.n_rows, _LEAST_ROWS))
        return _ranges(self.n_columns, min(_RESULT_VALUES / per_column, self._tile_cells / height), width)

    def _read(self, work: TileWork, columns: slice, rows: slice) -> Any:
        array = self.array
        is_all = self.is_sparse and array.shape == (rows.stop - rows.start, columns.stop - columns.start)
        tile = array if is_all else array[rows, columns]
        result = work(tile if self.is_sparse else plain_tile(tile), rows, columns)
        self._release_pages()
        return result

    def _release_pages(self) -> None:
        """The pages of a mapped file count as this process's memory until it gives them up. The system caches them."""
        owner = self.array
        if isinstance(owner, np.memmap) and owner.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
            while isinstance(owner, np.ndarray):
                owner = owner.base
            if isinstance(owner, mmap.mmap):
                owner.madvise(mmap.MADV_DONTNEED)

    def _over_rows(self, work: TileWork, combine: Combine, columns: slice) -> Any:
        height = self._tile_cells / (columns.stop - columns.start)
        if isinstance(self.array, np.memmap):  # The system may map megabytes around each row that is touched.
            height = min(height, max(_MAPPED_BYTES / max(abs(self.array.strides[0]), 1), _LEAST_ROWS / 2))
        if self.fills is not None and type(self.array) is np.ndarray:
            height = 4 * _LEAST_ROWS  # So that the strips which are filled are not narrow.
        bands = _ranges(self.n_rows, height, self._chunks[0])
        return _in_pairs(bands, partial(self._read, work, columns), combine)

    def scan(
        self,
        work: TileWork,
        combine: Combine,
        visit: Callable[[slice, Any], None],
        per_column: int,
        mapper: Callable[..., Any] = map,
    ) -> None:
        """One pass. `visit` gets each slab and its result, which has `per_column` numbers for a column.

        `mapper` may take the slabs in threads.
        """
        slabs = self._slabs(per_column) if self.n_rows else []
        work = work if self.fills is None else partial(_work_on_filled, work, self.fills)
        done = mapper(lambda columns: visit(columns, self._over_rows(work, combine, columns)), slabs)
        for _ in tracked_pass(done, len(slabs)):
            pass

    def gather(self, columns: Ints) -> Any:
        """Rows by some sorted columns, with their gaps."""
        parts = []
        slabs = self._slabs(1)
        for slab in tracked_pass(slabs, len(slabs)):
            wanted = columns[slice(*np.searchsorted(columns, [slab.start, slab.stop]))]
            if wanted.size:
                span = slice(int(wanted[0]), int(wanted[-1]) + 1)
                parts.append(self._over_rows(partial(_pick, wanted), lambda *bands: np.vstack(bands), span))
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def _with_fills(self, part: Any, columns: Ints) -> Any:
        return part if self.fills is None else _filled(part, self.fills[columns])

    def sparse_columns(self, columns: Ints) -> Any:
        """Rows by some columns of a sparse array."""
        return self._with_fills(self.array[:, columns], columns)

    def keep(self, columns: Ints) -> tuple[Ints, Any]:
        """Have these columns at hand. Returns all that are, sorted, and their values as columns by rows."""
        kept, values = self._kept
        new = np.unique(columns[~np.isin(columns, kept)])
        if not new.size:
            return kept, values
        is_full = (kept.size + new.size) * self.n_rows * self.dtype.itemsize > _KEPT_BYTES
        staying = np.flatnonzero(np.isin(kept, columns) | (not is_full))
        merged = np.union1d(kept[staying], new)
        grown = np.empty((merged.size, self.n_rows), self.dtype)
        for place, row in zip(np.searchsorted(merged, kept[staying]).tolist(), staying.tolist()):
            grown[place] = values[row]
        if self.n_rows:
            grown[np.searchsorted(merged, new)] = self._with_fills(self.gather(new), new).T
        self._kept = merged, grown
        return merged, grown

    def columns(self, columns: Ints) -> Any:
        """Those columns by all rows, dense and in the array's type."""
        kept, values = self.keep(columns)
        return values[np.searchsorted(kept, columns)]


def _call(work: TileWork, chunk: Any, rows: slice, columns: slice) -> Any:
    return work(chunk, rows, columns)


class DaskArray(TiledArray):
    """Its chunks are the tiles. The work on them runs on the active Dask scheduler, and only results come back."""

    def _edges(self, axis: int) -> list[int]:
        return np.cumsum([0, *self.array.chunks[axis]]).tolist()

    def _slabs(self, per_column: int) -> list[slice]:
        edges = self._edges(1)
        groups = _ranges(len(edges) - 1, _CLUSTER_RESULT_VALUES / (per_column * max(self.array.chunks[1])))
        return [slice(edges[group.start], edges[group.stop]) for group in groups]

    def _over_rows(self, work: TileWork, combine: Combine, columns: slice) -> Any:
        from dask.base import compute
        from dask.delayed import delayed

        part = self.array[:, columns]
        shared = delayed([work], traverse=False)[0]  # Its arrays are then in the graph once.
        bands = [slice(*ends) for ends in pairwise(self._edges(0))]
        starts = (columns.start + np.cumsum([0, *part.chunks[1]])).tolist()
        results = []
        for chunks, ends in zip(part.to_delayed().T, pairwise(starts)):
            tiles = [(chunk, rows, slice(*ends)) for chunk, rows in zip(chunks, bands) if rows.stop > rows.start]
            if ends[1] > ends[0]:
                results.append(_in_pairs(tiles, lambda tile: delayed(_call)(shared, *tile), delayed(combine)))
        return np.concatenate(compute(*results), axis=-1)

    def gather(self, columns: Ints) -> Any:
        return self.array[:, columns].map_blocks(dense, meta=self.array._meta).compute()


def tiled(array: Any, fills: Any = None) -> TiledArray:
    return DaskArray(array, fills) if hasattr(array, "to_delayed") else TiledArray(array, fills)
