"""Arithmetic, comparisons and indexing."""

from __future__ import annotations

import ast
import datetime
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats.data.labels import as_label, label_text
from mtclm_stats.formula.language.evaluation_log import MOST_ITEMS, EvaluationLog, Unlisted
from mtclm_stats.formula.language.missing import three_valued
from mtclm_stats.formula.language.operands import PerRow, is_constant, kind_of, rowwise, varying

OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: operator.pow, ast.MatMult: operator.matmul,
    ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.BitXor: operator.xor,
    ast.LShift: np.left_shift, ast.RShift: np.right_shift,
    ast.USub: operator.neg, ast.UAdd: operator.pos, ast.Invert: operator.invert, ast.Not: operator.not_,
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge, ast.Is: operator.is_, ast.IsNot: operator.is_not,
    ast.In: lambda item, items: item in items, ast.NotIn: lambda item, items: item not in items,
}  # fmt: skip

EQUALITIES = (operator.eq, operator.ne, np.equal, np.not_equal)
_ORDERINGS = (operator.lt, operator.le, operator.gt, operator.ge, np.less, np.less_equal, np.greater, np.greater_equal)
_POWERS = (operator.pow, np.power)
_OVERFLOWING = (operator.add, operator.sub, operator.mul, np.add, np.subtract, np.multiply, np.square, *_POWERS)
_DECIDED_BY = {operator.or_: True, np.logical_or: True, operator.and_: False, np.logical_and: False}


def require_elementwise(trace: EvaluationLog, *operands: Any) -> None:
    """Broadcasting must pair each row with itself, and stay small."""
    rows = [operand for operand in operands if isinstance(operand, PerRow)]
    constants = [operand for operand in operands if not isinstance(operand, PerRow)]
    if not is_constant(constants) or any(callable(c) or isinstance(c, dict | set) for c in constants):
        raise Unlisted
    shape = np.broadcast_shapes(*(np.shape(constant) for constant in constants))
    size = math.prod(shape)
    ndims = {operand.ndim for operand in rows if operand.rows.any() or operand.ndim > 1}
    if size > MOST_ITEMS or len(ndims) > 1 or (ndims == {1} and (size != 1 or len(shape) > 1)):
        raise Unlisted
    if ndims == {2}:
        if len(shape) > 2 or math.prod(shape[:-1]) != 1:
            raise Unlisted
        trace.afford(max(size, *(operand.width for operand in rows)))


def operate(trace: EvaluationLog, function: Callable[..., Any], *operands: Any, **options: Any) -> Any:
    """An operator or a ufunc."""
    if function is operator.add and all(isinstance(operand, list | tuple) for operand in operands):
        return type(operands[0])(item for operand in operands for item in operand)
    if function is operator.matmul:
        return _matrix_product(trace, *operands)
    require_elementwise(trace, *operands)
    operands = tuple(map(_as_pandas_time, operands))
    if function in EQUALITIES and not trace.converted:
        first, second = operands
        return rowwise(function, like(second, first), like(first, second), **options)
    if function in EQUALITIES or function in _ORDERINGS:
        return rowwise(function, *operands, **options)
    kinds = {kind_of(operand) for operand in operands if not isinstance(operand, PerRow) or operand.rows.any()}
    if function is operator.add and kinds in ({"U"}, {"S"}):
        return rowwise(function, *operands)
    if not kinds <= set("fiubMm"):
        raise Unlisted
    if function is operator.add and kinds == {"b"} and not is_constant(operands):
        trace.notes.add("+ between two conditions means 'or', as in pandas. To count them, write 1 * (a > 0) + (b > 0)")
    if function in _DECIDED_BY and kinds == {"b"} and all(isinstance(o, PerRow) and o.ndim == 1 for o in operands):
        return three_valued(*operands, _DECIDED_BY[function])  # type: ignore[call-arg]
    if kinds <= set("iub") and kinds != {"b"} and (function in _OVERFLOWING or function is np.reciprocal):
        return rowwise(_without_overflow, function, *operands, **options)
    if function is operator.pow and all(isinstance(operand, int) for operand in operands):
        return float(operands[0]) ** operands[1]
    return rowwise(function, *operands, **options)


