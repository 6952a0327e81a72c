"""`kernels.vectors.fill_predictors` and `slope_gradient` for tasks with parallel slopes, four columns to a pass."""

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.kernels.compiler import helper
from mtclm_stats.solvers.fast_path.simd import add_multiples, dots
from mtclm_stats.solvers.fast_path.workspace import ProblemArrays


@helper
def _column_and_task(entry: int, n_tasks: int) -> tuple[int, int]:
    column = entry >> (n_tasks - 1) if n_tasks <= 2 else entry // n_tasks  # Division is slow.
    return column, entry - column * n_tasks


@helper
def fill_predictors_by_fours(data: ProblemArrays, index: Ints, slopes: Floats) -> None:
    """Fill `data.eta`, where the first entries of `index` have the values `slopes`."""
    for task in range(data.spans.size):
        first = data.spans[task].start
        out = data.eta[task, first : data.spans[task].stop]
        for i in range(out.size):
            out[i] = data.offsets[task, first + i] if data.offsets.shape[0] else 0.0
        waiting = 0
        columns = (out, out, out, out)  # Placeholders, which fix the tuple's type.
        amounts = (0.0, 0.0, 0.0, 0.0)
        for v in range(slopes.size):
            column, owner = _column_and_task(index[v], data.spans.size)
            if owner == task and slopes[v] != 0.0:
                columns = (data.xt[column, first:], columns[0], columns[1], columns[2])
                amounts = (slopes[v], amounts[0], amounts[1], amounts[2])
                waiting += 1
                if waiting == 4:
                    add_multiples(amounts, columns, out)
                    waiting = 0
        for k in range(waiting):
            add_multiples((amounts[k],), (columns[k],), out)


@helper
def slope_gradient_by_fours(data: ProblemArrays, index: Ints, out: Floats) -> None:
    """Fill `out` with the derivative in the first `out.size` entries of `index`."""
    for task in range(data.spans.size):
        first = data.spans[task].start
        residual = data.residual[task, first : data.spans[task].stop]
        waiting = 0
        columns = (residual, residual, residual, residual)
        targets = (0, 0, 0, 0)
        for v in range(out.size):
            column, owner = _column_and_task(index[v], data.spans.size)
            if owner == task:
                columns = (data.xt[column, first:], columns[0], columns[1], columns[2])
                targets = (v, targets[0], targets[1], targets[2])
                waiting += 1
                if waiting == 4:
                    out[targets[0]], out[targets[1]], out[targets[2]], out[targets[3]] = dots(columns, residual)
                    waiting = 0
        for k in range(waiting):
            out[targets[k]] = dots((columns[k],), residual)[0]
