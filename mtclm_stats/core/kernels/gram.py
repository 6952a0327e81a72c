"""The Hessian of a plain structure's working set, as one single-precision matrix per task, for `descent.descend`."""

import math
from collections.abc import Callable

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.kernels.compiler import helper, kernel
from mtclm_stats.core.kernels.records import Gram, Syrk
from mtclm_stats.core.kernels.tables import CURVATURE, GAP_CURVATURE, LANES, Records
from mtclm_stats.core.kernels.vectors import add_scaled, dot

_DAMPING = 1e-6  # Covers the rounding of the matrix, so that it stays definite.


@kernel
def _total(values: Floats, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += values[i]
    return total


@helper
def build_gram(
    xt: Floats,
    spans: Records,
    cuts: Records,
    edges: Floats,
    index: Ints,
    gram: Gram,
    rows: Floats,
    syrk: Callable[..., None],
    blas: Syrk,
) -> None:
    """Fill `gram` at the curvatures in `edges`. `rows` is `gram.rows` in the shape that it needs."""
    m, width = index.size - cuts.size, spans.size
    members, row_scale, block, square, coupling = gram.members, gram.row_scale, gram.block, gram.square, gram.coupling
    start = 0
    for task in range(width):
        count = 0
        for v in range(m):
            if index[v] % width == task:
                members[count] = v
                count += 1
        padded = (count + LANES - 1) & -LANES
        first, end = spans[task].start, spans[task].stop
        for i in range(first, end):
            row_scale[i] = 0.0

        # The thresholds' matrix is tridiagonal, so its Cholesky factor comes one threshold at a time.
        norm = 1.0
        for k in range(cuts.size):
            cut = cuts[k]
            if cut.predictor != task:
                for a in range(count):
                    coupling[members[a], k] = 0.0
                continue
            curvature, own = edges[CURVATURE, cut.first_edge :], row_scale[cut.low : cut.high]
            add_scaled(1.0, curvature, own)
            diagonal, below, above = _total(curvature, own.size) + 1e-24, 0.0, 0.0
            if cut.follows:
                below = _total(edges[GAP_CURVATURE, cut.first_edge :], cut.middle - cut.low)
            if k + 1 < cuts.size and cuts[k + 1].follows:
                above = _total(edges[GAP_CURVATURE, cuts[k + 1].first_edge :], cut.high - cut.middle)
            overlap = -below / norm
            norm = math.sqrt(diagonal + below + above - overlap * overlap)
            for c in range(k):
                gram.inverse[k, c] = -overlap * gram.inverse[k - 1, c] / norm
            gram.inverse[k, k] = 1.0 / norm
            for a in range(count):
                v = members[a]
                cross = -dot(xt[index[v] // width, cut.low : cut.high], curvature)
                coupling[v, k] = (cross - overlap * coupling[v, k - 1] if cut.follows else cross) / norm
        if count == 0:
            continue

        own = row_scale[first:end]
        for i in range(own.size):
            own[i] = math.sqrt(own[i] + 1e-24)  # Subnormal products would be very slow.
        for i in range(count * count):
            square[i] = 0.0
        while first < end:
            length = min(end - first, block.size // count)
            scale = row_scale[first:]
            for a in range(count):
                data, column = xt[index[members[a]] // width, first:], block[a * length :]
                for i in range(length):
                    column[i] = data[i] * scale[i]
            blas.order[0], blas.length[0] = count, length
            order, one, stride = blas.order.ctypes, blas.one.ctypes, blas.length.ctypes
            syrk(
                blas.lower.ctypes,
                blas.transposed.ctypes,
                order,
                stride,
                one,
                block.ctypes,
                stride,
                one,
                square.ctypes,
                order,
            )
            first += length

        for a in range(count):
            v = members[a]
            gram.places[v] = start + a
            gram.stretch[v].start, gram.stretch[v].stop = start, start + padded
            row = rows[v]
            for b in range(a):
                row[b] = square[b * count + a]
            for b in range(a, count):
                row[b] = square[a * count + b]
            for b in range(count, padded):
                row[b] = 0.0
            row[a] *= 1.0 + _DAMPING
        for k in range(cuts.size):
            if cuts[k].predictor == task:
                for a in range(count):
                    square[a] = coupling[members[a], k]
                for a in range(count):
                    add_scaled(-square[a], square, rows[members[a], :count])
        start += padded
