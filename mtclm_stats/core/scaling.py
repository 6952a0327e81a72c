"""Gathering, centring and scaling a design, a cache-sized block at a time."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.penalty import run_numbers

CHUNK_CELLS = 150_000  # Blocks of this many numbers stay in the processor's cache.


def row_chunks(n_rows: int, cells_per_row: int) -> list[slice]:
    """Blocks of rows, for work whose memory would otherwise be the rows times `cells_per_row`."""
    step = max(64, CHUNK_CELLS // max(cells_per_row, 1))
    return [slice(start, start + step) for start in range(0, n_rows, step)]


class Scaled(NamedTuple):
    xt: Floats  # Columns by rows. A constant column is all zeros.
    center: Floats
    spread: Floats  # Standard deviations; 1 for a constant column.
    scale: Floats  # What each column was divided by.
    lowest: Floats
    highest: Floats
    constant: Bools  # Columns by slots: whether the coefficient is absent, or the column is constant in its rows.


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


def _scale_block(block: Floats, share: Floats, rows: SortedRows) -> tuple[Floats, Bools]:
    """Standardise some columns in place, under weights `share` that sum to 1.

    Returns their centres, spreads, lowest and highest values as four rows, and `constant`.
    """
    # Levels by columns, since NumPy is slow to reduce along a short last axis.
    low, high = (extreme.reduceat(block, rows.bounds[:-1], axis=1).T.copy() for extreme in (np.minimum, np.maximum))
    constant = np.ones((len(block), len(rows.seen)), dtype=bool)
    for slot, levels in enumerate(rows.seen):
        if levels.any():
            top, bottom = high[levels].max(axis=0), low[levels].min(axis=0)
            constant[:, slot] = top - bottom <= 1e-15 * np.maximum(top, -bottom)
    lowest, highest = low.min(axis=0), high.max(axis=0)
    flat, size = constant.all(axis=1), np.maximum(highest, -lowest)
    # Squares of very large or very small numbers would leave the floating-point range.
    unit = np.where((size > 1e100) | ((size < 1e-100) & (size > 0)), size, 1.0)
    if (unit != 1.0).any():
        block /= unit[:, None]
    mean = block @ share
    block -= mean[:, None]
    unweighted = (share == share[0]).all()
    variance = np.vecdot(block, block) / share.size if unweighted else block**2 @ share
    deviation = np.where(flat, 1.0, np.sqrt(variance))
    block *= (~flat / deviation)[:, None]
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


def scale_columns(x: Floats, rows: SortedRows, exists: Bools, shared: Ints | None) -> Scaled:
    """Gather and scale some rows of `x`. `exists` is columns by slots; a column is scaled on the rows that use it.

    Columns in one run of `shared` get a common scale, without which the norm of their unstandardised
    coefficients would not survive scaling.
    """
    n, p = rows.positions.size, x.shape[1]
    xt, by_column = np.empty((p, n)), x.strides[0] < x.strides[1]
    if not by_column:
        step = max(64, CHUNK_CELLS // max(p, 1))
        for start in range(0, n, step):
            xt[:, start : start + step] = x[rows.positions[start : start + step]].T
    measures, constant = np.empty((4, p)), np.ones(exists.shape, dtype=bool)
    step, share = max(1, CHUNK_CELLS // n), rows.weights / rows.weights.sum()
    changes = np.flatnonzero((exists[1:] != exists[:-1]).any(axis=1)) + 1
    for start, stop in pairwise(sorted({*range(0, p, step), *changes.tolist(), p})):
        at = slice(start, stop)
        if by_column:
            np.take(x.T[at], rows.positions, axis=1, out=xt[at], mode="clip")
        if exists[start].all():
            measures[:, at], constant[at] = _scale_block(xt[at], share, rows)
        else:
            measures[:, at], constant[at] = _scale_on_own_rows(xt[at], rows, exists[start])
    center, spread, lowest, highest = measures
    scale = spread
    if shared is not None and (np.diff(shared) == 0).any():
        groups, members = group_members(shared, constant)
        scale = np.exp(np.bincount(groups, np.log(spread) * ~constant.all(axis=1))[groups] / members)
        xt *= (spread / scale)[:, None]
    return Scaled(xt, center, spread, scale, lowest, highest, constant)
