"""The methods and attributes of a column that the interpreter knows, by their path: "clip", "dt.year".

Each rule takes the trace, the column and then the method's own arguments.
"""

from __future__ import annotations

import operator
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats.formula.language.evaluation_log import LONGEST_TEXT, EvaluationLog, Unlisted, require_simple_pattern
from mtclm_stats.formula.language.functions import Rule, require_column, require_flat, require_type, rounded, widened
from mtclm_stats.formula.language.missing import blanking, choose, fill, filling
from mtclm_stats.formula.language.operands import PerRow, is_missing_constant, kind_of, number_type, rowwise
from mtclm_stats.formula.language.operators import like, operate, require_elementwise

ACCESSORS = ("dt", "str", "cat")
DATE_FIELDS = (
    *("year", "month", "day", "hour", "minute", "second", "quarter", "dayofweek", "day_of_week", "weekday"),
    *("dayofyear", "day_of_year", "days_in_month", "is_leap_year", "is_month_start", "is_month_end", "days", "seconds"),
)
ATTRIBUTES = frozenset({*(f"dt.{name}" for name in DATE_FIELDS), "dt.date", "cat.codes", "codes", "values", "week"})
# pandas is retiring these spellings, which saved formulas may hold.
RENAMED = {"dt.dayofweek": "dt.day_of_week", "dt.weekday": "dt.day_of_week", "dt.dayofyear": "dt.day_of_year"}
_ENCODINGS = ("utf-8", "utf8", "ascii", "latin-1", "latin1", "iso-8859-1", "cp1252")


def _call(path: str, data: Any, /, *args: Any, **kwargs: Any) -> Any:
    return operator.attrgetter(path)(data)(*args, **kwargs)


def _simple(
    path: str, options: tuple[str, ...], trace: EvaluationLog, column: PerRow, /, *args: Any, **kwargs: Any
) -> Any:
    """A method whose arguments, named by `options`, are single constants."""
    if len(args) > len(options) or not kwargs.keys() <= set(options):
        raise Unlisted
    require_flat([*args, *kwargs.values()])
    return rowwise(partial(_call, path), column, *args, **kwargs)


def _arithmetic(function: Callable[..., Any], trace: EvaluationLog, column: PerRow, /, *others: Any) -> Any:
    return operate(trace, function, column, *others)


def _fillna(trace: EvaluationLog, column: PerRow, value: Any) -> Any:
    require_column(column)
    require_elementwise(trace, column, value)
    return fill(column, like(column, value))


def _where(keep: bool, trace: EvaluationLog, column: PerRow, cond: Any, other: Any = np.nan) -> Any:
    require_column(column)
    require_column(cond)
    require_elementwise(trace, column, other)
    if cond.rows.any() and kind_of(cond) != "b":
        raise TypeError("the condition must be boolean")
    holds = PerRow(np.asarray(cond.data, dtype=bool) == keep, cond.rows)
    return choose(holds, column, like(column, other), as_series=True)


def _clip(trace: EvaluationLog, column: PerRow, lower: Any = None, upper: Any = None) -> Any:
    require_elementwise(trace, column, lower, upper)
    return rowwise(partial(_call, "clip"), widened(column, lower, upper), lower, upper)


def _between(trace: EvaluationLog, column: PerRow, left: Any, right: Any, inclusive: str = "both") -> Any:
    require_elementwise(trace, column, left, right, inclusive)
    return rowwise(partial(_call, "between"), column, like(column, left), like(column, right), inclusive)


def _astype(trace: EvaluationLog, column: PerRow, dtype: Any) -> Any:
    require_type(dtype)
    # Categories are those of the rows at hand. So is the format in which floats and dates are written, or read.
    as_text = dtype in (str, "str", "string")
    as_time = isinstance(dtype, str) and "64[" in dtype
    if dtype == "category" or (as_text and kind_of(column) not in "Uib") or (as_time and kind_of(column) in "UO"):
        trace.proved = False
    if np.dtype(int) == dtype and kind_of(column) == "f" and not np.isfinite(np.asarray(column.data)).all():
        raise ValueError("an infinite or undefined value is no integer")
    return rowwise(partial(_call, "astype"), column, dtype)


def _respelt(column: PerRow, keys: Any) -> list[Any]:
    require_column(column)
    require_flat(keys)
    return [like(column, key) for key in keys]


