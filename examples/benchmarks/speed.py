"""Speed and memory beside R's glmnet and ordinal, adelie, skglm, statsmodels, patsy and cvxpy, with one thread each.

python examples/benchmarks/speed.py [section ...]

MTCLM_DATA_DIR names the folder with metabric.csv.gz and cesc.csv.gz, and MTCLM_ADELIE_PYTHON the interpreter of an
environment that has adelie. Without them, those rows are skipped.
"""

import os

for variable in "OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON":  # Before NumPy loads; R inherits them.
    os.environ[f"{variable}_NUM_THREADS"] = "1"

import tracemalloc
import warnings
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import patsy
from harness import (
    LAMBDAS,
    adelie_peer,
    arrays,
    compare,
    duration,
    python_time,
    r_peer,
    race,
    real_problems,
    row,
    run_sections,
    timer,
    use_cores,
)

from mtclm_stats import CLM, MtCLM, TuningWarning, datasets, precompile

SHARING: dict[str, dict[str, float]] = {
    "L1": {},
    "L1 + fused": {"fused": 0.01},
    "L1 + group": {"group": 0.01},
}
SIZES = [(300, 450), (700, 581), (500, 10_000), (50_000, 100)]
build = partial(MtCLM, loss_scale="per_task")


def path(y: np.ndarray, x: np.ndarray, model: Any = build, **sharing: float) -> float:
    """From the arrays to every point's results; returns the worst optimality violation."""
    fits = model(y, x).fit_path({"l1": LAMBDAS, **sharing})
    assert all(fit.converged for fit in fits)
    return max(fit.kkt for fit in fits)


def _problems() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    simulated = {"simulated, ρ = 0": arrays(300, 450), "simulated, ρ = 0.9": arrays(300, 450, 0.9)}
    problems = real_problems() | simulated | {"simulated": arrays(10_000, 200)}
    return {"{} ({:,} × {:,})".format(name, *x.shape): (y, x) for name, (y, x) in problems.items()}


def default_paths() -> None:
    def work(y: np.ndarray, x: np.ndarray) -> float:
        return max(fit.kkt for fit in MtCLM(y, x).fit_path())

    for name, (y, x) in _problems().items():
        with r_peer("plain_path", y, x) as (glmnet, violation):
            theirs, ours = race(30, glmnet, timer(partial(work, y, x)), seconds=2)
        compare(f"`fit_path()`, {name} (kkt {work(y, x):.0e})", ours, f"glmnet (kkt {violation:.0e})", theirs, 1)


def _tune(y: np.ndarray, x: np.ndarray, **options: Any) -> None:
    MtCLM(y, x).fit_cv(**options)


def default_tuning() -> None:
    for name, (y, x) in _problems().items():
        with r_peer("plain_cv", y, x) as (glmnet, _):
            theirs, ours = race(12, glmnet, timer(partial(_tune, y, x)), seconds=2)
        compare(f"`fit_cv()`, {name}", ours, "cv.glmnet", theirs, 0.8)


def workers() -> None:
    use_cores(2)
    for name, (y, x) in _problems().items():
        if "nodes" in name or "10,000" in name:
            one, two = race(8, *(timer(partial(_tune, y, x, n_jobs=n_jobs)) for n_jobs in (1, 2)), seconds=6)
            compare(f"`fit_cv(n_jobs=2)`, {name}", two, "one worker", one, faster=1.5)


def adelie() -> None:
    for n, p in (300, 450), (500, 10_000), (50_000, 100):
        y, x = arrays(n, p)
        with adelie_peer("default", y, x) as (default, loose), adelie_peer("tight", y, x) as (tight, close):
            ours, *times = race(100, timer(partial(path, y, x)), default, tight, seconds=2)
        work = f"path {n:,} × {p:,}, L1 (kkt {path(y, x):.0e})"
        compare(work, ours, f"adelie (kkt {loose:.0e})", times[0], 0.8)
        compare(work, ours, f"adelie, tighter (kkt {close:.0e})", times[1])


def links() -> None:
    names = "probit", "cloglog"
    for n, p in (300, 450), (500, 10_000), (50_000, 100):
        works = [partial(path, *arrays(n, p), partial(build, link=link)) for link in ("logit", *names)]
        logit, *times = race(50, *map(timer, works), seconds=2)
        for link, ours in zip(names, times):
            compare(f"{link} path {n:,} × {p:,}", ours, "logit", logit, 2 if link == "probit" else None)


def paths() -> None:
    for n, p in SIZES:
        y, x = arrays(n, p)
        works = {f"path {n:,} × {p:,}, {name}": partial(path, y, x, **sharing) for name, sharing in SHARING.items()}
        if (n, p) == SIZES[0]:
            works["parallel CLM path 300 × 450"] = partial(path, y, x, CLM)
        with r_peer("path", y, x) as (glmnet, violation):
            theirs, *times = race(100 if n * p < 1e6 else 10, glmnet, *map(timer, works.values()))
        for (name, work), ours in zip(works.items(), times):
            compare(
                f"{name} (kkt {work():.0e})",
                ours,
                f"glmnet (kkt {violation:.0e})",
                theirs,
                3 if "CLM" in name else 1,
            )


