"""The design matrix: in its original units, and as solvers see it, sorted by level, centred and scaled.

These classes hold dense arrays; `large_matrix` and `large_scaled` have those that read an array where it lies.
`to_array` marks the code that needs all the numbers in memory.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints, Records
from mtclm_stats.core.penalty import run_numbers
from mtclm_stats.kernels import LazyKernels

_FAR = 1e300
CHUNK_CELLS = 150_000  # Blocks of this many numbers stay in the processor's cache.
_SMALL_CELLS = 30_000
_kernels = LazyKernels("mtclm_stats.kernels.vectors", may_interpret=True)
_compiled_moments = LazyKernels("mtclm_stats.kernels.moments")
_moments = LazyKernels("mtclm_stats.kernels.moments", may_interpret=True)


def row_chunks(n_rows: int, cells_per_row: int) -> list[slice]:
    """Blocks of rows, for work whose memory would otherwise be the rows times `cells_per_row`."""
    step = max(64, CHUNK_CELLS // max(cells_per_row, 1))
    return [slice(start, start + step) for start in range(0, n_rows, step)]


class DesignMatrix:
    """Rows by columns. A cell is NaN where its value is missing or cannot be computed."""

    is_large = False  # Whether it is a `LargeMatrix`.
    is_sparse = False

    def __init__(self, values: Floats) -> None:
        self._values = values
        self.n_rows, self.n_columns = values.shape
        self.size = values.size

    def columns(self, columns: Ints, rows: Ints | None = None) -> Floats:
        """A dense copy of some columns, in all rows or in some."""
        return self._values[:, columns] if rows is None else self._values.T[columns[:, None], rows].T

    def transposed(self, rows: Ints) -> Floats:
        """A contiguous copy, as columns by some rows."""
        x, xt = self._values, np.empty((self.n_columns, rows.size))
        if x.strides[0] < x.strides[1]:
            return np.take(x.T, rows, axis=1, out=xt, mode="clip")
        for part in row_chunks(rows.size, self.n_columns):
            xt[:, part] = x[rows[part]].T
        return xt

    def take(self, rows: Ints | Bools) -> DesignMatrix:
        """Some of the rows."""
        # Gathering along the axis that is contiguous in memory is several times quicker on wide designs.
        by_column = self._values.flags.f_contiguous and rows.dtype != bool
        return DesignMatrix(self._values.T.take(rows, axis=1).T if by_column else self._values[rows])

    def times(self, slopes: Floats, center: Floats | float) -> Floats:
        """(x − center) @ slopes, finite for any finite input. A missing value counts as the centre."""
        used = np.flatnonzero(slopes.any(axis=1))
        x = self.columns(used)
        origin = np.broadcast_to(center, self.n_columns)[used]
        with np.errstate(over="ignore", invalid="ignore"):
            eta = (x - origin) @ slopes[used]
            broken = ~np.isfinite(eta).all(axis=1)
            if broken.any():
                filled = np.where(np.isnan(x[broken]), origin, x[broken])
                plain = (filled - origin) @ slopes[used]
                shrunk = (filled / _FAR - origin / _FAR) @ slopes[used]
                eta[broken] = np.where(np.isfinite(plain), plain, np.clip(shrunk, -1.0, 1.0) * _FAR)
        return np.clip(eta, -_FAR, _FAR)

    def extremes(self, columns: Ints, rows: Ints | None = None) -> tuple[Floats, Floats]:
        """The lowest and the highest known value of some columns, in all rows or in some."""
        x = self.columns(columns, rows)
        return np.fmin.reduce(x, initial=np.inf), np.fmax.reduce(x, initial=-np.inf)

    def has_missing(self) -> bool:
        return bool(np.isnan(self._values.sum()))

    def to_array(self) -> Floats:
        """All of it, dense and not to be changed. Its callers are what needs the whole matrix in memory."""
        return self._values


def group_members(blocks: Ints, constant: Bools) -> tuple[Ints, Floats]:
    """Each column's group, numbered from 0, and how many of that group's columns vary."""
    groups = run_numbers(blocks)
    return groups, np.maximum(np.bincount(groups, ~constant.all(axis=1)), 1)[groups]


class SortedRows(NamedTuple):
    """Some rows of a design, sorted by level."""

    positions: Ints
    weights: Floats
    bounds: Ints  # Where each level starts, and the end.
    seen: Bools  # Slots by levels: whether the slot acts on that level's rows.


class SlotRows(NamedTuple):
    """Which rows each of a column's coefficients acts on, as two tables of `SPAN` records."""

    slots: Records  # Each slot's linear predictors.
    spans: Records  # Each linear predictor's rows.

    def by_slot(self, residual: Floats) -> Floats:
        """Slots by rows, from linear predictors by rows: what a column is multiplied with for its gradient."""
        if len(residual) == self.slots.size:  # No slot is shared.
            return residual
        return np.array([residual[first:end].sum(axis=0) for first, end in self.slots.tolist()])


