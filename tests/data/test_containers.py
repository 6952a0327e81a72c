"""The same named data give the same fit and predictions in any container, in any order, and at any size."""

import pickle
import subprocess
import sys
from contextlib import nullcontext

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from mtclm_stats import DataError, DataWarning, FormulaError, MtCLM, compare_models
from mtclm_stats.estimator import MtCLMClassifier
from tests.helpers import close
from tests.large.helpers import small_blocks, study

Y, COVARIATES, X = study(n=90, p=45)
IDS = pd.Index([f"p{i}" for i in range(len(Y))], dtype=object)
GENES = pd.DataFrame(X, IDS, [f"g{j}" for j in range(X.shape[1])])
OUTCOME, PATIENTS = pd.Series(Y, IDS, name="y"), COVARIATES.set_axis(IDS)


def fit(y, x, **options):
    return MtCLM(y, x, **options).fit(l1=0.05, method="newton", tol=1e-10)


def labelled(frame, values=None):
    coords = {"patient": frame.index.to_numpy(object), "gene": frame.columns.to_numpy(object)}
    return xr.DataArray(frame.to_numpy() if values is None else values, coords, ("patient", "gene"))


def masked(frame):
    return np.ma.masked_equal(frame.fillna(-127).to_numpy(np.int8), -127)


def on_dask(values):
    import dask.array as da

    return da.from_array(values, chunks=(40, 20), asarray=False)


def dask_frame(frame):
    import dask.dataframe as dd

    return dd.from_pandas(frame, npartitions=3, sort=False)


def in_anndata(frame, convert=np.asarray):
    anndata = pytest.importorskip("anndata")
    return anndata.AnnData(
        convert(frame.to_numpy()), pd.DataFrame(index=frame.index), pd.DataFrame(index=frame.columns)
    )


def pydata_chunks(frame):
    return on_dask(frame.to_numpy()).map_blocks(pytest.importorskip("sparse").COO)


# By name: a conversion, and whether it keeps the names of the columns and the labels of the rows.
CONTAINERS = {
    "pandas": (lambda frame: frame, True, True),
    "nullable": (lambda frame: frame.astype("Int8"), True, True),
    "Arrow in pandas": (lambda frame: frame.astype("double[pyarrow]"), True, True),
    "xarray": (labelled, True, True),
    "polars": (lambda frame: pl.from_pandas(frame).cast(pl.Int8), True, False),
    "Arrow": (lambda frame: pa.Table.from_pandas(frame, preserve_index=False), True, False),
    "masked": (masked, False, False),
    "big-endian": (lambda frame: frame.to_numpy(">f8"), False, False),
    "sparse": (lambda frame: sparse.coo_array(frame.to_numpy()), False, False),
}
WITH_OTHER_LIBRARIES = {
    "Dask frame": (dask_frame, True, True),
    "Dask in xarray": (lambda frame: labelled(frame, on_dask(frame.to_numpy())), True, True),
    "masked Dask": (lambda frame: on_dask(masked(frame)), False, False),
    "COO chunks": (lambda frame: on_dask(frame.to_numpy()).map_blocks(sparse.coo_matrix), False, False),
    "pydata chunks": (pydata_chunks, False, False),
    "AnnData": (in_anndata, True, True),
    "sparse AnnData": (lambda frame: in_anndata(frame, sparse.csr_matrix), True, True),
}
ALL = CONTAINERS | WITH_OTHER_LIBRARIES


@pytest.mark.mostly_slow
@pytest.mark.filterwarnings("ignore:.*missing values")
@pytest.mark.parametrize(
    "name", [*CONTAINERS, *(pytest.param(name, marks=pytest.mark.slow) for name in WITH_OTHER_LIBRARIES)]
)
@settings(max_examples=6)
@given(seed=st.integers(0, 1000), is_large=st.booleans(), is_pair=st.booleans())
def test_named_data_give_one_answer(name, seed, is_large, is_pair):
    convert, has_names, has_labels = ALL[name]
    rng = np.random.default_rng(seed)
    genes = GENES.mask(rng.random(GENES.shape) < 0.002)
    expected = fit(OUTCOME, PATIENTS.join(genes) if is_pair else genes)

    def shuffled():
        rows = rng.permutation(IDS)
        markers = genes.loc[rng.permutation(IDS) if has_labels and is_pair else rows]
        container = convert(markers[rng.permutation(genes.columns)] if has_names else markers)
        return rows, [PATIENTS.loc[rows], container] if is_pair else container

    with small_blocks() if is_large else nullcontext():
        rows, data = shuffled()
        outcome = OUTCOME.sample(frac=1, random_state=seed) if has_labels or is_pair else OUTCOME[rows].to_numpy()
        res = fit(outcome, data, exog_names=None if has_names else genes.columns)
        close(res.params[expected.params.index], expected.params, 1e-6)
        rows, new = shuffled()
        close(res.predict(new), expected.predict(PATIENTS.join(genes).loc[rows]), 1e-6, equal_nan=True)


