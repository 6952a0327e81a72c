import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mtclm_stats import CLM, InferenceError, MtCLM, MtCLMWarning
from tests.helpers import clinic, close
from tests.inference.studies import case, survey

RIGHT = "age + np.log(marker) + site * x"


@pytest.fixture(scope="module")
def res():
    return MtCLM.from_formula(f"y ~ {RIGHT}", clinic()).fit()


def test_shared_effects_are_wald_tests_of_equality(df):
    res = MtCLM.from_formula("y ~ site + x", df).fit(cov_type="HC0")
    equal = [f"screening.{name} = severity.{name}" for name in res.coef.index]
    table = res.test_shared_effects()
    for row, constraints in ("site", equal[:2]), ("x", equal[2:]), ("(joint)", equal):
        test = res.wald_test(", ".join(constraints))
        close(table.loc[row], [test.statistic, len(constraints), test.pvalue])


@pytest.mark.parametrize(
    "name",
    [
        "bse",
        "pvalues",
        "conf_int",
        "cov_params",
        "odds_ratios",
        "get_prediction",
        "test_shared_effects",
        "test_proportional_odds",
        "wald_test_terms",
    ],
)
def test_penalised_fits_point_to_refit_and_bootstrap(res, name):
    with pytest.raises(InferenceError, match=r"refit\(\).*bootstrap\(\)"):
        getattr(res.model.fit(l1=0.01), name)()


def test_redundant_and_contradictory_constraints(res):
    twice = res.wald_test("screening.x = 0, 2 * screening.x = 0")
    close([twice.df_denom, twice.pvalue], [1, res.pvalues["screening.x"]], 1e-12)
    with pytest.raises(ValueError, match="contradict"):
        res.wald_test("screening.x = 0, screening.x = 1")


def test_a_joint_test_does_not_depend_on_units(df):
    def test(data):
        return (
            MtCLM.from_formula("y ~ age + x", data)
            .fit()
            .wald_test("screening.age = 0, screening.x = 0, severity.x = 0")
        )

    plain, extreme = test(df), test(df.assign(age=df["age"] * 1e9, x=df["x"] * 1e-9))
    close([extreme.statistic, extreme.df_denom], [plain.statistic, 3], 1e-6)


@pytest.mark.parametrize("use_t", [False, True])
def test_clusters_limit_the_constraints(df, use_t):
    model = MtCLM.from_formula("y ~ age + marker + x + sex", df)
    with pytest.warns(MtCLMWarning, match="only 4 clusters"):
        res = model.fit(cov_type="cluster", cov_kwds={"groups": df.index % 4}, use_t=use_t)
    for method in res.test_shared_effects, res.test_proportional_odds:
        with pytest.warns(MtCLMWarning, match=r"'\(joint\)' is not valid.*4 clusters can test at most 3"):
            table = method()
        assert table["pvalue"].isna().tolist() == [False] * 4 + [True] and table["df"].iloc[-1] == 4
    assert 0 <= res.wald_test(np.eye(11)[:3]).pvalue < 1
    with pytest.warns(MtCLMWarning, match="4 clusters"):
        assert np.isnan(res.wald_test(np.eye(11)[:4]).pvalue)


def test_a_singular_sandwich_gives_nan():
    """Two columns that vary in one cluster only have no score there, so their errors mirror the threshold's."""
    data = survey().assign(y=lambda own: np.minimum(own["y"], 1))
    data = data.assign(a=(data["cluster"] == 4) * 1.0, b=(data["cluster"] == 5) * 1.0)
    res = CLM.from_formula("y ~ a + b", data).fit(cov_type="cluster", cov_kwds={"groups": "cluster"})
    with pytest.warns(MtCLMWarning, match="singular"):
        assert np.isnan(res.wald_test("a = 0, b = 0").pvalue)
    with pytest.warns(MtCLMWarning, match="not valid"):
        assert np.isnan(res.t_test("a = b").pvalue)


