import subprocess
import sys

import numpy as np
import pytest

from mtclm_stats import CLM, MtCLM, Penalty
from tests.helpers import close


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        ("fit", {"l1": -1}, "l1=-1.*at least 0"),
        ("fit", {"fused": np.nan}, "fused=nan"),
        ("fit", {"ridge": [1, 2]}, "one finite number"),
        ("fit", {"strength": 1}, "'strength'.*'l1'.*'method'"),
        ("fit", {"method": "bfgs"}, "'admm', 'newton', 'cvxpy'"),
        ("fit", {"tol": 0}, "tol=0"),
        ("fit", {"maxiter": 2.5}, "whole number"),
        ("fit", {"rho": 1, "method": "newton"}, "admm"),
        ("fit", {"cov_type": "HC3"}, "'HC0'"),
        ("fit", {"cov_type": "cluster"}, "groups"),
        ("fit", {"cov_type": "HC0", "l1": 0.1}, "refit"),
        ("fit", {"concave": "mcp"}, "give l1"),
        ("fit", {"l1": 0.1, "relax": 2}, "relax=2"),
        ("fit", {"l1": 0.1, "l1_weights": [1, 2]}, "30 columns"),
        ("fit_path", {"grid": "lasso"}, "'auto'"),
        ("fit_path", {"grid": [0.1, 0.2]}, "dict of lists"),
        ("fit_path", {"grid": {"l1": []}}, "empty"),
        ("fit_path", {"grid": {"lambda": [1]}}, "'lambda'"),
        ("fit_path", {"grid": {"l1": range(1000), "fused": range(1000)}}, "limit"),
        ("fit_cv", {"rule": "best"}, "'1se'"),
        ("fit_cv", {"cv": 1}, "at least 2"),
        ("fit_cv", {"cv": [([0, 1], [1, 2])]}, "both"),
        ("fit_cv", {"n_jobs": 0}, "n_jobs=0"),
        ("fit_cv", {"random_state": "a"}, "random_state"),
        ("fit_ic", {"criterion": "cp"}, "'ebic'"),
        ("stability_selection", {"n_subsamples": 5}, "even"),
        ("stability_selection", {"threshold": 0.5}, "above 0.5"),
    ],
)
def test_bad_options_say_what_is_allowed(sim_model, method, options, words):
    with pytest.raises(ValueError, match=words):
        getattr(sim_model, method)(**options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"loss_scale": "task"}, "'per_task'"),
        ({"missing": "none"}, "'raise'"),
        ({"group_by": "factor"}, "'term'"),
        ({"standardize": "no"}, "True"),
        ({"standardise": False}, "'standardize'"),
        ({"unpenalized": ["agee"]}, "Did you mean 'age'"),
        ({"penalty_weights": {"age": -1}}, "at least 0"),
        ({"group_by": "term", "unpenalized": ["site[T.west]"]}, "whole term"),
    ],
)
def test_bad_model_options(df, options, words):
    with pytest.raises(ValueError, match=words):
        MtCLM.from_formula("y ~ age + site", df, **options)


def test_a_clm_has_no_sharing_penalties(df):
    with pytest.raises(ValueError, match="'fused'.*'l1', 'ridge'"):
        CLM.from_formula("y ~ x", df).fit(fused=0.1)


def test_unpenalized_takes_terms_columns_and_variables(df):
    expected = MtCLM.from_formula("y ~ site", df).fit().coef
    for names in "site", ["C(site)"], ["C(site)[T.north]", "C(site)[T.west]"]:
        res = MtCLM.from_formula("y ~ C(site) + age", df, unpenalized=names).fit_regularized(l1=1, fused=1, ridge=1)
        close(res.coef, [*expected.to_numpy(), [0, 0]], 1e-6)


def test_l1_fills_the_task_that_is_not_given(sim_model):
    assert sim_model.fit(l1=0.1, l1_severity=0.2).penalty == Penalty(0.1, 0.2)


@pytest.mark.slow
def test_importing_loads_no_heavy_library():
    heavy = {"cvxpy", "sklearn", "statsmodels", "matplotlib", "numba", "joblib", "scipy.special", "arviz_stats"}
    code = f"import sys, mtclm_stats; print(*{heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "\n"
