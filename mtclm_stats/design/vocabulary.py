"""What a formula in a saved file may say. A formula is code, so everything else is refused."""

from __future__ import annotations

import ast
from collections.abc import Collection
from typing import Any

import numpy as np
import patsy.builtins

PATSY: dict[str, Any] = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
NUMPY: dict[str, Any] = {
    name: value for name, value in vars(np).items() if isinstance(value, np.ufunc) and value.signature is None
} | {name: getattr(np, name) for name in ("where", "clip", "round", "around", "sinc", "isin", "pi", "e", "inf")}
# Each name that a file can give for an object of ours.
KNOWN: dict[str, Any] = (
    {"numpy": np}
    | {f"numpy.{name}": value for name, value in NUMPY.items()}
    | {f"patsy.{name}": value for name, value in PATSY.items()}
)

_GRAMMAR = (
    *(ast.Expression, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple, ast.Call, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Subscript, ast.Slice, ast.operator, ast.unaryop, ast.cmpop),
)


def known_name(value: Any) -> str | None:
    """The name in `KNOWN` of this very object."""
    return next((name for name, known in KNOWN.items() if known is value), None)


def forbidden(tree: ast.AST, numpy_names: Collection[str]) -> str | None:
    """The first part of an expression that is not a name, a literal, an operator or an allowed call."""
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(value=ast.Name(id=module), attr=attribute):
                allowed = module in numpy_names and attribute in NUMPY
            case ast.Call(func=function, keywords=keywords):
                allowed = isinstance(function, ast.Name | ast.Attribute)
                allowed &= all(keyword.arg not in (None, "out") for keyword in keywords)
            case ast.Name(id=name):
                allowed = not name.startswith("__")
            case _:
                allowed = isinstance(node, _GRAMMAR)
        if not allowed:
            return ast.unparse(node)
    return None


def bounded(operator: str, left: Any, right: Any) -> Any:
    """``*``, ``**``, ``<<`` and ``%``, without the huge integers, lists and text that Python's could build."""
    for value in (left, right):
        if isinstance(value, str | bytes | list | tuple) or getattr(value, "dtype", np.dtype(float)).kind in "OUS":
            raise TypeError("arithmetic needs numbers")
    if operator == "Pow" and isinstance(left, int) and isinstance(right, int):
        power = float(left) ** right
        return int(power) if right >= 0 and abs(power) < 2**53 else power
    if operator == "LShift":
        return np.left_shift(left, right)
    return left * right if operator == "Mult" else left**right if operator == "Pow" else left % right
