"""The types of the data's columns. Fitting decides them, and new data are brought to the same ones."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.data.censoring import Censoring, read_censored, read_marks
from mtclm_stats.data.invalid_values import InvalidRows, bad_labels, unseen_level
from mtclm_stats.data.labels import Label, as_number, distinct, factorize, label_text, loose, match
from mtclm_stats.exceptions import DataError, listing

_NEARLY_A_NUMBER = re.compile(r"\s*[<>≤≥~=*]*\s*[-+−]?\s*[\d.,]*\d[\d.,' ]*([eE][-+]?\d+)?\s*%?\s*")
_MEASUREMENT = re.compile(r"\W*\d*[.,]\d+([eE][-+]?\d+)?\D*")  # A fraction, perhaps with a mark or a unit.
_WITH_UNIT = re.compile(r"\W*\d+ \D+")
_MANY_NUMERALS = 10
_FEW_UNREPEATED = 3  # So many fractions that each occur once are measurements, even among few rows.
_YEAR_FIRST = re.compile(r"\s*\d{4}[-/]\d\d?[-/]\d\d?([ T].*)?\s*")
ZONE = re.compile(r"(?!dateutil)[A-Za-z][\w/+:-]{0,63}")
_MOST_SPELLINGS = 100
MOST_DIGITS = 100
# For each kind of variable, what its `precision` may be.
PRECISIONS = {
    "number": ("", "float32"),
    "datetime": ("s", "ms", "us", "ns"),
    "timedelta": ("s", "ms", "us", "ns"),
    "category": ("", "dates"),
    **dict.fromkeys(("integer", "boolean", "text", "bytes", "object"), ("",)),
}


class Use(IntEnum):
    """What a formula wants of a column. Of several uses, the highest counts."""

    PARSED = -2  # The term converts it, as by astype(float). It is read as numbers unless another use wants text.
    LEVELS = -1  # Only as the levels of C(), which are spelt as the data spell them.
    LABELS = 0  # Text stays text.
    EITHER = 1  # Numbers if every value is a numeral, else text.
    COMPARED = 2  # With a string, as in x == "a".
    NUMBERS = 3  # Stray text among numerals is an error.
    TERM = 4  # As NUMBERS, and a date is an error too.


class Variable(NamedTuple):
    """A data column's type in training. The kind "object" is any other, and is passed on as it comes."""

    kind: str
    categories: tuple[Label, ...] = ()  # A categorical's; for text, the labels that look like numbers.
    ordered: bool = False
    precision: str = ""
    zone: str | None = None
    converted: bool = False  # As in format 1: all numbers are float64, and dates and bytes are text.
    digits: int = 0  # For text: the length of its numerals, if they are padded with zeros.
    censoring: Censoring | None = None  # For numbers that the formula reads through censored().

    @property
    def numeric(self) -> bool:
        return self.kind in ("number", "integer")

    @property
    def role(self) -> str:
        """What it is to a user: a "number", a "date" (or duration) or a "factor"."""
        if self.kind in ("datetime", "timedelta"):
            return "date"
        return "number" if self.numeric else "factor"


def quoted(name: str) -> str:
    """The column as a formula would spell it."""
    return name if name.isidentifier() else f"`{name}`"


def _is_real(dtype: Any) -> bool:
    return getattr(dtype, "kind", "O") in "fiu"


def _is_single(dtype: Any) -> bool:
    return dtype.kind == "f" and dtype.itemsize <= 4


def classify(name: str, series: pd.Series, use: Use) -> Variable:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        dates = isinstance(dtype.categories, pd.DatetimeIndex) and dtype.categories.tz is None
        return Variable("category", tuple(distinct(dtype.categories)[1]), bool(dtype.ordered), "dates" if dates else "")
    if _is_real(dtype):
        if dtype.kind != "f":
            return Variable("integer")
        return Variable("number", precision="float32" if _is_single(dtype) else "")
    content = pd.api.types.infer_dtype(series, skipna=True)
    if content == "boolean":
        return Variable("boolean")
    if use == Use.LEVELS and content == "date" and dtype.kind == "O":
        return Variable("text")  # Dates without a time of day, whose text sorts as they do.
    if dtype.kind in "Mmc" or content.startswith(("date", "time", "period", "complex")):
        if use == Use.TERM:
            raise DataError(
                f"Column {name!r} holds {content} values. Convert it to real numbers, such as days since a reference "
                f"date: I(({quoted(name)} - pd.Timestamp('2020-01-01')).dt.days). Or leave it out with "
                f"'- {quoted(name)}'."
            )
        return _time_variable(series, content)
    return _text_variable(name, series, use, content)


