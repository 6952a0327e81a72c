import mpmath
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mtclm_stats.kernels import elementary
from mtclm_stats.kernels.compiler import kernel


@kernel
def exp(x):
    return elementary.exp(x)


@kernel
def log_of_sum(a, b):
    return elementary.log_of_sum(a, b)


@given(st.floats(-708, 709) | st.floats(-1, 1))
def test_exp_is_exact_to_rounding(x):
    np.testing.assert_allclose(exp(x), float(mpmath.exp(x)), rtol=5e-16)


@given(st.floats(-0.99, 1.0, allow_subnormal=False) | st.floats(0, 1e300, allow_subnormal=False))
def test_the_log_of_a_sum_keeps_the_digits_of_its_small_term(b):
    np.testing.assert_allclose(log_of_sum(1.0, b), float(mpmath.log1p(b)), rtol=1e-15, atol=1e-320)


def test_underflow_gives_zero_and_nan_stays_nan():
    assert exp(-709.0) == exp(-np.inf) == 0 and np.isnan([exp(np.nan), log_of_sum(1.0, np.nan)]).all()
