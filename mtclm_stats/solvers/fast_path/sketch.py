"""The gradient outside the working set: bounded where that is enough, and exact wherever it could matter."""

import math

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints, Records
from mtclm_stats.kernels.arrays import FUSED, GROUP, GROUP_ID, L1, LANES, SKETCH_RANGE
from mtclm_stats.kernels.compiler import kernel, pasted
from mtclm_stats.kernels.elementary import from_bits, size_bits
from mtclm_stats.kernels.prox import is_coupled
from mtclm_stats.kernels.vectors import dot, unsigned
from mtclm_stats.solvers.fast_path.simd import dots
from mtclm_stats.solvers.fast_path.workspace import Sketch

# The sources of a gradient, from the cheapest.
_REMEMBERED, _SKETCHED, _EXACT = range(3)


@kernel
def round_design(xt: Floats, spans: Records, steps: Floats, norms: Floats, out: Ints) -> None:
    for j in range(xt.shape[0]):
        column = xt[j]
        rounded = out[j]
        largest = 0
        for i in range(column.size):
            largest = max(largest, size_bits(column[i]))
        steps[j] = (from_bits(largest) + 1e-30) / SKETCH_RANGE
        factor = 1.0 / steps[j]
        for i in range(column.size):
            rounded[i] = np.int32(np.rint(column[i] * factor))
        for t in range(spans.size):
            in_task = column[spans[t].start : spans[t].stop]
            norms[j * spans.size + t] = math.sqrt(dot(in_task, in_task))


@pasted
def _entry_by_entry(
    xt: Floats, spans: Records, residual: Floats, sketch: Sketch, l1: Floats, known: Bools, out: Floats
) -> None:
    """`sketched_gradient` without a fused or group term. Each pass lists those that the next must look at."""
    estimates, error_bounds, suspects, values = sketch.estimates, sketch.error_bounds, sketch.suspects, sketch.values
    for t in range(spans.size):
        count = 0
        drift = sketch.drift[t]
        for j in range(xt.shape[0]):
            v = unsigned(j * spans.size + t)
            error_bounds[v] += sketch.norms[v] * drift
            suspects[unsigned(count)] = j
            count += (not known[v]) & (not abs(estimates[v]) + error_bounds[v] <= l1[v])
        start = spans[t].start & -LANES
        rounded = sketch.rounded[t, start : (spans[t].stop + LANES - 1) & -LANES]
        last = count - 1
        for k in range(0, count, 4):
            a, b, c, d = suspects[k], suspects[min(k + 1, last)], suspects[min(k + 2, last)], suspects[min(k + 3, last)]
            sums = dots((values[a, start:], values[b, start:], values[c, start:], values[d, start:]), rounded)
            for j, total in zip((a, b, c, d), sums):
                v = unsigned(j * spans.size + t)
                estimates[v] = sketch.steps[j] * total
                error_bounds[v] = sketch.steps[j] * sketch.slack[t]
        for j in suspects[:count]:
            v = unsigned(j * spans.size + t)
            if not abs(estimates[v]) + error_bounds[v] <= l1[v]:
                estimates[v] = dots((xt[j, spans[t].start :],), residual[t, spans[t].start : spans[t].stop])[0]
                error_bounds[v] = 0.0
    for v in range(estimates.size):
        exact, estimate, bound = out[v], estimates[v], error_bounds[v]  # Reading all three lets the loop vectorise.
        out[v] = exact if known[v] else estimate
        error_bounds[v] = math.inf if known[v] else bound


@kernel
def sketched_gradient(
    xt: Floats, spans: Records, residual: Floats, sketch: Sketch, table: Floats, graph: Ints, known: Bools, out: Floats
) -> None:
    """Fill `out` for the slopes of parallel tasks that are not `known`, which are all at zero.

    A block keeps its estimates only if the penalty would hold them at zero at their worst errors. An earlier estimate
    is off by at most its column's length times the distance that the residuals have moved since.
    """
    width, estimates, error_bounds = spans.size, sketch.estimates, sketch.error_bounds
    for t in range(width):
        total = 0.0
        squares = 0.0
        now = residual[t]
        seen = sketch.seen[t]
        rounded = sketch.rounded[t]
        for i in range(now.size):
            total += abs(now[i])
            squares += (now[i] - seen[i]) ** 2
            seen[i] = rounded[i] = now[i]
        sketch.slack[t] = sketch.error * total
        sketch.drift[t] = math.sqrt(squares)
    if not is_coupled(table):
        _entry_by_entry(xt, spans, residual, sketch, table[L1], known, out)
        return
    first = 0
    for end in range(1, xt.shape[0] + 1):
        if graph[GROUP_ID, end * width] == graph[GROUP_ID, first * width]:
            continue
        for source in range(_EXACT + 1):
            excess, fused, idle = 0.0, False, True
            for j in range(first, end):
                for t in range(width):
                    v = j * width + t
                    fused |= table[FUSED, v] > 0.0
                    if known[v]:
                        error_bounds[v] = math.inf
                        idle = False
                        continue
                    if source == _REMEMBERED:
                        error_bounds[v] += sketch.norms[v] * sketch.drift[t]
                    elif source == _SKETCHED:
                        # The residual is zero outside its task's rows, so the range can grow to whole registers.
                        start = spans[t].start & -LANES
                        stop = (spans[t].stop + LANES - 1) & -LANES
                        (product,) = dots((sketch.values[j, start:],), sketch.rounded[t, start:stop])
                        estimates[v] = sketch.steps[j] * product
                        error_bounds[v] = sketch.steps[j] * sketch.slack[t]
                    else:
                        estimates[v] = dot(xt[j, spans[t].start : spans[t].stop], residual[t, spans[t].start :])
                        error_bounds[v] = 0.0
                    out[v] = estimates[v]
                    excess += max(abs(estimates[v]) + error_bounds[v] - table[L1, v], 0.0) ** 2
            if idle and excess <= table[GROUP, first * width] ** 2:
                break
            if excess == 0.0 and not fused:  # Fusion with an entry that is not at zero would pull the others.
                break
        first = end
