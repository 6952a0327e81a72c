"""Large designs: in memory beside adelie, sparse beside glmnet, on disk under a memory cap, and on a Dask cluster.

python examples/benchmarks/large.py [section ...]

It needs Linux, 8 GB of memory and 5 GB in the temporary folder. MTCLM_ADELIE_PYTHON is as in speed.py.
"""

import os

for variable in "OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON":  # Before NumPy loads; the peers inherit them.
    os.environ[f"{variable}_NUM_THREADS"] = "1"

import multiprocessing
import re
import resource
import tempfile
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from harness import LAMBDAS, adelie_peer, compare, duration, r_peer, race, row, run_sections, timer, use_cores
from scipy import sparse

from mtclm_stats import MtCLM, TuningWarning, datasets, precompile
from mtclm_stats.core.tiles import TiledArray


def outcome(x: Any, effects: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """As in the paper's scenarios, from the effects of evenly spaced columns."""
    columns = x[:, np.linspace(0, x.shape[1] - 1, len(effects)).astype(int)]
    onset, grade = (columns @ effects + rng.logistic(size=(x.shape[0], 2))).T
    diseased = onset > np.median(onset)
    return diseased * (1 + np.searchsorted(np.quantile(grade[diseased], [1 / 3, 2 / 3]), grade))


def paper_effects() -> np.ndarray:
    return datasets.make_scenario("similar", p=12, n_test=0).coef.to_numpy()


def dense_problem(n: int, p: int, file: Path | None = None, dtype: type = np.float32) -> tuple[np.ndarray, np.ndarray]:
    """Normal columns, or for int8 genotypes. With a `file`, the array lies there, row by row."""
    rng = np.random.default_rng(0)
    x = np.empty((n, p), dtype) if file is None else np.lib.format.open_memmap(file, "w+", dtype, (n, p))
    for values in x:
        values[:] = rng.integers(0, 3, p, dtype) if dtype is np.int8 else rng.standard_normal(p, dtype)
    return outcome(x, paper_effects(), rng), x


def sparse_problem() -> tuple[np.ndarray, Any]:
    """Two million entries. 240 columns have effects."""
    rng = np.random.default_rng(0)
    x = sparse.random_array((100_000, 20_000), density=0.001, format="csc", rng=rng, data_sampler=rng.standard_normal)
    return outcome(x, np.tile(paper_effects(), (20, 1)), rng), x


def path(y: np.ndarray, x: Any, strengths: np.ndarray | None = LAMBDAS, **options: Any) -> float:
    """From the arrays to every point's results; returns the worst optimality violation."""
    model = MtCLM(y, x, loss_scale="per_task", **options)
    return max(fit.kkt for fit in (model.fit_path() if strengths is None else model.fit_path({"l1": strengths})))


def tune(y: np.ndarray, x: Any, grid: str = "auto", **options: Any) -> Any:
    return MtCLM(y, x, **options).fit_cv(grid)


def _status_bytes(field: str) -> float:
    return 1024.0 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def _memory_of(problem: Callable[[], tuple[np.ndarray, Any]], work: Callable[..., Any]) -> tuple[float, float]:
    y, x = problem()
    work(y, x[:, :3000])  # Loads the kernels.
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = _status_bytes("VmRSS")
    work(y, x)
    return _status_bytes("VmHWM"), _status_bytes("VmHWM") - before


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def memory_row(work: str, used: float, limit: float) -> None:
    row(work, f"{used / 1e6:,.0f} MB", "", "", f"< {limit / 1e6:,.0f} MB", "yes" if used < limit else "**no**")


@contextmanager
def counted_passes() -> Iterator[Counter]:
    """Counts the passes over a design, the numbers that they give for a column, and the columns that are read."""
    counts: Counter = Counter()
    scan, keep = TiledArray.scan, TiledArray.keep

    def counted_scan(array: TiledArray, work: Any, combine: Any, visit: Any, per_column: int, *rest: Any) -> None:
        start = time.perf_counter()
        scan(array, work, combine, visit, per_column, *rest)
        counts.update(passes=1, numbers=per_column, seconds=time.perf_counter() - start)

    def counted_keep(array: TiledArray, columns: np.ndarray) -> Any:
        new = np.setdiff1d(columns, array._kept[0]).size
        counts.update(reads=new > 0, columns=new)
        return keep(array, columns)

    with patch.object(TiledArray, "scan", counted_scan), patch.object(TiledArray, "keep", counted_keep):
        yield counts


def passes_text(counts: Counter) -> str:
    passes = f"{counts['passes']} passes of {counts['numbers']:,} numbers a column in {duration(counts['seconds'])}"
    return f"{passes}; {counts['reads']} reads of {counts['columns']:,} columns"


def in_memory() -> None:
    problem = partial(dense_problem, 1000, 200_000)
    y, by_rows = problem()
    for layout, x in ("by rows", by_rows), ("by columns", np.asfortranarray(by_rows)):
        works = [partial(work, y, x, copy=copy) for work in (path, tune) for copy in (False, True)]
        with adelie_peer("large", y, x) as (adelie, violation):
            theirs, *times = race(2, adelie, *map(timer, works), seconds=12)
        peer, size = f"adelie (kkt {violation:.0e})", f"1,000 × 200,000 float32 {layout}"
        compare(f"path, {size}, `copy=False` (kkt {works[0]():.0e})", times[0], peer, theirs, 1)
        compare("the same, copied", times[1], peer, theirs, 1)
        compare(f"`fit_cv()`, {size}, `copy=False`", times[2], "adelie's path", theirs, 6)
        compare("the same, copied", times[3], "adelie's path", theirs, 6)
    for work in path, tune:
        _, beyond = in_new_process(_memory_of, problem, partial(work, copy=False))
        memory_row(f"peak beyond the array, {work.__name__}, `copy=False`", beyond, by_rows.nbytes / 4)


def sparse_matrix() -> None:
    y, x = sparse_problem()
    for name, peer, strengths in ("50-point", "sparse_path", LAMBDAS / 20), ("default", "sparse_plain_path", None):
        work = partial(path, strengths=strengths)
        with r_peer(peer, y, x) as (glmnet, violation):
            theirs, ours = race(2, glmnet, timer(partial(work, y, x)), seconds=15)
        name = f"{name} path, 100,000 × 20,000 sparse (kkt {work(y, x):.0e})"
        compare(name, ours, f"glmnet (kkt {violation:.0e})", theirs, 2)
        memory_row("the whole process's peak", in_new_process(_memory_of, sparse_problem, work)[0], 1e9)


def _tune_file(y: np.ndarray, file: Path, grid: str, cap: float) -> tuple[float, float, Counter]:
    """The limit makes any allocation beyond the cap fail. The peak counts the file's mapped pages too."""
    resource.setrlimit(resource.RLIMIT_DATA, (int(cap), int(cap)))
    with counted_passes() as counts:
        seconds = timer(partial(tune, y, np.load(file, mmap_mode="r"), grid))()
    return seconds, _status_bytes("VmHWM"), counts


def _from_file(n: int, p: int, dtype: type, grid: str, cap: float) -> None:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "x.npy")
        y = dense_problem(n, p, file, dtype)[0]
        seconds, peak, counts = in_new_process(_tune_file, y, file, grid, cap)
        name = f"`fit_cv({grid!r})`, {n:,} × {p:,} {dtype.__name__} in a file of {file.stat().st_size / 1e9:.1f} GB"
    row(name, duration(seconds), passes_text(counts), "", "", "")
    memory_row("the whole process's peak", peak, cap)


