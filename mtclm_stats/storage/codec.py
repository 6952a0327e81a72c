"""Values as strict JSON and back, led by the kinds that `schema` declares. Reading checks before it builds.

A *kind* is one of: `int`, `float`, `str`, `bool` or None; `FLOATS` or `INTS` for an array; `PLAIN` for any plain data;
``[kind]`` for a list, or `TupleOf`; ``{str: kind}`` for a mapping; a tuple of kinds for any one of them; or a `Record`.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.data.labels import Label

FLOATS, INTS, PLAIN = "floats", "ints", "plain"
_DTYPES: dict[str, type] = {FLOATS: np.float64, INTS: np.int64}
_CELLS: dict[str, set[type]] = {FLOATS: {int, float}, INTS: {int}}
_LARGEST_INTEGER = 2**63
_MOST_CHARACTERS = 10_000_000  # In an array of text, where every item takes the room of the longest.


@dataclass(frozen=True)
class TupleOf:
    """The kind of a list that is read as a tuple."""

    kind: Any


@dataclass(frozen=True)
class Record:
    """A JSON object. A key that a file lacks is not passed to `build`, which may have a default for it."""

    build: Callable[..., Any]  # With `dict`, the value that is saved is a dict too.
    keys: dict[str, Any]  # With their kinds.
    attributes: dict[str, str] = field(default_factory=dict)  # Those that are not named like their key.


def encode(kind: Any, value: Any) -> Any:
    if isinstance(kind, Record):
        if kind.build is not dict:
            value = {key: attrgetter(kind.attributes.get(key, key))(value) for key in kind.keys}
        return {key: encode(kind.keys[key], item) for key, item in value.items()}
    if isinstance(kind, tuple) and value is not None:
        return encode(kind[0], value)
    if isinstance(kind, list | TupleOf):
        return [encode(kind[0] if isinstance(kind, list) else kind.kind, item) for item in value]
    if isinstance(kind, dict):
        return _as_object({key: encode(kind[str], item) for key, item in value.items()})
    return to_json(value)


def _as_object(items: dict[str, Any]) -> dict[str, Any]:
    return {"$items": [list(pair) for pair in items.items()]} if any(key.startswith("$") for key in items) else items


def to_json(value: Any) -> Any:
    """Plain data as strict JSON; what JSON lacks becomes an object with one key. Raises TypeError otherwise."""
    if isinstance(value, np.generic):
        value = float(value) if isinstance(value, np.floating) else value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"$float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray):
        if value.dtype.kind == "f" and np.isfinite(value).all():
            return {"$array": value.astype(float).tolist()}
        return {"$array": to_json(value.tolist())}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return _as_object({key: to_json(item) for key, item in value.items()})
    raise TypeError(f"{type(value).__name__} is not plain data")


def from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [from_json(item) if isinstance(item, list | dict) else item for item in value]
    if not isinstance(value, dict):
        return value
    if "$float" in value:
        return float(typed(value["$float"], str, "a number that is not finite"))
    if "$array" in value:
        return as_array(from_json(value["$array"]))
    if "$items" in value:
        return dict(from_json(value["$items"]))
    return {key: from_json(item) for key, item in value.items()}


def as_array(nested: Any) -> Any:
    """Nested lists as an array that is no larger than they are."""
    items = [nested]
    while items and all(isinstance(item, list) for item in items):
        items = list(itertools.chain.from_iterable(items))
    kinds = set(map(type, items))
    require(kinds <= {float, int, bool, str, type(None)}, "an array is ragged, or holds more than numbers and text")
    if int in kinds:
        require(all(-(2**63) <= item < 2**64 for item in items if type(item) is int), "an integer is too large")
    if str in kinds:
        longest = max(len(item) for item in items if isinstance(item, str))
        require(len(items) * longest <= _MOST_CHARACTERS, "an array of text is too large")
    return np.array(nested)


def require(condition: Any, fault: str) -> None:
    """For a reader's checks; `load` reports the fault as damage."""
    if not condition:
        raise ValueError(fault)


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


