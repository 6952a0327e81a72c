"""Trees with unordered branches: held-out log loss, false discoveries and speed, beside their peers.

python examples/benchmarks/branches.py {thyroid,simulation,speed} [--repeats N] [--first-seed S] [--controls C]

Set OMP_NUM_THREADS=1 for the timings.
"""

import argparse
import os
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import compare, r_peer, race, real_problems, timer
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.model_selection import RepeatedStratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mtclm_stats import CLM, MtCLM, TreeCLM, precompile

THYROID_TASKS = {
    "screening": {
        "healthy": "normal",
        "hypo": ["compensated", "primary"],
        "hyper": ["T3 toxic", "hyperthyroid"],
        "other": "other illness",
    },
    "hypo_grade": ["compensated", "primary"],
    "hyper_grade": ["T3 toxic", "hyperthyroid"],
}
GRADES = {"a": [1, 2, 3], "b": [4, 5, 6], "c": [7, 8, 9]}
DISEASE_TASKS = {"screening": {"healthy": 0, **GRADES}} | {f"{name}_grade": own for name, own in GRADES.items()}
INTERCEPTS = {"half": -2.2, "quarter": 0.0}  # By the share of controls that they give.
GLMNET = """
suppressMessages(library(glmnet)); set.seed(1); folder <- commandArgs(TRUE)
read <- function(name) as.matrix(read.table(file.path(folder, name)))
fit <- cv.glmnet(read("x"), factor(read("y")), family = "multinomial", nfolds = 5)
write.table(predict(fit, read("new"), s = "lambda.min", type = "response")[, , 1], file.path(folder, "out"))
"""


def log_loss(probabilities, y):
    probabilities = pd.DataFrame(probabilities)
    return -np.log(probabilities.to_numpy()[np.arange(len(y)), probabilities.columns.get_indexer(y)]).mean()


def thyroid():
    data = pd.read_csv(Path(os.environ["MTCLM_DATA_DIR"], "thyroid.csv"))
    x = pd.get_dummies(data[["age", "sex", "thyroxine"]], drop_first=True).astype(float)
    return data["status"], x.join(np.log(data[["TSH", "T3", "TT4", "T4U"]]))


def thyroid_losses(repeats, seed):
    y, x = thyroid()
    for train, test in RepeatedStratifiedKFold(n_splits=5, n_repeats=repeats, random_state=seed).split(x, y):
        model, new = TreeCLM(y.iloc[train], x.iloc[train], THYROID_TASKS), x.iloc[test]
        posterior = model.fit_bayes()
        found = {"fit_cv": model.fit_cv().predict(new), "fit_bayes": posterior.predict(new)}
        peers = {
            "LogisticRegression": LogisticRegression(max_iter=1000),
            "LogisticRegressionCV": LogisticRegressionCV(scoring="neg_log_loss", max_iter=1000),
        }
        for name, peer in peers.items():
            fit = make_pipeline(StandardScaler(), peer).fit(x.iloc[train], y.iloc[train])
            found[name] = pd.DataFrame(fit.predict_proba(new), columns=fit.classes_)
        yield {name: log_loss(own, y.iloc[test]) for name, own in found.items()} | {"mixed": posterior.converged}


def three_diseases(seed, controls="quarter", n=300, p=450, n_test=3000):
    """Each disease has ten markers, five of them in common, which raise its odds and its grade alike."""
    rng = np.random.default_rng(seed)
    coef = np.zeros((p, 6))
    signs = rng.choice([-1, 1], p)
    for disease in range(3):
        markers = np.r_[0:5, 5 * disease + 5 : 5 * disease + 10]
        coef[np.ix_(markers, [disease, disease + 3])] = signs[markers, None] * rng.uniform(0.75, 1.25, (10, 2))
    x = rng.normal(size=(n + n_test, p))
    eta = x @ coef
    odds = softmax(np.column_stack([np.zeros(len(x)), eta[:, :3] + INTERCEPTS[controls]]), axis=1)
    branch = (rng.random((len(x), 1)) > odds.cumsum(axis=1)).sum(axis=1)
    latent = eta[np.arange(len(x)), branch + 2] + rng.logistic(size=len(x))
    grade = np.digitize(latent, np.quantile(latent[branch > 0], [1 / 3, 2 / 3]))
    y = np.where(branch == 0, 0, 3 * branch - 2 + grade)
    return (y[:n], x[:n]), (y[n:], x[n:]), coef


