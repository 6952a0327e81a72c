import numpy as np
import pytest

from mtclm_stats.core.kernels.vectors import add_scaled, dot


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_length_and_offset_matches_numpy_and_stays_in_bounds(dtype):
    """Small whole numbers make every order of summation exact."""
    a, b = np.random.default_rng(0).integers(-9, 10, (2, 120)).astype(dtype)
    for size in range(100):
        at, out, expected = slice(size % 7, size % 7 + size), b.copy(), b.copy()
        assert dot(a[at], b) == dot(a[at].astype(np.int16), b) == a[at] @ b[:size]
        add_scaled(3.0, a, out[at])
        expected[at] += 3 * a[:size]
        np.testing.assert_array_equal(out, expected)
