"""The design times a vector, and its transpose, for parallel tasks along a chain.

Columns wait until there are four of a task, which then share one pass over its rows. The loops in `loss` take one at a
time: they run a little slower and compile faster, which suits a single fit.
"""

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.kernels.compiler import helper
from mtclm_stats.core.kernels.tables import Records
from mtclm_stats.core.kernels.vectors import add_multiples, add_scaled, dot, dots


@helper
def _column_and_task(entry: int, n_tasks: int) -> tuple[int, int]:
    column = entry >> (n_tasks - 1) if n_tasks <= 2 else entry // n_tasks  # Division is slow.
    return column, entry - column * n_tasks


@helper
def add_columns(xt: Floats, spans: Records, index: Ints, values: Floats, eta: Floats) -> None:
    """Add the part of the slopes `index` to each task's linear predictor."""
    for task in range(spans.size):
        first, out = spans[task].start, eta[task, spans[task].start : spans[task].stop]
        waiting, x, amounts = 0, (out, out, out, out), (0.0, 0.0, 0.0, 0.0)
        for v in range(index.size):
            column, owner = _column_and_task(index[v], spans.size)
            if owner == task and values[v] != 0.0:
                x = xt[column, first:], x[0], x[1], x[2]
                amounts = values[v], amounts[0], amounts[1], amounts[2]
                waiting += 1
                if waiting == 4:
                    add_multiples(amounts, x, out)
                    waiting = 0
        for k in range(waiting):
            add_scaled(amounts[k], x[k], out)


@helper
def dot_columns(xt: Floats, spans: Records, index: Ints, residual: Floats, out: Floats) -> None:
    """Fill `out` with the derivative in the slopes `index`."""
    for task in range(spans.size):
        first, own = spans[task].start, residual[task, spans[task].start : spans[task].stop]
        waiting, x, entries = 0, (own, own, own, own), (0, 0, 0, 0)
        for v in range(index.size):
            column, owner = _column_and_task(index[v], spans.size)
            if owner == task:
                x = xt[column, first:], x[0], x[1], x[2]
                entries = v, entries[0], entries[1], entries[2]
                waiting += 1
                if waiting == 4:
                    out[entries[0]], out[entries[1]], out[entries[2]], out[entries[3]] = dots(x, own)
                    waiting = 0
        for k in range(waiting):
            out[entries[k]] = dot(own, x[k])
