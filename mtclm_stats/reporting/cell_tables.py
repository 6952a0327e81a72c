"""The summary's account of the cells that were beyond a limit of detection, or were filled in."""

from __future__ import annotations

from collections import Counter

from mtclm_stats.fitted.description import Description
from mtclm_stats.reporting.cells import Numeral
from mtclm_stats.reporting.report import Table

_MOST_ROWS = 50


def _cell(value: object) -> str:
    return Numeral(f"{value:.6g}") if isinstance(value, float) else "" if value is None else str(value)


def _table(title: str, header: list[str], rows: list[list[str]]) -> list[Table]:
    if len(rows) > _MOST_ROWS:
        title += f" (the {_MOST_ROWS} of {len(rows):,} columns with the most)"
    return [Table(title, header, rows[:_MOST_ROWS])] if rows else []


def cell_tables(description: Description) -> list[Table]:
    """The columns with the most such cells come first."""
    setup, design, shown = description.setup, description.design, description.variable_labels
    censored = []
    for name, counts in sorted(setup.censored.items(), key=lambda item: -sum(item[1])):
        censoring = design.variables[name].censoring
        assert censoring is not None
        censored.append([shown.get(name, name)])
        for count, value in zip(counts, (censoring.low, censoring.high)):
            censored[-1] += [Numeral(count), _cell(value if count else None)]
    filled = [
        [shown.get(name, name), Numeral(count), _cell(design.fills.get(name))]
        for name, count in Counter(setup.filled).most_common()
    ]
    return [
        *_table("Rows beyond a limit of detection", ["", "below", "count as", "above", "count as"], censored),
        *_table("Missing values that were filled in", ["", "cells", "filled with"], filled),
    ]
