"""The gradient from a 16-bit copy of the design, made exact wherever it could matter."""

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.kernels.compiler import kernel
from mtclm_stats.core.kernels.records import Sketch
from mtclm_stats.core.kernels.tables import GROUP, L1, LANES, SKETCH_RANGE, UNIT, Records
from mtclm_stats.core.kernels.vectors import dot

_MAGNITUDE = 2**63 - 1  # All bits but the sign.


@kernel
def round_design(xt: Floats, steps: Floats, out: Ints) -> None:
    for j in range(xt.shape[0]):
        column, rounded = xt[j], out[j]
        bits = 0  # Sizes are ordered like their bits, and a maximum of integers vectorises.
        for i in range(column.size):
            bits = max(bits, int(np.float64(column[i]).view(np.int64)) & _MAGNITUDE)
        steps[j] = (np.int64(bits).view(np.float64) + 1e-30) / SKETCH_RANGE
        factor = 1.0 / steps[j]
        for i in range(column.size):
            rounded[i] = np.int32(np.rint(column[i] * factor))


@kernel
def sketched_gradient(
    xt: Floats, spans: Records, residual: Floats, sketch: Sketch, table: Floats, layout: Ints, known: Bools, out: Floats
) -> None:
    """Fill `out` for the slopes of parallel tasks that are at zero and not `known`.

    A group keeps its estimates only if the penalty would hold them at zero at the sketch's worst error.
    """
    width = spans.size
    for t in range(width):
        total, exact, single = 0.0, residual[t], sketch.residual[t]
        for i in range(exact.size):
            single[i] = exact[i]
            total += abs(exact[i])
        sketch.slack[t] = sketch.error * total
    for j in range(xt.shape[0]):
        for t in range(width):
            if not known[j * width + t]:
                # The residual is zero outside its task's rows, so the range can be widened to whole registers.
                start, stop = spans[t].start & -LANES, (spans[t].stop + LANES - 1) & -LANES
                out[j * width + t] = sketch.steps[j] * dot(sketch.values[j, start:stop], sketch.residual[t, start:])
    first, excess, idle = 0, 0.0, True
    for j in range(xt.shape[0]):
        for t in range(width):
            v = j * width + t
            if known[v]:
                idle = False
            else:
                excess += max(abs(out[v]) + sketch.steps[j] * sketch.slack[t] - table[L1, v], 0.0) ** 2
        if layout[UNIT, (j + 1) * width] != layout[UNIT, j * width]:
            if excess > (table[GROUP, j * width] ** 2 if idle else 0.0):
                for k in range(first, j + 1):
                    for t in range(width):
                        if not known[k * width + t]:
                            rows = spans[t]
                            out[k * width + t] = dot(xt[k, rows.start : rows.stop], residual[t, rows.start :])
            first, excess, idle = j + 1, 0.0, True
