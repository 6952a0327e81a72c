import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from mtclm_stats import CLM, InferenceError, MtCLM, TreeCLM, load
from mtclm_stats.plotting.coefficient_plots import task_scatter
from mtclm_stats.plotting.forest import dot_rows
from tests.helpers import close
from tests.plotting.pictures import TREE, assert_readable, footnote, legend, row_names


def dots(ax, task):
    return np.asarray(ax.containers[task][0].get_xdata(), dtype=float)


def bars(ax, task):
    return [segment[:, 0] for segment in ax.containers[task][2][0].get_segments()]


def names_on(ax):
    ax.figure.draw_without_rendering()
    return {text.get_text(): text for text in ax.texts if text.get_gid() == "name" and text.get_visible()}


def test_the_forest_shows_estimates_and_intervals_also_after_loading(df, tmp_path):
    res = MtCLM.from_formula("y ~ marker + site", df).fit()
    res.save(tmp_path / "fit.json")
    ax = load(tmp_path / "fit.json").plot_coefficients(standardized=False, alpha=0.1)
    close(dots(ax, 1), res.coef["severity"])
    close(bars(ax, 1), res.conf_int(0.1)[3:6])
    assert "90% intervals" in footnote(ax) and ax.get_xlabel() == "log odds ratio per unit"
    ax = res.plot_coefficients(standardized=False, odds_ratios=True)
    close(dots(ax, 0), res.odds_ratios()["odds_ratio"][:3])
    close(bars(ax, 0), res.odds_ratios()[["lower", "upper"]][:3])
    assert ax.get_xscale() == "log" and "1" in [label.get_text() for label in ax.get_xticklabels()]
    assert not res.plot_coefficients(alpha=None).containers[0].has_xerr


def test_dummies_keep_their_own_units(df):
    df = df.assign(flag=(df["x"] > 1).astype(int), coded=df.index % 2 + 1, share=df["age"] / 100)
    res = MtCLM.from_formula("y ~ C(site, Sum) + flag + coded + share", df).fit()
    ax = res.plot_coefficients()
    close(dots(ax, 0), res.coef["screening"] * [1, 1, 1, 1, df["share"].std(ddof=0)])
    assert "per unit" in footnote(ax) and "per standard deviation" in ax.get_xlabel()


def test_labels_reach_variables_terms_and_columns(df):
    df["tumour size"] = df["x"] ** 2
    res = MtCLM.from_formula("y ~ C(site) + sex * np.log(marker) + `tumour size` + age + bs(x, 3)", df).fit(ridge=0.1)
    labels = {"site": "Site", "sex": "Sex: age", "marker": "CA $19", "tumour size": "Size", "bs(x, 3)": "Curve"}
    assert row_names(res.plot_coefficients(labels=labels | {"C(site)[T.west]": "West"})) == [
        *("Site: north", "West", "Sex: age: M", r"log(CA \$19)", r"Sex: age: M × log(CA \$19)", "Size", "age"),
    ]
    assert res.summary_frame(labels=labels)["variable"].tolist()[7:10] == ["Curve: 0", "Curve: 1", "Curve: 2"]
    with pytest.raises(ValueError, match="'agee'.*'age'"):
        res.plot_coefficients(labels={"agee": "Age"})


def test_a_column_that_a_task_lacks_has_no_dot_and_a_zero_is_hollow(df):
    res = MtCLM.from_formula("y ~ age + marker", df, severity="x + age").fit(l1_severity=0.05)
    assert res.coef.loc["age", "severity"] == 0
    ax = res.plot_coefficients()
    hollow = [y for line in ax.lines if line.get_markerfacecolor() == "white" for y in line.get_ydata()]
    assert [row_names(ax)[round(y)] for y in hollow] == ["age"] and [len(dots(ax, t)) for t in (0, 1)] == [2, 1]


@pytest.mark.slow
def test_other_links_are_not_called_odds_ratios(df):
    model = MtCLM.from_formula("y ~ age + x", df, link="cloglog")
    res = model.fit()
    for ax in res.plot_coefficients(), res.plot_tasks(), model.fit_path("l1").plot():
        assert "cloglog" in (labels := ax.get_xlabel() + ax.get_ylabel()) and "odds" not in labels
    with pytest.raises(InferenceError, match="logit"):
        res.plot_coefficients(odds_ratios=True)


@pytest.mark.parametrize("parallel", [True, False, "partial"])
def test_a_clm_has_a_dot_per_threshold_with_its_own_slope(df, parallel):
    res = CLM.from_formula("y ~ marker + x", df, parallel).fit()
    ax = res.plot_coefficients(standardized=False)
    close(np.transpose([dots(ax, t) for t in range(len(ax.containers))]), res.coef)
    with pytest.raises(ValueError, match="two tasks"):
        res.plot_tasks()


def test_a_wide_model_shows_its_largest(sim_model):
    res = sim_model.fit(l1=0.02)
    ax = res.plot_coefficients(top=5, standardized=False)
    assert row_names(ax) == list(res.coef.abs().max(axis=1).nlargest(5).index) and "5 largest" in footnote(ax)


