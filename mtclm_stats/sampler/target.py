"""The arrays that define a posterior, in the form that the kernels read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.problem import Problem
from mtclm_stats.core.tasks import Structure
from mtclm_stats.parallel import one_blas_thread
from mtclm_stats.sampler.kernels.state import CANDIDATE, SAMPLER_CUT, TASK, Prior, SamplerData

MOST_FACTORS = 3


class SamplerInputs(NamedTuple):
    """Logit tasks with one linear predictor each, over standardised columns."""

    xt: Floats  # Columns by rows.
    weights: Floats  # Whole numbers.
    bounds: Sequence[Ints]  # For each task, the first row of each of its groups, and the end.
    offset: Floats  # Tasks by rows.
    exists: Bools  # Tasks by columns.
    fixed: Bools  # The columns that are always in.
    groups: Ints  # Adjacent columns with the same number are selected together.
    branches: Sequence[int] = ()  # Which group of a multinomial each task is, from 1; 0 for a cumulative task.
    predictors: Sequence[int] = ()  # The model's linear predictor that each task is, if some have no threshold.


def _candidates(inputs: SamplerInputs) -> np.ndarray:
    labels = np.where(inputs.fixed, -1, inputs.groups)
    starts = np.flatnonzero(np.diff(labels, prepend=-2))
    sizes = np.diff(starts, append=labels.size)
    estimable = np.append(0, np.cumsum(inputs.exists.any(axis=0)))
    keep = (labels[starts] >= 0) & (estimable[starts + sizes] > estimable[starts])
    candidates = np.zeros(keep.sum(), dtype=CANDIDATE)
    candidates["first"], candidates["size"] = starts[keep], sizes[keep]
    return candidates


def arrange(inputs: SamplerInputs) -> SamplerData:
    """The sampler's data with empty `loadings`, `rivals` and `clusters`, which only the chains need."""
    n_columns, n_rows = inputs.xt.shape
    n_tasks = len(inputs.bounds)
    center, offset, offset_means = np.zeros((n_tasks, n_columns)), np.zeros((n_tasks, n_rows)), np.zeros(n_tasks)
    tasks = []
    cuts: list[tuple[int, int, int, int, float, float]] = []
    for task, bounds in enumerate(inputs.bounds):
        rows = slice(bounds[0], bounds[-1])
        share = inputs.weights[rows] / inputs.weights[rows].sum()
        center[task] = np.where(inputs.exists[task], inputs.xt[:, rows] @ share, 0.0)
        offset_means[task] = inputs.offset[task, rows] @ share
        offset[task, rows] = inputs.offset[task, rows] - offset_means[task]
        first_cut = len(cuts)
        if branch := inputs.branches[task] if inputs.branches else 0:
            siblings = task - branch + 1, task - branch + len(bounds) - 1
            edges = [(bounds[0], bounds[branch], bounds[branch + 1], bounds[-1])]
        else:
            siblings = task, task + 1
            edges = list(zip(bounds, bounds[1:], bounds[2:], bounds[2:]))
        for low, middle, top, high in edges:
            above = inputs.weights[middle:top].sum()
            cuts.append((low, middle, top, high, inputs.weights[low:high].sum() - above, above))
        predictor = inputs.predictors[task] if inputs.predictors else task
        tasks.append((bounds[0], bounds[-1], first_cut, len(cuts), *siblings, predictor))
    exists = np.zeros((max(n_tasks, 2), n_columns), dtype=bool)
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
        rivals=np.zeros((n_tasks, 0), dtype=np.int64),
        clusters=np.zeros(0, dtype=np.int64),
    )


def has_tree_prior(structure: Structure) -> bool:
    """Whether the model needs more than the prior of one or two tasks that can be updated together."""
    return structure.has_siblings or len(structure.fitted_predictors) > 2


def make_prior(n_candidates: int, expected_size: float | None, is_tree: bool = False) -> Prior:
    """By default, 20 n / (n + 40) of n candidates are expected to be used: nearly half of a few, under 20 of many."""
    rate = 1.0 + n_candidates / 20.0 if expected_size is None else n_candidates / expected_size - 1.0
    return Prior(share_rate=rate, is_tree=is_tree)


