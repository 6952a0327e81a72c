"""A pooled posterior is the equal mixture of its members."""

import numpy as np
import pandas as pd
import pytest

from mtclm_stats import DataWarning, InferenceError, MtCLM, Posterior, load, pool
from tests.helpers import clinic, close

FORMULA = "y ~ age + np.log(marker) + x + site"


def data_sets():
    """Their column x differs in its mean and spread too, which the draws are standardised by."""
    data, rng = clinic(), np.random.default_rng(0)
    return [data.assign(x=data["x"].where(data.index % 3 > 0, rng.normal(k, 1 + k, 240))) for k in range(3)]


@pytest.fixture(scope="module")
def members():
    return [MtCLM.from_formula(FORMULA, data).fit_bayes() for data in data_sets()]


def mean(values):
    return np.mean([np.asarray(value) for value in values], axis=0)


@pytest.mark.slow
def test_it_has_the_draws_of_all(members):
    pooled, new = pool(members), clinic(20, seed=1)
    assert isinstance(pooled, Posterior) and dict(pooled.summary().facts)["Imputations"] == "3"
    close(pooled.params, mean(one.params for one in members), 1e-10)
    close(pooled.inclusion, mean(one.inclusion for one in members), 1e-12)
    close(pooled.predict(new), mean(one.predict(new) for one in members), 1e-10)
    draws = np.concatenate([one.to_arviz()["posterior"]["thresholds"] for one in members]).reshape(-1, 3)
    close(pooled.conf_int()[-3:], np.quantile(draws, [0.025, 0.975], axis=0).T, 1e-10)


@pytest.mark.slow
def test_methods_of_the_training_rows_take_every_imputation(members):
    pooled = pool(members)
    close(pooled.predict(), mean(pooled.predict(data) for data in data_sets()), 1e-10)
    close(pooled.get_margeff("x").margeff, mean(one.get_margeff("x").margeff for one in members), 1e-10)
    risks = [one.get_risks("site", level=2).summary_frame()["risk"] for one in (pooled, *members)]
    close(risks[0], mean(risks[1:]), 1e-10)
    close(pooled.with_prevalence(0.1).params, mean(one.with_prevalence(0.1).params for one in members), 1e-10)
    with pytest.raises(InferenceError, match="a data set per imputation"):
        pooled.get_prediction()


def test_chains_are_judged_within_an_imputation_also_after_saving(members, tmp_path):
    pooled = pool(members)
    pooled.save(tmp_path / "pooled.json")
    worst = pd.concat([one.diagnostics for one in members]).loc["severity.1/2", "r_hat"].max()
    for found in pooled, load(tmp_path / "pooled.json"):
        close(found.diagnostics.loc["severity.1/2", "r_hat"], worst, 1e-3)
        assert found.converged and str(found.summary()) == str(pooled.summary())


@pytest.mark.slow
def test_splines_get_common_knots():
    formula = "y ~ cr(x, df=3, constraints='center')"
    each = [MtCLM.from_formula(formula, data, group_by="term").fit_bayes() for data in data_sets()]
    new = pd.DataFrame({"x": [-1.0, 0.0, 1.0]})
    close(pool(each).predict(new), mean(one.predict(new) for one in each), 0.03)


@pytest.mark.slow
def test_refusals(members, tmp_path):
    data = data_sets()[1]
    members[1].save(tmp_path / "one.json")
    for other, message in (
        (MtCLM.from_formula(FORMULA, data).fit(), "or of fit_bayes"),
        (MtCLM.from_formula("y ~ x", data).fit_bayes(), "same formula"),
        (MtCLM.from_formula(FORMULA, data, unpenalized=["age"]).fit_bayes(), "unpenalized"),
        (MtCLM.from_formula(FORMULA, data).fit_bayes(chains=2), "chains"),
        (pool(members), "pooled already"),
        (load(tmp_path / "one.json"), "before you save"),
    ):
        with pytest.raises(ValueError, match=message):
            pool([members[0], other])
    with pytest.warns(DataWarning, match="same estimates"):
        pool([members[0], members[0]])
