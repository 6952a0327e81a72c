import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from mtclm_stats import DataError, DataWarning, FormulaError, MtCLM, load
from tests.helpers import clinic, close

DATA = clinic()
LOW, HIGH = DATA["marker"] < 0.7, DATA["marker"] > 3
TERM = "np.log(censored(marker))"


def marked(below="<0.7", above=">3"):
    return DATA.assign(marker=DATA["marker"].astype(str).mask(LOW, below).mask(HIGH, above))


def values(data, term="censored(marker)", **options):
    return MtCLM.from_formula(f"y ~ {term}", data, **options).exog[:, 0]


def test_each_side_gets_the_mean_of_its_expected_logs():
    limits = np.where(np.arange(len(DATA)) % 2, 0.5, 0.9)
    low = DATA["marker"] < limits
    data = DATA.assign(marker=DATA["marker"].astype(object).mask(low, [f"<{x}" for x in limits]).mask(HIGH, ">3"))
    logs = np.log(DATA["marker"])
    sample = stats.CensoredData(logs[~low & ~HIGH], left=np.log(limits[low]), right=np.log([3] * HIGH.sum()))
    normal = stats.norm(*stats.norm.fit(sample))
    below = np.mean(
        [normal.expect(ub=np.log(x), conditional=True) for x in (0.5, 0.9)] @ np.equal.outer([0.5, 0.9], limits[low])
    )
    close(values(data, TERM), logs.mask(low, below).mask(HIGH, normal.expect(lb=np.log(3), conditional=True)), 1e-4)


@pytest.mark.parametrize(
    ("below", "above"),
    [
        (" < 0.7 ", "> 3.0"),
        ("<=.7", ">=3e0"),
        ("≤0.7", "≥ 3"),
        ("＜0.7", "＞3"),
        ("<LOD (0.7)", ">uloq(3)"),
        ("ND (<0.7)", ">3"),
    ],
)
def test_spellings_of_a_stated_limit(below, above):
    close(values(marked(below, above)), values(marked()))


def test_marks_without_a_limit_take_the_measured_extremes():
    measured = DATA["marker"][~LOW & ~HIGH]
    expected = values(marked(f"<{measured.min()}", f">{measured.max()}"))
    lows = ["ND", "n.d.", "<LOD", "< lloq", "BLQ", "bql", "BDL", "BLLOQ", "Not Detected", "undetectable", "OOR <", "<"]
    lows += ["below detection limit", "Below the limit of quantification", "<MDL", "non-detect", "<L.O.D."]
    highs = [">ULOQ", "OOR >", "ALQ", "above range", ">"]
    close(values(marked(np.resize(lows, len(DATA)), np.resize(highs, len(DATA)))), expected)


def test_own_marks_and_a_limit_for_numbers():
    close(values(marked("*0.7", "** 3"), "censored(marker, below='*', above='**')"), values(marked()))
    close(values(marked("0.7 u", ">3"), "censored(marker, below=['U', 'low'])"), values(marked()))
    expected = values(marked(above=DATA["marker"]))
    for numbers in DATA["marker"].mask(LOW, 0), DATA["marker"].clip(lower=0.7).astype("float32"):
        close(values(DATA.assign(marker=numbers), "censored(marker, limit=0.7)"), expected, 1e-6)
    close(values(marked("ND", DATA["marker"]).astype({"marker": "category"}), "censored(marker, 0.7)"), expected)


@pytest.mark.parametrize(
    "text", ["*0.7", "n/a", "<0,7", "<0.7 ng/ml", "<0", "LOD", ">LOD", "blank", "not done", "ND (>3)"]
)
def test_what_it_does_not_understand_is_quoted(text):
    with pytest.raises(DataError, match="does not understand") as error:
        values(marked(text))
    assert repr(text) in str(error.value)
    with pytest.raises(DataError, match="does not understand"):
        MtCLM.from_formula(f"y ~ {TERM}", marked()).fit().predict(marked(text))


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("marker", r"write censored\(marker\)"),
        ("censored(marker) + .", "also in another way"),
        ("censored(marker) + I(censored(marker, limit=1) ** 2)", "also in another way"),
        ("I(censored(marker) * marker.isna())", "also in another way"),
        *((f"censored({text})", "takes a column as it is") for text in ("2 * marker", "marker, age", "marker, -1")),
        *((f"censored(marker, {text})", "takes a column as it is") for text in ("below=0", "below='0'", "lod=1")),
    ],
)
def test_formulas_that_are_refused(terms, words):
    with pytest.raises((DataError, FormulaError), match=words):
        values(marked(), terms)


