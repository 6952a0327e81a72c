import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy.special import logit
from sklearn.model_selection import LeaveOneGroupOut

from mtclm_stats import DataWarning, InferenceError, MtCLM, TreeCLM, load, pool
from tests.helpers import close, textbook_probabilities
from tests.inference.studies import DESIGN, FORMULA, TREE, R, of_task, sampled, survey


def imputations():
    filled = []
    for values in R["imputation"]["values"]:
        filled.append(survey())
        filled[-1].loc[R["imputation"]["rows"], "x"] = values
    return filled


def fits(formula=FORMULA):
    return [MtCLM.from_formula(formula, data).fit() for data in imputations()]


@pytest.fixture(scope="module")
def pooled():
    return pool(fits())


@pytest.mark.parametrize("task", ["screening", "severity"])
def test_rubins_rules_match_mice(pooled, task):
    expected = R["imputation"][task]
    signs = [1, 1, 1, 1, -1] if task == "screening" else 1  # glm has an intercept for the threshold.
    close(of_task(pooled.params, task) * signs, expected["params"], 1e-6)
    for ours, name in (pooled.bse, "se"), (pooled.pvalues, "pvalue"), (pooled.fmi, "fmi"), (pooled.df, "df"):
        close(of_task(ours, task), expected[name], 1e-4 if name == "df" else 1e-6)


def test_intervals_and_joint_tests_match_mice(pooled):
    close(pooled.conf_int()[1][:4], R["imputation"]["screening"]["upper"][:4], 1e-6)
    test = pooled.wald_test("screening.g[T.b] = 0, screening.g[T.c] = 0, screening.x = 0")
    close([test.fvalue, test.df_num, test.df_denom, test.pvalue], R["imputation"]["screening"]["joint"], 1e-4)
    terms = pooled.wald_test_terms().table
    close(terms.loc["severity.x", ["pvalue", "df_denom"]], [pooled.pvalues["severity.x"], pooled.df["severity.x"]])
    close(terms.loc["x", "pvalue"], pooled.wald_test("screening.x = 0, severity.x = 0").pvalue, 1e-12)
    close(pooled.test_shared_effects().loc["x", "pvalue"], pooled.t_test("screening.x = severity.x").pvalue, 1e-12)


@pytest.mark.parametrize("name", ["survey", "tree"])
def test_the_total_covariance(name):
    members = [
        sampled(data).fit(**DESIGN) if name == "survey" else TreeCLM.from_formula(FORMULA, data, tasks=TREE).fit()
        for data in imputations()
    ]
    params, res = pd.DataFrame([own.params for own in members]), pool(members)
    close(res.params, params.mean(), 1e-12)
    close(res.cov_params(), sum(own.cov_params() for own in members) / 6 + 7 / 6 * params.cov(), 1e-12)
    if name == "survey":
        share = 7 / 6 * params["screening.x"].var() / res.bse["screening.x"] ** 2
        close(res.df["screening.x"], 1 / (share**2 / 5 + 1 / (22 * 23 / 25 * (1 - share))), 1e-9)


def test_predictions(pooled):
    new = survey()[:5]
    x = np.column_stack([new["g"] == "b", new["g"] == "c", new["x"], new["z"]])
    close(pooled.predict(new), textbook_probabilities(x, pooled.params), 1e-12)
    frame = pooled.get_prediction(new[:1], "disease").summary_frame()
    log_odds = pooled.t_test(np.r_[x[0], np.zeros(4), -1, np.zeros(3)])
    close(logit(frame[["ci_lower", "ci_upper"]]), log_odds.conf_int(), 1e-10)
    close(pooled.predict(), sum(pooled.predict(data) for data in imputations()) / 6, 1e-12)
    assert pooled.predict(which="class").equals(pooled.predict().idxmax(axis=1))
    close(pooled.evaluate(), sum(pooled.evaluate(data) for data in imputations()) / 6, 1e-12)
    with pytest.raises(InferenceError, match="a data set per imputation"):
        pooled.get_prediction()
    each = [pooled.accuracy(data)["estimate"][1:3] for data in imputations()]
    close(pooled.accuracy()["estimate"][1:3], np.mean(each, axis=0))


