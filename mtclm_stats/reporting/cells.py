"""Numbers as tables print them, and tables from data frames. A missing value is a blank."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats.reporting.report import Table

_MOST_DIGITS = 6
_LARGEST = 1e7
_PVALUES = ("p", "pvalue", "p, curve", "P>|z|", "P>|t|")
_ERRORS = ("se", "std err", "sd")
_DIGITS = {"z": 3, "t": 3, "frequency": 3}


class Numeral(str):
    """A formatted number: LaTeX gives it a true minus, and it needs no protection from spreadsheets."""


def _formatted(value: float, form: str) -> Numeral:
    return Numeral("" if math.isnan(value) else format(value, f"z{form}"))


def numeral(value: float, digits: int = 4) -> Numeral:
    """A number that stands alone."""
    if value == 0:
        return Numeral("0")
    return _formatted(value, f".{digits}f" if 10.0 ** (1 - digits) <= abs(value) < _LARGEST else ".2e")


def pvalue(value: float) -> Numeral:
    return Numeral("<0.001") if value < 0.001 else _formatted(value, ".3f")


def fixed(values: Any, digits: int) -> list[Numeral]:
    """A column with `digits` decimals, unless its numbers are too large for any."""
    return column(values, digits, precision=1.0)


def column(values: Any, digits: int = 4, precision: Any = None) -> list[Numeral]:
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


def with_intervals(estimates: Any, lowers: Any, uppers: Any, digits: int = 2) -> list[Numeral]:
    """A column such as "1.52 (1.10, 2.31)", in one format. A row without limits has its estimate alone."""
    table = np.array([estimates, lowers, uppers], dtype=float)
    cells = np.array(column(table.ravel(), digits, precision=10 * np.tile(table[0], 3)), dtype=object)
    return [
        Numeral(f"{estimate} ({lower}, {upper})" if lower and upper else estimate)
        for estimate, lower, upper in cells.reshape(table.shape).T
    ]


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    return "" if pd.isna(value) is True else str(value)


def _cells(name: str, values: pd.Series, digits: int | None, errors: pd.Series | None) -> list[Any]:
    if values.dtype.kind in "iu":
        return [Numeral(value) for value in values]
    if values.dtype.kind != "f":
        return [_text(value) for value in values]
    if name in _PVALUES:
        return [pvalue(value) for value in values]
    return column(values, precision=errors) if digits is None else fixed(values, digits)


def frame_table(title: str, frame: pd.DataFrame, n_labels: int = 1, digits: Mapping[str, int] | None = None) -> Table:
    """A table with one number format per column.

    `digits` fixes the decimals of some columns. The others show two digits of each row's standard error, if the
    frame has one, or else of their own values.
    """
    header = [str(name) for name in frame.columns]
    known = _DIGITS | dict(digits or {})
    columns = [values for _, values in frame.items()]
    errors = next((values for name, values in zip(header, columns) if name in _ERRORS and values.dtype == float), None)
    cells = [[_text(value) for value in values] for values in columns[:n_labels]]
    cells += [
        _cells(name, values, known.get(name), errors) for name, values in zip(header[n_labels:], columns[n_labels:])
    ]
    return Table(title, header, [list(row) for row in zip(*cells)], n_labels)
