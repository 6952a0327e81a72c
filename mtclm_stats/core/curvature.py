"""Second derivatives of the loss.

A row with curvatures c_u and c_l at its upper and lower margins u and l, and c_g in their gap, adds

    c_u du² + c_l dl² + c_g (du − dl)²  =  w (a du + (1 − a) dl)² + (c_u c_l / w + c_g) (du − dl)²

to the Hessian's quadratic form, with w = c_u + c_l and a = c_u / w. So the Hessian is AᵀA, where A has one
row per observation, and a second that involves only thresholds when both margins share their slopes.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.likelihood import Likelihood
from mtclm_stats.core.scaling import CHUNK_CELLS


def root_blocks(
    likelihood: Likelihood, task: int, entries: Ints, stride: int = 1, dtype: type = float
) -> Iterator[Floats]:
    """Blocks of Aᵀ at the last point, for some of one task's slopes followed by all its thresholds.

    A `stride` above 1 estimates the Hessian from the first rows of each large level, which `Problem`
    draws from all over the data.
    """
    problem = likelihood.problem
    structure = problem.structure
    own = np.flatnonzero(problem.cut_tasks == task)
    m = entries.size - own.size
    columns, slots = np.divmod(entries[:m], structure.width)
    consecutive = m and (np.diff(columns) == 1).all()
    picked = slice(columns[0], columns[-1] + 1) if consecutive else columns  # A slice needs no copy.
    step = max(512, CHUNK_CELLS // entries.size)
    for level in range(own.size + 1):
        # The last level has no upper threshold and the first no lower one: theirs is a stand-in of weight 0.
        up, down = min(level, own.size - 1), max(level - 1, 0)
        upper, lower = problem.cuts[own[up]], problem.cuts[own[down]]
        first, end = (upper[1], upper[2]) if level < own.size else (lower[2], lower[3])
        kept = min(end - first, max(256, (end - first) // stride))
        inflation = (end - first) / kept
        for start in range(first, first + kept, step):
            stop = min(start + step, first + kept)
            above = slice(upper[4] + start - upper[1], upper[4] + stop - upper[1])
            below = slice(lower[4] + start - lower[1], lower[4] + stop - lower[1])
            c_up = likelihood.curvature[above] * (inflation * (level < own.size))
            c_down = likelihood.curvature[below] * (inflation * (level > 0))
            root = np.sqrt(c_up + c_down + 1e-300)
            data = problem.xt[picked, start:stop]
            block = np.empty((entries.size, stop - start), dtype)
            block[m:] = 0.0
            block[m + up] -= c_up / root
            block[m + down] -= c_down / root
            if structure.parallel:
                np.multiply(data, root, out=block[:m])
            else:
                loads = structure.loadings[[upper[0], lower[0]]][:, slots]
                np.multiply(data, loads.T @ np.array([c_up / root, c_down / root]), out=block[:m])
            yield block
            if up == down:
                continue
            stiffness = c_up * c_down / root**2 + inflation * likelihood.gap_curvature[above]
            spread = np.sqrt(stiffness.sum(keepdims=True) if structure.parallel else stiffness)
            block = np.zeros((entries.size, spread.size))
            block[m + up], block[m + down] = -spread, spread
            if not structure.parallel:
                block[:m] = data * np.outer(loads[0] - loads[1], spread)
            yield block


def by_task(likelihood: Likelihood, index: Ints) -> Iterator[tuple[int, Ints]]:
    """Each task that has thresholds, with the positions in `index` of its parameters."""
    tasks = likelihood.problem.entry_tasks[index]
    for task in range(likelihood.problem.cut_tasks[-1] + 1):
        yield task, np.flatnonzero(tasks == task)


def task_hessian(likelihood: Likelihood, task: int, entries: Ints, stride: int = 1, dtype: type = float) -> Floats:
    total = np.zeros((entries.size, entries.size))
    for block in root_blocks(likelihood, task, entries, stride, dtype):
        total += block @ block.T
    return total


def hessian(likelihood: Likelihood, index: Ints, stride: int = 1, dtype: type = float) -> Floats:
    """The Hessian in the parameters `index` at the last point, with its products taken in `dtype`."""
    out = np.zeros((index.size, index.size))
    for task, at in by_task(likelihood, index):
        out[at[:, None], at] = task_hessian(likelihood, task, index[at], stride, dtype)
    return out


def sampling_stride(likelihood: Likelihood, size: int) -> int:
    """The stride that leaves enough rows for a useful estimate of a Hessian of this size."""
    return max(1, likelihood.problem.rows.size // max(4000, 20 * size))
