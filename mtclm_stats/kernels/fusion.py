"""The exact proximal step of L1 and fused penalties, for one entry, a pair, or any tree of entries.

Each entry minimises h x²/2 − u x + l1 |x|, and pays `fused` times its distance from its parent.
"""

import math

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.kernels.arrays import COLUMN, FUSED, L1, PARENT, RIDGE
from mtclm_stats.kernels.compiler import helper

# The rows of the scratch table, whose columns are the entries of one tree.
_PULL, _JOINED, _SLOPE, _ABOVE, _SIGN, _STIFFNESS = range(6)


@helper
def soft(value: float, threshold: float) -> float:
    return value - min(max(value, -threshold), threshold)


@helper
def fused_pair(u: float, v: float, h: float, k: float, l1_u: float, l1_v: float, fused: float) -> tuple[float, float]:
    """A pair with pulls u and v and curvatures h and k: the first ends up higher, or lower, or they are tied."""
    first = soft(u - fused, l1_u) / h
    second = soft(v + fused, l1_v) / k
    if first > second:
        return first, second
    first = soft(u + fused, l1_u) / h
    second = soft(v - fused, l1_v) / k
    if first < second:
        return first, second
    tied = soft(u + v, l1_u + l1_v) / (h + k)
    return tied, tied


@helper
def fused_end(table: Floats, graph: Ints, start: int) -> int:
    """Where the run of entries that the fused penalty couples to `start` ends."""
    end = later = start + 1
    while later < graph.shape[1] and graph[COLUMN, later] == graph[COLUMN, start]:
        if table[FUSED, later] > 0.0 and graph[PARENT, later] < end:
            end = later + 1
        later += 1
    return end


@helper
def _part(graph: Ints, start: int, size: int, direction: float, scratch: Floats) -> bool:
    """Mark the entries that end up beyond a trial level, given the `_SLOPE` of each one's own term there.

    This is a minimum cut, which on a tree takes one pass up and one down. A pair on opposite sides will never
    be tied, so its fused term is linear: it moves into `_PULL`. Returns whether any pair was parted.
    """
    for i in range(size - 1, 0, -1):
        weight = scratch[_JOINED, i]
        if weight > 0.0:
            scratch[_SLOPE, graph[PARENT, start + i] - start] += min(max(scratch[_SLOPE, i], -weight), weight)
    parted = False
    for i in range(size):
        weight = scratch[_JOINED, i]
        if weight == 0.0:
            scratch[_ABOVE, i] = scratch[_SLOPE, i] < 0.0
            continue
        parent = graph[PARENT, start + i] - start
        lift = weight if scratch[_ABOVE, parent] else -weight
        scratch[_ABOVE, i] = scratch[_SLOPE, i] < lift
        if scratch[_ABOVE, i] != scratch[_ABOVE, parent]:
            scratch[_PULL, i] += direction * lift
            scratch[_PULL, parent] -= direction * lift
            scratch[_JOINED, i] = 0.0
            parted = True
    return parted


@helper
def _tree(u: Floats, table: Floats, graph: Ints, start: int, size: int, scratch: Floats, out: Floats) -> None:
    """Solve a tree by divide and conquer. `out` arrives with the entries' curvatures.

    Cuts at zero, from above and from below, settle the signs and so make L1 linear. Then each piece is cut at
    the value that it would take if it were all tied, until none comes apart.
    """
    for i in range(size):
        scratch[_PULL, i] = u[start + i]
        scratch[_JOINED, i] = table[FUSED, start + i]
        scratch[_SIGN, i] = 0.0
    for side in range(2):
        direction = 1.0 - 2.0 * side
        for i in range(size):
            scratch[_SLOPE, i] = table[L1, start + i] - direction * scratch[_PULL, i]
        _part(graph, start, size, direction, scratch)
        for i in range(size):
            scratch[_SIGN, i] += direction * scratch[_ABOVE, i]
    for i in range(size):
        sign = scratch[_SIGN, i]
        scratch[_PULL, i] = scratch[_PULL, i] - sign * table[L1, start + i] if sign != 0.0 else 0.0
    value = scratch[_SIGN]  # The signs have done their work.
    parted = True
    while parted:
        for i in range(size):
            value[i] = scratch[_PULL, i]
            scratch[_STIFFNESS, i] = out[start + i]
        for i in range(size - 1, 0, -1):
            if scratch[_JOINED, i] > 0.0:
                parent = graph[PARENT, start + i] - start
                value[parent] += value[i]
                scratch[_STIFFNESS, parent] += scratch[_STIFFNESS, i]
        for i in range(size):
            if scratch[_JOINED, i] > 0.0:
                value[i] = value[graph[PARENT, start + i] - start]
            else:
                value[i] /= scratch[_STIFFNESS, i]
            scratch[_SLOPE, i] = out[start + i] * value[i] - scratch[_PULL, i]
        parted = _part(graph, start, size, 1.0, scratch)
    for i in range(size):
        out[start + i] = value[i]


@helper
def fused_prox(
    u: Floats,
    h: Floats,
    table: Floats,
    graph: Ints,
    start: int,
    end: int,
    factor: float,
    shift: float,
    scratch: Floats | None,
    out: Floats,
) -> float:
    """Solve the entries `start:end` at curvature factor (h + ridge) + shift, and return the solution's norm."""
    for v in range(start, end):
        out[v] = (h[v] + table[RIDGE, v]) * factor + shift
    v = start
    while v < end:
        stop = fused_end(table, graph, v)
        if stop == v + 1:
            out[v] = soft(u[v], table[L1, v]) / out[v]
        elif stop == v + 2:
            out[v], out[v + 1] = fused_pair(
                u[v], u[v + 1], out[v], out[v + 1], table[L1, v], table[L1, v + 1], table[FUSED, v + 1]
            )
        elif scratch is not None:  # Without it, this branch is not even compiled.
            _tree(u, table, graph, v, stop - v, scratch, out)
        v = stop
    squares = 0.0
    for v in range(start, end):
        squares += out[v] * out[v]
    return math.sqrt(squares)
