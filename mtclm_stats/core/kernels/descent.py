"""Coordinate descent on the quadratic model of proximal Newton.

The model's Hessian is AᵀA, with the thresholds eliminated. A is kept in single precision, which doubles
the speed; it only shapes the step, while gradients and the stopping rule stay in double precision.
Row v of `root` is the column of A for slope v; it covers `span[v, 0]:span[v, 1]` of A's rows.
"""

import math

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.kernels.compiler import kernel
from mtclm_stats.core.kernels.prox import soft, unit_end, unit_prox
from mtclm_stats.core.kernels.vectors import add_scaled, dot
from mtclm_stats.core.penalty import GROUP, L1, RIDGE

OVER_RELAXATION = 1.3  # Any factor below 2 still descends; this one saves about a third of the sweeps.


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
        overlap = 0.0
        if cuts[k, 5] != 0:
            overlap = dot(basis[k], basis[k - 1])
            add_scaled(-overlap, basis[k - 1], basis[k])
        norm = math.sqrt(dot(basis[k], basis[k]) + 1e-24)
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
                coupling[v, k] = dot(column, basis[k])
                add_scaled(-coupling[v, k], basis[k], column)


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
    v = m * 0  # A literal 0 would compile every helper a second time.
    while v < m:
        end = unit_end(table, units, v)
        for a in range(v, end):
            out[a] = x[a]
            linear[a] = gradient[a] - dot(coupling[a], pull)
            # Absolute row sums dominate a block's Hessian, so its entries can move at once.
            bound = 1e-12
            for b in range(v, end):
                if span[a, 0] == span[b, 0]:
                    bound += abs(dot(root[a, : span[a, 1] - span[a, 0]], root[b]))
            h[a] = bound / OVER_RELAXATION
        v = end
    sweeps = 0
    largest = math.inf
    while sweeps < max_sweeps and largest > tol:
        sweeps += 1
        largest = 0.0
        v = m * 0
        while v < m:
            end = unit_end(table, units, v)
            if end == v + 1:  # Most entries stand alone, and this is the hottest loop.
                window, column = fitted[span[v, 0] : span[v, 1]], root[v]
                shrink = 1.0 / (h[v] + table[RIDGE, v])
                value = shrink * soft(h[v] * out[v] - linear[v] - dot(window, column), table[L1, v] + table[GROUP, v])
                change, out[v] = value - out[v], value
                if change != 0.0:
                    add_scaled(change, column, window)
                    largest = abs(change) * h[v] if abs(change) * h[v] > largest else largest
                v = end
                continue
            for a in range(v, end):
                u[a] = h[a] * out[a] - linear[a] - dot(fitted[span[a, 0] : span[a, 1]], root[a])
            unit_prox(u, h, table, v, end, new)
            for a in range(v, end):
                change, out[a] = new[a] - out[a], new[a]
                if change != 0.0:
                    add_scaled(change, root[a], fitted[span[a, 0] : span[a, 1]])
                    largest = abs(change) * h[a] if abs(change) * h[a] > largest else largest
            v = end
    for k in range(n_cuts):
        total = pull[k]
        for a in range(m):
            total += coupling[a, k] * (out[a] - x[a])
        for c in range(n_cuts):
            out[m + c] -= inverse[k, c] * total
    return sweeps
