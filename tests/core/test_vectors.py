import numba
import numpy as np
import pytest

from mtclm_stats.core.kernels import simd, vectors

KINDS = {
    "plain": (vectors.plain_dot, vectors.plain_add_scaled),
    "simd": (numba.njit(lambda a, b: simd.dot(a, b)), numba.njit(lambda scale, a, out: simd.add_scaled(scale, a, out))),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_length_and_offset_matches_numpy_and_stays_in_bounds(kind, dtype):
    """Small whole numbers make every order of summation exact."""
    compiled_dot, compiled_add = KINDS[kind]
    a, b = np.random.default_rng(0).integers(-9, 10, (2, 120)).astype(dtype)
    for size in range(100):
        at, out, expected = slice(size % 7, size % 7 + size), b.copy(), b.copy()
        assert compiled_dot(a[at], b) == compiled_dot(a[at].astype(np.int16), b) == a[at] @ b[:size]
        compiled_add(3.0, a, out[at])
        expected[at] += 3 * a[:size]
        np.testing.assert_array_equal(out, expected)
