import ast

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mtclm_stats import CLM, MtCLM
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.solvers.working_set import grow
from tests.helpers import ROOT, close, random_problem, textbook_probabilities

PENALTIES = [
    {"l1": 0.03},
    {"l1_screening": 0.01, "l1_severity": 0.04, "fused": 0.02},
    {"l1_screening": 0.05, "l1_severity": 0.005, "group": 0.02},
    {"l1_screening": 0.02, "l1_severity": 0.01, "fused": 0.015, "group": 0.01, "ridge": 0.02},
    {"group": 0.04},
    {"ridge": 0.05, "fused": 0.01},
    {"l1": 0.004, "fused": 0.08},
]


def assert_solvers_agree(model, penalty):
    exact = model.fit(method="cvxpy", tol=1e-6, **penalty)
    for method in ("admm", "newton"):
        res = model.fit(method=method, **penalty)
        assert res.converged and res.kkt <= 1e-7
        close(res.coef, exact.coef, 1e-4)
        close(res.thresholds, exact.thresholds, 1e-4)
        close(res.objective, exact.objective, 1e-7)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("seed", range(56))
def test_three_solvers_agree_on_random_problems(seed):
    """Every penalty meets every K from 1 to 8; shapes, correlation, rare levels and options rotate."""
    rng = np.random.default_rng(seed)
    n, p = [(50, 80), (150, 10), (80, 30)][seed % 3]
    y, x = random_problem(seed, n, p, 1 + seed % 8, rho=rng.choice([0, 0.9]), rare=rng.uniform() < 0.5)
    options = {"standardize": bool(rng.integers(2)), "loss_scale": str(rng.choice(["pooled", "per_task"]))}
    if seed % 5 == 0:
        options |= {
            "weights": rng.uniform(0.3, 3, n),
            "weight_type": "frequency",
            "unpenalized": ["x2"],
            "penalty_weights": {"x1": 0.5, "x3": 3},
        }
    assert_solvers_agree(MtCLM(y, x, **options), PENALTIES[seed % 7])


@pytest.mark.mostly_slow
@pytest.mark.parametrize("parallel", [True, False, "partial"])
@pytest.mark.parametrize(("n", "p", "levels"), [(120, 6, 3), (40, 90, 2), (100, 20, 4)])
@pytest.mark.parametrize("penalty", [{"l1": 0.03}, {"l1": 0.005, "ridge": 0.05}, {"ridge": 0.1}])
def test_three_solvers_agree_on_clms(parallel, n, p, levels, penalty):
    assert_solvers_agree(CLM(*random_problem(n, n, p, levels, rho=0.5), parallel), penalty)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("penalty", [{"group": 0.03}, {"l1": 0.004, "fused": 0.01, "group": 0.01}])
def test_three_solvers_agree_on_term_groups(df, penalty, standardize):
    assert_solvers_agree(
        MtCLM.from_formula("y ~ bs(age, 4) + site * sex + marker + x", df, group_by="term", standardize=standardize),
        penalty,
    )


def test_term_groups_enter_whole_and_weigh_their_size(df):
    model = MtCLM.from_formula("y ~ bs(age, 4) + site + marker", df, group_by="term")
    sizes = set()
    for res in model.fit_path("group"):
        assert {len(set((res.coef.filter(like=name, axis=0) != 0).to_numpy().ravel())) for name in ("bs", "site")} == {
            1
        }
        sizes.add(res.df_model)
    assert len(sizes) >= 3
    res = model.fit(group=0.01)
    scaled = res.coef.mul(model.exog.std(axis=0), axis=0)
    norms = [
        np.sqrt(len(part)) * np.linalg.norm(part)
        for part in (scaled.filter(like=name, axis=0) for name in ("bs", "site", "marker"))
    ]
    close(res.objective, -res.llf / len(df) + 0.01 * sum(norms), 1e-12)


@pytest.mark.parametrize("standardize", [True, False])
def test_objective_is_the_stated_one(standardize):
    y, x = random_problem(3, 90, 5, 3)
    w, factors = np.linspace(1, 3, 90), np.array([0, 2, 1, 1, 1])
    model = MtCLM(
        y,
        x,
        weights=w,
        weight_type="frequency",
        standardize=standardize,
        loss_scale="per_task",
        unpenalized="x1",
        penalty_weights={"x2": 2},
    )
    res = model.fit(l1_screening=0.01, l1_severity=0.02, fused=0.005, group=0.007, ridge=0.03)
    prob = textbook_probabilities(x, res.params)
    screening = np.log(np.where(y == 0, prob[:, 0], 1 - prob[:, 0]))
    severity = np.log(prob[np.arange(90), y]) - screening
    b, g = res.coef.to_numpy().T * (np.sqrt(np.cov(x.T, aweights=w, ddof=0).diagonal()) if standardize else 1)
    penalty = 0.01 * abs(b) + 0.02 * abs(g) + 0.005 * abs(b - g) + 0.007 * np.hypot(b, g) + 0.015 * (b**2 + g**2)
    close(res.objective, -w @ screening / w.sum() - w @ severity / w[y > 0].sum() + factors @ penalty, 1e-12)


