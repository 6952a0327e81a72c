"""Second derivatives of the loss.

A row with curvatures c_u and c_l at its upper and lower margins u and l, and c_g in their gap, adds

    c_u du² + c_l dl² + c_g (du − dl)²  =  w (a du + (1 − a) dl)² + (c_u c_l / w + c_g) (du − dl)²

to the Hessian's quadratic form, with w = c_u + c_l and a = c_u / w. So the Hessian is AᵀA, where A has one
row per observation, and a second that involves only thresholds when both margins share their slopes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.likelihood import Likelihood
from mtclm_stats.core.problem import Problem
from mtclm_stats.core.scaling import CHUNK_CELLS


def _edges(problem: Problem, cut: int, start: int, stop: int) -> slice:
    """Where the rows `start:stop` are among a threshold's edges."""
    shift = problem.edge_shifts[cut]
    return slice(start + shift, stop + shift)


def _groups(problem: Problem, task: int) -> Iterator[tuple[int | None, int | None, int, int]]:
    """For each group of each of a task's splits: the thresholds above and below it, and its first and end row."""
    for split in problem.structure.splits:
        if split.task == task:
            cuts = [None, *range(split.cuts.start, split.cuts.stop), None]
            rows = problem.bounds[list(split.bounds)].tolist()
            for g in range(len(rows) - 1):
                yield cuts[g + 1], cuts[g], rows[g], rows[g + 1]


def root_length(problem: Problem, task: int) -> int:
    """About how many rows A has for one task."""
    length = sum(end - first for _, _, first, end in _groups(problem, task))
    return 2 * length if problem.structure.can_cross else length


def _whole_root(likelihood: Likelihood, task: int, columns: Ints, dtype: type) -> Floats:
    """`root_blocks` in one block, for a plain structure."""
    problem, m = likelihood.problem, columns.size
    groups, rows = list(_groups(problem, task)), problem.task_rows(task)
    n = rows.stop - rows.start
    block: Floats = np.zeros((m + len(groups) - 1, n + len(groups) - 2), dtype)
    by_cut = np.zeros((len(groups) - 1, problem.rows.size))
    first_cut = problem.structure.cut_tasks.tolist().index(task)
    for g, ((*_, first, _), (*_, end)) in enumerate(pairwise(groups)):
        by_cut[g, first:end] = likelihood.curvature[_edges(problem, first_cut + g, first, end)]
    weight = by_cut.sum(axis=0) + 1e-300
    for g, (*_, first, end) in enumerate(groups[1:-1]):
        stiffness = by_cut[g, first:end] @ (by_cut[g + 1, first:end] / weight[first:end])
        spread = math.sqrt(stiffness + likelihood.gap_curvature[_edges(problem, first_cut + g + 1, first, end)].sum())
        block[m + g, n + g], block[m + g + 1, n + g] = spread, -spread
    root = np.sqrt(weight[rows])
    np.multiply(problem.xt[columns, rows], root, out=block[:m, :n])
    np.divide(by_cut[:, rows], -root, out=block[m:, :n])
    return block


def root_blocks(
    likelihood: Likelihood, task: int, entries: Ints, stride: int = 1, dtype: type = float
) -> Iterator[Floats]:
    """Blocks of Aᵀ at the last point, for some of one task's slopes followed by all its thresholds.

    A `stride` above 1 estimates the Hessian from the first rows of each large group, which `Problem`
    draws from all over the data.
    """
    problem = likelihood.problem
    structure = problem.structure
    m = entries.size - structure.tasks[task].n_cuts
    first_cut = entries[m] - problem.n_slopes
    columns, slots = np.divmod(entries[:m], structure.width)
    step = max(512, CHUNK_CELLS // entries.size)
    if structure.plain and stride == 1 and problem.rows.size <= step:
        yield _whole_root(likelihood, task, columns, dtype)
        return
    consecutive = m and (np.diff(columns) == 1).all()
    picked = slice(columns[0], columns[-1] + 1) if consecutive else columns  # A slice needs no copy.
    for up, down, first, end in _groups(problem, task):
        sides = [k for k in (up, down) if k is not None]
        places = [m + k - first_cut for k in sides]
        if not structure.parallel:
            loads = structure.cut_loadings.T.take(sides, axis=0).take(slots, axis=1)
        kept = min(end - first, max(256, (end - first) // stride))
        inflation = (end - first) / kept
        for start in range(first, first + kept, step):
            stop = min(start + step, first + kept)
            curvatures = inflation * np.array([likelihood.curvature[_edges(problem, k, start, stop)] for k in sides])
            root = np.sqrt(curvatures.sum(axis=0) + 1e-300)
            data = problem.xt[picked, start:stop]
            block: Floats = np.empty((entries.size, stop - start), dtype)
            block[m:] = 0.0
            shares = curvatures / root
            block[places[-1] : places[0] + 1] = -shares[::-1]
            if structure.parallel:
                np.multiply(data, root, out=block[:m])
            else:
                np.multiply(data, loads.T @ shares, out=block[:m])
            yield block
            if len(sides) == 1:
                continue
            gap_curvature = likelihood.gap_curvature[_edges(problem, sides[0], start, stop)]
            stiffness = shares[0] * shares[1] + inflation * gap_curvature
            spread = np.sqrt(stiffness.sum(keepdims=True) if structure.parallel else stiffness)
            block = np.zeros((entries.size, spread.size))
            block[places[0]], block[places[1]] = -spread, spread
            if not structure.parallel:
                block[:m] = data * np.outer(loads[0] - loads[1], spread)
            yield block


def by_task(likelihood: Likelihood, index: Ints) -> Iterator[tuple[int, Ints]]:
    """Each task that has thresholds, with the positions in `index` of its parameters."""
    tasks = likelihood.problem.entry_tasks[index]
    for task in likelihood.problem.structure.fitted_tasks:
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
