import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from mtclm_stats import CLM, DataError, MtCLM, MtCLMWarning
from tests.helpers import close, jacobian, reference, textbook_probabilities
from tests.inference.studies import CASES, FORMULA, R, case, of_task, survey

RAND = reference("rand.json")
RAND_FORMULA = "health ~ disea + physlm + lpi + idp"
RIGHT = "age + np.log(marker) + site * x"


def from_r(key, sign=1):
    screening, severity = RAND["screening"][key], RAND["severity"][key]
    return [*screening[1:], *severity[2:], sign * screening[0], *severity[:2]]


def test_estimates_errors_and_tests_match_r(rand):
    model = MtCLM.from_formula(RAND_FORMULA, rand)
    res = model.fit()
    close(res.params, from_r("params", -1), 1e-6)
    close(res.bse, from_r("se"), 1e-6)
    close(model.fit(cov_type="HC0").bse, from_r("hc0"), 1e-6)
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(len(rand)) // 5, "use_correction": False})
    close(clustered.bse, from_r("cluster"), 1e-6)
    close(res.test_proportional_odds()["statistic"], RAND["brant"], 1e-5)
    test = res.compare_lr_test(MtCLM.from_formula(RAND_FORMULA + " - idp", rand).fit())
    close(test, [RAND["likelihood_ratio"], stats.chi2.sf(RAND["likelihood_ratio"], 2), 2], 1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "HC0"}, {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(240) // 3}}]
)
def test_screening_inference_matches_statsmodels(df, options):
    res = MtCLM.from_formula(f"y ~ {RIGHT}", df).fit(**options)
    peer = smf.logit(f"I((y > 0) * 1) ~ {RIGHT}", df).fit(disp=0, tol=1e-12, **options)
    k = len(peer.params) - 1
    for name in "bse", "tvalues", "pvalues":
        close(getattr(res, name)[:k], getattr(peer, name)[1:], 1e-6)
    close(res.odds_ratios(0.1)[["lower", "upper"]][:k], np.exp(peer.conf_int(0.1))[1:], 1e-6)
    ours, theirs = res.t_test("screening.age = 2 * screening.x + 0.1"), peer.t_test("age = 2 * x + 0.1")
    close(ours.summary_frame(), theirs.summary_frame(), 1e-6)
    ours, theirs = (
        res.wald_test("screening.age = 0, screening.site[T.west] = 1"),
        peer.wald_test("age = 0, site[T.west] = 1", scalar=True),
    )
    close([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue], 1e-6)
    close(
        res.wald_test_terms().table.loc["screening.site:x"],
        peer.wald_test_terms(scalar=True).table.loc["site:x"],
        1e-6,
    )
    close(
        res.get_prediction(df[:5], "disease").summary_frame(),
        peer.get_prediction(df[:5]).summary_frame(),
        1e-6,
    )


def test_the_sandwich_spans_both_tasks(df):
    model = MtCLM.from_formula("y ~ marker + x", df)
    res = model.fit(cov_type="HC0")
    scores = jacobian(
        lambda params: np.log(textbook_probabilities(model.exog, params)[np.arange(240), model.endog]),
        res.params,
    )
    bread = np.linalg.inv(model.hessian(res.params))
    close(res.cov_params(), bread @ scores.T @ scores @ bread, 1e-7)
    assert abs(res.cov_params().loc["screening.x", "severity.x"]) > 1e-4
    close(model.fit().cov_params(), -bread, 1e-9)


def test_hc1_matches_r():
    res = MtCLM.from_formula(FORMULA, survey()).fit(cov_type="HC1")
    for task, expected in R["hc1"].items():
        close(of_task(res.bse, task), expected, 1e-6)


