"""How often 95% intervals cover the truth, under each study design.

python examples/benchmarks/intervals.py [design ...] [--runs N]

Each design also shows the analysis that ignores it. Run k has the seed k, so the results do not depend on the order.
"""

from __future__ import annotations

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from mtclm_stats import InferenceError, MtCLM, MtCLMWarning, pool

# Screening's slopes of x and z, severity's, and the thresholds.
TRUTH = np.array([0.8, -0.5, 0.5, 0.6, 0.5, -0.6, 0.8])
COLUMNS = ["x", "z"]


def population(rng, n, clusters=None, x_mean=0.0, truth=TRUTH):
    """Rows of one cluster share a fifth of the variance of x and of the noise, so the model holds for each alone."""

    def normal():
        own = rng.normal(size=n)
        return own if clusters is None else np.sqrt(0.8) * own + np.sqrt(0.2) * rng.normal(size=n)[clusters]

    x = x_mean + normal()
    columns = np.column_stack([x, 0.4 * x + rng.normal(size=n)])
    diseased = columns @ truth[:2] + logit(ndtr(normal())) > truth[4]
    stage = 1 + np.searchsorted(truth[5:], columns @ truth[2:4] + logit(ndtr(normal())))
    return pd.DataFrame(columns, columns=COLUMNS).assign(y=diseased * stage)


def model(data, **options):
    return MtCLM(data["y"], data[COLUMNS], **options)


def covers(limits, truth=TRUTH):
    lower, upper = np.asarray(limits).T
    return (lower < truth) & (truth < upper)


def informative_sample(rng, data):
    """The severely ill are drawn most often, and the more so the larger their x."""
    chance = expit(-1.2 + 0.4 * data["y"] + 0.4 * data["x"] * (data["y"] > 0))
    return data.assign(w=1000 / chance)[rng.random(len(data)) < chance]


def weights(rng):
    """About 900 rows, drawn one by one."""
    data = informative_sample(rng, population(rng, 3000))
    return {
        "sampling weights": covers(model(data, weights=data["w"], weight_type="sampling").fit().conf_int()),
        "unweighted": covers(model(data).fit().conf_int()),
    }


def survey(rng):
    """About 1,400 rows, in 15 strata of two units."""
    unit = np.repeat(np.arange(30), 150)
    everybody = population(rng, unit.size, unit, x_mean=(unit // 2 - 7) / 10).assign(stratum=unit // 2, psu=unit % 2)
    data = informative_sample(rng, everybody)
    weighted = model(data, weights=data["w"], weight_type="sampling")
    design = weighted.fit(cov_type="survey", cov_kwds={"strata": data["stratum"], "groups": data["psu"]})
    return {"strata and units": covers(design.conf_int()), "weights alone": covers(weighted.fit().conf_int())}


def clusters(rng):
    """20 clusters of 30 rows."""
    centre = np.repeat(np.arange(20), 30)
    own, options = model(population(rng, centre.size, centre)), {"cov_type": "cluster", "cov_kwds": {"groups": centre}}
    return {
        "cluster, t": covers(own.fit(use_t=True, **options).conf_int()),
        "cluster, normal": covers(own.fit(**options).conf_int()),
        "nonrobust": covers(own.fit().conf_int()),
    }


def bootstrap(rng):
    """60 clusters of 10 rows, and 200 resamples."""
    centre = np.repeat(np.arange(60), 10)
    res = model(population(rng, centre.size, centre)).fit()
    return {"clusters resampled": covers(res.bootstrap(200, rng, progress=False, groups=centre).conf_int())}


def impute(data, seed, with_outcome=True):
    """The recipe of the page on study designs. One pass is enough for one incomplete column."""
    known = data[COLUMNS].join(pd.get_dummies(data["y"], prefix="y", dtype=float)) if with_outcome else data[COLUMNS]
    imputer = IterativeImputer(sample_posterior=True, max_iter=1, skip_complete=True, random_state=seed)
    imputer.fit(known.sample(frac=1, replace=True, random_state=seed))
    return data.assign(x=imputer.transform(known)[:, 0])


def with_gaps(rng, data):
    """x is missing at random in 30% of the rows: mostly among the diseased with a large z."""
    return data.assign(x=data["x"].mask(rng.random(len(data)) < expit(-1.09 + (0.6 + data["z"]) * (data["y"] > 0))))


def imputation(rng):
    """500 rows, and 10 imputations."""
    data = with_gaps(rng, population(rng, 500))
    fits = [model(impute(data, seed)).fit(method="newton") for seed in rng.integers(2**31, size=10)]
    return {
        "pooled": covers(pool(fits).conf_int()),
        "one imputation": covers(fits[0].conf_int()),
        "complete rows": covers(model(data).fit().conf_int()),
    }


def case_control(rng):
    """200 cases and 400 controls, from a population in which 3% are diseased."""
    truth = np.r_[TRUTH[:4], 3.8, TRUTH[5:]]
    nodes, masses = np.polynomial.hermite_e.hermegauss(40)
    spread = np.hypot(truth[0] + 0.4 * truth[1], truth[1])
    prevalence = np.average(expit(spread * nodes - truth[4]), weights=masses)
    everybody = population(rng, 12_000, truth=truth)
    res = model(pd.concat([everybody[everybody["y"] > 0][:200], everybody[everybody["y"] == 0][:400]])).fit()
    moved = res.with_prevalence(prevalence)
    return {"with_prevalence": covers(moved.conf_int(), truth), "as sampled": covers(res.conf_int(), truth)}


def small(rng):
    """80 rows. A fit without Wald intervals counts as a miss."""
    while (data := population(rng, 80))["y"].nunique() < 4:
        pass
    res = model(data).fit()
    try:
        wald = covers(res.conf_int())
    except InferenceError:
        wald = np.zeros(TRUTH.size, dtype=bool)
    return {"profile": covers(res.conf_int(method="profile")), "Wald": wald}


DESIGNS = {own.__name__: own for own in (weights, survey, clusters, bootstrap, imputation, case_control, small)}
RUNS = {"bootstrap": 500, "imputation": 1000, "small": 1000}


def simulate(design, seeds):
    """A row per analysis, and a column per parameter: the share of the runs that covered it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MtCLMWarning)  # The analyses that ignore the design are warned about.
        runs = [DESIGNS[design](np.random.default_rng(seed)) for seed in seeds]
    return pd.DataFrame({name: np.mean([run[name] for run in runs], axis=0) for name in runs[0]}).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS), help=", ".join(DESIGNS))
    parser.add_argument("--runs", type=int, help="by default 2,000; fewer for the slow designs")
    arguments = parser.parse_args()
    if unknown := set(arguments.designs) - set(DESIGNS):
        parser.error(f"unknown design {min(unknown)!r}")
    for name in arguments.designs:
        n_runs = arguments.runs or RUNS.get(name, 2000)
        shares = 100 * simulate(name, range(n_runs))
        table = pd.DataFrame({"lowest": shares.min(axis=1), "mean": shares.mean(axis=1), "highest": shares.max(axis=1)})
        print(f"{name}, {n_runs} runs: {DESIGNS[name].__doc__}\n{table.round(1)}\n", flush=True)
