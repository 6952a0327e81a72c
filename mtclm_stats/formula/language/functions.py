"""The functions of NumPy, pandas, patsy and Python that the interpreter knows.

Each rule takes the trace and then the function's own arguments. Its signature is the list of what is allowed.
"""

from __future__ import annotations

import builtins
import datetime
import math
import operator
from collections.abc import Callable, Sized
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from mtclm_stats.formula.language.evaluation_log import MOST_ITEMS, EvaluationLog, Unlisted
from mtclm_stats.formula.language.missing import blanking, choose, filling
from mtclm_stats.formula.language.operands import Labelled, PerRow, is_constant, kind_of, nowhere, number_type, rowwise
from mtclm_stats.formula.language.operators import like, operate, require_elementwise
from mtclm_stats.limits import MAX_FACTOR_LEVELS

Rule = Callable[..., Any]

TYPES = (bool, int, float, str, np.bool_, np.int8, np.int16, np.int32, np.int64, np.float32, np.float64)
TYPE_NAMES = (
    *("bool", "int", "int8", "int16", "int32", "int64", "uint8", "float", "float32", "float64", "str", "string"),
    *("boolean", "Int8", "Int16", "Int32", "Int64", "Float32", "Float64", "category"),
    *(f"{kind}64[{unit}]" for kind in ("datetime", "timedelta") for unit in ("s", "ms", "us", "ns")),
)


def require_constant(*values: Any) -> None:
    if not is_constant(values) or any(callable(value) for value in values):
        raise Unlisted


def require_column(value: Any) -> None:
    if not isinstance(value, PerRow) or value.ndim != 1:
        raise Unlisted


def require_flat(values: Any) -> None:
    """A constant collection of single values."""
    if not isinstance(values, list | tuple | set | frozenset | dict | range | np.ndarray):
        raise Unlisted
    if not all(pd.api.types.is_scalar(value) for value in values):
        raise Unlisted


def require_type(dtype: Any) -> None:
    if not (dtype in TYPE_NAMES if isinstance(dtype, str) else any(dtype is known for known in TYPES)):
        raise Unlisted


def ufunc(function: np.ufunc, trace: EvaluationLog, *operands: Any, dtype: Any = None) -> Any:
    if len(operands) != function.nin:
        advice = " For another base, use np.log2(x), np.log10(x) or np.log(x) / np.log(base)."
        raise TypeError(f"it takes {function.nin} arguments{'.' + advice if function is np.log else ''}")
    if dtype is not None:
        require_type(dtype)
        return operate(trace, function, *operands, dtype=dtype)
    if function in (np.isnan, np.isnat, np.isfinite, np.fmax, np.fmin):
        require_elementwise(trace, *operands)
        return filling(function, *operands)
    return operate(trace, function, *operands)


def where(trace: EvaluationLog, condition: Any, first: Any, second: Any, /) -> Any:
    require_elementwise(trace, condition, first, second)
    if isinstance(condition, PerRow) and all(o.ndim == 1 for o in (condition, first, second) if isinstance(o, PerRow)):
        return choose(condition, first, second, as_series=False)
    return rowwise(np.where, condition, first, second)


