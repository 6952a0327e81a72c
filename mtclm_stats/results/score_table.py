"""`ScoreTable`, a DataFrame that knows which predictions it scores."""

from __future__ import annotations

from typing import Any

import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats.reporting.score_summary import APPARENT_NOTE, score_report
from mtclm_stats.results.summary import Summary
from mtclm_stats.validation.accuracy import COUNTS
from mtclm_stats.validation.scored import APPARENT


@documented
class ScoreTable(pd.DataFrame):
    """A DataFrame of scores. If they come from the rows of the fit, it says "apparent" when it is shown.

    Its ``attrs`` hold the ``origin`` of the predictions ("new rows", "cross-validated", "apparent", or for a loaded
    fit "given rows"), the ``event``, ``n_rows`` and ``n_events``.
    """

    @property
    def _constructor(self) -> Any:
        return ScoreTable

    def summary(self) -> Summary:
        """The table as a report, with its rows and events, and how they were predicted.

        Give `labels` to the call that makes the table.

        Returns
        -------
        %(Summary/returned)s
        """
        return Summary(**vars(score_report(self)))

    def _footnotes(self) -> list[str]:
        counts = self.attrs.get("counts", {})
        cells = [f"{round(counts[name], 1):.10g} {name.replace('_', ' ')}" for name in COUNTS if name in counts]
        notes = [", ".join(cells), APPARENT_NOTE if self.attrs.get("origin") == APPARENT else ""]
        return [note for note in notes if note]

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self._footnotes()])

    def _repr_html_(self) -> str | None:
        html = super()._repr_html_()
        return html and html + "".join(f"<p>{note}</p>" for note in self._footnotes())


@documented
class SensitivityTable(ScoreTable):
    """The `ScoreTable` of `sensitivity_table`, with a bar chart.

    Its ``attrs`` also hold the ``threshold``, the ``specificity`` that it gives, ``n_controls`` and
    ``n_false_positives``.
    """

    @property
    def _constructor(self) -> Any:
        return SensitivityTable

    def plot(self, ax: Any = None) -> Any:
        """Draw each group's sensitivity as a bar, with its interval and its counts.

        Parameters
        ----------
        %(ax)s

        Returns
        -------
        %(Axes/returned)s
        """
        from mtclm_stats.plotting.performance_plots import draw_sensitivities

        if lacking := [name for name in ("n", "detected", "sensitivity", "lower", "upper") if name not in self]:
            raise ValueError(f"The bar chart needs the columns {lacking}. For pandas' plots, use pd.DataFrame(table).")
        return draw_sensitivities(self, ax)
