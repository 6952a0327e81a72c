"""Speed and memory beside R's glmnet and ordinal, skglm, statsmodels, patsy and cvxpy, with one thread each.

python examples/benchmarks/speed.py [section ...]
"""

import os

for variable in "OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON":  # Before NumPy loads; R inherits them.
    os.environ[f"{variable}_NUM_THREADS"] = "1"

import argparse
import tempfile
import tracemalloc
import warnings
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import patsy
from harness import LAMBDAS, arrays, best_time, compare, duration, python_time, r_time, row

from mtclm_stats import CLM, MtCLM, TuningWarning, datasets

SHARING: dict[str, dict[str, float]] = {
    "L1": {},
    "L1 + fused": {"fused": 0.01},
    "L1 + group": {"group": 0.01},
}
SIZES = [(300, 450), (700, 581), (500, 10_000), (50_000, 100)]
build = partial(MtCLM, loss_scale="per_task")


def path(y: np.ndarray, x: np.ndarray, model: Any = build, **sharing: float) -> float:
    """From the arrays to every point's coefficient table; returns the worst optimality violation."""
    fits = model(y, x).fit_path({"l1": LAMBDAS, **sharing})
    assert all(len(fit.coef) == x.shape[1] and fit.converged for fit in fits)
    return fits.table["kkt"].max()


def paths() -> None:
    for n, p in SIZES:
        y, x = arrays(n, p)
        repeats = 25 if n * p < 1e6 else 5
        theirs, violation = r_time("path", y, x, repeats)
        for name, sharing in SHARING.items():
            ours = best_time(partial(path, y, x, **sharing), repeats)
            compare(
                f"path {n:,} × {p:,}, {name} (kkt {path(y, x, **sharing):.0e})",
                ours,
                f"glmnet (kkt {violation:.0e})",
                theirs,
                1,
            )
        if (n, p) == SIZES[0]:
            compare(
                "parallel CLM path 300 × 450",
                best_time(partial(path, y, x, CLM), repeats),
                "glmnet",
                theirs,
                3,
            )


def cross_validation() -> None:
    y, x = arrays(300, 450)
    theirs, _ = r_time("cv", y, x, 10)
    for name, sharing in SHARING.items():
        ours = best_time(lambda sharing=sharing: build(y, x).fit_cv({"l1": LAMBDAS, **sharing}), 10)
        compare(f"5-fold CV of that path, {name}", ours, "cv.glmnet", theirs, 1)
    tuned = best_time(build(y, x).fit_cv, 5)
    row("`fit_cv()` 300 × 450", duration(tuned), "", "", "", "")
    compare("`fit_select()` 300 × 450", best_time(build(y, x).fit_select, 5), "`fit_cv()`", tuned, 5)


def single_fits() -> None:
    y, x = arrays(300, 450)
    build(y[:50], x[:50, :3]).fit(l1=0.05).check()  # Imports cvxpy.
    model = build(y, x)
    for name, sharing in SHARING.items():
        fit = partial(model.fit, l1=0.05, **sharing)
        theirs = best_time(partial(fit, method="cvxpy"), 2, warm=False)
        for method, faster in ("admm", 100), ("newton", 500):
            compare(
                f"one fit 300 × 450, {name}, {method}",
                best_time(partial(fit, method=method), 30),
                "cvxpy",
                theirs,
                faster=faster,
            )
    for l1 in 0.05, 0.01:
        fit = partial(CLM(y, x, parallel=False).fit, l1=l1)
        theirs = best_time(partial(fit, method="cvxpy"), 1, warm=False)
        compare(f"non-parallel CLM 300 × 450, l1 {l1}, admm", best_time(fit, 5), "cvxpy", theirs, faster=20)


def maximum_likelihood() -> None:
    from statsmodels.api import Logit, add_constant
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    y, x = arrays(50_000, 100)
    theirs, _ = r_time("mle", y, x, 3)
    compare(
        "MLE with errors 50,000 × 100",
        best_time(lambda: build(y, x).fit().bse, 7),
        "glm + clm",
        theirs,
        faster=20,
    )
    y, x = arrays(5000, 20)

    def statsmodels() -> Any:
        severity = OrderedModel(y[y > 0], x[y > 0], distr="logit").fit(
            method="bfgs", gtol=1e-7, maxiter=500, disp=0
        )
        return Logit(y > 0, add_constant(x)).fit(disp=0).bse, severity.bse

    compare(
        "MLE with errors 5,000 × 20",
        best_time(lambda: build(y, x).fit().bse, 20),
        "Logit + OrderedModel",
        best_time(statsmodels, 2),
    )


