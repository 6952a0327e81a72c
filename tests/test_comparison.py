from operator import methodcaller

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.model_selection import KFold, LeaveOneGroupOut

from mtclm_stats import CLM, DataWarning, MtCLM, MtCLMWarning, TreeCLM, compare_models, selection_metrics
from tests.helpers import close, reference


def test_fitted_models_on_a_test_set(sim, sim_model):
    fits = {"a": sim_model.fit(l1=0.02), "b": CLM.from_formula("y ~ .", sim.train).fit(l1=0.02)}
    close(compare_models(fits, sim.test), [res.evaluate(sim.test) for res in fits.values()])


def test_nested_cross_validation_tunes_inside_each_fold(sim, sim_model):
    splits = list(KFold(3).split(sim.train))
    models = {
        "tuned": sim_model,
        "fixed": (CLM.from_formula("y ~ .", sim.train), lambda model: model.fit(l1=0.02)),
    }
    table = compare_models(models, cv=splits, n_jobs=2)
    folds = pd.DataFrame(
        [MtCLM.from_formula("y ~ .", sim.train.iloc[a]).fit_cv().evaluate(sim.train.iloc[b]) for a, b in splits]
    )
    close(table.loc["tuned"][:8], folds.mean(), 1e-6)
    assert list(table.index) == ["tuned", "fixed"] and table.columns[8] == "auc_se"


@pytest.mark.filterwarnings("ignore::mtclm_stats.DataWarning")
def test_unfair_comparisons_are_refused(df):
    gappy = df.assign(x=df["x"].mask(df.index < 3))
    first, second = MtCLM.from_formula("y ~ x", gappy), MtCLM.from_formula("y ~ age", gappy)
    cases = [
        ([first, second], None, "other rows"),
        ([first.fit(), second.fit()], gappy, "different rows"),
        ([first, second.fit()], None, "all fitted"),
        ([first.fit()], None, "test set"),
        ([first.fit(), CLM.from_formula("I(y > 0) ~ x", df).fit()], df, "different outcome levels"),
        ([(first, lambda model: first.fit())], None, "model that it is given"),
    ]
    for models, data, words in cases:
        with pytest.raises(ValueError, match=words):
            compare_models(models, data)


AUC_DIFFERENCE = ["auc_diff", "auc_diff_lower", "auc_diff_upper", "auc_diff_pvalue"]
FIT = methodcaller("fit")


def test_a_paired_difference_in_auc_is_delongs(rand):
    sides = {"small": "disea", "large": "disea + physlm + lpi"}
    fits = {name: MtCLM.from_formula(f"health ~ {side}", rand[::20]).fit() for name, side in sides.items()}
    table = compare_models(fits, rand[10::20], reference="small")
    close(table.loc["large", AUC_DIFFERENCE], reference("validation.json")["paired_auc"], 1e-6)
    pd.testing.assert_frame_equal(table.iloc[:, :8], compare_models(fits, rand[10::20]))
    assert table.loc["small", "brier_diff"] == 0 and np.isnan(table.loc["small", "brier_diff_lower"])


def row_losses(res, rows):
    return -np.log(res.predict(rows).to_numpy()[np.arange(len(rows)), rows["y"]])


def test_cross_validated_differences_pair_the_held_out_rows(df):
    splits, formulas = list(KFold(3).split(df)), {"a": "y ~ age", "b": "y ~ marker + x"}
    models = {name: (MtCLM.from_formula(formula, df), FIT) for name, formula in formulas.items()}
    table = compare_models(models, cv=splits, reference="a")
    a, b = (
        np.array([row_losses(MtCLM.from_formula(formula, df.iloc[i]).fit(), df.iloc[j]) for i, j in splits])
        for formula in formulas.values()
    )
    apparent = pd.DataFrame(
        pd.DataFrame([MtCLM.from_formula(formula, df.iloc[i]).fit().evaluate() for i, _ in splits]).mean()
        for formula in formulas.values()
    ).set_axis(table.index)
    rates = (apparent["auc"] - table["auc"]) / (apparent["auc"] - 0.5)
    assert rates.between(0, 1).all()
    close(table["log_loss_se"], [stats.sem(a.ravel()), stats.sem(b.ravel())] * np.sqrt(1 + rates), 1e-6)
    error, optimism = stats.sem((b - a).ravel()), (apparent - table)["log_loss"].diff()["b"]
    multiplier = max(1 + 2 * rates.max(), 1 + min(0.4 * abs(optimism) / error, 1.1))
    half = 1.959964 * np.sqrt(multiplier * error**2 + (0.4 * optimism / 3) ** 2)
    close(table.loc["b", "log_loss_diff_upper"], (b - a).mean() + half, 1e-6)
    for name in "auc", "log_loss", "brier":
        close(table[f"{name}_diff"], table[name] - table.loc["a", name])


