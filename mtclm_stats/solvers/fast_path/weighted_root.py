"""The root of a working set's Hessian, straight from the rows, for `solvers.newton`."""

from __future__ import annotations

from itertools import accumulate

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.likelihood import Likelihood
from mtclm_stats.families.cumulative.loss import CutLoss
from mtclm_stats.kernels import LazyKernels
from mtclm_stats.kernels.arrays import SPAN, QuadraticArrays, aligned_array, padded

_MOST_CELLS = 3_000_000  # On a tall problem; beyond it, a Cholesky factor is cheaper.
_kernels = LazyKernels("mtclm_stats.solvers.fast_path.hessians", may_interpret=True)


class WeightedRoot:
    """The design times the roots of the rows' curvatures, in arrays that are reused from one step to the next."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        problem = likelihood.problem
        lengths = [
            padded(stop - start + problem.structure.n_thresholds) for start, stop in problem.reach.spans.tolist()
        ]
        ends = list(accumulate(lengths))
        self._task_extents = np.array([(end - length, end) for end, length in zip(ends, lengths)], dtype=SPAN)
        self._longest = max(lengths)
        self._fitted = aligned_array((ends[-1],), np.float32)
        self._buffer: Floats = np.empty((0, self._longest), dtype=np.float32)

    def build(self, index: Ints) -> QuadraticArrays | None:
        """At the likelihood's last point; None where this does not apply, or would not pay."""
        likelihood, problem = self._likelihood, self._likelihood.problem
        n_slopes = problem.layout.count_slopes(index)
        n_rows = problem.rows.size
        n_thresholds = index.size - n_slopes
        if not problem.structure.is_parallel_cumulative or (
            n_rows >= 10 * n_slopes and n_slopes * n_rows >= _MOST_CELLS
        ):
            return None
        (loss,) = likelihood.losses
        assert isinstance(loss, CutLoss)
        if len(self._buffer) < n_slopes:
            # Untouched pages cost nothing, whereas growing often would touch new ones each time.
            capacity = min(max(2 * n_slopes, _MOST_CELLS // self._longest), problem.layout.n_slopes)
            self._buffer = aligned_array((capacity, self._longest), np.float32, np.empty)
        model = QuadraticArrays(
            root=self._buffer,
            extent=np.empty(n_slopes, dtype=SPAN),
            coupling=np.empty((n_slopes, n_thresholds)),
            inverse=np.zeros((n_thresholds, n_thresholds)),
            fitted=self._fitted,
            order=np.empty(index.size, dtype=SPAN),
            work=np.empty((6, index.size)),
        )
        row_scale = np.zeros(likelihood.residual.shape)
        basis = np.zeros((n_thresholds, self._longest), dtype=np.float32)
        xt, index = problem.scaled.on_working_set(index, n_slopes)
        spans = problem.reach.spans
        _kernels.build_root(xt, spans, loss.cuts, loss.edges, index, self._task_extents, row_scale, basis, model)
        return model
