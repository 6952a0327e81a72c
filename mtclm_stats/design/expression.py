"""Python code in a formula: what its names mean, and its value on some rows."""

from __future__ import annotations

import ast
import builtins
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.design import transforms
from mtclm_stats.design.formula import quoted_name
from mtclm_stats.design.labels import suggestion
from mtclm_stats.design.vocabulary import KNOWN, PATSY, bounded, forbidden, known_name
from mtclm_stats.exceptions import DataError, FormulaError

_DEFAULTS = PATSY | {"np": np, "abs": np.abs}


def unknown_column(name: str, columns: Collection[str]) -> FormulaError:
    return FormulaError(
        f"The formula uses {name!r}, which is not a column of the data.{suggestion(name, columns)} "
        "Predictors come from the data alone."
    )


@dataclass
class Expression:
    """Code with every name bound: `columns` maps names to data columns, and `scope` holds the rest."""

    code: str
    columns: dict[str, str]
    scope: dict[str, Any]
    states: list[transforms.State] = field(default_factory=list)  # In the order of the calls.

    @classmethod
    def bind(cls, code: str, frame: pd.DataFrame, environment: Mapping[str, Any]) -> Expression:
        """A name that is called is a function even if a column shares it; otherwise columns come first."""
        bound, nodes = cls(code, {}, {}), list(ast.walk(ast.parse(code, mode="eval")))
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        modules = {node.value for node in nodes if isinstance(node, ast.Attribute)}
        skipped = {node.func for node in nodes if isinstance(node, ast.Call) and quoted_name(node) is not None}
        local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        local |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        for node in nodes:
            if (column := quoted_name(node)) is not None:
                if column not in frame.columns:
                    raise unknown_column(column, frame.columns)
                bound.columns[column] = column
            elif isinstance(node, ast.Name) and node not in skipped and node.id not in local:
                is_function = node in called or (node.id == "np" and node in modules)
                if not is_function and (column := _column_named(node.id, frame)) is not None:
                    bound.columns[node.id] = column
                else:
                    bound.scope[node.id] = _look_up(node.id, node in called, frame, environment)
        if not bound.columns:
            data_like = [name for name, value in bound.scope.items() if not callable(value) and value is not np]
            raise unknown_column(data_like[0] if data_like else code, frame.columns)
        return bound

    def _tree(self) -> ast.Expression:
        return ast.parse(self.code, mode="eval")

    def _column_of(self, node: ast.AST) -> str | None:
        return self.columns.get(node.id) if isinstance(node, ast.Name) else quoted_name(node)

    def label_uses(self) -> tuple[set[str], set[str]]:
        """The columns that appear only where labels are wanted, and those that are compared with text."""
        nodes = list(ast.walk(self._tree()))
        labelled: set[ast.AST] = set()
        compared: set[ast.AST] = set()
        for node in nodes:
            if isinstance(node, ast.Call):
                labelled.add(node.func)
                if isinstance(node.func, ast.Name) and node.func.id == "C":
                    labelled.update(node.args[:1])
            elif isinstance(node, ast.Attribute) and node.attr in ("str", "isin", "map", "replace"):
                labelled.add(node.value)
            elif isinstance(node, ast.Compare):
                sides = [node.left, *node.comparators]
                if any(isinstance(self._literal(side), str) for side in sides):
                    compared.update(sides)
        used = [(node, column) for node in nodes if (column := self._column_of(node)) is not None]
        as_numbers = {column for node, column in used if node not in labelled | compared}
        return set(self.columns.values()) - as_numbers, {column for node, column in used if node in compared}

    def _literal(self, node: ast.AST) -> Any:
        return self.scope.get(node.id) if isinstance(node, ast.Name) else getattr(node, "value", None)

    def forbidden(self) -> str | None:
        """The part of the code that a saved file may not hold, if any."""
        return forbidden(self._tree(), [name for name, value in self.scope.items() if value is np])

    def unbound(self) -> str | None:
        """The first name in the code that has no meaning here."""
        nodes = list(ast.walk(self._tree()))
        quoting = {node.func for node in nodes if isinstance(node, ast.Call) and quoted_name(node) in self.columns}
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        for node in nodes:
            if isinstance(node, ast.Name) and node not in quoting and node.id not in self.scope:  # noqa: SIM102
                if node in called or node.id not in self.columns:
                    return node.id
        return None

    def evaluate(self, data: Mapping[str, pd.Series], weights: Floats | None = None) -> Any:
        """The code's value. With `weights`, these are the training rows, and transforms learn from them."""
        calls = 0

        def call(function: Any, /, *args: Any, **kwargs: Any) -> Any:
            nonlocal calls
            if not transforms.is_stateful(function):
                return function(*args, **kwargs)
            if weights is not None:
                self.states[calls:] = [transforms.learn(self.code, function, args, kwargs, weights)]
            calls += 1
            return transforms.apply(self.code, function, self.states[calls - 1], args, kwargs)

        tree = ast.fix_missing_locations(_Rewriter(self, self.forbidden() is None).visit(self._tree()))
        # Copies, because the code is free to change its arguments.
        own = {column: data[column].copy() for column in self.columns.values()}
        names = {**self.scope, "__builtins__": {}, "__data": own, "__call": call, "__bounded": bounded}
        try:
            with np.errstate(all="ignore"):  # Values that are not finite are reported by the caller.
                return eval(compile(tree, "<formula>", "eval"), names)
        except DataError:
            raise
        except Exception as error:
            text = [column for column, series in own.items() if series.dtype.kind not in "fb"]
            hint = f" Note that {text[0]!r} holds labels, not numbers." if text else ""
            raise FormulaError(f"{self.code} cannot be evaluated: {type(error).__name__}: {error}.{hint}") from error

    def __getstate__(self) -> dict[str, Any]:
        # Modules, lambdas and functions from a notebook defeat the standard pickler. patsy's transforms go by
        # name, because a copy of one would not be recognised.
        known = {name: known for name, value in self.scope.items() if (known := known_name(value))}
        others = {name: value for name, value in self.scope.items() if name not in known}
        return vars(self) | {"scope": (known, cloudpickle.dumps(others))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        known, others = state["scope"]
        vars(self).update(state, scope={name: KNOWN[key] for name, key in known.items()} | cloudpickle.loads(others))


def columns_of(source: str | Expression) -> list[str]:
    """The data columns that a column name or an expression reads."""
    return [source] if isinstance(source, str) else list(dict.fromkeys(source.columns.values()))


class _Rewriter(ast.NodeTransformer):
    """Points column names at the data, and routes calls through the evaluator."""

    def __init__(self, expression: Expression, guard: bool) -> None:
        self._expression, self._guard = expression, guard

    @staticmethod
    def _lookup(column: str) -> ast.expr:
        return ast.Subscript(ast.Name("__data", ast.Load()), ast.Constant(column), ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.expr:
        column = self._expression.columns.get(node.id)
        return node if column is None else self._lookup(column)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        is_module = isinstance(node.value, ast.Name) and self._expression.scope.get(node.value.id) is np
        return node if is_module else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if (column := quoted_name(node)) is not None:
            return self._lookup(column)
        function = node.func if isinstance(node.func, ast.Name) else self.visit(node.func)
        args, keywords = [self.visit(arg) for arg in node.args], [self.visit(word) for word in node.keywords]
        return ast.Call(ast.Name("__call", ast.Load()), [function, *args], keywords)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not (self._guard and isinstance(node.op, ast.Mult | ast.Pow | ast.LShift | ast.Mod)):
            return node
        operator = ast.Constant(type(node.op).__name__)
        return ast.Call(ast.Name("__bounded", ast.Load()), [operator, node.left, node.right], [])


def _column_named(name: str, frame: pd.DataFrame) -> str | None:
    if name in frame.columns:
        return name
    if name.isascii():
        return None
    # Python normalises identifiers, which turns the micro sign into a Greek mu.
    return next((column for column in frame.columns if unicodedata.normalize("NFKC", column) == name), None)


def _look_up(name: str, called: bool, frame: pd.DataFrame, environment: Mapping[str, Any]) -> Any:
    if name == "Q" and called:
        raise FormulaError('Q() takes one column name in quotes, as in Q("CA-125").')
    for source in (environment, _DEFAULTS, vars(builtins)):
        if name in source and (callable(source[name]) or not called):
            value = source[name]
            if isinstance(value, pd.Series | pd.DataFrame) or (
                isinstance(value, np.ndarray | list | tuple) and np.shape(value)[:1] == (len(frame),)
            ):
                raise unknown_column(name, frame.columns)
            # A snapshot, so that a later change to the variable does not change predictions.
            return value.copy() if isinstance(value, np.ndarray | list | dict) else value
    if called:
        hint = f"Did you mean np.{name}?" if hasattr(np, name) else "Define or import it first."
        raise FormulaError(f"The formula calls {name}(), which is not defined. {hint}")
    raise unknown_column(name, frame.columns)
