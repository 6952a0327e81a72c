"""Refusing what would not fit in memory, and announcing what takes a large design into it."""

from __future__ import annotations

from mtclm_stats.exceptions import DataError, DataWarning, warn
from mtclm_stats.limits import memory_limit

_WORTH_A_WARNING = 250e6


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.0f} MB"


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """`what` begins a sentence that the size ends."""
    if n_bytes > memory_limit():
        raise DataError(f"{what} about {_size(n_bytes)}, and the limit here is {_size(memory_limit())}. {remedy}")


def announce_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Like `require_memory`, with a warning if it fits but is large."""
    require_memory(n_bytes, what, remedy)
    if n_bytes >= _WORTH_A_WARNING:
        warn(f"{what} about {_size(n_bytes)}. {remedy}", DataWarning)
