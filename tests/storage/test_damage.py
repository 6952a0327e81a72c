"""Whatever is done to a saved file, it is refused as damaged, or it opens and works."""

import copy
import json
import os
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mtclm_stats import DataError, FormulaError, MtCLM, StorageError, load
from tests.helpers import ROOT, close

FIXTURES = ROOT / "tests" / "fixtures"
FILES = sorted(file.name for file in FIXTURES.glob("format_*.json") if "expected" not in file.name)
JUNK = [
    *(None, True, -1, 0, 1, 7, 10**6, 10**18, 10**400, 0.5, -1e308, 1e308, "", "x", "\ud800", "a" * 20_000),
    *([], {}, [[]], [0] * 20_000, {"$float": "nan"}, {"$float": "inf"}, {"$items": [1]}),
    *({"$array": []}, {"$array": [999]}, {"$array": [[1.0], [1.0, 2.0]]}, {"$array": ["a" * 20_000] + [""] * 20_000}),
]


def document_of(name):
    return json.loads((FIXTURES / name).read_text())


def rows_for(name):
    return document_of(f"{name[: len('format_1')]}_expected.json")["rows"]


def places(node, path=()):
    """The path of every value, with only the ends of long lists."""
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else []
    for key in keys if isinstance(node, dict) or len(keys) < 6 else (0, len(node) - 1):
        yield *path, key
        yield from places(node[key], (*path, key))


def damaged(document, place, change):
    document = copy.deepcopy(document)
    node = document
    for key in place[:-1]:
        node = node[key]
    if change == "delete":
        del node[place[-1]]
    elif change == "double" and isinstance(node[place[-1]], list):
        node[place[-1]] *= 2
    else:
        node[place[-1]] = change
    return document


def assert_refused_or_usable(file, rows):
    try:
        res = load(file)
    except StorageError:
        return
    assert str(res.summary()) and len(res.summary_frame()) == len(res.params)
    try:
        probabilities = res.predict(rows)
    except (DataError, FormulaError):  # It may now be a sound model of other columns.
        return
    known = probabilities.dropna()
    if known.empty:  # It may have become a model of a column that the rows lack; only a later task may do that.
        assert probabilities.iloc[:, 0].notna().any()
    else:
        assert (known >= 0).all(axis=None)
        close(known.sum(axis=1), 1, 1e-9)


@pytest.mark.mostly_slow
@pytest.mark.filterwarnings("ignore::mtclm_stats.MtCLMWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("name", FILES)
@settings(max_examples=60)
@given(st.data())
def test_a_damaged_value(tmp_path_factory, name, data):
    document, file = document_of(name), tmp_path_factory.getbasetemp() / "damaged.json"
    place, change = (
        data.draw(st.sampled_from(list(places(document)))),
        data.draw(st.sampled_from([*JUNK, "delete", "double"])),
    )
    file.write_text(json.dumps(damaged(document, place, change)))
    assert_refused_or_usable(file, rows_for(name))


@pytest.mark.mostly_slow
@pytest.mark.filterwarnings("ignore::mtclm_stats.MtCLMWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("name", FILES)
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 20), st.binary(max_size=3))
def test_damaged_bytes(tmp_path_factory, name, where, length, insert):
    content, file = (FIXTURES / name).read_bytes(), tmp_path_factory.getbasetemp() / "damaged.json"
    at = int(where * len(content))
    file.write_bytes(content[:at] + insert + content[at + length :])
    assert_refused_or_usable(file, rows_for(name))


@pytest.mark.parametrize(
    ("place", "change"),
    [
        (("center",), JUNK[-1]),
        (("scale", "$array", 0), 0),
        (("estimates", "coef", "$array", 0, 0), 10**400),
        (("estimates", "covariance", "index", "$array", 0), 999),
        (("estimates", "covariance", "matrix", "$array", 0, 1), 5.0),
        (("estimates", "tied"), {"$array": [-1]}),
        (("estimates", "df_model"), "3"),
        (("tasks", 1, "bounds"), list(range(1, 12_000))),
        (("tasks", 1, "parent"), 1),
        (("tasks", 0, "name"), ""),
        (("estimates", "penalised"), True),
        (("design", "terms", 0, "names", 0), "\ud800"),
        (("tasks", 0, "link"), "probit"),
        (("outcome", "counts"), [1.0] * 12_000),
    ],
)
def test_nonsense_is_refused_in_little_memory(df, tmp_path, place, change):
    file = tmp_path / "model.json"
    MtCLM.from_formula("y ~ age + site", df).fit().save(file)
    file.write_text(json.dumps(damaged(json.loads(file.read_text()), place, change)))
    tracemalloc.start()
    with pytest.raises(StorageError, match="damaged"):
        load(file)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6


@pytest.mark.parametrize("through_link", [False, True])
def test_a_read_only_file_is_left_alone(df, tmp_path, through_link):
    file, link, res = tmp_path / "model.json", tmp_path / "link.json", MtCLM.from_formula("y ~ age", df).fit()
    file.write_text("precious")
    file.chmod(0o444)
    link.symlink_to(file)
    with pytest.raises(PermissionError, match="read-only.*another name"):
        res.save(link if through_link else file)
    assert file.read_text() == "precious" and len(list(tmp_path.iterdir())) == 2
    file.chmod(0o640)
    res.save(link)
    assert file.stat().st_mode & 0o777 == 0o640 and np.array_equal(load(file).params, res.params)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="this system has no named pipes")
def test_a_pipe_is_neither_replaced_nor_waited_for(df, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="Not a regular file"):
        MtCLM.from_formula("y ~ age", df).fit().save(tmp_path / "pipe")
    with pytest.raises(StorageError, match="not a regular file"):
        load(tmp_path / "pipe")
