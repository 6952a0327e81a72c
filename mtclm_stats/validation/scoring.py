"""Rows with known outcomes, beside their predictions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.metrics import all_metrics, disease_log_odds
from mtclm_stats.core.probabilities import log_healthy
from mtclm_stats.design.build import read_weights
from mtclm_stats.design.frames import Rows, aligned, has_names
from mtclm_stats.design.outcome import outcome_values
from mtclm_stats.design.training import Training
from mtclm_stats.exceptions import DataError, DataWarning, require_number, require_option, warn
from mtclm_stats.fitted.fitted import Predictor, needs_data
from mtclm_stats.fitted.prediction import label_logs, new_rows
from mtclm_stats.tuning.held_out import nearest_fitted


@dataclass(frozen=True, kw_only=True)
class Scored:
    """Rows whose own outcome has a known probability."""

    rows: Rows  # Where they are in the user's data.
    levels: Ints  # Positions among the outcome's labels; one past the last for an unstaged row.
    logs: Floats  # Log probabilities of all labels. NaN where the row lacks a column of a task that does not see it.
    n_healthy: int
    counts: Floats  # The user's weights. Sampling weights have a mean of 1.
    frequencies: bool
    prevalence: float | None = None  # The share of the weight that the diseased are to have.

    @property
    def index(self) -> pd.Index:
        return self.rows.index

    @property
    def diseased(self) -> Bools:
        return self.levels >= self.n_healthy

    @property
    def staged(self) -> Bools:
        return self.levels < self.logs.shape[1]

    @property
    def weights(self) -> Floats:
        if self.prevalence is None:
            return self.counts
        share = np.average(self.diseased, weights=self.counts)
        if not 0 < share < 1:
            raise DataError("Weighting rows to a prevalence needs both healthy and diseased rows.")
        return self.counts * np.where(self.diseased, self.prevalence / share, (1 - self.prevalence) / (1 - share))

    @property
    def log_healthy(self) -> Floats:
        return log_healthy(self.logs, self.n_healthy)

    @property
    def disease_log_odds(self) -> Floats:
        return disease_log_odds(self.logs, self.n_healthy)

    def metrics(self) -> pd.Series:
        return pd.Series(all_metrics(self.levels, self.logs, self.weights, self.n_healthy))

    def require_all_levels(self, what: str) -> None:
        if count := np.isnan(self.logs).any(axis=1).sum():
            raise DataError(
                f"{what} needs every level's probability, but {count} rows lack a column of a later task. Use the "
                "measures of screening, or the probabilities given disease on the diseased rows."
            )


def score_training(fitted: Predictor, training: Training) -> Scored:
    """A model's own rows. Those of a case-control sample are weighted to the prevalence that the fit was moved to."""
    return Scored(
        rows=training.rows,
        levels=training.levels,
        logs=label_logs(fitted, training.design_rows),
        n_healthy=fitted.description.n_healthy,
        counts=training.weights,
        frequencies=fitted.description.setup.weight_type == "frequency",
        prevalence=fitted.description.setup.prevalence,
    )


def predict_held_out(fitted: Predictor, training: Training, rows: Ints) -> tuple[Ints, Floats]:
    """The levels and log probabilities of some rows of a larger model. A level that the fit lacks is its nearest."""
    outcome, levels = fitted.description.outcome, training.levels[rows]
    if outcome.observed.size < len(outcome.labels):
        nearest = outcome.observed[nearest_fitted(levels, outcome.observed, fitted.description.n_healthy)]
        levels = np.where(levels < len(outcome.labels), nearest, levels)
    return levels, label_logs(fitted, training.design_rows.take(rows))


def _score_new(fitted: Predictor, new: Any, endog: Any, weights: Any, weight_type: str | None) -> Scored:
    description = fitted.description
    design, outcome = description.design, description.outcome
    frame, by_label = design.frame(new), isinstance(new, pd.DataFrame)
    if endog is None and design.formula is None and not (has_names(new) and outcome.source in frame.columns):
        raise DataError(f"The outcome is missing: pass endog=, or include the column {outcome.name!r}.")
    levels = outcome.encode(
        outcome_values(outcome.source, frame) if endog is None else aligned(endog, frame, "endog", by_label)
    )
    if weights is None and description.setup.weights_column in frame.columns:
        weights = description.setup.weights_column
    if weights is None and weight_type == "sampling":
        raise ValueError("weight_type='sampling' describes the weights; give weights= too.")
    own = read_weights(weights, frame, by_label)
    known = (levels >= 0) & (own > 0)
    needed = description.seen_by(levels) & known[:, None]
    rows = new_rows(fitted, frame, needed)
    kept, wanted = np.flatnonzero(known & (rows.complete | ~needed).all(axis=1)), np.count_nonzero(own)
    if not kept.size:
        raise DataError("No rows are left to score: none has both an outcome and all predictors.")
    if kept.size < wanted:
        warn(f"{wanted - kept.size} of {wanted} rows have missing values and are not scored.", DataWarning)
    frequencies = weights is None or (weight_type or description.setup.weight_type) == "frequency"
    return Scored(
        rows=Rows(frame, kept, by_label),
        levels=levels[kept],
        logs=label_logs(fitted, rows if kept.size == len(frame) else rows.take(kept)),
        n_healthy=description.n_healthy,
        counts=own[kept] if frequencies else own[kept] / own[kept].mean(),
        frequencies=frequencies,
    )


def score(
    fitted: Predictor,
    new: Any,
    endog: Any = None,
    weights: Any = None,
    *,
    weight_type: str | None = None,
    prevalence: float | None = None,
) -> Scored:
    """New rows, or without them the fit's own."""
    require_option("weight_type", weight_type, (None, "frequency", "sampling"))
    if new is not None:
        scored = _score_new(fitted, new, endog, weights, weight_type)
    elif endog is not None or weights is not None or weight_type is not None:
        raise ValueError("endog, weights and weight_type describe new rows; pass those rows too.")
    else:
        source = needs_data(fitted.source, "Scoring without new data", "Pass rows with their outcomes.")
        scored = score_training(fitted, source.training)
    if prevalence is None:
        return scored
    return replace(scored, prevalence=require_number("prevalence", prevalence, 0.0, 1.0))