def _looked_up(name: str, column: PerRow, table: Any) -> Any:
    """A table that lists NaN says what becomes of missing values."""
    caller = filling if any(map(is_missing_constant, table)) else rowwise
    return caller(partial(_call, name), column, table)


def _isin(trace: EvaluationLog, column: PerRow, values: Any) -> Any:
    trace.dependent |= isinstance(values, PerRow)
    return _looked_up("isin", column, _respelt(column, values))


def _map(trace: EvaluationLog, column: PerRow, arg: Any, na_action: Any = None) -> Any:
    if isinstance(arg, np.ufunc) and arg.nin == 1 and arg.signature is None:
        return operate(trace, arg, column)
    if any(arg is dtype for dtype in (str, int, float, bool)):
        return _astype(trace, column, arg)
    if type(arg) is not dict:
        raise Unlisted
    require_flat(list(arg.values()))
    table = dict(zip(_respelt(column, arg), arg.values()))
    if kind_of(column) == "C" and all(kind_of(value) in "fiub" for value in table.values()):
        column = rowwise(lambda data: pd.Series(data).astype(object), column)
    mapped = _looked_up("map", column, table)
    blanked = [key for key, value in table.items() if is_missing_constant(value)]
    return mapped.within(~column.mask(pd.Series(column.data).isin(blanked).to_numpy())) if blanked else mapped


def _replace(trace: EvaluationLog, column: PerRow, to_replace: Any, value: Any = ...) -> Any:
    if isinstance(to_replace, dict) and value is ...:
        old, new = list(to_replace), list(to_replace.values())
    else:
        old = list(to_replace) if isinstance(to_replace, list | tuple) else [to_replace]
        new = list(value) if isinstance(value, list | tuple) else [value] * len(old)
    require_flat(new)
    if len(old) != len(new) or len(old) > 500:
        raise Unlisted
    new = [np.nan if is_missing_constant(item) else item for item in new]
    table = dict(zip(_respelt(column, old), new))
    given = [item for item in new if item is not np.nan]
    if kind_of(column) == "C":
        order = [table.get(label, label) for label in column.data.dtype.categories] + given
        dtype = pd.CategoricalDtype(pd.Index(order).dropna().unique(), column.data.dtype.ordered)
        column = PerRow(pd.Series(column.data).astype(object), column.rows)
    else:
        dtype, column = number_type(column, *given), widened(column, *given)
    replaced = _looked_up("replace", column, table)
    undefined = column.mask(np.asarray(pd.isna(column.data)))
    replaced = replaced.within(blanking(replaced).rows | undefined)
    return replaced if dtype is None else PerRow(replaced.data.astype(dtype), replaced.rows)


def _recategorised(name: str, trace: EvaluationLog, column: PerRow, new_categories: Any, *, ordered: Any = None) -> Any:
    require_flat([new_categories] if pd.api.types.is_scalar(new_categories) else new_categories)
    require_flat([ordered, *(new_categories.values() if isinstance(new_categories, dict) else ())])
    options = {} if ordered is None else {"ordered": ordered}
    return rowwise(partial(_call, f"cat.{name}"), column, new_categories, **options)


def _search(
    name: str, trace: EvaluationLog, column: PerRow, pat: Any, *, case: bool = True, na: Any = None, regex: bool = True
) -> Any:
    """str.contains and its kin. With na=, they say what becomes of missing values."""
    require_flat([case, na, regex])
    options = {} if case else {"case": False}
    if name in ("startswith", "endswith"):
        require_flat(pat if isinstance(pat, tuple) else [pat])
    elif regex:
        require_simple_pattern(pat)
    else:
        require_flat([pat])
        options["regex"] = False
    found = rowwise(partial(_call, f"str.{name}"), column, pat, **options)
    return found if na is None else fill(found, na)


def _substitute(
    trace: EvaluationLog, column: PerRow, pat: Any, repl: Any, *, case: Any = None, regex: bool = False
) -> Any:
    require_flat([pat, repl, case, regex])
    if regex:
        require_simple_pattern(pat)

    def in_pieces(data: pd.Series) -> pd.Series:
        pieces = []
        for start in range(0, len(data), 500):  # Text can grow many times over, so it is measured as it comes.
            pieces.append(data.iloc[start : start + 500].str.replace(pat, repl, case=case, regex=regex).astype(object))
            trace.check_text(pieces[-1])
        return pd.concat(pieces)

    return rowwise(in_pieces, column)


