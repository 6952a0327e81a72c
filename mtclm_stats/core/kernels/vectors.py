"""The dot product and the scaled addition that the kernels spend their time in.

The plain loops here define them. Where the compiler is on, `simd` replaces them with explicit vector
instructions.
"""

import numba

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.kernels.compiler import kernel
from mtclm_stats.core.kernels.tables import LANES


@kernel
def plain_dot(a: Floats | Ints, b: Floats) -> float:
    """Σ a[i] b[i] over the length of `a`, in the precision of `b`; `a` may hold integers."""
    total = b.dtype.type(0)
    for i in range(a.size):
        total += b.dtype.type(a[i]) * b[i]
    return float(total)


@kernel
def plain_add_scaled(scale: float, a: Floats, out: Floats) -> None:
    """out[i] += scale a[i] over the length of `out`. The two must not overlap."""
    factor = out.dtype.type(scale)
    for i in range(out.size):
        out[i] += factor * a[i]


dot, add_scaled = plain_dot, plain_add_scaled
PARTIAL_SUMS = 1  # How many a single-precision `dot` is sure to keep, which bounds its rounding error.
if not numba.config.DISABLE_JIT:
    try:
        from mtclm_stats.core.kernels import simd
    except ImportError:  # It leans on numba's code generator, which may change.
        pass
    else:
        dot, add_scaled = simd.dot, simd.add_scaled
        PARTIAL_SUMS = LANES
