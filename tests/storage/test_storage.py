import copy
import json
import os
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from joblib import Parallel, delayed
from numpy import log1p  # noqa: F401

from mtclm_stats import CLM, DataWarning, MtCLM, StorageError, load
from mtclm_stats.fitted.point_fit import REFIT_NOTE
from mtclm_stats.storage.codec import Record
from mtclm_stats.storage.schema import DOCUMENT, FORMAT_VERSION
from tests.helpers import ROOT, clinic, close

TERMS = [
    "C(site, Sum)",
    "sex",
    "center(age)",
    "bs(x, 4)",
    "cr(age, 3, constraints='center')",
    "np.log(marker)",
    "sex:standardize(x)",
    "log1p(marker)",
    "I(age > CUT)",
    "`a b`",
]
CUT = 62
FIXTURES = ROOT / "tests" / "fixtures"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


@pytest.fixture
def saved(df, path):
    MtCLM.from_formula("y ~ np.log(marker) + site", df).fit().save(path)
    return json.loads(path.read_text())


def assert_same(first, second, data):
    pd.testing.assert_frame_equal(first.predict(data), second.predict(data), check_exact=True)
    pd.testing.assert_series_equal(first.evaluate(data), second.evaluate(data), check_exact=True)
    pd.testing.assert_frame_equal(first.summary_frame(), second.summary_frame(), check_exact=True)
    pd.testing.assert_frame_equal(first.history.drop(columns="seconds"), second.history.drop(columns="seconds"))
    assert str(first.summary()) == str(second.summary())


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::mtclm_stats.CollinearityWarning",
    "ignore::mtclm_stats.CrossingWarning",
    "ignore::mtclm_stats.SeparationWarning",
)
@given(
    st.lists(st.sampled_from(TERMS), max_size=4),
    st.sampled_from([{}, {"l1": 0.01}]),
    st.sampled_from([None, None, True, False, "partial"]),
)
def test_saving_and_pickling_are_the_identity(tmp_path_factory, terms, penalty, parallel):
    data, path = (
        clinic().assign(**{"a b": np.cos(np.arange(240))}),
        tmp_path_factory.mktemp("saved") / "m.json",
    )
    formula = "y ~ " + " + ".join(["1", *terms])
    res = (MtCLM.from_formula(formula, data) if parallel is None else CLM.from_formula(formula, data, parallel)).fit(
        **penalty
    )
    res.save(path)
    for other in load(path), pickle.loads(pickle.dumps(res)), copy.deepcopy(res):
        assert_same(res, other, data)
    first = path.read_bytes()
    load(path).save(path)
    assert path.read_bytes() == first


@pytest.mark.slow
def test_a_new_process_loads_without_compiling_and_the_file_has_no_rows(df, path):
    df = df.set_axis([f"patient{i}" for i in range(240)])
    res = MtCLM.from_formula("y ~ site + center(age) + bs(x, 4) + cr(marker, 3) + np.log(marker)", df).fit_cv()
    res.save(path)
    df.to_pickle(path.with_suffix(".pkl"))
    code = (
        "import sys, pandas, mtclm_stats; res = mtclm_stats.load(sys.argv[1]); print(res.summary()); "
        "print(res.predict(pandas.read_pickle(sys.argv[2])).to_csv()); assert 'numba' not in sys.modules"
    )
    output = subprocess.run(
        [sys.executable, "-c", code, path, path.with_suffix(".pkl")],
        capture_output=True,
        text=True,
        check=True,
    ).stdout
    assert output == f"{res.summary()}\n{res.predict(df).to_csv()}\n"
    pd.testing.assert_frame_equal(load(path).tuning.table, res.tuning.table)
    assert "patient" not in path.read_text() and not any(repr(age) in path.read_text() for age in df["age"])


def test_array_models_and_odd_labels_are_saved(df, path):
    y, x = (
        pd.cut(df["y"], [-1, 0, 1, 3]),
        df[["age"]].assign(**{"$array": df["x"], "band": pd.cut(df["marker"], [0, 1, 99])}),
    )
    res = MtCLM(y, x).fit()
    res.save(path)
    assert_same(res, load(path), x.assign(y=y))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_every_format_still_opens_and_saves_again(version, path):
    expected = json.loads((FIXTURES / f"format_{version}_expected.json").read_text())
    for name, values in expected["models"].items():
        load(FIXTURES / name).save(path)
        for res in load(FIXTURES / name), load(path):
            close(res.predict(expected["rows"]), values["prob"], 1e-12)
            assert values["says"] in " ".join(str(res.summary()).split())
            for statistic in values.keys() & {"params", "bse", "pvalues"}:
                close(getattr(res, statistic), values[statistic], 1e-12)
            if "grid" in values:
                assert len(res.tuning.table) == values["grid"]


