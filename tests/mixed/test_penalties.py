"""Penalties, tuning, panels and curves on the marginal likelihood."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from sklearn.model_selection import GroupKFold

from mtclm_stats import CLM, DataError, InferenceError, MtCLM, Results, TuningWarning, load
from tests.clusters import FORMULA, grid_posteriors, moved, visits
from tests.helpers import close, jacobian

WIDER = "y ~ x + z + a + b + (1 | id)"


def with_noise(data, seed=0):
    return data.assign(**dict(zip("ab", np.random.default_rng(seed).normal(size=(2, len(data))))))


@pytest.fixture(scope="module")
def data():
    return with_noise(visits(n_clusters=60))


def on_a_grid(res, data, link):
    """The mean negative log-likelihood in the slopes, the centred thresholds and the dispersion; and those."""
    estimates = res._fitted.estimates

    def loss(values):
        coef, thresholds, dispersion = np.split(values, [estimates.coef.size, values.size - 3])
        there = moved(res._fitted, coef=coef.reshape(-1, 2), centred_thresholds=thresholds, dispersion=dispersion)
        return np.array([-grid_posteriors(Results(there), data, link, step=0.35)[0] / len(data)])

    return loss, np.r_[estimates.coef.ravel(), estimates.centred_thresholds, estimates.dispersion]


@pytest.mark.slow
@settings(max_examples=6)
@given(
    seed=st.integers(0, 100),
    link=st.sampled_from(["logit", "probit"]),
    strengths=st.lists(st.sampled_from([0, 0.01, 0.03]), min_size=4, max_size=4).filter(any),
)
def test_a_penalised_fit_is_stationary_for_a_likelihood_on_a_plain_grid(seed, link, strengths):
    data = with_noise(visits(seed, n_clusters=40, sd=(1.0, 1.0), correlation=0, link=link), seed)
    l1, fused, group, ridge = strengths
    model = MtCLM.from_formula(WIDER, data, link=link, standardize=False)
    res = model.fit(l1=l1, fused=fused, group=group, ridge=ridge, correlated=seed % 2 == 0)
    loss, point = on_a_grid(res, data, link)
    is_inside = abs(point[-1]) < 0.999 and seed % 2 == 0
    free = point if is_inside else point[:-1]
    gradient = jacobian(lambda values: loss(np.r_[values, point[values.size :]]), free)[0]
    coef = cp.Variable(res.coef.shape)
    penalty = l1 * cp.norm1(coef.flatten("C")) + fused * cp.norm1(coef[:, 0] - coef[:, 1])
    penalty += group * cp.sum(cp.norm(coef, axis=1)) + ridge / 2 * cp.sum_squares(coef)
    target = res.coef.to_numpy() - gradient[: coef.size].reshape(coef.shape)
    cp.Problem(cp.Minimize(cp.sum_squares(coef - target) / 2 + penalty)).solve(
        "CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12
    )
    close(coef.value, res.coef, 2e-5)
    close(gradient[coef.size :], 0, 2e-5)
    coef.value = res.coef.to_numpy()
    close(res.objective, loss(point)[0] + penalty.value, 1e-5)
    assert res.converged and res.kkt < 1e-6


def test_a_path_has_the_single_fits_and_starts_where_the_first_column_enters(data):
    model = MtCLM.from_formula(WIDER, data, unpenalized="z")
    path = model.fit_path("fused")
    assert path[0].selected_variables() == ["z"] and "x" in path[1].selected_variables()
    for res in path[5], path[25]:
        strengths = {name: getattr(res.penalty, name) for name in ("l1_screening", "l1_severity", "fused")}
        close(res.params, model.fit(**strengths).params, 2e-4)
    close(model.fit(ridge=1e-9).params, model.fit().params, 1e-5)
    close(model.fit(start_params=model.fit(l1=0.02).params).params, model.fit().params, 1e-5)


@pytest.mark.slow
def test_tuning_scores_new_clusters_by_their_averaged_probabilities(data):
    model, grid = MtCLM.from_formula(WIDER, data), {"l1": [0.02]}
    splits = list(GroupKFold(3).split(data, groups=data["id"]))
    losses = [
        MtCLM.from_formula(WIDER, data.iloc[train]).fit(l1=0.02).evaluate(data.iloc[test])["log_loss"]
        for train, test in splits
    ]
    close(model.fit_cv(grid, cv=splits).tuning.table["score"], np.mean(losses), 2e-4)
    close(model.fit_cv(grid).tuning.table["score"], model.fit_cv(grid, groups="id").tuning.table["score"], 1e-3)
    with pytest.warns(TuningWarning, match="divide clusters"):
        model.fit_cv(grid, groups=data.index % 9)


@pytest.mark.slow
def test_a_tuned_fit_refits_validates_and_saves(data, tmp_path):
    res = MtCLM.from_formula(WIDER, data).fit_cv("l1")
    assert "x" in res.selected_variables("screening") and res.cov_re.iloc[0, 0] > 1
    sides = [" + ".join(["1", *res.selected_variables(task), "(1 | id)"]) for task in ("screening", "severity")]
    alone = MtCLM.from_formula(f"y ~ {sides[0]}", data, severity=sides[1]).fit()
    refitted = res.refit()
    assert refitted.cov_type == "nonrobust"
    close(refitted.bse[alone.params.index], alone.bse, 1e-4)
    res.save(tmp_path / "fit.json")
    close(load(tmp_path / "fit.json").predict(data), res.predict())
    assert "Random intercepts" in str(res.summary()) and "std err" not in str(res.summary())


def test_the_criterion_is_that_of_the_fit(data):
    res = CLM.from_formula(WIDER, data).fit_ic({"l1": [0.002, 0.02, 0.3]}, criterion="bic")
    close(res.tuning.table["score"].min(), res.bic, 2e-3)


@pytest.mark.slow
def test_a_panel_has_its_markers_slopes_within_clusters(data):
    model = MtCLM.from_formula(WIDER, data)
    panel = model.fit_panel(2, reference="fit_cv")
    assert panel.required_columns == ["x", "z"] and (panel.coef.loc[["x", "z"]] != 0).all(axis=None)
    # A normal prior with a standard deviation of 0.6 is this ridge.
    ridge = MtCLM.from_formula(FORMULA, data).fit(ridge=1 / 0.36 / len(data))
    close(panel.predict(), ridge.predict(), 1e-5)
    close(panel.cov_re, ridge.cov_re, 1e-4)


def test_more_columns_than_rows_in_a_task():
    data = visits(n_clusters=30, size=4)
    markers = np.random.default_rng(0).normal(size=(len(data), 150))
    res = MtCLM.from_formula("y ~ z + (1 | id)", [data, np.column_stack([data["x"], markers])]).fit(l1=0.03)
    assert res.converged and res.kkt < 1e-7 and 0 < res.df_model < len(data)


def test_what_a_penalty_cannot_take_is_refused(data):
    with pytest.raises(InferenceError, match="loss_scale"):
        MtCLM.from_formula(WIDER, data, loss_scale="per_task").fit_cv()
    with pytest.raises(InferenceError, match="1,000 columns"):
        MtCLM(data["y"], np.random.default_rng(0).normal(size=(len(data), 1001)), random_intercept=data["id"]).fit(l1=1)
    centres = data.assign(id=data.index % 5)
    assert MtCLM.from_formula("y ~ C(id) + (1 | id)", centres).fit(l1=0.05).converged
    with pytest.raises(DataError, match="intercept of its own"):
        MtCLM.from_formula("y ~ x + C(id) + (1 | id)", centres, unpenalized="C(id)").fit(l1=0.05)


@pytest.mark.slow
def test_a_curve_has_the_smoothness_with_the_highest_marginal_likelihood():
    data = visits(2, n_clusters=120)
    data = data.assign(y=1 * (data["y"] > 0), t=np.exp(data["x"]))
    res = CLM.from_formula("y ~ s(t) + (1 | id)", data).fit()
    x = res.model.exog
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    nodes = np.linspace(-6, 6, 49)
    members = pd.get_dummies(data["id"], dtype=float).to_numpy().T
    signs = 2.0 * data["y"].to_numpy()[:, None] - 1

    def penalised(values, precision):
        """With its gradient. The values are the slopes, the intercept and the standard deviation."""
        own = 1 / (1 + np.exp(-signs * ((x @ values[:-2] + values[-2])[:, None] + values[-1] * nodes)))
        masses = np.exp(members @ np.log(own) - nodes**2 / 2)
        pulls = members.T @ (masses / masses.sum(axis=1, keepdims=True)) * signs * (1 - own)
        ridge = np.r_[0, np.full(x.shape[1] - 1, precision), 0, 0] * values
        gradient = ridge - np.r_[pulls.sum(axis=1) @ x, pulls.sum(), pulls.sum(axis=0) @ nodes]
        return ridge @ values / 2 - np.log(masses.sum(axis=1)).sum(), gradient

    def laplace(log_precision):
        precision = np.exp(log_precision)
        found = optimize.minimize(penalised, np.eye(x.shape[1] + 2)[-1], precision, jac=True)
        curvature = jacobian(lambda values: penalised(values, precision)[1], found.x)
        return found.fun + np.linalg.slogdet(curvature)[1] / 2 - (x.shape[1] - 1) * log_precision / 2, found.x

    best = laplace(optimize.minimize_scalar(lambda value: laplace(value)[0], bounds=(-3, 8)).x)[1]
    eta = res.predict(which="linpred").iloc[:, 0]
    close(eta - eta.mean(), x @ best[:-2], 0.1)
    close(res.cov_re.iloc[0, 0] ** 0.5, best[-1], 0.01)
    assert 2 < res.df_model < 5 and res.test_nonlinearity()["pvalue"].iloc[0] < 0.05


def test_tuning_takes_more_points_for_a_large_variance():
    res = MtCLM.from_formula(FORMULA, visits(1, sd=(6, 4))).fit_cv({"l1": [0.002, 0.005]}, cv=3)
    assert res.converged and res.cov_re.iloc[0, 0] > 20
