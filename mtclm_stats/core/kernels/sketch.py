"""The gradient from a 16-bit copy of the design, made exact wherever it could matter."""

import math

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.kernels.compiler import kernel
from mtclm_stats.core.kernels.tables import GROUP, L1, LANES, Records
from mtclm_stats.core.kernels.vectors import dot


@kernel
def sketched_gradient(
    xt: Floats,
    spans: Records,
    residual: Floats,
    sketch: Ints,
    steps: Floats,
    rounded: Floats,
    error: float,
    table: Floats,
    units: Ints,
    x: Floats,
    index: Ints,
    known: Floats,
    slack: Floats,
    out: Floats,
) -> None:
    """Fill `out` for the slopes of parallel tasks; `xt[j]` is `steps[j] * sketch[j]`, rounded.

    An estimate is off by at most `error` steps per unit of Σ|residual|. A group at zero keeps its estimate
    only if the penalty would hold it there at the worst such error. The gradient in `index` is `known`.
    """
    width = spans.size
    for t in range(width):
        total, exact, single = 0.0, residual[t], rounded[t]
        for i in range(exact.size):
            single[i] = exact[i]
            total += abs(exact[i])
        slack[t] = error * total
    first, excess, idle, following = 0, 0.0, True, 0
    for j in range(xt.shape[0]):
        for t in range(width):
            v = j * width + t
            # The residual is zero outside its task's rows, so the range can be widened to whole registers.
            start = spans[t].start // LANES * LANES
            stop = (spans[t].stop + LANES - 1) // LANES * LANES
            out[v] = steps[j] * dot(sketch[j, start:stop], rounded[t, start:])
            over = abs(out[v]) + steps[j] * slack[t] - table[L1, v]
            excess += max(over, 0.0) ** 2
            idle = idle and x[v] == 0.0
        if units[(j + 1) * width] != units[j * width]:
            if not (idle and math.sqrt(excess) <= table[GROUP, j * width]):
                for k in range(first, j + 1):
                    for t in range(width):
                        low, high = spans[t].start, spans[t].stop
                        while index[following] < k * width + t:  # The thresholds end `index`.
                            following += 1
                        if index[following] != k * width + t:
                            out[k * width + t] = dot(xt[k, low:high], residual[t, low:])
            first, excess, idle = j + 1, 0.0, True
    for v in range(index.size):
        out[index[v]] = known[v]
