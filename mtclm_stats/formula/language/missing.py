"""The operations that can give a value where an argument has none. All others leave such a row missing."""

from __future__ import annotations

import functools
from collections.abc import Callable
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats.formula.language.operands import (
    PerRow,
    common_rows,
    is_constant,
    is_missing_constant,
    kind_of,
    nowhere,
    number_type,
    substitute,
    tidy,
)

# Code that uses one of these names has thought of missing values.
FILLING = frozenset({
    "fillna", "isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite", "nan_to_num", "combine_first",
    "fmax", "fmin", "ffill", "bfill", "interpolate", "nansum", "nanmean", "nanmedian", "nanmax", "nanmin",
})  # fmt: skip


def fills_missing(function: Any) -> bool:
    """Whether a function outside the vocabulary should see missing values. ``x > 5`` would hide them as False."""
    while isinstance(function, functools.partial):
        function = function.func
    code = getattr(function, "__code__", None)
    if str(getattr(function, "__module__", "")).startswith(("numpy", "pandas", "scipy")) or code is None:
        return getattr(function, "__name__", None) in FILLING
    return _names_filling(code)


def _names_filling(code: CodeType) -> bool:
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return not FILLING.isdisjoint(code.co_names) or any(map(_names_filling, inner))


def filling(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call a function that deals with missing values itself. A row stays missing if it gives NaN for it."""
    if is_constant([args, kwargs]):
        return function(*args, **kwargs)
    complete = common_rows(args, kwargs)
    args, kwargs = substitute((args, kwargs), PerRow.with_holes)
    return without_holes(function(*args, **kwargs), complete)


def without_holes(data: Any, complete: Any) -> PerRow:
    """Data on all rows as a value. NaN is missing outside the `complete` rows, and undefined inside them."""
    empty = np.asarray(pd.isna(getattr(data, "data", data) if hasattr(data, "contrast") else data))
    value = PerRow(data, np.ones(complete.size, dtype=bool))
    value = value.within(complete | ~empty.reshape(complete.size, -1).any(axis=1))
    return PerRow(tidy(value.data), value.rows)


def blanking(value: Any) -> Any:
    """For operations that set values to NaN on purpose: those rows are missing."""
    if not isinstance(value, PerRow) or value.ndim > 1:
        return value
    value = value.within(value.mask(~np.asarray(pd.isna(value.data))))
    return PerRow(tidy(value.data), value.rows)


def choose(condition: PerRow, first: Any, second: Any, *, as_series: bool) -> PerRow:
    """`first` where the condition holds, else `second`. A row needs only the one that it takes."""
    n_rows = condition.rows.size
    holds = condition.mask(np.asarray(condition.data, dtype=bool))
    rows = condition.rows & np.where(holds, _has_value(first), _has_value(second))
    if _is_void(first) and _is_void(second):
        return nowhere(n_rows)
    if _is_void(first):
        first = second
    if _is_void(second):
        second = first
    numbers = number_type(first, second) is not None
    first, second = substitute((first, second), PerRow.padded)
    if not as_series:
        data = np.where(holds, first, second)
    elif numbers:
        data = pd.Series(np.where(holds, first, second))
    else:
        series = pd.Series(first, index=pd.RangeIndex(n_rows))
        if kind_of(series) == "C":
            new = pd.Series(second, index=series.index, dtype=object)[rows & ~holds].dropna().unique()
            series = series.cat.add_categories([label for label in new if label not in series.cat.categories])
            second = pd.Series(second, index=series.index, dtype=object).where(rows & ~holds)
        data = series.where(holds | ~rows, second)
    return PerRow(tidy(PerRow(data, np.ones(n_rows, dtype=bool)).on(rows)), rows)


def _has_value(operand: Any) -> Any:
    return operand.rows if isinstance(operand, PerRow) else not is_missing_constant(operand)


def _is_void(operand: Any) -> bool:
    return operand.void if isinstance(operand, PerRow) else is_missing_constant(operand)


def fill(value: PerRow, filler: Any) -> PerRow:
    everywhere = np.ones(value.rows.size, dtype=bool)
    present = PerRow(value.mask(~np.asarray(pd.isna(value.data))), everywhere)
    filled = choose(present, value, filler, as_series=True)
    # Where the filler is missing too, an undefined value must not pass for a missing one.
    if (value.rows & ~filled.rows).any():
        return without_holes(filled.with_holes(), value.rows)
    return filled


def three_valued(left: PerRow, right: PerRow, decisive: bool) -> PerRow:
    """``|`` (decided by True) or ``&`` (decided by False), as in R: one decisive operand is enough."""
    first, second = (operand.mask(np.asarray(operand.data) == decisive) for operand in (left, right))
    rows = first | second | (left.rows & right.rows)
    return PerRow(pd.Series((first | second)[rows] == decisive), rows)
