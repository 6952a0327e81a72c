"""The arrays that define a posterior, in the form that the kernels read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.problem import Problem
from mtclm_stats.parallel import one_blas_thread
from mtclm_stats.sampler.kernels.state import CANDIDATE, SAMPLER_CUT, TASK, Prior, SamplerData

MOST_FACTORS = 3


class SamplerInputs(NamedTuple):
    """One or two parallel logit tasks over standardised columns."""

    xt: Floats  # Columns by rows.
    weights: Floats  # Whole numbers.
    bounds: Sequence[Ints]  # For each task, the first row of each of its groups, and the end.
    offset: Floats  # Tasks by rows.
    exists: Bools  # Tasks by columns.
    fixed: Bools  # The columns that are always in.
    groups: Ints  # Adjacent columns with the same number are selected together.


def _candidates(inputs: SamplerInputs) -> np.ndarray:
    labels = np.where(inputs.fixed, -1, inputs.groups)
    starts = np.flatnonzero(np.diff(labels, prepend=-2))
    sizes = np.diff(starts, append=labels.size)
    estimable = np.append(0, np.cumsum(inputs.exists.any(axis=0)))
    keep = (labels[starts] >= 0) & (estimable[starts + sizes] > estimable[starts])
    return np.array(list(zip(starts[keep], sizes[keep])), dtype=CANDIDATE)


def arrange(inputs: SamplerInputs) -> SamplerData:
    """The sampler's data with empty `loadings`. Finding those is slow, and only the chains need them."""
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
    return SamplerData(
        xt=np.ascontiguousarray(inputs.xt, dtype=float),
        center=center,
        exists=exists,
        weights=np.array(inputs.weights, dtype=float),
        offset=offset,
        offset_means=offset_means,
        ones=np.ones(n_rows),
        tasks=np.array(tasks, dtype=TASK),
        cuts=np.array(cuts, dtype=SAMPLER_CUT),
        candidates=_candidates(inputs),
        fixed=np.flatnonzero(inputs.fixed),
        loadings=np.zeros((n_columns, 0)),
    )


def make_prior(n_candidates: int, expected_size: float | None) -> Prior:
    """By default, 20 n / (n + 40) of n candidates are expected to be used: nearly half of a few, under 20 of many."""
    return Prior(share_rate=1.0 + n_candidates / 20.0 if expected_size is None else n_candidates / expected_size - 1.0)


def candidate_of_columns(data: SamplerData) -> Ints:
    """Each column's candidate; −1 for one that is always in or never."""
    sizes = data.candidates["size"]
    within = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    candidate_of = np.full(len(data.xt), -1)
    candidate_of[np.repeat(data.candidates["first"], sizes) + within] = np.repeat(np.arange(sizes.size), sizes)
    return candidate_of


def correlations(data: SamplerData, task: int, columns: Ints, others: Ints | slice = slice(None)) -> Floats:
    """The absolute correlations of some columns with others, in a task's rows; 0 where the task lacks either."""
    rows = slice(data.tasks[task]["first_row"], data.tasks[task]["end_row"])
    share = data.weights[rows] / data.weights[rows].sum()

    def inverse_sd(which: Ints | slice) -> Floats:
        xt = data.xt[which, rows]
        variance = np.einsum("ji,ji,i->j", xt, xt, share) - data.center[task, which] ** 2
        return np.where(data.exists[task, which] & (variance > 0), variance, np.inf) ** -0.5

    covariance = ((data.xt[columns, rows] - data.center[task, columns, None]) * share) @ data.xt[others, rows].T
    return (np.abs(covariance) * inverse_sd(columns)[:, None] * inverse_sd(others)).clip(max=1.0)


@one_blas_thread()
def common_factors(data: SamplerData) -> Floats:
    """Columns by the leading principal components of the one-column candidates. Other columns have loadings of 0.

    A component's squared loadings add up to its variance less the most that independent columns reach by chance, which
    is the edge of Marchenko and Pastur's law. So such columns have no factors, or hardly any.
    """
    from scipy.linalg import eigh

    columns = data.candidates["first"][data.candidates["size"] == 1]
    if columns.size == 0:
        return np.zeros((len(data.xt), 0))
    share = data.weights / data.weights.sum()
    xt = data.xt[columns]
    xt -= (xt @ share)[:, None]
    xt *= np.sqrt(share)
    wide = columns.size > share.size
    gram = xt.T @ xt if wide else xt @ xt.T
    variances, vectors = eigh(gram, subset_by_index=(max(0, len(gram) - MOST_FACTORS), len(gram) - 1))
    excess = variances - (1.0 + np.sqrt(columns.size / data.weights.sum())) ** 2
    kept = np.flatnonzero(excess > 0)[::-1]
    directions = xt @ vectors[:, kept] / np.sqrt(variances[kept]) if wide else vectors[:, kept]
    # The sign of an eigenvector is arbitrary. Fixing it keeps a seed's draws the same for weights as for repeated rows.
    signs = np.where(np.sqrt(1.0 + columns) @ directions < 0, -1.0, 1.0)
    loadings = np.zeros((len(data.xt), kept.size))
    loadings[columns] = directions * signs * np.sqrt(excess[kept])
    return loadings


def data_of(problem: Problem) -> SamplerData:
    """The tasks that have a threshold, over columns of unit standard deviation whatever `standardize` says."""
    tasks = problem.structure.fitted_tasks
    xt = problem.scaled.to_array()
    if (problem.scaled.scale != problem.scaled.spread).any():
        xt = xt * (problem.scaled.scale / problem.scaled.spread)[:, None]
    inputs = SamplerInputs(
        xt=xt,
        weights=problem.weights,
        bounds=[problem.bounds[list(problem.structure.tasks[t].bounds)] for t in tasks],
        offset=problem.offsets[tasks] if len(problem.offsets) else np.zeros((len(tasks), problem.weights.size)),
        exists=~problem.scaled.constant.T[tasks],
        fixed=problem.sample.factors == 0,
        groups=problem.column_groups,
    )
    return arrange(inputs)
