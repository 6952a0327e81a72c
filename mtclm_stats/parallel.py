"""Running jobs through joblib, with one BLAS thread each and a progress bar."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from typing import Any, TypeVar

from mtclm_stats.exceptions import require_option

T = TypeVar("T")
_QUIET_SECONDS = 2.0


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Makes every sum's order, and so every result, independent of `n_jobs`.

    It also speeds up single fits: NumPy and SciPy each ship a BLAS, and their idle threads fight for the cores.
    """
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


def tracked(items: Iterable[T], total: int, label: str, progress: bool | None) -> Iterator[T]:
    """Show a bar if asked to, or by default when work drags on in a terminal or a notebook."""
    require_option("progress", progress, (None, True, False))
    notebook = "ipykernel" in sys.modules
    if progress is False or not (progress or notebook or (sys.stderr is not None and sys.stderr.isatty())):
        yield from items
        return
    if notebook and find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    with tqdm(total=total, desc=label, delay=0 if progress else _QUIET_SECONDS, leave=bool(progress)) as bar:
        for item in items:
            bar.update()
            yield item


def count_workers(n_jobs: int | None) -> int:
    from joblib import Parallel, effective_n_jobs

    if n_jobs is not None and (isinstance(n_jobs, bool) or not hasattr(n_jobs, "__index__") or n_jobs == 0):
        raise ValueError(f"n_jobs={n_jobs!r} is not allowed; give None, a number of workers, or -1 for all cores.")
    return 1 if Parallel(n_jobs=n_jobs).n_jobs == 1 else effective_n_jobs(n_jobs)


def _job(function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    with one_blas_thread():
        return function(*arguments)


def run_jobs(
    function: Callable[..., T],
    jobs: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> list[T]:
    """`function(*job)` for each job, in order, on the active joblib backend."""
    from joblib import Parallel, delayed

    with one_blas_thread():
        if count_workers(n_jobs) == 1 and Parallel(n_jobs=n_jobs).n_jobs == 1:
            return list(tracked((function(*job) for job in jobs), len(jobs), label, progress))
        try:
            pool = Parallel(n_jobs=n_jobs, return_as="generator")
        except ValueError:  # This backend only returns everything at once.
            pool = Parallel(n_jobs=n_jobs)
        return list(tracked(pool(delayed(_job)(function, job) for job in jobs), len(jobs), label, progress))
