"""A score describes the predictions that were made, for all the rows that they were made for."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logit
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import LeaveOneOut, TimeSeriesSplit

from mtclm_stats import DataWarning, MtCLM, TreeCLM, compare_models
from mtclm_stats.validation.measures import evaluation_measures
from mtclm_stats.validation.new_data import StudyOptions, score_rows
from tests.helpers import clinic, close, draw_outcome

SCREENING = ["auc", "calibration_intercept", "calibration_slope"]


@pytest.mark.filterwarnings("ignore:The intervals rest on 3")
@pytest.mark.parametrize("by", ["centre", "period"])
def test_drift_between_centres_or_periods_shows(by):
    rng, centre = np.random.default_rng(0), np.arange(3000) // 1000
    x = rng.normal(size=3000) + centre
    data = pd.DataFrame({"x": x, "centre": centre, "y": draw_outcome(rng, x - 0.8 * (centre == 2), x, onset=1)})
    splits = [(np.flatnonzero(centre != k), np.flatnonzero(centre == k)) for k in range(3)]
    options = {"groups": "centre"} if by == "centre" else {"cv": TimeSeriesSplit(2)}
    if by == "period":
        splits = list(options["cv"].split(data))
    risk = pd.concat(
        MtCLM.from_formula("y ~ x", data.iloc[a]).fit().predict(data.iloc[b], "disease") for a, b in splits
    )
    ill = data["y"][risk.index] > 0
    found = MtCLM.from_formula("y ~ x", data).fit().validate(**options)["estimate"]
    close(found[SCREENING[1:]], sm.Logit(ill, sm.add_constant(logit(risk))).fit(disp=0).params, 1e-6)
    if by == "centre":
        close(found["auc"], roc_auc_score(ill, risk), 0.03)  # Ranks leave out the drift between the fits' base rates.


def test_clusters_that_differ_in_risk_do_not_make_noise_look_backwards():
    rng, centre = np.random.default_rng(0), np.arange(1500) // 150
    shared = rng.normal(0, 0.7, 10)[centre]
    model = MtCLM(draw_outcome(rng, shared, shared), rng.normal(size=1500))
    close(model.fit(l1=10.0).validate(groups=centre).loc[["auc", "severity_c_index"]], 0.5)
    close(model.fit().validate(groups=centre)["estimate"][["auc", "severity_c_index"]], 0.5, 0.05)


def test_cases_without_a_severity_column_count_like_unstaged_ones(df):
    new = clinic(seed=1)
    lacking = (new["y"] > 0) & (new.index % 2 == 0)
    data = df.assign(y=df["y"].mask((df["y"] > 0) & (df.index % 9 == 0), 9))
    res = MtCLM.from_formula("y ~ age + marker", data, severity="x", unstaged=9).fit()
    partly, unstaged = new.assign(x=new["x"].mask(lacking)), new.assign(y=new["y"].mask(lacking, 9))
    for method in res.validate, res.evaluate, res.resid_quantile:
        with pytest.warns(DataWarning, match=f"{lacking.sum()} of 240 rows lack a column of a later task"):
            found = method(partly)
        undefined = found.index.isin(["brier", "accuracy", "mae", "kendall_tau"])
        assert found[undefined].isna().all(axis=None)
        close(found[~undefined], method(unstaged)[~undefined])
    close(res.validate(unstaged).loc[SCREENING], res.validate(new).loc[SCREENING])
    for method in res.roc_curve, res.net_benefit, res.calibration, res.calibration_curve, res.screening_performance:
        for rows in partly, new.drop(columns="x"):
            close(method(rows), method(new))
    other = MtCLM.from_formula("y ~ age + marker", data, unstaged=9).fit()
    with pytest.warns(DataWarning), pytest.raises(ValueError, match="different rows"):
        compare_models([res, other], partly)


def test_screening_needs_no_column_of_a_task_among_the_healthy(df):
    tasks = {"screening": [[0, 1], [2, 3]], "kind": [0, 1], "stage": [2, 3]}
    res = TreeCLM.from_formula("y ~ marker", df, tasks, formulas={"kind": "age + offset(x)"}).fit()
    gappy = df.assign(age=df["age"].mask(df.index % 3 == 0), x=df["x"].mask(df.index % 5 == 0))
    close(res.get_prediction(gappy, "disease").summary_frame(), res.get_prediction(df, "disease").summary_frame())
    with pytest.warns(DataWarning, match="later task"):
        close(res.validate(gappy).drop(["brier", "log_loss"]), res.validate(df).drop(["brier", "log_loss"]))
        close(res.roc_curve(gappy, level=3), res.roc_curve(df, level=3))


@pytest.mark.filterwarnings("ignore:.*far outside the training data")
@pytest.mark.parametrize("right", ["sex + site", "age + offset(40 * x)"])
def test_every_threshold_of_the_roc_curve_gives_its_point(df, right):
    res, new = MtCLM.from_formula(f"y ~ {right}", df[:200].assign(x=df["x"] / 40)).fit(), clinic(60, seed=1)
    curve = res.roc_curve(new)
    applied = [res.screening_performance(new, threshold=threshold)[:2] for threshold in curve["threshold"]]
    close(applied, curve[["sensitivity", "specificity"]], 1e-12)


@given(st.integers(0, 1000))
def test_a_rows_contribution_is_the_derivative_in_its_weight(seed):
    data, weights = clinic(40, seed), np.random.default_rng(seed).uniform(0.5, 2, 40)
    res = MtCLM.from_formula("y ~ marker + x", clinic()).fit()
    measures = evaluation_measures(score_rows(res._fitted, data, None, StudyOptions(weights=weights)))
    row = np.arange(40) == seed % 40
    up, down = (res.evaluate(data, weights=weights * (1 + step * row)) for step in (1e-5, -1e-5))
    close([estimate.contributions[row].item() for estimate in measures.values()], (up - down) / 2e-5)


def test_leaving_one_out_has_errors_too(df):
    model = MtCLM.from_formula("y ~ marker", df[:80])
    errors = [
        compare_models([(model, lambda own: own.fit())], cv=cv)["log_loss_se"].item() for cv in (LeaveOneOut(), 5)
    ]
    assert 0.8 < errors[0] / errors[1] < 1.25
