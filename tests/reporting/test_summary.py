import numpy as np
import pandas as pd
import pytest

from mtclm_stats import CLM, MtCLM, TreeCLM, datasets, load, pool
from tests.helpers import close
from tests.plotting.pictures import TREE, imputations


def rows_of(table):
    return {row[0]: row[1:] for row in table.rows}


def words(summary):
    return " ".join(str(summary).split())


def test_an_unpenalised_summary(df):
    res = MtCLM.from_formula("y ~ age + sex", df).fit()
    text, frame = str(res.summary(alpha=0.1)), res.summary_frame(alpha=0.1)
    for expected in (
        "Screening",
        "Severity",
        "Thresholds",
        "P>|z|",
        "[0.05",
        "more disease",
        f"0 ({(df['y'] == 0).sum()})",
    ):
        assert expected in text
    row = next(line for line in text.splitlines() if line.startswith("age")).split()[1:]
    expected = frame.loc["screening.age", "coef":]
    assert row.pop(3) == ("<0.001" if expected["pvalue"] < 0.001 else f"{expected['pvalue']:.3f}")
    close(row, expected.drop("pvalue"), 6e-4)
    close(frame[["ci_lower", "ci_upper"]], res.conf_int(0.1))
    close([res.aic, res.bic], -2 * res.llf + 7 * np.array([2, np.log(240)]))


def test_a_penalised_summary_marks_zeros_and_ties(sim_model):
    res = sim_model.fit(l1=0.04, fused=0.02)
    text = str(res.summary())
    rows = {line.split()[0]: line.split()[1:] for line in text.splitlines() if line.startswith("x")}
    assert "P>|z|" not in text and "l1=0.04, fused=0.02" in text and len(rows) == 30
    for name, (b, g) in res.coef.iterrows():
        assert [cell == "." for cell in rows[name][:2]] == [b == 0, g == 0]
        assert ("tied" in rows[name]) == (b == g != 0) == res.summary_frame().loc[f"severity.{name}", "tied"]
    assert res.selected_variables("both") == list(res.coef.index[(res.coef != 0).all(axis=1)])
    assert res.selected_variables("severity", 0.2) == list(res.coef.index[res.coef["severity"].abs() > 0.2])


def test_a_wide_summary_lists_only_the_selected():
    res = MtCLM.from_formula("y ~ .", datasets.make_scenario(n=200, p=2000, n_test=0).train).fit(l1=0.08)
    assert (
        [line.split()[0] for line in str(res.summary()).splitlines() if line.startswith("x")]
        == res.selected_variables()
        != []
    )


@pytest.mark.parametrize("parallel", [True, False, "partial"])
@pytest.mark.parametrize("penalty", [{}, {"l1": 0.01}])
def test_clm_summaries(df, parallel, penalty):
    res = CLM.from_formula("y ~ marker + x", df, parallel).fit(**penalty)
    assert list(res.coef.columns) == (["coef"] if parallel is True else ["0/1", "1/2", "2/3"])
    assert "2/3" in str(res.summary()) and len(res.summary_frame()) == len(res.params)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e3, 1e9])
@pytest.mark.parametrize("penalty", [{}, {"ridge": 0.01}])
def test_a_column_has_one_format_and_loses_no_estimate(df, unit, penalty):
    res = MtCLM.from_formula("y ~ age + x", df.assign(age=df["age"] * unit)).fit(**penalty)
    tables = res.summary().tables
    cells = [row[1] for table in (tables[:1] if penalty else tables) for row in table.rows]
    assert len({("e" in cell, len(cell.partition(".")[2])) for cell in cells}) == 1
    assert float(rows_of(tables[0])["age"][0]) == pytest.approx(res.params["screening.age"], rel=0.02)


def test_dropped_and_unstaged_rows_are_counted_by_level(df, tmp_path):
    df["y"] = df["y"].astype(object)
    df.loc[df.index[df["y"] == 2][:3], "age"] = np.nan
    df.loc[df.index[df["y"] == 1][:5], "y"] = "unknown"
    df.loc[df.index[df["y"] == 0][:2], "y"] = None
    res = MtCLM.from_formula("y ~ age", df, levels=[0, 1, 2, 3], unstaged="unknown").fit()
    res.save(tmp_path / "fit.json")
    for own in res, load(tmp_path / "fit.json"):
        facts = dict(own.summary().facts)
        assert (facts["Rows dropped"], facts["Dropped, by level"]) == ("5 missing", "2 (3), no outcome (2)")
        assert facts["Unstaged"] == "unknown (5)" and "serve only the screening task" in words(own.summary())


def test_each_tasks_own_right_side(df):
    model = MtCLM.from_formula("y ~ age + offset(x)", df, severity="marker + age")
    facts = dict(model.fit().summary().facts)
    assert (facts["Formula, severity"], facts["Offset, screening"]) == ("marker + age", "x")
    assert "Offset, severity" not in facts
    screening, severity, _ = model.fit().summary().tables
    assert (set(rows_of(screening)), set(rows_of(severity))) == ({"age"}, {"age", "marker"})
    sparse = model.fit(l1=10.0).summary()
    assert rows_of(sparse.tables[0]) == {"age": [".", "."], "marker": ["", "."]} and "a blank" in words(sparse)


