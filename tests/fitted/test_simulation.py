import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mtclm_stats import DataError, MtCLM
from tests.clusters import FORMULA, visits
from tests.helpers import close


def test_outcomes_follow_the_predictions(df):
    labels = ["none", "I", "II", "III"]
    res = MtCLM.from_formula("y ~ x + age", df.assign(y=np.array(labels)[df["y"]]), levels=labels).fit()
    rows = df.loc[df.index[:3].repeat(4000)]
    drawn = res.simulate(rows, random_state=0)
    assert drawn.name == "y" and drawn.equals(res.simulate(rows, random_state=0))
    assert not res.simulate().equals(res.simulate())
    counts = pd.crosstab(drawn.index, drawn.to_numpy())[labels]
    assert stats.chisquare(counts, 4000 * res.predict(df[:3]), axis=1).pvalue.min() > 0.001


def test_a_row_has_an_outcome_unless_its_draw_needs_what_it_lacks(df):
    res = MtCLM.from_formula("y ~ age", df, severity="x").fit()
    drawn = res.simulate(df.assign(x=np.nan), random_state=0)
    assert drawn.fillna(1).equals(res.simulate(df, random_state=0).clip(upper=1).astype(float))
    assert res.simulate(df.assign(age=np.nan)).isna().all()


def test_a_fit_to_simulated_clusters_finds_their_variances():
    res = MtCLM.from_formula(FORMULA, visits()).fit()
    rows = visits(1, n_clusters=1500)
    again = MtCLM.from_formula(FORMULA, rows.assign(y=res.simulate(rows, random_state=0))).fit()
    found = again.variance_components()
    close((found["estimate"] - res.variance_components()["estimate"]) / found["se"], 0, 3)
    close((again.params - res.params) / again.bse, 0, 3)
    with pytest.raises(DataError, match="needs each row's id"):
        res.simulate(rows.drop(columns="id"))


def test_text_labels_keep_their_order(df):
    labels = ["none", "mild", "moderate", "severe"]
    data = df.assign(y=pd.Categorical.from_codes(df["y"], labels, ordered=True))
    drawn = MtCLM.from_formula("y ~ age", data).fit().simulate(random_state=0)
    assert list(MtCLM.from_formula("y ~ age", data.assign(y=drawn)).fit().predict().columns) == labels
