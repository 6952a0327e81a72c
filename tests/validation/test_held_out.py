"""cross_validate against a plain loop over the folds, and the mark on whatever is apparent."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import KFold

from mtclm_stats import CLM, MtCLM, TreeCLM, TuningWarning, compare_models, load, pool
from tests.helpers import clinic, close
from tests.plotting.pictures import TREE, imputations, legend

FORMULA = "y ~ age + np.log(marker) + x"
RECIPES = {
    "plain": lambda data: MtCLM.from_formula(FORMULA, data).fit(),
    "refit": lambda data: MtCLM.from_formula(FORMULA, data).fit(l1=0.05).refit(),
    "prevalence": lambda data: MtCLM.from_formula(FORMULA, data).fit().with_prevalence(0.1),
    "tree": lambda data: TreeCLM.from_formula(FORMULA, data, tasks=TREE).fit(),
    "ratio": lambda data: CLM.from_formula(FORMULA, data, parallel=False, family="continuation_ratio").fit(),
}
TABLES = ["accuracy", "roc_curve", "net_benefit", "calibration", "calibration_curve", "pred_table"]
PLOTS = ["plot_roc", "plot_calibration", "plot_decision_curve"]


def by_hand(recipe, data, splits, which):
    parts = [recipe(data.iloc[train]).predict(data.iloc[test], which) for train, test in splits]
    return pd.concat(parts).reindex(data.index)


@pytest.mark.slow
@settings(max_examples=15)
@given(st.sampled_from(list(RECIPES)), st.integers(0, 100))
def test_predictions_equal_a_loop_over_the_folds(kind, seed):
    data = clinic().set_axis([f"p{i}" for i in range(240)])
    splits = list(KFold(3, shuffle=True, random_state=seed).split(data))
    held = RECIPES[kind](data).cross_validate(cv=splits)
    for which in "prob", "cumprob", "severity", "linpred", "disease", "mean", "class":
        found, expected = held.predict(which), by_hand(RECIPES[kind], data, splits, which)
        assert type(found) is type(expected) and all(map(pd.Index.equals, found.axes, expected.axes))
        close(found, expected, 1e-5)


def test_tables_are_those_of_the_held_out_predictions_and_fit_nothing(df, monkeypatch):
    res = RECIPES["plain"](df)
    held, table = res.cross_validate(), res.validate()
    monkeypatch.setattr(MtCLM, "fit", None)
    close(held.validate(), table)
    risk, ill = held.predict("disease"), df["y"] > 0
    close(held.roc_curve().attrs["auc"], roc_auc_score(ill, risk))
    close(held.accuracy(threshold=0.4).loc["sensitivity", "estimate"], (risk[ill] >= 0.4).mean())
    close(held.screening_performance(threshold=0.4), held.accuracy(threshold=0.4)["estimate"][1:])
    close(held.net_benefit(thresholds=0.2)["net_benefit"], ((risk >= 0.2) * np.where(ill, 1, -0.25)).mean())
    close(held.validate().loc["observed_expected", "estimate"], ill.sum() / risk.sum())
    worse = held.predict()[[2, 3]].sum(axis=1)
    close(held.validate(level=2).loc["observed_expected", "estimate"], (df["y"] >= 2).sum() / worse.sum())
    close(held.validate(level=2).loc["auc", "estimate"], roc_auc_score(df["y"] >= 2, worse), 0.02)
    close(held.pred_table().sum(), held.predict("class").value_counts().reindex(range(4), fill_value=0))
    close(pickle.loads(pickle.dumps(held)).validate(), table)


def test_a_row_gets_its_mean_over_repeats_and_nothing_if_it_is_never_held_out(df):
    splits = [(np.arange(100, 240), np.arange(100)), (np.arange(120, 240), np.arange(50, 120))]
    found = RECIPES["plain"](df).cross_validate(cv=splits).predict("disease")
    each = [RECIPES["plain"](df.iloc[train]).predict(df.iloc[test], "disease") for train, test in splits]
    close(found[:120], pd.concat(each, axis=1).mean(axis=1), 1e-6)
    assert found[120:].isna().all()


def test_dropped_rows_and_subgroups(df):
    df.loc[::7, "x"] = np.nan
    res = RECIPES["plain"](df)
    held = res.cross_validate()
    assert held.predict().index.equals(res.predict().index)
    table = held.validate(by="site")
    for site in "east", "north", "west":
        close(table.loc[site], held.validate(subset=df["site"] == site))
    close(table.loc["west"], res.cross_validate(subset=df["site"] == "west").validate())
    close(table, res.validate(by="site"))


@pytest.mark.filterwarnings("ignore:The imputation saw")
def test_imputations_are_combined_by_rubins_rules(df):
    members = [RECIPES["plain"](data) for data in imputations(df)]
    held, each = pool(members).cross_validate(), [res.cross_validate() for res in members]
    close(held.predict(), sum(one.predict() for one in each) / 3)
    close(held.roc_curve(level=2).attrs["auc"], np.mean([one.roc_curve(level=2).attrs["auc"] for one in each]))
    pooled = pool(members)
    found = pooled.net_benefit(thresholds=0.3, level=2).iloc[0]
    rows = pd.concat([pooled.net_benefit(data, thresholds=0.3, level=2) for data in imputations(df)])
    within = (((rows["upper"] - rows["net_benefit"]) / stats.norm.isf(0.025)) ** 2).mean()
    between = 4 / 3 * rows["net_benefit"].var()
    half = stats.t.isf(0.025, 2 * (1 + within / between) ** 2) * np.sqrt(within + between)
    close(found[["net_benefit", "upper"]], rows["net_benefit"].mean() + np.array([0, half]))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("method", TABLES + PLOTS)
def test_whatever_comes_from_the_training_rows_says_so(df, method):
    def text(found):
        if method in PLOTS:
            return " ".join(legend(found)) if found.get_legend() else ""
        assert ("apparent" in found.round(2)._repr_html_()) == ("apparent" in str(found))
        assert ("are apparent" in found.summary().as_latex()) == ("apparent" in str(found))
        return str(found)

    res = RECIPES["plain"](df)
    for rows in None, df, df.sample(frac=0.8, random_state=0).reset_index(drop=True):
        assert "apparent" in text(getattr(res, method)(rows))
    assert "apparent" not in text(getattr(res, method)(clinic(seed=1)))
    held_out = text(getattr(res.cross_validate(cv=3), method)())
    assert "apparent" not in held_out and (method in TABLES or "cross-validated" in held_out)


def test_series_and_comparisons_say_so_too_and_discrete_rows_are_not_mistaken(df):
    res = RECIPES["plain"](df)
    assert res.evaluate().name == res.screening_performance().name == "apparent"
    assert "apparent" in str(compare_models([res], df)) and "apparent" in str(res.validate(df))
    coarse = MtCLM.from_formula("y ~ sex + site", df).fit()
    assert coarse.validate(df).attrs["origin"] == "apparent"
    assert coarse.validate(clinic(seed=1)).attrs["origin"] == "new rows"


def test_sorted_selected_and_mixed_rows_are_recognised_but_another_table_of_counts_is_not(df):
    whole = df.assign(age=df["age"].round(-1))
    res = MtCLM.from_formula("y ~ age + sex", whole).fit()
    other = clinic(seed=1).assign(age=lambda data: data["age"].round(-1)).set_axis(range(240, 480))
    for rows in whole.sort_values("age"), whole[whole["sex"] == "F"], pd.concat([whole, other]):
        assert res.validate(rows).attrs["origin"] == "apparent"
    mixed = pd.concat([df[:60], clinic(seed=1)], ignore_index=True)
    assert RECIPES["plain"](df).validate(mixed).attrs["origin"] == "apparent"
    first, second = (rows.value_counts(["y", "sex"], sort=False).reset_index() for rows in (df, other))
    assert MtCLM.from_formula("y ~ sex", first, weights="count").fit().validate(second).attrs["origin"] == "new rows"


def test_apparent_scores_are_of_the_held_out_rows_and_a_level_leaves_the_losses_alone(df):
    res = RECIPES["plain"](df)
    close(res.validate(cv=[(np.arange(160), np.arange(160, 240))])["apparent"], res.validate(df[160:])["estimate"])
    close(res.validate(level=3)[3:7], res.validate()[3:7])


def test_the_summary_keeps_the_caveats_and_no_sizes_of_other_rows(df):
    model = MtCLM.from_formula(FORMULA, df)
    with pytest.warns(TuningWarning, match="too optimistic"):
        held = model.fit(l1=0.01, adaptive=model.fit().coef).cross_validate(cv=3)
    assert "too optimistic" in " ".join(held.summary().notes)
    assert "Rows" not in dict(held.accuracy(by="sex").loc["F"].summary().facts)


def test_the_mark_follows_a_subset_and_each_subgroup(df, tmp_path):
    df["age"] = df["age"].round(-1)
    res = MtCLM.from_formula("y ~ age + sex", df[df["site"] == "east"]).fit()
    origins = [res.roc_curve(df, subset=df["site"] == site).attrs["origin"] for site in ("east", "west")]
    assert origins == ["apparent", "new rows"]
    summary = res.validate(df, by="site").summary()
    assert [table.title.endswith("apparent)") for table in summary.tables] == [True, False, False]
    assert f"saw {res.nobs} of these 240 rows" in " ".join(summary.notes) and "e-1" not in str(summary)
    res.save(tmp_path / "fit.json")
    assert load(tmp_path / "fit.json").validate(df).attrs["origin"] == "given rows"


@given(st.integers(1, 10_000), st.sampled_from(["sex", "sex + site", "np.round(age) + sex", "age"]), st.booleans())
def test_new_rows_are_not_taken_for_the_fits(seed, terms, in_order):
    train, new = (clinic(seed=k) for k in (0, seed))
    if in_order:
        train, new = (rows.sort_values("y", ignore_index=True) for rows in (train, new))
    assert MtCLM.from_formula(f"y ~ {terms}", train).fit().roc_curve(new).attrs["origin"] == "new rows"
