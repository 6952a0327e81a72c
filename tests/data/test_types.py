"""A term means what it means in pandas, whatever holds the data, on new rows and after saving."""

import datetime
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from mtclm_stats import MtCLM
from mtclm_stats.data import backends
from mtclm_stats.data.frames import as_series
from mtclm_stats.design.inputs import ModelOptions, from_arrays
from mtclm_stats.fitted.study_options import read_clusters
from tests.design.helpers import on, peak_megabytes, reopened, train
from tests.helpers import close

N = 60


def study():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": np.arange(N) % 3,
            "x": rng.normal(size=N),
            "age": rng.integers(30, 85, N),
            "a1c": rng.normal(5.7, 0.2, N).round(1).astype("float32"),
            "flag": rng.random(N) < 0.4,
            "g": rng.choice(["ab", "b c", "Cd"], N),
            "grade": pd.Categorical.from_codes(rng.integers(0, 3, N), ["low", "mid", "high"], ordered=True),
            "date": pd.Timestamp("2021-01-01") + pd.to_timedelta(45 * rng.integers(0, 9, N), "D"),
            "wait": pd.to_timedelta(rng.choice([1, 2, 10, 30], N), "D"),
        }
    ).assign(
        raw=lambda d: d["g"].map(str.encode).astype(object),
        local=lambda d: (d["date"] + pd.Timedelta("23h")).dt.tz_localize("UTC").dt.tz_convert("Europe/Paris"),
    )


DATA = study()
EVERYWHERE = [
    *("x", "age", "g", "a1c", "I(a1c >= 5.7)", "np.log(a1c)", "I(a1c == 5.8)", "I(age & 1)", "I(age // 10)"),
    *("I(age ** 2)", "C(age > 60)", "I(age.astype(str).str[0] == '4')", "x.clip(-1, 1)", "x.round(1)", "abs(x)"),
    *("age.between(40, 60)", "age.isin([33, 35, 50, 51, 70])", "g.isin(('ab', 'Cd'))", "g.str.len()"),
    *("g.map({'ab': 1, 'b c': 2.5, 'Cd': 0})", "g.str.upper()", "g.str.contains('^[a-b]')", "g.replace('Cd', 'ab')"),
    *("C(g + '_' + g.str[:1])", "g.str.split(' ').str[0]", "g.str.replace('b', 'x')", "x.where(x > 0, 0)"),
    *("pd.cut(age, [0, 50, 65, np.inf])", "pd.cut(x, np.arange(-4, 5, 4), labels=False)", "np.digitize(x, [0, 1])"),
    *("np.select([x < 0, x < 1], [1, 2], 5)", "np.where((x > 0) & (age < 60), x, 0)", "age.astype(float)"),
    *(
        "bs(x=x, df=4)",
        "np.asarray(bs(age, 5, degree=2))[:, 1:3]",
        "cr(a1c * 1.0 + x, 3)",
        "np.interp(x, [-1, 1], [0, 2])",
    ),
    "np.column_stack([x, x ** 2])",
]
CATEGORIES = [
    "grade.cat.reorder_categories(['mid', 'low', 'high'])",
    "grade",
    "I(grade > 'low')",
    "grade.cat.codes",
    "C(grade, Poly)",
    "C(grade, Treatment('mid'))",
]
DATES = [
    *("I(date > '2021-04-01')", "I(date > '2021-4-15')", "C(date.dt.quarter)", "date.dt.day_of_week"),
    *("I((date - pd.Timestamp('2021')).dt.days)", "C(date.dt.strftime('%m'))", "C(date)"),
    "pd.cut(date, [pd.Timestamp('2020'), pd.Timestamp('2021-06'), pd.Timestamp('2023')], labels=['a', 'b'])",
]
FLAGS = ["flag", "I(~flag)", "I(flag * x)", "flag.astype(int)"]
BYTES = ["raw", "I(raw == b'ab')", "raw.str.decode('utf-8')"]
DURATIONS = ["C(wait, Poly)", "I(wait / pd.Timedelta('1D'))", "wait.dt.days", "local.dt.day", "local.dt.hour"]
ALL = EVERYWHERE + CATEGORIES + DATES + FLAGS + BYTES + DURATIONS


