import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.special import expit

from mtclm_stats import CLM, InferenceError, MtCLM, SeparationWarning, TreeCLM, load, pool
from tests.helpers import close, draw_outcome, reference

R = reference("firth.json")
DATA = pd.DataFrame(R["data"])
COLUMNS = ["x", "z", "flag"]
FORMULA = "y ~ x + z + flag"


def penalised_loglike(x, y, params):
    """Of a proportional odds model, with the information summed over rows and levels."""
    slopes, cuts = params[: x.shape[1]], params[x.shape[1] :]
    below = expit(cuts - (x @ slopes)[:, None])
    probabilities = np.diff(below, prepend=0, append=1)
    if (probabilities <= 0).any():
        return -1e10
    moves = np.stack([np.hstack([-x, np.tile(unit, (len(x), 1))]) for unit in np.eye(cuts.size)], axis=1)
    gradients = np.diff((below * (1 - below))[:, :, None] * moves, axis=1, prepend=0, append=0)
    information = np.einsum("ika,ikb,ik->ab", gradients, gradients, 1 / probabilities)
    return np.log(probabilities[np.arange(len(x)), y]).sum() + np.linalg.slogdet(information)[1] / 2


def maximum(x, y, start, held=None):
    """The parameters and the value, perhaps with some of them `held`."""
    held = held or {}
    free = [k for k in range(len(start)) if k not in held]

    def whole(values):
        params = np.empty(len(start))
        params[free], params[list(held)] = values, list(held.values())
        return params

    found = optimize.minimize(
        lambda values: -penalised_loglike(x, y, whole(values)), np.array(start)[free], jac="3-point", tol=1e-9
    )
    return whole(found.x), -found.fun


def severity_rows():
    ill = DATA[DATA["y"] > 0]
    return ill[COLUMNS].to_numpy(), ill["y"].to_numpy() - 1


def of_task(table, task):
    return table[table.index.str.startswith(task)]


@pytest.fixture(scope="module")
def res():
    return MtCLM.from_formula(FORMULA, DATA).fit(firth=True)


def test_the_warning_on_separation_recommends_it():
    with pytest.warns(SeparationWarning, match=r"fit\(firth=True\) gives finite"):
        MtCLM.from_formula(FORMULA, DATA).fit()
    with pytest.warns(SeparationWarning) as caught:
        MtCLM.from_formula(FORMULA, DATA, link="probit").fit()
    assert "firth" not in str(caught[0].message)


@pytest.mark.parametrize(("name", "more", "weights"), [("plain", "", None), ("weighted", "+ offset(o)", "w")])
def test_screening_equals_brglm2(name, more, weights):
    res = MtCLM.from_formula(FORMULA + more, DATA, weights=weights, loss_scale="per_task").fit(firth=True)
    close(of_task(res.params, "screening") * [1, 1, 1, -1], np.roll(R[name]["coef"], -1), 1e-6)
    close(of_task(res.bse, "screening"), np.roll(R[name]["se"], -1), 1e-6)


def test_branches_equal_brglm2():
    tasks = {"screening": [0, [1, 2, 3]], "kind": {"A": 1, "B": 2, "C": 3}}
    res = TreeCLM.from_formula(FORMULA, DATA, tasks).fit(firth=True)
    close(res.coef.iloc[:, 1:].T, np.array(R["branches"])[:, 1:], 1e-6)


def test_severity_maximises_a_penalised_likelihood_written_apart(res):
    close(of_task(res.params, "severity"), maximum(*severity_rows(), [0, 0, 0, -1, 1])[0], 1e-5)
    assert res.converged and res.method == "firth"
    close(res.llf, res.model.loglike(res.params))


@pytest.mark.slow
def test_profile_limits_and_pvalues_are_those_of_the_penalised_likelihood(res):
    x, y = severity_rows()
    start = of_task(res.params, "severity").to_numpy()
    best = penalised_loglike(x, y, start)
    table = of_task(res.odds_ratios(method="profile"), "severity")
    for k, row in enumerate(table.itertuples()):
        drops = [best - maximum(x, y, start, {k: np.log(ratio)})[1] for ratio in (row.lower, row.upper, 1.0)]
        close(drops[:2], stats.chi2.ppf(0.95, 1) / 2, 1e-5)
        close(row.pvalue, stats.chi2.sf(2 * drops[2], 1), 1e-6)
    close(np.exp(res.conf_int(method="profile").loc[table.index]), table[["lower", "upper"]])


