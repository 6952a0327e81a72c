"""Score tests of single markers."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats
from statsmodels.stats.multitest import multipletests

from mtclm_stats import CLM, DataError, InferenceError, MtCLM, TreeCLM
from tests.helpers import close, reference


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_each_task_has_the_p_values_of_raos_test_in_r(link):
    expected = reference("univariate.json")
    data = pd.DataFrame(expected["data"])
    model = MtCLM.from_formula("y ~ age + a + b + I(b**2) + site", data, unpenalized="age", weights="w", link=link)
    table = model.test_univariate().summary_frame().loc[["a", "b", "site"]]
    total = 0
    for task, pvalues in expected[link].items():
        close(table[f"{task}_pvalue"] / pvalues, 1, 1e-5)
        close(table[f"{task}_qvalue"], multipletests(pvalues, method="fdr_bh")[1], 1e-6)
        total += stats.chi2.isf(pvalues, [1, 2, 2])
    close(table["pvalue"], stats.chi2.sf(total, [2, 4, 4]), 1e-6)
    assert table["screening_coef"].isna().tolist() == [False, True, True]


@pytest.mark.parametrize(
    "build",
    [
        MtCLM,
        CLM,
        lambda y, x: CLM(y, x, parallel=False),
        lambda y, x: CLM(y, x, family="continuation_ratio"),
        lambda y, x: TreeCLM(y, x, {"screening": [0, [1, 2, 3]], "kind": {"A": 1, "B": 2, "C": 3}}),
    ],
)
def test_a_weak_effect_has_nearly_the_likelihood_ratio_and_the_estimate(build):
    rng = np.random.default_rng(0)
    x = rng.normal(5, 3, size=(20_000, 1))
    model = build(np.digitize(0.01 * x[:, 0] + rng.logistic(size=len(x)), [-1, 0, 1]), x)
    res, row = model.fit(), model.test_univariate().summary_frame().iloc[0]
    close(stats.chi2.isf(row["pvalue"], res.df_model) / (2 * (res.llf - res.llnull)), 1, 0.01)
    if res.coef.shape[1] == 1:
        close(row["coef"], res.coef.iloc[0, 0], 1e-4)


@given(st.integers(0, 1000))
def test_a_markers_test_ignores_the_others_and_its_units(seed):
    rng = np.random.default_rng(seed)
    y, x = np.arange(60) % 4, rng.normal(size=(60, 5))
    whole = MtCLM(y, x).test_univariate().summary_frame().iloc[3]
    alone = MtCLM(y, 1e4 * x[:, [3]] + 7).test_univariate().summary_frame().iloc[0]
    close(whole.filter(like="pvalue"), alone.filter(like="pvalue"))
    close(whole.filter(like="coef"), 1e4 * alone.filter(like="coef"))


def test_an_array_read_in_blocks_gives_the_frames_table(monkeypatch):
    rng = np.random.default_rng(0)
    data, x = pd.DataFrame({"y": np.arange(90) % 3, "age": rng.normal(size=90)}), rng.poisson(0.5, (90, 30)) * 1.0
    frame = data.join(pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(30)]))
    expected = MtCLM.from_formula("y ~ .", frame, unpenalized="age").test_univariate().summary_frame()
    monkeypatch.setattr("mtclm_stats.models.univariate._CELLS", 700)
    for array in x, sparse.csc_array(x):
        found = MtCLM.from_formula("y ~ age", [data, array], unpenalized="age").test_univariate().summary_frame()
        pd.testing.assert_frame_equal(found, expected)


def test_what_cannot_be_tested_is_missing_and_costs_no_q_value(df):
    df = df.assign(twice=2 * df["age"], size=df["x"].where(df["y"] > 0))
    model = MtCLM.from_formula("y ~ age + twice + marker", df, severity="size", unpenalized="age")
    table = model.test_univariate().summary_frame()
    assert table.loc["twice"].isna().all() and np.isnan(table.loc["size", "screening_pvalue"])
    close(table.loc["size", "pvalue"], table.loc["size", "severity_pvalue"])
    close(table.loc["marker", "screening_qvalue"], table.loc["marker", "screening_pvalue"])
    with pytest.raises(DataError, match="no markers"):
        MtCLM.from_formula("y ~ age", df, unpenalized="age").test_univariate()


def test_the_summary_and_the_figures(sim_model):
    tests = sim_model.test_univariate()
    table = tests.summary_frame()
    best = table["pvalue"].idxmin()
    assert tests.summary(labels={best: "Best"}).tables[0].rows[0][0] == "Best"
    found = table[table["qvalue"] < 0.05]
    spreads = pd.Series(sim_model.exog.std(axis=0), sim_model.exog_names)[found.index]
    close(tests.plot().collections[1].get_offsets(), found[["screening_coef", "severity_coef"]].mul(spreads, axis=0))
    volcano = tests.plot("severity").collections[1].get_offsets()
    close(volcano[:, 1], -np.log10(table["severity_pvalue"][table["severity_qvalue"] < 0.05]))


def test_adjusting_terms_whose_curves_cross_are_refused(pdac):
    with pytest.raises(InferenceError, match="curves cross"):
        CLM.from_formula("stage ~ .", pdac, parallel=False, unpenalized=["age", "LYVE1"]).test_univariate()


def test_an_interaction_is_not_tested_without_its_markers(df):
    tests = MtCLM.from_formula("y ~ x * age + I(marker / w)", df.assign(w=1 + df.index % 2)).test_univariate()
    assert tests.summary_frame()["pvalue"].isna().to_dict() == {
        "x": False,
        "age": False,
        "age & x": True,
        "marker & w": False,
    }