def cross_validation() -> None:
    y, x = arrays(300, 450)

    def tune(**sharing: float) -> None:
        build(y, x).fit_cv({"l1": LAMBDAS, **sharing})

    with r_peer("cv", y, x) as (glmnet, _):
        theirs, *times = race(30, glmnet, *(timer(partial(tune, **sharing)) for sharing in SHARING.values()))
    for name, ours in zip(SHARING, times):
        compare(f"5-fold CV of that path, {name}", ours, "cv.glmnet", theirs, 1)
    selected, tuned = race(7, timer(build(y, x).fit_select), timer(build(y, x).fit_cv))
    compare("`fit_select()` 300 × 450", selected, "`fit_cv()`", tuned, 5)


def single_fits() -> None:
    y, x = arrays(300, 450)
    model = build(y, x)
    for name, sharing in SHARING.items():
        theirs, *times = race(
            4,
            *(timer(partial(model.fit, l1=0.05, method=method, **sharing)) for method in ("cvxpy", "admm", "newton")),
            seconds=3,
        )
        for method, ours, faster in zip(("admm", "newton"), times, (100, 500)):
            compare(f"one fit 300 × 450, {name}, {method}", ours, "cvxpy", theirs, faster=faster)
    model = CLM(y, x, parallel=False)
    for l1 in 0.05, 0.01:
        theirs, ours = race(
            3, *(timer(partial(model.fit, l1=l1, method=method)) for method in ("cvxpy", "admm")), seconds=3
        )
        compare(f"non-parallel CLM 300 × 450, l1 {l1}, admm", ours, "cvxpy", theirs, faster=20)


def maximum_likelihood() -> None:
    from statsmodels.api import Logit, add_constant
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    y, x = arrays(50_000, 100)
    model = build(y, x)
    with r_peer("mle", y, x) as (r, _):
        theirs, ours, fit_alone = race(
            7, r, timer(lambda: build(y, x).fit().bse), timer(lambda: model.fit().bse), seconds=5
        )
    compare("MLE with errors 50,000 × 100", ours, "glm + clm", theirs, faster=20)
    compare("the same, on a model already built", fit_alone, "glm + clm", theirs)
    y, x = arrays(5000, 20)

    def statsmodels() -> Any:
        severity = OrderedModel(y[y > 0], x[y > 0], distr="logit").fit(method="bfgs", gtol=1e-7, maxiter=500, disp=0)
        return Logit(y > 0, add_constant(x)).fit(disp=0).bse, severity.bse

    ours, theirs = race(5, timer(lambda: build(y, x).fit().bse), timer(statsmodels))
    compare("MLE with errors 5,000 × 20", ours, "Logit + OrderedModel", theirs)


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
        ours, theirs = race(5, timer(partial(path, y, x)), timer(partial(peer, y, x)))
        compare(f"path {n:,} × {p:,}, L1", ours, "skglm", theirs)


def scaling() -> None:
    for small, large in (
        ((5000, 100), (50_000, 100)),
        ((50_000, 100), (500_000, 100)),
        ((500, 1000), (500, 10_000)),
        ((500, 10_000), (500, 100_000)),
    ):
        times = race(5, *(timer(partial(path, *arrays(*size))) for size in (small, large)))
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
    ours, theirs = race(
        7,
        timer(partial(MtCLM.from_formula, "y ~ .", data)),
        timer(partial(patsy.dmatrix, " + ".join(data.columns[1:]), data)),
    )
    compare("`from_formula('y ~ .')` 300 × 450", ours, "patsy.dmatrix", theirs, faster=20)
    data = datasets.make_scenario(n=500, p=20_000, n_test=0).train
    (ours,) = race(4, timer(lambda: MtCLM.from_formula("y ~ .", data).fit(l1=0.05)))
    row("formula and ADMM fit 500 × 20,000", duration(ours), "", "", "", "")


def start_up() -> None:
    ours, theirs = race(
        15,
        *(partial(python_time, "pass", f"import {names}") for names in ("mtclm_stats", "pandas, patsy, scipy.linalg")),
    )
    compare("`import mtclm_stats`", ours, "pandas, patsy, scipy.linalg", theirs, 1.5)


SECTIONS = [
    default_tuning,
    default_paths,
    workers,
    adelie,
    links,
    paths,
    cross_validation,
    single_fits,
    maximum_likelihood,
    skglm,
    scaling,
    memory,
    formulas,
    start_up,
]

if __name__ == "__main__":
    warnings.simplefilter("ignore", TuningWarning)
    precompile()  # Compiling would use up a contestant's time.
    run_sections(__doc__, SECTIONS)
