"""Smooth terms: held-out log loss on real studies, simulations, and speed, beside the linear fit and mgcv.

python examples/benchmarks/smooths.py {real,lines,shared,shapes,bands,speed} [--repeats N] [--first-seed S]

Set OMP_NUM_THREADS=1 for the timings. STUDIES="PDAC HCV" limits `real` to those.
"""

import argparse
import os
import warnings
from functools import partial

import numpy as np
import pandas as pd
from harness import compare, duration, race, real_problems, row, timer
from scipy.special import logit
from sklearn.model_selection import StratifiedKFold
from smooth_studies import mgcv, model_of, studies

from mtclm_stats import MtCLM, precompile

METHODS = ("fit_cv", "fit_bayes")
CURVES = {
    "none": np.zeros_like,
    "linear": lambda z: 0.7 * z,
    "smooth": lambda z: 0.5 * (z**2 - 1),
    "wave": lambda z: np.sin(2 * z),
    "mild": lambda z: 0.5 * z + 0.1 * (z**2 - 1),
}


def log_loss(probabilities, y):
    return -np.log(np.asarray(probabilities)[np.arange(len(y)), y]).mean()


def simulated(seed, n, kinds, skewed=()):
    """Both tasks have the same effects, with standard deviations near 0.7. The `skewed` columns are log-normal."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, len(kinds)))
    x[:, skewed] = (np.exp(0.6 * x[:, skewed]) - 1.2) / 0.79
    eta = sum(CURVES[kind](column) for kind, column in zip(kinds, x.T))
    y = (eta + rng.logistic(size=n) > 0) * (1 + np.digitize(eta + rng.logistic(size=n), [0.3, 1.8]))
    return pd.DataFrame(x).add_prefix("x").assign(y=y)


def real(seeds):
    for name, data in studies().items():
        if name not in os.environ.get("STUDIES", name):
            continue
        for seed in seeds:
            for train, test in StratifiedKFold(5, shuffle=True, random_state=seed).split(data, data["y"]):
                train, test = data.iloc[train], data.iloc[test]
                found = {"mgcv": mgcv(name, train, test)[0]}
                for side in ".", "s(.)":
                    model = model_of(name, side, train)
                    found |= {f"{method}, {side}": getattr(model, method)().predict(test) for method in METHODS}
                yield {"case": name} | {method: log_loss(values, test["y"]) for method, values in found.items()}


def lines(seeds):
    for seed in seeds:
        for n, skewed in (300, []), (800, []), (800, range(10)):
            data = simulated(seed, n + 4000, ["linear"] * 5 + ["none"] * 5, list(skewed))
            found = {"case": f"{n} rows, {'log-normal' if skewed else 'normal'}"}
            for method in METHODS:
                fits = (getattr(MtCLM.from_formula(f"y ~ {side}", data[:n]), method)() for side in ("s(.)", "."))
                curved, straight = (log_loss(fit.predict(data[n:]), data["y"][n:]) for fit in fits)
                found[f"{method}, ratio"] = curved / straight
            yield found


def shared(seeds):
    """The root mean squared error of severity's first curve, from which the mean is taken."""
    grid = pd.DataFrame({"x0": np.linspace(-2, 2, 41), "x1": 0.0, "x2": 0.0, "y": 0})
    for seed in seeds:
        for kind in "smooth", "wave":
            data = simulated(seed, 400, [kind, "linear", "none"])
            model = MtCLM.from_formula("y ~ s(.)", data)
            found = {method: getattr(model, method)().predict(grid, "linpred")["severity"] for method in METHODS}
            levels = mgcv("", data, grid)[0]
            found["mgcv"] = -logit(levels[:, 1] / levels[:, 1:].sum(axis=1))
            yield {"case": kind} | {name: np.std(curve - CURVES[kind](grid["x0"])) for name, curve in found.items()}


def shapes(seeds):
    kinds = np.repeat(["none", "linear", "smooth"], 3)
    for seed in seeds:
        found = MtCLM.from_formula("y ~ s(.)", simulated(seed, 800, kinds)).fit_bayes().shapes()
        right = found.eq(kinds, axis=0)
        yield from ({"case": kind, **right.iloc[j], "both": right.iloc[j].all()} for j, kind in enumerate(kinds))
        yield {"case": "all", **right.mean(), "both": right.all(axis=1).mean()}


def bands(seeds):
    """Coverage by `plot_effect`'s bands at 20 quantiles against the median, and rejections at 5%."""
    kinds = list(CURVES)
    for seed in seeds:
        data = simulated(seed, 600, kinds)
        res = MtCLM.from_formula("y ~ s(.)", data).fit()
        terms, curves = res.wald_test_terms().table["pvalue"], res.test_nonlinearity()["pvalue"]
        for name, kind in zip(data, kinds):
            values = data[name].quantile([0.5, *np.linspace(0.025, 0.975, 20)]).to_numpy()
            effects = res.get_effects({name: values.tolist()}).summary_frame()
            truth = np.exp(CURVES[kind](values[1:]) - CURVES[kind](values[0]))
            found = {"case": kind}
            for task, part in effects.groupby("task"):
                found[f"coverage, {task}"] = np.mean((part["lower"] <= truth) & (truth <= part["upper"]))
                found[f"term, {task}"] = terms[f"{task}.s({name})"] < 0.05
                found[f"curve, {task}"] = curves[name, task] < 0.05
            yield found


def build_and_fit(name, data, method):
    return getattr(model_of(name, "s(.)", data), method)()


def speed(repeats):
    for name, data in studies().items():
        theirs = min(mgcv(name, data, data, select=False)[1] for _ in range(repeats))
        for method in "fit", "fit_cv":
            (ours,) = race(repeats, timer(partial(build_and_fit, name, data, method)))
            compare(f"{name}, {method}", ours, "mgcv", theirs, at_most=1)
    y, x = real_problems()["METABRIC nodes"]
    genes = pd.DataFrame(x).add_prefix("gene").assign(y=y)
    for method in METHODS:
        row(f"METABRIC, {method}", duration(timer(partial(build_and_fit, "", genes, method))()))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (real, lines, shared, shapes, bands, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.part == "speed":
        precompile()
        speed(options.repeats)
    else:
        table = pd.DataFrame(parts[options.part](range(options.first_seed, options.first_seed + options.repeats)))
        print(table.groupby("case", sort=False).mean().astype(float).round(4).to_string())
