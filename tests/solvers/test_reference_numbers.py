import numpy as np
import pytest

from mtclm_stats import CLM, MtCLM
from tests.helpers import close, reference

PDAC, RAND = reference("pdac.json"), reference("rand.json")
R = PDAC["r_ordinal_2022_11_16"]
METHODS = ["admm", "newton", "cvxpy"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("row", PDAC["cvxpy_clarabel"])
def test_penalised_pdac_rows(pdac, row, method):
    res = MtCLM.from_formula("stage ~ .", pdac, standardize=False, loss_scale=row["loss_scale"]).fit(
        method=method, **row["penalty"]
    )
    expected, coef = np.column_stack([row["screening"], row["severity"]]), res.coef.to_numpy()
    assert res.converged
    close(coef, expected, 1e-5)
    close(res.thresholds, row["thresholds"], 1e-5)
    close(res.objective, row["objective"], 1e-8)
    np.testing.assert_array_equal(coef == 0, expected == 0)
    np.testing.assert_array_equal(coef[:, 0] == coef[:, 1], expected[:, 0] == expected[:, 1])
    assert res.df_model == sum(len(set(pair) - {0}) for pair in expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("loss_scale", ["pooled", "per_task"])
def test_pdac_mle_with_standard_errors(pdac, method, loss_scale):
    res = MtCLM.from_formula("stage ~ .", pdac, loss_scale=loss_scale).fit(method=method)
    tasks = R["screening_mle"], R["severity_mle"]
    close(res.params, np.concatenate([task[key] for key in ("coef", "thresholds") for task in tasks]), 1e-5)
    close(res.bse, np.concatenate([task[key] for key in ("coef_se", "thresholds_se") for task in tasks]), 1e-5)
    close(res.llf, sum(task["llf"] for task in tasks), 1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_pdac_baselines(pdac, method):
    model, mle = CLM.from_formula("stage ~ .", pdac, standardize=False), R["clm_mle"]
    res = model.fit(method=method)
    close(res.params, mle["coef"] + mle["thresholds"], 1e-5)
    close(res.bse, mle["coef_se"] + mle["thresholds_se"], 1e-5)
    close(res.llf, mle["llf"], 1e-5)
    binary = CLM.from_formula("I(stage > 0) ~ .", pdac, standardize=False)
    for own, row in (
        (model, PDAC["r_ordinalNet_2_14"]["clm_l1"]),
        (binary, PDAC["r_glmnet_4_1_6"]["logistic_l1"]),
    ):
        params = own.fit(l1=row["l1"], method=method).params
        close(params, row["coef"] + row["thresholds"], 1e-5)
        assert list(params.iloc[:5] == 0) == [value == 0 for value in row["coef"]]


def test_lambda_is_glmnets(rand):
    res = MtCLM.from_formula("health ~ disea + physlm + lpi + idp", rand).fit(l1=0.01)
    close([-res.thresholds.iloc[0], *res.coef["screening"]], RAND["lasso"], 1e-6)


@pytest.mark.parametrize("parallel", [False, "partial"])
def test_non_parallel_mle_is_clm_nominal(rand, parallel):
    res = CLM.from_formula("health ~ disea + physlm + lpi + idp", rand, parallel=parallel).fit()
    expected = np.reshape(RAND["nominal"]["params"], (5, 3))
    close(res.thresholds, expected[0], 1e-5)
    close(res.coef, -expected[1:], 1e-5)
    close(res.llf, RAND["nominal"]["llf"], 1e-5)
    assert res.df_model == 12
    if parallel is False:
        errors = np.reshape(RAND["nominal"]["se"], (5, 3))
        close(res.bse, np.append(errors[1:].T, errors[0]), 1e-5)
