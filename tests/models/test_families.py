"""Links, the continuation ratio and fused thresholds."""

import numpy as np
import pandas as pd
import pytest

from mtclm_stats import CLM, InferenceError, MtCLM, SeparationWarning, TreeCLM, compare_models, load
from tests.helpers import close, jacobian, random_problem, reference

R = reference("tasks.json")
DATA = pd.DataFrame(R["data"])
LINKS = ["logit", "probit", "cloglog", "loglog"]
METHODS = ["admm", "newton"]


def assert_matches(params, bse, expected):
    close(params, expected["params"], 1e-5)
    close(bse, expected["bse"], 1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("link", LINKS)
def test_each_link_matches_clm(link, method):
    expected, options = R["links"][link], {"link": link, "weights": "w"}
    fits = {
        "clm": CLM.from_formula("y ~ sex + age + np.log(marker) + offset(z)", DATA, **options),
        "nominal": CLM.from_formula("y ~ sex", DATA, parallel=False, **options),
    }
    for name, model in fits.items():
        res = model.fit(method=method, tol=1e-9)
        assert_matches(res.params, res.bse, expected[name])
        close(res.llf, expected[name]["llf"], 1e-7)
    res = MtCLM.from_formula("y ~ sex + age + np.log(marker)", DATA, **options).fit(method=method, tol=1e-9)
    for task in "screening", "severity":
        assert_matches(res.params.filter(like=task), res.bse.filter(like=task), expected[task])
    assert link.capitalize() in str(res.summary())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("link", R["sratio"])
def test_the_continuation_ratio_matches_sratio(link, method):
    expected = R["sratio"][link]
    for name, parallel in ("nonparallel", False), ("parallel", True):
        model = CLM.from_formula("y ~ age + np.log(marker)", DATA, parallel, link=link, family="continuation_ratio")
        res = model.fit(method=method, tol=1e-9)
        close(res.params, expected[name]["params"], 1e-5)
        close(res.llf, expected[name]["llf"], 1e-7)
        close(-res.evaluate(DATA)["log_loss"] * len(DATA), expected[name]["llf"], 1e-7)
        close(res.bse, expected[name]["bse"], 1e-5)
    observed = np.linalg.inv(-model.hessian(res.params))
    close(np.sqrt(observed.diagonal()[:2]), expected["observed_bse"], 1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("link", R["glmnet"])
def test_a_binary_lasso_matches_glmnet(link, method):
    model = CLM.from_formula("I(y > 0) ~ age + np.log(marker) + I(1.0 * (sex == 'M')) + z + w", DATA, link=link)
    res = model.fit(l1=0.02, method=method)
    close(res.params, R["glmnet"][link], 1e-5)
    assert ((res.params == 0) == (np.array(R["glmnet"][link]) == 0)).all() and (res.params == 0).any()


def family(seed, **options):
    """Links, families and kinds of slopes in rotation."""
    rng = np.random.default_rng(seed)
    n, p = [(120, 6), (50, 70), (90, 20)][seed % 3]
    y, x = random_problem(seed, n, p, rng.integers(2, 6), rho=rng.choice([0, 0.8]))
    return CLM(y, x, standardize=bool(rng.integers(2)), **options), rng


@pytest.mark.mostly_slow
@pytest.mark.parametrize("seed", range(18))
def test_fused_thresholds_agree_with_cvxpy(seed):
    model, rng = family(seed, parallel=False, family=["cumulative", "continuation_ratio"][seed % 2])
    penalty = {"l1": rng.uniform(0.005, 0.03), "fused": rng.uniform(0.003, 0.05), "ridge": rng.choice([0, 0.02])}
    exact = model.fit(method="cvxpy", tol=1e-6, **penalty)
    for method in METHODS:
        res = model.fit(method=method, **penalty)
        close(res.params, exact.params, 1e-4)
        close(res.objective, exact.objective, 1e-7)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("link", LINKS[1:])
@pytest.mark.parametrize("kind", ["cumulative", "continuation_ratio"])
@pytest.mark.parametrize(("seed", "parallel"), list(enumerate([True, False, "partial"])))
def test_both_solvers_pass_the_check_with_any_link(link, kind, seed, parallel):
    model, _ = family(seed, parallel=parallel, link=link, family=kind)
    penalty = {"l1": 0.03, "ridge": 0.01} | ({"fused": 0.02} if parallel is False else {})
    first, second = (model.fit(method=method, **penalty) for method in METHODS)
    assert first.check().ok is True
    close(first.coef, second.coef, 1e-4)


@pytest.mark.parametrize("link", LINKS[1:])
def test_the_check_of_another_link_rejects_a_wrong_fit(link):
    model = MtCLM(*random_problem(1, 150, 8, 3), link=link, loss_scale="per_task")
    assert model.fit(l1=0.02, fused=0.01, group=0.01).check().ok is True
    check = model.fit(l1=0.02, fused=0.01, method="newton", tol=3e-2).check()
    assert check.ok is False and check.objective_gap > 1e-7
    assert model.compare_solvers(l1=0.02)["max_coef_diff"].max() < 1e-5


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("kind", ["cumulative", "continuation_ratio"])
def test_a_strong_fusion_gives_the_parallel_model(link, kind):
    y, x = random_problem(2, 200, 4, 3)
    fused, parallel = CLM(y, x, False, link=link, family=kind).fit(fused=1), CLM(y, x, link=link, family=kind).fit()
    close(fused.coef, np.tile(parallel.coef, 3), 1e-6)
    assert fused.df_model == 4
    close(fused.refit().bse[:4], parallel.bse[:4], 1e-6)


@pytest.mark.filterwarnings("ignore::mtclm_stats.TuningWarning")
def test_tuning_fuses_the_slopes_that_are_parallel():
    rng, n = np.random.default_rng(0), 3000
    x = pd.DataFrame(rng.uniform(-1, 1, (n, 5)), columns=list("abcde"))
    slopes = np.array([[0.0, 0.8, 1.6], *[[1.0] * 3] * 4])
    y = ((np.array([-1.8, 0, 1.8]) - x.to_numpy() @ slopes) < rng.logistic(size=(n, 1))).sum(axis=1)
    res = CLM(y, x, parallel=False).fit_cv()
    assert res.penalty.fused > 0 and res.tuning.table["sharing"].nunique() == 2
    spread = np.ptp(res.coef.to_numpy(), axis=1)
    assert spread[0] > 1 and spread[1:].max() < 0.3


@pytest.mark.parametrize("link", LINKS[1:])
@pytest.mark.parametrize("options", [{}, {"parallel": False}, {"parallel": "partial", "family": "continuation_ratio"}])
def test_score_and_hessian_match_finite_differences(link, options):
    model = CLM(*random_problem(1, 150, 2, 3), link=link, **options)
    params = model.fit(ridge=0.5).params.to_numpy()
    np.testing.assert_allclose(model.score(params), jacobian(model.loglike, params, 1e-6), rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(model.hessian(params), jacobian(model.score, params, 1e-6), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("link", LINKS[1:])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("complete", [True, False])
def test_separation_is_found_with_any_link(df, link, method, side, complete):
    group = (df["y"] > 0) == (side > 0)
    df["leak"] = group * 10 + df["x"] if complete else (group & (df["x"] > 0.5)) * 1.0
    with pytest.warns(SeparationWarning, match="'leak'.* in the screening task"):
        assert not MtCLM.from_formula("I(y > 0) ~ age + leak", df, link=link).fit(method=method).converged


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mtclm_stats.TuningWarning")
def test_every_family_is_tuned_compared_and_saved(tmp_path):
    formula = "y ~ age + np.log(marker) + sex + z"
    models = {
        "probit": MtCLM.from_formula(formula, DATA, link="probit"),
        "hazard": CLM.from_formula(formula, DATA, False, link="cloglog", family="continuation_ratio"),
        "tree": TreeCLM.from_formula(formula, DATA, {"ill": [0, [1, 2, 3, 4]], "how": [1, 2, 3, 4]}, link="loglog"),
    }
    fits = {name: model.fit_cv() for name, model in models.items()}
    for name, res in fits.items():
        assert res.converged and res.check().ok and models[name].fit_ic().converged
        close(-res.evaluate(DATA)["log_loss"] * len(DATA), res.llf, 1e-8)
        res.save(tmp_path / "model.json")
        loaded = load(tmp_path / "model.json")
        pd.testing.assert_frame_equal(loaded.predict(DATA), res.predict(DATA), check_exact=True)
        assert str(loaded.summary()) == str(res.summary())
    assert compare_models(fits, DATA)["auc"].min() > 0.65


def test_what_needs_the_logit_says_so():
    model = MtCLM(*random_problem(0, 80, 3, 3), link="probit")
    for call in lambda: model.fit(method="cvxpy"), model.fit_select:
        with pytest.raises(ValueError, match="needs the logit link"):
            call()
    with pytest.raises(InferenceError, match="need the logit link"):
        model.fit().odds_ratios()
    assert "odds" not in str(model.fit().summary()).lower()


@pytest.mark.parametrize(
    ("options", "fit", "words"),
    [
        ({"link": "cauchit"}, {}, "'probit'"),
        ({"family": "sratio"}, {}, "'continuation_ratio'"),
        ({"parallel": "partial"}, {"fused": 0.1}, "'fused'"),
        ({"parallel": False}, {"group": 0.1}, "'group'.*'fused'"),
    ],
)
def test_bad_families_say_what_is_allowed(options, fit, words):
    with pytest.raises(ValueError, match=words):
        CLM(*random_problem(0, 40, 2, 2), **options).fit(**fit)
