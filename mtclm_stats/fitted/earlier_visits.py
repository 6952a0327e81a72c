"""Reading `history=`: rows with outcomes, which tell the random intercepts of their clusters."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Ints
from mtclm_stats.data.frames import aligned
from mtclm_stats.data.labels import warn_of_alike_labels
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
_FEW_ROWS = 3  # So many may agree in their index labels by chance.
_LIKE_ONLY_VISIT = 0.9  # A bound on the chance that a visit repeats a patient's only earlier one.
_SURE = 1e-4
_MOST_COLUMNS = 100


def _cluster_column(fitted: Fitted, frame: pd.DataFrame, grouping: str, where: str) -> pd.Series:
    if grouping not in frame.columns:
        remedy = (
            "Add it." if fitted.description.design.formula else "Pass a DataFrame that has it beside the exog_names."
        )
        raise DataError(f"history= needs the column {grouping!r} in {where}, to tell whose rows are whose. {remedy}")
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
    codes, labels = cluster_codes(_cluster_column(fitted, frame, grouping, "the history"))
    if (levels := _levels(fitted, frame)) is None:
        raise DataError(f"The history needs its rows' outcomes. Include {outcome.name!r}.")
    if (unfitted := np.setdiff1d(levels, [-1, *outcome.observed, len(outcome.labels)])).size:
        raise DataError(
            f"The history has the level {listing(outcome.labels[k] for k in unfitted)}, which no training row had. "
            "Merge it with a neighbour, or drop those rows."
        )
    column = description.setup.weights_column
    weights = read_weights(column, frame, by_label) if column in frame.columns else np.ones(len(frame))
    if description.setup.weighted and column not in frame.columns:
        remedy = "Repeat a row that stands for several" if column is None else f"Add the column {column!r}"
        warn(f"The fit has weights, but each row of the history counts once. {remedy}.", DataWarning)
    known = (levels >= 0) & (weights > 0) & (codes < len(labels))
    needed = description.seen_by(levels) & known[:, None]
    rows = new_rows(fitted, fitted.reader, frame, needed, markers)
    if lacking := np.count_nonzero((weights > 0) & (~known | (needed & ~rows.complete).any(axis=1))):
        warn(
            f"{lacking} of the history's {len(frame)} rows have missing values. They are left out, unless they lack "
            "only a column of some other task.",
            DataWarning,
        )
    kept = np.flatnonzero(known & (needed & rows.complete).any(axis=1))
    present, clusters = np.unique(codes[kept], return_inverse=True)
    read = ClusteredRows(levels[kept], weights[kept], clusters, rows.complete[kept])
    among_fitted = read._replace(levels=np.searchsorted(outcome.observed, read.levels))
    return Visits(description, rows.take(kept), among_fitted, [labels[k] for k in present]), frame.iloc[kept], read


def _telling_values(new: pd.DataFrame, old: pd.DataFrame, old_clusters: Ints) -> pd.Series:
    """For the new rows and then the old: a hash of the shared columns that can tell a patient's visits apart.

    Those are the numbers and dates that vary in the history, to five digits, and any text that varies in a patient.
    """
    new, old = (rows.loc[:, ~rows.columns.duplicated()] for rows in (new, old))
    telling = pd.DataFrame({"": np.zeros(len(new) + len(old))})
    for name in new.columns.intersection(old.columns)[:_MOST_COLUMNS]:
        values = pd.concat([new[name], old[name]], ignore_index=True)
        is_text = values.dtype.kind not in "fiuMm"
        values = values.astype(float).map("{:.5g}".format) if values.dtype.kind == "f" else values.astype(str)
        if (values[len(new) :].groupby(old_clusters * is_text).nunique() > 1).any():
            telling[name] = values
    return pd.util.hash_pandas_object(telling, index=False)


def _count_repeated(mine: pd.DataFrame, theirs: pd.DataFrame) -> int:
    """How many of the new rows are recognisably among the old: 0, unless more match than chance explains.

    Both have a cluster, a hash of the values and an index label, and perhaps an outcome's level.
    """
    from scipy.special import bdtrc

    keys = mine.columns.drop("label").tolist()

    def matching(keys: list[str]) -> int:
        return len(mine.merge(theirs[keys].drop_duplicates()))

    revisits, twins = theirs.duplicated("cluster", keep=False).sum(), theirs.duplicated(keys, keep=False).sum()
    are_distinct = revisits and not twins
    by_label = matching([*keys, "label"])
    if by_label == matching(["cluster", "label"]) > 0 and (are_distinct or by_label > _FEW_ROWS):
        return by_label
    # A new visit is like an old one about as often as an old one is like another.
    chance = min(2 * (twins + 1) / revisits, 1.0) if revisits else _LIKE_ONLY_VISIT
    by_value = matching(keys)
    is_most = are_distinct and 2 * by_value > len(mine)
    return by_value if is_most or bdtrc(by_value - 1, len(mine), chance) < _SURE else 0


def _refuse_repeated(mine: pd.DataFrame, theirs: pd.DataFrame) -> None:
    """Without outcomes the new rows may be hypothetical ones at a past visit's values, so that is only a warning."""
    if doubled := theirs.duplicated().sum():
        warn(f"{doubled} rows of the history are there twice, and count twice. Drop the duplicates.", DataWarning)
    if count := _count_repeated(mine[mine["cluster"] >= 0], theirs[mine.columns]):
        message = (
            f"The history holds {count} of the {len(mine)} rows to predict, with their outcomes, so their predictions "
            "are far too good. Keep only other visits in it. If these are other visits with the same values, add a "
            "column that tells them apart, such as the date, to both."
        )
        if "level" in mine:
            raise DataError(message)
        warn(message, DataWarning)


