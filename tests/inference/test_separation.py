"""Separation in one task leaves the others their inference."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

from mtclm_stats import DataWarning, MtCLM, MtCLMWarning, SeparationWarning, load
from tests.helpers import close


@pytest.fixture
def data(df):
    return df.assign(y=(df["y"] > 0) * (1 + (df["x"] > 0)), ill=1 * (df["y"] > 0))


def separated(data, formula="y ~ age + x", **options):
    with pytest.warns(SeparationWarning, match="in the severity task"):
        return MtCLM.from_formula(formula, data).fit(**options)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_screening_is_the_logistic_regression(data, cov_type, tmp_path):
    expected = smf.logit("ill ~ age + x", data).fit(cov_type=cov_type, disp=False)
    separated(data, cov_type=cov_type).save(tmp_path / "fit.json")
    for res in separated(data, cov_type=cov_type), load(tmp_path / "fit.json"):
        close(res.bse[["screening.0/1", "screening.age", "screening.x"]], expected.bse, 1e-5)
        close(res.get_prediction(data, "disease").se, expected.get_prediction().se, 1e-5)
        assert res.bse.filter(like="severity").isna().all() and not res.converged
        assert res.cov_params().filter(like="severity").isna().all(axis=None)
        assert "Separation" in str(res.summary())


def test_nothing_that_needs_the_other_task_gets_an_error_or_a_test(data):
    res = separated(data)
    with pytest.warns(SeparationWarning, match="no standard errors"):
        assert np.isnan(res.t_test("screening.age = severity.age").pvalue)
    with pytest.warns(MtCLMWarning, match="separation"):
        assert res.wald_test_terms().table["pvalue"].notna().tolist() == [True, False, False] * 2
    with pytest.warns(DataWarning, match="Separation makes"):
        assert res.get_effects("age").summary_frame()["odds_ratio"].notna().tolist() == [True, False]


def test_a_curve_keeps_its_test(data):
    with pytest.warns(MtCLMWarning):
        table = separated(data, "y ~ s(age) + x").wald_test_terms().table
    assert table.loc["screening.s(age)", "pvalue"] < 0.01 and np.isnan(table.loc["severity.s(age)", "pvalue"])