def skglm() -> None:
    if not find_spec("skglm"):
        return row("path beside skglm", "skipped: pip install skglm", "", "", "", "")
    from skglm import SparseLogisticRegression

    def peer(y: np.ndarray, x: np.ndarray) -> None:
        scaled, estimator = (
            np.asfortranarray((x - x.mean(axis=0)) / x.std(axis=0)),
            SparseLogisticRegression(tol=1e-6, warm_start=True),
        )
        for alpha in LAMBDAS:
            estimator.set_params(alpha=alpha).fit(scaled, y > 0)

    for n, p in SIZES:
        y, x = arrays(n, p)
        compare(
            f"path {n:,} × {p:,}, L1",
            best_time(partial(path, y, x), 3),
            "skglm",
            best_time(partial(peer, y, x), 2),
        )


def scaling() -> None:
    for small, large in (
        ((5000, 100), (50_000, 100)),
        ((50_000, 100), (500_000, 100)),
        ((500, 1000), (500, 10_000)),
        ((500, 10_000), (500, 100_000)),
    ):
        times = [
            best_time(partial(path, *arrays(*size)), 2 if size[0] * size[1] > 1e7 else 7)
            for size in (small, large)
        ]
        compare("path {:,} × {:,}".format(*large), times[1], "{:,} × {:,}".format(*small), times[0], 12)


def memory() -> None:
    path(*arrays(300, 450))
    for n, p in (1_000_000, 50), (1000, 50_000):
        y, x = arrays(n, p)
        works = {
            "path": partial(path, y, x, fused=0.01),
            "ADMM fit": lambda y=y, x=x: build(y, x).fit(l1=0.05),
        }
        works |= {"MLE": lambda y=y, x=x: build(y, x).fit().bse} if n > p else {}
        works["CV of the path"] = lambda y=y, x=x: build(y, x).fit_cv({"l1": LAMBDAS})
        for name, work in works.items():
            tracemalloc.start()
            work()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            verdict = "yes" if peak <= 3 * x.nbytes else "**no**"
            row(
                f"peak memory {n:,} × {p:,}, {name}",
                f"{peak / 1e6:,.0f} MB",
                f"design: {x.nbytes / 1e6:.0f} MB",
                f"{peak / x.nbytes:.2f}×",
                "≤ 3×",
                verdict,
            )


def formulas() -> None:
    data = datasets.make_scenario(n_test=0).train
    theirs = best_time(partial(patsy.dmatrix, " + ".join(data.columns[1:]), data), 3)
    compare(
        "`from_formula('y ~ .')` 300 × 450",
        best_time(partial(MtCLM.from_formula, "y ~ .", data), 30),
        "patsy.dmatrix",
        theirs,
        faster=20,
    )
    data = datasets.make_scenario(n=500, p=20_000, n_test=0).train
    row(
        "formula and ADMM fit 500 × 20,000",
        duration(best_time(lambda: MtCLM.from_formula("y ~ .", data).fit(l1=0.05), 3)),
        "",
        "",
        "",
        "",
    )


def start_up() -> None:
    imports = [
        [python_time("pass", f"import {names}") for names in ("mtclm_stats", "pandas, patsy, scipy.linalg")]
        for _ in range(7)
    ]
    ours, theirs = np.min(imports, axis=0)
    compare("`import mtclm_stats`", ours, "pandas, patsy, scipy.linalg", theirs, 1.5)
    setup = "from mtclm_stats import *; m = MtCLM.from_formula('y ~ .', datasets.make_scenario(p=20).train)"
    for method in "admm", "newton":
        times = []
        for _ in range(3):
            with tempfile.TemporaryDirectory() as cache:
                times.append(
                    [
                        python_time(setup, f"m.fit(l1=0.05, method='{method}')", NUMBA_CACHE_DIR=cache)
                        for _ in range(2)
                    ]
                )
        first, later = np.min(times, axis=0)
        row(
            f"compiling before the first fit ever, {method}",
            duration(first - later),
            f"first fit of a later process: {duration(later)}",
            "",
            "≤ 5 s",
            "yes" if first - later <= 5 else "**no**",
        )


SECTIONS = {
    f.__name__: f
    for f in (
        paths,
        cross_validation,
        single_fits,
        maximum_likelihood,
        skglm,
        scaling,
        memory,
        formulas,
        start_up,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="section", help=f"any of {', '.join(SECTIONS)}; by default all"
    )
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    warnings.simplefilter("ignore", TuningWarning)
    row("work", "ours", "peer", "ratio", "target", "met")
    row(*["---"] * 6)
    for name in chosen:
        SECTIONS[name]()
