"""Every container gives the fit of the same numbers in a dense array, and says where a value is wrong."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray
from scipy import sparse

from mtclm_stats import DataError, DataWarning, FormulaError, MtCLM
from mtclm_stats.estimator import MtCLMClassifier
from tests.helpers import close
from tests.large.helpers import frame_of, small_blocks, study

Y, COVARIATES, X = study()
NAMES = [f"x{j + 1}" for j in range(X.shape[1])]


def on_disk(x, folder):
    np.save(folder / "x.npy", x)
    return np.load(folder / "x.npy", mmap_mode="r")


def in_hdf5(x, folder):
    import h5py

    return h5py.File(folder / "x.h5", "w").create_dataset("x", data=x, chunks=(40, 16))


def in_zarr(x, folder):
    import zarr

    return zarr.create_array(folder / "x.zarr", data=x, chunks=(75, 35))


class View(np.ndarray):
    """As the `X` of a sliced AnnData object is."""


def on_dask(x, _):
    import dask.array as da

    return da.from_array(x, chunks=((100, 0, 50), (30, 39, 1)))


def sparse_on_dask(x, folder):
    return on_dask(x, folder).map_blocks(sparse.csr_matrix)


CONTAINERS = {
    "float64": lambda x, _: x,
    "float32 by columns": lambda x, _: np.asfortranarray(x, dtype=np.float32),
    "float16": lambda x, _: x.astype(np.float16),
    "subclass": lambda x, _: x.view(View),
    "big-endian": lambda x, _: x.astype(">f4"),
    "strided": lambda x, _: np.repeat(x[::-1], 2, axis=1)[::-1, ::2],
    "frame": lambda x, _: pd.DataFrame(x, columns=NAMES, dtype=np.float32),
    "polars": lambda x, _: pl.DataFrame(x, schema=NAMES),
    "csr": lambda x, _: sparse.csr_matrix(x),
    "csc": lambda x, _: sparse.csc_array(x, dtype=np.float32),
    "coo": lambda x, _: sparse.coo_array(x),
    "memmap": on_disk,
    "memmap by columns": lambda x, folder: on_disk(np.asfortranarray(x, dtype=np.float32), folder),
}
WHOLE_NUMBERS = {
    "int8": lambda x, _: x.astype(np.int8),
    "uint16": lambda x, _: x.astype(np.uint16),
    "int64": lambda x, _: x.astype(np.int64),
    "sparse int8": lambda x, _: sparse.csr_array(x.astype(np.int8)),
}
LAZY = [pytest.param(make, marks=pytest.mark.slow) for make in (in_hdf5, in_zarr, on_dask, sparse_on_dask)]


def each(*groups):
    return pytest.mark.parametrize("make", [*(pytest.param(g[name], id=name) for g in groups for name in g), *LAZY])


@pytest.fixture(scope="module")
def dense():
    model = MtCLM(Y, X)
    return model.fit(l1=0.04, fused=0.01), model.fit_cv("l1", cv=3)


@pytest.mark.mostly_slow
@each(CONTAINERS, WHOLE_NUMBERS)
def test_a_container_gives_the_dense_fit(make, dense, tmp_path):
    x = make(X, tmp_path)
    with small_blocks():
        model = MtCLM(Y, x, copy=False)
        assert model._prepared.training.x.is_large
        for found, expected in zip([model.fit(l1=0.04, fused=0.01), model.fit_cv("l1", cv=3)], dense):
            close(found.params, expected.params, 1e-6)
            close(found.predict(x), expected.predict(), 1e-6)
            close(found.evaluate(x, Y), expected.evaluate(), 1e-6)


@pytest.mark.mostly_slow
@each(CONTAINERS)
def test_a_missing_or_infinite_value_is_named_by_row_and_column(make, tmp_path_factory):
    def with_value(value):
        x = X.copy()
        x[117, 52] = x[140, 8] = value
        return make(x, tmp_path_factory.mktemp("array"))

    where = r"in 2 of its rows, the first in row 117, column 52 \('x53'\)"
    expected = MtCLM(np.delete(Y, [117, 140]), np.delete(X, [117, 140], axis=0)).fit_cv("l1", cv=3)
    with small_blocks():
        with pytest.raises(DataError, match=f"infinite values {where}"):
            MtCLM(Y, with_value(-np.inf))
        with pytest.raises(DataError, match=f"missing values {where}"):
            MtCLM(Y, with_value(np.nan), missing="raise")
        with pytest.warns(DataWarning, match=f"missing values {where}"):
            model = MtCLM(Y, with_value(np.nan))
        res = model.fit_cv("l1", cv=3)
        close(res.params, expected.params, 1e-6)
        with pytest.warns(DataWarning, match=f"missing values {where}"):
            predicted = model.fit(ridge=0.1).predict(with_value(np.nan), "disease")
        assert res.predict(with_value(np.nan), "disease").notna().all()  # It uses neither column.
    assert np.flatnonzero(predicted.isna()).tolist() == [117, 140]


@pytest.mark.parametrize("convert", [np.float32, sparse.csc_array, pd.DataFrame])
def test_by_default_later_changes_cannot_reach_the_model(convert, dense):
    x = convert(X.copy())
    with small_blocks():
        model = MtCLM(Y, x)
        if sparse.issparse(x):
            x.data[:] = 1.0
        else:
            x[:] = 1.0
        close(model.fit(l1=0.04, fused=0.01).params, dense[0].params, 1e-6)


def test_covariates_stand_beside_an_array():
    frame = frame_of(COVARIATES, X).assign(y=Y)
    expected = MtCLM.from_formula("y ~ np.log(age) + site + . - age", frame, unpenalized="site")
    expected = expected.fit_cv("l1", tol=1e-8)
    data = [COVARIATES.assign(y=Y), X.astype(np.int8)]
    with small_blocks():
        found = MtCLM.from_formula("y ~ np.log(age) + site", data, unpenalized="site").fit_cv("l1", tol=1e-8)
        close(found.params[expected.params.index], expected.params, 1e-6)
        for new in data, frame:
            close(found.predict(new), expected.predict(), 1e-6)
        close(found.validate(data), expected.validate(frame), 1e-5, equal_nan=True)


def test_a_frame_that_ends_in_markers_is_read_like_a_pair():
    frame = frame_of(COVARIATES, X.astype(np.float32))
    expected = MtCLM(Y, frame).fit(l1=0.03)
    with small_blocks():
        for model in MtCLM(Y, frame), MtCLM.from_formula("y ~ .", frame.assign(y=Y), copy=False):
            assert model._prepared.training.x.array.dtype == np.float32
            close(model.fit(l1=0.03).params[expected.params.index], expected.params, 1e-6)


@pytest.mark.parametrize(
    "exog, options, words",
    [
        ([COVARIATES[1:], X], {}, "149 rows, but the array has 150"),
        ([COVARIATES.to_numpy(), X], {}, "must have named columns"),
        ([COVARIATES.rename(columns={"age": "x2"}), X], {}, "both have a column 'x2'"),
        ([COVARIATES.set_axis(COVARIATES.index + 1), pd.DataFrame(X)], {}, "different row labels"),
        ([COVARIATES, X.astype(complex)], {}, "real numbers of one type"),
        ([COVARIATES, X], {"exog_names": NAMES[1:]}, "a name for each"),
        ([COVARIATES, X], {"exog_names": ["a", *NAMES[2:], "a"]}, "'a'"),
        (pd.DataFrame(X), {"exog_names": NAMES}, "have their own"),
        (COVARIATES, {"copy": False}, "copy=False needs"),
        (X, {"copy": "no"}, "copy"),
    ],
)
def test_what_cannot_be_read_is_refused(exog, options, words):
    with pytest.raises(ValueError, match=words):
        MtCLM(Y, exog, **options)


def test_new_markers_are_matched_by_name_or_else_by_their_number():
    markers = pd.DataFrame(X, columns=NAMES)
    res = MtCLM(Y, [COVARIATES, markers]).fit(l1=0.05)
    close(res.predict([COVARIATES, markers[NAMES[::-1]].assign(other=np.nan)]), res.predict())
    with pytest.raises(DataError, match=f"lack the column {res.required_columns[-1]!r}"):
        res.predict([COVARIATES, markers.drop(columns=res.required_columns[-1])])
    for array in X[:, 1:], np.hstack([X, X[:, :1]]):
        with pytest.raises(DataError, match="columns, but the model.s had 70"):
            res.predict([COVARIATES, array])


def test_a_pickle_and_the_classifier_take_a_large_design(dense):
    expected = MtCLMClassifier(l1=0.04).fit(X, Y).predict_proba(X)
    with small_blocks():
        model = pickle.loads(pickle.dumps(MtCLM(Y, X.astype(np.float32))))
        close(model.fit(l1=0.04, fused=0.01).params, dense[0].params, 1e-6)
        for x in X.astype(np.int8), sparse.csr_array(X):
            close(MtCLMClassifier(l1=0.04).fit(x, Y).predict_proba(x), expected, 1e-6)


def test_a_small_array_on_disk_is_copied(dense, tmp_path):
    np.save(tmp_path / "x.npy", X)
    x = np.load(tmp_path / "x.npy", mmap_mode="r+")
    model = MtCLM(Y, x)
    x *= -1
    close(model.fit(l1=0.04, fused=0.01).params, dense[0].params, 1e-12)


def test_an_xarray_in_memory_is_copied(dense):
    x = xarray.DataArray(X.copy())
    with small_blocks():
        model = MtCLM(Y, x)
        x *= -1
        close(model.fit(l1=0.04, fused=0.01).params, dense[0].params, 1e-6)


def test_new_rows_may_be_none_and_a_formula_cannot_name_a_marker():
    data = COVARIATES.assign(y=Y)
    assert MtCLM.from_formula("y ~ age", [data, X]).fit(l1=0.05).predict([data[:0], X[:0]]).shape == (0, 4)
    with pytest.raises(FormulaError, match=r"'x1'.*move it to the covariates"):
        MtCLM.from_formula("y ~ age * x1", [data, X])
    with pytest.raises(DataError, match="No rows"):
        MtCLM.from_formula("y ~ age", [data[:0], X[:0]])


def test_likely_first_mistakes_name_the_remedy():
    res = MtCLM(Y, [COVARIATES, X]).fit(l1=0.05)
    with pytest.raises(DataError, match=r"\[covariates, array\] with all the markers"):
        res.predict(COVARIATES)
    with pytest.raises(DataError, match="labels: 0 and '0' in row 0"):
        MtCLM(Y, [COVARIATES, pd.DataFrame(X, COVARIATES.index.astype(str), NAMES)])
