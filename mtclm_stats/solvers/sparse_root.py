"""The quadratic model of proximal Newton on a sparse design, whose working set may be too large to hold densely.

Centring the columns, or projecting out the thresholds, would fill in their zeros. So the root A stays as sparse as the
design, and the Hessian with the thresholds eliminated is AᵀA less a downdate that has a row for each threshold.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from mtclm_stats._typing import Ints
from mtclm_stats.core.large_scaled import SparseDesign
from mtclm_stats.core.likelihood import Likelihood, eliminate_thresholds
from mtclm_stats.kernels.arrays import SPAN, Downdate, QuadraticArrays, SparseRoot


def sparse_model(likelihood: Likelihood, index: Ints) -> tuple[QuadraticArrays, Downdate, SparseRoot]:
    """At the likelihood's last point."""
    problem, structure = likelihood.problem, likelihood.problem.structure
    design, n_rows = problem.scaled, problem.rows.size
    assert isinstance(design, SparseDesign)
    n_slopes = problem.layout.count_slopes(index)
    columns, slots = problem.layout.locate(index[:n_slopes])

    # A part of the root is the design's rows times a factor for each slot. These matrices have all parts side by side.
    rows_of_parts, by_slot, by_threshold = [], [], []
    among_thresholds = np.zeros((structure.n_thresholds, structure.n_thresholds))
    for task in structure.fitted_tasks:
        for factors, first, part in likelihood.hessian_roots(task, n_rows):
            start = structure.task_thresholds[task].start + first
            at = slice(start, start + len(factors))
            among_thresholds[at, at] += factors @ factors.T
            if part is not None:
                rows_of_parts.append(np.arange(part.start, part.stop))
                by_slot.append(structure.threshold_loadings[:, at] @ factors)
                by_threshold.append(np.zeros((structure.n_thresholds, factors.shape[1])))
                by_threshold[-1][at] = -factors
    rows, slot_factors, threshold_factors = map(np.hstack, (rows_of_parts, by_slot, by_threshold))

    pieces = []
    for slot, factors in enumerate(slot_factors):
        (reached,) = factors.nonzero()
        to_root = sparse.csr_array((factors[reached], (rows[reached], reached)), shape=(n_rows, rows.size))
        pieces.append(design.uncentred(columns[slots == slot]) @ to_root)
    root = sparse.vstack(pieces, format="csr")[np.argsort(np.argsort(slots, kind="stable"))]

    crossed = root @ threshold_factors.T
    uncentred, inverse = eliminate_thresholds(np.hstack([crossed.T, among_thresholds]), n_slopes)
    # The thresholds' step is for centred columns. The slopes' Hessian is the same for either.
    centring = design.shift[columns, None] * (slot_factors @ threshold_factors.T @ inverse.T)[slots]
    model = QuadraticArrays(
        root=np.empty((n_slopes, 0), dtype=np.float32),
        extent=np.zeros(n_slopes, dtype=SPAN),
        coupling=uncentred - centring,
        inverse=inverse,
        fitted=np.empty(rows.size, dtype=np.float32),
        order=np.empty(index.size, dtype=SPAN),
        work=np.empty((6, index.size)),
    )
    downdate = Downdate(uncentred, np.empty(structure.n_thresholds))
    starts, positions = root.indptr.astype(np.int64), root.indices.astype(np.int32, copy=False)
    return model, downdate, SparseRoot(starts, positions, root.data.astype(np.float32))
