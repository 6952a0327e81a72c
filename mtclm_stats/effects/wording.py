"""The values of variables, and the reasons why effects cannot be estimated, as text."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats.data.labels import as_label
from mtclm_stats.exceptions import listing
from mtclm_stats.fitted.display_names import DisplayNames

_DAY = pd.Timedelta(days=1)
_MOST_REASONS = 4
_OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<"}


def exact(value: Any) -> str:
    """A value as the user would write it, with up to 12 digits."""
    if pd.isna(value):
        return "missing"
    if isinstance(value, pd.Timedelta):
        return "1 day" if value == _DAY else f"{value / _DAY:.6g} days"
    label = as_label(value)
    if isinstance(label, float):
        return f"{label:z.12g}"
    return str(label).removesuffix(" 00:00:00")


def rounded(values: Sequence[Any]) -> list[str]:
    """Three significant digits; more to keep the units digit, or to tell the values apart."""
    if not all(isinstance(value, float | np.floating) for value in values):
        return [exact(value) for value in values]
    numbers = np.array([as_label(value) for value in values], dtype=float)
    distinct = np.unique(numbers[np.isfinite(numbers)])
    texts = []
    for number in numbers:
        nearest = np.abs(distinct[distinct != number] - number).min(initial=np.inf)
        digits = 3
        while abs(float(f"{number:.{digits}g}") - number) > min(0.05 * nearest, 0.5):
            digits += 1
        texts.append(exact(float(f"{number:.{digits}g}")))
    return texts


def inequality_labels(factor: str, variable: str) -> tuple[str, str] | None:
    """For a factor such as I(age > 60), the words for False and for True."""
    found = re.fullmatch(rf"I\({re.escape(variable)} ([<>]=?) (-?[\d.]+)\)", factor)
    return (f"{_OPPOSITE[found[1]]} {found[2]}", f"{found[1]} {found[2]}") if found else None


def held_values(held: Mapping[str, Any], names: DisplayNames) -> str:
    return ", ".join(f"{names.variable(name)} = {names.level(name, exact(value))}" for name, value in held.items())


def not_estimable_notes(reasons: Mapping[str, str]) -> list[str]:
    """A sentence for each reason why some effects are NaN; of many reasons, the first few."""
    names: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        names.setdefault(reason, []).append(name)
    notes = [f"Not estimable: {listing(affected, 4)}. {reason}" for reason, affected in names.items()]
    if len(notes) > _MOST_REASONS:
        rest = [name for affected in list(names.values())[_MOST_REASONS - 1 :] for name in affected]
        notes[_MOST_REASONS - 1 :] = [f"Not estimable either: {listing(rest, 4)}. See the attribute reasons."]
    return notes
