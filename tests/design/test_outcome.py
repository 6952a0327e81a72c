import numpy as np
import pandas as pd
import pytest

from mtclm_stats import CLM, DataWarning, MtCLM
from tests.helpers import close

WORDS = ["none", "mild", "moderate", "severe"]


def fit(data, **options):
    return MtCLM.from_formula("y ~ age + x", data, **options).fit()


def relabel(df, labels):
    return df.assign(y=[labels[k] for k in df["y"]])


def test_unordered_text_asks_for_levels(df):
    for data in relabel(df, WORDS), relabel(df, WORDS).astype({"y": "category"}):
        with pytest.raises(ValueError, match="levels="):
            fit(data, healthy_level="none")
        with pytest.raises(ValueError, match="levels="):
            CLM.from_formula("y ~ x", data)


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        ([0, 2, 5, 7], {"healthy_level": 0}),
        ([0.0, 1.0, 2.0, 3.0], {}),
        (["0", "2", "10", "11"], {"healthy_level": 0}),
        (["none", "2", "10", "11"], {"healthy_level": "none"}),
        ([9, 1, 2, 3], {"healthy_level": 9}),
        ([0, -3, -2, -1], {}),
        (WORDS, {"levels": WORDS}),
        (WORDS, {"levels": [*WORDS[1:], "none"], "healthy_level": "none"}),
    ],
)
def test_any_labels_give_the_fit_of_codes(df, labels, options):
    data = relabel(df, labels)
    res = fit(data, **options)
    close(res.params, fit(df).params)
    close(res.evaluate(data), fit(df).evaluate(df))
    assert list(res.predict(df).columns) == labels
    assert list(res.predict(df, "class")) == [labels[k] for k in fit(df).predict(df, "class")]
    assert res.thresholds.index[-1] == f"severity.{labels[2]}/{labels[3]}"


def test_ordered_categorical_and_declared_order(df):
    ordered = df.assign(y=pd.Categorical.from_codes(df["y"], WORDS, ordered=True))
    close(fit(ordered).params, fit(df).params)
    declared = MtCLM.from_formula("C(y, levels=['none', 'mild', 'moderate', 'severe']) ~ age + x", relabel(df, WORDS))
    close(declared.fit().params, fit(df).params)


def test_booleans_and_one_diseased_label(df):
    expected = fit(df.assign(y=(df["y"] > 0) * 1))
    res = fit(df.assign(y=df["y"] > 0))
    close(res.params, expected.params)
    assert list(res.predict().columns) == [False, True] and res.predict(which="class").dtype == bool
    close(fit(relabel(df, ["well", "ill", "ill", "ill"]), healthy_level="well").params, expected.params)


def test_several_healthy_labels(df):
    data = relabel(df, WORDS)
    data.loc[(df["y"] == 0) & (df["x"] > 0), "y"] = "benign"
    res = fit(data, healthy_level=["none", "benign"], levels=["none", "benign", *WORDS[1:]])
    close(res.evaluate(data), fit(df).evaluate(df))
    assert "none + benign" in str(res.summary())
    with pytest.raises(ValueError, match="'bening'"):
        fit(data, healthy_level=["none", "bening"], levels=["none", "benign", *WORDS[1:]])


def test_case_and_spaces_are_one_level_unless_levels_part_them(df):
    data = relabel(df, WORDS)
    data.loc[::2, "y"] = data["y"].str.upper()
    data.loc[::3, "y"] = data["y"].str.title() + " "
    close(fit(data, levels=WORDS).params, fit(df).params)
    close(fit(relabel(df, ["none", "a", "A", "b"]), levels=["none", "a", "A", "b"]).params, fit(df).params)


def test_a_label_outside_levels_is_named(df):
    with pytest.raises(ValueError, match="'severe'.*levels="):
        fit(relabel(df, WORDS), levels=WORDS[:3])
    with pytest.raises(ValueError, match="label 7"):
        fit(df).evaluate(df.assign(y=7))


def test_a_declared_level_without_rows(df):
    with pytest.warns(DataWarning, match="level 2 has no rows"):
        res = fit(relabel(df, [0, 1, 3, 4]), levels=range(5))
    expected = fit(df).predict()
    assert (res.predict()[2] == 0).all() and res.thresholds.index[1] == "severity.1/3"
    close(res.predict()[[0, 1, 3, 4]], expected)
    close(res.predict(which="mean"), expected @ [0, 1, 3, 4])
    assert (res.get_prediction(df[:3]).summary_frame().xs(2, level="level") == 0).all(axis=None)


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        ([None, 1, 2, 3], {}),
        ([None, *WORDS[1:]], {"levels": WORDS}),
        (["", "I", "II", "III"], {"healthy_level": "None"}),
    ],
)
def test_missing_outcomes_without_healthy_rows_are_counted(df, labels, options):
    with pytest.raises(ValueError, match=f"{(df['y'] == 0).sum()} rows are missing.*fillna"):
        fit(relabel(df, labels), **options)


def test_one_sided_or_empty_data(df):
    for data, words in (
        (df[df["y"] == 0], "only healthy"),
        (df[df["y"] > 0], "only diseased"),
        (df[:0], "No rows"),
        (df.assign(x=np.nan), "No rows.*'x'"),
    ):
        with pytest.raises(ValueError, match=words):
            fit(data)
    with pytest.raises(ValueError, match="only diseased.*'x'"):
        fit(df.assign(x=df["x"].where(df["y"] > 0)))


def test_a_continuous_outcome_is_refused(df):
    with pytest.raises(ValueError, match="240 distinct values.*100"):
        fit(df.assign(y=df["marker"]))


def test_an_outcome_expression_keeps_missing_values_missing(df):
    df["y"] = df["y"].mask(df.index < 5)
    for left in "I(y > 0)", "np.where(y > 0, 1, 0)", "np.minimum(y, 1)", "I((y > 0) * 1)":
        assert MtCLM.from_formula(f"{left} ~ x", df).fit().nobs == 235


def test_suspicious_numeric_labels(df):
    with pytest.warns(DataWarning, match="-999.*code for missing"):
        fit(relabel(df, [0, 1, 2, -999]))
    with pytest.raises(ValueError, match="infinite"):
        fit(relabel(df, [0, 1, 2, np.inf]))


def test_array_models_keep_the_outcome_apart_from_the_predictors(df):
    with pytest.raises(ValueError, match="also a column of exog"):
        MtCLM(df["y"], df)
    namesake = pd.DataFrame({"y": df["x"].mask(df.index == 0)})
    assert MtCLM(df["y"].mask(df.index == 1).to_numpy(), namesake).fit().nobs == 238
