"""A report as LaTeX that needs booktabs alone, and fits the page.

Long names wrap, a table that is still too wide is cut into panels that repeat the names, and a long one into
blocks that repeat the header.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from typing import NamedTuple

from mtclm_stats.reporting.latex_text import escape, width
from mtclm_stats.reporting.numbers import Figure
from mtclm_stats.reporting.report import Fact, Report, Table, fact_rows, sections

# In em of \small: the text of the narrowest standard page, which is the article class at 12 points.
_PAGE_WIDTH = 35.4
_PAGE_LINES = 36
_BLOCK_LINES = 32
_CELL_LINES = 18
_GAP = 1.0
_NAMES_AT_LEAST = 9.0
_WIDEST_COLUMN = 14.0
_NARROW_TEXT = 7.0
_FACT_WIDTHS = (8.6, 7.6, 8.6, 7.6)
_LABEL = re.compile(r"[A-Za-z0-9:._/+ -]+")


class _Block(NamedTuple):
    """What must stay on one page."""

    lines: list[str]
    height: int


@dataclass(frozen=True)
class _Column:
    position: int
    width: float
    is_label: bool
    wraps: bool = False

    @property
    def specification(self) -> str:
        if self.wraps:
            return f"p{{{self.width:.1f}em}}"
        return "l" if self.is_label else "r"


def _span(columns: list[_Column]) -> float:
    return sum(column.width for column in columns) + _GAP * (len(columns) - 1)


def _capped(column: _Column, most: float) -> _Column:
    return replace(column, width=most, wraps=True) if column.width > most else column


def _fit_labels(labels: list[_Column], room: float) -> list[_Column]:
    """Wrap the widest label columns until they all fit in `room`."""
    most = room
    while _span([_capped(column, most) for column in labels]) > room and most > 1:
        most -= 0.5
    return [_capped(column, most) for column in labels]


def _panels(parts: list[Table]) -> list[list[_Column]]:
    """The columns of each panel: the labels, and as many of the others as fit beside them."""
    rows, n_labels = [parts[0].header, *(row for part in parts for row in part.rows)], parts[0].n_labels
    columns = [_Column(j, max(map(width, cells)), j < n_labels) for j, cells in enumerate(zip(*rows))]
    labels = columns[:n_labels]
    room = _PAGE_WIDTH - _GAP - min(_span(labels), _NAMES_AT_LEAST * min(n_labels, 2))
    others = [_capped(column, _WIDEST_COLUMN) for column in columns[n_labels:]]
    if _span(others) > room:
        numeric = {j for row in rows for j, cell in enumerate(row) if isinstance(cell, Figure)}
        others = [column if column.position in numeric else _capped(column, _NARROW_TEXT) for column in others]
    groups: list[list[_Column]] = [[]]
    for column in others:
        if groups[-1] and _span([*groups[-1], column]) > room:
            groups.append([])
        groups[-1].append(column)
    return [_fit_labels(labels, _PAGE_WIDTH - _GAP - _span(group)) + group for group in groups]


def _tabular(specification: str, rows: list[_Block]) -> _Block:
    lines = [line for row in rows for line in row.lines]
    lines = [rf"\begin{{tabular}}{{@{{}}{specification}@{{}}}}", r"\toprule", *lines, r"\bottomrule", r"\end{tabular}"]
    return _Block(lines, 2 + sum(row.height for row in rows))


def _height(text: str, room: float) -> int:
    """The lines that wrapped text takes, allowing for their ragged ends."""
    return 1 if width(text) <= room else math.ceil(1.25 * width(text) / room)


def _paragraph(text: str, unicode: bool) -> str:
    return rf"\raggedright {escape(text, unicode=unicode, breakable=True)}"


def _shortened(text: str, room: float) -> str:
    if _height(text, room) < _CELL_LINES:
        return text
    while _height(text, room) >= _CELL_LINES:
        text = text[: len(text) * 3 // 4]
    return f"{text} ..."


def _cell(text: str, column: _Column, unicode: bool) -> _Block:
    if not column.wraps:
        return _Block([escape(text, unicode=unicode)], 1)
    text = _shortened(text, column.width)
    return _Block([_paragraph(text, unicode)], _height(text, column.width))


def _joined(cells: list[_Block], last_wraps: bool) -> _Block:
    ending = r"\tabularnewline" if last_wraps else r"\\"  # \raggedright redefines the usual one.
    line = " & ".join(text for cell in cells for text in cell.lines)
    return _Block([f"{line} {ending}"], max(cell.height for cell in cells))


def _row(cells: list[str], columns: list[_Column], unicode: bool) -> _Block:
    return _joined([_cell(cells[column.position], column, unicode) for column in columns], columns[-1].wraps)


def _heading(title: str, columns: list[_Column], unicode: bool) -> _Block:
    room = max(_span(columns), _PAGE_WIDTH / 2)
    title = _shortened(title, room / 4)
    if width(title) <= room:
        cell = rf"{{@{{}}l@{{}}}}{{\itshape {escape(title, unicode=unicode)}}} \\"
    else:
        cell = rf"{{@{{}}p{{{room:.1f}em}}@{{}}}}{{\itshape{_paragraph(title, unicode)}}} \\"
    return _Block([rf"\multicolumn{{{len(columns)}}}{cell}"], _height(title, room))


def _panel_blocks(parts: list[Table], columns: list[_Column], unicode: bool, above: int) -> list[_Block]:
    """A table that needs several pages anyway starts on what is left under the `above` lines of its first."""
    is_long = sum(len(part.rows) for part in parts) > _BLOCK_LINES
    room = max(_BLOCK_LINES - above, _BLOCK_LINES // 3) if is_long else _BLOCK_LINES
    header = _row(parts[0].header, columns, unicode)
    pages: list[list[_Block]] = [[header]]
    for part in parts:
        title = part.title
        for i, cells in enumerate(part.rows):
            row = _row(cells, columns, unicode)
            if len(pages[-1]) > 1 and sum(block.height for block in (*pages[-1], row)) > room:
                pages.append([header])
                room = _BLOCK_LINES
            starts_page = len(pages[-1]) == 1
            if starts_page or i == 0:
                pages[-1].append(_Block([r"\midrule" if starts_page else r"\addlinespace"], 0))
                if title:
                    pages[-1].append(_heading(f"{title} (continued)" if i else title, columns, unicode))
            pages[-1].append(row)
    specification = "".join(column.specification for column in columns)
    return [_tabular(specification, rows) for rows in pages]


def _fact_blocks(facts: list[Fact], unicode: bool) -> list[_Block]:
    columns = [_Column(j, own, is_label=True, wraps=True) for j, own in enumerate(_FACT_WIDTHS)]
    rest = replace(columns[1], width=_span(columns[1:]))
    pages: list[list[_Block]] = []
    for pair in fact_rows(facts):
        if len(pair) == 2:
            row = _row([*pair[0], *pair[1]], columns, unicode)
        else:
            ((name, value),) = pair
            (text,), height = _cell(value, rest, unicode)
            spanning = _Block([rf"\multicolumn{{3}}{{{rest.specification}@{{}}}}{{{text}}}"], height)
            row = _joined([_cell(name, columns[0], unicode), spanning], last_wraps=False)
        if not pages or sum(block.height for block in (*pages[-1], row)) > _BLOCK_LINES:
            pages.append([])
        pages[-1].append(row)
    return [_tabular("".join(column.specification for column in columns), page) for page in pages]


def _check(caption: object, label: object) -> None:
    if caption is not None and not isinstance(caption, str):
        raise ValueError(f"caption must be text; got {caption!r}.")
    if label is not None and not (isinstance(label, str) and _LABEL.fullmatch(label)):
        raise ValueError(f"label={label!r} is no LaTeX label. Use letters, digits and : . _ -, as in 'tab:fit'.")


def as_latex(report: Report, *, caption: str | None, label: str | None, facts: bool, unicode: bool) -> str:
    _check(caption, label)
    blocks = _fact_blocks(report.facts, unicode) if facts else []
    for parts in sections(report.tables):
        for columns in _panels(parts):
            blocks += _panel_blocks(parts, columns, unicode, above=sum(block.height for block in blocks))
    title = report.title if caption is None else caption
    height = sum(block.height for block in blocks) + sum(_height(text, _PAGE_WIDTH) for text in (title, *report.notes))
    numbered = caption is not None or label is not None
    heading = [rf"\{'caption' if numbered else 'textbf'}{{{escape(title, unicode=unicode, breakable=True)}}}"]
    if label is not None:
        heading.append(rf"\label{{{label}}}")
    heading.append(r"\par\smallskip")
    first, *others = [[*block.lines, r"\par\medskip"] for block in blocks] or [[]]
    rest = [line for lines in others for line in lines]
    rest += [rf"{{\footnotesize{_paragraph(note, unicode)}\par}}" for note in report.notes]
    style = r"\small\setlength{\tabcolsep}{0.5em}"
    if numbered and height <= _PAGE_LINES:
        lines = [r"\begin{table}[htbp]", rf"\centering{style}", *heading, *first, *rest, r"\end{table}"]
    else:
        if numbered:  # A float cannot run over pages, so this stands in the text, and \caption is told its kind.
            heading.insert(0, r"\expandafter\def\csname @captype\endcsname{table}")
        together = [r"\begin{minipage}{\linewidth}\centering", *heading, *first, r"\end{minipage}\par\medskip"]
        lines = [rf"\begin{{center}}{style}", *together, *rest, r"\end{center}"]
    return "\n".join([r"% Needs \usepackage{booktabs}", *lines]) + "\n"
