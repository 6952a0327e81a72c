from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mtclm_stats import CollinearityWarning, DataWarning, MtCLM
from tests.helpers import clinic, close

FORMULA = "y ~ age + np.log(marker) + sex + site"


def fit(data, formula=FORMULA, penalty=None, **options):
    return MtCLM.from_formula(formula, data, **options).fit(**penalty or {})


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.astype({"sex": "category", "site": pd.CategoricalDtype(["centre", "east", "north", "west"])}),
        lambda d: pl.DataFrame({name: [None if pd.isna(v) else v for v in column] for name, column in d.items()}),
        lambda d: d.to_dict("list"),
    ],
)
def test_every_container_gives_the_plain_fit(df, convert):
    df = df.assign(age=df["age"].round(), flag=(df["x"] > 0).astype(object))
    for row, column in enumerate(["y", "age", "marker", "sex", "flag"]):
        df[column] = df[column].mask(df.index == row)
    expected = fit(df.dropna().astype({"flag": bool}), FORMULA + " + flag")
    res = fit(convert(df), FORMULA + " + flag")
    assert res.model.exog_names == expected.model.exog_names
    close(res.params, expected.params)
    close(res.predict(convert(df)), expected.predict(df), equal_nan=True)
    assert list(np.flatnonzero(expected.predict(df).isna().any(axis=1))) == [1, 2, 3, 4]


@pytest.mark.parametrize("convert", [repr, lambda value: f" {value!r} ", Decimal])
def test_numbers_in_text_are_numbers(df, convert):
    text = df.assign(age=df["age"].map(convert), marker=df["marker"].map(convert))
    close(fit(text).params, fit(df).params)
    close(fit(df).predict(text), fit(df).predict(df))
    close(MtCLM(df["y"], text[["age"]]).fit().params, fit(df, "y ~ age").params)


@pytest.mark.parametrize("value", ["<0.01", "n/a", "1,5"])
def test_stray_text_among_numbers_is_quoted(df, value):
    bad = df.assign(age=(df["age"] > 60).astype(int).astype(str).mask(df.index % 4 == 0, value))
    for attempt in (
        lambda: fit(bad),
        lambda: MtCLM(bad["y"], bad[["age"]]),
        lambda: fit(df).predict(bad),
        lambda: fit(df).evaluate(bad),
    ):
        with pytest.raises(ValueError, match=f"'age'.*'{value}'"):
            attempt()
    assert len(fit(bad, "y ~ C(age)").coef) == 2


def test_a_whole_column_of_decimal_commas_is_not_a_factor(df):
    with pytest.raises(ValueError, match="decimal commas"):
        fit(df.assign(age=[f"{value:.1f}".replace(".", ",") for value in df["age"]]))


def test_mixed_zeros_are_one_label_and_numerals_keep_their_spelling(df):
    df["gene"] = pd.Series([0, "0", "R175H", 0.0] * 60, dtype=object)
    assert fit(df, "y ~ C(gene)").model.exog_names == ["C(gene)[T.R175H]"]
    close(fit(df, "y ~ I(gene != '0')").model.exog[:, 0], [0, 0, 1, 0] * 60)
    assert fit(df.assign(code=["01", "02"] * 120), "y ~ C(code)").model.exog_names == ["C(code)[T.02]"]
    with pytest.raises(ValueError, match="compares 'age' with text"):
        fit(df, "y ~ I(age != '0')")


def test_labels_that_differ_in_case_or_spaces_warn(df):
    df.loc[::3, "sex"] = "f "
    with pytest.warns(DataWarning, match="'F', 'f '"):
        MtCLM.from_formula(FORMULA, df)


def test_dates_and_small_integers(df):
    with pytest.raises(ValueError, match="'seen'.*days since"):
        fit(df.assign(seen=pd.date_range("2020-01-01", periods=240)), "y ~ seen")
    small = df.assign(age=df["age"].astype("int8"))
    close(MtCLM.from_formula("y ~ I(age ** 2)", small).exog[:, 0], small["age"].astype(float) ** 2)


@pytest.mark.parametrize("term", ["standardize(age)", "bs(age, 4)", "cr(age, 3, constraints='center')"])
def test_incomplete_rows_go_before_transforms_learn(df, term):
    df.loc[:3, "age"] = np.nan
    df.loc[4:6, ["age", "x"]] = 500, np.nan
    res = fit(df, f"y ~ {term} + x")
    close(res.params, fit(df.dropna(), f"y ~ {term} + x").params)
    assert "7 missing" in str(res.summary()) and res.nobs == 233
    with pytest.raises(ValueError, match=r"7 of 240 rows.*'age' \(4\)"):
        fit(df, f"y ~ {term} + x", missing="raise")


