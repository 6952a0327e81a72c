"""`Scores`: the tables and figures of some predictions. Results and `HeldOut` both give theirs through it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats.exceptions import ValidationWarning, require_number, warn
from mtclm_stats.fitted.display_names import DisplayNames
from mtclm_stats.results.score_table import ScoreTable, SensitivityTable
from mtclm_stats.validation.accuracy import COUNTS, accuracy_table, read_cutoff
from mtclm_stats.validation.curves import (
    calibration_bins,
    net_benefit_table,
    read_thresholds,
    roc_table,
    smooth_calibration_table,
)
from mtclm_stats.validation.diagnostics import confusion_table
from mtclm_stats.validation.events import Event
from mtclm_stats.validation.measures import NO_ORDER, evaluation
from mtclm_stats.validation.scored import APPARENT
from mtclm_stats.validation.scored_sets import CHOSEN_BY_OUTCOME, ScoredSets, validation_table
from mtclm_stats.validation.sensitivity import cases_by_column, cases_by_level, sensitivity_table


def _warn_if_chosen_by_outcome(scores: ScoredSets) -> None:
    if scores.chosen_by_outcome:
        warn(CHOSEN_BY_OUTCOME, ValidationWarning)


def _sizes(event: Event) -> tuple[float, float]:
    """The rows and the events: individuals if the weights count them, and otherwise unweighted."""
    return round(event.count(np.ones(event.happened.size, dtype=bool)), 1), round(event.count(event.happened), 1)


def _name_of(by: Any) -> str:
    return by if isinstance(by, str) else str(getattr(by, "name", None) or "group")


def _described(table: pd.DataFrame, title: str, event: Event, alpha: float) -> ScoreTable:
    """The table, with what its summary says in ``attrs``."""
    sets = event.scores.sets
    scored, study = sets[0], sets[0].study
    n_rows, n_events = _sizes(event)
    about = {"title": title, "origin": scored.origin, "event": event.name, "n_rows": n_rows, "n_events": n_events}
    notes = [] if study.frequencies else ["The estimates use the sampling weights; all counts are unweighted."]
    if scored.origin == APPARENT and scored.seen is not None and not scored.seen.all():
        notes.append(f"The fit saw {scored.seen.sum():,} of these {scored.seen.size:,} rows.")
    if scored.folds is not None:
        about["n_folds"] = len(scored.folds.center_logs)
    if study.clusters is not None and not study.clusters.are_rows:
        about["n_clusters"] = study.clusters.count(scored.positions)[0]
    if study.prevalence is not None:
        about["prevalence"] = study.prevalence
        notes.append("The whole study is weighted to that prevalence of disease; a subgroup then has its own.")
    if len(sets) > 1:
        about["n_imputations"] = len(sets)
    notes += [*table.attrs.get("notes", ()), *event.scores.notes]
    described = ScoreTable(table)
    described.attrs = {**table.attrs, **about, "alpha": alpha, "notes": notes}
    return described


@documented
class Scores:
    """The measures and curves of predictions that were already made."""

    def __init__(self, scores: ScoredSets) -> None:
        self._scores = scores

    def _validate_task(self, scores: ScoredSets, task: str, alpha: float, labels: Any) -> ScoreTable:
        require_number("alpha", alpha, 0.0, 1.0)
        description = DisplayNames(scores.description, labels).description
        t = (scores.description if task == scores.description.outcome.name else description).task_number(task)
        chosen = description.structure.tasks[t]
        _warn_if_chosen_by_outcome(scores)
        tables, events = [], []
        for levels, all_groups, binary in scores.for_task(t):
            binary.sets[0].sampling.check()
            tables.append(validation_table(all_groups, binary, alpha))
            events.append(Event(description.name_event(levels), binary))
        title = f"Validation of {task}, on its own rows"
        if chosen.family.is_ordered:
            return _described(tables[0], title, events[0], alpha)
        branches = description.group_names(chosen)
        binary_measures = [table[~table.index.str.startswith("severity")] for table in tables]
        table = _described(
            pd.concat(binary_measures, keys=branches, names=["branch", "measure"]), title, events[0], alpha
        )
        del table.attrs["n_events"]
        table.attrs["event"] = "each branch against the others"
        two_levels = "The levels are a branch and the rest. Summed over both, the Brier score is twice the binary one."
        table.attrs["notes"] = [*table.attrs.get("notes", ()), two_levels]
        table.attrs["subgroups"] = {
            name: (*_sizes(event), event.scores.origin) for name, event in zip(branches, events)
        }
        return table

    def _checked_event(
        self, level: Any, task: str | None, alpha: float, subset: Any, prevalence: float | None, labels: Any
    ) -> Event:
        require_number("alpha", alpha, 0.0, 1.0)
        scores = self._scores.narrowed(subset, prevalence)
        scores.sets[0].sampling.check()
        return Event.of(scores, level, task, DisplayNames(scores.description, labels).description)

    def _calibrated_event(
        self, level: Any, task: str | None, alpha: float, subset: Any, prevalence: float | None, labels: Any
    ) -> Event:
        """For a curve that depends on how common the event is."""
        event = self._checked_event(level, task, alpha, subset, prevalence, labels)
        _warn_if_chosen_by_outcome(event.scores)
        return event

    def _by_subgroup(
        self,
        title: str,
        table_of: Callable[[ScoredSets, Event], pd.DataFrame],
        scores: ScoredSets,
        *,
        level: Any,
        task: str | None = None,
        by: Any,
        alpha: float,
        labels: Any,
    ) -> ScoreTable:
        """A table of all rows, or if `by` is given, one of each subgroup."""
        require_number("alpha", alpha, 0.0, 1.0)
        column = _name_of(by)
        names = DisplayNames(scores.description, labels, also=[column])
        whole = Event.of(scores, level, task, names.description)
        if by is None:
            scores.sets[0].sampling.check()
            return _described(table_of(scores, whole), title, whole, alpha)
        values, tables, sizes = [], [], []
        for value, subgroup in scores.subgroups(by):
            subgroup.sets[0].sampling.check()
            event = Event.of(subgroup, level, task, names.description)
            values.append(names.level(column, value))
            tables.append(table_of(subgroup, event))
            sizes.append((*_sizes(event), subgroup.origin))
        if len(set(values)) < len(values):
            raise ValueError(f"labels gives several values of {column!r} one text. To merge them, recode the column.")
        table = pd.concat(tables, keys=values, names=[names.variable(column), "measure"])
        table.attrs["subgroups"] = dict(zip(values, sizes))
        return _described(table, title, whole, alpha)

    def _marked(self, values: pd.Series) -> pd.Series:
        """Given rows leave a Series unnamed: only a live fit can recognise its own, and a loaded one must agree."""
        values = values.rename(self._scores.origin if self._scores.trainings else None)
        values.attrs["origin"] = self._scores.origin
        if values.hasnans and not self._scores.description.structure.is_ordered:
            values.attrs["notes"] = [NO_ORDER]
        return values

    def validate(
        self,
        *,
        level: Any = None,
        task: str | None = None,
        by: Any = None,
        alpha: float = 0.05,
        prevalence: float | None = None,
        subset: Any = None,
        labels: Mapping[str, Any] | None = None,
    ) -> ScoreTable:
        """Discrimination and calibration, with intervals.

        Parameters
        ----------
        %(level, task/validation, by, alpha, rows, labels)s

        Returns
        -------
        %(ScoreTable/validate)s
        """

        def table_of(scores: ScoredSets, event: Event) -> pd.DataFrame:
            _warn_if_chosen_by_outcome(scores)
            return validation_table(scores, event.scores, alpha)

        scores = self._scores.narrowed(subset, prevalence)
        if task is not None:
            if level is not None or by is not None:
                raise ValueError("task= cannot go with level= or by=. For one subgroup, give subset=.")
            return self._validate_task(scores, task, alpha, labels)
        table = self._by_subgroup("Validation", table_of, scores, level=level, by=by, alpha=alpha, labels=labels)
        if not scores.description.structure.is_ordered:
            table.attrs["notes"].append(f"{NO_ORDER} Score each task with task=.")
        return table

    def accuracy(
        self,
        *,
        threshold: float | None = None,
        sensitivity: float | None = None,
        specificity: float | None = None,
        level: Any = None,
        task: str | None = None,
        by: Any = None,
        alpha: float = 0.05,
        prevalence: float | None = None,
        subset: Any = None,
        labels: Mapping[str, Any] | None = None,
    ) -> ScoreTable:
        """Sensitivity, specificity and predictive values, with intervals.

        Parameters
        ----------
        %(threshold, level, task, by, alpha, rows, labels)s

        Returns
        -------
        %(ScoreTable/accuracy)s
        """
        cutoff = read_cutoff(threshold, sensitivity, specificity)

        def table_of(_: ScoredSets, event: Event) -> pd.DataFrame:
            if cutoff.name != "threshold" and (event.happened.all() or not event.happened.any()):
                warn(
                    f"Some rows are all of one kind ({event.name}, or not), so no threshold can be set on them, and "
                    "their table is NaN. For a sensitivity by stage, take the threshold from all rows, and give it "
                    "as threshold=.",
                    ValidationWarning,
                )
            return accuracy_table(event, cutoff, alpha)

        title = f"Accuracy at a {cutoff.name} of {cutoff.value:.4g}"
        scores = self._scores.narrowed(subset, prevalence)
        table = self._by_subgroup(title, table_of, scores, level=level, task=task, by=by, alpha=alpha, labels=labels)
        is_count = table.index.get_level_values(-1).isin(COUNTS)
        table.attrs["counts"] = table["estimate"][is_count].to_dict()
        table = table[~is_count]
        if cutoff.name != "threshold":
            table.attrs["notes"].append(
                f"The threshold was chosen on these rows to reach that {cutoff.name}. The intervals of the predictive "
                "values are for this threshold; that of the other rate allows for choosing it anew."
            )
            if np.isin(table["upper" if cutoff.name == "specificity" else "lower"], [0.0, np.inf]).any():
                table.attrs["notes"].append("A limit of 0 means that the rows are too few to bound that threshold.")
        if table.loc[table.index.get_level_values(-1).isin(["ppv", "npv"]), "estimate"].hasnans:
            table.attrs["notes"].append("A predictive value is NaN where no row gets that call. It takes more rows.")
        if "prevalence" not in table.attrs:
            table.attrs["notes"].append("The predictive values hold where the event is as common as in these rows.")
            if (moved := scores.description.setup.prevalence) is not None:
                table.attrs["notes"].append(f"For the fit's prevalence, give prevalence={moved:g}.")
        return table

    def sensitivity_table(
        self,
        *,
        specificity: float | None = None,
        threshold: float | None = None,
        by: Any = None,
        alpha: float = 0.05,
        subset: Any = None,
        labels: Mapping[str, Any] | None = None,
    ) -> SensitivityTable:
        """The sensitivity for each level or disease, at one threshold and against the same controls.

        Parameters
        ----------
        %(specificity/table, threshold/table, by/cases, alpha, subset, labels)s

        Returns
        -------
        %(SensitivityTable/returned)s
        """
        if specificity is None and threshold is None:
            raise ValueError("Say where the test operates: give specificity=, such as 0.95, or threshold=.")
        cutoff = read_cutoff(threshold, None, specificity)
        event = self._checked_event(None, None, alpha, subset, None, None)
        scores = event.scores
        event.require_both_outcomes("a table of sensitivities")
        column = scores.description.outcome.name if by is None else _name_of(by)
        names = DisplayNames(scores.description, labels, also=[column])
        groups = cases_by_level(scores, names) if by is None else cases_by_column(scores, by, column, names)
        table = sensitivity_table(event, groups, cutoff, alpha).rename_axis(names.variable(column))
        table.attrs["notes"] = ["Each AUC sets that group's cases against all the controls."]
        if specificity is not None:
            table.attrs["notes"].append(
                "The threshold was chosen on these controls, and the intervals of the sensitivities allow for that."
            )
            if (table["lower"] == 0).all():
                table.attrs["notes"].append("A limit of 0 means that the controls are too few to bound the threshold.")
        table.attrs["weighted"] = not scores.sets[0].study.frequencies
        described = _described(table, f"Sensitivity at a {cutoff.name} of {cutoff.value:.4g}", event, alpha)
        found = SensitivityTable(described)
        found.attrs = described.attrs
        return found

    def screening_performance(self, *, threshold: float = 0.5, prevalence: float | None = None) -> pd.Series:
        """Sensitivity, specificity and predictive values for disease, without intervals.

        Parameters
        ----------
        threshold : float
            Disease is called when P(diseased) is at least this.
        %(prevalence)s

        Returns
        -------
        Series
            ``sensitivity``, ``specificity``, ``ppv`` and ``npv``.
        """
        event = Event(self._scores.description.disease_name, self._scores.narrowed(None, prevalence))
        return self._marked(accuracy_table(event, read_cutoff(threshold, None, None), 0.05)["estimate"][1:5])

    def evaluate(self) -> pd.Series:
        """More measures than `validate` has, without intervals.

        Returns
        -------
        Series
            The measures of `Results.evaluate`.
        """
        return self._marked(pd.concat(map(evaluation, self._scores.sets), axis=1).mean(axis=1))

    def pred_table(self, *, labels: Mapping[str, Any] | None = None) -> ScoreTable:
        """Count observed against likeliest labels.

        Parameters
        ----------
        %(labels)s

        Returns
        -------
        ScoreTable
            A DataFrame with observed labels in the rows, and likeliest ones in the columns.
        """
        outcome = DisplayNames(self._scores.description, labels).description.outcome
        table = ScoreTable(confusion_table(self._scores.sets, outcome.labels))
        table.attrs = {"title": "Observed and likeliest levels", "origin": self._scores.origin}
        return table

    def roc_curve(
        self,
        *,
        level: Any = None,
        task: str | None = None,
        alpha: float = 0.05,
        prevalence: float | None = None,
        subset: Any = None,
        labels: Mapping[str, Any] | None = None,
    ) -> ScoreTable:
        """Sensitivity and specificity at every threshold of the predicted risk.

        Parameters
        ----------
        %(level, task, alpha, rows, labels)s

        Returns
        -------
        %(ScoreTable/roc)s
        """
        event = self._checked_event(level, task, alpha, subset, prevalence, labels)
        return _described(roc_table(event, alpha), "ROC curve", event, alpha)

    def net_benefit(
        self,
        *,
        thresholds: Any = None,
        level: Any = None,
        task: str | None = None,
        alpha: float = 0.05,
        prevalence: float | None = None,
        subset: Any = None,
        labels: Mapping[str, Any] | None = None,
    ) -> ScoreTable:
        """The decision curve: true positives per row, less false positives weighted by the threshold's odds.

        Parameters
        ----------
        %(thresholds, level, task, alpha, rows, labels)s

        Returns
        -------
        %(ScoreTable/benefit)s
        """
        event = self._calibrated_event(level, task, alpha, subset, prevalence, labels)
        return _described(net_benefit_table(event, read_thresholds(thresholds), alpha), "Net benefit", event, alpha)

    def calibration_curve(
        self,
        *,
        level: Any = None,
        task: str | None = None,
        alpha: float = 0.05,
        prevalence: float | None = None,
        subset: Any = None,
        labels: Mapping[str, Any] | None = None,
    ) -> ScoreTable:
        """The observed rate as a smooth function of the predicted one.

        Parameters
        ----------
        %(level, task, alpha, rows, labels)s

        Returns
        -------
        %(ScoreTable/curve)s
        """
        event = self._calibrated_event(level, task, alpha, subset, prevalence, labels)
        return _described(smooth_calibration_table(event, alpha), "Calibration curve", event, alpha)

    def calibration(
        self,
        *,
        bins: int = 10,
        level: Any = None,
        task: str | None = None,
        alpha: float = 0.05,
        prevalence: float | None = None,
        subset: Any = None,
        labels: Mapping[str, Any] | None = None,
    ) -> ScoreTable:
        """Predicted against observed rates, in bins.

        Parameters
        ----------
        %(bins, level, task, alpha, rows, labels)s

        Returns
        -------
        %(ScoreTable/bins)s
        """
        event = self._calibrated_event(level, task, alpha, subset, prevalence, labels)
        return _described(calibration_bins(event, bins, alpha), "Calibration", event, alpha)

    def plot_roc(
        self,
        ax: Any = None,
        *,
        label: str | None = None,
        level: Any = None,
        task: str | None = None,
        alpha: float = 0.05,
        prevalence: float | None = None,
        subset: Any = None,
        labels: Mapping[str, Any] | None = None,
    ) -> Any:
        """Draw the ROC curve, with its AUC in the legend.

        Parameters
        ----------
        %(ax, label, level, task, alpha, rows, labels)s

        Returns
        -------
        %(Axes/returned)s
        """
        from mtclm_stats.plotting.performance_plots import draw_roc

        event = self._checked_event(level, task, alpha, subset, prevalence, labels)
        return draw_roc(
            event, ax, label=event.name if label is None and (level, task) != (None, None) else label, alpha=alpha
        )

    def plot_calibration(
        self,
        ax: Any = None,
        *,
        bins: int | None = 10,
        label: str | None = None,
        level: Any = None,
        task: str | None = None,
        alpha: float = 0.05,
        prevalence: float | None = None,
        subset: Any = None,
        labels: Mapping[str, Any] | None = None,
    ) -> Any:
        """Draw the smooth calibration curve against the diagonal, above the distribution of the risks.

        Parameters
        ----------
        %(ax, bins/plot, label, level, task, alpha, rows, labels)s

        Returns
        -------
        %(Axes/returned)s
        """
        from mtclm_stats.plotting.performance_plots import draw_calibration

        event = self._calibrated_event(level, task, alpha, subset, prevalence, labels)
        return draw_calibration(event, ax, bins=bins, label=label, alpha=alpha)

    def plot_decision_curve(
        self,
        ax: Any = None,
        *,
        label: str | None = None,
        band: bool = False,
        thresholds: Any = None,
        level: Any = None,
        task: str | None = None,
        alpha: float = 0.05,
        prevalence: float | None = None,
        subset: Any = None,
        labels: Mapping[str, Any] | None = None,
    ) -> Any:
        """Draw the net benefit of acting on the predictions, beside treating all and treating none.

        Parameters
        ----------
        %(ax, label, band, thresholds/plot, level, task, alpha, rows, labels)s

        Returns
        -------
        %(Axes/returned)s
        """
        from mtclm_stats.plotting.performance_plots import draw_decision_curve

        event = self._calibrated_event(level, task, alpha, subset, prevalence, labels)
        label = event.name if label is None and (level, task) != (None, None) else label
        return draw_decision_curve(event, ax, thresholds=thresholds, label=label, band=band, alpha=alpha)
