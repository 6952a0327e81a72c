"""Predictions for the user's rows, with the user's labels, and a warning of rows far outside the training data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.core.probabilities import log_healthy
from mtclm_stats.data.invalid_values import warn_of_missing_codes
from mtclm_stats.data.markers import Markers
from mtclm_stats.design.design import Design, DesignRows
from mtclm_stats.design.training import Training
from mtclm_stats.exceptions import DataWarning, InferenceError, listing, require_option, warn
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.fitted import Fitted, Predictor, needs_data, predictors_of_rows
from mtclm_stats.fitted.support import require_support

_BROKEN = 1e-3  # In standard deviations.
_FAR = 3.0  # Widths of the training range.
_MATTERS = 3.0  # What the part beyond that range adds to a linear predictor.
KINDS = ("prob", "cumprob", "severity", "linpred", "disease", "class", "mean", "branch")


class _Drivers(NamedTuple):
    """Columns with a coefficient, or the offsets: values that move the linear predictors."""

    names: pd.Index
    x: Floats  # Rows by inputs.
    low: Floats  # The training range.
    high: Floats
    slopes: Floats  # Inputs by linear predictors, in size.


def _columns(fitted: Fitted, rows: DesignRows) -> _Drivers:
    description = fitted.description
    slopes = np.abs(fitted.slopes)
    used = np.flatnonzero(slopes.any(axis=1))
    center, scale = description.center[used], description.scale[used]
    low, high = center + scale * description.lowest[used], center + scale * description.highest[used]
    lowest, highest = rows.x.extremes(used)
    warn_of_missing_codes(description.design.index[used], lowest, high)
    with np.errstate(over="ignore", invalid="ignore"):
        far = np.maximum(highest - high, low - lowest) > _FAR * (high - low)
    used = used[far]
    return _Drivers(description.design.index[used], rows.x.columns(used), low[far], high[far], slopes[used])


def _offsets(description: Description, offsets: Floats) -> _Drivers:
    names = pd.Index([f"offset({' + '.join(parts)})" for parts in description.design.offset_names])
    low, high = np.array(description.offset_ranges).T
    return _Drivers(names, offsets, low, high, np.eye(len(names))[:, description.structure.predictor_tasks])


def _warn_of(inputs: _Drivers, shown: Bools) -> None:
    """`shown` is rows by linear predictors: those that the caller will get."""
    names, x, low, high, slopes = inputs
    with np.errstate(over="ignore", invalid="ignore"):
        beyond = np.maximum(x - high, low - x)
        row, column = np.nonzero(beyond > _FAR * (high - low))
        shift = beyond[row, column] * (slopes[column] * shown[row]).max(axis=1)
    row, column, shift = (values[shift > _MATTERS] for values in (row, column, shift))
    if not row.size:
        return
    worst_row, worst = row[shift.argmax()], column[shift.argmax()]
    warn(
        f"{np.unique(row).size} of {len(x)} rows lie far outside the training data in "
        f"{listing(names[np.unique(column)].unique(), 4)}: {names[worst]!r} is {x[worst_row, worst]:.4g} at position "
        f"{worst_row}, but ran from about {low[worst]:.3g} to {high[worst]:.3g}. Such predictions are extreme. Check "
        "the units and the codes for missing values; if the values are real, refit with the column logged or clipped.",
        DataWarning,
    )


def warn_of_extrapolation(fitted: Fitted, rows: DesignRows, needed: Bools | None) -> None:
    description = fitted.description
    shown = (rows.complete if needed is None else rows.complete & needed)[:, description.structure.predictor_tasks]
    _warn_of(_columns(fitted, rows), shown)
    if rows.offsets is not None and description.offset_ranges:
        _warn_of(_offsets(description, rows.offsets), shown)


def _warn_of_empty_cells(fitted: Fitted, rows: DesignRows) -> None:
    """Rows that break a relation between columns which held in all training rows, as those of an empty cell do."""
    if fitted.is_shrunk or fitted.is_refit:
        return
    description = fitted.description
    for redundancy in fitted.redundancies():
        columns, weights = redundancy.columns, redundancy.weights
        if description.structure.predictor_levels[redundancy.predictor] != (0, description.structure.n_levels):
            continue
        away = (rows.x.columns(columns) - description.center[columns]) @ weights
        if count := np.count_nonzero(np.abs(away) > _BROKEN * np.abs(weights) @ description.scale[columns]):
            warn(
                f"{count} of {len(rows)} rows have values of {listing(description.design.index[columns], 4)} unlike "
                "any training row's, as in an empty cell. The data do not determine their predictions, which take "
                f"the coefficient of {description.design.names[columns[0]]!r} as 0. Simplify the model.",
                DataWarning,
            )
            return


def new_rows(
    fitted: Fitted, reader: Design, frame: pd.DataFrame, needed: Bools | None, markers: Markers | None
) -> DesignRows:
    """The design on a user's new data. `needed` says which tasks matter in which rows; see `Design.rows`."""
    rows = reader.rows(frame, needed, markers)
    warn_of_extrapolation(fitted, rows, needed)
    _warn_of_empty_cells(fitted, rows)
    return rows


