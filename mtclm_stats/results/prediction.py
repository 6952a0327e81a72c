"""Predictions, and scoring them against outcomes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.metrics import all_metrics
from mtclm_stats.core.probabilities import (
    crossing,
    linear_predictors,
    log_probabilities,
    task_log_probabilities,
)
from mtclm_stats.design.build import read_weights
from mtclm_stats.design.frames import aligned, has_names
from mtclm_stats.design.outcome import outcome_values
from mtclm_stats.exceptions import CrossingWarning, DataError, DataWarning, require_option, warn
from mtclm_stats.results.base import ResultsBase

KINDS = ("prob", "cumprob", "severity", "linpred", "disease", "class", "mean")


@dataclass(frozen=True)
class Scored:
    """Complete rows with their outcomes and predictions."""

    index: pd.Index
    levels: Ints
    logs: Floats  # Log probabilities of all the outcome's labels.
    weights: Floats

    def metrics(self) -> pd.Series:
        return pd.Series(all_metrics(self.levels, self.logs, self.weights))


class Predictions(ResultsBase):
    def _design_rows(self, new: Any) -> tuple[Floats, Ints, pd.Index]:
        """The design of the complete rows, their positions, and every row's label."""
        if new is None:
            training = self._needs_data("Predicting without new data", "Pass the rows to predict.").training
            return training.x, np.arange(len(training.x)), training.rows.index
        frame = self._description.design.frame(new)
        return (*self._description.design.transform(frame), frame.index)

    def _margins(self, x: Floats) -> Floats:
        description = self._description
        eta = linear_predictors(x, description.center, self._slopes)
        return self._estimates.centred_thresholds - eta[:, [cut.predictor for cut in description.structure.cuts]]

    def _on_all_labels(self, logs: Floats) -> Floats:
        outcome = self._description.outcome
        out = np.full((len(logs), len(outcome.labels)), -np.inf)
        out[:, outcome.observed] = logs
        return out

    def _log_probabilities(self, x: Floats) -> Floats:
        structure, margins = self._description.structure, self._margins(x)
        if count := crossing(structure, margins).sum():
            warn(
                f"The cumulative curves cross in {count} of {len(x)} rows; they were sorted to give valid "
                "probabilities. A stronger penalty or parallel=True avoids this.",
                CrossingWarning,
            )
        return self._on_all_labels(log_probabilities(structure, margins))

    def _given_disease(self, x: Floats) -> Floats:
        if self._description.two_tasks:
            own = task_log_probabilities(self._margins(x)[:, 1:])
            return np.exp(self._on_all_labels(np.pad(own, ((0, 0), (1, 0))))[:, 1:])
        logs = self._log_probabilities(x)[:, 1:]
        shares = np.exp(logs - logs.max(axis=1, keepdims=True))
        return shares / shares.sum(axis=1, keepdims=True)

    def predict(self, new: Any = None, which: str = "prob") -> pd.DataFrame | pd.Series:
        """Predict, with one output row per input row; incomplete rows give missing values.

        Parameters
        ----------
        new : DataFrame, dict, Series or array, optional
            Columns are matched by name. By default, the rows used in the fit.
        which : str
            ``"prob"`` and ``"cumprob"``: P(Y = k) and P(Y ≤ k), a column per outcome label.
            ``"severity"``: P(Y = k | diseased), a column per diseased label. ``"linpred"``: xᵀβ, a column per
            task. ``"disease"``: P(Y ≥ 1). ``"class"``: the likeliest label. ``"mean"``: the expected level.
        """
        require_option("which", which, KINDS)
        x, rows, index = self._design_rows(new)
        labels = pd.Index(self._description.outcome.labels)
        out: pd.DataFrame | pd.Series
        if which == "linpred":
            out = pd.DataFrame(linear_predictors(x, 0.0, self._slopes), rows, self._description.predictor_names.view())
        elif which == "severity":
            out = pd.DataFrame(self._given_disease(x), rows, labels[1:])
        else:
            logs = self._log_probabilities(x)
            if which == "prob":
                out = pd.DataFrame(np.exp(logs), rows, labels)
            elif which == "cumprob":
                cumulative = np.cumsum(np.exp(logs), axis=1)
                out = pd.DataFrame(cumulative / cumulative[:, -1:], rows, labels)
            elif which == "class":
                out = pd.Series(labels[logs.argmax(axis=1)], rows, name=which)
            else:
                values = 0.0 - np.expm1(logs[:, 0]) if which == "disease" else np.exp(logs) @ np.arange(len(labels))
                out = pd.Series(values, rows, name=which)
        return out.reindex(np.arange(len(index))).set_axis(index)

    def _scored(self, new: Any, endog: Any = None, weights: Any = None) -> Scored:
        design, outcome = self._description.design, self._description.outcome
        if new is None:
            if endog is not None or weights is not None:
                raise ValueError("endog and weights describe new rows; pass those rows too.")
            training = self._needs_data("Scoring without new data", "Pass rows with their outcomes.").training
            return Scored(training.rows.index, training.levels, self._log_probabilities(training.x), training.weights)
        frame, by_label = design.frame(new), isinstance(new, pd.DataFrame)
        if endog is None and design.formula is None and not (has_names(new) and outcome.source in frame.columns):
            raise DataError(f"The outcome is missing: pass endog=, or include the column {outcome.name!r}.")
        levels = outcome.encode(
            outcome_values(outcome.source, frame) if endog is None else aligned(endog, frame, "endog", by_label)
        )
        if weights is None and self._description.setup.weights_column in frame.columns:
            weights = self._description.setup.weights_column
        own = read_weights(weights, frame, by_label)
        known = np.flatnonzero((levels >= 0) & (own > 0))
        x, complete = design.transform(frame if known.size == len(frame) else frame.iloc[known])
        rows, wanted = known[complete], np.count_nonzero(own)
        if not rows.size:
            raise DataError("No rows are left to score: none has both an outcome and all predictors.")
        if rows.size < wanted:
            warn(f"{wanted - rows.size} of {wanted} rows have missing values and are not scored.", DataWarning)
        return Scored(frame.index[rows], levels[rows], self._log_probabilities(x), own[rows])

    def evaluate(self, new: Any = None, endog: Any = None, *, weights: Any = None) -> pd.Series:
        """Score the predictions against known outcomes.

        Parameters
        ----------
        new : DataFrame or array, optional
            Predictors and outcome. By default, the rows used in the fit.
        endog : array, optional
            The outcome, if it is not a column of `new`.
        weights : array or str, optional
            Frequency weights. By default the model's weights column, if `new` has it.

        Returns
        -------
        Series
            For screening: ``auc``, and ``f1`` and ``f1_healthy`` at P(diseased) > 0.5, with the diseased and
            the healthy as the positive class. For the likeliest level: ``accuracy``, ``mae`` and
            ``kendall_tau`` (tau-b). Over all levels: the mean ``log_loss``, and ``brier``, the mean summed
            squared error of the probabilities. A measure that these rows leave undefined is NaN.
        """
        return self._scored(new, endog, weights).metrics()
