"""A report's content, before it is rendered."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass
from itertools import groupby

Fact = tuple[str, str]
_SHORT_FACT = 36  # Characters: two such fit in a line of text.
_JOINERS = "\u200c\u200d"  # Some scripts and emoji need these.


@dataclass(frozen=True)
class Table:
    """Cells that are already text."""

    title: str
    header: list[str]
    rows: list[list[str]]
    n_labels: int = 1  # The leading columns that are aligned left.


@dataclass(frozen=True, repr=False)
class Report:
    """A title, named facts, tables and notes."""

    title: str
    facts: list[Fact]
    tables: list[Table]
    notes: list[str]


def printable(text: str) -> str:
    """Control characters, line breaks and changes of direction become escapes, such as a backslash and an r."""
    if text.isprintable():
        return text

    def hidden(character: str) -> bool:
        return unicodedata.category(character) in ("Cc", "Cf", "Cs", "Zl", "Zp") and character not in _JOINERS

    return "".join(repr(character)[1:-1] if hidden(character) else character for character in text)


def shown_width(text: str) -> int:
    """The columns that printable text takes in a terminal."""
    if text.isascii():
        return len(text)
    spacing = [character for character in text if unicodedata.category(character) not in ("Mn", "Me", "Cf")]
    return sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in spacing)


def is_short(fact: Fact) -> bool:
    return sum(shown_width(printable(text)) for text in fact) < _SHORT_FACT


def fact_rows(facts: list[Fact]) -> list[list[Fact]]:
    """Short facts stand two to a row, as in statsmodels; long ones get rows of their own."""
    rows: list[list[Fact]] = []
    for fact in facts:
        if rows and len(rows[-1]) == 1 and is_short(rows[-1][0]) and is_short(fact):
            rows[-1].append(fact)
        else:
            rows.append([fact])
    return rows


def sections(tables: list[Table]) -> list[list[Table]]:
    """Neighbouring tables with the same header, which are laid out as one."""
    return [list(alike) for _, alike in groupby(tables, key=lambda table: (table.header, table.n_labels))]
