"""The duality gap, results at given parameters, and the problem for cvxpy."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mtclm_stats import CLM, InferenceError, MtCLM, StorageError, TreeCLM, load
from mtclm_stats.solvers.solver import Solver
from tests.helpers import close, random_problem, textbook_probabilities
from tests.solvers import literal

STRENGTHS = st.sampled_from([0.0, 0.003, 0.03])
Y, X = random_problem(1, 150, 4, 3)
MODELS = {
    "MtCLM": lambda **options: MtCLM(Y, X, severity=["x1", "x3"], **options),
    "CLM": lambda **options: CLM(Y, X, **options),
    "partial": lambda **options: CLM(Y, X, parallel="partial", **options),
    "continuation": lambda **options: CLM(Y, X, family="continuation_ratio", parallel=False, **options),
    "adjacent": lambda **options: CLM(Y, X, family="adjacent_category", **options),
    "branches": lambda **options: TreeCLM(Y, X, {"a": [0, [1, 2, 3]], "b": {"A": 1, "B": 2, "C": 3}}, **options),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@given(st.integers(0, 999), st.tuples(*[STRENGTHS] * 5), st.tuples(*[st.booleans()] * 4))
def test_the_fit_and_its_gap_against_a_literal_programme(seed, strengths, options):
    (*l1, fused, group, ridge), (standardize, per_task, weighted, has_free) = strengths, options
    y, x = random_problem(seed, 200, 4, 3)
    rng = np.random.default_rng(seed)
    w, factors = rng.integers(1, 4, 200) if weighted else np.ones(200), np.array([1.0 - has_free, 1, 2, 1])
    model = MtCLM(
        y,
        x,
        weights=w,
        standardize=standardize,
        loss_scale="per_task" if per_task else "pooled",
        penalty_weights={f"x{j + 1}": factor for j, factor in enumerate(factors)},
    )
    columns = literal.standardised(x, w) if standardize else x
    shared = {"fused": fused, "group": group, "ridge": ridge}
    least, coef = literal.programme(y, columns, w, l1=l1, **shared, factors=factors, per_task=per_task)
    penalty = {"l1_screening": l1[0], "l1_severity": l1[1], **shared}
    res = model.fit(**penalty)
    close(res.objective, least, 1e-7)
    close(res.coef * (x.std(axis=0) / columns.std(axis=0))[:, None], coef, 2e-4)
    assert 0 <= res.duality_gap < 1e-8 and model.fit(**penalty, method="newton").duality_gap < 1e-8
    for size in 1e-3, 0.1:
        other = model.results_at(res.params + size * rng.uniform(-1, 1, res.params.size), **penalty)
        assert other.objective - res.objective - 1e-12 <= other.duality_gap <= other.objective - least + 1e-7


@pytest.mark.parametrize("penalty", [{"l1": 0.02}, {"ridge": 0.02}, {"group": 0.02, "fused": 0.01}, {"fused": 0.02}])
def test_the_bound_holds_however_poor_the_solver_behind_it(penalty, monkeypatch):
    model = MtCLM(Y, X)
    best = model.fit(**penalty)
    solve = Solver.solve
    for factor in 0.5, 1.2:  # The optimum of another penalty is stationary wherever no penalty acts.
        with monkeypatch.context() as patch:
            patch.setattr(Solver, "solve", lambda self, terms, start, f=factor: solve(self, terms.scaled(f), start))
            gap = model.results_at(best.params, **penalty).duality_gap
        assert 1e-6 < gap < 0.9 * best.objective


def test_nearly_collinear_columns_get_no_certificate():
    model = MtCLM(Y, np.column_stack([X[:, 0], X[:, 0] + 1e-6 * X[:, 1]]))
    with pytest.warns(UserWarning, match="Collinear"):
        res = model.fit()
    assert np.isnan(res.duality_gap) and np.isnan(model.results_at(res.params).duality_gap)
    wide = MtCLM(Y[:30], np.random.default_rng(0).normal(size=(30, 40)))
    assert np.isnan(wide.results_at(wide.fit(l1=0.1).params).duality_gap)


def test_given_parameters_are_not_mistaken_for_a_fit(df):
    model = MtCLM(Y, X)
    res = model.fit(l1=0.02)
    assert model.param_names == list(res.params.index)
    assert list(model.fit(l1=10).history)[:2] == list(res.history)[:2] == ["objective", "augmented_lagrangian"]
    assert "from cvxpy's optimum" in model.results_at(res.params.round(2), l1=0.02).check().message
    for wrong in res, None, model.to_cvxpy().params:
        with pytest.raises(ValueError, match="must be numbers"):
            model.results_at(wrong)
    with pytest.raises(ValueError, match="one step"):
        model.fit(group=0.01, method="admm_paper", rho=(1, 2))
    centred = MtCLM.from_formula("y ~ center(x)", df)
    with pytest.warns(UserWarning, match="learnt its centre"):
        centred.results_at(centred.fit().params)


def test_the_gap_is_lazy_and_says_where_there_is_none(df, monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setattr("mtclm_stats.results.results.lower_bound", None)
        res = MtCLM(Y, X, link="probit").fit(l1=0.02)
        res.summary(), res.save(tmp_path / "fit.json")
    assert res.duality_gap < 1e-8
    assert np.isnan(MtCLM(Y, X).fit(l1=0.02, concave="mcp").duality_gap)
    assert np.isnan(CLM.from_formula("y ~ x + (1 | id)", df.assign(id=df.index % 40)).fit().duality_gap)
    with pytest.raises(StorageError, match="training data"):
        _ = load(tmp_path / "fit.json").duality_gap


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("name", MODELS)
def test_the_cvxpy_problem_has_the_fits_objective_and_layout(name, standardize):
    model = MODELS[name](standardize=standardize)
    res, conic = model.fit(l1=0.01, ridge=0.01), model.to_cvxpy(l1=0.01, ridge=0.01)
    close(conic.problem.solve(), res.objective, 1e-7)
    for field in "coef", "thresholds", "params":
        close(getattr(conic, field).value, getattr(res, field), 1e-3)
    assert res.duality_gap < 1e-8 and model.results_at(conic.params.value, l1=0.01, ridge=0.01).duality_gap < 1e-7


def test_constraints_of_the_users_own():
    model = MtCLM(Y, X)
    conic = model.to_cvxpy(l1=0.01)
    cp.Problem(conic.problem.objective, [*conic.problem.constraints, conic.coef[:, 0] == conic.coef[:, 1]]).solve()
    mine = model.results_at(conic.params.value, l1=0.01)
    close(mine.params, model.fit(l1=0.01, fused=10.0).params, 1e-3)
    close(mine.duality_gap, mine.objective - model.fit(l1=0.01).objective, 1e-8)
    assert mine.duality_gap > 1e-3 and not mine.converged and mine.check().ok is False


def test_given_parameters_predict_validate_and_save(tmp_path):
    model = MtCLM(Y, X)
    values = np.append(np.linspace(-1, 1, 8), [0.2, -0.5, 0.5])
    mine = model.results_at(pd.Series(values, model.fit().params.index)[::-1])
    mine.save(tmp_path / "fit.json")
    for res in mine, model.results_at(values), model.results_at(mine.params.to_dict()), load(tmp_path / "fit.json"):
        close(res.predict(X), textbook_probabilities(X, values))
        close(res.llf, np.log(textbook_probabilities(X, values)[np.arange(150), Y]).sum())
        assert res.validate(X, Y).attrs["origin"] == "given rows" and "were given" in str(res.summary())
        with pytest.raises(InferenceError, match="not estimated here"):
            res.conf_int()


def test_a_given_slope_holds_in_a_column_that_is_constant_here():
    with pytest.warns(Warning, match="Constant column"):
        model = CLM(Y, np.column_stack([X[:, 0], np.ones(150)]))
    mine = model.results_at([0.5, 2.0, 1.0, 2.0, 3.0], l1=0.01)
    close(mine.objective, CLM(Y, X[:, :1]).results_at([0.5, -1.0, 0.0, 1.0], l1=0.01).objective)
    close(mine.predict([[0.0, 0.5]], "disease"), 0.5)


def test_wrong_parameters_are_refused():
    model = MtCLM(Y, X)
    params = model.fit().params
    for wrong, words in (
        (params.to_numpy()[1:], "must be 11 finite numbers"),
        (params[1:], "lacks 'screening.x1'"),
        (pd.concat([params, pd.Series({"x9": 1.0})]), "has 'x9'"),
        (params.mask(params.index == "severity.x1"), "finite"),
        (params.mask(params.index == "severity.1/2", 9.0), "thresholds must increase"),
    ):
        with pytest.raises(ValueError, match=words):
            model.results_at(wrong)
    with pytest.raises(ValueError, match="Unknown option 'adaptive'"):
        model.results_at(params, adaptive=True)


def test_a_fit_by_cvxpy_is_checked_by_another_solver(monkeypatch):
    res = MtCLM(Y, X).fit(l1=0.02, method="cvxpy")
    monkeypatch.setattr("mtclm_stats.solvers.cvxpy_solver.solve_conic", None)
    assert res.check().message == "The fit agrees with ADMM."


def test_all_solvers_share_a_history_a_table_and_a_figure():
    model, methods = MtCLM(Y, X), ["admm", "newton", "cvxpy", "admm_paper"]
    for method in methods:
        res = model.fit(l1=0.02, fused=0.01, method=method)
        close(res.history["objective"].iloc[-1], res.objective)
        assert res.history["kkt"].iloc[-1] <= 1e-7 and (np.diff(res.history["seconds"], prepend=0) > 0).all()
    table = model.compare_solvers(l1=0.02, fused=0.01, methods=methods, tol=1e-3)
    close(table["duality_gap"], table["objective"] - res.objective, 1e-8)
    lines = table.plot_convergence().lines
    assert [line.get_label() for line in lines] == methods and table.loc["admm_paper", "duality_gap"] > 1e-7
    close([line.get_ydata()[-1] for line in lines], table["duality_gap"], 1e-12)
