"""The effects that `get_effects` and `get_margeff` return."""

from __future__ import annotations

from itertools import compress, groupby, pairwise
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.effects.contrasts import Contrasts, Line
from mtclm_stats.effects.marginal import Averages
from mtclm_stats.exceptions import require_count
from mtclm_stats.fitted.description import Description
from mtclm_stats.reporting.numbers import fixed, pvalue, with_intervals
from mtclm_stats.reporting.tables import Summary, Table, frame_table

_MANY = 25  # Variables, beyond which a summary leaves out those that were not selected.
_UNLIKELY = 0.1  # A posterior probability of an effect below which a variable counts as not selected.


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

    def __init__(self, averages: Averages, description: Description) -> None:
        self._averages, levels = averages, pd.Index(description.outcome.labels)
        self.margeff, self.margeff_se = (
            pd.DataFrame(values.reshape(-1, levels.size), averages.names, levels, copy=True)
            for values in (averages.estimate.value, averages.estimate.se)
        )
        self.reasons = dict(averages.reasons)
        self._index = pd.MultiIndex.from_product([averages.names, levels], names=["variable", "level"])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``effect``, ``se``, ``z``, ``pvalue``, ``ci_lower`` and ``ci_upper``, a row per variable and level.

        Where the fit uses the t distribution, ``z`` is a t statistic.
        """
        estimate = self._averages.estimate
        lower, upper = estimate.limits(alpha)
        columns = {"effect": estimate.value, "se": estimate.se, "z": estimate.statistic, "pvalue": estimate.pvalue}
        return pd.DataFrame(columns | {"ci_lower": lower, "ci_upper": upper}, self._index)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The same table, for reading, with the change behind each effect."""
        averages, frame = self._averages, self.summary_frame(alpha)
        frame = frame.loc[:, frame.notna().any() | (frame.columns == "effect")].reset_index()
        frame.insert(1, "change", np.repeat(averages.changes, self.margeff.shape[1]))
        if np.isfinite(averages.estimate.df).any():
            frame = frame.rename(columns={"z": "t"})
        meaning = '"Per unit" is the mean derivative of the probability; "a vs b" is its mean change from b to a.'
        table = frame_table("", frame, n_labels=3)
        return Summary("Average marginal effects on each level's probability", [], [table], [meaning, *averages.notes])

    def __repr__(self) -> str:
        return f"<{len(self.margeff)} average marginal effects; see .margeff and .summary()>"


