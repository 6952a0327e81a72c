"""Checking the optimality of all columns along a path, at a quarter of the memory traffic."""

from __future__ import annotations

import numpy as np

from mtclm_stats.core import kernels
from mtclm_stats.core.kernels.records import Sketch
from mtclm_stats.core.kernels.tables import SKETCH_RANGE
from mtclm_stats.core.problem import Problem
from mtclm_stats.solvers.quadratic import aligned_array, padded


def sketch_of(problem: Problem) -> Sketch:
    """The design rounded to 16-bit integers. It decides which gradients are needed, and never a result."""
    (p, n), width = problem.xt.shape, problem.structure.width
    sketch = Sketch(
        values=aligned_array((p, padded(n)), np.int16),
        steps=np.empty(p),
        # Half a step of rounding, and single precision's worst loss in the sum.
        error=0.51 + SKETCH_RANGE * 2.0**-24 * (n + 10),
        norms=np.empty(problem.n_slopes),
        estimates=np.zeros(problem.n_slopes),
        doubts=np.empty(problem.n_slopes),
        seen=np.zeros((width, n)),
        drift=np.empty(width),
        rounded=aligned_array((width, padded(n)), np.float32),
        suspects=np.empty(p, dtype=np.int64),
        slack=np.empty(width),
    )
    kernels.round_design(problem.xt, problem.spans, sketch.steps, sketch.norms, sketch.values)
    return sketch
