"""Gathering, centring and scaling a design, a cache-sized block at a time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.penalty import run_numbers

CHUNK_CELLS = 100_000  # Blocks of this many numbers stay in the processor's cache.


class Scaled(NamedTuple):
    xt: Floats  # Columns by rows. A constant column is all zeros.
    center: Floats
    spread: Floats  # Standard deviations; 1 for a constant column.
    scale: Floats  # What each column was divided by.
    constant: Bools  # Columns by coefficients: whether it is constant in the rows that the coefficient affects.


def group_members(blocks: Ints, constant: Bools) -> tuple[Ints, Floats]:
    """Each column's group, numbered from 0, and how many of that group's columns vary."""
    groups = run_numbers(blocks)
    return groups, np.maximum(np.bincount(groups, ~constant.all(axis=1)), 1)[groups]


def scale_columns(
    x: Floats, rows: Ints, share: Floats, bounds: Ints, spans: list[tuple[int, int] | None], shared: Ints | None
) -> Scaled:
    """Scale `x[rows]`, whose levels start at `bounds`, under weights `share` that sum to 1.

    `spans` has the rows that each of a column's coefficients affects. Columns in one run of `shared` get a
    common scale, without which the norm of their unstandardised coefficients would not survive scaling.
    """
    n, p = rows.size, x.shape[1]
    xt, by_column = np.empty((p, n)), x.strides[0] < x.strides[1]
    if not by_column:
        step = max(64, CHUNK_CELLS // max(p, 1))
        for start in range(0, n, step):
            xt[:, start : start + step] = x[rows[start : start + step]].T
    center, spread, constant = np.zeros(p), np.ones(p), np.ones((p, len(spans)), dtype=bool)
    step, unweighted = max(1, CHUNK_CELLS // n), (share == share[0]).all()
    reached = {t: (bounds[:-1] >= span[0]) & (bounds[:-1] < span[1]) for t, span in enumerate(spans) if span}
    for at in (slice(start, start + step) for start in range(0, p, step)):
        block = xt[at]
        if by_column:
            np.take(x.T[at], rows, axis=1, out=block, mode="clip")
        low, high = (extreme.reduceat(block, bounds[:-1], axis=1) for extreme in (np.minimum, np.maximum))
        for t, levels in reached.items():
            top, bottom = high[:, levels].max(axis=1), low[:, levels].min(axis=1)
            constant[at, t] = top - bottom <= 1e-15 * np.maximum(top, -bottom)
        flat, size = constant[at].all(axis=1), np.maximum(high.max(axis=1), -low.min(axis=1))
        # Squares of very large or very small numbers would leave the floating-point range.
        unit = np.where((size > 1e100) | ((size < 1e-100) & (size > 0)), size, 1.0)
        if (unit != 1.0).any():
            block /= unit[:, None]
        mean = block @ share
        block -= mean[:, None]
        deviation = np.where(flat, 1.0, np.sqrt(np.vecdot(block, block) / n if unweighted else block**2 @ share))
        block *= (~flat / deviation)[:, None]
        center[at], spread[at] = mean * unit, deviation * unit
    scale = spread
    if shared is not None and (np.diff(shared) == 0).any():
        groups, members = group_members(shared, constant)
        scale = np.exp(np.bincount(groups, np.log(spread) * ~constant.all(axis=1))[groups] / members)
        xt *= (spread / scale)[:, None]
    return Scaled(xt, center, spread, scale, constant)
