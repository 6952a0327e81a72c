"""The penalty's value and proximal operator, on the table that `PenaltyTerms` describes."""

import math

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.kernels.compiler import helper, kernel
from mtclm_stats.core.penalty import FUSED, GROUP, L1, RIDGE


@helper
def soft(value: float, threshold: float) -> float:
    clipped = threshold if value > threshold else value
    return value - (-threshold if clipped < -threshold else clipped)


@helper
def unit_end(table: Floats, units: Ints, start: int) -> int:
    """Where the run of entries that the penalty couples to `start` ends."""
    end = start + 1
    if table[GROUP, start] > 0.0:
        while end < units.size and units[end] == units[start]:
            end += 1
    elif table[FUSED, start] > 0.0:
        end += 1
    return end


@helper
def _polyhedral(u: Floats, h: Floats, table: Floats, v: int, end: int, r: float, shift: float, out: Floats) -> float:
    """Solve the L1 and fused problem at curvature r (h + ridge) + shift, and return the solution's norm."""
    total = 0.0
    while v < end:
        first = (h[v] + table[RIDGE, v]) * r + shift
        fused = table[FUSED, v]
        if fused > 0.0:
            second = (h[v + 1] + table[RIDGE, v + 1]) * r + shift
            b = soft(u[v] - fused, table[L1, v]) / first
            g = soft(u[v + 1] + fused, table[L1, v + 1]) / second
            if not b > g:
                b = soft(u[v] + fused, table[L1, v]) / first
                g = soft(u[v + 1] - fused, table[L1, v + 1]) / second
                if not b < g:
                    b = soft(u[v] + u[v + 1], table[L1, v] + table[L1, v + 1]) / (first + second)
                    g = b
            out[v + 1] = g
            total += g * g
        else:
            b = soft(u[v], table[L1, v]) / first
        out[v] = b
        total += b * b
        v += 2 if fused > 0.0 else 1
    return math.sqrt(total)


@helper
def unit_prox(u: Floats, h: Floats, table: Floats, start: int, end: int, out: Floats) -> None:
    """Minimise Σ (h x²/2 − u x) + penalty over one unit.

    If the solution has norm r > 0, the group term acts as extra curvature λ/r, so the solution is r times
    the polyhedral one at curvature h r + λ, whose norm must be 1. The reciprocal of that norm is linear in r
    for equal curvatures and nearly so otherwise, so false position finds r in a few steps.
    """
    group = table[GROUP, start]
    if end == start + 1:
        out[start] = soft(u[start], table[L1, start] + group) / (h[start] + table[RIDGE, start])
        return
    r, shift = (0.0, group) if group > 0.0 else (1.0, 0.0)
    low, low_miss, high, high_miss = 0.0, 0.0, 0.0, 0.0
    for step in range(100):
        norm = _polyhedral(u, h, table, start, end, r, shift, out)
        if group == 0.0:
            return
        miss = 1.0 / norm - 1.0
        if abs(miss) < 1e-13 or (step == 0 and miss > 0.0):
            break
        if step == 0:
            flattest = math.inf
            for v in range(start, end):
                stays_zero = out[v] == 0.0 and table[FUSED, v] == 0.0 and (v == 0 or table[FUSED, v - 1] == 0.0)
                if h[v] + table[RIDGE, v] < flattest and not stays_zero:
                    flattest = h[v] + table[RIDGE, v]
            low_miss = miss
            r = group * (norm - 1.0) / flattest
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


@kernel
def proximal(
    x: Floats,
    keep: float,
    gradient: Floats,
    step: float,
    curvature: float,
    table: Floats,
    units: Ints,
    work: Floats,
) -> float:
    """Minimise Σ (curvature z²/2 − u z) + penalty into `work[0]`, for u = keep x − step gradient.

    Returns the largest distance of z from x; infinity if there is a NaN.
    """
    out, u, h = work[0], work[1], work[2]
    largest, v = 0.0, x.size * 0  # A literal 0 would compile every helper a second time.
    while v < x.size:
        end, idle = unit_end(table, units, v), True
        for w in range(v, end):
            out[w], u[w], h[w] = 0.0, keep * x[w] - step * gradient[w], curvature
            idle = idle and abs(u[w]) <= table[L1, w]
        if not idle:
            unit_prox(u, h, table, v, end, out)
        for w in range(v, end):
            distance = abs(x[w] - out[w]) + 0.0 * u[w]
            if not distance <= largest:
                largest = distance if distance > largest else math.inf
        v = end
    return largest


@kernel
def penalty_value(x: Floats, table: Floats, units: Ints) -> float:
    total = 0.0
    squares = 0.0
    for v in range(x.size):
        total += table[L1, v] * abs(x[v]) + 0.5 * table[RIDGE, v] * x[v] * x[v]
        if table[FUSED, v] > 0.0:
            total += table[FUSED, v] * abs(x[v] - x[v + 1])
        if table[GROUP, v] > 0.0:
            squares += x[v] * x[v]
            if v + 1 == x.size or units[v + 1] != units[v]:
                total += table[GROUP, v] * math.sqrt(squares)
                squares = 0.0
    return total


@kernel
def restrict(table: Floats, index: Ints, out: Floats) -> None:
    """The penalty on `index` alone: fusion with an entry that is held at zero becomes L1."""
    for v in range(index.size):
        e = index[v]
        for row in range(4):
            out[row, v] = table[row, e]
        if table[FUSED, e] > 0.0 and (v + 1 == index.size or index[v + 1] != e + 1):
            out[L1, v] += table[FUSED, e]
            out[FUSED, v] = 0.0
        if e > 0 and (v == 0 or index[v - 1] != e - 1):
            out[L1, v] += table[FUSED, e - 1]


@kernel
def extrapolate(
    last: Floats, before: Floats, oldest: Floats, ratio: float, bend: float, table: Floats, out: Floats
) -> None:
    """Continue a path by its last first and second differences, keeping its zeros, ties and signs."""
    for v in range(last.size):
        value = last[v] + ratio * (last[v] - before[v]) + bend * (last[v] - 2 * before[v] + oldest[v])
        if value * last[v] <= 0.0 and table[L1, v] + table[GROUP, v] > 0.0:
            value = 0.0
        if v > 0 and table[FUSED, v - 1] > 0.0 and last[v] == last[v - 1]:
            value = 0.5 * (value + out[v - 1])
            out[v - 1] = value
        out[v] = value
