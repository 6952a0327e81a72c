"""A report as LaTeX that needs booktabs alone, and fits the page.

`latex_layout` fits a table's width. A long table is cut into blocks that repeat the header.
"""

from __future__ import annotations

import math
import re
from dataclasses import replace
from typing import NamedTuple

from mtclm_stats.reporting.latex_layout import GAP, PAGE_WIDTHS, Column, lay_out, span
from mtclm_stats.reporting.latex_text import escape, width
from mtclm_stats.reporting.report import Fact, Report, Table, fact_rows, sections

_PAGE_WIDTH = PAGE_WIDTHS["small"]
_PAGE_LINES = 36
_BLOCK_LINES = 32
_CELL_LINES = 18
_FACT_WIDTHS = (8.6, 7.7, 8.6, 7.7)
_LABEL = re.compile(r"[A-Za-z0-9:._/+ -]+")


class _Block(NamedTuple):
    """What must stay on one page."""

    lines: list[str]
    height: int


def _tabular(columns: list[Column], rows: list[_Block], size: str) -> _Block:
    specification = "".join(column.specification for column in columns)
    opening = [rf"\{size}\setlength{{\tabcolsep}}{{{GAP / 2}em}}", rf"\begin{{tabular}}{{@{{}}{specification}@{{}}}}"]
    lines = [r"\toprule", *(line for row in rows for line in row.lines), r"\bottomrule", r"\end{tabular}"]
    return _Block(opening + lines, 2 + sum(row.height for row in rows))


def _height(text: str, room: float) -> int:
    """The lines that wrapped text takes, allowing for their ragged ends."""
    return 1 if width(text) <= room else math.ceil(1.25 * width(text) / room)


def _paragraph(text: str, room: float, unicode: bool) -> str:
    return rf"\raggedright {escape(text, unicode=unicode, room=room)}"


def _shortened(text: str, room: float) -> str:
    if _height(text, room) < _CELL_LINES:
        return text
    while _height(text, room) >= _CELL_LINES:
        text = text[: len(text) * 3 // 4]
    return f"{text} ..."


def _cell(text: str, column: Column, unicode: bool) -> _Block:
    if not column.wraps:
        return _Block([escape(text, unicode=unicode)], 1)
    text = _shortened(text, column.width)
    return _Block([_paragraph(text, column.width, unicode)], _height(text, column.width))


def _joined(cells: list[_Block], last_wraps: bool) -> _Block:
    ending = r"\tabularnewline" if last_wraps else r"\\"  # \raggedright redefines the usual one.
    line = " & ".join(text for cell in cells for text in cell.lines)
    return _Block([f"{line} {ending}"], max(cell.height for cell in cells))


def _row(cells: list[str], columns: list[Column], unicode: bool) -> _Block:
    return _joined([_cell(cells[column.position], column, unicode) for column in columns], columns[-1].wraps)


def _header(columns: list[Column], unicode: bool) -> _Block:
    depth = max(len(column.header) for column in columns)
    padded = [("",) * (depth - len(column.header)) + column.header for column in columns]
    rows = [
        _joined([_cell(text, column, unicode) for text, column in zip(texts, columns)], columns[-1].wraps)
        for texts in zip(*padded)
    ]
    return _Block([line for row in rows for line in row.lines], sum(row.height for row in rows))


def _heading(title: str, columns: list[Column], unicode: bool) -> _Block:
    room = max(span(columns), _PAGE_WIDTH / 2)
    title = _shortened(title, room / 4)
    if width(title) <= room:
        cell = rf"{{@{{}}l@{{}}}}{{\itshape {escape(title, unicode=unicode)}}} \\"
    else:
        cell = rf"{{@{{}}p{{{room:.1f}em}}@{{}}}}{{\itshape{_paragraph(title, room, unicode)}}} \\"
    return _Block([rf"\multicolumn{{{len(columns)}}}{cell}"], _height(title, room))


def _pages(parts: list[Table], columns: list[Column], unicode: bool, above: int) -> list[list[_Block]]:
    """A table that needs several pages anyway starts on what is left under the `above` lines of its first."""
    is_long = sum(len(part.rows) for part in parts) > _BLOCK_LINES
    room = max(_BLOCK_LINES - above, _BLOCK_LINES // 3) if is_long else _BLOCK_LINES
    header = _header(columns, unicode)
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
    return pages


def _fact_blocks(facts: list[Fact], unicode: bool) -> list[_Block]:
    columns = [Column(j, own, is_label=True, wraps=True) for j, own in enumerate(_FACT_WIDTHS)]
    rest = replace(columns[1], width=span(columns[1:]))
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
    return [_tabular(columns, page, "small") for page in pages]


def _check(caption: object, label: object) -> None:
    if caption is not None and not isinstance(caption, str):
        raise ValueError(f"caption must be text; got {caption!r}.")
    if label is not None and not (isinstance(label, str) and _LABEL.fullmatch(label)):
        raise ValueError(f"label={label!r} is no LaTeX label. Use letters, digits and : . _ -, as in 'tab:fit'.")


def as_latex(report: Report, *, caption: str | None, label: str | None, facts: bool, unicode: bool) -> str:
    _check(caption, label)
    blocks = _fact_blocks(report.facts, unicode) if facts else []
    for parts in sections(report.tables):
        size, panels = lay_out(parts)
        for columns in panels:
            pages = _pages(parts, columns, unicode, above=sum(block.height for block in blocks))
            blocks += [_tabular(columns, rows, size) for rows in pages]
    title = report.title if caption is None else caption
    height = sum(block.height for block in blocks) + sum(_height(text, _PAGE_WIDTH) for text in (title, *report.notes))
    numbered = caption is not None or label is not None
    heading = [rf"\{'caption' if numbered else 'textbf'}{{{escape(title, unicode=unicode, room=_PAGE_WIDTH / 2)}}}"]
    if label is not None:
        heading.append(rf"\label{{{label}}}")
    heading.append(r"\par\smallskip")
    first, *others = [[*block.lines, r"\par\medskip"] for block in blocks] or [[]]
    rest = [line for lines in others for line in lines]
    rest += [rf"{{\footnotesize{_paragraph(note, _PAGE_WIDTH, unicode)}\par}}" for note in report.notes]
    if numbered and height <= _PAGE_LINES:
        lines = [
            r"\begin{table}[htbp]",
            r"\centering\emergencystretch=\linewidth",
            *heading,
            *first,
            *rest,
            r"\end{table}",
        ]
    else:
        if numbered:  # A float cannot run over pages, so this stands in the text, and \caption is told its kind.
            heading.insert(0, r"\expandafter\def\csname @captype\endcsname{table}")
        together = [
            r"\begin{minipage}{\linewidth}\centering\emergencystretch=\linewidth",
            *heading,
            *first,
            r"\end{minipage}\par\medskip",
        ]
        lines = [r"\begin{center}", *together, *rest, r"\end{center}"]
    return "\n".join([r"% Needs \usepackage{booktabs}", *lines]) + "\n"
