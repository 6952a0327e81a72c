"""How right are the lists, the intervals and the predictions of fit_bayes, fit_select and fit_cv?

python examples/benchmarks/selection.py [--repeats 32] [--settings ...] [--recipes ...] [--cache FOLDER] [--jobs -1]

The settings with genes and the real data need MTCLM_DATA_DIR, a folder with metabric.csv.gz, pdac.csv, hcv.csv, hcc.csv
and cesc.csv.gz.
"""

import argparse
import os
import time
import warnings
from typing import Any

import pandas as pd
from bayes_data import FOLDS, REAL, SIMULATED, make_case
from joblib import Memory, Parallel, delayed
from tqdm import tqdm

from mtclm_stats import ConvergenceWarning, MtCLM, selection_metrics

SEED = 3_000_000  # The constants of both priors were chosen on seeds below 10,000.
PAPER_GRID = {"l1_screening": [0.01, 0.05], "l1_severity": [0.05, 0.1], "group": [0, 0.01, 0.05]}
RECIPES = ("fit_bayes", "fit_select", "fit_cv")
FIRST_SETTING_ONLY = ("paper_grid", "stability_selection")
SMALL_REAL = ("PDAC", "HCV", "HCC")  # Their cross-validation is repeated four times.


def posterior_counts(post: Any, truth: pd.DataFrame) -> dict[str, float]:
    frame = post.summary_frame().query("kind == 'slope' and selected")
    true = [truth.loc[variable, task] for variable, task in zip(frame["variable"], frame["task"])]
    sets = post.credible_sets()
    return {
        "covered": ((frame["ci_lower"] <= true) & (frame["ci_upper"] >= true)).sum(),
        "found": sum(value != 0 for value in true),
        "sets": len(sets),
        "true_sets": sum(truth.loc[list(own), task].any() for own, task in zip(sets["variables"], sets["task"])),
        "set_columns": sum(map(len, sets["variables"])),
    }


def one_fit(setting: str, repeat: int, recipe: str) -> dict[str, Any]:
    case = make_case(setting, repeat, SEED)
    row: dict[str, Any] = {"setting": setting, "repeat": repeat, "recipe": recipe}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = MtCLM.from_formula("y ~ .", case.train, loss_scale="pooled" if case.truth is None else "per_task")
        if recipe == "stability_selection":
            stable = model.stability_selection()
            return row | dict(selection_metrics(stable.frequencies >= stable.threshold, case.truth))
        start = time.process_time()
        res = model.fit_cv(PAPER_GRID) if recipe == "paper_grid" else getattr(model, recipe)()
        row["seconds"] = time.process_time() - start
        row |= dict(res.evaluate(case.test))
    row["unconverged"] = float(any(warning.category is ConvergenceWarning for warning in caught))
    if recipe == "fit_bayes":
        row["r_hat"] = res.diagnostics["r_hat"].filter(like="linear predictors").max()
    if case.truth is None:
        return row
    lists = pd.DataFrame({task: res.coef.index.isin(res.selected_variables(task)) for task in res.coef}, res.coef.index)
    row |= dict(selection_metrics(lists, case.truth))
    row["empty"] = float(row["n_selected"] == 0)
    return row | posterior_counts(res, case.truth) if recipe == "fit_bayes" else row


def jobs_of(options: argparse.Namespace) -> list[tuple[str, int, str]]:
    jobs = []
    for setting in options.settings:
        repeats = options.repeats
        if setting in REAL:
            repeats = 4 * FOLDS if setting in SMALL_REAL else FOLDS
        recipes = [own for own in options.recipes if own in RECIPES or setting == next(iter(SIMULATED))]
        jobs += [(setting, repeat, recipe) for repeat in range(repeats) for recipe in recipes]
    return jobs


def report(table: pd.DataFrame) -> None:
    groups = table.groupby(["setting", "recipe"], sort=False)
    measures = ["fdr", "power", "n_selected", "empty", "log_loss", "auc", "unconverged", "seconds"]
    means = groups[table.columns.intersection(measures)].mean()
    errors = groups[table.columns.intersection(["fdr", "power"])].sem().add_suffix("_se")
    print(means.join(errors).round(3).to_string(), end="\n\n")
    if "covered" in table:
        posteriors = table.dropna(subset="covered").groupby("setting", sort=False)
        mean = posteriors.mean(numeric_only=True)
        columns = {
            "coverage": mean["covered"] / mean["n_selected"],
            "effects listed": mean["found"],
            "sets with an effect": mean["true_sets"],
            "their share": mean["true_sets"] / mean["sets"],
            "columns per set": mean["set_columns"] / mean["sets"],
            "highest R-hat": posteriors["r_hat"].max(),
        }
        print(pd.DataFrame(columns).round(3).to_string())


if __name__ == "__main__":
    available = [*SIMULATED, *REAL]
    if "MTCLM_DATA_DIR" not in os.environ:
        available = [setting for setting in SIMULATED if "genes" not in setting]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=32, help="data sets per simulated setting")
    parser.add_argument("--settings", nargs="+", choices=available, default=available, metavar="SETTING")
    parser.add_argument(
        "--recipes", nargs="+", choices=RECIPES + FIRST_SETTING_ONLY, default=RECIPES + FIRST_SETTING_ONLY
    )
    parser.add_argument("--cache", help="a folder that keeps each fit's measures, so that a run can be resumed")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    jobs, measured = jobs_of(options), Memory(options.cache, verbose=0).cache(one_fit)
    done = Parallel(options.jobs, return_as="generator")(delayed(measured)(*job) for job in jobs)
    report(pd.DataFrame(list(tqdm(done, total=len(jobs), disable=None))))
