"""Coordinate descent on the quadratic model of proximal Newton.

The model's Hessian is AᵀA, with the thresholds eliminated. A is kept in single precision, which doubles
the speed; it only shapes the step, while gradients and the stopping rule stay in double precision.
Row v of `root` is the column of A for slope v; `stretch[v]` says which of A's rows it covers.
Given `places`, `root` holds the rows of the Hessian itself instead; see `records.Gram`.
"""

import math

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.kernels.compiler import helper, kernel
from mtclm_stats.core.kernels.fusion import fused_pair, soft
from mtclm_stats.core.kernels.prox import unit_end, unit_prox
from mtclm_stats.core.kernels.tables import CURVATURE, FUSED, GAP_CURVATURE, GROUP, L1, MOST_SWEEPS, RIDGE, Records
from mtclm_stats.core.kernels.vectors import add_scaled, dot

OVER_RELAXATION = 1.3  # Any factor below 2 still descends; this one saves about a third of the sweeps.
_CYCLIC_UPDATES, _CYCLIC_SWEEPS = 8000, 20


@kernel
def build_root(
    xt: Floats,
    spans: Records,
    cuts: Records,
    edges: Floats,
    index: Ints,
    task_stretch: Records,
    row_scale: Floats,
    basis: Floats,
    root: Floats,
    stretch: Records,
    coupling: Floats,
    inverse: Floats,
) -> None:
    """Build A from the data, for a plain structure. See `core.curvature` for the algebra.

    The thresholds' columns are orthonormalised into `basis`; their Gram matrix is tridiagonal, so each
    needs only its predecessor. `inverse` maps thresholds to that basis, and `coupling` holds what was
    projected out of each slope's column. `row_scale` and `basis` arrive as zeros.
    """
    for k in range(cuts.size):
        cut = cuts[k]
        scale, curvature = row_scale[cut.predictor, cut.low : cut.high], edges[CURVATURE, cut.first_edge :]
        for i in range(scale.size):
            scale[i] += curvature[i]
    for task in range(row_scale.shape[0]):
        scale = row_scale[task]
        for i in range(scale.size):
            scale[i] = math.sqrt(scale[i] + 1e-30)
    for k in range(cuts.size):
        cut = cuts[k]
        rows = spans[cut.predictor]
        scale, curvature = row_scale[cut.predictor, cut.low : cut.high], edges[CURVATURE, cut.first_edge :]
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
        rows, own = spans[task], task_stretch[task]
        data, scale = xt[j, rows.start : rows.stop], row_scale[task, rows.start :]
        stretch[v].start, stretch[v].stop = own.start, own.stop
        column = root[v, : own.stop - own.start]
        for i in range(data.size):
            column[i] = data[i] * scale[i]
        for i in range(data.size, column.size):
            column[i] = 0.0
        for k in range(cuts.size):
            coupling[v, k] = 0.0
            if cuts[k].predictor == task:
                coupling[v, k] = dot(column, basis[k])
                add_scaled(-coupling[v, k], basis[k], column)


@helper
def wants_shuffle(sweeps: int, n_entries: int) -> bool:
    """A fixed order is faster on easy models. It is ten times slower where many columns share a factor."""
    return sweeps > _CYCLIC_SWEEPS or sweeps * n_entries > _CYCLIC_UPDATES


@helper
def random_below(state: int, count: int) -> tuple[int, int]:
    """A linear congruential generator's next state, and a number below `count` from it."""
    state = (state * 1664525 + 1013904223) & 0xFFFFFFFF
    return state, (state * count) >> 32


@helper
def _shuffle(order: Records, size: int, state: int) -> int:
    """Fisher and Yates's shuffle; returns the generator's new state."""
    for i in range(1, size):
        state, drawn = random_below(state, i + 1)
        one, other = order[i], order[drawn]
        one.start, other.start = other.start, one.start
        one.stop, other.stop = other.stop, one.stop
    return state


@helper
def move_thresholds(coupling: Floats, inverse: Floats, pull: Floats, x: Floats, out: Floats) -> None:
    """Given the slopes in `out`, write the thresholds that were eliminated. `pull` is their gradient in that basis."""
    n_cuts = inverse.shape[0]
    m = x.size - n_cuts
    for k in range(n_cuts):
        out[m + k] = x[m + k]
    for k in range(n_cuts):
        total = pull[k]
        for a in range(m):
            total += coupling[a, k] * (out[a] - x[a])
        for c in range(n_cuts):
            out[m + c] -= inverse[k, c] * total


