"""The vector loops against NumPy, at every length around their steps."""

import numba
import numpy as np
import pytest

from mtclm_stats.solvers.fast_path.simd import add_multiples, dots

KINDS = [(np.float64, np.float64), (np.float32, np.float64), (np.float64, np.float32), (np.int16, np.float32)]


@numba.njit
def products(x, shared):
    return dots((x[0],), shared) + dots((x[1], x[2], x[3], x[4]), shared)


@numba.njit
def add(scales, x, out):
    add_multiples((scales[0],), (x[0],), out)
    add_multiples((scales[1], scales[2], scales[3], scales[4]), (x[1], x[2], x[3], x[4]), out)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("kind", "shared_kind"), KINDS)
def test_every_length_is_exact_on_whole_numbers_and_leaves_its_neighbours_alone(kind, shared_kind):
    rng = np.random.default_rng(0)
    for n in range(100):
        x, scales = rng.integers(-9, 10, (5, n + 3)).astype(kind), rng.integers(1, 5, 5).astype(float)
        padded = rng.integers(1, 10, n + 80).astype(shared_kind)
        expected, inner = padded.copy(), slice(41, 41 + n)
        np.testing.assert_array_equal(products(x, padded[inner]), x[:, :n] @ padded[inner])
        expected[inner] += scales @ x[:, :n]
        add(scales, x, padded[inner])
        np.testing.assert_array_equal(padded, expected)


def test_strided_arrays_are_refused():
    with pytest.raises(numba.TypingError):
        products(np.ones((5, 40)), np.ones(80)[::2])
