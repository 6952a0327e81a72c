"""What missing="impute" puts into gaps: each column's median, or its commonest label."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.core.large_matrix import column_chunks, spread_over_rows
from mtclm_stats.core.tile_sums import gap_counts
from mtclm_stats.data.invalid_values import raise_first
from mtclm_stats.data.labels import Label, distinct
from mtclm_stats.data.markers import Markers
from mtclm_stats.data.variables import Use, Variable
from mtclm_stats.design.leaks import cases_by_level, warn_of_telling_gaps
from mtclm_stats.design.training import Training
from mtclm_stats.exceptions import DataError, listing

THE_ARRAY = "the array"  # Its columns' gaps are counted together.


def medians(xt: Any, weights: Floats) -> Floats:
    """Of each row of `xt`, without its NaN. Whole weights act as repeated values, and a weight of 0 as none."""
    if not weights.all():
        xt, weights = xt[:, weights > 0], weights[weights > 0]
    if not weights.size:
        return np.full(len(xt), np.nan)
    if np.ptp(weights) == 0:
        xt = np.sort(xt)
        counts = weights.size - np.count_nonzero(np.isnan(xt), axis=1)[:, None]
        middle = np.take_along_axis(xt, np.hstack([(counts - 1) // 2, counts // 2]), axis=1)
    else:
        order = np.argsort(xt)
        xt = np.take_along_axis(xt, order, axis=1)
        below = np.cumsum(weights[order] * ~np.isnan(xt), axis=1)
        places = [(below < below[:, -1:] * (0.5 + slack)).sum(axis=1) for slack in (-1e-12, 1e-12)]
        middle = np.take_along_axis(xt, np.column_stack(places), axis=1)
    with np.errstate(invalid="ignore"):  # Infinite values are refused later.
        return np.asarray((middle.astype(float) / 2).sum(axis=1))


def typical_value(series: pd.Series, variable: Variable, weights: Floats, uses: Collection[Use]) -> Label | None:
    """None if no row with a weight has a value."""
    known = series.notna().to_numpy() & (weights > 0)
    if not known.any():
        return None
    if variable.numeric and Use.LEVELS not in uses and Use.LABELS not in uses:
        return float(medians(series[known].to_numpy(dtype=float)[None, :], weights[known])[0])
    codes, labels, values = distinct(series[known])
    totals = np.bincount(codes, weights[known])
    if variable.role != "factor" and Use.LEVELS not in uses:  # Dates, and numbers that may be codes, are not averaged.
        order = np.argsort(values)
        return labels[order[np.searchsorted(np.cumsum(totals[order]), totals.sum() / 2)]]
    return min((labels[k] for k in np.flatnonzero(totals == totals.max())), key=str)


def require_values(empty: Collection[str]) -> None:
    if len(empty):
        raise DataError(f"Column {listing(empty)} has no value in the rows used, so it has no median. Leave it out.")


def filled_markers(
    markers: Markers, training: Training, *, counts: bool
) -> tuple[Markers, dict[str, Label], dict[str, int]]:
    """The markers with their gaps filled as they are read, the medians, and the number of gaps.

    `counts` says that a weight is a number of cases.
    """
    array, kept = markers.array, training.rows.kept
    cases = cases_by_level(training.levels, training.weights if counts else None)
    spread = spread_over_rows(
        np.vstack([cases, np.ones(kept.size), training.weights]), markers.rows[kept], array.n_rows
    )
    weights, tallies = spread[-1], np.empty((len(spread), array.n_columns))

    def visit(columns: slice, found: Floats) -> None:
        tallies[:, columns] = found

    array.scan(partial(gap_counts, spread[:-1], weights), np.add, visit, per_column=len(tallies))
    *gaps_by_level, gaps, stored_weight = tallies
    n_gaps = int(gaps.sum())
    values = np.zeros(array.n_columns)  # A sparse column that stores clearly less than half has this median.
    for columns in column_chunks(np.flatnonzero(stored_weight > 0.49 * weights.sum()), array.n_rows):
        values[columns] = medians(array.gather(columns).T, weights)
    require_values(markers.names[np.isnan(values)].tolist())
    warn_of_telling_gaps(markers.names.tolist(), np.transpose(gaps_by_level), cases.sum(axis=1))
    fills: dict[str, Label] = dict(zip(markers.names.tolist(), values.tolist()))
    if not n_gaps:
        return markers, fills, {}
    markers = markers.with_fills(values)
    raise_first([markers.gaps(kept, training.rows.frame.index)[0].invalid])
    return markers, fills, {THE_ARRAY: n_gaps}
