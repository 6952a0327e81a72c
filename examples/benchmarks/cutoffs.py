"""How often the intervals of the predictive values cover those of the threshold that `accuracy` chose.

The marker is normal, and higher in cases by `shift` standard deviations, so the true values are known.

python examples/benchmarks/cutoffs.py
"""

from itertools import product

import numpy as np
import pandas as pd
from scipy.special import logit
from scipy.stats import norm

from mtclm_stats import CLM

N_STUDIES, PREVALENCE = 1000, 0.01
SIZES_AND_RATES = [(80, 150, "specificity", 0.99), (200, 150, "specificity", 0.95), (200, 80, "sensitivity", 0.95)]


def study(rng, n_controls, n_cases, shift):
    ill = np.arange(n_controls + n_cases) >= n_controls
    return pd.DataFrame({"y": 1 * ill, "x": rng.normal(shift * ill)})


def covered(res, table, shift):
    """For the two predictive values; NaN for one that the table does not give."""
    risk = min(table.loc["threshold", "estimate"], 1 - 1e-12)
    cut = (logit(risk) + res.thresholds.iloc[0]) / res.params["x"]
    shares = np.array([PREVALENCE, 1 - PREVALENCE])
    called, cleared = shares * norm.sf([cut - shift, cut]), shares * norm.cdf([cut - shift, cut])
    truth, rows = [called[0] / called.sum(), cleared[1] / cleared.sum()], table.loc[["ppv", "npv"]]
    return (1.0 * ((rows["lower"] <= truth) & (truth <= rows["upper"]))).where(rows["estimate"].notna())


if __name__ == "__main__":
    rng, coverage = np.random.default_rng(31), {}
    for shift, (n_controls, n_cases, rate, value) in product((1.2, 2.5), SIZES_AND_RATES):
        res = CLM.from_formula("y ~ x", study(rng, 2000, 2000, shift)).fit()
        studies = (study(rng, n_controls, n_cases, shift) for _ in range(N_STUDIES))
        tables = (res.accuracy(rows, prevalence=PREVALENCE, **{rate: value}) for rows in studies)
        found = pd.DataFrame([covered(res, table, shift) for table in tables])
        coverage[shift, n_controls, n_cases, rate, value] = {**(100 * found.mean()), "NaN": found.isna().sum().sum()}
    print(pd.DataFrame(coverage).T.round(1).to_string())
