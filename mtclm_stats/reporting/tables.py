"""The report that users get, and tables from data frames."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from mtclm_stats.reporting.as_csv import as_csv
from mtclm_stats.reporting.as_html import as_html
from mtclm_stats.reporting.as_latex import as_latex
from mtclm_stats.reporting.as_text import as_text
from mtclm_stats.reporting.numbers import Figure, column, fixed, pvalue
from mtclm_stats.reporting.report import Report, Table

_PVALUES = ("p", "pvalue", "P>|z|", "P>|t|")
_ERRORS = ("se", "std err", "sd")
_DIGITS = {"z": 3, "t": 3, "frequency": 3}


class Summary(Report):
    """A report. It prints as text, shows as HTML in notebooks, and has `as_latex` and `as_csv`.

    Names and labels stay text in each of them.
    """

    def as_text(self) -> str:
        """What ``print`` shows."""
        return as_text(self)

    def as_html(self) -> str:
        """An HTML fragment with its own style, for a page or a file of its own."""
        return as_html(self)

    def as_latex(
        self, caption: str | None = None, label: str | None = None, *, facts: bool = True, unicode: bool = False
    ) -> str:
        r"""LaTeX for ``\usepackage{booktabs}``. Wide and long tables are cut to fit a one-column page.

        Parameters
        ----------
        caption, label : str, optional
            With either, the table is numbered, and floats if it fits on a page. The caption is plain text.
        facts : bool
            Whether to include the facts above the tables, such as the number of rows.
        unicode : bool
            Keep all characters as they are, for XeLaTeX or LuaLaTeX with a font that has them. By default Greek,
            accents and common symbols are translated for pdflatex, and others are shown as code points.
        """
        return as_latex(self, caption=caption, label=label, facts=facts, unicode=unicode)

    def as_csv(self) -> str:
        """CSV in which text that a spreadsheet would run as a formula starts with an apostrophe."""
        return as_csv(self)

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    return "" if pd.isna(value) is True else str(value)


def _cells(name: str, values: pd.Series, digits: int | None, errors: pd.Series | None) -> list[Any]:
    if values.dtype.kind in "iu":
        return [Figure(value) for value in values]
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
    header, known = [str(name) for name in frame.columns], _DIGITS | dict(digits or {})
    columns = [values for _, values in frame.items()]
    errors = next((values for name, values in zip(header, columns) if name in _ERRORS and values.dtype == float), None)
    cells = [[_text(value) for value in values] for values in columns[:n_labels]]
    cells += [
        _cells(name, values, known.get(name), errors) for name, values in zip(header[n_labels:], columns[n_labels:])
    ]
    return Table(title, header, [list(row) for row in zip(*cells)], n_labels)
