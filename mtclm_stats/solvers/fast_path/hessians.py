"""A working set's Hessian in single precision, for `descend`: as one matrix per task, or as its root."""

from __future__ import annotations

import math
from collections.abc import Callable

from mtclm_stats._typing import Floats, Ints, Records
from mtclm_stats.kernels.arrays import CURVATURE, GAP_CURVATURE, LANES, QuadraticArrays
from mtclm_stats.kernels.compiler import helper, kernel, pasted
from mtclm_stats.kernels.vectors import add_scaled, dot, unsigned
from mtclm_stats.solvers.fast_path.simd import add_multiples, dots
from mtclm_stats.solvers.fast_path.workspace import Gram, ProblemArrays, SyrkArguments

_DAMPING = 1e-6  # Covers the rounding of the matrix, so that it stays definite.


@kernel
def _total(values: Floats, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += values[i]
    return total


@pasted
def _thresholds(data: ProblemArrays, task: int, members: Ints, index: Ints, gram: Gram) -> None:
    """Fill one task's part of `coupling` and `inverse`, and add its rows' curvatures to `row_scale`.

    The thresholds' matrix is tridiagonal, so its Cholesky factor comes one threshold at a time.
    """
    cuts = data.cuts
    edges = data.edges
    coupling = gram.coupling
    norm = 1.0
    for k in range(cuts.size):
        cut = cuts[k]
        if cut.predictor != task:
            for v in members:
                coupling[v, k] = 0.0
            continue
        curvature = edges[CURVATURE, cut.first_edge :]
        add_scaled(1.0, curvature, gram.row_scale[cut.low : cut.high])
        diagonal = _total(curvature, cut.high - cut.low) + 1e-24
        below = 0.0
        above = 0.0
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
    data: ProblemArrays,
    task: int,
    members: Ints,
    index: Ints,
    gram: Gram,
    syrk: Callable[..., None],
    blas: SyrkArguments,
) -> None:
    """Fill a triangle of `square` with XᵀWX, a block of rows at a time."""
    first = data.spans[task].start
    end = data.spans[task].stop
    count = members.size
    weights = gram.row_scale[first:end]
    for i in range(weights.size):
        weights[i] = math.sqrt(weights[i] + 1e-24)  # Subnormal products would be very slow.
    for i in range(count * count):
        gram.square[i] = 0.0
    while first < end and count:
        length = min(end - first, gram.block.size // count)
        scale = gram.row_scale[first:]
        for a in range(count):
            source = data.xt[index[members[a]] // data.spans.size, first:]
            column = gram.block[a * length :]
            for i in range(length):
                column[i] = source[i] * scale[i]
        blas.order[0], blas.length[0] = count, length
        n, k, one = blas.order.ctypes, blas.length.ctypes, blas.one.ctypes
        syrk(blas.lower.ctypes, blas.transposed.ctypes, n, k, one, gram.block.ctypes, k, one, gram.square.ctypes, n)
        first += length


@helper
def build_gram(
    data: ProblemArrays, index: Ints, gram: Gram, rows: Floats, syrk: Callable[..., None], blas: SyrkArguments
) -> None:
    """Fill `gram` at the curvatures in `data`. `rows` is `gram.rows` in the shape that it needs.

    A task's matrix is XᵀWX less the part that its thresholds explain, which `coupling` holds the root of.
    """
    width = data.spans.size
    square = gram.square
    start = 0
    for task in range(width):
        count = 0
        for v in range(index.size - data.cuts.size):
            if index[v] % width == task:
                gram.members[count] = v
                count += 1
        members = gram.members[:count]
        padded = (count + LANES - 1) & -LANES
        for i in range(gram.row_scale.size):
            gram.row_scale[i] = 0.0
        _thresholds(data, task, members, index, gram)
        _products(data, task, members, index, gram, syrk, blas)
        for a in range(count):
            v = members[a]
            gram.places[v] = start + a
            gram.extent[v].start = start
            gram.extent[v].stop = start + padded
            row = rows[v]
            for b in range(a):
                row[b] = square[unsigned(b * count + a)]
            source = square[a * count + a :]
            rest = row[a:count]
            padding = row[count:padded]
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


@kernel
def build_root(
    xt: Floats,
    spans: Records,
    cuts: Records,
    edges: Floats,
    index: Ints,
    task_extents: Records,
    row_scale: Floats,
    basis: Floats,
    model: QuadraticArrays,
) -> None:
    """Fill `model` from the data. `families.cumulative.loss` has the algebra.

    The thresholds' columns are orthonormalised into `basis`; their Gram matrix is tridiagonal, so each
    needs only its predecessor. `row_scale`, `basis` and the model's `inverse` arrive as zeros.
    """
    root, extent, coupling, inverse = model.root, model.extent, model.coupling, model.inverse
    for k in range(cuts.size):
        cut = cuts[k]
        scale = row_scale[cut.predictor, cut.low : cut.high]
        curvature = edges[CURVATURE, cut.first_edge :]
        for i in range(scale.size):
            scale[i] += curvature[i]
    for task in range(row_scale.shape[0]):
        scale = row_scale[task]
        for i in range(scale.size):
            scale[i] = math.sqrt(scale[i] + 1e-30)
    for k in range(cuts.size):
        cut = cuts[k]
        rows = spans[cut.predictor]
        scale = row_scale[cut.predictor, cut.low : cut.high]
        curvature = edges[CURVATURE, cut.first_edge :]
        column = basis[k, cut.low - rows.start :]
        for i in range(scale.size):
            column[i] = -curvature[i] / scale[i]
        if cut.follows:
            below = cut.middle - cut.low
            lower_curvature = edges[CURVATURE, cut.first_edge - below :]
            total = 0.0
            for i in range(below):
                total += edges[GAP_CURVATURE, cut.first_edge + i] + curvature[i] * lower_curvature[i] / scale[i] ** 2
            gap_row = rows.stop - rows.start + k
            basis[k, gap_row] = math.sqrt(total)
            basis[k - 1, gap_row] = -basis[k, gap_row]
    for k in range(cuts.size):
        overlap = 0.0
        if cuts[k].follows:
            overlap = dot(basis[k], basis[k - 1])
            add_scaled(-overlap, basis[k - 1], basis[k])
        norm = math.sqrt(dot(basis[k], basis[k]) + 1e-24)
        column = basis[k]
        for i in range(column.size):
            column[i] /= norm
        for c in range(k):
            inverse[k, c] = -overlap * inverse[k - 1, c] / norm
        inverse[k, k] = 1.0 / norm
    for v in range(index.size - cuts.size):
        j = index[v] // spans.size
        task = index[v] - j * spans.size
        rows, segment = spans[task], task_extents[task]
        data = xt[j, rows.start : rows.stop]
        scale = row_scale[task, rows.start :]
        extent[v].start, extent[v].stop = segment.start, segment.stop
        column = root[v, : segment.stop - segment.start]
        for i in range(data.size):
            column[i] = data[i] * scale[i]
        for i in range(data.size, column.size):
            column[i] = 0.0
        for k in range(cuts.size):
            coupling[v, k] = 0.0
            if cuts[k].predictor == task:
                coupling[v, k] = dots((basis[k],), column)[0]
                add_multiples((-coupling[v, k],), (basis[k],), column)
