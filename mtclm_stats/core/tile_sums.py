"""The work on one tile of a large design. With a Dask array, this is what runs on the workers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.kernels import LazyKernels

SUMMED_ROWS = 1024  # The most terms that one sum has in the array's own precision.
_FEW_VECTORS = 4  # SciPy is quicker at so many sparse products one by one.
_PIECE_CELLS = 130_000  # So many numbers stay in the processor's cache.
WEIGHT, MEAN, SQUARES, RANGES = range(4)  # The rows of `moments`. Each level has two from RANGES: lowest and highest.
_kernels = LazyKernels("mtclm_stats.kernels.moments")


def _pieces(tile: Any) -> Iterator[tuple[slice, list[slice]]]:
    """Bands of rows, each with its runs of columns. They are long in the direction in which the tile is stored."""
    n_rows, n_columns = tile.shape
    height = SUMMED_ROWS if tile.strides[0] < tile.strides[1] else SUMMED_ROWS // 4
    width = max(_PIECE_CELLS // min(n_rows, height), 1)
    runs = [slice(start, min(start + width, n_columns)) for start in range(0, n_columns, width)]
    for start in range(0, n_rows, height):
        yield slice(start, min(start + height, n_rows)), runs


def has_gaps(tile: Any, rows: slice, columns: slice) -> Any:
    """The columns that may hold a NaN or an infinite value. A sum that overflows is a false alarm."""
    ones = np.ones(tile.shape[0], np.result_type(tile.dtype, np.float32))
    with np.errstate(over="ignore", invalid="ignore"):
        if sparse.issparse(tile) or (tile.dtype == ones.dtype and tile.itemsize in tile.strides):
            return ~np.isfinite(ones @ tile)
        sums = np.zeros(tile.shape[1])  # BLAS would take a copy of any other tile.
        for band, runs in _pieces(tile):
            for run in runs:
                sums[run] += ones[band] @ tile[band, run]
    return ~np.isfinite(sums)


def gap_counts(counts: Floats, weights: Floats, tile: Any, rows: slice, columns: slice) -> Floats:
    """For each vector of `counts`, its sum over each column's gaps. A last row has the weight of the stored cells."""
    counts, weights = counts[:, rows], weights[rows]
    if sparse.issparse(tile):
        gaps, stored = (
            type(tile)((marks, tile.indices, tile.indptr), tile.shape)
            for marks in (~np.isfinite(tile.data), np.ones(tile.data.size, dtype=bool))
        )
        return np.vstack([counts @ gaps, weights @ stored])
    total = np.zeros((len(counts) + 1, tile.shape[1]))
    total[-1] = weights.sum()
    for band, runs in _pieces(tile):
        for run in runs:
            width = run.stop - run.start
            row, column = np.divmod(np.flatnonzero(~np.isfinite(tile[band, run])), width)
            total[:-1, run] += [np.bincount(column, vector, width) for vector in counts[:, band.start + row]]
    return total


def _sparse_products(vectors: Floats, origin: Floats, tile: Any) -> Floats:
    def multiply(tile: Any, vectors: Floats) -> Floats:
        return vectors @ tile if len(vectors) > _FEW_VECTORS else np.array([vector @ tile for vector in vectors])

    tile = tile.astype(float, copy=False)
    total = multiply(tile, vectors)
    if not np.isfinite(total).all():
        used = vectors.any(axis=0)
        total = multiply(sparse.csr_array(tile)[used], vectors[:, used])
    return total - np.outer(vectors.sum(axis=1), origin)


