"""What a formula wants of each column, which decides whether numerals in a text column are numbers."""

from __future__ import annotations

import ast
import inspect
import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats.data.censoring import Censoring
from mtclm_stats.data.frames import column
from mtclm_stats.data.labels import as_number
from mtclm_stats.data.variables import Use, Variable, classify, quoted
from mtclm_stats.exceptions import DataError, FormulaError, listing
from mtclm_stats.formula.expression import Expression, columns_of
from mtclm_stats.formula.language.functions import censored
from mtclm_stats.formula.language.transforms import is_stateful
from mtclm_stats.formula.language.vocabulary import known_name
from mtclm_stats.formula.parser import quoted_name

_PASSING = ("fillna", "where", "mask", "combine_first", "copy", "values", "to_numpy")
_OF_LABELS = ("str", "cat", "astype", "map", "isin", "replace")
_TAKING_LABELS = ("Categorical", "to_datetime", "to_timedelta")
_INDIFFERENT = ("isna", "isnull", "notna", "notnull", "apply", "eq", "ne", "isin")
_COMPARING = ("eq", "ne", "lt", "le", "gt", "ge", "between")


def uses(source: str | Expression) -> list[tuple[str, Use]]:
    """Each appearance of a column, with what is wanted of it there."""
    if isinstance(source, str):
        return [(source, Use.TERM)]
    parents = {child: node for node in ast.walk(source.tree) for child in ast.iter_child_nodes(node)}
    found = []
    for node, parent in parents.items():
        name = source.columns.get(node.id) if isinstance(node, ast.Name) else quoted_name(node)
        if name is not None and not (isinstance(parent, ast.Call) and parent.func is node):
            found.append((name, _use(node, parents, source.scope)))
    return found


def _use(node: ast.AST, parents: dict[ast.AST, ast.AST], scope: dict[str, Any]) -> Use:
    def is_text(operand: ast.AST) -> bool:
        value = scope.get(operand.id) if isinstance(operand, ast.Name) else getattr(operand, "value", None)
        if isinstance(operand, ast.List | ast.Tuple | ast.Set):
            return any(map(is_text, operand.elts))
        if isinstance(value, np.ndarray):
            return value.dtype.kind in "US"
        items = value if isinstance(value, list | tuple | set) else [value]
        return any(isinstance(item, str | bytes) for item in items)

    parent = parents[node]
    if isinstance(parent, ast.keyword):
        parent = parents[parent]
    arguments = getattr(parents.get(parent), "args", ())  # If `parent` is a method of the column.
    match parent:
        case ast.Attribute(attr=name) if name in _COMPARING and any(map(is_text, arguments)):
            return Use.COMPARED
        case ast.Call(func=ast.Attribute(attr="isin"), args=[first, values, *_]) if first is node and is_text(values):
            return Use.COMPARED
        case ast.Attribute(attr="astype") if any("float" in ast.unparse(argument) for argument in arguments):
            return Use.PARSED
        case ast.Call(func=ast.Name(id="to_numeric") | ast.Attribute(attr="to_numeric")):
            return Use.PARSED
        case ast.Attribute(attr=name) if name in _PASSING:
            call = parents[parent]
            if not isinstance(call, ast.Call) or call.func is not parent:
                return _use(parent, parents, scope)
            return Use.LABELS if any(map(is_text, call.args)) else _use(call, parents, scope)
        case ast.Attribute(attr=name) if name in _OF_LABELS:
            return Use.LABELS
        case ast.Attribute(attr=name) if name in _INDIFFERENT:
            return Use.EITHER
        case ast.Compare(left=left, comparators=others, ops=ops):
            if any(map(is_text, [left, *others])):
                return Use.COMPARED
            return Use.EITHER if isinstance(ops[0], ast.Eq | ast.NotEq) else Use.NUMBERS
        case ast.BinOp(op=ast.Add(), left=left, right=right) if is_text(left) or is_text(right):
            return Use.LABELS
        case ast.Call(func=ast.Attribute(attr=name)) if name in _PASSING:
            return _use(parent, parents, scope)
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            if name == "C":
                return Use.LEVELS
            if name in _TAKING_LABELS:
                return Use.LABELS
            function = scope.get(name)
            is_users = callable(function) and known_name(function) is None and not is_stateful(function)
            return Use.EITHER if is_users or name in _INDIFFERENT else Use.NUMBERS
        case ast.comprehension():
            return Use.EITHER
    return Use.NUMBERS


