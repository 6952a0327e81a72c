from dataclasses import replace

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

from mtclm_stats import CLM, DataError, InferenceError, MtCLM, TreeCLM
from mtclm_stats.effects import term_subset as columns
from mtclm_stats.exceptions import CollinearityWarning, CrossingWarning, DataWarning, SeparationWarning
from tests.effects.helpers import fit
from tests.helpers import close, jacobian, textbook_probabilities


def mean(res, data, **values):
    return res.predict(data.assign(**values)).mean()


def slope(res, data, name, step=1e-6):
    above, below = (mean(res, data, **{name: data[name] + sign * step}) for sign in (1, -1))
    return (above - below) / (2 * step)


def same_effects(ours, theirs, atol=1e-7):
    close(ours.margeff, theirs.margeff, atol)
    close(ours.margeff_se, theirs.margeff_se, atol)


@pytest.mark.parametrize(("link", "peer"), [("logit", smf.logit), ("probit", smf.probit)])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_effects_match_statsmodels(study, link, peer, cov_type):
    effects = MtCLM.from_formula("y ~ smoker + age + x", study, link=link).fit(cov_type=cov_type).get_margeff()
    theirs = peer("I((y == 0) * 1) ~ smoker + age + x", study).fit(disp=0, tol=1e-12, cov_type=cov_type)
    theirs = theirs.get_margeff(dummy=True)
    assert list(effects.margeff.index) == ["smoker", "age", "x"]
    close(effects.margeff[0], theirs.margeff, 1e-7)
    close(effects.margeff_se[0], theirs.margeff_se, 1e-7)
    close(effects.margeff.sum(axis=1), 0, 1e-9)


def test_effects_follow_transforms_and_interactions(df):
    right = "age + np.log(marker) + site * x"
    res, info = fit(right, df), patsy.dmatrix(right, df).design_info
    changes = [{"site": "west"}, {"site": "east"}]
    changes += [{name: df[name] + step} for name in ("marker", "x") for step in (1e-4, -1e-4)]
    designs = [patsy.dmatrix(info, df.assign(**change))[:, 1:] for change in changes]

    def effects(params):
        means = np.array([textbook_probabilities(x, params).mean(axis=0) for x in designs])
        return (means[::2] - means[1::2]) / np.array([[1.0], [2e-4], [2e-4]])

    ours, rows = res.get_margeff(), ["site[west]", "marker", "x"]
    gradient = jacobian(effects, res.params, 1e-4)
    close(ours.margeff.loc[rows], effects(res.params), 1e-6)
    close(ours.margeff_se.loc[rows], np.sqrt(np.einsum("vki,ij,vkj->vk", gradient, res.cov_params(), gradient)), 1e-5)
    frame = ours.summary_frame(0.1)
    assert list(frame) == ["effect", "se", "z", "pvalue", "ci_lower", "ci_upper"]
    close(frame["ci_upper"] - frame["effect"], 1.6448536 * frame["se"])


STEPS = [
    "I(age > 60)",
    "np.where(age > 60, 1, 0)",
    "I((age > 60) * 2.5)",
    "I((age > 60).astype(int))",
    "pd.cut(age, [0, 60, 100])",
    "np.floor(age / 61)",
    "np.sign(age - 60.5)",
    "I(age // 61)",
]


@pytest.mark.parametrize("step", STEPS)
def test_a_step_is_a_discrete_change_however_it_is_written(study, step):
    ours = fit(f"{step} * x", study).get_margeff("age")
    same_effects(ours, fit("old * x", study.assign(old=1 * (study["age"] > 60))).get_margeff("old"))


@pytest.mark.parametrize("right", [*(f"age + {step}" for step in STEPS[:4]), "age + I(age + 9 * (age > 60))"])
def test_a_smooth_part_and_a_step_are_reported_apart(study, right):
    res = fit("age + I(age > 60)", study)
    expected = [
        slope(res, study.assign(age=study["age"] - 2e-6), "age"),
        mean(res, study, age=61) - mean(res, study, age=60),
    ]
    effects = fit(right, study).get_margeff()
    close(effects.margeff, expected)
    assert "61 vs 60" in str(effects.summary())


