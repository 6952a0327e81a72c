"""A large design as solvers see it. Only the columns that they work on are scaled and held.

The other columns' products come from a pass, to which centring and scaling are applied afterwards. A few columns do not
fit that scheme and are *resident*, which means always held: the covariates, those that are scaled on some of the rows
only, and those whose squares would leave the floating-point range.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.large_matrix import LargeMatrix, column_chunks, require_unchanged, spread_over_rows
from mtclm_stats.core.matrix import ScaledDesign, SlotRows, SortedRows, constant_slots, scale_columns
from mtclm_stats.core.memory import require_memory
from mtclm_stats.core.tile_sums import MEAN, RANGES, SQUARES, WEIGHT
from mtclm_stats.kernels import LazyKernels
from mtclm_stats.kernels.arrays import CompressedRows

_HELD_CELLS = 3_000_000  # Beyond so many, columns that are not asked for make way.
BYTES_PER_HELD_CELL = 24  # With the copies that the solvers make.
_FAR_MEAN = 1e4  # In standard deviations. A sparse product is centred afterwards, which would lose so many digits.
_kernels = LazyKernels("mtclm_stats.kernels.vectors")
_sparse_kernels = LazyKernels("mtclm_stats.kernels.sparse")


def require_room(n_rows: int, n_columns: int) -> None:
    what = f"The fit works on {n_columns:,} columns of {n_rows:,} rows at once, which take"
    require_memory(BYTES_PER_HELD_CELL * n_rows * n_columns, what, "Use stronger penalties, or fewer rows.")


class _Held(NamedTuple):
    """Some scaled columns."""

    columns: Ints  # In the order of `xt`.
    place: Ints  # For every column: its row of `xt`, or −1.
    xt: Any


class StreamedDesign(ScaledDesign):
    """It has its attributes once `measure_columns` has been called.

    Attributes
    ----------
    x : the matrix in its original units
    resident, is_resident : the columns that a pass leaves out
    """

    def __init__(self, x: LargeMatrix, rows: SortedRows, exists: Bools, shared: Ints | None) -> None:
        self.x, self.rows, self._exists, self._shared = x, rows, exists, shared
        self._measures = np.empty((4, x.n_columns))
        self.center, self.spread, self.lowest, self.highest = self._measures
        self.constant = np.ones(exists.shape, dtype=bool)
        self._held: _Held | None = None
        self._last_pass: tuple[Floats, Floats] | None = None

    @property
    def precision(self) -> np.dtype[Any]:
        """The narrowest floating-point type that holds the array's values."""
        return np.dtype(np.float32 if np.can_cast(self.x.array.dtype, np.float32) else float)

    def _take_moments(self, columns: slice, moments: Floats) -> None:
        n_levels = self.rows.bounds.size - 1
        low, high = moments[RANGES::2][:n_levels], moments[RANGES + 1 :: 2][:n_levels]
        with np.errstate(invalid="ignore", over="ignore"):
            self.constant[columns] = constant = constant_slots(low, high, self.rows.seen) | ~self._exists[columns]
            deviation = np.where(constant.all(axis=1), 1.0, np.sqrt(moments[SQUARES] / moments[WEIGHT]))
        self._measures[:, columns] = moments[MEAN], deviation, low.min(axis=0), high.max(axis=0)

    def _settle_residents(self) -> None:
        n_covariates = self.x.n_covariates
        resident = np.ones(self.x.n_columns, dtype=bool)
        center, spread, lowest, highest = self._measures[:, n_covariates:]
        size, most = np.maximum(highest, -lowest), 1e20 if self.precision == np.float32 else 1e100
        usual = (size <= most) & ((size >= 1 / most) | (size == 0)) & (spread > 0)
        if self.x.is_sparse:
            usual &= (np.abs(center) <= _FAR_MEAN * spread) | self.constant[n_covariates:].all(axis=1)
        if not self._exists.all():
            usual &= (self._exists[n_covariates:] @ self.rows.seen).all(axis=1)
        resident[n_covariates:] = ~usual
        self.is_resident, self.resident = resident, np.flatnonzero(resident)
        require_room(self.x.n_rows, self.resident.size)
        for columns in column_chunks(self.resident, self.x.n_rows):
            _, self._measures[:, columns], self.constant[columns] = self._standardised(columns)
        require_unchanged(self.center)
        self._share_scales(self._shared)

    def _standardised(self, columns: Ints) -> tuple[Floats, Floats, Bools]:
        xt = self.x.columns(columns, self.rows.positions).T
        return xt, *scale_columns(xt, self.rows, self._exists[columns])

    def _scaled(self, columns: Ints) -> Floats:
        """Some columns by our rows, from the matrix."""
        xt = np.empty((columns.size, self.rows.positions.size))
        for at in column_chunks(np.arange(columns.size), self.x.n_rows):
            xt[at] = self._standardised(columns[at])[0] * (self.spread[columns[at]] / self.scale[columns[at]])[:, None]
        return xt

    def _extended(self, held: _Held | None, wanted: Ints, new: Ints) -> tuple[Ints, Any]:
        """The columns to hold from now on, and their values."""
        n_rows = self.rows.positions.size
        require_room(n_rows, wanted.size)
        self.x.keep(new)
        if held is None:
            return new, self._scaled(new)
        is_full = (held.columns.size + new.size) * n_rows > _HELD_CELLS
        staying = np.isin(held.columns, wanted) if is_full else slice(None)
        return np.append(held.columns[staying], new), np.concatenate([held.xt[staying], self._scaled(new)])

    def _hold(self, columns: Ints) -> _Held:
        held = self._held  # Another thread may put others there at any time.
        if held is None or (held.place[columns] < 0).any():
            wanted = np.unique(columns)
            kept, xt = self._extended(held, wanted, wanted if held is None else wanted[held.place[wanted] < 0])
            place = np.full(self.x.n_columns, -1)
            place[kept] = np.arange(kept.size)
            held = self._held = _Held(kept, place, xt)
        return held

    def release(self) -> None:
        self._held = self._last_pass = None

    def to_array(self, what: str = "This call") -> Floats:
        self.x.announce_whole(BYTES_PER_HELD_CELL, what)
        return self._scaled(np.arange(self.x.n_columns))

    def columns(self, columns: Ints | slice, rows: slice = slice(None)) -> Floats:
        columns = np.arange(*columns.indices(self.x.n_columns)) if isinstance(columns, slice) else columns
        held = self._hold(columns)
        return held.xt[held.place[columns], rows]

    def on_working_set(self, index: Ints, n_slopes: int) -> tuple[Floats, Ints]:
        width = self.constant.shape[1]
        columns, slots = np.divmod(index[:n_slopes], width)
        held = self._hold(columns)
        return held.xt, np.append(held.place[columns] * width + slots, index[n_slopes:])

    def times(self, index: Ints, slopes: Floats, offsets: Floats, reach: SlotRows, out: Floats) -> None:
        if self._is_all(slopes.size):
            used = np.flatnonzero(slopes)
            index, slopes = index[used], slopes[used]
        self._held_times(index[: slopes.size], slopes, offsets, reach, out)

    def _is_all(self, n_slopes: int) -> bool:
        """Whether so many slopes are all there are, and not a working set."""
        held = self._held
        return n_slopes == self.constant.size and (held is None or held.columns.size < self.x.n_columns)

    def _held_times(self, index: Ints, slopes: Floats, offsets: Floats, reach: SlotRows, out: Floats) -> None:
        xt, places = self.on_working_set(index, index.size)
        _kernels.fill_predictors(xt, offsets, reach.slots, reach.spans, places, slopes, out)

    def _held_gradient(self, residual: Floats, index: Ints, reach: SlotRows, out: Floats) -> None:
        xt, places = self.on_working_set(index, out.size)
        _kernels.slope_gradient(xt, reach.slots, reach.spans, residual, places, out)

    def transposed_times(self, residual: Floats, index: Ints, reach: SlotRows, out: Floats) -> None:
        if not self._is_all(out.size):
            self._held_gradient(residual, index, reach, out)
            return
        last = self._last_pass  # Solvers that follow one another start where the last one ended.
        if last is None or not np.array_equal(last[0], residual):
            last = self._last_pass = residual.copy(), self._full_gradient(residual, reach)
        out[:] = last[1].ravel()

    def centred_vectors(self, by_slot: Floats) -> Floats:
        """For vectors over our rows, those over the matrix's whose product with x is theirs with the centred x."""
        rows = self.rows
        centred = by_slot - by_slot.sum(axis=1, keepdims=True) * (rows.weights / rows.weights.sum())
        return spread_over_rows(centred, rows.positions, self.x.n_rows)

    def _full_gradient(self, residual: Floats, reach: SlotRows) -> Floats:
        width = reach.slots.size
        gradient = np.empty((self.x.n_columns, width))

        def visit(columns: slice, products: Floats) -> None:
            require_unchanged(products[:, ~self.is_resident[columns]])
            factors = ~self.constant[columns].all(axis=1) / self.scale[columns]
            gradient[columns] = np.nan_to_num(products.T) * factors[:, None]

        with np.errstate(over="ignore", invalid="ignore"):  # The residents' products are replaced.
            self.x.scan_products(self.centred_vectors(reach.by_slot(residual)), self.center, visit)
        of_residents = np.empty(self.resident.size * width)
        self._held_gradient(residual, (self.resident[:, None] * width + np.arange(width)).ravel(), reach, of_residents)
        gradient[self.resident] = of_residents.reshape(-1, width)
        return gradient


