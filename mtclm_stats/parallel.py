"""Running jobs in threads or through joblib, with one BLAS thread each, a progress bar, and their warnings."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache, partial
from importlib import import_module
from typing import Any, Literal, TypeVar

from mtclm_stats.console import tracked
from mtclm_stats.exceptions import Notice, collect_warnings, warn
from mtclm_stats.kernels import expect_many_fits

T = TypeVar("T")
Workers = Literal["none", "threads", "processes"]
_member = threading.local()  # In a pool's thread, `left` is the event of leaving that pool.


@cache
def _blas_libraries(per_thread: bool) -> Any:
    """The loaded libraries whose limit holds for one thread, or those whose limit holds for the whole process."""
    from threadpoolctl import ThreadpoolController

    import_module("scipy.linalg")  # SciPy's BLAS is found only once it is loaded.
    libraries = ThreadpoolController().select(user_api="blas")
    paths = [
        info["filepath"]
        for info in libraries.info()
        if per_thread == (info["internal_api"] == "mkl" or info.get("threading_layer") == "openmp")
    ]
    return libraries.select(filepath=paths)


class _SharedLimit:
    """The limit that all threads share: the first to enter sets it, and the last to leave lifts it."""

    def __init__(self) -> None:
        self._users = 0
        self._limiter: Any = None
        self.renew_lock()

    def renew_lock(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            libraries = _blas_libraries(per_thread=False)
            if not self._users and any(library.num_threads != 1 for library in libraries.lib_controllers):
                self._limiter = libraries.limit(limits=1)
                self._give_up_control()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users and self._limiter is not None:
                self._limiter.restore_original_limits()
                self._limiter = None
                self._give_up_control()

    @staticmethod
    def _give_up_control() -> None:
        # Once a thread has set OpenBLAS's limit, threadpoolctl ignores all others until that one leaves a block.
        with _blas_libraries(per_thread=False).limit(limits=None):
            pass


_shared_limit = _SharedLimit()
if hasattr(os, "register_at_fork"):  # The thread that held the lock does not exist in a forked child.
    os.register_at_fork(after_in_child=_shared_limit.renew_lock)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Makes every sum's order, and so every result, independent of `n_jobs`. Blocks may nest and overlap.

    It also speeds up single fits: NumPy and SciPy each ship a BLAS, and their idle threads fight for the cores.
    """
    per_thread = _blas_libraries(per_thread=True)
    with _shared_limit, per_thread.limit(limits=1) if len(per_thread) else nullcontext():
        yield


def count_workers(n_jobs: int | None) -> int:
    from joblib import Parallel, effective_n_jobs

    if n_jobs is not None and (isinstance(n_jobs, bool) or not hasattr(n_jobs, "__index__") or n_jobs == 0):
        raise ValueError(f"n_jobs={n_jobs!r} is not allowed; give None, a number of workers, or -1 for all cores.")
    return 1 if Parallel(n_jobs=n_jobs).n_jobs == 1 else effective_n_jobs(n_jobs)


def _is_serial(n_jobs: int | None) -> bool:
    """A cluster with one worker still gets the jobs."""
    from joblib import Parallel

    return count_workers(n_jobs) == 1 and Parallel(n_jobs=n_jobs).n_jobs == 1


def _job(function: Callable[..., T], arguments: tuple[Any, ...]) -> tuple[T, list[Notice]]:
    expect_many_fits()
    with one_blas_thread(), collect_warnings() as notices:
        return function(*arguments), notices


def _outcomes(
    function: Callable[..., T], jobs: Sequence[tuple[Any, ...]], n_jobs: int | None
) -> Iterable[tuple[T, list[Notice]]]:
    from joblib import Parallel, delayed

    if _is_serial(n_jobs):
        return (_job(function, job) for job in jobs)
    try:
        pool = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # This backend only returns everything at once.
        pool = Parallel(n_jobs=n_jobs)
    return pool(delayed(_job)(function, job) for job in jobs)


def _chosen_workers() -> Workers | None:
    """The kind of the joblib backend that the caller named, if any; a preference gives way only to that."""
    from joblib import parallel_config
    from joblib.parallel import get_active_backend

    if getattr(get_active_backend()[0], "uses_threads", False):
        return "threads"
    with parallel_config(prefer="threads"):
        return None if getattr(get_active_backend()[0], "uses_threads", False) else "processes"


def interruptible(items: Iterable[T]) -> Iterator[T]:
    """Ends a job in one of a pool's threads once the pool has been left, as it is on Ctrl-C."""
    left = getattr(_member, "left", None)
    for item in items:
        if left is not None and left.is_set():
            raise CancelledError
        yield item


class WorkerPool:
    """Workers for many rounds of jobs: of the `preferred` kind, unless the caller has chosen a joblib backend.

    Jobs that `share` a large design take threads whatever the backend, since a process would need its own copy.
    """

    def __init__(self, n_jobs: int | None, preferred: Workers = "processes", share: bool = False) -> None:
        self._kind = "none" if _is_serial(n_jobs) else "threads" if share else _chosen_workers() or preferred
        self.size = 1 if self._kind == "none" else count_workers(n_jobs)
        self._n_jobs = n_jobs
        self._stack = ExitStack()
        self._threads: ThreadPoolExecutor | None = None

    def __enter__(self) -> WorkerPool:
        self._stack.enter_context(one_blas_thread())
        if self._kind == "threads":
            # joblib's own threads would be polled every 10 ms, which is about the length of a round.
            left = threading.Event()
            self._threads = ThreadPoolExecutor(self.size, initializer=setattr, initargs=(_member, "left", left))
            self._stack.callback(self._threads.shutdown, wait=False, cancel_futures=True)
            self._stack.callback(left.set)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def map(self, function: Callable[..., T], *arguments: Iterable[Any]) -> Iterator[T]:
        """`run`, with the arguments of the built-in `map`."""
        return self.run(function, list(zip(*arguments)))

    def run(self, function: Callable[..., T], jobs: Sequence[tuple[Any, ...]]) -> Iterator[T]:
        """`function(*job)` for each job, in order."""
        if self._kind == "none":
            yield from (function(*job) for job in jobs)
            return
        if self._threads is None:
            outcomes = _outcomes(function, jobs, self._n_jobs)
        else:
            outcomes = self._threads.map(partial(_job, function), jobs)
        for value, notices in outcomes:
            for notice in notices:
                warn(*notice)
            yield value


def run_jobs(
    function: Callable[..., T],
    jobs: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    progress: bool | None,
    label: str,
    share: bool = False,
) -> list[T]:
    """`function(*job)` for each job, in order, on the active joblib backend.

    The library's warnings in the jobs reach the caller afterwards, in the jobs' order and each distinct one once.
    Jobs that `share` a large design take threads.
    """
    from joblib import parallel_config

    with one_blas_thread(), parallel_config("threading", n_jobs=count_workers(n_jobs)) if share else nullcontext():
        done = list(tracked(_outcomes(function, jobs, n_jobs), len(jobs), label, progress))
    for notice in dict.fromkeys(notice for _, notices in done for notice in notices):
        warn(*notice)
    return [value for value, _ in done]