def test_dropping_many_rows_names_the_culprit(df):
    with pytest.warns(DataWarning, match=r"120 of 240.*'marker' \(120\)"):
        fit(df.assign(marker=df["marker"].mask(df.index % 2 == 0)))


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("np.log(marker)", 0),
        ("np.log(marker)", -1),
        ("marker", np.inf),
        ("center(np.log(marker))", 0),
        ("bs(marker, 4)", np.inf),
    ],
)
def test_values_that_are_not_finite_are_errors(df, term, value):
    bad = df.assign(marker=df["marker"].mask(df.index < 3, value))
    for attempt in (lambda: fit(bad, f"y ~ {term}"), lambda: fit(df, f"y ~ {term}").predict(bad)):
        with pytest.raises(ValueError, match="marker.* in 3 of 240 rows"):
            attempt()


def test_one_row_mask_serves_subset_weights_and_groups(df):
    df = df.assign(w=np.arange(240) % 3, family=np.arange(240) // 4).set_axis([0, 1] * 120)
    df.iloc[10:20, 0] = np.nan
    chosen = df["x"] > -1
    clean = df[chosen & df["age"].notna() & (df["w"] > 0)].reset_index(drop=True)
    expected = MtCLM.from_formula(FORMULA, clean, weights="w")
    for weights, groups in (
        ("w", "family"),
        (df["w"], df["family"]),
        (df["w"].to_numpy(), clean["family"].to_numpy()),
    ):
        model = MtCLM.from_formula(FORMULA, df, subset=chosen, weights=weights)
        close(
            model.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse,
            expected.fit(cov_type="cluster", cov_kwds={"groups": "family"}).bse,
        )


def test_series_are_matched_by_index(df):
    weights = pd.Series(np.arange(240) % 3 + 1)
    close(
        MtCLM(df["y"][::-1], df[["age"]], weights=weights[::-1]).fit().params,
        fit(df, "y ~ age", weights=weights).params,
    )
    close(fit(df, subset=df.index[50:]).params, fit(df[50:]).params)
    with pytest.raises(ValueError, match="index of endog"):
        MtCLM(df["y"].set_axis(range(1, 241)), df[["age"]])


@pytest.mark.parametrize(
    ("weights", "words"),
    [([-1] + [1] * 239, "negative"), ([np.inf] * 240, "infinite"), ([1, 2], "2 values"), ("agee", "'age'")],
)
def test_bad_weights(df, weights, words):
    with pytest.raises(ValueError, match=words):
        fit(df, weights=weights)


@pytest.mark.slow
@given(
    st.integers(0, 999),
    st.sampled_from([{}, {"l1": 0.01, "fused": 0.01}, {"group": 0.02}]),
    st.sampled_from(["pooled", "per_task"]),
)
def test_weights_equal_repeated_rows(seed, penalty, loss_scale):
    df = clinic().assign(w=np.random.default_rng(seed).integers(0, 4, 240))
    repeated, formula = df.loc[df.index.repeat(df["w"])], "y ~ bs(x, 4) + standardize(age) * sex"
    first, second = (
        fit(df, formula, penalty, weights="w", loss_scale=loss_scale),
        fit(repeated, formula, penalty, loss_scale=loss_scale),
    )
    close(first.params, second.params, 1e-6)
    close([first.llf, first.bic, first.objective], [second.llf, second.bic, second.objective], 1e-6)
    close(first.evaluate(df), second.evaluate(repeated), 1e-6)
    if not penalty:
        close(first.model.fit(cov_type="HC0").bse, second.model.fit(cov_type="HC0").bse, 1e-6)


@pytest.mark.slow
@given(
    st.integers(0, 999),
    st.sampled_from([{}, {"l1": 0.01, "fused": 0.01, "group": 0.005}]),
    st.sampled_from([1e-150, 1e-9, 1, -3, 1e9, 1e150]),
)
def test_order_and_units_do_not_change_predictions(seed, penalty, unit):
    df = clinic()
    changed = df.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    changed = changed.assign(marker=changed["marker"] * unit, age=changed["age"] + 1e9)
    close(
        fit(changed, "y ~ .", penalty).predict(changed).sort_index(),
        fit(df, "y ~ .", penalty).predict(df),
        1e-7,
    )


@pytest.mark.parametrize(
    "penalty",
    [{}, {"l1": 0.01, "fused": 0.05}, {"ridge": 0.1, "method": "newton"}, {"group": 0.01, "method": "cvxpy"}],
)
def test_constant_columns_get_zero(df, penalty):
    with pytest.warns(CollinearityWarning, match="Constant column 'one'"):
        res = MtCLM(df["y"], df[["age"]].assign(one=0.1)).fit(**penalty)
    assert (res.coef.loc["one"] == 0).all()
    close(res.thresholds, fit(df, "y ~ age", penalty).thresholds, 1e-5)
    with pytest.warns(CollinearityWarning, match="'dose' is constant among the diseased"):
        res = fit(df.assign(dose=df["x"].where(df["y"] == 0, 0.5)), "y ~ age + dose", penalty)
    assert res.coef.loc["dose", "severity"] == 0 != res.coef.loc["dose", "screening"]


def test_the_model_keeps_its_own_copy(df):
    x = df[["age", "x"]].to_numpy(copy=True)
    model = MtCLM(df["y"], x)
    before = model.fit().predict()
    x[:] = 0
    close(model.fit().predict(), before, 0)
