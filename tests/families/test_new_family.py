"""The seam for families: one that is defined here, and nowhere in the package, works throughout."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import log_softmax

from mtclm_stats import CLM, MtCLM, SeparationWarning, load
from mtclm_stats.core.likelihood import Likelihood, hessian
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.core.problem import Problem
from mtclm_stats.core.tasks import Structure
from mtclm_stats.families import FAMILIES
from mtclm_stats.families.base import Family
from mtclm_stats.solvers.options import SolverOptions
from mtclm_stats.solvers.solver import Solver
from tests.helpers import clinic, close, jacobian

DATA = clinic()
COLUMNS = ["age", "x", "marker"]


@dataclass(frozen=True)
class Softmax(Family):
    """log P(k) / P(0) is minus margin k."""

    name = "softmax"

    def log_probabilities(self, margins):
        return log_softmax(np.concatenate([np.zeros_like(margins[..., :1]), -margins], axis=-1), axis=-1)

    def log_jacobian(self, margins):
        return np.exp(self.log_probabilities(margins))[:, None, 1:] - np.eye(margins.shape[1] + 1)[:, 1:]

    def null_thresholds(self, weights):
        return np.log(weights[0] / weights[1:])

    def groups_compared(self, threshold):
        return 0, threshold + 1

    def conic_loss(self, task, weights, margins):
        n_rows = task.rows.stop - task.rows.start
        scores = cp.vstack([np.zeros(n_rows), *(-margins.at(k, task.rows) for k in range(task.n_groups - 1))])
        observed = np.repeat(np.eye(task.n_groups), np.diff(task.bounds), axis=1)
        return weights[task.rows] @ (cp.log_sum_exp(scores, axis=0) - cp.sum(cp.multiply(observed, scores), axis=0))


@pytest.fixture
def model(monkeypatch):
    monkeypatch.setitem(FAMILIES, "softmax", Softmax)
    return CLM(DATA["y"], DATA[COLUMNS], parallel=False, family="softmax")


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_estimates_errors_and_effects_are_those_of_statsmodels(model, cov_type):
    res = model.fit(cov_type=cov_type)
    theirs = sm.MNLogit(DATA["y"], sm.add_constant(DATA[COLUMNS])).fit(disp=0, cov_type=cov_type)
    assert list(res.thresholds.index) == ["0/1", "0/2", "0/3"]
    close(res.coef, theirs.params.loc[COLUMNS], 1e-6)
    close(res.thresholds, -theirs.params.loc["const"], 1e-6)
    close(res.bse[:9], theirs.bse.loc[COLUMNS].T.to_numpy().ravel(), 1e-6)
    close([res.llf, res.llnull], [theirs.llf, theirs.llnull], 1e-5)
    close(res.predict(), theirs.predict(), 1e-7)
    close(res.get_margeff().margeff, theirs.get_margeff().margeff, 1e-6)
    close(res.get_margeff().margeff_se, theirs.get_margeff().margeff_se, 1e-5)


def test_penalties_tuning_validation_and_saving(model, tmp_path):
    assert model.compare_solvers(l1=0.01, ridge=0.01)["max_coef_diff"].max() < 1e-4
    res = model.fit_cv({"l1": [0.3, 0.01, 0.0]})
    assert res.check().ok and res.validate(cv=3).loc["auc", "lower"] > 0.5
    res.save(tmp_path / "model.json")
    close(load(tmp_path / "model.json").predict(DATA), res.predict(), 0)


def test_separation_is_found(model):
    x = DATA[["age"]].assign(flag=1.0 * (DATA["y"] == 2) * (DATA["x"] > 0))
    with pytest.warns(SeparationWarning, match="flag"):
        res = CLM(DATA["y"], x, parallel=False, family="softmax").fit()
    limits = res.conf_int(method="profile")
    assert limits.loc["0/2.flag", 1] == np.inf and np.isfinite(limits.loc["0/2.age"]).all()


def test_it_shares_a_problem_with_a_cumulative_task():
    sample = MtCLM(DATA["y"], DATA[COLUMNS])._prepared.problem.sample
    screening, severity = sample.structure.tasks
    tasks = screening, replace(severity, family=Softmax(), slopes="nonparallel")
    problem = Problem(replace(sample, structure=Structure(tasks)))
    likelihood, point = Likelihood(problem), np.cos(np.arange(problem.layout.size))
    close(likelihood.at(point)[1], jacobian(lambda x: likelihood.at(x)[0], point), 1e-8)
    expected = jacobian(lambda x: likelihood.at(x)[1], point)
    likelihood.at(point)
    close(hessian(likelihood, likelihood.all_entries), expected, 1e-8)
    terms = problem.terms(Strengths((0.01, 0.005), group=0.01))
    exact = Solver(problem, SolverOptions("cvxpy")).solve(terms).params
    for method in "admm", "newton":
        close(Solver(problem, SolverOptions(method)).solve(terms).params, exact, 1e-4)