def test_the_likelihood_ratio_holds_the_larger_penalty(res):
    pvalues = res.odds_ratios(method="profile")["pvalue"]
    smaller = MtCLM.from_formula(FORMULA, DATA, severity="I(2 * x) + z").fit(firth=True)
    close(res.compare_lr_test(smaller).pvalue, pvalues["severity.flag"])
    with pytest.raises(InferenceError, match="Only one of the fits has firth"):
        res.compare_lr_test(MtCLM.from_formula("y ~ z", DATA).fit())


def test_profile_odds_ratios_of_a_plain_fit(df):
    res = CLM.from_formula("y ~ x + age", df).fit()
    table = res.odds_ratios(0.1, "profile", labels={"age": "Age"})
    close(table[["lower", "upper"]], np.exp(res.conf_int(0.1, "profile")[:2]))
    close(table.loc["Age", "pvalue"], res.compare_lr_test(CLM.from_formula("y ~ x", df).fit()).pvalue)
    with pytest.warns(SeparationWarning):
        table = MtCLM.from_formula(FORMULA, DATA).fit().odds_ratios(method="profile")
    assert 1 < table.loc["screening.flag", "lower"] < table.loc["screening.flag", "upper"] == np.inf


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from(["cumulative", "continuation_ratio", "adjacent_category"]))
def test_weights_are_repeated_rows_and_units_do_not_matter(seed, family):
    rng = np.random.default_rng(seed)
    x, w = rng.normal(size=(25, 2)), rng.integers(1, 4, 25)
    y = np.append(np.arange(4), draw_outcome(rng, 4 * x[4:, 0], 4 * x[4:, 1]))
    weighted = CLM(y, x, weights=w, family=family).fit(firth=True)
    repeated = CLM(y.repeat(w), 1000 + 10 * x.repeat(w, axis=0), family=family).fit(firth=True)
    close(weighted.coef, 10 * repeated.coef, 1e-5)


@pytest.mark.parametrize("seed", [17, 144])
def test_it_finds_the_best_of_several_maxima(seed):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(size=(2, 60)).T
    y = 1 * (5 * np.log(x[:, 0]) + rng.logistic(size=60) > 0)
    found = CLM(y, x).fit(firth=True).params.to_numpy()
    others = [maximum(x, y, rng.normal([k, 0, k]))[1] for k in (1, 2, 4, 8)]
    close(penalised_loglike(x, y, found), max(others), 1e-6)


def test_a_small_task_beside_large_ones(data_dir):
    data = pd.read_csv(data_dir / "thyroid.csv").drop(columns="code")
    toxic, hyper = (next(label for label in set(data["status"]) if part in label) for part in ("toxic", "hyperthyroid"))
    data["status"] = data["status"].where(data["status"].isin([toxic, hyper]), "other")
    tasks = {"screening": ["other", [toxic, hyper]], "grade": [toxic, hyper]}
    res = TreeCLM.from_formula("status ~ age + np.log(.)", data, tasks).fit(firth=True)
    alone = CLM.from_formula("status ~ age + np.log(.)", data[data["status"] != "other"], levels=[toxic, hyper])
    close(res.coef["grade"], alone.fit(firth=True).coef["coef"], 1e-5)


def test_a_collinear_column_is_held_at_zero(res):
    with pytest.warns(Warning, match="Collinear"):
        other = MtCLM.from_formula(FORMULA + " + I(x + z)", DATA).fit(firth=True)
    close(other.params[res.params.index], res.params)


def test_it_is_repeated_in_folds_and_resamples_and_saved(res, tmp_path):
    train, test = np.arange(45), np.arange(45, 60)
    held = res.cross_validate(cv=[(train, test), (np.arange(15, 60), np.arange(15))]).predict("disease")
    close(held.loc[test], MtCLM.from_formula(FORMULA, DATA[:45]).fit(firth=True).predict(DATA[45:], "disease"))
    assert res.bootstrap(20).n_failed == 0
    res.save(tmp_path / "fit.json")
    assert str(load(tmp_path / "fit.json").summary()) == str(res.summary())
    assert "Firth" in repr(res) and "Firth" in str(res.get_effects().summary())


def test_what_it_does_not_take(res, df):
    for options in {"l1": 0.1}, {"cov_type": "HC0"}, {"maxiter": 5}:
        with pytest.raises(ValueError, match="firth=True has its own"):
            res.model.fit(firth=True, **options)
    model = MtCLM.from_formula("y ~ x", df)
    with pytest.raises(InferenceError, match="differ in their firth"):
        pool([model.fit(firth=True), model.fit()])
    others = [MtCLM.from_formula("y ~ x", df.assign(x=df["x"].shift(k, fill_value=0))).fit() for k in (0, 1)]
    with pytest.raises(InferenceError, match="no likelihood to profile"):
        pool(others).odds_ratios(method="profile")