def through_csv(**options):
    text = io.StringIO(DATA.to_csv(index=False))
    single = "float32[pyarrow]" if options.get("dtype_backend") == "pyarrow" else "float32"
    return pd.read_csv(text, parse_dates=["date"], **options).astype({"a1c": single})


def through_stata():
    buffer = io.BytesIO()
    DATA.drop(columns=["raw", "wait", "local"]).astype({"age": "int8"}).to_stata(buffer, write_index=False)
    return pd.read_stata(io.BytesIO(buffer.getvalue()))


def polars_frame():
    frame = pl.from_pandas(DATA.astype({"grade": str}))
    return frame.cast({"grade": pl.Enum(["low", "mid", "high"]), "age": pl.UInt8, "date": pl.Date})


TABLE = pa.Table.from_pandas(DATA)
SOURCES = {
    "numpy": (DATA, ALL),
    "nullable": (DATA.convert_dtypes(), ALL),
    "objects": (DATA.astype(dict.fromkeys(("x", "age", "g", "flag", "date", "wait", "local"), object)), ALL),
    "csv": (through_csv(), EVERYWHERE + DATES + FLAGS),
    "csv nullable": (through_csv(dtype_backend="numpy_nullable"), EVERYWHERE + DATES + FLAGS),
    "csv arrow": (through_csv(dtype_backend="pyarrow"), EVERYWHERE + DATES + FLAGS),
    "stata": (through_stata(), EVERYWHERE + CATEGORIES + DATES),
    # read_sas gives bytes, dates in seconds, and float64 for every number.
    "sas": (DATA.astype({"date": "datetime64[s]", "y": float}), BYTES + DATES),
    "sparse": (DATA.astype({"x": "Sparse[float]", "age": "Sparse[int]"}), EVERYWHERE),
    "polars": (polars_frame(), ALL),
    "polars as arrow": (pa.table(polars_frame()), ALL),
    "arrow": (pa.concat_tables([TABLE[:25], TABLE[25:]]), ALL),
    "arrow backed": (TABLE.to_pandas(types_mapper=pd.ArrowDtype), ALL),
}


def patsys(right):
    return np.asarray(patsy.dmatrix(right, DATA))[:, 1:]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("term", ALL)
def test_each_term_is_patsys(term):
    training = train(f"y ~ {term}", DATA)
    loaded = reopened(training)
    close(training.x.to_array(), patsys(term), 1e-9)
    close(on(loaded, training.variables()), training.x.to_array(), 0)
    close(on(loaded, DATA.iloc[7].to_dict()), training.x.to_array()[7:8], 1e-12)
    holes = DATA[:2].convert_dtypes().mask(np.tile([[True], [False]], DATA.shape[1]))
    assert np.isnan(on(loaded, holes)[0]).all() and np.isnan(on(loaded, holes[:1])).all()
    close(on(loaded, holes)[1], training.x.to_array()[1], 1e-12)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("source", SOURCES)
def test_every_source_gives_patsys_design_on_the_plain_frame(source):
    data, terms = SOURCES[source]
    right = " + ".join(terms)
    close(train(f"y ~ {right}", data).x.to_array(), patsys(right), 1e-9)


@pytest.mark.slow
@settings(max_examples=60)
@given(st.sampled_from(list(SOURCES)), st.sampled_from(list(SOURCES)), st.data())
def test_training_on_one_source_predicts_another_after_saving(first, second, draw):
    shared = [term for term in SOURCES[first][1] if term in SOURCES[second][1]] or ["x"]
    terms = draw.draw(st.lists(st.sampled_from(shared), min_size=1, max_size=3, unique=True))
    right = draw.draw(st.sampled_from([" + ", " * "])).join(terms[:2]) + "".join(f" + {term}" for term in terms[2:])
    loaded = reopened(train(f"y ~ {right}", SOURCES[first][0]))
    close(on(loaded, SOURCES[second][0][20:30]), patsys(right)[20:30], 1e-6)


