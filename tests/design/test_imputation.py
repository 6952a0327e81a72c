import pickle

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from mtclm_stats import DataError, DataWarning, FormulaError, MtCLM, load
from tests.helpers import clinic, close, random_problem

FORMULA = "y ~ age + np.log(marker) + x * sex + I(x ** 2) + C(code) + flag + day.dt.month"


def with_gaps(seed=0):
    rng, data = np.random.default_rng(seed), clinic(seed=seed)
    data["code"] = rng.choice([1, 2, 7], len(data), p=[0.2, 0.35, 0.45])
    data["flag"] = pd.array(rng.random(len(data)) < 0.3, dtype="boolean")
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 360, len(data)), "D")
    data["age"] = data["age"].round().astype("Int64")
    return data.mask(rng.random(data.shape) < 0.03)


def typical(data):
    known = data.dropna(subset="y")
    fills = known[["age", "marker", "x"]].astype(float).median().to_dict()
    fills["day"] = known["day"].quantile(0.5, interpolation="lower")
    return fills | {name: known[name].mode()[0] for name in ("sex", "code", "flag")}


def filled(data, fills):
    return data.astype({"age": float}).fillna(fills)


def test_an_imputed_fit_equals_that_of_the_filled_data(tmp_path):
    data, new = with_gaps(), with_gaps(1)
    res = MtCLM.from_formula(FORMULA, data, missing="impute").fit()
    plain = MtCLM.from_formula(FORMULA, filled(data, typical(data))).fit()
    assert res.nobs == data["y"].count() and data.equals(with_gaps())
    close(res.params, plain.params)
    close(res.get_margeff("x").margeff, plain.get_margeff("x").margeff)
    res.save(tmp_path / "fit.json")
    for fit in res, load(tmp_path / "fit.json"):
        close(fit.predict(new), plain.predict(filled(new, typical(data))))
        text, counts = str(fit.summary()), data.dropna(subset="y").isna().sum()
        assert ["sex", str(counts["sex"]), typical(data)["sex"]] in map(str.split, text.splitlines())
        assert f"{counts.drop('site').sum()} missing values were filled" in text and "pool()" in text
    assert "too small" in " ".join(str(res.get_effects("x").summary()).split())
    with pytest.raises(DataError, match="lack the column 'age'"):
        res.predict(new.drop(columns="age"))
    with pytest.raises(DataError, match="must hold numbers"):
        res.predict(new.assign(age="old"))


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_weights_are_repeated_rows(seed):
    rng = np.random.default_rng(seed)
    data = with_gaps().assign(w=rng.integers(0, 3, 240))
    weighted = MtCLM.from_formula(FORMULA, data, weights="w", missing="impute")
    repeated = MtCLM.from_formula(FORMULA, data.loc[data.index.repeat(data["w"])], missing="impute")
    close(np.unique(weighted.exog, axis=0), np.unique(repeated.exog, axis=0))


def test_a_later_task_learns_from_its_own_rows_and_an_offset_is_not_filled(df):
    df.loc[:9, ["x", "age"]] = np.nan
    df.loc[10, "marker"] = np.nan
    options = {"severity": "x", "missing": "impute"}
    res = MtCLM.from_formula("y ~ age + offset(marker)", df.assign(x=df["x"].where(df["y"] > 0, 99)), **options).fit()
    used = df.drop(10)
    by_hand = used.fillna({"age": used["age"].median(), "x": used["x"][used["y"] > 0].median()})
    close(res.params, MtCLM.from_formula("y ~ age + offset(marker)", by_hand, **options).fit().params)


def test_a_code_is_filled_with_a_code(df):
    df["code"] = np.where(df.index < 2, np.nan, df.index % 2)
    close(MtCLM.from_formula("y ~ code.map({0: 1, 1: 5})", df, missing="impute").exog[:2], 1)


