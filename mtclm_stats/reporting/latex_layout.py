"""How a table's columns are fitted to the width of a page. Widths are in em."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from mtclm_stats.reporting.latex_text import width
from mtclm_stats.reporting.numbers import Figure
from mtclm_stats.reporting.report import Table

# The width of the text in the article class, at the narrowest of its three sizes, in each font's own em.
PAGE_WIDTHS = {"small": 35.4, "footnotesize": 38.8, "scriptsize": 42.2}
GAP = 0.9
_WIDEST_COLUMN = 14.0
_WRAPPED_AT_LEAST = 7.0
_NAMES_AT_LEAST = 8.5


@dataclass(frozen=True)
class Column:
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


class Layout(NamedTuple):
    size: str
    panels: list[list[Column]]  # Each has the labels, and as many other columns as fit beside them.


def span(columns: list[Column]) -> float:
    return sum(column.width for column in columns) + GAP * (len(columns) - 1)


def _capped(column: Column, most: float) -> Column:
    return replace(column, width=most, wraps=True) if column.width > most else column


def _stacked(header: str, room: float) -> tuple[str, ...]:
    """A header that is much wider than its cells takes two lines."""
    words = header.split(" ")
    if width(header) <= room + 1 or len(words) == 1:
        return (header,)
    pairs = [(" ".join(words[:k]), " ".join(words[k:])) for k in range(1, len(words))]
    return min(pairs, key=lambda lines: max(room, *map(width, lines)))


def _natural_columns(parts: list[Table]) -> list[Column]:
    columns = []
    for j, header in enumerate(parts[0].header):
        room = max((width(row[j]) for part in parts for row in part.rows), default=0.0)
        lines = _stacked(header, room)
        columns.append(Column(j, max(room, *map(width, lines)), j < parts[0].n_labels, header=lines))
    return columns


def _fit_labels(labels: list[Column], room: float) -> list[Column]:
    """Wrap the widest label columns until they all fit in `room`."""
    most = room
    while span([_capped(column, most) for column in labels]) > room and most > 1:
        most -= 0.25
    return [_capped(column, most) for column in labels]


def _panels(labels: list[Column], others: list[Column], page: float) -> list[list[Column]]:
    room = page - GAP - span([_capped(column, _NAMES_AT_LEAST) for column in labels])
    groups: list[list[Column]] = [[]]
    for column in others:
        if groups[-1] and span([*groups[-1], column]) > room:
            groups.append([])
        groups[-1].append(column)
    return [_fit_labels(labels, page - GAP - span(group)) + group for group in groups]


def lay_out(parts: list[Table]) -> Layout:
    """One panel in the largest font that allows it, with text wrapped if need be; or else several."""
    columns, n_labels = _natural_columns(parts), parts[0].n_labels
    numeric = {j for part in parts for row in part.rows for j, cell in enumerate(row) if isinstance(cell, Figure)}
    labels, others = columns[:n_labels], [_capped(column, _WIDEST_COLUMN) for column in columns[n_labels:]]
    narrow = [column if column.position in numeric else _capped(column, _WRAPPED_AT_LEAST) for column in others]
    for size, page in PAGE_WIDTHS.items():
        for attempt in others, narrow:
            if len(panels := _panels(labels, attempt, page)) == 1:
                return Layout(size, panels)
    return Layout("small", _panels(labels, narrow, PAGE_WIDTHS["small"]))
