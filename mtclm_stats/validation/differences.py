"""Several models' measures on the same rows: their standard errors, and their paired differences."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Ints
from mtclm_stats.fitted.description import Description
from mtclm_stats.validation.curves import net_benefit
from mtclm_stats.validation.events import Event
from mtclm_stats.validation.measures import evaluation_measures, severity_c_index
from mtclm_stats.validation.operating_measures import at_specificity
from mtclm_stats.validation.overfitting import variance_of_difference, widening
from mtclm_stats.validation.sampling_error import Measure, SamplingError, mean_over_parts, wald_interval
from mtclm_stats.validation.scored import Scored
from mtclm_stats.validation.scored_sets import ScoredSets

_PAIRED = ("auc", "log_loss", "brier", "severity_c_index", "sensitivity", "partial_auc", "net_benefit")
_OF_EVENT = ("auc", "f1", "f1_healthy")
_ROUNDING = 1e-7  # Two fits of one model agree within the solvers' tolerance, but not at random.


def _has_one_call(scored: Scored, rows: Ints) -> bool:
    """Whether all of these rows but at most one have the same likeliest level."""
    counts = scored.counts[rows] if scored.study.frequencies else None
    calls = np.bincount(np.nan_to_num(scored.logs[rows]).argmax(axis=1), counts)
    return bool(calls.sum() - calls.max() <= 1)


def comparison_measures(scored: Scored) -> dict[str, Measure]:
    """Those of `evaluate`, then the c-index. After cross-validation, each is its mean over the folds."""
    if scored.folds is None:
        return evaluation_measures(scored) | {"severity_c_index": severity_c_index(scored)}
    parts = [np.flatnonzero(scored.folds.number == k) for k in np.unique(scored.folds.number)]
    by_fold = [comparison_measures(scored.take(part).as_one_fit()) for part in parts]
    means = {name: mean_over_parts([fold[name] for fold in by_fold], parts, scored.weights) for name in by_fold[0]}
    if any(_has_one_call(scored, part) or np.isnan(fold["kendall_tau"].value) for part, fold in zip(parts, by_fold)):
        # Nearly every row gets the same call, and the few others cannot show how tau varies.
        means["kendall_tau"] = replace(Measure.undefined(scored.levels.size), value=means["kendall_tau"].value)
    return means


@dataclass(frozen=True, kw_only=True)
class Question:
    """What the models are compared in: the user's event, and where the test operates."""

    level: Any = None
    task: str | None = None
    specificity: float | None = None
    threshold: float | None = None

    def event(self, description: Description, scored: Scored) -> Event:
        return Event.of(ScoredSets(description, [scored]), self.level, self.task, description)

    @property
    def titles(self) -> dict[str, str]:
        """For the summary, those of the measures that depend on the question."""
        titles = {}
        if self.specificity is not None:
            titles["sensitivity"] = f"Sensitivity at specificity {self.specificity:g}"
        if self.threshold is not None:
            titles["net_benefit"] = f"Net benefit at {self.threshold:g}"
        if self.level is not None or self.task is not None:
            titles["f1_healthy"] = "F1 without the event"
        if self.task is not None:
            titles |= {"brier": "Brier score", "log_loss": "Log loss", "severity_c_index": "C-index"}
        return titles

    def measures(self, description: Description, scored: Scored) -> dict[str, Measure]:
        """They are on the rows of `event`. All folds share one threshold, as in `sensitivity_table`."""
        event = self.event(description, scored)
        if self.task is not None:
            t = description.task_number(self.task)
            (scored,) = ScoredSets(description, [scored]).in_groups_of_task(t).sets
        measures = comparison_measures(scored)
        if self.level is not None or self.task is not None:
            of_event = comparison_measures(event.scores.sets[0])
            measures |= {name: of_event[name] for name in _OF_EVENT}
        if self.task is not None and len(description.task_groups(t)) == 2:
            del measures["severity_c_index"]  # It would repeat the AUC.
        if self.specificity is not None:
            measures |= at_specificity(event, self.specificity)
        if self.threshold is not None:
            measures["net_benefit"] = net_benefit(event, self.threshold)
        return measures


@dataclass(frozen=True)
class ModelScores:
    """One model's measures, with what their variances are widened by."""

    measures: dict[str, Measure]
    apparent: dict[str, float] | None = None  # After cross-validation: the same fits' on their training rows.
    held_out_share: float = 0.0  # And the share of the rows that each of them lacked.

    @property
    def values(self) -> dict[str, float]:
        return {name: estimate.value for name, estimate in self.measures.items()}

    def widening(self, name: str, *, paired: bool = False) -> float:
        return 1.0 if self.apparent is None else widening(name, self.values, self.apparent, paired=paired)

    def optimism(self, name: str) -> float:
        return 0.0 if self.apparent is None else self.apparent[name] - self.measures[name].value


def scores_table(models: dict[Any, ModelScores], sampling: SamplingError | None = None) -> pd.DataFrame:
    """A row per model: the measures of `evaluate`, and given their `sampling`, their standard errors."""
    rows = {}
    for model, scores in models.items():
        shown = {name: estimate for name, estimate in scores.measures.items() if name != "severity_c_index"}
        rows[model] = {name: estimate.value for name, estimate in shown.items()}
        if sampling is not None:
            for name, estimate in shown.items():
                rows[model][f"{name}_se"] = np.sqrt(sampling.variance(estimate) * scores.widening(name))
    return pd.DataFrame(rows).T


def differences_table(
    models: dict[Any, ModelScores], reference: Any, sampling: SamplingError, alpha: float
) -> pd.DataFrame:
    """A row per model: its measures less the reference's. The reference's own row has no intervals."""
    rows = {}
    baseline = models[reference]
    for model, scores in models.items():
        row = {}
        for name in filter(scores.measures.__contains__, _PAIRED):
            if name == "severity_c_index":  # `scores_table` has the others.
                row[name] = scores.measures[name].value
            difference = scores.measures[name].minus(baseline.measures[name])
            multiplier = max(scores.widening(name, paired=True), baseline.widening(name, paired=True))
            optimism = scores.optimism(name) - baseline.optimism(name)
            variance = variance_of_difference(
                sampling.variance(difference), multiplier, optimism, scores.held_out_share
            )
            is_rounding = abs(difference.value) < _ROUNDING and variance < _ROUNDING**2
            value, variance = (0.0, 0.0) if is_rounding else (difference.value, variance)
            interval = wald_interval(value, variance, sampling.df, alpha)
            row[f"{name}_diff"] = interval.estimate
            for part in "lower", "upper", "pvalue":
                row[f"{name}_diff_{part}"] = float("nan") if model == reference else getattr(interval, part)
        rows[model] = row
    return pd.DataFrame(rows).T
