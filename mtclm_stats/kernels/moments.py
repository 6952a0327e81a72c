"""The columns' means, variances and ranges in one tile of a large design."""

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.kernels.compiler import kernel


@kernel
def add_rows(tile: Floats, rows: Ints, weights: Floats, levels: Ints, origin: Floats, sums: Floats) -> None:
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