class Effects:
    """Odds ratios for stated changes in the data's variables, by task.

    With a link other than the logit, they are changes in the linear predictor.

    Attributes
    ----------
    reasons : dict
        For each comparison that is NaN in some task, why it cannot be estimated.
    """

    def __init__(self, contrasts: Contrasts, description: Description) -> None:
        self._contrasts, self._description = contrasts, description
        self._ratios, self._is_posterior = description.has_odds_ratios, contrasts.estimate.draws is not None
        self.reasons = dict(contrasts.reasons)

    def _by_task(self, values: Floats) -> Floats:
        return np.where(self._contrasts.present, values.reshape(self._contrasts.present.shape), np.nan)

    def _with_limits(self, alpha: float) -> list[Floats]:
        """The estimates and their two limits, each as lines by tasks."""
        estimate = self._contrasts.estimate
        limits = np.where(self._is_posterior | (estimate.se > 0), estimate.limits(alpha), np.nan)
        with np.errstate(over="ignore"):
            return [self._by_task(np.exp(own) if self._ratios else own) for own in (estimate.value, *limits)]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per comparison and task that reads its variable.

        The columns are ``variable``, ``comparison``, ``task``, ``odds_ratio``, ``lower``, ``upper`` and ``pvalue``.
        With a link other than the logit, ``estimate`` takes the place of ``odds_ratio``.
        """
        contrasts, (value, lower, upper) = self._contrasts, self._with_limits(alpha)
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
        """A table for a paper: "OR (95% CI)" with the tasks side by side, and a row for each reference level."""
        contrasts, shown, (value, lower, upper) = self._contrasts, self._shown(), self._with_limits(alpha)
        has_limits, measure = bool(np.isfinite(lower).any()), "OR" if self._ratios else "effect"
        if has_limits:
            measure += f" ({100 * (1 - alpha):.6g}% {'CrI' if self._is_posterior else 'CI'})"
        header, columns, references = ["variable", "comparison"], [], []
        for t, task in enumerate(contrasts.tasks):
            header.append(f"{task} {measure}" if len(contrasts.tasks) > 1 else measure)
            cells = with_intervals(value[shown, t], lower[shown, t], upper[shown, t])
            columns.append([remark or cell for remark, cell in zip(self._remarks(t)[shown].tolist(), cells)])
            references.append(np.where(contrasts.present[shown, t], "reference", "").tolist())
            if has_limits:
                header.append("P(effect)" if self._is_posterior else "p")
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
        why_hidden = "that no task selected"
        if self._is_posterior:
            notes.append("P(effect) is the posterior probability that there is an effect.")
            if self._contrasts.forced[shown].any():
                notes[-1] += " A term that is always in was not a candidate, so judge it by its interval."
            why_hidden = f"whose P(effect) is always below {_UNLIKELY}"
        if hidden := self._count(~shown):
            notes.append(f"Not shown: {hidden} variables {why_hidden}. summary_frame() has them.")
        return notes

    def _remarks(self, task: int) -> Any:
        """For each line, the words that stand in place of its number, if any."""
        contrasts = self._contrasts
        present, unknown = contrasts.present[:, task], np.isnan(self._by_task(contrasts.estimate.value)[:, task])
        unselected = ~contrasts.selected[:, task] & (not self._is_posterior)
        return np.select([present & unknown, present & unselected], ["not estimable", "not selected"], "")

    def _evidence(self, task: int, shown: Bools) -> list[Any]:
        estimate = self._contrasts.estimate
        if self._is_posterior:
            cells = fixed(self._by_task(estimate.inclusion)[shown, task], 2)
            return ["always in" if forced else cell for forced, cell in zip(self._contrasts.forced[shown, task], cells)]
        return [pvalue(p) for p in self._by_task(estimate.pvalue)[shown, task]]

    def _count(self, lines: Bools) -> int:
        return len({line.variable for line, counted in zip(self._contrasts.lines, lines) if counted})

    def _largest_in_variable(self, values: Floats) -> Floats:
        """For each line, the largest value among its variable's lines and all tasks."""
        by_line = pd.Series(np.nan_to_num(self._by_task(values)).max(axis=1))
        return by_line.groupby(np.array([line.variable for line in self._contrasts.lines])).transform("max").to_numpy()

    def _shown(self) -> Bools:
        """The lines of a summary: all of them, or among many variables, those of the selected ones."""
        contrasts, every = self._contrasts, np.ones(len(self._contrasts.lines), dtype=bool)
        if contrasts.chosen or self._count(every) <= _MANY:
            return every
        if self._is_posterior:
            return self._largest_in_variable(contrasts.estimate.inclusion) >= _UNLIKELY
        return self._largest_in_variable(contrasts.selected.astype(float)) > 0

    def plot(self, ax: Any = None, *, alpha: float = 0.05, top: int = 25) -> Any:
        """A forest plot of the summary's rows. It takes `ax` and returns it.

        Of more than `top` variables, it shows those with the largest effects.
        """
        from mtclm_stats.plotting.effects import Row, forest

        contrasts, shown, (value, lower, upper) = self._contrasts, self._shown(), self._with_limits(alpha)
        variables = pd.Series([line.variable for line in contrasts.lines], dtype=object)
        size = self._largest_in_variable(np.abs(contrasts.estimate.value))
        largest = (
            variables[shown].iloc[np.argsort(-size[shown], kind="stable")].unique()[: require_count("top", top, 1)]
        )
        kept, rows, nothing = variables.isin(largest).to_numpy(), [], np.full(len(contrasts.tasks), np.nan)
        for _, group in groupby(np.flatnonzero(kept), key=lambda k: contrasts.lines[k].group):
            for position, k in enumerate(group):
                line = contrasts.lines[k]
                if line.reference and not position:
                    null = np.where(contrasts.present[k], float(self._ratios), np.nan)
                    rows.append(Row(line.variable, f"{line.reference} (reference)", null, nothing, nothing))
                rows.append(Row(line.variable, line.level or line.comparison, value[k], lower[k], upper[k]))
        label = "odds ratio" if self._ratios else f"effect on the {self._description.structure.link} scale"
        if np.isfinite(lower).any():
            label += f" ({100 * (1 - alpha):.6g}% {'credible' if self._is_posterior else 'confidence'} interval)"
        notes = [contrasts.held_note]
        if not kept.all():
            notes.append(f"The {len(largest)} largest of {variables.nunique()} variables.")
        return forest(rows, contrasts.tasks, ax, ratios=self._ratios, label=label, note=" ".join(notes).strip())

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _table_rows(lines: list[Line], columns: list[list[Any]], references: list[list[str]]) -> list[list[str]]:
    """A variable is named once, and a reference row stands before the levels that are compared with it."""
    rows, previous = [], None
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
    if any(task.sequential for task in structure.tasks):
        return "OR: odds ratio of going beyond a level, among those who reach it."
    if not structure.parallel:
        return "OR: odds ratio of a level above each threshold."

    def span(low: int, high: int) -> str:
        return description.name_levels(description.outcome.observed[low:high])

    parts = []
    for task in (structure.tasks[t] for t in structure.fitted_tasks):
        low, middle, high = task.bounds[0], task.bounds[1], task.bounds[-1]
        what = f"{span(middle, high)} against {span(low, middle)}"
        if task.n_cuts == high - low - 1 > 1:
            what = f"a higher level among {span(low, high)}"
        elif task.n_cuts > 1:
            what = f"a later group among {' | '.join(span(*group) for group in pairwise(task.bounds))}"
        parts.append(f"{task.name}: {what}" if task.name else what)
    return f"OR: odds ratio ({'; '.join(parts)})."
