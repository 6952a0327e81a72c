"""Coordinate descent on the quadratic model of proximal Newton.

The model's Hessian is AᵀA, with the thresholds eliminated. A is kept in single precision, which doubles
the speed; it only shapes the step, while gradients and the stopping rule stay in double precision.
Row v of `root` is the column of A for slope v; it covers `span[v, 0]:span[v, 1]` of A's rows.
"""

import math

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.kernels.compiler import helper, kernel
from mtclm_stats.core.kernels.loss import dot
from mtclm_stats.core.kernels.prox import soft, unit_end, unit_prox
from mtclm_stats.core.penalty import GROUP, L1, RIDGE

OVER_RELAXATION = 1.3  # Any factor below 2 still descends; this one saves about a third of the sweeps.


@helper
def _dot32(a: Floats, b: Floats) -> float:
    total = np.float32(0.0)
    for i in range(a.size):
        total += a[i] * b[i]
    return total  # type: ignore[return-value]


@helper
def _add32(scale: float, a: Floats, out: Floats) -> None:
    factor = np.float32(scale)
    for i in range(a.size):
        out[i] += factor * a[i]


@kernel
def whiten(
    xt: Floats,
    reach: Ints,
    cuts: Ints,
    edges: Floats,
    index: Ints,
    windows: Ints,
    row_scale: Floats,
    basis: Floats,
    root: Floats,
    span: Ints,
    coupling: Floats,
    inverse: Floats,
) -> None:
    """Build A from the data, for tasks with one slope vector each. See `core.curvature` for the algebra.

    The thresholds' columns are orthonormalised into `basis`; their Gram matrix is tridiagonal, so each
    needs only its predecessor. `inverse` maps thresholds to that basis, and `coupling` holds what was
    projected out of each slope's column. `row_scale` and `basis` arrive as zeros.
    """
    n_cuts = cuts.shape[0]
    for k in range(n_cuts):
        q = cuts[k, 0]
        scale = row_scale[q, cuts[k, 1] : cuts[k, 3]]
        curvature = edges[1, cuts[k, 4] :]
        for i in range(scale.size):
            scale[i] += curvature[i]
    for q in range(row_scale.shape[0]):
        scale = row_scale[q]
        for i in range(scale.size):
            scale[i] = math.sqrt(scale[i] + 1e-30)
    for k in range(n_cuts):
        q = cuts[k, 0]
        scale = row_scale[q, cuts[k, 1] : cuts[k, 3]]
        curvature = edges[1, cuts[k, 4] :]
        column = basis[k, cuts[k, 1] - reach[q, q, 0] :]
        for i in range(scale.size):
            column[i] = -curvature[i] / scale[i]
        if cuts[k, 5] != 0:
            below = cuts[k, 2] - cuts[k, 1]
            total = 0.0
            for i in range(below):
                e = cuts[k, 4] + i
                total += edges[2, e] + edges[1, e] * edges[1, e - below] / (scale[i] * scale[i])
            row = reach[q, q, 1] - reach[q, q, 0] + k
            basis[k, row] = math.sqrt(total)
            basis[k - 1, row] = -basis[k, row]
    for k in range(n_cuts):
        overlap = _dot32(basis[k], basis[k - 1]) if cuts[k, 5] != 0 else np.float32(0.0)
        _add32(-1.0 * overlap, basis[k - 1], basis[k])
        norm = math.sqrt(_dot32(basis[k], basis[k]) + 1e-24)
        column = basis[k]
        for i in range(column.size):
            column[i] /= norm
        for c in range(k):
            inverse[k, c] = -overlap * inverse[k - 1, c] / norm
        inverse[k, k] = 1.0 / norm
    width = reach.shape[0]
    for v in range(index.size - n_cuts):
        j = index[v] // width
        q = index[v] - j * width
        data = xt[j, reach[q, q, 0] : reach[q, q, 1]]
        scale = row_scale[q, reach[q, q, 0] :]
        span[v, 0] = windows[q, 0]
        span[v, 1] = windows[q, 1]
        column = root[v, : windows[q, 1] - windows[q, 0]]
        for i in range(data.size):
            column[i] = data[i] * scale[i]
        for i in range(data.size, column.size):
            column[i] = 0.0
        for k in range(n_cuts):
            coupling[v, k] = 0.0
            if cuts[k, 0] == q:
                coupling[v, k] = _dot32(column, basis[k])
                _add32(-coupling[v, k], basis[k, : column.size], column)


@kernel
def descend(
    root: Floats,
    span: Ints,
    coupling: Floats,
    inverse: Floats,
    table: Floats,
    units: Ints,
    x: Floats,
    gradient: Floats,
    tol: float,
    max_sweeps: int,
    fitted: Floats,
    work: Floats,
    out: Floats,
) -> int:
    """Write the minimiser of the model around `x` to `out`, and return the sweeps taken.

    `fitted` arrives as zeros and tracks A times the step.
    """
    n_cuts = inverse.shape[0]
    m = x.size - n_cuts
    linear, h, u, new, pull = work[0], work[1], work[2], work[3], work[4]
    for k in range(n_cuts):
        pull[k] = dot(inverse[k], gradient[m:])
        out[m + k] = x[m + k]
    v = 0
    while v < m:
        end = unit_end(table, units, v)
        for a in range(v, end):
            out[a] = x[a]
            linear[a] = gradient[a] - dot(coupling[a], pull)
            # Absolute row sums dominate a block's Hessian, so its entries can move at once.
            bound = 1e-12
            for b in range(v, end):
                if span[a, 0] == span[b, 0]:
                    bound += abs(_dot32(root[a, : span[a, 1] - span[a, 0]], root[b]))
            h[a] = bound
        v = end
    sweeps = 0
    largest = math.inf
    while sweeps < max_sweeps and largest > tol:
        sweeps += 1
        if sweeps == 3:
            for a in range(m):
                h[a] /= OVER_RELAXATION
        largest = 0.0
        v = 0
        while v < m:
            end = unit_end(table, units, v)
            for a in range(v, end):
                u[a] = h[a] * out[a] - linear[a] - _dot32(fitted[span[a, 0] : span[a, 1]], root[a])
            if end == v + 1 and table[GROUP, v] == 0.0:
                new[v] = soft(u[v], table[L1, v]) / (h[v] + table[RIDGE, v])
            else:
                unit_prox(u, h, table, v, end, new)
            for a in range(v, end):
                change = new[a] - out[a]
                if change != 0.0:
                    out[a] = new[a]
                    _add32(change, root[a, : span[a, 1] - span[a, 0]], fitted[span[a, 0] :])
                    if abs(change) * h[a] > largest:
                        largest = abs(change) * h[a]
            v = end
    for k in range(n_cuts):
        total = pull[k]
        for a in range(m):
            total += coupling[a, k] * (out[a] - x[a])
        for c in range(n_cuts):
            out[m + c] -= inverse[k, c] * total
    return sweeps
