"""Timing, the peers, and the table that the benchmarks print."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mtclm_stats import datasets

LAMBDAS = np.geomspace(0.2, 0.01, 50)
Timer = Callable[[], float]
_CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def use_cores(count: int) -> None:
    if _CORES:
        os.sched_setaffinity(0, _CORES[-count:])


def timer(work: Callable[[], Any]) -> Timer:
    def seconds() -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return seconds


def race(rounds: int, *timers: Timer, seconds: float = np.inf) -> np.ndarray:
    """Each contestant's best time. They take turns, so that a shared machine's slow spells hit all alike.

    One that has used up its `seconds` sits out the remaining rounds.
    """
    times: list[list[float]] = [[] for _ in timers]
    for _ in range(rounds):
        for own, measure in zip(times, timers):
            if not sum(own) > seconds:
                own.append(measure())
            if not sum(own) > seconds:  # A turn's first run finds its caches and memory taken by the others.
                own.append(measure())
    return np.array([min(own) for own in times])


def arrays(n: int, p: int, rho: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    data = datasets.make_scenario("similar", n, p, rho, n_test=0).train
    return data["y"].to_numpy(), np.asfortranarray(data.iloc[:, 1:])


@cache
def real_problems() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Outcome codes and expression levels, from whichever files MTCLM_DATA_DIR holds."""
    folder, problems = Path(os.environ.get("MTCLM_DATA_DIR", "")), {}
    if (folder / "metabric.csv.gz").exists():
        data = pd.read_csv(folder / "metabric.csv.gz", low_memory=False)
        outcomes = {
            "nodes": pd.cut(data["lymph_nodes_examined_positive"], [-1, 0, 3, 9, np.inf], labels=False),
            "stage": (data["tumor_stage"] - 1).clip(lower=0),
            "grade": data["neoplasm_histologic_grade"] - 1,
        }
        for name, y in outcomes.items():
            problems[f"METABRIC {name}"] = y.dropna(), data.loc[y.notna(), "brca1":"ugt2b7"]
    if (folder / "cesc.csv.gz").exists():
        data = pd.read_csv(folder / "cesc.csv.gz")
        problems["CESC"] = data["Stage"] - 1, data.drop(columns="Stage")
    if len(problems) < 4:
        print("Skipping real data: MTCLM_DATA_DIR lacks metabric.csv.gz or cesc.csv.gz.", file=sys.stderr)
    return {name: (y.to_numpy(int), np.asfortranarray(x, dtype=float)) for name, (y, x) in problems.items()}


@cache
def has_r() -> bool:
    check = ["Rscript", "-e", "library(glmnet); library(ordinal)"]
    found = bool(shutil.which("Rscript")) and subprocess.run(check, capture_output=True).returncode == 0
    if not found:
        print(
            "Skipping R's peers: install R with glmnet and ordinal (Debian: r-cran-glmnet r-cran-ordinal).",
            file=sys.stderr,
        )
    return found


def r_peer(work: str, y: np.ndarray, x: np.ndarray) -> AbstractContextManager[tuple[Timer, float]]:
    return _peer("Rscript" if has_r() else None, "peers.R", work, y, x)


def adelie_peer(work: str, y: np.ndarray, x: np.ndarray) -> AbstractContextManager[tuple[Timer, float]]:
    """adelie needs NumPy 1, so it has an environment of its own, whose interpreter MTCLM_ADELIE_PYTHON names."""
    return _peer(os.environ.get("MTCLM_ADELIE_PYTHON"), "adelie_peer.py", work, y, x)


@contextmanager
def _peer(program: str | None, script: str, work: str, y: np.ndarray, x: np.ndarray) -> Iterator[tuple[Timer, float]]:
    """A timer for a peer's warm process, and its optimality violation; both give NaN without the program.

    A sparse `x` is in CSC format.
    """
    if not program:
        yield lambda: np.nan, np.nan
        return
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "data")
        with file.open("wb") as stream:
            for part in [y, x.indptr, x.indices, x.data] if sparse.issparse(x) else [y, *x.T]:
                part.astype(float).tofile(stream)
        command = [program, Path(__file__).with_name(script), work, file, *map(str, x.shape)]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

            def seconds() -> float:
                print(file=process.stdin, flush=True)
                return float(process.stdout.readline())

            yield seconds, float(process.stdout.readline())


def python_time(setup: str, code: str) -> float:
    """The time of `code` in a new process."""
    script = f"import time; {setup}; start = time.perf_counter(); {code}; print(time.perf_counter() - start)"
    return float(subprocess.check_output([sys.executable, "-c", script], text=True))


def duration(seconds: float) -> str:
    return "skipped" if np.isnan(seconds) else f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def compare(
    work: str,
    ours: float,
    peer: str,
    theirs: float,
    at_most: float | None = None,
    faster: float | None = None,
) -> None:
    """One line: a time `at_most` so many times the peer's, or so many times `faster`."""
    ratio = ours / theirs
    shown = f"{ratio:.2f}×"
    if faster or (at_most is None and ratio < 0.1):
        shown = f"{1 / ratio:,.{0 if ratio < 0.1 else 2}f}× faster"
    limit = 1 / faster if faster else at_most
    target = f"≥ {faster:g}× faster" if faster else f"≤ {at_most:g}×" if at_most else ""
    verdict = "" if limit is None else "yes" if ratio <= limit else "**no**"
    row(
        work,
        duration(ours),
        f"{peer}: {duration(theirs)}",
        *(("", target, "") if np.isnan(ratio) else (shown, target, verdict)),
    )


def run_sections(description: str, sections: list[Callable[[], None]]) -> None:
    """Print the table of the sections that the command line names, or of all."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", metavar="section", help=f"any of {', '.join(by_name)}; by default all")
    chosen = parser.parse_args().sections or list(by_name)
    if unknown := set(chosen) - set(by_name):
        parser.error(f"unknown section {unknown.pop()!r}; choose from {', '.join(by_name)}")
    row("work", "ours", "peer", "ratio", "target", "met")
    row(*["---"] * 6)
    for name in chosen:
        use_cores(1)  # For us and for the peers.
        by_name[name]()
