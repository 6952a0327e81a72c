"""A posterior's tables, predictions and plots, against plain NumPy on its exported draws."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from hypothesis import given
from hypothesis import strategies as st

from mtclm_stats import CLM, DataWarning, MtCLM, compare_models, datasets, load, selection_metrics
from mtclm_stats.sampler.credible_sets import within_fdr
from tests.helpers import close
from tests.sampler.oracle import level_probabilities


def flat(post, name):
    values = post.to_arviz().posterior[name].to_numpy()
    return values.reshape(-1, *values.shape[2:])


@pytest.fixture(scope="module")
def cases(study):
    return study.dropna().head(15)


@pytest.fixture(scope="module")
def drawn(post, study, cases):
    """Draws by rows by levels."""
    x = pd.DataFrame(post.model.exog, study.index).loc[cases.index].to_numpy()
    coef, thresholds = flat(post, "coef"), flat(post, "thresholds")
    onset = level_probabilities(coef[:, :, 0] @ x.T + cases["z"].to_numpy(), thresholds[:, :1])
    grade = level_probabilities(coef[:, :, 1] @ x.T, thresholds[:, 1:])
    return np.concatenate([onset[:, :, :1], onset[:, :, 1:] * grade], axis=2)


def test_predictions_are_averages_over_the_draws(post, cases, drawn):
    mean = drawn.mean(axis=0)
    close(post.predict(cases), mean, 1e-12)
    close(post.predict(cases, "disease"), 1 - mean[:, 0], 1e-12)
    close(post.predict(cases, "severity"), mean[:, 1:] / (1 - mean[:, :1]), 1e-12)
    close(post.predict().loc[cases.index], mean, 1e-12)
    staged = (cases["y"] < 9).to_numpy()
    picked = mean[staged, cases["y"][staged]]
    assert post.evaluate(cases[staged])["log_loss"] == pytest.approx(-np.log(picked).mean())


@pytest.mark.parametrize("which", ["prob", "cumprob", "severity", "disease"])
def test_their_intervals_are_quantiles(post, cases, drawn, which):
    values = {
        "prob": drawn,
        "cumprob": drawn.cumsum(axis=2),
        "severity": drawn[:, :, 1:] / (1 - drawn[:, :, :1]),
        "disease": 1 - drawn[:, :, 0],
    }[which].reshape(len(drawn), -1)
    frame = post.get_prediction(cases, which).summary_frame(0.2)
    close(frame[["ci_lower", "ci_upper"]].T, np.quantile(values, [0.1, 0.9], axis=0), 1e-10)
    close(frame["se"], values.std(axis=0, ddof=1), 1e-10)
    close(frame["predicted"], post.predict(cases, which).to_numpy().ravel(), 0)


def test_a_row_gets_what_its_columns_allow(post, cases):
    no_size, no_age = cases.assign(size=np.nan), cases.assign(age=np.nan)
    close(post.predict(no_size, "disease"), post.predict(cases, "disease"), 1e-12)
    assert post.predict(no_size).iloc[:, 1:].isna().all(axis=None)
    assert post.get_prediction(no_size, "disease").summary_frame().notna().all(axis=None)
    assert post.get_prediction(no_age).summary_frame().isna().all(axis=None)
    close(post.predict(no_age, "severity"), post.predict(cases, "severity"), 0.01)
    assert post.predict(cases.head(0)).shape == (0, 4)
    assert post.get_prediction(cases.head(0)).summary_frame().empty


def test_extreme_rows_still_get_probabilities(post, cases):
    extreme = cases.assign(age=1e308, x=-1e308)
    for which in ("prob", "severity"):
        with pytest.warns(DataWarning, match="far outside"):
            close(post.predict(extreme, which).sum(axis=1), np.ones(len(cases)))


def test_estimates_and_intervals_are_those_of_the_draws(post):
    coef, names = flat(post, "coef"), post.coef.index
    draws = {f"{task}.{name}": coef[:, j, t] for t, task in enumerate(post.coef) for j, name in enumerate(names)}
    draws = pd.DataFrame(draws | dict(zip(post.thresholds.index, flat(post, "thresholds").T)))[post.params.index]
    close(post.coef, coef.mean(axis=0), 1e-12)
    close(post.params, draws.mean(), 1e-12)
    close(post.bse, draws.std(), 1e-12)
    close(post.conf_int(0.1), draws.quantile([0.05, 0.95]).T, 1e-12)
    close(np.log(post.odds_ratios()[["lower", "upper"]]), post.conf_int().iloc[:-3], 1e-12)
    assert "screening.size" not in post.params


def test_diagnostics_are_arvizs(post):
    tree, table = post.to_arviz().posterior, post.diagnostics
    size = tree["coef"].sel(column="size", task="severity").to_numpy()
    close(table.loc["severity.size", ["r_hat", "ess_bulk"]], [array_stats.rhat(size), array_stats.ess(size)])
    close(table.loc["prior: spread", "r_hat"], array_stats.rhat(tree["spread"].to_numpy()))
    assert list(table.index[:2]) == ["screening linear predictors", "severity linear predictors"]
    assert post.converged and (table["r_hat"].iloc[:2] < 1.05).all()


@given(st.lists(st.floats(0, 1), max_size=30), st.floats(0.001, 0.9))
def test_the_list_is_the_longest_within_its_fdr(values, fdr):
    probability = np.array(values)
    chosen = within_fdr(probability, fdr)
    inside, outside = probability[chosen], probability[~chosen]
    assert (inside >= max(0.5, outside.max(initial=0))).all()
    assert (1 - inside).sum() <= fdr * inside.size + 1e-9
    assert outside.max(initial=0) < 0.5 or 1 - np.append(inside, outside.max()).mean() > fdr


def test_lists_by_task(post):
    assert post.selected_variables("screening", fdr=0.02) == ["sex[T.M]", "age", "np.log(marker)"]
    assert {"x", "size"} <= set(post.selected_variables("severity")) <= set(post.selected_variables())
    assert not {"age", "size"} & set(post.selected_variables("both", fdr=0.5))
    frame = post.summary_frame().query("kind == 'slope' and selected and task == 'severity'")
    assert list(frame["variable"]) == post.selected_variables("severity")
    for options in ({"task": "grade"}, {"fdr": 0}, {"fdr": 1}):
        with pytest.raises(ValueError, match=next(iter(options))):
            post.selected_variables(**options)


@pytest.fixture(scope="module")
def twins():
    """One effect, on either of two nearly equal columns, and a second that is plain to see."""
    rng = np.random.default_rng(3)
    x = pd.DataFrame(rng.standard_normal((200, 30))).add_prefix("g")
    x["g1"] = x["g0"] + 0.03 * x["g1"]
    y = np.searchsorted([-1, 1], 1.2 * x["g0"] - 1.2 * x["g5"] + rng.logistic(size=200))
    return CLM(y, x).fit_bayes()


def test_a_credible_set_finds_what_the_list_cannot(twins):
    sets = twins.credible_sets()
    assert [set(own) for own in sets["variables"]] == [{"g5"}, {"g0", "g1"}]
    assert twins.selected_variables(fdr=0.05) == ["g5"]
    assert sets["probability"][1] == (flat(twins, "coef")[:, :2, 0] != 0).any(axis=1).mean()
    assert sets["min_correlation"][1] == pytest.approx(np.corrcoef(twins.model.exog[:, :2].T)[0, 1])
    for stricter in ({"max_size": 1}, {"min_correlation": 0.99999}):
        assert list(twins.credible_sets(**stricter)["variables"]) == [("g5",)]
    assert "Credible sets" in str(twins.summary())


def test_the_summary_marks_the_lists(post):
    lines = str(post.summary()).splitlines()
    assert next(line for line in lines if line.startswith("age")).endswith("*")
    assert not next(line for line in lines if line.startswith("noise")).endswith("*")
    assert "sex[T.M]" in next(note for note in post.summary().notes if note.startswith("Always in"))


def test_the_plot_shows_the_probabilities(post):
    ax = post.plot_inclusion(top=4)
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert len(names) == 4 and "sex[T.M]" not in names
    close([[bar.get_width() for bar in bars] for bars in ax.containers], post.inclusion.loc[names].T)
    plt.close("all")


@pytest.mark.slow
def test_it_is_compared_and_scored_like_other_results():
    sim = datasets.make_scenario("similar", n=300, p=40, random_state=2)
    model = MtCLM.from_formula("y ~ .", sim.train)
    post = model.fit_bayes()
    assert compare_models({"sampler": post, "plain": model.fit(l1=0.05)}, sim.test)["log_loss"].idxmin() == "sampler"
    metrics = selection_metrics(post, sim.coef)
    assert metrics["n_selected"] == sum(len(post.selected_variables(task)) for task in post.coef)
    assert metrics["power"] >= 0.9 and metrics["fdr"] <= 0.2
    folds = compare_models({"sampler": (model, lambda m: m.fit_bayes(chains=2))}, cv=2)
    assert folds.loc["sampler", "auc"] > 0.8


def test_a_stated_prevalence_moves_each_draws_odds(post, study, cases, drawn, tmp_path):
    share, moved = (study["y"] > 0).mean(), post.with_prevalence(0.3).with_prevalence(0.01)
    odds = (1 / drawn[:, :, 0] - 1) * (0.01 / 0.99) / (share / (1 - share))
    close(moved.predict(cases, "disease"), (odds / (1 + odds)).mean(axis=0), 1e-12)
    assert moved.coef.equals(post.coef) and dict(moved.summary().facts)["Prevalence"] == "0.01"
    moved.save(tmp_path / "moved.json")
    close(load(tmp_path / "moved.json").with_prevalence(share).predict(cases), post.predict(cases), 1e-12)


def test_effects_and_plots_serve_it(post):
    effect = post.get_effects({"age": (50, 60)}).summary_frame().query("task == 'screening'").iloc[0]
    close(np.log(effect[["lower", "upper"]].astype(float)), 10 * post.conf_int().loc["screening.age"], 1e-9)
    plots = [post.plot_coefficients, post.plot_tasks, post.plot_roc, post.plot_calibration, post.plot_decision_curve]
    assert all(plot().has_data() for plot in [*plots, lambda: post.plot_probabilities("age")])
    plt.close("all")


def test_validation_samples_each_fold_afresh():
    sim = datasets.make_scenario("similar", n=80, p=40, effect=0.4)
    auc = MtCLM.from_formula("y ~ .", sim.train).fit_bayes(chains=2).validate(cv=3).loc["auc"]
    assert 0.5 < auc["estimate"] < auc["apparent"] - 0.05
