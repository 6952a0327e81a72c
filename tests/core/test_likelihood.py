import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mtclm_stats import CLM, MtCLM
from tests.helpers import close, jacobian, random_problem, textbook_probabilities


@given(st.integers(0, 10_000), st.integers(1, 6))
def test_loglike_is_the_textbook_formula(seed, levels):
    y, x = random_problem(seed, 60, 3, levels)
    rng = np.random.default_rng(seed)
    weights, params = (
        rng.uniform(0.5, 2, 60),
        np.r_[rng.normal(size=7) * 0.3, np.sort(rng.normal(size=levels - 1))],
    )
    expected = weights @ np.log(textbook_probabilities(x, params)[np.arange(60), y])
    close(MtCLM(y, x, weights=weights, weight_type="frequency").loglike(params), expected, 1e-7)


@pytest.mark.parametrize(
    "build", [MtCLM, CLM, lambda *a, **k: CLM(*a, False, **k), lambda *a, **k: CLM(*a, "partial", **k)]
)
def test_score_and_hessian_match_finite_differences(build):
    y, x = random_problem(1, 150, 3, 3)
    model = build(y, x, weights=np.linspace(0.5, 2, 150), weight_type="frequency")
    params = model.fit(ridge=0.5).params.to_numpy()
    np.testing.assert_allclose(model.score(params), jacobian(model.loglike, params, 1e-6), rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(model.hessian(params), jacobian(model.score, params, 1e-6), rtol=1e-5, atol=1e-4)


def test_loglike_is_exact_far_in_the_tails():
    model = MtCLM([0, 1, 2, 3], np.array([[0.0], [1.0], [2.0], [3.0]]))
    # With a severity slope of -1000 the rows' losses are 0, 1999 - log(1 - 1/e) + 1, and 3001.
    expected = -4 * np.log(2) - 2000 + np.log(1 - np.exp(-1)) - 3001
    close(model.loglike([0, -1000, 0, 0, 1]), expected, 1e-8)


def test_thresholds_out_of_order_have_no_likelihood():
    model = MtCLM(*random_problem(0, 40, 1, 3))
    assert model.loglike([0, 0, 0, 1, -1]) == -np.inf
    with pytest.raises(ValueError, match="must increase"):
        model.score([0, 0, 0, 1, -1])
    with pytest.raises(ValueError, match="5 finite numbers"):
        model.loglike([0, 0])
