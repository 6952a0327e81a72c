"""The library's errors and warnings, and the checks of arguments that raise them."""

from __future__ import annotations

import functools
import inspect
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, NamedTuple, ParamSpec, TypeVar, cast

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")


class DataError(ValueError):
    """The data cannot be used as given."""


class FormulaError(ValueError):
    """The formula cannot be read or evaluated."""


class InferenceError(ValueError):
    """Standard errors and tests are not valid for this fit."""


class StorageError(ValueError):
    """A saved model cannot be written or opened, or lacks what a method needs."""


class UnavailableStatistic(InferenceError, AttributeError):
    """An attribute that this fit cannot give. `hasattr` and `inspect` pass over it."""


class UnavailableData(StorageError, AttributeError):
    """Likewise for one that needs the training rows."""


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


class ValidationWarning(TuningWarning):
    """The folds or the rows limit what a validated score says."""


class CrossingWarning(MtCLMWarning):
    """The cumulative curves of a non-parallel model cross."""


class Notice(NamedTuple):
    """A warning that was collected and not yet shown; ``warn(*notice)`` shows it."""

    message: str
    category: type[MtCLMWarning]


_collected: ContextVar[list[Notice] | None] = ContextVar("collected", default=None)

# Packages whose code stands between a user's line and ours.
_GO_BETWEENS = frozenset(
    {"mtclm_stats", "concurrent", "contextlib", "functools", "joblib", "pandas", "patsy", "sklearn", "threading"}
)


@contextmanager
def collect_warnings() -> Iterator[list[Notice]]:
    """Gather the library's warnings in a list instead of showing them.

    This holds for the current thread alone, and leaves Python's filters, which all threads share, untouched.
    """
    notices: list[Notice] = []
    token = _collected.set(notices)
    try:
        yield notices
    finally:
        _collected.reset(token)


def warn(message: str, category: type[MtCLMWarning]) -> None:
    """Warn at the user's line, unless warnings are being collected."""
    notices = _collected.get()
    if notices is not None:
        notices.append(Notice(message, category))
        return
    frame: FrameType = sys._getframe()
    level = 1
    while frame.f_back and str(frame.f_globals.get("__name__")).partition(".")[0] in _GO_BETWEENS:
        frame = frame.f_back
        level = level + 1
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
    except (TypeError, ValueError, OverflowError):
        number = float("nan")
    if not (low < number < high or (closed and number == low)):
        span = f"at least {low:g}" if closed else f"above {low:g}"
        if high < float("inf"):
            span += f" and below {high:g}"
        raise ValueError(f"{name}={value!r} is not allowed; give one finite number {span}.")
    return number


def require_count(name: str, value: object, low: int, most: float = float("inf")) -> int:
    """Return a whole number from `low` to `most`."""
    number = require_number(name, value, low, closed=True)
    if number != int(number):
        raise ValueError(f"{name}={value!r} is not allowed; give a whole number of at least {low}.")
    if number > most:
        raise ValueError(f"{name}={value!r} is more than the limit of {most:,} here; give a smaller number.")
    return int(number)


def refuse_unknown(given: Mapping[str, Any], allowed: tuple[str, ...]) -> None:
    if unknown := [name for name in given if name not in allowed]:
        raise ValueError(f"Unknown option {listing(unknown)}; the options are {listing(allowed, 30)}.")


def refusing_unknown_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Make a mistyped keyword a `ValueError` that lists the function's options."""
    parameters = inspect.signature(function).parameters
    options = tuple(name for name, parameter in parameters.items() if parameter.default is not parameter.empty)

    @functools.wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> T:
        refuse_unknown({name: value for name, value in keywords.items() if name not in parameters}, options)
        return function(*args, **keywords)

    return checked


def optional_property(getter: Callable[[Any], T]) -> T:
    """A property that only some fits have."""

    @functools.wraps(getter)
    def checked(self: Any) -> T:
        try:
            return getter(self)
        except InferenceError as error:
            raise UnavailableStatistic(*error.args) from None
        except StorageError as error:
            raise UnavailableData(*error.args) from None

    return cast(T, property(checked))
