"""exp and log as branch-free arithmetic, so that loops over them vectorise; the C library's calls do not.

All are good to a few units in the last place.
"""

import math

import numpy as np

from mtclm_stats.kernels.compiler import inlined

_LN2 = math.log(2.0)
_LN2_HIGH = float(np.float32(_LN2))  # Its multiples are exact.
_LN2_LOW = -1.9046542999577679e-09
_BIAS, _FRACTION_BITS = 1023, 52
_ROUNDER = 1.5 * 2.0**_FRACTION_BITS  # Adding it rounds a number to an integer, which lands in the lowest bits.
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_UNDERFLOW = -708.0

_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(1, 14))
_ATANH_SERIES = tuple(2 / k for k in range(1, 26, 2))


@inlined
def polynomial(c: tuple[float, ...], x: float) -> float:
    """Σ c[k] xᵏ for 13 coefficients. It is written out, because a loop in here keeps the caller's from vectorising."""
    high = c[7] + x * (c[8] + x * (c[9] + x * (c[10] + x * (c[11] + x * c[12]))))
    return c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * (c[5] + x * (c[6] + x * high))))))


@inlined
def size_bits(x: float) -> int:
    """The bits of |x|. They are ordered like the sizes, NaN last; and a maximum of integers vectorises."""
    return int(np.float64(abs(x)).view(np.int64))


@inlined
def from_bits(bits: int) -> float:
    return np.int64(bits).view(np.float64)


@inlined
def exp_parts(x: float) -> tuple[float, float]:
    """2ᵏ and e, with exp(x) = 2ᵏ (1 + e), for x below 709. Where it would underflow, both are 0."""
    if x < _UNDERFLOW:
        return 0.0, 0.0
    rounded = x * (1 / _LN2) + _ROUNDER
    k = rounded - _ROUNDER
    rest = (x - k * _LN2_HIGH) - k * _LN2_LOW
    power = np.int64((np.float64(rounded).view(np.int64) + _BIAS) << _FRACTION_BITS).view(np.float64)
    return power, rest * polynomial(_EXP_SERIES, rest)


@inlined
def exp(x: float) -> float:
    power, excess = exp_parts(x)
    return power + power * excess


@inlined
def log_of_sum(a: float, b: float) -> float:
    """log(a + b) for a positive, finite sum. `log_of_sum(1, b)` keeps the digits of a small b."""
    # a + b = 2ᵏ m with m between √½ and √2, and log m = 2 atanh((m − 1) / (m + 1)).
    k = (np.float64(a + b).view(np.int64) - _ROOT_HALF_BITS) >> _FRACTION_BITS
    power = np.int64((k + _BIAS) << _FRACTION_BITS).view(np.float64)
    s = ((a - power) + b) / ((a + power) + b)
    return np.int32(k) * _LN2 + s * polynomial(_ATANH_SERIES, s * s)
