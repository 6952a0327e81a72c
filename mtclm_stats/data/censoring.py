"""Laboratory values beyond a limit of detection: the marks that they carry, and the numbers that they count as.

A log-normal is fitted to the column, with each censored row at its own limit. All rows on one side then share one
value. With values of their own, they would carry the assay run, and so perhaps the outcome, into the model.
"""

from __future__ import annotations

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.active_set import cholesky
from mtclm_stats.core.minimise import minimise
from mtclm_stats.data.invalid_values import InvalidRows, bad_labels, raise_first
from mtclm_stats.data.labels import Label, as_number, factorize
from mtclm_stats.exceptions import DataError, DataWarning, listing, warn

BELOW, MEASURED, ABOVE = -1, 0, 1
_FAR = 2.0  # A factor between two limits.
# These match text in lower case, without spaces. What follows a mark is its limit, if it states one. ">LOD" is
# not among them: it often means detected, but too low to measure.
_LIMIT = r"(?:l\.?o\.?[dq]\.?|[mi]?dl|ql|(?:detection|quanti(?:fic|t)ation)?limit(?:of[a-z]+)?|range)"
_USUAL_MARKS = {
    BELOW: re.compile(
        rf"(?:<=?|=<|≤|below|under|lessthan)(?:the)?(?:l(?:ower)?)?{_LIMIT}|<=?|=<|≤|lessthan|oor<|n[./]?d\.?|bl{{0,2}}o?[dq]l?"
        r"(?![a-z])|(?:not|non-?|un)detect(?:ed|able)?"
    ),
    ABOVE: re.compile(
        rf"(?:>=?|=>|≥|above|over|greaterthan)(?:the)?(?:u(?:pper)?{_LIMIT}|range)|>=?|=>|≥|greaterthan|oor>|al?o?ql?(?![a-z])"
    ),
}


class Censoring(NamedTuple):
    """The arguments of censored(), and what it has learnt."""

    limit: float | None = None
    below: tuple[str, ...] = ()
    above: tuple[str, ...] = ()
    low: float | None = None  # What a row below a limit counts as. It is None if no log-normal fits the column.
    high: float | None = None
    limits: tuple[float, ...] = ()  # The least and the greatest limit in training: below, and then above.


class Readings(NamedTuple):
    """A column's cells."""

    sides: Ints
    values: Floats  # The measurement or the limit. NaN for a gap, and for a mark that states no limit.
    unread: list[InvalidRows]


def _squeezed(text: str) -> str:
    return "".join(unicodedata.normalize("NFKC", text).casefold().split())


def _without_mark(text: str, censoring: Censoring) -> tuple[int, str] | None:
    """The side of a text's mark, and the rest. The user's own marks come first, the longest of them first."""
    own = {
        _squeezed(mark): side for side, marks in ((BELOW, censoring.below), (ABOVE, censoring.above)) for mark in marks
    }
    for mark in sorted(own, key=len, reverse=True):
        if text.startswith(mark) or text.endswith(mark):
            return own[mark], text.removeprefix(mark) if text.startswith(mark) else text.removesuffix(mark)
    for side, pattern in _USUAL_MARKS.items():
        if found := pattern.match(text):
            return side, text[found.end() :]
    return None


def _read_cell(label: Label, censoring: Censoring) -> tuple[int, float] | None:
    if (number := as_number(label)) is not None:
        return MEASURED, number
    if (marked := _without_mark(_squeezed(str(label)), censoring)) is None:
        return None
    side, rest = marked
    if not rest:
        return side, np.nan
    stated = as_number(rest.strip("()[]").lstrip("<=" if side == BELOW else ">="))
    return (side, stated) if stated is not None and 0 < stated < np.inf else None


def _read_text(name: str, series: pd.Series, censoring: Censoring) -> Readings:
    codes, labels = factorize(series)
    cells = [_read_cell(label, censoring) for label in labels]

    def message(bad: list[Label]) -> str:
        return (
            f"censored() does not understand {listing(bad, 3)} in column {name!r}. It reads numbers, positive limits "
            "such as '<0.5' and '>1000', and marks such as 'ND', '<LOD' and 'BLQ'. Name your laboratory's own marks "
            "with below= and above=, set missing values to NaN, and remove units and commas."
        )

    unread = bad_labels(codes, labels, np.array([cell is None for cell in cells], dtype=bool), message)
    sides, values = np.array([cell or (MEASURED, np.nan) for cell in [*cells, None]]).T
    return Readings(sides[codes].astype(np.int64), values[codes], [unread])


