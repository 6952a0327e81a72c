"""Evaluating an expression, node by node."""

from __future__ import annotations

import ast
import datetime
import inspect
import operator
from collections.abc import Callable, Mapping
from functools import cache, partial
from types import ModuleType
from typing import Any

import pandas as pd

from mtclm_stats.exceptions import FormulaError
from mtclm_stats.formula import r_hints
from mtclm_stats.formula.language import functions, methods, transforms, user_code
from mtclm_stats.formula.language.evaluation_log import EvaluationLog, Unlisted
from mtclm_stats.formula.language.missing import FILLING, fills_missing
from mtclm_stats.formula.language.operands import Keywords, PerRow, is_constant, kind_of, rowwise, varying
from mtclm_stats.formula.language.operators import OPERATORS, operate, subscript
from mtclm_stats.formula.language.vocabulary import KNOWN, is_ufunc, known_name
from mtclm_stats.formula.parser import quoted_name

_signature = cache(inspect.signature)
_UFUNC = inspect.signature(lambda trace, *operands, dtype=None: None)


class Interpreter:
    """`columns` maps names in the code to data columns, and `scope` holds what the other names stand for."""

    def __init__(self, trace: EvaluationLog, columns: Mapping[str, str], scope: Mapping[str, Any]) -> None:
        self._trace, self._columns, self._scope = trace, columns, scope
        self._root: ast.expr | None = None

    def run(self, tree: ast.Expression) -> Any:
        self._root = tree.body
        return self._value(tree.body)

    def _value(self, node: ast.expr) -> Any:
        value = self._compute(node)
        if isinstance(value, int) and abs(value) >= 2**63:
            value = float(value)
        if not (isinstance(value, PerRow) and (isinstance(node, ast.Name) or quoted_name(node) is not None)):
            self._trace.account(value)
        return value

    def _compute(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=value):
                return value
            case ast.Name(id=name):
                return self._trace.columns[self._columns[name]] if name in self._columns else self._scope[name]
            case ast.BinOp():
                return self._chain(node)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() | ast.Invert() as op, operand=operand):
                return self._operator(node, OPERATORS[type(op)], self._value(operand))
            case ast.Compare(left=left, ops=[ast.Eq() | ast.NotEq() | ast.Lt() | ast.LtE() | ast.Gt() | ast.GtE()]):
                function = OPERATORS[type(node.ops[0])]
                return self._operator(node, function, self._value(left), self._value(node.comparators[0]))
            case ast.Attribute():
                return self._attribute(node)
            case ast.Subscript():
                return self._subscript(node)
            case ast.Slice(lower=lower, upper=upper, step=step):
                return slice(*(None if part is None else self._value(part) for part in (lower, upper, step)))
            case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Set(elts=items) if not _is_starred(items):
                container = {ast.List: list, ast.Tuple: tuple, ast.Set: set}[type(node)]
                return container(map(self._value, items))
            case ast.Dict(keys=keys, values=values) if None not in keys:
                return {self._value(key): self._value(value) for key, value in zip(keys, values) if key}
            case ast.Call(args=args, keywords=keywords) if not _is_starred(args) and all(k.arg for k in keywords):
                return self._call(node)
        return self._python(node)

    def _python(self, node: ast.expr) -> Any:
        self._trace.beyond_vocabulary(self._text(node))
        function, read = user_code.compiled(node, self._columns, self._scope)
        if read and isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In | ast.NotIn):
            raise FormulaError(f"{self._text(node)} does not test each row. Write x.isin([...]).")
        names = {getattr(part, "attr", getattr(part, "id", None)) for part in ast.walk(node)}
        columns = [self._trace.columns[name] for name in read]
        return user_code.run(self._trace, function, columns, {}, fills=not FILLING.isdisjoint(names))

    def _text(self, node: ast.expr) -> str:
        return (ast.get_source_segment(self._trace.code, node) or self._trace.code)[:200]

    def _unlisted(self, node: ast.expr, function: Any, args: list[Any], kwargs: Keywords, name: str = "") -> Any:
        """What the vocabulary lacks runs as plain Python, unless the code comes from a file."""
        self._trace.beyond_vocabulary(self._text(node))
        return self._opaque(function, args, kwargs, name)

    def _opaque(self, function: Any, args: list[Any], kwargs: Keywords, name: str) -> Any:
        first = args[0] if args else None
        if name in user_code.AGGREGATES and isinstance(first, PerRow) and first.ndim == 1:
            self._trace.dependent = True
        helpers = [value for value in (function, *args, *kwargs.values()) if callable(value)]
        fills = name in FILLING or "fill_value" in kwargs or any(map(fills_missing, helpers))
        return user_code.run(self._trace, function, args, kwargs, fills=fills)

    def _chain(self, node: ast.BinOp) -> Any:
        """a + b + c + ..., without recursion."""
        links = [node]
        while isinstance(links[-1].left, ast.BinOp):
            links.append(links[-1].left)
        value = self._value(links[-1].left)
        for link in reversed(links):
            right = self._value(link.right)
            if isinstance(link.op, ast.BitXor) and not _are_boolean(value, right):
                raise FormulaError(f"In {self._trace.code}, {r_hints.POWER}")
            if isinstance(link.op, ast.BitOr) and link is self._root and not _are_boolean(value, right):
                raise FormulaError(f"({self._trace.code}) is not a term. {r_hints.RANDOM_EFFECT}")
            value = self._operator(link, OPERATORS[type(link.op)], value, right)
            if link is not node:
                self._trace.account(value)
        return value

    def _operator(self, node: ast.expr, function: Callable[..., Any], *operands: Any) -> Any:
        try:
            return operate(self._trace, function, *operands)
        except Unlisted:
            return self._unlisted(node, function, list(operands), {})

    def _receiver(self, node: ast.Attribute) -> tuple[Any, str]:
        """What an attribute belongs to, and its path from there, such as "dt.year"."""
        owner, path = node.value, node.attr
        if isinstance(owner, ast.Attribute) and owner.attr in methods.ACCESSORS:
            path = f"{owner.attr}.{path}"
            owner = owner.value
        if isinstance(owner, ast.Name) and isinstance(self._scope.get(owner.id), ModuleType):
            return self._scope[owner.id], path
        return self._value(owner), path

    def _attribute(self, node: ast.Attribute) -> Any:
        return self._member(node, *self._receiver(node))

    def _member(self, node: ast.Attribute, owner: Any, path: str) -> Any:
        if isinstance(owner, ModuleType) and f"{owner.__name__}.{path}" in KNOWN:
            return KNOWN[f"{owner.__name__}.{path}"]
        if isinstance(owner, PerRow) and path in methods.ATTRIBUTES:
            return rowwise(operator.attrgetter(methods.RENAMED.get(path, path)), owner)
        if isinstance(owner, datetime.date | datetime.timedelta) and path in methods.DATE_FIELDS:
            return getattr(owner, path)
        if is_constant(owner):
            self._trace.beyond_vocabulary(self._text(node))
            return operator.attrgetter(path)(owner)
        return self._unlisted(node, operator.attrgetter(path), [owner], {}, path)

    def _subscript(self, node: ast.Subscript) -> Any:
        index = self._value(node.slice)
        if isinstance(node.value, ast.Attribute) and node.value.attr == "str":
            column = self._value(node.value.value)
            if isinstance(index, slice):
                return self._method(node, column, "str.slice", [index.start, index.stop, index.step], {})
            return self._method(node, column, "str.get", [index], {})
        value = self._value(node.value)
        try:
            return subscript(self._trace, value, index)
        except Unlisted:
            return self._unlisted(node, operator.getitem, [value, index], {})

    def _call(self, node: ast.Call) -> Any:
        if (column := quoted_name(node)) is not None:
            return self._trace.columns[column]
        owner, path = None, ""
        if isinstance(node.func, ast.Name):
            function = self._scope[node.func.id]
        elif isinstance(node.func, ast.Attribute):
            owner, path = self._receiver(node.func)
            function = None if isinstance(owner, PerRow) else self._member(node.func, owner, path)
        else:
            function = self._value(node.func)
        args = [self._value(arg) for arg in node.args]
        kwargs = {str(keyword.arg): self._value(keyword.value) for keyword in node.keywords}
        if isinstance(owner, PerRow):
            return self._method(node, owner, path, args, kwargs)
        return self._function(node, function, args, kwargs)

    def _function(self, node: ast.Call, function: Any, args: list[Any], kwargs: Keywords) -> Any:
        if transforms.is_stateful(function):
            return transforms.transform(self._trace, function, args, kwargs)
        library = str(getattr(function, "__module__", "")).startswith(("numpy", "pandas", "builtins"))
        name = getattr(function, "__name__", "") if library else ""
        rule: Callable[..., Any]
        if is_ufunc(function):
            rule = partial(functions.ufunc, function)
            signature = _UFUNC
        elif known_name(function) and function in functions.RULES:
            rule = functions.RULES[function]
            signature = _signature(functions.RULES[function])
        else:  # A file can name such a function only if its reader supplies it.
            return self._opaque(function, args, kwargs, name)
        try:
            return _apply(rule, signature, [self._trace, *args], kwargs)
        except Unlisted:
            return self._unlisted(node, function, args, kwargs, name)

    def _method(self, node: ast.expr, column: Any, path: str, args: list[Any], kwargs: Keywords) -> Any:
        def call(data: Any, /, *positional: Any, **named: Any) -> Any:
            return operator.attrgetter(path)(data)(*positional, **named)

        if path in ("map", "apply") and len(args) == 1 and not kwargs and _is_users_own(args[0]):
            return self._opaque(call, [column, *args], {}, path)
        try:
            if path not in methods.RULES or not isinstance(column, PerRow):
                raise Unlisted
            rule = methods.RULES[path]
            return _apply(rule, _signature(rule), [self._trace, column, *args], kwargs)
        except Unlisted:
            return self._unlisted(node, call, [column, *args], kwargs, path)


def _apply(rule: Callable[..., Any], signature: inspect.Signature, args: list[Any], kwargs: Keywords) -> Any:
    try:
        signature.bind(*args, **kwargs)
    except TypeError:
        raise Unlisted from None
    return rule(*args, **kwargs)


def _is_users_own(value: Any) -> bool:
    return callable(value) and known_name(value) is None and not isinstance(value, pd.Series)


def _is_starred(items: list[ast.expr]) -> bool:
    return any(isinstance(item, ast.Starred) for item in items)


def _are_boolean(*operands: Any) -> bool:
    """An operand without rows has no type to object to."""
    empty = any(not part.rows.any() for part in varying(operands))
    return empty or all(kind_of(operand) == "b" for operand in operands)
