"""The dot product and the scaled addition that the kernels spend their time in."""

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.kernels.compiler import kernel


@kernel
def dot(a: Floats | Ints, b: Floats) -> float:
    """Σ a[i] b[i] over the length of `a`, in the precision of `b`; `a` may hold integers."""
    total = b.dtype.type(0)
    for i in range(a.size):
        total += b.dtype.type(a[i]) * b[i]
    return float(total)


@kernel
def add_scaled(scale: float, a: Floats, out: Floats) -> None:
    """out[i] += scale a[i] over the length of `out`. The two must not overlap."""
    factor = out.dtype.type(scale)
    for i in range(out.size):
        out[i] += factor * a[i]
