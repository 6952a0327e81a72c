"""Predictions for the user's rows, with the user's labels."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.core.probabilities import log_healthy
from mtclm_stats.design.matrix import DesignRows
from mtclm_stats.exceptions import require_option
from mtclm_stats.fitted.extrapolation import warn_of_extrapolation
from mtclm_stats.fitted.fitted import Predictor, linear_predictors, needs_data

KINDS = ("prob", "cumprob", "severity", "linpred", "disease", "class", "mean")


def new_rows(fitted: Predictor, frame: pd.DataFrame, needed: Bools | None = None) -> DesignRows:
    """The design on a user's new data. `needed` says which tasks matter in which rows; see `Design.rows`."""
    rows = fitted.description.design.rows(frame, needed)
    warn_of_extrapolation(fitted, rows, needed)
    return rows


def rows_to_predict(fitted: Predictor, new: Any, which: str = "prob") -> tuple[DesignRows, pd.Index]:
    """The design on `new`, or on the training rows, and the rows' labels."""
    description = fitted.description
    if new is None:
        training = needs_data(fitted.source, "Predicting without new data", "Pass the rows to predict.").training
        rows, index = training.design_rows, training.rows.index
    else:
        frame, first_task = description.design.frame(new), np.arange(len(description.structure.tasks)) == 0
        rows, index = new_rows(fitted, frame, first_task[None, :] if which == "disease" else None), frame.index
    return _for_disease(fitted, rows) if which == "disease" else rows, index


def _for_disease(fitted: Predictor, rows: DesignRows) -> DesignRows:
    """The later tasks only divide the healthy among themselves, so any values will do for what those tasks lack."""
    if fitted.description.n_healthy == 1 or rows.complete.all():
        return rows
    offsets = None if rows.offsets is None else np.nan_to_num(rows.offsets)
    return DesignRows(rows.x, offsets, np.broadcast_to(rows.complete[:, :1], rows.complete.shape))


def _on_labels(fitted: Predictor, logs: Floats) -> Floats:
    """Spread the last observed levels over all labels. One without training rows has probability 0."""
    outcome = fitted.description.outcome
    out = np.full((len(logs), len(outcome.labels)), -np.inf)
    out[np.isnan(logs).all(axis=1)] = np.nan
    out[:, outcome.observed[-logs.shape[1] :]] = logs
    return out


def label_logs(fitted: Predictor, rows: DesignRows) -> Floats:
    """Log probabilities: rows by the outcome's labels."""
    return _on_labels(fitted, fitted.log_probabilities(rows))


def label_and_healthy_logs(fitted: Predictor, rows: DesignRows) -> tuple[Floats, Floats]:
    """`label_logs`, and the log probability of being healthy, which needs only the first task's columns."""
    logs, filled = label_logs(fitted, rows), _for_disease(fitted, rows)
    return logs, log_healthy(logs if filled is rows else label_logs(fitted, filled), fitted.description.n_healthy)


def severity_logs(fitted: Predictor, rows: DesignRows) -> Floats:
    """Log probabilities given disease: rows by the diseased labels."""
    description = fitted.description
    nobody_healthy = description.outcome.observed[0] >= description.n_healthy
    logs = fitted.log_probabilities(rows) if nobody_healthy else fitted.log_given_disease(rows)
    return _on_labels(fitted, logs)[:, description.n_healthy :]


def predicted(fitted: Predictor, rows: DesignRows, index: pd.Index, which: str) -> pd.DataFrame | pd.Series:
    description = fitted.description
    labels = pd.Index(description.outcome.labels)
    if which == "linpred":
        eta = linear_predictors(description, rows, fitted.slopes, 0.0)
        return pd.DataFrame(eta, index, description.predictor_names.view())
    if which == "severity":
        return pd.DataFrame(np.exp(severity_logs(fitted, rows)), index, labels[description.n_healthy :])
    logs = label_logs(fitted, rows)
    if which == "prob":
        return pd.DataFrame(np.exp(logs), index, labels)
    if which == "cumprob":
        cumulative = np.cumsum(np.exp(logs), axis=1)
        return pd.DataFrame(cumulative / np.nan_to_num(cumulative[:, -1:], nan=1.0), index, labels)
    if which == "disease":
        return pd.Series(0.0 - np.expm1(log_healthy(logs, description.n_healthy)), index, name=which)
    if which == "mean":
        return pd.Series(np.exp(logs) @ np.arange(len(labels)), index, name=which)
    known = np.flatnonzero(~np.isnan(logs).any(axis=1))
    likeliest = pd.Series(labels[logs[known].argmax(axis=1)], known, name=which)
    return likeliest.reindex(np.arange(len(index))).set_axis(index)


def predict(fitted: Predictor, new: Any, which: str) -> pd.DataFrame | pd.Series:
    require_option("which", which, KINDS)
    return predicted(fitted, *rows_to_predict(fitted, new, which), which)
