"""What stability selection returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from mtclm_stats.core.problem import Problem
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.variables import marked_in
from mtclm_stats.reporting.tables import Summary, frame_table
from mtclm_stats.selection.stability import StabilityOptions, selection_frequencies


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
    """

    frequencies: pd.DataFrame
    threshold: float
    n_selected: int
    expected_false: pd.Series
    sharing: str = "none"

    def selected_variables(self, task: str | None = None) -> list[str]:
        """The stable variables of one task, of "both", or (None) of either."""
        stable = self.frequencies.to_numpy() >= self.threshold
        return list(self.frequencies.index[marked_in(stable, list(self.frequencies.columns), task)])

    def summary(self) -> Summary:
        """The stable variables and the bound."""
        table = frame_table(
            "Selection frequencies",
            self.frequencies.loc[self.selected_variables()].rename_axis(" ").reset_index(),
        )
        bounds = ", ".join(f"{value:.2f} ({task})" for task, value in self.expected_false.items())
        facts = [("Threshold", f"{self.threshold:g}"), ("Selected per half", str(self.n_selected))]
        note = f"The expected number of false selections is at most {bounds}, if useless variables are exchangeable."
        if self.sharing != "none":
            note += " The tasks share information, so that counts only variables that act in no task."
        return Summary("Stability Selection", facts, [table], [note])

    def plot(self, ax: Any = None) -> Any:
        """The highest frequencies, with the threshold."""
        from mtclm_stats.plotting.coefficients import frequencies

        return frequencies(self.frequencies, self.threshold, ax)

    def __repr__(self) -> str:
        return f"<Stability selection of {len(self.selected_variables())} variables; see .summary()>"


def stability(description: Description, problem: Problem, options: StabilityOptions) -> Stability:
    found, design, tasks = selection_frequencies(problem, options), description.design, description.predictor_names
    names = [term.name for term in design.terms] if description.setup.group_by == "term" else design.names
    return Stability(
        frequencies=pd.DataFrame(found.shares, names, tasks)[found.penalised],
        threshold=options.threshold,
        n_selected=found.budget,
        expected_false=pd.Series(found.bounds, tasks),
        sharing=options.sharing,
    )
