import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from mtclm_stats import DataWarning, MtCLM
from tests.helpers import clinic, close
from tests.plotting.pictures import assert_readable, band_limits, footnote, legend


@pytest.fixture
def res(df):
    return MtCLM.from_formula("y ~ age + np.log(marker) + x", df).fit()


def curves(ax):
    return [line for line in ax.lines if line.get_gid() == "model"]


@pytest.mark.parametrize("level", [None, 2])
def test_the_roc_curve_has_the_area_that_it_states(res, level):
    new, first = clinic(seed=1), level or 1
    area = roc_auc_score(new["y"] >= first, res.predict(new).loc[:, first:].sum(axis=1))
    ax = res.plot_roc(new, level=level)
    false, true = ax.lines[-1].get_data()
    close(np.trapezoid(true, false), area)
    assert f"AUC {area:.3f} (" in legend(ax)[0] and ("2 or worse" in legend(ax)[0]) == (level == 2)


def test_calibration_has_a_smooth_curve_and_bins(res):
    new = clinic(seed=1)
    ax, smooth = res.plot_calibration(new, bins=5, level=2), res.calibration_curve(new, level=2)
    close(curves(ax)[0].get_xydata(), smooth[["predicted", "observed"]])
    close(band_limits(ax.collections[0], smooth["predicted"]), smooth[["lower", "upper"]])
    close(ax.containers[0][0].get_xydata(), res.calibration(new, bins=5, level=2)[["predicted", "observed"]])
    assert "2 or worse" in ax.get_xlabel() and not res.plot_calibration(bins=None).containers


def test_the_decision_curve(res, df):
    ax = res.plot_decision_curve(thresholds=[0.6, 0.2])
    ill, risk = df["y"] > 0, res.predict(df, "disease")
    gains = {t: np.where(ill, 1, -t / (1 - t)) for t in (0.2, 0.6)}
    close(curves(ax)[0].get_xydata(), [(t, (gain * (risk >= t)).mean()) for t, gain in gains.items()])
    close(ax.lines[1].get_ydata(), [gain.mean() for gain in gains.values()])
    assert legend(ax) == ["treat none", "treat all", "model (apparent)"]
    low, high = res.plot_decision_curve(band=True).get_ylim()
    assert -0.2 < low < 0 and ill.mean() < high < 1


@pytest.mark.parametrize("plot", ["plot_roc", "plot_calibration", "plot_decision_curve"])
def test_overlaid_models_have_their_own_colours_and_labels(df, plot):
    ax, labels = None, ["_age", "the marker on its own, without a logarithm", "x"]
    for name, label in zip(["age", "marker", "x"], labels):
        ax = getattr(MtCLM.from_formula(f"y ~ {name}", df).fit(), plot)(ax=ax, label=label)
    assert len({line.get_color() for line in curves(ax)}) == 3 and legend(ax).count("treat all") <= 1
    assert all(entry.startswith(label) for entry, label in zip(legend(ax)[-3:], labels))
    assert_readable(ax)


@pytest.mark.parametrize("plot", ["plot_calibration", "plot_decision_curve"])
def test_an_axis_with_two_events_names_neither(res, plot):
    ax = getattr(res, plot)(ax=getattr(res, plot)(), level=3)
    assert "disease" not in ax.get_xlabel() and "worse" not in ax.get_xlabel()
    assert "3 or worse (apparent)" in legend(ax)


def test_rows_of_one_kind_have_bins_alone_and_a_warning_comes_once(res, df):
    healthy = df[df["y"] == 0]
    with pytest.warns(DataWarning, match="missing") as seen:
        ax = res.plot_calibration(healthy.assign(x=healthy["x"].shift()))
        res.plot_calibration(df.assign(x=df["x"].shift()))
    assert len(seen) == 2 and not curves(ax)[0].get_ydata().any() and footnote(ax).startswith("Bins")


def test_the_axes_fit_small_risks_and_show_their_distribution(res, df):
    risk = res.predict(df)[3]
    ax = res.plot_calibration(level=3)
    assert_readable(ax)
    assert risk.quantile(0.99) < ax.get_xlim()[1] < 0.75 and ax.get_yticks().min() == 0
    for drawn, rows in zip(ax.patches, (df["y"] == 3, df["y"] < 3), strict=True):
        heights, edges, baseline = drawn.get_data()
        counts = np.histogram(risk[rows], edges)[0]
        close(np.abs(heights - baseline) / np.abs(heights - baseline).max(), counts / counts.max())
    close(curves(res.plot_decision_curve(level=3))[0].get_xdata().max(), risk.max())
