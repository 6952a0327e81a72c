import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from mtclm_stats import InferenceError, MtCLM, datasets, selection_metrics
from mtclm_stats.selection.marginal_likelihood import TaskEvidence
from tests.helpers import clinic, close


def standardised(model, res):
    """Coefficients and the negative gradient of the loss, on standardised columns."""
    scale = model.exog.std(axis=0)[:, None]
    return res.coef.to_numpy() * scale, model.score(res.params)[: res.coef.size].reshape(2, -1).T / scale / res.nobs


def test_l1_weights_and_adaptive_weights_meet_their_optimality_conditions(sim_model):
    first = sim_model.fit(l1=0.02)
    size = np.abs(standardised(sim_model, first)[0])
    weights = np.divide(1, size, out=np.full(size.shape, np.inf), where=size > 0)
    res = sim_model.fit(l1=0.005, adaptive=first)
    coef, pull = standardised(sim_model, res)
    close(pull[coef != 0], 0.005 * weights[coef != 0] * np.sign(coef[coef != 0]), 1e-6)
    assert not coef[size == 0].any() and res.check().ok
    close(
        sim_model.fit(l1=0.005, l1_weights=pd.DataFrame(weights, res.coef.index, res.coef.columns)[::-1]).params,
        res.params,
    )
    close(sim_model.fit(l1=0.02, adaptive=True).params, sim_model.fit(l1=0.02, adaptive=first).params, 1e-6)


@pytest.mark.parametrize("method", ["admm", "newton"])
@pytest.mark.parametrize("concave", ["mcp", "scad"])
def test_concave_penalties_reach_a_stationary_point(sim_model, concave, method):
    res = sim_model.fit(l1=0.03, concave=concave, concavity=30, method=method)
    coef, pull = standardised(sim_model, res)
    size = np.abs(coef)
    slope = (
        np.maximum(0.03 - size / 30, 0)
        if concave == "mcp"
        else np.where(size <= 0.03, 0.03, np.maximum(0.9 - size, 0) / 29)
    )
    close(pull[size > 0], (slope * np.sign(coef))[size > 0], 1e-6)
    assert (np.abs(pull[size == 0]) <= 0.03 + 1e-7).all() and ((slope > 0) & (size > 0)).any() and (slope == 0).any()
    assert res.check().ok and concave.upper() in str(res.summary())


def test_relaxing_runs_from_the_penalised_fit_to_its_refit(sim_model):
    penalty = {"l1": 0.04, "fused": 0.02}
    base, half, free = (sim_model.fit(relax=relax, **penalty) for relax in (1, 0.5, 0))
    close(free.params, base.refit().params, 1e-6)
    assert base.llf < half.llf < free.llf and half.check().ok and not half.coef.to_numpy()[base.coef == 0].any()
    with pytest.raises(InferenceError):
        _ = free.pvalues


@pytest.mark.filterwarnings("ignore::mtclm_stats.TuningWarning")
@pytest.mark.parametrize("option", [{"adaptive": True}, {"relax": 0.2}, {"concave": "mcp", "concavity": 20}])
def test_later_stages_can_be_tuned(sim_model, option):
    res = sim_model.fit_cv({"l1": [0.1, 0.04, 0.02]}, **option)
    close(res.params, sim_model.fit(l1=res.penalty.l1_screening, **option).params, 1e-4)


def test_evidence_is_the_marginal_likelihood(df):
    model = MtCLM((df["y"] > 0) * 1, (df[["marker"]] - df["marker"].mean()) / df["marker"].std(ddof=0))
    top, task = model.fit().llf, TaskEvidence(model._prepared.problem, 0, 0.6)
    grid = np.linspace(-2, 2, 61)
    surface = np.array([[np.exp(model.loglike([b, 0, a]) - top) for a in grid] for b in grid])
    over_threshold = integrate.trapezoid(surface, grid)
    exact = np.log(integrate.trapezoid(over_threshold * stats.norm.pdf(grid, 0, 0.6), grid) / over_threshold[30])
    empty, full = task.support(np.array([False])), task.support(np.array([True]))
    close(full.evidence - empty.evidence, exact, 0.05)


