import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from mtclm_stats import CLM, InferenceError, MtCLM, MtCLMWarning
from tests.helpers import clinic, close, draw_outcome, jacobian, reference, textbook_probabilities

R = reference("rand.json")
RAND_FORMULA = "health ~ disea + physlm + lpi + idp"
RIGHT = "age + np.log(marker) + site * x"


def from_r(key, sign=1):
    screening, severity = R["screening"][key], R["severity"][key]
    return [*screening[1:], *severity[2:], sign * screening[0], *severity[:2]]


@pytest.fixture(scope="module")
def res():
    return MtCLM.from_formula(f"y ~ {RIGHT}", clinic()).fit()


def test_estimates_errors_and_tests_match_r(rand):
    model = MtCLM.from_formula(RAND_FORMULA, rand)
    res = model.fit()
    close(res.params, from_r("params", -1), 1e-6)
    close(res.bse, from_r("se"), 1e-6)
    close(model.fit(cov_type="HC0").bse, from_r("hc0"), 1e-6)
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(len(rand)) // 5, "use_correction": False})
    close(clustered.bse, from_r("cluster"), 1e-6)
    close(res.test_proportional_odds()["statistic"], R["brant"], 1e-5)
    test = res.compare_lr_test(MtCLM.from_formula(RAND_FORMULA + " - idp", rand).fit())
    close(test, [R["likelihood_ratio"], stats.chi2.sf(R["likelihood_ratio"], 2), 2], 1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "HC0"}, {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(240) // 3}}]
)
def test_screening_inference_matches_statsmodels(df, options):
    res = MtCLM.from_formula(f"y ~ {RIGHT}", df).fit(**options)
    peer = smf.logit(f"I((y > 0) * 1) ~ {RIGHT}", df).fit(disp=0, tol=1e-12, **options)
    k = len(peer.params) - 1
    for name in "bse", "tvalues", "pvalues":
        close(getattr(res, name)[:k], getattr(peer, name)[1:], 1e-6)
    close(res.odds_ratios(0.1)[["lower", "upper"]][:k], np.exp(peer.conf_int(0.1))[1:], 1e-6)
    ours, theirs = res.t_test("screening.age = 2 * screening.x + 0.1"), peer.t_test("age = 2 * x + 0.1")
    close(ours.summary_frame(), theirs.summary_frame(), 1e-6)
    ours, theirs = (
        res.wald_test("screening.age = 0, screening.site[T.west] = 1"),
        peer.wald_test("age = 0, site[T.west] = 1", scalar=True),
    )
    close([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue], 1e-6)
    close(
        res.wald_test_terms().table.loc["screening.site:x"],
        peer.wald_test_terms(scalar=True).table.loc["site:x"],
        1e-6,
    )
    close(
        res.get_prediction(df[:5], "disease").summary_frame(),
        peer.get_prediction(df[:5]).summary_frame(),
        1e-6,
    )


def test_the_sandwich_spans_both_tasks(df):
    model = MtCLM.from_formula("y ~ marker + x", df)
    res = model.fit(cov_type="HC0")
    scores = jacobian(
        lambda params: np.log(textbook_probabilities(model.exog, params)[np.arange(240), model.endog]),
        res.params,
    )
    bread = np.linalg.inv(model.hessian(res.params))
    close(res.cov_params(), bread @ scores.T @ scores @ bread, 1e-7)
    assert abs(res.cov_params().loc["screening.x", "severity.x"]) > 1e-4
    close(model.fit().cov_params(), -bread, 1e-9)


def test_shared_effects_are_wald_tests_of_equality(df):
    res = MtCLM.from_formula("y ~ site + x", df).fit(cov_type="HC0")
    equal = [f"screening.{name} = severity.{name}" for name in res.coef.index]
    table = res.test_shared_effects()
    for row, constraints in ("site", equal[:2]), ("x", equal[2:]), ("(joint)", equal):
        test = res.wald_test(", ".join(constraints))
        close(table.loc[row], [test.statistic, len(constraints), test.pvalue])


