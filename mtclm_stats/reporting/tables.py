"""One set of tables, rendered as text, HTML, LaTeX or CSV. Users' text stays text in each."""

from __future__ import annotations

import csv
import html
import io
import math
import textwrap
import unicodedata
from dataclasses import dataclass

import pandas as pd

_WIDTH = 78
_CAPTION = "caption-side:top;text-align:left;white-space:nowrap;font-weight:bold"
_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    # These would be read as arguments of a preceding line break.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


class Figure(str):
    """A formatted number, which needs no protection from spreadsheets."""


def figure(value: float, digits: int = 4) -> Figure:
    if math.isnan(value):
        return Figure("")
    if value == 0:
        return Figure("0")
    return Figure(f"{value:.{digits}f}" if 10.0 ** (1 - digits) <= abs(value) < 1e7 else f"{value:.2e}")


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    n_labels: int = 1  # The leading columns that are aligned left.


def frame_table(title: str, frame: pd.DataFrame, n_labels: int = 1) -> Table:
    def cell(column: str, value: float) -> str:
        if column in ("z", "pvalue", "P>|z|"):
            return Figure("" if math.isnan(value) else f"{value:.3f}")
        return figure(value)

    rows = [
        [*map(str, row[:n_labels]), *map(cell, frame.columns[n_labels:], row[n_labels:])]
        for row in frame.itertuples(index=False)
    ]
    return Table(title, [str(column) for column in frame.columns], rows, n_labels)


def _printable(text: str) -> str:
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _shown_width(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in _printable(text))


def _html(text: str) -> str:
    # Notebooks typeset whatever lies between two dollar signs in one element.
    return html.escape(text).replace("$", "<span>$</span>")


def _csv(text: str) -> str:
    formula = not isinstance(text, Figure) and text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if formula else text


def _is_short(fact: tuple[str, str]) -> bool:
    return sum(map(len, fact)) < _WIDTH // 2 - 3


def _text_lines(table: Table, width: int) -> list[str]:
    grid = [[_printable(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(_shown_width, column)) + 2 * (j > 0) for j, column in enumerate(zip(*grid))]
    widths[table.n_labels :] = [max(own, 10 if len(widths) > 5 else 13) for own in widths[table.n_labels :]]
    spare = width - sum(widths)  # A narrow table keeps its numbers near its names.
    widths[table.n_labels - 1] += max(spare if len(widths) > 5 else min(spare, 30 - widths[0]), 0)
    lines = []
    for row in grid:
        cells = ["  " * (0 < j < table.n_labels) + cell for j, cell in enumerate(row)]
        gaps = [" " * (own - _shown_width(cell)) for own, cell in zip(widths, cells)]
        lines.append("".join(c + gap if j < table.n_labels else gap + c for j, (c, gap) in enumerate(zip(cells, gaps))))
    return [line.rstrip() for line in lines]


@dataclass(frozen=True, repr=False)
class Summary:
    """A report. It prints as text, shows as HTML in notebooks, and has `as_latex` and `as_csv`."""

    title: str
    facts: list[tuple[str, str]]
    tables: list[Table]
    notes: list[str]

    def _fact_rows(self) -> list[list[tuple[str, str]]]:
        """Short facts stand two to a row, as in statsmodels; long ones get rows of their own."""
        rows: list[list[tuple[str, str]]] = []
        for fact in self.facts:
            if rows and len(rows[-1]) == 1 and _is_short(rows[-1][0]) and _is_short(fact):
                rows[-1].append(fact)
            else:
                rows.append([fact])
        return rows

    def _fact_lines(self, width: int) -> list[str]:
        half, lines = (width - 4) // 2, []
        for facts in self._fact_rows():
            cells = [(f"{name}:", _printable(value)) for name, value in facts]
            if _is_short(facts[0]):
                lines.append("    ".join(label + text.rjust(half - len(label)) for label, text in cells))
            else:
                lines += textwrap.wrap(
                    cells[0][1], width, initial_indent=cells[0][0].ljust(19), subsequent_indent=" " * 19
                )
        return lines

    def as_text(self) -> str:
        width = max([_WIDTH, *(_shown_width(line) for table in self.tables for line in _text_lines(table, 0))])
        lines = [
            self.title.center(width).rstrip(),
            *(["=" * width, *self._fact_lines(width)] if self.facts else []),
        ]
        for table in self.tables:
            header, *rows = _text_lines(table, width)
            lines += [
                "=" * width,
                *([_printable(table.title)] if table.title else []),
                header,
                "-" * width,
                *rows,
            ]
        lines.append("=" * width)
        return "\n".join(lines + [line for note in self.notes for line in textwrap.wrap(_printable(note), width)])

    def as_html(self) -> str:
        def row(cells: list[str], tag: str, n_labels: int) -> str:
            sides = ["left"] * n_labels + ["right"] * len(cells)
            return (
                "<tr>"
                + "".join(f'<{tag} style="text-align:{s}">{_html(c)}</{tag}>' for c, s in zip(cells, sides))
                + "</tr>"
            )

        def caption(text: str) -> str:
            return f'<caption style="{_CAPTION}">{_html(text)}</caption>'

        parts = ['<div class="mtclm-summary tex2jax_ignore mathjax_ignore">', f"<table>{caption(self.title)}"]
        for facts in self._fact_rows():
            value = f'<td style="text-align:left" colspan="{1 if len(facts) == 2 else 3}">'
            cells = (f'<th style="text-align:left">{_html(name)}</th>{value}{_html(text)}</td>' for name, text in facts)
            parts.append(f"<tr>{''.join(cells)}</tr>")
        parts.append("</table>")
        for table in self.tables:
            parts += [f"<table>{caption(table.title)}<thead>{row(table.header, 'th', table.n_labels)}</thead><tbody>"]
            parts += [*(row(cells, "td", table.n_labels) for cells in table.rows), "</tbody></table>"]
        return "\n".join([*parts, *(f"<p>{_html(note)}</p>" for note in self.notes), "</div>"])

    def as_latex(self) -> str:
        """LaTeX that needs no extra package."""

        def tabular(title: str, layout: str, rows: list[list[str]], headed: bool) -> list[str]:
            lines = [" & ".join(map(_latex, cells)) + r" \\" for cells in rows]
            lines[headed:headed] = [r"\hline"] * headed
            opening = [r"\begin{center}", *([rf"\textbf{{{_latex(title)}}} \\*"] if title else [])]
            return [
                *opening,
                rf"\begin{{tabular}}{{{layout}}}",
                r"\hline",
                *lines,
                r"\hline",
                r"\end{tabular}",
                r"\end{center}",
            ]

        lines = tabular(self.title, r"lp{0.6\linewidth}", [list(fact) for fact in self.facts], False)
        for table in self.tables:
            layout = ("l" * table.n_labels).ljust(len(table.header), "r")
            lines += tabular(table.title, layout, [table.header, *table.rows], True)
        return "\n".join(lines + [f"\n\\noindent {_latex(note)}" for note in self.notes])

    def as_csv(self) -> str:
        """CSV in which text that a spreadsheet would run as a formula starts with an apostrophe."""
        rows: list[list[str]] = [[self.title], *map(list, self.facts)]
        for table in self.tables:
            rows += [[], [table.title], table.header, *table.rows]
        out = io.StringIO()
        rows += [[], *([note] for note in self.notes)]
        csv.writer(out, lineterminator="\n").writerows([_csv(cell) for cell in row] for row in rows)
        return out.getvalue()

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()
