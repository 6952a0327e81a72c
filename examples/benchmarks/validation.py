"""How close `validate()` comes to the AUC on new rows, and how long it takes.

python examples/benchmarks/validation.py honesty --data-sets 100
python examples/benchmarks/validation.py differences --data-sets 300
python examples/benchmarks/validation.py time
"""

import argparse
import time
import timeit
import warnings
from functools import partial
from operator import methodcaller

import numpy as np
import pandas as pd

from mtclm_stats import MtCLM, MtCLMWarning, compare_models, datasets, precompile

RECIPES = {
    "lasso": lambda model: model.fit(l1=0.06),
    "refit": lambda model: model.fit(l1=0.06).refit(),
    "fit_cv": lambda model: model.fit_cv(),
    "fit_select": lambda model: model.fit_select(),
}


def one_data_set(recipe, signal, seed):
    sim = datasets.make_scenario("similar", n=150, p=300, n_test=5000, random_state=seed)
    train, test = sim.train, sim.test
    if not signal:
        rng = np.random.default_rng(seed)
        train, test = (part.assign(y=rng.permutation(part["y"].to_numpy())) for part in (train, test))
    res = RECIPES[recipe](MtCLM.from_formula("y ~ .", train))
    auc, truth = res.validate(random_state=seed).loc["auc"], res.evaluate(test)["auc"] if signal else 0.5
    return {
        "apparent": auc["apparent"],
        "validated": auc["estimate"],
        "new rows": truth,
        "error": auc["estimate"] - truth,
        "covered": auc["lower"] <= truth <= auc["upper"],
    }


def honesty(recipes, seeds):
    for recipe in recipes:
        for signal in False, True:
            runs = pd.DataFrame([one_data_set(recipe, signal, seed) for seed in seeds])
            means = ", ".join(f"{name} {value:.3f}" for name, value in runs.mean().items())
            print(f"{recipe}, {'signal' if signal else 'noise'}: {means}; s.e. of error {runs['error'].sem():.3f}")


def differences(seeds):
    """Two models on different columns that are equally good by symmetry: how often do they seem to differ?"""
    for n, p, effect in (400, 5, 0.8), (400, 5, 0.0), (150, 150, 0.8):
        pvalues = []
        for seed in seeds:
            rng = np.random.default_rng(seed)
            x = rng.normal(size=(2, n, p))
            eta = effect * x[:, :, :3].sum(axis=(0, 2))
            y = (eta + rng.logistic(size=n) > 0) * (1 + np.digitize(eta / 2 + rng.logistic(size=n), [0, 1.5]))
            recipe = methodcaller("fit", l1=0.06 if p > 5 else 1e-4, method="newton")
            table = compare_models(
                [(MtCLM(y, own), recipe) for own in x], reference="model 1", n_repeats=1, random_state=seed
            )
            pvalues.append(table.loc["model 2"].filter(like="pvalue"))
        print(f"{n} x {p}, effects of {effect}:", (pd.DataFrame(pvalues) < 0.05).mean().round(3).to_dict())


def best_time(call):
    started = time.perf_counter()
    call()
    return min(timeit.repeat(call, number=1, repeat=7 if time.perf_counter() - started < 0.2 else 1))


def timings():
    quick = {
        "unpenalised": lambda model: model.fit(),
        "lasso": RECIPES["lasso"],
        "lasso by Newton": lambda model: model.fit(l1=0.06, method="newton"),
    }
    cases = [(150, 1, quick), (590, 5, quick), (20_000, 10, quick), (150, 300, RECIPES | quick), (300, 5000, quick)]
    for n, p, recipes in cases:
        train = datasets.make_scenario("similar", n=n, p=max(p, 20), n_test=10).train
        build = partial(MtCLM, train["y"], train.drop(columns="y").iloc[:, :p])
        model, building = build(), best_time(build)
        for name, recipe in recipes.items():
            if name == "unpenalised" and p > n:
                continue
            fit, validate = best_time(partial(recipe, model)), best_time(recipe(model).validate)
            print(
                f"{n} x {p}, {name}: fit {1000 * fit:.1f} ms; validate() takes {validate / fit:.0f} times that, "
                f"or {validate / (building + fit):.0f} times the fit with the building of its model"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["honesty", "differences", "time"])
    parser.add_argument("--recipes", nargs="+", choices=list(RECIPES), default=list(RECIPES))
    parser.add_argument("--data-sets", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", MtCLMWarning)  # Refits of noise separate, and tuning ends on the grid's edge.
    seeds = range(1000, 1000 + arguments.data_sets)
    if arguments.what == "time":
        precompile()
        timings()
    elif arguments.what == "differences":
        differences(seeds)
    else:
        honesty(arguments.recipes, seeds)