def test_new_data_are_brought_to_the_training_types():
    design = reopened(
        train("y ~ I(a1c >= 5.7) + C(a1c > 6) + I(date > '2021-04-01') + I(raw == b'ab') + I(age & 1)", DATA)
    )
    for date in "2021-4-15", datetime.date(2021, 4, 15), np.datetime64("2021-04-15"):
        close(on(design, {"a1c": 5.7, "date": date, "raw": "ab", "age": 51.0}), [[1, 0, 1, 1, 1]])
    for date in "04/05/2021", 20210415, pd.Timestamp("2021", tz="UTC"):
        with pytest.raises(ValueError, match="'date' must hold dates without a time zone"):
            on(design, {"a1c": 5.7, "date": date, "raw": "ab", "age": 51})
    double = train("y ~ I(a1c >= 5.7)", DATA.assign(a1c=DATA["a1c"].astype(float).round(1)))
    close(on(double.design, DATA), double.x.to_array(), 0)
    doses = train("y ~ C(dose, Treatment(0.1))", DATA.assign(dose=np.float32([0, 0.1, 0.3])[DATA["y"]]))
    assert doses.design.names == ["C(dose, Treatment(0.1))[T.0.0]", "C(dose, Treatment(0.1))[T.0.3]"]
    close(on(doses.design, {"dose": [0.3, float(np.float32(0.3))]}), [[0, 1], [0, 1]])
    close(on(train("y ~ I(age ** 2)", DATA).design, {"age": [2.5, 3]}), [[6.25], [9]])


@pytest.mark.parametrize(
    "term", ["I(age ** 12)", "I(age ** -1)", "np.reciprocal(age)", "I((age * 10**9) * (age * 10**9))"]
)
def test_integers_neither_wrap_nor_truncate(term):
    expected = patsy.dmatrix(term, DATA.astype({"age": float}))
    np.testing.assert_allclose(
        train(f"y ~ {term}", DATA.astype({"age": "int8"})).x.to_array(), np.asarray(expected)[:, 1:]
    )


def test_constants_find_the_columns_spelling():
    data = DATA.assign(gene=pd.Series([0, "0", "R175H"] * 20, dtype=object), cost=DATA["x"].map(Decimal))
    close(
        train("y ~ I(gene != 0) + gene.isin([0])", data).x.to_array(), np.column_stack([DATA["y"] == 2, DATA["y"] < 2])
    )
    close(train("y ~ I(raw == 'ab')", data).x.to_array()[:, 0], DATA["g"] == "ab")
    close(train("y ~ cost.clip(0, 1)", data).x.to_array()[:, 0], DATA["x"].clip(0, 1))
    start = {"start": datetime.date(2021, 4, 1)}
    close(train("y ~ I(date > start)", data, start).x.to_array()[:, 0], DATA["date"] > "2021-04-01")
    with pytest.raises(ValueError, match="compares 'flag' with text"):
        train("y ~ I(flag == 'True')", data)


@pytest.mark.parametrize(
    "term",
    ["assay.replace('<0.01', 0.005)", "pd.to_numeric(assay, errors='coerce').fillna(0.005)", "parse(assay)",
     "assay.str.replace('<0.01', '0.005').astype(float)"],
)  # fmt: skip
def test_a_term_can_mend_stray_text(term):
    data = DATA.assign(assay=DATA["age"].astype(str).mask(DATA["x"] > 1, "<0.01"))
    training = train(f"y ~ {term}", data, {"parse": lambda text: text.replace("<0.01", "0.005").astype(float)})
    close(training.x.to_array()[:, 0], DATA["age"].mask(DATA["x"] > 1, 0.005))
    close(on(training.design, {"assay": 7}), [[7]])


@pytest.mark.parametrize("term", ["date", "wait", "I(date - date.dt.normalize())", "center(date)", "np.log(date)"])
def test_dates_are_never_silently_numbers_or_labels(term):
    with pytest.raises(ValueError, match=r"\.dt"):
        train(f"y ~ {term}", DATA)


