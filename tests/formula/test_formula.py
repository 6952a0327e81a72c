import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

from mtclm_stats import DataWarning, MtCLM
from tests.helpers import clinic, close

DATA = clinic().assign(flag=lambda d: d["x"] > 0.3, grade=np.arange(240) % 3, z=np.cos(np.arange(240)))
ATOMS = [
    *(
        "age",
        "x",
        "z",
        "sex",
        "site",
        "flag",
        "C(grade)",
        "C(site, Sum)",
        "C(grade, Poly)",
        "C(site, Treatment('west'))",
        "Q('marker')",
    ),
    *(
        "np.log(marker)",
        "center(age)",
        "standardize(z)",
        "bs(x, df=4)",
        "cr(age, df=3)",
        "cc(z, df=3)",
        "I(x ** 2)",
        "I(age > 60)",
    ),
    "te(cr(x, df=3), cr(z, df=3), constraints='center')",
]
FORMULAS = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: st.tuples(inner, st.sampled_from("+++-*:/"), inner).map(lambda t: "({} {} {})".format(*t)),
    max_leaves=4,
)


def names(formula, data, **options):
    return MtCLM.from_formula(formula, data, **options).exog_names


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mtclm_stats.CollinearityWarning")
@settings(max_examples=120)
@given(st.lists(FORMULAS | st.just("(sex + x + site) ** 2"), min_size=1, max_size=4).map(" + ".join))
def test_the_design_is_patsys(right):
    expected = patsy.dmatrix(right, DATA, return_type="dataframe").drop(columns="Intercept")
    model = MtCLM.from_formula(f"y ~ {right}", DATA)
    assert model.exog_names == list(expected.columns)
    if model.exog_names:
        close(model.exog, expected, 1e-9)
        close(model._prepared.description.design.rows(DATA[7:12]).x.to_array(), expected[7:12], 1e-9)


def test_dot_is_every_other_column_but_the_weights(df):
    assert names("y ~ .", df.assign(w=1), weights="w") == [
        "sex[T.M]",
        "site[T.north]",
        "site[T.west]",
        "age",
        "marker",
        "x",
    ]
    df["id"] = [f"p{i}" for i in range(240)]
    assert names("y ~ . - id - site", df) == ["sex[T.M]", "age", "marker", "x"]
    assert names("y ~ (. - id - site - marker - age) ** 2", df) == ["sex[T.M]", "x", "x:sex[T.M]"]
    with pytest.raises(ValueError, match="- id"):
        names("y ~ .", df)
    with pytest.warns(DataWarning, match="- id"):
        names("y ~ .", df.assign(id=range(240)))


def test_five_thousand_terms_written_out():
    columns = [f"g{j}" for j in range(5000)]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 5000)), columns=columns)
    data = pd.concat([data, pd.Series([0, 1, 2] * 10, name="y")], axis=1)
    assert names("y ~ " + " + ".join(columns), data) == columns
    assert len(names("y ~ (" + " + ".join(columns) + ") - g7 + g1:g2", data)) == 5000


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "name",
    ["CA-125", "hla-g", "tumour size", "größe", "C", "Q", "class", "np", "µg", "a.b", "it's", "50%", "1"],
)
def test_awkward_names(df, name):
    data = df[["y", "site", "marker"]].rename(columns={"marker": name})
    expected = MtCLM.from_formula("y ~ site + marker", df).fit().predict(df)
    for right in ".", f'C(site) + Q("{name}")', f"site + `{name}`", f"site + np.exp(np.log(`{name}`))":
        close(MtCLM.from_formula(f"y ~ {right}", data).fit().predict(data), expected)
    assert names("y ~ . - site", data) == [name] == names(f"y ~ `{name}`", data)
    assert names(f'y ~ . - site - Q("{name}")', data) == []
    if name.isidentifier():
        assert names(f"y ~ C(site) + {name}", data)[-1] == name


