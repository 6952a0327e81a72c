"""Scoring a fold's fits on its held-out rows."""

from __future__ import annotations

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.metrics import outcome_logs, roc_area
from mtclm_stats.core.probabilities import log_healthy, log_probabilities
from mtclm_stats.core.problem import Problem, Sample
from mtclm_stats.exceptions import DataError, require_option
from mtclm_stats.mixed.averaging import averaged_margins
from mtclm_stats.tuning.folds import Split

_BATCH_CELLS = 500_000


def require_scoring(sample: Sample, scoring: str) -> None:
    require_option("scoring", scoring, ("log_loss", "auc", "mae"))
    if scoring != "mae":
        return
    if not sample.structure.is_ordered:
        raise ValueError("scoring='mae' needs one order over all labels. Use scoring='log_loss' or 'auc'.")
    if sample.x.has_missing() or (sample.offsets is not None and np.isnan(sample.offsets).any()):
        raise DataError(
            "scoring='mae' needs every level's probability in every row, but some rows lack a later task's "
            "columns. Use scoring='log_loss' or 'auc'."
        )


def can_score(sample: Sample, split: Split, scoring: str) -> bool:
    structure = sample.structure
    test = sample.codes[split.test]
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


class FoldScorer:
    """A split's held-out rows, on the scale of the problem of its training rows."""

    def __init__(self, problem: Problem, split: Split, scoring: str) -> None:
        sample, whole = problem.sample, problem.sample.structure
        self._problem, self._rows, self._scoring = problem, split.test, scoring
        self._xt = np.empty((0, split.test.size))
        self._cache_rows = np.full(problem.scaled.scale.size, -1)
        self._caches_columns = split.test.size * problem.scaled.scale.size <= 4 * _BATCH_CELLS
        self._offsets: Floats | float = 0.0
        if sample.offsets is not None:
            self._offsets = np.nan_to_num(sample.offsets[split.test][:, problem.structure.threshold_tasks])
        self._truth = sample.codes[split.test]
        self._share = split.test_weights / split.test_weights.sum()
        self._train_levels = problem.levels[problem.levels < whole.n_levels]
        self._staged = self._truth < whole.n_levels
        nearest = nearest_fitted(self._truth, self._train_levels, whole.n_healthy)
        self._position = np.where(self._staged, nearest, self._train_levels.size)

    def _columns(self, used: Ints) -> Floats:
        """Rows by those columns. Each is scaled when it is first needed."""
        problem = self._problem
        new = used[self._cache_rows[used] < 0]
        if new.size:
            x = problem.sample.x.columns(new, self._rows).T
            x -= problem.scaled.center[new, None]
            x /= problem.scaled.scale[new, None]
            x[np.isnan(x)] = 0.0  # A value is missing only where no task that sees the row uses it.
            if not self._caches_columns:
                return x.T
            self._cache_rows[new] = len(self._xt) + np.arange(new.size)
            self._xt = np.concatenate([self._xt, x])
        return self._xt[self._cache_rows[used]].T

    def _sparse_predictors(self, used: Ints, coef: Floats) -> Floats:
        """Fits by rows by slots, from the coefficients of some columns as fits by columns by slots."""
        problem = self._problem
        slopes = np.zeros((problem.layout.n_columns, len(coef), coef.shape[2]))
        slopes[used] = coef.swapaxes(0, 1) / problem.scaled.scale[used, None, None]
        eta = problem.sample.x.take(self._rows).times(slopes.reshape(len(slopes), -1), problem.scaled.center)
        return eta.reshape(len(eta), len(coef), -1).swapaxes(0, 1)

    def scores(self, params: Floats) -> tuple[Floats, Floats]:
        """The score and the log loss of each row of `params`."""
        structure, layout = self._problem.structure, self._problem.layout
        coef, thresholds = layout.unpack(params)
        used = np.unique(layout.locate(np.flatnonzero((params[:, layout.slopes] != 0).any(axis=0)))[0])
        x = None if self._problem.sample.x.is_sparse else self._columns(used)
        step = max(1, _BATCH_CELLS // (self._rows.size * structure.n_levels))
        scores, log_losses = [], []
        for start in range(0, len(params), step):
            at = slice(start, start + step)
            eta = self._sparse_predictors(used, coef[at, used]) if x is None else x @ coef[at, used]
            margins = thresholds[at, None] - structure.at_thresholds(eta) - self._offsets
            if (random := self._problem.random) is not None:  # The held-out clusters are new to the fit.
                dispersion = np.array([self._problem.dispersion(of_fit) for of_fit in params[at]])
                margins = averaged_margins(structure, random, margins, dispersion)
            logs = log_probabilities(structure, margins)[..., : self._train_levels.size]
            log_losses.append(
                -np.maximum(outcome_logs(self._position, logs, structure.n_healthy), -700.0) @ self._share
            )
            scores.append(log_losses[-1] if self._scoring == "log_loss" else self._measure(logs))
        return np.concatenate(scores), np.concatenate(log_losses)

    def _measure(self, logs: Floats) -> Floats:
        if self._scoring == "mae":
            errors = np.abs(self._train_levels[logs.argmax(axis=2)] - self._truth)
            return np.asarray(np.average(errors, axis=1, weights=self._share * self._staged))
        diseased = self._truth >= self._problem.sample.structure.n_healthy
        healthy = log_healthy(logs, self._problem.structure.n_healthy)
        return np.array([roc_area(diseased, -of_fit, self._share) for of_fit in healthy])