def test_rows_keep_the_names_of_their_factors(study):
    effects = fit("C(site) + I(age > 60) + bs(x, 4) + I(x < 1) + C(year) + smoker", study).get_margeff()
    years = {f"C(year)[{year}]" for year in (2016, 2017, 2018)}
    others = {"C(site)[north]", "C(site)[west]", "I(age > 60)[True]", "x", "I(x < 1)[True]", "smoker"}
    assert set(effects.margeff.index) == years | others


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("one", "other", "name"),
    [
        ("x + C(site) + x:site", "x * site", "site"),
        ("I(site == 'north') + I(site == 'west')", "site", "site"),
        ("I(age > 40) + I(age > 60)", "pd.cut(age, [0, 40, 60, 100])", "age"),
        ("C(smoker) + smoker:x + x", "smoker * x", "smoker"),
        ("poly(x, 3)", "x + I(x**2) + I(x**3)", "x"),
        ("I(x * weight) + x", "x + x:weight", "x"),
        ("np.where(weight / age > 1.5, 1, 0)", "I(weight / age > 1.5)", "age"),
        ("I((age > 60) * x)", "np.where(age > 60, 1, 0):x", "age"),
        ("x + offset(0.5 * x)", "x", "x"),
        ("I(x > x.median()) * smoker", "pd.qcut(x, 2) * smoker", "x"),
        ("I((date - pd.Timestamp('2020-01-01')).dt.total_seconds())", "day", None),
        ("I(date >= '2021-07-01')", "I(day >= 181)", None),
    ],
)
def test_two_spellings_of_one_model_have_one_effect(study, one, other, name):
    same_effects(fit(one, study).get_margeff(name), fit(other, study).get_margeff(name))


@pytest.mark.parametrize("right", ["np.log(a1c)", "bs(a1c, 4)", "I(a1c >= 5.7)", "np.where(a1c >= 5.7, a1c, 0)", "a1c"])
def test_float32_columns_give_the_effects_of_float64_ones(study, right):
    same_effects(fit(right, study.astype({"a1c": "float32"})).get_margeff(), fit(right, study).get_margeff(), 1e-5)


@settings(max_examples=8)
@given(st.sampled_from(["np.log({})", "np.sqrt({})", "bs({}, 4)", "{0} + I({0}**2)"]), st.integers(-8, 8))
def test_slopes_scale_with_the_unit(study, term, power):
    right = term.format("weight")
    scaled = fit(right, study.assign(weight=study["weight"] * 10.0**power)).get_margeff()
    close(scaled.margeff * 10.0**power, fit(right, study).get_margeff().margeff, 1e-8)


def test_a_logarithm_over_many_powers_of_ten(study):
    data = study.assign(marker=study["marker"] ** 3)
    res = fit("np.log(marker)", data)
    risk = res.predict(which="disease")
    exact = -(risk * (1 - risk) / data["marker"]).mean() * res.params["screening.np.log(marker)"]
    assert res.get_margeff().margeff.loc["marker", 0] == pytest.approx(exact, rel=1e-5)


def test_a_kink_gets_the_mean_of_its_two_slopes(study):
    res = fit("np.maximum(age - 60, 0)", study)
    close(res.get_margeff().margeff, [slope(res, study, "age")])


@pytest.mark.parametrize(("right", "name", "step"), [("np.floor(weight)", "weight", 1), ("np.round(x, 1)", "x", 0.1)])
def test_a_staircase_is_climbed_one_step(study, right, name, step):
    res, values = fit(right, study), study[name]
    low = values.where(values + step <= values.max(), values - step)
    expected = (mean(res, study, **{name: low + step}) - mean(res, study, **{name: low})) / step
    close(res.get_margeff().margeff.loc[name], expected)


def test_whole_days_between_dates(study):
    ours = fit("I((date - pd.Timestamp('2020-01-01')).dt.days)", study).get_margeff()
    same_effects(ours, fit("day", study).get_margeff(), 1e-6)
    assert "per day" in str(ours.summary())


def test_a_periodic_term_is_not_stepped_over(study):
    res = fit("I(age % 2)", study)
    close(res.get_margeff().margeff, [mean(res, study, age=31) - mean(res, study, age=30)])


def test_filled_values_have_an_effect_of_their_own(study):
    res, known = fit("holes.fillna(0) + holes.isna()", study), study.dropna()
    effects = res.get_margeff().margeff
    close(effects.loc["holes"], slope(res, known, "holes"))
    close(effects.loc["holes.isna()[True]"], mean(res, known, holes=np.nan) - mean(res, known))


