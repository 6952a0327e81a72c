"""Code that the interpreter does not know: a user's function, another method, a lambda. Python runs it."""

from __future__ import annotations

import ast
import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats.formula.language.evaluation_log import EvaluationLog
from mtclm_stats.formula.language.missing import without_holes
from mtclm_stats.formula.language.operands import (
    Keywords,
    Labelled,
    PerRow,
    common_rows,
    is_constant,
    nowhere,
    substitute,
    tidy,
)
from mtclm_stats.formula.parser import quoted_name

# Applied to a column, these mix its rows.
AGGREGATES = frozenset({
    "mean", "median", "min", "max", "amin", "amax", "sum", "prod", "std", "var", "sem", "ptp", "quantile",
    "percentile", "average", "mode", "count", "nunique", "value_counts", "rank", "argsort", "sort", "sort_values",
    "cumsum", "cumprod", "cummax", "cummin", "diff", "shift", "roll", "pct_change", "rolling", "expanding", "ewm",
    "groupby", "duplicated", "factorize", "ffill", "bfill", "interpolate", "qcut", "iloc", "iat", "nanmean",
    "nanmedian", "nanmin", "nanmax", "nansum", "nanstd", "nanquantile", "nanpercentile",
})  # fmt: skip


def run(trace: EvaluationLog, function: Callable[..., Any], args: list[Any], kwargs: Keywords, *, fills: bool) -> Any:
    """Call it on the rows that have all its arguments, or on all rows if it `fills` missing values."""
    trace.proved = False
    if is_constant([args, kwargs]):
        return function(*args, **kwargs)
    complete = common_rows(args, kwargs)
    if not (fills or complete.any()):
        return nowhere(complete.size)
    args, kwargs = substitute((args, kwargs), lambda part: _copy(part.with_holes() if fills else part.on(complete)))
    result = function(*args, **kwargs)
    if hasattr(result, "contrast") and hasattr(result, "levels"):  # What patsy's own C() gives.
        result = Labelled(result.data, result.contrast, result.levels)
    if isinstance(result, list) and len(result) == (complete.size if fills else complete.sum()):
        result = pd.Series(result) if all(map(pd.api.types.is_scalar, result)) else np.asarray(result)
    inner = result.data if isinstance(result, Labelled) else result
    if pd.api.types.is_scalar(inner) or isinstance(inner, list | tuple | dict | set) or is_function(inner):
        return result
    rows = np.ones(complete.size, dtype=bool) if fills else complete
    if not hasattr(inner, "shape"):
        return PerRow(result, rows)  # Such as a groupby, whose next method gives rows again.
    if inner.shape[:1] != (rows.sum(),):
        return result
    return without_holes(result, complete) if fills else PerRow(tidy(result), rows)


def is_function(value: Any) -> bool:
    return callable(value) and not hasattr(value, "obj")  # pandas' indexers can be called too.


def _copy(data: Any) -> Any:
    """The code is free to change its arguments."""
    return copy.deepcopy(data) if isinstance(data, pd.Series | pd.DataFrame | np.ndarray) else data


def compiled(node: ast.expr, columns: Mapping[str, str], scope: Mapping[str, Any]) -> tuple[Any, list[str]]:
    """A piece of code as a function of the data columns that it reads, and their names."""
    rewriter = _Rewriter(columns, scope)
    tree = ast.fix_missing_locations(ast.Expression(rewriter.visit(copy.deepcopy(node))))
    code = compile(tree, "<formula>", "eval")
    read = list(rewriter.read)

    def function(*data: Any) -> Any:
        return eval(code, {**scope, "__builtins__": {}, "__data": dict(zip(read, data))})

    return function, read


class _Rewriter(ast.NodeTransformer):
    """Points the names of columns at the data."""

    def __init__(self, columns: Mapping[str, str], scope: Mapping[str, Any]) -> None:
        self._columns, self._scope = columns, scope
        self.read: dict[str, None] = {}

    def _lookup(self, column: str) -> ast.expr:
        self.read[column] = None
        return ast.Subscript(ast.Name("__data", ast.Load()), ast.Constant(column), ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._lookup(self._columns[node.id]) if node.id in self._columns else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        is_module = isinstance(node.value, ast.Name) and node.value.id in self._scope
        return node if is_module else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if (column := quoted_name(node)) is not None:
            return self._lookup(column)
        function = node.func if isinstance(node.func, ast.Name) else self.visit(node.func)
        return ast.Call(function, [self.visit(arg) for arg in node.args], [self.visit(word) for word in node.keywords])
