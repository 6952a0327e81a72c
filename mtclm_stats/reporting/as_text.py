"""A report as plain text, and as CSV that no spreadsheet runs."""

from __future__ import annotations

import csv
import io
import re
import textwrap

from mtclm_stats.reporting.cells import Numeral
from mtclm_stats.reporting.report import Fact, Report, Table, fact_rows, printable, sections, shown_width

_WIDTH = 78
_MOST_WIDTH = 100  # Names that would stretch a table beyond this stand on lines of their own.
_LEAST_NAME = 12
_INDENT = 19  # Of a long fact's value.
_GAP = 2
_MANY_COLUMNS = 6
# Where the decimal mark is a comma, spreadsheets also start a cell at a semicolon.
_FORMULA = re.compile(r'(^|;)(?=[\s"]*[-=+@－＝＋＠])')


def _natural_widths(tables: list[Table]) -> list[int]:
    rows = [row for table in tables for row in (table.header, *table.rows)]
    cells = [{shown_width(printable(cell)) for cell in column} for column in zip(*rows)]
    n_labels = tables[0].n_labels
    least = 8 if len(cells) >= _MANY_COLUMNS else 11
    widths = [max(sizes) if j < n_labels else max(*sizes, least) for j, sizes in enumerate(cells)]
    if _total(widths) > _MOST_WIDTH:
        widths = [max(sizes) for sizes in cells]
    while _total(widths) > _MOST_WIDTH and (longest := max(widths[:n_labels])) > _LEAST_NAME:
        j = widths.index(longest)
        widths[j] = max([size for size in cells[j] if size < longest] + [_LEAST_NAME])
    return widths


def _total(widths: list[int]) -> int:
    return sum(widths) + _GAP * (len(widths) - 1)


def _stretched(widths: list[int], n_labels: int, width: int) -> list[int]:
    """A table of many columns fills the width; a narrow one keeps its numbers near its names."""
    spare = width - _total(widths)
    if len(widths) < _MANY_COLUMNS:
        spare = min(spare, max(30 - sum(widths[:n_labels]), 0))
    return [natural + spare if j == n_labels - 1 else natural for j, natural in enumerate(widths)]


def _line(row: list[str], widths: list[int], n_labels: int) -> str:
    cells = []
    for j, (cell, width) in enumerate(zip(map(printable, row), widths)):
        padding = " " * max(width - shown_width(cell), 0)
        cells.append(cell + padding if j < n_labels else padding + cell)
    return (" " * _GAP).join(cells).rstrip()


def _row_lines(row: list[str], widths: list[int], n_labels: int) -> list[str]:
    names = [printable(cell) for cell in row[:n_labels]]
    if all(shown_width(name) <= width for name, width in zip(names, widths)):
        return [_line(row, widths, n_labels)]
    above = textwrap.wrap(_line(row[:n_labels], widths, n_labels), max(_total(widths), _WIDTH))
    return [*above, _line([""] * n_labels + row[n_labels:], widths, n_labels)]


def _fact_lines(facts: list[Fact], width: int) -> list[str]:
    half = (width - 4) // 2
    lines = []
    for row in fact_rows(facts):
        cells = [(f"{printable(name)}:", printable(value)) for name, value in row]
        if len(row) == 2:
            padded = [name + " " * (half - shown_width(name + value)) + value for name, value in cells]
            lines.append("    ".join(padded))
        else:
            name, value = cells[0]
            opening = name + " " * max(_INDENT - shown_width(name), 1)
            lines += textwrap.wrap(value, width, initial_indent=opening, subsequent_indent=" " * _INDENT)
    return lines


def as_text(report: Report) -> str:
    laid_out = [(tables, _natural_widths(tables)) for tables in sections(report.tables)]
    width = max([_WIDTH, *(_total(widths) for _, widths in laid_out)])
    lines = [line.center(width).rstrip() for line in textwrap.wrap(printable(report.title), width)]
    if report.facts:
        lines += ["=" * width, *_fact_lines(report.facts, width)]
    for tables, natural in laid_out:
        n_labels = tables[0].n_labels
        widths = _stretched(natural, n_labels, width)
        for table in tables:
            lines += ["=" * width, *textwrap.wrap(printable(table.title), width)]
            lines += [*_row_lines(table.header, widths, n_labels), "-" * width]
            lines += [line for row in table.rows for line in _row_lines(row, widths, n_labels)]
    lines.append("=" * width)
    return "\n".join(lines + [line for note in report.notes for line in textwrap.wrap(printable(note), width)])


def _inert(text: str) -> str:
    return text if isinstance(text, Numeral) else _FORMULA.sub(r"\1'", printable(text))


def as_csv(report: Report) -> str:
    rows: list[list[str]] = [[report.title], *map(list, report.facts)]
    for table in report.tables:
        rows += [[], [table.title], table.header, *table.rows]
    rows += [[], *([note] for note in report.notes)]
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([_inert(cell) for cell in row] for row in rows)
    return out.getvalue()
