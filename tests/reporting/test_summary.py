import csv
import io
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest

from mtclm_stats import CLM, MtCLM, datasets
from tests.helpers import close

NASTY = ["<b>bold</b>", "a&b 5%", "_x_1", "$a^{$", "=1+1", "[x]\\"]


@pytest.fixture
def nasty(df):
    data = (
        df[["age", "marker", "x"]]
        .assign(u=np.cos(df.index), v=np.sin(df.index), w=df.index % 7)
        .set_axis(NASTY, axis=1)
    )
    return MtCLM(df["y"].map(dict(enumerate(NASTY[1:5]))).rename("@y$"), data, levels=NASTY[1:5])


def test_an_unpenalised_summary(df):
    res = MtCLM.from_formula("y ~ age + sex", df).fit()
    text, frame = str(res.summary(alpha=0.1)), res.summary_frame(alpha=0.1)
    for words in (
        "Screening",
        "Severity",
        "Thresholds",
        "P>|z|",
        "[0.05",
        "more disease",
        f"0 ({(df['y'] == 0).sum()})",
    ):
        assert words in text
    row = next(line for line in text.splitlines() if line.startswith("age")).split()[1:]
    close(row, frame.loc["screening.age", "coef":], 6e-4)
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


@pytest.mark.parametrize("penalty", [{}, {"ridge": 0.01}])
def test_users_text_stays_text(nasty, penalty):
    summary, tags, texts = nasty.fit(**penalty).summary(), set(), []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, attrs: tags.add(tag), texts.append
    parser.feed(summary._repr_html_())
    assert "b" not in tags and all(name in "".join(texts) for name in NASTY)
    for escaped in (
        r"\textless{}b\textgreater{}",
        r"a\&b 5\%",
        r"\_x\_1",
        r"\$a\textasciicircum{}\{\$",
        r"{[}x{]}\textbackslash{}",
    ):
        assert escaped in summary.as_latex()
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert "'=1+1" in cells and "'@y$" in cells and not any(cell.startswith(("=", "@", "'-")) for cell in cells)


@pytest.mark.filterwarnings("ignore::mtclm_stats.TuningWarning")
def test_every_plot_draws_on_the_given_axes_with_hostile_names(nasty):
    res = nasty.fit()
    plots = [
        *(
            res.plot_coefficients,
            res.plot_tasks,
            res.plot_roc,
            res.plot_calibration,
            nasty.fit(l1=0.01).plot_convergence,
        ),
        *(
            nasty.fit_path().plot,
            nasty.fit_cv().tuning.plot,
            nasty.fit_ic({"l1": [0, 0.1], "fused": [0, 0.1]}).tuning.plot,
        ),
        *(nasty.stability_selection(4).plot, lambda ax: res.plot_probabilities("$a^{$", ax)),
    ]
    for plot in plots:
        figure, ax = plt.subplots()
        assert plot(ax=ax) is ax and ax.has_data()
        figure.canvas.draw()  # Unescaped mathematics would fail here.
        plt.close(figure)


def test_plots_show_the_fits_numbers(df):
    res = MtCLM.from_formula("y ~ marker + site", df).fit()
    dots = res.plot_coefficients(standardized=False).containers[1]
    close(dots[0].get_xdata(), res.coef["severity"])
    close([segment[:, 0] for segment in dots[2][0].get_segments()], res.conf_int()[3:6])
    line = res.plot_probabilities("marker", at={"site": "west"}).lines[0]
    close(line.get_ydata(), res.predict({"marker": line.get_xdata(), "site": "west"})[0])
    assert [label.get_text() for label in res.plot_probabilities("site").get_xticklabels()] == [
        "east",
        "north",
        "west",
    ]
    false, true = res.plot_roc().lines[-1].get_data()
    close(np.trapezoid(true, false), res.evaluate()["auc"])
    plt.close("all")


@pytest.mark.parametrize("parallel", [True, False, "partial"])
@pytest.mark.parametrize("penalty", [{}, {"l1": 0.01}])
def test_clm_summaries_and_plots(df, parallel, penalty):
    res = CLM.from_formula("y ~ marker + x", df, parallel).fit(**penalty)
    assert list(res.coef.columns) == (["coef"] if parallel is True else ["0/1", "1/2", "2/3"])
    assert "2/3" in str(res.summary()) and len(res.summary_frame()) == len(res.params)
    assert len(res.plot_coefficients().containers) == res.coef.shape[1]
    plt.close("all")
