import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mtclm_stats import CLM
from mtclm_stats.core.probabilities import log_jacobian, log_probabilities
from mtclm_stats.core.tasks import Structure, Task
from mtclm_stats.families import FAMILIES
from mtclm_stats.families.cumulative.family import Cumulative
from tests.helpers import close

# Each link's F and 1 − F, so that neither tail is found by subtraction.
TAILS = {
    "logit": (lambda z: 1 / (1 + mpmath.exp(-z)), lambda z: 1 / (1 + mpmath.exp(z))),
    "probit": (mpmath.ncdf, lambda z: mpmath.ncdf(-z)),
    "cloglog": (lambda z: -mpmath.expm1(-mpmath.exp(z)), lambda z: mpmath.exp(-mpmath.exp(z))),
    "loglog": (lambda z: mpmath.exp(-mpmath.exp(-z)), lambda z: -mpmath.expm1(-mpmath.exp(-z))),
}


def exact_log(link, level, a, b):
    below, above = TAILS[link]
    if level == 0:
        return mpmath.log(below(a)) if a < 0 else mpmath.log1p(-above(a))
    if level == 2:
        return mpmath.log(above(b)) if b > 0 else mpmath.log1p(-below(b))
    return mpmath.log(below(b) - below(a) if a < 0 else above(a) - above(b))


def margins_for(link):
    """The log-log links' steep tails are exact up to 300, where the loss is 1e130."""
    gentle = [-1000, -200, -40, -8, -5.5, -4, -1, 0, 0.7, 2.5, 3.5, 5.5, 8]
    if link in ("cloglog", "loglog"):
        return [z if link == "cloglog" else -z for z in (*gentle, 40)]
    return [*gentle, 40, 200, 1000]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("link", TAILS)
@pytest.mark.parametrize("gap", [0.01, 1.5])
def test_losses_and_derivatives_match_high_precision_in_both_tails(link, gap):
    """With a slope of 0, the three rows have the same margins, one row in each level."""
    model = CLM([0, 1, 2], np.array([[0.0], [1.0], [2.0]]), link=link)
    structure = Structure((Task("", (0, 1, 2, 3), family=Cumulative(link)),))
    for z in margins_for(link):
        point = (z, z + gap)
        with mpmath.workdps(60):
            levels = [lambda a, b, k=k: exact_log(link, k, a, b) for k in range(3)]
            logs = [float(own(*map(mpmath.mpf, point))) for own in levels]
            first, second = (
                np.array([[float(mpmath.diff(own, point, order)) for order in orders] for own in levels])
                for orders in ([(1, 0), (0, 1)], [(2, 0), (1, 1), (1, 1), (0, 2)])
            )
        near = {"rtol": 1e-8, "atol": 1e-14, "err_msg": f"at {z}"}
        np.testing.assert_allclose(log_probabilities(structure, np.array([point]))[0], logs, **near)
        np.testing.assert_allclose(log_jacobian(structure, np.array([point]))[0], first, **near)
        np.testing.assert_allclose(model.loglike([0, *point]), sum(logs), **near)
        np.testing.assert_allclose(model.score([0, *point])[1:], first.sum(axis=0), **near)
        np.testing.assert_allclose(model.hessian([0, *point])[1:, 1:].ravel(), second.sum(axis=0), **near)


@pytest.mark.parametrize("link", TAILS)
@pytest.mark.parametrize("family", ["cumulative", "continuation_ratio"])
@pytest.mark.parametrize("slope", [-1000, 1000])
def test_everything_is_finite_at_margins_of_a_thousand(link, family, slope):
    model = CLM([0, 1, 2] * 2, np.repeat([[-1.0], [1.0]], 3, axis=0), link=link, family=family)
    params = [slope, -0.5, 0.5]
    assert -np.inf < model.loglike(params) < -1000
    assert np.isfinite(model.score(params)).all() and np.isfinite(model.hessian(params)).all()


@pytest.mark.parametrize("link", TAILS)
@given(st.floats(-1e300, 1e300) | st.floats(-1100, 1100), st.floats(1e-3, 50), st.sampled_from(list(FAMILIES.values())))
def test_probabilities_are_valid_at_any_margin(link, z, gap, family):
    structure = Structure((Task("", (0, 1, 2, 3), family=family(link)),))
    probabilities = np.exp(log_probabilities(structure, np.array([[z, z + gap]])))
    assert ((probabilities >= 0) & (probabilities <= 1)).all()
    close(probabilities.sum(), 1, 1e-12)
