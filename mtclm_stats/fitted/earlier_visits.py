"""Reading `history=`: rows with outcomes, which tell the random intercepts of their clusters."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Ints
from mtclm_stats.data.frames import aligned
from mtclm_stats.design.design import DesignRows
from mtclm_stats.design.grouping import cluster_codes
from mtclm_stats.design.inputs import read_weights
from mtclm_stats.design.outcome import outcome_values
from mtclm_stats.exceptions import DataError, DataWarning, listing, warn
from mtclm_stats.fitted.cluster_effects import GivenVisits, Visits
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.prediction import new_rows, rows_to_predict
from mtclm_stats.fitted.study_options import require_random_intercepts
from mtclm_stats.formula.expression import columns_of
from mtclm_stats.mixed.quadrature import ClusteredRows

NO_ROWS = "history= holds the other visits of the rows to predict. Pass those rows too."
_RARELY = 0.05  # The share of a history's rows that may repeat another, if the columns are to tell visits apart.
_FEW_ROWS = 3  # So many may agree in their index labels by chance.


def _cluster_column(frame: pd.DataFrame, grouping: str, where: str) -> pd.Series:
    if grouping not in frame.columns:
        raise DataError(f"history= needs the column {grouping!r} in {where}, to tell whose rows are whose. Add it.")
    return aligned(grouping, frame, grouping)


def _levels(fitted: Fitted, frame: pd.DataFrame) -> Ints | None:
    """Each row's outcome, or −1; None if the frame has no outcome."""
    outcome = fitted.description.outcome
    if not set(columns_of(outcome.source)) <= set(frame.columns):
        return None
    return outcome.encode(outcome_values(outcome.source, frame))


def _read_visits(fitted: Fitted, history: Any, grouping: str) -> tuple[Visits, pd.DataFrame, ClusteredRows]:
    """With the rows that count, and their outcomes as positions among all labels."""
    description, outcome = fitted.description, fitted.description.outcome
    frame, markers, by_label = fitted.reader.table(history)
    codes, labels = cluster_codes(_cluster_column(frame, grouping, "the history"))
    if (levels := _levels(fitted, frame)) is None:
        raise DataError(f"The history needs its rows' outcomes. Include {outcome.name!r}.")
    if (unfitted := np.setdiff1d(levels, [-1, *outcome.observed, len(outcome.labels)])).size:
        raise DataError(
            f"The history has the level {listing(outcome.labels[k] for k in unfitted)}, which no training row had. "
            "Merge it with a neighbour, or drop those rows."
        )
    column = description.setup.weights_column
    weights = read_weights(column, frame, by_label) if column in frame.columns else np.ones(len(frame))
    known = (levels >= 0) & (weights > 0) & (codes < len(labels))
    needed = description.seen_by(levels) & known[:, None]
    rows = new_rows(fitted, fitted.reader, frame, needed, markers)
    if lacking := np.count_nonzero((weights > 0) & (~known | (needed & ~rows.complete).any(axis=1))):
        warn(
            f"{lacking} of the history's {len(frame)} rows have missing values, and count only in the tasks that lack "
            "none.",
            DataWarning,
        )
    kept = np.flatnonzero(known & (needed & rows.complete).any(axis=1))
    present, clusters = np.unique(codes[kept], return_inverse=True)
    read = ClusteredRows(levels[kept], weights[kept], clusters, rows.complete[kept])
    among_fitted = read._replace(levels=np.searchsorted(outcome.observed, read.levels))
    return Visits(description, rows.take(kept), among_fitted, [labels[k] for k in present]), frame.iloc[kept], read


def _count_repeated(new: pd.DataFrame, old: pd.DataFrame, clusters: Ints, levels: Ints) -> int:
    """How many new rows are recognisably old ones. `clusters` and `levels` run over the new rows, and then the old."""
    new, old = (rows.loc[:, ~rows.columns.duplicated()] for rows in (new, old))
    shared = new.columns.intersection(old.columns)
    values = pd.concat([new[shared], old[shared]], ignore_index=True)
    values = values.astype(dict.fromkeys(shared[values.dtypes == np.dtype(object)], str))
    rows = pd.DataFrame({"cluster": clusters, "level": levels})
    rows["values"] = pd.util.hash_pandas_object(values, index=False)
    rows["label"] = [str(label) for label in (*new.index, *old.index)]
    mine, theirs = rows.iloc[: len(new)], rows.iloc[len(new) :]

    def matching(*keys: str) -> int:
        return len(mine.merge(theirs[list(keys)].drop_duplicates()))

    # Without a date or a marker among the columns, a patient's visits are alike, and only their labels can tell.
    if theirs.duplicated(["cluster", "values"]).sum() < _RARELY * theirs.duplicated("cluster").sum():
        return matching("cluster", "level", "values")
    same = matching("cluster", "level", "values", "label")
    return same if same == matching("cluster", "label") and (same > _FEW_ROWS or same == len(new)) else 0


def given_history(fitted: Fitted, history: Any, frame: pd.DataFrame, levels: Ints | None = None) -> GivenVisits:
    """The predictor of the rows of `frame`. `levels` has their outcomes, if those came apart from it."""
    grouping = require_random_intercepts(fitted.description, "history=").grouping
    visits, old, outcomes = _read_visits(fitted, history, grouping)
    clusters = visits.clusters_of(_cluster_column(frame, grouping, "the rows to predict"))
    if clusters.size and (clusters < 0).all():
        warn(f"No row's {grouping} is in the history, so all get the average predictions.", DataWarning)
    if levels is None:
        with suppress(DataError):  # Predicting needs no valid outcome.
            levels = _levels(fitted, frame)
    if levels is not None:
        of_outcome = list(columns_of(fitted.description.outcome.source))
        new, old = (rows.drop(columns=of_outcome, errors="ignore") for rows in (frame, old))
        both = np.append(clusters, outcomes.clusters), np.append(levels, outcomes.levels)
        if count := _count_repeated(new, old, *both):
            raise DataError(
                f"The history holds {count} of the {len(frame)} rows to predict, outcomes included, so their "
                "predictions would be far too good. Keep only other visits in it. If these are other visits with the "
                "same values, add a column that tells them apart, such as the date, to both."
            )
    return GivenVisits(fitted, visits, clusters)


def rows_with_history(fitted: Fitted, new: Any, history: Any, which: str) -> tuple[GivenVisits, DesignRows, pd.Index]:
    """Like `rows_to_predict`, after the rows' predictor."""
    if new is None:
        raise ValueError(NO_ROWS)
    return given_history(fitted, history, fitted.reader.table(new)[0]), *rows_to_predict(fitted, new, which)
