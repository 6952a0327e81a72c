"""Reading data columns. Fitting decides what each column is; prediction reads it as the same thing."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.design.frames import require_distinct
from mtclm_stats.design.labels import Label, as_label, as_number, as_text, factorize, loose, match, suggestion
from mtclm_stats.exceptions import DataError, listing

_NEARLY_A_NUMBER = re.compile(r"\s*[<>≤≥~=]*\s*[-+−]?\s*[\d.,]*\d[\d.,' ]*([eE][-+]?\d+)?\s*%?\s*")
_REAL = {type(np.dtype(code)) for code in np.typecodes["AllInteger"] + np.typecodes["Float"]}


class Variable(NamedTuple):
    """How a data column is read: as "number", "integer", "boolean", "text" or "category"."""

    kind: str
    categories: tuple[Label, ...] = ()
    ordered: bool = False

    @property
    def numeric(self) -> bool:
        return self.kind in ("number", "integer")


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


def read_numbers(name: str, series: pd.Series) -> Floats:
    """A column as floats, with NaN where it is missing."""
    if _is_real(series.dtype):
        return series.to_numpy(dtype=float, na_value=np.nan)
    codes, labels = factorize(series)
    numbers = [as_number(label) for label in labels]
    if None in numbers:
        bad = [label for label, number in zip(labels, numbers) if number is None]
        raise DataError(f"Column {name!r} must hold numbers, but has {listing(bad, 3)}. Use numbers or NaN.")
    return np.array([*numbers, np.nan], dtype=float)[codes]


def _read(name: str, series: pd.Series, variable: Variable) -> pd.Series:
    if variable.numeric:
        return pd.Series(read_numbers(name, series))
    codes, labels = factorize(series)
    if variable.kind == "text":
        return pd.Series(np.array([*map(as_text, labels), None], dtype=object)[codes], dtype=object)
    levels = (False, True) if variable.kind == "boolean" else variable.categories
    positions = match(labels, levels, ignore_case=False)
    if (positions < 0).any():
        raise unseen_level(name, [labels[i] for i in np.flatnonzero(positions < 0)], levels)
    return pd.Series(pd.Categorical.from_codes(np.append(positions, -1)[codes], list(levels), variable.ordered))


def unseen_level(name: str, unseen: list[Label], levels: tuple[Label, ...]) -> DataError:
    near = [level for level in levels if loose(level) == loose(unseen[0])]
    return DataError(
        f"{name} has the value {listing(unseen)}, which is not among the model's levels ({listing(levels)})."
        + (f" Did you mean {near[0]!r}?" if near else "")
        + " Recode it, or set it to missing."
    )


@dataclass(frozen=True)
class Columns:
    """The columns that a design uses: the plain numeric ones as a block, the others one by one."""

    names: list[str]
    block: Floats
    others: dict[str, pd.Series]

    @classmethod
    def read(cls, frame: pd.DataFrame, plain: list[str], variables: dict[str, Variable]) -> Columns:
        wanted = [*plain, *variables]
        if not frame.columns.is_unique:
            frame = frame.loc[:, frame.columns.isin(wanted)]
            require_distinct(frame.columns)
        place = {name: j for j, name in enumerate(frame.columns.tolist())}
        positions = np.array([place.get(name, -1) for name in wanted], dtype=np.int64)
        if (positions < 0).any():
            absent = list(dict.fromkeys(wanted[i] for i in np.flatnonzero(positions < 0)))
            spare = frame.columns.difference(wanted)
            raise DataError(
                f"The data lack the column {listing(absent)}, which the model needs.{suggestion(absent[0], spare)}"
            )
        return cls(
            plain,
            _read_block(frame, positions[: len(plain)]),
            {name: _read(name, frame[name], variable) for name, variable in variables.items()},
        )

    def __len__(self) -> int:
        return len(self.block)

    def take(self, rows: Ints) -> Columns:
        """These rows, in this order."""
        others = {name: series.iloc[rows].reset_index(drop=True) for name, series in self.others.items()}
        return Columns(self.names, self.block[rows], others)

    @cached_property
    def _suspect(self) -> Ints:
        """The block's columns that may hold NaN or infinity, found without a mask of the block's size."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.flatnonzero(~np.isfinite(np.ones(len(self)) @ self.block))

    def missing(self) -> dict[str, Bools]:
        """For each column with missing values, where they are."""
        masks = {self.names[j]: np.isnan(self.block[:, j]) for j in self._suspect}
        masks.update({name: series.isna().to_numpy() for name, series in self.others.items()})
        return {name: mask for name, mask in masks.items() if mask.any()}

    def require_finite(self) -> None:
        for j in self._suspect:
            require_finite(self.names[j], self.block[:, j])


def require_finite(name: str, values: Floats) -> None:
    bad = ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    if bad.any():
        advice = " A logarithm needs positive values; np.log1p(x) allows zeros." if "log" in name else ""
        raise DataError(
            f"{name} is infinite or undefined in {bad.sum()} of {bad.size} rows.{advice} Correct those "
            "values, set them to missing, or change the term."
        )


def real_columns(frame: pd.DataFrame) -> Bools:
    """Which columns are plain NumPy numbers, which need no inspection."""
    dtypes = frame.dtypes.to_numpy()
    return np.fromiter(map(_REAL.__contains__, map(type, dtypes)), bool, dtypes.size)


def _read_block(frame: pd.DataFrame, positions: Ints) -> Floats:
    real = real_columns(frame)[positions]
    if real.all():
        contiguous = positions.size and (np.diff(positions) == 1).all()
        if not (contiguous and positions.size == frame.shape[1]):
            frame = frame.iloc[:, positions[0] : positions[-1] + 1] if contiguous else frame.iloc[:, positions]
        return frame.to_numpy(dtype=float, copy=True)
    block = np.empty((len(frame), positions.size), order="F")
    block[:, real] = frame.iloc[:, positions[real]].to_numpy(dtype=float)
    for j in np.flatnonzero(~real):
        block[:, j] = read_numbers(frame.columns[positions[j]], frame.iloc[:, positions[j]])
    return block