@pytest.mark.slow
def test_fit_select_finds_a_short_right_list():
    rows = []
    for seed, name in enumerate(datasets.SCENARIOS[1:] * 2):
        sim = datasets.make_scenario(name, random_state=777 + seed, n_test=0)
        rows.append(
            selection_metrics(MtCLM.from_formula("y ~ .", sim.train, loss_scale="per_task").fit_select(), sim.coef)
        )
    means = pd.DataFrame(rows).mean()
    assert means["fdr"] <= 0.10 and means["power"] >= 0.93


@pytest.mark.slow
def test_fit_select_finds_nothing_in_noise():
    sims = (datasets.make_scenario(p=100, effect=0, random_state=seed, n_test=0) for seed in range(30))
    assert sum(MtCLM.from_formula("y ~ .", sim.train).fit_select().df_model == 0 for sim in sims) >= 27


@pytest.mark.slow
def test_fit_select_returns_ordinary_results(sim, sim_model):
    res = sim_model.fit_select()
    assert res.converged and res.check().ok and "fit_select" in str(res.summary()) and "P>|z|" not in str(res.summary())
    pd.testing.assert_series_equal(sim_model.fit_select(n_jobs=2).params, res.params, check_exact=True)
    assert (res.refit().coef == 0).equals(res.coef == 0)
    assert res.bootstrap(3).selection_frequency.loc["x1", "screening"] == 1
    close(MtCLM.from_formula("y ~ .", sim.train, standardize=False).fit_select().params, res.params, 1e-5)


def test_fit_select_honours_model_options(sim):
    res = MtCLM.from_formula("y ~ .", sim.train, unpenalized=["x30"], penalty_weights={"x1": 100}).fit_select()
    assert "x30" in res.selected_variables("both") and "x1" not in res.selected_variables()
    data = clinic(500).assign(w=np.arange(500) % 2 + 1)
    formula = "y ~ bs(age, 4) + site + np.log(marker) + x + sex"
    res = MtCLM.from_formula(formula, data, group_by="term", weights="w").fit_select()
    for term in "bs", "site":
        assert (res.coef.filter(like=term, axis=0) != 0).nunique().max() == 1
    assert res.coef.filter(like="bs", axis=0)["screening"].all()
    close(
        res.params,
        MtCLM.from_formula(formula, data.loc[data.index.repeat(data["w"])], group_by="term").fit_select().params,
        1e-5,
    )


def test_fit_select_survives_separation_and_small_models(df):
    res = MtCLM.from_formula("y ~ age + leak", df.assign(leak=df["y"] + df["x"] / 10)).fit_select()
    assert res.converged and res.selected_variables("both") == ["leak"]
    assert MtCLM.from_formula("y ~ 1", df).fit_select().df_model == 0
    assert MtCLM.from_formula("I(y > 0) ~ sex + marker", df).fit_select().selected_variables() == ["marker"]


@pytest.mark.slow
def test_stability_selection():
    sim = datasets.make_scenario("almost_independent", n=600, p=200, random_state=5)
    model = MtCLM.from_formula("y ~ .", sim.train, unpenalized=["x200"])
    stable = model.stability_selection(20, n_selected=12)
    close(stable.frequencies.sum(), [12, 12])
    close(stable.expected_false, 12**2 / (0.5 * 199))
    scores = selection_metrics((stable.frequencies >= 0.75) * 1, sim.coef)
    assert scores["fdr"] <= 0.1 and scores["power"] >= 0.6 and "x200" not in stable.frequencies.index
    pd.testing.assert_frame_equal(
        model.stability_selection(20, n_selected=12, n_jobs=2).frequencies, stable.frequencies
    )
    assert (model.stability_selection(2).expected_false <= 1).all() and "x1" in str(stable.summary())
