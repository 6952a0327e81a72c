"""The tables that kernels read: the fields of their records, and the names of their rows."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mtclm_stats._typing import Floats
from mtclm_stats.limits import MAX_OUTCOME_LEVELS

Records: TypeAlias = NDArray[Any]

LANES = 32  # Single-precision columns are padded to whole vector registers.
SKETCH_RANGE = 32_000  # A column's largest size, as a 16-bit integer.

MOST_SWEEPS = 150  # Of coordinate descent on one model.
ROUNDING = 4e-15  # Relative error of a computed objective.
BARRIER = 1e100  # A constraint is a weight that no gradient reaches. It is finite so that it vanishes at zero.


def _record(*fields: str) -> np.dtype[Any]:
    return np.dtype((np.record, [(field, np.int64) for field in fields]))


# A threshold parts the rows `low:middle` from the rows `middle:high`. Its edges are numbered from `first_edge`,
# in the order of those rows. It `follows` if its split has an earlier threshold.
CUT = _record("predictor", "low", "middle", "high", "first_edge", "follows")
# A range: the rows of a linear predictor, the linear predictors of a slot, or a stretch of a vector.
SPAN = _record("start", "stop")

# The rows of `edges`. The logit has the first three, two of which hold intermediate values until `derivatives` has
# run. The other links also keep minus the log probability of the edge's
# own side and its derivative, that side's log odds and their derivative, and the other side's curvature.
MARGIN, CURVATURE, GAP_CURVATURE, LOSS, RATE, LOG_ODDS, SLOPE, OTHER_CURVATURE = range(8)

# The rows of a penalty's `table`: the weight on an entry's size, on its distance from its parent, on half its
# square, and on the norm of its unit. Thresholds have zeros throughout.
L1, FUSED, RIDGE, GROUP = range(4)
# The rows of its `layout`: a label for the entry's unit, its design column, and its parent, which is an earlier
# entry of that column or else the entry itself.
UNIT, COLUMN, PARENT = range(3)

LOGIT, PROBIT, CLOGLOG, LOGLOG = range(4)
STEEPEST = 300.0  # The margin beyond which the log-log links' exp(margin) is continued as a parabola.


def tree_scratch() -> Floats:
    """Room for the proximal step over one column's fused coefficients."""
    return np.empty((6, MAX_OUTCOME_LEVELS))
