import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from mtclm_stats import CLM, MtCLM, TreeCLM, load, pool
from mtclm_stats.effects.typical import typical_row
from mtclm_stats.exceptions import CollinearityWarning, DataWarning, StorageError
from tests.effects.helpers import PATIENTS, R, fit, natural_spline
from tests.helpers import ROOT, close
from tests.plotting.pictures import footnote

COLUMNS = ["variable", "comparison", "task", "odds_ratio", "lower", "upper", "pvalue"]


@pytest.fixture(scope="module")
def res():
    return fit(f"{natural_spline('age', 35, 50, 65, 80)} + np.log(marker) * sex + poly(x, 2) + site", PATIENTS)


def on_log_scale(effects):
    frame = effects.summary_frame()
    return np.column_stack([np.log(frame[["odds_ratio", "lower", "upper"]]), frame["pvalue"]])


def saved(res, tmp_path):
    res.save(tmp_path / "fit.json")
    return load(tmp_path / "fit.json")


def test_stated_changes_match_rms(res):
    effects = res.get_effects({"age": (50, 70), "marker": (1, 2), "sex": ("F", "M")}, at={"sex": "F", "marker": 3})
    close(on_log_scale(effects), np.vstack(list(R["stated"].values())), 1e-6)
    frame = effects.summary_frame()
    assert list(frame) == COLUMNS
    assert list(frame["comparison"][::2]) == ["70 vs 50", "2 vs 1", "M vs F"]
    assert list(frame["task"]) == ["screening", "severity"] * 3


def test_defaults_match_rms(res):
    order = ["age", "marker", "sex", "x", "north", "west"]
    close(on_log_scale(res.get_effects()), np.vstack([R["default"][name] for name in order]), 1e-6)


def test_a_survey_matches_emmeans():
    model = MtCLM.from_formula("y ~ np.log(marker) * sex + age", PATIENTS, weights="w", weight_type="sampling")
    res = model.fit(cov_type="survey", cov_kwds={"strata": "stratum", "groups": "psu"})
    close(on_log_scale(res.get_effects({"marker": (1, 2)}, at={"sex": "M"}))[0], R["survey"], 1e-6)


def test_a_probit_matches_emmeans_and_has_no_odds_ratios():
    res = CLM.from_formula("y ~ np.log(marker) * sex", PATIENTS, link="probit").fit()
    effects = res.get_effects({"marker": (1, 2)}, at={"sex": "M"})
    frame, ax = effects.summary_frame(), effects.plot()
    close(frame[["estimate", "lower", "upper", "pvalue"]], [R["probit"]], 1e-6)
    words = f"{list(frame)} {effects.summary()} {ax.get_xlabel()}"
    assert "odds" not in words.lower()
    assert "OR" not in words
    assert ax.get_xscale() == "linear"
    plt.close(ax.figure)


def test_a_continuation_ratio_matches_vgam():
    res = CLM.from_formula("y ~ np.log(marker) + sex", PATIENTS, family="continuation_ratio", parallel=False).fit()
    effects = res.get_effects({"marker": (1, 2)})
    close(on_log_scale(effects)[:, 0], R["ratio"], 1e-6)
    assert list(effects.summary_frame()["task"]) == ["0/1", "1/2", "2/3"]


@pytest.fixture(scope="module")
def imputed():
    fits = []
    for values in R["pooled"]["values"]:
        data = PATIENTS.copy()
        data.loc[R["pooled"]["rows"], "marker"] = values
        fits.append(fit("np.log(marker) * sex", data))
    return fits


def test_pooled_effects_match_mice(imputed, tmp_path):
    pooled = pool(imputed)
    for own in pooled, saved(pooled, tmp_path):
        close(on_log_scale(own.get_effects({"marker": (1, 2)}, at={"sex": "M"}))[0], R["pooled"]["effect"], 1e-6)
    stacked = pd.concat([own._fitted.source.training.variables() for own in imputed])
    stated = pooled.get_effects({"marker": stacked["marker"].quantile([0.25, 0.75])})
    close(on_log_scale(pooled.get_effects("marker")), on_log_scale(stated))