def test_an_infinite_slope_is_not_averaged(study):
    with pytest.warns(DataWarning, match="no finite slope at packs = 0"):
        effects = fit("np.sqrt(packs) + x", study).get_margeff()
    assert effects.margeff.isna().all(axis=1).to_dict() == {"packs": True, "x": False}
    res = fit("np.where(packs > 0, np.log(packs), 0)", study)
    close(res.get_margeff().margeff.loc["packs"], slope(res, study[study["packs"] > 0], "packs", 1e-7), 1e-6)


def not_estimable(right, data, reason, **options):
    with pytest.warns(CollinearityWarning):
        res = fit(right, data, **options)
    with pytest.warns(DataWarning, match=reason):
        effects = res.get_margeff()
    assert effects.margeff.isna().equals(effects.margeff_se.isna())
    assert "Not estimable" in str(effects.summary())
    unknown = {name: list(row.index[row.isna()]) for name, row in effects.margeff.iterrows() if row.isna().any()}
    assert unknown.keys() == effects.reasons.keys()
    return unknown


def test_aliased_variables_are_all_unknown(study):
    data = study.assign(total=study["x"] + study["weight"])
    unknown = not_estimable("x + weight + total + age", data, "'total' cannot be told from 'x', 'weight'")
    assert unknown == {name: [0, 1, 2, 3] for name in ("x", "weight", "total")}


@pytest.mark.parametrize(("site", "rows"), [("west", ["site[west]"]), ("east", ["site[north]", "site[west]"])])
def test_an_empty_cell_spoils_the_effects_that_need_it(study, site, rows):
    data = study[(study["site"] != site) | (study["smoker"] == 0)]
    assert set(not_estimable("site * smoker + x", data, "Not estimable")) == {*rows, "smoker"}


def test_constants_are_unknown_where_they_are_constant(study):
    data = study.assign(weight=study["weight"].where(study["y"] == 0, 80.0), one=1.0)
    assert not_estimable("weight + x", data, "severity task") == {"weight": [1, 2, 3]}
    assert not_estimable("one + x", data, "the same for all") == {"one": [0, 1, 2, 3]}


def test_a_redundant_basis_spoils_nothing(study):
    with pytest.warns(CollinearityWarning):
        res = fit("cr(x, df=4)", study)
    same_effects(res.get_margeff(), fit("cr(x, df=3, constraints='center')", study).get_margeff())


def test_a_column_that_the_healthy_lack(study):
    data = study.assign(size=study["weight"].where(study["y"] > 0))
    res = fit("x", data, severity="x + np.log(size)")
    with pytest.warns(DataWarning, match="has no value in .* rows.*at="):
        effects = res.get_margeff().margeff
    close(effects[0], [fit("x", data).get_margeff().margeff.loc["x", 0], 0])
    assert effects[[1, 2, 3]].isna().all(axis=None)
    held = data.assign(size=75.0)
    close(res.get_margeff(at={"size": 75}).margeff, [slope(res, held, "x"), slope(res, held, "size", 1e-4)])


def test_a_term_that_depends_on_other_rows_says_so(study):
    with pytest.warns(DataWarning, match="center"):
        effects = fit("I(x - x.mean()) * smoker", study).get_margeff()
    assert effects.margeff.loc["x"].isna().all()
    close(effects.margeff.loc[["smoker"]], fit("x * smoker", study).get_margeff("smoker").margeff)


def test_weights_count_as_rows(study):
    counts = np.random.default_rng(1).integers(0, 4, len(study))
    right, repeated = "x * site + np.log(marker)", study.loc[study.index.repeat(counts)]
    for at in None, "median", "mean":
        same_effects(fit(right, study, weights=counts).get_margeff(at=at), fit(right, repeated).get_margeff(at=at))


def test_a_stated_prevalence_reweights_the_rows(study):
    res, cases = fit("x", study).with_prevalence(0.05), study["y"] > 0
    close(res.get_margeff().margeff, [0.05 * slope(res, study[cases], "x") + 0.95 * slope(res, study[~cases], "x")])


TREE = {"screening": [0, [1, 2, 3]], "invasion": [1, [2, 3]], "spread": [2, 3]}
MODELS = {
    "offset": lambda data: MtCLM.from_formula("y ~ x * site + offset(np.log(marker))", data, severity="x + age").fit(),
    "unstaged": lambda data: MtCLM.from_formula("y ~ x * site", data, unstaged=2).fit(),
    "tree": lambda data: TreeCLM.from_formula("y ~ x + site", data, tasks=TREE, formulas={"spread": "x"}).fit(),
    "ratio": lambda data: CLM.from_formula("y ~ x + site", data, family="continuation_ratio", parallel=False).fit(),
    "cloglog": lambda data: CLM.from_formula("y ~ x * site", data, link="cloglog").fit(),
    "lasso": lambda data: MtCLM.from_formula("y ~ x * site + weight", data).fit(l1=0.02),
    "refit": lambda data: MtCLM.from_formula("y ~ x * site + weight", data).fit(l1=0.005, fused=0.05).refit(),
}


