"""The wait of a first call, with an empty cache of compiled code, and the same calls once they are warm.

python examples/benchmarks/first_use.py [first_fits] [first_searches] [warm]

MTCLM_DATA_DIR names the folder with pdac.csv. MTCLM_BASELINE may name a checkout of another release, to time beside
this one.
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from harness import compare, run_sections

OURS = Path(__file__).parents[2]
BASELINE = os.environ.get("MTCLM_BASELINE")
PDAC = str(Path(os.environ.get("MTCLM_DATA_DIR", ""), "pdac.csv").resolve())
FORMULA = "stage ~ age + np.log(creatinine) + np.log(LYVE1) + np.log(REG1B) + np.log(TFF1)"
BUILD = f"""
from mtclm_stats import MtCLM, datasets
model = MtCLM.from_formula({FORMULA!r}, datasets.load_pdac({PDAC!r}))
"""
STATSMODELS = f"""
import numpy as np, pandas as pd
from statsmodels.miscmodels.ordinal_model import OrderedModel
data = pd.read_csv({PDAC!r})
data["stage"] = data["stage"].str.rstrip("AB").map({{"I": 1, "II": 2, "III": 3, "IV": 4}}).fillna(0)
str(OrderedModel.from_formula({FORMULA!r}, data, distr="logit").fit(method="bfgs", disp=0).summary())
"""
FITS = "fit().summary()", "fit(l1=0.005, fused=0.005)"
SEARCHES = {"fit_cv()": 0.4, "fit_bayes()": 0.5}


def run(script: str, checkout: str | Path, cache: str) -> str:
    """A new process imports the package from its working folder."""
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    return subprocess.check_output([sys.executable, "-c", script], cwd=checkout, env=environment, text=True)


def cold(script: str, checkout: str | Path | None = OURS) -> float:
    """The time of a whole process, imports included."""
    if checkout is None:
        return np.nan
    with tempfile.TemporaryDirectory() as cache:
        start = time.perf_counter()
        run(script, checkout, cache)
        return time.perf_counter() - start


def first_fits() -> None:
    scripts = STATSMODELS, *(f"{BUILD}str(model.{call})" for call in FITS)
    theirs, *times = np.min([[cold(script) for script in scripts] for _ in range(5)], axis=0)
    for call, ours in zip(FITS, times):
        compare(f"first `{call}`", ours, "OrderedModel", theirs, 1.5)


def first_searches() -> None:
    for call, at_most in SEARCHES.items():
        timer = partial(cold, f"{BUILD}model.{call}")
        ours, theirs = np.min([[timer(OURS), timer(BASELINE)] for _ in range(2)], axis=0)
        compare(f"first `{call}`", ours, "baseline", theirs, at_most)


def warm() -> None:
    calls = *FITS, *SEARCHES
    script = f"""{BUILD}
import mtclm_stats, timeit
getattr(mtclm_stats, "precompile", model.fit)()  # Older releases compile in the first run of each call.
for call, runs in zip({calls!r}, (100, 100, 20, 4)):
    print(min(timeit.repeat("model." + call, number=1, repeat=runs, globals=globals())))
"""
    with tempfile.TemporaryDirectory() as cache:

        def times(checkout: str | Path | None) -> np.ndarray:
            return np.array(run(script, checkout, cache).split() if checkout else [np.nan] * len(calls), dtype=float)

        ours, theirs = np.min([[times(OURS), times(BASELINE)] for _ in range(5)], axis=0)
    for call, own, other in zip(calls, ours, theirs):
        compare(f"warm `{call}`", own, "baseline", other, 1.1)


if __name__ == "__main__":
    run_sections(__doc__, [first_fits, first_searches, warm])
