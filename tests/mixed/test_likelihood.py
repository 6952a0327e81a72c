"""The marginal likelihood, against R, a plain grid and finite differences."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mtclm_stats import CLM, ConvergenceWarning, MtCLM, SeparationWarning
from mtclm_stats.core.intercepts import cholesky_factor, dispersion_of
from mtclm_stats.mixed.likelihood import MarginalLikelihood
from tests.clusters import FORMULA, LATENT, grid_posteriors, visits
from tests.helpers import close, jacobian, reference

R_FITS = [(name, fit) for name, study in reference("clusters.json").items() for fit in study["fits"]]


@pytest.mark.parametrize(("name", "fit"), R_FITS, ids=[f"{name} {fit['link']} {fit['side']}" for name, fit in R_FITS])
def test_uncorrelated_tasks_are_glmer_and_clmm(name, fit):
    data = pd.DataFrame(reference("clusters.json")[name]["data"])
    res = MtCLM.from_formula(f"y ~ {fit['side']}", data, link=fit["link"]).fit(correlated=False)
    for task in "screening", "severity":
        own = res.params.index.str.startswith(task)
        close(res.params[own], fit[task]["params"], 1e-3)
        close(res.bse[own], fit[task]["bse"], 1e-3)
        close(res.cov_re.loc[task, task] ** 0.5, fit[task]["sd"], 1e-3)
    close(res.llf, fit["screening"]["llf"] + fit["severity"]["llf"], 1e-3)
    assert res.cov_re.iloc[0, 1] == 0 and res.aic == pytest.approx(-2 * res.llf + 2 * 9)
    one = CLM.from_formula(f"y ~ {fit['side']}", data, link=fit["link"]).fit()
    close(
        [*one.params, one.cov_re.iloc[0, 0] ** 0.5, one.llf], np.r_[*map(fit["all"].get, ("params", "sd", "llf"))], 1e-3
    )
    close(one.bse, fit["all"]["bse"], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("link", LATENT)
def test_the_correlated_likelihood_equals_a_plain_grid(link):
    data = visits(1, n_clusters=40, link=link, sd=(1.2, 1.0))
    res = MtCLM.from_formula(FORMULA, data, link=link).fit()
    assert 0.1 < res.variance_components().loc["correlation", "estimate"] < 1
    close(res.llf, grid_posteriors(res, data, link)[0], 5e-4)


@pytest.mark.slow
@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    link=st.sampled_from(list(LATENT)),
    sides=st.sampled_from([(FORMULA, None), (FORMULA, "z"), ("y ~ x", "x + z + (1 | id)")]),
)
def test_derivatives_equal_finite_differences(seed, link, sides):
    rng = np.random.default_rng(seed)
    data = visits(seed, n_clusters=25, sd=(0.7, 0.7))
    prepared = MtCLM.from_formula(sides[0], data, severity=sides[1], link=link, weights=1 + data.index % 2)._prepared
    problem, layout = prepared.problem, prepared.problem.layout
    likelihood = MarginalLikelihood(problem)

    def at(values):
        return likelihood.derivatives(values, np.arange(layout.size), 40)

    point = problem.null_params() + rng.uniform(-0.1, 0.1, layout.size)
    point[layout.extra] = rng.uniform(-0.8, 0.8, layout.n_extra)
    found = at(point)
    close(found.gradient, jacobian(lambda values: np.array([at(values).loss]), point)[0], 1e-4)
    close(found.hessian, jacobian(lambda values: at(values).gradient, point), 1e-4)


@given(st.lists(st.floats(0.1, 3) | st.floats(-3, -0.1), min_size=3, max_size=3))
def test_the_dispersion_of_a_factor_with_any_signs(entries):
    def factor(values):
        return np.array([[values[0], 0.0], values[1:]])

    dispersion, derivatives = dispersion_of(factor(entries))
    close(cholesky_factor(dispersion) @ cholesky_factor(dispersion).T, factor(entries) @ factor(entries).T)
    close(derivatives, jacobian(lambda values: dispersion_of(factor(values))[0], np.array(entries)), 1e-6)


@pytest.mark.slow
def test_own_formulas_unstaged_rows_offsets_and_counts_together():
    data = visits(3, n_clusters=45).assign(w=lambda rows: 1 + rows.index % 3, o=lambda rows: np.cos(rows.index))
    data["y"] = data["y"].mask((data["y"] > 0) & (data.index % 5 == 0), 9)
    data["size"] = data["x"].where(data["y"].between(1, 3)) ** 2
    options = {"severity": "size + z + (1 | id)", "unstaged": 9}
    res = MtCLM.from_formula("y ~ x + offset(o) + (1 | id)", data, weights="w", **options).fit()
    close(res.llf, grid_posteriors(res, data, weights=data["w"])[0], 5e-4)
    repeated = data.loc[data.index.repeat(data["w"])].sample(frac=1, random_state=0)
    again = MtCLM.from_formula("y ~ x + offset(o) + (1 | id)", repeated, **options).fit()
    close(again.params, res.params, 1e-5)
    close(again.variance_components(), res.variance_components(), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "severity", "task"), [(FORMULA, "x", "screening"), ("y ~ x", FORMULA[4:], "severity")]
)
def test_one_task_may_have_the_intercept_alone(formula, severity, task):
    data = visits(n_clusters=40)
    res = MtCLM.from_formula(formula, data, severity=severity).fit()
    assert res.cov_re.columns.tolist() == res.random_effects.columns.tolist() == [task]
    close(res.llf, grid_posteriors(res, data)[0], 5e-4)
    others = ~res.params.index.str.startswith(task)
    plain = MtCLM.from_formula("y ~ x", data).fit()
    close(res.bse[others], plain.bse[res.params.index[others]], 1e-6)


def test_a_variance_of_zero_is_the_plain_fit_with_a_note():
    data = visits(5, sd=(0, 0))
    res, plain = MtCLM.from_formula(FORMULA, data).fit(), MtCLM.from_formula("y ~ x + z", data).fit()
    assert res.converged and not res.cov_re.any(axis=None) and not res.random_effects.any(axis=None)
    assert sum("estimated as 0" in note for note in res.summary().notes) == 2
    close(res.get_prediction(data.head()).summary_frame(), plain.get_prediction(data.head()).summary_frame(), 1e-6)
    assert res.compare_lr_test(plain).pvalue == 1
    assert res.variance_components().drop(columns="estimate").isna().all(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_a_correlation_at_its_edge_is_a_result_with_a_note(sign):
    data = visits(3, correlation=sign, n_clusters=40)
    res = MtCLM.from_formula(FORMULA, data).fit()
    assert res.converged and res.variance_components().loc["correlation", "estimate"] == sign
    assert f"correlation is estimated as {sign}" in str(res.summary().notes) and (res.bse > 0).all()
    close(res.llf, grid_posteriors(res, data)[0], 5e-4)


def test_a_saddle_at_the_edge_is_left():
    """From this start, a halved step lands on a standard deviation of exactly 0."""
    data = visits(292, n_clusters=100, size=8, sd=(0.3, 2), correlation=0, link="cloglog")
    res = MtCLM.from_formula(FORMULA, data, link="cloglog").fit(correlated=False)
    alone = MtCLM.from_formula(FORMULA, data, link="cloglog", severity="x + z").fit()
    assert res.converged and res.cov_re.iloc[0, 0] > 0.01
    close(res.cov_re.iloc[0, 0], alone.cov_re.iloc[0, 0], 1e-4)


def test_few_large_clusters_approach_fixed_effects():
    data = visits(n_clusters=6, size=400, sd=(1, 1))
    res = MtCLM.from_formula("y ~ x + (1 | id)", data).fit()
    close(res.coef.loc["x"], MtCLM.from_formula("y ~ x + id", data).fit().coef.loc["x"], 0.01)
    assert "With under 30 clusters" in str(res.summary().notes)
    wider = MtCLM.from_formula("y ~ x + (1 | id)", data).fit(use_t=True)
    assert set(wider.summary_frame()["df"]) == {5}


def test_separation_and_a_variance_without_bound_warn():
    data = visits(n_clusters=20)
    with pytest.warns(SeparationWarning, match="ridge=0.01. fit_bayes"):
        assert not MtCLM.from_formula(FORMULA, data.assign(z=data["y"] > 0), severity="x").fit().converged
    onset = np.random.default_rng(0).normal(size=20)[pd.factorize(data["id"])[0]]
    with pytest.warns(ConvergenceWarning, match="standard deviation"):
        res = CLM.from_formula("y ~ x + (1 | id)", data.assign(y=1 * (data["x"] > onset))).fit()
    assert not res.converged and dict(res.summary().facts)["Converged"].startswith("False")


@pytest.mark.slow
@pytest.mark.parametrize("n_quad", [None, 9])
def test_a_flat_ridge_beside_a_tiny_variance_is_converged(n_quad):
    data = visits(13, sd=(0.1, 0.1), n_clusters=40)
    data["x"] = data["x"].mask(data.index % 3 == 0, np.random.default_rng(2).normal(size=len(data)))
    res = MtCLM.from_formula(FORMULA, data).fit(n_quad=n_quad)
    assert res.converged and res.variance_components().loc["screening.sd", "ci_upper"] < 2
    close(res.llf, grid_posteriors(res, data)[0], 1e-4)


def test_a_quadratic_in_the_calendar_year_is_that_in_the_visit(df):
    data = df.assign(id=df.index // 4, visit=df.index % 4, year=2020 + df.index % 4)
    near, far = (MtCLM.from_formula(f"y ~ {t} + I({t} ** 2) + (1 | id)", data).fit() for t in ("visit", "year"))
    close(far.predict(), near.predict(), 1e-5)
    close(far.bse.filter(like="** 2"), near.bse.filter(like="** 2"), 1e-5)