def test_columns_that_no_log_normal_fits():
    for marks in ("ND", "<LOD"), ("*0.5", "*0.3"):
        with pytest.raises(DataError, match="'marker', which has fewer than two different"):
            values(DATA.assign(marker=pd.Categorical(np.where(LOW, *marks))), "censored(., below='*')")
    with pytest.raises(DataError, match="the value 0, .* give limit="):
        values(marked(above="0"))
    with pytest.raises(DataError, match="fewer than two different"):
        values(DATA.assign(marker=np.where(LOW, "<1", "2")))
    res = MtCLM.from_formula("y ~ censored(x) + age", DATA).fit()
    with pytest.raises(DataError, match="training rows had none"):
        res.predict(DATA.assign(x="ND"))
    with pytest.raises(DataError, match=r"fit the model with censored\(age\)"):
        res.predict(DATA.assign(age="<18"))


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_it_learns_from_the_rows_used_with_their_weights(seed):
    rng = np.random.default_rng(seed)
    data = marked().assign(w=rng.integers(0, 3, len(DATA)), x=DATA["x"].mask(rng.random(len(DATA)) < 0.03))
    weighted = MtCLM.from_formula(f"y ~ {TERM} + x", data, weights="w").fit()
    close(
        weighted.params,
        MtCLM.from_formula(f"y ~ {TERM} + x", data.loc[data.index.repeat(data["w"])].dropna()).fit().params,
    )


@pytest.mark.slow
def test_new_rows_effects_and_the_summary(tmp_path):
    model = MtCLM.from_formula(f"y ~ {TERM} + age", marked())
    res, numbers = model.fit(), DATA.assign(marker=np.exp(model.exog[:, 0]))
    plain = MtCLM.from_formula("y ~ np.log(marker) + age", numbers).fit()
    res.save(tmp_path / "fit.json")
    for fit in res, load(tmp_path / "fit.json"):
        close(fit.predict(marked("nd", ">5")), plain.predict())
        close(fit.predict(DATA), plain.predict(DATA))
        lines = [line.split() for line in str(fit.summary(labels={"marker": "Marker"})).splitlines()]
        low, high = (f"{numbers['marker'][rows].iloc[0]:.6g}" for rows in (LOW, HIGH))
        assert ["Marker", str(LOW.sum()), low, str(HIGH.sum()), high] in lines
    assert res.get_effects().summary().tables == plain.get_effects().summary().tables
    with pytest.raises(DataError, match="Give 'marker' a number"):
        res.get_effects({"marker": ("<0.7", 2)})
    with pytest.warns(DataWarning, match="limit such as 1000, far from the 3 "):
        res.predict(marked(above=">1000"))
    close(res.plot_effect("marker").lines[0].get_xydata(), plain.plot_effect("marker").lines[0].get_xydata())
    measured = DATA[~LOW & ~HIGH]
    ends = [res.predict(measured.assign(marker=measured["marker"] + step)).mean() for step in (-1e-5, 1e-5)]
    close(res.get_margeff("marker").margeff.iloc[0], (ends[1] - ends[0]) / 2e-5, 1e-6)


def test_limits_that_predict_the_outcome_are_a_batch():
    with pytest.warns(DataWarning, match="limits of 'marker' differ .* sign of a batch"):
        found = values(marked(np.where(DATA["y"] > 0, "<0.7", "<0.71")))
    assert np.unique(found[LOW]).size == 1


def test_a_stray_small_value_under_marks_without_a_limit():
    data = marked("ND")
    data.loc[LOW.idxmax(), "marker"] = "0.2"
    with pytest.warns(DataWarning, match="take its smallest value, 0.2"):
        values(data)
    close(values(data, "censored(marker, limit=0.7)"), values(marked()))


def test_a_column_without_marks_may_be_read_in_two_ways():
    assert "age" in MtCLM.from_formula("y ~ np.log(censored(.)) - x", marked(), severity="age").exog_names


def test_cancerseek_as_it_is(data_dir):
    raw = pd.read_csv(data_dir / "cancerseek.csv.gz")
    call, levels = "np.log(censored({}, below='*', above='**'))", ["none", "I", "II", "III"]
    with pytest.warns(DataWarning, match="sign of a batch"):
        formula = f"stage ~ age + {call.format('.')} - tumor - omega - cancerseek_result"
        model = MtCLM.from_formula(formula, raw, levels=levels, missing="impute")
        alone = MtCLM.from_formula(f"stage ~ {call.format('`TGFa (pg/ml)`')}", raw, levels=levels)
    assert model.exog.shape == (1817, 41)
    assert model.fit(l1=0.003).validate(cv=3).loc["auc", "estimate"] > 0.94
    assert alone.fit().validate(cv=3).loc["auc", "estimate"] < 0.6