def test_categoricals_of_any_origin_keep_their_order():
    order = ["low", "mid", "high"]
    chunks = pa.chunked_array([pa.array(DATA["grade"][:3].cat.remove_unused_categories()), pa.array(DATA["grade"][3:])])
    for values in (
        *(chunks, pa.array(DATA["grade"]), polars_frame()["grade"], polars_frame()[["grade"]], TABLE.select(["grade"])),
        *(SOURCES["arrow backed"][0]["grade"], SOURCES["arrow backed"][0][["grade"]]),
    ):
        series = as_series(values, "y")
        assert list(series.cat.categories) == order and series.cat.ordered and list(series) == list(DATA["grade"])
    for source in "polars", "arrow", "arrow backed", "stata":
        assert list(train("grade ~ x", SOURCES[source][0]).outcome.labels) == order
    numerals = pl.DataFrame({"y": DATA["y"], "k": pl.Series(["1", "2"] * 30, dtype=pl.Categorical)})
    assert train("y ~ k", numerals).design.names == ["k[T.2]"]
    assert train("raw ~ x", DATA, levels=["Cd", "ab", "b c"]).outcome.labels == ("Cd", "ab", "b c")


def test_merged_categories_keep_their_order():
    assert train("y ~ grade.replace('mid', 'high')", DATA).design.factors[0].levels == ("low", "high")


def test_unused_columns_are_never_converted(monkeypatch):
    converted = []
    original = backends.from_polars
    monkeypatch.setattr(backends, "from_polars", lambda column: converted.append(column.name) or original(column))
    frame = polars_frame().with_columns(big=pl.Series([1] * N, dtype=pl.Int128), notes=pl.Series([[1, 2]] * N))
    training = train("y ~ x + g", frame, subset=DATA["age"].to_numpy() > 40)
    on(training.design, frame)
    assert set(converted) == {"g"} and read_clusters(training.rows, "grade", None, survey=False).strata.size == 3
    union = pa.UnionArray.from_sparse(pa.array([0] * N, pa.int8()), [pa.array(range(N))])
    close(
        train("y ~ x", TABLE.append_column("odd", union), subset=[True] * 59 + [False]).x.to_array()[:, 0],
        DATA["x"][:59],
    )
    with pytest.raises(ValueError, match="'notes' holds lists"):
        train("y ~ notes", frame)


HOLES = DATA.assign(
    x=DATA["x"].mask(DATA.index % 7 == 0),
    g=DATA["g"].mask(DATA.index % 9 == 0),
    grade=DATA["grade"].mask(DATA.index % 9 == 0),
    z=DATA["x"][::-1].to_numpy(),
    age=DATA["age"].astype("Int64").mask(DATA.index % 11 == 0),
    flag=DATA["flag"].astype(object).mask(DATA.index % 11 == 0),
)


def imputed(x):
    return x.fillna(0)


@pytest.mark.filterwarnings("ignore::mtclm_stats.DataWarning")
@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("x.fillna(0)", lambda d: d.x.fillna(0)),
        ("x.fillna(z)", lambda d: d.x.fillna(d.z)),
        ("x.fillna(age)", lambda d: d.x.fillna(d.age.astype(float))),
        ("age.fillna(55.5)", lambda d: d.age.astype(float).fillna(55.5)),
        ("I(x.isna())", lambda d: d.x.isna()),
        ("pd.notna(g)", lambda d: d.g.notna()),
        ("np.nan_to_num(x)", lambda d: d.x.fillna(0)),
        ("np.fmax(x, z)", lambda d: np.fmax(d.x, d.z)),
        ("imputed(x)", lambda d: d.x.fillna(0)),
        ("x.replace(np.nan, 9)", lambda d: d.x.fillna(9)),
        ("center(x).fillna(0)", lambda d: (d.x - d.x.mean()).fillna(0)),
        ("center(x.fillna(3))", lambda d: d.x.fillna(3) - d.x.fillna(3).mean()),
        ("np.where(x.isna(), z, x)", lambda d: d.x.fillna(d.z)),
        ("np.where(z > 0, x, 0)", lambda d: d.x.where(d.z > 0, 0)),
        ("I(~flag.fillna(False))", lambda d: d.flag != True),  # noqa: E712
        ("I(g.fillna('?') == '?')", lambda d: d.g.isna()),
        ("I(grade.fillna('?') == '?')", lambda d: d.g.isna()),
        ("g.str.contains('b', na=False)", lambda d: d.g.isin(["ab", "b c"])),
        ("I(x.isna() | (x > 0))", lambda d: ~(d.x <= 0)),
        ("I((x > 0) & (z > 0))", lambda d: (d.x.astype("Float64") > 0) & (d.z > 0)),
        # These do not handle missing values, although pandas would hide them as False.
        ("I(x > 0)", lambda d: d.x.astype("Float64") > 0),
        ("np.where(x > 0, 1, 0)", lambda d: d.x.astype("Float64") > 0),
        ("positive(x)", lambda d: d.x.astype("Float64") > 0),
        ("x.apply(lambda v: 1 if v > 0 else 0)", lambda d: d.x.astype("Float64") > 0),
        ("I(x.fillna(1) * (age > 60))", lambda d: d.x.fillna(1) * (d.age > 60)),
        ("I(x.fillna(1) + age.astype(int))", lambda d: d.x.fillna(1) + d.age),
        ("g.isin(['ab'])", lambda d: d.g.astype("string") == "ab"),
        # These set values to missing on purpose.
        ("z.where(z < 1)", lambda d: d.z.where(d.z < 1)),
        ("np.where(z < 1, z, np.nan)", lambda d: d.z.where(d.z < 1)),
        ("age.replace([33, 35], np.nan)", lambda d: d.age.mask(d.age.isin([33, 35]))),
        ("g.map({'ab': 1, 'b c': 2, 'Cd': np.nan})", lambda d: d.g.map({"ab": 1, "b c": 2})),
    ],
)
def test_a_row_is_missing_where_the_term_has_no_value(term, expected):
    expected = expected(HOLES).astype("Float64").to_numpy(float, na_value=np.nan)
    training = train(f"y ~ {term}", HOLES, {"imputed": imputed, "positive": lambda x: x > 0})
    assert training.rows.kept.tolist() == np.flatnonzero(~np.isnan(expected)).tolist()
    close(training.x.to_array()[:, 0], expected[training.rows.kept], 1e-12)
    close(on(training.design, HOLES)[:, 0], expected, 1e-12, equal_nan=True)
    for row in 0, 1, 7, 9, 11:
        close(on(training.design, HOLES[row : row + 1])[:, 0], expected[row : row + 1], 1e-12, equal_nan=True)


