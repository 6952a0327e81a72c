"""Predictions beside known outcomes, with the design of the study that the rows came from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.metrics import FARTHEST, log_odds_above
from mtclm_stats.core.probabilities import log_complement
from mtclm_stats.data.frames import RowsUsed
from mtclm_stats.design.design import DesignRows
from mtclm_stats.design.training import Training
from mtclm_stats.exceptions import DataError, collect_warnings
from mtclm_stats.families.links import log_sigmoid
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.fitted import Fitted, Predictor
from mtclm_stats.fitted.prediction import filled, label_and_healthy_logs, label_logs, predicted
from mtclm_stats.fitted.study import Study
from mtclm_stats.tuning.fold_scores import nearest_fitted
from mtclm_stats.tuning.folds import Split
from mtclm_stats.validation.sampling_error import SamplingError

# Where predictions come from. A loaded fit cannot tell whether it saw the rows that it is given.
APPARENT = "apparent"
NEW_ROWS = "new rows"
GIVEN_ROWS = "given rows"
CROSS_VALIDATED = "cross-validated"
_FEW_SEEN = 0.05  # A share of the rows that may match the fit's by chance.


def origin_of(seen: Bools | None) -> str:
    return GIVEN_ROWS if seen is None else APPARENT if seen.mean() > _FEW_SEEN else NEW_ROWS


class FoldInfo(NamedTuple):
    """For predictions that come from several fits: which one made each, and what it predicts at the mean row."""

    number: Ints
    levels: Ints  # Each row's own level, even if its fit lacks it.
    center_logs: Floats  # Folds by labels: its log probabilities at the mean of all the study's rows.
    held_out_share: float  # Of the study, that a fit lacked on average.


def _log_sum(logs: Floats, levels: Any) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.logaddexp.reduce(logs[:, levels], axis=1)


def _merged(logs: Floats, groups: Sequence[Sequence[int]]) -> Floats:
    """Log probabilities of some groups of labels, given that it is one of them; −∞ for one that the fit lacks."""
    sums = np.column_stack([_log_sum(logs, group) for group in groups])
    merged = sums.clip(min=-FARTHEST)
    with np.errstate(invalid="ignore"):
        # A softplus of each group's distance from the others keeps a probability near 1 apart from 1.
        others = [_log_sum(merged, np.arange(len(groups)) != g) for g in range(len(groups))]
    is_lacking = np.isneginf(sums) & ~np.isneginf(sums).all(axis=1, keepdims=True)
    return np.where(is_lacking, -np.inf, log_sigmoid(merged - np.column_stack(others)))


@dataclass(frozen=True, kw_only=True)
class Scored:
    """Predictions for some rows of a study. Each has at least its probability of disease."""

    rows: RowsUsed  # Where the study's rows are in the user's data.
    study: Study
    positions: Ints  # The study's row behind each prediction. A subgroup has only some, and repeated folds repeat them.
    counts: Floats  # The part of that row's count that the prediction stands for.
    levels: Ints  # Positions among the outcome's labels; one past the last for an unstaged row.
    logs: Floats  # Log probabilities of all labels; NaN for those of a task whose columns the row lacks.
    log_healthy: Floats
    n_healthy: int
    filled_logs: Floats  # Like `logs`, with any values for what a row lacks. Sums that do not need those are right.
    complete: Bools  # Rows by tasks: whether it lacks nothing.
    ordered: bool  # Whether the labels are in one order.
    origin: str
    seen: Bools | None = None  # Which of the rows that a live fit was given are recognisably its own.
    folds: FoldInfo | None = None
    chosen_by_outcome: bool = False  # Whether a subset has left out some of the outcome's levels.

    @property
    def diseased(self) -> Bools:
        return self.levels >= self.n_healthy

    @cached_property
    def weights(self) -> Floats:
        """Each prediction's weight in the population."""
        return self.counts * (self.study.weights / self.study.counts)[self.positions]

    @cached_property
    def sampling(self) -> SamplingError:
        return SamplingError(self.study, self.positions)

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

    @property
    def risk(self) -> Floats:
        """The probability of disease."""
        return 0.0 - np.expm1(self.log_healthy)

    @property
    def true_levels(self) -> Ints:
        """`levels`, also where a fold's fit lacks one."""
        return self.levels if self.folds is None else self.folds.levels

    @property
    def fold_log_odds(self) -> Floats:
        """Each fold's log odds of disease at the mean row."""
        assert self.folds is not None
        return np.clip(log_odds_above(self.folds.center_logs)[:, self.n_healthy - 1], -FARTHEST, FARTHEST)

    def regrouped(self, groups: Sequence[Sequence[int]], tasks: Sequence[int], what: str) -> Scored:
        """The rows of some groups of labels, with the groups as their levels, and the first group as the healthy.

        The groups' probabilities depend on `tasks`. `study.diseased` keeps its meaning.
        """
        n_labels = self.logs.shape[1]
        group_of = np.full(n_labels + 1, -1)
        for g, labels in enumerate(groups):
            group_of[labels] = g
        of_diseased = np.unique(group_of[self.n_healthy : n_labels])
        if of_diseased.size == 1:
            group_of[n_labels] = of_diseased[0]
        elif (group_of[:n_labels] >= 0).all() and (self.levels == n_labels).any():
            raise DataError(f"Unstaged rows may or may not have {what}. Leave level= out.")
        rows = self.take(group_of[self.true_levels] >= 0)
        if not rows.levels.size:
            raise DataError(f"None of the rows can be scored for {what}. Give rows with its labels.")
        if count := np.count_nonzero(~rows.complete[:, tasks].all(axis=1)):
            raise DataError(
                f"{count} rows lack a column of a later task, which {what} needs. Use the measures of screening, or "
                "validate that task on its own rows with task=."
            )
        levels = group_of[rows.true_levels]
        logs = _merged(rows.filled_logs, groups)
        folds = rows.folds and rows.folds._replace(levels=levels, center_logs=_merged(rows.folds.center_logs, groups))
        return replace(
            rows,
            levels=levels,
            logs=logs,
            filled_logs=logs,
            log_healthy=logs[:, 0],
            n_healthy=1,
            ordered=True,
            folds=folds,
        )

    def take(self, chosen: Bools | Ints) -> Scored:
        """Some of the predictions, as a domain of the same study."""
        folds = self.folds
        if folds is not None:
            folds = folds._replace(number=folds.number[chosen], levels=folds.levels[chosen])
        seen = None if self.seen is None else self.seen[chosen]
        return replace(
            self,
            seen=seen,
            origin=self.origin if seen is None else origin_of(seen),
            positions=self.positions[chosen],
            counts=self.counts[chosen],
            levels=self.levels[chosen],
            logs=self.logs[chosen],
            log_healthy=self.log_healthy[chosen],
            filled_logs=self.filled_logs[chosen],
            complete=self.complete[chosen],
            folds=folds,
        )

    def as_one_fit(self) -> Scored:
        """The same predictions, as if they all came from one fold."""
        return replace(self, folds=None)

    def require_levels(self, what: str) -> None:
        """Refuse rows that lack the probability of some level."""
        if count := np.isnan(self.logs).any(axis=1).sum():
            raise DataError(
                f"{what} needs every level's probability, but {count} rows lack a column of a later task. Use the "
                "measures of screening, or the probabilities given disease on the diseased rows."
            )