@given(st.integers(0, 10**6), st.sampled_from(PENALTIES), st.sampled_from([0.1, 3, 1e3]))
def test_newton_and_admm_converge_from_any_start(seed, penalty, spread):
    model = MtCLM(*random_problem(seed, 70, 12, 3, rho=0.6))
    start, cold = np.random.default_rng(seed).normal(size=27) * spread, model.fit(**penalty)
    for method in ("admm", "newton"):
        close(model.fit(method=method, start_params=start, **penalty).objective, cold.objective, 1e-10)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("rho", [None, 0.1])
def test_admm_reaches_the_optimum_without_polishing(penalty, rho):
    model = MtCLM(*random_problem(5, 60, 70, 3))
    res = model.fit(polish=False, rho=rho, **penalty)
    assert set(res.history["phase"]) == {"admm"}
    assert rho is None or set(res.history["rho"]) == {rho}
    close(res.objective, model.fit(method="newton", **penalty).objective, 1e-9)
    close(res.history["augmented_lagrangian"].iloc[-1], res.objective, 1e-8)


@pytest.mark.parametrize("penalty", [{}, {"l1": 0.001, "fused": 0.001}])
def test_tall_shortcuts_meet_the_optimality_conditions_on_sorted_rows(penalty):
    y, x = random_problem(0, 60_000, 40, 3, rho=0.8)
    order = np.argsort(x[:, 0])
    model = MtCLM(y[order], x[order])
    first, second = model.fit(**penalty), model.fit(method="newton", **penalty)
    close(first.params, second.params, 1e-5)
    if not penalty:
        close(model.score(first.params) / 60_000, 0, 1e-8)


@pytest.mark.parametrize("file", ["solvers/conic.py", "families/cumulative/conic_forms.py"])
def test_the_conic_formulation_imports_no_likelihood_or_prox_code(file):
    tree = ast.parse((ROOT / "mtclm_stats" / file).read_text())
    ours = {
        alias.name
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and "mtclm" in node.module
        for alias in node.names
    }
    assert ours <= {"Floats", "BARRIER", "PenaltyTerms", "Problem", "SortedTask", "ConicMargins", "cuts_of", "row_runs"}
    assert not {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)} & {
        "prox",
        "kkt",
        "restrict",
        "log_probabilities",
        "log_jacobian",
    }


@pytest.mark.mostly_slow
@pytest.mark.filterwarnings("ignore::mtclm_stats.CollinearityWarning", "ignore::mtclm_stats.SeparationWarning")
@pytest.mark.parametrize("seed", range(200))
def test_admm_and_newton_agree_on_hostile_problems(seed):
    """Few rows, near-duplicate or skewed columns, wild weights, weak penalties and separation."""
    rng = np.random.default_rng(seed)
    n, p = rng.choice([20, 50]), rng.choice([3, 60, 120])
    y, x = random_problem(seed, n, p, rng.integers(1, 9), rho=rng.choice([0, 0.9, 0.9999]), rare=True)
    x = [x, np.exp(x / 2), (x > np.quantile(x, 0.9, axis=0)) * 1.0][rng.integers(3)]
    weights = 10 ** rng.uniform(-2, 2, n) if rng.integers(2) else None
    weight_type = None if weights is None else "frequency"
    model = MtCLM(y, x, weights=weights, weight_type=weight_type, unpenalized=["x1"] * (rng.uniform() < 0.3))
    penalty = {name: 10 ** rng.uniform(-3, -1) for name in ("l1", rng.choice(["fused", "group", "ridge"]))}
    first, second = model.fit(**penalty), model.fit(method="newton", **penalty)
    separated = [bool(res._fitted.source.fit.solution.diverging) for res in (first, second)]
    assert separated == [not first.converged, not second.converged] == [separated[0]] * 2
    close(first.objective, second.objective, 1e-5 if separated[0] else 1e-7)


def test_near_violators_do_not_crowd_a_real_one_out_of_the_working_set():
    problem = MtCLM(*random_problem(0, 40, 200, 2))._prepared.problem
    terms = problem.terms(Strengths((1.0, 1e-3)))
    gradient = np.zeros(problem.layout.size)
    gradient[: problem.layout.n_slopes : 2], gradient[1] = 0.99, 2e-3
    assert 1 in grow(problem, terms, problem.null_params(), gradient, 1.1, None, True)
