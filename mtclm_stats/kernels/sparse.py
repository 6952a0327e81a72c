"""The loops over the rows of a CSR matrix whose positions are sorted."""

from mtclm_stats._typing import Floats, Ints, Records
from mtclm_stats.kernels.arrays import CompressedRows
from mtclm_stats.kernels.compiler import helper, kernel
from mtclm_stats.kernels.vectors import unsigned


@helper
def _first_from(matrix: CompressedRows, row: int, position: int) -> int:
    """Where a row's values at this position or later begin."""
    low, high = matrix.starts[row], matrix.starts[row + 1]
    while low < high and matrix.positions[low] < position:
        middle = (low + high) >> 1
        if matrix.positions[middle] < position:
            low = middle + 1
        else:
            high = middle
    return low


@helper
def _dot(matrix: CompressedRows, start: int, stop: int, vector: Floats) -> float:
    """Two running sums hide the additions' latency. Vector instructions would be slower, since they must gather."""
    even = odd = vector.dtype.type(0)
    for pair in range((stop - start) >> 1):
        k = unsigned(start + 2 * pair)
        even += matrix.values[k] * vector[unsigned(matrix.positions[k])]
        k = unsigned(start + 2 * pair + 1)
        odd += matrix.values[k] * vector[unsigned(matrix.positions[k])]
    if (stop - start) & 1:
        even += matrix.values[stop - 1] * vector[matrix.positions[stop - 1]]
    return float(even + odd)


@helper
def _add(scale: float, matrix: CompressedRows, start: int, stop: int, vector: Floats) -> None:
    factor = vector.dtype.type(scale)
    for k in range(unsigned(start), unsigned(stop)):
        vector[unsigned(matrix.positions[k])] += factor * matrix.values[k]


@helper
def row_dot(matrix: CompressedRows, row: int, vector: Floats) -> float:
    return _dot(matrix, matrix.starts[row], matrix.starts[row + 1], vector)


@helper
def add_row(scale: float, matrix: CompressedRows, row: int, vector: Floats) -> None:
    _add(scale, matrix, matrix.starts[row], matrix.starts[row + 1], vector)


@kernel
def product_of_rows(matrix: CompressedRows, one: int, other: int, zeros: Floats) -> float:
    """The product of two rows. `zeros` is scratch, and is left as it was."""
    if one == other:
        total = 0.0
        for k in range(unsigned(matrix.starts[one]), unsigned(matrix.starts[one + 1])):
            total += matrix.values[k] * matrix.values[k]
        return total
    add_row(1.0, matrix, one, zeros)
    total = row_dot(matrix, other, zeros)
    add_row(-1.0, matrix, one, zeros)
    return total


@kernel
def add_rows(matrix: CompressedRows, rows: Ints, scales: Floats, first: int, out: Floats) -> None:
    """Add each of some rows, times its scale, to `out`. Positions before `first` are left out."""
    for v in range(rows.size):
        if scales[v] != 0.0:
            _add(scales[v], matrix, _first_from(matrix, rows[v], first), matrix.starts[rows[v] + 1], out)


@kernel
def row_dots(matrix: CompressedRows, rows: Ints, first: int, vector: Floats, out: Floats) -> None:
    """Multiply each of some rows with a vector that is zero before `first`."""
    for v in range(rows.size):
        out[v] = _dot(matrix, _first_from(matrix, rows[v], first), matrix.starts[rows[v] + 1], vector)


@kernel
def fill_root(
    xt: CompressedRows, columns: Ints, slots: Ints, parts: Records, acts: Ints, factors: Floats, root: CompressedRows
) -> None:
    """Give `root` a row for each slope: its column on the rows of each part in turn, times its slot's `factors`.

    `acts` is slots by parts, and says where those factors are not all zero.
    """
    count = 0
    for v in range(columns.size):
        root.starts[v] = count
        of_slot = factors[slots[v]]
        length = 0
        for p in range(parts.size):
            start, stop = parts[p].start, parts[p].stop
            if acts[slots[v], p]:
                for k in range(unsigned(_first_from(xt, columns[v], start)), unsigned(xt.starts[columns[v] + 1])):
                    if xt.positions[k] >= stop:
                        break
                    position = unsigned(length + xt.positions[k] - start)
                    root.positions[unsigned(count)] = position
                    root.values[unsigned(count)] = xt.values[k] * of_slot[position]
                    count += 1
            length += stop - start
    root.starts[columns.size] = count