def _without_overflow(function: Callable[..., Any], *operands: Any, **options: Any) -> Any:
    """Integer arithmetic, in floating point where integers would wrap around or truncate."""
    if any(isinstance(operand, list | tuple | range) for operand in operands) and function is operator.mul:
        raise Unlisted
    real = function(*(np.asarray(o, float) if isinstance(o, list | tuple | range) else o * 1.0 for o in operands))
    fractional = function is np.reciprocal or (function in _POWERS and np.any(np.asarray(operands[1]) < 0))
    if fractional or not np.all(np.abs(np.asarray(real)) < 2**62):
        return real
    return function(*operands, **options)


def _matrix_product(trace: EvaluationLog, left: Any, right: Any) -> Any:
    if not (isinstance(left, PerRow) and is_constant(right) and kind_of(right) in "fiub" and np.ndim(right) in (1, 2)):
        raise Unlisted
    if left.rows.any() and (left.ndim != 2 or kind_of(left) not in "fiub"):
        raise Unlisted
    trace.afford(math.prod(np.shape(right)[1:]))
    return rowwise(operator.matmul, left, right)


def _as_pandas_time(value: Any) -> Any:
    """Columns of dates are held as datetime64, which pandas will not compare with a `datetime.date`."""
    if isinstance(value, datetime.date):
        return pd.Timestamp(value)
    return pd.Timedelta(value) if isinstance(value, datetime.timedelta) else value


def like(column: Any, constant: Any) -> Any:
    """A constant, spelt as the column spells its labels: 0 finds "0" in text, and "a" finds b"a" in bytes."""
    if not isinstance(column, PerRow) or isinstance(constant, PerRow | bool):
        return constant
    kind = kind_of(column)
    if kind == "S" and isinstance(constant, str):
        return constant.encode()
    if kind == "U" and isinstance(constant, bytes | int | float | np.number) and not pd.isna(constant):
        return label_text(as_label(constant))
    if kind == "C" and isinstance(constant, bytes | pd.Interval) and constant not in column.data.dtype.categories:
        return as_label(constant)
    return _as_pandas_time(constant)


def subscript(trace: EvaluationLog, value: Any, index: Any) -> Any:
    if not isinstance(value, PerRow):
        return _item(value, index)
    if next(varying(index), None):
        raise Unlisted
    rows, *rest = index if isinstance(index, tuple) and index else (index,)
    if not (rows is Ellipsis or (isinstance(rows, slice) and rows == slice(None))):
        trace.dependent |= not isinstance(value.data, pd.DataFrame) and isinstance(rows, int | slice)
        if not (isinstance(value.data, pd.DataFrame) and isinstance(index, str | int)):
            raise Unlisted
    elif rest and value.rows.any():
        (columns,) = rest
        if value.ndim != (1 if columns is None else 2) or np.ndim(columns) > 1:
            raise Unlisted
        trace.afford(np.size(columns))
    return rowwise(operator.getitem, value, index)


def _item(table: Any, index: Any) -> Any:
    """An item of a constant, or each row's item of a constant vector."""
    if isinstance(index, PerRow):
        if not (isinstance(table, np.ndarray) and table.ndim == 1 and index.ndim == 1 and kind_of(index) in "if"):
            raise Unlisted
        return rowwise(operator.getitem, table, index)
    parts = index if isinstance(index, tuple) else (index,)
    simple = all(isinstance(part, slice) or part is Ellipsis or np.ndim(part) == 0 for part in parts)
    if not (is_constant(index) and simple and isinstance(table, list | tuple | dict | str | range | np.ndarray)):
        raise Unlisted
    return table[index]
