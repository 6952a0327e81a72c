"""What each data column holds. Fitting decides that; new data are brought to the same type."""

from __future__ import annotations

import re
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.design.gaps import Fault, bad_labels, unseen_level
from mtclm_stats.design.labels import Label, as_label, as_number, as_text, factorize, match
from mtclm_stats.exceptions import DataError, listing

_NEARLY_A_NUMBER = re.compile(r"\s*[<>≤≥~=]*\s*[-+−]?\s*[\d.,]*\d[\d.,' ]*([eE][-+]?\d+)?\s*%?\s*")


class Variable(NamedTuple):
    """How a data column is read: as "number", "integer", "boolean", "text" or "category"."""

    kind: str
    categories: tuple[Label, ...] = ()
    ordered: bool = False

    @property
    def numeric(self) -> bool:
        return self.kind in ("number", "integer")

    @property
    def role(self) -> str:
        """What it is to a user: a "number", a "date" or a "factor"."""
        return "number" if self.numeric else "factor"


NUMBER = Variable("number")


def quoted(name: str) -> str:
    """The column as a formula would spell it."""
    return name if name.isidentifier() else f"`{name}`"


def _is_real(dtype: object) -> bool:
    return getattr(dtype, "kind", "O") in "fiu" and not isinstance(dtype, pd.CategoricalDtype)


def classify(name: str, series: pd.Series, as_labels: bool) -> Variable:
    """What a column holds. With `as_labels`, the formula wants labels, so text stays text."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return Variable("category", tuple(as_label(value) for value in dtype.categories), bool(dtype.ordered))
    if _is_real(dtype):
        return NUMBER if dtype.kind == "f" else Variable("integer")
    content = pd.api.types.infer_dtype(series, skipna=True)
    if content == "boolean":
        return Variable("boolean")
    if not as_labels and (dtype.kind in "Mmc" or content.startswith(("date", "time", "period", "complex"))):
        raise DataError(
            f"Column {name!r} holds {content} values. Convert it to real numbers, such as days since a "
            f"reference date, or leave it out with '- {quoted(name)}'."
        )
    codes, labels = factorize(series)
    if as_labels and any(isinstance(label, str) for label in labels):
        return Variable("text")
    parsed = np.array([as_number(label) is not None for label in labels], dtype=bool)
    if parsed.all():
        return Variable("integer") if content == "integer" else NUMBER
    nearly = parsed | [bool(_NEARLY_A_NUMBER.fullmatch(str(label))) for label in labels]
    if nearly[codes[codes >= 0]].mean() >= 0.5:
        raise DataError(
            f"Column {name!r} is mostly numbers, but also holds {listing(np.array(labels, object)[~parsed], 3)} "
            f"(in {(~parsed[codes[codes >= 0]]).sum()} rows). Replace such values with numbers or NaN (read "
            f"decimal commas with decimal=','); or write C({quoted(name)}) to make it a factor; or, if they "
            f"mark an event such as a mutation, recode it as data[{name!r}].astype(str) != '0'."
        )
    return Variable("text")


def read_numbers(name: str, series: pd.Series) -> tuple[Floats, list[Fault]]:
    """A column as floats, with NaN where it is missing or holds something else."""
    if _is_real(series.dtype):
        return series.to_numpy(dtype=float, na_value=np.nan), []
    codes, labels = factorize(series)
    numbers = [as_number(label) for label in labels]

    def message(bad: list[Label]) -> str:
        return f"Column {name!r} must hold numbers, but has {listing(bad, 3)}. Use numbers or NaN."

    fault = bad_labels(codes, labels, np.array([number is None for number in numbers], dtype=bool), message)
    return np.array([*numbers, None], dtype=float)[codes], [fault]


def conform(name: str, series: pd.Series, variable: Variable) -> tuple[pd.Series, list[Fault]]:
    if variable.numeric:
        numbers, faults = read_numbers(name, series)
        return pd.Series(numbers), faults
    codes, labels = factorize(series)
    if variable.kind == "text":
        return pd.Series(np.array([*map(as_text, labels), None], dtype=object)[codes], dtype=object), []
    levels = (False, True) if variable.kind == "boolean" else variable.categories
    positions = match(labels, levels, ignore_case=False)
    fault = bad_labels(codes, labels, positions < 0, partial(unseen_level, name, levels))
    values = pd.Series(pd.Categorical.from_codes(np.append(positions, -1)[codes], list(levels), variable.ordered))
    return values.astype("boolean") if variable.kind == "boolean" else values, [fault]
