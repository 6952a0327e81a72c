import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logit

from mtclm_stats import MtCLM, MtCLMWarning
from tests.helpers import clinic, close, jacobian, textbook_probabilities
from tests.inference.studies import DESIGN, R, case, sampled, survey

RIGHT = "age + np.log(marker) + site * x"


@pytest.fixture(scope="module")
def res():
    return MtCLM.from_formula(f"y ~ {RIGHT}", clinic()).fit()


@pytest.mark.parametrize(
    ("which", "transform"),
    [
        ("prob", lambda p: p),
        ("cumprob", lambda p: p.cumsum(1)),
        ("severity", lambda p: p[:, 1:] / (1 - p[:, :1])),
    ],
)
def test_prediction_errors_are_the_delta_method(res, df, which, transform):
    gradient = jacobian(lambda params: transform(textbook_probabilities(res.model.exog[:6], params)), res.params, 1e-6)
    close(
        res.get_prediction(df[:6], which).se,
        np.sqrt(np.einsum("rki,ij,rkj->rk", gradient, res.cov_params(), gradient)),
        1e-7,
    )
    with pytest.warns(MtCLMWarning, match="far outside"):
        frame = res.get_prediction(df[:3].assign(x=[-40, 4000, np.nan]), which).summary_frame()
    assert frame.loc[2].isna().all(axis=None)
    assert frame.loc[[0, 1]].eval("0 <= ci_lower <= predicted <= ci_upper <= 1").all()


def test_no_rows(res, df):
    assert res.get_prediction(df[:0]).summary_frame().empty
    assert sampled().fit().get_prediction(survey()[:0]).summary_frame().empty


def test_intervals_take_t_from_the_tasks_that_they_depend_on():
    res, new = sampled().fit(**DESIGN), survey()[:3]
    for which, task in ("disease", "screening"), ("severity", "severity"):
        frame = res.get_prediction(new, which).summary_frame()
        half = stats.t.ppf(0.975, R["survey"]["complex"][task]["df"]) * frame.eval("se / predicted / (1 - predicted)")
        close(logit(frame["ci_upper"]), logit(frame["predicted"]) + half, 1e-10)


def test_a_row_without_a_severity_column_has_an_interval_for_disease():
    res = case("own formula, unstaged, offset").model.fit()
    new = pd.DataFrame({"x": 1.0, "z": 0.5, "shift": 0.2, "size": [np.nan, 2.0]})
    close(*res.get_prediction(new, "disease").summary_frame().to_numpy(), 1e-12)
    assert res.get_prediction(new).se.iloc[0].isna().tolist() == [False, True, True, True, True]
