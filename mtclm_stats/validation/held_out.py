"""Predictions for rows by fits that did not see them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.metrics import FARTHEST
from mtclm_stats.core.probabilities import log_complement
from mtclm_stats.design.matrix import DesignRows
from mtclm_stats.design.training import Training
from mtclm_stats.exceptions import collect_warnings
from mtclm_stats.fitted.fitted import Predictor
from mtclm_stats.fitted.prediction import label_and_healthy_logs
from mtclm_stats.fitted.study import Study
from mtclm_stats.tuning.folds import Split
from mtclm_stats.tuning.held_out import nearest_fitted
from mtclm_stats.validation.measures import log_odds_above
from mtclm_stats.validation.scoring import FoldInfo, Scored


class FoldPredictions(NamedTuple):
    split: Split
    levels: Ints  # A level that the fit lacks counts as its nearest.
    logs: Floats
    log_healthy: Floats
    disease_odds: float  # As in `FoldInfo`.
    severity_odds: Floats


def _log_odds_at(fitted: Predictor, x: Floats) -> tuple[float, Floats]:
    """Of disease, and of a worse level among the diseased, for one row of the design without offsets."""
    row = DesignRows(x[None, :], None, np.ones((1, fitted.description.design.n_sides), dtype=bool))
    with collect_warnings():
        logs, healthy = label_and_healthy_logs(fitted, row)
    disease = np.clip(log_complement(healthy) - healthy, -FARTHEST, FARTHEST)
    return disease.item(), log_odds_above(logs[:, fitted.description.n_healthy :])[0]


def predict_fold(fitted: Predictor, training: Training, center: Floats, split: Split) -> FoldPredictions:
    """`fitted` is a fit to the split's part of the `training` rows, whose mean is `center`."""
    description, levels = fitted.description, training.levels[split.test]
    outcome, n_healthy = description.outcome, description.n_healthy
    if outcome.observed.size < len(outcome.labels):
        nearest = outcome.observed[nearest_fitted(levels, outcome.observed, n_healthy)]
        levels = np.where(levels < len(outcome.labels), nearest, levels)
    logs, log_healthy = label_and_healthy_logs(fitted, training.design_rows.take(split.test))
    disease_odds, severity_odds = _log_odds_at(fitted, center)
    return FoldPredictions(split, levels, logs, log_healthy, disease_odds, severity_odds)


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
        folds=FoldInfo(
            number=np.repeat(np.arange(len(folds)), [fold.levels.size for fold in folds]),
            levels=training.levels[positions],
            disease_odds=np.array([fold.disease_odds for fold in folds]),
            severity_odds=np.array([fold.severity_odds for fold in folds]),
        ),
    )