def constant_slots(low: Floats, high: Floats, seen: Bools) -> Bools:
    """Columns by slots: whether a column is constant in the slot's rows, given its extremes as levels by columns."""
    constant = np.ones((low.shape[1], len(seen)), dtype=bool)
    for slot, levels in enumerate(seen):
        if levels.any():
            top, bottom = high[levels].max(axis=0), low[levels].min(axis=0)
            constant[:, slot] = top - bottom <= 1e-15 * np.maximum(top, -bottom)
    return constant


def _standardise(block: Floats, share: Floats, flat: Bools) -> tuple[Floats, Floats]:
    """In place; `flat` columns become zero. Size alone picks the way, since rounding would change a seed's draws."""
    if block.size > _SMALL_CELLS:
        mean, deviation = np.empty((2, len(block)))
        _compiled_moments.standardise(block, share, flat, mean, deviation)
        return mean, deviation
    mean = (block * share).sum(axis=1)
    block -= mean[:, None]
    deviation = np.where(flat, 1.0, np.sqrt((block * block * share).sum(axis=1)))
    block *= (~flat / deviation)[:, None]
    return mean, deviation


def _scale_block(block: Floats, share: Floats, rows: SortedRows) -> tuple[Floats, Bools]:
    """Standardise some columns in place, under weights `share` that sum to 1.

    Returns their centres, spreads, lowest and highest values as four rows, and `constant`.
    """
    # Levels by columns, since NumPy is slow to reduce along a short last axis.
    low, high = np.empty((2, rows.bounds.size - 1, len(block)))
    _moments.find_ranges(block, rows.bounds, low, high)
    constant = constant_slots(low, high, rows.seen)
    lowest, highest = low.min(axis=0), high.max(axis=0)
    size = np.maximum(highest, -lowest)
    # Squares of very large or very small numbers would leave the floating-point range.
    unit = np.where((size > 1e100) | ((size < 1e-100) & (size > 0)), size, 1.0)
    if (unit != 1.0).any():
        block /= unit[:, None]
    mean, deviation = _standardise(block, share, np.asarray(constant.all(axis=1)))
    return np.array([mean * unit, deviation * unit, lowest, highest]), constant


def _scale_on_own_rows(block: Floats, rows: SortedRows, exists: Bools) -> tuple[Floats, Bools]:
    """Like `_scale_block` for columns that have only the slots `exists`; they become zero in all other rows."""
    seen = rows.seen & exists[:, None]
    used = np.repeat(seen.any(axis=0), np.diff(rows.bounds))
    if not used.any():
        block[:] = 0.0
        return _scale_block(block, rows.weights / rows.weights.sum(), rows)
    block[:, ~used] = block[:, [used.argmax()]]  # They may be missing there.
    scaled = _scale_block(block, rows.weights * used / rows.weights[used].sum(), rows._replace(seen=seen))
    block[:, ~used] = 0.0
    return scaled


