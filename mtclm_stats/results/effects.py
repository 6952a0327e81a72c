"""The effects that `get_effects` and `get_margeff` return."""

from __future__ import annotations

from itertools import compress, groupby, pairwise
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats._typing import Bools, Floats
from mtclm_stats.effects.contrasts import Contrasts, Line
from mtclm_stats.effects.marginal import AverageEffects
from mtclm_stats.exceptions import require_count
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.uncertainty import DrawnEstimate, percent_level
from mtclm_stats.reporting.cells import fixed, frame_table, pvalue, with_intervals
from mtclm_stats.reporting.report import Table
from mtclm_stats.results.summary import Summary

_MANY = 25  # Variables, beyond which a summary leaves out those that were not selected.
_UNLIKELY = 0.1  # A posterior probability of an effect below which a variable counts as not selected.


@documented
class MarginalEffects:
    """Average marginal effects on each level's probability.

    Attributes
    ----------
    margeff, margeff_se : DataFrame
        The effects and their standard errors: a row per effect, a column per level. After a penalty the errors are
        NaN; for a posterior these are its means and standard deviations.
    reasons : dict
        For each row that is NaN in some level, why it cannot be estimated.
    """

    def __init__(self, averages: AverageEffects, description: Description) -> None:
        self._averages = averages
        levels = pd.Index(description.outcome.labels)
        self.margeff, self.margeff_se = (
            pd.DataFrame(values.reshape(-1, levels.size), averages.names, levels, copy=True)
            for values in (averages.estimate.value, averages.estimate.se)
        )
        self.reasons = dict(averages.reasons)
        self._index = pd.MultiIndex.from_product([averages.names, levels], names=["variable", "level"])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their intervals and tests.

        Parameters
        ----------
        %(alpha)s

        Returns
        -------
        DataFrame
            A row per variable and level: ``effect``, ``se``, ``z``, ``pvalue``, ``ci_lower`` and ``ci_upper``. Where
            the fit uses the t distribution, ``z`` is a t statistic.
        """
        estimate = self._averages.estimate
        lower, upper = estimate.limits(alpha)
        columns = {"effect": estimate.value, "se": estimate.se, "z": estimate.statistic, "pvalue": estimate.pvalue}
        return pd.DataFrame(columns | {"ci_lower": lower, "ci_upper": upper}, self._index)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The effects as a report, with the change behind each.

        Parameters
        ----------
        %(alpha)s

        Returns
        -------
        Summary
            It prints as text, shows as HTML in notebooks, and has `as_latex` and `as_csv`.
        """
        averages = self._averages
        frame = self.summary_frame(alpha)
        frame = frame.loc[:, frame.notna().any() | (frame.columns == "effect")].reset_index()
        frame.insert(1, "change", np.repeat(averages.changes, self.margeff.shape[1]))
        if np.isfinite(averages.estimate.df).any():
            frame = frame.rename(columns={"z": "t"})
        meaning = '"Per unit" is the mean derivative of the probability; "a vs b" is its mean change from b to a.'
        table = frame_table("", frame, n_labels=3)
        return Summary("Average marginal effects on each level's probability", [], [table], [meaning, *averages.notes])

    def __repr__(self) -> str:
        return f"<{len(self.margeff)} average marginal effects; see .margeff and .summary()>"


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

    def __init__(self, contrasts: Contrasts, description: Description) -> None:
        self._contrasts, self._description = contrasts, description
        self._ratios = description.has_odds_ratios
        self.reasons = dict(contrasts.reasons)

    def _by_task(self, values: Floats) -> Floats:
        return np.where(self._contrasts.present, values.reshape(self._contrasts.present.shape), np.nan)

    def _with_limits(self, alpha: float) -> list[Floats]:
        """The estimates and their two limits, each as lines by tasks."""
        estimate = self._contrasts.estimate
        limits = np.where(estimate.is_uncertain, estimate.limits(alpha), np.nan)
        with np.errstate(over="ignore"):
            return [self._by_task(np.exp(values) if self._ratios else values) for values in (estimate.value, *limits)]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their intervals and tests.

        Parameters
        ----------
        %(alpha)s

        Returns
        -------
        DataFrame
            A row per comparison and task that reads its variable: ``variable``, ``comparison``, ``task``,
            ``odds_ratio``, ``lower``, ``upper`` and ``pvalue``. With a link other than the logit, ``estimate`` takes
            the place of ``odds_ratio``.
        """
        contrasts = self._contrasts
        (value, lower, upper) = self._with_limits(alpha)
        lines, tasks = np.nonzero(contrasts.present)
        return pd.DataFrame(
            {
                "variable": [contrasts.lines[k].variable for k in lines],
                "comparison": [contrasts.lines[k].comparison for k in lines],
                "task": [contrasts.tasks[t] for t in tasks],
                "odds_ratio" if self._ratios else "estimate": value[lines, tasks],
                "lower": lower[lines, tasks],
                "upper": upper[lines, tasks],
                "pvalue": self._by_task(contrasts.estimate.pvalue)[lines, tasks],
            }
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """A table for a paper: "OR (95% CI)" with the tasks side by side, and a row for each reference level.

        Parameters
        ----------
        %(alpha)s

        Returns
        -------
        Summary
            It prints as text, shows as HTML in notebooks, and has `as_latex` and `as_csv`.
        """
        contrasts = self._contrasts
        shown = self._shown()
        (value, lower, upper) = self._with_limits(alpha)
        has_limits = bool(np.isfinite(lower).any())
        measure = "OR" if self._ratios else "effect"
        if has_limits:
            measure += f" ({percent_level(alpha)} {contrasts.estimate.interval_abbreviation})"
        header = ["variable", "comparison"]
        columns = []
        references = []
        for t, task in enumerate(contrasts.tasks):
            header.append(f"{task} {measure}" if len(contrasts.tasks) > 1 else measure)
            cells = with_intervals(value[shown, t], lower[shown, t], upper[shown, t])
            columns.append([remark or cell for remark, cell in zip(self._remarks(t)[shown].tolist(), cells)])
            references.append(np.where(contrasts.present[shown, t], "reference", "").tolist())
            if has_limits:
                header.append(self._EVIDENCE)
                columns.append(self._evidence(t, shown))
                references.append([""] * len(cells))
        rows = _table_rows(list(compress(contrasts.lines, shown)), columns, references)
        title = "Odds ratios" if self._ratios else f"Effects on the {self._description.structure.link} scale"
        table = Table("", header, rows, n_labels=2)
        return Summary(f"{title} for {self._description.outcome.name}", [], [table], self._notes(shown))

    def _notes(self, shown: Bools) -> list[str]:
        adjusted = f"Each is adjusted for its task's other variables. Rows used: {self._description.setup.n_rows:,}."
        notes = [f"{_meaning(self._description)} {adjusted}"]
        if self._contrasts.held_note:
            notes.append(self._contrasts.held_note)
        notes += self._contrasts.notes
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
        return len({line.variable for line, counted in zip(self._contrasts.lines, lines) if counted})

    def _largest_in_variable(self, values: Floats) -> Floats:
        """For each line, the largest value among its variable's lines and all tasks."""
        by_line = pd.Series(np.nan_to_num(self._by_task(values)).max(axis=1))
        return by_line.groupby(np.array([line.variable for line in self._contrasts.lines])).transform("max").to_numpy()

    def _shown(self) -> Bools:
        """The lines of a summary: all of them, or among many variables, those of the selected ones."""
        contrasts = self._contrasts
        every = np.ones(len(self._contrasts.lines), dtype=bool)
        if contrasts.chosen or self._count(every) <= _MANY:
            return every
        return self._largest_in_variable(self._inclusion()) >= _UNLIKELY

    def plot(self, ax: Any = None, *, alpha: float = 0.05, top: int = 25) -> Any:
        """Draw a forest plot of the summary's rows.

        Parameters
        ----------
        %(ax, alpha)s
        top : int
            Of more variables than this, those with the largest effects are shown.

        Returns
        -------
        %(Axes/returned)s
        """
        from mtclm_stats.plotting.forest import ForestRow, effects_forest

        contrasts = self._contrasts
        shown = self._shown()
        (value, lower, upper) = self._with_limits(alpha)
        variables = pd.Series([line.variable for line in contrasts.lines], dtype=object)
        size = self._largest_in_variable(np.abs(contrasts.estimate.value))
        largest = (
            variables[shown].iloc[np.argsort(-size[shown], kind="stable")].unique()[: require_count("top", top, 1)]
        )
        kept = variables.isin(largest).to_numpy()
        rows = []
        nothing = np.full(len(contrasts.tasks), np.nan)
        for _, group in groupby(np.flatnonzero(kept), key=lambda k: contrasts.lines[k].group):
            for position, k in enumerate(group):
                line = contrasts.lines[k]
                if line.reference and not position:
                    null = np.where(contrasts.present[k], float(self._ratios), np.nan)
                    rows.append(ForestRow(line.variable, f"{line.reference} (reference)", null, nothing, nothing))
                rows.append(ForestRow(line.variable, line.level or line.comparison, value[k], lower[k], upper[k]))
        label = "odds ratio" if self._ratios else f"effect on the {self._description.structure.link} scale"
        if np.isfinite(lower).any():
            label += f" ({percent_level(alpha)} {contrasts.estimate.interval_name} interval)"
        notes = [contrasts.held_note]
        if not kept.all():
            notes.append(f"The {len(largest)} largest of {variables.nunique()} variables.")
        return effects_forest(rows, contrasts.tasks, ax, ratios=self._ratios, label=label, note=" ".join(notes).strip())

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class PosteriorEffects(Effects):
    """The effects of a posterior, whose tables have the probability of an effect in place of a p-value."""

    _EVIDENCE = "P(effect)"
    _WHY_HIDDEN = f"whose P(effect) is always below {_UNLIKELY}"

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
    if not structure.parallel:
        return "OR: odds ratio of a level above each threshold."

    def span(low: int, high: int) -> str:
        return description.name_levels(description.outcome.observed[low:high])

    parts = []
    for task in (structure.tasks[t] for t in structure.fitted_tasks):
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