@pytest.mark.parametrize("kind", MODELS)
def test_every_model_agrees_with_its_predictions(study, kind):
    res = MODELS[kind](study)
    for at in {}, {"site": "west", "x": 0.5}:
        effects, data = res.get_margeff(["x", "site"], at=at).margeff, study.assign(**at)
        close(effects.loc["x"], slope(res, data, "x"))
        close(effects.loc["site[west]"], mean(res, data, site="west") - mean(res, data, site="east"))


@pytest.mark.parametrize("kind", ["tree", "ratio", "cloglog", "refit"])
def test_every_model_has_the_errors_of_the_delta_method(study, kind):
    res = MODELS[kind](study)
    fitted, estimates = res._fitted, res._fitted.estimates
    rows = [fitted.description.design.rows(study.assign(site=site)) for site in ("east", "west")]

    def effect(free):
        params = np.append(estimates.coef, estimates.centred_thresholds)
        params[estimates.covariance.index] = free
        coef, thresholds = fitted.description.layout.unpack(params)
        moved = replace(fitted, estimates=replace(estimates, coef=coef, centred_thresholds=thresholds))
        east, west = (np.exp(moved.log_probabilities(own)).mean(axis=0) for own in rows)
        return west - east

    gradient = jacobian(effect, np.append(estimates.coef, estimates.centred_thresholds)[estimates.covariance.index])
    expected = np.sqrt(np.diag(gradient @ estimates.covariance.matrix @ gradient.T))
    close(res.get_margeff("site").margeff_se.loc["site[west]"], expected)


def test_a_penalty_gives_point_estimates(study):
    effects = MtCLM.from_formula("y ~ x + weight", study).fit(l1=0.05).get_margeff()
    assert (effects.margeff.loc["weight"] == 0).all()
    assert effects.summary_frame().drop(columns="effect").isna().all(axis=None)
    assert "point estimates" in str(effects.summary())


def test_a_fit_that_diverged_has_no_effects(study):
    with pytest.warns(SeparationWarning):
        res = fit("leak", study.assign(leak=study["y"] + 0.1 * study["x"]))
    with pytest.raises(InferenceError, match="converged"):
        res.get_margeff()


def test_crossing_curves_have_no_errors(study):
    res = CLM.from_formula("y ~ x + marker", study[:150], parallel=False).fit()
    with pytest.warns(CrossingWarning, match="no standard errors"):
        effects = res.get_margeff("x", at={"x": 4, "marker": 40})
    assert effects.margeff_se.isna().all(axis=None)


def test_a_wide_design_is_not_rebuilt_for_each_variable(monkeypatch):
    rng, calls, evaluate = np.random.default_rng(0), [], columns.evaluate_factor
    data = pd.DataFrame(rng.lognormal(size=(80, 300))).add_prefix("g").assign(y=rng.integers(0, 3, 80))
    res = MtCLM.from_formula("y ~ . + np.log(g0)", data).fit(ridge=1.0)
    monkeypatch.setattr(columns, "evaluate_factor", lambda *args: calls.append(args) or evaluate(*args))
    effects = res.get_margeff().margeff
    assert len(effects) == 300
    assert 0 < len(calls) < 10
    close(effects.loc["g7"], slope(res, data, "g7"))


def test_empty_and_bad_requests(study):
    assert fit("1", study).get_margeff().summary_frame().empty
    res = fit("np.log(marker) + site + x", study)
    for options, message in [
        ({"variables": "np.log(marker)"}, "It is a term.*'marker'"),
        ({"variables": ["markr"]}, "Did you mean 'marker'"),
        ({"at": {"marker": 0}}, "cannot take marker = 0"),
        ({"at": {"site": "south"}}, "south"),
        ({"at": {"x": np.nan}}, "not missing"),
        ({"at": {"x": [[1, 2], [3, 4]]}}, "one value"),
        ({"at": {"x": "high"}}, "must hold numbers"),
    ]:
        with pytest.raises(DataError, match=message):
            res.get_margeff(**options)
    with pytest.raises(ValueError, match="'overall', 'mean', 'median'"):
        res.get_margeff(at="zero")
