"""The compiled loop along chains, against exact gradients and against ADMM, which shares none of its steps."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from mtclm_stats import CLM, MtCLM, datasets
from mtclm_stats.core.likelihood import Likelihood
from mtclm_stats.solvers.newton import Newton
from tests.helpers import close


def assert_optimal(path):
    for res in path:
        problem, fit = res._fitted.source.problem, res._fitted.source.fit
        terms, params = fit.terms(problem), fit.solution.params
        loss, gradient = Likelihood(problem).at(params)
        assert res.converged and res.kkt <= 1e-6
        close([res.kkt, res.objective], [terms.kkt(params, gradient), loss + terms.value(params)], 1e-13)


@pytest.fixture
def no_fallback(monkeypatch):
    monkeypatch.setattr(Newton, "solve", lambda *_: pytest.fail("The compiled loop gave up."))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_random_chains_are_optimal_at_every_point(seed, no_fallback):
    """Many rows per step make the remembered gradients count; outliers make the sketch coarse."""
    rng = np.random.default_rng(seed)
    n, p = [(60, 150), (900, 25), (150, 60)][seed % 3]
    data = datasets.make_scenario(n=n, p=p, rho=rng.choice([0, 0.8]), n_test=0, random_state=seed).train
    data.iloc[0, 5::7] *= 50
    data = data.assign(z=rng.normal(size=n), w=rng.integers(1, 4, n))
    options = {"weights": "w", "link": rng.choice(["logit", "probit", "loglog"]).item(), "penalty_weights": {"x2": 3}}
    model = MtCLM.from_formula("y ~ . - z + offset(z)", data, **options)
    mix = {"l1": 1.0, "fused": seed % 2 * 0.7, "group": seed // 2 % 2 * 0.5, "ridge": seed // 6 * 0.2}
    points = [{name: t * value for name, value in mix.items()} for t in np.geomspace(0.15, 0.015, 60)]
    path = model.fit_path(points)
    assert_optimal(path)
    close(path[-1].objective, model.fit(**points[-1]).objective, 1e-8)


def test_columns_that_share_a_factor_converge_at_the_weak_end(no_fallback):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 120)) + 2 * rng.normal(size=(600, 1))
    y = np.digitize(x[:, 0] - x[:, 1] + rng.logistic(size=600), [-1, 1])
    assert_optimal(CLM(y, x).fit_path({"l1": np.geomspace(0.1, 1e-4, 30)}))


@pytest.mark.parametrize("limit", ["_MOST_SLOPES", "_MOST_ITERATIONS"])
def test_points_that_the_loop_gives_up_on_are_solved_all_the_same(sim_model, monkeypatch, limit):
    expected = sim_model.fit_path("fused").table
    monkeypatch.setattr(f"mtclm_stats.solvers.fast_path.compiled_path.{limit}", 2)
    path = sim_model.fit_path("fused")
    assert_optimal(path)
    close(path.table["objective"], expected["objective"], 1e-8)


@pytest.mark.slow
def test_the_loop_runs_without_the_compiler():
    code = (
        "from mtclm_stats import *; data = datasets.make_scenario(n=60, p=20).train.iloc[:, :7]\n"
        "for link in 'logit', 'probit':\n"
        "    model = MtCLM.from_formula('y ~ .', data, link=link)\n"
        "    for group in 0, 0.01:\n"
        "        last = model.fit_path({'l1': [0.1, 0.08, 0.06, 0.05], 'group': group})[-1]\n"
        "        assert abs(last.objective - model.fit(l1=0.05, group=group).objective) < 1e-9"
    )
    subprocess.run([sys.executable, "-W", "error", "-c", code], env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, check=True)


@pytest.mark.parametrize(("link", "size"), [("cloglog", 20), ("logit", 1000)])
@pytest.mark.filterwarnings("ignore::mtclm_stats.ConvergenceWarning", "ignore::mtclm_stats.SeparationWarning")
def test_large_offsets_are_not_taken_for_collinearity(link, size):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=30), "z": rng.normal(size=30), "o": -size * rng.lognormal(size=30)})
    data["y"] = (data["x"] + rng.logistic(size=30) > 0) * 1
    assert (CLM.from_formula("y ~ x + z + offset(o)", data, link=link).fit().params[:2] != 0).all()
