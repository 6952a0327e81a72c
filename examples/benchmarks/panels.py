"""Panels of a few markers on real data, beside the lasso's and glmnet's; on noise; and their time and memory.

OPENBLAS_NUM_THREADS=1 python examples/benchmarks/panels.py [real] [noise] [speed] [null]

It needs MTCLM_DATA_DIR, and R with glmnet and the arrays of bayes_arrays.py.
"""

import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from bayes_arrays import expression
from bayes_data import data_file
from harness import race, real_problems, timer
from joblib import Parallel, delayed
from sklearn.model_selection import StratifiedKFold

from mtclm_stats import MtCLM, MtCLMWarning

SEED = 7_000  # The search's constants were chosen on seeds below 100.
SIZES = 3, 5, 10
STUDIES = "CancerSEEK", "Baxter", "METABRIC grade", "CESC", "leukaemia"
TRAINED_ON_A_QUARTER = "CancerSEEK", "METABRIC grade"


@cache
def study(name):
    if name == "CancerSEEK":  # A value beyond a limit is taken at that limit.
        data = pd.read_csv(data_file("cancerseek.csv.gz"), dtype=str, keep_default_na=False)
        x = data.iloc[:, 6:].apply(lambda column: pd.to_numeric(column.str.lstrip("*"), errors="coerce")).dropna()
        levels = data.loc[x.index, "stage"].map({"none": 0, "I": 1, "II": 2, "III": 3})
        return levels.to_numpy(int), np.log1p(x.to_numpy() / x.median().to_numpy() * 10)
    if name == "Baxter":
        data = pd.read_csv(data_file("baxter.csv.gz"))
        levels = data["dx"].map({"normal": 0, "adenoma": 1, "cancer": 2})
        return levels.to_numpy(int), np.log1p(data.loc[:, "fit_result":].to_numpy(float))
    return real_problems().get(name) or expression(name)


def folds(name, seed):
    y, x = study(name)
    for train, test in StratifiedKFold(4, shuffle=True, random_state=seed).split(x, y):
        yield (test, train) if name in TRAINED_ON_A_QUARTER else (train, test)


def lasso_panels(model):
    """For each size, the fit at the weakest penalty that keeps to it."""
    strongest = model.fit_path("l1")[0].penalty.l1_screening
    path = model.fit_path([{"l1": strongest * share} for share in np.geomspace(2, 0.03, 250)])
    counts = np.array([len(fit.selected_variables()) for fit in path])
    return [path[int(np.flatnonzero(counts <= size)[-1])] for size in SIZES]


def glmnet_losses(y, x, train, test):
    rows = np.append(train, test)
    with tempfile.TemporaryDirectory() as folder:
        np.vstack([y[rows], x[rows].T]).tofile(file := Path(folder, "data"))
        command = ["Rscript", Path(__file__).with_suffix(".R"), file, *map(str, [rows.size, train.size, *SIZES])]
        return np.array(subprocess.check_output(command).split(), dtype=float)


def one_fold(y, x, train, test):
    warnings.simplefilter("ignore", MtCLMWarning)
    model = MtCLM(y[train], x[train])
    lassos = lasso_panels(model)
    fits = {
        "fit_panel": [model.fit_panel(size, progress=False) for size in SIZES],
        "lasso": lassos,
        "refit": [fit.refit() for fit in lassos],
    }
    losses = {name: [fit.evaluate(x[test], y[test])["log_loss"] for fit in own] for name, own in fits.items()}
    return pd.DataFrame(losses | {"glmnet": glmnet_losses(y, x, train, test)}, pd.Index(SIZES, name="size"))


def real():
    tables = {}
    for name in STUDIES:
        each = Parallel(2)(delayed(one_fold)(*study(name), *split) for split in folds(name, SEED))
        table = tables[name] = sum(each) / len(each)
        table["ratio"] = table["fit_panel"] / table[["lasso", "refit"]].min(axis=1)
        print(name, table.round(3), sep="\n", flush=True)
    whole = pd.concat(tables)
    print(
        "Mean ratios:", whole[["lasso", "refit", "glmnet"]].rdiv(whole["fit_panel"], axis=0).mean().round(3).to_dict()
    )


def one_noise(seed):
    warnings.simplefilter("ignore", MtCLMWarning)
    rng = np.random.default_rng(seed)
    model = MtCLM(rng.choice(4, 120, p=[0.4, 0.2, 0.2, 0.2]), rng.normal(size=(120, 200)))
    tuning = model.fit_panel(range(1, 9), progress=False).tuning
    return {"size": tuning.table["size"][tuning.chosen], "auc": tuning.table.set_index("size")["auc"][5]}


def noise():
    table = pd.DataFrame(Parallel(2)(delayed(one_noise)(SEED + seed) for seed in range(20)))
    print("AUC at five markers:", table["auc"].agg(["mean", "sem"]).round(3).to_dict())
    print("Suggested sizes:", table["size"].value_counts().to_dict())


def peak_megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def speed():
    rng = np.random.default_rng(SEED)
    large = rng.standard_normal((500, 60_000), dtype=np.float32)
    levels = np.digitize(large[:, :6].sum(axis=1) + rng.logistic(size=500), [0, 1.5, 3])
    for name, (y, x) in {"Baxter": study("Baxter"), "bladder": study("bladder"), "large": (levels, large)}.items():
        model = MtCLM(y, x, copy=False)
        calls = {"panel": partial(model.fit_panel, 10), "full": model.fit_cv if name == "large" else model.fit_bayes}
        calls |= {"test_univariate": model.test_univariate, "fit_cv('l1')": partial(model.fit_cv, "l1")}
        seconds = race(1, *map(timer, calls.values()))
        print(name, x.shape, "seconds:", dict(zip(calls, seconds.round(2).tolist())), flush=True)
    print("Peak MB on the large array:", {name: round(peak_megabytes(call)) for name, call in calls.items()})


def null():
    rng = np.random.default_rng(SEED)
    rejected = []
    for _ in range(50):
        tests = MtCLM(rng.choice(4, 60, p=[0.4, 0.2, 0.2, 0.2]), rng.normal(size=(60, 2000))).test_univariate()
        rejected.append((tests.summary_frame().filter(like="pvalue") < 0.05).mean())
    print("Null markers rejected at 60 rows:", pd.DataFrame(rejected).mean().round(4).to_dict())


if __name__ == "__main__":
    warnings.simplefilter("ignore", MtCLMWarning)
    for section in sys.argv[1:] or ["real", "noise", "speed", "null"]:
        {"real": real, "noise": noise, "speed": speed, "null": null}[section]()
