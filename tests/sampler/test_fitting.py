"""What fit_bayes takes, what it refuses, and how it runs."""

import joblib
import numpy as np
import pandas as pd
import pytest
from statsmodels.api import GLM, families

from mtclm_stats import CLM, CollinearityWarning, ConvergenceWarning, MtCLM, TreeCLM, datasets
from mtclm_stats.sampler import run as sampling
from tests.helpers import clinic, close

FORMULA = "y ~ age + np.log(marker) + x + site"
TERMS = ["age", "np.log(marker)", "x", "site"]


@pytest.mark.slow
@pytest.mark.parametrize("cls", [MtCLM, CLM])
def test_with_everything_in_and_many_rows_it_is_maximum_likelihood(cls):
    data = clinic(1500).assign(z=lambda d: 5 + 0.5 * d["x"] ** 2)
    model = cls.from_formula(f"{FORMULA} + offset(z)", data, unpenalized=TERMS)
    post, fit = model.fit_bayes(draws=200), model.fit()
    assert ((post.params - fit.params).abs() < 0.25 * fit.bse).all()
    close(post.bse / fit.bse, np.ones(len(fit.bse)), 0.12)
    assert (post.inclusion == 1).all(axis=None)
    assert post.selected_variables() == model.exog_names


def test_unstaged_rows_and_the_offset_serve_screening(study):
    model = MtCLM.from_formula("y ~ age + offset(z)", study, severity="size", unstaged=9, unpenalized=["age", "size"])
    post = model.fit_bayes()
    logit = GLM(study["y"] > 0, study[["age"]].assign(one=-1.0), families.Binomial(), offset=study["z"]).fit()
    assert (np.abs(post.params[["screening.age", "screening.0/1"]].to_numpy() - logit.params) < 0.2 * logit.bse).all()
    assert list(post.params.index[:2]) == ["screening.age", "severity.size"]


@pytest.mark.slow
def test_weights_are_repeated_rows():
    data = clinic(80).assign(w=np.arange(80) % 4)
    weighted = MtCLM.from_formula(FORMULA, data, weights="w").fit_bayes(draws=1000)
    repeated = MtCLM.from_formula(FORMULA, data.loc[data.index.repeat(data["w"])]).fit_bayes(draws=1000)
    close(weighted.inclusion, repeated.inclusion, 0.05)
    assert ((weighted.params - repeated.params).abs() < 0.15 * repeated.bse).all()
    assert weighted.nobs == repeated.nobs == 120


@pytest.mark.slow
def test_units_and_the_options_of_penalties_change_nothing(df):
    plain = MtCLM.from_formula(FORMULA, df, group_by="term").fit_bayes(draws=200)
    other = df.assign(age=df["age"] * 2.0**-200)
    model = MtCLM.from_formula(FORMULA, other, group_by="term", standardize=False, loss_scale="per_task")
    post = model.fit_bayes(draws=200)
    close(post.inclusion, plain.inclusion)
    close(post.predict(other), plain.predict(df))
    assert post.bse["screening.age"] * 2.0**-200 == pytest.approx(plain.bse["screening.age"])
    assert "shape penalties only" in " ".join(post.summary().notes)


@pytest.mark.slow
def test_a_term_enters_whole_and_absent_coefficients_never(post):
    inclusion, draws = post.inclusion, post.to_arviz().posterior["coef"]
    assert inclusion.loc["site[T.north]"].equals(inclusion.loc["site[T.west]"])
    assert ((draws.sel(column="site[T.north]") != 0) == (draws.sel(column="site[T.west]") != 0)).all()
    assert inclusion.loc["size", "screening"] == inclusion.loc["age", "severity"] == 0
    assert not draws.sel(column="size", task="screening").any()
    assert (inclusion.loc["sex[T.M]"] == 1).all()
    close(inclusion, (draws != 0).mean(["chain", "draw"]), 0.05)


def test_expected_size_sets_the_prior():
    model = MtCLM.from_formula("y ~ .", datasets.make_scenario(n=60, p=40, effect=0).train)
    few, many = (model.fit_bayes(expected_size=size).inclusion.max(axis=1).sum() for size in (1, 30))
    assert many > 3 * few


@pytest.mark.slow
def test_the_draws_depend_on_the_seed_alone(df, monkeypatch):
    model = MtCLM.from_formula(FORMULA, df)
    first = model.fit_bayes(draws=100)
    assert not first.params.equals(model.fit_bayes(draws=100, random_state=1).params)
    monkeypatch.setattr(sampling, "_BATCH_CELLS", 10_000_000)
    others = [model.fit_bayes(draws=100, n_jobs=2)]
    with joblib.parallel_config("loky", max_nbytes=100):  # Every array arrives as a read-only map.
        monkeypatch.undo()
        others.append(model.fit_bayes(draws=100, n_jobs=2))
    for other in others:
        assert first.params.equals(other.params) and first.inclusion.equals(other.inclusion)


def test_progress_shows_only_when_asked(df, capsys):
    model = CLM.from_formula("y ~ x", df)
    model.fit_bayes(draws=100)
    assert capsys.readouterr() == ("", "")
    model.fit_bayes(draws=100, progress=True)
    assert "sampling: 100%" in capsys.readouterr().err


