"""Posteriors and pooled fits are drawn by the same plots, with their own intervals."""

import pytest

from mtclm_stats import MtCLM, pool
from tests.helpers import clinic, close
from tests.plotting.pictures import band_limits, imputations


@pytest.fixture(scope="module", params=["posterior", "pooled"])
def res(request):
    if request.param == "pooled":
        return pool([MtCLM.from_formula("y ~ x + marker", own).fit() for own in imputations(clinic())])
    return MtCLM.from_formula("y ~ x + marker", clinic()).fit_bayes(progress=False, n_jobs=1)


def test_coefficients(res):
    ax = res.plot_coefficients(standardized=False)
    close(ax.containers[1][0].get_xdata(), res.coef["severity"])
    close([segment[:, 0] for segment in ax.containers[1][2][0].get_segments()], res.conf_int()[2:4])
    assert {text.get_text() for text in res.plot_tasks().texts} >= {"x", "marker"}


def test_probabilities(res):
    ax = res.plot_probabilities("x", at={"marker": 1.0}, which="disease")
    x = ax.lines[0].get_xdata()
    expected = res.get_prediction({"x": x, "marker": 1.0}, "disease").summary_frame()
    close(ax.lines[0].get_ydata(), expected["predicted"])
    close(band_limits(ax.collections[0], x), expected[["ci_lower", "ci_upper"]])


def test_curves_on_new_rows(res):
    new = clinic(seed=1)
    close(res.plot_roc(new).lines[-1].get_ydata(), res.roc_curve(new)["sensitivity"])
    close(res.plot_calibration(new, bins=None).lines[-1].get_ydata(), res.calibration_curve(new)["observed"])
    x, y = res.plot_decision_curve(new).lines[-1].get_data()
    close(y, res.net_benefit(new, thresholds=x)["net_benefit"])