def test_pooled_marginal_effects_follow_rubins_rules(imputed):
    each, pooled = [own.get_margeff() for own in imputed], pool(imputed).get_margeff()
    values, errors = np.array([own.margeff for own in each]), np.array([own.margeff_se for own in each])
    close(pooled.margeff, values.mean(axis=0))
    close(pooled.margeff_se**2, (errors**2).mean(axis=0) + 1.2 * values.var(axis=0, ddof=1), 1e-10)
    share = 1.2 * values[:, 1, 0].var(ddof=1) / pooled.margeff_se.loc["marker", 0] ** 2
    complete = len(PATIENTS) - 4
    df = 1 / (share**2 / 4 + (complete + 3) / ((complete + 1) * complete * (1 - share)))
    row = pooled.summary_frame().loc[("marker", 0)]
    close(row["ci_upper"] - row["effect"], stats.t.ppf(0.975, df) * row["se"])


def test_a_posterior_gives_credible_intervals(tmp_path):
    model = MtCLM.from_formula("y ~ np.log(marker) + x + w", PATIENTS)
    post = model.fit_bayes(chains=2, draws=400, progress=False)
    effects = post.get_effects({"marker": (1, 2), "x": 1})
    names = [f"{task}.{name}" for name in ("np.log(marker)", "x") for task in ("screening", "severity")]
    expected = np.column_stack([post.params[names], post.conf_int().loc[names]]) * np.log([[2], [2], [np.e], [np.e]])
    close(on_log_scale(effects)[:, :3], expected)
    loaded = saved(post, tmp_path).get_effects({"marker": (1, 2), "x": 1})
    close(on_log_scale(loaded)[:, :3], on_log_scale(effects)[:, :3])
    assert effects.summary_frame()["pvalue"].isna().all()
    assert "95% CrI" in str(effects.summary())
    above, below = (post.predict(PATIENTS.assign(x=PATIENTS["x"] + step)).mean() for step in (1e-5, -1e-5))
    marginal = post.get_margeff("x").summary_frame()
    close(marginal["effect"], (above - below) / 2e-5)
    assert marginal.loc[("x", 3), "ci_lower"] > 0


MODELS = {
    "own formulas": lambda data: fit("x * site + offset(0.1 * x**2)", data, severity="bs(x, 3) + weight"),
    "tree": lambda data: TreeCLM.from_formula(
        "y ~ x * site", data, tasks={"screening": [0, [1, 2, 3]], "invasion": [1, [2, 3]], "spread": [2, 3]}
    ).fit(),
    "partial": lambda data: CLM.from_formula("y ~ x * site", data, parallel="partial").fit(l1=0.01),
    "lasso": lambda data: MtCLM.from_formula("y ~ x * site", data).fit(l1=0.02),
}


@pytest.fixture(scope="module", params=MODELS)
def any_fit(request, study):
    return MODELS[request.param](study)


@settings(max_examples=5)
@given(st.floats(-2, 0), st.floats(0.1, 2), st.sampled_from(["east", "west"]))
def test_an_effect_is_the_change_in_the_linear_predictors(any_fit, start, end, site):
    eta = any_fit.predict({"x": [start, end], "site": [site] * 2, "weight": [80] * 2}, "linpred")
    effects = any_fit.get_effects({"x": (start, end)}, at={"site": site})
    close(on_log_scale(effects)[:, 0], eta.iloc[1] - eta.iloc[0])
    assert list(effects.summary_frame()["task"]) == list(eta.columns)


@pytest.mark.parametrize("options", [{"cov_type": "HC0"}, {"cov_type": "cluster", "cov_kwds": {"groups": "day"}}])
def test_one_unit_of_a_plain_column_is_its_odds_ratio(study, options):
    res = MtCLM.from_formula("y ~ x + smoker", study).fit(**options)
    expected = res.odds_ratios(0.1).iloc[[0, 2, 1, 3]]
    close(res.get_effects({"x": 1, "smoker": None}).summary_frame(0.1)[list(expected)], expected)


def comparisons(effects):
    return list(dict.fromkeys(effects.summary_frame()["comparison"]))


@pytest.mark.parametrize(
    ("right", "changes", "expected"),
    [
        ("C(site, Treatment('west'))", None, ["east vs west", "north vs west"]),
        ("C(site, Sum)", None, ["north vs east", "west vs east"]),
        ("site", {"site": "north"}, ["east vs north", "west vs north"]),
        ("C(year)", {"year": 2018}, ["2015 vs 2018", "2016 vs 2018", "2017 vs 2018"]),
        ("I(age > 60)", None, ["> 60 vs <= 60"]),
        ("np.where(age > 60, 1, 0)", None, ["61 to 84 vs 30 to 60"]),
        ("pd.cut(age, [0, 50, 99])", None, ["(50, 99] vs (0, 50]"]),
        ("I(weight / age > 1.5)", None, ["True vs False"]),
        ("age", {"age": 10}, ["per 10"]),
        ("bs(age, 3)", {"age": [40, 50, 60]}, ["50 vs 40", "60 vs 40"]),
        ("date.dt.dayofyear", {"date": ("2021-02-01", "2021-03-01")}, ["2021-03-01 vs 2021-02-01"]),
    ],
)
def test_comparisons(study, right, changes, expected):
    assert comparisons(fit(right, study).get_effects(changes)) == expected