def products(vectors: Floats, origin: Floats, tile: Any, rows: slice, columns: slice) -> Floats:
    """vectors @ (x − origin), in the type of `vectors`. A row where all of them are 0 may hold anything."""
    vectors, origin = vectors[:, rows], origin[columns]
    if sparse.issparse(tile):
        return _sparse_products(vectors.astype(float, copy=False), origin, tile)
    unused = np.asarray(~vectors.any(axis=0))
    # Adding up many bands in single precision would lose what `SUMMED_ROWS` keeps.
    total = np.zeros((len(vectors), tile.shape[1]), float if len(tile) > SUMMED_ROWS else vectors.dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        for band, runs in _pieces(tile):
            in_band, blank = np.ascontiguousarray(vectors[:, band]), np.flatnonzero(unused[band])
            for run in runs:
                piece = np.subtract(tile[band, run], origin[run], dtype=vectors.dtype)
                piece[blank] = 0.0
                total[:, run] += in_band @ piece
    return total


def add_products(upper: Floats, lower: Floats) -> Floats:
    with np.errstate(invalid="ignore", over="ignore"):
        return np.add(upper, lower, dtype=float)


class RowSet(NamedTuple):
    """Some of an array's rows, in increasing order."""

    rows: Ints
    weights: Floats
    levels: Ints

    def within(self, band: slice) -> RowSet:
        """Those in a band, counted from its start."""
        at = slice(*np.searchsorted(self.rows, [band.start, band.stop]))
        return RowSet(self.rows[at] - band.start, self.weights[at], self.levels[at])


def _no_moments(n_sets: int, n_levels: int, n_columns: int) -> Floats:
    empty = np.zeros((n_sets, RANGES + 2 * n_levels, n_columns))
    empty[:, RANGES::2], empty[:, RANGES + 1 :: 2] = np.inf, -np.inf
    return empty


def _dense_moments(sets: Sequence[RowSet], tile: Any, out: Floats) -> None:
    # Distances from a row of the set lose few digits, however far the column's mean is from 0.
    origins = [tile[found.rows[found.weights.argmax()]].astype(float) if found.rows.size else None for found in sets]
    for band, runs in _pieces(tile):
        in_band = [found.within(band) for found in sets]
        for run in runs:
            piece = np.array(tile[band, run], dtype=float, order="C")
            for found, origin, moments in zip(in_band, origins, out):
                if origin is not None:
                    sums = moments[MEAN:, run].copy()
                    _kernels.add_to_moments(piece, *found, origin[run], sums)
                    moments[MEAN:, run] = sums
    for found, origin, moments in zip(sets, origins, out):
        if origin is not None:
            moments[WEIGHT] = total = found.weights.sum()
            moments[SQUARES] -= moments[MEAN] ** 2 / total
            moments[MEAN] = origin + moments[MEAN] / total


def _sparse_moments(found: RowSet, tile: Any, out: Floats) -> None:
    n_columns, n_levels = tile.shape[1], (len(out) - RANGES) // 2
    part = (tile if np.array_equal(found.rows, np.arange(tile.shape[0])) else tile[found.rows]).tocoo()
    columns, values, weights = part.col, part.data.astype(float), found.weights[part.row]
    out[WEIGHT] = total = found.weights.sum()
    out[MEAN] = mean = np.bincount(columns, weights * values, n_columns) / total
    has_zeros = np.bincount(columns, minlength=n_columns) < found.rows.size
    out[SQUARES] = np.bincount(columns, weights * (values - mean[columns]) ** 2, n_columns)
    out[SQUARES] += has_zeros * (total - np.bincount(columns, weights, n_columns)) * mean**2
    cells = found.levels[part.row] * n_columns + columns
    stored = np.bincount(cells, minlength=n_levels * n_columns).reshape(n_levels, n_columns)
    zero_occurs = stored < np.bincount(found.levels, minlength=n_levels)[:, None]
    for first, extreme in (RANGES, np.minimum), (RANGES + 1, np.maximum):
        ends = np.where(zero_occurs, 0.0, out[first::2])
        extreme.at(ends.reshape(-1), cells, values)
        out[first::2] = ends


def moments(sets: Sequence[RowSet], n_levels: int, tile: Any, rows: slice, columns: slice) -> Floats:
    """Sets by the rows from WEIGHT to RANGES by columns. SQUARES is the weighted sum of squares about the mean."""
    sets = [found.within(rows) for found in sets]
    out = _no_moments(len(sets), n_levels, tile.shape[1])
    with np.errstate(over="ignore", invalid="ignore"):
        if not sparse.issparse(tile):
            _dense_moments(sets, tile, out)
            return out
        for found, of_set in zip(sets, out):
            if found.rows.size:
                _sparse_moments(found, tile, of_set)
    return out


def add_moments(upper: Floats, lower: Floats) -> Floats:
    """Chan, Golub and LeVeque's (1979) update."""
    out = np.empty(upper.shape)
    out[:, WEIGHT] = total = upper[:, WEIGHT] + lower[:, WEIGHT]
    share = lower[:, WEIGHT] / np.where(total > 0, total, 1.0)
    with np.errstate(over="ignore", invalid="ignore"):
        gap = lower[:, MEAN] - upper[:, MEAN]
        out[:, MEAN] = upper[:, MEAN] + share * gap
        out[:, SQUARES] = upper[:, SQUARES] + lower[:, SQUARES] + share * upper[:, WEIGHT] * gap**2
    for first, extreme in (RANGES, np.minimum), (RANGES + 1, np.maximum):
        extreme(upper[:, first::2], lower[:, first::2], out=out[:, first::2])
    return out
