"""accuracy, and validate's level=, by= and summary. R's numbers come from tests/reference/make_reports.R."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logit
from sklearn.metrics import roc_auc_score

from mtclm_stats import MtCLM, ValidationWarning
from tests.helpers import clinic, close, reference

R = reference("reports.json")
SURVEY = {"weights": "w", "weight_type": "sampling", "groups": "unit", "strata": "stratum"}


@pytest.fixture(scope="module")
def fit(rand):
    return MtCLM.from_formula("health ~ disea + physlm + lpi", rand[::20]).fit()


@pytest.fixture(scope="module")
def new(rand):
    rows = rand[10::20].reset_index(drop=True)
    codes = rows["health"].cat.codes
    return rows.assign(w=1 + rows.index % 7 / 2 + codes, stratum=rows.index % 4, unit=rows.index % 24, ill=codes > 0)


@pytest.fixture(scope="module")
def smooth():
    return MtCLM.from_formula("y ~ age + np.log(marker) + x", clinic()).fit()


def test_at_a_threshold_it_equals_rs_wilson_intervals(fit, new):
    table = fit.accuracy(new, threshold=0.45)
    assert list(table.index) == ["threshold", "sensitivity", "specificity", "ppv", "npv"]
    close(table[1:], R["at_threshold"])


def test_at_a_stated_rate_it_is_within_procs_resampling_error(fit, new):
    close(fit.accuracy(new, sensitivity=0.8).loc["specificity", ["lower", "upper"]], R["specificity_at_80"], 0.02)
    close(fit.accuracy(new, specificity=0.9).loc["sensitivity", ["lower", "upper"]], R["sensitivity_at_90"], 0.02)


@pytest.mark.slow
@given(st.floats(0.02, 0.98), st.sampled_from(["sensitivity", "specificity"]), st.integers(1, 50), st.integers(1, 3))
def test_a_stated_rate_is_reached_at_the_least_cost(smooth, target, stated, seed, level):
    new = clinic(80, seed).assign(w=np.arange(80) % 3 + 1)
    options = {"level": level, "weights": "w"}
    table, curve = smooth.accuracy(new, **{stated: target}, **options), smooth.roc_curve(new, **options)
    other = "specificity" if stated == "sensitivity" else "sensitivity"
    assert table.loc[stated, "estimate"] >= target - 1e-12
    close(table.loc[other, "estimate"], curve.loc[curve[stated] >= target - 1e-12, other].max())
    again = smooth.accuracy(new, threshold=table.loc["threshold", "estimate"], **options)
    close(table["estimate"][1:], again["estimate"][1:], equal_nan=True)
    assert not (table["lower"] > table["estimate"]).any() and not (table["upper"] < table["estimate"]).any()
    close(table, smooth.accuracy(new.loc[new.index.repeat(new["w"])], level=level, **{stated: target}), equal_nan=True)


def test_predictive_values_at_a_prevalence_keep_the_doubt_of_a_perfect_specificity(fit, new):
    risk = fit.predict(new, "disease")
    table = fit.accuracy(new, threshold=risk[~new["ill"]].max() + 1e-9, prevalence=0.01)
    sensitivity, specificity = table.loc["sensitivity", "estimate"], table.loc["specificity", "lower"]
    worst = 0.01 * sensitivity / (0.01 * sensitivity + 0.99 * (1 - specificity))
    close(table.loc["ppv"], [1, worst, 1])


def test_calibration_in_the_large_equals_glm_and_survey(fit, new):
    table = fit.validate(new)
    assert list(table.index[-2:]) == ["calibration_in_the_large", "observed_expected"]
    close(table.loc["calibration_in_the_large"], R["calibration_in_the_large"], 1e-6)
    value, error = R["survey_log_observed_expected"]
    limits = value + np.array([0, -1, 1]) * stats.t.isf(0.025, 20) * error
    close(np.log(fit.validate(new, **SURVEY).loc["observed_expected"]), limits, 1e-6)


def test_a_level_or_worse(fit, new):
    table = fit.validate(new, level="fair")
    event, risk = new["health"] >= "fair", fit.predict(new)[["fair", "poor"]].sum(axis=1)
    line = sm.Logit(event, sm.add_constant(logit(risk))).fit(disp=0)
    close(table.loc["auc", "estimate"], roc_auc_score(event, risk.round(12)))
    close(table[1:3], np.column_stack([line.params, line.conf_int()]), 1e-6)
    close(table[3:7], fit.validate(new)[3:7])
    close(fit.validate(new, level="good"), fit.validate(new))


@pytest.mark.parametrize("method", ["validate", "accuracy"])
@pytest.mark.parametrize("design", [{}, SURVEY], ids=["independent", "survey"])
def test_each_subgroup_is_a_subset(fit, new, method, design):
    new = new.assign(arm=pd.Categorical(np.where(new["idp"], "b", "a"), ["b", "a", "unused"]))
    table = getattr(fit, method)(new, by="arm", **design)
    assert table.index.names == ["arm", "measure"] and list(table.index.unique(0)) == ["b", "a"]
    for arm in "a", "b":
        close(table.loc[arm], getattr(fit, method)(new, subset=new["arm"] == arm, **design), equal_nan=True)


def test_the_summary_has_the_rows_and_events_and_exports(fit, new):
    table = fit.validate(new, by="idp", labels={"idp": ("Plan", {1: "=own & <b>"})}, **SURVEY)
    summary, own = table.summary(), new[new["idp"] == 1]
    facts = dict(summary.facts)
    assert (facts["Rows"], facts["Events"], facts["Clusters"]) == (str(len(new)), str(new["ill"].sum()), "24")
    assert summary.tables[1].title == f"Plan: =own & <b> ({len(own)} rows, {own['ill'].sum()} events)"
    assert "{:.3f} ({:.3f}, {:.3f})".format(*table.iloc[0]) in summary.as_text()
    assert (
        "&lt;b&gt;" in summary.as_html() and r"\&" in summary.as_latex() and "Observed / expected" in summary.as_csv()
    )


def test_bad_requests(fit, new):
    for options, message in (
        ({"threshold": 0.3, "sensitivity": 0.9}, "give one of them"),
        ({"sensitivity": 90}, "below 1"),
        ({"level": "excellent"}, "choose from"),
        ({"by": "lip"}, "not a column"),
        ({"by": np.arange(len(new))}, "pd.cut"),
        ({"by": new["idp"].where(new["ill"])}, "missing"),
        ({"treshold": 0.3}, "Unknown option"),
    ):
        with pytest.raises(ValueError, match=message):
            fit.accuracy(new, **options)
    with pytest.warns(ValidationWarning, match="all of one kind"):
        assert fit.accuracy(new[new["ill"]], sensitivity=0.9).isna().all(axis=None)
