"""A row's prediction never depends on the other rows."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mtclm_stats.design.inputs import ModelOptions, from_formula
from mtclm_stats.design.outcome import outcome_values
from mtclm_stats.design.task_formulas import TaskFormula
from tests.design.helpers import document, on, read, reopened, train
from tests.helpers import close

rng = np.random.default_rng(0)
N = 400
DATA = pd.DataFrame(
    {
        "y": np.arange(N) % 3,
        "x": rng.normal(size=N),
        "year": rng.integers(2015, 2021, N),
        "g": rng.choice(list("abcd"), N, p=[0.4, 0.3, 0.29, 0.01]),
    }
)
OWN = {
    "since": lambda x: x - x.min(),
    "winsorised": lambda x: x.clip(upper=x.quantile(0.998)),
    "outlying": lambda x: np.abs(x - x.mean()) > 3 * x.std(),
    "lumped": lambda g: g.where(g.map(g.value_counts(normalize=True)) > 0.05, "other"),
    "dummies": pd.get_dummies,
    "squash": lambda x: x / (1 + np.abs(x)),
    "squeezed": lambda x: np.squeeze(np.asarray(x)),
    "capped": lambda x: x / max(x.max(), 100),
}


@pytest.mark.parametrize(
    "term",
    [
        *("I(year - year.min())", "I(year / np.max(year))", "I(year - min(year))", "pd.cut(year, 3, labels=False)"),
        *("x.fillna(x.mean())", "x.rank()", "x.cumsum()", "I(x - x[0])", "I(x[::-1])", "np.isin(year, year + 1)"),
        *("x.groupby(g).transform('mean')", "g.map(g.value_counts())", "g.astype('category').cat.codes"),
        *("pd.Categorical(g).codes", "I(x + np.arange(len(x)))", "I(x * len(x))", "x.map(lambda v: v - x.min())"),
        *("since(year)", "winsorised(x)", "outlying(x)", "lumped(g)", "dummies(g)", "center(since(year))"),
    ],
)
def test_terms_that_mix_rows_fit_but_refuse_new_rows(term):
    training = train(f"y ~ {term}", DATA, OWN)
    assert len(training.x.to_array()) == N
    for new in DATA[:1], DATA:
        with pytest.raises(ValueError, match="depends on the other rows"):
            on(training.design, new)


@pytest.mark.parametrize(
    "term",
    [
        *("squash(x)", "x.apply(lambda v: v * v)", "C(year.astype('category'))", "I(x * np.ones(len(x)))"),
        *(
            "np.max([x, year - 2017], axis=0)",
            "I([v * 2 for v in x])",
            "C(x.abs().round().astype(str))",
            "x.map(squash)",
        ),
    ],
)
def test_other_code_that_works_row_by_row_is_trusted(term):
    training = train(f"y ~ {term}", DATA, OWN)
    design = pickle.loads(pickle.dumps(training.design))
    close(on(design, DATA[5:9]), training.x.to_array()[5:9], 1e-12)
    close(on(design, DATA[5:6]), training.x.to_array()[5:6], 1e-12)


def test_a_function_that_fails_on_a_lone_row_still_serves_batches():
    close(on(train("y ~ squeezed(x)", DATA, OWN).design, DATA[:3])[:, 0], DATA["x"][:3])


def test_dependence_that_only_new_rows_reveal_is_caught_also_after_loading():
    training = train("y ~ capped(x)", DATA, OWN)
    for design in training.design, reopened(training, OWN):
        close(on(design, {"x": [1, 2]}), [[0.01], [0.02]])
        with pytest.raises(ValueError, match="depends on the other rows"):
            on(design, {"x": [1, 200]})
    with pytest.raises(ValueError, match="depends on the other rows"):
        on(reopened(training, {"capped": OWN["since"]}), DATA)
    with pytest.raises(ValueError, match="depends on the other rows"):
        on(reopened(train("y ~ since(x)", DATA, OWN), OWN), DATA[:1])


def test_a_function_whose_surroundings_change_is_caught():
    settings = {"cut": 0}
    design = train("y ~ above(x)", DATA, {"above": lambda x: x - settings["cut"]}).design
    settings["cut"] = 1
    with pytest.raises(ValueError, match="no longer gives"):
        on(design, DATA[:1])


def test_a_fractional_row_cannot_change_how_the_others_are_written():
    design = train("y ~ I(year.astype(str) == '2017')", DATA).design
    close(on(design, {"year": [2017.0, np.nan]}), [[1], [np.nan]], equal_nan=True)
    with pytest.raises(ValueError, match="depends on the other rows"):
        on(design, {"year": [2017, 2017.5]})


@pytest.mark.parametrize("code", ["a.fillna(b)", "a.clip(upper=b)", "np.where(a > 0, a, b * 1)", "a.where(a < 9, b)"])
def test_another_row_cannot_change_a_rows_precision(code):
    data = DATA.assign(a=np.float32([5.6, 5.7, 5.8, 5.9] * 100), b=DATA["x"] + 99)
    design = train(f"y ~ I({code} >= 5.7)", data).design
    new = pd.DataFrame({"a": [5.7, np.nan, 1e3, 5.7], "b": [9.1, 9.1, 9.1, np.nan]})
    assert np.isfinite(on(design, new)[0]).all()
    close([on(design, new[row : row + 1])[0] for row in range(4)], on(design, new), 0, equal_nan=True)


def test_dates_in_text_are_not_read_by_the_first_rows_format():
    data = DATA.assign(seen=np.where(DATA["x"] > 0, "13/02/2021", "01/03/2021"))
    with pytest.raises(ValueError, match="format"):
        train("y ~ pd.to_datetime(seen).dt.month", data)
    design = reopened(train("y ~ pd.to_datetime(seen, format='%d/%m/%Y').dt.month", data))
    close(on(design, {"seen": "01/03/2021"}), [[3]])


def test_the_training_values_of_a_refusing_factor_are_kept():
    training = train("y ~ g + I(x > x.median())", DATA).take(np.array([3, 1, 4]), np.ones(3))
    assert training.factor_values(1).tolist() == (DATA["x"] > DATA["x"].median())[[3, 1, 4]].tolist()
    assert training.factor_values(0).tolist() == ["abcd".index(g) for g in DATA["g"][[3, 1, 4]]]


def test_the_outcome_is_guarded_too():
    for left in "pd.qcut(x, 4, labels=False)", "I(x > x.median())", "I(since(year) > 2)":
        outcome = train(f"{left} ~ y", DATA, OWN).outcome
        with pytest.raises(ValueError, match="depends on the other rows.*endog="):
            outcome_values(outcome.source, DATA[:50])
    for left in "pd.cut(x, [-9, 0, 1, 9])", "I(center(x) > 0)", "I(year == 2017)":
        training = train(f"{left} ~ y", DATA)
        outcome = read(document(training))[1]
        new = DATA[:50].astype({"year": str})
        assert outcome.encode(outcome_values(outcome.source, new)).tolist() == training.levels[:50].tolist()


def test_a_row_that_raises_costs_no_other_row_its_value():
    def picky(x):
        if (x > 5).any():
            raise ValueError("too large")
        return x

    request = ModelOptions(sides=(TaskFormula("a"), TaskFormula("b", "picky(x)", slice(1, None))))
    design = from_formula("y ~ 1", DATA, {"picky": picky}, request).design
    close(
        design.rows(pd.DataFrame({"x": [1, 2, 9, 3, 4]}), [True, False]).x.to_array()[:, 0],
        [1, 2, np.nan, 3, 4],
        equal_nan=True,
    )


def test_a_users_stateful_transform_remembers_the_training_rows():
    class Since:
        def memorize_chunk(self, x):
            self.first = int(x.min())

        def memorize_finish(self):
            pass

        def transform(self, x):
            return x - self.first

    own = {"since": patsy.stateful_transform(Since)}
    close(on(reopened(train("y ~ since(year)", DATA, own), own), {"year": [2018, 2019]}), [[3], [4]])


CODE = st.recursive(
    st.sampled_from(["x", "year", "k", "single"]),
    lambda inner: st.tuples(
        st.sampled_from(
            [
                *("({} + {})", "({} * {})", "np.fmax({}, {})", "({}).fillna({})", "({}).clip(upper={})"),
                *("({0}).where(({0} > 0) | ({1} > 1), 2.5)", "({}).mask({} > 0)", "({}).replace(1, 0.5)"),
                *("center({})", "({}).round()", "({}).isna().astype(int)", "({}).isin([1, 2]).astype(int)"),
                *("({}).astype(str).str.len()", "(({}) >= 5.7).astype(int)"),
            ]
        ),
        inner,
        inner,
    ).map(lambda parts: parts[0].format(*parts[1:])),
    max_leaves=5,
)


@pytest.mark.filterwarnings("ignore::mtclm_stats.DataWarning")
@settings(max_examples=80)
@given(CODE)
@pytest.mark.slow
def test_whatever_is_accepted_gives_each_row_its_value_alone(code):
    data = DATA[:40].assign(x=DATA["x"][:40].mask(DATA.index[:40] % 5 == 0), k=pd.array([0, 1, None, 2] * 10))
    data["single"] = np.float32([5.7, 5.6, 5.7, np.nan, 1] * 8)
    try:
        training = train(f"y ~ I({code})", data)
        together = on(training.design, data)
    except ValueError as error:
        # A centre moves when rows are dropped, and can thereby decide that further rows have no value.
        circular = "center" in code and "undefined" in str(error)
        assert circular or any(words in str(error) for words in ("depends on the other rows", "No rows", "only"))
        return
    close(together[training.rows.kept], training.x.to_array(), 0)
    close(
        np.vstack([on(training.design, data[row : row + 1]) for row in range(12)]), together[:12], 1e-9, equal_nan=True
    )
