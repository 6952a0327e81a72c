"""The columns' means, variances and ranges: of a dense design, and in one tile of a large one."""

import math

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.kernels.compiler import inlined, kernel
from mtclm_stats.kernels.elementary import from_bits

_ALL_BUT_SIGN = 2**63 - 1


@inlined
def _ordered(bits: int) -> int:
    """A number's bits as an integer that is ordered like it, or back. Only integers' extremes vectorise."""
    return bits ^ ((bits >> 63) & _ALL_BUT_SIGN)


@kernel
def find_ranges(block: Floats, bounds: Ints, low: Floats, high: Floats) -> None:
    """Fill in the extremes of some columns by rows, as levels by columns. Level k has the rows from `bounds[k]`."""
    for j in range(block.shape[0]):
        for level in range(bounds.size - 1):
            values = block[j, bounds[level] : bounds[level + 1]]
            lowest, highest = _ALL_BUT_SIGN, -_ALL_BUT_SIGN
            for i in range(values.size):
                key = _ordered(int(np.float64(values[i]).view(np.int64)))
                lowest, highest = min(lowest, key), max(highest, key)
            low[level, j], high[level, j] = from_bits(_ordered(lowest)), from_bits(_ordered(highest))


@kernel
def standardise(block: Floats, share: Floats, flat: Bools, means: Floats, deviations: Floats) -> None:
    """Centre and scale some columns by rows in place, under weights that sum to 1. `flat` ones become zero."""
    for j in range(block.shape[0]):
        column = block[j]
        mean = 0.0
        for i in range(column.size):
            mean += share[i] * column[i]
        for i in range(column.size):
            column[i] -= mean
        variance = 0.0
        for i in range(column.size):
            variance += share[i] * column[i] * column[i]
        means[j], deviations[j] = mean, 1.0 if flat[j] else math.sqrt(variance)
        factor = 0.0 if flat[j] else 1.0 / deviations[j]
        for i in range(column.size):
            column[i] *= factor


@kernel
def add_to_moments(tile: Floats, rows: Ints, weights: Floats, levels: Ints, origin: Floats, sums: Floats) -> None:
    """Add some rows to `sums`: Σ w d and Σ w d² for d = x − origin, then each level's lowest and highest value."""
    first, second = sums[0], sums[1]
    for k in range(rows.size):
        row, weight = tile[rows[k]], weights[k]
        for j in range(row.size):
            distance = row[j] - origin[j]
            first[j] += weight * distance
            second[j] += weight * distance * distance
        low, high = sums[2 + 2 * levels[k]], sums[3 + 2 * levels[k]]
        for j in range(row.size):
            low[j] = row[j] if row[j] < low[j] else low[j]
            high[j] = row[j] if row[j] > high[j] else high[j]