def _array(kind: str, saved: Any, where: str) -> Any:
    cells = saved.get("$array") if isinstance(saved, dict) else None
    if not isinstance(cells, list):
        raise _wrong(where, "an array")
    shape = [len(cells)]
    while cells and isinstance(cells[0], list):
        shape.append(len(cells[0]))
        if len(shape) > 3 or any(not isinstance(row, list) or len(row) != shape[-1] for row in cells):
            raise _wrong(where, "a rectangular array")
        cells = [cell for row in cells for cell in row]
    if not set(map(type, cells)) <= _CELLS[kind]:
        if kind != FLOATS:
            raise _wrong(where, "an array of the right type")
        cells = [_scalar(float, cell, where) for cell in cells]
    return np.array(cells, dtype=_DTYPES[kind]).reshape(shape)


def _mapping(saved: Any, where: str) -> dict[str, Any]:
    if not isinstance(saved, dict):
        raise _wrong(where, "a mapping")
    return {_scalar(str, key, where): item for key, item in saved["$items"]} if "$items" in saved else saved


def _one_of(kinds: tuple[Any, ...], saved: Any, where: str) -> Any:
    if saved is None and None in kinds:
        return None
    if type(saved) in kinds:
        return _scalar(type(saved), saved, where)
    *earlier, last = (kind for kind in kinds if kind is not None)
    for kind in earlier:
        with suppress(ValueError):
            return decode(kind, saved, where)
    return decode(last, saved, where)


def decode(kind: Any, saved: Any, where: str) -> Any:
    """The value that `encode` wrote. `where` names it in errors."""
    if isinstance(kind, type):
        return _scalar(kind, saved, where)
    if isinstance(kind, str):
        return from_json(saved) if kind == PLAIN else _array(kind, saved, where)
    if isinstance(kind, tuple):
        return _one_of(kind, saved, where)
    if isinstance(kind, list | TupleOf):
        if not isinstance(saved, list):
            raise _wrong(where, "a list")
        if isinstance(kind, TupleOf):
            return tuple(decode(kind.kind, item, where) for item in saved)
        return [decode(kind[0], item, where) for item in saved]
    given = _mapping(saved, where)
    if isinstance(kind, dict):
        return {key: decode(kind[str], item, where) for key, item in given.items()}
    if unknown := given.keys() - kind.keys.keys():
        raise ValueError(f"{where} has the unknown entry {min(unknown)[:40]!r}")
    values = {key: decode(kind.keys[key], item, f"{where}.{key}") for key, item in given.items()}
    return kind.build(**{kind.attributes.get(key, key): value for key, value in values.items()})


def typed(value: Any, kind: Any, what: str) -> Any:
    """This and the checks below are for what `PLAIN` leaves open."""
    require(isinstance(value, kind) and (kind is not int or type(value) is int), f"{what} has the wrong type")
    return value


def list_of(value: Any, kind: Any, what: str) -> list[Any]:
    return [typed(item, kind, what) for item in typed(value, list, what)]


def positions(value: Any, size: int, what: str) -> list[int]:
    """Indices into `size` things."""
    require(all(0 <= item < size for item in list_of(value, int, what)), f"{what} is out of range")
    return value


def labels(value: Any, what: str, most: int) -> tuple[Label, ...]:
    items = list_of(value, str | int | float, what)
    require(len(items) <= most, f"{what} exceed the limit of {most:,}")
    require(all(not isinstance(item, int) or abs(item) < 2**1000 for item in items), f"{what} are too large")
    require(len(set(items)) == len(items) and all(item == item for item in items), f"{what} are not distinct")
    return tuple(items)


def numbers(value: Any, what: str, *ndims: int) -> Floats:
    """A finite array with one of these numbers of dimensions."""
    array = value if isinstance(value, np.ndarray) else as_array(value)
    require(array.dtype.kind in "fiu" and array.ndim in ndims, f"{what} is not an array of the right form")
    require(np.isfinite(array).all(), f"{what} is not finite")
    return array.astype(float)