def _select(trace: EvaluationLog, condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    if not all(isinstance(items, list | tuple) for items in (condlist, choicelist)) or len(condlist) != len(choicelist):
        raise Unlisted
    result = default
    for condition, choice in reversed(list(zip(condlist, choicelist))):
        result = where(trace, condition, choice, result)
        trace.account(result)
    return result


def _clip(
    trace: EvaluationLog, a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None
) -> Any:
    low, high = (min if a_min is None else a_min), (max if a_max is None else a_max)
    require_elementwise(trace, a, low, high)
    return rowwise(np.clip, widened(a, low, high), low, high)


def widened(column: Any, *others: Any) -> Any:
    """A column of numbers in a type that holds the others too."""
    dtype = number_type(column, *others) if isinstance(column, PerRow) else None
    return column if dtype is None else PerRow(column.data.astype(dtype), column.rows)


def rounded(trace: EvaluationLog, a: Any, decimals: Any = 0) -> Any:
    require_elementwise(trace, a)
    if not isinstance(decimals, int | np.integer) or abs(int(decimals)) > 300:
        raise Unlisted
    return rowwise(np.round, a, decimals)


def is_in(
    trace: EvaluationLog, element: Any, test_elements: Any, assume_unique: bool = False, invert: bool = False
) -> Any:
    require_elementwise(trace, element)
    require_constant(invert)
    items = [test_elements] if pd.api.types.is_scalar(test_elements) else test_elements
    if isinstance(items, PerRow):
        trace.dependent = True
    require_flat(items)
    if not isinstance(element, PerRow) or element.ndim > 1 or kind_of(element) not in "USC" or trace.converted:
        return rowwise(partial(np.isin, test_elements=list(items), invert=invert), element)
    labels = [like(element, item) for item in items]
    return rowwise(lambda data: pd.Series(data).isin(labels).to_numpy() != invert, element)


def _digitize(trace: EvaluationLog, x: Any, bins: Any, right: bool = False) -> Any:
    require_elementwise(trace, x)
    require_flat(bins)
    require_constant(right)
    return rowwise(np.digitize, x, bins, right)


def _interp(trace: EvaluationLog, x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    require_elementwise(trace, x)
    require_constant(xp, fp, left, right)
    return rowwise(np.interp, x, xp, fp, left, right)


def _column_stack(trace: EvaluationLog, columns: Any, /) -> Any:
    if not isinstance(columns, list | tuple) or not all(isinstance(column, PerRow) for column in columns):
        raise Unlisted
    if not all(kind_of(column) in "fiub" for column in columns):
        raise Unlisted
    trace.afford(sum(column.width for column in columns))
    return rowwise(np.column_stack, columns)


def _nan_to_num(trace: EvaluationLog, x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    require_elementwise(trace, x)
    require_flat([nan, posinf, neginf])
    return filling(np.nan_to_num, x, nan=nan, posinf=posinf, neginf=neginf)


def _presence(function: Callable[..., Any], trace: EvaluationLog, obj: Any) -> Any:
    require_elementwise(trace, obj)
    return filling(function, obj)


def _array(trace: EvaluationLog, values: Any, /, dtype: Any = None) -> Any:
    require_elementwise(trace, values)
    if dtype is not None:
        require_type(dtype)
        trace.proved &= is_constant(values) or dtype not in (str, "str")
    return rowwise(np.asarray, values, dtype=dtype)


def _steps(function: Callable[..., Any], trace: EvaluationLog, *limits: Any) -> Any:
    """range and np.arange."""
    require_flat(limits)
    start, stop, step = (0, limits[0], 1) if len(limits) == 1 else (*limits, 1)[:3]
    if len(limits) > 3 or not all(kind_of(n) in "fi" for n in limits) or not (stop - start) / step <= MOST_ITEMS:
        raise Unlisted
    return function(*limits)


def _linspace(trace: EvaluationLog, start: Any, stop: Any, num: Any = 50) -> Any:
    require_flat([start, stop, num])
    if num > MOST_ITEMS:
        raise Unlisted
    return np.linspace(start, stop, num)


def _cut(
    trace: EvaluationLog,
    x: Any,
    bins: Any,
    right: bool = True,
    labels: Any = None,
    *,
    precision: int = 3,
    include_lowest: bool = False,
    duplicates: str = "raise",
    ordered: bool = True,
) -> Any:
    require_column(x)
    if not is_constant(bins) or np.ndim(bins) == 0:
        trace.dependent = True  # So many bins over the range of the rows at hand.
        raise Unlisted
    require_flat(bins)
    require_flat([right, precision, include_lowest, duplicates, ordered])
    if labels is not None and labels is not False:
        require_flat(labels)
    if len(bins) > 2_001 or not 0 <= precision <= 20:
        raise Unlisted
    options = {"precision": precision, "include_lowest": include_lowest, "duplicates": duplicates, "ordered": ordered}
    return rowwise(pd.cut, x, bins, right, labels, **options)


def _categorical(trace: EvaluationLog, values: Any, categories: Any = None, ordered: Any = None) -> Any:
    require_column(values)
    require_constant(ordered)
    if categories is None:
        trace.proved = False  # The categories are those of the rows at hand, which their codes would show.
        return rowwise(pd.Categorical, values, None, ordered)
    require_flat(categories)
    return rowwise(lambda data: pd.Categorical(data, ordered=ordered).set_categories(categories), values)


def _parsing(
    function: Callable[..., Any], trace: EvaluationLog, arg: Any, errors: str = "raise", **options: Any
) -> Any:
    """pd.to_numeric, pd.to_datetime and pd.to_timedelta."""
    require_flat([errors, *options.values()])
    if errors not in ("raise", "coerce") or not options.keys() <= {"format", "unit", "origin", "utc", "dayfirst"}:
        raise Unlisted
    if not is_constant(arg):
        require_column(arg)
        if function is pd.to_datetime and kind_of(arg) in "UOC" and options.get("format") is None:
            # pandas would guess the format from the first row. Only year-month-day needs no guess.
            if errors == "coerce" or options.get("dayfirst"):
                raise ValueError("give the dates' format, as in format='%d/%m/%Y'")
            options["format"] = "ISO8601"
    parsed = rowwise(function, arg, errors=errors, **options)
    return blanking(parsed) if errors == "coerce" else parsed


def _labelled(trace: EvaluationLog, data: Any, contrast: Any = None, levels: Any = None) -> Any:
    if not isinstance(data, PerRow):
        raise Unlisted
    if isinstance(levels, PerRow):
        levels = levels.data
    if isinstance(levels, Sized) and len(levels) > MAX_FACTOR_LEVELS:
        raise ValueError(f"it lists {len(levels):,} levels; the limit is {MAX_FACTOR_LEVELS:,}")
    inner = data.data if isinstance(data.data, Labelled) else Labelled(data.data)
    contrast, levels = (inner.contrast if contrast is None else contrast), (inner.levels if levels is None else levels)
    return PerRow(Labelled(inner.data, contrast, levels), data.rows) if data.rows.any() else nowhere(data.rows.size)


def _of_constants(function: Callable[..., Any], trace: EvaluationLog, /, *args: Any, **kwargs: Any) -> Any:
    require_constant(*args, *kwargs.values())
    return function(*args, **kwargs)


def _scalar(function: Callable[..., Any], trace: EvaluationLog, /, *args: Any, **kwargs: Any) -> Any:
    require_flat([*args, *kwargs.values()])
    value = function(*args, **kwargs)
    return float(value) if isinstance(value, int) and abs(value) >= 2**63 else value


def _cast(function: Callable[..., Any], trace: EvaluationLog, value: Any, /) -> Any:
    require_elementwise(trace, value)
    return rowwise(function, value)


_CONTRASTS = (getattr(patsy.builtins, name) for name in ("Treatment", "Sum", "Poly", "Helmert", "Diff"))
_SCALARS = (bool, int, float, str, pd.Timestamp, pd.Timedelta, np.datetime64, np.timedelta64, math.log, math.sqrt)


def censored(x: Any, limit: Any = None, below: Any = (), above: Any = ()) -> Any:
    """Its column has become numbers before any formula sees it, by `data.censoring`."""
    return x


RULES: dict[Any, Rule] = {
    **{function: partial(_of_constants, function) for function in (*_CONTRASTS, patsy.ContrastMatrix, list, tuple)},
    **{function: partial(_scalar, function) for function in _SCALARS},
    **{function: partial(_scalar, function) for function in (datetime.date, datetime.datetime, datetime.timedelta)},
    **{function: partial(_cast, function) for function in (*TYPES[4:], np.sinc)},
    **{function: partial(_parsing, function) for function in (pd.to_numeric, pd.to_datetime, pd.to_timedelta)},
    **{function: partial(_presence, function) for function in (pd.isna, pd.notna)},
    **{function: partial(_steps, function) for function in (range, np.arange)},
    patsy.builtins.I: lambda trace, value, /: value,
    censored: lambda trace, *args, **kwargs: censored(*args, **kwargs),
    patsy.builtins.C: _labelled,
    builtins.abs: lambda trace, value, /: operate(trace, np.abs, value),
    builtins.pow: lambda trace, base, exponent, /: operate(trace, operator.pow, base, exponent),
    builtins.round: rounded,
    np.round: rounded,
    np.around: rounded,
    np.where: where,
    np.select: _select,
    np.clip: _clip,
    np.isin: is_in,
    np.digitize: _digitize,
    np.interp: _interp,
    np.column_stack: _column_stack,
    np.nan_to_num: _nan_to_num,
    np.array: _array,
    np.asarray: _array,
    np.linspace: _linspace,
    pd.cut: _cut,
    pd.Categorical: _categorical,
}
