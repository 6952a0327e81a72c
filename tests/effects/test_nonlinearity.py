import numpy as np
import pytest

from mtclm_stats import CLM, InferenceError, MtCLM, load, pool
from mtclm_stats.exceptions import CollinearityWarning, StorageError
from tests.effects.helpers import PATIENTS, R, fit, natural_spline
from tests.helpers import close

NUMBERS = ["statistic", "df", "pvalue"]


@pytest.mark.parametrize(
    ("right", "rows"),
    [
        (
            f"{natural_spline('age', 35, 50, 65, 80)} + np.log(marker) * sex + poly(x, 2) + site",
            {"age": "age", "x": "x"},
        ),
        (f"{natural_spline('age', 35, 55, 80)} * sex + x", {"age": "crossed"}),
        (f"{natural_spline('np.log(marker)', -1, 0, 0.5, 1.2)} + x", {"marker": "logged"}),
    ],
)
def test_tests_match_rms_also_after_loading(right, rows, tmp_path):
    res = fit(right, PATIENTS)
    res.save(tmp_path / "fit.json")
    for table in res.test_nonlinearity(), load(tmp_path / "fit.json").test_nonlinearity():
        assert set(table.index.get_level_values("variable")) == set(rows)
        for name, key in rows.items():
            own, expected = table.loc[name], np.array(R["nonlinear"][key])
            close(own.loc[["screening", "severity"], NUMBERS], expected, 1e-5)
            close(own.loc["(joint)", ["statistic", "df"]], expected[:, :2].sum(axis=0), 1e-5)
            assert set(own["linear_in"]) == {"np.log(marker)" if name == "marker" else name}


@pytest.mark.parametrize("right", ["bs(x, 3)", "poly(x, 3)", "poly(x, 3, raw=True)", "x + I(x**2) + I(x**3)"])
def test_every_cubic_has_the_wald_test_of_its_higher_powers(study, right):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "day"}}
    powers = MtCLM.from_formula("y ~ x + x2 + x3", study.assign(x2=study["x"] ** 2, x3=study["x"] ** 3)).fit(**options)
    test = powers.wald_test("screening.x2, screening.x3, severity.x2, severity.x3")
    table = MtCLM.from_formula(f"y ~ {right}", study).fit(**options).test_nonlinearity()
    close(table.loc[("x", "(joint)"), NUMBERS], [test.statistic, 4, test.pvalue], 1e-6)


def test_a_redundant_basis_adds_no_degree_of_freedom(study):
    with pytest.warns(CollinearityWarning):
        redundant = fit("cr(age, df=4) * smoker", study)
    centred = fit("cr(age, df=3, constraints='center') * smoker", study)
    close(redundant.test_nonlinearity()[NUMBERS], centred.test_nonlinearity()[NUMBERS], 1e-6)


def test_only_the_tasks_with_a_curve_are_tested(study):
    res = fit("np.log(marker) + I(np.log(marker)**2) + x", study, severity="np.log(marker) + bs(x, 3) + site")
    table = res.test_nonlinearity()
    assert table[["df", "linear_in"]].T.to_dict("list") == {
        ("marker", "screening"): [1, "np.log(marker)"],
        ("x", "severity"): [2, "x"],
    }
    close(table.loc[("marker", "screening"), "pvalue"], res.pvalues["screening.I(np.log(marker) ** 2)"])


def test_each_threshold_of_a_non_parallel_model_is_tested(study):
    res = CLM.from_formula("y ~ poly(age, 2)", study, family="continuation_ratio", parallel=False).fit()
    close(res.test_nonlinearity()["pvalue"][:3], res.pvalues.filter(like="[1]"))


def test_pooled_fits_use_their_own_reference(study):
    rng = np.random.default_rng(0)
    pooled = pool([fit("x + I(x**2)", study.assign(x=study["x"] + rng.normal(0, 0.3, len(study)))) for _ in range(3)])
    close(pooled.test_nonlinearity()["pvalue"][:2], pooled.pvalues.filter(like="** 2"))


def test_refusals(study, tmp_path):
    with pytest.raises(InferenceError, match="nothing to test"):
        fit("np.log(marker) + x * site + C(year) + I(age > 60)", study).test_nonlinearity()
    with pytest.raises(InferenceError, match="nothing to test"):
        fit("x + center(0.1 * x):smoker", study.assign(x=study["x"] + 1e9)).test_nonlinearity()
    with pytest.raises(InferenceError, match="penalised"):
        MtCLM.from_formula("y ~ bs(x, 4)", study).fit(l1=0.01).test_nonlinearity()
    fit("x + I(x**2)", study).save(tmp_path / "fit.json")
    with pytest.raises(StorageError, match="training data"):
        load(tmp_path / "fit.json").test_nonlinearity()
