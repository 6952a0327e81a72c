"""Holding Ctrl-C back where it would do harm.

Python raises KeyboardInterrupt in whatever Python code runs next. If LLVM or numba's C code called that code, the
exception is lost or the process crashes.
"""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


class _Recorder:
    """A handler of SIGINT that stands in for `handler`, and passes the signal on when asked to."""

    def __init__(self, handler: Callable[[int, FrameType | None], Any]) -> None:
        self._handler = handler
        self._pending = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self._pending = True

    def deliver(self) -> None:
        if self._pending:
            self._pending = False
            self._handler(signal.SIGINT, None)


@contextmanager
def deferred_interrupts() -> Iterator[Callable[[], None]]:
    """Ctrl-C takes effect at the end of the block, or earlier where the block calls the function that this yields."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield lambda: None  # No handler can run in this thread.
    elif isinstance(handler, _Recorder):
        yield handler.deliver
    else:
        recorder = _Recorder(handler)
        try:
            signal.signal(signal.SIGINT, recorder)
            yield recorder.deliver
        finally:
            signal.signal(signal.SIGINT, handler)
            recorder.deliver()
