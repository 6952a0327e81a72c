"""The effects that `get_effects` returns."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import compress, groupby, pairwise
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats._typing import Bools, Floats
from mtclm_stats.effects.contrast_text import ContrastText, Line
from mtclm_stats.effects.contrasts import Contrasts
from mtclm_stats.exceptions import require_count
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.narrowing import UNLIKELY
from mtclm_stats.fitted.uncertainty import DrawnEstimate, percent_level
from mtclm_stats.reporting.cells import fixed, pvalue, with_intervals
from mtclm_stats.reporting.report import Table
from mtclm_stats.results.summary import Summary

_SIDE_BY_SIDE = 2  # More tasks than this would not fit a page, and stand one below another.
_MANY = 25  # Variables, beyond which a summary leaves out those that were not selected.


@documented
class Effects:
    """Odds ratios for stated changes in the data's variables, by task.

    With a link other than the logit, they are changes in the linear predictor.

    Attributes
    ----------
    reasons : dict
        For each comparison that is NaN in some task, why it cannot be estimated.
    """

    _EVIDENCE = "p"
    _WHY_HIDDEN = "that no task selected"

    def __init__(self, contrasts: Contrasts, description: Description, labels: Any) -> None:
        self._contrasts = contrasts
        self._unlabelled = description
        self._text = ContrastText(contrasts, description, labels)
        self._description = self._text.description
        self._ratios = description.has_odds_ratios
        self.reasons = dict(self._text.reasons)

    def _under(self, labels: Any) -> Effects:
        """With these labels in place of those that `get_effects` was given."""
        return type(self)(self._contrasts, self._unlabelled, labels)

    def _by_task(self, values: Floats) -> Floats:
        return np.where(self._contrasts.present, values.reshape(self._contrasts.present.shape), np.nan)

    def _with_limits(self, alpha: float) -> list[Floats]:
        """The estimates and their two limits, each as lines by tasks."""
        estimate = self._contrasts.estimate
        limits = np.where(estimate.is_uncertain, estimate.limits(alpha), np.nan)
        with np.errstate(over="ignore"):
            return [self._by_task(np.exp(values) if self._ratios else values) for values in (estimate.value, *limits)]

    def summary_frame(self, alpha: float = 0.05, *, labels: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """The effects with their intervals and tests.

        Parameters
        ----------
        %(alpha, labels)s

        Returns
        -------
        DataFrame
            A row per comparison and task that reads its variable: ``variable``, ``comparison``, ``task``,
            ``odds_ratio``, ``lower``, ``upper`` and ``pvalue``. With a link other than the logit, ``estimate`` takes
            the place of ``odds_ratio``.
        """
        if labels is not None:
            return self._under(labels).summary_frame(alpha)
        contrasts, text = self._contrasts, self._text
        value, lower, upper = self._with_limits(alpha)
        lines, tasks = np.nonzero(contrasts.present)
        return pd.DataFrame(
            {
                "variable": [text.lines[k].variable for k in lines],
                "comparison": [text.lines[k].comparison for k in lines],
                "task": [text.tasks[t] for t in tasks],
                "odds_ratio" if self._ratios else "estimate": value[lines, tasks],
                "lower": lower[lines, tasks],
                "upper": upper[lines, tasks],
                "pvalue": self._by_task(contrasts.estimate.pvalue)[lines, tasks],
            }
        )

    def summary(self, alpha: float = 0.05, *, labels: Mapping[str, Any] | None = None) -> Summary:
        """A table for a paper: "OR (95% CI)" for each task, with a row for each reference level.

        Parameters
        ----------
        %(alpha, labels)s

        Returns
        -------
        %(Summary/returned)s
        """
        if labels is not None:
            return self._under(labels).summary(alpha)
        contrasts, text = self._contrasts, self._text
        shown = self._shown()
        value, lower, upper = self._with_limits(alpha)
        has_limits = bool(np.isfinite(lower).any())
        measure = "OR" if self._ratios else "effect"
        if has_limits:
            measure += f" ({percent_level(alpha)} {contrasts.estimate.interval_abbreviation})"
        tables, is_stacked = [], len(text.tasks) > _SIDE_BY_SIDE
        for tasks in [[t] for t in range(len(text.tasks))] if is_stacked else [list(range(len(text.tasks)))]:
            header, columns, references = ["variable", "comparison"], [], []
            for t in tasks:
                header.append(f"{text.tasks[t]} {measure}" if len(tasks) > 1 else measure)
                cells = with_intervals(value[shown, t], lower[shown, t], upper[shown, t])
                columns.append([remark or cell for remark, cell in zip(self._remarks(t)[shown].tolist(), cells)])
                references.append(np.where(contrasts.present[shown, t], "reference", "").tolist())
                if has_limits:
                    header.append(self._EVIDENCE)
                    columns.append(self._evidence(t, shown))
                    references.append([""] * len(cells))
            rows = _table_rows(list(compress(text.lines, shown)), columns, references)
            tables.append(Table(text.tasks[tasks[0]] if is_stacked else "", header, rows, n_labels=2))
        title = "Odds ratios" if self._ratios else f"Effects on the {self._description.structure.link} scale"
        return Summary(f"{title} for {self._description.outcome.name}", [], tables, self._notes(shown))

    def _notes(self, shown: Bools) -> list[str]:
        adjusted = f"Each is adjusted for its task's other variables. Rows used: {self._description.setup.n_rows:,}."
        notes = [f"{_meaning(self._description)} {adjusted}"]
        if self._text.held_note:
            notes.append(self._text.held_note)
        notes += self._text.notes
        notes += self._evidence_notes(shown)
        if hidden := self._count(~shown):
            notes.append(f"Not shown: {hidden} variables {self._WHY_HIDDEN}. summary_frame() has them.")
        return notes

    def _remarks(self, task: int) -> Any:
        """For each line, the words that stand in place of its number, if any."""
        contrasts = self._contrasts
        present = contrasts.present[:, task]
        unknown = np.isnan(self._by_task(contrasts.estimate.value)[:, task])
        unselected = self._unselected()[:, task]
        return np.select([present & unknown, present & unselected], ["not estimable", "not selected"], "")

    def _unselected(self) -> Bools:
        return ~self._contrasts.selected

    def _inclusion(self) -> Floats:
        """How sure it is that each line has an effect in each task."""
        return self._contrasts.selected.astype(float)

    def _evidence(self, task: int, shown: Bools) -> list[Any]:
        return [pvalue(p) for p in self._by_task(self._contrasts.estimate.pvalue)[shown, task]]

    def _evidence_notes(self, shown: Bools) -> list[str]:
        return []

    def _count(self, lines: Bools) -> int:
        return len({line.variable for line, counted in zip(self._text.lines, lines) if counted})

    def _largest_in_variable(self, values: Floats) -> Floats:
        """For each line, the largest value among its variable's lines and all tasks."""
        by_line = pd.Series(np.nan_to_num(self._by_task(values)).max(axis=1))
        return by_line.groupby(np.array([line.variable for line in self._text.lines])).transform("max").to_numpy()

    def _shown(self) -> Bools:
        """The lines of a summary: all of them, or among many variables, those of the selected ones."""
        contrasts = self._contrasts
        every = np.ones(len(self._text.lines), dtype=bool)
        if contrasts.chosen or self._count(every) <= _MANY:
            return every
        return self._largest_in_variable(self._inclusion()) >= UNLIKELY

    def plot(
        self, ax: Any = None, *, alpha: float = 0.05, top: int = 25, labels: Mapping[str, Any] | None = None
    ) -> Any:
        """Draw a forest plot of the summary's rows, with their numbers beside it.

        Parameters
        ----------
        %(ax, alpha)s
        top : int
            Of more variables than this, those with the largest effects are shown.
        %(labels)s

        Returns
        -------
        %(Axes/returned)s
        """
        from mtclm_stats.plotting.forest import forest

        if labels is not None:
            return self._under(labels).plot(ax, alpha=alpha, top=top)
        contrasts, text = self._contrasts, self._text
        shown = self._shown()
        value, lower, upper = self._with_limits(alpha)
        variables = pd.Series([line.variable for line in text.lines], dtype=object)
        size = self._largest_in_variable(np.abs(contrasts.estimate.value))
        largest = (
            variables[shown].iloc[np.argsort(-size[shown], kind="stable")].unique()[: require_count("top", top, 1)]
        )
        kept = variables.isin(largest).to_numpy()
        names, rows = [], []
        nothing = np.full(len(text.tasks), np.nan)
        for _, group in groupby(np.flatnonzero(kept), key=lambda k: text.lines[k].group):
            positions = list(group)
            first = text.lines[positions[0]]
            has_reference_row = bool(first.reference) and len(positions) > 1
            if has_reference_row:
                null = np.where(contrasts.present[positions[0]], float(self._ratios), np.nan)
                names.append(f"{first.variable}: {first.reference} (reference)")
                rows.append([null, nothing, nothing])
            for k in positions:
                words = text.lines[k].level if has_reference_row else text.lines[k].comparison
                names.append(f"{first.variable}: {words}")
                rows.append([value[k], lower[k], upper[k]])
        label = "odds ratio" if self._ratios else f"effect on the {self._description.structure.link} scale"
        if np.isfinite(lower).any():
            label += f" ({percent_level(alpha)} {contrasts.estimate.interval_name} interval)"
        notes = [text.held_note]
        if not kept.all():
            notes.append(f"The {len(largest)} largest of {variables.nunique()} variables.")
        value, lower, upper = np.reshape(rows, (len(rows), 3, len(text.tasks))).swapaxes(0, 1)
        table = pd.DataFrame(value, names, text.tasks)
        return forest(table, lower, upper, ax, ratios=self._ratios, label=label, note=" ".join(notes).strip())

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class PosteriorEffects(Effects):
    """The effects of a posterior, whose tables have the probability of an effect in place of a p-value."""

    _EVIDENCE = "P(effect)"
    _WHY_HIDDEN = f"whose P(effect) is always below {UNLIKELY}"

    def _unselected(self) -> Bools:
        return np.zeros_like(self._contrasts.selected)

    def _inclusion(self) -> Floats:
        assert isinstance(self._contrasts.estimate, DrawnEstimate)
        return self._contrasts.estimate.inclusion

    def _evidence(self, task: int, shown: Bools) -> list[Any]:
        cells = fixed(self._by_task(self._inclusion())[shown, task], 2)
        return ["always in" if forced else cell for forced, cell in zip(self._contrasts.forced[shown, task], cells)]

    def _evidence_notes(self, shown: Bools) -> list[str]:
        note = "P(effect) is the posterior probability that there is an effect."
        if self._contrasts.forced[shown].any():
            note += " A term that is always in was not a candidate, so judge it by its interval."
        return [note]


