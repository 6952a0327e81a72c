"""`UnivariateTests`, the results of `test_univariate`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats._typing import Floats
from mtclm_stats.exceptions import listing, require_count, require_number, require_option
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.display_names import DisplayNames
from mtclm_stats.reporting.cells import Numeral, column
from mtclm_stats.reporting.report import Table
from mtclm_stats.results.summary import Summary


@documented
class UnivariateTests:
    """A score test of each marker alone, as `test_univariate` returns them."""

    def __init__(self, table: pd.DataFrame, spreads: Floats, description: Description) -> None:
        self._table, self._spreads, self._description = table, spreads, description
        self._tasks = [description.structure.tasks[t].name for t in description.structure.fitted_tasks]

    def _under(self, labels: Any) -> pd.DataFrame:
        return self._table.rename(index=DisplayNames(self._description, labels).variable)

    def summary_frame(self) -> pd.DataFrame:
        """All tests.

        Returns
        -------
        DataFrame
            A row per marker. Each task has ``<task>_coef``, ``<task>_pvalue`` and ``<task>_qvalue``, and the test
            over all tasks has ``pvalue`` and ``qvalue``. The q-values are Benjamini and Hochberg's, within a column.
            A coefficient is the score's one-step estimate, which understates a large effect. It is NaN for a marker
            with several coefficients in the task. A marker that does not vary beside the unpenalised terms has no
            test, and neither has an interaction of markers.
        """
        return self._table.copy()

    def summary(self, top: int = 20, *, labels: Mapping[str, Any] | None = None) -> Summary:
        """A report of the markers with the smallest p-values over all tasks.

        Parameters
        ----------
        top : int
            How many markers to show.
        %(labels)s

        Returns
        -------
        %(Summary/returned)s
        """
        table = self._under(labels).sort_values("pvalue", kind="stable").head(require_count("top", top, 1))
        cells = {
            name.replace("_", " ").removesuffix("value"): (
                column(values, 3) if name.endswith("coef") else [Numeral(f"{p:.2g}" if p >= 0 else "") for p in values]
            )
            for name, values in table.items()
            if not name.endswith("_pvalue")
        }
        rows = [list(row) for row in zip(table.index, *cells.values())]
        facts = [
            ("Markers", Numeral(len(self._table))),
            ("With q below 0.05", Numeral((self._table["qvalue"] < 0.05).sum())),
            ("Adjusted for", listing(self._description.setup.unpenalized) or "nothing"),
        ]
        notes = [
            "Score tests of each marker alone. p and q are over all tasks; q is Benjamini and Hochberg's.",
            "'coef' is a one-step estimate, which understates a large effect. It is blank where there are several.",
        ]
        if untested := self._table.index[self._table["pvalue"].isna()].tolist():
            notes.append(f"Not tested, as constant, collinear or an interaction: {listing(untested)}.")
        return Summary("Univariate Tests", facts, [Table("Smallest p-values", ["", *cells], rows)], notes)

    def plot(
        self,
        task: str | None = None,
        ax: Any = None,
        *,
        fdr: float = 0.05,
        top: int = 10,
        labels: Mapping[str, Any] | None = None,
    ) -> Any:
        """Draw the first two tasks' coefficients against each other, or one task's volcano plot.

        Parameters
        ----------
        task : str, optional
            The task for a volcano plot. A model with one task always gets that.
        %(ax)s
        fdr : float
            Markers with a q-value below this are coloured.
        top : int
            How many of those are named.
        %(labels)s

        Returns
        -------
        %(Axes/returned)s
        """
        from mtclm_stats.plotting.marker_plots import plot_univariate

        require_option("task", task, (None, *self._tasks))
        options: dict[str, Any] = {"fdr": require_number("fdr", fdr, 0.0, 1.0), "top": require_count("top", top, 0)}
        drawable = [name for name in self._tasks if self._table[f"{name}_coef" if name else "coef"].notna().any()]
        tasks = drawable[:2] if task is None else [task]
        if not tasks or tasks[0] not in drawable:
            remedy = f"Name one of {listing(drawable)}, or use summary()." if drawable else "Use summary()."
            raise ValueError(f"The markers have several coefficients there, and the plot needs one each. {remedy}")
        return plot_univariate(self._under(labels), self._spreads, tasks, ax, **options)

    def __repr__(self) -> str:
        return f"<Univariate tests of {len(self._table):,} markers; see .summary()>"
