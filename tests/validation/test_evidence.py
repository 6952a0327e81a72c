import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import confusion_matrix, roc_auc_score
from statsmodels.api import Logit, add_constant

from mtclm_stats import CLM, DataError, InferenceError, MtCLM, TreeCLM, compare_models
from tests.helpers import clinic, close, reference

R = reference("evidence.json")
TRAIN, NEW = clinic(300), clinic(400, seed=1)
FORMULAS = {"age": "y ~ age + x", "marker": "y ~ age + x + np.log(marker)"}
BRANCHES = {"screening": [0, [1, 2, 3]], "kind": {"A": 1, "B": 2, "C": 3}}


@pytest.fixture(scope="module")
def fits():
    return {name: MtCLM.from_formula(formula, TRAIN).fit() for name, formula in FORMULAS.items()}


@pytest.fixture(scope="module")
def held(fits):
    return {name: res.cross_validate(cv=3) for name, res in fits.items()}


def by_hand(risk, rows, groups, specificity):
    controls = np.sort(risk[rows["y"] == 0])
    called = risk > controls[int(np.ceil(specificity * controls.size)) - 1]
    table = []
    for cases in [*groups, rows["y"] > 0]:
        both = cases | (rows["y"] == 0)
        table.append([cases.sum(), called[cases].sum(), called[cases].mean(), roc_auc_score(cases[both], risk[both])])
    return table


def test_the_table_equals_plain_counts(fits, held):
    res, columns = fits["marker"], ["n", "detected", "sensitivity", "auc"]
    table = res.sensitivity_table(NEW, specificity=0.9)
    assert table.index.tolist() == [1, 2, 3, "all"]
    close(table[columns], by_hand(res.predict(NEW, "disease"), NEW, [NEW["y"] == k for k in (1, 2, 3)], 0.9))
    close(table.loc["all", "sensitivity":"upper"], res.accuracy(NEW, specificity=0.9).loc["sensitivity"])
    at_threshold = res.sensitivity_table(NEW, threshold=table.attrs["threshold"])
    close(at_threshold[columns], table[columns])
    assert (at_threshold["lower"] > table["lower"]).all()

    table = held["marker"].sensitivity_table(specificity=0.9, by=TRAIN["site"].where(TRAIN["y"] > 0))
    groups = [(TRAIN["site"] == site) & (TRAIN["y"] > 0) for site in ("east", "north", "west")]
    close(table[columns], by_hand(held["marker"].predict("disease"), TRAIN, groups, 0.9))


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_counts_are_repeated_rows_and_copies_in_a_cluster_add_nothing(fits, seed):
    res, w = fits["marker"], np.random.default_rng(seed).integers(1, 4, len(NEW))
    question = {"reference": "age", "specificity": 0.9, "threshold": 0.4}
    repeated = NEW.loc[NEW.index.repeat(w)]
    close(res.sensitivity_table(NEW, specificity=0.9, weights=w), res.sensitivity_table(repeated, specificity=0.9))
    close(compare_models(fits, NEW, weights=w, **question), compare_models(fits, repeated, **question), equal_nan=True)
    twice = pd.concat([NEW, NEW])
    clustered = res.sensitivity_table(twice, threshold=0.5, groups=twice.index.to_numpy())
    close(clustered.iloc[:, 2:], res.sensitivity_table(NEW, threshold=0.5).iloc[:, 2:], 0.005)


def test_unstaged_cases_the_summary_and_the_chart():
    data = TRAIN.assign(y=TRAIN["y"].mask((TRAIN["y"] > 0) & (TRAIN.index % 5 == 0), 9))
    res = MtCLM.from_formula(FORMULAS["marker"], data, unstaged=9).fit()
    table = res.sensitivity_table(specificity=0.8, labels={"y": ("Stage", {1: "$early$"})})
    assert (
        table.index.tolist() == ["$early$", 2, 3, "unstaged", "all"]
        and table["n"]["unstaged"] == (data["y"] == 9).sum()
    )
    counts = f"{table['detected'][2]}/{table['n'][2]}"
    assert counts in table.summary().as_latex() and "apparent" in str(table.summary())
    ax = table.plot()
    close([bar.get_height() for bar in ax.patches], table["sensitivity"])
    assert ax.get_xticklabels()[1].get_text() == f"2\n{counts}" and "apparent" in ax.get_ylabel()
    with pytest.raises(ValueError, match="give specificity="):
        res.sensitivity_table()


