"""Panels of a few markers."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse
from scipy.special import expit

from mtclm_stats import CLM, MtCLM, TreeCLM, load
from mtclm_stats.models.panel import _default_reference, _left_out_logs
from tests.helpers import clinic, close, draw_outcome

QUICK = {"reference": "fit_cv"}


def planted(n=300, p=12, seed=0):
    """x1 acts in both tasks, x2 in screening and x3 in severity."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.normal(size=(n, p)), columns=[f"x{j + 1}" for j in range(p)])
    return x.assign(y=draw_outcome(rng, 1.6 * x["x1"] + 1.2 * x["x2"], 1.6 * x["x1"] + 1.3 * x["x3"]))


@pytest.fixture(scope="module")
def model():
    return MtCLM.from_formula("y ~ .", planted())


def test_the_panel_has_the_planted_markers_and_needs_no_others(model, tmp_path):
    res, new = model.fit_panel(3), planted(seed=1)
    res.save(tmp_path / "panel.json")
    text = " ".join(str(res.summary(labels={"x1": "First"})).split())
    assert "1 First" in text and "fit_bayes()" in text and "P>|z|" not in text
    assert res.history["gain_kept"].is_monotonic_increasing and 0.95 < res.history["gain_kept"].iloc[-1] <= 1
    close(res.llf, model.loglike(res.params))
    for fit in res, load(tmp_path / "panel.json"):
        assert fit.required_columns == ["x1", "x2", "x3"] and str(fit.summary()) == str(res.summary())
        close(fit.predict(new[fit.required_columns]), res.predict(new))
    assert list(res.get_margeff().margeff.index) == res.required_columns
    close(res.refit().coef != 0, (res.coef != 0) * 1.0)


def test_the_estimates_are_the_projection_of_the_full_model(model):
    res = model.fit_panel(2, random_state=np.random.default_rng(5), **QUICK)
    seed = int(np.random.default_rng(5).integers(2**31))
    target, data = model.fit_cv(random_state=seed).predict(which="disease").to_numpy(), planted()
    x = data[res.selected_variables("screening")].to_numpy()
    z = (x - x.mean(axis=0)) / x.std(axis=0)

    def objective(b):
        eta = b[0] + z @ b[1:]
        return np.sum(np.logaddexp(0, eta) - target * eta) + b[1:] @ b[1:] / (2 * 0.6**2)

    b = optimize.minimize(objective, np.zeros(1 + z.shape[1])).x
    close(res.predict(which="disease"), expit(b[0] + z @ b[1:]), 1e-5)


@pytest.mark.slow
def test_a_posterior_is_imitated_without_each_rows_own_outcome():
    data = planted(40, 3)
    model = MtCLM.from_formula("y ~ .", data)
    post = model.fit_bayes(draws=2000)
    logs, y = _left_out_logs(post._fitted, model._prepared), data["y"].to_numpy()
    seen, left_out = post.predict().to_numpy()[np.arange(40), y], np.exp(logs[np.arange(40), y])
    i = (seen - left_out).argmax()
    exact = MtCLM.from_formula("y ~ .", data.drop(i)).fit_bayes(draws=2000).predict(data.loc[[i]]).iloc[0, y[i]]
    assert abs(left_out[i] - exact) < 0.3 * (seen[i] - exact)


@pytest.mark.slow
def test_a_marker_counts_once_with_all_its_terms_and_unpenalised_ones_are_free(df):
    formula = "y ~ age + sex + np.log(marker) + I(np.log(marker)**2) + site + cr(x, df=3, constraints='center') + x:age"
    model = MtCLM.from_formula(formula, df, unpenalized=["age", "sex"])
    assert model.fit_panel(2).required_columns == ["age", "marker", "x", "sex"]
    assert model.fit_panel(50, **QUICK).required_columns == ["age", "marker", "x", "sex", "site"]
    ratio = MtCLM.from_formula("y ~ I(x / marker) + age", df)
    assert "x" not in ratio.fit_panel(1, **QUICK).required_columns


@pytest.mark.slow
def test_a_task_leaves_out_a_marker_that_it_has_no_use_for():
    res = MtCLM.from_formula("y ~ .", planted(1500, 4)).fit_panel(3)
    assert res.selected_variables("screening") == ["x1", "x2"] and res.selected_variables("severity") == ["x1", "x3"]


@pytest.mark.parametrize(
    "build",
    [
        lambda d: CLM.from_formula("y ~ .", d),
        lambda d: CLM.from_formula("y ~ .", d, parallel=False, link="probit"),
        lambda d: CLM.from_formula("y ~ .", d, parallel="partial"),
        lambda d: CLM.from_formula("y ~ .", d, family="multinomial"),
        lambda d: TreeCLM.from_formula("y ~ .", d, {"a": [0, [1, 2, 3]], "b": [1, [2, 3]], "c": [2, 3]}),
        lambda d: MtCLM.from_formula("y ~ s(.)", d),
        lambda d: MtCLM.from_formula("y ~ .", d, weights=1 + d.index % 3 / 2, weight_type="sampling"),
        lambda d: MtCLM.from_formula("y ~ .", d.assign(y=d["y"].mask((d.index < 40) & (d["y"] > 0), 9)), unstaged=9),
        lambda d: MtCLM.from_formula("y ~ x1 + x2 + x4", d.assign(x3=d["x3"].where(d["y"] > 0)), severity="x1 + x3"),
        lambda d: MtCLM.from_formula("y ~ 1", [d[["y"]], d.drop(columns="y")], standardize=False),
    ],
)
@pytest.mark.filterwarnings("ignore::mtclm_stats.CrossingWarning")
@pytest.mark.slow
def test_any_model_has_a_panel(build, tmp_path):
    data = planted(400, 5)
    model = build(data)
    res = model.fit_panel(3)
    res.save(tmp_path / "panel.json")
    n_visible = 2 if res.coef.shape[1] == 1 else 3  # One slope for all levels hides x3.
    assert res.converged and res.required_columns[:n_visible] == ["x1", "x2", "x3"][:n_visible]
    close(load(tmp_path / "panel.json").predict(data[res.required_columns]), res.predict(data))
    assert res.history["gain_kept"].iloc[-1] > 0.9 and res.llf > res.llnull + 40