@pytest.mark.parametrize("odds_ratios", [False, True])
def test_long_names_are_whole_and_readable(df, odds_ratios):
    names = {"age": "Age at the first visit to any of the participating clinics (years)", "x": "W" * 60}
    tasks = {f"a long name for the {name} task": groups for name, groups in TREE.items()}
    ax = (
        TreeCLM(df["y"], df[["age", "x"]].rename(columns=names), tasks=tasks)
        .fit()
        .plot_coefficients(odds_ratios=odds_ratios)
    )
    assert_readable(ax)
    assert row_names(ax)[0] == names["age"] and legend(ax) == list(tasks)


def test_an_estimate_outside_its_interval_is_drawn():
    ax = dot_rows(pd.DataFrame({"a": [0.01]}), None, lower=[[-0.2]], upper=[[0.0]])
    close(dots(ax, 0), [0.01])
    close(ax.collections[0].get_segments()[0][:, 0], [-0.2, 0.0])


def test_every_selected_variable_is_named(sim_model):
    res = sim_model.fit(l1=0.008, fused=0.01)
    ax = res.plot_tasks(standardized=False)
    assert len(res.selected_variables()) > 15 and set(names_on(ax)) == set(res.selected_variables())
    close(np.sort(ax.collections[0].get_offsets(), axis=0), np.sort(res.coef, axis=0))
    assert_readable(ax)
    assert len(names_on(res.plot_tasks(top=3))) == 3 and not names_on(sim_model.fit(l1=9).plot_tasks())


def test_coinciding_points_are_named_apart_at_any_size():
    coef = pd.DataFrame(np.repeat([[1.0, 1.0], [0.3, 0.0]], 20, axis=0), [f"gene{j}" for j in range(40)], ["a", "b"])
    ax = task_scatter(coef, 40, None, unit="", note="")
    for size in None, (9, 4.5):
        if size:
            ax.figure.set_size_inches(size)
        assert_readable(ax)
        assert len(names_on(ax)) == 40
        # A name touches its point, or the end of a line from it.
        lines = next(line for line in ax.lines if line.get_gid() == "leaders").get_xydata().reshape(-1, 3, 2)
        for name, text in names_on(ax).items():
            point = coef.loc[name].to_numpy()
            ends = ax.transData.transform([point, *lines[(lines[:, 0] == point).all(axis=1), 1]])
            assert text.get_window_extent().padded(12).count_contains(ends)


def test_two_tasks_of_a_tree(df):
    res = TreeCLM.from_formula("y ~ age + x", df, tasks=TREE, formulas={"grave": "x + marker"}).fit()
    ax = res.plot_tasks(tasks=("grave", "screening"), standardized=False)
    assert ax.get_xlabel().startswith("grave") and ax.get_ylabel().startswith("screening")
    close(ax.collections[0].get_offsets(), res.coef.loc[["x"], ["grave", "screening"]])
    assert len(ax.collections[1].get_offsets()) == 2 and "Hollow" in footnote(ax)
    assert set(names_on(res.plot_tasks())) == {"age", "x"}
    for bad in "grave", ("grave", "grave"), ("grave", "other"):
        with pytest.raises(ValueError, match="choose two"):
            res.plot_tasks(tasks=bad)


@pytest.mark.filterwarnings("ignore::mtclm_stats.TuningWarning")
def test_every_plot_draws_on_the_given_axes_with_hostile_names(df):
    names = ["_x_1", "$a^{$", "a\x00\rb", "[x]\\"]
    data = df[["age", "marker", "x"]].assign(u=np.cos(df.index)).set_axis(names, axis=1)
    model = MtCLM(df["y"].map(dict(enumerate(names))).rename("$y^$"), data, levels=names)
    res = model.fit()
    plots = [res.plot_coefficients, res.plot_tasks, model.fit_path("l1").plot, model.stability_selection(4).plot]
    plots += [model.fit(l1=0.01).plot_convergence, lambda ax: res.plot_probabilities("_x_1", ax)]
    plots += [
        lambda ax, own=own: own(ax=ax, level="$a^{$")
        for own in (res.plot_roc, res.plot_calibration, res.plot_decision_curve)
    ]
    for plot in plots:
        figure, ax = plt.subplots()
        assert plot(ax=ax) is ax and ax.has_data()
        figure.draw_without_rendering()  # Unescaped mathematics would fail here.
    assert legend(res.plot_probabilities("_x_1")) == ["_x_1", r"\$a^{\$", r"a\x00\rb", "[x]\\"]


def test_names_without_room_are_counted():
    coef = pd.DataFrame(np.ones((40, 2)), [f"a long name, {j}" for j in range(40)], ["a", "b"])
    ax = task_scatter(coef, 40, plt.subplots(figsize=(3, 2))[1], unit="", note="")
    shown = len(names_on(ax))
    assert 0 < shown < 40 and f"no room for {40 - shown} names" in [text.get_text() for text in ax.texts]


def test_one_diseased_level_has_no_severity_dots(df):
    res = MtCLM.from_formula("y ~ age + marker", df.assign(y=df["y"].clip(upper=1))).fit()
    assert len(res.plot_coefficients().containers) == 1 and set(names_on(res.plot_tasks())) == {"age", "marker"}
