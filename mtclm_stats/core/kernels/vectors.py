"""The dot products and the scaled additions that the kernels spend their time in."""

from typing import Any

import numba
import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.kernels import simd
from mtclm_stats.core.kernels.compiler import kernel


def _plain_dots(columns: tuple[Floats, ...], shared: Floats) -> tuple[float, ...]:
    return tuple(float(column[: shared.size].astype(shared.dtype) @ shared) for column in columns)


def _plain_add_multiples(scales: tuple[float, ...], columns: tuple[Floats, ...], out: Floats) -> None:
    for scale, column in zip(scales, columns):
        out += out.dtype.type(scale) * column[: out.size].astype(out.dtype)


# numba tests a signed index for being negative, which keeps a short loop from vectorising.
unsigned: Any = int if numba.config.DISABLE_JIT else np.uintp
dots: Any = _plain_dots if numba.config.DISABLE_JIT else simd.dots
add_multiples: Any = _plain_add_multiples if numba.config.DISABLE_JIT else simd.add_multiples


@kernel
def dot(a: Floats | Ints, b: Floats) -> float:
    """Σ a[i] b[i] over the length of `a`, in the precision of `b`; `a` may hold integers."""
    return float(dots((a,), b[: a.size])[0])


@kernel
def add_scaled(scale: float, a: Floats, out: Floats) -> None:
    """out[i] += scale a[i] over the length of `out`. The two must not overlap."""
    add_multiples((scale,), (a,), out)
