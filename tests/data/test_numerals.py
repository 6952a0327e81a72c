"""Text that looks like numbers."""

import io

import numpy as np
import pandas as pd
import pytest

from mtclm_stats import DataError, MtCLM, MtCLMWarning, load
from tests.helpers import close


@pytest.fixture
def coded(df):
    rng = np.random.default_rng(1)
    return df.assign(
        centre=rng.choice(["01", "02", "10"], len(df)),
        flag=rng.choice(["TRUE", "FALSE"], len(df)),
        dose=rng.choice(["0.50", "1.0"], len(df)),
        postcode=[f"{code:05d}" for code in rng.integers(1000, 20_000, len(df))],
        crp=df["marker"].round(3).astype(str),
    )


@pytest.mark.parametrize(
    "term",
    [
        "I(centre == '01')",
        "centre.eq('01')",
        "centre.isin(['01'])",
        "np.isin(centre, ['01', '10'])",
        "np.where(centre.ne('01'), x, age / 50)",
        "I(centre > '02')",
        "I(flag == 'TRUE')",
        "I(dose == '0.50')",
        "postcode.str.startswith('0')",
    ],
)
@pytest.mark.slow
def test_labels_keep_their_spelling_through_a_csv_file(coded, term, tmp_path):
    model = MtCLM.from_formula("y ~ " + term, coded)
    close(model.exog.ravel(), eval(term, {"np": np, "I": lambda value: value}, dict(coded)), 0)
    res, reread = model.fit(), pd.read_csv(io.StringIO(coded.to_csv()))
    res.save(tmp_path / "model.json")
    close(load(tmp_path / "model.json").predict(reread), res.predict(), 1e-12)
    assert f'"{coded["postcode"][0]}"' not in (tmp_path / "model.json").read_text()


def test_a_number_with_two_spellings_is_refused(coded):
    res = MtCLM.from_formula("y ~ I(centre == '01')", coded.replace({"centre": {"02": "1"}})).fit()
    with pytest.raises(DataError, match="1 could be '01', '1'.*dtype"):
        res.predict({"centre": 1})


@pytest.mark.parametrize("term", ["crp.astype(float)", "pd.to_numeric(crp)"])
def test_text_that_a_term_parses_has_a_slope(coded, term):
    parsed, plain = (MtCLM.from_formula("y ~ " + own, coded).fit().get_margeff().margeff for own in (term, "crp"))
    close(parsed, plain, 1e-6)


def test_a_measurement_that_stays_text_has_no_effect_to_report(coded):
    coded.loc[:5, "crp"] = "<0.01"
    res = MtCLM.from_formula("y ~ x + crp.str.lstrip('<').astype(float)", coded).fit()
    with pytest.warns(MtCLMWarning, match="'crp' holds text.*Convert"):
        effects = res.get_margeff().margeff
    assert effects.isna().all(axis=1).to_dict() == {"x": False, "crp": True}
    with pytest.warns(MtCLMWarning, match="'crp' holds text"):
        assert len(res.get_effects().summary_frame()) == 4


def test_a_fill_value_keeps_its_rows(df):
    df.loc[::5, "x"] = np.nan
    close(MtCLM.from_formula("y ~ x.add(marker, fill_value=0)", df).exog.ravel(), df["x"].fillna(0) + df["marker"], 0)
