"""The equation that `equation` returns."""

from __future__ import annotations

from mtclm_stats.reporting import equation_text
from mtclm_stats.reporting.equation_steps import Section


class Equation:
    """A fit written out, from the data's columns to each level's probability. It prints as text."""

    def __init__(self, sections: list[Section]) -> None:
        self._sections = sections

    def as_text(self) -> str:
        """The equation as ``print`` shows it.

        Returns
        -------
        str
            Its arithmetic is Python's. Unusual names stand in backticks, as in a formula.
        """
        return equation_text.as_text(self._sections)

    def as_latex(self) -> str:
        r"""The equation for a manuscript.

        Returns
        -------
        str
            LaTeX for ``\usepackage{amsmath}``.
        """
        return equation_text.as_latex(self._sections)

    def __repr__(self) -> str:
        return self.as_text()