def test_a_tree_names_its_parents_ties_and_healthy_labels(df):
    res = TreeCLM.from_formula("y ~ age + marker + x + sex", df, tasks=TREE).fit(fused=0.02)
    facts, rows = dict(res.summary().facts), rows_of(res.summary().tables[0])
    assert facts["Healthy levels"] == "0, 1" and facts["Task grave"] == "2 | 3 (parent: screening)"
    marks = set()
    for name, coef in res.coef.iterrows():
        equal = " = ".join(coef.index[coef == coef["screening"]])
        assert rows[name][-1] == (f"tied: {equal}" if "=" in equal else "")
        marks.add(equal)
    assert len(marks) > 1
    assert all(f"Held equal ({mark})" in words(res.refit().summary()) for mark in marks if "=" in mark)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_only_the_logit_is_called_logistic(df, link):
    binary = MtCLM.from_formula("y ~ x", df.assign(y=df["y"].clip(upper=1)), link=link).fit().summary()
    assert dict(binary.facts)["Model"] == f"cumulative {link}"
    assert ("logistic" in words(binary)) == (link == "logit")
    fused = CLM.from_formula("y ~ x", df, parallel=False, link=link).fit(fused=1e-4).summary()
    assert ("odds" in words(fused)) == (link == "logit")
    steps = CLM.from_formula("y ~ x", df, parallel=False, link=link, family="continuation_ratio").fit(fused=1e-4)
    assert f"continuation ratio {link}" in words(steps.summary()) and "odds" not in words(steps.summary())


def test_the_variables_that_break_proportional_odds_are_marked():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"even": rng.normal(size=1500), "uneven": rng.uniform(-1, 1, 1500)})
    latent = data["even"] + rng.logistic(size=1500)
    data["y"] = (latent + 1.5 * data["uneven"] > -1).astype(int) + (latent > 1)
    model = CLM.from_formula("y ~ even + uneven", data, parallel=False)
    res = model.fit(fused=0.01)
    for own in res, res.refit():
        frame, rows = own.summary_frame(), rows_of(own.summary().tables[0])
        assert set(frame["variable"][frame["nonparallel"]]) == {"uneven"}
        assert (rows["even"][-1], rows["uneven"][-1]) == ("", "non-parallel")
        assert "breaks proportional odds: 'uneven'" in words(own.summary())
    assert "none breaks proportional odds" in words(model.fit(fused=1.0).summary())
    assert "nonparallel" not in model.fit().summary_frame()


def test_fit_select_does_not_present_itself_as_a_penalty(sim_model, tmp_path):
    res = sim_model.fit_select()
    res.save(tmp_path / "fit.json")
    for own in res, load(tmp_path / "fit.json"):
        facts = dict(own.summary().facts)
        assert facts["Selection"] == "fit_select" and "Penalty" not in facts
        assert "ridge" not in str(own.summary()) + repr(own)


def test_clusters_and_surveys_show_their_design_and_use_t(df):
    df = df.assign(unit=df.index % 40, stratum=df.index % 2, w=1 + df["marker"])
    clustered = MtCLM.from_formula("y ~ x", df).fit(cov_type="cluster", cov_kwds={"groups": "unit"}, use_t=True)
    model = MtCLM.from_formula("y ~ x", df, weights="w", weight_type="sampling")
    survey = model.fit(cov_type="survey", cov_kwds={"groups": "unit", "strata": "stratum"})
    for res in clustered, survey:
        table = res.summary().tables[0]
        assert table.header[3:5] == ["t", "P>|t|"]
        close(table.rows[0][5:], res.conf_int().iloc[0], 5e-5)
    assert dict(clustered.summary().facts)["Clusters"].startswith("40")
    facts = dict(survey.summary().facts)
    assert (facts["Weights"], facts["Strata"]) == ("sampling", "2") and not {"AIC", "BIC", "Sum of weights"} & set(
        facts
    )
    assert facts["Levels (weighted)"].startswith(f"0 ({np.average(df['y'] == 0, weights=df['w']):.1%})")
    assert "AIC" not in dict(model.fit(l1=0.01).summary().facts)


def test_a_pooled_summary_shows_missing_information_and_no_likelihood(df):
    pooled = pool(MtCLM.from_formula("y ~ x", own).fit() for own in imputations(df))
    summary = pooled.summary()
    assert summary.tables[0].header[-2:] == ["df", "fmi"] and dict(summary.facts)["Imputations"] == "3"
    degrees, fraction = summary.tables[1].rows[0][-2:]
    assert (degrees, fraction) == (f"{pooled.df['severity.x']:.1f}", f"{pooled.fmi['severity.x']:.3f}")
    assert not {"Log-Likelihood", "AIC", "Solver"} & set(dict(summary.facts))


def test_a_stated_prevalence_is_shown(df):
    assert dict(MtCLM.from_formula("y ~ x", df).fit().with_prevalence(0.02).summary().facts)["Prevalence"].startswith(
        "0.02"
    )
