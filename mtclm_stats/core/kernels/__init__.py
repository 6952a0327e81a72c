"""Compiled loops. numba is imported, and a loop compiled, only when one is first used.

numba's disk cache notices edits to a kernel's own file only: after editing `prox.py` or
`vectors.py`, touch the files that import them.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

_HOME = {
    "margins": "loss",
    "derivatives": "loss",
    "slope_gradient": "loss",
    "proximal": "prox",
    "penalty_value": "prox",
    "restrict": "prox",
    "extrapolate": "prox",
    "sketched_gradient": "sketch",
    "whiten": "descent",
    "descend": "descent",
}


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(name)
    globals()[name] = getattr(import_module(f"{__name__}.{_HOME[name]}"), name)
    return globals()[name]
