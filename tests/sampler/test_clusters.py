"""`fit_bayes` with random intercepts."""

import numpy as np
import pytest

from mtclm_stats import CLM, MtCLM, StorageError, load, pool
from tests.clusters import FORMULA, visits
from tests.helpers import close
from tests.sampler import cluster_calibration
from tests.sampler.calibration import rank_p_values


@pytest.fixture(scope="module")
def data():
    return visits(n_clusters=200, size=6)


@pytest.mark.slow
def test_ranks_of_the_truth_among_the_draws_are_uniform():
    p_values = rank_p_values(repeats=300, seed=0, thin=25, ranks=cluster_calibration.ranks)
    assert p_values.min() > 0.01 / p_values.size


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "formula", "options"),
    [
        (MtCLM, FORMULA, {}),
        (MtCLM, "y ~ x + z", {"severity": "x + z + offset(x) + (1 | id)"}),
        (CLM, FORMULA, {}),
    ],
)
def test_with_many_rows_the_posterior_is_the_likelihood(data, kind, formula, options):
    model = kind.from_formula(formula, data, unpenalized=["x", "z"], **options)
    res, posterior = model.fit(), model.fit_bayes(draws=1000)
    assert posterior.converged
    close((posterior.params - res.params) / res.bse, 0 * res.params, 0.35)
    close(posterior.bse / res.bse, 1 + 0 * res.bse, 0.12)
    mine, theirs = posterior.variance_components(), res.variance_components()
    close((mine["estimate"] - theirs["estimate"]) / theirs["se"], 0 * theirs["se"], 0.5)
    close(mine["se"] / theirs["se"], 1 + 0 * theirs["se"], 0.2)
    close((mine["ci_lower"] - theirs["ci_lower"]) / theirs["se"], 0 * theirs["se"], 0.6)
    new = data.head(20)
    close(posterior.get_prediction(new).summary_frame(), res.get_prediction(new).summary_frame(), 0.015)
    close(posterior.predict(new, conditional=True), res.predict(new, conditional=True), 0.025)
    close(posterior.random_effects, res.random_effects, 0.15)


@pytest.mark.slow
def test_effects_are_averaged_over_the_intercepts():
    data = visits(n_clusters=40)
    posterior = MtCLM.from_formula(FORMULA, data.assign(z=1 * (data["z"] > 0))).fit_bayes()
    low, high = (posterior.predict(data.assign(z=z)).mean() for z in (0, 1))
    close(posterior.get_margeff("z").margeff.iloc[0], high - low, 1e-4)
    close(posterior.get_risks("z").summary_frame()["risk"], [1 - low[0], 1 - high[0]])


@pytest.mark.slow
def test_noise_that_is_constant_in_a_cluster_is_not_listed(data):
    rng = np.random.default_rng(0)
    noisy = data.assign(
        **{f"n{j}": data["id"].map(dict(zip(data["id"], rng.normal(size=len(data))))) for j in range(20)}
    )
    plain, mixed = (MtCLM.from_formula(f"y ~ . {term}", noisy).fit_bayes() for term in ("- id", "+ (1 | id)"))
    assert len(plain.selected_variables()) > 6 and "taken as independent" in str(plain.summary().notes)
    assert mixed.selected_variables() == ["x", "z"] and "taken as independent" not in str(mixed.summary().notes)


@pytest.mark.slow
def test_pooled_saved_and_validated(tmp_path):
    data = visits(n_clusters=40)
    each = [MtCLM.from_formula(FORMULA, data.assign(x=data["x"].shift(k, fill_value=0))).fit_bayes() for k in (0, 1)]
    pooled = pool(each)
    close(
        pooled.variance_components()["estimate"][:3], sum(one.variance_components()["estimate"][:3] for one in each) / 2
    )
    pooled.save(tmp_path / "fit.json")
    loaded = load(tmp_path / "fit.json")
    close(loaded.predict(data.head()), pooled.predict(data.head()), 1e-12)
    assert str(loaded.summary()) == str(pooled.summary()) and "correlation" in loaded.diagnostics.index
    with pytest.raises(StorageError, match="no cluster's label"):
        loaded.plot_random_effects()
    close(each[0].cross_validate(cv=2).predict(), each[0].cross_validate(cv=2, groups="id").predict())