def test_marginal_effects_match_statsmodels(df):
    effects = MtCLM.from_formula("y ~ sex + age + x", df).fit().get_margeff()
    peer = smf.logit("I((y == 0) * 1) ~ sex + age + x", df).fit(disp=0, tol=1e-12).get_margeff(dummy=True)
    close(effects.margeff[0], peer.margeff, 1e-7)
    close(effects.margeff_se[0], peer.margeff_se, 1e-7)
    close(effects.margeff.sum(axis=1), 0, 1e-9)


def test_marginal_effects_follow_transforms_and_interactions(res, df):
    import patsy

    info = patsy.dmatrix(RIGHT, df).design_info

    def mean(params, **changes):
        return textbook_probabilities(patsy.dmatrix(info, df.assign(**changes))[:, 1:], params).mean(axis=0)

    def effects(params):
        slopes = [
            (mean(params, **{v: df[v] + 1e-4}) - mean(params, **{v: df[v] - 1e-4})) / 2e-4 for v in ("marker", "x")
        ]
        return np.array([mean(params, site="west") - mean(params, site="east"), *slopes])

    ours, rows = res.get_margeff(), ["site[west]", "marker", "x"]
    gradient = jacobian(effects, res.params, 1e-4)
    close(ours.margeff.loc[rows], effects(res.params), 1e-6)
    close(
        ours.margeff_se.loc[rows],
        np.sqrt(np.einsum("vki,ij,vkj->vk", gradient, res.cov_params(), gradient)),
        1e-5,
    )
    assert len(MtCLM.from_formula("y ~ bs(x, 4) + I(age > 60)", df).fit().get_margeff().summary_frame()) == 8


@pytest.mark.parametrize(
    ("which", "transform"),
    [
        ("prob", lambda p: p),
        ("cumprob", lambda p: p.cumsum(1)),
        ("severity", lambda p: p[:, 1:] / (1 - p[:, :1])),
    ],
)
def test_prediction_errors_are_the_delta_method(res, df, which, transform):
    gradient = jacobian(lambda params: transform(textbook_probabilities(res.model.exog[:6], params)), res.params, 1e-6)
    close(
        res.get_prediction(df[:6], which).se,
        np.sqrt(np.einsum("rki,ij,rkj->rk", gradient, res.cov_params(), gradient)),
        1e-7,
    )
    with pytest.warns(MtCLMWarning, match="far outside"):
        frame = res.get_prediction(df[:3].assign(x=[-40, 4000, np.nan]), which).summary_frame()
    assert frame.loc[2].isna().all(axis=None)
    assert frame.loc[[0, 1]].eval("0 <= ci_lower <= predicted <= ci_upper <= 1").all()


@pytest.mark.parametrize(
    "name",
    [
        "bse",
        "pvalues",
        "conf_int",
        "cov_params",
        "odds_ratios",
        "get_margeff",
        "get_prediction",
        "test_shared_effects",
        "test_proportional_odds",
        "wald_test_terms",
    ],
)
def test_penalised_fits_point_to_refit_and_bootstrap(res, name):
    with pytest.raises(InferenceError, match=r"refit\(\).*bootstrap\(\)"):
        getattr(res.model.fit(l1=0.01), name)()


def test_likelihood_ratio_needs_nested_fits_on_the_same_rows(df):
    def fit(formula, data=df):
        return MtCLM.from_formula(formula, data).fit()

    assert fit("y ~ bs(x, 4)").compare_lr_test(fit("y ~ x")).df == 6
    assert CLM.from_formula("y ~ x", df, False).fit().compare_lr_test(CLM.from_formula("y ~ x", df).fit()).df == 2
    for other, words in (
        (fit("y ~ marker"), "not nested"),
        (fit("y ~ x", df[1:]), "different rows"),
        (fit("y ~ x + age + sex"), "not nested"),
    ):
        with pytest.raises(InferenceError, match=words):
            fit("y ~ x + age").compare_lr_test(other)


