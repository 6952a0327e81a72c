"""The quadratic model of proximal Newton on a sparse design, whose working set may be too large to hold densely.

Centring the columns, or projecting out the thresholds, would fill in their zeros. So the root A stays as sparse as the
design, and the Hessian with the thresholds eliminated is AᵀA less a downdate that has a row for each threshold.
"""

from __future__ import annotations

import numpy as np

from mtclm_stats._typing import Ints
from mtclm_stats.core.large_scaled import SparseDesign
from mtclm_stats.core.likelihood import Likelihood, eliminate_thresholds
from mtclm_stats.kernels import LazyKernels
from mtclm_stats.kernels.arrays import SPAN, CompressedRows, Downdate, QuadraticArrays

_kernels = LazyKernels("mtclm_stats.kernels.sparse")


def sparse_model(likelihood: Likelihood, index: Ints) -> tuple[QuadraticArrays, Downdate, CompressedRows]:
    """At the likelihood's last point."""
    problem, structure = likelihood.problem, likelihood.problem.structure
    design, n_rows = problem.scaled, problem.rows.size
    assert isinstance(design, SparseDesign)
    n_slopes = problem.layout.count_slopes(index)
    columns, slots = problem.layout.locate(index[:n_slopes])

    # A part of the root is a run of the design's rows, times a factor for each slot. The parts stand side by side.
    parts, by_slot, by_threshold, owners = [], [], [], []
    among_thresholds = np.zeros((structure.n_thresholds, structure.n_thresholds))
    for task in structure.fitted_tasks:
        for factors, first, rows in likelihood.hessian_roots(task, n_rows):
            start = structure.task_thresholds[task].start + first
            at = slice(start, start + len(factors))
            among_thresholds[at, at] += factors @ factors.T
            if rows is not None:
                parts.append((rows.start, rows.stop))
                by_slot.append(structure.threshold_loadings[:, at] @ factors)
                by_threshold.append(np.zeros((structure.n_thresholds, factors.shape[1]), dtype=np.float32))
                by_threshold[-1][at] = -factors
                owners.append(structure.threshold_loadings[:, at].any(axis=1))
    slot_factors, threshold_factors = np.hstack(by_slot).astype(np.float32), np.hstack(by_threshold)
    acts = np.column_stack(owners).astype(np.int64)

    xt, places = design.uncentred(columns)
    # A row may be in several parts of one slot.
    starts, stops = np.transpose(parts)
    repeats = acts @ ((starts[:, None] <= starts) & (starts < stops[:, None]))
    most = int(np.diff(xt.starts)[places].sum() * repeats.max())
    root = CompressedRows(np.empty(n_slopes + 1, np.int64), np.empty(most, np.int32), np.empty(most, np.float32))
    _kernels.fill_root(xt, places, slots, np.array(parts, dtype=SPAN), acts, slot_factors, root)

    crossed = np.zeros((structure.n_thresholds, n_slopes))
    for k, task in enumerate(structure.threshold_tasks):
        slopes = np.flatnonzero(structure.slot_tasks[slots] == task)
        products = np.empty(slopes.size)
        _kernels.row_dots(root, slopes, 0, threshold_factors[k], products)
        crossed[k, slopes] = products
    uncentred, inverse = eliminate_thresholds(np.hstack([crossed, among_thresholds]), n_slopes)
    # The thresholds' step is for centred columns. The slopes' Hessian is the same for either.
    centring = design.shift[columns, None] * (slot_factors @ threshold_factors.T @ inverse.T)[slots]
    model = QuadraticArrays(
        root=np.empty((n_slopes, 0), dtype=np.float32),
        extent=np.zeros(n_slopes, dtype=SPAN),
        coupling=uncentred - centring,
        inverse=inverse,
        fitted=np.empty(slot_factors.shape[1], dtype=np.float32),
        order=np.empty(index.size, dtype=SPAN),
        work=np.empty((6, index.size)),
    )
    return model, Downdate(uncentred, np.empty(structure.n_thresholds)), root
