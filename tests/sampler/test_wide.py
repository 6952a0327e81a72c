"""Few rows and many columns, where single markers compete."""

import numba
import numpy as np
import pytest
from scipy import stats

from mtclm_stats import MtCLM
from mtclm_stats.sampler.chain import make_work, start_chain
from mtclm_stats.sampler.kernels.leader_moves import change_leader
from mtclm_stats.sampler.kernels.state import SCALE, SPREAD, WIDE, Prior
from mtclm_stats.sampler.target import SamplerInputs, arrange, strongest_columns
from tests.helpers import close
from tests.sampler.oracle import level_probabilities


@numba.njit
def count_leaders(data, state, work, prior, rng, counts):
    everyone = np.arange(state.use.size)
    for _ in range(100_000):
        change_leader(data, state, work, prior, everyone[0], everyone, rng)
        column = np.abs(state.coef[0]).argmax()
        counts[int(state.coef[0, column] < 0), column] += 1


@pytest.mark.slow
def test_a_lone_coefficient_visits_each_column_and_sign_as_often_as_it_is_probable():
    """The other moves would hide a fault of this one, so it runs alone."""
    rng, levels = np.random.default_rng(1), np.arange(12) // 4
    xt = stats.zscore(rng.normal(size=(6, 12)), axis=1)
    bounds, ones = [np.arange(0, 13, 4)], np.ones(12)
    data = arrange(
        SamplerInputs(xt, ones, bounds, 0 * ones[None], np.ones((1, 6), bool), np.zeros(6, bool), np.arange(6))
    )
    data = data._replace(loadings=rng.normal(size=(6, 1)), rivals=strongest_columns(data, 6))
    prior = Prior(share_rate=2.0)
    state = start_chain(data, prior, rng).state
    state.learnt[[SCALE, SPREAD, WIDE]], state.lean[:] = [0.0, 50.0, -50.0], 0.8  # The slab is a standard normal.
    state.coef[0, 0], state.use[0] = 0.7, 1
    work, counts = make_work(data, state), np.zeros((2, 6))
    work.selected_eta[0] = 0.7 * xt[0]
    count_leaders(data, state, work, prior, rng, counts)
    expected = np.array(
        [
            level_probabilities(value * xt, state.thresholds[None])[:, np.arange(12), levels].prod(axis=1)
            * stats.norm.pdf(value, 0.8 * data.loadings[:, 0])
            for value in (0.7, -0.7)
        ]
    )
    close(counts / counts.sum(), expected / expected.sum(), 0.01)


@pytest.mark.slow
def test_one_overwhelming_marker_gives_confident_predictions():
    rng, y = np.random.default_rng(0), np.arange(90) % 3
    x = rng.normal(size=(90, 3000))
    x[:, 7] += 8 * y
    post = MtCLM(y[:24], x[:24]).fit_bayes()
    assert post.converged and post.selected_variables() == ["x8"]
    assert post.evaluate(x[24:], y[24:])["log_loss"] < 0.1
    assert "nearly separate" in str(post.summary())


@pytest.mark.slow
def test_a_modest_marker_gets_no_note_on_separation():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(120, 1200))
    post = MtCLM(np.digitize(1.5 * x[:, 0] + rng.logistic(size=120), [-1, 1]), x).fit_bayes(expected_size=2)
    assert "nearly separate" not in str(post.summary())
