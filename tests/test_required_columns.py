"""A fit needs only the columns that it uses."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mtclm_stats import DataError, DataWarning, MtCLM, compare_models, load
from mtclm_stats.validation.scored import APPARENT, GIVEN_ROWS
from tests.helpers import close

FORMULA = "y ~ x + np.log(marker) + site + np.log(age) + sex + noise"


@pytest.fixture
def data(df):
    return df.assign(noise=np.cos(np.arange(len(df))))


def lasso(data, **options):
    heavy = dict.fromkeys(["site", "np.log(age)", "noise"], 100)
    return MtCLM.from_formula(FORMULA, data, penalty_weights=heavy, unpenalized="sex").fit(l1=0.02, **options)


@pytest.mark.parametrize("is_loaded", [False, True])
def test_other_columns_may_be_absent_empty_or_invalid(data, tmp_path, is_loaded):
    res = whole = lasso(data)
    if is_loaded:
        res.save(tmp_path / "fit.json")
        res = load(tmp_path / "fit.json")
    assert res.required_columns == ["marker", "x", "sex"]
    for new in (
        data[["y", *res.required_columns]],
        data.assign(site=None, age=np.nan, noise=np.nan),
        data.assign(site="elsewhere", age=-1.0, noise="n/a"),
        data.assign(site=1.5, age="old", noise=np.inf),
    ):
        close(res.predict(new), whole.predict())
        close(res.evaluate(new), whole.evaluate())
        assert is_loaded or "apparent" in res.validate(new).attrs["origin"]
    with pytest.raises(DataError, match="lack the column 'x', which"):
        res.predict(data[["marker", "sex"]])
    assert res.predict(data.assign(x=np.nan)).isna().all(axis=None)
    ax = res.plot_probabilities("x", at={"marker": 1, "sex": "F"}, values=[0, 1], which="disease")
    close(ax.lines[0].get_ydata(), whole.predict({"x": [0, 1], "marker": [1, 1], "sex": ["F", "F"]}, "disease"))


def test_compared_fits_lose_the_same_rows(data):
    fits = {"few": lasso(data), "all": MtCLM.from_formula(FORMULA, data).fit()}
    new = data.assign(noise=data["noise"].mask(data.index < 30))
    with pytest.warns(DataWarning, match="30 of 240 rows"):
        table = compare_models(fits, new)
    close(table["log_loss"], [res.evaluate(new[30:])["log_loss"] for res in fits.values()])
    close(compare_models([fits["few"]], new)["log_loss"], fits["few"].evaluate()["log_loss"])


@pytest.mark.parametrize("n_markers", [40, 50_000])
def test_an_array_may_have_gaps_or_only_the_named_columns(n_markers):
    rng = np.random.default_rng(0)
    x, names = rng.normal(size=(90, n_markers)), [f"g{j}" for j in range(n_markers)]
    y, covariates = np.digitize(3 * x[:, 7] + rng.logistic(size=90), [0, 2]), pd.DataFrame({"age": x[:, 0] ** 2})
    res = MtCLM(y, [covariates, x], exog_names=names).fit(l1=0.25)
    assert res.required_columns == ["g7"]
    gaps = np.where(np.arange(n_markers) == 7, x, np.nan)
    few = xr.DataArray(x[:, [9, 7]], {"gene": ["g9", "g7"]}, ["row", "gene"])
    for new in [covariates, gaps], [covariates, few], few, pd.DataFrame({"g7": x[:, 7]}):
        close(res.predict(new), res.predict())
        close(res.evaluate(new, y), res.evaluate())


def test_a_fit_without_variables_needs_nothing(data):
    res = MtCLM(data["y"], data[["x", "age"]].to_numpy()).fit(l1=5)
    assert res.required_columns == []
    close(res.predict(data[[]]), res.predict())


def test_a_posterior_needs_what_any_draw_uses(sim, sim_model):
    post = sim_model.fit_bayes()
    assert post.required_columns == list(post.coef.index[post.coef.any(axis=1)])
    close(post.predict(sim.train[post.required_columns]), post.predict())


def test_a_factor_with_one_label_is_not_needed(df):
    with pytest.warns(UserWarning, match="sex"):
        res = MtCLM.from_formula("y ~ x + sex", df[df["sex"] == "F"]).fit()
    close(res.predict(df[res.required_columns]), res.predict(df.assign(sex="F")))


def test_too_few_columns_do_not_pass_the_fits_rows_off_as_new(df):
    res = MtCLM.from_formula("y ~ sex + x + age", df, unpenalized="sex").fit(l1=5)
    shuffled = df.sample(frac=1, random_state=0, ignore_index=True)
    origins = [res.validate(rows).attrs["origin"] for rows in (shuffled, shuffled[["y", "sex"]])]
    assert origins == [APPARENT, GIVEN_ROWS]
