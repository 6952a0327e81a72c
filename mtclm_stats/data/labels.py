"""Labels of outcomes and factors, and when two spellings are the same label."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mtclm_stats._typing import Ints
from mtclm_stats.exceptions import DataError, DataWarning, listing, warn

Label: TypeAlias = str | int | float | bool

_NUMERAL = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*|\s*[-+]?inf(inity)?\s*", re.IGNORECASE)


def as_label(value: Any) -> Label:
    """A plain Python value, which prints and saves as the user wrote it."""
    if isinstance(value, np.float32 | np.float16):
        return float(str(value))
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return value.decode("latin-1")
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Timestamp(value) if isinstance(value, np.datetime64) else pd.Timedelta(value)
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    return value if isinstance(value, str | int | float) else str(value)


def label_text(label: Label) -> str:
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


def as_number(label: Label) -> float | None:
    if isinstance(label, str):
        return float(label) if _NUMERAL.fullmatch(label) else None
    return float(label)


def loose(label: Label) -> str | float:
    """What is left of a label without its case, outer spaces and type."""
    number = as_number(label)
    if number is not None and abs(number) >= 2**53 and str(label).strip().isdigit():
        return str(label).strip()  # As floats, long identifiers would merge.
    if number is not None:
        return number
    text = " ".join(str(label).split()).casefold()
    return {"true": 1.0, "false": 0.0}.get(text, text)


def factorize(values: Any) -> tuple[Ints, list[Label]]:
    """Codes and distinct labels, in order of appearance. Missing values and blank text get code −1."""
    return distinct(values)[:2]


def distinct(values: Any) -> tuple[Ints, list[Label], list[Any]]:
    """`factorize`, and the value behind each label."""
    plain = isinstance(getattr(values, "dtype", None), np.dtype) and values.dtype.kind in "fiub"
    try:
        codes, uniques = pd.factorize(np.asarray(values) if plain else values)
    except TypeError:
        name = getattr(values, "name", None)
        raise DataError(f"Column {name!r} holds lists or other containers; give one value per cell.") from None
    dtype = uniques.dtype.categories.dtype if isinstance(uniques.dtype, pd.CategoricalDtype) else uniques.dtype
    # Iterating over an index would widen float32 values, and 0.1 would print as 0.10000000149.
    found = list(np.asarray(uniques, dtype=np.float32) if dtype.kind == "f" and dtype.itemsize == 4 else uniques)
    labels = [as_label(value) for value in found]
    kept = np.array([not isinstance(label, str) or bool(label.strip()) for label in labels], dtype=bool)
    if kept.all():
        return codes, labels, found
    renumbered = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
    return renumbered[codes], list(compress(labels, kept)), list(compress(found, kept))


def warn_of_alike_labels(name: str, labels: Iterable[Label], what: str) -> None:
    """`what` is what the labels stand for, in the plural."""
    spellings: dict[object, list[Label]] = {}
    for label in labels:
        spellings.setdefault(loose(label), []).append(label)
    if alike := [label for group in spellings.values() if len(group) > 1 for label in group]:
        warn(
            f"{name} has labels that differ only in case, spaces or spelling of a number: {listing(alike)}. They are "
            f"separate {what}; to merge them, use .str.strip().str.lower().",
            DataWarning,
        )


def identifiers(values: pd.Series, name: str) -> tuple[Ints, list[Label]]:
    """`factorize` for the labels of groups. As in a factor, the number 7 is the text "7", and other texts differ."""
    codes, labels = factorize(values)
    if any(isinstance(label, str) for label in labels):
        merged, texts = pd.factorize(np.array([label_text(label) for label in labels], dtype=object))
        codes, labels = np.append(merged, -1)[codes], texts.tolist()
        warn_of_alike_labels(name, labels, "groups")
    return codes, labels


def match(labels: Iterable[Label], levels: Sequence[Label], ignore_case: bool) -> Ints:
    """Each label's position in `levels`, or −1. A looser spelling counts if it fits just one level."""
    exact = {level: i for i, level in enumerate(levels)}
    labels = list(labels)
    similar: dict[str | float, int] = {}
    if not all(label in exact for label in labels):
        for i, level in enumerate(levels):
            similar[loose(level)] = -1 if loose(level) in similar else i

    def position(label: Label) -> int:
        if label in exact:
            return exact[label]
        key = loose(label)
        if similar.get(key, 0) < 0 and (text := label_text(label).strip()) in exact:
            return exact[text]
        if key in similar and (ignore_case or isinstance(key, float) or key.isdigit()):
            return similar[key]
        return next((exact[other] for other in _other_spellings(label) if other in exact), -1)

    return np.array([position(label) for label in labels], dtype=np.int64)


def _other_spellings(label: Label) -> list[Label]:
    """The same value after a change of type: to or from float32, from a date to a time, or as format 1 wrote bytes."""
    if isinstance(label, str):
        return [f"{label} 00:00:00", label.removesuffix(" 00:00:00"), repr(label.encode(errors="replace"))]
    if not isinstance(label, float) or abs(label) > 1e38:
        return []
    single = np.float32(label)
    return [float(single), as_label(single)] if label in (float(single), as_label(single)) else []


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence offering the nearest known name, if one is near."""
    folded = {candidate.casefold().strip(): candidate for candidate in known}
    close = difflib.get_close_matches(name.casefold(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""
