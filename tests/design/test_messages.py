"""What was lost is reported, and R's spellings are translated."""

import io

import numpy as np
import pandas as pd
import patsy
import pytest

from mtclm_stats import DataWarning
from tests.design.helpers import on, reopened, train
from tests.helpers import close


@pytest.mark.parametrize(
    ("right", "advice"),
    [
        ("I(age^2)", "I(x ** 2)"),
        ("visits^2", "I(x ** 2)"),
        ("(age + x)^2", "(a + b) ** 2"),
        ("factor(site)", "C(x)"),
        ("as.factor(site)", "C(x)"),
        ("ordered(site)", "C(x, Poly)"),
        ("relevel(site, ref='west')", "Treatment("),
        ("C(site, contr.sum)", "C(x, Sum)"),
        ("ns(x, 3)", "cr("),
        ("splines::ns(x, 3)", "cr("),
        ("pspline(x)", "s(x)"),
        ("x + (1 + x|site)", "cluster"),
        ("x + (1 + x | visits)", "cluster"),
        ("x + (1 || site)", "cluster"),
        ("x + cluster(site)", "cov_type"),
        ("log(marker)", "np.log"),
        ("np.log(marker, 2)", "np.log2"),
        ("as.numeric(site)", "astype(float)"),
        ("is.na(x)", "x.isna()"),
        ("ifelse(x > 0, 1, 0)", "np.where"),
        ("cut(age, c(0, 50, 99))", "pd.cut"),
        ("bs(age, knots=c(50, 60))", "[1, 2]"),
        ("max(x, 0)", "np.maximum"),
        ("site.dt.year", "parse_dates"),
        ("pmin(x, 1)", "np.minimum"),
        ("I(site %in% c('east'))", "x.isin("),
        ("I(site in ['east'])", "x.isin("),
        ("I(!(x > 0))", "~"),
        ("I(x > 0 && age > 50)", "(a > 1) & (b > 2)"),
        ("I(x > 0 and age > 50)", "each condition in brackets"),
        ("I(x > 0 & age > 50)", "each condition in brackets"),
        ("I(age > 50 & visits)", "each condition in brackets"),
        ("I(visits | age > 50)", "each condition in brackets"),
        ("I(40 < age < 60)", "each condition in brackets"),
        ("poly(age, 2, raw=TRUE)", "write True"),
        ("data$age", "without data$"),
        ("np.log(Sepal.Length)", "`Sepal.Length`"),
        ("I(2 * offset(x))", "term of its own"),
        ("bs(x, df=30, degree=25)", "from 0 to 19"),
        ("cr(x, df=10**9)", "to 1000"),
        ("cr(x, df=2)", "from 3 to"),
        ("poly(visits, 5)", "distinct values, which is 5"),
        ("poly(x, age, degree=2)", "takes one column"),
    ],
)
def test_errors_give_the_python_spelling(df, right, advice):
    with pytest.raises(ValueError) as caught:
        train(f"y ~ {right}", df.assign(visits=np.arange(240) % 5, **{"Sepal.Length": df["marker"]}))
    assert advice in str(caught.value)


def test_adding_conditions_warns_that_it_does_not_count(df):
    with pytest.warns(DataWarning, match="means 'or'"):
        train("y ~ I((x > 0) + (age > 60))", df)
    assert set(train("y ~ I(1 * (x > 0) + (age > 60))", df).x.to_array()[:, 0]) == {0, 1, 2}


def test_poly_is_rs():
    # R: predict(poly(c(1, 2, 4, 8, 9, 15), 3), c(2, 20))
    expected = [[-0.3837612894401, 0.1810477288544, 0.1783043482901], [1.15128386832, 2.462682471346, 9.042178285032]]
    training = train("y ~ poly(x, 3)", pd.DataFrame({"x": [1, 2, 4, 8, 9, 15], "y": [0, 1, 2] * 2}))
    close(on(reopened(training), {"x": [2, 20]}), expected, 1e-11)