def require_one_data_set(fitted: Fitted) -> None:
    """Refuse to take the first imputation for the data."""
    if len(fitted.members) > 1:
        raise InferenceError(
            "This needs rows, since pooled results have a data set per imputation. Pass new rows, or one imputation."
        )


def rows_to_predict(fitted: Fitted, new: Any, which: str = "prob") -> tuple[DesignRows, pd.Index]:
    """The design on `new`, or on the training rows, and the rows' labels."""
    description = fitted.description
    if new is None:
        require_one_data_set(fitted)
        training = needs_data(fitted.source, "Predicting without new data", "Pass the rows to predict.").training
        rows, index = training.design_rows, training.rows.index
    else:
        frame, markers, _ = fitted.reader.table(new)
        first_task = np.arange(len(description.structure.tasks)) == 0
        rows = new_rows(fitted, fitted.reader, frame, first_task[None, :] if which == "disease" else None, markers)
        index = frame.index
    return _for_disease(fitted, rows) if which == "disease" else rows, index


def filled(rows: DesignRows, but_for: Sequence[int] = ()) -> DesignRows:
    """The rows as if they lacked nothing, `but_for` some tasks.

    Any values will do for a task that only divides some levels among themselves, where just their sum is wanted.
    """
    if rows.complete.all():
        return rows
    others = ~np.isin(np.arange(rows.complete.shape[1]), but_for)
    return DesignRows(rows.x, None if rows.offsets is None else np.nan_to_num(rows.offsets), rows.complete | others)


def _for_disease(fitted: Predictor, rows: DesignRows) -> DesignRows:
    return rows if fitted.description.n_healthy == 1 else filled(rows, but_for=[0])


def tasks_deciding(description: Description, levels: range) -> list[int]:
    """The tasks that the probability of some labels depends on: those that see both some of them and others."""
    spans = {
        t: description.labels_of(range(task.bounds[0], task.bounds[-1]))
        for t, task in enumerate(description.structure.tasks)
        if task.n_thresholds
    }
    return [t for t, span in spans.items() if not set(span).isdisjoint(levels) and not set(span) <= set(levels)]


def branch_probabilities(description: Description, logs: Floats, complete: Bools) -> Floats:
    """Rows by branches, from `label_logs` of rows that are all `filled`, and which tasks they really have."""
    if not description.branches:
        raise ValueError("which='branch' needs an unordered task, and this model has none. Use which='prob'.")
    return np.column_stack(
        [
            np.where(
                complete[:, tasks_deciding(description, levels)].all(axis=1),
                np.exp(logs[:, levels]).sum(axis=1),
                np.nan,
            )
            for levels in description.branches.values()
        ]
    )


def on_labels(fitted: Predictor, logs: Floats) -> Floats:
    """Spread the last observed levels over all labels. One without training rows has probability 0."""
    outcome = fitted.description.outcome
    out = np.full((len(logs), len(outcome.labels)), -np.inf)
    out[np.isnan(logs).all(axis=1)] = np.nan
    out[:, outcome.observed[-logs.shape[1] :]] = logs
    return out


def label_logs(fitted: Predictor, rows: DesignRows) -> Floats:
    """Log probabilities: rows by the outcome's labels."""
    return on_labels(fitted, fitted.log_probabilities(rows))


def label_and_healthy_logs(fitted: Predictor, rows: DesignRows) -> tuple[Floats, Floats]:
    """`label_logs`, and the log probability of being healthy, which needs only the first task's columns."""
    logs, screened = label_logs(fitted, rows), _for_disease(fitted, rows)
    return logs, log_healthy(logs if screened is rows else label_logs(fitted, screened), fitted.description.n_healthy)


def severity_logs(fitted: Predictor, rows: DesignRows) -> Floats:
    """Log probabilities given disease: rows by the diseased labels."""
    description = fitted.description
    nobody_healthy = description.outcome.observed[0] >= description.n_healthy
    logs = fitted.log_probabilities(rows) if nobody_healthy else fitted.log_given_disease(rows)
    return on_labels(fitted, logs)[:, description.n_healthy :]