def classify_all(frame: pd.DataFrame, wanted: Iterable[tuple[str, Use, Any]]) -> dict[str, Variable]:
    """Each column's type, from all its uses; each use comes with a mask of the rows that it concerns."""
    all_uses: dict[str, set[Use]] = {}
    rows: dict[str, Any] = {}
    for name, use, its_use in wanted:
        all_uses.setdefault(name, set()).add(use)
        rows[name] = its_use | rows.get(name, False)
    variables, faults = {}, {}
    for name, its_use in all_uses.items():
        try:
            series = column(frame, name)
            variables[name] = classify(name, series if rows[name].all() else series[rows[name]], max(its_use))
        except DataError as error:
            faults[name] = error
    if faults:
        first, *others = faults
        more = f" {len(others)} more columns need attention too: {listing(others, 5)}." if others else ""
        raise DataError(f"{faults[first]}{more}")
    for name, variable in variables.items():
        if Use.COMPARED in all_uses[name] and (variable.numeric or variable.kind == "boolean"):
            content = "numbers" if variable.numeric else "True and False"
            raise FormulaError(f"The formula compares {name!r} with text, but it holds {content}. Drop the quotes.")
    return variables


def _censoring(call: ast.Call, source: Expression) -> tuple[str, Censoring]:
    """The column and the arguments of a call of censored()."""

    def constant(node: ast.expr) -> Any:
        return source.scope[node.id] if isinstance(node, ast.Name) else ast.literal_eval(node)

    try:
        first, *others = call.args
        name = source.columns[first.id if isinstance(first, ast.Name) else str(quoted_name(first))]
        keywords = {str(keyword.arg): constant(keyword.value) for keyword in call.keywords}
        given = inspect.signature(censored).bind(None, *map(constant, others), **keywords)
        given.apply_defaults()
        _, limit, *marks = given.args
        below, above = ((part,) if isinstance(part, str) else tuple(part) for part in marks)
        are_marks = all(mark.strip() and as_number(mark) is None for mark in below + above)
        if are_marks and set(below).isdisjoint(above) and (limit is None or 0 < limit < math.inf):
            return name, Censoring(limit and float(limit), below, above)
    except (AttributeError, KeyError, TypeError, ValueError):
        pass
    raise FormulaError(
        f"In {source.code}, censored() takes a column as it is in the data; one positive number as limit=; and marks "
        "that are not numbers as below= and above=. An example is np.log(censored(x, limit=0.5, below=['*', 'low']))."
    )


def censorings(frame: pd.DataFrame, sources: Iterable[str | Expression]) -> dict[str, Censoring]:
    """The columns that censored() reads. Each is converted once, so every term must read it in the same way."""
    found: dict[str, set[Censoring]] = {}
    n_other_uses: Counter[str] = Counter()
    for source in sources:
        if isinstance(source, str) or not any(value is censored for value in source.scope.values()):
            n_other_uses.update(columns_of(source))
            continue
        n_other_uses.update(name for name, _ in uses(source))
        for node in ast.walk(source.tree):
            if isinstance(node, ast.Call) and source.scope.get(getattr(node.func, "id", "")) is censored:
                name, censoring = _censoring(node, source)
                found.setdefault(name, set()).add(censoring)
                n_other_uses[name] -= 1
    for name, ways in list(found.items()):
        if len(ways) > 1 or n_other_uses[name]:
            if frame[name].dtype.kind in "fiu" and not any(way.limit for way in ways):  # There is nothing to convert.
                del found[name]
                continue
            raise FormulaError(
                f"The formula reads {name!r} through censored(), and also in another way. Write the same "
                f"censored(...) wherever the column appears, and take it out of '.' with '- {quoted(name)}'."
            )
    return {name: ways.pop() for name, ways in found.items()}


def columns_to_fill(sources: Iterable[str | Expression]) -> dict[str, set[Use]]:
    """The columns that missing="impute" fills, with their uses. A term such as x.fillna(0) sees to its own gaps."""
    found: dict[str, set[Use]] = {}
    left_alone: dict[str, str] = {}
    for source in sources:
        if isinstance(source, Expression) and source.looks_at_gaps:
            left_alone |= dict.fromkeys(columns_of(source), source.code)
        else:
            for name, use in uses(source):
                found.setdefault(name, set()).add(use)
    if both := left_alone.keys() & found.keys():
        name = min(both)
        raise FormulaError(
            f"{left_alone[name]} must see the gaps of {name!r}, which missing='impute' would fill for another term. "
            f"Make it a column of the data first, as in data['lacking'] = data[{name!r}].isna()."
        )
    return found
