"""The Hessian of a plain structure's working set, as one single-precision matrix per task, for `descent.descend`."""

import math
from collections.abc import Callable

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.kernels.compiler import helper, kernel
from mtclm_stats.core.kernels.inlining import pasted
from mtclm_stats.core.kernels.records import Data, Gram, Syrk
from mtclm_stats.core.kernels.tables import CURVATURE, GAP_CURVATURE, LANES
from mtclm_stats.core.kernels.vectors import add_multiples, add_scaled, dot, unsigned

_DAMPING = 1e-6  # Covers the rounding of the matrix, so that it stays definite.


@kernel
def _total(values: Floats, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += values[i]
    return total


@pasted
def _thresholds(data: Data, task: int, members: Ints, index: Ints, gram: Gram) -> None:
    """Fill one task's part of `coupling` and `inverse`, and add its rows' curvatures to `row_scale`.

    The thresholds' matrix is tridiagonal, so its Cholesky factor comes one threshold at a time.
    """
    cuts, edges, coupling, norm = data.cuts, data.edges, gram.coupling, 1.0
    for k in range(cuts.size):
        cut = cuts[k]
        if cut.predictor != task:
            for v in members:
                coupling[v, k] = 0.0
            continue
        curvature = edges[CURVATURE, cut.first_edge :]
        add_scaled(1.0, curvature, gram.row_scale[cut.low : cut.high])
        diagonal, below, above = _total(curvature, cut.high - cut.low) + 1e-24, 0.0, 0.0
        if cut.follows:
            below = _total(edges[GAP_CURVATURE, cut.first_edge :], cut.middle - cut.low)
        if k + 1 < cuts.size and cuts[k + 1].follows:
            above = _total(edges[GAP_CURVATURE, cuts[k + 1].first_edge :], cut.high - cut.middle)
        overlap = -below / norm
        norm = math.sqrt(diagonal + below + above - overlap * overlap)
        for c in range(k):
            gram.inverse[k, c] = -overlap * gram.inverse[k - 1, c] / norm
        gram.inverse[k, k] = 1.0 / norm
        for v in members:
            cross = -dot(data.xt[index[v] // data.spans.size, cut.low : cut.high], curvature)
            coupling[v, k] = (cross - overlap * coupling[v, k - 1] if cut.follows else cross) / norm


@pasted
def _products(
    data: Data, task: int, members: Ints, index: Ints, gram: Gram, syrk: Callable[..., None], blas: Syrk
) -> None:
    """Fill a triangle of `square` with XᵀWX, a block of rows at a time."""
    first, end, count = data.spans[task].start, data.spans[task].stop, members.size
    weights = gram.row_scale[first:end]
    for i in range(weights.size):
        weights[i] = math.sqrt(weights[i] + 1e-24)  # Subnormal products would be very slow.
    for i in range(count * count):
        gram.square[i] = 0.0
    while first < end and count:
        length, scale = min(end - first, gram.block.size // count), gram.row_scale[first:]
        for a in range(count):
            source, column = data.xt[index[members[a]] // data.spans.size, first:], gram.block[a * length :]
            for i in range(length):
                column[i] = source[i] * scale[i]
        blas.order[0], blas.length[0] = count, length
        n, k, one = blas.order.ctypes, blas.length.ctypes, blas.one.ctypes
        syrk(blas.lower.ctypes, blas.transposed.ctypes, n, k, one, gram.block.ctypes, k, one, gram.square.ctypes, n)
        first += length


@helper
def build_gram(data: Data, index: Ints, gram: Gram, rows: Floats, syrk: Callable[..., None], blas: Syrk) -> None:
    """Fill `gram` at the curvatures in `data`. `rows` is `gram.rows` in the shape that it needs.

    A task's matrix is XᵀWX less the part that its thresholds explain, which `coupling` holds the root of.
    """
    width, square, start = data.spans.size, gram.square, 0
    for task in range(width):
        count = 0
        for v in range(index.size - data.cuts.size):
            if index[v] % width == task:
                gram.members[count] = v
                count += 1
        members, padded = gram.members[:count], (count + LANES - 1) & -LANES
        for i in range(gram.row_scale.size):
            gram.row_scale[i] = 0.0
        _thresholds(data, task, members, index, gram)
        _products(data, task, members, index, gram, syrk, blas)
        for a in range(count):
            v = members[a]
            gram.places[v], gram.stretch[v].start, gram.stretch[v].stop = start + a, start, start + padded
            row = rows[v]
            for b in range(a):
                row[b] = square[unsigned(b * count + a)]
            source, rest, padding = square[a * count + a :], row[a:count], row[count:padded]
            for b in range(rest.size):
                rest[b] = source[b]
            for b in range(padding.size):
                padding[b] = 0.0
            row[a] *= 1.0 + _DAMPING
        for k in range(data.cuts.size):
            if data.cuts[k].predictor == task:
                for a in range(count):
                    square[a] = gram.coupling[members[a], k]
                for a in range(count):
                    add_multiples((-square[a],), (square,), rows[members[a], :count])
        start += padded
