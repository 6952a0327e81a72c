"""A score or an interval describes what stands beside it, or says what it does not."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit
from scipy.stats import norm
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import KFold

from mtclm_stats import CLM, DataError, MtCLM, TreeCLM, TuningWarning, ValidationWarning, compare_models
from tests.helpers import clinic, close

SHIFT, PREVALENCE = 2.0, 0.02


def binormal(rng, n_controls, n_cases):
    ill = np.arange(n_controls + n_cases) >= n_controls
    return pd.DataFrame({"y": 1 * ill, "x": rng.normal(SHIFT * ill)})


@pytest.mark.slow
@pytest.mark.parametrize("n_controls, stated", [(80, {"specificity": 0.99}), (200, {"sensitivity": 0.9})])
def test_predictive_values_cover_those_of_the_reported_threshold(n_controls, stated):
    rng = np.random.default_rng(5)
    res = CLM.from_formula("y ~ x", binormal(rng, 1000, 1000)).fit()
    covered = []
    for _ in range(300):
        table = res.accuracy(binormal(rng, n_controls, 120), prevalence=PREVALENCE, **stated)
        cut = (logit(table.loc["threshold", "estimate"]) + res.thresholds.iloc[0]) / res.params["x"]
        called = np.array([PREVALENCE * norm.sf(cut - SHIFT), (1 - PREVALENCE) * norm.sf(cut)])
        cleared = [PREVALENCE, 1 - PREVALENCE] - called
        truth = [called[0] / called.sum(), cleared[1] / cleared.sum()]
        covered.append((table["lower"][3:] <= truth) & (truth <= table["upper"][3:]))
    assert all(0.9 <= share <= 0.98 for share in np.mean(covered, axis=0))


def test_a_predictive_value_without_calls_is_nan_with_the_reason():
    rng = np.random.default_rng(0)
    res = CLM.from_formula("y ~ x", binormal(rng, 100, 100)).fit()
    new = binormal(rng, 50, 50)
    new.loc[0, "x"] = 5.5
    table = res.accuracy(new, specificity=0.99)
    assert table.loc["ppv"].isna().all() and "no row gets that call" in str(table.summary())


@pytest.fixture
def centres():
    """The west has far more disease than its predictors explain."""
    data = clinic(400)
    return data[(data["site"] != "west") | (data["y"] > 0) | (data.index % 4 == 0)]


@pytest.mark.filterwarnings("ignore:The intervals rest on")
def test_an_roc_curve_has_its_own_area(centres):
    held = MtCLM.from_formula("y ~ age + marker", centres).fit().cross_validate(groups="site")
    curve, validated = held.roc_curve(), held.validate().loc["auc", "estimate"]
    close(curve.attrs["auc"], roc_auc_score(centres["y"] > 0, held.predict("disease")))
    close(curve.attrs["auc"], np.trapezoid(curve["sensitivity"], 1 - curve["specificity"]))
    assert f"validate() gives an AUC of {validated:.3f}" in " ".join(curve.attrs["notes"])


@pytest.mark.filterwarnings("ignore:The intervals rest on")
def test_a_held_out_level_gets_no_other_levels_coefficient_in_silence(centres):
    model = MtCLM.from_formula("y ~ age + site", centres)
    for call in lambda: model.fit().validate(groups="site"), lambda: compare_models([model], groups="site", cv=3):
        with pytest.raises(DataError, match="leave 'site' out of the formula"):
            call()
    with pytest.warns(TuningWarning, match="a level of 'site'"):
        model.fit_cv({"l1": [0.02]}, groups="site", cv=3)
    dummies = pd.get_dummies(centres[["age", "site"]], drop_first=True, dtype=float)
    with pytest.raises(DataError, match="'site_north'"):
        MtCLM(centres["y"], dummies).fit().validate(groups=centres["site"])
    rare = centres.assign(site=centres["site"].mask(centres.index == centres.index[0], "south"))
    with pytest.warns(ValidationWarning, match="1 of .* have a level of 'site'"):
        CLM.from_formula("y ~ age + site", rare).fit(ridge=0.01).cross_validate(cv=3)


def test_held_out_linear_predictors_have_one_reference_branch(df):
    data = df.assign(y=df["y"].mask((df["y"] == 1) & (df.index >= 120), 2))
    res = TreeCLM.from_formula("y ~ x", data, {"ill": [0, [1, 2, 3]], "kind": {"A": 1, "B": 2, "C": 3}}).fit(l1=0.01)
    with pytest.warns(ValidationWarning, match="lack the outcome level"):
        linear = res.cross_validate(cv=KFold(2)).predict("linpred")
    assert linear["kind:C"].isna().tolist() == [True] * 120 + [False] * 120 and linear["ill"].notna().all()


def test_a_subset_that_follows_the_outcome_is_flagged(df):
    held = MtCLM.from_formula("y ~ age + marker + x", df).fit().cross_validate()
    for subset in df["y"] < 3, (df["y"] < 3) & (df["sex"] == "F"):
        for call in held.validate, held.calibration, held.plot_calibration, held.net_benefit:
            with pytest.warns(ValidationWarning, match="lacks some levels"):
                call(subset=subset)
        assert "lacks some levels" in " ".join(held.accuracy(subset=subset).attrs["notes"])
    assert not held.validate(subset=df["sex"] == "F").attrs["notes"]
    with pytest.warns(ValidationWarning, match="no threshold can be set"):
        held.accuracy(specificity=0.9, by="y")


def test_scores_say_that_a_patients_history_is_ignored(df):
    data = df.assign(id=df.index % 40)
    res = CLM.from_formula("y ~ x + (1 | id)", data[:200]).fit()
    for table in res.validate(data[200:]), compare_models([res], data[200:]):
        assert "validate(new, history=...)" in str(table.summary())


@pytest.fixture(scope="module")
def noise():
    rng = np.random.default_rng(1)
    model = MtCLM(np.arange(80) % 3, rng.normal(size=(80, 300)))
    return model, model.fit(l1=0.04, method="newton")


def test_adaptive_weights_are_made_again_in_each_fold(noise):
    model, first = noise

    def both_stages(fold):
        return fold.fit(l1=0.004, adaptive=fold.fit(l1=0.04, method="newton"), method="newton")

    recipes = {"given": lambda m: m.fit(l1=0.004, adaptive=first, method="newton"), "repeated": both_stages}
    table = compare_models({name: (model, recipe) for name, recipe in recipes.items()}, cv=3, n_repeats=1)
    close(table.loc["given"], table.loc["repeated"], 1e-5, equal_nan=True)
    tuned = model.fit_cv([{"l1": 0.004}], cv=KFold(4), adaptive=first)
    by_hand = compare_models([(model, both_stages)], cv=KFold(4))["log_loss"].item()
    close(tuned.tuning.table["score"].item(), by_hand, 0.05 * by_hand)  # A fold's columns have their own scales.
    assert by_hand > np.log(3)


def test_adaptive_weights_that_cannot_be_made_again_say_so(noise):
    model, first = noise
    with pytest.warns(ValidationWarning, match="adaptive weights stay as given"):
        table = compare_models([(model, lambda m: m.fit(l1=0.01, adaptive=first.coef))], cv=2, n_repeats=1)
    tuned = model.fit_cv([{"l1": 0.01}], cv=2, adaptive=first.coef)
    assert all("far too optimistic" in " ".join(str(found.summary()).split()) for found in (table, tuned))


@pytest.mark.slow
def test_repeats_steady_a_comparison(df):
    models = {terms: (MtCLM.from_formula(f"y ~ {terms}", df), lambda m: m.fit()) for terms in ("age", "age + marker")}

    def spread(**options):
        return np.std([compare_models(models, random_state=seed, **options)["auc"] for seed in range(4)], axis=0).sum()

    assert spread() < spread(n_repeats=1) / 2
    with pytest.raises(ValueError, match="n_repeats needs random folds"):
        compare_models(models, cv=KFold(3), n_repeats=2)
