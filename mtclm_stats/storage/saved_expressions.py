"""What a factor or the outcome is computed from: a column, or an expression with its constants and learnt states.

Reading runs no code from the file.
"""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from mtclm_stats.data.variables import MOST_DIGITS, PRECISIONS, ZONE, Variable
from mtclm_stats.exceptions import StorageError, listing
from mtclm_stats.formula.expression import Expression, columns_of
from mtclm_stats.formula.language.evaluation_log import LONGEST_TEXT, MOST_ITEMS, measure
from mtclm_stats.formula.language.splines import MAX_DEGREE, MAX_KNOTS, TransformState
from mtclm_stats.formula.language.transforms import TRANSFORMS, is_stateful
from mtclm_stats.formula.language.vocabulary import KNOWN, known_name
from mtclm_stats.storage.codec import as_array, labels, list_of, numbers, require, to_json, typed

_CONTAINERS: dict[str, Any] = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}
_NUMERIC = {np.dtype(code).name for code in "?bhilBHILefd"}
_MOST_CATEGORIES = 1_000_000


def write_constant(value: Any) -> Any:
    """Plain data for `to_json`. Raises TypeError for what a file cannot hold."""
    if value is None or type(value) in (str, int, float, bool):
        return value
    if value is pd.NA or value is pd.NaT:
        return float("nan")
    if type(value) in (list, tuple):
        return {"type": type(value).__name__, "value": [write_constant(item) for item in value]}
    if type(value) in (set, frozenset):
        return {"type": type(value).__name__, "value": [write_constant(item) for item in sorted(value, key=repr)]}
    if type(value) is dict:
        return {"type": "dict", "value": [[write_constant(key), write_constant(item)] for key, item in value.items()]}
    if isinstance(value, range):
        return {"type": "range", "value": [value.start, value.stop, value.step]}
    if isinstance(value, bytes):
        return {"type": "bytes", "value": value.decode("latin-1")}
    if isinstance(value, datetime.date | np.datetime64):
        time = pd.Timestamp(value)
        zone = str(time.tz) if time.tz is not None and ZONE.fullmatch(str(time.tz)) else None
        return {"type": "time", "value": time.isoformat(), "zone": zone}
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return {"type": "duration", "value": str(pd.Timedelta(value))}
    if isinstance(value, np.str_):
        return str(value)
    if isinstance(value, np.ndarray | np.generic) and value.dtype.name in _NUMERIC:
        return {"type": value.dtype.name, "value": value.tolist()}
    if isinstance(value, np.ndarray | pd.Index) and value.ndim == 1:
        return {"type": "array", "value": [write_constant(item) for item in value]}
    if isinstance(value, patsy.ContrastMatrix):
        return {"type": "contrast", "value": value.matrix.tolist(), "suffixes": list(value.column_suffixes)}
    raise TypeError(f"{type(value).__name__} is not plain data")


def read_constant(saved: Any) -> Any:
    if not isinstance(saved, dict):
        require(saved is None or isinstance(saved, str | int | float), "a constant has the wrong type")
        return saved
    kind = typed(saved["type"], str, "a constant's type")
    value = saved["value"]
    if kind in _CONTAINERS:
        return _CONTAINERS[kind](map(read_constant, typed(value, list, "a constant")))
    if kind in _NUMERIC:
        array = as_array(value)
        require(array.dtype.kind in "fiub", "a constant has the wrong type")
        with np.errstate(all="ignore"):
            return array.astype(kind)[()]
    match kind:
        case "dict":
            return {read_constant(key): read_constant(item) for key, item in list_of(value, list, "a mapping")}
        case "range":
            return range(*list_of(value, int, "a range"))
        case "bytes":
            return typed(value, str, "a constant").encode("latin-1")
        case "time":
            time = pd.Timestamp(typed(value, str, "a date"))
            require(saved["zone"] is None or ZONE.fullmatch(saved["zone"]), "a time zone is not valid")
            return time if saved["zone"] is None else time.tz_convert(saved["zone"])
        case "duration":
            return pd.Timedelta(typed(value, str, "a duration"))
        case "array":
            return pd.Series([read_constant(item) for item in typed(value, list, "an array")]).to_numpy()
        case "contrast":
            return patsy.ContrastMatrix(numbers(value, "a contrast", 2), list_of(saved["suffixes"], str, "a suffix"))
    raise ValueError(f"a constant has the unknown type {kind[:40]!r}")


