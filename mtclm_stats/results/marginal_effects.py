"""`MarginalEffects`, the results of `get_margeff`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats.effects.marginal import AverageEffects
from mtclm_stats.effects.wording import held_values
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.display_names import DisplayNames
from mtclm_stats.fitted.uncertainty import joined
from mtclm_stats.reporting.cells import frame_table
from mtclm_stats.results.summary import Summary


def _words(averages: AverageEffects, names: DisplayNames) -> list[tuple[Any, ...]]:
    """For each effect: its listed held values, its name and its change."""
    stratum = [names.level(name, value) for name, value in averages.stratum.items()]
    return [
        (
            *stratum,
            names.expression(row.name, variables),
            " vs ".join(names.level(variables[0], state) for state in row.change.split(" vs ")),
        )
        for row, variables in zip(averages.rows, averages.variables)
    ]


@documented
class MarginalEffects:
    """Average marginal effects on each level's probability.

    Attributes
    ----------
    margeff, margeff_se : DataFrame
        The effects and their standard errors: a row per effect, a column per level. Lists in ``at`` come first in
        the index. After a penalty the errors are NaN; for a posterior these are its means and standard deviations.
    reasons : dict
        For each row that is NaN in some level, why it cannot be estimated.
    """

    def __init__(self, parts: list[AverageEffects], description: Description, labels: Any) -> None:
        self._parts = parts
        self._unlabelled = description
        self._names = names = DisplayNames(description, labels)
        words = [effect for part in parts for effect in _words(part, names)]
        self._changes = [effect[-1] for effect in words]
        headings = [*map(names.variable, parts[0].stratum), "variable"]
        effects = pd.DataFrame([effect[:-1] for effect in words], columns=headings)
        index = pd.MultiIndex.from_frame(effects) if parts[0].stratum else pd.Index(effects["variable"].tolist())
        levels = pd.Index(names.description.outcome.labels)
        self.margeff, self.margeff_se = (
            pd.DataFrame(joined(pieces).reshape(-1, levels.size), index, levels)
            for pieces in zip(*((part.estimate.value, part.estimate.se) for part in parts))
        )
        self.reasons = {name: reason for part in parts for name, reason in part.reasons.items()}
        by_level = effects.loc[effects.index.repeat(levels.size)]
        by_level.insert(len(headings), "level", np.tile(levels, len(effects)), allow_duplicates=True)
        self._index = pd.MultiIndex.from_frame(by_level)

    def _under(self, labels: Any) -> MarginalEffects:
        """With these labels in place of those that `get_margeff` was given."""
        return MarginalEffects(self._parts, self._unlabelled, labels)

    def summary_frame(self, alpha: float = 0.05, *, labels: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """The effects with their intervals and tests.

        Parameters
        ----------
        %(alpha, labels)s

        Returns
        -------
        DataFrame
            A row per variable and level: ``effect``, ``se``, ``z``, ``pvalue``, ``ci_lower`` and ``ci_upper``. Where
            the fit uses the t distribution, ``z`` is a t statistic.
        """
        if labels is not None:
            return self._under(labels).summary_frame(alpha)
        estimates = [part.estimate for part in self._parts]
        values = np.hstack([[e.value, e.se, e.statistic, e.pvalue, *e.limits(alpha)] for e in estimates])
        return pd.DataFrame(values.T, self._index, ["effect", "se", "z", "pvalue", "ci_lower", "ci_upper"])

    def summary(self, alpha: float = 0.05, *, labels: Mapping[str, Any] | None = None) -> Summary:
        """The effects as a report, with the change behind each.

        Parameters
        ----------
        %(alpha, labels)s

        Returns
        -------
        %(Summary/returned)s
        """
        if labels is not None:
            return self._under(labels).summary(alpha)
        first = self._parts[0]
        frame = self.summary_frame(alpha).droplevel(list(range(len(first.stratum))))
        frame = frame.loc[:, frame.notna().any() | (frame.columns == "effect")].reset_index()
        frame.insert(1, "change", np.repeat(self._changes, self.margeff.shape[1]))
        if np.isfinite(first.estimate.df).any():
            frame = frame.rename(columns={"z": "t"})
        whole = frame_table("", frame, n_labels=3)
        size = first.estimate.value.size
        tables = [
            replace(whole, title=held_values(part.stratum, self._names), rows=whole.rows[k * size : (k + 1) * size])
            for k, part in enumerate(self._parts)
        ]
        notes = ['"Per unit" is the mean derivative of the probability; "a vs b" is its mean change from b to a.']
        if first.held:
            notes.append(f"Every row is held at {held_values(first.held, self._names)}.")
        notes += dict.fromkeys(note for part in self._parts for note in part.notes)
        return Summary("Average marginal effects on each level's probability", [], tables, notes)

    def __repr__(self) -> str:
        return f"<{len(self.margeff)} average marginal effects; see .margeff and .summary()>"
