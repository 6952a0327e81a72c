import numpy as np
import pandas as pd
import pytest

from mtclm_stats import MtCLM, StorageError, TreeCLM, load
from tests.helpers import close
from tests.plotting.pictures import TREE, assert_readable, band_limits, footnote, legend


def rug(ax):
    return [segment[0, 0] for own in ax.collections if own.get_gid() == "rug" for segment in own.get_segments()]


@pytest.mark.parametrize("which", ["prob", "cumprob", "severity", "disease"])
def test_curves_bands_rug_and_held_values(df, which):
    res = MtCLM.from_formula("y ~ np.log(marker) + site + age", df).fit()
    ax = res.plot_probabilities("marker", at={"site": "west", "marker": 2.0}, which=which, alpha=0.1)
    x = ax.lines[0].get_xdata()
    expected = res.get_prediction({"marker": x, "site": "west", "age": df["age"].median()}, which).summary_frame(0.1)
    first = expected.iloc[:: len(expected) // len(x)]
    close(ax.lines[0].get_ydata(), first["predicted"])
    close(band_limits(ax.collections[0], x), first[["ci_lower", "ci_upper"]])
    close(rug(ax), np.sort(df["marker"]))
    close([x[0], x[-1]], [df["marker"].min(), df["marker"].max()])
    assert footnote(ax) == f"Held at site = west, age = {df['age'].median():.3g}. With 90% intervals."
    assert_readable(ax)


@pytest.mark.parametrize(
    ("term", "variable", "scale"),
    [
        ("np.log2(marker)", "marker", "log"),
        ("cr(np.log(marker), 3, constraints='center')", "marker", "log"),
        ("np.log1p(visits)", "visits", "symlog"),
        ("np.log(marker2) + marker", "marker", "linear"),
        ("I(np.log(age) * marker)", "marker", "linear"),
    ],
)
def test_a_logged_variable_has_a_log_axis(df, term, variable, scale):
    df = df.assign(visits=np.floor(df["marker"] ** 3), marker2=df["age"])
    res = MtCLM.from_formula(f"y ~ {term}", df).fit()
    ax = res.plot_probabilities(variable)
    assert ax.get_xscale() == scale and res.plot_probabilities(variable, log=False).get_xscale() == "linear"
    assert_readable(ax)


def test_a_factor_has_points_with_bars(df):
    res = MtCLM.from_formula("y ~ site", df).fit()
    ax, sites = res.plot_probabilities("site"), ["east", "north", "west"]
    expected = res.get_prediction({"site": sites}).summary_frame().xs(3, level="level")
    assert [label.get_text() for label in ax.get_xticklabels()] == sites and not rug(ax)
    close(ax.lines[3].get_ydata(), expected["predicted"])
    close([segment[:, 1] for segment in ax.collections[3].get_segments()], expected[["ci_lower", "ci_upper"]])


def test_dates_and_durations(df):
    df["wait"] = pd.to_timedelta(df["age"].round(), "D")
    df["seen"] = pd.Timestamp("2020-01-01") + pd.to_timedelta((df["x"] * 300).round(), "D")
    res = MtCLM.from_formula("y ~ I(wait.dt.days) + I((seen - pd.Timestamp('2020')).dt.days)", df).fit()
    ax = res.plot_probabilities("wait")
    assert ax.get_xlabel() == "wait (days)" and ax.lines[0].get_xdata()[-1] == df["age"].round().max()
    ax = res.plot_probabilities("seen")
    assert ax.lines[0].get_xdata()[0] == df["seen"].min()
    assert_readable(ax)


def test_a_penalised_fit_has_no_bands_and_lists_what_matters(sim_model):
    res = sim_model.fit(l1=0.02)
    ax = res.plot_probabilities("x1", rug=False)
    assert not ax.collections and "intervals" not in footnote(ax)
    assert f"and {len(set(res.selected_variables()) - {'x1'}) - 8} more" in footnote(ax)
    assert_readable(ax)


def test_a_variable_of_a_later_task_runs_over_that_tasks_rows(df):
    df["size"] = df["marker"].where(df["y"] >= 2)
    res = TreeCLM.from_formula("y ~ age", df, tasks=TREE, formulas={"grave": "size"}).fit()
    ax = res.plot_probabilities("size", which="severity")
    close(rug(ax), np.sort(df["size"].dropna()))
    assert legend(ax) == ["2", "3"]


def test_a_loaded_fit_needs_all_the_values(df, tmp_path):
    res = MtCLM.from_formula("y ~ age + sex", df).fit()
    res.save(tmp_path / "fit.json")
    loaded = load(tmp_path / "fit.json")
    with pytest.raises(StorageError, match="values="):
        loaded.plot_probabilities("age")
    ax = loaded.plot_probabilities("age", values=range(40, 81), at={"sex": "M"})
    close(ax.lines[1].get_ydata(), res.predict({"age": np.arange(40, 81), "sex": "M"})[1])


@pytest.mark.parametrize(
    ("variable", "options", "message"),
    [
        ("agee", {}, "'age'"),
        ("age", {"at": {"sex": "X"}}, "'X'"),
        ("age", {"which": "class"}, "which"),
        ("age", {"values": ["a"]}, "values"),
        ("age", {"alpha": 95}, "alpha"),
        ("x", {"log": True}, "log axis"),
        ("sex", {"log": True}, "log axis"),
        ("age", {"ax": "left"}, "Axes"),
    ],
)
def test_bad_requests_are_refused(df, variable, options, message):
    with pytest.raises(ValueError, match=message):
        MtCLM.from_formula("y ~ age + sex + x", df).fit().plot_probabilities(variable, **options)


@pytest.mark.parametrize(("variable", "which"), [("age", "disease"), ("age", "prob"), ("site", "prob")])
def test_two_calls_on_one_axes_can_be_told_apart(df, variable, which):
    res = MtCLM.from_formula("y ~ age + sex + site", df).fit()
    ax = res.plot_probabilities(variable, which=which, at={"sex": "F"})
    res.plot_probabilities(variable, ax, which=which, at={"sex": "M"})
    styles = {(str(line.get_color()), line.get_linestyle(), line.get_marker()) for line in ax.lines}
    assert len(styles) == len(ax.lines)
    assert [text.get_text() for text in ax.get_legend().get_texts()][-2:] == ["sex = F", "sex = M"]
    assert "sex" not in ax.texts[-1].get_text()
