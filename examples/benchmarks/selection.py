"""How right are the lists? fit_select beside fit_cv, stability selection and the paper's L1 + group recipe.

python examples/benchmarks/selection.py [--repeats 30] [--jobs -1]
"""

import argparse
import time
import warnings
from typing import Any

import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from mtclm_stats import MtCLM, TuningWarning, datasets, selection_metrics

FIRST_SEED = 1_000_000  # The recipe's constants were chosen on seeds below 10,000.
PAPER_GRID = {"l1_screening": [0.01, 0.05], "l1_severity": [0.05, 0.1], "group": [0, 0.01, 0.05]}
SETTINGS: dict[str, dict[str, Any]] = {
    "300 × 450": {},
    "p = 75": {"p": 75},
    "ρ = 0.6": {"rho": 0.6},
    "ρ = 0.9": {"rho": 0.9},
    "half effects": {"effect": 0.5},
    "10% prevalence": {"prevalence": 0.1},
    "no signal": {"effect": 0},
}


def one_data_set(setting: str, scenario: str, seed: int) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore", TuningWarning)
    sim = datasets.make_scenario(scenario, random_state=seed, **SETTINGS[setting])
    model = MtCLM.from_formula("y ~ .", sim.train, loss_scale="per_task")
    recipes = {"fit_select": model.fit_select} | ({} if setting == "no signal" else {"fit_cv": model.fit_cv})
    rows, key = [], {"setting": setting, "scenario": scenario}
    if setting == "300 × 450":
        recipes["paper's L1 + group"] = lambda: model.fit_cv(PAPER_GRID)
        stable = model.stability_selection()
        rows.append(
            key
            | {
                "recipe": "stability_selection",
                **selection_metrics(stable.frequencies >= stable.threshold, sim.coef),
            }
        )
    for recipe, fit in recipes.items():
        start = time.perf_counter()
        res = fit()
        measures = {"seconds": time.perf_counter() - start, "empty": res.df_model == 0}
        rows.append(key | {"recipe": recipe, **selection_metrics(res, sim.coef), **res.evaluate(sim.test), **measures})
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=30, help="data sets per scenario and setting")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    cases = [
        (setting, scenario)
        for setting in SETTINGS
        for scenario in datasets.SCENARIOS[1:]
        for _ in range(options.repeats)
    ]
    jobs = (delayed(one_data_set)(*case, FIRST_SEED + i) for i, case in enumerate(cases))
    done = tqdm(Parallel(options.jobs, return_as="generator")(jobs), total=len(cases), disable=None)
    table = pd.DataFrame([row for rows in done for row in rows]).astype({"empty": float})
    groups = table.groupby(["setting", "recipe"], sort=False)
    means = groups[["fdr", "power", "n_selected", "log_loss", "auc", "empty", "seconds"]].mean()
    print(means.join(groups[["fdr", "power"]].sem().add_suffix("_se")).round(4).to_string(), end="\n\n")
    main = table.query("setting == '300 × 450' and recipe == 'fit_select'")
    print(main.groupby("scenario", sort=False)[["fdr", "power", "log_loss"]].mean().round(3).to_string())
