"""The compile options of the kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])

# Kernels allocate nothing, so they do without reference counting, which is slow to compile and to run.
_COMMON = {"error_model": "numpy", "nogil": True, "_nrt": False, "no_cfunc_wrapper": True}
# Sums may be reordered, which lets them vectorise; infinities keep their meaning.
_REORDER = {"reassoc", "contract", "nsz"}


def kernel(function: F) -> F:
    """Compile a function that Python calls."""
    try:
        return njit(cache=True, fastmath=_REORDER, **_COMMON)(function)
    except RuntimeError:  # No writable cache folder: compile in every process.
        return njit(fastmath=_REORDER, **_COMMON)(function)


def helper(function: F) -> F:
    """Compile a function that only kernels call, keeping the order of its arithmetic."""
    return njit(no_cpython_wrapper=True, fastmath=False, **_COMMON)(function)
