"""A design's columns as arithmetic on the user's columns, with the constants that transforms have learnt."""

from __future__ import annotations

import ast
import copy
import keyword
import re
from collections.abc import Iterable
from functools import reduce
from itertools import product
from types import ModuleType
from typing import Any

import numpy as np
import patsy

from mtclm_stats._typing import Floats
from mtclm_stats.formula.expression import Expression
from mtclm_stats.formula.factors import Factor
from mtclm_stats.formula.language.functions import censored
from mtclm_stats.formula.language.splines import TransformState, poly
from mtclm_stats.formula.language.transforms import is_stateful
from mtclm_stats.formula.language.vocabulary import known_name
from mtclm_stats.formula.parser import quoted_name
from mtclm_stats.formula.terms import Term

OWN_NAME = re.compile(r"(?P<letter>eta|u|c(?=\d))_?(?P<index>(?<=_)\w+|\d*)")  # As in eta_screening and c1.
_TRANSPARENT = (patsy.builtins.I, patsy.builtins.C, censored)


class NotWritable(Exception):
    """A spline, or the user's own code."""


def symbol(name: str) -> ast.Name:
    """A column. Its name stands in backticks, as in a formula, if it is not Python's or is like one of ours."""
    is_plain = name.isidentifier() and not keyword.iskeyword(name) and not OWN_NAME.fullmatch(name)
    return ast.Name(name if is_plain else f"`{name}`")


def number(value: float, digits: int) -> ast.expr:
    rounded = float(f"{abs(value):.{digits}g}")
    size = ast.Constant(int(rounded) if rounded.is_integer() and rounded < 1e15 else rounded)
    return ast.UnaryOp(ast.USub(), size) if value < 0 else size


def multiplied(factors: Iterable[ast.expr]) -> ast.expr:
    return reduce(lambda left, right: ast.BinOp(left, ast.Mult(), right), factors)


def _weighted_sum(weights: Iterable[float], parts: Iterable[ast.expr], digits: int) -> ast.expr:
    total: ast.expr | None = None
    for weight, part in ((weight, part) for weight, part in zip(weights, parts) if weight):
        size = weight if total is None else abs(weight)
        term = part if size == 1 else multiplied([number(size, digits), part])
        total = term if total is None else ast.BinOp(total, ast.Add() if weight > 0 else ast.Sub(), term)
    return total or ast.Constant(0)


def _shifted(x: ast.expr, by: float, digits: int) -> ast.expr:
    return ast.BinOp(x, ast.Sub() if by > 0 else ast.Add(), number(abs(by), digits)) if by else x


def _polynomial(x: ast.expr, state: TransformState, degree: int, digits: int) -> ast.expr:
    """In powers of x less its mean, which loses few digits."""
    if not state:
        return ast.BinOp(x, ast.Pow(), ast.Constant(degree))
    shifts, norms = state["shifts"], state["norms"]
    previous, current = np.polynomial.Polynomial([0.0]), np.polynomial.Polynomial([1 / norms[0]])
    for k in range(degree):
        line = np.polynomial.Polynomial([shifts[0] - shifts[k], 1.0])
        previous, current = current, (line * current - norms[k] * previous) / norms[k + 1]
    x = _shifted(x, shifts[0], digits)
    powers = [x if k == 1 else ast.BinOp(x, ast.Pow(), ast.Constant(k)) for k in range(degree, 0, -1)]
    return _shifted(_weighted_sum(current.coef[:0:-1], powers, digits), -current.coef[0], digits)


class _Writer(ast.NodeTransformer):
    """Rewrites one column of an expression. It meets the transforms in the order in which they were called."""

    def __init__(self, source: Expression, column: int, digits: int) -> None:
        self._source, self._states, self._column, self._digits = source, iter(source.states), column, digits

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self._source.columns:
            return symbol(self._source.columns[node.id])
        value = self._source.scope.get(node.id)
        if known := known_name(value):
            return ast.Name(known.rpartition(".")[2])
        try:
            text = repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)
            ast.literal_eval(text)
        except (ValueError, SyntaxError):
            raise NotWritable from None
        return ast.parse(text, mode="eval").body

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        is_of_module = isinstance(self._source.scope.get(getattr(node.value, "id", "")), ModuleType)
        return ast.Name(node.attr) if is_of_module else self.generic_visit(node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        if isinstance(node.op, ast.Invert):  # Of a condition that counts as 1 or 0.
            return ast.BinOp(ast.Constant(1), ast.Sub(), self.visit(node.operand))
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        if isinstance(node.op, ast.Add) and self._is_condition(node):  # In numpy, such a sum is "or".
            node.op = ast.BitOr()
        return self.generic_visit(node)

    def _is_condition(self, node: ast.expr) -> bool:
        match node:
            case ast.BinOp(op=ast.Add() | ast.Mult() | ast.BitAnd() | ast.BitOr() | ast.BitXor()):
                return self._is_condition(node.left) and self._is_condition(node.right)
            case ast.Compare() | ast.UnaryOp(op=ast.Invert()):
                return True
        return False

    def visit_Call(self, node: ast.Call) -> Any:
        if (name := quoted_name(node)) is not None:
            return symbol(name)
        function = self._source.scope.get(getattr(node.func, "id", ""))
        if not (function in _TRANSPARENT or is_stateful(function)):
            match self.generic_visit(node):
                case ast.Call(func=ast.Name(id="log1p"), args=[x]):
                    return ast.Call(ast.Name("log"), [ast.BinOp(ast.Constant(1), ast.Add(), x)], [])
            return node
        if not node.args:
            raise NotWritable
        x = self.visit(node.args[0])
        if function in _TRANSPARENT:
            return x
        state = next(self._states)
        if function is poly and node is self._root:
            return _polynomial(x, state, self._column + 1, self._digits)
        if function not in (patsy.center, patsy.standardize) or np.ndim(state["center"]):
            raise NotWritable
        x = _shifted(x, float(state["center"]), self._digits)
        return x if state["scale"] == 1 else ast.BinOp(x, ast.Div(), number(float(state["scale"]), self._digits))

    def written(self) -> ast.expr:
        self._root = copy.deepcopy(self._source.tree.body)
        return self.visit(self._root)


def factor_column(factor: Factor, contrast: Floats | None, column: int, digits: int) -> ast.expr:
    """A comparison counts as 1 where it holds, and otherwise as 0."""
    source = factor.source
    if isinstance(source, str):
        value: ast.expr = symbol(source)
    else:
        is_poly = source.scope.get(getattr(getattr(source.tree.body, "func", None), "id", "")) is poly
        if not source.rowwise or source.forbidden() or (factor.width > 1 and not is_poly):
            raise NotWritable
        value = _Writer(source, column, digits).written()
    if contrast is None:
        return value
    indicators = (
        value if level is True else ast.Compare(value, [ast.Eq()], [ast.Constant(level)])
        for level in factor.levels or ()
    )
    return _weighted_sum(contrast[:, column], indicators, digits)


def term_column(term: Term, position: int, factors: list[Factor], digits: int) -> ast.expr:
    """One of a term's design columns."""
    if term.column is not None:
        return symbol(term.column)
    columns: list[tuple[tuple[Factor, Floats | None, int], ...]] = []
    for part in term.parts:
        choices = [
            [(factors[i], matrix, k) for k in range(factors[i].width if matrix is None else matrix.shape[1])]
            for i, matrix in part
        ]
        columns += product(*reversed(choices))  # The first factor varies fastest.
    chosen = columns[position if term.kept is None else term.kept[position]]
    return multiplied(factor_column(factor, matrix, k, digits) for factor, matrix, k in reversed(chosen))
