import cvxpy as cp
import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mtclm_stats.core.penalty import PenaltyTerms
from mtclm_stats.kernels.arrays import BARRIER, FUSED, L1, tree_scratch
from mtclm_stats.kernels.prox import block_end, block_prox
from tests.helpers import close


@numba.njit
def every_unit(u, h, table, graph, scratch, out):
    v = 0 * u.size
    while v < u.size:
        end = block_end(table, graph, v)
        block_prox(u, h, table, graph, v, end, scratch, out)
        v = end


def random_terms(rng, n_columns, width, active=(True,) * 4):
    """One group of columns, each a random tree in which a few links are missing."""
    entries = np.arange(n_columns * width)
    columns, slots = np.divmod(entries, width)
    parents = entries - slots + rng.integers(np.maximum(slots, 1))
    l1, fused, ridge = rng.uniform(size=(3, entries.size))
    fused *= (slots > 0) * (rng.uniform(size=entries.size) < 0.9)
    table = np.array([l1, fused, ridge, np.full(entries.size, rng.uniform(0, 2))]) * np.array(active)[:, None]
    return PenaltyTerms(table, np.array([0 * entries, columns, parents]))


@pytest.mark.slow
@settings(max_examples=150)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(2, 8), st.lists(st.booleans(), min_size=4, max_size=4))
def test_prox_over_any_tree_with_unequal_weights_and_curvatures_matches_cvxpy(seed, n_columns, width, active):
    rng, size = np.random.default_rng(seed), n_columns * width
    u, h, terms = (
        rng.normal(size=size) * 2,
        10 ** rng.uniform(-1.5, 1, size),
        random_terms(rng, n_columns, width, active),
    )
    ours, x, (l1, fused, ridge, group) = np.empty(size), cp.Variable(size), terms.table
    every_unit(u, h, terms.table, terms.graph, tree_scratch(), ours)
    penalty = l1 @ cp.abs(x) + fused @ cp.abs(x - x[terms.parents]) + ridge @ x**2 / 2 + group[0] * cp.norm(x)
    objective = h @ x**2 / 2 - u @ x + penalty
    lowest = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    x.value = ours
    assert objective.value <= lowest + 1e-8 * (1 + abs(lowest))
    close(terms.value(ours), penalty.value, 1e-10)


def test_fusing_then_thresholding_would_be_wrong_with_unequal_l1():
    terms = PenaltyTerms(np.array([[0.1, 0.9], [0, 0.1], [0, 0], [0, 0]]), np.zeros((3, 2), dtype=np.int64))
    close(terms.prox(np.array([1.0, 1.0])), [0.8, 0.2], 1e-15)


@given(st.integers(0, 10**6))
def test_constraints_on_a_tree_are_the_limit_of_large_weights(seed):
    rng = np.random.default_rng(seed)
    terms, u = random_terms(rng, 2, 6), rng.normal(size=12) * 3
    held = terms.constrain(rng.uniform(size=12) < 0.2, (rng.uniform(size=12) < 0.4) & (terms.table[FUSED] > 0))
    heavy = PenaltyTerms(np.where(held.table >= BARRIER, 1e3, held.table), held.graph)
    x = held.prox(u)
    close(x, heavy.prox(u), 1e-10)
    assert not x[held.table[L1] >= BARRIER].any() and (x == x[held.parents])[held.tied].all()


@given(st.integers(0, 10**6))
def test_restricting_a_penalty_keeps_its_value(seed):
    rng = np.random.default_rng(seed)
    terms, x = random_terms(rng, 3, 5), rng.normal(size=15) * (rng.uniform(size=15) < 0.6)
    index = np.flatnonzero(x)
    close(terms.restrict(index).value(x[index]), terms.value(x), 1e-12)
