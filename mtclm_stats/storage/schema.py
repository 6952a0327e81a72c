"""Records as JSON and back, led by their annotations. Reading checks a value's type before it builds anything."""

from __future__ import annotations

import dataclasses
import math
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints

T = TypeVar("T")
_DTYPES: dict[Any, type] = {Floats: np.float64, Ints: np.int64, Bools: np.bool_}
_CELLS: dict[Any, set[type]] = {Floats: {int, float}, Ints: {int}, Bools: {bool}}
_LARGEST_INTEGER = 2**63


def encode(value: Any) -> Any:
    """Strict JSON for a record or plain data; what JSON lacks becomes an object with one key."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if isinstance(value, np.ndarray):
        return {"$array": value.tolist() if np.isfinite(value).all() else encode(value.tolist())}
    if dataclasses.is_dataclass(value):
        return {field.name: encode(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if hasattr(value, "_asdict"):
        return encode(value._asdict())
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, dict):
        if any(key.startswith("$") for key in value):
            return {"$items": encode(list(value.items()))}
        return {key: encode(item) for key, item in value.items()}
    return value


def count_floats(value: Any) -> int:
    """How many numbers other than 0 the float arrays of a record hold, which is most of what `encode` writes."""
    if isinstance(value, np.ndarray):
        return int(np.count_nonzero(value)) if value.dtype.kind == "f" else 0
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        value = list(value.values())
    return sum(map(count_floats, value)) if isinstance(value, list | tuple) else 0


def _wrong(where: str, expected: str) -> ValueError:
    return ValueError(f"{where} is not {expected}")


def _scalar(kind: type, saved: Any, where: str) -> Any:
    if kind is float and isinstance(saved, dict) and saved.get("$float") in ("nan", "inf", "-inf"):
        return float(saved["$float"])
    if type(saved) is int and kind in (int, float) and abs(saved) < _LARGEST_INTEGER:
        return kind(saved)
    if type(saved) is not kind or kind is int:
        raise _wrong(where, f"of type {kind.__name__}")
    return saved


def _array(hint: Any, saved: Any, where: str) -> Any:
    cells = saved.get("$array") if isinstance(saved, dict) else None
    if not isinstance(cells, list):
        raise _wrong(where, "an array")
    shape = [len(cells)]
    while cells and isinstance(cells[0], list):
        shape.append(len(cells[0]))
        if len(shape) > 3 or any(not isinstance(row, list) or len(row) != shape[-1] for row in cells):
            raise _wrong(where, "a rectangular array")
        cells = [cell for row in cells for cell in row]
    if not set(map(type, cells)) <= _CELLS[hint]:
        if hint != Floats:
            raise _wrong(where, "an array of the right type")
        cells = [_scalar(float, cell, where) for cell in cells]
    return np.array(cells, dtype=_DTYPES[hint]).reshape(shape)


def _mapping(saved: Any, where: str) -> dict[str, Any]:
    if not isinstance(saved, dict):
        raise _wrong(where, "a mapping")
    return {_scalar(str, key, where): item for key, item in saved["$items"]} if "$items" in saved else saved


@cache
def _fields(record: type) -> dict[str, Any]:
    return get_type_hints(record)


def _one_of(options: tuple[Any, ...], saved: Any, where: str) -> Any:
    if type(saved) in options:
        return decode(type(saved), saved, where)
    *earlier, last = (option for option in options if option is not NoneType)
    for option in earlier:
        try:
            return decode(option, saved, where)
        except ValueError:
            continue
    return decode(last, saved, where)


def decode(hint: Any, saved: Any, where: str) -> Any:
    """The value of type `hint` that `encode` wrote. A field that the file lacks takes its default."""
    origin, arguments = get_origin(hint), get_args(hint)
    if hint in (NoneType, bool, int, float, str):
        return _scalar(hint, saved, where)
    if hint in _DTYPES:
        return _array(hint, saved, where)
    if origin in (Union, UnionType):
        return _one_of(arguments, saved, where)
    if origin in (list, tuple):
        if not isinstance(saved, list):
            raise _wrong(where, "a list")
        return origin(decode(arguments[0], item, where) for item in saved)
    given = _mapping(saved, where)
    if origin is dict:
        return {key: decode(arguments[1], item, where) for key, item in given.items()}
    fields = _fields(hint)
    if unknown := given.keys() - fields.keys():
        raise ValueError(f"{where} has the unknown entry {min(unknown)[:40]!r}")
    return hint(**{name: decode(fields[name], item, f"{where}.{name}") for name, item in given.items()})


def require(condition: Any, fault: str) -> None:
    """For a reader's checks; `load` reports the fault as damage."""
    if not condition:
        raise ValueError(fault)
