"""One event and its predicted risk, over all data sets together, and intervals for its rates."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.core.metrics import NEAR_TIE
from mtclm_stats.exceptions import DataError
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.uncertainty import critical_value
from mtclm_stats.validation.measures import auc
from mtclm_stats.validation.overfitting import RATES
from mtclm_stats.validation.sampling_error import Interval, Measure, mean_of, wald_interval
from mtclm_stats.validation.scored_sets import ScoredSets


class Event:
    """Whether an event happened to each of the scored rows, and its predicted risk.

    The rows of m imputed data sets stand one after another, each with 1/m of its weight.
    """

    def __init__(self, name: str, scores: ScoredSets) -> None:
        """In `scores`, "diseased" means the event."""
        self.name = name
        self.scores = scores
        sets = scores.sets
        self.happened: Bools = np.concatenate([scored.diseased for scored in sets])
        self.log_odds: Floats = np.concatenate([scored.disease_log_odds for scored in sets])
        self.risk: Floats = np.concatenate([scored.risk for scored in sets])
        self.weights: Floats = np.concatenate([scored.weights for scored in sets]) / len(sets)
        self.counts: Floats = np.concatenate([scored.counts for scored in sets]) / len(sets)

    @classmethod
    def of(cls, scores: ScoredSets, level: Any, task: str | None, shown: Description) -> Event:
        """The event that the user's `level` and `task` ask for. `shown` has the labels for its name."""
        description = scores.description
        if task is None:
            levels = description.event_levels(level)
            name = shown.disease_name if level is None else shown.name_event(levels)
            return cls(name, scores.for_event(levels, name))
        t = description.task_number(task)
        levels = description.event_in_task(t, level)
        name = shown.name_event(levels) + (f" within {task}" if t else "")
        if t == 0 and level is None:
            name = shown.disease_name
        return cls(name, scores.for_event_in_task(t, levels, name))

    def count(self, rows: Bools) -> float:
        """Individuals if the weights count them, and otherwise rows. Over repeats and imputations it is a mean."""
        sets = self.scores.sets
        given = np.concatenate([scored.study.counts[scored.positions] for scored in sets])
        return round(float((self.counts if sets[0].study.frequencies else self.counts / given)[rows].sum()), 6)

    def called(self, threshold: float) -> Bools:
        """The rows whose risk is at least the threshold, or would be but for rounding."""
        from scipy.special import logit

        return (self.risk >= threshold) | (self.log_odds >= logit(threshold) - NEAR_TIE)

    def require_both_outcomes(self, purpose: str) -> None:
        if self.happened.all() or not self.happened.any():
            which = "All" if self.happened.any() else "None"
            raise DataError(f"{which} of these rows have the event ({self.name}); {purpose} needs rows of both kinds.")

    @cached_property
    def _multiplier(self) -> float:
        return self.scores.widening(RATES)

    def area_under_curve(self, alpha: float) -> Interval:
        """Of the risks as they were predicted. After cross-validation, `validate` ranks each fold on its own."""
        areas = [auc(scored.as_one_fit()) for scored in self.scores.sets]
        return self.scores.interval(areas, alpha, self.scores.widening("auc"))

    def variance(self, measure: Measure) -> tuple[float, float]:
        """With its degrees of freedom. To first order, a set's own estimate is off by m times its contributions."""
        sets = self.scores.sets
        parts = np.split(len(sets) * measure.contributions, np.cumsum([scored.levels.size for scored in sets[:-1]]))
        variances = [
            self._multiplier * scored.sampling.variance(replace(measure, contributions=part, classes=None))
            for scored, part in zip(sets, parts)
        ]
        return self.scores.pooled([part.sum() for part in parts], variances)[1:]

    def interval(self, measure: Measure, alpha: float) -> Interval:
        return wald_interval(measure.value, *self.variance(measure), alpha)

    def effective_size(self, outcome: Bools, among: Bools) -> tuple[float, float]:
        """How many independent individuals would estimate a rate among some rows as precisely; and its df."""
        sets = self.scores.sets
        study = sets[0].study
        if len(sets) == 1 and study.clusters is None and study.prevalence is None:
            return float(self.counts[among].sum()) / self._multiplier, np.inf
        weights = self.weights[among]
        rate = mean_of(1.0 * outcome[among], weights)
        variance, df = self.variance(rate.gathered(np.flatnonzero(among), among.size))
        if variance > 1e-20 and np.ptp(1.0 * outcome[among]):
            return rate.value * (1 - rate.value) / variance, df
        # The outcomes do not vary, so only the weights tell (Kish).
        clusters = [scored.study.clusters.of_rows[scored.positions] for scored in sets if scored.study.clusters]
        squares = (
            np.bincount(np.concatenate(clusters)[among], weights) ** 2 if clusters else weights**2 / self.counts[among]
        )
        return float(weights.sum() ** 2 / squares.sum()) / self._multiplier, min(scored.sampling.df for scored in sets)

    def rate(self, outcome: Bools, among: Bools, alpha: float) -> Floats:
        """The rate of `outcome` among some rows, and Wilson's lower and upper limits; NaN if there are none."""
        if not among.any():
            return np.full(3, np.nan)
        p = min(np.average(outcome[among], weights=self.weights[among]), 1.0)
        n, df = self.effective_size(outcome, among)
        z = critical_value(df, alpha)
        middle = (n * p + z**2 / 2) / (n + z**2)
        half = z * np.sqrt(n * p * (1 - p) + z**2 / 4) / (n + z**2)
        return np.array([p, np.clip(middle - half, 0, p), np.clip(middle + half, p, 1)])
