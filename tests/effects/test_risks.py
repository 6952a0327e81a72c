"""get_risks, lists in at=, and plot_effect. R's numbers come from tests/reference/make_reports.R."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

from mtclm_stats import CLM, InferenceError, MtCLM, TreeCLM, load, pool
from tests.helpers import close, jacobian, reference, textbook_probabilities
from tests.plotting.pictures import TREE, assert_readable, band_limits, imputations, legend

R = reference("reports.json")["risks"]
Z = stats.norm.isf(0.025)


def test_a_survey_equals_svypredmeans(rand):
    rows = rand[10::20].reset_index(drop=True)
    rows = rows.assign(
        w=1 + rows.index % 7 / 2 + rows["health"].cat.codes, stratum=rows.index % 4, unit=rows.index % 24
    )
    model = MtCLM.from_formula("health ~ disea + lpi + idp", rows, weights="w", weight_type="sampling")
    frame = (
        model.fit(cov_type="survey", cov_kwds={"groups": "unit", "strata": "stratum"}).get_risks("idp").summary_frame()
    )
    risk, t = np.array(R["estimate"]), stats.t.isf(0.025, R["df"])
    close(frame["risk"], risk, 1e-6)
    close(frame["risk_upper"], expit(logit(risk) + t * np.array(R["se"]) / (risk * (1 - risk))), 1e-6)
    for name, back in ("difference", np.array), ("ratio", np.exp):
        value, error = R["log_ratio" if name == "ratio" else name]
        close(frame.filter(like=name).loc[1], back(value + np.array([0, -t, t]) * error), 1e-6)
    close(frame.iloc[0, 3:], [0, np.nan, np.nan, 1, np.nan, np.nan], equal_nan=True)


@pytest.mark.parametrize("level", [1, 2, 3])
def test_errors_equal_finite_differences(df, level):
    res = MtCLM.from_formula("y ~ x + age", df).fit()

    def risks(params):
        rows = [df[["x", "age"]].assign(x=value) for value in (-1, 2)]
        low, high = (textbook_probabilities(x, params)[:, level:].sum(axis=1).mean() for x in rows)
        return np.array([logit(high), high - low, np.log(high / low)])

    gradients = jacobian(risks, res.params)
    upper = risks(res.params) + Z * np.sqrt(np.diag(gradients @ res.cov_params().to_numpy() @ gradients.T))
    found = res.get_risks({"x": [-1, 2]}, level=level).summary_frame().loc[2]
    close([logit(found["risk_upper"]), found["difference_upper"], np.log(found["ratio_upper"])], upper, 1e-6)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("kind", ["tree", "probit", "lasso", "posterior"])
def test_each_risk_is_a_mean_of_predictions(df, kind):
    formula = "y ~ site * sex + np.log(marker) + offset(0.1 * x)"
    res = {
        "tree": lambda: TreeCLM.from_formula(formula, df, tasks=TREE).fit(),
        "probit": lambda: CLM.from_formula(formula, df, link="probit").fit(),
        "lasso": lambda: MtCLM.from_formula(formula, df).fit(l1=0.01),
        "posterior": lambda: MtCLM.from_formula(formula, df).fit_bayes(),
    }[kind]()
    for level in 1, 2, 3:
        frame = res.get_risks(
            {"site": None, "sex": pd.array(["M", "F"])}, level=level, at={"marker": 2}
        ).summary_frame()
        rows = [df.assign(site=site, sex=sex, marker=2) for site, sex in frame.index]
        close(frame["risk"], [res.predict(one).loc[:, level:].sum(axis=1).mean() for one in rows])
        assert frame.index[0] == ("east", "M") and frame["risk_lower"].isna().all() == (kind == "lasso")


def test_imputations_follow_rubins_rules(df):
    members = [MtCLM.from_formula("y ~ x + sex", data).fit() for data in imputations(df)]
    each = pd.DataFrame([res.get_risks("sex", level=2).summary_frame().loc["M"] for res in members])
    found = pool(members).get_risks("sex", level=2).summary_frame().loc["M"]
    close(found[["risk", "difference"]], each[["risk", "difference"]].mean())
    assert found["difference_upper"] - found["difference"] > (each["difference_upper"] - each["difference"]).mean()


def test_refusals(df, tmp_path):
    df["size"] = df["x"].where(df["y"] > 0)
    res = MtCLM.from_formula("y ~ age + sex", df, severity="size + sex").fit()
    for call, message in (
        (lambda: res.get_risks("age"), "State its values"),
        (lambda: res.get_risks({"sex": ["F", "X"]}), "cannot take"),
        (lambda: res.get_risks("sex", at={"age": [50, 60]}), "one value for each"),
        (lambda: res.get_risks("sex", level=2), "Hold it at one value"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    assert "outside the training" in str(res.get_risks({"age": [50, 120]}))
    assert res.get_risks("sex", level=2, at={"size": 0}).summary_frame()["risk"].notna().all()
    with pytest.warns(UserWarning, match="olumn"):
        sparse = MtCLM.from_formula("y ~ sex * site", df[(df["sex"] == "F") | (df["site"] != "west")]).fit()
    with pytest.raises(InferenceError, match="cannot be estimated"):
        sparse.get_risks("sex")


def test_lists_in_at_give_each_values_effects_and_lines(df):
    res = MtCLM.from_formula("y ~ x * sex + age", df).fit()
    both = res.get_margeff("x", at={"sex": ["F", "M"], "age": 50})
    assert both.margeff.index.names == ["sex", "variable"]
    assert [table.title for table in both.summary().tables] == ["sex = F", "sex = M"]
    for sex in "F", "M":
        close(both.summary_frame().loc[sex], res.get_margeff("x", at={"sex": sex, "age": 50}).summary_frame())
    ax = res.plot_probabilities("x", at={"sex": ["F", "M"], "age": 50}, which="disease")
    assert legend(ax) == ["sex = F", "sex = M"]
    for line, sex in zip(ax.lines, "FM", strict=True):
        close(line.get_ydata(), res.predict(pd.DataFrame({"x": line.get_xdata(), "sex": sex, "age": 50}), "disease"))


def test_the_effect_curve_is_get_effects_along_the_variable(df, tmp_path):
    res = MtCLM.from_formula("y ~ cr(age, df=3, constraints='center') * sex", df, severity="x + age").fit()
    options = {"reference": 55, "at": {"sex": ["F", "M"]}, "values": [45, 60, 70]}
    frame = res.get_effects({"age": [55, 45, 60, 70]}, at=options["at"]).summary_frame()
    res.save(tmp_path / "fit.json")
    for ax in res.plot_effect("age", **options), load(tmp_path / "fit.json").plot_effect("age", **options):
        assert legend(ax) == [f"{task}, sex = {sex}" for sex in "FM" for task in ("screening", "severity")]
        men = frame[frame["comparison"].str.endswith("M") & (frame["task"] == "screening")]
        close(ax.lines[2].get_ydata(), men["odds_ratio"])
        close(band_limits(ax.collections[2], [45, 60, 70]), men[["lower", "upper"]])
    ax = res.plot_effect("x")
    assert_readable(ax)
    assert (
        legend(ax) == ["severity"]
        and ax.get_yscale() == "log"
        and f"{df['x'][df['y'] > 0].median():.3g}" in ax.get_ylabel()
    )
    with pytest.raises(ValueError, match="get_effects"):
        res.plot_effect("sex")
