"""Checking the optimality of all columns along a path, at a quarter of the memory traffic."""

from __future__ import annotations

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core import kernels
from mtclm_stats.core.likelihood import Likelihood
from mtclm_stats.core.penalty import PenaltyTerms
from mtclm_stats.core.scaling import CHUNK_CELLS
from mtclm_stats.solvers.quadratic import aligned_array, padded

_LARGEST = 32_000


class Sketch:
    """The design rounded to 16-bit integers. It decides which gradients are needed, and never a result."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        xt = likelihood.problem.xt
        p, n = xt.shape
        self._sketch, self._steps = aligned_array((p, padded(n)), np.int16), np.empty(p)
        self._rounded = aligned_array((len(likelihood.residual), padded(n)), np.float32)
        step = max(1, CHUNK_CELLS // 4 // n)
        for at in (slice(start, start + step) for start in range(0, p, step)):
            block = xt[at].astype(np.float32)
            self._steps[at] = (np.maximum(block.max(axis=1), -block.min(axis=1)) + 1e-30) / _LARGEST
            block *= (1 / self._steps[at, None]).astype(np.float32)
            self._sketch[at, :n] = np.rint(block, out=block)
        # Per unit of Σ|residual|: half a step of rounding, and single precision's worst loss in 32 partial sums.
        self._error = 0.51 + _LARGEST * 2.0**-24 * (n / 32 + 10)

    def gradient(self, terms: PenaltyTerms, x: Floats, index: Ints, known: Floats) -> Floats:
        """A gradient at the likelihood's last point that has the same optimality violations as the exact one."""
        problem, residual = self._likelihood.problem, self._likelihood.residual
        sketch, point = (self._sketch, self._steps, self._rounded, self._error), (x, index, known)
        slack, out = np.empty(len(residual)), np.empty(problem.size)
        kernels.sketched_gradient(
            problem.xt, problem.spans, residual, *sketch, terms.table, terms.units, *point, slack, out
        )
        return out