def test_chains_that_disagree_run_longer_and_then_warn(sim_model):
    with pytest.warns(ConvergenceWarning, match="have not mixed: R-hat reaches .* draws=500"):
        post = sim_model.fit_bayes(draws=11)
    assert not post.converged
    assert dict(post.summary().facts)["Sweeps per draw"] == "24"
    assert post.to_arviz().posterior.sizes["draw"] == 11
    assert "have not mixed" in post.summary().notes[0]


def test_exact_copies_share_their_effect_evenly(df):
    post = CLM.from_formula("y ~ np.log(marker) + copy + age", df.assign(copy=-np.log(df["marker"]))).fit_bayes()
    first, second, _ = post.inclusion["coef"]
    assert abs(first - second) < 0.03 and first < 0.9
    assert {"np.log(marker)", "copy"} in [set(own) for own in post.credible_sets()["variables"]]


@pytest.mark.slow
def test_separated_data_give_finite_estimates():
    x = np.random.default_rng(0).standard_normal((24, 2000))
    y = np.repeat([0, 1, 2], 8)
    x[:, 0] += 10 * y
    post = MtCLM(y, x).fit_bayes()
    assert post.selected_variables() == ["x1"]
    assert post.to_arviz(0.5).posterior["scale_in_screening"].median() < 3
    assert sum(own.nnz for own in post._fitted.draws.slopes) < 2000 * 40


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ x"])
@pytest.mark.parametrize("cls", [MtCLM, CLM])
def test_two_levels_few_columns_and_one_chain(df, cls, formula):
    data = df.assign(y=df["y"] > 0)
    post = cls.from_formula(formula, data).fit_bayes(chains=1)
    close(post.predict(data, "disease").mean(), data["y"].mean(), 0.01)
    assert post.diagnostics["r_hat"].max() < 1.1
    assert "Thresholds" in str(post.summary())
    assert post.credible_sets().empty


@pytest.mark.slow
def test_a_constant_column_is_never_in(df):
    with pytest.warns(CollinearityWarning):
        model = MtCLM.from_formula("y ~ one + healthy + x", df.assign(one=1.0, healthy=(df["y"] == 0) * df["age"]))
    post = model.fit_bayes()
    assert post.inclusion.loc["one"].sum() == post.inclusion.loc["healthy", "severity"] == 0
    assert "one" not in post.selected_variables()


TREE = {"a": [0, [1, 2, 3]], "b": [1, [2, 3]], "c": [2, 3]}


@pytest.mark.parametrize(
    ("cls", "options", "message"),
    [
        (MtCLM, {"link": "probit"}, "logit link.*fit_cv"),
        (CLM, {"parallel": False}, "parallel slopes.*fit_cv"),
        (CLM, {"family": "continuation_ratio"}, "cumulative or the multinomial family.*fit_cv"),
        (TreeCLM, {"tasks": TREE, "link": "probit"}, "logit link.*fit_cv"),
        (MtCLM, {"weights": "whole", "weight_type": "sampling"}, r"sampling weights.*fit\(\)"),
        (MtCLM, {"weights": "half", "weight_type": "frequency"}, "1.5 is not a whole number"),
        (MtCLM, {"weights": "huge", "weight_type": "frequency"}, "add up to 240,000,000"),
        (MtCLM, {"penalty_weights": {"age": 0.5}}, "penalty_weights of 'age'"),
    ],
)
def test_what_it_cannot_do_exactly_is_refused(df, cls, options, message):
    model = cls.from_formula(FORMULA, df.assign(whole=2, half=1.5, huge=10**6), **options)
    with pytest.raises(ValueError, match=message):
        model.fit_bayes()


def test_absurd_offsets_and_terms_are_refused(df):
    with pytest.raises(ValueError, match="Offsets are log odds"):
        MtCLM.from_formula("y ~ age + offset(z)", df.assign(z=df["x"] * 1e200)).fit_bayes()
    many = pd.DataFrame({"y": np.repeat([0, 1, 2], 210), "centre": [f"c{i}" for i in range(210)] * 3})
    with pytest.raises(ValueError, match="has 209 columns"):
        MtCLM.from_formula("y ~ centre", many, group_by="term").fit_bayes()


@pytest.mark.parametrize(
    "options",
    [
        {"chains": 0},
        {"chains": 1.5},
        {"draws": 3},
        {"draws": 10**6},
        {"draws": "many"},
        {"expected_size": 0},
        {"expected_size": 5},
        {"expected_size": np.nan},
        {"random_state": "seed"},
        {"n_jobs": 0},
        {"progress": "yes"},
    ],
    ids=str,
)
def test_bad_options_are_named(df, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        MtCLM.from_formula(FORMULA, df).fit_bayes(**options)


def test_a_tree_of_screening_and_severity_has_the_posterior_of_mtclm(df):
    tasks = {"screening": [0, [1, 2, 3]], "severity": [1, 2, 3]}
    tree = TreeCLM.from_formula(FORMULA, df, tasks=tasks).fit_bayes(draws=200)
    plain = MtCLM.from_formula(FORMULA, df).fit_bayes(draws=200)
    close(tree.inclusion, plain.inclusion)
    close(tree.predict(df), plain.predict(df))


def test_a_tree_with_too_many_linear_predictors_is_refused():
    model = CLM(np.arange(640) % 64, np.linspace(0, 1, 640)[:, None], family="multinomial")
    with pytest.raises(ValueError, match="at most 62 linear predictors"):
        model.fit_bayes()