class FoldPredictions(NamedTuple):
    """One fit's predictions for the rows that it did not see."""

    split: Split
    levels: Ints  # A level that the fit lacks counts as its nearest.
    logs: Floats
    log_healthy: Floats
    filled_logs: Floats
    linear_predictors: pd.DataFrame
    center_logs: Floats  # As in `FoldInfo`.


def filled_label_logs(fitted: Predictor, rows: DesignRows, logs: Floats) -> Floats:
    """`Scored.filled_logs`, given `logs`."""
    with collect_warnings():  # Those gave the same ones.
        return logs if rows.complete.all() else label_logs(fitted, filled(rows))


def predict_fold(fitted: Fitted, training: Training, whole: Description, split: Split) -> FoldPredictions:
    """`fitted` is a fit to the split's part of the `training` rows, whose model is `whole`."""
    description = fitted.description
    levels = training.levels[split.test]
    outcome, n_healthy = description.outcome, description.n_healthy
    if outcome.observed.size < len(outcome.labels):
        nearest = outcome.observed[nearest_fitted(levels, outcome.observed, n_healthy)]
        levels = np.where(levels < len(outcome.labels), nearest, levels)
    rows = training.design_rows.take(split.test)
    logs, log_healthy = label_and_healthy_logs(fitted, rows)
    linear_predictors = predicted(fitted, rows, pd.Index(split.test), "linpred")
    for t, (task, in_whole) in enumerate(zip(description.structure.tasks, whole.structure.tasks)):
        if not task.family.is_ordered and description.group_names(task)[0] != whole.group_names(in_whole)[0]:
            linear_predictors.loc[:, np.equal(description.structure.predictor_tasks, t)] = np.nan  # Another reference.
    with collect_warnings():
        mean_row = DesignRows.without_offsets(whole.center[None, :], description.design.n_tasks)
        center_logs = label_logs(fitted, mean_row)[0]
    filled_logs = filled_label_logs(fitted, rows, logs)
    return FoldPredictions(split, levels, logs, log_healthy, filled_logs, linear_predictors, center_logs)


def score_folds(training: Training, study: Study, description: Description, folds: Sequence[FoldPredictions]) -> Scored:
    """All folds' predictions together."""
    positions = np.concatenate([fold.split.test for fold in folds])
    counts = np.concatenate([fold.split.test_weights for fold in folds])
    return Scored(
        rows=training.rows,
        study=study,
        positions=positions,
        counts=counts * study.counts[np.unique(positions)].sum() / counts.sum(),  # Over all repeats, a row counts once.
        levels=np.concatenate([fold.levels for fold in folds]),
        logs=np.concatenate([fold.logs for fold in folds]),
        log_healthy=np.concatenate([fold.log_healthy for fold in folds]),
        n_healthy=description.n_healthy,
        filled_logs=np.concatenate([fold.filled_logs for fold in folds]),
        complete=training.design_rows.complete[positions],
        ordered=description.structure.is_ordered,
        origin=CROSS_VALIDATED,
        folds=FoldInfo(
            number=np.repeat(np.arange(len(folds)), [fold.levels.size for fold in folds]),
            levels=training.levels[positions],
            center_logs=np.array([fold.center_logs for fold in folds]),
            held_out_share=float(
                1 - np.mean([fold.split.train_weights.sum() for fold in folds]) / training.weights.sum()
            ),
        ),
    )
