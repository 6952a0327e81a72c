"""Scoring a fold's fits on its held-out rows."""

from __future__ import annotations

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.metrics import auc, own_logs
from mtclm_stats.core.probabilities import log_healthy, log_probabilities
from mtclm_stats.core.problem import Problem, Sample
from mtclm_stats.exceptions import DataError, require_option
from mtclm_stats.tuning.folds import Split

_BATCH_CELLS = 500_000


def require_scoring(sample: Sample, scoring: str) -> None:
    require_option("scoring", scoring, ("log_loss", "auc", "mae"))
    if scoring != "mae":
        return
    if np.isnan(sample.x.sum()) or (sample.offsets is not None and np.isnan(sample.offsets).any()):
        raise DataError(
            "scoring='mae' needs every level's probability in every row, but some rows lack a later task's "
            "columns. Use scoring='log_loss' or 'auc'."
        )


def can_score(sample: Sample, split: Split, scoring: str) -> bool:
    structure, test = sample.structure, sample.codes[split.test]
    train = np.unique(sample.codes[split.train])
    train = train[train < structure.n_levels]
    if train.size < 2 or not test.size:
        return False
    # Later tasks hang on the first one's split, so it must see both sides; and so must an AUC.
    if (len(structure.tasks) > 1 or scoring == "auc") and not train[0] < structure.n_healthy <= train[-1]:
        return False
    if scoring == "mae":
        return bool(test.min() < structure.n_levels)
    return scoring != "auc" or bool(test.min() < structure.n_healthy <= test.max())


def nearest_fitted(codes: Ints, fitted: Ints, n_healthy: int = 1) -> Ints:
    """Each level's position among the fitted ones; one that has no training rows joins its neighbour."""
    distance = np.abs(codes[:, None] - fitted).astype(float)
    distance += 1000.0 * ((codes[:, None] < n_healthy) != (fitted < n_healthy))  # The diseased never join the healthy.
    return distance.argmin(axis=1)


def held_out_scores(problem: Problem, params: Floats, split: Split, scoring: str) -> tuple[Floats, Floats]:
    """The score and the log loss on the split's held-out rows of each row of `params`."""
    sample, structure, test = problem.sample, problem.structure, split.test
    coef = params[:, : problem.n_slopes].reshape(len(params), -1, structure.width)
    used = np.flatnonzero(coef.any(axis=(0, 2)))
    # A value is missing only where no task that sees the row uses it.
    x = np.nan_to_num((sample.x[np.ix_(test, used)] - problem.center[used]) / problem.scale[used], copy=False)
    offsets = 0.0 if sample.offsets is None else np.nan_to_num(sample.offsets[test][:, structure.cut_tasks])
    truth, share = sample.codes[test], split.test_weights / split.test_weights.sum()
    fitted, staged = problem.levels[problem.levels < sample.structure.n_levels], truth < sample.structure.n_levels
    position = np.where(staged, nearest_fitted(truth, fitted, sample.structure.n_healthy), fitted.size)
    scores, log_losses, step = [], [], max(1, _BATCH_CELLS // (test.size * structure.n_levels))
    for start in range(0, len(params), step):
        at = slice(start, start + step)
        margins = params[at, None, problem.n_slopes :] - structure.at_cuts(x @ coef[at, used]) - offsets
        logs = log_probabilities(structure, margins)[..., : fitted.size]
        log_losses.append(-np.maximum(own_logs(position, logs, structure.n_healthy), -700.0) @ share)
        if scoring == "log_loss":
            scores.append(log_losses[-1])
        elif scoring == "mae":
            errors = np.abs(fitted[logs.argmax(axis=2)] - truth)
            scores.append(np.average(errors, axis=1, weights=share * staged))
        else:
            diseased = truth >= sample.structure.n_healthy
            scores.append(np.array([auc(diseased, -own, share) for own in log_healthy(logs, structure.n_healthy)]))
    return np.concatenate(scores), np.concatenate(log_losses)
