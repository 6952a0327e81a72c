import cvxpy as cp
import numba
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from mtclm_stats.core.kernels.prox import unit_end, unit_prox
from mtclm_stats.core.penalty import PenaltyTerms
from tests.helpers import close


@numba.njit
def one_unit(u, h, table, out):
    v = 0
    while v < u.size:
        end = unit_end(table, np.zeros(u.size, dtype=np.int64), v)
        unit_prox(u, h, table, v, end, out)
        v = end


@settings(max_examples=80)
@given(st.integers(0, 10**6), st.integers(1, 3), st.lists(st.booleans(), min_size=4, max_size=4))
def test_prox_with_unequal_curvatures_matches_cvxpy(seed, pairs, active):
    rng, size = np.random.default_rng(seed), 2 * pairs
    u, h = rng.normal(size=size) * 2, 10 ** rng.uniform(-1.5, 1, size)
    table = np.array(
        [
            rng.uniform(size=size),
            rng.uniform(size=size) * np.tile([1, 0], pairs),
            rng.uniform(size=size),
            np.full(size, rng.uniform(0, 2)),
        ]
    )
    table *= np.array(active)[:, None]
    terms, ours, x = PenaltyTerms(table, np.zeros(size, dtype=np.int64)), np.empty(size), cp.Variable(size)
    one_unit(u, h, table, ours)
    penalty = (
        table[0] @ cp.abs(x) + table[1, ::2] @ cp.abs(x[::2] - x[1::2]) + table[2] @ x**2 / 2 + table[3, 0] * cp.norm(x)
    )
    objective = h @ x**2 / 2 - u @ x + penalty
    lowest = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    x.value = ours
    assert objective.value <= lowest + 1e-8 * (1 + abs(lowest))
    close(terms.value(ours), penalty.value, 1e-10)


def test_fusing_then_thresholding_would_be_wrong_with_unequal_l1():
    terms = PenaltyTerms(np.array([[0.1, 0.9], [0.1, 0], [0, 0], [0, 0]]), np.zeros(2, dtype=np.int64))
    close(terms.prox(np.array([1.0, 1.0])), [0.8, 0.2], 1e-15)