def candidate_of_columns(data: SamplerData) -> Ints:
    """Each column's candidate; −1 for one that is always in or never."""
    sizes = data.candidates["size"]
    within = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    candidate_of = np.full(len(data.xt), -1)
    candidate_of[np.repeat(data.candidates["first"], sizes) + within] = np.repeat(np.arange(sizes.size), sizes)
    return candidate_of


def _task_rows(data: SamplerData, task: int) -> tuple[slice, Floats]:
    """A task's rows, and their shares of its weight."""
    rows = slice(data.tasks[task]["first_row"], data.tasks[task]["end_row"])
    return rows, data.weights[rows] / data.weights[rows].sum()


def _inverse_sd(data: SamplerData, task: int, columns: Ints | slice) -> Floats:
    rows, share = _task_rows(data, task)
    xt = data.xt[columns, rows]
    variance = np.einsum("ji,ji,i->j", xt, xt, share) - data.center[task, columns] ** 2
    return np.where(data.exists[task, columns] & (variance > 0), variance, np.inf) ** -0.5


def correlations(data: SamplerData, task: int, columns: Ints, others: Ints | slice = slice(None)) -> Floats:
    """The absolute correlations of some columns with others, in a task's rows; 0 where the task lacks either."""
    rows, share = _task_rows(data, task)
    scaled = (data.xt[columns, rows] - data.center[task, columns, None]) * _inverse_sd(data, task, columns)[:, None]
    found: Floats = (scaled * share) @ data.xt[others, rows].T
    found *= _inverse_sd(data, task, others)
    return np.minimum(np.abs(found, out=found), 1.0, out=found)


@one_blas_thread()
def strongest_columns(data: SamplerData, count: int) -> Ints:
    """Tasks by up to `count` one-column candidates, in the order of their correlations with the task's level."""
    columns = data.candidates["first"][data.candidates["size"] == 1]
    count = min(count, data.exists[: data.tasks.size, columns].sum(axis=1).min())
    strongest = np.empty((data.tasks.size, count), dtype=np.int64)
    for task, extent in enumerate(data.tasks):
        rows, share = _task_rows(data, task)
        level = np.zeros(data.weights.size)
        for cut in data.cuts[extent["first_cut"] : extent["end_cut"]]:
            level[cut["middle"] : extent["end_row"] if cut["top"] == cut["high"] else cut["top"]] += 1.0
        level = level[rows] - level[rows] @ share
        strength = np.abs(data.xt[:, rows] @ (level * share)) * _inverse_sd(data, task, slice(None))
        in_task = columns[data.exists[task, columns]]
        strongest[task] = in_task[np.argsort(-strength[in_task], kind="stable")[:count]]
    return strongest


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


def data_of(problem: Problem, *, for_chains: bool = False) -> SamplerData:
    """The linear predictors with a threshold, over columns of unit standard deviation whatever `standardize` says.

    For the chains, a smooth term's line and curve are two candidates. In lists and credible sets they are one.
    """
    groups = problem.column_groups
    if not for_chains:  # A curve's columns take the group of their line, which stands just before them.
        groups = np.maximum.accumulate(np.where(problem.sample.curves, 0, groups))
    structure = problem.structure
    predictors = structure.fitted_predictors
    owners = [structure.predictor_tasks[q] for q in predictors]
    tasks = [structure.tasks[t] for t in owners]
    xt = problem.scaled.to_array("fit_bayes")
    if (problem.scaled.scale != problem.scaled.spread).any():
        xt = xt * (problem.scaled.scale / problem.scaled.spread)[:, None]
    inputs = SamplerInputs(
        xt=xt,
        weights=problem.weights,
        bounds=[problem.bounds[list(task.bounds)] for task in tasks],
        offset=problem.offsets[predictors] if len(problem.offsets) else np.zeros((len(tasks), problem.weights.size)),
        exists=~problem.scaled.constant.T[predictors],
        fixed=problem.sample.factors == 0,
        groups=groups,
        branches=[
            0 if structure.tasks[t].family.is_ordered else q - structure.first_slot(t) + 1
            for q, t in zip(predictors, owners)
        ],
        predictors=predictors,
    )
    return arrange(inputs)
