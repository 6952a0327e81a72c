"""Censored markers, filled gaps and Firth's penalty: the figures of docs/evidence/laboratory.md.

python examples/benchmarks/laboratory.py [censoring] [cancerseek] [firth] [imputation]
"""

import os
import sys
import tracemalloc
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from harness import race, timer
from scipy import stats

from mtclm_stats import MtCLM

SLOPE = np.log(2)
LOGS = {  # Distributions of the marker's logarithm, each with a mean of 0 and a variance of 1.
    "normal": stats.norm(),
    "heavy tails": stats.t(5, scale=np.sqrt(3 / 5)),
    "long upper tail": stats.gamma(4, loc=-2, scale=0.5),
    "long lower tail": stats.gumbel_l(loc=0.45, scale=0.78),
}


def outcome(rng, screening, severity):
    ill = screening + rng.logistic(size=screening.size) > 0
    return ill * (1 + np.digitize(severity + rng.logistic(size=ill.size), [-0.5, 1.0]))


def censoring(n_studies=2000):
    rng, table = np.random.default_rng(34), {}
    for (name, logs), share in product(LOGS.items(), (0.25, 0.5)):
        limit, estimates, covered = np.exp(logs.ppf(share)), [], []
        for _ in range(n_studies):
            x = np.exp(logs.rvs(500, random_state=rng))
            data = pd.DataFrame({"y": outcome(rng, SLOPE * np.log(x), SLOPE * np.log(x)), "x": x * (x > limit)})
            res = MtCLM.from_formula(f"y ~ np.log(censored(x, limit={limit}))", data).fit()
            low, high = res.conf_int()[:2].to_numpy().T
            estimates.append(res.params[:2].to_numpy())
            covered.append((low < SLOPE) & (high > SLOPE))
        table[name, share] = 100 * np.append(np.mean(estimates, axis=0) / SLOPE - 1, np.mean(covered, axis=0))
    columns = pd.MultiIndex.from_product([["bias, %", "coverage, %"], ["screening", "severity"]])
    return pd.DataFrame(table, columns).T.round(1)


def cancerseek():
    raw = pd.read_csv(Path(os.environ["MTCLM_DATA_DIR"], "cancerseek.csv.gz"))
    term = "np.log(censored({}, below='*', above='**'))"
    formulas = {
        "all": f"stage ~ age + {term.format('.')} - tumor - omega - cancerseek_result",
        "TGFa": f"stage ~ {term.format('`TGFa (pg/ml)`')}",
    }
    models = {
        name: MtCLM.from_formula(formula, raw, levels=["none", "I", "II", "III"], missing="impute")
        for name, formula in formulas.items()
    }
    return pd.DataFrame({name: model.fit_cv().validate().loc["auc"] for name, model in models.items()}).T.round(3)


def firth(n_studies=500):
    rng, truth = np.random.default_rng(34), np.array([[2.0, 1.0, 4.0], [1.5, 0.0, 3.5]])
    separated, finite, covered = [], [], {"profile": [], "wald": []}
    while len(finite) < n_studies:
        x = np.column_stack([rng.normal(size=(60, 2)), rng.random(60) < 0.2])
        y = outcome(rng, *(truth @ x.T))
        if np.unique(y).size < 4 or np.ptp(x[y > 0, 2]) == 0:  # No method could estimate everything.
            continue
        res = MtCLM(y, x).fit(firth=True)
        separated.append(not res.model.fit().converged)
        for method, hits in covered.items():
            low, high = res.conf_int(method=method)[:6].to_numpy().T
            hits.append((low < truth.ravel()) & (truth.ravel() < high))
            if method == "profile":
                finite.append(res.converged and np.isfinite([low, high]).all())
    print(f"Separated: {np.mean(separated):.1%}. Finite estimates and limits: {np.mean(finite):.1%}.")
    table = {method: 100 * np.mean(hits, axis=0) for method, hits in covered.items()}
    return pd.DataFrame({"truth": truth.ravel(), **table}, res.params.index[:6]).round(1)


def peak(work):
    tracemalloc.start()
    work()
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return size


def imputation():
    rng = np.random.default_rng(34)
    x = rng.standard_normal((500, 60_000), dtype=np.float32)
    y = outcome(rng, x[:, :5].sum(axis=1), x[:, :5].sum(axis=1))
    x[rng.random(x.shape, dtype=np.float32) < 0.001] = np.nan
    complete = np.where(np.isnan(x), np.nanmedian(x, axis=0), x)
    fits = {"fit_cv()": lambda model: model.fit_cv(progress=False), "fit(l1=0.05)": lambda model: model.fit(l1=0.05)}

    def run(array, missing, fit, copy):
        return fits[fit](MtCLM(y, array, missing=missing, copy=copy))

    table = {}
    for fit, copy in product(fits, (True, False)):
        works = [partial(run, x, "impute", fit, copy), partial(run, complete, "drop", fit, copy)]
        times, sizes = race(1, *map(timer, works)), [peak(work) for work in works]
        table[fit, copy] = {"seconds": times[0], "time ratio": times[0] / times[1]}
        table[fit, copy] |= {"MB": sizes[0] / 1e6, "memory ratio": sizes[0] / sizes[1]}
    return pd.DataFrame(table).T.rename_axis(["", "copy"]).round(2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for study in censoring, cancerseek, firth, imputation:
        if study.__name__ in sys.argv or len(sys.argv) == 1:
            print(study().to_string(), end="\n\n")