def test_accuracy_and_curves_within_a_task(fits):
    res, ill = fits["marker"], NEW[NEW["y"] > 0]
    for level in None, 3:
        worst = level or 2
        risk = res.predict(ill, "severity").loc[:, worst:].sum(axis=1)
        counts = list(res.accuracy(NEW, task="severity", level=level).attrs["counts"].values())
        close(counts, confusion_matrix(ill["y"] >= worst, risk >= 0.5)[::-1, ::-1].ravel())
        close(res.roc_curve(NEW, task="severity", level=level).attrs["auc"], roc_auc_score(ill["y"] >= worst, risk))
        close(res.calibration(NEW, task="severity", level=level, bins=1)["predicted"], risk.mean())
    assert "within severity" in res.plot_roc(NEW, task="severity").get_ylabel().replace("\n", " ")
    with pytest.raises(ValueError, match="give level= one of 2, 3"):
        res.accuracy(NEW, task="severity", level=1)
    tree = TreeCLM.from_formula(FORMULAS["marker"], TRAIN, BRANCHES).fit()
    area = roc_auc_score(ill["y"] == 2, tree.predict(ill, "severity")[2])
    close(tree.roc_curve(NEW, task="kind", level="B").attrs["auc"], area)
    with pytest.raises(ValueError, match="give level= one of 'A', 'B', 'C'"):
        tree.net_benefit(NEW, task="kind")


def test_partial_areas_equal_proc():
    data = pd.DataFrame(R["data"])
    fits = [CLM.from_formula("y ~ x", data).fit()]
    questions = [{"specificity": 0.9}, {"specificity": 0.73}, {"specificity": 0.9, "level": 2}]
    close([compare_models(fits, data, **question)["partial_auc"].item() for question in questions], R["partial"], 1e-10)


@pytest.mark.parametrize("event", [{}, {"level": 3}, {"task": "severity"}])
def test_differences_are_those_of_each_models_own_tables(fits, held, event):
    for models, rows in (fits, [NEW]), (held, []):
        table = compare_models(models, *rows, reference="age", specificity=0.8, threshold=0.3, **event)
        found = [
            model.accuracy(*rows, specificity=0.8, **event)["estimate"]["sensitivity"] for model in models.values()
        ]
        gains = [model.net_benefit(*rows, thresholds=0.3, **event)["net_benefit"].item() for model in models.values()]
        close(table[["sensitivity", "net_benefit"]].T, [found, gains])
        close(table.loc["marker", ["sensitivity_diff", "net_benefit_diff"]], np.diff([found, gains]).ravel())
        assert max(map(len, str(table.summary()).splitlines())) <= 100
    close(
        compare_models(fits, NEW, **event)["auc"], [res.roc_curve(NEW, **event).attrs["auc"] for res in fits.values()]
    )


@pytest.mark.slow
def test_the_errors_of_the_differences_are_near_a_bootstraps(fits):
    rows, names = clinic(3000, seed=2), ["sensitivity", "partial_auc", "net_benefit"]
    question = {"specificity": 0.8, "threshold": 0.4}
    row = compare_models(fits, rows, reference="age", **question).loc["marker"]
    errors = [(row[f"{name}_diff_upper"] - row[f"{name}_diff"]) / 1.96 for name in names]
    weights = np.random.default_rng(0).poisson(size=(60, len(rows)))
    draws = [compare_models(fits, rows, weights=w, **question)[names].diff().iloc[1] for w in weights]
    close(np.std(draws, axis=0) / errors, 1, 0.25)


