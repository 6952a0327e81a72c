"""The design in a saved file: what it keeps, and what a damaged or hostile one cannot do."""

import copy
import datetime
import json
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mtclm_stats import StorageError
from mtclm_stats.design.outcome import outcome_values
from mtclm_stats.design.task_formulas import TaskFormula
from mtclm_stats.storage.codec import encode
from mtclm_stats.storage.saved_design import write_design
from mtclm_stats.storage.schema import DOCUMENT
from tests.design.helpers import document, on, peak_megabytes, read, reopened, train
from tests.helpers import ROOT, clinic, close

DATA = clinic().assign(
    year=2015 + np.arange(240) % 6,
    a1c=np.float32([5.6, 5.7, 5.8] * 80),
    date=pd.date_range("2021-01-01", periods=240, tz="Europe/Paris"),
)


@pytest.mark.parametrize(
    ("term", "k"),
    [
        ("np.isin(year, k + (2017,))", (2015,)),
        ("year.isin(k)", {2015, 2019}),
        ("year.isin(k)", range(2015, 2018)),
        ("year.map(k)", {2015 + i: i * i for i in range(6)}),
        ("I(a1c >= k)", 5.7),
        ("I(a1c >= k)", np.float64(5.7)),
        ("I(date > k)", pd.Timestamp("2021-04-01", tz="Europe/Paris")),
        ("I(date.dt.tz_localize(None) > k)", datetime.date(2021, 4, 1)),
        ("I(date - date.dt.floor('7D') > k)", datetime.timedelta(days=2)),
        ("pd.cut(age, k)", np.array([0, 50, np.inf])),
        ("C(site, levels=k)", np.array(["west", "north", "east"])),
        ("I(k[year - 2015])", np.arange(6.0) ** 2),
        ("I(bs(x, 4) @ k)", [1, 2, 3, 4]),
        ("C(site, k)", patsy.ContrastMatrix([[1, 0], [0, 1], [-1, -1]], ["p", "q"])),
    ],
)
def test_constants_keep_their_types_in_files_and_pickles(term, k):
    training = train(f"y ~ {term}", DATA, {"k": k})
    loaded = reopened(training)
    for design in loaded, pickle.loads(pickle.dumps(training.design)), copy.deepcopy(loaded):
        close(on(design, DATA), training.x.to_array(), 0)
    assert encode(DOCUMENT, write_design(loaded, training.outcome)[0]) == document(training)


@pytest.mark.filterwarnings("ignore:This pattern")
@pytest.mark.parametrize(
    "term", ["x.apply(lambda v: v * v)", "I(x - x.mean())", "site.str.contains('(e+)+t')", "site.str.center(9)"]
)
def test_what_could_not_be_loaded_is_not_saved(term):
    with pytest.raises(StorageError, match="may not use"):
        document(train(f"y ~ {term}", DATA))


def with_code(code):
    saved = document(train("y ~ I(x * np.isin(site, ['east']) * pd.notna(date) * year)", DATA))
    source = saved["design"]["factors"][0]["source"]
    source["code"] = code
    source["names"] |= {
        name: {"library": f"builtins.{name}"} for name in ("range", "list", "pow", "int", "str", "round")
    }
    source["names"] |= {name: {"library": f"patsy.{name}"} for name in ("bs", "te", "C")}
    source["states"] = [{"knots": [-9] * 4 + [*np.linspace(-1, 1, 90)] + [9] * 4, "degree": 3}] * 9
    return saved


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "code",
    [
        *("x + 9 ** 9 ** 9", "x + pow(9, 9 ** 9)", "x + np.power(9, 999999999, dtype='O')", "x + [0] * 10 ** 12"),
        *(
            "x + np.array([9], 'O') ** 999999999",
            "year.astype('O') ** 999999999",
            "site * 10 ** 9",
            "'%999999999d' % year",
        ),
        *(
            "x + np.arange(1e12)",
            "x + np.linspace(0, 1, 10 ** 11)",
            "x.isin(list(range(10 ** 12)))",
            "x.map(np.arange)",
        ),
        *("x + np.arange(1e5)[:, None] * np.arange(1e5)", "x.values[:, None] * np.arange(1e5)", "x.round(10 ** 9)"),
        *("x.values[:, None] * x.values", "np.arange(1e5)[None, :][year * 0]", "x + range(10 ** 5) * 10 ** 6"),
        *("site.astype('U999999999')", "site.str.zfill(10 ** 9)", "site.str.repeat(10 ** 9)", "pd.cut(x, 10 ** 10)"),
        *("site" + ".str.replace('', 'abcdefghij')" * 9, "site.str.zfill(99).str.contains('(0+)+x')"),
        *("site.str.zfill(250).str.contains('0*0*0*0*0*0*x')", "site.str.zfill(99).str.match('" + "(0|0)" * 40 + "x')"),
        *("date.dt.strftime('%999999999Y')", "site.str.decode('zlib')", "te(bs(x), bs(x), bs(x), bs(x), bs(x))"),
        *("np.where(x > 0, '" + "a" * 9000 + "', '')", "np.column_stack([" + "x, " * 5000 + "])", "np.add(x, 1, x)"),
        *("-" * 10_000 + "x", "(" * 150 + "-(" * 150 + "x" + ")" * 300, "x" + " + x" * 9000, "x.apply('cumsum')"),
        *("x.map(np.load)", "pd.read_pickle(site)", "x.to_csv()", "x.values.ctypes", "I.__globals__", "np.pi.real + x"),
        *(
            "x.clip(0, 1, inplace=True)",
            "x[0]",
            "bs(x)[:, True] * np.arange(1e4)[:, None]",
            "x + (np.pi is x)",
            "site.str.format(x)",
            "x.map({1: [0]})",
        ),
    ],
    ids=lambda code: code[:45],
)
def test_a_loaded_formula_is_refused_in_little_memory(code):
    saved = with_code(code)

    def predict():
        with pytest.raises(ValueError):
            on(read(saved)[0], DATA)

    assert peak_megabytes(predict) < 30


