"""What results do with random intercepts, crossed with the other features."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.model_selection import GroupKFold

from mtclm_stats import (
    CLM,
    DataError,
    DataWarning,
    FormulaError,
    InferenceError,
    MtCLM,
    StorageError,
    TreeCLM,
    compare_models,
    load,
    pool,
)
from mtclm_stats.exceptions import TuningWarning
from mtclm_stats.results.results import Results
from tests.clusters import FORMULA, LATENT, grid_posteriors, moved, on_grid, visits
from tests.helpers import close, jacobian


@pytest.fixture(scope="module")
def data():
    return visits(n_clusters=50)


@pytest.fixture(scope="module")
def res(data):
    return MtCLM.from_formula(FORMULA, data).fit()


@pytest.mark.mostly_slow
@pytest.mark.parametrize("link", LATENT)
@pytest.mark.parametrize("dispersion", [(4, 3, 0.7), (0.5, 2, -1), (2, 0, 0), (1, 1, 0.98)])
def test_predictions_are_averages_over_a_plain_grid(data, link, dispersion):
    fitted = MtCLM.from_formula(FORMULA, data, link=link).fit(n_quad=7)._fitted
    res = Results(moved(fitted, dispersion=np.array(dispersion, dtype=float)))
    new = data.head(6).assign(x=[-9, -2, 0, 1, 3, 9])
    by_level, prior, _ = on_grid(res, new, link, step=0.07)
    expected = np.einsum("rql,q->rl", by_level, prior)
    close(res.predict(new), expected, 2e-5)
    # In the first row disease is all but impossible, so the grid cannot condition on it.
    close(res.predict(new, "severity")[1:], expected[1:, 1:] / expected[1:, 1:].sum(axis=1, keepdims=True), 1e-4)


def test_errors_of_probabilities_follow_from_finite_differences(res, data):
    fitted, new = res._fitted, data.head(3)
    estimates, matrix = fitted.estimates, fitted.estimates.covariance.matrix

    def quantities(values):
        at = Results(
            moved(fitted, coef=values[:4].reshape(2, 2), centred_thresholds=values[4:7], dispersion=values[7:])
        )
        risks = [at.predict(data.assign(z=z), "disease").mean() for z in (0, 1)]
        slope = (
            at.predict(data.assign(x=data["x"] + 1e-3)) - at.predict(data.assign(x=data["x"] - 1e-3))
        ).mean() / 2e-3
        return np.r_[at.predict(new).to_numpy().ravel(), at.predict(new, "severity")[2], slope, risks[1] - risks[0]]

    point = np.r_[estimates.coef.ravel(), estimates.centred_thresholds, estimates.dispersion]
    gradients = jacobian(quantities, point, step=1e-3)
    errors = np.sqrt(np.diag(gradients @ matrix @ gradients.T))
    effects, risks = res.get_margeff("x").summary_frame(), res.get_risks({"z": [0, 1]}).summary_frame().iloc[1]
    close([*effects["effect"], risks["difference"]], quantities(point)[-5:], 1e-6)
    of_difference = (risks["difference_upper"] - risks["difference"]) / stats.norm.ppf(0.975)
    found = np.r_[res.get_prediction(new).se.to_numpy().ravel(), res.get_prediction(new, "severity").se[2]]
    close(np.r_[found, effects["se"], of_difference], errors, 1e-5)


def test_odds_ratios_are_within_a_cluster_and_say_so(res):
    effects = res.get_effects({"x": 1})
    close(effects.summary_frame()["odds_ratio"], np.exp(res.coef.loc["x"]))
    for report in res.summary(), effects.summary(), res.get_margeff().summary():
        assert "compare rows of the same id" in str(report.notes)
    close(res.wald_test_terms().table.loc["screening.x", "statistic"], res.tvalues["screening.x"] ** 2)
    assert res.test_shared_effects().loc["(joint)", "df"] == 2
    assert res.cov_params().index.equals(res.params.index)


@pytest.mark.slow
def test_clusters_effects_and_conditional_predictions_equal_a_plain_grid(res, data):
    _, posteriors = grid_posteriors(res, data)
    new = data.drop_duplicates("id").assign(x=0.5)
    by_level, _, intercepts = on_grid(res, new)
    close(res.random_effects.loc[posteriors.index], posteriors @ intercepts, 1e-4)
    assert not data.groupby("id")["y"].max().all() and data["id"].value_counts().min() == 1
    expected = np.einsum("rql,rq->rl", by_level, posteriors.loc[new["id"]])
    close(res.predict(new, conditional=True), expected, 1e-4)
    close(res.predict(new.drop(columns="id"), "disease", conditional=new["id"]), 1 - expected[:, 0], 1e-4)
    shift = res.predict(new, "linpred", conditional=True) - res.predict(new, "linpred")
    close(shift, res.random_effects.loc[new["id"]])
    assert res.predict(which="class", conditional=True).equals(res.predict(data, "class", conditional=True))


def test_an_unknown_cluster_gets_the_average_with_a_warning(res, data):
    new = data.head(3).assign(id=["p1", "stranger", None])
    with pytest.warns(DataWarning, match="2 of 3 rows have no id"):
        found = res.predict(new, conditional=True)
    close(found[1:], res.predict(new)[1:])
    assert np.abs(found - res.predict(new)).iloc[0].max() > 0.01
    with pytest.raises(DataError, match="needs each row's id"):
        res.predict(new.drop(columns="id"), conditional=True)


def test_variance_components(res):
    table = res.variance_components()
    variances = np.diag(res.cov_re)
    close(table.loc[["screening.icc", "severity.icc"], "estimate"], variances / (variances + np.pi**2 / 3))
    close(table.loc["correlation", "estimate"], res.cov_re.iloc[0, 1] / np.sqrt(variances.prod()))
    sd = table.loc["screening.sd"]
    close(sd["ci_upper"], sd["estimate"] * np.exp(1.959964 * sd["se"] / sd["estimate"]), 1e-6)
    assert table["ci_lower"].lt(table["estimate"]).all() and table.loc["correlation", "ci_upper"] < 1


def test_likelihood_ratio_tests_allow_for_the_boundary():
    data = visits(2, sd=(0.6, 0.6))

    def fit(formula=FORMULA, severity=None, **options):
        return MtCLM.from_formula(formula, data, severity=severity).fit(**options)

    full, apart, one, none = fit(), fit(correlated=False), fit(severity="x + z"), fit("y ~ x + z")
    for larger, smaller, shares in (
        (full, apart, {1: 1}),
        (full, fit("y ~ x + (1 | id)"), {2: 1}),
        (one, none, {1: 0.5}),
        (one, fit("y ~ x"), {3: 0.5, 2: 0.5}),
        (full, one, {2: 0.5, 1: 0.5}),
        (apart, none, {2: 0.25, 1: 0.5}),
        (full, none, {3: 0.5, 2: 0.5}),
    ):
        test, statistic = larger.compare_lr_test(smaller), 2 * (larger.llf - smaller.llf)
        assert test.df == max(shares)
        assert test.pvalue == pytest.approx(sum(share * stats.chi2.sf(statistic, df) for df, share in shares.items()))
    other = MtCLM.from_formula("y ~ x + (1 | id)", data.assign(id=data.index % 30)).fit()
    for larger, smaller in (full, other), (none, fit("y ~ 1 + (1 | id)", "1")), (apart, fit("y ~ x + (1 | id)")):
        with pytest.raises(InferenceError, match="not nested"):
            larger.compare_lr_test(smaller)


def test_arrays_dots_and_quoted_names_give_the_same_fit(res, data):
    renamed = data.rename(columns={"id": "patient no."})
    for model in (
        MtCLM(data["y"], data[["x", "z"]], random_intercept=data["id"].to_numpy()),
        MtCLM("y", data, random_intercept="id"),
        MtCLM.from_formula("y ~ (1|`patient no.`) + .", renamed),
        MtCLM.from_formula("y ~ . + (1 | patient.id)", data.rename(columns={"id": "patient.id"})),
    ):
        close(model.fit().params, res.params)


def test_a_missing_cluster_costs_only_the_rows_that_need_it(data):
    batches = data.assign(id=data["id"].where(data["y"] > 0))
    options = {"severity": "x + (1 | id)"}
    res = MtCLM.from_formula("y ~ x", batches, **options).fit()
    assert res.nobs == len(data) and set(res.random_effects.index) == set(batches["id"].dropna())
    close(res.params, MtCLM.from_formula("y ~ x", data, **options).fit().params, 1e-6)
    with pytest.raises(DataError, match="id"):
        MtCLM.from_formula(FORMULA, data.assign(id=data["id"].mask(data.index == 3)), missing="raise")


def test_validation_keeps_clusters_whole(res, data):
    folds = list(GroupKFold(3).split(data, groups=data["id"]))
    expected = pd.concat([MtCLM.from_formula(FORMULA, data.iloc[a]).fit().predict(data.iloc[b]) for a, b in folds])
    close(res.cross_validate(cv=folds).predict(), expected.sort_index(), 1e-6)
    close(res.cross_validate(cv=3).predict(), res.cross_validate(cv=3, groups="id").predict())
    with pytest.warns(DataWarning, match="came in clusters"):
        res.validate(visits(1).drop(columns="id"))
    models = {"plain": (MtCLM.from_formula("y ~ x + z", data), MtCLM.fit), "mixed": res.model}
    close(compare_models(models, cv=3)["log_loss"], compare_models(models, cv=3, groups="id")["log_loss"])


def test_pooling_follows_rubins_rules(data, tmp_path):
    noise = np.random.default_rng(0).normal(size=(3, len(data)))
    sets = [data.assign(x=data["x"].mask(data.index % 4 == 0, values)) for values in noise]
    fits = [MtCLM.from_formula(FORMULA, rows).fit() for rows in sets]
    pooled = pool(fits)
    tables = np.array([fit.variance_components().iloc[:3, :2] for fit in fits])
    total = (tables[:, :, 1] ** 2).mean(axis=0) + 4 / 3 * tables[:, :, 0].var(axis=0, ddof=1)
    close(pooled.variance_components().iloc[:3, :2], np.column_stack([tables[:, :, 0].mean(axis=0), total**0.5]))
    close(pooled.random_effects, sum(fit.random_effects for fit in fits) / 3)
    close(pooled.predict(conditional=True), sum(fit.predict(conditional=True) for fit in fits) / 3)
    pooled.save(tmp_path / "fit.json")
    assert str(load(tmp_path / "fit.json").summary()) == str(pooled.summary())
    with pytest.raises(InferenceError, match="random intercepts"):
        pool([fits[0], fits[1].model.fit(correlated=False)])
    curves = [MtCLM.from_formula("y ~ cr(x, df=2, constraints='center') + (1 | id)", rows).fit() for rows in sets]
    assert "spline knots" in str(pool(curves).summary().notes) and pool(curves).cov_re.all(axis=None)


def test_a_file_has_the_fit_and_no_cluster(res, data, tmp_path):
    res.save(path := tmp_path / "fit.json")
    assert not any(f'"{label}"' in path.read_text() for label in data["id"])
    loaded = load(path)
    assert str(loaded.summary()) == str(res.summary()) and loaded.aic == res.aic
    close(loaded.get_prediction(data).summary_frame(), res.get_prediction(data).summary_frame(), 1e-12)
    for use in lambda: loaded.random_effects, lambda: loaded.predict(data, conditional=True):
        with pytest.raises(StorageError, match="no cluster's label"):
            use()
    for damage in [1.0, 1.0], [1.0, -1.0, 0.0], [1.0, 1.0, 1.5]:
        document = json.loads(path.read_text())
        document["estimates"]["dispersion"] = {"$array": damage}
        (tmp_path / "bad.json").write_text(json.dumps(document))
        with pytest.raises(StorageError, match="variances"):
            load(tmp_path / "bad.json")


def test_plots_draw_the_conditional_means(res):
    drawn = np.vstack([points.get_offsets() for points in res.plot_random_effects().collections[:2]])
    close(np.sort(drawn, axis=0), np.sort(res.random_effects, axis=0))
    drawn = res.plot_random_effects(task="severity").collections[-1].get_offsets()
    close(drawn[:, 0], np.sort(res.random_effects["severity"]))


@pytest.mark.parametrize(
    "term",
    [
        "(1 + x | id)",
        "(x | id)",
        "(0 + x | id)",
        "(1 | id) + (1 | y2)",
        "(1 | id / y2)",
        "(1 | id:y2)",
        "(x || id)",
        "(x + 1 | id)",
        "(x - 1 | id)",
        "(1 | id + z)",
        "1 | id",
    ],
)
def test_other_random_effects_are_refused(data, term):
    with pytest.raises(FormulaError, match=r"only random effect is an intercept.*cov_type='cluster'.*sandwich"):
        MtCLM.from_formula(f"y ~ x + {term}", data.assign(y2=data.index % 7))


def test_a_grouping_that_cannot_identify_a_variance_is_refused(data):
    constant = data["y"].mask(data.groupby("id")["y"].transform("max") > 0, data["y"].clip(lower=1))
    for changes, says in (
        ({"id": data.index}, "screening task: every cluster has one row"),
        ({"id": data.index % 2}, "only 2 clusters"),
        ({"y": constant}, "screening task: the outcome never differs within a cluster"),
    ):
        with pytest.raises(DataError, match=says):
            MtCLM.from_formula(FORMULA, data.assign(**changes))
    assert MtCLM.from_formula("y ~ x", data.assign(y=constant), severity="x + (1 | id)").fit().converged
    with pytest.raises(DataError, match="already give each 'id' an intercept"):
        MtCLM.from_formula("y ~ C(id) + (1 | id)", data.assign(id=data.index % 5)).fit()


def test_what_cannot_allow_for_the_intercepts_is_refused(res, data):
    model = res.model
    methods = [model.fit_select, model.stability_selection, model.compare_solvers, model.test_univariate]
    methods += [res.check, res.test_proportional_odds, lambda: res.with_prevalence(0.1), lambda: res.prsquared]
    methods += [
        partial(model.fit, **{name: value}) for name, value in (("cov_type", "HC0"), ("method", "cvxpy"), ("rho", 1))
    ]
    methods += [lambda: res.refit(cov_type="HC1")]
    for method in *methods, lambda: model.loglike(res.params):
        with pytest.raises(InferenceError, match=r"cannot allow for the random intercept of 'id'\. \w"):
            method()
    with pytest.raises(DataError, match="sampling weights"):
        MtCLM.from_formula(FORMULA, data, weights=1.0 + data.index, weight_type="sampling")
    for options in {"parallel": False}, {"family": "continuation_ratio"}, {"family": "multinomial"}:
        with pytest.raises(FormulaError, match="only in a cumulative task"):
            CLM.from_formula(FORMULA, data, **options)
    with pytest.raises(FormulaError, match="at most two of them"):
        TreeCLM.from_formula(FORMULA, data, tasks={"a": [0, [1, 2, 3]], "b": [1, [2, 3]], "c": [2, 3]})
    plain = MtCLM.from_formula("y ~ x", data)
    for method in (
        lambda: plain.fit(n_quad=9),
        lambda: plain.fit().cov_re,
        lambda: plain.fit().predict(conditional=True),
    ):
        with pytest.raises(InferenceError, match="needs a random intercept"):
            method()


def test_lists_without_the_term_say_that_rows_are_independent(data):
    assert "taken as independent" in str(MtCLM.from_formula("y ~ x", data).fit_select().summary().notes)


def test_a_series_that_is_named_like_a_column_is_not_that_column(data):
    rows = data.assign(id=pd.factorize(data["id"])[0])
    res = MtCLM(rows["y"], rows[["x", "z"]], random_intercept=rows["id"] // 2).fit()
    with pytest.raises(DataError, match="Give their labels"):
        res.predict(rows, conditional=True)
    close(res.predict(rows, conditional=rows["id"] // 2), res.predict(conditional=True))


def test_pooling_at_the_boundary(data):
    fit = MtCLM.from_formula(FORMULA, data).fit()._fitted
    values = [0.0, 0.0, 0.0], [0.02, 1.0, -1.0], [0.01, 1.0, -0.8]
    table = pool([Results(moved(fit, dispersion=np.array(row))) for row in values]).variance_components()
    close(table["estimate"][:3], [0.01, 2 / 3, -0.9])
    assert table.loc["screening.sd", "ci_upper"] < 2


def test_strata_do_not_split_the_clusters_of_compared_models(res, data):
    seen = []

    def recipe(model):
        seen.append(model._prepared.description.setup.random.n_clusters[0])
        return model.fit()

    compare_models({"mixed": (res.model, recipe)}, cv=3, strata=(data["z"] > 0).to_numpy())
    assert sum(seen) == 2 * 50


def test_compared_models_must_agree_on_their_clusters(res, data):
    centres = MtCLM.from_formula("y ~ x + (1 | centre)", data.assign(centre=data["id"].str[-1]))
    with pytest.raises(DataError, match="different clusters"):
        compare_models([res.model, centres])
    with pytest.warns(TuningWarning, match="divide clusters"):
        res.cross_validate(cv=2, groups=np.arange(len(data)) % 12)


def test_text_labels_match_exactly(data):
    res = MtCLM.from_formula(FORMULA, data.assign(id=data["id"].str[1:])).fit()
    new = data.iloc[[0, 0]]
    with pytest.warns(DataWarning, match="1 of 2 rows"):
        found = res.predict(new.assign(id=["7", "007"]), conditional=True)
    close(found, [res.predict(new.assign(id=7), conditional=True).iloc[0], res.predict(new).iloc[0]])


def test_rows_without_a_label_are_clusters_of_their_own_in_validation(data):
    gaps = data.assign(id=data["id"].mask((data["y"] == 0) & (data.index < 20)))
    res = MtCLM.from_formula("y ~ x", gaps, severity="x + (1 | id)").fit()
    filled = gaps["id"].fillna(gaps.index.to_series().astype(str))
    close(res.validate(gaps), res.validate(gaps, groups=filled), equal_nan=True)
    assert "In severity, coefficients and odds ratios compare rows of the same Patient" in str(
        res.summary(labels={"id": "Patient"}).notes
    )
