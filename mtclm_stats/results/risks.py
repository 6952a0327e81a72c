"""`Risks`, the results of `get_risks`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats.effects.adjusted_risks import AdjustedRisks
from mtclm_stats.effects.wording import exact, held_values
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.display_names import DisplayNames
from mtclm_stats.fitted.uncertainty import percent_level
from mtclm_stats.reporting.cells import with_intervals
from mtclm_stats.reporting.report import Table
from mtclm_stats.results.summary import Summary

_MEASURES = ("risk", "difference", "ratio")


@documented
class Risks:
    """Adjusted risks by group, with their differences from the first group and their ratios to it."""

    def __init__(self, risks: AdjustedRisks, description: Description, labels: Any) -> None:
        self._risks = risks
        self._description = description
        self._given_names = DisplayNames(description, labels)

    def _names(self, labels: Any) -> DisplayNames:
        return self._given_names if labels is None else DisplayNames(self._description, labels)

    def summary_frame(self, alpha: float = 0.05, *, labels: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """The risks and their comparisons, with intervals.

        Confidence intervals are symmetric in the logit of a risk, in a difference, and in the logarithm of a ratio.

        Parameters
        ----------
        %(alpha, labels)s

        Returns
        -------
        DataFrame
            A row per group: ``risk``, ``difference`` and ``ratio``, each followed by its limits, such as
            ``risk_lower`` and ``risk_upper``. The first group's difference and ratio have none.
        """
        names, estimate = self._names(labels), self._risks.estimate
        n_groups = len(self._risks.groups)
        is_risk = np.arange(estimate.value.size) < n_groups
        limits = np.where(is_risk, estimate.probability_limits(alpha), estimate.limits(alpha))
        limits[:, [n_groups, 2 * n_groups]] = np.nan
        risks, differences, log_ratios = np.split(np.column_stack([estimate.value, *limits]), 3)
        groups = pd.DataFrame(
            [[names.level(name, value) for name, value in group.items()] for group in self._risks.groups]
        )
        index = groups.set_index(list(groups.columns)).index.set_names(list(map(names.variable, self._risks.groups[0])))
        columns = [measure + end for measure in _MEASURES for end in ("", "_lower", "_upper")]
        return pd.DataFrame(np.hstack([risks, differences, np.exp(log_ratios)]), index, columns)

    def summary(self, alpha: float = 0.05, *, labels: Mapping[str, Any] | None = None) -> Summary:
        """The same as a table for a paper.

        Parameters
        ----------
        %(alpha, labels)s

        Returns
        -------
        %(Summary/returned)s
        """
        names, risks = self._names(labels), self._risks
        frame = self.summary_frame(alpha, labels=labels)
        interval = f" ({percent_level(alpha)} {risks.estimate.interval_abbreviation})"
        header = [
            *frame.index.names,
            *(name + interval * frame["risk_lower"].notna().any().item() for name in _MEASURES),
        ]
        columns = [
            with_intervals(frame[name], frame[f"{name}_lower"], frame[f"{name}_upper"], digits)
            for name, digits in zip(_MEASURES, (3, 3, 2))
        ]
        rows = [
            [*(names.level(name, exact(value)) for name, value in group.items()), *cells]
            for group, *cells in zip(risks.groups, *columns)
        ]
        rows[0][-2:] = ["reference", "reference"]
        event = names.description.disease_name if risks.event is None else names.description.name_event(risks.event)
        weighted = "weighted " * self._description.setup.weighted
        notes = [
            f"Each is the {weighted}mean predicted risk of the {self._description.setup.n_rows:,} rows used, if all "
            "had that value and kept their other variables."
        ]
        if risks.held:
            notes.append(f"Every row is held at {held_values(risks.held, names)}.")
        table = Table("", header, rows, n_labels=frame.index.nlevels)
        return Summary(f"Adjusted risks of {event}", [], [table], notes + risks.notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
