"""How often tuning that stops early makes the same choice as scoring the whole automatic grid.

python examples/benchmarks/tuning.py [--sets 200] [--first 200] [--cache FOLDER]

With MTCLM_DATA_DIR set to a folder with metabric.csv.gz, a fifth of the data sets are drawn from METABRIC's genes.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness import real_problems, row

from mtclm_stats import CLM, MtCLM, MtCLMWarning, TreeCLM, datasets

SCENARIOS = "parallel", "identical", "almost_inverse", "similar", "almost_independent"
CALLS: dict[str, tuple[str, dict[str, str]]] = {
    "fit_cv()": ("fit_cv", {}),
    'fit_cv(rule="1se")': ("fit_cv", {"rule": "1se"}),
    'fit_cv(scoring="auc")': ("fit_cv", {"scoring": "auc"}),
    'fit_cv(scoring="mae")': ("fit_cv", {"scoring": "mae"}),
    "fit_ic()": ("fit_ic", {}),
    'fit_ic(criterion="aic")': ("fit_ic", {"criterion": "aic"}),
}


def varied_model(seed: int) -> Any:
    """From 60 to 480 rows and 20 to 300 columns, with any correlation, signal and prevalence."""
    rng = np.random.default_rng(seed)
    n, p = int(60 * 8 ** rng.uniform()), int(20 * 15 ** rng.uniform())
    real = [problem for name, problem in real_problems().items() if "METABRIC" in name]
    if real and rng.uniform() < 0.2:
        y, x = real[rng.integers(len(real))]
        rows, columns = rng.permutation(len(y))[:n], rng.permutation(x.shape[1])[:p]
        y, x = y[rows], x[np.ix_(rows, columns)]
    else:
        shape = {"effect": rng.choice([0, 0.25, 0.5, 1, 1, 2]), "prevalence": rng.choice([0.2, 0.5, 0.5, 0.7])}
        rho = rng.choice([0, 0.3, 0.6, 0.9])
        data = datasets.make_scenario(str(rng.choice(SCENARIOS)), n, p, rho, rng, n_test=0, **shape).train
        y, x = data["y"].to_numpy(), data.iloc[:, 1:].to_numpy()
    kind = rng.uniform()
    if kind < 0.1:
        return CLM(y, x)
    if kind < 0.15:
        return CLM(y, x[:, :40], parallel=False)
    if kind < 0.25 and len(set(y)) == 4:
        return TreeCLM(y, x, tasks={"any": [0, [1, 2, 3]], "late": [1, [2, 3]], "last": [2, 3]})
    return MtCLM(y, x, loss_scale=str(rng.choice(["pooled", "per_task"])), link="probit" if kind > 0.9 else "logit")


def one_standard_error(table: pd.DataFrame) -> int:
    """The choice of rule="1se", from the table of rule="min"."""
    best = table.loc[table["score"].idxmin()]
    near = table[table["score"] <= best["score"] + best["score_se"]]
    values = near.loc[:, :"ridge"].to_numpy()
    outweighed = ((values[:, None] <= values).all(axis=2) & (values[:, None] < values).any(axis=2)).any(axis=1)
    return near[~outweighed].sort_values(["df", "score"]).index[0]


def whole_grid(model: Any, every_call: bool) -> dict[str, tuple[pd.DataFrame, int]]:
    """Some calls' tables and choices when the automatic grid is given as a list, which is scored whole."""
    points, whole = [fit.penalty for fit in model.fit_path("auto")], {}
    for name, (method, options) in CALLS.items():
        if "rule" in options:
            table, _ = whole["fit_cv()"]
            whole[name] = table, one_standard_error(table)
        elif every_call or not options:
            tuning = getattr(model, method)(points, **options).tuning
            whole[name] = tuning.table, tuning.chosen
    return whole


def compare(model: Any, whole: dict[str, tuple[pd.DataFrame, int]]) -> list[dict[str, Any]]:
    records = []
    for name, (table, chosen) in whole.items():
        method, options = CALLS[name]
        tuning = getattr(model, method)(**options).tuning
        ours = tuning.table.iloc[tuning.chosen].loc[:"ridge"].to_numpy(float)
        position = np.abs(table.loc[:, :"ridge"].to_numpy() - ours).sum(axis=1).argmin()
        gap = abs(table["score"][position] - table["score"][chosen])
        records.append(
            {
                "call": name,
                "same": position == chosen,
                "tied": gap < 1e-9,  # As are all the fits that select nothing.
                "gap": gap if method == "fit_ic" else gap / max(table["score_se"][chosen], 1e-12),
                "share": len(tuning.table) / len(table),
            }
        )
    return records


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--first", type=int, default=200, help="the first seed; the rules were set on other data sets")
    parser.add_argument("--cache", type=Path, help="a folder for the whole grids' scores, which take most of the time")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", MtCLMWarning)
    found = []
    for seed in range(arguments.first, arguments.first + arguments.sets):
        model, file = varied_model(seed), arguments.cache and arguments.cache / f"{seed}.pickle"
        whole = pd.read_pickle(file) if file and file.exists() else whole_grid(model, every_call=seed % 5 == 0)
        if file:
            pd.to_pickle(whole, file)
        found += compare(model, whole)
    row(
        "call",
        "data sets",
        "same point",
        "same score",
        "largest gap (standard errors, or criterion units)",
        "points scored",
    )
    row(*["---"] * 6)
    for call, own in pd.DataFrame(found).groupby("call", sort=False):
        shares = (f"{own[name].mean():.1%}" for name in ("same", "tied"))
        row(f"`{call}`", str(len(own)), *shares, f"{own['gap'].max():.3f}", f"{own['share'].mean():.0%}")
