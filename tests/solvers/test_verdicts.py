import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

from mtclm_stats import (
    CLM,
    CollinearityWarning,
    ConvergenceWarning,
    InferenceError,
    MtCLM,
    SeparationWarning,
    SolverError,
    datasets,
)
from mtclm_stats.solvers import conic
from tests.helpers import close, random_problem

METHODS = ["admm", "newton", "cvxpy"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("penalty", [{}, {"l1": 0.01}])
def test_a_fit_that_stops_short_warns(sim_model, method, penalty):
    with pytest.warns(ConvergenceWarning, match="did not converge.*maxiter"):
        res = sim_model.fit(method=method, maxiter=2, **penalty)
    assert not res.converged and res.kkt > 1e-7 and res.iterations <= 2
    assert "did not converge" in str(res.summary())


@pytest.mark.parametrize("method", ["admm", "newton"])
def test_an_unreachable_tolerance_ends_with_a_warning(sim_model, method):
    with pytest.warns(ConvergenceWarning):
        assert sim_model.fit(l1=0.02, method=method, tol=1e-30, maxiter=300).kkt < 1e-10


def test_check_accepts_the_optimum_and_rejects_a_short_fit(sim_model):
    check = sim_model.fit(l1=0.02, fused=0.01).check()
    assert check.ok is True and check.max_coef_diff < 1e-6 and abs(check.objective_gap) < 1e-8
    with pytest.warns(ConvergenceWarning):
        check = sim_model.fit(l1=0.02, maxiter=2).check()
    assert check.ok is False and check.objective_gap > 1e-4


def test_compare_solvers(sim_model):
    table = sim_model.compare_solvers(l1=0.02, group=0.01)
    assert list(table.index) == METHODS and table["converged"].all() and (table["seconds"] > 0).all()
    assert np.ptp(table["objective"]) < 1e-8 and table["max_coef_diff"].max() < 1e-5


def test_a_failed_cvxpy_is_not_a_disagreement(sim_model, monkeypatch):
    def fail(*args, **kwargs):
        raise cp.SolverError("stalled")

    monkeypatch.setattr(cp.Problem, "solve", fail)
    check = sim_model.fit(l1=0.02).check()
    assert check.ok is None and check.status == "solver_error" and "No verdict" in check.message
    table = sim_model.compare_solvers(l1=0.02)
    assert table.loc["cvxpy", "status"] == "solver_error" and table["max_coef_diff"].isna().all()
    with pytest.raises(SolverError):
        sim_model.fit(l1=0.02, method="cvxpy")


def test_an_inaccurate_cvxpy_is_not_a_disagreement(sim_model, monkeypatch):
    monkeypatch.setattr(conic, "_ATTEMPTS", ((1e-2, 0.9, True),))
    check = sim_model.fit(l1=0.02).check()
    assert check.ok is None and "inaccurate" in check.message


@pytest.mark.mostly_slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("task", ["screening", "severity"])
@pytest.mark.parametrize("complete", [True, False])
def test_separation_is_named_and_never_converged(df, method, task, complete):
    top = df["y"] > 0 if task == "screening" else df["y"] == 3
    leak = df["y"] + df["x"] / 10 if task == "severity" else top * 10 + df["x"]
    df["leak"] = leak.where(df["y"] > 0, df["x"] + 2) if complete else (top & (df["x"] > 0.5)) * 1.0
    with pytest.warns(SeparationWarning, match=f"'leak'.* in the {task} task.*penalty") as caught:
        res = MtCLM.from_formula("y ~ age + leak", df).fit(method=method)
    assert not res.converged and "Separation" in str(res.summary())
    if "screening task and" in str(caught[0].message):
        with pytest.raises(InferenceError, match="Separation"):
            _ = res.bse
    else:
        assert res.bse.isna().tolist() == res.bse.index.str.startswith(task).tolist()
    assert res.model.fit(ridge=0.01).converged


@pytest.mark.parametrize(
    ("options", "fit"),
    [
        ({"unpenalized": ["leak"]}, {"l1": 0.05}),
        ({}, {"l1_screening": 0.1}),
        ({}, {"fused": 0.01}),
        ({}, {"tol": 1e-2}),
        ({}, {"tol": 1e-14}),
    ],
)
def test_separation_is_found_wherever_no_penalty_reaches(df, options, fit):
    df["leak"] = df["y"] + df["x"] / 10
    with pytest.warns(SeparationWarning, match="leak"):
        assert not MtCLM.from_formula("y ~ age + leak", df, **options).fit(**fit).converged


def test_one_overlapping_row_is_not_separation():
    x = np.linspace(-1, 1, 2000)
    y = (x > 0).astype(int)
    y[[999, 1000]] = 1, 0
    res = CLM(y, x).fit()
    assert res.converged and res.coef.iloc[0, 0] > 500


@pytest.mark.parametrize("method", METHODS)
def test_collinear_columns_are_named_and_held_at_zero(df, method):
    df["sum"] = df["age"] + 2 * df["x"]
    with pytest.warns(CollinearityWarning, match="'sum' in the screening task and 'sum' in the severity task.*penalty"):
        res = MtCLM.from_formula("y ~ age + x + sum", df).fit(method=method)
    clean = MtCLM.from_formula("y ~ age + x", df).fit()
    assert (res.coef.loc["sum"] == 0).all() and res.df_model == 4
    close(res.bse.dropna(), clean.bse, 1e-5)


@pytest.mark.parametrize(
    ("p", "penalty", "words"),
    [
        (60, {}, "screening task"),
        (30, {}, "severity task"),
        (30, {"l1_screening": 0.1}, "severity task"),
        (200, {"fused": 0.1}, "fused"),
    ],
)
def test_more_unpenalised_columns_than_rows_is_an_error(p, penalty, words):
    with pytest.raises(ValueError, match=f"{words}.*penalty"):
        MtCLM(*random_problem(0, 40, p, 3)).fit(**penalty)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("penalty", [{"l1": 0.08}, {"ridge": 5.0}])
@pytest.mark.parametrize("method", ["admm", "newton"])
def test_wide_fits_hold_no_square_matrix(penalty, method):
    data = datasets.make_scenario(n=100, p=20_000, n_test=0).train
    MtCLM(*random_problem(0, 40, 3, 3)).fit(method=method, **penalty)
    tracemalloc.start()
    res = MtCLM.from_formula("y ~ .", data).fit(method=method, **penalty)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert res.converged and peak < 20_000**2 * 8 / 10


def test_too_many_unpenalised_parameters_are_refused(sim_model, monkeypatch):
    monkeypatch.setattr("mtclm_stats.core.identifiability.MAX_UNPENALISED", 62)
    with pytest.raises(ValueError, match="63 unpenalised parameters; the limit is 62"):
        sim_model.fit()
