"""The user at a terminal or in a notebook: progress bars, the notice of compilation, and Ctrl-C."""

from __future__ import annotations

import ctypes
import math
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from types import FrameType
from typing import Any, TypeVar

from mtclm_stats.exceptions import require_option

T = TypeVar("T")
_QUIET_SECONDS = 2.0
_SIGACTION_BYTES = 512  # More than C's `struct sigaction` has on any system.
_NOTICE_SECONDS = 10.0  # After so long without compiling, the notice is given again.
_COMPILING = "mtclm_stats is compiling its numerical code for this first use, which takes 5 to 20 seconds."

# The `progress` of each call that is under way. The first is the user's; the library's own calls follow it.
_progress_options: list[bool | None] = []
_last_compiled = -math.inf


def _in_notebook() -> bool:
    return "ipykernel" in sys.modules


def _is_shown(progress: bool | None) -> bool:
    if progress is not None:
        return progress
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_option(progress: bool | None) -> Iterator[None]:
    """Lets a call's `progress` decide whether compilation inside the block is announced."""
    require_option("progress", progress, (None, True, False))
    _progress_options.append(progress)
    try:
        yield
    finally:
        _progress_options.pop()


def note_compilation() -> None:
    """Called as compilation proceeds. It says why the user waits, once for each stretch of it."""
    global _last_compiled
    is_new_stretch = time.monotonic() - _last_compiled > _NOTICE_SECONDS
    silenced = _progress_options[:1] == [False] or multiprocessing.parent_process() is not None
    if silenced or not _is_shown(None):
        return
    _last_compiled = time.monotonic()
    if is_new_stretch:
        print(_COMPILING, file=sys.stderr, flush=True)


def _tqdm() -> Any:
    return import_module("tqdm.auto" if _in_notebook() and find_spec("ipywidgets") else "tqdm").tqdm


@contextmanager
def progress_bar(total: int | None, label: str, progress: bool | None) -> Iterator[Callable[[int], Any]]:
    """Show a bar if asked to, or by default when work drags on in a terminal or a notebook.

    Yields the function that advances it. Without a total, it counts until the work is done.
    """
    with progress_option(progress):
        if not _is_shown(progress):
            yield lambda _: None
            return
        with _tqdm()(total=total, desc=label, delay=0 if progress else _QUIET_SECONDS, leave=bool(progress)) as bar:
            yield bar.update
            if total is None:
                bar.total = bar.n


def tracked(items: Iterable[T], total: int, label: str, progress: bool | None) -> Iterator[T]:
    with progress_bar(total, label, progress) as advance:
        for item in items:
            advance(1)
            yield item


def tracked_pass(items: Iterable[T], total: int) -> Iterable[T]:
    """A pass over a large design, which shows a bar only once it drags on. The user's call may silence it."""
    progress = _progress_options[0] if _progress_options else None
    if not _is_shown(progress) or threading.current_thread() is not threading.main_thread():
        return items
    return _tqdm()(items, total=total, desc="reading the design", delay=_QUIET_SECONDS, leave=False)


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
def _native_handler_kept() -> Iterator[None]:
    """A library such as polars handles SIGINT in C. Python cannot see that handler, and `signal.signal` replaces it."""
    if os.name != "posix":
        yield
        return
    sigaction = ctypes.CDLL(None).sigaction
    action = ctypes.create_string_buffer(_SIGACTION_BYTES)
    sigaction(signal.SIGINT, None, action)
    try:
        yield
    finally:
        sigaction(signal.SIGINT, action, None)


@contextmanager
def deferred_interrupts() -> Iterator[Callable[[], None]]:
    """Ctrl-C takes effect at the end of the block, or earlier where the block calls the function that this yields.

    Python raises KeyboardInterrupt in whatever Python code runs next. If LLVM or numba's C code called that code, the
    exception is lost or the process crashes.
    """
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield lambda: None  # No handler can run in this thread.
    elif isinstance(handler, _Recorder):
        yield handler.deliver
    else:
        recorder = _Recorder(handler)
        with _native_handler_kept():
            try:
                signal.signal(signal.SIGINT, recorder)
                yield recorder.deliver
            finally:
                signal.signal(signal.SIGINT, handler)
                recorder.deliver()