def predicted(fitted: Fitted, rows: DesignRows, index: pd.Index, which: str) -> pd.DataFrame | pd.Series:
    if which != "linpred":
        return probabilities_as(fitted, rows, index, which)
    eta = predictors_of_rows(fitted.description, rows, fitted.slopes, 0.0)
    return pd.DataFrame(eta, index, fitted.description.predictor_names.view())


def probabilities_as(fitted: Predictor, rows: DesignRows, index: pd.Index, which: str) -> pd.DataFrame | pd.Series:
    """Any kind of prediction but the linear predictors."""
    description = fitted.description
    labels = pd.Index(description.outcome.labels)
    if which == "severity":
        return pd.DataFrame(np.exp(severity_logs(fitted, rows)), index, labels[description.n_healthy :])
    if which == "branch":
        values = branch_probabilities(description, label_logs(fitted, filled(rows)), rows.complete)
        return pd.DataFrame(values, index, list(description.branches))
    return from_label_logs(description, label_logs(fitted, rows), index, which)


def from_label_logs(description: Description, logs: Floats, index: pd.Index, which: str) -> pd.DataFrame | pd.Series:
    """The kinds of prediction that follow from all labels' log probabilities."""
    labels = pd.Index(description.outcome.labels)
    if which in ("cumprob", "mean"):
        require_support("predict with which='cumprob' or 'mean'", description, f"which={which!r}")
    if which == "prob":
        return pd.DataFrame(np.exp(logs), index, labels)
    if which == "severity":
        diseased = logs[:, description.n_healthy :]
        with np.errstate(invalid="ignore"):
            shares = np.exp(diseased - np.logaddexp.reduce(diseased, axis=1, keepdims=True))
        return pd.DataFrame(shares, index, labels[description.n_healthy :])
    if which == "cumprob":
        cumulative = np.cumsum(np.exp(logs), axis=1)
        return pd.DataFrame(cumulative / np.nan_to_num(cumulative[:, -1:], nan=1.0), index, labels)
    if which == "disease":
        return pd.Series(0.0 - np.expm1(log_healthy(logs, description.n_healthy)), index, name=which)
    if which == "mean":
        return pd.Series(np.exp(logs) @ np.arange(len(labels)), index, name=which)
    return likeliest_label(pd.DataFrame(logs, index, labels))


def likeliest_label(probabilities: pd.DataFrame) -> pd.Series:
    values = probabilities.to_numpy()
    known = np.flatnonzero(~np.isnan(values).any(axis=1))
    likeliest = pd.Series(probabilities.columns[values[known].argmax(axis=1)], known, name="class")
    return likeliest.reindex(np.arange(len(values))).set_axis(probabilities.index)


def mean_over_imputations(trainings: Sequence[Training], each: Sequence[Any]) -> pd.DataFrame | pd.Series:
    """Each individual's mean prediction, over the imputed data sets that hold it."""
    if not all(map(trainings[0].has_same_individuals, trainings[1:])):
        raise InferenceError(
            "The rows of the imputed data sets cannot be matched by their index, so their predictions cannot be "
            "averaged. Pass the rows to predict, or give each individual the same index label in all sets."
        )
    if all(found.index.equals(each[0].index) for found in each):  # The labels may then repeat.
        return sum(each[1:], each[0]) / len(each)
    return pd.concat(each).groupby(level=list(range(each[0].index.nlevels)), sort=False, dropna=False).mean()


def predict(fitted: Fitted, new: Any, which: str) -> pd.DataFrame | pd.Series:
    require_option("which", which, KINDS)
    data_sets = fitted.on_each_data_set() if new is None else [fitted]
    if len(data_sets) == 1:
        return predicted(fitted, *rows_to_predict(fitted, new, which), which)
    if which == "class":
        return likeliest_label(predict(fitted, None, "prob"))
    trainings = [needs_data(on_set.source, "predict").training for on_set in data_sets]
    return mean_over_imputations(trainings, [predict(on_set, None, which) for on_set in data_sets])


def level_residuals(fitted: Fitted) -> pd.Series:
    """Those of the training rows; after imputation, their means over the data sets."""
    trainings, each = [], []
    for on_set in fitted.on_each_data_set():
        training = needs_data(on_set.source, "resid").training
        levels = np.where(training.levels < len(fitted.description.outcome.labels), training.levels, np.nan)
        trainings.append(training)
        each.append((levels - predict(on_set, None, "mean")).rename("resid"))
    return mean_over_imputations(trainings, each)
