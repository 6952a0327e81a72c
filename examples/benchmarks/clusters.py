"""Random intercepts: coverage and bias, false discoveries, and speed beside lme4's glmer.

python examples/benchmarks/clusters.py {coverage,selection,speed} [--repeats N] [--first-seed S]

pbcseq comes from R's survival package. Set OMP_NUM_THREADS=1 for the timings.
"""

import argparse
import io
import subprocess
import warnings

import numpy as np
import pandas as pd
from harness import compare, duration, r_peer, race, row, timer

from mtclm_stats import MtCLM

FORMULA = "y ~ x1 + x2 + (1 | id)"
TRUTH = pd.Series(
    {
        "screening.x1": 0.8,
        "screening.x2": 0.8,
        "severity.x1": 0.5,
        "severity.x2": 0.5,
        "screening.0/1": 0.5,
        "severity.1/2": 0.5,
        "severity.2/3": 2.0,
        "screening.sd": 2.0,
        "severity.sd": 1.5,
        "correlation": 0.7,
    }
)


def pbcseq():
    text = subprocess.check_output(["Rscript", "-e", "write.csv(survival::pbcseq)"], text=True)
    return pd.read_csv(io.StringIO(text)).assign(year=lambda data: data["day"] / 365.25)


def visits(seed, n_patients=300, n_columns=2, n_effects=2):
    """Patients have 1 to 11 visits. Odd-numbered columns vary between them, and even-numbered ones do not."""
    rng = np.random.default_rng(seed)
    patient = np.repeat(np.arange(n_patients), rng.integers(1, 12, n_patients))
    x = rng.normal(size=(n_patients, n_columns))[patient]
    x[:, ::2] = np.sqrt(0.5) * (x[:, ::2] + rng.normal(size=x[:, ::2].shape))
    correlation, sd = TRUTH["correlation"], TRUTH[["screening.sd", "severity.sd"]].to_numpy()
    intercepts = sd * rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], n_patients)
    slopes = TRUTH[["screening.x1", "severity.x1"]].to_numpy()
    latent = np.outer(x[:, :n_effects].sum(axis=1), slopes) + intercepts[patient] + rng.logistic(size=(len(x), 2))
    stage = 1 + np.digitize(latent[:, 1], TRUTH[["severity.1/2", "severity.2/3"]])
    columns = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(n_columns)])
    return columns.assign(y=(latent[:, 0] > TRUTH["screening.0/1"]) * stage, id=patient)


def coverage(seeds):
    found = []
    for seed in seeds:
        model = MtCLM.from_formula(FORMULA, visits(seed))
        for name, res in {"correlated": model.fit(), "ignored": model.fit(correlated=False)}.items():
            table = pd.concat([res.summary_frame().rename(columns={"coef": "estimate"}), res.variance_components()])
            table = table.reindex(TRUTH.index)
            covers = TRUTH.between(table["ci_lower"], table["ci_upper"])
            found.append(pd.DataFrame({"fit": name, "bias": table["estimate"] - TRUTH, "coverage": covers}))
    table = pd.concat(found).rename_axis("parameter").groupby(["parameter", "fit"], sort=False).mean()
    print(table.unstack().round(3))


def selection_studies(seeds):
    """Each with its name and its true columns. pbcseq's own columns all count as true."""
    real = pbcseq()
    real = real[["id", "year", "albumin", "age"]].assign(y=real["edema"], bili=np.log(real["bili"]))
    for seed in seeds:
        noise = np.random.default_rng(seed).normal(size=(real["id"].max() + 1, 20))[real["id"]]
        yield "pbcseq", real.join(pd.DataFrame(noise).add_prefix("noise")), set(real)
        yield "simulation", visits(seed, n_patients=150, n_columns=60, n_effects=6), {f"x{j + 1}" for j in range(6)}


def selection(seeds):
    found = []
    for study, data, true in selection_studies(seeds):
        for term in "+ (1 | id)", "- id":
            posterior = MtCLM.from_formula(f"y ~ . {term}", data).fit_bayes()
            lists = [set(posterior.selected_variables(task)) for task in ("screening", "severity", None)]
            shares = [len(listed - true) / max(len(listed), 1) for listed in lists]
            found.append([study, term, *shares, sum(len(listed & true) for listed in lists[:2]), posterior.converged])
    names = ["study", "term", "FDR screening", "FDR severity", "FDR any", "true entries", "mixed"]
    print(pd.DataFrame(found, columns=names).groupby(["study", "term"]).agg(["mean", "sem"]).round(3).to_string())


def speed(repeats):
    data = pbcseq()
    with r_peer("glmer", data["edema"].to_numpy(), data[["id", "year", "albumin"]].to_numpy()) as (peer, _):
        fit = timer(lambda: MtCLM.from_formula("edema ~ year + albumin + (1 | id)", data).fit())
        ours, theirs = race(repeats, fit, peer)
    compare("pbcseq, both tasks", ours, "glmer, screening", theirs, at_most=1)
    for n_patients in 333, 3_333, 33_333:
        model = MtCLM.from_formula(FORMULA, visits(0, n_patients))
        (seconds,) = race(repeats, timer(model.fit), seconds=10)
        row(f"{len(model.endog):,} rows", duration(seconds), f"{1e6 * seconds / len(model.endog):.0f} µs a row")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["coverage", "selection", "speed"])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.part == "speed":
        speed(options.repeats)
    else:
        run = coverage if options.part == "coverage" else selection
        run(range(options.first_seed, options.first_seed + options.repeats))
