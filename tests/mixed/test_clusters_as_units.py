"""The sandwich, the bootstrap, influence and profiles, whose independent units are the clusters."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

from mtclm_stats import CLM, DataError, MtCLM, Results
from tests.clusters import FORMULA, moved, on_grid, visits
from tests.helpers import close, jacobian


@pytest.fixture(scope="module")
def data():
    data = visits(1, n_clusters=64, sd=(1.2, 1.2), correlation=0.3)
    return data.assign(centre=data["id"].str[1:].astype(int) % 32, w=1 + data.index % 2)


@pytest.fixture(scope="module")
def res(data):
    return MtCLM.from_formula(FORMULA, data, weights="w").fit()


@pytest.mark.slow
def test_the_sandwich_squares_the_scores_of_clusters_or_of_centres(res, data):
    estimates = res._fitted.estimates

    def by_cluster(values):
        coef, thresholds, dispersion = np.split(values, [4, 7])
        there = moved(res._fitted, coef=coef.reshape(2, 2), centred_thresholds=thresholds, dispersion=dispersion)
        by_level, prior, _ = on_grid(Results(there), data, step=0.3)
        own = np.log(by_level[np.arange(len(data)), :, data["y"]].clip(min=1e-300)) * data[["w"]].to_numpy()
        return logsumexp(pd.DataFrame(own).groupby(data["id"]).sum() + np.log(prior), axis=1)

    scores = jacobian(by_cluster, np.r_[estimates.coef.ravel(), estimates.centred_thresholds, estimates.dispersion])
    bread, centres = estimates.covariance.matrix, data.groupby("id")["centre"].first().to_numpy()
    for groups, totals in ({}, scores), ({"groups": "centre"}, pd.DataFrame(scores).groupby(centres).sum().to_numpy()):
        robust = res.model.fit(cov_type="cluster", cov_kwds=groups | {"use_correction": False}, use_t=True)
        close(robust._fitted.estimates.covariance.matrix, bread @ totals.T @ totals @ bread, 1e-4)
        close(robust.params, res.params)
        assert robust.summary_frame()["df"].max() == len(totals) - 1


def test_a_variance_of_zero_leaves_the_plain_sandwich():
    data = visits(5, sd=(0, 0))
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "id", "use_correction": False}}
    mixed, plain = (MtCLM.from_formula(formula, data).fit(**options) for formula in (FORMULA, "y ~ x + z"))
    close(mixed.bse, plain.bse, 1e-5)


def test_groups_must_hold_whole_clusters(res, data):
    for call in (
        lambda: res.model.fit(cov_type="cluster", cov_kwds={"groups": data.index % 40}),
        lambda: res.bootstrap(2, groups=data.index % 40),
        lambda: res.bootstrap(2, groups=data.index % 40, strata="centre"),
    ):
        with pytest.raises(DataError, match="divide clusters of the random intercept"):
            call()


@pytest.mark.parametrize("penalty", [{}, {"l1": 0.01}])
def test_a_cluster_that_is_drawn_twice_is_two_clusters(res, data, penalty):
    rng = np.random.default_rng(np.random.default_rng(0).integers(2**63))
    drawn = data["id"].unique()[np.argsort(pd.factorize(data["id"])[1].map(res.random_effects.index.get_loc))]
    resample = pd.concat(data[data["id"] == name].assign(id=k) for k, name in enumerate(drawn[rng.integers([64] * 63)]))
    expected = MtCLM.from_formula(FORMULA, resample, weights="w").fit(**penalty)
    close(res.model.fit(**penalty).bootstrap(2).samples.iloc[0], expected.params, 1e-5)


def test_influence_drops_whole_clusters(res, data):
    influence = res.get_influence()
    assert influence.dfbetas.index.equals(res.random_effects.index)
    exact = influence.refit_dfbetas(2)
    without = MtCLM.from_formula(FORMULA, data[data["id"] != exact.index[0]], weights="w").fit()
    close(exact.iloc[0], (res.params - without.params) / res.bse, 1e-4)
    close(influence.dfbetas.loc[exact.index], exact, 0.1)  # One step, for changes of half a standard error.
    assert "cluster" in influence.plot().get_xlabel()


@pytest.mark.parametrize(("n_clusters", "size"), [(50, 4), (6, 60)])
def test_a_profile_limit_is_where_an_offset_costs_the_critical_deviance(n_clusters, size):
    data = visits(n_clusters=n_clusters, size=size)
    res = CLM.from_formula(FORMULA, data).fit()
    row = res.odds_ratios(method="profile").loc["z"]
    for slope, chance in (np.log(row["lower"]), 0.05), (np.log(row["upper"]), 0.05), (0.0, row["pvalue"]):
        held = CLM.from_formula("y ~ x + offset(o) + (1 | id)", data.assign(o=slope * data["z"])).fit()
        close(2 * (res.llf - held.llf), stats.chi2.isf(chance, 1), 5e-3)


def test_influence_is_steady_beside_a_variance_near_zero():
    influence = MtCLM.from_formula(FORMULA, visits(3, sd=(0, 0))).fit().get_influence()
    exact = influence.refit_dfbetas(3)
    close(influence.dfbetas.loc[exact.index], exact, 0.2)
