"""Coordinate descent on the quadratic model of proximal Newton.

The model is kept in single precision, which doubles the speed. It only shapes the step, while gradients and the
stopping rule stay in double precision.
"""

import math

from mtclm_stats._typing import Floats, Ints, Records
from mtclm_stats.kernels.arrays import FUSED, GROUP, L1, MOST_SWEEPS, RIDGE, CompressedRows, Downdate, QuadraticArrays
from mtclm_stats.kernels.compiler import helper, kernel
from mtclm_stats.kernels.fusion import fused_pair, soft
from mtclm_stats.kernels.prox import block_end, block_prox
from mtclm_stats.kernels.sparse import add_row, product_of_rows, row_dot
from mtclm_stats.kernels.vectors import add_scaled, dot

OVER_RELAXATION = 1.3  # Any factor below 2 still descends; this one saves about a third of the sweeps.
_SPARSE_RELAXATION = 1.1  # Sparse columns overlap little, and are nearly solved by a plain step.
_CYCLIC_UPDATES, _CYCLIC_SWEEPS = 8000, 20


@helper
def wants_shuffle(sweeps: int, n_entries: int) -> bool:
    """A fixed order is faster on easy models. It is ten times slower where many columns are strongly correlated."""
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
    """Given the slopes in `out`, write the thresholds that were eliminated. `pull` is `inverse` @ their gradient."""
    n_thresholds = inverse.shape[0]
    m = x.size - n_thresholds
    for k in range(n_thresholds):
        out[m + k] = x[m + k]
    for k in range(n_thresholds):
        total = pull[k]
        for a in range(m):
            total += coupling[a, k] * (out[a] - x[a])
        for c in range(n_thresholds):
            out[m + c] -= inverse[k, c] * total


@kernel
def descend(
    model: QuadraticArrays,
    places: Ints | None,
    downdate: Downdate | None,
    sparse: CompressedRows | None,
    table: Floats,
    graph: Ints,
    scratch: Floats | None,
    x: Floats,
    gradient: Floats,
    tol: float,
    is_slow: bool,
    out: Floats,
) -> int:
    """Write the minimiser of the model around `x`, plus the penalty, to `out`. Returns the sweeps taken.

    Without `places`, `model.root` holds the root A, and `model.fitted` is A times the step. With them it holds the
    Hessian's rows, and `fitted[places[v]]` is entry v of the Hessian times the step. A `downdate` is taken from the
    Hessian of a root, and with a `sparse` root, `model.root` has no columns. A model that is known to be `is_slow` is
    swept in random order from the start.
    """
    root, extent, coupling, inverse, fitted, order, work = model
    for i in range(fitted.size):
        fitted[i] = 0.0
    if downdate is not None:
        for i in range(downdate.fitted.size):
            downdate.fitted[i] = 0.0
    n_thresholds = inverse.shape[0]
    m = x.size - n_thresholds
    linear, curvature, u, new, pull, product_at_optimum = work[0], work[1], work[2], work[3], work[4], work[5]
    for k in range(n_thresholds):
        pull[k] = dot(inverse[k], gradient[m:])
    v = m * 0  # A literal 0 would compile every helper a second time.
    n_blocks = 0
    while v < m:
        end = block_end(table, graph, v)
        order[n_blocks].start, order[n_blocks].stop = v, end
        n_blocks += 1
        for a in range(v, end):
            out[a] = x[a]
            linear[a] = gradient[a] - dot(coupling[a], pull)
            # Absolute row sums dominate a block's Hessian, so its entries can move at once.
            bound = 1e-12
            for b in range(v, end):
                entry = 0.0
                if sparse is not None:
                    entry = product_of_rows(sparse, a, b, fitted)
                elif extent[a].start == extent[b].start:
                    if places is not None:
                        entry = root[a, places[b] - extent[b].start]
                    else:
                        entry = dot(root[a, : extent[a].stop - extent[a].start], root[b])
                if downdate is not None:
                    entry -= dot(downdate.root[a], downdate.root[b])
                bound += abs(entry)
            curvature[a] = bound / (OVER_RELAXATION if sparse is None else _SPARSE_RELAXATION)
        v = end
    sweeps = 0
    state = m
    largest = math.inf
    while sweeps < MOST_SWEEPS and largest > tol:
        sweeps += 1
        largest = 0.0
        if is_slow or wants_shuffle(sweeps, m if sparse is None else m * 0):
            state = _shuffle(order, n_blocks, state)
        for block in range(n_blocks):
            v, end = order[block].start, order[block].stop
            if end == v + 1:  # Most entries stand alone, and this is the hottest loop.
                window = fitted[extent[v].start : extent[v].stop]
                column = root[v]
                shrink = 1.0 / (curvature[v] + table[RIDGE, v])
                product = fitted[places[v]] if places is not None else dot(window, column)
                if sparse is not None:
                    product += row_dot(sparse, v, fitted)
                if downdate is not None:
                    product -= dot(downdate.fitted, downdate.root[v])
                value = shrink * soft(curvature[v] * out[v] - linear[v] - product, table[L1, v] + table[GROUP, v])
                change = value - out[v]
                out[v] = value
                product_at_optimum[v] = product + curvature[v] * change
                if change != 0.0:
                    add_scaled(change, column, window)
                    if sparse is not None:
                        add_row(change, sparse, v, fitted)
                    if downdate is not None:
                        add_scaled(change, downdate.root[v], downdate.fitted)
                    largest = max(largest, abs(change) * curvature[v])
                continue
            for a in range(v, end):
                product = (
                    fitted[places[a]] if places is not None else dot(fitted[extent[a].start : extent[a].stop], root[a])
                )
                if sparse is not None:
                    product += row_dot(sparse, a, fitted)
                if downdate is not None:
                    product -= dot(downdate.fitted, downdate.root[a])
                u[a] = curvature[a] * out[a] - linear[a] - product
                product_at_optimum[a] = product
            if end == v + 2 and table[GROUP, v] == 0.0:  # The next most common case skips the general one's work.
                w = v + 1
                first, second = curvature[v] + table[RIDGE, v], curvature[w] + table[RIDGE, w]
                new[v], new[w] = fused_pair(u[v], u[w], first, second, table[L1, v], table[L1, w], table[FUSED, w])
            else:
                block_prox(u, curvature, table, graph, v, end, scratch, new)
            for a in range(v, end):
                change = new[a] - out[a]
                out[a] = new[a]
                product_at_optimum[a] += curvature[a] * change
                if change != 0.0:
                    add_scaled(change, root[a], fitted[extent[a].start : extent[a].stop])
                    if sparse is not None:
                        add_row(change, sparse, a, fitted)
                    if downdate is not None:
                        add_scaled(change, downdate.root[a], downdate.fitted)
                    largest = max(largest, abs(change) * curvature[a])
        if places is not None and largest <= 4 * tol:
            largest = 0.0  # Later moves disturb earlier entries; with the Hessian, measure that directly.
            for a in range(m):
                if out[a] != 0.0:
                    largest = max(largest, abs(fitted[places[a]] - product_at_optimum[a]))
    move_thresholds(coupling, inverse, pull, x, out)
    return sweeps
