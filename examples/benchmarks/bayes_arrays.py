"""fit_bayes on whole arrays: its mixing, its time beside fit_cv's, one overwhelming marker, and effects' sizes.

OPENBLAS_NUM_THREADS=1 python examples/benchmarks/bayes_arrays.py [arrays] [columns] [marker] [sizes]

The arrays come from R's ALL and bladderbatch (Debian: r-bioc-all r-bioc-bladderbatch).
"""

import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.model_selection import train_test_split

from mtclm_stats import MtCLM, MtCLMWarning, precompile

FIRST_SEED = 5_000_000  # The sampler's constants were chosen on seeds below 10,000.
RUNS = 10
# Each sets `set`, and `level` from 0; rows without a level are left out.
ARRAYS = {
    "leukaemia": 'data(ALL, package = "ALL"); set <- ALL; level <- match(set$BT, paste0("B", 1:4)) - 1',
    "bladder": 'data(bladderdata, package = "bladderbatch"); set <- bladderEset; '
    'level <- match(set$cancer, c("Normal", "Biopsy", "Cancer")) - 1',
}


@cache
def expression(name: str) -> tuple[np.ndarray, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "data")
        write = "writeBin(c(nrow(set), rbind(level, exprs(set))), commandArgs(TRUE))"
        subprocess.run(
            ["Rscript", "-e", f"suppressMessages(library(Biobase)); {ARRAYS[name]}; {write}", file], check=True
        )
        values = np.fromfile(file)
    table = values[1:].reshape(-1, int(values[0]) + 1)
    table = table[~np.isnan(table[:, 0])]
    return table[:, 0].astype(int), table[:, 1:]


def one_run(y: np.ndarray, x: np.ndarray, n_train: int, seed: int) -> dict[str, float]:
    train, test = train_test_split(np.arange(y.size), train_size=n_train, stratify=y, random_state=seed)
    found = {}
    for call in "fit_cv", "fit_bayes":
        start = time.perf_counter()
        res = getattr(MtCLM(y[train], x[train]), call)(random_state=seed)
        found[f"{call}, s"] = time.perf_counter() - start
        found[f"{call}, log loss"] = res.evaluate(x[test], y[test])["log_loss"]
    found["time ratio"] = found["fit_bayes, s"] / found["fit_cv, s"]
    return found | {"mixed": res.converged, "sweeps a draw": res._fitted.draws.thin, "x1": res.inclusion.iloc[0].max()}


def report(name: str, runs: list[dict[str, float]]) -> None:
    table = pd.DataFrame(runs).astype(float)
    print(name, table.round(3).to_string(), table.agg(["mean", "median", "max"]).round(3).to_string(), sep="\n")
    print(f"all together: {table['fit_bayes, s'].sum() / table['fit_cv, s'].sum():.1f} times fit_cv\n", flush=True)


def arrays(first_seed: int = FIRST_SEED) -> None:
    for name in ARRAYS:
        y, x = expression(name)
        report(name, [one_run(y, x, 3 * y.size // 4, first_seed + run) for run in range(RUNS)])


def columns() -> None:
    """The leukaemia array, and copies of it with shuffled rows beside it."""
    y, x = expression("leukaemia")
    rng = np.random.default_rng(FIRST_SEED)
    for copies in 1, 4, 16:
        wide = np.hstack([x, *(rng.permutation(x) for _ in range(copies - 1))])
        report(f"{wide.shape[1]:,} columns", [one_run(y, wide, 3 * y.size // 4, FIRST_SEED + run) for run in range(3)])


def marker(first_seed: int = FIRST_SEED) -> None:
    """24 training rows and 11,000 columns. Only x1 tells: the three levels are 8 standard deviations apart in it."""
    for name in "normal", "leukaemia":
        runs = []
        for seed in range(first_seed, first_seed + RUNS):
            rng, y = np.random.default_rng(seed), np.arange(90) % 3
            x = rng.normal(size=(90, 11_000)) if name == "normal" else rng.permutation(expression(name)[1][:, :11_000])
            x[:, 0] = 8 * y + rng.normal(size=y.size)
            runs.append(one_run(y, x, 24, seed))
        report(f"one marker among {name} columns", runs)


def sizes() -> None:
    """Among 10,000 normal columns, x1 and x2 have a coefficient of 1.5 in both tasks."""
    for n in 80, 300:
        found = []
        for seed in range(FIRST_SEED, FIRST_SEED + RUNS):
            rng = np.random.default_rng(seed)
            x = rng.normal(size=(n, 10_000))
            onset, grade = 1.5 * (x[:, 0] + x[:, 1]) + rng.logistic(size=(2, n))
            post = MtCLM((onset > 0) * (1 + np.digitize(grade, [0.5, 2.5])), x).fit_bayes()
            listed = [f"screening.{name}" for name in post.selected_variables("screening") if name in ("x1", "x2")]
            noted = "nearly separate" in " ".join(post._fitted.findings.notes)
            for name, (low, high) in post.conf_int().loc[listed].iterrows():
                found.append({"mean": post.params[name], "covers": low <= 1.5 <= high, "noted": noted})
        print(f"listed screening effects in {n} rows", pd.DataFrame(found).astype(float).describe().round(2), sep="\n")


if __name__ == "__main__":
    sections = {section.__name__: section for section in (arrays, columns, marker, sizes)}
    if not set(sys.argv[1:]) <= set(sections):
        sys.exit(__doc__)
    warnings.simplefilter("ignore", MtCLMWarning)
    precompile()
    one_run(*expression("leukaemia"), 40, 0)  # Imports.
    for chosen in sys.argv[1:] or sections:
        sections[chosen]()