def _table_rows(lines: list[Line], columns: list[list[Any]], references: list[list[str]]) -> list[list[str]]:
    """A variable is named once, and a reference row stands before the levels that are compared with it."""
    rows = []
    previous = None
    for k, line in enumerate(lines):
        variable = "" if previous and previous.variable == line.variable else line.variable
        if line.reference and (previous is None or previous.group != line.group):
            rows.append([variable, line.reference, *(column[k] for column in references)])
            variable = ""
        rows.append([variable, line.level or line.comparison, *(column[k] for column in columns)])
        previous = line
    return rows


def _meaning(description: Description) -> str:
    """What each task's numbers compare."""
    structure = description.structure
    if not description.has_odds_ratios:
        return "Each effect is a change in the linear predictor; a positive one means a higher level."
    if note := structure.tasks[0].family.odds_ratio_note:
        return f"OR: odds ratio of {note}."
    if structure.has_threshold_slopes:
        return "OR: odds ratio of a level above each threshold."

    def span(low: int, high: int) -> str:
        return description.name_levels(description.outcome.observed[low:high])

    parts = []
    for task in (structure.tasks[t] for t in structure.fitted_tasks):
        if not task.family.is_ordered:
            parts.append(f"{task.name}{': ' * bool(task.name)}each branch against {description.group_names(task)[0]}")
            continue
        low = task.bounds[0]
        middle = task.bounds[1]
        high = task.bounds[-1]
        what = f"{span(middle, high)} against {span(low, middle)}"
        if task.n_thresholds == high - low - 1 > 1:
            what = f"a higher level among {span(low, high)}"
        elif task.n_thresholds > 1:
            what = f"a later group among {' | '.join(span(*group) for group in pairwise(task.bounds))}"
        parts.append(f"{task.name}: {what}" if task.name else what)
    return f"OR: odds ratio ({'; '.join(parts)})."
