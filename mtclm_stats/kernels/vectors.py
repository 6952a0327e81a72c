"""The products that the kernels spend their time in: of two vectors, and of the scaled design with one."""

from __future__ import annotations

from typing import Any

import numba
import numpy as np

from mtclm_stats._typing import Floats, Ints, Records
from mtclm_stats.kernels.compiler import kernel

# numba tests a signed index for being negative, which keeps a short loop from vectorising.
unsigned: Any = int if numba.config.DISABLE_JIT else np.uintp


@kernel
def dot(a: Floats | Ints, b: Floats) -> float:
    """Σ a[i] b[i] over the length of `a`, in the precision of `b`; `a` may hold integers."""
    total = b.dtype.type(0)
    for i in range(a.size):
        total += b.dtype.type(a[i]) * b[i]
    return float(total)


@kernel
def add_scaled(scale: float, a: Floats, out: Floats) -> None:
    """out[i] += scale a[i] over the length of `out`, in its precision."""
    factor = out.dtype.type(scale)
    for i in range(out.size):
        out[i] += factor * out.dtype.type(a[i])


@kernel
def fill_predictors(
    xt: Floats, offsets: Floats, slots: Records, spans: Records, index: Ints, slopes: Floats, eta: Floats
) -> None:
    """Fill `eta`, where the first entries of `index` have the values `slopes` and all other slopes are zero.

    `offsets` has a row per linear predictor, or none.
    """
    for q in range(eta.shape[0]):
        out = eta[q]
        for i in range(out.size):
            out[i] = offsets[q, i] if offsets.shape[0] else 0.0
    for v in range(slopes.size):
        if slopes[v] == 0.0:
            continue
        j = index[v] // slots.size
        slot = slots[index[v] - j * slots.size]
        for q in range(slot.start, slot.stop):
            rows = spans[q]
            add_scaled(slopes[v], xt[j, rows.start :], eta[q, rows.start : rows.stop])


@kernel
def slope_gradient(xt: Floats, slots: Records, spans: Records, residual: Floats, index: Ints, out: Floats) -> None:
    """Fill `out` with the derivative in the first `out.size` entries of `index`."""
    for v in range(out.size):
        j = index[v] // slots.size
        slot = slots[index[v] - j * slots.size]
        total = 0.0
        for q in range(slot.start, slot.stop):
            rows = spans[q]
            total += dot(xt[j, rows.start : rows.stop], residual[q, rows.start :])
        out[v] = total