def _extract(trace: EvaluationLog, column: PerRow, pat: Any, *, expand: bool = True) -> Any:
    require_simple_pattern(pat)
    require_flat([expand])
    trace.afford(pat.count("("))
    return rowwise(partial(_call, "str.extract"), column, pat, expand=expand)


def _split(trace: EvaluationLog, column: PerRow, pat: Any = None, *, n: int = -1) -> Any:
    require_flat([pat, n])
    if pat is not None and len(pat) > 1:
        require_simple_pattern(pat)
    trace.afford(LONGEST_TEXT)
    trace.cells += LONGEST_TEXT
    return rowwise(partial(_call, "str.split"), column, pat, n=n)


def _zfill(trace: EvaluationLog, column: PerRow, width: Any) -> Any:
    if not isinstance(width, int) or width > LONGEST_TEXT:
        raise Unlisted
    return rowwise(partial(_call, "str.zfill"), column, width)


def _decode(trace: EvaluationLog, column: PerRow, encoding: Any) -> Any:
    if not isinstance(encoding, str) or encoding.lower() not in _ENCODINGS:
        raise Unlisted
    return rowwise(partial(_call, "str.decode"), column, encoding)


def _strftime(trace: EvaluationLog, column: PerRow, date_format: Any) -> Any:
    if not isinstance(date_format, str) or len(date_format) > 40 or re.search(r"%[^a-zA-Z%]*\d", date_format):
        raise Unlisted
    return rowwise(partial(_call, "dt.strftime"), column, date_format)


_CATEGORY_CHANGES = ("add_categories", "set_categories", "reorder_categories", "rename_categories")
_WITHOUT_ARGUMENTS = (
    *("to_numpy", "copy", "dt.day_name", "dt.month_name", "dt.normalize", "dt.total_seconds", "dt.isocalendar"),
    *(f"str.{name}" for name in ("lower", "upper", "title", "capitalize", "casefold", "len")),
    *(f"str.{name}" for name in ("isdigit", "isnumeric", "isalpha", "isalnum", "islower", "isupper")),
)
_OPTIONS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(_WITHOUT_ARGUMENTS, ()),
    **dict.fromkeys(("dt.floor", "dt.ceil", "dt.round", "dt.to_period"), ("freq",)),
    **dict.fromkeys(("dt.tz_convert", "dt.tz_localize"), ("tz",)),
    **dict.fromkeys(("str.strip", "str.lstrip", "str.rstrip"), ("to_strip",)),
    "str.removeprefix": ("prefix",),
    "str.removesuffix": ("suffix",),
    "str.slice": ("start", "stop", "step"),
    "str.get": ("i",),
    "str.find": ("sub",),
}
_OPERATORS: dict[str, Any] = {
    name: getattr(operator, name)
    for name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "eq", "ne", "lt", "le", "gt", "ge")
} | {"div": operator.truediv, "abs": np.abs}

RULES: dict[str, Rule] = {
    **{path: partial(_simple, path, options) for path, options in _OPTIONS.items()},
    **{name: partial(_arithmetic, function) for name, function in _OPERATORS.items()},
    **{f"str.{name}": partial(_search, name) for name in ("contains", "match", "fullmatch", "startswith", "endswith")},
    **dict.fromkeys(("isna", "isnull"), lambda trace, column: filling(pd.isna, column)),
    **dict.fromkeys(("notna", "notnull"), lambda trace, column: filling(pd.notna, column)),
    **{f"cat.{name}": partial(_recategorised, name) for name in _CATEGORY_CHANGES},
    "fillna": _fillna,
    "combine_first": _fillna,
    "where": partial(_where, True),
    "mask": partial(_where, False),
    "clip": _clip,
    "between": _between,
    "round": rounded,
    "astype": _astype,
    "isin": _isin,
    "map": _map,
    "apply": lambda trace, column, func: _map(trace, column, func if callable(func) else None),
    "replace": _replace,
    "str.replace": _substitute,
    "str.extract": _extract,
    "str.split": _split,
    "str.zfill": _zfill,
    "str.decode": _decode,
    "dt.strftime": _strftime,
}
