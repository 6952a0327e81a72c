"""Posterior means on a small problem, by weighting draws from the prior with their likelihood.

python -m tests.sampler.make_reference    # writes reference.json, in about two minutes
"""

import json
from pathlib import Path

import numpy as np

from mtclm_stats.sampler.kernels.state import Prior
from mtclm_stats.sampler.target import SamplerInputs
from tests.sampler.oracle import draw_prior, level_probabilities

FILE = Path(__file__).with_name("reference.json")
# Tighter than the default, so that draws from the prior often fit the data.
PRIOR = Prior(share_rate=1.2, wide_rate=3.0, fixed_sd=0.7, threshold_sd=1.0)
LOADINGS = np.array([[0.4, 0.1], [0.5, -0.2], [-0.3, 0.3], [0, 0], [0, 0], [0, 0]])
BATCH = 20_000


def small_problem(n_tasks):
    """Two correlated columns, a third that only the last task has, a term of two, and a column that is always in."""
    rng = np.random.default_rng(4)
    xt = rng.standard_normal((6, 11))
    xt[1] = 0.9 * xt[0] + 0.44 * xt[1]
    xt[4] += 0.5 * xt[3]
    xt = xt[:, np.argsort(xt[0] + 0.7 * xt[3] + rng.standard_normal(11))]
    exists = np.ones((n_tasks, 6), dtype=bool)
    exists[:-1, 2] = False
    # With two tasks, the last row is unstaged.
    bounds = [np.array([0, 3, 11]), np.array([3, 6, 8, 10])] if n_tasks == 2 else [np.array([0, 3, 6, 8, 11])]
    return SamplerInputs(
        xt=xt,
        weights=np.where(np.arange(11) % 5 == 1, 2.0, 1.0),
        bounds=bounds,
        offset=0.3 * rng.standard_normal((n_tasks, 11)) + 2.0,
        exists=exists,
        fixed=np.arange(6) == 5,
        groups=np.array([0, 1, 2, 3, 3, 4]),
    )


def statistics(coef, thresholds, learnt):
    """Bounded functions of a draw. The first are the indicators of its coefficients."""
    both = (coef[:, [0]] != 0) & (coef[:, [1]] != 0)
    return np.hstack([coef != 0, np.tanh(coef), np.tanh(coef) ** 2, both, np.tanh(thresholds - 2), np.tanh(learnt)])


def weighted_batch(inputs, rng):
    """The sum of the likelihoods of some draws from the prior, and their statistics' sums under those weights."""
    drawn = draw_prior(rng, PRIOR, BATCH, [1, 1, 1, 2], 1, [len(bounds) - 2 for bounds in inputs.bounds], LOADINGS)
    coef, likelihood, thresholds = drawn.coef * inputs.exists, 1.0, []
    for task, bounds in enumerate(inputs.bounds):
        rows = slice(bounds[0], bounds[-1])
        eta = coef[:, task] @ inputs.xt[:, rows] + inputs.offset[task, rows]
        thresholds.append(drawn.thresholds[task] + np.average(eta, axis=1, weights=inputs.weights[rows])[:, None])
        levels = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
        own = level_probabilities(eta, thresholds[-1])[:, np.arange(levels.size), levels]
        likelihood = likelihood * (own ** inputs.weights[rows]).prod(axis=1)
    return likelihood.sum(), likelihood @ statistics(coef.reshape(BATCH, -1), np.hstack(thresholds), drawn.learnt)


def integrate(n_tasks, batches):
    inputs, rng = small_problem(n_tasks), np.random.default_rng(0)
    weights, sums = map(np.array, zip(*(weighted_batch(inputs, rng) for _ in range(batches))))
    mean = sums.sum(axis=0) / weights.sum()
    error = np.sqrt(((sums - weights[:, None] * mean) ** 2).sum(axis=0)) / weights.sum()
    return {"mean": mean.round(6).tolist(), "error": error.round(6).tolist()}


if __name__ == "__main__":
    FILE.write_text(json.dumps({"1": integrate(1, 400), "2": integrate(2, 1500)}) + "\n")