def test_a_long_sum_is_ordinary():
    training = train("y ~ I(" + " + ".join(f"{k} * x" for k in range(150)) + ")", DATA)
    close(on(reopened(training), DATA)[:, 0], sum(range(150)) * DATA["x"], 1e-8)


def rich():
    sides = (
        TaskFormula("screening"),
        TaskFormula("severity", "x:C(site, Poly) + poly(age, 2) + offset(x)", slice(1, None)),
    )
    formula = (
        "I(y + 0) ~ age + x + x:C(site, Poly) + bs(marker, 4) + cr(age, 3, constraints='center') + center(a1c):sex"
        " + I(date > start) + year.map(table)"
    )
    names = {"start": pd.Timestamp("2021-04-01", tz="UTC"), "table": {2015 + i: i % 4 for i in range(6)}}
    return document(train(formula, DATA.astype({"sex": "category"}), names, sides=sides, unstaged=3))


RICH = rich()


def places(node, path=()):
    yield path
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(min(len(node), 12)):
            yield from places(node[key], (*path, key))


DAMAGE = [
    *(
        None,
        True,
        -1,
        0,
        1,
        25,
        10**9,
        10**400,
        0.5,
        "",
        "x",
        "a" * 5000,
        [],
        [[]],
        [10**9, 10**9],
        [None],
        {},
        "delete",
    ),
    *({"$float": "nan"}, {"$array": []}, {"$array": [[1], [1, 2]]}, {"$array": ["a" * 5000] + [""] * 5000}),
]


@pytest.mark.slow
@settings(max_examples=400)
@given(st.sampled_from(list(places(RICH))[1:]), st.sampled_from(DAMAGE))
def test_damage_gives_a_value_error_or_a_working_design(path, damage):
    saved = node = json.loads(json.dumps(RICH))
    for key in path[:-1]:
        node = node[key]
    if damage == "delete":
        del node[path[-1]]
    else:
        node[path[-1]] = damage
    try:
        design, outcome = read(saved)
        rows = design.rows(DATA[:8], np.ones((8, design.n_tasks), dtype=bool))
        outcome.encode(outcome_values(outcome.source, DATA[:8]))
    except ValueError:
        return
    except UserWarning as warning:
        assert "lack the column" in str(warning)
        return
    assert rows.x.to_array().shape == (8, len(design.names))
    for k in range(design.n_tasks):
        assert np.isfinite(rows.x.to_array()[np.ix_(rows.complete[:, k], design.uses[:, k])]).all()


def source_of(saved, name):
    return next(factor["source"] for factor in saved["design"]["factors"] if factor["name"].startswith(name))


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda d: source_of(d, "bs")["states"][0].update(degree=25, knots=[0] * 26 + [9] * 26), "degree"),
        (lambda d: source_of(d, "cr")["states"][0].update(knots=list(range(50_000))), "too many knots"),
        (lambda d: d["outcome"].update(labels=list(range(12_000)), counts=[1] * 12_000), "limit of 100"),
        (lambda d: d["design"]["factors"][0].update(width=10**9), "size"),
        (lambda d: d["design"]["terms"][0]["parts"][0][0]["contrast"].update(shape=[2, 10**9]), "shape"),
        (
            lambda d: d["design"]["terms"][0].update(parts=d["design"]["terms"][0]["parts"] * 9999, kept=[0]),
            "do not fit",
        ),
        (
            lambda d: source_of(d, "bs")["states"][0].update(knots={"$array": ["a" * 20_000] + [""] * 20_000}),
            "text is too large",
        ),
        (lambda d: source_of(d, "bs")["states"][0].update(knots={"$array": [10**400]}), "integer is too large"),
        (lambda d: d["design"]["variables"][0].update(kind="datetime", precision="s", zone="dateutil//x"), "time zone"),
    ],
)
def test_sizes_are_checked_before_memory_is_taken(edit, words):
    saved = json.loads(json.dumps(RICH))
    edit(saved)

    def load():
        with pytest.raises(ValueError, match=words):
            read(saved)

    assert peak_megabytes(load) < 30


def test_format_1_designs_keep_their_meaning():
    """The fixture holds designs and matrices that make_format_1.py had the first release write."""
    from tests.design.make_format_1 import new_rows

    for case in json.loads((ROOT / "tests" / "design" / "format_1_designs.json").read_text()):
        design, outcome = read(case["document"], version=1)
        again = read(json.loads(json.dumps(encode(DOCUMENT, write_design(design, outcome)[0]))))[0]
        for own in design, again:
            rows = own.rows(new_rows())
            assert np.flatnonzero(rows.complete[:, 0]).tolist() == case["rows"], design.formula
            close(rows.x.to_array()[case["rows"]], case["x"], 1e-13)
        assert outcome.encode(outcome_values(outcome.source, new_rows())).tolist() == case["levels"]
