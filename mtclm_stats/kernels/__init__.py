"""Compiled loops that several packages share, and the means to compile them.

Kernels that serve one package lie in that package. Python code reaches any of them through `LazyKernels`, so that numba
is imported, and a loop compiled, only when one is first used. A first small fit is quicker without the compiler, so
until a kernel is in the cache it may run as plain Python.
"""

import time
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from mtclm_stats.console import deferred_interrupts

_most_cells = 30_000  # In the arguments of a call that runs as plain Python.
_seconds_left = 2.5  # Of such calls in this process. That is about what compiling them takes.


def expect_many_fits() -> None:
    """From now on compile the kernels that go through rows. Those on a few parameters are still quick as Python."""
    global _most_cells
    _most_cells = 500


def stop_interpreting() -> None:
    """From now on compile every kernel."""
    global _seconds_left
    _seconds_left = 0.0


def _count_cells(arguments: tuple[Any, ...]) -> int:
    return sum(_count_cells(value) if isinstance(value, tuple) else getattr(value, "size", 0) for value in arguments)


def _interpret(kernel: Any, *arguments: Any) -> Any:
    """Run a kernel as plain Python, unless the call is too large for that."""
    global _seconds_left
    from mtclm_stats.kernels.compiler import as_python

    if _count_cells(arguments) > _most_cells:
        return kernel(*arguments)
    started = time.perf_counter()
    with np.errstate(all="ignore"):  # As in compiled code.
        result = as_python(kernel)(*arguments)
    _seconds_left -= time.perf_counter() - started
    return result


class LazyKernels:
    """Stands for a module of kernels, which is imported when one of them is first asked for."""

    def __init__(self, module: str, *, may_interpret: bool = False) -> None:
        self._module, self._may_interpret = module, may_interpret

    def _load(self, name: str) -> tuple[Any, bool]:
        """A kernel, and whether it is compiled already, in this process or in the cache."""
        with deferred_interrupts():  # Half an import of numba cannot be finished later.
            kernel = getattr(import_module(self._module), name)
        from mtclm_stats.kernels.compiler import is_compiled

        return kernel, is_compiled(kernel)

    def is_compiled(self, name: str) -> bool:
        return self._load(name)[1]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        kernel, is_compiled = self._load(name)
        if self._may_interpret and _seconds_left > 0 and not is_compiled:
            return partial(_interpret, kernel)
        setattr(self, name, kernel)
        return kernel
