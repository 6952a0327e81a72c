"""Random intercepts: coverage and bias, sandwiches, curves, histories, false discoveries, and speed beside glmer.

python examples/benchmarks/clusters.py {coverage,sandwich,bands,history,selection,speed} [--repeats N] [--first-seed S]

pbcseq comes from R's survival package. Set OMP_NUM_THREADS=1 for the timings.
"""

import argparse
import io
import subprocess
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from harness import compare, duration, r_peer, race, row, timer
from scipy.special import logit, ndtr, ndtri

from mtclm_stats import MtCLM, precompile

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


def drifting(seed, truth, n_centres=40):
    """A centre's eight patients share a treatment. The model lacks their own slopes, or the centres' effects."""
    rng = np.random.default_rng(seed)
    patient = np.repeat(np.arange(8 * n_centres), rng.integers(2, 11, 8 * n_centres))
    centre, year = patient // 8, pd.Series(patient).groupby(patient).cumcount().to_numpy() / 2
    intercepts = rng.multivariate_normal([0, 0], [[2.25, 1], [1, 1.5]], 8 * n_centres)[patient]
    slopes = 0.4 + rng.normal(0, 0.8 * ("slopes" in truth), (8 * n_centres, 2))[patient]
    slopes = slopes[:, :1] if truth == "shared slopes" else slopes
    shared = rng.normal(0, 0.8 * (truth == "centre effect"), n_centres)[centre]
    treated, marker = centre % 2, rng.normal(size=patient.size)
    latent = slopes * year[:, None] + (0.5 * marker - 0.5 * treated + shared)[:, None] + intercepts
    latent += rng.logistic(size=latent.shape)
    y = (latent[:, 0] > 0.5) * (1 + np.digitize(latent[:, 1], [1, 3]))
    return pd.DataFrame({"y": y, "year": year, "treated": treated, "marker": marker, "id": patient, "centre": centre})


def sandwich(seeds):
    """Coverage of the simulation's slopes, and of those that the model approaches in 40,000 patients."""
    formula = "y ~ year + treated + marker + (1 | id)"
    for truth, groups in ("own slopes", "id"), ("shared slopes", "id"), ("centre effect", "centre"):
        limit = MtCLM.from_formula(formula, drifting(10**6, truth, 5_000)).fit().params[:6]
        targets = {"limit": limit, "simulated": pd.Series([0.4, -0.5, 0.5] * 2, limit.index)}
        found = []
        for seed in seeds:
            model = MtCLM.from_formula(formula, drifting(seed, truth))
            robust = model.fit(cov_type="cluster", cov_kwds={"groups": groups})
            for errors, res in ("model", model.fit()), ("sandwich", robust):
                lower, upper = res.conf_int()[:6].to_numpy().T
                found += [
                    pd.DataFrame({"errors": errors, "of": name, "covers": value.between(lower, upper)})
                    for name, value in targets.items()
                ]
        table = pd.concat(found).reset_index().pivot_table("covers", "index", ["of", "errors"], sort=False)
        print(truth, table.assign(limit_value=limit).round(3).to_string(), sep="\n")


SHAPES = {"line": lambda x: 0.6 * x, "U": lambda x: 0.5 * x**2, "wave": lambda x: np.sin(2 * x)}


