"""Compiled loops that several packages share, and the means to compile them.

Kernels that serve one package lie in that package. Python code reaches any of them through `LazyKernels`, so that numba
is imported, and a loop compiled, only when one is first used.
"""

from importlib import import_module
from typing import Any

from mtclm_stats.console import deferred_interrupts


class LazyKernels:
    """Stands for a module of kernels, which is imported when one of them is first asked for."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        with deferred_interrupts():  # Half an import of numba cannot be finished later.
            kernel = getattr(import_module(self._module), name)
        setattr(self, name, kernel)
        return kernel
