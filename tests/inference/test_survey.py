import pytest
from scipy import stats

from mtclm_stats import CLM, DataError, DataWarning, InferenceError, MtCLM, load
from tests.helpers import close
from tests.inference.studies import DESIGN, FORMULA, R, of_task, sampled, survey


@pytest.mark.parametrize(
    ("name", "options", "subset"),
    [
        ("complex", DESIGN, None),
        ("domain", DESIGN, "domain"),
        ("weights", {}, None),
        ("weights_domain", {}, "domain"),
        ("strata", {"cov_type": "survey", "cov_kwds": {"strata": "stratum"}}, None),
        ("units", {"cov_kwds": {"groups": "cluster"}}, None),
    ],
)
def test_designs_match_svyglm_and_svyolr(name, options, subset):
    res, expected = sampled(subset=subset).fit(**options), R["survey"][name]
    for task, own in expected.items():
        close(of_task(res.params, task), own["params"], 1e-5)
        close(of_task(res.bse, task), own["se"], 1e-5)
        close(of_task(res.summary_frame()["df"], task), own["df"], 0)
    screening = expected["screening"]
    close(res.conf_int()[:4], screening["limits"], 1e-5)
    df, test = screening["df"], res.wald_test_terms().table.loc["screening.g"]
    statistic = screening["wald_g"] * (df - 1) / (2 * df)
    close(test, [statistic, stats.f.sf(statistic, 2, df - 1), 2, df - 1], 1e-5)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_a_clm_matches_svyolr(link):
    res = sampled(model=CLM, link=link).fit(**DESIGN)
    close(res.params, R["survey"][link]["params"], 1e-5)
    close(res.bse, R["survey"][link]["se"], 1e-5)


def test_a_design_without_weights():
    res = MtCLM.from_formula(FORMULA, survey()).fit(**DESIGN)
    for task, own in R["survey"]["unweighted"].items():
        close(of_task(res.bse, task), own["se"], 1e-5)


def test_zero_weights_and_incomplete_rows_are_domains():
    data = survey()
    expected = sampled(subset="domain").fit(**DESIGN).conf_int()
    close(sampled(data.assign(w=data["w"] * data["domain"])).fit(**DESIGN).conf_int(), expected)
    with pytest.warns(DataWarning):
        incomplete = sampled(data.assign(x=data["x"].where(data["domain"])))
    close(incomplete.fit(**DESIGN).conf_int(), expected)
    with pytest.raises(DataError, match="Stratum 1 has only one.*subset="):
        sampled(data[data["domain"]]).fit(**DESIGN)


def test_a_stratum_outside_the_domain_may_have_one_unit():
    data = survey()
    lonely = data.assign(psu=data["psu"].where(data["stratum"] > 1, 1))
    close(*(sampled(own, subset=data["stratum"] > 1).fit(**DESIGN).bse for own in (data, lonely)))
    with pytest.raises(DataError, match="Stratum 1 has only one sampling unit.*merge"):
        sampled(lonely).fit(**DESIGN)
    with pytest.raises(DataError, match="no degrees of freedom"):
        sampled(subset=data["psu"] == 1).fit(**DESIGN)
    with pytest.raises(DataError, match="strata is missing in 1 of the rows"):
        sampled(data.assign(stratum=data["stratum"].where(data.index > 0))).fit(**DESIGN)


def test_strata_and_units_as_vectors():
    data = survey().sample(frac=1, random_state=0)
    vectors = {"strata": data["stratum"].astype(str).sort_index(), "groups": data["psu"].to_numpy()}
    close(sampled(data).fit(cov_kwds=vectors).bse, sampled().fit(**DESIGN).bse)


