"""A comparison means the same in every table, live or loaded."""

import re

import numpy as np
import pandas as pd
import pytest

from mtclm_stats import MtCLM, TreeCLM, load
from tests.effects.helpers import fit
from tests.helpers import close


@pytest.fixture
def data(df):
    return df.assign(flag=df.index % 2, code=1 + df.index % 3 // 2, grade=df.index % 7 % 3, ok=df["x"] > 0)


@pytest.mark.parametrize(
    ("right", "changes", "at"),
    [
        ("flag", {"flag": 1}, None),
        ("code", {"code": 2}, None),
        ("flag", {"flag": (0, 1)}, None),
        ("flag * age", {"flag": 1}, {"age": 60}),
        ("np.log(code)", {"code": 1}, {"code": 1}),
        ("C(flag)", {"flag": 1}, None),
        ("C(grade, Treatment(2))", ["grade"], None),
        ("C(grade, levels=[2, 0, 1])", ["grade"], None),
        ("C(site, Sum)", ["site"], None),
        ("C(site, Treatment('west')) * x", {"site": "north"}, {"x": 0}),
        ("ok + sex", ["ok", "sex"], None),
    ],
)
def test_saving_changes_no_comparison(data, right, changes, at, tmp_path):
    res = fit(right, data)
    res.save(tmp_path / "fit.json")
    live, loaded = (own.get_effects(changes, at=at) for own in (res, load(tmp_path / "fit.json")))
    pd.testing.assert_frame_equal(live.summary_frame(), loaded.summary_frame())
    assert str(live.summary()) == str(loaded.summary())


@pytest.mark.parametrize("term", ["flag", "center(flag)", "np.log1p(flag)", "I(flag == 1)", "I(1 - flag)"])
def test_one_value_of_an_indicator_is_an_increase(data, term):
    data["flag"] = 1 * (data.index % 3 > 0)
    for change in 1, 0:
        found = fit(term, data).get_effects({"flag": change}).summary_frame()["odds_ratio"]
        close(found, fit("flag", data).odds_ratios()["odds_ratio"], 1e-6)


@pytest.mark.parametrize(
    "term", ["C(site, Treatment('west'))", "C(site, Treatment('north')) * x", "C(I(age > 60), Treatment(True))", "site"]
)
def test_marginal_effects_have_the_odds_ratios_reference(data, term):
    res, name = fit(term, data), "age" if "age" in term else "site"
    odds = res.get_effects([name]).summary_frame()["comparison"].unique()
    assert list(
        dict.fromkeys(filter(None, (row[1] for row in res.get_margeff(name).summary().tables[0].rows)))
    ) == list(odds)


@pytest.mark.parametrize("right", ["g", "C(g, Sum) * x", "C(g, Poly) + g:marker + offset(0.1 * x)", "x:g + sex:g"])
def test_a_factors_marginal_effects_are_differences_of_predictions(data, right):
    data = pd.concat([data] * 2, ignore_index=True).assign(g=lambda rows: rows.index % 7 % 5).astype({"g": "category"})
    res = MtCLM.from_formula(f"y ~ {right}", data, severity="g:age").fit(ridge=1e-3)
    means = np.array([res.predict(data.assign(g=level)).mean() for level in range(5)])
    close(res.get_margeff("g").margeff, means[1:] - means[0])


def test_a_reference_may_recur_in_a_grid(data):
    res = fit("x", data)
    frame = res.get_effects({"x": [0, -1, 0, 1]}).summary_frame()
    close(np.log(frame["odds_ratio"]), np.outer([-1, 0, 1], res.coef.loc["x"]).ravel())


def test_a_forced_term_is_not_shown_as_certain(data):
    posterior = MtCLM.from_formula("y ~ marker + flag + offset(x)", data, unpenalized=["flag"]).fit_bayes()
    rows = posterior.get_effects({"flag": 1, "x": 1, "marker": 1}).summary().tables[0].rows
    assert [row[3] == row[5] == "always in" for row in rows] == [True, True, False]
    lines = [line for line in str(posterior.summary()).splitlines() if line.startswith("flag")]
    assert len(lines) == 2 and all("always in" in line and "1.000" not in line for line in lines)


def test_only_levels_on_one_scale_are_called_a_range(data):
    def note(model):
        return model.fit().get_effects().summary().notes[0]

    assert "screening: 1 to 3 against 0" in note(MtCLM.from_formula("y ~ x", data))
    assert "screening: 1, 3, 2 against 0" in note(MtCLM.from_formula("y ~ x", data, levels=[0, 1, 3, 2]))
    data["y"] = data["y"].map({0: "well", 1: "flu", 2: "mild", 3: "severe"})
    tasks = {
        "ill": ["well", ["flu", "mild", "severe"]],
        "kind": [["mild", "severe"], "flu"],
        "grade": ["mild", "severe"],
    }
    tree = TreeCLM.from_formula("y ~ x", data, tasks)
    assert "ill: mild, severe, flu against well; kind: flu against mild to severe" in note(tree)
    assert tree.fit().roc_curve(level="severe").attrs["event"] == "severe or flu"


def test_typical_values_are_the_populations(data):
    ill = data["y"] > 0
    weights = np.where(ill, 0.02 / ill.mean(), 0.98 / (1 - ill.mean()))
    moved = fit("marker * x + flag", data).with_prevalence(0.02)
    weighted = fit("marker * x + flag", data, weights=weights, weight_type="sampling")
    effects = [own.get_effects() for own in (moved, weighted)]
    assert effects[0].summary_frame()["comparison"].equals(effects[1].summary_frame()["comparison"])
    notes = [own.plot_probabilities("x").texts[-1].get_text() for own in (moved, weighted, moved.model.fit())]
    markers = [re.search(r"marker = \S+", note)[0] for note in notes]
    assert markers[0] == markers[1] != markers[2] and "prevalence = 0.02" in notes[0]
