"""validate(new) and the curves. R's numbers come from tests/reference/make_validation.R."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logit
from sklearn import metrics

from mtclm_stats import CLM, DataWarning, MtCLM, TreeCLM, load
from mtclm_stats.validation.measures import concordance
from tests.helpers import clinic, close, reference

R = reference("validation.json")
FORMULA = "y ~ age + np.log(marker) + x"
SEVERITY = ["severity_c_index", "severity_calibration_slope"]


@pytest.fixture(scope="module")
def fit(rand):
    return MtCLM.from_formula("health ~ disea + physlm + lpi", rand[::20]).fit()


@pytest.fixture(scope="module")
def new(rand):
    rows = rand[10::20].reset_index(drop=True)
    return rows.assign(
        w=1 + rows.index % 7 / 2 + rows["health"].cat.codes, stratum=rows.index % 4, unit=rows.index % 24
    )


def test_it_equals_proc_rms_glm_and_clm(fit, new):
    table = fit.validate(new)
    assert list(table.index[:7]) == list(R["validate"]) and list(table.columns) == ["estimate", "lower", "upper"]
    close(table[:7], list(R["validate"].values()), 1e-6)
    close(table["estimate"][:3], R["val_prob"], 1e-4)
    close(table["estimate"][["auc", "brier", "log_loss"]], fit.evaluate(new)[["auc", "brier", "log_loss"]], 1e-12)


@pytest.mark.parametrize("scale", [1, 1e-4, 5000])
def test_a_survey_equals_rs_at_any_scale_of_the_weights(fit, new, scale):
    design = {"weights": scale * new["w"], "weight_type": "sampling", "groups": "unit", "strata": "stratum"}
    table = fit.validate(new, **design)
    errors = (table["upper"] - table["estimate"]) / stats.t.isf(0.025, R["survey"]["df"])
    for name in "calibration_intercept", "calibration_slope", "log_loss":
        close([table["estimate"][name], errors[name]], R["survey"][name], 1e-6)
    close([table["estimate"]["auc"], errors["auc"]], R["survey"]["auc_jackknife"], 1e-4)
    for method in fit.calibration, fit.calibration_curve, fit.net_benefit, fit.roc_curve:
        close(method(new, **design), method(new, **design | {"weights": "w"}))


def test_a_saved_survey_fit_finds_its_design_in_new_rows(new, tmp_path):
    model = MtCLM.from_formula("health ~ disea", new, weights="w", weight_type="sampling")
    res = model.fit(cov_type="survey", cov_kwds={"groups": "unit", "strata": "stratum"})
    res.save(tmp_path / "fit.json")
    loaded = load(tmp_path / "fit.json")
    close(loaded.validate(new), res.validate(new, groups=new["unit"], strata=new["stratum"]))
    close(loaded.calibration(new), res.calibration())
    with pytest.raises(ValueError, match="without new data"):
        loaded.validate()


def test_counts_are_repeated_rows_and_clusters_of_copies_are_one_row(fit, new):
    counts = 1 + new.index.to_numpy() % 3
    for method in fit.validate, fit.calibration, fit.calibration_curve, fit.net_benefit, fit.roc_curve:
        close(method(new, weights=counts), method(new.loc[new.index.repeat(counts)]))
    copies = pd.concat([new] * 3).reset_index(names="patient")
    for method, rows in (fit.validate, ["auc", "brier", "severity_c_index"]), (fit.calibration, slice(None)):
        close(method(copies, groups="patient").loc[rows, "upper"], method(new).loc[rows, "upper"], 1e-3)


@given(st.integers(0, 10_000), st.integers(2, 5), st.integers(1, 3))
def test_concordance_counts_pairs(seed, n_levels, n_folds):
    rng = np.random.default_rng(seed)
    levels, score, weights = np.arange(40) % n_levels, rng.integers(0, 8, 40), rng.uniform(0.1, 3, 40)
    folds = rng.integers(0, n_folds, 40)

    def by_hand(weights):
        pairs = np.outer(weights, weights) * (levels[:, None] > levels) * (folds[:, None] == folds)
        return (pairs * (1 + np.sign(score[:, None] - score)) / 2).sum() / pairs.sum()

    estimate = concordance(levels, score, weights, folds)
    close(estimate.value, by_hand(weights))
    close(
        estimate.contributions,
        [(by_hand(weights * (1 + 1e-6 * row)) - estimate.value) / 1e-6 for row in np.eye(40)],
        1e-6,
    )


TREE = {"screening": [0, [1, 2, 3]], "early": [1, [2, 3]], "late": [2, 3]}
MODELS = {
    "probit": lambda data: MtCLM.from_formula(FORMULA, data, link="probit"),
    "cloglog": lambda data: CLM.from_formula(FORMULA, data, link="cloglog"),
    "continuation ratio": lambda data: CLM.from_formula(FORMULA, data, family="continuation_ratio", parallel=False),
    "offset": lambda data: MtCLM.from_formula("y ~ age + offset(np.log(marker))", data, severity="x"),
    "tree": lambda data: TreeCLM.from_formula(FORMULA, data, tasks=TREE),
}


@pytest.mark.parametrize("kind", MODELS)
def test_any_model_is_calibrated_for_outcomes_that_follow_it(df, kind):
    res = MODELS[kind](df).fit()
    weights = res.predict().to_numpy().T.ravel()
    table = res.validate(pd.concat([df.assign(y=k) for k in range(4)]), weights=weights, weight_type="frequency")
    close(table["estimate"].filter(regex="calibration|observed"), [0, 1, 1, 0, 1], 1e-6)
    ill = df[df["y"] > 0]
    somers = stats.somersd(ill["y"], res.predict(ill, "severity") @ np.arange(3)).statistic
    close(res.validate(df).loc["severity_c_index", "estimate"], (1 + somers) / 2)


def test_unstaged_rows_count_for_screening_and_severity_columns_for_the_staged(df):
    data = df.assign(y=df["y"].mask((df["y"] > 0) & (df.index % 4 == 0), 9))
    data["size"] = data["x"].where(data["y"].between(1, 3))
    res = MtCLM.from_formula("y ~ age + marker", data, severity="size", unstaged=9).fit()
    table = res.validate(data)
    close(table[:3], CLM.from_formula("I(y > 0) ~ age + marker", df).fit().validate(df)[:3], 1e-6)
    close(table.loc[SEVERITY], res.validate(data[data["y"].between(1, 3)]).loc[SEVERITY])
    assert table.loc["brier"].isna().all() and table.drop("brier").notna().all(axis=None)
    with pytest.raises(ValueError, match="Unstaged rows"):
        res.roc_curve(data, level=2)


def test_undefined_measures_are_nan(df):
    model = MtCLM.from_formula(FORMULA, df)
    empty = model.fit(l1=1.0).validate(df)
    assert empty.filter(regex="slope|intercept", axis=0).isna().all(axis=None)
    close(empty["estimate"][-2:], [0, 1])
    close(empty.loc[["auc", "severity_c_index"]], 0.5)
    res = model.fit()
    assert list(res.validate(df[df["y"] == 0]).dropna().index) == ["brier", "log_loss"]
    assert list(res.validate(df[:1])["estimate"].dropna().index) == ["brier", "log_loss", "observed_expected"]
    separated = df.assign(y=(res.predict(df, "disease") > 0.5) * 2)
    close(res.validate(separated).loc["auc"], 1)
    assert res.validate(separated).loc["calibration_slope"].isna().all()
    with pytest.warns(DataWarning, match="separate"):
        assert res.calibration_curve(separated)["observed"].isna().all()
    close(model.fit(l1=1.0).calibration_curve(df).iloc[:, :2], [[(df["y"] > 0).mean()] * 2])


def test_levels_that_the_fit_or_the_new_rows_lack(df):
    with pytest.warns(DataWarning, match="no rows"):
        res = MtCLM.from_formula(FORMULA, df[df["y"] < 3], levels=[0, 1, 2, 3]).fit()
    rows = df[df["y"] != 2]
    table, ill = res.validate(rows), rows[rows["y"] > 0]
    line = sm.Logit(ill["y"] == 3, sm.add_constant(res.predict(ill, "linpred")["severity"])).fit(disp=0)
    close(table.loc["severity_calibration_slope"], [line.params.iloc[1], *line.conf_int().iloc[1]], 1e-6)
    assert table.loc["log_loss", "estimate"] == np.inf


def test_a_case_control_sample_is_weighted_to_a_prevalence(df):
    res, new = MtCLM.from_formula(FORMULA, df).fit(), clinic(seed=1)
    diseased, risk = new["y"] > 0, res.predict(new, "disease")
    weights = np.where(diseased, 0.05 / diseased.mean(), 0.95 / (1 - diseased.mean()))
    line = sm.GLM(diseased, sm.add_constant(logit(risk)), sm.families.Binomial(), var_weights=weights).fit()
    table = res.validate(new, prevalence=0.05)
    close(table["estimate"][1:3], line.params, 1e-6)
    close(table.loc["auc"], res.validate(new).loc["auc"])
    # Everybody is treated at a threshold of 0, and the share of cases was fixed, so nothing is left to chance.
    close(res.net_benefit(new, thresholds=0, prevalence=0.05), [[0.05, 0.05, 0.05, 0.05, 0]])
    rates = res.screening_performance(new, prevalence=0.05)
    close(rates["ppv"], 1 / (1 + 0.95 * (1 - rates["specificity"]) / (0.05 * rates["sensitivity"])))


def test_roc_curves_for_a_level_or_worse(fit, new):
    curve = fit.roc_curve(new, level="fair")
    assert len(curve) == R["fair_or_worse"]["points"] and curve.attrs["event"] == "fair or worse"
    close((curve["sensitivity"] + curve["specificity"] - 1).max(), R["fair_or_worse"]["youden"])
    curve = fit.roc_curve(new)
    false, found, at = metrics.roc_curve(
        new["health"] != "excellent", fit.predict(new, "disease"), drop_intermediate=False
    )
    close(curve, np.column_stack([at, found, 1 - false]))
    close([curve.attrs[key] for key in ("auc", "auc_lower", "auc_upper")], R["validate"]["auc"], 1e-6)


def test_net_benefit_by_hand(fit, new):
    event, risk = new["health"] >= "fair", fit.predict(new)[["fair", "poor"]].sum(axis=1)
    table = fit.net_benefit(new, thresholds=[0.1, 0.2], level="fair")
    for threshold, row in table.iterrows():
        odds, treated = threshold / (1 - threshold), risk >= threshold
        close(row["net_benefit"], (treated & event).mean() - odds * (treated & ~event).mean())
        close(row["upper"] - row["net_benefit"], 1.959964 * stats.sem(treated * np.where(event, 1, -odds)))
        close(row["treat_all"], event.mean() - odds * (1 - event.mean()))


def test_the_smooth_calibration_curve_is_rmss_spline(fit, new):
    close(fit.calibration_curve(new).iloc[[0, -1], 1:], R["smooth_ends"], 1e-6)


def test_the_curve_does_not_swing_where_events_are_absent():
    rng = np.random.default_rng(3)
    x = rng.normal(-7, 4, 800)
    res = CLM(x + rng.logistic(size=800) > 0, x).fit()
    curve = res.calibration_curve()
    assert len(curve.attrs["knots"]) == 3 and (curve["upper"][curve["predicted"] < 0.01] < 0.1).all()


def test_fractional_weights_ask_what_they_are(fit, new):
    with pytest.warns(DataWarning, match="weight_type='sampling'"):
        fit.validate(new, weights="w")


def test_bad_calls_name_the_cause(fit, new):
    cases = [
        (fit.validate, {"alpha": 95}, "alpha"),
        (fit.validate, {"cv": 5}, "leave out the new data"),
        (fit.validate, {"weight_type": "sampling"}, "give weights"),
        (fit.validate, {"weights": 1 + new["unit"], "strata": "stratum"}, "weight_type='sampling'"),
        (fit.validate, {"groups": np.zeros(len(new))}, "at least two"),
        (fit.validate, {"prevalence": 5}, "prevalence"),
        (fit.net_benefit, {"thresholds": [10, 20]}, "0.1 for 10%"),
        (fit.roc_curve, {"level": "excellent"}, "choose from 'good'"),
    ]
    for method, options, words in cases:
        with pytest.raises(ValueError, match=words):
            method(new, **options)
    with pytest.raises(ValueError, match="None of these rows"):
        fit.roc_curve(new[new["health"] != "poor"], level="poor")
