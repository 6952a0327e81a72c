"""What a factor or the outcome is computed from: a column, or an expression with its names and states."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats.design.codec.constants import read_constant, write_constant
from mtclm_stats.design.codec.plain import labels, list_of, numbers, require, to_json, typed
from mtclm_stats.design.expression import Expression, columns_of
from mtclm_stats.design.language.splines import MAX_DEGREE, MAX_KNOTS, State
from mtclm_stats.design.language.trace import LONGEST_TEXT, MOST_ITEMS, measure
from mtclm_stats.design.language.transforms import TRANSFORMS, is_stateful
from mtclm_stats.design.language.vocabulary import KNOWN, known_name
from mtclm_stats.design.variables import MOST_DIGITS, PRECISIONS, ZONE, Variable
from mtclm_stats.exceptions import StorageError, listing

_MOST_CATEGORIES = 1_000_000


def write_variables(variables: dict[str, Variable]) -> list[dict[str, Any]]:
    return [{"name": name, **variable._asdict()} for name, variable in variables.items()]


def read_variables(saved: Any, version: int) -> dict[str, Variable]:
    variables = {}
    for entry in list_of(saved, dict, "a variable"):
        variable = Variable(
            kind=typed(entry["kind"], str, "a variable's kind"),
            categories=labels(entry["categories"], "a variable's categories", _MOST_CATEGORIES),
            ordered=typed(entry["ordered"], bool, "a variable's order"),
            precision=typed(entry.get("precision", ""), str, "a variable's precision"),
            zone=typed(entry.get("zone"), str | None, "a time zone"),
            converted=typed(entry.get("converted", version == 1), bool, "a variable's flag"),
            digits=typed(entry.get("digits", 0), int, "a variable's digits"),
        )
        require(0 <= variable.digits <= MOST_DIGITS, "a variable's digits are not valid")
        require(variable.precision in PRECISIONS.get(variable.kind, ()), "a variable's type is not known")
        if variable.zone is not None:
            require(variable.kind == "datetime" and ZONE.fullmatch(variable.zone), "a time zone is not valid")
            pd.Timestamp(0, tz=variable.zone)
        if variable.precision == "dates":
            pd.to_datetime(list_of(entry["categories"], str, "a date"), format="ISO8601")
        variables[typed(entry["name"], str, "a variable's name")] = variable
    return variables


def write_source(source: str | Expression, external: set[str]) -> dict[str, Any]:
    """Adds to `external` the names that loading will need from the caller."""
    if isinstance(source, str):
        return {"column": source}
    if (part := source.forbidden()) is not None:
        raise StorageError(
            f"The model cannot be saved, because a saved formula may not use {part}. Compute that column "
            "beforehand, or wrap it in a function of your own and pass that to load(namespace=...)."
        )
    try:
        to_json(source.states)
    except TypeError:
        raise StorageError(f"The model cannot be saved: what {source.code} has learnt is not plain data.") from None
    names: dict[str, Any] = {}
    for name, value in source.scope.items():
        if known := known_name(value):
            names[name] = {"library": known}
            continue
        try:
            names[name] = {"constant": write_constant(value)}
        except TypeError:
            names[name] = {"namespace": True}
            external.add(name)
    return {
        "code": source.code,
        "columns": source.columns,
        "names": names,
        "states": source.states,
        "rowwise": source.rowwise,
        "converted": source.converted,
        "variables": write_variables(source.variables),
    }


def read_source(saved: Any, namespace: Mapping[str, Any], version: int) -> str | Expression:
    if "column" in typed(saved, dict, "a source"):
        return typed(saved["column"], str, "a column's name")
    names, columns = (
        typed(saved["names"], dict, "a formula's names"),
        typed(saved["columns"], dict, "a formula's columns"),
    )
    list_of([*columns, *columns.values()], str, "a column's name")
    require(columns, "an expression reads no column")
    absent = [name for name, entry in names.items() if "namespace" in entry and name not in namespace]
    if absent:
        raise StorageError(
            f"The formula uses {listing(absent)}, which the file cannot hold. Supply it with "
            f"load(path, namespace={{{absent[0]!r}: {absent[0]}}})."
        )
    expression = Expression(
        code=typed(saved["code"], str, "a formula's code"),
        columns=columns,
        scope={name: _read_name(name, typed(entry, dict, "a name"), namespace) for name, entry in names.items()},
        rowwise=typed(saved.get("rowwise", True), bool, "an expression's flag"),
        restricted=True,
        converted=typed(saved.get("converted", version == 1), bool, "an expression's flag"),
        variables=read_variables(saved.get("variables", []), version),
    )
    if (part := expression.forbidden() or expression.unbound()) is not None:
        raise StorageError(
            f"The file's formula uses {part}, which is not allowed. A loaded formula may use only columns, literals, "
            "operators, the functions and methods that work row by row, and names in namespace=."
        )
    require(
        not expression.variables or set(expression.variables) == set(columns_of(expression)), "a column has no type"
    )
    users_own = any(is_stateful(value) and value not in TRANSFORMS for value in expression.scope.values())
    expression.states = [_read_state(state, users_own) for state in list_of(saved["states"], dict, "a state")]
    return expression


def _read_name(name: str, entry: dict[str, Any], namespace: Mapping[str, Any]) -> Any:
    if "namespace" in entry:
        return namespace[name]
    if "library" in entry:
        if entry["library"] not in KNOWN:
            raise StorageError(f"The file's formula uses {str(entry['library'])[:100]}, which is not allowed.")
        return KNOWN[entry["library"]]
    value = entry["value"] if "value" in entry else read_constant(entry["constant"])
    require(not isinstance(value, range) or abs(value.stop - value.start) < 2**62, f"the constant {name} is too large")
    items, longest = measure(value)
    require(items <= MOST_ITEMS and longest <= LONGEST_TEXT, f"the constant {name} is too large")
    return value


def _read_state(saved: dict[str, Any], users_own: bool) -> State:
    """Check what a transform learnt. Its keys say which transform that was, unless it is one of the user's."""
    keys = set(saved)
    state: State
    if users_own and "knots" not in keys:
        return saved
    if keys == {"center", "scale"}:
        state = {key: numbers(saved[key], f"a transform's {key}", 0, 1) for key in saved}
        require((state["scale"] > 0).all(), "a transform's scale is not positive")
        return state
    if keys == {"shifts", "norms"}:
        shifts, norms = numbers(saved["shifts"], "a polynomial", 1), numbers(saved["norms"], "a polynomial", 1)
        require(1 < shifts.size + 1 == norms.size <= MAX_DEGREE + 1 and (norms > 0).all(), "a polynomial is not valid")
        return {"shifts": shifts, "norms": norms}
    if keys not in (set(), {"knots", "degree"}, {"knots", "constraints"}, {"constraints"}):
        require(users_own, "a transform's state is not known")
        return saved
    state = dict(saved)
    if saved.get("constraints") is not None:
        state["constraints"] = numbers(saved["constraints"], "a spline's constraints", 2)
        require(len(state["constraints"]) < state["constraints"].shape[1] <= 2 * MAX_KNOTS, "a spline is too large")
    if "knots" in keys:
        knots = state["knots"] = numbers(saved["knots"], "a spline's knots", 1)
        degree = typed(saved.get("degree", 0), int | float, "a spline's degree")
        require(degree in range(MAX_DEGREE + 1), f"a spline's degree is not a whole number up to {MAX_DEGREE}")
        require(0 <= knots.size - 2 * (degree + 1) <= MAX_KNOTS + 2, "a spline has too few or too many knots")
        require((np.diff(knots) >= 0).all(), "a spline's knots are out of order")
        if "degree" in keys:
            state["degree"] = int(degree)
    return state
