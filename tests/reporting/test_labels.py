"""labels= in every table and figure, the numbers of a forest plot, and the width of a summary."""

import pytest

from mtclm_stats import MtCLM, TreeCLM, pool
from tests.helpers import clinic, close
from tests.plotting.pictures import TREE, assert_readable, footnote, imputations, row_names, shown_texts

DATA = clinic().rename(columns={"y": "stage"})
LABELS = {
    "age": "Years",
    "site": ("Centre", {"east": "Leeds", "north": "Perth", "west": "Truro"}),
    "sex": {"F": "woman", "M": "man"},
    "stage": ("Grade", {0: "none", 1: "mild", 2: "moderate", 3: "severe"}),
    "weight": "A variable of another model",
}
SPLINE = "cr(np.log(marker), df=3, constraints='center')"


@pytest.fixture(scope="module")
def model():
    return MtCLM.from_formula("stage ~ age + C(site) + sex", DATA)


def text_of(found):
    if hasattr(found, "figure"):
        return " ".join(text.get_text() for text in shown_texts(found))
    found = getattr(found, "table", found)
    return found.to_string() if hasattr(found, "to_string") else str(found)


CALLS = {
    "summary": (lambda r, **k: r.summary(**k), "Years Centre Perth man Grade mild/moderate none)"),
    "summary_frame": (lambda r, **k: r.summary_frame(**k), "Years Perth"),
    "penalised": (lambda r, **k: r.model.fit(l1=0.001).summary(**k), "Years Perth"),
    "odds_ratios": (lambda r, **k: r.odds_ratios(**k), "Years Perth"),
    "terms": (lambda r, **k: r.wald_test_terms(**k), "Years Centre"),
    "shared": (lambda r, **k: r.test_shared_effects(**k), "Years Centre"),
    "brant": (lambda r, **k: r.test_proportional_odds(**k), "Years Centre"),
    "effects": (lambda r, **k: r.get_effects(**k), "Years Leeds woman Grade mild"),
    "effects later": (lambda r, **k: r.get_effects().summary_frame(**k), "Years Leeds woman"),
    "forest": (lambda r, **k: r.get_effects().plot(**k), "Years Leeds woman"),
    "margeff": (lambda r, **k: r.get_margeff(at={"sex": ["F"]}, **k).summary(), "Years Leeds woman severe"),
    "margeff later": (lambda r, **k: r.get_margeff().summary(**k), "Years Leeds woman severe"),
    "risks": (lambda r, **k: r.get_risks("site", level=2, **k), "Centre Leeds moderate"),
    "prediction": (lambda r, **k: r.get_prediction(DATA[:1]).summary_frame(**k), "severe"),
    "pred_table": (lambda r, **k: r.pred_table(**k), "severe"),
    "accuracy": (lambda r, **k: r.accuracy(by="site", level=3, **k).summary(), "Centre Leeds severe"),
    "bootstrap": (lambda r, **k: r.bootstrap(5).summary(**k), "Years Perth"),
    "stability": (lambda r, **k: r.model.stability_selection(n_selected=2).plot(**k), "Years Perth"),
    "coefficients": (lambda r, **k: r.plot_coefficients(**k), "Years Perth man"),
    "influence": (lambda r, **k: r.get_influence().plot(**k), "Years Perth"),
    "probabilities": (
        lambda r, **k: r.plot_probabilities("site", at={"sex": ["F", "M"]}, **k),
        "Years Leeds woman mild",
    ),
    "effect": (lambda r, **k: r.plot_effect("age", **k), "Years"),
    "calibration": (lambda r, **k: r.plot_calibration(level=2, **k), "moderate"),
    "posterior": (lambda r, **k: r.model.fit_bayes().summary(**k), "Years Perth Grade"),
    "inclusion": (lambda r, **k: r.model.fit_bayes().plot_inclusion(**k), "Years Perth"),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", CALLS)
def test_every_table_and_figure_takes_them(model, name):
    call, words = CALLS[name]
    text = text_of(call(model.fit(), labels=LABELS))
    assert [word for word in words.split() if word not in text] == [] and "north" not in text


def test_they_change_no_number_and_reach_a_trees_titles(model):
    res = model.fit()
    close(res.summary_frame(labels=LABELS).iloc[:, 3:], res.summary_frame().iloc[:, 3:], 0)
    assert "screening.age" in res.params
    tree = TreeCLM.from_formula("stage ~ age", DATA, tasks=TREE).fit()
    assert tree.summary(labels=LABELS).tables[0].title == "screening: none, mild | moderate, severe"


def test_mistakes_are_refused(model):
    liver = MtCLM.from_formula("stage ~ ALT + x10 + sex", DATA.assign(ALT=DATA["age"], x10=DATA["x"])).fit()
    assert "Sex: M" in str(liver.summary(labels={"sex": "Sex", "ALP": "Phosphatase", "x11": "Another"}))
    for labels, message in (
        ({"agee": "Years", "sex": "Sex"}, "Did you mean 'age'"),
        ({"sex": {"F": "woman", "m": "man"}}, "level 'm'"),
        ({"sex": {"female": "woman"}}, "'F', 'M'"),
        ({"sex": ("woman", "man")}, "dict of its levels"),
        (["age"], "must map"),
    ):
        with pytest.raises(ValueError, match=message):
            model.fit().summary(labels=labels)


def test_a_forest_has_its_numbers_and_no_reference_row_for_two_levels(model):
    effects = model.fit().get_effects(["sex", "site"])
    ax, frame = effects.plot(), effects.summary_frame()
    assert_readable(ax)
    assert row_names(ax) == ["sex: M vs F", "site: east (reference)", "site: north", "site: west"]
    numbers = [text.get_text() for text in ax.texts if text.get_gid() == "number"]
    assert numbers[4] == "{:.2f} ({:.2f}, {:.2f})".format(*frame.iloc[1, 3:6]) and len(numbers) == 8


def test_a_splines_pieces_are_not_drawn_as_effects():
    res = MtCLM.from_formula(f"stage ~ age + {SPLINE}", DATA).fit()
    ax = res.plot_coefficients()
    assert row_names(ax) == ["age"] and "curves in marker" in footnote(ax)
    assert "cr(" not in text_of(res.plot_tasks())
    with pytest.raises(ValueError, match="plot_effect"):
        MtCLM.from_formula(f"stage ~ {SPLINE}", DATA).fit().plot_coefficients()


def test_a_long_term_does_not_stretch_a_summary():
    formula = f"stage ~ x + {SPLINE} * C(sex, Treatment(reference='M'))"
    fits = [MtCLM.from_formula(formula, data).fit() for data in imputations(DATA)]
    long = {"marker": "Carbohydrate antigen 19-9 at the first visit to the clinic, in units per millilitre"}
    res = fits[0]
    for summary in (
        res.summary(),
        pool(fits).summary(),
        res.get_effects(labels=long),
        res.get_margeff(labels=long).summary(),
    ):
        assert max(map(len, str(summary).splitlines())) <= 100
    assert all(name in str(res.summary()) for name in res.coef.index if len(name) < 78)
