import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn import metrics

from mtclm_stats import CLM, CrossingWarning, DataWarning, MtCLM, datasets
from tests.helpers import clinic, close, textbook_probabilities

KINDS = ["prob", "cumprob", "severity", "linpred", "disease", "class", "mean"]


@pytest.fixture(scope="module")
def res():
    return MtCLM.from_formula("y ~ center(age) + np.log(marker) + bs(x, 4) + site", clinic()).fit()


def test_every_kind_follows_the_model(res, df):
    prob = textbook_probabilities(res.model.exog, res.params)
    expected = [
        prob,
        prob.cumsum(1),
        prob[:, 1:] / (1 - prob[:, :1]),
        res.model.exog @ res.coef.to_numpy(),
        1 - prob[:, 0],
        prob.argmax(1),
        prob @ np.arange(4),
    ]
    for which, values in zip(KINDS, expected):
        close(res.predict(df, which), values, 1e-12)
        close(res.predict(which=which), values, 1e-12)


def test_columns_are_matched_by_name(res, df):
    close(res.predict(df.drop(columns="y").assign(extra="?").iloc[:, ::-1]), res.predict(df), 0)
    arrays = MtCLM(df["y"], df[["age", "x"]]).fit()
    for new in df[["x", "age"]], df[["age", "x"]].to_numpy():
        close(arrays.predict(new), arrays.predict())
    close(arrays.evaluate(df), arrays.evaluate(df[["age", "x"]].to_numpy(), df["y"]))
    with pytest.raises(ValueError, match="2 predictors"):
        arrays.predict(np.ones((4, 3)))


@pytest.mark.parametrize("which", KINDS)
def test_one_row_some_levels_and_no_rows(res, df, which):
    for row in df.iloc[3].to_dict(), df.iloc[3], df.iloc[[3]], [df.iloc[3].to_dict()]:
        close(res.predict(row, which), res.predict(df, which).iloc[[3]], 1e-12)
    west = df[df["site"] == "west"].astype({"site": "category"})
    close(res.predict(west, which), res.predict(df, which).loc[west.index], 1e-12)
    assert res.predict(df[:0], which).shape == res.predict(df, which)[:0].shape


def test_unseen_levels_and_splines_out_of_range(res, df):
    with pytest.raises(ValueError, match="site has the value 'West'.*Did you mean 'west'"):
        res.predict(df.assign(site="West"))
    with pytest.raises(ValueError, match=r"bs\(x, 4\).*such as 99.*upper_bound"):
        res.predict(df.assign(x=99))


@pytest.mark.parametrize("which", KINDS)
def test_incomplete_rows_stay_in_place(res, df, which):
    new = df[:4].assign(x=[0, np.nan, 0, 0], site=["east", "east", None, "west"]).set_axis(list("aabc"))
    out = pd.DataFrame(res.predict(new, which))
    assert list(out.index) == list("aabc") and out.isna().all(axis=1).tolist() == [False, True, True, False]
    close(out.iloc[[0, 3]], pd.DataFrame(res.predict(new.iloc[[0, 3]], which)))
    assert pd.DataFrame(res.predict({"age": None, "marker": 1, "x": 0, "site": "east"}, which)).isna().all(axis=None)


@pytest.mark.mostly_slow
@pytest.mark.filterwarnings("ignore::mtclm_stats.CrossingWarning", "ignore:.*far outside the training data")
@pytest.mark.parametrize("build", [MtCLM, CLM, lambda y, x: CLM(y, x, False)])
@given(
    st.lists(
        st.floats(allow_nan=False, allow_infinity=False) | st.sampled_from([-1e3, 1e3, 1.7e308, -1.7e308]),
        min_size=2,
        max_size=2,
    )
)
def test_probabilities_are_valid_for_any_finite_input(build, row):
    df = clinic()
    res = build(df["y"], df[["marker", "x"]].to_numpy() / 10).fit(ridge=0.01)
    for which in "prob", "severity":
        prob = res.predict(np.array([row]), which).to_numpy()
        assert ((prob >= 0) & (prob <= 1)).all()
        close(prob.sum(), 1, 1e-12)


def test_crossing_curves_are_counted_warned_of_and_repaired():
    sim = datasets.make_scenario("almost_inverse", n=200, p=10)
    res = CLM.from_formula("y ~ .", sim.train, parallel=False).fit(l1=0.01)
    count = (np.diff(res.thresholds.to_numpy() - res.predict(which="linpred").to_numpy()) < 0).any(axis=1).sum()
    assert count > 0 and dict(res.summary().facts)["Rows with crossing"] == str(count)
    with pytest.warns(CrossingWarning, match=f"in {count} of 200 rows"):
        prob = res.predict()
    assert (prob >= 0).all(axis=None)
    close(prob.sum(axis=1), 1, 1e-12)


def test_evaluate_matches_scikit_learn_and_scipy():
    res, new = (
        MtCLM.from_formula("y ~ marker + x + site", clinic()).fit(),
        clinic(seed=1).round(1).query("marker > 0"),
    )
    y, prob, label = new["y"], res.predict(new), res.predict(new, "class")
    called = prob[0] < 0.5
    expected = {
        "auc": metrics.roc_auc_score(y > 0, 1 - prob[0]),
        "f1": metrics.f1_score(y > 0, called),
        "f1_healthy": metrics.f1_score(y == 0, ~called),
        "accuracy": metrics.accuracy_score(y, label),
        "mae": metrics.mean_absolute_error(y, label),
        "kendall_tau": stats.kendalltau(y, label).statistic,
        "log_loss": metrics.log_loss(y, prob),
        "brier": ((prob - pd.get_dummies(y)) ** 2).sum(axis=1).mean(),
    }
    pd.testing.assert_series_equal(res.evaluate(new), pd.Series(expected), atol=1e-12, rtol=0)
    close(res.pred_table(new), metrics.confusion_matrix(y, label))
    called = prob[0] < 0.3
    rates = [
        metrics.recall_score(y > 0, called),
        metrics.recall_score(y == 0, ~called),
        metrics.precision_score(y > 0, called),
        metrics.precision_score(y == 0, ~called),
    ]
    close(res.screening_performance(new, threshold=0.7), rates)


def test_evaluate_says_what_it_cannot_score(res, df):
    assert np.isnan(res.evaluate(df[df["y"] > 0])["auc"])
    with pytest.warns(DataWarning, match="2 of 240"):
        close(res.evaluate(df.assign(y=df["y"].mask(df.index < 2))), res.evaluate(df[2:]))
    with pytest.raises(ValueError, match="'y', for the outcome"):
        res.evaluate(df.drop(columns="y"))


def test_residuals_and_calibration_tell_a_right_model_from_a_wrong_one():
    data = clinic(8000)
    right, wrong = (
        MtCLM.from_formula(f"y ~ age + x + site + {term}", data).fit() for term in ("np.log(marker)", "sex")
    )
    residuals = right.resid_quantile()
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    assert (
        abs(residuals.corr(np.log(data["marker"]))) < 0.03 < 0.2 < wrong.resid_quantile().corr(np.log(data["marker"]))
    )
    table = right.calibration(bins=5, level=2)
    assert table["n"].tolist() == [1600] * 5
    close(table["observed"], table["predicted"], 0.03)
    interval = stats.binomtest(round(table["observed"][0] * 1600), 1600).proportion_ci(method="wilson")
    close(table.loc[0, ["lower", "upper"]], interval)