def outputs(model):
    res, sparse = model.fit(**DESIGN), model.fit_cv({"l1": [0.05, 0.01, 0.003, 0.0]}, cv=3, groups="cluster")
    robust = [model.fit(cov_type=kind).bse for kind in ("HC0", "HC1")]
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": "cluster"})
    return [
        *robust,
        *(res.conf_int(), res.llf, res.nobs, res.test_shared_effects(), res.test_proportional_odds(), clustered.bse),
        *(res.validate(cv=2, n_repeats=1), res.get_margeff().margeff_se, model.stability_selection(2).frequencies),
        *(sparse.params, sparse.tuning.table["score"], sparse.refit().conf_int().dropna()),
        *(model.fit(ridge=0.01).bootstrap(3).samples, res.evaluate(), res.calibration(bins=3), res.pred_table()),
    ]


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ poly(x, 2) + cr(z, 3, constraints='center')"])
def test_nothing_depends_on_the_scale(formula):
    data = survey().assign(w=lambda own: (own["w"] / 100).round())
    whole, shares = (outputs(sampled(data.assign(w=w), formula)) for w in (data["w"], data["w"] / data["w"].sum()))
    for one, other in zip(whole, shares):
        close(one, other, 1e-6)


def test_a_posterior_refuses():
    with pytest.raises(ValueError, match="sampling weights"):
        sampled().fit_bayes()


def test_every_route_to_errors_is_design_based():
    model = sampled()
    close(model.fit_path({"l1": [0.1, 0.0]})[1].bse, model.fit().bse, 1e-5)
    close(model.fit(ridge=0.1).refit().bse, model.fit().bse)
    close(model.fit(ridge=0.1).refit(**DESIGN).refit().conf_int(), model.fit(**DESIGN).conf_int())


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda model: model.fit(cov_type="nonrobust"), "leave cov_type out"),
        (lambda model: model.fit_ic(), "fit_cv"),
        (lambda model: model.fit_select(), "fit_cv"),
        (lambda model: model.fit().aic, "wald_test"),
        (lambda model: model.fit().bic, "wald_test"),
        (lambda model: model.fit().compare_lr_test(sampled(formula="y ~ x").fit()), "wald_test"),
        (lambda model: model.fit().conf_int(method="profile"), "method='wald'"),
    ],
)
def test_what_needs_a_likelihood_refuses(call, remedy):
    with pytest.raises(InferenceError, match=f"sampling weights.*{remedy}"):
        call(sampled())


def test_weights_that_look_like_a_surveys_warn_once():
    data = survey()
    for weights in data["w"], data["w"].round(), data["w"] / data["w"].sum():
        with pytest.warns(DataWarning, match="weight_type='sampling'") as seen:
            MtCLM.from_formula(FORMULA, data, weights=weights).fit(l1=0.01).refit()
        assert len(seen) == 1
    counts = MtCLM.from_formula(FORMULA, data, weights="w", weight_type="frequency")
    close(counts.fit().nobs, data["w"].sum(), 1e-6)
    with pytest.raises(InferenceError, match="weight_type='sampling'"):
        counts.fit(**DESIGN)
    table = data.groupby(["g", "y"]).size().mul(1000).rename("n").reset_index()
    assert MtCLM.from_formula("y ~ g", table, weights="n").fit().nobs == 1000 * len(data)


def test_the_design_is_shown_and_saved(tmp_path):
    res = sampled().fit(**DESIGN)
    res.save(tmp_path / "model.json")
    loaded, facts = load(tmp_path / "model.json"), dict(res.summary().facts)
    assert (facts["Strata"], facts["Design df"]) == ("10", "22 (screening), 21 (severity)") and "AIC" not in facts
    assert str(loaded.summary()) == str(res.summary()) and "P>|t|" in str(res.summary())
    close(loaded.test_shared_effects(), res.test_shared_effects(), 0)


@pytest.mark.parametrize("options", [{"use_t": True}, {"cov_type": "survey"}])
def test_a_refit_keeps_the_strata_and_units(options):
    res = sampled().fit(**DESIGN)
    close(res.refit(**options).bse, res.bse, 1e-6)


@pytest.mark.parametrize("name", ["strata", "groups"])
def test_naming_half_of_the_design_keeps_the_other_half(name):
    res = sampled().fit(**DESIGN)
    close(res.net_benefit(**{name: DESIGN["cov_kwds"][name]}), res.net_benefit())
