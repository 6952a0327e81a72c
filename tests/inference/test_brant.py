import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mtclm_stats import CLM, InferenceError, MtCLM, MtCLMWarning, SeparationWarning, TreeCLM
from tests.helpers import close
from tests.inference.studies import DESIGN, FORMULA, R, case, sampled, survey


def ill():
    return survey().query("y > 0")


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_links_match_r(link):
    table = MtCLM.from_formula(FORMULA, survey(), link=link).fit().test_proportional_odds()
    close(table["statistic"], R["brant"][link], 1e-5)
    assert table["df"].tolist() == [4, 2, 2, 8]


def test_the_continuation_ratio_and_sandwiches_match_r():
    sequential = CLM.from_formula(FORMULA, survey(), family="continuation_ratio", link="cloglog").fit()
    close(sequential.test_proportional_odds()["statistic"], R["brant"]["continuation"], 1e-5)
    robust = MtCLM.from_formula(FORMULA, survey(), link="probit").fit(cov_type="HC0")
    close(robust.test_proportional_odds()["statistic"], R["brant"]["robust"], 1e-5)
    table, df = sampled().fit(**DESIGN).test_proportional_odds(), R["survey"]["complex"]["severity"]["df"]
    q = table["df"].to_numpy()
    close(table["statistic"], np.array(R["brant"]["survey"]) * (df - q + 1) / (df * q), 1e-5)
    close(table["pvalue"], stats.f.sf(table["statistic"], q, df - q + 1), 1e-12)


def test_each_task_is_tested_on_its_own_rows_and_columns():
    study = case("own formula, unstaged, offset")
    alone = CLM.from_formula("y ~ z + size", study.data.query("0 < y < 9")).fit()
    close(study.model.fit().test_proportional_odds(), alone.test_proportional_odds(), 1e-6)
    data = survey()
    data.loc[data.query("y == 4").index[::2], "y"] = 5
    tree = TreeCLM.from_formula(
        "y ~ x + z", data, tasks={"kind": [0, [1, 2, 3], [4, 5]], "low": [1, 2, 3], "high": [4, 5]}
    )
    with pytest.raises(InferenceError, match="choose task= from 'kind', 'low'"):
        tree.fit().test_proportional_odds()
    for task, rows in ("kind", data.assign(y=np.digitize(data["y"], [1, 4]))), ("low", data.query("0 < y < 4")):
        alone = CLM.from_formula("y ~ x + z", rows).fit()
        close(tree.fit().test_proportional_odds(task), alone.test_proportional_odds(), 1e-6)


def test_an_offset_that_the_slopes_absorb_changes_nothing():
    plain, shifted = (CLM.from_formula(formula, ill()).fit() for formula in ("y ~ x + z", "y ~ x + z + offset(x)"))
    close(shifted.test_proportional_odds(), plain.test_proportional_odds(), 1e-6)


@pytest.mark.parametrize(("levels", "df_rare"), [(3, 0), (4, 1)])
def test_separation_leaves_the_other_slopes(levels, df_rare):
    data = ill().assign(y=lambda own: np.minimum(own["y"], levels))
    data["rare"] = (data["y"] < levels) * (data.index % 5 == 0) * 1.0
    with pytest.warns(SeparationWarning, match=f"'rare' at '{levels - 1}/{levels}'"):
        table = CLM.from_formula("y ~ x + rare", data).fit().test_proportional_odds()
    assert table["df"].tolist() == [levels - 2, df_rare, levels - 2 + df_rare]
    assert table["pvalue"].isna().tolist() == [False, not df_rare, False]
    # The limit of the plain formula, as the separated slope runs off.
    x = np.column_stack([data["x"], data["rare"], np.ones(len(data))])
    levers, risks, slopes = [], [], []
    for k in range(1, levels):
        coef = np.zeros(3)
        for _ in range(22):
            p = stats.logistic.cdf(x @ coef)
            lever = np.linalg.solve(x.T @ (x * (p * (1 - p))[:, None]), x.T)
            coef += lever @ ((data["y"] > k) - p)
        levers, risks, slopes = [*levers, lever[0]], [*risks, p], [*slopes, coef[0]]
    cuts = range(levels - 1)
    matrix = [[levers[k] @ (levers[m] * risks[max(k, m)] * (1 - risks[min(k, m)])) for m in cuts] for k in cuts]
    steps = np.diff(np.eye(levels - 1), axis=0)
    close(table.loc["x", "statistic"], steps @ slopes @ np.linalg.solve(steps @ matrix @ steps.T, steps @ slopes), 1e-5)


def test_complete_separation_at_one_threshold():
    data = ill().query("y < 4")
    data = data.assign(z=data["z"] + 20 * (data["y"] == 3))
    with pytest.warns(SeparationWarning, match="'x', 'z' at '2/3'"):
        assert CLM.from_formula("y ~ x + z", data).fit().test_proportional_odds()["pvalue"].isna().all()


def test_an_indefinite_covariance_gives_no_joint_test(data_dir):
    data = pd.read_csv(data_dir / "hcv.csv").query("Category != '0s=suspect Blood Donor'")
    formula = "Category ~ Age + Sex + ALB + np.log(AST) + np.log(ALT) + np.log(GGT) + np.log(BIL) + CHE"
    res = MtCLM.from_formula(formula, data, levels=sorted(data["Category"].unique())).fit()
    with pytest.warns(MtCLMWarning, match="not positive definite"):
        table = res.test_proportional_odds()
    assert table["pvalue"].isna().tolist() == [False] * 8 + [True] and table["df"].iloc[-1] == 8


def test_models_without_the_assumption(df):
    for model in CLM.from_formula("y ~ x", df, False), MtCLM.from_formula("y ~ 1", df), CLM(df["y"] > 0, df["x"]):
        with pytest.raises(InferenceError, match="parallel slopes, a predictor and at least three levels"):
            model.fit().test_proportional_odds()
