import pickle
from dataclasses import asdict

import numpy as np
import pytest

from mtclm_stats import CLM, MtCLM, TuningWarning, datasets
from mtclm_stats.core.likelihood import Likelihood
from tests.helpers import close


@pytest.mark.parametrize("method", ["newton", "admm"])
def test_a_path_is_its_fits_in_the_grids_order(sim_model, method):
    path = sim_model.fit_path({"l1": [0.01, 0.1, 0.03, 0.03], "fused": [0, 0.02]}, method=method)
    assert path.table["l1_severity"].tolist() == np.repeat([0.01, 0.1, 0.03, 0.03], 2).tolist()
    assert path.table["fused"].tolist() == [0, 0.02] * 4 and (path.table["kkt"] <= 1e-6).all()
    for res, df in zip(pickle.loads(pickle.dumps(path)), path.table["df"]):
        alone = sim_model.fit(**asdict(res.penalty))
        close(res.params, alone.params, 1e-4)
        assert df == alone.df_model


@pytest.mark.parametrize("grid", ["l1", "fused", "group"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss_scale": "per_task", "unpenalized": ["x1"], "penalty_weights": {"x2": 0.3}},
        {"standardize": False},
    ],
)
def test_automatic_grids_start_at_the_smallest_penalty_that_selects_nothing(sim, grid, options):
    model = MtCLM.from_formula("y ~ .", sim.train, **options)
    path, forced = model.fit_path(grid), options.get("unpenalized", [])
    assert path[0].selected_variables() == forced and (path.table["kkt"] <= 1e-6).all()
    assert len(
        model.fit(**{name: 0.999 * value for name, value in asdict(path[0].penalty).items()}).selected_variables()
    ) > len(forced)


@pytest.mark.parametrize("loss_scale", ["pooled", "per_task"])
def test_both_tasks_admit_noise_at_the_same_rate(loss_scale):
    data = datasets.make_scenario(n=1000, p=2000, effect=0, prevalence=0.2, n_test=0).train
    model = MtCLM.from_formula("y ~ .", data, loss_scale=loss_scale)
    null, top = model.fit(l1=10), model.fit_path("l1")[0].penalty
    noise = (model.score(null.params)[:4000].reshape(2, -1) / model.exog.std(axis=0)).std(axis=1) / [
        1000,
        1000 if loss_scale == "pooled" else 200,
    ]
    np.testing.assert_allclose(top.l1_severity / top.l1_screening, noise[1] / noise[0], rtol=0.06)


def test_wide_paths_stop_when_they_saturate_and_every_point_is_optimal():
    path = MtCLM.from_formula("y ~ .", datasets.make_scenario(n=120, p=400, rho=0.9).train).fit_path("auto")
    assert set(path.table["sharing"]) == {"none", "fused", "group"} and (path.table["kkt"] <= 1e-6).all()
    assert path.table.groupby("chain").size().between(10, 39).all()


def test_information_criteria(sim_model):
    from scipy.special import comb

    table = sim_model.fit_path("l1", tol=1e-12).table
    for criterion, expected in (
        ("aic", table["aic"]),
        ("bic", table["bic"]),
        ("ebic", table["bic"] + np.log(comb(60, table["df"]))),
    ):
        res = sim_model.fit_ic("l1", criterion, tol=1e-12)
        close(res.tuning.table["score"], expected[: len(res.tuning.table)])
        assert res.penalty.l1_screening == table["l1_screening"][expected.idxmin()] and criterion.upper() in str(
            res.summary()
        )


def test_a_best_point_on_the_weak_edge_warns(sim_model):
    for tune in sim_model.fit_cv, sim_model.fit_ic:
        with pytest.warns(TuningWarning, match="weak-penalty edge"):
            assert tune({"l1": [0.3, 0.04]}).penalty.l1_screening == 0.04


@pytest.mark.parametrize("parallel", [True, False, "partial"])
def test_clms_are_tuned_alike(sim, parallel):
    res = CLM.from_formula("y ~ .", sim.train, parallel).fit_cv()
    assert (
        res.converged and np.isfinite(res.tuning.table["score"]).all() and {"x1", "x6"} <= set(res.selected_variables())
    )


@pytest.mark.parametrize("grid", ["l1", "fused", "auto"])
def test_sketched_gradients_hide_no_violation(grid):
    """The design is large enough to be sketched, and its outliers make the rounding coarse."""
    data = datasets.make_scenario(n=201, p=500, rho=0.6, n_test=0).train
    data.iloc[0, 20::7] *= 1e4
    model = MtCLM.from_formula("y ~ .", data, unpenalized=["x30"], penalty_weights={"x31": 1e-3})
    for res in model.fit_path(grid):
        problem, fit = res._fitted.source.problem, res._fitted.source.fit
        exact = fit.terms(problem).kkt(fit.solution.params, Likelihood(problem).at(fit.solution.params)[1])
        assert res.kkt <= 1e-6
        close(res.kkt, exact, 1e-14)