def test_differences_respect_clusters_and_not_the_scale_of_sampling_weights(df):
    fits = [MtCLM.from_formula(formula, df).fit() for formula in ("y ~ age", "y ~ marker")]
    copies = pd.concat([df] * 4).reset_index(names="patient")
    plain, copied, clustered = (
        compare_models(fits, data, reference="model 1", groups=groups).loc["model 2"]
        for data, groups in ((df, None), (copies, None), (copies, "patient"))
    )
    half_widths = [own["brier_diff_upper"] - own["brier_diff"] for own in (plain, copied, clustered)]
    close(np.divide(half_widths, half_widths[0]), [1, 0.5, 1], 0.01)
    tables = []
    for scale in 1, 1000:
        options = {"weights": scale * (1.0 + df.index % 3), "weight_type": "sampling"}
        models = [(MtCLM.from_formula(formula, df, **options), FIT) for formula in ("y ~ age", "y ~ marker")]
        tables.append(compare_models(models, cv=3, reference="model 1"))
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.filterwarnings("ignore:tuned.*weak-penalty edge")
def test_every_model_class_and_few_centres(df):
    tree = TreeCLM.from_formula("y ~ marker + x", df, tasks={"screening": [0, [1, 2, 3]], "severity": [1, 2, 3]})
    models = {"tree": (tree, FIT), "two tasks": (MtCLM.from_formula("y ~ marker + x", df), FIT)}
    models["tuned"] = CLM.from_formula("y ~ marker + x + age + sex", df)
    with pytest.warns(DataWarning, match="3 clusters"):
        table = compare_models(models, cv=3, groups="site", reference="tree")
    close(table.loc["two tasks"].filter(regex="_diff$"), 0, 1e-7)
    assert table.loc["tuned"].drop("kendall_tau_se").notna().all()
    merged = TreeCLM.from_formula("y ~ x", df, tasks={"screening": [[0, 1], [2, 3]], "low": [0, 1], "high": [2, 3]})
    with pytest.raises(ValueError, match="different levels as healthy"):
        compare_models([tree.fit(), merged.fit()], df)


def test_the_folds_warnings_are_summed_up_alike_in_threads(df):
    model, said = MtCLM.from_formula("y ~ s", df.assign(s=df["y"] * 1.0)), []
    for n_jobs in 1, 2:
        with joblib.parallel_config(backend="threading"), pytest.warns(MtCLMWarning) as seen:
            compare_models({"leaky": (model, FIT)}, cv=3, n_jobs=n_jobs)
        said.append([(str(own.message), own.filename) for own in seen])
    assert said[0] == said[1] and said[0][0][0].startswith("leaky: 3 warnings") and said[0][0][1] == __file__


def test_options_that_do_not_apply_are_refused(df):
    model = MtCLM.from_formula("y ~ x", df)
    with pytest.raises(ValueError, match="'model 1'"):
        compare_models([model.fit()], df, reference="best")
    with pytest.raises(ValueError, match="leave out 'prevalence'"):
        compare_models([model], prevalence=0.1)
    with pytest.raises(ValueError, match="weight the test rows differently"):
        weighted = df.assign(w=1 + df.index % 2)
        compare_models([model.fit(), MtCLM.from_formula("y ~ x", weighted, weights="w").fit()], weighted)