def test_poly_is_orthonormal_over_repeated_rows_and_has_raw_powers(df):
    weights = np.arange(240) % 3 + 1
    x = train("y ~ poly(age + 1e6, 6)", df, weights=weights).x.to_array()
    close(x.T @ (weights[:, None] * x), np.eye(6), 1e-8)
    close(weights @ x, 0, 1e-7)
    close(
        reopened(train("y ~ poly(x, 2, raw=True)", df)).rows(df).x.to_array(), np.column_stack([df["x"], df["x"] ** 2])
    )


@pytest.mark.parametrize(
    "term",
    [
        *("bs(x, knots=[0, 1], degree=1)", "bs(x, 5, include_intercept=True, lower_bound=-9, upper_bound=9)"),
        *("bs(x, df=3, degree=0)", "bs(x, df=21, degree=19)", "bs(x.round(), df=8)", "cr(x, knots=[1, -1, 0])"),
        *(
            "cr(x, 3)",
            "cr(x, 2, constraints='center')",
            "cc(x, 4, lower_bound=-1, upper_bound=1, constraints='center')",
        ),
        *("cr(x, 3, constraints=[1, 2, 3, 4])", "te(cr(x, 3), cc(age, 3))", "standardize(x, ddof=1)"),
    ],
)
def test_spline_options_are_patsys(df, term):
    training = train(f"y ~ {term}", df)
    close(training.x.to_array(), np.asarray(patsy.dmatrix(term, df))[:, 1:], 1e-9)
    close(on(reopened(training), df[:5]), training.x.to_array()[:5], 1e-12)


def test_the_scale_of_sampling_weights_changes_no_column(df):
    formula, weights = "y ~ poly(age, 2) + bs(x, 5) + standardize(marker, ddof=1)", np.arange(240) % 5 + 1
    first, second = (train(formula, df, weights=own, weight_type="sampling") for own in (weights, weights / 7))
    close(first.x.to_array(), second.x.to_array(), 1e-12)


def test_dropped_rows_are_counted_by_level(df):
    severe, healthy = df.index[df["y"] == 3], df.index[df["y"] == 0]
    df.loc[[*severe[:2], *healthy[:5]], "x"] = np.nan
    assert train("y ~ x", df).rows.dropped_by_level == {0: 5, 3: 2}
    df.loc[severe[:12], "x"] = np.nan
    with pytest.warns(DataWarning, match=rf"17 of 240 rows.*'x' \(17\).*level 3 loses 12 of {severe.size}\b"):
        train("y ~ x", df)


def test_an_outcome_expression_cannot_lose_a_level_unnoticed(df):
    df["y"] = df["y"].mask(df.index < 4, 7)
    with pytest.warns(DataWarning, match="undefined in 4 rows, where 'y' is 7"):
        assert len(train("y.map({0: 0, 1: 1, 2: 1, 3: 2}) ~ x", df).x.to_array()) == 236


def test_a_column_of_the_diseased_in_the_main_side_points_to_their_own(df):
    with pytest.raises(ValueError, match="only diseased.*own right side"):
        train("y ~ size", df.assign(size=df["x"].where(df["y"] > 0)))


def test_a_table_of_counts_loses_what_its_rows_would(df):
    first = df.index[df["y"] == 2][0]
    with pytest.warns(DataWarning, match="level 2 loses 50 of"):
        train("y ~ x", df.assign(x=df["x"].mask(df.index == first)), weights=np.where(df.index == first, 50, 1))


def test_the_safe_remedy_comes_first_and_the_healthy_level_is_named(df):
    words = ["None", "mild", "moderate", "severe"]
    text = df.assign(y=np.array(words)[df["y"]]).to_csv()
    with pytest.raises(ValueError, match="healthy level 'None'.*keep_default_na.*Only if.*fillna"):
        train("y ~ x", pd.read_csv(io.StringIO(text)), levels=words)
    data = pd.read_csv(io.StringIO(text), keep_default_na=False, na_values=[""])
    with pytest.raises(ValueError, match="no rows with the healthy level 0.*levels="):
        train("y ~ x", data)
    with pytest.raises(ValueError, match="taken as healthy is 'None'"):
        train("y ~ x", data, healthy_level="None")
    with pytest.raises(ValueError, match="only healthy rows in 'y', whose healthy level is 'None'"):
        train("y ~ x", data[data["y"] == "None"], levels=words)
