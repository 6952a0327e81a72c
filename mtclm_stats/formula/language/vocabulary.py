"""What a formula in a saved file may say, as far as its text shows. The interpreter checks the rest as it runs."""

from __future__ import annotations

import ast
import builtins
import datetime
import math
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from mtclm_stats.formula.language import functions, methods
from mtclm_stats.formula.language.functions import censored
from mtclm_stats.formula.language.smooth import s
from mtclm_stats.formula.language.splines import poly

LONGEST_CODE = 20_000
_DEEPEST = 60

PATSY: dict[str, Any] = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
# The names that every formula may use.
DEFAULTS: dict[str, Any] = PATSY | {"np": np, "pd": pd, "abs": np.abs, "poly": poly, "s": s, "censored": censored}
_CONSTANTS = {np: ("pi", "e", "inf", "nan"), pd: ("NA", "NaT"), math: ("pi", "e", "inf", "nan")}


def is_ufunc(value: Any) -> bool:
    return isinstance(value, np.ufunc) and value.signature is None


def _members(module: ModuleType) -> dict[str, Any]:
    ruled = {id(function) for function in functions.RULES}
    members = {name: value for name, value in vars(module).items() if is_ufunc(value) or id(value) in ruled}
    members |= {name: getattr(module, name) for name in _CONSTANTS.get(module, ())}
    return {f"{module.__name__}.{name}": value for name, value in members.items() if not name.startswith("_")}


# Each name that a file can give for an object that it does not hold.
KNOWN: dict[str, Any] = {
    **{module.__name__: module for module in (np, pd, math, datetime)},
    **{name: value for module in (np, pd, math, datetime, builtins) for name, value in _members(module).items()},
    **{f"patsy.{name}": value for name, value in PATSY.items() if name != "Q"},
    "mtclm_stats.poly": poly,
    "mtclm_stats.s": s,
    "mtclm_stats.censored": censored,
}
_NAME_OF = {id(value): name for name, value in reversed(KNOWN.items())}
_ATTRIBUTES = {part for path in (*methods.RULES, *methods.ATTRIBUTES) for part in path.split(".")}
_GRAMMAR = (
    *(ast.Expression, ast.Load, ast.Constant, ast.List, ast.Tuple, ast.Set, ast.Dict, ast.BinOp, ast.UnaryOp),
    *(ast.Compare, ast.Subscript, ast.Slice, ast.operator, ast.unaryop, ast.cmpop),
)


def known_name(value: Any) -> str | None:
    """The name in `KNOWN` of this very object."""
    return _NAME_OF.get(id(value))


def _with_depths(tree: ast.AST) -> Iterator[tuple[ast.AST, int]]:
    """Every node and its depth. A long sum is not deep, because the interpreter runs along it."""
    pending = [(tree, 0)]
    while pending:
        node, depth = pending.pop()
        yield node, depth
        along = node.left if isinstance(node, ast.BinOp) and isinstance(node.left, ast.BinOp) else None
        pending += [(child, depth + (child is not along)) for child in ast.iter_child_nodes(node)]


def forbidden(code: str, scope: Mapping[str, Any]) -> str | None:
    """The first part of the code that is not in the vocabulary."""
    if len(code) > LONGEST_CODE:
        return f"a term of more than {LONGEST_CODE:,} characters"
    try:
        tree = ast.parse(code, mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return "code that cannot be read"
    for node, depth in _with_depths(tree):
        if depth > _DEEPEST:
            return "brackets nested so deeply"
        if not _is_allowed(node, scope):
            return (ast.get_source_segment(code, node) or type(node).__name__)[:200]
    return None


def _is_allowed(node: ast.AST, scope: Mapping[str, Any]) -> bool:
    match node:
        case ast.Attribute(value=ast.Name(id=name), attr=attribute) if isinstance(scope.get(name), ModuleType):
            return f"{scope[name].__name__}.{attribute}" in KNOWN
        case ast.Attribute(attr=attribute):
            return attribute in _ATTRIBUTES
        case ast.Call(func=function):
            return isinstance(function, ast.Name | ast.Attribute)
        case ast.keyword(arg="dtype", value=ast.Constant(value=name)):
            return name in functions.TYPE_NAMES
        case ast.keyword(arg=name):
            return name not in (None, "out")
        case ast.Name(id=name):
            return not name.startswith("__")
        case ast.Dict(keys=keys):
            return None not in keys
    return isinstance(node, _GRAMMAR)