def given_history(fitted: Fitted, history: Any, frame: pd.DataFrame, levels: Ints | None = None) -> GivenVisits:
    """The predictor of the rows of `frame`. `levels` has their outcomes, if those came apart from it."""
    grouping = require_random_intercepts(fitted.description, "history=").grouping
    visits, old, outcomes = _read_visits(fitted, history, grouping)
    labels = _cluster_column(fitted, frame, grouping, "the rows to predict")
    clusters = visits.clusters_of(labels)
    if clusters.size and (clusters < 0).all():
        warn(f"No row's {grouping} is in the history, so all get the average predictions.", DataWarning)
    elif (clusters < 0).any():
        texts = [label for label in (*visits.labels, *labels[clusters < 0].unique()) if isinstance(label, str)]
        warn_of_alike_labels(grouping, texts, "groups")
    if levels is None:
        with suppress(DataError):  # Predicting needs no valid outcome.
            levels = _levels(fitted, frame)
    of_outcome = list(columns_of(fitted.description.outcome.source))
    values = _telling_values(frame.drop(columns=of_outcome, errors="ignore"), old, outcomes.clusters).to_numpy()
    mine = pd.DataFrame({"cluster": clusters, "values": values[: len(frame)], "label": list(map(str, frame.index))})
    theirs = pd.DataFrame({"cluster": outcomes.clusters, "values": values[len(frame) :], "level": outcomes.levels})
    theirs["label"] = pd.Series(list(map(str, old.index)), dtype=mine["label"].dtype)
    _refuse_repeated(mine if levels is None or (levels < 0).all() else mine.assign(level=levels), theirs)
    return GivenVisits(fitted, visits, clusters)


def rows_with_history(fitted: Fitted, new: Any, history: Any, which: str) -> tuple[GivenVisits, DesignRows, pd.Index]:
    """Like `rows_to_predict`, after the rows' predictor."""
    if new is None:
        raise ValueError(NO_ROWS)
    return given_history(fitted, history, fitted.reader.table(new)[0]), *rows_to_predict(fitted, new, which)
