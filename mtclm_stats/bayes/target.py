"""The arrays that define a posterior, in the form that the kernels read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.kernels.sampler.records import CUT, TASK, UNIT, Data, Prior


class Inputs(NamedTuple):
    """One or two parallel logit tasks over standardised columns."""

    xt: Floats  # Columns by rows.
    weights: Floats  # Whole numbers.
    bounds: Sequence[Ints]  # For each task, the first row of each of its levels, and the end.
    offset: Floats  # Tasks by rows.
    exists: Bools  # Tasks by columns.
    fixed: Bools  # The columns that are always in.
    groups: Ints  # A run of equal values enters a task whole.


def _units(inputs: Inputs) -> np.ndarray:
    labels = np.where(inputs.fixed, -1, inputs.groups)
    starts = np.flatnonzero(np.diff(labels, prepend=-2))
    sizes = np.diff(starts, append=labels.size)
    estimable = np.append(0, np.cumsum(inputs.exists.any(axis=0)))
    keep = (labels[starts] >= 0) & (estimable[starts + sizes] > estimable[starts])
    return np.array(list(zip(starts[keep], sizes[keep])), dtype=UNIT)


def arrange(inputs: Inputs) -> Data:
    """The data without factors, which take time to find and which only the sampler needs."""
    n_columns, n_rows = inputs.xt.shape
    n_tasks = len(inputs.bounds)
    center, offset, offset_means = np.zeros((n_tasks, n_columns)), np.zeros((n_tasks, n_rows)), np.zeros(n_tasks)
    tasks = []
    cuts: list[tuple[int, int, int, float, float]] = []
    for task, bounds in enumerate(inputs.bounds):
        rows = slice(bounds[0], bounds[-1])
        share = inputs.weights[rows] / inputs.weights[rows].sum()
        center[task] = np.where(inputs.exists[task], inputs.xt[:, rows] @ share, 0.0)
        offset_means[task] = inputs.offset[task, rows] @ share
        offset[task, rows] = inputs.offset[task, rows] - offset_means[task]
        tasks.append((bounds[0], bounds[-1], len(cuts), len(cuts) + len(bounds) - 2))
        for low, middle, high in zip(bounds, bounds[1:], bounds[2:]):
            cuts.append((low, middle, high, inputs.weights[low:middle].sum(), inputs.weights[middle:high].sum()))
    exists = np.zeros((2, n_columns), dtype=bool)
    exists[:n_tasks] = inputs.exists
    return Data(
        xt=np.ascontiguousarray(inputs.xt, dtype=float),
        center=center,
        exists=exists,
        weights=np.array(inputs.weights, dtype=float),
        offset=offset,
        offset_means=offset_means,
        ones=np.ones(n_rows),
        tasks=np.array(tasks, dtype=TASK),
        cuts=np.array(cuts, dtype=CUT),
        units=_units(inputs),
        fixed=np.flatnonzero(inputs.fixed),
        loadings=np.zeros((n_columns, 0)),
    )


def make_prior(n_units: int, expected_size: float | None) -> Prior:
    """By default, about a third of a few candidates are expected to be used, and at most 20 of many."""
    return Prior(share_rate=1.0 + n_units / 20.0 if expected_size is None else n_units / expected_size - 1.0)


def unit_of_columns(data: Data) -> Ints:
    """Each column's unit; −1 for one that is always in or never."""
    sizes = data.units["size"]
    within = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    unit_of = np.full(len(data.xt), -1)
    unit_of[np.repeat(data.units["first"], sizes) + within] = np.repeat(np.arange(sizes.size), sizes)
    return unit_of


def correlations(data: Data, task: int, columns: Ints, others: Ints | slice = slice(None)) -> Floats:
    """The absolute correlations of some columns with others, in a task's rows; 0 where the task lacks either."""
    rows = slice(data.tasks[task]["first_row"], data.tasks[task]["end_row"])
    share = data.weights[rows] / data.weights[rows].sum()

    def inverse_sd(which: Ints | slice) -> Floats:
        xt = data.xt[which, rows]
        variance = np.einsum("ji,ji,i->j", xt, xt, share) - data.center[task, which] ** 2
        return np.where(data.exists[task, which] & (variance > 0), variance, np.inf) ** -0.5

    covariance = ((data.xt[columns, rows] - data.center[task, columns, None]) * share) @ data.xt[others, rows].T
    return (np.abs(covariance) * inverse_sd(columns)[:, None] * inverse_sd(others)).clip(max=1.0)
