"""Compiled loops. numba is imported, and a loop compiled, only when one is first used."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from mtclm_stats.core.kernels.interrupts import deferred_interrupts

_HOME = {
    "margins": "loss",
    "derivatives": "loss",
    "link_derivatives": "links",
    "slope_gradient": "loss",
    "proximal": "prox",
    "penalty_value": "prox",
    "restrict": "prox",
    "extrapolate": "prox",
    "round_design": "sketch",
    "follow_chain": "chain",
    "build_root": "descent",
    "descend": "descent",
    "run_sweeps": "sampler.sweep",
}


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(name)
    with deferred_interrupts():  # Half an import of numba cannot be finished later.
        globals()[name] = getattr(import_module(f"{__name__}.{_HOME[name]}"), name)
    return globals()[name]
