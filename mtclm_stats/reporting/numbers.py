"""Numbers as tables print them. A missing value is a blank."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

_MOST_DIGITS = 6
_LARGEST = 1e7


class Figure(str):
    """A formatted number: LaTeX gives it a true minus, and it needs no protection from spreadsheets."""


def _formatted(value: float, form: str) -> Figure:
    return Figure("" if math.isnan(value) else format(value, f"z{form}"))


def figure(value: float, digits: int = 4) -> Figure:
    """A number that stands alone."""
    if value == 0:
        return Figure("0")
    return _formatted(value, f".{digits}f" if 10.0 ** (1 - digits) <= abs(value) < _LARGEST else ".2e")


def pvalue(value: float) -> Figure:
    return Figure("<0.001") if value < 0.001 else _formatted(value, ".3f")


def fixed(values: Any, digits: int) -> list[Figure]:
    """A column with `digits` decimals, unless its numbers are too large for any."""
    return column(values, digits, precision=1.0)


def column(values: Any, digits: int = 4, precision: Any = None) -> list[Figure]:
    """A column in one format: `digits` decimals, more where a row needs them, or else scientific notation.

    `precision` is the size that matters in each row, such as its standard error; by default the value itself.
    Two of its digits are shown.
    """
    values = np.asarray(values, dtype=float)
    sizes = np.abs(values if precision is None else np.broadcast_to(np.asarray(precision, dtype=float), values.shape))
    smallest = sizes[sizes > 0].min(initial=1.0)
    digits = max(digits, 1 - math.floor(math.log10(smallest))) if smallest < 1 else digits
    too_large = (np.abs(values[np.isfinite(values)]) >= _LARGEST).any()
    form = ".3e" if too_large or digits > _MOST_DIGITS else f".{digits}f"
    return [_formatted(value, form) for value in values.tolist()]


def with_intervals(estimates: Any, lowers: Any, uppers: Any, digits: int = 2) -> list[Figure]:
    """A column such as "1.52 (1.10, 2.31)", in one format. A row without limits has its estimate alone."""
    table = np.array([estimates, lowers, uppers], dtype=float)
    cells = np.array(column(table.ravel(), digits, precision=10 * np.tile(table[0], 3)), dtype=object)
    return [
        Figure(f"{estimate} ({lower}, {upper})" if lower and upper else estimate)
        for estimate, lower, upper in cells.reshape(table.shape).T
    ]
