"""Warnings on how the data were collected: gaps or limits that predict the outcome, and limits that are misread."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.data.censoring import ABOVE, BELOW, MEASURED, Readings
from mtclm_stats.exceptions import DataWarning, listing, warn

_FALSE_ALARMS = 0.005  # The chance of a warning on data that deserve none.


def cases_by_level(levels: Ints, counts: Floats | None) -> Floats:
    """Levels by rows: how many individuals of that level the row stands for."""
    return (levels == np.unique(levels)[:, None]) * (1.0 if counts is None else counts)


def _goes_with_outcome(counts: Floats, totals: Floats, n_tests: int) -> Bools:
    """For each row of `counts`, which has a part of each level's total: the G-test that it is the same part of all."""
    from scipy.special import chdtrc, xlogy

    def fit(parts: Floats, whole: Floats) -> Floats:
        rest = np.maximum(whole - parts, 0.0)
        return np.asarray(xlogy(parts, parts) + xlogy(rest, rest) - xlogy(whole, whole))

    statistics = 2 * (fit(counts, totals).sum(axis=1) - fit(counts.sum(axis=1), totals.sum(axis=-1)))
    df = np.maximum(np.count_nonzero(totals, axis=-1) - 1, 1)
    return np.asarray(chdtrc(df, statistics.clip(min=0)) < _FALSE_ALARMS / n_tests)


def warn_of_telling_gaps(names: Sequence[str], counts: Floats, totals: Floats) -> None:
    """`counts` has each column's gaps by level. `totals` has its cases likewise, or has them once for all."""
    n_tests = int(counts.any(axis=1).sum())
    if n_tests and (telling := list(compress(names, _goes_with_outcome(counts, totals, n_tests)))):
        warn(
            f"Whether {listing(telling)} is missing predicts the outcome, so filling in one typical value biases the "
            "effects. Find out why the values are missing, and prefer multiple imputation with pool().",
            DataWarning,
        )


def _limits_go_with_outcome(readings: Readings, side: int, cases: Floats, n_columns: int) -> bool:
    """Each limit is tested against the others, and with all lower ones against the higher."""
    rows = (readings.sides == side) & ~np.isnan(readings.values)
    limits, codes = np.unique(readings.values[rows], return_inverse=True)
    if limits.size < 2:
        return False
    counts = np.column_stack([np.bincount(codes, of_level) for of_level in cases[:, rows]])
    parts = np.vstack([counts, counts.cumsum(axis=0)])
    return bool(_goes_with_outcome(parts, counts.sum(axis=0), len(parts) * n_columns).any())


def warn_of_batches(readings: Mapping[str, Readings], cases: Floats) -> None:
    if telling := [
        name
        for name, found in readings.items()
        if any(_limits_go_with_outcome(found, side, cases, len(readings)) for side in (BELOW, ABOVE))
    ]:
        warn(
            f"The limits of {listing(telling)} differ between rows, and which limit a row has predicts its outcome. "
            "That is the sign of a batch, with the levels assayed in different runs. All rows beyond a limit get one "
            "value, but the measured values may differ between runs too, and flatter the model. If instead one assay "
            "has two limits, of detection and of quantification, write the higher one for both.",
            DataWarning,
        )


def warn_of_stray_minimum(name: str, readings: Readings) -> None:
    """Marks without a limit take the smallest measured value, which may come from a rerun on a finer assay."""
    sides, values, _ = readings
    smallest = np.unique(values[(sides == MEASURED) & (values > 0)])[:24]
    if np.count_nonzero((sides == BELOW) & np.isnan(values)) >= 10 and smallest.size == 24:
        first_three, next_twenty = np.diff(np.log(smallest[[0, 3, -1]]))
        if first_three > 2 * next_twenty:
            warn(
                f"Column {name!r} has marks without a limit, which take its smallest value, {smallest[0]:.4g}. But "
                f"nearly all are at least {smallest[3]:.4g}. Give the assay's limit as censored(..., limit=).",
                DataWarning,
            )
