"""Rows with known outcomes, beside their predictions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.metrics import all_metrics
from mtclm_stats.core.probabilities import log_healthy
from mtclm_stats.design.build import read_weights
from mtclm_stats.design.frames import aligned, has_names
from mtclm_stats.design.matrix import DesignRows
from mtclm_stats.design.outcome import outcome_values
from mtclm_stats.design.training import Training
from mtclm_stats.exceptions import DataError, DataWarning, warn
from mtclm_stats.fitted.fitted import Predictor, needs_data
from mtclm_stats.fitted.prediction import label_logs, new_rows
from mtclm_stats.tuning.held_out import nearest_fitted


@dataclass(frozen=True, kw_only=True)
class Scored:
    """Rows whose own outcome has a known probability."""

    index: pd.Index
    rows: DesignRows
    levels: Ints  # Positions among the outcome's labels; one past the last for an unstaged row.
    logs: Floats  # Log probabilities of all labels. NaN where the row lacks a column of a task that does not see it.
    weights: Floats
    n_healthy: int

    @property
    def diseased(self) -> Bools:
        return self.levels >= self.n_healthy

    @property
    def staged(self) -> Bools:
        return self.levels < self.logs.shape[1]

    @property
    def log_healthy(self) -> Floats:
        return log_healthy(self.logs, self.n_healthy)

    def metrics(self) -> pd.Series:
        return pd.Series(all_metrics(self.levels, self.logs, self.weights, self.n_healthy))

    def require_all_levels(self, what: str) -> None:
        if count := np.isnan(self.logs).any(axis=1).sum():
            raise DataError(
                f"{what} needs every level's probability, but {count} rows lack a column of a later task. Use the "
                "measures of screening, or the probabilities given disease on the diseased rows."
            )


def _score(fitted: Predictor, index: pd.Index, rows: DesignRows, levels: Ints, weights: Floats) -> Scored:
    logs, n_healthy = label_logs(fitted, rows), fitted.description.n_healthy
    return Scored(index=index, rows=rows, levels=levels, logs=logs, weights=weights, n_healthy=n_healthy)


def score_held_out(fitted: Predictor, training: Training, rows: Ints, weights: Floats) -> Scored:
    """Some rows of a larger model. A level that the fit lacks counts as its nearest."""
    outcome, levels = fitted.description.outcome, training.levels[rows]
    nearest = outcome.observed[nearest_fitted(levels, outcome.observed, fitted.description.n_healthy)]
    levels = np.where(levels < len(outcome.labels), nearest, levels)
    return _score(fitted, training.rows.index[rows], training.design_rows.take(rows), levels, weights)


def score(fitted: Predictor, new: Any, endog: Any = None, weights: Any = None) -> Scored:
    description = fitted.description
    design, outcome = description.design, description.outcome
    if new is None:
        if endog is not None or weights is not None:
            raise ValueError("endog and weights describe new rows; pass those rows too.")
        training = needs_data(fitted.source, "Scoring without new data", "Pass rows with their outcomes.").training
        return _score(fitted, training.rows.index, training.design_rows, training.levels, training.weights)
    frame, by_label = design.frame(new), isinstance(new, pd.DataFrame)
    if endog is None and design.formula is None and not (has_names(new) and outcome.source in frame.columns):
        raise DataError(f"The outcome is missing: pass endog=, or include the column {outcome.name!r}.")
    levels = outcome.encode(
        outcome_values(outcome.source, frame) if endog is None else aligned(endog, frame, "endog", by_label)
    )
    if weights is None and description.setup.weights_column in frame.columns:
        weights = description.setup.weights_column
    own = read_weights(weights, frame, by_label)
    known = (levels >= 0) & (own > 0)
    needed = description.seen_by(levels) & known[:, None]
    rows = new_rows(fitted, frame, needed)
    kept, wanted = np.flatnonzero(known & (rows.complete | ~needed).all(axis=1)), np.count_nonzero(own)
    if not kept.size:
        raise DataError("No rows are left to score: none has both an outcome and all predictors.")
    if kept.size < wanted:
        warn(f"{wanted - kept.size} of {wanted} rows have missing values and are not scored.", DataWarning)
    return _score(
        fitted, frame.index[kept], rows if kept.size == len(frame) else rows.take(kept), levels[kept], own[kept]
    )