def test_a_series_without_labels_goes_by_position_except_beside_pandas():
    close(fit(pd.Series(Y), labelled(GENES)).params, fit(Y, GENES).params)
    close(fit(Y, [COVARIATES, labelled(GENES)]).params, fit(Y, [PATIENTS, GENES]).params)
    close(fit(xr.DataArray(OUTCOME[::-1]), GENES).params, fit(Y, GENES).params)
    with pytest.raises(DataError, match="does not match"):
        fit(pd.Series(Y), GENES)


def test_one_row_keeps_its_names():
    res = fit(Y, GENES)
    for row in labelled(GENES)[3, ::-1], [GENES.iloc[3, ::-1]]:
        close(res.predict(row), res.predict().iloc[[3]])


def test_masks_and_byte_order_count_in_vectors_and_dicts():
    weights = np.ma.masked_equal(np.arange(90) % 30, 0).astype(">i4")
    expected = fit(Y, GENES, weights=weights.filled(0))
    close(fit(Y.astype(">i2"), GENES.astype(">f4"), weights=weights[:, None]).params, expected.params)
    columns = {name: np.ma.array(values.to_numpy(int), mask=weights.mask) for name, values in GENES.items()}
    close(fit(Y, columns, weights=weights.filled(1)).params, expected.params)


def test_the_classifier_sees_names_and_masks():
    classifier = MtCLMClassifier().fit(labelled(GENES), Y)
    with pytest.raises(ValueError, match="feature names"):
        classifier.predict(labelled(GENES.iloc[:, ::-1]))
    with pytest.raises(ValueError, match="NaN"):
        MtCLMClassifier().fit(np.ma.masked_equal(X, 5), Y)


def test_an_unknown_container_is_refused_unless_it_holds_only_numbers():
    class Numbers:
        def __array__(self, dtype=None, copy=None):
            return X

    class Named(Numbers):
        columns = GENES.columns

    close(fit(Y, Numbers()).params, fit(Y, X).params)
    with pytest.raises(DataError, match=r"type Named cannot be read.*pd.DataFrame\("):
        fit(Y, Named())


@pytest.mark.parametrize("is_large", [False, True])
def test_the_code_for_a_missing_genotype_is_not_taken_silently(is_large):
    coded = X.astype(np.int8)
    coded[7, 3] = -127
    with small_blocks() if is_large else nullcontext():
        with pytest.warns(DataWarning, match="'x4' holds -127"):
            MtCLM(Y, coded)
        res = fit(Y, X.astype(np.int8))
        with pytest.warns(DataWarning) as caught:
            res.predict(coded)
    assert "'x4' holds -127" in str(caught[0].message)


def test_a_task_lacks_only_the_markers_that_it_reads():
    res = fit(Y, GENES, severity=["g3", "g44"])
    new = GENES.copy()
    new.loc["p0", "g10"] = new.loc["p1", "g3"] = np.nan
    expected = res.predict(new, "severity")
    with small_blocks(), pytest.warns(DataWarning, match="missing values"):
        close(res.predict(new, "severity"), expected, equal_nan=True)
    assert expected.iloc[:2, 0].isna().tolist() == [False, True]


def test_an_array_of_new_rows_serves_any_model_of_its_columns():
    data = PATIENTS.assign(y=Y)
    fits = {
        "clinical": MtCLM.from_formula("y ~ age", data).fit(),
        "transformed": MtCLM.from_formula("y ~ age + np.log1p(g3) + g20", data.join(GENES)).fit(),
        "markers": MtCLM.from_formula("y ~ age", [data, GENES]).fit(l1=0.05),
    }
    close(compare_models(fits, [data, labelled(GENES)]), compare_models(fits, data.join(GENES)), equal_nan=True)


def test_markers_cannot_be_the_outcome_or_be_named_in_a_formula():
    with pytest.raises(DataError, match="also a column"):
        MtCLM(OUTCOME, [PATIENTS, GENES.assign(y=1.0 * Y)])
    for formula, severity in ("y ~ . - g1", None), ("y ~ I(g1 ** 2)", None), ("y ~ age", "age:g1"):
        with pytest.raises(FormulaError, match="'g1', but the array's columns"):
            MtCLM.from_formula(formula, [PATIENTS.assign(y=Y), GENES], severity=severity)