@pytest.mark.parametrize(
    "term",
    [
        "g.map({'ab': 1})",
        "pd.cut(z, [0, 9])",
        "np.log(z).fillna(x)",
        "np.log(z).replace(0, 1)",
        "np.sqrt(z).where(z < 9)",
    ],
)
def test_undefined_values_are_errors_not_missing_rows(term):
    with pytest.raises(ValueError, match="undefined in"):
        train(f"y ~ {term}", HOLES.assign(g=DATA["g"], z=HOLES["z"].mask(HOLES.index == 7, -1)))


@pytest.mark.parametrize(
    "convert",
    [
        *(sparse.csr_matrix, sparse.csc_array, sparse.coo_array, sparse.dok_array, sparse.lil_matrix),
        lambda x: sparse.csr_array(x.astype("int8")),
        lambda x: pd.DataFrame(x, columns=["x1", "x2", "x3"]).astype(pd.SparseDtype(float, 0.0)),
    ],
)
def test_sparse_predictors_are_their_dense_values(convert):
    x = np.random.default_rng(0).poisson(0.5, (N, 3)).astype(float)
    dense, res = MtCLM(DATA["y"], x).fit(l1=0.01), MtCLM(DATA["y"], convert(x)).fit(l1=0.01)
    close(res.model.exog, x, 0)
    close(res.predict(convert(x[:5])), dense.predict(x[:5]), 1e-12)
    close(res.evaluate(convert(x), DATA["y"]), dense.evaluate(), 1e-12)


def test_small_sparse_predictors_are_made_dense_once_and_large_ones_never():
    y = np.arange(4000) % 3
    assert peak_megabytes(lambda: from_arrays(y, sparse.csr_array((4000, 40_000)), ModelOptions())) < 16
    x = sparse.random_array((4000, 500), density=0.01, format="csr")
    assert peak_megabytes(lambda: from_arrays(y, x, ModelOptions())) < 1.25 * 16


def test_plain_dates_name_their_levels_without_a_time_of_day(df):
    df["day"] = [datetime.date(2021, month, 1) for month in np.resize([10, 2], len(df))]
    res = MtCLM.from_formula("y ~ C(day)", df).fit()
    assert res.model.exog_names == ["C(day)[T.2021-10-01]"]
    close(res.predict(df.assign(day=pd.to_datetime(df["day"]))), res.predict(), 0)
