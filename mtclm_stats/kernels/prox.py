"""The penalty's value and proximal operator, on the tables of `PenaltyTerms`."""

import math

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.kernels.arrays import COLUMN, FUSED, GROUP, GROUP_ID, L1, PARENT, RIDGE
from mtclm_stats.kernels.compiler import helper, kernel, pasted
from mtclm_stats.kernels.elementary import from_bits, size_bits
from mtclm_stats.kernels.fusion import fused_end, fused_prox, soft


@helper
def is_coupled(table: Floats) -> bool:
    """Whether the penalty joins any entries. If not, loops over them need no branches."""
    fused = table[FUSED]
    group = table[GROUP]
    found = False
    for v in range(fused.size):
        found |= (fused[v] > 0.0) | (group[v] > 0.0)
    return found


@helper
def block_end(table: Floats, graph: Ints, start: int) -> int:
    """Where the run of entries that the penalty couples to `start` ends."""
    if table[GROUP, start] == 0.0:
        return fused_end(table, graph, start)
    end = start + 1
    while end < graph.shape[1] and graph[GROUP_ID, end] == graph[GROUP_ID, start]:
        end += 1
    return end


@helper
def _flattest(h: Floats, table: Floats, graph: Ints, start: int, end: int, out: Floats) -> float:
    """The least curvature among the entries that can leave zero."""
    flattest = math.inf
    while start < end:
        stop = fused_end(table, graph, start)
        if stop > start + 1 or out[start] != 0.0:
            for v in range(start, stop):
                flattest = min(flattest, h[v] + table[RIDGE, v])
        start = stop
    return flattest


@helper
def _group_prox(u: Floats, h: Floats, table: Floats, start: int, end: int, out: Floats) -> None:
    """`block_prox` where nothing is fused, so that Newton's method can climb to the norm r."""
    group = table[GROUP, start]
    total = 0.0
    steepest = 0.0
    flattest = math.inf
    for v in range(start, end):
        out[v] = soft(u[v], table[L1, v])
        total += out[v] * out[v]
        if out[v] != 0.0:
            steepest, flattest = max(steepest, h[v] + table[RIDGE, v]), min(flattest, h[v] + table[RIDGE, v])
    if not total > group * group:
        for v in range(start, end):
            out[v] = 0.0
        return
    r = (math.sqrt(total) - group) / steepest  # A lower bound, which is exact for equal curvatures.
    for _ in range(100):
        if flattest == steepest:
            break
        squares, decline = 0.0, 0.0
        for v in range(start, end):
            curvature = h[v] + table[RIDGE, v]
            inverse = 1.0 / (curvature * r + group)
            square = (out[v] * inverse) ** 2
            squares += square
            decline += square * curvature * inverse
        if not squares > 1.0:
            break
        r += squares * (math.sqrt(squares) - 1.0) / decline
        if squares < 1.0 + 1e-7:  # Convergence is quadratic.
            break
    for v in range(start, end):
        out[v] = out[v] * r / ((h[v] + table[RIDGE, v]) * r + group) if r > 0.0 else 0.0


@helper
def block_prox(
    u: Floats, h: Floats, table: Floats, graph: Ints, start: int, end: int, scratch: Floats | None, out: Floats
) -> None:
    """Minimise Σ (h x²/2 − u x) + penalty over one block.

    If the solution has norm r > 0, the group term acts as extra curvature λ/r, so the solution is r times
    the fused one at curvature h r + λ, whose norm must be 1. The reciprocal of that norm is linear in r
    for equal curvatures and nearly so otherwise, so false position finds r in a few steps.
    """
    group = table[GROUP, start]
    if end == start + 1:
        out[start] = soft(u[start], table[L1, start] + group) / (h[start] + table[RIDGE, start])
        return
    fused = 0.0
    for v in range(start, end):
        fused += table[FUSED, v]
    if fused == 0.0 and group > 1e-50:
        _group_prox(u, h, table, start, end, out)
        return
    r = 0.0 if group > 0.0 else 1.0
    low, low_miss, high, high_miss = 0.0, 0.0, 0.0, 0.0
    for step in range(100):
        norm = fused_prox(u, h, table, graph, start, end, r, group, scratch, out)
        if group == 0.0:
            return
        miss = 1.0 / norm - 1.0 if norm > 0.0 else math.inf
        if abs(miss) < 1e-13 or (step == 0 and miss > 0.0):
            break
        if step == 0:
            low_miss = miss
            r = group * (norm - 1.0) / _flattest(h, table, graph, start, end, out)
            continue
        if miss * high_miss < 0.0:
            low, low_miss = high, high_miss
        elif step > 1:  # Anderson and Björck's correction keeps the far end from sticking.
            factor = 1.0 - miss / high_miss
            low_miss *= factor if factor > 0.0 else 0.5
        high, high_miss = r, miss
        r = (low * high_miss - high * low_miss) / (high_miss - low_miss)
    for v in range(start, end):
        out[v] = out[v] * r if r > 0.0 else 0.0


