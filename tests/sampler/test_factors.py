"""The factors along which the slab leans."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from mtclm_stats import MtCLM
from mtclm_stats.models import bayes
from mtclm_stats.sampler.target import common_factors


def factor_data(n, p, seed):
    """Every column is a noisy copy of one of two factors, and the first factor drives the outcome."""
    rng = np.random.default_rng(seed)
    factors = rng.standard_normal((n, 2))
    x = factors[:, (np.arange(p) % 3 == 0).astype(int)] * rng.choice([-1, 1], p) + 1.5 * rng.standard_normal((n, p))
    y = (rng.random((n, 1)) < expit(6 * factors[:, [0]] - [-3, 3])).sum(axis=1)
    return pd.DataFrame(x).add_prefix("x").assign(y=y)


def loadings_of(model):
    return common_factors(bayes.data_of(model._prepared.problem))


@pytest.mark.parametrize(("n", "p"), [(200, 30), (40, 120)])
def test_loadings_are_the_principal_components_of_the_repeated_rows(n, p):
    data, weights = factor_data(n, p, 0), 1 + np.arange(n) % 2
    loadings = loadings_of(MtCLM.from_formula("y ~ .", data, weights=weights, unpenalized=["x0"]))
    variances, vectors = np.linalg.eigh(np.corrcoef(data.iloc[:, 1:p].to_numpy().repeat(weights, axis=0).T))
    excess = (variances[-3:] - (1 + np.sqrt((p - 1) / weights.sum())) ** 2).clip(min=0)
    assert (loadings[0] == 0).all()
    np.testing.assert_allclose(loadings[1:] @ loadings[1:].T, vectors[:, -3:] * excess @ vectors[:, -3:].T, atol=1e-10)


def test_independent_columns_and_terms_have_next_to_no_loadings():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((100, 300))).add_prefix("x").assign(y=np.arange(100) % 3)
    assert np.abs(loadings_of(MtCLM.from_formula("y ~ .", data))).max(initial=0) < 0.1
    assert loadings_of(MtCLM.from_formula("y ~ bs(x0, df=4)", data, group_by="term")).shape == (4, 0)


@pytest.mark.slow
def test_leaning_predicts_better_where_one_factor_drives_many_columns(monkeypatch):
    data = factor_data(1040, 150, 1)
    model = MtCLM.from_formula("y ~ .", data[:40])
    leaning = model.fit_bayes().evaluate(data[40:])["log_loss"]
    monkeypatch.setattr(bayes, "common_factors", lambda own: own.loadings)
    assert leaning < 0.95 * model.fit_bayes().evaluate(data[40:])["log_loss"]