def separate_mtclms(y, x, new, method="fit_cv"):
    """An MtCLM for each disease against the controls. Their odds against health give the probabilities of all."""
    odds = [np.ones((len(new), 1))]
    for grades in GRADES.values():
        rows = np.isin(y, [0, *grades])
        probabilities = getattr(MtCLM(y[rows], x[rows]), method)().predict(new).to_numpy()
        odds.append(probabilities[:, 1:] / probabilities[:, :1])
    return np.hstack(odds) / np.hstack(odds).sum(axis=1, keepdims=True)


def glmnet(y, x, new):
    with tempfile.TemporaryDirectory() as folder:
        for name, values in {"y": y, "x": x, "new": new}.items():
            np.savetxt(Path(folder, name), values, "%.6g")
        subprocess.run(["Rscript", "-e", GLMNET, folder], check=True, capture_output=True)
        return pd.read_csv(Path(folder, "out"), sep=" ").to_numpy()


def simulation(repeats, first_seed, controls):
    for seed in range(first_seed, first_seed + repeats):
        (y, x), (new_y, new), coef = three_diseases(seed, controls)
        model = TreeCLM(y, x, DISEASE_TASKS)
        posterior = model.fit_bayes()
        found = {
            "fit_cv": model.fit_cv().predict(new),
            "fit_bayes": posterior.predict(new),
            "separate fit_cv": separate_mtclms(y, x, new),
            "separate fit_bayes": separate_mtclms(y, x, new, "fit_bayes"),
            "cv.glmnet": glmnet(y, x, new),
        }
        listed = np.column_stack(
            [posterior.coef.index.isin(posterior.selected_variables(task)) for task in posterior.coef]
        )
        anywhere = posterior.coef.index.isin(posterior.selected_variables())
        yield {name: log_loss(own, new_y) for name, own in found.items()} | {
            "FDR by task": np.mean((listed & (coef == 0)).sum(axis=0) / listed.sum(axis=0).clip(min=1)),
            "FDR in any task": (anywhere & ~coef.any(axis=1)).sum() / max(anywhere.sum(), 1),
            "power": listed[coef != 0].mean(),
            "mixed": posterior.converged,
        }


def speed(repeats):
    y, x = thyroid()
    simulated = three_diseases(0)[0]
    cases = {
        "thyroid, tree": (TreeCLM(y, x, THYROID_TASKS), pd.factorize(y)[0], x.to_numpy()),
        "thyroid, multinomial": (
            CLM(y, x, family="multinomial", healthy_level="normal"),
            pd.factorize(y)[0],
            x.to_numpy(),
        ),
        "300 × 450, tree": (TreeCLM(*simulated, DISEASE_TASKS), *simulated),
        "300 × 450, multinomial": (CLM(*simulated, family="multinomial"), *simulated),
    }
    if genes := real_problems().get("METABRIC nodes"):
        cases["METABRIC nodes, multinomial"] = CLM(*genes, family="multinomial"), *genes
    for name, (model, codes, columns) in cases.items():
        with r_peer("multinomial_cv", codes, columns) as (peer, _):
            ours, theirs = race(repeats, timer(model.fit_cv), peer, seconds=3)
        compare(name, ours, "cv.glmnet", theirs, at_most=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["thyroid", "simulation", "speed"])
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--controls", choices=INTERCEPTS, default="quarter")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.part == "speed":
        precompile()
        speed(options.repeats)
    else:
        run = thyroid_losses if options.part == "thyroid" else partial(simulation, controls=options.controls)
        table = pd.DataFrame(run(options.repeats, options.first_seed)).astype(float)
        for name in table.filter(like="separate"):
            table[f"tree / {name}"] = table[name.removeprefix("separate ")] / table[name]
        print(table.agg(["mean", "sem"]).T.round(4))
