"""The quadratic model of proximal Newton, in the form that the descent kernel takes."""

from __future__ import annotations

import math
from itertools import accumulate
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core import kernels
from mtclm_stats.core.curvature import hessian, root_blocks, sampling_stride
from mtclm_stats.core.face import cholesky
from mtclm_stats.core.kernels.tables import LANES, SPAN
from mtclm_stats.core.likelihood import Likelihood
from mtclm_stats.core.penalty import PenaltyTerms

_MOST_CELLS = 3_000_000  # Of the weighted data on a tall problem; beyond it, a Cholesky factor is cheaper.


def padded(length: int) -> int:
    return -(-length // LANES) * LANES


def aligned_array(shape: tuple[int, ...], dtype: type, allocate: Any = np.zeros) -> Any:
    """An array that starts on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = allocate(size + 64, dtype=np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


class QuadraticModel:
    """A square root of the Hessian on a working set, with the thresholds eliminated.

    That root is the weighted data, unless they are tall and large; then it is a Cholesky factor, so that a sweep
    costs nothing in the number of rows.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        problem = likelihood.problem
        self._n_cuts = problem.structure.n_cuts
        lengths = [padded(stop - start + self._n_cuts) for start, stop in problem.spans.tolist()]
        ends = list(accumulate(lengths))
        self._task_stretch = np.array([(end - length, end) for end, length in zip(ends, lengths)], dtype=SPAN)
        self._longest, self._row_fitted = max(lengths), aligned_array((ends[-1],), np.float32)
        self._buffer: Floats = np.empty((0, self._longest), dtype=np.float32)
        self.exact = False  # Whether tall problems must use all their rows.

    def build(self, index: Ints) -> None:
        """Take the curvature at the likelihood's last point."""
        problem, m = self._likelihood.problem, index.size - self._n_cuts
        n = problem.rows.size
        if problem.structure.plain and (n < 10 * m or m * n < _MOST_CELLS):
            self._from_rows(index, m)
        elif m > 2 * n:  # Only a lone task is not plain.
            root = np.hstack(list(root_blocks(self._likelihood, 0, index)))
            self._eliminate(root[m:] @ root.T, m)
            self._store(root[:m] - self._coupling @ (self._inverse @ root[m:]))
        else:
            stride = 1 if self.exact else sampling_stride(self._likelihood, 4 * m)
            matrix = hessian(self._likelihood, index, stride)
            self._eliminate(matrix[m:], m)
            schur = matrix[:m, :m] - self._coupling @ self._coupling.T
            self._store(cholesky(schur).T if m else schur)

    def _from_rows(self, index: Ints, m: int) -> None:
        likelihood, problem, n_cuts = self._likelihood, self._likelihood.problem, self._n_cuts
        if len(self._buffer) < m:
            # Untouched pages cost nothing, whereas growing often would touch new ones each time.
            capacity = min(max(2 * m, _MOST_CELLS // self._longest), problem.n_slopes)
            self._buffer = aligned_array((capacity, self._longest), np.float32, np.empty)
        self._root, self._fitted = self._buffer, self._row_fitted
        self._stretch = np.empty(m, dtype=SPAN)
        self._coupling, self._inverse = np.empty((m, n_cuts)), np.zeros((n_cuts, n_cuts))
        kernels.build_root(
            problem.xt,
            problem.spans,
            problem.cuts,
            likelihood.edges,
            index,
            self._task_stretch,
            np.zeros(likelihood.residual.shape),
            np.zeros((n_cuts, self._longest), dtype=np.float32),
            self._root,
            self._stretch,
            self._coupling,
            self._inverse,
        )

    def _eliminate(self, threshold_rows: Floats, m: int) -> None:
        factor = cholesky(threshold_rows[:, m:])
        self._inverse = np.ascontiguousarray(solve_triangular(factor, np.eye(self._n_cuts), check_finite=False).T)
        self._coupling = np.ascontiguousarray((self._inverse @ threshold_rows[:, :m]).T)

    def _store(self, root: Floats) -> None:
        length = padded(root.shape[1])
        self._root = aligned_array((len(root), length), np.float32)
        self._fitted = aligned_array((length,), np.float32)
        self._root[:, : root.shape[1]] = root
        self._stretch = np.zeros(len(root), dtype=SPAN)
        self._stretch["stop"] = length

    def minimise(self, x: Floats, gradient: Floats, terms: PenaltyTerms, tol: float) -> tuple[Floats, int]:
        """The minimiser of the model plus the penalty, and the sweeps that it took."""
        out = np.empty(x.size)
        sweeps = kernels.descend(
            self._root,
            None,
            self._stretch,
            self._coupling,
            self._inverse,
            terms.table,
            terms.layout,
            x,
            gradient,
            tol,
            False,
            self._fitted,
            terms.scratch(),
            np.empty(x.size, dtype=SPAN),
            np.empty((6, x.size)),
            out,
        )
        return out, sweeps