@given(st.integers(0, 100))
@settings(max_examples=3)
def test_units_and_the_order_of_columns_do_not_matter(seed):
    data = planted(120, 6, seed)
    other = data.assign(x1=1e3 * data["x1"] + 5).iloc[:, ::-1]
    first, second = (MtCLM.from_formula("y ~ .", d).fit_panel(2, **QUICK) for d in (data, other))
    assert first.required_columns == second.required_columns[::-1]
    close(first.predict(data), second.predict(other), 1e-4)


def test_the_sizes_are_scored_by_repeating_the_search(model, tmp_path):
    folds = [(np.flatnonzero(np.arange(300) % 3 != k), np.arange(k, 300, 3)) for k in range(3)]
    res, data = model.fit_panel(range(1, 6), cv=folds, **QUICK), planted()
    table = res.tuning.table.set_index("size")
    parts = [(MtCLM.from_formula("y ~ .", data.iloc[train]), data.iloc[test]) for train, test in folds]
    by_hand = pd.DataFrame([part.fit_panel(2, **QUICK).evaluate(test) for part, test in parts])
    close(table.loc[2, ["log_loss", "auc"]], by_hand[["log_loss", "auc"]].mean())
    close(table.loc[2, "score_se"], by_hand["log_loss"].sem())
    assert table.index[res.tuning.chosen] == len(res.required_columns) == 3
    res.save(tmp_path / "panel.json")
    pd.testing.assert_frame_equal(load(tmp_path / "panel.json").tuning.table, res.tuning.table)
    close(res.tuning.plot(measure="auc").lines[0].get_ydata(), table["auc"])


@pytest.mark.slow
def test_validation_on_noise_finds_nothing():
    rng = np.random.default_rng(0)
    res = MtCLM(rng.choice(3, 150), rng.normal(size=(150, 200))).fit_panel(5)
    held = res.cross_validate(cv=5)
    assert res.evaluate()["auc"] > 0.6 > held.validate().loc["auc", "estimate"]
    close(held.selection_frequencies.sum(), 5)


def test_every_fit_says_how_often_the_folds_chose_each_marker(model):
    frequencies = model.fit(l1=0.07).cross_validate(cv=3).selection_frequencies
    assert frequencies["x1"] == 1 and frequencies.is_monotonic_decreasing and frequencies.size < 12


@pytest.mark.slow
def test_a_large_design_gives_a_small_file(tmp_path):
    data = planted(400, 3)
    x = sparse.hstack([data[["x1", "x2", "x3"]].to_numpy(), sparse.random(400, 15_000, 0.1, random_state=0)]).tocsc()
    res = MtCLM(data["y"], x).fit_panel(3, **QUICK)
    res.save(tmp_path / "panel.json")
    assert res.required_columns == ["x1", "x2", "x3"] and (tmp_path / "panel.json").stat().st_size < 10_000
    close(load(tmp_path / "panel.json").predict(data), res.predict(x))


@pytest.mark.parametrize("size", [0, -1, 2.5, "3", True, None, np.nan, [], [0, 1]])
def test_a_size_must_be_a_positive_whole_number(size):
    with pytest.raises(ValueError, match="size"):
        MtCLM.from_formula("y ~ x", clinic()).fit_panel(size)


def test_a_full_model_without_markers_gives_an_empty_panel_of_a_wide_design():
    rng = np.random.default_rng(4)
    x = rng.normal(size=(80, 600))
    res = MtCLM(np.digitize(rng.logistic(size=80), [0, 1.5]), x).fit_panel([1, 3], cv=2, **QUICK)
    assert res.required_columns == [] and "fewer markers than asked" in " ".join(str(res.summary()).split())
    close(res.llf, res.llnull)


def test_a_copy_of_a_marker_takes_no_place():
    data = planted(p=4)
    res = MtCLM.from_formula("y ~ .", data.assign(copy=1000 * data["x1"])).fit_panel(5, **QUICK)
    assert len({"x1", "copy"} & set(res.required_columns)) == 1


def test_a_sizes_score_does_not_depend_on_the_other_sizes():
    model = MtCLM.from_formula("y ~ I(x1 + x2) + x3 + x4", planted())
    alone, among = (model.fit_panel(sizes, cv=2, **QUICK).tuning.table for sizes in ([1], [1, 3]))
    close(alone.iloc[0], among.iloc[0])


def test_the_size_of_the_design_chooses_the_full_model_and_not_its_container():
    y = np.arange(30) % 3
    for n_markers, expected in (5, "fit_bayes"), (50_000, "fit_cv"):
        x = np.random.default_rng(0).normal(size=(30, n_markers))
        assert _default_reference(MtCLM(y, x, copy=False)._prepared) == expected
