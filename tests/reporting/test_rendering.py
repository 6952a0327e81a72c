import csv
import io
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mtclm_stats import CLM, MtCLM, datasets
from mtclm_stats.reporting.report import Table, printable, shown_width
from mtclm_stats.results.summary import Summary

NASTY = ["<b>bold</b>", "a&b 5%", "_x_1", "$a^{$", "=1+1", "[x]\\"]
FOREIGN = [
    "α-fetoprotein ≥5 µg/L",
    "腫瘍の大きさ" * 3,
    "😀\r=1+1\x00\u202e",
    "größe ę ð Łódź ά m²",
    "W" * 900,
    "*--\"'`",
]
TRICKY = st.text(st.sampled_from("=+-@;,\"'\r\n\t\x00\x85\u2028 a＝<>&$腫é"), max_size=8)


def everywhere(text):
    return Summary(text, [(text, text), ("n", "1")], [Table(text, [text, text], [[text, text], ["a", "b"]])], [text])


def fit_with_names(df, names, **penalty):
    data = df[["age", "marker", "x"]].assign(u=np.cos(df.index), v=np.sin(df.index), w=df.index % 7)
    outcome = df["y"].map(dict(enumerate(names[1:5]))).rename("@y$")
    return MtCLM(outcome, data.set_axis(names, axis=1), levels=names[1:5]).fit(**penalty)


def parsed(markup):
    tags, texts, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, attrs: tags.add(tag), texts.append
    parser.feed(markup)
    return tags, "".join(texts)


@pytest.mark.parametrize("penalty", [{}, {"ridge": 0.01}])
def test_users_text_stays_text(df, penalty):
    summary = fit_with_names(df, NASTY, **penalty).summary()
    tags, text = parsed(summary._repr_html_())
    assert "b" not in tags and all(name in text for name in NASTY)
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


@given(TRICKY, st.sampled_from(",;\t"))
def test_no_text_starts_a_row_or_a_formula_in_a_spreadsheet(text, delimiter):
    written = everywhere(text).as_csv()
    assert len(written.splitlines()) == len(everywhere("a").as_csv().splitlines())
    cells = [cell for row in csv.reader(io.StringIO(written, newline=""), delimiter=delimiter) for cell in row]
    assert not any(cell.lstrip().startswith(tuple("=+-@＝")) for cell in cells)


@given(TRICKY)
def test_text_and_html_show_any_name_as_it_is(text):
    assert all(line.isprintable() for line in everywhere(text).as_text().split("\n"))
    markup = everywhere(text).as_html()
    tags, shown = parsed(markup)
    assert markup.isascii() and printable(text) in shown and tags <= parsed(everywhere("$").as_html())[0]


def test_columns_line_up_under_wide_characters(df):
    lines = str(fit_with_names(df, [name[:20] for name in FOREIGN]).summary()).splitlines()
    rows = [line for line in lines if re.search(r"\d\.\d{4}$", line) and ":" not in line]
    assert len(rows) == 15 and len({shown_width(line) for line in rows}) == 1


def test_latex_takes_a_caption_and_a_label(df):
    summary = MtCLM.from_formula("y ~ marker", df).fit().summary()
    latex = summary.as_latex("95% of α", "tab:fit_1")
    for expected in r"\begin{table}", r"\caption{95\% of \ensuremath{\alpha}}", r"\label{tab:fit_1}", "$<$0.001":
        assert expected in latex
    assert r"\toprule" in latex and r"\hline" not in latex and r"\begin{table}" not in summary.as_latex()
    assert "AIC" in latex and "AIC" not in summary.as_latex(facts=False)
    assert "腫" in summary.as_latex("腫", unicode=True) and "U+816B" in summary.as_latex("腫")
    with pytest.raises(ValueError, match="label"):
        summary.as_latex(label="a}b")


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("kpsewhich")), reason="pdflatex is not installed")
@pytest.mark.parametrize("size", ["10pt", "11pt", "12pt"])
def test_latex_compiles_and_fits_the_page(df, tmp_path, size):
    if subprocess.run(["kpsewhich", "booktabs.sty"], capture_output=True).returncode:
        pytest.skip("booktabs is not installed")
    long = MtCLM.from_formula("y ~ .", datasets.make_scenario(n=900, p=60, n_test=0).train).fit()
    wide = CLM(pd.qcut(df["marker"], 16, labels=False), df[["age", "x"]], parallel=False).fit(fused=0.01)
    fits = [long, wide, fit_with_names(df, NASTY), fit_with_names(df, FOREIGN), fit_with_names(df, FOREIGN, l1=0.01)]
    characters = "".join(map(chr, [*range(0x530), *range(0x1E00, 0x2300), 0xD800, 0xFB01, 0xFF04, 0xFF3C, 0x10FFFF]))
    summaries = [fit.summary() for fit in fits] + [Summary("all", [], [], [characters]), everywhere(FOREIGN[1])]
    effects = (
        MtCLM.from_formula("y ~ age + np.log(marker) + site", df).fit().get_effects(labels={"age": "Age in years " * 3})
    )
    summaries.append(effects.summary())
    tables = [summary.as_latex(FOREIGN[k % 4], f"tab:{k}") for k, summary in enumerate(summaries)]
    body = "\n".join([*tables, long.summary().as_latex()])
    source = rf"\documentclass[{size}]{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "a.tex").write_text(source, encoding="ascii")
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "-draftmode", "a.tex"]
    subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    log = (tmp_path / "a.log").read_text(encoding="latin-1")
    assert not re.findall(r"^!.*|Overfull.*|Float too large.*|Missing character.*", log, re.MULTILINE)
    numbers = re.findall(r"\\newlabel\{tab:(\d)\}\{\{(\d)\}", (tmp_path / "a.aux").read_text())
    assert sorted(numbers) == [(str(k), str(k + 1)) for k in range(len(tables))]
    # Cutting a table into panels and blocks loses nothing.
    assert all(len(re.findall(rf"^x{j} &", tables[0], re.MULTILINE)) == 2 for j in range(1, 61))
    assert tables[-1].count(r"\begin{tabular}") == 1  # A paper's table keeps its two tasks side by side.
    assert all(f"& {name} " in tables[1] for name in wide.coef.columns)