@pytest.mark.parametrize("options", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(240) // 12}}])
def test_use_t_matches_statsmodels(df, options):
    res = MtCLM.from_formula("y ~ site + age + x", df).fit(use_t=True, **options)
    peer = smf.logit("I((y > 0) * 1) ~ site + age + x", df).fit(disp=0, tol=1e-12, use_t=True, **options)
    close(res.pvalues[:4], peer.pvalues[1:], 1e-6)
    close(res.conf_int(0.1)[:4], peer.conf_int(0.1)[1:], 1e-6)
    close(res.t_test("screening.age = screening.x").summary_frame(), peer.t_test("age = x").summary_frame(), 1e-6)
    ours, theirs = res.wald_test("screening.age = 0, screening.x = 0"), peer.wald_test("age = 0, x = 0", scalar=True)
    close([ours.fvalue, ours.pvalue, ours.df_denom], [theirs.fvalue, theirs.pvalue, theirs.df_denom], 1e-6)
    ours, theirs = res.wald_test_terms().summary_frame(), peer.wald_test_terms(scalar=True).summary_frame()
    close(ours.loc["screening.site", theirs.columns], theirs.loc["site"], 1e-6)


@pytest.mark.parametrize("name", CASES)
def test_errors_and_predictions_match_finite_differences(name):
    study = case(name)
    res = study.model.fit(cov_type="HC0")
    names = res.params.index

    def scores(values):
        return jacobian(lambda own: study.logs(own, names), values, 1e-4)

    own, bread = scores(res.params), np.linalg.inv(-jacobian(lambda at: scores(at).sum(axis=0), res.params, 1e-4))
    close(res.cov_params(), bread @ own.T @ own @ bread, 1e-6)
    totals = pd.DataFrame(own).groupby(study.data["cluster"]).sum().to_numpy()
    clustered = study.model.fit(cov_type="cluster", cov_kwds={"groups": "cluster", "use_correction": False}, use_t=True)
    close(clustered.cov_params(), bread @ totals.T @ totals @ bread, 1e-6)
    if name != "continuation ratio":  # Its expected information is checked against VGAM.
        close(study.model.fit().cov_params(), bread, 1e-6)
    new, healthy = study.data[study.data["y"].between(1, 4)][:4], 2 if name == "tree" else 1
    for which, transform in {
        "prob": lambda p: p,
        "cumprob": lambda p: p.cumsum(axis=1),
        "disease": lambda p: p[:, healthy:].sum(axis=1),
        "severity": lambda p: p[:, healthy:] / p[:, healthy:].sum(axis=1, keepdims=True),
    }.items():
        slopes = jacobian(lambda at, f=transform: f(study.probabilities(at, names)[new.index, :5]), res.params)
        expected = np.sqrt(np.einsum("...i,ij,...j->...", slopes, res.cov_params(), slopes).clip(0))
        close(res.get_prediction(new, which).se, expected, 1e-7)


def test_frequency_weights_equal_repeated_rows():
    data = survey().assign(n=lambda own: 1 + own.index % 3)
    counted = MtCLM.from_formula(FORMULA, data, weights="n")
    repeated = MtCLM.from_formula(FORMULA, data.loc[data.index.repeat(data["n"])])
    for options in {"cov_type": "HC1"}, {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}:
        one, other = counted.fit(use_t=True, **options), repeated.fit(use_t=True, **options)
        close(one.conf_int(), other.conf_int())
        close(one.test_proportional_odds(), other.test_proportional_odds(), 1e-5)


@pytest.mark.parametrize("total", [1.0, 1e-9])
def test_cluster_errors_with_weights_that_are_shares(total):
    data, options = survey(), {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}
    shares = MtCLM.from_formula(FORMULA, data, weights=np.full(len(data), total / len(data)), weight_type="frequency")
    close(shares.fit(**options).bse, MtCLM.from_formula(FORMULA, data).fit(**options).bse)


def test_few_clusters_are_counted_by_task(df):
    model = MtCLM.from_formula("y ~ x", df)
    with pytest.warns(MtCLMWarning, match="only 12 clusters.*use_t=True"):
        model.fit(cov_type="cluster", cov_kwds={"groups": df.index % 12})
    with_t = model.fit(cov_type="cluster", cov_kwds={"groups": df.index % 12}, use_t=True)
    assert dict(with_t.summary().facts)["Clusters"] == "12"
    hospitals = np.where(df["y"] > 0, df.index % 5, df.index)
    with pytest.warns(MtCLMWarning, match=r"5 \(severity\) clusters"):
        res = model.fit(cov_type="cluster", cov_kwds={"groups": hospitals}, use_t=True)
    close(res.pvalues["severity.x"], 2 * stats.t.sf(abs(res.tvalues["severity.x"]), 4), 1e-12)
    close(res.t_test("screening.x = 0").df_denom, np.unique(hospitals).size - 1)
    with pytest.raises(DataError, match="two clusters in each task"):
        model.fit(cov_type="cluster", cov_kwds={"groups": df["y"] > 0})


def test_a_parameter_per_cluster_has_no_cluster_errors():
    data = pd.DataFrame({"centre": np.repeat(np.arange(10), 30), "y": np.random.default_rng(0).integers(0, 2, 300)})
    with pytest.warns(MtCLMWarning, match="variance of .*centre.* is zero"):
        res = CLM.from_formula("y ~ C(centre)", data).fit(cov_type="cluster", cov_kwds={"groups": "centre"}, use_t=True)
    assert res.pvalues.isna().all() and res.get_prediction(data[:1]).se.isna().all(axis=None)
    with pytest.warns(MtCLMWarning, match="not valid"):
        assert np.isnan(res.t_test("C(centre)[T.1] = 0").pvalue)
    with pytest.warns(MtCLMWarning, match="singular"):
        assert np.isnan(res.wald_test_terms().pvalues).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cov_type": "HC3"}, "choose from"),
        ({"cov_type": "cluster"}, "needs cov_kwds"),
        ({"cov_kwds": {"groups": "site"}}, "goes with"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "site", "strata": "sex"}}, "'strata' is not allowed"),
        ({"cov_type": "survey", "cov_kwds": "site"}, "must be a dict"),
        ({"use_t": "yes"}, "use_t"),
        ({"use_t": True, "l1": 0.1}, "unpenalised"),
    ],
)
def test_options_that_cannot_be_served(df, options, words):
    with pytest.raises(ValueError, match=words):
        MtCLM.from_formula("y ~ x", df).fit(**options)