def _time_variable(series: pd.Series, content: str) -> Variable:
    if series.dtype == object and content.startswith(("date", "timedelta")):
        try:
            series = pd.to_timedelta(series) if content.startswith("timedelta") else pd.to_datetime(series)
        except (ValueError, OverflowError):
            return Variable("object")
        series = series.dt.as_unit("us")
    if series.dtype.kind == "m":
        return Variable("timedelta", precision=series.dt.unit)
    if series.dtype.kind == "M" and series.dt.tz is None:
        return Variable("datetime", precision=series.dt.unit)
    if series.dtype.kind == "M" and ZONE.fullmatch(str(series.dt.tz)):
        return Variable("datetime", precision=series.dt.unit, zone=str(series.dt.tz))
    return Variable("object")


def _spelt_text(labels: list[Label], n_rows: int) -> Variable:
    """Text that remembers how it spells '01' or 'TRUE', which come back from a file as 1 and True."""
    numerals = [label for label in labels if isinstance(label, str) and isinstance(loose(label), float)]
    if all(label_text(loose(label)) == label for label in numerals):
        return Variable("text")
    lengths = {len(label) if label.isdigit() else 0 for label in numerals}
    digits = max(lengths) if len(lengths) == 1 and max(lengths) <= MOST_DIGITS else 0
    # Values that seldom repeat are measurements or identifiers, which stay out of a saved file.
    repeated = len(labels) <= min(_MOST_SPELLINGS, n_rows / 2)
    return Variable("text", tuple(sorted(numerals)) if repeated else (), digits=digits)


def _text_variable(name: str, series: pd.Series, use: Use, content: str) -> Variable:
    codes, labels = factorize(series)
    text = Variable("bytes") if content == "bytes" else _spelt_text(labels, len(series))
    wants_text = use in (Use.LEVELS, Use.LABELS, Use.COMPARED)
    if wants_text and any(isinstance(label, str) for label in labels) and content != "decimal":
        return text
    parsed = np.array([as_number(label) is not None for label in labels], dtype=bool)
    if parsed.all():
        return Variable("integer" if content == "integer" else "number")
    nearly = parsed | [bool(_NEARLY_A_NUMBER.fullmatch(str(label))) for label in labels]
    counts = np.bincount(codes[codes >= 0], minlength=len(labels))
    is_mostly = 2 * counts[nearly].sum() >= counts.sum()
    has_many = nearly.sum() >= _MANY_NUMERALS or _count_unrepeated(labels, counts, _MEASUREMENT) >= _FEW_UNREPEATED
    if use >= Use.NUMBERS and (is_mostly or has_many):
        strays = [labels[k] for k in np.argsort(-counts, kind="stable") if not parsed[k]]
        raise DataError(
            f"Column {name!r} {'is mostly' if is_mostly else 'has many'} numbers, but also holds {listing(strays, 3)} "
            f"(in {counts[~parsed].sum()} rows). If they mark a limit of detection, write censored({quoted(name)}), or "
            "censored(.) for all columns. Otherwise replace such values with numbers or NaN (read decimal commas with "
            f"decimal=','); or write C({quoted(name)}) to make it a factor; or, if they mark an event such as a "
            f"mutation, recode it as data[{name!r}].astype(str) != '0'."
        )
    return text


def _count_unrepeated(labels: Sequence[Label], counts: Ints, pattern: re.Pattern[str]) -> int:
    """How many of the texts that occur once fit the pattern."""
    once = (labels[k] for k in np.flatnonzero(counts == 1).tolist())
    return sum(isinstance(label, str) and bool(pattern.fullmatch(label)) for label in once)


