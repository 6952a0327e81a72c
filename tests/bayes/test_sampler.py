"""The sampler against computations that share none of its code."""

import json

import numba
import numpy as np
import pytest
from scipy import stats

from mtclm_stats.bayes.sampling import Settings, sample
from mtclm_stats.bayes.target import arrange
from mtclm_stats.core.kernels.sampler.variates import polya_gamma
from tests.bayes.calibration import rank_p_values
from tests.bayes.make_reference import FILE, PRIOR, small_problem, statistics


@numba.njit
def variates(count, margin, rng):
    return [polya_gamma(count, margin, rng) for _ in range(200_000)]


@pytest.mark.parametrize(("count", "margin"), [(1, 0.0), (1, 1.5), (1, -3.1), (1, 3.2), (1, 40.0), (3, 2.0)])
def test_polya_gamma_variates_have_the_right_mean_and_laplace_transform(count, margin):
    drawn = np.array(variates(float(count), margin, np.random.default_rng(0)))
    mean = count * (np.tanh(margin / 2) / (2 * margin) if margin else 0.25)
    assert abs(drawn.mean() - mean) < 4 * stats.sem(drawn)
    for t in np.array([0.3, 1.0, 3.0]) / mean:
        laplace = (np.cosh(margin / 2) / np.cosh(np.sqrt(margin**2 / 4 + t / 2))) ** count
        assert abs(np.exp(-t * drawn).mean() - laplace) < 4 * stats.sem(np.exp(-t * drawn))


@pytest.mark.parametrize("n_tasks", [1, 2])
def test_posterior_equals_integration_over_the_prior(n_tasks):
    reference = json.loads(FILE.read_text())[str(n_tasks)]
    run = sample(arrange(small_problem(n_tasks)), PRIOR, Settings(draws=6000))
    coef = np.hstack([own.toarray() for own in run.draws.slopes])
    batches = statistics(coef, run.draws.thresholds, run.draws.learnt).reshape(60, 400, -1).mean(axis=1)
    error = np.hypot(reference["error"], stats.sem(batches)) + 1e-9
    assert error.max() < 0.01
    assert (np.abs(batches.mean(axis=0) - reference["mean"]) < 4 * error).all()
    indicators = slice(6 * n_tasks)
    assert (np.abs(run.inclusion.T.ravel() - reference["mean"][indicators]) < 4 * error[indicators]).all()


def test_ranks_of_the_truth_among_the_draws_are_uniform():
    p_values = rank_p_values(repeats=120, seed=0)
    assert p_values.min() > 0.01 / p_values.size