def read_marks(name: str, series: pd.Series, censoring: Censoring) -> Readings:
    if series.dtype.kind in "fiu":
        values = series.to_numpy(np.float32 if series.dtype == np.float32 else float, na_value=np.nan)
        sides, unread = np.zeros(values.size, dtype=np.int64), list[InvalidRows]()
    else:
        sides, values, unread = _read_text(name, series, censoring)
    if censoring.limit is None:
        return Readings(sides, values.astype(float), unread)
    is_under = (sides == MEASURED) & (values <= censoring.limit)
    return Readings(np.where(is_under, BELOW, sides), np.where(is_under, censoring.limit, values.astype(float)), unread)


def read_censored(name: str, series: pd.Series, censoring: Censoring) -> tuple[pd.Series, list[InvalidRows]]:
    """The column as the model sees it."""
    sides, values, unread = read_marks(name, series, censoring)
    for side, least, greatest in zip((BELOW, ABOVE), censoring.limits[::2], censoring.limits[1::2]):
        if (far := values[(sides == side) & ((values < least / _FAR) | (values > greatest * _FAR))]).size:
            warn(
                f"In column {name!r}, {far.size} rows have a limit such as {far[0]:g}, far from the {least:.4g} of the "
                f"training rows. They still count as {censoring.low if side == BELOW else censoring.high:.4g}. If the "
                "assay or its units differ, give numbers for those rows.",
                DataWarning,
            )
    values = np.select([sides == BELOW, sides == ABOVE], np.array([censoring.low, censoring.high], float), values)

    def error(_: object) -> DataError:
        return DataError(
            f"Column {name!r} has values beyond a limit. Its training rows had none, and were not positive numbers "
            "that could tell what those count as. Set them to numbers or NaN."
        )

    return pd.Series(values), [*unread, InvalidRows((sides != MEASURED) & np.isnan(values), error)]


def _mills_ratio(z: Floats) -> Floats:
    """The normal density over the probability below z."""
    from scipy.special import log_ndtr

    return np.asarray(np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi))


def _censored_normal(y: Floats, sides: Ints, weights: Floats) -> tuple[float, float]:
    """The likeliest mean and standard deviation. The loss is convex in (a, b), where z = a y − b (Olsen 1978)."""
    from scipy.special import log_ndtr

    is_measured = sides == MEASURED
    rows = np.column_stack([y, -np.ones(y.size)]) * np.where(sides == ABOVE, -1.0, 1.0)[:, None]
    n_measured = weights[is_measured].sum()

    def loss(x: Floats) -> float:
        z = rows @ x
        return (
            weights @ np.where(is_measured, z**2 / 2, -log_ndtr(z)) - n_measured * np.log(x[0]) if x[0] > 0 else np.inf
        )

    def derivatives(x: Floats) -> tuple[Floats, Floats]:
        z = rows @ x
        ratio = _mills_ratio(z)
        gradient = (weights * np.where(is_measured, z, -ratio)) @ rows - [n_measured / x[0], 0.0]
        hessian = (rows.T * weights * np.where(is_measured, 1.0, ratio * (z + ratio))) @ rows
        return gradient, cholesky(hessian + np.diag([n_measured / x[0] ** 2, 0.0]))

    a, b = minimise(loss, derivatives, np.array([1.0, y.mean()]) / y.std(), 1e-16 * weights.sum()).x
    return b / a, 1 / a


def learn_censoring(name: str, readings: Readings, censoring: Censoring, weights: Floats) -> Censoring:
    """A row with a weight of 0 plays no part."""
    sides, values, unread = readings
    raise_first(unread, weights > 0)
    used = (weights > 0) & (np.isfinite(values) | (sides != MEASURED))
    sides, values, weights = sides[used], values[used], weights[used]
    measured = values[sides == MEASURED]
    fault = ""
    if np.unique(measured).size < 2:
        fault = "fewer than two different measured values. Leave it out, or make it a column of detected or not"
    elif measured.min() <= 0:
        fault = f"the value {measured.min():g}, which a log-normal cannot have. If that is below a limit, give limit="
    if fault and sides.any():
        raise DataError(f"censored() cannot fit column {name!r}, which has {fault}.")
    if fault:
        return censoring._replace(low=None, high=None)
    ends = {BELOW: censoring.limit or measured.min(), ABOVE: measured.max()}
    logs = np.log(np.where(np.isnan(values), np.where(sides == BELOW, ends[BELOW], ends[ABOVE]), values))
    mean, sd = _censored_normal(logs, sides, weights)

    substitutes, ranges = {}, []
    for side in BELOW, ABOVE:
        rows = sides == side
        limits, shares = (logs[rows], weights[rows]) if rows.any() else (np.log([ends[side]]), None)
        expected = mean + side * sd * _mills_ratio(side * (mean - limits) / sd)
        substitutes[side] = float(np.exp(np.average(expected, weights=shares)))
        ranges += [float(f"{np.exp(limit):.2g}") for limit in (limits.min(), limits.max())]  # One may be a row's value.
    return censoring._replace(low=substitutes[BELOW], high=substitutes[ABOVE], limits=tuple(ranges))
