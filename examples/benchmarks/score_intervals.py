"""How often the intervals and standard errors of `validate`, `accuracy` and `compare_models` cover the truth.

The truth is what the fit to a sample scores on a large population.

python examples/benchmarks/score_intervals.py --setting plain --data-sets 500
"""

import argparse
import warnings
from functools import cache
from operator import methodcaller
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from mtclm_stats import MtCLM, compare_models

DESIGNS = {
    "independent": {},
    "clusters": {"groups": "cluster"},
    "survey": {"groups": "cluster", "strata": "stratum"},
}
N_ROWS = 700


class Setting(NamedTuple):
    n_noise: int = 2  # Useless columns.
    l1: float = 0.0
    n_clusters: int = 50
    signal: float = 1.0


SETTINGS = {"plain": Setting(), "lasso": Setting(n_noise=100, l1=0.02), "weak": Setting(n_clusters=14, signal=0.3)}


def draw(design, setting, n_clusters, size, rng):
    """Clusters differ in their predictors and their risks, and so do strata."""
    cluster = np.repeat(np.arange(n_clusters), size)
    n_strata = setting.n_clusters // 2
    stratum = cluster % n_strata
    shared = (
        rng.normal(size=(cluster.size, 3)) if design == "independent" else rng.normal(size=(n_clusters, 3))[cluster]
    )
    x = rng.normal(size=(cluster.size, 3 + setting.n_noise))
    x[:, 0] += 0.5 * shared[:, 0] + (stratum / n_strata - 0.5) * (design == "survey")
    diseased = setting.signal * x[:, :3] @ [0.9, 0.5, 0.5] + 0.6 * shared[:, 1] + rng.logistic(size=cluster.size) > 0.2
    severity = setting.signal * x[:, :3] @ [0.6, -0.4, 0.5] + 0.6 * shared[:, 2] + rng.logistic(size=cluster.size)
    y = diseased * (1 + np.digitize(severity, [-0.3, 1.2]))
    return pd.DataFrame(x).add_prefix("x").assign(y=y, cluster=cluster, stratum=stratum, w=1.0)


def sample(design, setting, rng):
    """About 700 rows. The survey has two units in a stratum, and favours the diseased and some strata."""
    size = N_ROWS // setting.n_clusters
    if design != "survey":
        return draw(design, setting, setting.n_clusters, size, rng)
    rows = draw(design, setting, setting.n_clusters, 2 * size, rng)
    chance = np.where(rows["y"] > 0, 0.9, 0.5) * np.where(rows["stratum"] % 2, 1.0, 0.5)
    return rows.assign(w=1 / chance)[rng.random(len(rows)) < chance]


@cache
def population(design, setting):
    return draw(design, setting, 35_000, 1, np.random.default_rng(0))


def covers(table, truth, lower, upper):
    return (table[lower] <= truth) & (truth <= table[upper])


@threadpool_limits.wrap(1)
def one_data_set(design, setting, seed, n_repeats):
    warnings.simplefilter("ignore")  # The population has no weights.
    rng, options, everybody = np.random.default_rng(seed), DESIGNS[design], population(design, setting)
    train, test = sample(design, setting, rng), sample(design, setting, rng)
    weights = {"weights": "w", "weight_type": "sampling"} if design == "survey" else {}
    recipe = methodcaller("fit", l1=setting.l1, method="newton")
    formulas = {"too small": "y ~ x0 + x1", "true": "y ~ x0 + x1 + x2", "full": "y ~ . - cluster - stratum - w"}
    models = {name: MtCLM.from_formula(formula, train, **weights) for name, formula in formulas.items()}
    fits = {name: recipe(model) for name, model in models.items()}

    found, truth = {}, fits["full"].validate(everybody, weight_type="frequency")["estimate"]
    held = fits["full"].cross_validate(**options, random_state=seed)
    found["validate(new)"] = covers(fits["full"].validate(test, **options), truth, "lower", "upper")
    found["validate()"] = covers(held.validate(), truth, "lower", "upper")
    for cutoff, value in ("threshold", 0.5), ("sensitivity", 0.8):
        truth = fits["full"].accuracy(everybody, weight_type="frequency", **{cutoff: value})["estimate"]
        on_test = fits["full"].accuracy(test, **options, **{cutoff: value})
        for call, table in ("accuracy(new)", on_test), ("held.accuracy()", held.accuracy(**{cutoff: value})):
            # The predictive values are about the threshold that was chosen.
            at_chosen = fits["full"].accuracy(everybody, weight_type="frequency", threshold=table["estimate"].iloc[0])
            truth[["ppv", "npv"]] = at_chosen["estimate"]
            found[f"{call}, {cutoff}"] = covers(table, truth, "lower", "upper").drop(cutoff)

    truth = compare_models(fits, everybody, reference="full", weight_type="frequency")
    on_test = compare_models(fits, test, reference="full", **options)
    pairs = {name: (model, recipe) for name, model in models.items()}
    in_folds = compare_models(pairs, reference="full", n_repeats=n_repeats, random_state=seed, **options)
    for call, table in ("test set", on_test), ("folds", in_folds):
        for model in "too small", "true":
            differences, row = truth.loc[model].filter(regex="_diff$"), table.loc[model]
            inside = {name: covers(row, value, f"{name}_lower", f"{name}_upper") for name, value in differences.items()}
            found[f"{call}, {model} model"] = pd.Series(inside)
    errors = in_folds.loc["full"].filter(regex="_se$").rename(lambda name: name.removesuffix("_se"))
    misses = (in_folds - truth).loc["full", errors.index].abs()
    found["± 1.96 standard errors"] = (misses <= 1.96 * errors)[(misses + errors).notna()]  # Tau may have none.
    return pd.concat(found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data-sets", type=int, default=500)
    parser.add_argument("--setting", choices=SETTINGS, default="plain")
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--repeats", type=int, help="of compare_models' folds; by default its own")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.data_sets)
    coverage = {}
    with Parallel(n_jobs=-1, backend="multiprocessing") as parallel:
        for design in DESIGNS:
            runs = parallel(
                delayed(one_data_set)(design, SETTINGS[arguments.setting], seed, arguments.repeats) for seed in seeds
            )
            coverage[design] = 100 * pd.DataFrame(runs).astype(float).mean()
    print(pd.DataFrame(coverage).round(1).to_string())
