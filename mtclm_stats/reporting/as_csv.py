"""A report as CSV that no spreadsheet runs."""

from __future__ import annotations

import csv
import io
import re

from mtclm_stats.reporting.numbers import Figure
from mtclm_stats.reporting.report import Report, printable

# Where the decimal mark is a comma, spreadsheets also start a cell at a semicolon.
_FORMULA = re.compile(r'(^|;)(?=[\s"]*[-=+@－＝＋＠])')


def _inert(text: str) -> str:
    return text if isinstance(text, Figure) else _FORMULA.sub(r"\1'", printable(text))


def as_csv(report: Report) -> str:
    rows: list[list[str]] = [[report.title], *map(list, report.facts)]
    for table in report.tables:
        rows += [[], [table.title], table.header, *table.rows]
    rows += [[], *([note] for note in report.notes)]
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([_inert(cell) for cell in row] for row in rows)
    return out.getvalue()