def test_saving_pickling_and_prevalence(pooled, tmp_path):
    pooled.save(tmp_path / "pooled.json")
    for copy in load(tmp_path / "pooled.json"), pickle.loads(pickle.dumps(pooled)):
        assert str(copy.summary()) == str(pooled.summary()) and copy.fmi.equals(pooled.fmi)
        close(copy.predict(survey()), pooled.predict(survey()), 0)
    facts = dict(pooled.summary().facts)
    assert facts["Imputations"] == "6" and "AIC" not in facts
    close(pooled.with_prevalence(0.01).conf_int(), pool(own.with_prevalence(0.01) for own in pooled.fits).conf_int())
    with pytest.raises(AttributeError, match=r"cannot be pooled.*\.fits"):
        pooled.aic  # noqa: B018


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "term",
    [
        "bs(x, df=4)",
        "cr(center(x), df=3, constraints='center')",
        "center(x)",
        "standardize(x)",
        "poly(x, 2)",
        "I(x - x.mean())",
        "C(pd.qcut(x, 3, labels=False))",
    ],
)
def test_columns_that_follow_the_data_are_refused(term):
    with pytest.raises(InferenceError, match=r"differ in meaning.*knots=\[...\]"):
        pool(fits(f"y ~ {term}"))
    assert pool(fits(f"y ~ x + {term.replace('x', 'z')}")).n_imputations == 6


@pytest.mark.mostly_slow
@pytest.mark.parametrize("kind", ["plain", "survey", "prevalence", "refit", "own formula"])
def test_a_natural_spline_is_pooled_on_the_first_imputations_knots(kind, tmp_path):
    def fit(spline, data):
        options = {"severity": f"{spline} + z"} if kind == "own formula" else {}
        model = sampled(data, f"y ~ {spline} * z") if kind == "survey" else None
        model = model or MtCLM.from_formula(f"y ~ {spline} * z", data, **options)
        res = model.fit(**DESIGN) if kind == "survey" else model.fit()
        res = model.fit(ridge=0.1).refit() if kind == "refit" else res
        return res.with_prevalence(0.1) if kind == "prevalence" else res

    spline, sets = "cr(x, df=3, constraints='center')", imputations()
    low, *inner, high = np.percentile(sets[0]["x"].unique(), [0, 100 / 3, 200 / 3, 100]).tolist()
    basis = patsy.dmatrix(f"0 + cr(x, knots={inner}, lower_bound={low}, upper_bound={high})", sets[0])
    fixed = f"cr(x, knots={inner}, lower_bound={low}, upper_bound={high}, constraints={[basis.mean(axis=0).tolist()]})"
    found, expected = (pool([fit(term, data) for data in sets]) for term in (spline, fixed))
    close(found.tvalues, expected.tvalues, 1e-4)
    close(found.bse.to_numpy() / expected.bse.to_numpy(), 1, 1e-4)
    close(found.predict(), expected.predict(), 1e-6)
    assert "first one's spline knots" in " ".join(found.summary().notes)
    found.save(tmp_path / "pooled.json")
    close(load(tmp_path / "pooled.json").predict(survey()), expected.predict(survey()), 1e-6)


def test_fixed_knots_are_pooled_and_changing_constants_are_not():
    assert pool(fits("y ~ bs(x, knots=[0], degree=2, lower_bound=-5, upper_bound=5)")).fmi.gt(0).all()
    members = [MtCLM.from_formula("y ~ I(x - c)", own, eval_env={"c": own["x"].mean()}).fit() for own in imputations()]
    with pytest.raises(InferenceError, match="differ in meaning"):
        pool(members)


def test_other_fits_that_cannot_be_pooled(pooled):
    first, data = pooled.fits[0], imputations()[1]
    model = MtCLM.from_formula(FORMULA, data)
    for other, words in [
        (MtCLM.from_formula("y ~ g + x", data).fit(), "only one has 'screening.z'"),
        (MtCLM.from_formula(FORMULA + " + offset(z)", data).fit(), "offsets"),
        (MtCLM.from_formula(FORMULA, data.replace({"g": {"a": "A"}})).fit(), "has the levels"),
        (MtCLM.from_formula(FORMULA, data, link="probit").fit(), "link"),
        (model.fit(cov_type="HC0"), "cov_type"),
        (model.fit().with_prevalence(0.1), "prevalence"),
        (model.fit(l1=0.01), "penalised"),
        (model.fit(l1=0.05).refit(), "different coefficients at zero"),
        (model, "not MtCLM objects"),
        (pooled, "not PooledResults objects"),
    ]:
        with pytest.raises(ValueError, match=words):
            pool([first, other])
    for too_few in [first], first, []:
        with pytest.raises(ValueError, match="at least two"):
            pool(too_few)
    with pytest.warns(DataWarning, match="same estimates"):
        close(pool([first, first]).bse, first.bse, 1e-12)