@kernel
def descend(
    root: Floats,
    places: Ints | None,
    stretch: Records,
    coupling: Floats,
    inverse: Floats,
    table: Floats,
    layout: Ints,
    x: Floats,
    gradient: Floats,
    tol: float,
    hard: bool,
    fitted: Floats,
    scratch: Floats | None,
    order: Records,
    work: Floats,
    out: Floats,
) -> int:
    """Write the minimiser of the model around `x` to `out`, and return the sweeps taken.

    `fitted` tracks A times the step; or, given `places`, the Hessian times the step. A model that is known to be `hard`
    is swept in random order from the start.
    """
    for i in range(fitted.size):
        fitted[i] = 0.0
    n_cuts = inverse.shape[0]
    m = x.size - n_cuts
    linear, h, u, new, pull, settled = work[0], work[1], work[2], work[3], work[4], work[5]
    for k in range(n_cuts):
        pull[k] = dot(inverse[k], gradient[m:])
    v = m * 0  # A literal 0 would compile every helper a second time.
    n_units = 0
    while v < m:
        end = unit_end(table, layout, v)
        order[n_units].start, order[n_units].stop = v, end
        n_units += 1
        for a in range(v, end):
            out[a] = x[a]
            linear[a] = gradient[a] - dot(coupling[a], pull)
            # Absolute row sums dominate a block's Hessian, so its entries can move at once.
            bound = 1e-12
            for b in range(v, end):
                if stretch[a].start != stretch[b].start:
                    continue
                if places is not None:
                    bound += abs(root[a, places[b] - stretch[b].start])
                else:
                    bound += abs(dot(root[a, : stretch[a].stop - stretch[a].start], root[b]))
            h[a] = bound / OVER_RELAXATION
        v = end
    sweeps, state = 0, m
    largest = math.inf
    while sweeps < MOST_SWEEPS and largest > tol:
        sweeps += 1
        largest = 0.0
        if hard or wants_shuffle(sweeps, m):
            state = _shuffle(order, n_units, state)
        for unit in range(n_units):
            v, end = order[unit].start, order[unit].stop
            if end == v + 1:  # Most entries stand alone, and this is the hottest loop.
                window, column = fitted[stretch[v].start : stretch[v].stop], root[v]
                shrink = 1.0 / (h[v] + table[RIDGE, v])
                bent = fitted[places[v]] if places is not None else dot(window, column)
                value = shrink * soft(h[v] * out[v] - linear[v] - bent, table[L1, v] + table[GROUP, v])
                change, out[v] = value - out[v], value
                settled[v] = bent + h[v] * change
                if change != 0.0:
                    add_scaled(change, column, window)
                    largest = max(largest, abs(change) * h[v])
                continue
            for a in range(v, end):
                bent = (
                    fitted[places[a]]
                    if places is not None
                    else dot(fitted[stretch[a].start : stretch[a].stop], root[a])
                )
                u[a], settled[a] = h[a] * out[a] - linear[a] - bent, bent
            if end == v + 2 and table[GROUP, v] == 0.0:  # The next most common case skips the general one's work.
                w = v + 1
                first, second = h[v] + table[RIDGE, v], h[w] + table[RIDGE, w]
                new[v], new[w] = fused_pair(u[v], u[w], first, second, table[L1, v], table[L1, w], table[FUSED, w])
            else:
                unit_prox(u, h, table, layout, v, end, scratch, new)
            for a in range(v, end):
                change, out[a] = new[a] - out[a], new[a]
                settled[a] += h[a] * change
                if change != 0.0:
                    add_scaled(change, root[a], fitted[stretch[a].start : stretch[a].stop])
                    largest = max(largest, abs(change) * h[a])
        if places is not None and largest <= 4 * tol:
            largest = 0.0  # A sweep sees each violation before the later moves add to it. Here those are known.
            for a in range(m):
                if out[a] != 0.0:
                    largest = max(largest, abs(fitted[places[a]] - settled[a]))
    move_thresholds(coupling, inverse, pull, x, out)
    return sweeps
