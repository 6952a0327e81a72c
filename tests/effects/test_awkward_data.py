"""Effects where the rows are few, heaped or weighted."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from mtclm_stats import CLM, DataWarning, FormulaError, MtCLM
from tests.helpers import close


@pytest.mark.filterwarnings("ignore::mtclm_stats.DataWarning")
@pytest.mark.parametrize("empty", [(site, sex) for site in ("east", "west") for sex in "FM"])
def test_an_empty_cell_costs_only_its_own_effect(df, empty):
    data = df[(df["site"] != empty[0]) | (df["sex"] != empty[1])].assign(y=lambda rows: rows["y"] > 0)
    res = CLM.from_formula("y ~ sex * site", data).fit()
    odds = data.groupby(["site", "sex"])["y"].agg(lambda ill: ill.sum() / (~ill).sum()).unstack()
    found = res.get_effects("sex", at={"site": list(odds.index)}).summary_frame()["odds_ratio"]
    close(found, odds["M"] / odds["F"], 1e-5, equal_nan=True)
    with pytest.warns(DataWarning, match="1 of 6 rows .* as in an empty cell"):
        res.predict(df.drop_duplicates(["site", "sex"]))


def test_a_smooth_term_has_no_average_slope_at_a_heap(df):
    res = CLM.from_formula("y ~ s(marker)", df.assign(marker=(df["marker"] - 1).clip(lower=0))).fit()
    with pytest.warns(DataWarning, match=r"marker is 0 in \d+% of the rows"):
        assert res.get_margeff().margeff.isna().all(axis=None)


def test_counts_give_the_quartiles_of_repeated_rows_at_a_prevalence(df):
    data = df[:70].assign(n=1 + df.index[:70] % 4)
    fits = (
        MtCLM.from_formula("y ~ age", data, weights="n"),
        MtCLM.from_formula("y ~ age", data.loc[data.index.repeat(data["n"])]),
    )
    close(*(model.fit().with_prevalence(0.05).get_effects().summary_frame()["odds_ratio"] for model in fits), 1e-6)


@pytest.mark.slow
def test_risks_take_memory_in_proportion_to_their_settings(df):
    res = MtCLM.from_formula("y ~ age", df[:60]).fit()
    res.get_risks({"age": [50, 60]})
    tracemalloc.start()
    res.get_risks({"age": np.linspace(50, 70, 500)})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 500**2


@pytest.mark.parametrize("labels", [[0, 1, 2, 3], ["0", "1", "2", "3"]])
def test_a_range_of_levels_does_not_span_another(df, labels):
    data = df.assign(y=df["y"].map(pd.Series(labels)))
    text = " ".join(
        str(MtCLM.from_formula("y ~ x", data, healthy_level=labels[1]).fit().get_effects().summary()).split()
    )
    assert "0, 2, 3" in text and "0 to 3" not in text


def test_a_tensor_product_needs_bases(df):
    with pytest.raises(FormulaError, match=r"te\(cr\(x, df=3\)"):
        MtCLM.from_formula("y ~ te(age, x)", df)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mtclm_stats.DataWarning")
def test_a_curve_ends_where_it_would_be_clipped(df):
    data = df.assign(marker=df["marker"].mask(df.index == 0, 1e-9))
    hinge = MtCLM.from_formula("y ~ s(np.maximum(x, 0))", df).fit().plot_effect("x")
    assert np.isfinite(hinge.lines[0].get_ydata()).all()
    steep = MtCLM.from_formula("y ~ x", df).fit().plot_effect("x", values=np.linspace(-200, 200, 41))
    for ax in MtCLM.from_formula("y ~ s(np.log(marker))", data).fit().plot_effect("marker"), steep:
        severity = next(line for line in ax.lines if "everity" in line.get_label()).get_ydata()
        assert np.isnan(severity[0]) and np.diff(severity[np.isfinite(severity)]).all()
