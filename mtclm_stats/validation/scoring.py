"""Predictions beside known outcomes, with the design of the study that the rows came from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.metrics import FARTHEST
from mtclm_stats.core.probabilities import log_complement
from mtclm_stats.design.frames import Rows
from mtclm_stats.exceptions import DataError
from mtclm_stats.fitted.study import Study
from mtclm_stats.validation.uncertainty import Sampling


class FoldInfo(NamedTuple):
    """For predictions that come from several fits: which one made each, and how high its risks run."""

    number: Ints
    levels: Ints  # Each row's own level, even if its fit lacks it.
    disease_odds: Floats  # By fold: its log odds of disease at the mean of all the study's rows.
    severity_odds: Floats  # Folds by thresholds: likewise for a worse level among the diseased.


@dataclass(frozen=True, kw_only=True)
class Scored:
    """Predictions for some rows of a study. Each has at least its probability of disease."""

    rows: Rows  # Where the study's rows are in the user's data.
    study: Study
    positions: Ints  # The study's row behind each prediction. A subgroup has only some, and repeated folds repeat them.
    counts: Floats  # The part of that row's count that the prediction stands for.
    levels: Ints  # Positions among the outcome's labels; one past the last for an unstaged row.
    logs: Floats  # Log probabilities of all labels; NaN for those of a task whose columns the row lacks.
    log_healthy: Floats
    n_healthy: int
    folds: FoldInfo | None = None

    @property
    def diseased(self) -> Bools:
        return self.levels >= self.n_healthy

    @cached_property
    def weights(self) -> Floats:
        """Each prediction's weight in the population."""
        return self.counts * (self.study.weights / self.study.counts)[self.positions]

    @cached_property
    def sampling(self) -> Sampling:
        return Sampling(self.study, self.positions)

    @cached_property
    def _level_logs(self) -> Floats:
        n_labels = self.logs.shape[1]
        found = self.logs[np.arange(self.levels.size), np.minimum(self.levels, n_labels - 1)]
        return np.where(self.levels < n_labels, found, np.nan)

    @property
    def staged(self) -> Bools:
        """The rows whose own level is known, and was predicted. The others are scored as healthy or diseased only."""
        return ~np.isnan(self._level_logs)

    @property
    def outcome_logs(self) -> Floats:
        """Each row's log probability of its outcome."""
        coarse = np.where(self.diseased, log_complement(self.log_healthy), self.log_healthy)
        return np.where(self.staged, self._level_logs, coarse)

    @property
    def disease_log_odds(self) -> Floats:
        return np.clip(log_complement(self.log_healthy) - self.log_healthy, -FARTHEST, FARTHEST)

    def take(self, chosen: Bools | Ints) -> Scored:
        """Some of the predictions, as a domain of the same study."""
        folds = self.folds
        if folds is not None:
            folds = folds._replace(number=folds.number[chosen], levels=folds.levels[chosen])
        return replace(
            self,
            positions=self.positions[chosen],
            counts=self.counts[chosen],
            levels=self.levels[chosen],
            logs=self.logs[chosen],
            log_healthy=self.log_healthy[chosen],
            folds=folds,
        )

    def as_one_fit(self) -> Scored:
        """The same predictions, if they all come from one fold."""
        return replace(self, folds=None)

    def require_levels(self, what: str, first: int = 0) -> None:
        """Refuse rows that lack the probability of a level from `first` on."""
        if count := np.isnan(self.logs[:, first:]).any(axis=1).sum():
            raise DataError(
                f"{what} needs every level's probability, but {count} rows lack a column of a later task. Use the "
                "measures of screening, or the probabilities given disease on the diseased rows."
            )
