"""The results of a large design equal those of the dense one, and their size follows the list."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from mtclm_stats import MtCLM, SeparationWarning, compare_models, load
from mtclm_stats.core.tiles import TiledArray
from tests.helpers import close
from tests.large.helpers import frame_of, small_blocks, study

Y, COVARIATES, X = study()
NEW_Y, NEW_COVARIATES, NEW_X = study(seed=1)
FORMULA = "y ~ age + site"
CALLS = {
    "predict": lambda res, new: res.predict(new),
    "evaluate": lambda res, new: res.evaluate(new),
    "validate": lambda res, new: res.validate(new, by="site"),
    "accuracy": lambda res, new: res.accuracy(new, sensitivity=0.8),
    "net benefit": lambda res, new: res.net_benefit(new),
    "effects": lambda res, new: res.get_effects({"x4": 2, "x2": 1, "age": 10}).summary_frame()["odds_ratio"],
    "prevalence": lambda res, new: res.with_prevalence(0.1).predict(new, "disease"),
    "comparison": lambda res, new: compare_models({"a": res, "b": res.with_prevalence(0.1)}, new)["log_loss"],
}
WITH_TRAINING_ROWS = {
    "held out": lambda res, new: res.cross_validate(cv=3, n_repeats=1).predict("disease"),
    "marginal effects": lambda res, new: res.get_margeff(["x4", "site"]).margeff,
    "risks": lambda res, new: res.get_risks({"x4": [0, 3]}).summary_frame()["risk"],
    "residuals": lambda res, new: res.resid_quantile(),
    "refit": lambda res, new: res.refit().get_prediction(new, "disease").summary_frame(),
    "influence": lambda res, new: res.refit().get_influence().cooks_distance,
    "bootstrap": lambda res, new: res.bootstrap(5).conf_int(),
}


@pytest.fixture(scope="module")
def dense():
    formula = " + ".join([FORMULA, *(f"x{j + 1}" for j in range(X.shape[1]))])
    return MtCLM.from_formula(formula, frame_of(COVARIATES, X).assign(y=Y))


def large_model(convert=np.float32):
    return MtCLM.from_formula(FORMULA, [COVARIATES.assign(y=Y), convert(X)])


@pytest.mark.mostly_slow
@pytest.mark.parametrize("convert", [np.float32, sparse.csr_array])
@pytest.mark.parametrize("name", CALLS | WITH_TRAINING_ROWS)
def test_each_method_equals_the_dense_one(name, convert, dense, tmp_path):
    call = (CALLS | WITH_TRAINING_ROWS)[name]
    expected = call(dense.fit(l1=0.05), frame_of(NEW_COVARIATES, NEW_X).assign(y=NEW_Y))
    with small_blocks():
        res, new = large_model(convert).fit(l1=0.05), [NEW_COVARIATES.assign(y=NEW_Y), convert(NEW_X)]
        close(call(res, new), expected, 1e-5, equal_nan=True)
        if name in CALLS:
            res.save(tmp_path / "fit.json")
            close(call(load(tmp_path / "fit.json"), new), expected, 1e-5, equal_nan=True)


@pytest.mark.slow
def test_a_posterior_is_that_of_the_dense_design(dense, tmp_path):
    expected = dense.fit_bayes(chains=2, draws=1500)
    with small_blocks():
        post, new = large_model().fit_bayes(chains=2, draws=1500), [NEW_COVARIATES, NEW_X]
        close(post.inclusion, expected.inclusion, 0.1)
        close(post.predict(new), expected.predict(frame_of(*new)), 0.05)
        post.save(tmp_path / "post.json")
        loaded = load(tmp_path / "post.json")
        pd.testing.assert_frame_equal(loaded.predict(new), post.predict(new))
        assert str(loaded.summary()) == str(post.summary())


@pytest.mark.parametrize("plot", ["plot_coefficients", "plot_tasks"])
def test_plots_name_the_selected_markers(plot):
    with small_blocks():
        ax = getattr(large_model().fit(l1=0.07), plot)()
    shown = {text.get_text() for text in [*ax.texts, *ax.get_yticklabels()]}
    assert {"x4", "x34"} <= shown and "x2" not in shown


def test_a_saved_fit_of_many_markers_still_opens_and_saves_again(tmp_path):
    expected = json.loads(Path(__file__).with_name("format_3_expected.json").read_text())
    res, markers = load(Path(__file__).with_name("format_3_markers.json")), np.ones((4, 50_000))
    markers[:, expected["columns"]] = expected["values"]
    res.save(tmp_path / "fit.json")
    for fit in res, load(tmp_path / "fit.json"):
        assert fit.selected_variables() == expected["selected"] and len(fit.coef) == 50_001
        close(fit.predict([pd.DataFrame({"age": expected["age"]}), markers]), expected["prob"], 1e-12)


@pytest.mark.slow
def test_a_summary_and_a_file_do_not_grow_with_unused_columns(tmp_path):
    noise, sizes = np.random.default_rng(0).integers(0, 3, (Y.size, 100_000), dtype=np.int8), []
    for width in 50_000, 100_000:
        res = MtCLM(Y, np.hstack([X.astype(np.int8), noise[:, :width]])).fit(l1=0.17)
        assert "x4" in res.selected_variables()
        res.save(tmp_path / "fit.json")
        sizes.append([len(str(res.summary())), (tmp_path / "fit.json").stat().st_size])
    assert np.max(sizes) < 5000
    assert json.loads((tmp_path / "fit.json").read_text())["design"]["markers"] == 100_070
    pd.testing.assert_frame_equal(load(tmp_path / "fit.json").coef, res.coef)


def test_covariates_are_shown_even_if_they_are_not_selected(tmp_path):
    with small_blocks():
        res = MtCLM.from_formula("y ~ site + age", [COVARIATES.assign(y=Y), X]).fit(l1=0.13)
        res.save(tmp_path / "fit.json")
        assert "age" not in res.selected_variables()
        assert {"site", "age"} <= set(res.get_effects().summary_frame()["variable"])
        assert str(load(tmp_path / "fit.json").summary()) == str(res.summary())


def test_a_separated_refit_reads_only_its_columns(monkeypatch):
    y, _, x = study(n=60, p=200)
    passes, scan = [], TiledArray.scan
    with small_blocks():
        res = MtCLM(y, x).fit(l1=0.05, method="newton")
        monkeypatch.setattr(TiledArray, "scan", lambda *args, **options: passes.append(1) or scan(*args, **options))
        with pytest.warns(SeparationWarning):
            res.refit()
    assert len(passes) <= 4
