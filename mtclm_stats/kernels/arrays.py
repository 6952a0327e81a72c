"""The arrays that kernels read: the fields of their records and the names of their rows. This needs no numba."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mtclm_stats._typing import Floats, Ints, Records
from mtclm_stats.limits import MAX_OUTCOME_LEVELS

LANES = 32  # Single-precision columns are padded to whole vector registers.
SKETCH_RANGE = 32_000  # A column's largest size, as a 16-bit integer.

MOST_SWEEPS = 150  # Of coordinate descent on one model.
ROUNDING = 4e-15  # Relative error of a computed objective.
BARRIER = 1e100  # A constraint is a weight that no gradient reaches. It is finite so that it vanishes at zero.


def _record(*fields: str) -> np.dtype[Any]:
    return np.dtype((np.record, [(field, np.int64) for field in fields]))


# A threshold parts the rows `low:middle` from the rows `middle:high`. Its edges are numbered from `first_edge`,
# in the order of those rows. It `follows` if the rows below it lie above the one before.
CUT = _record("predictor", "low", "middle", "high", "first_edge", "follows")
# A range: the rows of a linear predictor, the linear predictors of a slot, or a stretch of a vector.
SPAN = _record("start", "stop")

# The rows of `edges`. The logit has the first three, two of which hold intermediate values until `derivatives` has
# run. The other links also keep minus the log probability of the edge's
# own side and its derivative, that side's log odds and their derivative, and the other side's curvature.
MARGIN, CURVATURE, GAP_CURVATURE, LOSS, RATE, LOG_ODDS, SLOPE, OTHER_CURVATURE = range(8)

# The rows of a penalty's `table`: the weight on an entry's size, on its distance from its parent, on half its
# square, and on the norm of its group. Thresholds have zeros throughout.
L1, FUSED, RIDGE, GROUP = range(4)
# The rows of its `graph`: a label for the entry's group, its design column, and its parent, which is an earlier
# entry of that column or else the entry itself.
GROUP_ID, COLUMN, PARENT = range(3)

LOGIT, PROBIT, CLOGLOG, LOGLOG = range(4)
STEEPEST = 300.0  # The margin beyond which the log-log links' exp(margin) is continued as a parabola.


def tree_scratch() -> Floats:
    """Scratch space for the proximal step over one column's fused coefficients."""
    return np.empty((6, MAX_OUTCOME_LEVELS))


class QuadraticArrays(NamedTuple):
    """The Hessian AᵀA of a working set, with its thresholds eliminated, as coordinate descent takes it."""

    root: Floats  # For each slope, its column of A,
    extent: Records  # and which of A's rows that covers.
    coupling: Floats  # Slopes by thresholds: what was projected out of those columns, in an orthonormal basis.
    inverse: Floats  # Takes the thresholds' gradient to that basis; its transpose takes a step back.
    fitted: Floats  # The rest is scratch: A times the step,
    order: Records  # the blocks in the order of a sweep,
    work: Floats  # and six values for each parameter.


class Downdate(NamedTuple):
    """The root B of what a Hessian AᵀA − BᵀB takes away."""

    root: Floats  # For each slope, its column of B.
    fitted: Floats  # Scratch: B times the step.


class CompressedRows(NamedTuple):
    """The arrays of a CSR matrix."""

    starts: Ints
    positions: Ints
    values: Floats


def padded(length: int) -> int:
    return -(-length // LANES) * LANES


def aligned_array(shape: tuple[int, ...], dtype: type, allocate: Any = np.zeros) -> Any:
    """An array that starts on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = allocate(size + 64, dtype=np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)