@pytest.mark.parametrize("call", [lambda m: m.fit(l1=0.05), lambda m: m.fit_path(), lambda m: m.fit_cv("l1")])
def test_an_array_that_gains_gaps_is_refused(call):
    x = X.copy()
    with small_blocks():
        model = MtCLM(Y, x, copy=False)
        x[5, 10:] = np.nan
        with pytest.raises(DataError, match="did not have when the model was built"):
            call(model)


@pytest.mark.slow
def test_dask_chunks_of_unknown_size_or_with_repeated_cells(monkeypatch):
    kept = np.arange(len(Y)) % 5 > 0
    unknown = on_dask(X)[on_dask(X)[:, 0] * 0 + kept > 0]
    close(fit(Y[kept], unknown).params, fit(Y[kept], X[kept]).params)

    def twice(block):
        once = sparse.csr_array(block)
        return sparse.csr_matrix((once.data.repeat(2) / 2, once.indices.repeat(2), 2 * once.indptr), block.shape)

    repeated = on_dask(X).map_blocks(twice, meta=sparse.csr_matrix((0, 0)))
    close(fit(Y, repeated, copy=False).params, fit(Y, X).params, 1e-6)
    monkeypatch.setattr("mtclm_stats.core.memory.memory_limit", lambda: X.nbytes / 2)
    with pytest.raises(DataError, match="limit"):
        MtCLM(Y[kept], unknown)


@pytest.mark.slow
def test_the_partitions_of_a_dask_frame_are_no_labels():
    parts = dask_frame(GENES).reset_index(drop=True)
    close(fit(pd.Series(Y), parts).params, fit(Y, GENES).params)
    counted, shuffled = GENES.reset_index(drop=True), pd.Series(Y).sample(frac=1, random_state=0)
    for y, x in (shuffled, dask_frame(counted)), (shuffled, dict(counted)), (dask_frame(pd.Series(Y)), counted[::-1]):
        close(fit(y, x).params, fit(Y, GENES).params)


@pytest.mark.slow
def test_results_outlive_their_hdf5_file(tmp_path):
    import h5py

    expected = fit(Y, X)
    with small_blocks():
        with h5py.File(tmp_path / "x.h5", "w") as file:
            res = fit(Y, file.create_dataset("x", data=X))
        res = pickle.loads(pickle.dumps(res))
        close(res.predict(), expected.predict(), 1e-6)
        res = pickle.loads(pickle.dumps(res))
        (tmp_path / "x.h5").unlink()
        close(res.evaluate(X, Y), expected.evaluate(), 1e-6)


@pytest.mark.slow
def test_anndata_serves_where_its_columns_are_named_and_when_it_is_backed(tmp_path):
    anndata = pytest.importorskip("anndata")

    adata = in_anndata(GENES, sparse.csr_matrix)
    close(fit(OUTCOME, adata, severity=["g3"]).params, fit(Y, GENES, severity=["g3"]).params, 1e-6)
    with anndata.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad(tmp_path / "cells.h5ad")
    backed = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    for x in backed, backed.X:
        close(fit(Y, x).params, fit(Y, X).params, 1e-6)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's struct sigaction")
def test_the_sampler_leaves_polars_its_handler_of_interrupts():
    script = """
import ctypes, polars
from mtclm_stats.console import deferred_interrupts
def handler():
    ctypes.CDLL(None).sigaction(2, None, action := (ctypes.c_void_p * 64)())
    return action[0]
before = handler()
with deferred_interrupts():
    assert handler() != before
assert handler() == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_numbered_columns_of_xarray_are_names_until_others_are_given():
    numbered = xr.DataArray(pd.DataFrame(X))
    res, named = fit(Y, numbered), fit(Y, numbered, exog_names=GENES.columns)
    for found in res.predict(numbered[:, ::-1]), named.predict(numbered):
        close(found, res.predict())


def test_renumbered_covariates_cannot_pick_rows_of_the_markers():
    with pytest.raises(DataError, match="88 rows, but the array has 90"):
        MtCLM(Y[2:], [COVARIATES[2:].reset_index(drop=True), pd.DataFrame(X)])


@pytest.mark.slow
def test_repeated_labels_of_a_dask_frame_are_still_labels():
    visits = np.arange(len(Y)) // 2
    with pytest.raises(DataError, match="does not match"):
        fit(pd.Series(Y, visits)[::-1], dask_frame(GENES.set_axis(visits)))