def scale_columns(xt: Floats, rows: SortedRows, exists: Bools) -> tuple[Floats, Bools]:
    """`_scale_block` for any columns by `rows`, a cache-sized block at a time."""
    p, n = xt.shape
    measures = np.empty((4, p))
    constant = np.ones(exists.shape, dtype=bool)
    step = max(1, CHUNK_CELLS // n)
    share = rows.weights / rows.weights.sum()
    changes = np.flatnonzero((exists[1:] != exists[:-1]).any(axis=1)) + 1
    for start, stop in pairwise(sorted({*range(0, p, step), *changes.tolist(), p})):
        at = slice(start, stop)
        if exists[start].all():
            measures[:, at], constant[at] = _scale_block(xt[at], share, rows)
        else:
            measures[:, at], constant[at] = _scale_on_own_rows(xt[at], rows, exists[start])
    return measures, constant


class ScaledDesign:
    """Each column is scaled on the rows that use it, and is zero in the others. A constant column is all zeros.

    Attributes
    ----------
    center, spread, lowest, highest : each column's mean, standard deviation (1 if it is constant) and range
    scale : what it was divided by
    constant : columns by slots: whether the coefficient is absent, or the column is constant in its rows
    """

    def __init__(self, x: DesignMatrix, rows: SortedRows, exists: Bools, shared: Ints | None) -> None:
        """`exists` is columns by slots. Columns in one run of `shared` get a common scale, without which the norm of
        their unstandardised coefficients would not survive scaling.
        """
        self._source = x, rows, exists, shared
        self._xt: Floats | None = self._build()

    def _build(self) -> Floats:
        x, rows, exists, shared = self._source
        xt = x.transposed(rows.positions)
        measures, self.constant = scale_columns(xt, rows, exists)
        self.center, self.spread, self.lowest, self.highest = measures
        if self._share_scales(shared):
            xt *= (self.spread / self.scale)[:, None]
        return xt

    def _share_scales(self, shared: Ints | None) -> bool:
        """Set `scale`, and say whether it may differ from `spread`."""
        self.scale = self.spread
        if shared is None or not (np.diff(shared) == 0).any():
            return False
        groups, members = group_members(shared, self.constant)
        self.scale = np.exp(np.bincount(groups, np.log(self.spread) * ~self.constant.all(axis=1))[groups] / members)
        return True

    def release(self) -> None:
        """Free the scaled columns while other problems need the memory. They are rebuilt on their next use."""
        self._xt = None

    def to_array(self, what: str = "This call") -> Floats:
        """All columns by all rows, for compiled loops that walk over them. `what` needs them, should they not fit."""
        xt = self._xt
        if xt is None:
            xt = self._xt = self._build()
        return xt

    def columns(self, columns: Ints | slice, rows: slice = slice(None)) -> Floats:
        """Those columns by those rows, not to be changed."""
        return self.to_array()[columns, rows]

    def on_working_set(self, index: Ints, n_slopes: int) -> tuple[Floats, Ints]:
        """Columns by rows that include those of the first slopes in `index`, and `index` as if they were all."""
        return self.to_array(), index

    def times(self, index: Ints, slopes: Floats, offsets: Floats, reach: SlotRows, out: Floats) -> None:
        """Fill `out` with the linear predictors by rows, where the first entries of `index` are these `slopes`."""
        _kernels.fill_predictors(self.to_array(), offsets, reach.slots, reach.spans, index, slopes, out)

    def transposed_times(self, residual: Floats, index: Ints, reach: SlotRows, out: Floats) -> None:
        """From the derivative in the linear predictors, fill in that in the first `out.size` entries of `index`."""
        _kernels.slope_gradient(self.to_array(), reach.slots, reach.spans, residual, index, out)
