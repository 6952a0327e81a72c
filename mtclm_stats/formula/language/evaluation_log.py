"""The record of one evaluation, and the bounds that keep a saved formula small and quick."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.data.invalid_values import InvalidRows
from mtclm_stats.formula.language.operands import PerRow, kind_of

MOST_ITEMS = 100_000  # In one constant.
LONGEST_TEXT = 256  # Of a constant, and of what an expression adds to the data's own text.
_MOST_CELLS = 2_000  # Intermediate numbers per row, besides ten for each column of the result.
_MOST_STEPS = 4_096  # A regular expression's choices at one position, with 64 for each repetition.


class Unlisted(Exception):
    """An operation is not in the vocabulary, or not with these arguments."""


class Refused(ValueError):
    """A loaded formula went beyond the vocabulary or its bounds."""


@dataclass(kw_only=True)
class EvaluationLog:
    """The state of one evaluation of an expression."""

    code: str
    columns: dict[str, PerRow]
    states: list[dict[str, Any]]  # What the transforms have learnt, in the order of the calls.
    weights: Floats | None = None  # Given for the training rows, from which the transforms then learn.
    restricted: bool = False  # Whether the code comes from a file.
    converted: bool = False  # Whether it has format 1's meaning.
    width: int = 1  # The number of columns that it should give.

    proved: bool = True  # Whether every operation so far is known to work row by row.
    dependent: bool = False  # Whether one is known not to.
    unsaveable: str | None = None  # The first part that a file may not hold.
    faults: list[InvalidRows] = field(default_factory=list)
    notes: set[str] = field(default_factory=set)  # What may not mean what the user thinks.
    n_transforms: int = 0
    cells: int = 0
    items: int = 0

    def beyond_vocabulary(self, what: str) -> None:
        if self.restricted:
            raise Refused(f"a saved formula may not use {what}")
        self.unsaveable = self.unsaveable or what

    def afford(self, width: int) -> None:
        """Check that `width` more numbers per row are within bounds, before they are computed."""
        # While the transforms learn, the width of the result is not yet known.
        if self.weights is None and self.cells + width > _MOST_CELLS + 10 * self.width:
            self.beyond_vocabulary("so many intermediate columns")

    def close(self, width: int) -> None:
        if self.cells > _MOST_CELLS + 10 * width:
            self.beyond_vocabulary("so many intermediate columns")

    @cached_property
    def _text_limit(self) -> int:
        return LONGEST_TEXT + 2 * sum(_longest(column.data) for column in self.columns.values())

    def check_text(self, data: Any) -> int:
        longest = _longest(data)
        if longest > LONGEST_TEXT and longest > self._text_limit:
            self.beyond_vocabulary(f"text of {longest:,} characters")
        return longest

    def account(self, value: Any) -> None:
        """Count a computed value against the bounds."""
        if isinstance(value, PerRow):
            if value.ndim > 2:
                self.beyond_vocabulary("arrays of more than two dimensions")
            cells = value.width * (1 + min(self.check_text(value.data), LONGEST_TEXT) // 8)
            self.afford(cells)
            self.cells += cells
            return
        items, longest = measure(value)
        self.items += items
        if items > MOST_ITEMS or self.items > 5 * MOST_ITEMS or longest > LONGEST_TEXT:
            self.beyond_vocabulary(f"constants beyond {MOST_ITEMS:,} items or {LONGEST_TEXT} characters")


def _longest(data: Any) -> int:
    if isinstance(data, np.ndarray) and data.dtype.kind in "US":
        return data.dtype.itemsize // (4 if data.dtype.kind == "U" else 1)
    if not isinstance(data, pd.Series | np.ndarray | pd.Categorical) or kind_of(data) not in "USOC":
        return 0
    cells = data.dtype.categories if kind_of(data) == "C" else np.asarray(data).ravel()
    return max((len(cell) for cell in cells if isinstance(cell, str | bytes)), default=0)


def measure(value: Any) -> tuple[int, int]:
    """A constant's number of items, counted until it is past the limit, and the length of its longest text."""
    items = 0
    longest = 0
    pending = [value]
    while pending and items <= MOST_ITEMS:
        value = pending.pop()
        if isinstance(value, str | bytes):
            longest = max(longest, len(value))
        elif isinstance(value, np.ndarray):
            items = items + value.size
            longest = max(longest, _longest(value))
        elif isinstance(value, list | tuple | set | frozenset | dict | range):
            items += len(value)
            pending += [] if isinstance(value, range) else [*value]
            pending += value.values() if isinstance(value, dict) else []
    return items, longest


def require_simple_pattern(pattern: Any) -> None:
    """Refuse a regular expression that could backtrack for long."""
    if not isinstance(pattern, str):
        raise Unlisted
    bare = re.sub(r"\\\D|\[\^?\]?(?:\\.|[^\]\\])*\]", "x", pattern, flags=re.DOTALL)
    bare = re.sub(r"\{\d{1,2}\}", "", re.sub(r"^\(\?i\)", "", bare).replace("(?:", "("))
    if re.search(r"\(\?|\\|\)[*+{]", bare) or re.search(r"\)\{", pattern):
        raise Unlisted
    # For each open group: the steps of its finished alternatives, and of the current one.
    finished, current = [0], [1]
    for character in bare:
        if character == "(":
            finished, current = [*finished, 0], [*current, 1]
        elif character == ")" and len(current) > 1:
            steps = finished.pop() + current.pop()
            current[-1] *= steps
        elif character == "|":
            finished[-1] = finished[-1] + current[-1]
            current[-1] = 1
        elif character in "*+{?":
            current[-1] *= 2 if character == "?" else 64
    if sum(finished) + sum(current) > _MOST_STEPS:
        raise Unlisted
