"""Right sides of their own, offsets and unstaged rows."""

import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mtclm_stats import DataWarning
from mtclm_stats.design.inputs import ModelOptions, from_arrays, from_formula
from mtclm_stats.design.task_formulas import TaskFormula
from tests.design.helpers import document, read
from tests.helpers import clinic, close


def request(severity=None, **options):
    return ModelOptions(sides=(TaskFormula("screening"), TaskFormula("severity", severity, slice(1, None))), **options)


def train(formula, data, severity=None, **options):
    return from_formula(formula, data, {}, request(severity, **options))


def used(training, side):
    return [name for name, use in zip(training.design.names, training.design.uses[:, side]) if use]


def reopened(training):
    return read(document(training))


@pytest.fixture
def ill(df):
    return df.assign(size=np.exp(df["x"]).where(df["y"] > 0))


RIGHTS = st.lists(
    st.sampled_from(["age", "x", "sex", "site", "x:site", "sex:site", "C(site, Diff)", "x:C(site, Diff)",
                     "x:C(site, Poly)", "C(site, Poly)", "np.log(marker)"]),
    min_size=1, max_size=4, unique=True,
).map(" + ".join)  # fmt: skip


@pytest.mark.slow
@given(RIGHTS, RIGHTS)
def test_each_side_is_coded_as_patsy_codes_it_alone(main, own):
    data = clinic()
    training = train(f"y ~ {main}", data, own)
    design = training.design
    for k, right in enumerate([main, own]):
        expected = patsy.dmatrix(right, data, return_type="dataframe").drop(columns="Intercept")
        got = pd.DataFrame(training.x.to_array(), columns=design.names).loc[:, design.uses[:, k]]
        got.columns = got.columns.str.removesuffix(" (severity)")
        assert sorted(got.columns) == sorted(expected.columns)
        close(got[expected.columns], expected, 1e-12)
    assert design.index.is_unique and design.uses.any(axis=1).all()
    close(reopened(training)[0].rows(training.variables()).x.to_array(), training.x.to_array(), 0)


def test_one_name_with_two_meanings_is_told_apart(df):
    training = train("y ~ x + x:C(site, Diff)", df, "x:C(site, Diff)")
    assert "x:C(site, Diff)[D.east] (severity)" in used(training, 1)
    assert "x:C(site, Diff)[D.east]" in used(training, 0)
    assert train("y ~ age:x", df, "x:age").design.uses.tolist() == [[True, True]]


def test_a_severity_column_is_needed_among_the_staged_only(ill):
    ill.loc[ill.index[ill["y"] == 2][:2], "size"] = np.nan
    ill.loc[ill.index[ill["y"] == 0][:3], "size"] = [0, np.inf, 2]
    training = train("y ~ age", ill, "age + center(np.log(size)) + size")
    assert training.rows.dropped_by_level == {2: 2} and training.rows.missing == {"size": 2}
    kept = ill.loc[training.rows.index]
    logs = np.log(kept["size"].where(kept["size"].between(1e-9, 1e9)))
    close(training.x.to_array()[:, 1], logs - logs[kept["y"] > 0].mean(), equal_nan=True)
    assert training.design_rows.complete.tolist() == [[True, known] for known in logs.notna()]
    again = training.design.rows(training.variables(), training.seen)
    close(again.x.to_array(), training.x.to_array(), 0, equal_nan=True)
    assert (again.complete == training.design_rows.complete).all()
    ill.loc[ill.index[ill["y"] == 1][0], "size"] = 0
    with pytest.raises(ValueError, match="infinite or undefined in 1 of"):
        train("y ~ age", ill, "np.log(size)")


def test_levels_knots_and_types_are_learnt_on_the_tasks_rows(df):
    df["grade"] = np.where(df["y"] == 0, "benign", np.where(df["x"] > 0, "high", "low"))
    df["size"] = df["marker"].astype(object).where(df["y"] > 0, "n/a")
    training, diseased = train("y ~ 1", df, "grade + bs(age, 4) + size"), df["y"] > 0
    expected = patsy.dmatrix("grade + bs(age, 4) + marker", df[diseased])
    close(training.x.to_array()[diseased], np.asarray(expected)[:, 1:], 1e-12)
    inside = df["age"].between(df["age"][diseased].min(), df["age"][diseased].max())
    assert (np.isnan(training.x.to_array()[:, 1]) == ~inside).all() and np.isnan(
        training.x.to_array()[~diseased][:, [0, 5]]
    ).all()


def test_new_rows_say_which_sides_they_serve(ill):
    design = train("y ~ age", ill, "np.log(size)").design
    new = pd.DataFrame({"age": [50, 60, np.nan, 70], "size": [1, np.nan, 2, 0]})
    with pytest.warns(DataWarning, match=r"np.log\(size\) is infinite") as caught:
        rows = design.rows(new)
    assert len(caught) == 1 and rows.offsets is None
    assert rows.complete.tolist() == [[True, True], [True, False], [False, True], [True, False]]
    close(rows.x.to_array(), [[50, 0], [60, np.nan], [np.nan, np.log(2)], [70, np.nan]], equal_nan=True)
    with pytest.raises(ValueError, match="infinite or undefined in 1 of"):
        design.rows(new, np.ones((4, 2), dtype=bool))
    assert design.rows(new[["age"]]).complete[:, 1].sum() == 0
    with pytest.warns(DataWarning, match="lack the column 'size'"):
        design.rows(new[["age"]], np.ones((4, 2), dtype=bool))
    with pytest.raises(ValueError, match="lack the column 'age'"):
        design.rows(new[["size"]])