def write_variables(variables: dict[str, Variable]) -> list[dict[str, Any]]:
    return [
        {
            "name": name,
            "kind": variable.kind,
            "categories": variable.categories,
            "ordered": variable.ordered,
            "precision": variable.precision,
            "zone": variable.zone,
            "converted": variable.converted,
            "digits": variable.digits,
            "censoring": variable.censoring,
        }
        for name, variable in variables.items()
    ]


def read_variables(saved: Any, version: int) -> dict[str, Variable]:
    variables = {}
    for entry in saved:
        variable = Variable(
            kind=entry["kind"],
            categories=labels(entry["categories"], "a variable's categories", _MOST_CATEGORIES),
            ordered=entry["ordered"],
            precision=entry.get("precision", ""),
            zone=entry.get("zone"),
            converted=entry.get("converted", version == 1),
            digits=entry.get("digits", 0),
            censoring=entry.get("censoring"),
        )
        if (censoring := variable.censoring) is not None:
            values = (censoring.limit, censoring.low, censoring.high, *censoring.limits)
            require(not censoring.limits or None not in (censoring.low, censoring.high), "a limit has no value")
            require(variable.numeric and all(0 < x < np.inf for x in values if x is not None), "a limit is not valid")
        require(0 <= variable.digits <= MOST_DIGITS, "a variable's digits are not valid")
        require(variable.precision in PRECISIONS.get(variable.kind, ()), "a variable's type is not known")
        if variable.zone is not None:
            require(variable.kind == "datetime" and ZONE.fullmatch(variable.zone), "a time zone is not valid")
            pd.Timestamp(0, tz=variable.zone)
        if variable.precision == "dates":
            pd.to_datetime(list_of(entry["categories"], str, "a date"), format="ISO8601")
        variables[entry["name"]] = variable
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
    if "column" in saved:
        return saved["column"]
    names, columns = saved["names"], saved["columns"]
    require(columns, "an expression reads no column")
    absent = [name for name, entry in names.items() if "namespace" in entry and name not in namespace]
    if absent:
        raise StorageError(
            f"The formula uses {listing(absent)}, which the file cannot hold. Supply it with "
            f"load(path, namespace={{{absent[0]!r}: {absent[0]}}})."
        )
    expression = Expression(
        code=saved["code"],
        columns=columns,
        scope={name: _read_name(name, entry, namespace) for name, entry in names.items()},
        rowwise=saved.get("rowwise", True),
        restricted=True,
        converted=saved.get("converted", version == 1),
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
    expression.states = [_read_state(state, users_own) for state in saved["states"]]
    return expression


def _read_name(name: str, entry: dict[str, Any], namespace: Mapping[str, Any]) -> Any:
    if "namespace" in entry:
        return namespace[name]
    if "library" in entry:
        if entry["library"] not in KNOWN:
            raise StorageError(f"The file's formula uses {entry['library'][:100]}, which is not allowed.")
        return KNOWN[entry["library"]]
    value = entry["value"] if "value" in entry else read_constant(entry["constant"])
    require(not isinstance(value, range) or abs(value.stop - value.start) < 2**62, f"the constant {name} is too large")
    items, longest = measure(value)
    require(items <= MOST_ITEMS and longest <= LONGEST_TEXT, f"the constant {name} is too large")
    return value


def _read_smooth(saved: dict[str, Any]) -> TransformState:
    ranks = {"origin": 0, "width": 0, "ends": 1, "knots": 1, "heights": 2}
    state = {key: numbers(saved[key], f"a smooth term's {key}", rank) for key, rank in ranks.items()}
    ends, knots, heights = state["ends"], state["knots"], state["heights"]
    in_order = ends.size == 2 and ends[0] < ends[1] and state["width"] > 0 and (np.diff(knots) > 0).all()
    require(in_order and heights.shape[1] < len(heights) == knots.size <= MAX_KNOTS, "a smooth term is not valid")
    return state


def _read_state(saved: dict[str, Any], users_own: bool) -> TransformState:
    """Check what a transform learnt. Its keys say which transform that was, unless it is one of the user's."""
    keys = set(saved)
    state: TransformState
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
    if keys == {"origin", "width", "ends", "knots", "heights"}:
        return _read_smooth(saved)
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