def curved(seed, shape, design):
    """A fit to 150 patients' visits, or to a survey of 60 units in 15 strata that oversamples the diseased."""
    rng = np.random.default_rng(seed)
    unit = np.arange(900) // 6 if design == "intercept" else np.arange(2400) // 40
    x, noise = np.sqrt(0.5) * (rng.normal(size=(2, unit.size)) + rng.normal(size=(2, unit[-1] + 1))[:, unit])
    shared = rng.multivariate_normal([0, 0], [[2.25, 1], [1, 1.5]], unit[-1] + 1)[unit]
    if design == "survey":  # The units differ, and yet the population's model is the logistic one.
        normal = np.sqrt(0.2) * shared / np.sqrt([2.25, 1.5]) + np.sqrt(0.8) * rng.normal(size=shared.shape)
        latent = SHAPES[shape](x)[:, None] + logit(ndtr(normal))
    else:
        latent = SHAPES[shape](x)[:, None] + shared + rng.logistic(size=shared.shape)
    data = pd.DataFrame({"y": (latent[:, 0] > 0.3) * (1 + np.digitize(latent[:, 1], [0, 1.5])), "x": x, "noise": noise})
    if design == "intercept":
        return MtCLM.from_formula("y ~ s(x) + s(noise) + (1 | id)", data.assign(id=unit)).fit()
    chance = np.where(data["y"] > 0, 0.6, 0.25) * rng.uniform(0.5, 1.5, unit.size)
    data = data.assign(w=1 / chance, unit=unit, stratum=unit // 4)[rng.random(unit.size) < chance]
    model = MtCLM.from_formula("y ~ s(x) + s(noise)", data, weights="w", weight_type="sampling")
    return model.fit(cov_type="survey", cov_kwds={"groups": "unit", "strata": "stratum"})


def bands(seeds):
    """Coverage of the odds ratios against x = 0 along the curve, and how often a useless term is significant."""
    points, found = ndtri(np.linspace(0.025, 0.975, 20)), []
    for design, shape, seed in product(("intercept", "survey"), SHAPES, seeds):
        res = curved(seed, shape, design)
        table = res.get_effects({"x": [0, *points]}).summary_frame()
        true = np.exp(SHAPES[shape](points) - SHAPES[shape](0)).repeat(2)
        covers = ((table["lower"] < true) & (true < table["upper"])).to_numpy().reshape(-1, 2).mean(axis=0)
        rejects = res.wald_test_terms().table.loc[["screening.s(noise)", "severity.s(noise)"], "pvalue"] < 0.05
        found.append([design, shape, *covers, *rejects])
    names = ["design", "shape", "screening's band", "severity's band", "screening's test", "severity's test"]
    print(pd.DataFrame(found, columns=names).groupby(["design", "shape"], sort=False).mean().round(3).to_string())


def history(seeds):
    """The last visits of 2,000 new patients, given their earlier ones."""
    found = []
    for seed in seeds:
        res, new = MtCLM.from_formula(FORMULA, visits(seed)).fit(), visits(10**6 + seed, 2_000)
        last = new.groupby("id").tail(1)
        found.append(
            pd.concat({"given": res.validate(last, history=new.drop(last.index)), "averaged": res.validate(last)})
        )
    print(pd.concat(found)["estimate"].groupby(level=[0, 1], sort=False).agg(["mean", "sem"]).round(3))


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
    compare("pbcseq, both tasks", ours, "glmer, screening", theirs, at_most=0.3)
    noise = np.random.default_rng(0).normal(size=(len(data), 20))
    noise[:, 10:] = noise[data["id"], 10:]  # Half are constant in a patient.
    wider = MtCLM.from_formula(
        "edema ~ . + (1 | id)", data[["edema", "id", "year", "albumin"]].join(pd.DataFrame(noise).add_prefix("x"))
    )
    tuned, once = race(repeats, timer(lambda: wider.fit_cv(n_jobs=1)), timer(wider.fit))
    compare("fit_cv, 20 added columns", tuned, "one fit", once, at_most=30)
    for side in "year + albumin", "year + albumin + np.log(bili) + age":
        model = MtCLM.from_formula(f"edema ~ {side} + (1 | id)", data)
        posterior = model.fit_bayes()
        calls = model.fit_bayes, partial(posterior.get_risks, {"albumin": [3, 4]}), posterior.get_margeff
        sampling, *others = race(repeats, *map(timer, calls))
        for name, seconds in zip(("get_risks", "get_margeff"), others):
            compare(f"{name}, {side}", seconds, "sampling", sampling, at_most=1)
    for n_patients in 333, 3_333, 33_333:
        model = MtCLM.from_formula(FORMULA, visits(0, n_patients))
        (seconds,) = race(repeats, timer(model.fit), seconds=10)
        row(f"{len(model.endog):,} rows", duration(seconds), f"{1e6 * seconds / len(model.endog):.0f} µs a row")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (coverage, sandwich, bands, history, selection, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.part == "speed":
        precompile()
        speed(options.repeats)
    else:
        parts[options.part](range(options.first_seed, options.first_seed + options.repeats))