def test_a_fraction_is_never_taken_for_a_threshold(df):
    res = CLM.from_formula("y ~ x", df).fit()
    for text in "x = 1/2", "1/2 * x = 0", "x - 1/2 = 0", "1/2 = 2/3":
        with pytest.raises(ValueError, match="both a number and the name.*backticks"):
            res.t_test(text)
    for text, value in {"x = 1 / 2": 0.5, "x = 1/4": 0.25, "x = 1/25": 0.04, "x = 11/2": 5.5, "x = 1/2.5": 0.4}.items():
        close(res.t_test(text).tvalue, (res.params["x"] - value) / res.bse["x"], 1e-10)
    close(res.t_test("1/2 = 0, 2/3").pvalue, res.pvalues[["1/2", "2/3"]], 1e-12)
    for text in "2/3 - 1/2 = 1", "`2/3` = `1/2` + 1":
        close(res.t_test(text).effect, res.params["2/3"] - res.params["1/2"], 1e-12)
    with pytest.raises(ValueError, match="cannot be read"):
        res.t_test("x = 1 / 0")


def test_a_number_is_never_taken_for_a_column(df):
    res = CLM(df["y"], pd.DataFrame(df[["x", "age", "marker"]].to_numpy())).fit()
    with pytest.raises(ValueError, match="'0' is both"):
        res.t_test("1 = 0")
    close(res.t_test("`1` = 0.0").pvalue, res.pvalues["1"], 1e-12)
    close(res.t_test("`1` = 10").tvalue, (res.params["1"] - 10) / res.bse["1"], 1e-8)


def test_every_form_of_constraint(res):
    expected = res.t_test("severity.x - 2 * screening.np.log(marker) = 1").tvalue
    named = pd.Series({"severity.x": 1, "screening.np.log(marker)": -2})
    for given in (named, 1), (named.to_frame().T, [1]), (named.reindex(res.params.index, fill_value=0).to_numpy(), 1):
        close(res.t_test(given).tvalue, expected, 1e-12)
    close(res.wald_test({"severity.x": 1}).pvalue, res.wald_test(["severity.x = 1"]).pvalue, 1e-12)
    for given in "severity.x2 = 0", "p0_", pd.Series({"other": 1}), [1, 2], "severity.x * severity.age = 0", None:
        with pytest.raises(ValueError, match="cannot be read"):
            res.t_test(given)


def test_terms_and_shared_effects_in_a_tree():
    res = case("tree").model.fit(cov_type="HC0")
    shared, terms = res.test_shared_effects(), res.wald_test_terms().table
    assert list(terms.index) == ["ill.x", "kind.x", "stage.x", "x", "ill.z", "stage.z", "z"]
    for table, row, pairs in [
        (shared, "x", [("ill.x", "kind.x"), ("ill.x", "stage.x")]),
        (shared, "kind.x", [("ill.x", "kind.x")]),
        (shared, "stage.(joint)", [("ill.x", "stage.x"), ("ill.z", "stage.z")]),
        (shared, "(joint)", [("ill.x", "kind.x"), ("ill.x", "stage.x"), ("ill.z", "stage.z")]),
        (terms, "z", [("ill.z", None), ("stage.z", None)]),
    ]:
        contrast = np.array([(res.params.index == a) * 1.0 - (res.params.index == b) for a, b in pairs])
        effect = contrast @ res.params
        statistic = effect @ np.linalg.solve(contrast @ res.cov_params().to_numpy() @ contrast.T, effect)
        close(table.loc[row, ["statistic", "pvalue"]], [statistic, stats.chi2.sf(statistic, len(pairs))])


def test_a_column_of_one_task_is_not_compared():
    res = case("own formula, unstaged, offset").model.fit()
    table = res.test_shared_effects()
    assert list(table.index) == ["z", "(joint)"]
    close(table["pvalue"], res.t_test("screening.z = severity.z").pvalue, 1e-12)
    with pytest.raises(ValueError, match="cannot be read"):
        res.t_test("screening.size = 0")
