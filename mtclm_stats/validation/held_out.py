"""Predictions for rows by fits that did not see them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.design.training import Training
from mtclm_stats.fitted.fitted import Predictor
from mtclm_stats.fitted.prediction import label_and_healthy_logs
from mtclm_stats.fitted.study import Study
from mtclm_stats.tuning.folds import Split
from mtclm_stats.tuning.held_out import nearest_fitted
from mtclm_stats.validation.measures import log_odds_above
from mtclm_stats.validation.scoring import Folds, Scored


class FoldPredictions(NamedTuple):
    split: Split
    levels: Ints  # A level that the fit lacks counts as its nearest.
    logs: Floats
    log_healthy: Floats
    disease_odds: float  # As in `Folds`.
    severity_odds: Floats


def predict_fold(fitted: Predictor, training: Training, split: Split) -> FoldPredictions:
    """`fitted` is a fit to the split's part of the `training` rows."""
    description, levels = fitted.description, training.levels[split.test]
    outcome, n_healthy, prevalence = description.outcome, description.n_healthy, description.setup.prevalence
    if outcome.observed.size < len(outcome.labels):
        nearest = outcome.observed[nearest_fitted(levels, outcome.observed, n_healthy)]
        levels = np.where(levels < len(outcome.labels), nearest, levels)
    counts = np.array(outcome.counts)
    odds = (counts[n_healthy:].sum() + outcome.n_unstaged) / counts[:n_healthy].sum()
    with np.errstate(divide="ignore"):
        severity_odds = log_odds_above(np.log(counts[None, n_healthy:]))[0]
    return FoldPredictions(
        split,
        levels,
        *label_and_healthy_logs(fitted, training.design_rows.take(split.test)),
        disease_odds=float(np.log(odds if prevalence is None else prevalence / (1 - prevalence))),
        severity_odds=severity_odds,
    )


def score_folds(training: Training, study: Study, n_healthy: int, folds: Sequence[FoldPredictions]) -> Scored:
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
        n_healthy=n_healthy,
        folds=Folds(
            number=np.repeat(np.arange(len(folds)), [fold.levels.size for fold in folds]),
            levels=training.levels[positions],
            disease_odds=np.array([fold.disease_odds for fold in folds]),
            severity_odds=np.array([fold.severity_odds for fold in folds]),
        ),
    )
