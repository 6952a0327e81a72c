"""A report as LaTeX that needs booktabs alone, and fits the page. Widths are in em.

A wide table is cut into panels that repeat its labels, and a long one into blocks that repeat its header.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from typing import NamedTuple

from mtclm_stats.reporting.cells import Numeral
from mtclm_stats.reporting.latex_text import escape, width
from mtclm_stats.reporting.report import Fact, Report, Table, fact_rows, sections

# The width of the text in the article class, at the narrowest of its three sizes, in each font's own em.
PAGE_WIDTHS = {"small": 35.4, "footnotesize": 38.8, "scriptsize": 42.2}
GAP = 0.9
_WIDEST_COLUMN = 14.0
_WRAPPED_AT_LEAST = 7.0
_NAMES_AT_LEAST = 8.5
_PAGE_WIDTH = PAGE_WIDTHS["small"]
_PAGE_LINES = 36
_BLOCK_LINES = 32
_CELL_LINES = 18
_FACT_WIDTHS = (8.6, 7.7, 8.6, 7.7)
_LABEL = re.compile(r"[A-Za-z0-9:._/+ -]+")


@dataclass(frozen=True)
class LatexColumn:
    """One column of a tabular."""

    position: int
    width: float
    is_label: bool
    wraps: bool = False
    header: tuple[str, ...] = ()  # Its lines.

    @property
    def specification(self) -> str:
        if self.wraps:
            return f"p{{{self.width:.1f}em}}"
        return "l" if self.is_label else "r"


def span(columns: list[LatexColumn]) -> float:
    return sum(column.width for column in columns) + GAP * (len(columns) - 1)


def _capped(column: LatexColumn, most: float) -> LatexColumn:
    return replace(column, width=most, wraps=True) if column.width > most else column


def _stacked(header: str, room: float) -> tuple[str, ...]:
    """A header that is much wider than its cells takes two lines."""
    words = header.split(" ")
    if width(header) <= room + 1 or len(words) == 1:
        return (header,)
    pairs = [(" ".join(words[:k]), " ".join(words[k:])) for k in range(1, len(words))]
    return min(pairs, key=lambda lines: max(room, *map(width, lines)))


def _natural_columns(parts: list[Table]) -> list[LatexColumn]:
    columns = []
    for j, header in enumerate(parts[0].header):
        room = max((width(row[j]) for part in parts for row in part.rows), default=0.0)
        lines = _stacked(header, room)
        columns.append(LatexColumn(j, max(room, *map(width, lines)), j < parts[0].n_labels, header=lines))
    return columns


def _fit_labels(labels: list[LatexColumn], room: float) -> list[LatexColumn]:
    """Wrap the widest label columns until they all fit in `room`."""
    most = room
    while span([_capped(column, most) for column in labels]) > room and most > 1:
        most -= 0.25
    return [_capped(column, most) for column in labels]


def _panels(labels: list[LatexColumn], others: list[LatexColumn], page: float) -> list[list[LatexColumn]]:
    room = page - GAP - span([_capped(column, _NAMES_AT_LEAST) for column in labels])
    groups: list[list[LatexColumn]] = [[]]
    for column in others:
        if groups[-1] and span([*groups[-1], column]) > room:
            groups.append([])
        groups[-1].append(column)
    return [_fit_labels(labels, page - GAP - span(group)) + group for group in groups]


def _lay_out(parts: list[Table]) -> tuple[str, list[list[LatexColumn]]]:
    """The font size and the panels: one in the largest font that allows it, wrapped if need be; or else several."""
    columns = _natural_columns(parts)
    n_labels = parts[0].n_labels
    numeric = {j for part in parts for row in part.rows for j, cell in enumerate(row) if isinstance(cell, Numeral)}
    labels = columns[:n_labels]
    others = [_capped(column, _WIDEST_COLUMN) for column in columns[n_labels:]]
    narrow = [column if column.position in numeric else _capped(column, _WRAPPED_AT_LEAST) for column in others]
    for size, page in PAGE_WIDTHS.items():
        for attempt in others, narrow:
            if len(panels := _panels(labels, attempt, page)) == 1:
                return size, panels
    return "small", _panels(labels, narrow, PAGE_WIDTHS["small"])


class _Block(NamedTuple):
    """Lines of LaTeX that must stay on one page, and their height."""

    lines: list[str]
    height: int


def _tabular(columns: list[LatexColumn], rows: list[_Block], size: str) -> _Block:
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


def _cell(text: str, column: LatexColumn, unicode: bool) -> _Block:
    if not column.wraps:
        return _Block([escape(text, unicode=unicode)], 1)
    text = _shortened(text, column.width)
    return _Block([_paragraph(text, column.width, unicode)], _height(text, column.width))


def _joined(cells: list[_Block], last_wraps: bool) -> _Block:
    ending = r"\tabularnewline" if last_wraps else r"\\"  # \raggedright redefines the usual one.
    line = " & ".join(text for cell in cells for text in cell.lines)
    return _Block([f"{line} {ending}"], max(cell.height for cell in cells))


def _row(cells: list[str], columns: list[LatexColumn], unicode: bool) -> _Block:
    return _joined([_cell(cells[column.position], column, unicode) for column in columns], columns[-1].wraps)


def _header(columns: list[LatexColumn], unicode: bool) -> _Block:
    depth = max(len(column.header) for column in columns)
    padded = [("",) * (depth - len(column.header)) + column.header for column in columns]
    rows = [
        _joined([_cell(text, column, unicode) for text, column in zip(texts, columns)], columns[-1].wraps)
        for texts in zip(*padded)
    ]
    return _Block([line for row in rows for line in row.lines], sum(row.height for row in rows))


def _heading(title: str, columns: list[LatexColumn], unicode: bool) -> _Block:
    room = max(span(columns), _PAGE_WIDTH / 2)
    title = _shortened(title, room / 4)
    if width(title) <= room:
        cell = rf"{{@{{}}l@{{}}}}{{\itshape {escape(title, unicode=unicode)}}} \\"
    else:
        cell = rf"{{@{{}}p{{{room:.1f}em}}@{{}}}}{{\itshape{_paragraph(title, room, unicode)}}} \\"
    return _Block([rf"\multicolumn{{{len(columns)}}}{cell}"], _height(title, room))


def _pages(parts: list[Table], columns: list[LatexColumn], unicode: bool, above: int) -> list[list[_Block]]:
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
    columns = [LatexColumn(j, fact_width, is_label=True, wraps=True) for j, fact_width in enumerate(_FACT_WIDTHS)]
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
        size, panels = _lay_out(parts)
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