def test_folds_of_one_cluster_each_have_the_errors_of_their_means(df):
    data = df.assign(centre=df.index // 20)
    model = MtCLM.from_formula("y ~ marker + x", data)
    table = compare_models([(model, FIT)], cv=LeaveOneGroupOut(), groups="centre").iloc[0]
    folds = pd.DataFrame(
        MtCLM.from_formula("y ~ marker + x", data[data["centre"] != k]).fit().evaluate(rows)
        for k, rows in data.groupby("centre")
    )
    widened = table.filter(regex="_se$").to_numpy() / folds.sem().to_numpy()
    assert ((widened >= 1 - 1e-9) & (widened < 1.2)).all()


def test_a_test_sets_clusters_do_not_depend_on_the_reference(df):
    data = df.assign(centre=df.index // 6, family=df.index // 4)
    plain = MtCLM.from_formula("y ~ age", data).fit(l1=0.01)
    by = {
        name: MtCLM.from_formula("y ~ marker", data).fit(cov_type="cluster", cov_kwds={"groups": name})
        for name in ("centre", "family")
    }
    stated = compare_models([plain, by["centre"]], data, reference="model 1", groups="centre")
    for name in "model 1", "model 2":
        table = compare_models([plain, by["centre"]], data, reference=name)
        close(table.filter(like="pvalue").max(), stated.filter(like="pvalue").max(), 1e-12)
    with pytest.raises(ValueError, match="different groups.*groups="):
        compare_models(by, data, reference="centre")
    assert compare_models(by, data, reference="centre", groups="family").loc["family", "auc_diff"] == 0
    with pytest.warns(MtCLMWarning, match="folds divide them"):
        compare_models([(plain.model, methodcaller("fit", cov_type="cluster", cov_kwds={"groups": "centre"}))])


def test_a_subset_that_one_fold_holds_out_whole(df):
    data = df.assign(centre=df.index // 20)
    model, chosen = MtCLM.from_formula("y ~ marker", data), data["centre"] < 10
    table = compare_models([(model, FIT)], cv=[(~chosen, chosen)], subset=chosen)
    close(table.iloc[0, :8], MtCLM.from_formula("y ~ marker", data[~chosen]).fit().evaluate(data[chosen]))


def test_trees_that_order_the_labels_differently(df):
    orders = [1, [2, 3]], [[2, 3], 1]
    models = [
        TreeCLM.from_formula("y ~ marker + x", df, {"screening": [0, [1, 2, 3]], "kind": order, "grade": [2, 3]})
        for order in orders
    ]
    for table in (
        compare_models([model.fit() for model in models], df, reference="model 1"),
        compare_models([(model, FIT) for model in models], reference="model 1"),
    ):
        ordinal = table.columns.str.contains("mae|kendall|c_index")
        assert table.loc[:, ordinal].isna().all(axis=None)
        scores = table.loc[:, ~ordinal & ~table.columns.str.contains("_diff_")]
        close(scores.iloc[1], scores.iloc[0], 1e-6)
        close(table.iloc[1][["log_loss_diff_pvalue", "brier_diff_pvalue"]], 1)


def test_selection_metrics():
    truth = pd.DataFrame({"screening": [1, 1, 0, 0], "severity": [1, 0, 0, 0]}, list("abcd"))
    estimated = pd.DataFrame({"severity": [2, 0, 3], "screening": [2, 0, 1]}, list("abc"))
    close(selection_metrics(estimated, truth), [2 / 4, 2 / 3, 3 / 5, 4 / 7, 4])
    close(selection_metrics(estimated * 0, truth, "screening"), [0, 0, 1, 0, 0])
    assert np.isnan(selection_metrics(estimated, truth * 0)["power"])


@pytest.mark.parametrize(("n_sure", "has_error"), [(0, False), (1, False), (3, True)])
def test_tau_has_no_standard_error_where_nearly_all_of_a_fold_gets_one_call(n_sure, has_error):
    """Each half has `n_sure` rows that are called diseased; all others are called healthy."""
    x = (np.arange(100) < n_sure) * 1.0
    half = pd.DataFrame({"x": x + 0.01 * np.cos(np.arange(100)), "y": np.where(x > 0, 1, np.arange(100) % 10 // 7)})
    model = MtCLM.from_formula("y ~ x", pd.concat([half, half], ignore_index=True))
    table = compare_models([(model, methodcaller("fit", ridge=0.001))], cv=KFold(2))
    assert table["kendall_tau_se"].notna().item() == has_error
    assert table["kendall_tau"].notna().item() == (n_sure > 0)
