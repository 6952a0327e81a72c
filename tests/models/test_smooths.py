"""Smooth terms, against independent computations and crossed with the other features."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.transforms import Bbox
from scipy import optimize, stats
from scipy.special import expit

from mtclm_stats import CLM, DataError, FormulaError, InferenceError, MtCLM, StorageError, TreeCLM, load, pool
from mtclm_stats.exceptions import DataWarning, SeparationWarning
from mtclm_stats.formula.language.smooth import apply_smooth, learn_smooth
from mtclm_stats.inference.smooth_tests import _line_first
from tests.clusters import visits
from tests.helpers import close, draw_outcome


def bent(n=600, seed=0):
    rng = np.random.default_rng(seed)
    line, noise, log_marker = rng.normal(size=(3, n))
    eta = 0.8 * line + 0.7 * (log_marker**2 - 1)
    columns = {"line": line, "marker": np.exp(log_marker), "noise": noise, "dose": rng.integers(4, size=n)}
    return pd.DataFrame(columns).assign(y=draw_outcome(rng, eta, eta))


@pytest.fixture(scope="module")
def data():
    return bent()


@pytest.fixture(scope="module")
def res(data):
    return MtCLM.from_formula("y ~ s(.)", data).fit()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10_000),
    n=st.integers(10, 400),
    kind=st.sampled_from(["normal", "lognormal", "standard_cauchy", "uniform"]),
    tied=st.sampled_from([0, 0.5, 0.9]),
    unit=st.sampled_from([1e-8, 1, 1e9]),
    outlier=st.sampled_from([0, 1e7]),
)
def test_the_basis_is_bounded_and_its_columns_have_one_variance(seed, n, kind, tied, unit, outlier):
    x = getattr(np.random.default_rng(seed), kind)(size=n)
    x = unit * np.append(np.maximum(x, np.quantile(x, tied)), x[0] + outlier)
    weights = 1.0 + np.arange(x.size) % 3
    state = learn_smooth(weights, x)
    assert bool(state) == (np.unique(x).size >= 10)
    if state:
        curves = apply_smooth(state, x)[:, 1:]
        variances = np.cov(curves.T, aweights=weights, ddof=0).diagonal()
        close(variances / variances[0], 1, 1e-6)
        close(
            apply_smooth(state, np.array([-1e300, 1e300])) / [unit, *[1] * curves.shape[1]],
            apply_smooth(state, np.array([x.min(), x.max()])) / [unit, *[1] * curves.shape[1]],
        )
        repeated = x.repeat(weights.astype(int))
        close(apply_smooth(learn_smooth(np.ones(repeated.size), repeated), x)[:, 1:], curves, 1e-6)


def test_the_smoothness_maximises_an_independent_marginal_likelihood(data):
    binary = data.assign(y=1 * (data["y"] > 0))
    res = CLM.from_formula("y ~ s(marker)", binary).fit()
    x = np.column_stack([np.ones(len(data)), stats.zscore(res.model.exog)])

    def laplace(log_precision):
        ridge = np.r_[0, 0, np.full(8, np.exp(log_precision))]
        beta = np.zeros(10)
        for _ in range(30):
            p = expit(x @ beta)
            information = x.T * (p * (1 - p)) @ x + np.diag(ridge)
            beta += np.linalg.solve(information, x.T @ (binary["y"] - p) - ridge * beta)
        value = stats.bernoulli.logpmf(binary["y"], p).sum() - ridge @ beta**2 / 2 + 4 * log_precision
        covariance = np.linalg.inv(information)
        return value - np.linalg.slogdet(information)[1] / 2, p, 10 - ridge @ covariance.diagonal(), covariance

    best = optimize.minimize_scalar(lambda value: -laplace(value)[0], bounds=(-4, 8)).x
    _, p, edf, covariance = laplace(best)
    found = res.get_prediction(which="disease")
    close(found.predicted, p, 3e-3)
    close(found.se, p * (1 - p) * np.sqrt(np.einsum("ij,jk,ik->i", x, covariance, x)), 1e-3)
    close(res.df_model + 1, edf, 0.1)
    assert res.aic == pytest.approx(-2 * res.llf + 2 * (res.df_model + 1))


@pytest.mark.slow
def test_a_fit_finds_the_curve_and_never_shows_the_basis(res):
    assert res.check().ok and res.shapes().loc["marker"].tolist() == ["smooth", "smooth"]
    effects = res.get_effects({"marker": np.exp([0, -1.5, 1.5]).tolist()}).summary_frame()
    assert ((effects["lower"] < np.exp(0.7 * 2.25)) & (np.exp(0.7 * 2.25) < effects["upper"])).all()
    curves, terms = res.test_nonlinearity()["pvalue"], res.wald_test_terms().table
    assert curves["marker"].max() < 1e-4 and curves["line"].min() > 0.05 and terms.loc["s(noise)", "pvalue"] > 0.05
    assert terms.loc[["screening.s(line)", "severity.s(line)", "s(line)"], "df_constraint"].tolist() == [1, 1, 2]
    assert terms.loc["screening.s(marker)", "df_constraint"] >= 3
    text = str(res.summary(labels={"marker": "CA-125"}))
    assert "severity.s(CA-125)" in text and ")[" not in text
    assert res.odds_ratios().index.tolist() == ["screening.dose", "severity.dose"]
    assert len(res.plot_effect("marker").collections) >= 2


@pytest.mark.slow
def test_terms_tests_hold_their_level_on_noise():
    tables = [MtCLM.from_formula("y ~ s(.)", bent(seed=seed)).fit().wald_test_terms().table for seed in range(200)]
    pvalues = np.ravel([table.loc[["screening.s(noise)", "severity.s(noise)"], "pvalue"] for table in tables])
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01 and (pvalues < 0.05).mean() < 0.08


def test_tuning_gives_the_tasks_one_shape(data):
    res = MtCLM.from_formula("y ~ s(.)", data).fit_cv()
    new = bent(3000, seed=1)
    assert res.evaluate(new)["log_loss"] < 0.96 * MtCLM.from_formula("y ~ .", data).fit_cv().evaluate(new)["log_loss"]
    assert res.check().ok and "s(marker)" in res.selected_variables("both") and ")[" not in str(res.summary())
    fused = res.model.fit(group=0.01, fused=1)
    close(fused.coef["screening"], fused.coef["severity"])


@pytest.mark.slow
def test_a_posterior_tells_the_shapes_and_lists_terms(data, tmp_path):
    posterior = MtCLM.from_formula("y ~ s(.)", data).fit_bayes()
    expected = {"dose": "none", "line": "linear", "marker": "smooth", "noise": "none"}
    assert all(posterior.shapes()[task].to_dict() == expected for task in ("screening", "severity"))
    assert posterior.selected_variables() == ["s(line)", "s(marker)"] and ")[" not in str(posterior.summary())
    assert set(posterior.credible_sets()["variables"]) == {("s(line)",), ("s(marker)",)}
    assert len(posterior.plot_inclusion().get_yticklabels()) == 4
    posterior.save(tmp_path / "fit.json")
    assert str(load(tmp_path / "fit.json").summary()) == str(posterior.summary())


@pytest.mark.slow
def test_a_posterior_beside_a_random_intercept_keeps_an_unpenalised_line(data):
    model = MtCLM.from_formula("y ~ s(.) + (1 | id)", data.assign(id=data.index // 6), unpenalized=["s(noise)"])
    posterior = model.fit_bayes()
    assert posterior.shapes()["screening"].drop("dose").tolist() == ["linear", "smooth", "linear"]
    assert posterior.cov_re.shape == (2, 2)


@pytest.mark.parametrize(
    ("side", "terms"),
    [
        ("s(.)", ["site", "s(line)", "s(Q('CA-125'))", "dose"]),
        ("s(.) + line - dose", ["site", "line", "s(Q('CA-125'))"]),
        ("s(.) - `CA-125` - s(line)", ["site", "dose"]),
        ("s(.) + s(line) + line:site", ["site", "line:site", "s(Q('CA-125'))", "dose", "s(line)"]),
        ("s(dose) + s(np.log(`CA-125`))", ["s(dose)", "s(np.log(Q('CA-125')))"]),
    ],
)
def test_what_a_formula_expands_to(data, side, terms):
    rows = data.drop(columns="noise").rename(columns={"marker": "CA-125"}).assign(site=np.resize(["a", "b"], 600))
    design = MtCLM.from_formula(f"y ~ {side}", rows)._prepared.description.design
    assert {term.name for term in design.terms} == set(terms)


def test_few_values_give_a_line_and_a_users_own_s_wins(data):
    close(MtCLM.from_formula("y ~ s(dose)", data).fit().params, MtCLM.from_formula("y ~ dose", data).fit().params)
    s = np.log
    close(MtCLM.from_formula("y ~ s(marker)", data).exog[:, 0], s(data["marker"]))


@pytest.mark.slow
def test_an_outlier_in_training_or_new_rows_moves_nothing_else(res, data):
    wild = data.assign(line=data["line"].mask(data.index == 0, 1e9))
    with pytest.warns(DataWarning, match="1 of the values lie far from the rest, such as 1e"):
        found = MtCLM.from_formula("y ~ s(.)", wild).fit()
    close(found.predict(data[1:]), res.predict(data[1:]), 0.03)
    assert found.plot_effect("line").get_xlim()[1] < 5 and found.plot_effect("marker").get_xscale() == "log"
    close(res.predict(data[:1].assign(marker=1e12)), res.predict(data[:1].assign(marker=data["marker"].max())))


def test_counts_own_formulas_and_loss_scale(data):
    rows = data.assign(w=1 + data.index % 2, size=data["marker"].where(data["y"] > 0))
    options = {"severity": "s(size) + offset(line)", "link": "probit"}
    res = MtCLM.from_formula("y ~ s(line)", rows, weights="w", loss_scale="per_task", **options).fit()
    repeated = MtCLM.from_formula("y ~ s(line)", rows.loc[rows.index.repeat(rows["w"])], **options).fit()
    close(res.predict(rows.dropna()), repeated.predict(rows.dropna()), 1e-4)
    assert res.shapes().loc["size"].tolist() == ["none", "smooth"] and res.check().ok


@pytest.mark.parametrize(
    "options", [{}, {"parallel": False}, {"family": "multinomial"}, {"family": "adjacent_category"}]
)
@pytest.mark.filterwarnings("ignore::mtclm_stats.CrossingWarning")
def test_every_family_of_clm(data, options):
    res = CLM.from_formula("y ~ s(marker) + line", data, **options).fit()
    assert res.check().ok and res.test_nonlinearity()["pvalue"].iloc[-1] < 1e-6 and "s(marker)" in str(res.summary())


def test_a_tree_of_two_tasks_is_the_mtclm(res, data):
    tree = TreeCLM.from_formula("y ~ s(.)", data, tasks={"screening": [0, [1, 2, 3]], "severity": [1, 2, 3]}).fit()
    close(tree.predict(), res.predict(), 1e-6)


def test_each_fold_learns_its_own_smoothness(res, data):
    train, test = np.arange(150), np.arange(150, 600)
    fold = res.model._on_rows(train).fit()
    close(res.cross_validate(cv=[(train, test), (test, train)]).predict().iloc[test], fold.predict(data.iloc[test]))
    own, whole = ([test.edf for test in fit._fitted.estimates.smooths] for fit in (fold, res))
    assert np.abs(np.subtract(own, whole)).max() > 0.5


def test_pooling_uses_one_basis(data, tmp_path):
    noise = np.exp(np.random.default_rng(1).normal(size=(4, len(data))))
    sets = [data.assign(marker=data["marker"].mask(data.index % 10 == 0, values)) for values in noise]
    fits = [MtCLM.from_formula("y ~ s(marker) + line", rows).fit() for rows in sets]
    pooled = pool(fits)
    new = data[data["marker"].between(0.2, 5)]
    close(pooled.predict(new), sum(fit.predict(new) for fit in fits) / 4, 0.01)
    statistics = np.array([fit.test_nonlinearity().iloc[0, :2] for fit in pooled.fits], dtype=float)
    df = round(statistics[:, 1].mean())
    chi2 = statistics[:, 0] * df / statistics[:, 1]
    increase = 1.25 * np.sqrt(chi2).var(ddof=1)
    close(pooled.test_nonlinearity()["statistic"].iloc[0], (chi2.mean() / df - 5 / 3 * increase) / (1 + increase))
    pooled.save(tmp_path / "fit.json")
    assert str(load(tmp_path / "fit.json").summary()) == str(pooled.summary())


def test_a_file_holds_the_terms_and_few_values(res, data, tmp_path):
    res.save(path := tmp_path / "fit.json")
    loaded = load(path)
    close(loaded.predict(data), res.predict(data), 1e-12)
    assert str(loaded.summary()) == str(res.summary()) and loaded.shapes().equals(res.shapes())
    assert loaded.test_nonlinearity().equals(res.test_nonlinearity())
    assert sum(repr(value) in path.read_text() for value in data["marker"]) <= 3
    document = json.loads(path.read_text())
    document["design"]["factors"][0]["source"]["states"][0]["width"] = 0.0
    path.write_text(json.dumps(document))
    with pytest.raises(StorageError, match="smooth term"):
        load(path)


@pytest.mark.parametrize(
    "side", ["s(line):dose", "s(.) * dose", "I(2 * s(line))", "s(s(line))", "s(line, k=5)", "s(line, noise)"]
)
def test_s_stands_alone(data, side):
    with pytest.raises(FormulaError, match=r"cr\(x"):
        MtCLM.from_formula(f"y ~ {side}", data)


def test_what_would_take_the_basis_for_plain_columns_is_refused(res, data):
    model = res.model
    methods = [res.refit, res.bootstrap, res.get_influence, res.test_shared_effects, res.test_proportional_odds]
    methods += [model.fit_select, model.stability_selection]
    methods += [lambda: res.t_test(np.eye(res.params.size)[3]), lambda: model.fit(start_params=res.params)]
    for method in *methods, lambda: res.conf_int(method="profile"), lambda: res.compare_lr_test(res):
        with pytest.raises(InferenceError, match=r"cannot allow for the smooth term s\(line\)\. \w"):
            method()
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 112))).add_prefix("x").assign(y=data["y"])
    with pytest.raises(DataError, match="fit_cv"):
        MtCLM.from_formula("y ~ s(.)", wide).fit()


def test_other_terms_of_a_variable_are_not_hidden_by_its_smooth(data):
    res = MtCLM.from_formula(
        "y ~ s(line) + I(line ** 2) + s(I(marker * (1 + dose))) + noise + I(noise ** 2)", data
    ).fit()
    names = res.test_nonlinearity().index.unique("variable").tolist()
    assert names == ["s(line)", "s(I(marker * (1 + dose)))", "noise"]
    assert set(res.shapes().loc[["line", "noise"]].to_numpy().ravel()) == {"smooth"}


def test_separation_elsewhere_leaves_a_curve_its_degrees_of_freedom(data):
    rows = data.assign(flag=(data["y"] > 0) & (data.index % 40 == 0))
    with pytest.warns(SeparationWarning):
        res = MtCLM.from_formula("y ~ s(line) + flag", rows, severity="dose").fit()
    rest = MtCLM.from_formula("y ~ s(line)", rows, severity="dose", subset=~rows["flag"]).fit()
    close(res.df_model, rest.df_model + 1, 0.1)
    assert "s(line)" in str(res.summary())


def test_a_straight_term_keeps_nearly_the_power_of_a_line(data):
    ratios, dfs = [], []
    for noise in np.random.default_rng(0).normal(scale=3 * data["line"].std(), size=(9, len(data))):
        weak = data.assign(line=data["line"] + noise)
        smooth, line = (MtCLM.from_formula(f"y ~ {term}", weak).fit() for term in ("s(line)", "line"))
        row = smooth.wald_test_terms().table.loc["screening.s(line)"]
        ratios.append(row["pvalue"] / line.pvalues["screening.line"])
        dfs.append(row["df_constraint"])
    assert np.median(dfs) == 1 and 1 < np.median(ratios) < 3  # On three degrees of freedom it is about 10.


def test_the_p_value_of_a_term_is_that_of_its_rule():
    of_line, of_curve = np.random.default_rng(0).chisquare([2, 5], (400_000, 2)).T
    for line, curve in (4.0, 3.0), (1.0, 14.0):
        test = _line_first(line, 2, curve, 5)
        close(test.pvalue, np.mean(of_line + (of_curve - 10).clip(min=0) > line + max(curve - 10, 0)), 2e-3)
        close(stats.chi2.sf(test.statistic, test.df), test.pvalue)


def test_robust_errors_of_curves_follow_the_rows_that_repeat(data):
    """Four copies of each row, in one cluster, say what one does."""
    once = MtCLM.from_formula("y ~ s(line) + s(marker)", data).fit(cov_type="HC0")
    plain = once.model.fit()
    close(once.params, plain.params)
    errors = [fit.get_prediction(data, "disease").se for fit in (once, plain)]
    close(np.median(errors[0] / errors[1]), 1, 0.1)
    copies = data.loc[data.index.repeat(4)].reset_index(names="id")
    repeated = MtCLM.from_formula("y ~ s(line) + s(marker)", copies).fit(cov_type="cluster", cov_kwds={"groups": "id"})
    # The curves are shrunk less, so their bands are a little wider.
    assert 1 < np.median(repeated.get_prediction(data, "disease").se / errors[0]) < 1.5
    tests = [fit.wald_test_terms().table.loc["screening.s(line)", "statistic"] for fit in (repeated, once)]
    close(tests[0] / tests[1], 1, 0.2)


def test_a_survey_tests_curves_by_f_whatever_the_scale_of_its_weights(data):
    rows = data.assign(w=1.0 + data.index % 5, unit=data.index % 30)
    fits = [
        MtCLM.from_formula("y ~ s(marker)", rows, weights=k * rows["w"], weight_type="sampling").fit(
            cov_type="survey", cov_kwds={"groups": "unit"}
        )
        for k in (1, 1000)
    ]
    close(fits[0].bse, fits[1].bse, 1e-6)
    table = fits[0].wald_test_terms().table
    close(table["df_denom"], 30 - table["df_constraint"])
    assert (table["pvalue"] < 1e-3).all() and "D2" not in str(fits[0].summary())


@pytest.mark.mostly_slow
@pytest.mark.parametrize("skew", [lambda x: x * (x > 0.4) / 1e4, lambda x: -x, lambda x: x + 100, lambda x: x])
def test_a_skewed_marker_is_drawn_where_its_rows_can_be_seen(data, skew):
    rows = data.assign(marker=skew(data["marker"]))
    ax = MtCLM.from_formula("y ~ s(marker)", rows).fit().plot_effect("marker")
    ax.figure.canvas.draw()
    quartiles = np.column_stack([rows["marker"].quantile([0.25, 0.75]), [1, 1]])
    assert np.ptp((ax.transData - ax.transAxes).transform(quartiles)[:, 0]) > 0.15
    boxes = [label.get_window_extent() for label in ax.get_xticklabels() if label.get_text()]
    assert len(boxes) >= 4 and not any(map(Bbox.overlaps, boxes, boxes[1:]))


@pytest.mark.slow
def test_robust_tests_hold_their_level_for_noise_that_is_constant_in_a_cluster():
    rejected = []
    for seed in range(150):
        rows = visits(seed, n_clusters=150, sd=(3, 2))
        rows["z"] = np.random.default_rng(1000 + seed).normal(size=150)[pd.factorize(rows["id"])[0]]
        res = MtCLM.from_formula("y ~ s(z)", rows).fit(cov_type="cluster", cov_kwds={"groups": "id"})
        rejected += [*res.wald_test_terms().table["pvalue"], *res.test_nonlinearity()["pvalue"]]
    assert 0.01 < np.mean(np.array(rejected) < 0.05) < 0.07
