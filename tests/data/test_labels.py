"""Text is read as its author meant it: as measurements, as levels, or as the labels of groups."""

import re

import numpy as np
import pandas as pd
import pytest

from mtclm_stats import CLM, DataError, DataWarning, MtCLM
from tests.helpers import close


def marked(values, mark, share):
    return [mark if value < np.quantile(values, share) else f"{value:.3f}" for value in values]


@pytest.mark.parametrize("share", [0.6, 0.98])
@pytest.mark.parametrize("mark", ["ND", "*0.4", "below limit"])
def test_measurements_among_marks_are_no_factor_whatever_their_share(df, mark, share):
    data = df.assign(level=marked(df["marker"], mark, share))
    with pytest.raises(DataError, match=f"'level'.*also holds '{re.escape(mark)}'"):
        MtCLM.from_formula("y ~ level", data)
    assert len(CLM.from_formula("y ~ C(level)", data).exog_names) == data["level"].nunique() - 1


@pytest.mark.parametrize("term", ["category", "text.str.strip()", "text.fillna('none')", "with_unit", "whole"])
def test_measurements_are_no_factor_by_another_route(df, term):
    text = pd.Series(marked(df["marker"], "ND", 0.6))
    data = df.assign(text=text, category=text.astype("category"), with_unit=text + " ng/ml")
    data["whole"] = (20 * df["marker"]).astype(int).astype(str).mask(text == "ND", "ND").astype("category")
    with pytest.raises(DataError, match=r"C\("):
        MtCLM.from_formula(f"y ~ {term}", data)


@pytest.mark.parametrize("labels", [["none", "unknown", "other", "0.5", "1.5"], [f"{k}0-{k}9" for k in range(12)]])
def test_a_few_doses_or_many_bands_stay_a_factor(df, labels):
    model = MtCLM.from_formula("y ~ group", df.assign(group=np.resize(labels, len(df))))
    assert len(model.exog_names) == len(labels) - 1


def test_every_censored_protein_of_cancerseek_is_refused(data_dir):
    data = pd.read_csv(data_dir / "cancerseek.csv.gz")
    starred = [name for name in data if data[name].astype(str).str.startswith("*").any()]
    assert len(starred) > 20
    for name in starred:
        with pytest.raises(DataError, match="numbers, but also holds"):
            MtCLM(data["stage"], data[[name]], levels=["none", "I", "II", "III"])


def test_a_cluster_is_the_same_as_a_number_and_as_text(df):
    ids = pd.Series(np.arange(len(df)) % 40)
    mixed = df.assign(id=ids.astype(object).where(df.index < 100, ids.astype(str)))

    def results(data):
        robust = MtCLM.from_formula("y ~ x", data).fit(cov_type="cluster", cov_kwds={"groups": "id"})
        by_id = robust.accuracy(data, by="id")["estimate"].sort_index(key=lambda i: i.astype(str))
        return robust.bse, CLM.from_formula("y ~ x + (1 | id)", data).fit().bse, by_id

    for found, expected in zip(results(mixed), results(df.assign(id=ids))):
        close(found, expected, equal_nan=True)


def test_clusters_that_are_spelt_alike_stay_apart_with_a_warning(df):
    ids = np.resize(["7", "7 ", "250.1", "250.10", *map(str, range(10, 46))], len(df))
    with pytest.warns(DataWarning, match="'7', '7 ', '250.1', '250.10'. They are separate groups"):
        model = CLM.from_formula("y ~ x + (1 | id)", df.assign(id=ids))
    assert len(model.fit().random_effects) == 40


def test_long_identifiers_are_not_rounded(df):
    data = df.assign(id=[str(10**18 + k % 40) for k in range(len(df))])
    res = CLM.from_formula("y ~ x + (1 | id)", data).fit()
    close(res.predict(data.astype({"id": int}), conditional=True), res.predict(conditional=True))


def test_outcome_codes_that_are_equal_as_numbers(df):
    data = df.assign(code=df["y"].map({0: "0", 1: "250.1", 2: "250.10", 3: "401"}))
    with pytest.warns(DataWarning, match="separate levels"):
        res = CLM.from_formula("code ~ x", data, family="multinomial").fit()
    assert sorted(res.predict().columns) == ["0", "250.1", "250.10", "401"]
    with pytest.warns(DataWarning, match="is taken as the level"):
        assert len(MtCLM.from_formula("code ~ x", data).levels) == 3
    listed = MtCLM.from_formula("code ~ x", data, levels=["0", "250.1", "250.10", "401"])
    close(listed.fit().params, MtCLM.from_formula("y ~ x", df).fit().params)