def test_held_out_predictions_compare_as_their_models_do(fits):
    splits = [(np.flatnonzero(TRAIN.index % 3 != k), np.flatnonzero(TRAIN.index % 3 == k)) for k in range(3)]
    question = {"reference": "age", "specificity": 0.8, "threshold": 0.3}
    held = {name: res.cross_validate(cv=splits) for name, res in fits.items()}
    pairs = {name: (res.model, lambda model: model.fit()) for name, res in fits.items()}
    found, expected = compare_models(held, **question), compare_models(pairs, cv=splits, **question)
    close(
        found.filter(regex="(?<!lower)(?<!upper)(?<!pvalue)(?<!_se)$"),
        expected.filter(regex="(?<!lower)(?<!upper)(?<!pvalue)(?<!_se)$"),
    )
    with pytest.raises(DataError, match="same cv="):
        compare_models([held["age"], fits["marker"].cross_validate(cv=3)])
    with pytest.raises(ValueError, match="leave out 'cv'"):
        compare_models(held, cv=3)


def test_a_likelihood_ratio_of_one_task(fits):
    larger, smaller = fits["marker"], MtCLM.from_formula("y ~ age", TRAIN, severity="site").fit()
    x = add_constant(larger.model.exog)
    gain = Logit(TRAIN["y"] > 0, x).fit(disp=0).llf - Logit(TRAIN["y"] > 0, x[:, :2]).fit(disp=0).llf
    test = larger.compare_lr_test(smaller, task="screening")
    close([test.statistic, test.df], [2 * gain, 2], 1e-6)
    with pytest.raises(InferenceError, match="not nested"):
        larger.compare_lr_test(smaller, task="severity")
    larger, smaller = (res.model.fit(firth=True) for res in (larger, fits["age"]))
    found = larger.compare_lr_test(smaller, task="severity").pvalue
    close(found, larger.odds_ratios(method="profile")["pvalue"]["severity.np.log(marker)"])


def test_a_trees_odds_ratios_fit_a_page():
    effects = TreeCLM.from_formula("y ~ age + site + np.log(marker)", TRAIN, BRANCHES).fit().get_effects()
    assert max(map(len, str(effects.summary()).splitlines())) <= 100
    assert [table.title for table in effects.summary().tables] == ["screening", "kind:B", "kind:C"]


def test_tables_keep_their_summary_and_chart_when_edited(fits):
    table = fits["age"].sensitivity_table(NEW.assign(model=NEW["site"]), specificity=0.9, by="model")
    assert f"{table['detected'].iloc[0]}/{table['n'].iloc[0]}" in str(table.summary())
    close([bar.get_height() for bar in table.drop("all").plot().patches], table["sensitivity"][:-1])
    comparison = compare_models(fits, NEW, reference="age", task="screening")
    assert comparison.attrs["event"] == "disease" and "severity_c_index" not in comparison
    assert "mine" in str(comparison[["auc_diff_pvalue"]].assign(mine=1.0).summary())
    with pytest.raises(DataError, match="called 'all'"):
        fits["age"].sensitivity_table(NEW.assign(kind="all"), specificity=0.9, by="kind")


def test_the_counts_are_shown_for_each_subgroup(fits):
    table = fits["age"].accuracy(NEW, by="sex")
    for sex, rows in NEW.groupby("sex"):
        found = ((fits["age"].predict(rows, "disease") >= 0.5) & (rows["y"] > 0)).sum()
        assert table.attrs["counts"][sex, "true_positives"] == found
        assert re.search(rf"True positives +{found}\b", str(table.summary()))
        assert f"{found} true positives" in repr(fits["age"].accuracy(rows))


@pytest.mark.filterwarnings("ignore::mtclm_stats.ConvergenceWarning")
def test_separation_in_another_task_leaves_a_tasks_likelihood_ratio():
    data = TRAIN.assign(y=(TRAIN["y"] > 0) * (1 + (TRAIN["x"] > 0)))
    small, large = (MtCLM.from_formula(formula, data).fit() for formula in FORMULAS.values())
    gains = [Logit(data["y"] > 0, add_constant(res.model.exog)).fit(disp=0).llf for res in (small, large)]
    close(large.compare_lr_test(small, task="screening").statistic, 2 * np.diff(gains)[0], 1e-6)
    with pytest.raises(InferenceError, match="separation in 'severity'"):
        large.compare_lr_test(small, task="severity")
