"""fit_bayes's time beside plain cv.glmnet's, and how its sweeps and draws grow.

OPENBLAS_NUM_THREADS=1 python examples/benchmarks/bayes_speed.py [peer] [growth]
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from mtclm_stats import MtCLM, datasets
from mtclm_stats.sampler import chain
from mtclm_stats.sampler.target import data_of, make_prior

FIRST_SEED = 4_000_000
CV_GLMNET = """
suppressMessages(library(glmnet))
data <- as.matrix(read.csv(commandArgs(TRUE)))
once <- function() system.time(cv.glmnet(data[, -1], data[, 1] > 0, family = "binomial"))[["elapsed"]]
cat(min(once(), once()))
"""


def cv_glmnet_seconds(data: pd.DataFrame) -> float:
    """With its defaults, on the screening task alone; NaN without R."""
    if not shutil.which("Rscript"):
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        script, file = Path(folder, "peer.R"), Path(folder, "data.csv")
        script.write_text(CV_GLMNET)
        data.to_csv(file, index=False)
        return float(subprocess.check_output(["Rscript", script, file], text=True))


def peer() -> None:
    rows = []
    for i, name in enumerate(10 * datasets.SCENARIOS[1:]):
        data = datasets.make_scenario(name, n_test=0, random_state=FIRST_SEED + i).train
        model, start = MtCLM.from_formula("y ~ .", data), time.perf_counter()
        post = model.fit_bayes()
        seconds = time.perf_counter() - start
        r_hat = post.diagnostics["r_hat"].filter(like="linear predictors").max()
        rows.append({"scenario": name, "r_hat": r_hat, "seconds": seconds, "cv.glmnet": cv_glmnet_seconds(data)})
    table = pd.DataFrame(rows).assign(ratio=lambda own: own["seconds"] / own["cv.glmnet"])
    print(table.round(3).to_string(index=False))
    print(table["ratio"].describe(percentiles=[0.5, 0.9]).round(1).to_string())
    print(f"all together: {table['seconds'].sum() / table['cv.glmnet'].sum():.1f} times cv.glmnet\n")


def growth() -> None:
    rows = []
    for n, p in ((300, 450), (3_000, 450), (30_000, 450), (300, 4_500), (300, 45_000)):
        model = MtCLM.from_formula("y ~ .", datasets.make_scenario("similar", n, p, n_test=0).train)
        data = data_of(model._prepared.problem)
        prior, steps = make_prior(p, None), max(16, 20_000_000 // (n * p))
        own = chain.start_chain(data, prior, np.random.default_rng(0))
        for _ in range(2):
            chain.plan_moves(data, chain.advance(data, prior, own, steps=steps, thin=3, keep=False))
        start = time.perf_counter()
        chain.advance(data, prior, own, steps=steps, thin=3, keep=True)
        sweep = (time.perf_counter() - start) / (3 * steps)
        size = np.mean([draw.entries.nbytes + draw.values.nbytes for draw in own.kept])
        rows.append((n, p, 1e3 * sweep, 1e9 * sweep / (n * p), size))
    table = pd.DataFrame(rows, columns=["rows", "columns", "ms per sweep", "ns per cell", "bytes per draw"])
    print(table.round(2).to_string(index=False))


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= {"peer", "growth"}:
        sys.exit(__doc__)
    MtCLM.from_formula("y ~ .", datasets.make_scenario(p=20).train).fit_bayes()  # Compiles and imports.
    for section in (peer, growth):
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            section()