def test_code_that_looks_at_gaps_keeps_them(df):
    df.loc[:9, "x"] = np.nan
    close(MtCLM.from_formula("y ~ x.fillna(7)", df, missing="impute").exog[:10], 7)
    with pytest.raises(FormulaError, match="must see the gaps of 'x'"):
        MtCLM.from_formula("y ~ x + x.isna()", df, missing="impute")


@pytest.mark.parametrize("terms", ["x", "np.exp(x)", "C(x)", "censored(x)"])
def test_a_column_without_any_value_is_refused(terms, df):
    with pytest.raises(DataError, match="'x' has no value"):
        MtCLM.from_formula(f"y ~ age + {terms}", df.assign(x=np.nan), missing="impute")


def test_gaps_that_predict_the_outcome(data_dir):
    with pytest.warns(DataWarning, match="Whether 'ALP' is missing predicts"):
        data = pd.read_csv(data_dir / "hcv.csv").query("Category != '0s=suspect Blood Donor'")
        MtCLM.from_formula("Category ~ ALP + ALT", data, levels=sorted(set(data["Category"])), missing="impute")


def on_disk(x, folder):
    with h5py.File(folder / "x.h5", "w") as file:
        file.create_dataset("x", data=x, chunks=(16, 8))
    return h5py.File(folder / "x.h5")["x"]


def mapped(x, folder):
    np.save(folder / "x.npy", x)
    return np.load(folder / "x.npy", mmap_mode="r")


CONTAINERS = {
    "array": lambda x, _: x,
    "single": lambda x, _: np.asfortranarray(x, dtype=np.float32),
    "masked": lambda x, _: np.ma.masked_invalid(x),
    "csr": lambda x, _: sparse.csr_array(x),
    "csc": lambda x, _: sparse.csc_array(x),
    "dask": lambda x, _: da.from_array(x, chunks=(50, 7)),
    "h5py": on_disk,
    "memmap": mapped,
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("container", CONTAINERS)
def test_arrays_are_filled_as_they_are_read(container, tmp_path):
    rng = np.random.default_rng(0)
    y, x = random_problem(0, 120, 20, 3)
    x = np.where(rng.random(x.shape) < np.linspace(0, 0.9, 20), 0, x).astype(np.float32).astype(float)
    x[rng.random(x.shape) < 0.04] = np.nan
    used, array = np.arange(120) < 100, CONTAINERS[container](x.copy(), tmp_path)
    by_hand = np.where(np.isnan(x), np.nanmedian(x[used], axis=0), x)
    res = MtCLM(y, array, missing="impute", weights=used * 1, copy=False).fit(l1=0.02, method="newton")
    plain = MtCLM(y, by_hand, weights=used * 1).fit(l1=0.02, method="newton")
    close(res.params, plain.params, 1e-5)
    assert ["the", "array", str(np.isnan(x[used]).sum())] in map(str.split, str(res.summary()).splitlines())
    res.save(tmp_path / "fit.json")
    for fit in res, load(tmp_path / "fit.json"):
        for new in x, [pd.DataFrame(index=range(120)), array]:
            close(fit.predict(new), plain.predict(by_hand), 1e-5)
    close(pickle.loads(pickle.dumps(res)).model.fit(l1=0.02).params, plain.params, 1e-5)
    if container == "array":
        close(array, x, equal_nan=True)


def test_faults_of_an_array():
    y, x = random_problem(0, 200, 5, 3)
    x[:, 1] = np.where((y == 0) & (x[:, 0] > x[:, 0].mean()), np.nan, x[:, 1])
    with pytest.warns(DataWarning, match="Whether 'x2' is missing predicts"):
        MtCLM(y, x, missing="impute", copy=False)
    for value, words in (np.nan, "'x2' has no value"), (np.inf, "infinite values"):
        x[:, 1] = value
        with pytest.raises(DataError, match=words):
            MtCLM(y, x, missing="impute", copy=False)
