import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from mtclm_stats import CLM, DataWarning, MtCLM, SeparationWarning, load
from mtclm_stats.exceptions import collect_warnings
from tests.helpers import close
from tests.inference.studies import FORMULA, R, case, of_task, survey

CRITICAL = stats.chi2.ppf(0.95, 1)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_limits_match_confint_on_glm_and_clm(link):
    limits = MtCLM.from_formula(FORMULA, survey()[::5], link=link).fit().conf_int(method="profile")
    close(of_task(limits, "screening"), R["profile"]["screening"][link], 1e-5)
    close(of_task(limits, "severity")[:4], R["profile"]["severity"][link], 1e-5)


def test_a_clm_matches_confint():
    limits = CLM.from_formula(FORMULA, survey()[::5], link="cloglog").fit().conf_int(method="profile")
    close(limits[:4], R["profile"]["cloglog"], 1e-5)


@pytest.mark.parametrize(
    "name", ["loglog", "own formula, unstaged, offset", "tree", "continuation ratio", "non-parallel"]
)
def test_the_textbook_deviance_at_a_limit_is_the_critical_value(name):
    study = case(name)
    res = study.model.fit()
    limits, names, matrix = res.conf_int(0.2, method="profile"), res.params.index, res.cov_params().to_numpy()
    for j, side in (1, 0), (len(names) - 1, 1):
        start = res.params.to_numpy() + matrix[j] / matrix[j, j] * (limits.iloc[j, side] - res.params.iloc[j])
        # Steps in which the other parameters are about uncorrelated, with unit errors.
        others = np.arange(len(names)) != j
        given = matrix - np.outer(matrix[j], matrix[j]) / matrix[j, j]
        steps = np.eye(len(names))[:, others] @ np.linalg.cholesky(given[np.ix_(others, others)])
        found = optimize.minimize(
            lambda own, a=start, b=steps: -study.logs(a + b @ own, names).sum(), np.zeros(len(names) - 1), tol=1e-4
        )
        close(2 * (found.fun + res.llf), stats.chi2.ppf(0.8, 1), 1e-6)


def test_an_empty_cell_leaves_one_limit():
    table = pd.DataFrame({"x": [0, 0, 1], "y": [0, 1, 1], "n": [12, 8, 5]})
    with pytest.warns(SeparationWarning, match=r"fit_bayes.*method='profile'"):
        res = CLM.from_formula("y ~ x", table, weights="n").fit()
    limits = res.conf_int(method="profile")

    def loss(slope, cut):
        return -np.array([12, 8, 5]) @ stats.logistic.logcdf([cut, -cut, slope - cut])

    least = loss(np.inf, np.log(12 / 8))
    close(2 * (optimize.minimize_scalar(lambda cut: loss(limits.loc["x", 0], cut)).fun - least), CRITICAL, 1e-6)
    close([2 * (loss(np.inf, cut) - least) for cut in limits.loc["0/1"]], CRITICAL, 1e-6)
    assert limits.loc["x", 1] == np.inf


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_complete_separation_in_one_task(link):
    data = survey()[::5].assign(z=lambda own: own["z"] + 7 * (own["y"] > 0))
    with pytest.warns(SeparationWarning):
        limits = MtCLM.from_formula("y ~ x + z", data, link=link).fit().conf_int(method="profile")
    assert limits.loc["screening.x"].tolist() == [-np.inf, np.inf] and limits.loc["screening.z", 1] == np.inf
    held = data.assign(y=data["y"] > 0, known=limits.loc["screening.z", 0] * data["z"])
    close(-2 * CLM.from_formula("y ~ x + offset(known)", held, link=link).fit().llf, CRITICAL, 1e-5)
    alone = CLM.from_formula("y ~ x + z", data.query("y > 0"), link=link).fit()
    close(of_task(limits, "severity"), alone.conf_int(method="profile"), 1e-5)


@pytest.mark.slow
@given(st.integers(0, 10**6), st.sampled_from(["logit", "probit", "cloglog", "loglog"]), st.booleans())
def test_small_samples_reach_the_critical_value(seed, link, binary):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=16), "z": rng.permutation(np.arange(16) < 4) * 1.0})
    data["y"] = pd.qcut(2 * data["x"] + 2 * data["z"] + rng.logistic(size=16), 2 if binary else 3, labels=False)
    with collect_warnings():
        res = CLM.from_formula("y ~ x + z", data, link=link).fit()
    limits = res.conf_int(method="profile")
    assert np.isfinite(limits).all(axis=None) == res.converged and (limits[0] < limits[1]).all()
    for name, other in ("x", "z"), ("z", "x"):
        for limit in filter(np.isfinite, limits.loc[name]):
            with collect_warnings():
                held = CLM.from_formula(f"y ~ {other} + offset(o)", data.assign(o=limit * data[name]), link=link).fit()
            close(2 * (res.llf - held.llf), CRITICAL, 1e-4)


def test_units_weights_and_held_coefficients():
    data = survey()[::5].assign(n=lambda own: 1 + own.index % 2)
    plain = MtCLM.from_formula("y ~ x + z", data.loc[data.index.repeat(data["n"])]).fit().conf_int(method="profile")
    with pytest.warns(DataWarning, match="Collinear"):
        res = MtCLM.from_formula("y ~ x + z + I(2 * z)", data.assign(x=data["x"] * 1e-6 + 1), weights="n").fit()
    limits = res.conf_int(method="profile")
    close(limits.loc[["screening.x", "severity.x"]] * 1e-6, plain.loc[["screening.x", "severity.x"]], 1e-5)
    assert limits.isna().all(axis=1).equals(res.bse.isna())


def test_what_a_profile_cannot_serve(df, tmp_path):
    model = MtCLM.from_formula("y ~ x", df)
    model.fit().save(tmp_path / "model.json")
    for res, words in [
        (model.fit(l1=0.01), "penalised"),
        (model.fit(cov_type="HC0"), "ignores cov_type"),
        (model.fit(use_t=True), "use_t"),
        (load(tmp_path / "model.json"), "training data"),
    ]:
        with pytest.raises(ValueError, match=words):
            res.conf_int(method="profile")
    with pytest.raises(ValueError, match="choose from 'wald', 'profile'"):
        model.fit().conf_int(method="exact")
