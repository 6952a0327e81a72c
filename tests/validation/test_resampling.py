"""validate() without new data. The long simulation is examples/benchmarks/validation.py."""

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.model_selection import KFold, LeaveOneGroupOut, LeaveOneOut

from mtclm_stats import CLM, DataWarning, MtCLM, TreeCLM, TuningWarning, compare_models, pool
from tests.helpers import close

FORMULA = "y ~ age + np.log(marker) + x"
RECIPES = {
    "unpenalised": lambda model: model.fit(),
    "lasso": lambda model: model.fit(l1=0.05),
    "adaptive": lambda model: model.fit(l1=0.01, adaptive=model.fit(ridge=0.1)),
    "refit": lambda model: model.fit(l1=0.05).refit(),
    "fit_select": lambda model: model.fit_select(),
}


def noise(seed, n=80, p=200):
    rng = np.random.default_rng(seed)
    return rng.permutation(np.repeat([0, 0, 1, 2], n // 4)), rng.normal(size=(n, p))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("recipe", RECIPES)
def test_every_step_is_repeated_in_each_fold(sim, recipe):
    data = sim.train.iloc[:, :13]
    splits, fit = list(KFold(4).split(data)), RECIPES[recipe]
    res = fit(MtCLM.from_formula("y ~ .", data))
    table = res.validate(cv=splits)
    folds = pd.DataFrame([fit(MtCLM.from_formula("y ~ .", data.iloc[a])).evaluate(data.iloc[b]) for a, b in splits])
    cases = np.array([(data["y"].iloc[test] > 0).sum() for _, test in splits])
    close(table.loc["auc", "estimate"], np.average(folds["auc"], weights=cases * (50 - cases)), 1e-6)
    close(table.loc[["log_loss", "brier"], "estimate"], folds[["log_loss", "brier"]].mean(), 1e-5)
    close(table["apparent"], res.validate(data)["estimate"])


@pytest.mark.filterwarnings("ignore::mtclm_stats.MtCLMWarning")
def test_tuning_is_repeated_on_the_training_rows(sim_model, monkeypatch):
    res, tuned, fit_cv = sim_model.fit_cv("l1", cv=3, rule="1se"), [], MtCLM.fit_cv

    def spy(model, **options):
        tuned.append((len(model.endog), options["cv"], options["rule"]))
        return fit_cv(model, **options)

    monkeypatch.setattr(MtCLM, "fit_cv", spy)
    res.refit().validate(cv=4)
    assert tuned == [(150, 3, "1se")] * 4


@pytest.mark.filterwarnings("ignore::mtclm_stats.TuningWarning")
def test_the_number_of_folds_follows_the_fits_need_for_rows(capsys):
    y, x = noise(0, p=10)
    for res, n_folds in (MtCLM(y, x[:, :2]).fit(), 10), (MtCLM(y, x).fit(l1=0.1), 20), (MtCLM(y, x).fit_ic("l1"), 40):
        res.validate(progress=True)
        assert f" {n_folds}/{n_folds} " in capsys.readouterr().err


@pytest.mark.slow
def test_noise_with_more_columns_than_rows_validates_to_chance():
    tables = [MtCLM(*noise(seed)).fit(l1=0.06, method="newton").validate() for seed in range(20)]
    mean = sum(tables) / len(tables)
    for name in "auc", "severity_c_index":
        assert mean.loc[name, "apparent"] > 0.85 and abs(mean.loc[name, "estimate"] - 0.5) < 0.07
    assert sum(table.loc["auc", "lower"] < 0.5 < table.loc["auc", "upper"] for table in tables) >= 17


@pytest.mark.parametrize("cv", [None, LeaveOneOut()])
def test_a_fit_without_slopes_is_no_worse_than_chance(df, cv):
    table = MtCLM.from_formula(FORMULA, df[:61]).fit(l1=1.0).validate(cv=cv)
    close(table.loc[["auc", "severity_c_index"]], 0.5)
    assert table.filter(like="slope", axis=0).isna().all(axis=None)


def test_clusters_stay_whole():
    y, x = noise(0, n=40)
    patient = np.tile(np.arange(40), 3)
    model = MtCLM(y[patient], x[patient])
    res = model.fit(ridge=0.1, method="newton")
    assert res.validate().loc["auc", "estimate"] > 0.99  # Each row's copies are among its fit's rows.
    assert res.validate(groups=patient).loc["auc", "lower"] < 0.5
    tuned = model.fit_cv([{"ridge": 0.1}], groups=patient)
    close(tuned.validate(cv=3).loc["auc"], res.validate(groups=patient, cv=3).loc["auc"], 1e-6)


def test_the_clusters_of_the_errors_are_the_default_groups(df):
    res = MtCLM.from_formula(FORMULA, df).fit(cov_type="cluster", cov_kwds={"groups": df.index // 6})
    close(res.validate(), res.model.fit().validate(groups=df.index // 6))


def test_leaving_out_centres_with_tuning_inside(df):
    res = MtCLM.from_formula(FORMULA, df).fit_cv([{"l1": 0.01}], cv=3, groups="site")
    with pytest.warns(DataWarning, match="3 clusters"):
        close(res.validate(), res.validate(cv=LeaveOneGroupOut()), 1e-6)
    with pytest.raises(ValueError, match="same each time"):
        res.model.fit().validate(cv=KFold(3), n_repeats=2)


def test_a_table_of_counts_validates_like_its_rows(df):
    table = df.groupby(["sex", "site", "y"]).size().rename("n").reset_index()
    rows = table.loc[table.index.repeat(table["n"])]
    of_table = MtCLM.from_formula("y ~ sex + site", table, weights="n").fit().validate()
    of_rows = MtCLM.from_formula("y ~ sex + site", rows).fit().validate()
    close(of_table[["estimate", "apparent"]], of_rows[["estimate", "apparent"]], 1e-6)
    close(of_table.filter(like="calibration", axis=0), of_rows.filter(like="calibration", axis=0), 1e-6)
    close(of_table, of_rows, 0.03)


def test_the_scale_of_sampling_weights_does_not_matter(df):
    weights, tables = 1.0 + df.index % 5, []
    for scale in 1, 1e-3, 1e4:
        model = MtCLM.from_formula(FORMULA, df, weights=scale * weights, weight_type="sampling")
        tables.append(model.fit().validate())
    close(tables[1:], [tables[0]] * 2)
    unweighted = MtCLM.from_formula(FORMULA, df).fit().validate()
    widths = [own.loc["auc", "upper"] - own.loc["auc", "lower"] for own in (tables[0], unweighted)]
    assert 1 < widths[0] / widths[1] < 1.3


def test_repeats_do_not_narrow_the_intervals_as_new_rows_would(df):
    res = MtCLM.from_formula(FORMULA, df).fit()
    once, often = (own["upper"] - own["lower"] for own in (res.validate(), res.validate(n_repeats=4)))
    assert (often / once).between(0.75, 1.1).all()


@pytest.mark.slow
def test_results_depend_on_the_seed_alone_and_progress_is_shown(sim_model, capsys):
    res = sim_model.fit_cv("l1", cv=2)
    expected = res.validate(cv=3, random_state=1)
    assert capsys.readouterr() == ("", "")
    for backend in "threading", "loky":
        with joblib.parallel_config(backend=backend):
            table = res.validate(cv=3, random_state=1, n_jobs=2, progress=True)
        pd.testing.assert_frame_equal(table, expected, check_exact=True)
    assert "validation: 100%" in capsys.readouterr().err
    assert not res.validate(cv=3, random_state=2).equals(expected)


def test_other_models(df):
    expected = MtCLM.from_formula(FORMULA, df).fit().validate()
    tree = TreeCLM.from_formula(FORMULA, df, tasks={"screening": [0, [1, 2, 3]], "severity": [1, 2, 3]})
    close(tree.fit().validate(), expected, 1e-6)
    unstaged = df.assign(y=df["y"].mask((df["y"] > 0) & (df.index % 5 == 0), 9))
    for model in (
        CLM.from_formula(FORMULA, df, link="probit"),
        MtCLM.from_formula(FORMULA, unstaged, unstaged=9),
        MtCLM.from_formula("y ~ age + offset(np.log(marker))", df, severity="x + offset(0.7 * np.log(marker))"),
    ):
        table = model.fit().validate()
        assert table.notna().all(axis=None) and abs(table.loc["auc", "estimate"] - table.loc["auc", "apparent"]) < 0.03


def test_results_that_were_moved_to_a_prevalence(df):
    res = MtCLM.from_formula(FORMULA, df).fit()
    moved = res.with_prevalence(0.02)
    table, plain = moved.validate(), res.validate()
    close(table.loc[["auc", "severity_c_index"]], plain.loc[["auc", "severity_c_index"]], 1e-6)
    close(table["estimate"]["severity_calibration_slope"], plain["estimate"]["severity_calibration_slope"], 1e-6)
    assert table.loc["calibration_intercept", "lower"] < 0 < table.loc["calibration_intercept", "upper"]
    close(table["apparent"], moved.validate(df, prevalence=0.02)["estimate"])
    close(moved.net_benefit(thresholds=0)["treat_all"], 0.02)
    close(moved.screening_performance(df, threshold=0)["ppv"], 0.02)
    share = (df["y"] > 0).mean()  # New rows are taken as they are.
    close(moved.validate(df).loc["calibration_intercept", "estimate"], np.log(share / (1 - share) * 49), 1e-6)
    with pytest.warns(DataWarning, match="not standard normal"):
        moved.resid_quantile()


def test_pooled_results_follow_rubins_rules(df):
    rng = np.random.default_rng(0)
    imputed = [df.assign(marker=df["marker"].mask(df.index % 3 == 0, rng.lognormal(0, 0.7, 240))) for _ in range(3)]
    fits = [MtCLM.from_formula(FORMULA, data).fit() for data in imputed]
    with pytest.warns(DataWarning, match="imputation saw"):
        table = pool(fits).validate()
    each = np.array([res.validate() for res in fits])
    close(table["estimate"][:-1], each[:, :-1, 0].mean(axis=0))
    close(table.loc["observed_expected", "estimate"], stats.gmean(each[:, -1, 0]))
    estimates, errors = each[:, 1, 0], (each[:, 1, 2] - each[:, 1, 0]) / stats.norm.isf(0.025)

    def widening(validated, apparent):
        return 1 + (apparent - validated) / (apparent - 0.5)

    auc = each[:, 0, [0, 3]]
    within = (errors**2 / widening(*auc.T)).mean() * widening(*table.loc["auc", ["estimate", "apparent"]])
    between = 4 / 3 * estimates.var(ddof=1)
    half = stats.t.isf(0.025, 2 * (1 + within / between) ** 2) * np.sqrt(within + between)
    close(table.loc["calibration_intercept", "upper"], estimates.mean() + half)
    compared = compare_models({"pooled": pool(fits), "one": fits[0]}, df, reference="one")
    close(compared.loc["pooled", "auc"], pool(fits).validate(df).loc["auc", "estimate"])


@pytest.mark.filterwarnings("ignore::mtclm_stats.ConvergenceWarning", "ignore::mtclm_stats.TuningWarning")
def test_a_posterior_is_sampled_again_in_each_fold(df):
    model = MtCLM.from_formula(FORMULA, df)
    posterior = model.fit_bayes(chains=2, draws=100)
    table = posterior.validate(cv=3)
    close(table["apparent"], posterior.validate(df)["estimate"])
    close(
        table.loc[["auc", "log_loss"], "estimate"],
        model.fit().validate(cv=3).loc[["auc", "log_loss"], "estimate"],
        0.02,
    )
    assert table.loc["log_loss", "estimate"] > table.loc["log_loss", "apparent"]


def test_trouble_in_the_folds_is_reported_once(df):
    lone = df.drop(df.index[df["y"] == 3][1:])
    with pytest.warns(TuningWarning, match="lack the outcome level 3"):
        assert np.isfinite(MtCLM.from_formula(FORMULA, lone).fit().validate()).all(axis=None)
    nearly = df.assign(s=np.where(df.index == df["y"].idxmax(), -1.0, df["y"] > 0), y=df["y"] > 0)
    with pytest.warns(TuningWarning, match="1 of the 10 repeated fits warned.*Separation") as seen:
        CLM.from_formula("y ~ s", nearly.assign(s=nearly["s"] + df.index / 1e4)).fit().validate()
    assert len(seen) == 1 and seen[0].filename == __file__
    one_case = MtCLM((df.index == 0) * 1, df[["age"]]).fit(ridge=0.1)
    with pytest.warns(TuningWarning, match="1 of the 20 repeated fits failed"):
        assert np.isnan(one_case.validate().loc["auc", "estimate"])


def test_a_step_that_cannot_be_repeated_is_refused(df):
    other = MtCLM.from_formula(FORMULA, df).fit()
    with pytest.raises(ValueError, match="adaptive weights.*new data"):
        MtCLM.from_formula(FORMULA, df).fit(l1=0.01, adaptive=other).validate()


def test_adaptive_weights_that_cannot_be_repeated_are_warned_of():
    y, x = noise(0, p=5)
    model = MtCLM(y, x)
    for first in model.fit(ridge=0.1).coef, MtCLM(y[1:], x[1:]).fit(ridge=0.1):
        with pytest.warns(TuningWarning, match="adaptive weights stay"):
            model.fit(l1=0.01, adaptive=first).refit().validate(cv=3)
    with pytest.raises(ValueError, match="single fit"):
        model.fit(l1=0.01, adaptive=pool([model.fit(), MtCLM(y, 2 * x).fit()]))


def test_tuning_folds_that_cannot_be_repeated_are_warned_of(sim_model):
    res = sim_model.fit_cv("l1", cv=list(KFold(3).split(sim_model.endog)))
    with pytest.warns(TuningWarning, match="give fit_cv groups="):
        res.validate(cv=2)


def test_options_that_do_not_apply_are_refused():
    y, x = noise(0, p=2)
    res = MtCLM(y, x).fit()
    with pytest.raises(ValueError, match="levl"):
        res.roc_curve(levl=2)