@pytest.mark.parametrize(
    "name",
    [
        "check",
        "refit",
        "bootstrap",
        "predict",
        "evaluate",
        "get_margeff",
        "test_proportional_odds",
        "resid_quantile",
    ],
)
def test_loaded_results_say_when_they_need_the_training_data(saved, path, name):
    with pytest.raises(StorageError, match="needs the training data"):
        getattr(load(path), name)()


@pytest.mark.slow
def test_users_own_functions(df, path):
    def squash(x):
        return x / (1 + x)

    model = MtCLM.from_formula("y ~ squash(marker)", df)
    with pytest.warns(DataWarning, match="'squash'.*namespace"):
        model.fit().save(path)
    with pytest.raises(StorageError, match="'squash'.*namespace"):
        load(path)
    assert_same(model.fit(), load(path, namespace={"squash": squash}), df)
    assert_same(model.fit(), pickle.loads(pickle.dumps(model)).fit(), df)
    for res in Parallel(2)(delayed(model.fit)() for _ in range(2)):
        assert_same(model.fit(), res, df)


def test_a_formula_that_could_not_be_loaded_is_not_saved(df, path):
    with pytest.raises(StorageError, match="lambda"):
        MtCLM.from_formula("y ~ marker.apply(lambda v: v * v)", df).fit().save(path)
    assert not path.exists()


@pytest.mark.parametrize(
    "code",
    [
        "open(marker)",
        "np.load(marker)",
        "marker.to_csv()",
        "np.log.__class__",
        "(lambda: marker)()",
        "[m for m in marker]",
        "Q(marker)",
        "__data",
        "np.log(marker, out=marker)",
        "f'{marker}'",
    ],
)
def test_loading_refuses_anything_outside_the_vocabulary(saved, path, code):
    saved["design"]["factors"][0]["source"]["code"] = code
    path.write_text(json.dumps(saved))
    with pytest.raises(StorageError, match="not allowed"):
        load(path)


def test_loading_refuses_other_library_names_and_runaway_arithmetic(saved, path, df):
    source = saved["design"]["factors"][0]["source"]
    for code in "marker + 9 ** 9 ** 9", "marker + [0] * 10 ** 12":
        source["code"] = code
        path.write_text(json.dumps(saved))
        with pytest.raises(ValueError, match="cannot be evaluated"):
            load(path).predict(df)
    source["names"]["np"] = {"library": "numpy.load"}
    path.write_text(json.dumps(saved))
    with pytest.raises(StorageError, match="not allowed"):
        load(path)


def test_bad_files_say_what_they_are(saved, path, monkeypatch):
    whole = json.dumps(saved)
    cases = [
        (whole[:300].encode(), "truncated"),
        (b"", "truncated"),
        (json.dumps(saved | {"format_version": FORMAT_VERSION + 1}).encode(), "newer"),
        (json.dumps(saved | {"center": [1.0]}).encode(), "damaged"),
        (json.dumps(saved | {"estimates": {}}).encode(), "damaged"),
        (b'{"a": 1}', "not a model"),
        (pickle.dumps([1]), "not a model"),
    ]
    for content, words in cases:
        path.write_bytes(content)
        with pytest.raises(StorageError, match=words):
            load(path)
    monkeypatch.setattr("mtclm_stats.storage.files.MAX_FILE_BYTES", 5)
    with pytest.raises(StorageError, match="limit"):
        load(path)


def test_a_failed_save_leaves_the_old_file_whole(saved, path, df, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space.*model.json"):
        MtCLM.from_formula("y ~ x", df).fit().save(path)
    assert json.loads(path.read_text()) == saved and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_saved_refit_still_says_that_it_ignores_the_selection(version, path):
    load(FIXTURES / f"format_{version}_refit.json").save(path)
    assert json.loads(path.read_text())["estimates"]["selection"] == "refit"
    for res in load(FIXTURES / f"format_{version}_refit.json"), load(path):
        for report in res.summary(), res.get_effects({res.coef.index[0]: 1}).summary():
            assert sum("ignore the selection" in note for note in report.notes) == 1


def test_a_note_is_not_the_state(saved, path):
    saved["estimates"]["notes"] = [REFIT_NOTE, "Selected by fit_select"]
    path.write_text(json.dumps(saved))
    res = load(path)
    assert REFIT_NOTE not in res.get_effects({"site": None}).summary().notes and "fit_select" not in repr(res)


def declared_keys(kind, prefix=""):
    if isinstance(kind, Record):
        for key, inner in kind.keys.items():
            yield f"{prefix}{key}"
            yield from declared_keys(inner, f"{prefix}{key}.")
    elif isinstance(kind, list | tuple | dict):
        for inner in kind.values() if isinstance(kind, dict) else kind:
            yield from declared_keys(inner, prefix)


def test_the_keys_are_those_of_this_format():
    """If this fails, the format has changed; see the top of schema.py."""
    assert sorted(declared_keys(DOCUMENT)) == (FIXTURES / f"keys_of_format_{FORMAT_VERSION}.txt").read_text().split()
