"""The sampler against computations that share none of its code."""

import json

import numba
import numpy as np
import pytest
from scipy import stats

from mtclm_stats.sampler.kernels.polya_gamma import polya_gamma
from mtclm_stats.sampler.kernels.state import VariateBatch
from mtclm_stats.sampler.run import SamplerOptions, sample
from mtclm_stats.sampler.target import arrange
from tests.sampler.calibration import rank_p_values
from tests.sampler.make_reference import FILE, LOADINGS, PRIOR, small_problem, statistics


@numba.njit
def fill(counts, margins, out, batch, rng):
    polya_gamma(counts, margins, out, batch, rng)


@pytest.mark.parametrize(("count", "margin"), [(1, 0.0), (1, 1.5), (1, -3.1), (1, 1e-9), (1, 40.0), (1, 3e3), (9, 2.0)])
def test_polya_gamma_variates_have_the_right_mean_and_laplace_transform(count, margin):
    # Other rows lie between, and a batch is shorter than the largest count.
    counts, margins = np.tile([count, 0.0, 2.0], 200_000), np.tile([margin, 1.0, 5.0], 200_000)
    out, batch = np.full(counts.size, np.nan), VariateBatch(np.zeros(7, dtype=np.int64), *np.zeros((3, 7)))
    fill(counts, margins, out, batch, np.random.default_rng(0))
    assert (out[1::3] == 0).all()
    drawn = out[::3]
    mean = count * (np.tanh(margin / 2) / (2 * margin) if margin else 0.25)
    assert abs(drawn.mean() - mean) < 4 * stats.sem(drawn)
    for t in np.array([0.3, 1.0, 3.0]) / mean:
        z, moved = margin / 2, np.sqrt(margin**2 / 4 + t / 2)
        laplace = np.exp(count * (np.logaddexp(z, -z) - np.logaddexp(moved, -moved)))
        assert abs(np.exp(-t * drawn).mean() - laplace) < 4 * stats.sem(np.exp(-t * drawn))


@pytest.mark.slow
@pytest.mark.parametrize("as_if_wide", [False, True])
@pytest.mark.parametrize("n_tasks", [1, 2])
def test_posterior_equals_integration_over_the_prior(n_tasks, as_if_wide, monkeypatch):
    if as_if_wide:  # The leaders change, and most sweeps pass over an unused candidate.
        monkeypatch.setattr("mtclm_stats.sampler.run._WIDE", 0)
        monkeypatch.setattr("mtclm_stats.sampler.chain._CHEAP_VISITS", 1)
        monkeypatch.setattr("mtclm_stats.sampler.chain._BUSY", 2.0)
    reference = json.loads(FILE.read_text())[str(n_tasks)]
    run = sample(arrange(small_problem(n_tasks))._replace(loadings=LOADINGS), PRIOR, SamplerOptions(draws=6000))
    coef = np.hstack([own.toarray() for own in run.draws.slopes])
    batches = statistics(coef, run.draws.thresholds, run.draws.learnt).reshape(60, 400, -1).mean(axis=1)
    error = np.hypot(reference["error"], stats.sem(batches)) + 1e-9
    assert error.max() < 0.01
    assert (np.abs(batches.mean(axis=0) - reference["mean"]) < 4 * error).all()
    indicators = slice(6 * n_tasks)
    assert (np.abs(run.inclusion.T.ravel() - reference["mean"][indicators]) < 4 * error[indicators]).all()


@pytest.mark.slow
def test_ranks_of_the_truth_among_the_draws_are_uniform():
    p_values = rank_p_values(repeats=120, seed=0, thin=20)
    assert p_values.min() > 0.01 / p_values.size