def test_an_increase_in_a_curve_starts_from_the_held_value(res):
    for at, start in ({}, PATIENTS["age"].median()), ({"age": 40}, 40):
        stated = res.get_effects({"age": (start, start + 10)})
        pd.testing.assert_frame_equal(res.get_effects({"age": 10}, at=at).summary_frame(), stated.summary_frame())


def test_several_held_values_give_rows_of_their_own(res):
    effects = res.get_effects({"marker": (1, 2), "age": (50, 70)}, at={"sex": ["F", "M"]})
    assert comparisons(effects) == ["2 vs 1, sex = F", "2 vs 1, sex = M", "70 vs 50"]
    close(on_log_scale(effects)[2:4], on_log_scale(res.get_effects({"marker": (1, 2)}, at={"sex": "M"})))


def test_equal_quartiles_give_way_to_wider_quantiles(study):
    data = study.assign(rare=study["marker"].where(study["marker"] > 4, 0.0))
    res = fit("rare", data)
    close(on_log_scale(res.get_effects()), on_log_scale(res.get_effects({"rare": (0, data["rare"].quantile(0.95))})))
    assert "95th and 5th percentiles" in str(res.get_effects())


def test_typical_values_follow_the_weights(study):
    counts, right = np.random.default_rng(2).integers(0, 5, len(study)), "x + site + smoker + C(year) + np.log(marker)"
    repeated = study.loc[study.index.repeat(counts)]
    expected = dict(repeated[["x", "marker"]].median()) | dict(repeated[["site", "smoker", "year"]].mode().iloc[0])
    assert typical_row(fit(right, study, weights=counts)._fitted) == expected
    rows = [typical_row(fit(right, study, weights=counts * k, weight_type="sampling")._fitted) for k in (1e-3, 70)]
    assert rows[0] == pytest.approx(rows[1])


def test_a_column_of_one_task_is_described_by_its_rows(study):
    data = study.assign(size=study["weight"].where(study["y"] > 0, 0.0))
    res = fit("x", data, severity="np.log(size)")
    frame, quartiles = res.get_effects().summary_frame(), data["size"][data["y"] > 0].quantile([0.25, 0.75])
    assert frame[["variable", "task"]].to_numpy().tolist() == [["x", "screening"], ["size", "severity"]]
    close(frame["odds_ratio"][1], (quartiles[0.75] / quartiles[0.25]) ** res.params["severity.np.log(size)"])


def test_an_empty_cell_is_unknown_also_after_loading(study, tmp_path):
    with pytest.warns(CollinearityWarning):
        res = fit("site * smoker + cr(x, df=3)", study[(study["site"] != "east") | (study["smoker"] == 0)])
    for own in res, saved(res, tmp_path):
        with pytest.warns(DataWarning, match="Not estimable: 'smoker, 1 vs 0, site = east'"):
            effects = own.get_effects({"smoker": (0, 1), "x": (0, 1)}, at={"site": ["east", "north", "west"]})
        assert effects.summary_frame()["odds_ratio"].isna().tolist() == [True] * 2 + [False] * 6
        assert "not estimable" in str(effects)


def test_variables_without_an_effect_to_tell_are_unknown(study):
    with pytest.warns(CollinearityWarning):
        res = fit("one + I(x - x.mean()) + pd.qcut(age, 2)", study.assign(one=1))
    with pytest.warns(DataWarning, match="Not estimable"):
        effects = res.get_effects()
    assert effects.summary_frame()["odds_ratio"].isna().tolist() == [True] * 4 + [False] * 2
    close(on_log_scale(effects)[4:, 0], res.coef.filter(like="qcut", axis=0).iloc[0])