def test_a_subgroup_that_an_imputed_column_defines():
    sets = imputations()
    members = [sampled(data, subset=data["x"] > -0.5).fit(**DESIGN) for data in sets]
    res, params = pool(members), pd.DataFrame([own.params for own in members])
    close(res.cov_params(), sum(own.cov_params() for own in members) / 6 + 7 / 6 * params.cov(), 1e-12)
    sizes = [own.nobs for own in members]
    assert res.nobs == round(np.mean(sizes)) and f"from {min(sizes)} to {max(sizes)} rows" in " ".join(
        res.summary().notes
    )
    each = pd.concat([res.predict(data[data["x"] > -0.5], "disease") for data in sets], axis=1)
    close(res.predict(which="disease").sort_index(), each.mean(axis=1).sort_index(), 1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The imputation saw")
def test_imputed_sets_need_not_share_their_order(pooled):
    shuffled = [data.sample(frac=1, random_state=k) for k, data in enumerate(imputations())]
    res = pool(MtCLM.from_formula(FORMULA, data).fit() for data in shuffled)
    close(res.predict().sort_index(), pooled.predict(), 1e-7)
    close(res.get_margeff().summary_frame(), pooled.get_margeff().summary_frame(), 1e-5)
    options = {"groups": "cluster", "cv": LeaveOneGroupOut()}
    close(res.validate(**options), pooled.validate(**options), 1e-6)
    with pytest.raises(ValueError, match="'groups' cannot be matched.*column's name"):
        res.validate(groups=shuffled[0]["cluster"].to_numpy())
    renumbered = pool(MtCLM.from_formula(FORMULA, data.reset_index(drop=True)).fit() for data in shuffled)
    with pytest.raises(InferenceError, match="cannot be matched by their index"):
        renumbered.predict()
    with pytest.raises(ValueError, match="'subset' cannot be matched"):
        renumbered.validate(subset=survey()["domain"])


def test_imputed_outcomes_are_validated_set_by_set():
    data, rng = survey(), np.random.default_rng(0)
    unknown = (data["y"] > 0) & (data.index % 4 == 0)
    sets = [data.assign(y=data["y"].mask(unknown, rng.integers(1, 5, len(data)))) for _ in range(3)]
    members = [MtCLM.from_formula(FORMULA, own).fit() for own in sets]
    with pytest.warns(DataWarning, match="imputation saw") as seen:
        table = pool(members).validate()
    assert len(seen) == 1
    sets = [own.assign(y=own["y"].mask(own.index % 7 == k, 0)) for k, own in enumerate(sets)]
    fewer = [MtCLM.from_formula(FORMULA, own).fit() for own in sets]
    close(pool(fewer).with_prevalence(0.05).bse, pool(own.with_prevalence(0.05) for own in fewer).bse)
    close(table["estimate"], sum(own.validate()["estimate"] for own in members) / 3)


def test_individuals_are_recognised_by_what_was_observed():
    rng, sets = np.random.default_rng(0), imputations()
    for data in sets:
        data["y"] = data["y"].mask(data.index % 5 == 0, rng.integers(0, 5, len(data)))
    res = pool(MtCLM.from_formula("y ~ x", data).fit() for data in sets)
    close(res.predict(), sum(res.predict(data) for data in sets) / 6, 1e-12)
    sets = [
        data.sample(frac=1, random_state=k).sort_values("y", ignore_index=True) for k, data in enumerate(imputations())
    ]
    with pytest.raises(InferenceError, match="cannot be matched"):
        pool(MtCLM.from_formula("y ~ x", data).fit() for data in sets).predict()
