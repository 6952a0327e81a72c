"""How often the intervals of `sensitivity_table`, and those of `compare_models` where a test operates, cover the truth.

Two markers are normal, and higher in later stages, so a fit's true performance is known. In clusters, each patient has
four rows, and half of a marker's variance lies between patients.

python examples/benchmarks/evidence.py [number of studies]
"""

import sys
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import logit
from scipy.stats import norm

from mtclm_stats import MtCLM, compare_models

MEANS = np.outer([0.0, 0.6, 1.0, 1.5], [1.0, 0.8])  # Stages by markers.
N_CASES = np.array([30, 60, 60])
THRESHOLD, FORMULAS = 0.2, {"one": "y ~ a", "both": "y ~ a + b"}


def study(rng, n_controls, clustered):
    size = 4 if clustered else 1
    counts = np.append(n_controls, N_CASES)
    y = rng.choice(4, counts.sum() // size, p=counts / counts.sum())
    between = rng.normal(size=(y.size, 2)).repeat(size, axis=0)
    x = MEANS[y.repeat(size)] + (between + rng.normal(size=between.shape)) / np.sqrt(2)
    return pd.DataFrame({"y": y.repeat(size), "a": x[:, 0], "b": x[:, 1], "id": np.arange(y.size).repeat(size)})


def truth(res, n_controls, specificity):
    """By stage and for all: the sensitivity and the AUC. Then the partial AUC and the net benefit."""
    slopes = res.coef["screening"].reindex(["a", "b"], fill_value=0.0).to_numpy()
    shifts, shares = MEANS[1:] @ slopes / np.linalg.norm(slopes), N_CASES / N_CASES.sum()
    by_stage = np.array([norm.cdf(shifts - norm.ppf(specificity)), norm.cdf(shifts / np.sqrt(2))])
    false = (np.arange(500) + 0.5) / 500 * (1 - specificity)
    partial = (norm.cdf(shifts - norm.isf(false)[:, None]) @ shares).mean() * (1 - specificity)
    cut = (logit(THRESHOLD) + res.thresholds.iloc[0]) / np.linalg.norm(slopes)
    gain = N_CASES @ norm.cdf(shifts - cut) - n_controls * norm.sf(cut) * THRESHOLD / (1 - THRESHOLD)
    return np.column_stack([by_stage, by_stage @ shares]), partial, gain / (n_controls + N_CASES.sum())


def covered(rng, n_controls, specificity, *, clustered, in_folds, fits):
    rows = study(rng, n_controls, clustered)
    while np.bincount(rows.drop_duplicates("id")["y"], minlength=4).min() < 3:
        rows = study(rng, n_controls, clustered)
    options = {"groups": "id"} if clustered else {}
    question = {"reference": "one", "specificity": specificity, "threshold": THRESHOLD}
    if in_folds:
        fits = {name: MtCLM.from_formula(formula, rows).fit(method="newton") for name, formula in FORMULAS.items()}
        held = {name: res.cross_validate(cv=5, n_jobs=1, **options) for name, res in fits.items()}
        table, row = (
            held["both"].sensitivity_table(specificity=specificity),
            compare_models(held, **question).loc["both"],
        )
    else:
        table = fits["both"].sensitivity_table(rows, specificity=specificity, **options)
        row = compare_models(fits, rows, **question, **options).loc["both"]
    (rates, areas), *others = truth(fits["both"], n_controls, specificity)
    (first_rates, _), *first_others = truth(fits["one"], n_controls, specificity)
    found = {f"sensitivity {k}": table["lower"][k] <= x <= table["upper"][k] for k, x in zip(table.index, rates)}
    found |= {f"auc {k}": table["auc_lower"][k] <= x <= table["auc_upper"][k] for k, x in zip(table.index, areas)}
    differences = rates[-1] - first_rates[-1], *np.subtract(others, first_others)
    for name, x in zip(("sensitivity", "partial_auc", "net_benefit"), differences):
        found[f"{name}_diff"] = row[f"{name}_diff_lower"] <= x <= row[f"{name}_diff_upper"]
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    n_studies = int(sys.argv[1]) if sys.argv[1:] else 500
    rng, coverage = np.random.default_rng(35), {}
    for in_folds, (n_controls, specificity), clustered in product(
        (False, True), ((100, 0.95), (800, 0.99)), (False, True)
    ):
        first = study(rng, n_controls, clustered=False)
        fits = {name: MtCLM.from_formula(formula, first).fit() for name, formula in FORMULAS.items()}
        options = {"clustered": clustered, "in_folds": in_folds, "fits": fits}
        found = pd.DataFrame([covered(rng, n_controls, specificity, **options) for _ in range(n_studies)])
        coverage["folds" if in_folds else "new rows", n_controls, "clusters" if clustered else "none"] = (
            100 * found.mean()
        )
    print(pd.DataFrame(coverage).round(1).to_string())