@pytest.mark.parametrize("name", ["IL-1", "IL-x", "tumour size"])
def test_bare_ambiguous_names_suggest_quoting(df, name):
    with pytest.raises(ValueError, match=f"`{name}`"):
        names(f"y ~ age + {name}", df.assign(**{"IL": df["x"], name: df["marker"]}))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ markr", "Did you mean 'marker'"),
        ("y ~ np.log(markr)", "Did you mean 'marker'"),
        ("y ~ . - Site", "Did you mean 'site'"),
        ("Y ~ x", "Did you mean 'y'"),
        ("y ~ log(marker)", r"np\.log"),
        ("y ~ x +", "cannot be read"),
        ("y ~ np.log(x", "cannot be read"),
        ("y ~ `x", "cannot be read|neither a column"),
        ("y ~ x ~ age", "cannot be read|one outcome"),
        ("x + age", "one outcome"),
        ("y + x ~ age", "one outcome"),
        ("y ~ y + x", "also a predictor"),
        ("y ~ x ** 2", r"I\(x \*\* 2\)"),
        ("y ~ 2 * x", "not a term"),
        ("y ~ np.log(site)", "holds labels"),
        ("y ~ np.mean(x)", "one value"),
    ],
)
def test_formula_errors_name_the_remedy(df, formula, words):
    with pytest.raises(ValueError, match=words):
        names(formula, df)


def test_duplicate_columns(df):
    twice = pd.concat([df, df["age"]], axis=1)
    for attempt in (
        lambda: names("y ~ age", twice),
        lambda: MtCLM(df["y"], twice[["age"]]),
        lambda: MtCLM.from_formula("y ~ age", df).fit().predict(twice),
    ):
        with pytest.raises(ValueError, match="Duplicate.*'age'"):
            attempt()


def test_thresholds_take_the_intercepts_place(df):
    assert (
        names("y ~ 0 + site", df)
        == names("y ~ site - 1", df)
        == names("y ~ -1 + site", df)
        == ["site[T.north]", "site[T.west]"]
    )


@pytest.mark.parametrize("method", ["admm", "newton", "cvxpy"])
@pytest.mark.parametrize("penalty", [{}, {"l1": 0.1, "group": 0.1}])
def test_no_predictors(df, method, penalty):
    res = MtCLM.from_formula("y ~ 1", df).fit(method=method, **penalty)
    close(res.predict(df[:1]).iloc[0], df["y"].value_counts(normalize=True).sort_index(), 1e-7)
    close(res.llf, res.llnull)
    assert res.coef.empty and "Thresholds" in str(res.summary())


def test_one_and_two_diseased_levels_are_logistic_regressions(df):
    exog = sm.add_constant(df["x"])
    one = MtCLM.from_formula("np.minimum(y, 1) ~ x", df).fit()
    close([-one.thresholds.iloc[0], *one.coef.loc["x"]], [*sm.Logit(df["y"] > 0, exog).fit(disp=0).params, 0])
    two, ill = MtCLM.from_formula("np.minimum(y, 2) ~ x", df).fit(), df["y"] > 0
    close(
        [-two.thresholds.iloc[1], two.coef.loc["x", "severity"]],
        sm.Logit(df["y"][ill] > 1, exog[ill]).fit(disp=0).params,
    )


def test_predictors_come_from_the_data_alone(df):
    age, cutoff = df["age"].to_numpy(), 60  # noqa: F841
    for right in "age", "np.log(age)", "I(x * age)":
        with pytest.raises(ValueError, match="'age', which is not a column"):
            MtCLM.from_formula(f"y ~ {right}", df.drop(columns="age"))
    res = MtCLM.from_formula("y ~ I(age - cutoff)", df).fit()
    close(res.model.exog[:, 0], age - 60)
    with pytest.raises(ValueError, match="lack the column 'age'"):
        res.predict(df.drop(columns="age"))


@pytest.mark.parametrize("term", ["I(x - x.mean())", "I(x / np.max(x))", "pd.qcut(x, 3, labels=False)"])
def test_terms_that_depend_on_other_rows_fit_but_refuse_new_rows(df, term):
    res = MtCLM.from_formula(f"y ~ {term}", df).fit()
    assert len(res.predict()) == 240
    with pytest.raises(ValueError, match="depends on the other rows"):
        res.predict(df[:5])


def test_designs_past_the_limits_are_refused(monkeypatch):
    monkeypatch.setattr("mtclm_stats.core.memory.memory_limit", lambda: 16e9)
    n = np.arange(4000)
    data = pd.DataFrame({"y": n % 3, "a": n % 1000, "b": n // 4, "c": n})
    for right, words in ("C(a):C(b)", "limit here is 16.0 GB"), ("C(c)", "4,000 levels"):
        with pytest.raises(ValueError, match=words):
            names(f"y ~ {right}", data)
    with pytest.raises(ValueError, match="terms; the limit"):
        names("y ~ . ** 3", pd.DataFrame(np.eye(400)).add_prefix("v").rename(columns={"v0": "y"}))
