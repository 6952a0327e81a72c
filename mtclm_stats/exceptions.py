"""The library's errors and warnings."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Collection, Iterable
from types import FrameType

import numpy as np


class DataError(ValueError):
    """The data cannot be used as given."""


class FormulaError(ValueError):
    """The formula cannot be read or evaluated."""


class InferenceError(ValueError):
    """Standard errors and tests are not valid for this fit."""


class StorageError(ValueError):
    """A saved model cannot be written or opened, or lacks what a method needs."""


class SolverError(RuntimeError):
    """The cvxpy solver returned no solution."""


class MtCLMWarning(UserWarning):
    """Base class of the library's warnings."""


class DataWarning(MtCLMWarning):
    """The data were used, but may not be what was intended."""


class ConvergenceWarning(MtCLMWarning):
    """A fit does not meet its optimality tolerance."""


class SeparationWarning(ConvergenceWarning):
    """Unpenalised estimates diverge, because predictors separate outcome levels."""


class CollinearityWarning(DataWarning):
    """Some coefficients cannot be estimated and are held at zero."""


class TuningWarning(MtCLMWarning):
    """The grid or the folds limit what tuning can find."""


class CrossingWarning(MtCLMWarning):
    """The cumulative curves of a non-parallel model cross."""


def warn(message: str, category: type[MtCLMWarning]) -> None:
    """Warn at the first line of code outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and (frame.f_code.co_filename.startswith(package) or frame.f_globals.get("__name__") == "functools"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items for a message."""
    values = [item.item() if isinstance(item, np.generic) else item for item in items]
    text = ", ".join(repr(value) for value in values[:most])
    return text if len(values) <= most else f"{text} and {len(values) - most} more"


def require_option(name: str, value: object, allowed: Collection[object]) -> None:
    """Refuse a value that is not one of an option's choices."""
    value = value.item() if isinstance(value, np.generic) else value
    if not any(isinstance(value, type(choice)) and value == choice for choice in allowed):
        raise ValueError(f"{name}={value!r} is not allowed; choose from {listing(allowed, 30)}.")


def require_number(name: str, value: object, low: float, high: float = float("inf"), *, closed: bool = False) -> float:
    """Return a real number above `low` (or from it, if `closed`) and below `high`."""
    try:
        number = float("nan") if isinstance(value, str | bool) else float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = float("nan")
    if not (low < number < high or (closed and number == low)):
        span = f"{'at least' if closed else 'above'} {low:g}" + (f" and below {high:g}" if high < 1e308 else "")
        raise ValueError(f"{name}={value!r} is not allowed; give one finite number {span}.")
    return number


def require_count(name: str, value: object, low: int) -> int:
    """Return a whole number of at least `low`."""
    number = require_number(name, value, low, closed=True)
    if number != int(number):
        raise ValueError(f"{name}={value!r} is not allowed; give a whole number of at least {low}.")
    return int(number)
