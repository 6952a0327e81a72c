"""How a factor moves with one variable: not at all, smoothly, or by jumps.

Nothing here reads a formula's text. A factor is a function that is probed with numbers, so any spelling will do.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints

# Takes values of the variable, and for each the row that gives the other variables. Gives a row of numbers for each.
Probe = Callable[[Floats, Ints], Floats]

MOST_STEPS = 12  # With more, the steps are no longer reported one by one.
_DAY = 86_400.0
_LEAST_JUMP = 1e-4  # As a share of the factor's range.
_FIRST_STEP = 2.0**-14
_STRAIGHT = 1e-3  # The relative change in slope within a step, whose square is the error.
_ROUNDING = 2e-15
_PIECES = 8
_ZOOMS = 16
_FIRST_GAPS = 128


class Axis:
    """A number, date or duration as floats. Times are counted in seconds, and their effects are per day."""

    def __init__(self, known: pd.Series) -> None:
        self._dtype = known.dtype
        self._origin = known.min() if known.dtype.kind in "Mm" else None
        self.is_time = self._origin is not None
        self._is_single = known.dtype.kind == "f" and known.dtype.itemsize <= 4
        self.unit = _DAY if self.is_time else 1.0
        numbers = self.numbers(known)
        self.low, self.high = float(numbers.min()), float(numbers.max())
        width = self.high - self.low
        self.spread = width * float(np.std((numbers - self.low) / width)) if width else 1.0

    def numbers(self, values: pd.Series) -> Floats:
        if self._origin is None:
            return pd.to_numeric(values).to_numpy(dtype=float, na_value=np.nan)
        return (values.astype(self._dtype) - self._origin).dt.total_seconds().to_numpy(dtype=float)

    def points(self, values: pd.Series) -> Floats:
        """Where to probe, which is done in double precision: a float32 that prints as 5.7 stands for 5.7."""
        numbers = self.numbers(values)
        if not self._is_single:
            return numbers
        distinct, inverse = np.unique(numbers.astype(np.float32), return_inverse=True)
        decimal = distinct.astype(str).astype(float)
        inside = (distinct >= self.low) & (distinct <= self.high)
        return np.where(inside, decimal.clip(self.low, self.high), decimal)[inverse]

    def values(self, numbers: Floats) -> pd.Series:
        if self._origin is None:
            return pd.Series(numbers)
        return (pd.Series(pd.to_timedelta(np.round(numbers * 1e6), unit="us")) + self._origin).astype(self._dtype)

    def step(self, x: Floats, share: float) -> Floats:
        """About this share of the spread: a power of two that can be added to `x` without rounding."""
        least = np.fmax(4.0 * np.spacing(np.abs(x)), float(self.is_time))
        return 2.0 ** np.ceil(np.log2(np.maximum(least, share * self.spread)))


def _beside(probe: Probe, axis: Axis, x: Floats, rows: Ints, step: Floats) -> Floats:
    """Two sides by two distances by rows by columns: the factor one and two steps above `x`, then below it.

    Splines end with the data, so whatever lies beyond both the data and `x` is NaN.
    """
    points = x + np.array([[1.0, 2.0], [-1.0, -2.0]])[:, :, None] * step
    inside = np.clip(points, np.minimum(x, axis.low), np.maximum(x, axis.high))
    values = probe(inside.ravel(), np.tile(rows, 4)).reshape(2, 2, x.size, -1)
    return np.where((points == inside)[..., None], values, np.nan)


def has_values_between(probe: Probe, axis: Axis, x: Floats, rows: Ints) -> bool:
    """Whether the factor is defined beside the values `x`, unlike C(year) or a mapping."""
    return bool(np.isfinite(_beside(probe, axis, x, rows, axis.step(x, 1e-4))).any())


def is_flat(probe: Probe, axis: Axis, x: Floats, rows: Ints) -> bool:
    """Whether the factor is constant just beside every value `x`, on one side at least."""
    values = _beside(probe, axis, x, rows, axis.step(x, 1e-8))
    near, far = values[:, 0], values[:, 1]
    return bool(((near == far).any(axis=0) | np.isnan(far).all(axis=0)).all())


def slopes(probe: Probe, axis: Axis, x: Floats, size: Floats) -> Floats:
    """The factor's derivative in each row, at its `x`; NaN if it has none. `size` is each column's range.

    Each side gets a second-order difference, with a step that shrinks until the factor is nearly straight there. At
    a kink the two sides are averaged, and at a jump only the unbroken side counts.
    """
    center = probe(x, np.arange(x.size))
    found = np.full(center.shape, np.nan)
    rows = np.flatnonzero(np.isfinite(x) & np.isfinite(center).all(axis=1))
    for shrinkings in range(10):
        if not rows.size:
            break
        step = axis.step(x[rows], _FIRST_STEP / 32.0**shrinkings)
        values = _beside(probe, axis, x[rows], rows, step)
        first = values[:, 0] - center[rows]
        second = values[:, 1] - values[:, 0]
        signed = np.array([1.0, -1.0])[:, None, None] * step[:, None]
        usual = size * step[:, None] / (axis.high - axis.low)
        rounding = _ROUNDING * np.abs(center[rows])
        unbroken = np.abs(second - first) <= _STRAIGHT * (np.abs(first) + usual) + rounding
        slope = _mean_where(unbroken, (3 * first - second) / (2 * signed))
        # A value on its own, as 0 is in x == 0, has a jump on each side that it has.
        beyond_jump = _mean_where(np.abs(first) > 100 * np.abs(second), second / signed)
        slope = np.where(np.isnan(slope), beyond_jump, slope)
        found[rows] = np.where(np.isnan(found[rows]), slope, found[rows])
        rows = rows[np.isnan(found[rows]).any(axis=1)]
    return found


def _mean_where(valid: Bools, values: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.where(valid, values, 0.0).sum(axis=0) / valid.sum(axis=0)


def jumps(probe: Probe, axis: Axis, observed: Floats, rows: Ints, size: Floats) -> Ints:
    """Each k for which the factor jumps between the sorted values `observed[k]` and `observed[k + 1]`.

    If there are more than `MOST_STEPS`, they are only placed roughly.
    """
    edges = np.unique(np.linspace(0, observed.size - 1, _FIRST_GAPS + 1).round().astype(np.int64))
    starts = edges[:-1]
    stops = edges[1:]
    while True:
        broken = _holds_jump(probe, axis, observed[starts], observed[stops], rows, size)
        starts, stops = starts[broken], stops[broken]
        if starts.size > MOST_STEPS or (stops - starts == 1).all():
            return starts
        finer = np.linspace(starts, stops, 2 * _PIECES + 1, axis=1).round().astype(np.int64)
        distinct = finer[:, 1:] > finer[:, :-1]
        starts = finer[:, :-1][distinct]
        stops = finer[:, 1:][distinct]


def _holds_jump(probe: Probe, axis: Axis, low: Floats, high: Floats, rows: Ints, size: Floats) -> Bools:
    """Zoom in on the piece of each gap whose rise is least like the others'. Only a jump keeps its excess."""
    broken = np.zeros(low.size, dtype=bool)
    gaps = np.tile(np.arange(low.size), rows.size)
    rows = np.repeat(rows, low.size)
    low = low[gaps]
    high = high[gaps]
    least = _LEAST_JUMP * np.where(size > 0, size, np.inf)
    for _ in range(_ZOOMS):
        if not gaps.size:
            break
        points = np.linspace(low, high, _PIECES + 1, axis=1)
        values = probe(points.ravel(), np.repeat(rows, _PIECES + 1)).reshape(*points.shape, -1)
        rises = np.nan_to_num(np.diff(values, axis=1))
        excess = (np.abs(rises - np.median(rises, axis=1, keepdims=True)) / least).max(axis=2)
        suspect = np.flatnonzero(excess.max(axis=1) > 1)
        worst = excess[suspect].argmax(axis=1)
        gaps = gaps[suspect]
        rows = rows[suspect]
        low = points[suspect, worst]
        high = points[suspect, worst + 1]
        wide = high - low > axis.step(low, 0.0)
        broken[gaps[~wide]] = True
        gaps, rows, low, high = gaps[wide], rows[wide], low[wide], high[wide]
    broken[gaps] = True
    return broken