def require_labels(name: str, levels: Sequence[Label], codes: Ints) -> None:
    """Refuse a factor of measurements that came as a categorical, or through a function of text."""
    counts = np.bincount(codes, minlength=len(levels))
    numerals = np.array([isinstance(level, str) and as_number(level) is not None for level in levels], dtype=bool)
    has_marks = _MANY_NUMERALS <= numerals.sum() < numerals.size and (counts[numerals] == 1).sum() >= _FEW_UNREPEATED
    if (
        has_marks
        or sum(_count_unrepeated(levels, counts, kind) for kind in (_MEASUREMENT, _WITH_UNIT)) >= _MANY_NUMERALS
    ):
        raise DataError(
            f"{name} has {len(levels):,} levels, and many are numbers that seldom repeat. Convert it to numbers, as "
            "with pd.to_numeric; or write C(...) around it to make it a factor."
        )


def read_numbers(name: str, series: pd.Series) -> tuple[Floats, list[InvalidRows]]:
    """A column as floats, with NaN where it is missing or holds something else."""
    if _is_real(series.dtype):
        return series.to_numpy(dtype=float, na_value=np.nan), []
    codes, labels = factorize(series)
    numbers = [as_number(label) for label in labels]

    def message(bad: list[Label]) -> str:
        is_marked = read_marks(name, pd.Series(bad), Censoring()).sides.any()
        hint = f" For limits of detection, fit the model with censored({quoted(name)})." if is_marked else ""
        return f"Column {name!r} must hold numbers, but has {listing(bad, 3)}. Use numbers or NaN.{hint}"

    fault = bad_labels(codes, labels, np.array([number is None for number in numbers], dtype=bool), message)
    return np.array([*numbers, None], dtype=float)[codes], [fault]


def conform(name: str, series: pd.Series, variable: Variable) -> tuple[pd.Series, list[InvalidRows]]:
    """A copy of a column in its training type, with a fresh index. What cannot be brought to it is left empty."""
    if variable.censoring is not None:
        return read_censored(name, series, variable.censoring)
    if variable.numeric:
        return _numbers(name, series, variable)
    if variable.kind in ("datetime", "timedelta"):
        return _times(name, series, variable)
    if variable.kind == "object":
        return series.reset_index(drop=True).mask(factorize(series)[0] < 0), []
    if variable.kind in ("text", "bytes"):
        return _text(name, series, variable)
    codes, labels = factorize(series)
    levels = (False, True) if variable.kind == "boolean" else variable.categories
    positions = match(labels, levels, ignore_case=False)
    fault = bad_labels(codes, labels, positions < 0, partial(unseen_level, name, levels))
    codes = np.append(positions, -1)[codes]
    if variable.kind == "boolean":
        return pd.Series(codes == 1 if (codes >= 0).all() else pd.arrays.BooleanArray(codes == 1, codes < 0)), [fault]
    categories = pd.to_datetime(list(levels), format="ISO8601") if variable.precision == "dates" else list(levels)
    return pd.Series(pd.Categorical.from_codes(codes, categories, variable.ordered)), [fault]


def _numbers(name: str, series: pd.Series, variable: Variable) -> tuple[pd.Series, list[InvalidRows]]:
    numbers, faults = read_numbers(name, series)
    if variable.converted:
        return pd.Series(numbers, copy=True), faults
    if variable.precision == "float32":
        with np.errstate(over="ignore"):
            return pd.Series(numbers.astype(np.float32)), faults
    if _is_single(series.dtype):
        # The float32 that prints as 5.7 stands for 5.7, not for 5.69999981.
        values, inverse = np.unique(numbers.astype(np.float32), return_inverse=True)
        numbers = values.astype(str).astype(float)[inverse]
    empty = np.isnan(numbers)
    if variable.kind == "integer":
        exact = series.dtype.kind in "iu"
        if ((np.abs(numbers) < (2**63 if exact else 2**53)) & (np.floor(numbers) == numbers) | empty).all():
            whole = series.to_numpy(np.int64, na_value=0) if exact else np.where(empty, 0, numbers).astype(np.int64)
            return pd.Series(pd.arrays.IntegerArray(whole, empty) if empty.any() else whole, copy=True), faults
    return pd.Series(numbers, copy=True), faults