def test_a_loaded_fit_asks_for_what_it_lacks(res, tmp_path):
    loaded, changes = saved(res, tmp_path), {"age": (50, 70), "marker": (1, 2), "site": None}
    frames = (own.get_effects(changes, at={"sex": "M"}).summary_frame() for own in (res, loaded))
    pd.testing.assert_frame_equal(*frames)
    with pytest.raises(StorageError, match=r"'age': \(from, to\)"):
        loaded.get_effects()
    with pytest.raises(StorageError, match="'marker' depends on it.*at={'sex'"):
        loaded.get_effects(changes)


def test_a_file_of_format_1_has_effects():
    loaded = load(ROOT / "tests" / "fixtures" / "format_1_mtclm.json")
    frame = loaded.get_effects({"CA-125": 10, "sex": None}, at={"age": 70}).summary_frame()
    close(np.log(frame["odds_ratio"][:2]), 10 * loaded.coef.filter(like="CA-125", axis=0).iloc[0])
    assert frame["comparison"].iloc[-1] == "M vs F"


def test_the_table_has_reference_rows_and_labels(res):
    summary = res.get_effects({"site": None, "marker": (1, 2)}, labels={"site": "Centre", "sex": "Sex"}).summary()
    (table,) = summary.tables
    ratio, lower, upper = np.exp(R["default"]["west"][0][:3])
    assert table.header[2:] == ["screening OR (95% CI)", "p", "severity OR (95% CI)", "p"]
    assert table.rows[0] == ["Centre", "east", "reference", "", "reference", ""]
    assert table.rows[2][:4] == ["", "west", f"{ratio:.2f} ({lower:.2f}, {upper:.2f})", "0.002"]
    assert "marker at Sex = M" in " ".join(summary.notes)


def test_a_penalty_gives_point_estimates_of_the_selected(sim_model):
    res = sim_model.fit(l1=0.05)
    effects = res.get_effects()
    frame, summary = effects.summary_frame(), effects.summary()
    assert len(frame) == res.coef.size
    assert frame[["lower", "upper", "pvalue"]].isna().all(axis=None)
    assert [row[0] for row in summary.tables[0].rows] == res.selected_variables()
    assert "CI" not in str(summary)
    refitted = res.refit().get_effects().summary_frame()
    assert refitted["lower"].isna().tolist() == (res.coef == 0).to_numpy().ravel().tolist()


def test_the_forest_draws_the_table(res):
    effects = res.get_effects(["site", "age"], labels={"age": "$age$"})
    ax, frame = effects.plot(), effects.summary_frame()
    labels = ["site: east (reference)", "site: north", "site: west", rf"\$age\$: {frame['comparison'].iloc[-1]}"]
    assert [label.get_text() for label in ax.get_yticklabels()] == labels
    assert ax.get_xscale() == "log"
    for drawn, (_, task) in zip(ax.containers, frame.groupby("task"), strict=True):
        dots, _, (bars,) = drawn
        close(dots.get_xdata(), task["odds_ratio"])
        close(np.array(bars.get_segments())[:, :, 0], task[["lower", "upper"]])
    assert len(res.get_effects().plot(top=1).get_yticklabels()) == 1
    assert "cut off" in footnote(fit("x", PATIENTS).get_effects({"x": 1e4}).plot())
    plt.close("all")


def test_far_values_are_flagged(res):
    assert "outside the training data" in str(res.get_effects({"age": (50, 90)}))
    with pytest.warns(DataWarning, match="far outside"):
        res.get_effects({"age": (50, 900)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"changes": {"Age": (1, 2)}}, "Did you mean 'age'"),
        ({"changes": {"marker": (0, 1)}}, "cannot take marker = 0"),
        ({"changes": {"age": (50, 50)}}, "different values"),
        ({"changes": {"age": (50, np.nan)}}, "not missing"),
        ({"changes": {"age": "ten"}}, "size of an increase"),
        ({"changes": {"age": {50, 60}}}, "must be a pair"),
        ({"changes": {"site": "south"}}, "not among the levels"),
        ({"changes": {"site": ("east", "south")}}, "south"),
        ({"at": {"gender": "F"}}, "'gender' is not a variable"),
        ({"at": {"sex": []}}, "no value"),
        ({"at": "mean"}, "give a dict"),
        ({"labels": {"agee": "Age", "sex": "Sex"}}, "Did you mean 'age'"),
    ],
)
def test_bad_requests(res, options, message):
    with pytest.raises(ValueError, match=message):
        res.get_effects(**options)


def test_no_variables(study):
    effects = fit("1", study).get_effects()
    assert list(effects.summary_frame()) == COLUMNS
    assert effects.summary().tables[0].rows == []
