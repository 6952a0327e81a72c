"""Plain data as strict JSON, and checks on what comes back from a file."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.design.labels import Label

_MOST_CHARACTERS = 10_000_000  # In an array of text, where every item takes the room of the longest.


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
        if any(key.startswith("$") for key in value):
            return {"$items": to_json(list(value.items()))}
        return {key: to_json(item) for key, item in value.items()}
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
    if not condition:
        raise ValueError(fault)


def typed(value: Any, kind: Any, what: str) -> Any:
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
