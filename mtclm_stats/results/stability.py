"""`Stability`, the results of stability selection."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats.core.problem import Problem
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.display_names import DisplayNames
from mtclm_stats.reporting.cells import frame_table
from mtclm_stats.reporting.estimate_tables import marked_in
from mtclm_stats.results.summary import Summary
from mtclm_stats.selection.subsampling import StabilityOptions, selection_frequencies


@documented
@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """How often each variable is among the first to enter, over complementary halves of the rows.

    Attributes
    ----------
    frequencies : DataFrame
        A row per penalised column (or term, with ``group_by="term"``), a column per task.
    threshold : float
        The frequency from which a variable counts as selected.
    n_selected : int
        The most variables that one half may select in one task.
    expected_false : Series
        For each task, the bound on the expected number of false selections. It assumes independent rows, that
        the useless variables are exchangeable, and that selection is no worse than guessing. With `sharing`, a
        variable that acts in one task is drawn into the others, so the bound counts only variables that act in none.
    sharing : str
        What the paths added to L1.
    """

    frequencies: pd.DataFrame
    threshold: float
    n_selected: int
    expected_false: pd.Series
    sharing: str
    _description: Description

    def _under(self, labels: Any) -> pd.DataFrame:
        """The frequencies, under the user's labels."""
        labelled_names = _candidate_names(DisplayNames(self._description, labels).description)
        return self.frequencies.rename(index=dict(zip(_candidate_names(self._description), labelled_names)))

    def selected_variables(self, task: str | None = None) -> list[str]:
        """The variables that reach the threshold.

        Parameters
        ----------
        %(task/list)s

        Returns
        -------
        list of str
            Their names.
        """
        stable = self.frequencies.to_numpy() >= self.threshold
        return list(self.frequencies.index[marked_in(stable, list(self.frequencies.columns), task)])

    def summary(self, *, labels: Mapping[str, Any] | None = None) -> Summary:
        """A report of the stable variables, with the bound on false selections.

        Parameters
        ----------
        %(labels)s

        Returns
        -------
        %(Summary/returned)s
        """
        table = frame_table(
            "Selection frequencies",
            self._under(labels)[self.frequencies.index.isin(self.selected_variables())].rename_axis(" ").reset_index(),
        )
        bounds = ", ".join(f"{value:.2f} ({task})" for task, value in self.expected_false.items())
        facts = [("Threshold", f"{self.threshold:g}"), ("Selected per half", str(self.n_selected))]
        note = f"The expected number of false selections is at most {bounds}, if useless variables are exchangeable."
        if self.sharing != "none":
            note += " The tasks share information, so that counts only variables that act in no task."
        return Summary("Stability Selection", facts, [table], [note])

    def plot(self, ax: Any = None, *, labels: Mapping[str, Any] | None = None) -> Any:
        """Draw the highest frequencies, with the threshold.

        Parameters
        ----------
        %(ax, labels)s

        Returns
        -------
        %(Axes/returned)s
        """
        from mtclm_stats.plotting.coefficient_plots import plot_frequencies

        return plot_frequencies(self._under(labels), self.threshold, ax)

    def __repr__(self) -> str:
        return f"<Stability selection: {len(self.selected_variables())} selected; see .summary()>"


def _candidate_names(description: Description) -> list[str]:
    design = description.design
    return [term.name for term in design.terms] if description.setup.group_by == "term" else design.names


def stability(description: Description, problem: Problem, options: StabilityOptions) -> Stability:
    found = selection_frequencies(problem, options)
    tasks = description.predictor_names
    return Stability(
        frequencies=pd.DataFrame(found.shares, _candidate_names(description), tasks)[found.penalised],
        threshold=options.threshold,
        n_selected=found.budget,
        expected_false=pd.Series(found.bounds, tasks),
        sharing=options.sharing,
        _description=description,
    )
