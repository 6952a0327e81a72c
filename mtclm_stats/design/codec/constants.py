"""The constants that a formula took from its environment, with their types: a tuple is not a list."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np
import pandas as pd
import patsy

from mtclm_stats.design.codec.plain import as_array, list_of, numbers, require, typed
from mtclm_stats.design.variables import ZONE

_CONTAINERS: dict[str, Any] = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}
_NUMERIC = {np.dtype(code).name for code in "?bhilBHILefd"}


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
    kind, value = typed(saved["type"], str, "a constant's type"), saved["value"]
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