def on_disk() -> None:
    _from_file(1200, 865_918, np.float32, "auto", cap=1e9)


def genotypes() -> None:
    """On many rows, the working set takes most of the memory."""
    _from_file(20_000, 100_000, np.int8, "l1", cap=4e9)


def cluster() -> None:
    import dask.array as da
    from dask.distributed import Client

    use_cores(2)
    with tempfile.TemporaryDirectory() as folder:
        y, x = dense_problem(1000, 200_000)
        expected = tune(y, x, copy=False).params
        da.to_npy_stack(folder, da.from_array(x, chunks=(-1, 10_000), name=False), axis=1)
        del x
        with Client(n_workers=2, threads_per_worker=1, dashboard_address=None, silence_logs=50) as client:
            persisted = da.from_npy_stack(folder, mmap_mode=None).persist()
            seconds = np.inf
            for name in "two processes", "the same, with one restarted halfway":
                workers = set(client.nthreads())
                restart = threading.Timer(min(seconds / 2, 1e6), client.restart_workers, [[min(workers)]])
                restart.start()
                start = time.perf_counter()
                difference = (tune(y, persisted).params - expected).abs().max()
                seconds = time.perf_counter() - start
                restart.cancel()
                lost = f"workers lost: {len(workers - set(client.nthreads()))}"
                cells = f"differs by {difference:.0e}", "≤ 1e-6", "yes" if difference <= 1e-6 else "**no**"
                row(f"`fit_cv()`, 1,000 × 200,000 on {name}", duration(seconds), lost, *cells)


if __name__ == "__main__":
    warnings.simplefilter("ignore", TuningWarning)
    precompile()
    tune(*dense_problem(100, 3000), copy=False)  # Compiles, which would use up a contestant's time.
    run_sections(__doc__, [in_memory, sparse_matrix, on_disk, genotypes, cluster])