def _text(name: str, series: pd.Series, variable: Variable) -> tuple[pd.Series, list[InvalidRows]]:
    codes, labels, values = distinct(series)
    spellings: dict[str | float, list[Label]] = {}
    for label in variable.categories:
        spellings.setdefault(loose(label), []).append(label)
    options = [[] if isinstance(label, str) else spellings.get(loose(label), []) for label in labels]

    def message(bad: list[Label]) -> str:
        return (
            f"Column {name!r} holds text, in which {bad[0]!r} could be {listing(spellings[loose(bad[0])])}. Read it "
            f"as text, as with dtype={{{name!r}: str}}."
        )

    ambiguous = np.array([len(spellings) > 1 for spellings in options], dtype=bool)
    fault = bad_labels(codes, labels, ambiguous, message)

    def respelt(label: Label, spellings: list[Label]) -> Label:
        if spellings:
            return spellings[0]
        return label if isinstance(label, str) or not variable.digits else label_text(label).zfill(variable.digits)

    def spelt(value: Any, label: Label) -> str | bytes:
        if variable.kind == "bytes":
            return value if isinstance(value, bytes) else label_text(label).encode()
        if variable.converted:
            return str(value) if isinstance(value, bytes) else label_text(label)
        # Dates that were text in training had no time of day.
        return (
            label_text(label).removesuffix(" 00:00:00") if isinstance(value, datetime.datetime) else label_text(label)
        )

    texts = np.array([*map(spelt, values, map(respelt, labels, options)), np.nan], dtype=object)
    texts[:-1][ambiguous] = np.nan
    return pd.Series(texts[codes], dtype=object), [fault]


def _times(name: str, series: pd.Series, variable: Variable) -> tuple[pd.Series, list[InvalidRows]]:
    unit = variable.precision
    dates = variable.kind == "datetime"
    dtype = pd.DatetimeTZDtype(unit, variable.zone) if variable.zone else np.dtype(f"{variable.kind}64[{unit}]")
    if series.dtype == dtype:
        return series.reset_index(drop=True).copy(), []
    codes, labels, values = distinct(series)
    times = [_time(value, variable) for value in values]

    def message(bad: list[Label]) -> str:
        if not dates:
            return f"Column {name!r} must hold durations, but has {listing(bad, 3)}. Convert it with pd.to_timedelta."
        zone = f"in the time zone {variable.zone}" if variable.zone else "without a time zone"
        return (
            f"Column {name!r} must hold dates {zone}, but has {listing(bad, 3)}. Convert it with "
            "pd.to_datetime(..., format=...), or write them as '2021-04-30'."
        )

    fault = bad_labels(codes, labels, np.array([time is None for time in times], dtype=bool), message)
    return pd.Series(pd.array([*times, None], dtype=dtype)[codes]), [fault]


def _time(value: Any, variable: Variable) -> Any:
    """One date or duration, or None. A bare number has no unit, and 01/02/2021 has two readings."""
    try:
        if variable.kind == "timedelta":
            readable = isinstance(value, str) and as_number(value) is None
            if readable or isinstance(value, datetime.timedelta | np.timedelta64):
                return pd.Timedelta(value).as_unit(variable.precision)
        elif isinstance(value, datetime.date | np.datetime64) or _YEAR_FIRST.fullmatch(str(value)):
            time = pd.Timestamp(value)
            if time.tz is None:
                local = time.tz_localize(variable.zone, ambiguous="NaT", nonexistent="NaT")  # As clocks change.
                return None if local is pd.NaT else local.as_unit(variable.precision)
            if variable.zone:
                return time.tz_convert(variable.zone).as_unit(variable.precision)
    except (ValueError, OverflowError):
        pass
    return None
