"""The gradient outside the working set: bounded where that is enough, and exact wherever it could matter."""

import math

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.kernels.compiler import kernel
from mtclm_stats.core.kernels.elementary import from_bits, size_bits
from mtclm_stats.core.kernels.inlining import pasted
from mtclm_stats.core.kernels.prox import is_coupled
from mtclm_stats.core.kernels.records import Sketch
from mtclm_stats.core.kernels.tables import FUSED, GROUP, L1, LANES, SKETCH_RANGE, UNIT, Records
from mtclm_stats.core.kernels.vectors import dot, dots, unsigned

# The sources of a gradient, from the cheapest.
_REMEMBERED, _SKETCHED, _EXACT = range(3)


@kernel
def round_design(xt: Floats, spans: Records, steps: Floats, norms: Floats, out: Ints) -> None:
    for j in range(xt.shape[0]):
        column, rounded, largest = xt[j], out[j], 0
        for i in range(column.size):
            largest = max(largest, size_bits(column[i]))
        steps[j] = (from_bits(largest) + 1e-30) / SKETCH_RANGE
        factor = 1.0 / steps[j]
        for i in range(column.size):
            rounded[i] = np.int32(np.rint(column[i] * factor))
        for t in range(spans.size):
            own = column[spans[t].start : spans[t].stop]
            norms[j * spans.size + t] = math.sqrt(dot(own, own))


@pasted
def _entry_by_entry(
    xt: Floats, spans: Records, residual: Floats, sketch: Sketch, l1: Floats, known: Bools, out: Floats
) -> None:
    """`sketched_gradient` where the penalty joins no entries. Each pass lists those that the next must look at."""
    width, estimates, doubts, suspects = spans.size, sketch.estimates, sketch.doubts, sketch.suspects
    for t in range(width):
        count, drift, slack = 0, sketch.drift[t], sketch.slack[t]
        for j in range(xt.shape[0]):
            v = unsigned(j * width + t)
            doubts[v] += sketch.norms[v] * drift
            suspects[unsigned(count)] = j
            count += (not known[v]) & (not abs(estimates[v]) + doubts[v] <= l1[v])
        start, stop = spans[t].start & -LANES, (spans[t].stop + LANES - 1) & -LANES
        rounded, exact = sketch.rounded[t, start:stop], residual[t, spans[t].start : spans[t].stop]
        values, last = sketch.values, count - 1
        for k in range(0, count, 4):
            a, b, c, d = suspects[k], suspects[min(k + 1, last)], suspects[min(k + 2, last)], suspects[min(k + 3, last)]
            sums = dots((values[a, start:], values[b, start:], values[c, start:], values[d, start:]), rounded)
            for j, total in zip((a, b, c, d), sums):
                v = unsigned(j * width + t)
                estimates[v], doubts[v] = sketch.steps[j] * total, sketch.steps[j] * slack
        for j in suspects[:count]:
            v = unsigned(j * width + t)
            if not abs(estimates[v]) + doubts[v] <= l1[v]:
                estimates[v], doubts[v] = dot(exact, xt[j, spans[t].start :]), 0.0
    for v in range(estimates.size):
        own, estimate, doubt = out[v], estimates[v], doubts[v]
        out[v], doubts[v] = (own, math.inf) if known[v] else (estimate, doubt)


@kernel
def sketched_gradient(
    xt: Floats, spans: Records, residual: Floats, sketch: Sketch, table: Floats, layout: Ints, known: Bools, out: Floats
) -> None:
    """Fill `out` for the slopes of parallel tasks that are not `known`, which are all at zero.

    A unit keeps its estimates only if the penalty would hold them at zero at their worst errors. An earlier estimate
    is off by at most its column's length times the distance that the residuals have moved since.
    """
    width, estimates, doubts = spans.size, sketch.estimates, sketch.doubts
    for t in range(width):
        total, squares, now, seen, rounded = 0.0, 0.0, residual[t], sketch.seen[t], sketch.rounded[t]
        for i in range(now.size):
            total += abs(now[i])
            squares += (now[i] - seen[i]) ** 2
            seen[i] = rounded[i] = now[i]
        sketch.slack[t], sketch.drift[t] = sketch.error * total, math.sqrt(squares)
    if not is_coupled(table):
        _entry_by_entry(xt, spans, residual, sketch, table[L1], known, out)
        return
    first = 0
    for end in range(1, xt.shape[0] + 1):
        if layout[UNIT, end * width] == layout[UNIT, first * width]:
            continue
        for source in range(_EXACT + 1):
            excess, fused, idle = 0.0, False, True
            for j in range(first, end):
                for t in range(width):
                    v = j * width + t
                    fused |= table[FUSED, v] > 0.0
                    if known[v]:
                        doubts[v], idle = math.inf, False
                        continue
                    if source == _REMEMBERED:
                        doubts[v] += sketch.norms[v] * sketch.drift[t]
                    elif source == _SKETCHED:
                        # The residual is zero outside its task's rows, so the range can grow to whole registers.
                        start, stop = spans[t].start & -LANES, (spans[t].stop + LANES - 1) & -LANES
                        estimates[v] = sketch.steps[j] * dot(sketch.values[j, start:stop], sketch.rounded[t, start:])
                        doubts[v] = sketch.steps[j] * sketch.slack[t]
                    else:
                        estimates[v] = dot(xt[j, spans[t].start : spans[t].stop], residual[t, spans[t].start :])
                        doubts[v] = 0.0
                    out[v] = estimates[v]
                    excess += max(abs(estimates[v]) + doubts[v] - table[L1, v], 0.0) ** 2
            if idle and excess <= table[GROUP, first * width] ** 2:
                break
            if excess == 0.0 and not fused:  # Fusion with an entry that is not at zero would pull the others.
                break
        first = end