class SparseDesign(StreamedDesign):
    """Its held columns stay sparse. They are scaled but not centred, so a scaled value is one of them less `shift`."""

    def _settle_residents(self) -> None:
        super()._settle_residents()
        # Solvers subtract the mean in single precision, so a column that is mostly its mean is centred here.
        self._is_centred = np.abs(self.center) > 2 * self.spread
        self._is_centred[self.resident] = True
        self._factors = ~self.constant.all(axis=1) / self.scale
        self._is_centred &= self._factors > 0
        self._factors[self._is_centred] = 0.0
        self.shift = np.where(self._factors > 0, self.center, 0.0) * self._factors

    def _extended(self, held: _Held | None, wanted: Ints, new: Ints) -> tuple[Ints, Any]:
        if held is None and self.x.array.array.nnz + self._is_centred.sum() * self.x.n_rows <= _HELD_CELLS:
            new = np.arange(self.x.n_columns)  # Quicker than a few columns at a time.
        centred, plain = new[self._is_centred[new]], new[~self._is_centred[new]]
        xt = self.x.sparse_columns(plain, self.rows.positions).T
        xt.data = np.nan_to_num(xt.data) * np.repeat(self._factors[plain], np.diff(xt.indptr))
        xt.sort_indices()
        parts = [(plain, xt), (centred, sparse.csr_array(self._scaled(centred)))]
        parts = parts if held is None else [(held.columns, held.xt), *parts]
        return np.concatenate([part[0] for part in parts]), sparse.vstack([part[1] for part in parts], format="csr")

    def uncentred(self, columns: Ints) -> tuple[CompressedRows, Ints]:
        """Columns by our rows, and where these are among them."""
        held = self._hold(columns)
        starts, positions = held.xt.indptr.astype(np.int64), held.xt.indices.astype(np.int32, copy=False)
        return CompressedRows(starts, positions, held.xt.data), held.place[columns]

    def columns(self, columns: Ints | slice, rows: slice = slice(None)) -> Floats:
        columns = np.arange(*columns.indices(self.x.n_columns)) if isinstance(columns, slice) else columns
        require_room(len(range(self.rows.positions.size)[rows]), columns.size)
        held = self._hold(columns)
        return held.xt[held.place[columns], rows].toarray() - self.shift[columns, None]

    def _slots(self, index: Ints, reach: SlotRows) -> Iterator[tuple[slice, int, Ints, Ints]]:
        """Each slot's linear predictors and first row, and the positions and columns of its entries in `index`.

        One slot at a time keeps its vector in the processor's cache.
        """
        columns, slots = np.divmod(index, reach.slots.size)
        for slot, (first, end) in enumerate(reach.slots.tolist()):
            at = np.flatnonzero(slots == slot)
            if end > first:
                yield slice(first, end), int(reach.spans["start"][first:end].min()), at, columns[at]

    def _held_times(self, index: Ints, slopes: Floats, offsets: Floats, reach: SlotRows, out: Floats) -> None:
        out[:] = offsets if len(offsets) else 0.0
        for predictors, first_row, at, columns in self._slots(index, reach):
            eta = np.full(out.shape[1], -slopes[at] @ self.shift[columns])
            _sparse_kernels.add_rows(*self.uncentred(columns), slopes[at], first_row, eta)
            out[predictors] += eta

    def _held_gradient(self, residual: Floats, index: Ints, reach: SlotRows, out: Floats) -> None:
        out[:] = 0.0
        for predictors, first_row, at, columns in self._slots(index[: out.size], reach):
            vector, products = residual[predictors].sum(axis=0), np.empty(at.size)
            _sparse_kernels.row_dots(*self.uncentred(columns), first_row, vector, products)
            out[at] = products - vector.sum() * self.shift[columns]


def measure_columns(designs: Sequence[StreamedDesign]) -> None:
    """Find the columns' scales for several sets of one matrix's rows, in one pass."""

    def visit(columns: slice, moments: Floats) -> None:
        for design, of_design in zip(designs, moments):
            design._take_moments(columns, of_design)

    designs[0].x.scan_moments([design.rows for design in designs], visit)
    for design in designs:
        design._settle_residents()
