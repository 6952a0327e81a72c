"""The report that users get."""

from __future__ import annotations

from mtclm_stats.reporting.as_html import as_html
from mtclm_stats.reporting.as_latex import as_latex
from mtclm_stats.reporting.as_text import as_csv, as_text
from mtclm_stats.reporting.report import Report


class Summary(Report):
    """A report. It prints as text, shows as HTML in notebooks, and has `as_latex` and `as_csv`.

    Names and labels stay text in each of them.
    """

    def as_text(self) -> str:
        """The report as ``print`` shows it.

        Returns
        -------
        str
            Plain text.
        """
        return as_text(self)

    def as_html(self) -> str:
        """The report as HTML.

        Returns
        -------
        str
            A fragment with its own style, for a page or a file of its own.
        """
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

        Returns
        -------
        str
            A fragment to include in a document.
        """
        return as_latex(self, caption=caption, label=label, facts=facts, unicode=unicode)

    def as_csv(self) -> str:
        """The report as CSV.

        Returns
        -------
        str
            Text that a spreadsheet would run as a formula starts with an apostrophe.
        """
        return as_csv(self)

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()
