"""get_influence. R's numbers come from tests/reference/make_reports.R."""

import numpy as np
import pandas as pd
import pytest

from mtclm_stats import CLM, InferenceError, MtCLM, TreeCLM
from tests.helpers import clinic, close, reference
from tests.plotting.pictures import TREE, assert_readable, row_names

R = reference("reports.json")
FORMULA = "y ~ age + np.log(marker) + x + sex"
FITS = {
    "plain": lambda data: MtCLM.from_formula(FORMULA, data).fit(),
    "cloglog": lambda data: MtCLM.from_formula(FORMULA, data, link="cloglog").fit(),
    "tree": lambda data: TreeCLM.from_formula(FORMULA, data, tasks=TREE).fit(),
    "ratio": lambda data: CLM.from_formula(FORMULA, data, parallel=False, family="continuation_ratio").fit(),
    "counts": lambda data: MtCLM.from_formula(FORMULA, data, weights="w", loss_scale="per_task").fit(),
    "survey": lambda data: MtCLM.from_formula(FORMULA, data, weights="w", weight_type="sampling").fit(),
    "prevalence": lambda data: MtCLM.from_formula(FORMULA, data, weights="w").fit().with_prevalence(0.05),
    "tied refit": lambda data: MtCLM.from_formula(FORMULA, data).fit(fused=1.0).refit(),
    "own formula": lambda data: MtCLM.from_formula(
        "y ~ age + offset(0.2 * x)",
        data.assign(y=data["y"].mask((data["w"] == 3) & (data["y"] > 0), 9)),
        severity="size",
        unstaged=9,
    ).fit(),
}


def test_screening_equals_r(rand):
    rows = rand[::20].assign(ill=lambda data: (data["health"] > "excellent") * 1)
    influence = MtCLM.from_formula("ill ~ disea + physlm + lpi", rows).fit().get_influence()
    found = influence.dfbetas.filter(regex=r"screening\.[a-z]")[:20]
    close(found, R["newton_dfbetas"], 1e-6)
    assert np.corrcoef(found.to_numpy().ravel(), np.ravel(R["dfbetas"]))[0, 1] > 0.98
    close(influence.cooks_distance[:20], R["cooks_distance"], 1e-7)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("kind", FITS)
def test_one_step_is_close_to_dropping_the_row(kind):
    data = clinic(600).assign(w=np.arange(600) % 3 + 1, size=lambda data: data["x"].where(data["y"] > 0))
    data.index = data.index[::-1] + 1000
    res = FITS[kind](data)
    influence = res.get_influence()
    exact = influence.refit_dfbetas(3)
    for label in [*influence.cooks_distance.nlargest(3).index, *data.index[:3]]:
        dropped = (res.params - FITS[kind](data.drop(label)).params) / res.bse
        close(influence.dfbetas.loc[label], dropped, 0.05 * dropped.abs().max())
        if label in exact.index:
            close(exact.loc[label], dropped, 1e-4)


def test_the_row_that_moves_the_hcv_fit_is_found_and_named(data_dir):
    data = pd.read_csv(data_dir / "hcv.csv").dropna().assign(y=lambda data: data["Category"].str[0].astype(int))
    formula = "y ~ Age + ALB + ALT + AST + BIL + GGT"
    res = MtCLM.from_formula(formula, data).fit()
    influence = res.get_influence()
    label, parameter = influence.dfbetas.abs().stack().idxmax()
    dropped = (res.params - MtCLM.from_formula(formula, data.drop(label)).fit().params) / res.bse
    assert dropped.abs().idxmax() == parameter and dropped[parameter] < influence.dfbetas.loc[label, parameter] < -2
    ax = influence.plot()
    assert_readable(ax)
    assert row_names(ax)[0] == parameter and ax.texts[0].get_text() == str(label)
    close(ax.lines[0].get_xdata()[0], dropped[parameter], 1e-4)


def test_a_row_that_alone_holds_a_level_has_no_exact_change(df):
    data = df.assign(y=df["y"].mask(df.index == df["x"].sub(0.5).abs().idxmin(), 4))
    exact = MtCLM.from_formula("y ~ x", data).fit().get_influence().refit_dfbetas(2)
    assert exact.isna().all(axis=1).tolist() == [True, False] and data.loc[exact.index[0], "y"] == 4


def test_a_penalised_fit_is_refused_and_a_held_coefficient_is_nan(df):
    lasso = MtCLM.from_formula(FORMULA, df).fit(l1=0.04)
    with pytest.raises(InferenceError, match="refit"):
        lasso.get_influence()
    assert lasso.refit().get_influence().dfbetas.isna().any().tolist() == (lasso.params == 0).tolist()