@pytest.mark.parametrize("loss_scale", ["pooled", "per_task"])
def test_refit_is_the_constrained_maximum(sim, loss_scale):
    model = MtCLM.from_formula("y ~ .", sim.train, loss_scale=loss_scale)
    selected = model.fit(l1=0.04, fused=0.03)
    res, (b, g) = selected.refit(), selected.coef.to_numpy().T
    assert (res.coef == 0).equals(selected.coef == 0) and res.df_model == selected.df_model
    tied, unit = np.flatnonzero((b == g) & (b != 0)), np.eye(63)
    assert tied.size and (res.coef.iloc[tied].diff(axis=1)["severity"] == 0).all()
    free = [unit[j] + unit[30 + j] for j in tied] + [
        unit[e] for e in np.flatnonzero(res.params) if e >= 60 or e % 30 not in tied
    ]
    basis = np.array(free).T
    close(model.score(res.params) @ basis, 0, 1e-5)
    covariance = basis @ np.linalg.inv(-basis.T @ model.hessian(res.params) @ basis) @ basis.T
    close(res.bse.fillna(0), np.sqrt(covariance.diagonal()), 1e-8)
    assert "ignore the selection" in " ".join(res.summary().notes) and res.check().ok
    with pytest.raises(InferenceError, match="tie"):
        res.t_test(f"screening.x{tied[0] + 1} = severity.x{tied[0] + 1}")


def test_bootstrap(df, sim_model):
    res = MtCLM.from_formula("y ~ age + x", df).fit()
    boot = res.bootstrap(400)
    np.testing.assert_allclose(boot.summary_frame()["se"][:4], res.bse[:4], rtol=0.2)
    pd.testing.assert_frame_equal(res.bootstrap(6, n_jobs=2).samples, boot.samples[:6], check_exact=True)
    close(MtCLM.from_formula("y ~ 1", df).fit().bootstrap(5).samples.std(), 0, 1e-12)
    boot = sim_model.fit(l1=0.04).bootstrap(40)
    assert (
        boot.selection_frequency["screening"][:10].mean()
        > 0.8
        > 0.4
        > boot.selection_frequency["screening"][12:].mean()
    )
    assert "not confidence intervals" in " ".join(boot.summary().notes)


def test_intervals_cover_and_tests_hold_their_size():
    rng, truth, covered, rejected = (
        np.random.default_rng(2026),
        np.array([0.6, 0.0, 0.6, 0.0, 0.0, -0.6, 0.8]),
        [],
        [],
    )
    point = np.array([[0.5, -0.5]])
    for _ in range(1000):
        x = rng.normal(size=(500, 2))
        y = draw_outcome(rng, 0.6 * x[:, 0], 0.6 * x[:, 0])
        model = MtCLM(y, x)
        res, robust = model.fit(), model.fit(cov_type="HC0")
        limits = np.vstack(
            [
                res.conf_int(),
                robust.conf_int(),
                res.get_prediction(point).summary_frame()[["ci_lower", "ci_upper"]],
            ]
        )
        target = np.r_[truth, truth, textbook_probabilities(point, truth)[0]]
        covered.append((limits[:, 0] < target) & (target < limits[:, 1]))
        tests = [res.test_shared_effects(), res.test_proportional_odds(), robust.test_proportional_odds()]
        others = [
            res.compare_lr_test(MtCLM(y, x[:, :1]).fit()).pvalue,
            res.wald_test("screening.x2 = 0, severity.x2 = 0").pvalue,
        ]
        rejected.append(np.array([*(table["pvalue"].iloc[-1] for table in tests), *others]) < 0.05)
    close(np.mean(covered, axis=0), 0.95, 0.02)
    close(np.mean(rejected, axis=0), 0.05, 0.02)


def test_empty_cases_and_contradictions(res, df):
    assert res.get_prediction(df[:0]).summary_frame().empty
    assert MtCLM.from_formula("y ~ 1", df).fit().get_margeff().summary_frame().empty
    assert res.wald_test("screening.x = 0, 2 * screening.x = 0").df_denom == 1
    with pytest.raises(ValueError, match="contradict"):
        res.wald_test("screening.x = 0, screening.x = 1")