def test_dot_leaves_out_offsets_and_columns_that_only_the_diseased_have(ill):
    data = ill[["y", "age", "x", "size", "marker"]]
    training = train("y ~ . + offset(np.log(marker))", data, "age + size")
    assert used(training, 0) == ["age", "x"] and used(training, 1) == ["age", "size"]
    both = train("y ~ .", data, ". - x")
    assert used(both, 0) == ["age", "x", "marker"] and used(both, 1) == ["age", "marker", "size"]
    assert "marker" in used(train("y ~ . + offset(marker)", data, "marker + size"), 0)
    for severity in ["age", "size"], "~ age + size":
        arrays = from_arrays(data["y"], data[["age", "x", "size"]], request(severity))
        close(arrays.x.to_array(), training.x.to_array(), 0, equal_nan=True)
        assert arrays.design.formulas == {"severity": "age + size"}


def test_offsets_belong_to_their_side_and_add_up(ill):
    training = train("y ~ age + offset(x) + offset(2 * `marker`)", ill, "age")
    close(training.offsets, np.column_stack([ill["x"] + 2 * ill["marker"], np.zeros(240)]))
    assert training.design.has_offset == (True, False) and training.design.names == ["age"]
    close(reopened(training)[0].rows(ill).offsets, training.offsets, 0)
    close(train("y ~ x + offset(x) + offset(`x`)", ill).offsets, ill[["x", "x"]])
    own = train("y ~ age", ill, "offset(size)")
    close(own.offsets[:, 1], ill["size"], equal_nan=True)
    assert own.design.offset_names == ((), ("size",)) and len(own.x.to_array()) == 240
    assert own.design.roles["size"].in_offset and own.design.roles["size"].sides == (False, True)


@pytest.mark.parametrize(
    ("formula", "severity", "words"),
    [
        ("y ~ age * offset(x)", None, "cannot enter an interaction"),
        ("y ~ age - offset(x)", None, "any sign or arithmetic inside"),
        ("y ~ offset(site)", None, "one number per row"),
        ("y ~ offset(x, age)", None, "one column or expression"),
        ("y ~ age", "y ~ x", "right side alone"),
        ("y ~ age", "", "right side alone"),
        ("y ~ age", "y + x", "also a predictor"),
        ("y ~ age", "markr", "Did you mean 'marker'"),
        ("y ~ age", 3, "must be text"),
    ],
)
def test_bad_sides(df, formula, severity, words):
    with pytest.raises(ValueError, match=words):
        train(formula, df, severity)


@pytest.mark.parametrize(
    ("convert", "options"),
    [
        (lambda y: y, {}),
        (lambda y: y.astype(str), {}),
        (lambda y: y, {"levels": [0, 1, 2, 3]}),
        (lambda y: y, {"levels": [0, 1, "unknown", 2, 3]}),
        (lambda y: pd.Categorical(y, [0, 1, 2, 3, "unknown"], ordered=True), {}),
    ],
)
def test_unstaged_rows_serve_only_the_side_that_sees_all(ill, convert, options):
    unknown = (ill["y"] > 0) & (ill.index % 4 == 0)
    data = ill.assign(y=convert(ill["y"].astype(object).mask(unknown, "unknown")), size=ill["size"].mask(unknown))
    training = train("y ~ age", data, "size", unstaged="Unknown", **options)
    assert training.levels.tolist() == ill["y"].mask(unknown, 4).tolist()
    assert training.seen[unknown].tolist() == [[True, False]] * unknown.sum()
    outcome = training.outcome
    assert (len(outcome.labels), outcome.unstaged, outcome.n_unstaged) == (4, ("unknown",), unknown.sum())
    assert sum(outcome.counts) == (~unknown).sum() and reopened(training)[1] == outcome
    assert training.take(np.arange(100)).outcome.n_unstaged == unknown[:100].sum()


@pytest.mark.parametrize(
    ("unstaged", "words"),
    [(9, "unstaged has 9"), (0, "healthy level"), (np.nan, "must name labels"), ([1, 2, 3], "All the diseased")],
)
def test_bad_unstaged(df, unstaged, words):
    with pytest.raises(ValueError, match=words):
        train("y ~ age", df, unstaged=unstaged)


def test_variables_keep_their_types_and_say_how_they_enter(df):
    df["visits"] = np.arange(240) % 5
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        training = train("y ~ visits + age + I(age > 60) + site:x", df)
    pd.testing.assert_frame_equal(training.variables(), df[list(training.design.roles)], check_dtype=False)
    assert training.variables()["visits"].dtype == np.int64
    design, age = training.design, training.design.roles["age"]
    assert [design.terms[t].name for t in age.terms] == ["I(age > 60)", "age"]
    assert [design.factors[i].name for i in age.categorical] == ["I(age > 60)"]
    assert (age.kind, design.roles["site"].kind) == ("number", "factor")
