"""What the bootstrap and stability selection return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from mtclm_stats.exceptions import require_number, require_option
from mtclm_stats.results.tables import Summary, frame_table


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """Estimates on resamples that keep each outcome level's count.

    Attributes
    ----------
    params : Series
        The original estimates.
    samples : DataFrame
        A row per resample whose fit converged, a column per parameter.
    selection_frequency : DataFrame
        How often each coefficient was not zero, laid out like ``res.coef``.
    n_failed : int
        Resamples that are left out, because their fit was separated or did not converge.
    notes : tuple of str
        What the intervals do and do not mean.
    """

    params: pd.Series
    samples: pd.DataFrame
    selection_frequency: pd.DataFrame
    n_failed: int
    notes: tuple[str, ...]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals, in columns 0 and 1."""
        require_number("alpha", alpha, 0.0, 1.0)
        return self.samples.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis([0, 1], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per parameter: ``coef``, ``se``, ``ci_lower``, ``ci_upper`` and selection ``frequency``."""
        limits, samples = self.conf_int(alpha), self.samples
        spread = {"se": samples.std(), "ci_lower": limits[0], "ci_upper": limits[1]}
        return pd.DataFrame({"coef": self.params, **spread, "frequency": (samples != 0).mean()})

    def summary(self, alpha: float = 0.05) -> Summary:
        """The same table, for reading; long ones keep what was selected originally or half the time."""
        frame, notes = self.summary_frame(alpha), list(self.notes)
        if len(frame) > 60:
            frame = frame[(frame["coef"] != 0) | (frame["frequency"] >= 0.5)]
            notes.append("Coefficients that are zero, and selected in under half the resamples, are not shown.")
        facts = [
            ("Resamples", str(len(self.samples))),
            ("Failed", str(self.n_failed)),
            ("Intervals", f"{1 - alpha:.4g} percentile"),
        ]
        return Summary("Stratified Bootstrap", facts, [frame_table("", frame.rename_axis(" ").reset_index())], notes)

    def __repr__(self) -> str:
        return f"<Bootstrap of {len(self.samples)} resamples; see .summary()>"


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
        For each task, the bound on the expected number of false selections. It assumes that the useless
        variables are exchangeable, and that selection is no worse than guessing.
    """

    frequencies: pd.DataFrame
    threshold: float
    n_selected: int
    expected_false: pd.Series

    def selected_variables(self, task: str | None = None) -> list[str]:
        """The stable variables of one task, of "both", or (None) of either."""
        require_option("task", task, [None, *self.frequencies.columns, "both"])
        stable = self.frequencies >= self.threshold
        chosen = stable.any(axis=1) if task is None else stable.all(axis=1) if task == "both" else stable[task]
        return list(self.frequencies.index[chosen])

    def summary(self) -> Summary:
        """The stable variables and the bound."""
        table = frame_table(
            "Selection frequencies",
            self.frequencies.loc[self.selected_variables()].rename_axis(" ").reset_index(),
        )
        bounds = ", ".join(f"{value:.2f} ({task})" for task, value in self.expected_false.items())
        facts = [("Threshold", f"{self.threshold:g}"), ("Selected per half", str(self.n_selected))]
        note = f"The expected number of false selections is at most {bounds}, if useless variables are exchangeable."
        return Summary("Stability Selection", facts, [table], [note])

    def plot(self, ax: Any = None) -> Any:
        """The highest frequencies, with the threshold."""
        from mtclm_stats.results.plots.coefficients import frequencies

        return frequencies(self.frequencies, self.threshold, ax)

    def __repr__(self) -> str:
        return f"<Stability selection of {len(self.selected_variables())} variables; see .summary()>"
