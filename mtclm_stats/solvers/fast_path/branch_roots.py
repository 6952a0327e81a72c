"""The quadratic model of a tree with unordered tasks, at a cost per slope that does not grow with the branches.

A row's Hessian in the branches' linear predictors is diag(p) − p pᵀ. So a slope has a column in a root A, in a stretch
that only its branch shares, and one in a root B, which all branches share. The Hessian is AᵀA − BᵀB, where B also
holds what eliminating the thresholds takes away.
"""

from __future__ import annotations

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.likelihood import Likelihood, by_task, eliminate_thresholds, projected_root
from mtclm_stats.core.problem import Problem
from mtclm_stats.families.softmax.loss import SoftmaxLoss
from mtclm_stats.kernels.arrays import SPAN, Downdate, QuadraticArrays, aligned_array, padded


def pays_for_branches(problem: Problem, index: Ints) -> bool:
    """Whether there is an unordered task, and the problem is not so tall that a Cholesky factor is cheaper."""
    tasks = problem.structure.tasks
    return any(not task.family.is_ordered for task in tasks) and problem.rows.size < 10 * index.size


def _multinomial(likelihood: Likelihood, task: int, entries: Ints) -> tuple[Ints, Floats, Floats, Floats]:
    """Each slope's branch, its columns of A and B, and the thresholds' rows of the Hessian."""
    problem = likelihood.problem
    (loss,) = (loss for loss in likelihood.losses if isinstance(loss, SoftmaxLoss))
    weights = loss.arrays[task].weights
    shares = loss.arrays[task].shares[1:] + 1e-10  # Subnormal products would be very slow.
    columns, slots = problem.layout.locate(entries[: -len(shares)])
    branches = slots - problem.structure.first_slot(task)
    distinct, position = np.unique(columns, return_inverse=True)
    x = problem.scaled.columns(distinct, problem.task_rows(task)).astype(np.float32)[position]
    own = np.sqrt(weights * shares, dtype=np.float32)[branches]
    shared = (np.sqrt(weights) * shares).astype(np.float32)
    added, taken = x * own, x * shared[branches]
    cross = (taken @ shared.T).astype(float)
    cross[np.arange(branches.size), branches] -= np.einsum("ai,ai->a", added, own)
    among_thresholds = np.diag(shares @ weights) - (shares * weights) @ shares.T
    return branches, added, taken, np.hstack([cross.T, among_thresholds])


def branch_roots(likelihood: Likelihood, index: Ints) -> tuple[QuadraticArrays, Downdate]:
    """The model at the likelihood's last point."""
    structure = likelihood.problem.structure
    n_slopes = index.size - structure.n_thresholds
    coupling = np.zeros((n_slopes, structure.n_thresholds))
    inverse = np.zeros((structure.n_thresholds, structure.n_thresholds))
    extent = np.zeros(n_slopes, dtype=SPAN)
    in_a: list[tuple[Ints, Floats]] = []
    in_b: list[tuple[Ints, Floats]] = []
    end = 0
    for task, at in by_task(likelihood, index):
        slopes, thresholds = at[at < n_slopes], structure.task_thresholds[task]
        if structure.tasks[task].family.is_ordered:
            stretches = np.zeros(slopes.size, dtype=np.int64)
            added, *eliminated = projected_root(likelihood, task, index[at])
        else:
            stretches, added, taken, threshold_rows = _multinomial(likelihood, task, index[at])
            eliminated = list(eliminate_thresholds(threshold_rows, slopes.size))
            in_b += [(slopes, taken), (slopes, eliminated[0])]
        coupling[slopes, thresholds], inverse[thresholds, thresholds] = eliminated
        in_a.append((slopes, added))
        length = padded(added.shape[1])
        extent["start"][slopes] = end + length * stretches
        extent["stop"][slopes] = end + length * (stretches + 1)
        end += length * (stretches.max(initial=0) + 1)

    root = aligned_array((n_slopes, padded(max(part.shape[1] for _, part in in_a))), np.float32)
    for slopes, part in in_a:
        root[slopes, : part.shape[1]] = part
    starts = np.cumsum([0, *(part.shape[1] for _, part in in_b)])
    downdate = aligned_array((n_slopes + 1, padded(starts[-1])), np.float32)
    for (slopes, part), start, stop in zip(in_b, starts, starts[1:]):
        downdate[slopes, start:stop] = part
    model = QuadraticArrays(
        root=root,
        extent=extent,
        coupling=coupling,
        inverse=inverse,
        fitted=aligned_array((end,), np.float32),
        order=np.empty(index.size, dtype=SPAN),
        work=np.empty((6, index.size)),
    )
    return model, Downdate(root=downdate[:-1], fitted=downdate[-1])