@pasted
def _block_by_block(
    u: Floats, curvature: float, table: Floats, graph: Ints, scratch: Floats | None, h: Floats, out: Floats
) -> None:
    for v in range(u.size):
        out[v] = 0.0
        h[v] = curvature
    start = u.size * 0  # A literal 0 would compile every helper a second time.
    excess = 0.0
    for v in range(u.size):
        over = max(abs(u[v]) - table[L1, v], 0.0)
        excess += over * over if table[GROUP, v] > 0.0 else over
        if v + 1 == u.size or graph[GROUP_ID, v + 1] != graph[GROUP_ID, v]:
            # A block stays at zero unless its entries outweigh their L1 and group penalties.
            while start <= v and not excess <= table[GROUP, v] ** 2:
                end = block_end(table, graph, start)
                block_prox(u, h, table, graph, start, end, scratch, out)
                start = end
            start = v + 1
            excess = 0.0


@kernel
def proximal(
    x: Floats,
    gradient: Floats,
    step: float,
    curvature: float,
    table: Floats,
    graph: Ints,
    scratch: Floats | None,
    work: Floats,
) -> float:
    """Minimise Σ (curvature z²/2 − u z) + penalty into `work[0]`, for u = x − step gradient.

    Returns the largest distance of z from x; infinity if there is a NaN.
    """
    out = work[0]
    u = work[1]
    l1 = table[L1]
    ridge = table[RIDGE]
    for v in range(x.size):
        u[v] = x[v] - step * gradient[v]
    if is_coupled(table):
        _block_by_block(u[: x.size], curvature, table, graph, scratch, work[2], out)
    else:
        for v in range(x.size):
            out[v] = soft(u[v], l1[v]) / (curvature + ridge[v])
    largest, total = 0, 0.0
    for v in range(x.size):
        largest = max(largest, size_bits(x[v] - out[v]))
        total += u[v] + out[v]
    return from_bits(largest) if math.isfinite(total) else math.inf


@kernel
def penalty_value(x: Floats, table: Floats, graph: Ints) -> float:
    total = 0.0
    squares = 0.0
    for v in range(x.size):
        total += table[L1, v] * abs(x[v]) + 0.5 * table[RIDGE, v] * x[v] * x[v]
        if table[FUSED, v] > 0.0:
            total += table[FUSED, v] * abs(x[v] - x[graph[PARENT, v]])
        if table[GROUP, v] > 0.0:
            squares += x[v] * x[v]
            if v + 1 == x.size or graph[GROUP_ID, v + 1] != graph[GROUP_ID, v]:
                total += table[GROUP, v] * math.sqrt(squares)
                squares = 0.0
    return total


@kernel
def restrict(table: Floats, graph: Ints, index: Ints, set_table: Floats, set_graph: Ints) -> None:
    """The penalty on `index` alone: fusion with an entry that is held at zero becomes L1."""
    for v in range(index.size):
        entry = index[v]
        for row in range(table.shape[0]):
            set_table[row, v] = table[row, entry]
        set_graph[GROUP_ID, v], set_graph[COLUMN, v] = graph[GROUP_ID, entry], graph[COLUMN, entry]
        parent = v
        while parent > 0 and index[parent] > graph[PARENT, entry]:
            parent -= 1
        if index[parent] != graph[PARENT, entry]:
            set_table[L1, v] += table[FUSED, entry]
            set_table[FUSED, v] = 0.0
            parent = v
        set_graph[PARENT, v] = parent
        child, kept = entry + 1, v + 1
        while child < graph.shape[1] and graph[COLUMN, child] == graph[COLUMN, entry]:
            if kept < index.size and index[kept] == child:
                kept += 1
            elif graph[PARENT, child] == entry:
                set_table[L1, v] += table[FUSED, child]
            child += 1


@kernel
def extrapolate(
    last: Floats, before: Floats, oldest: Floats, ratio: float, bend: float, table: Floats, graph: Ints, out: Floats
) -> None:
    """Continue a path by its last first and second differences, keeping its zeros, ties and signs."""
    for v in range(last.size):
        value = last[v] + ratio * (last[v] - before[v]) + bend * (last[v] - 2 * before[v] + oldest[v])
        if value * last[v] <= 0.0 and table[L1, v] + table[GROUP, v] > 0.0:
            value = 0.0
        if table[FUSED, v] > 0.0 and last[v] == last[graph[PARENT, v]]:
            value = out[graph[PARENT, v]]
        out[v] = value
