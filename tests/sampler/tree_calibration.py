"""Simulation-based calibration for a tree with branches; see `calibration`.

python -m tests.sampler.tree_calibration 2000    # a longer run than the test's
"""

import sys
from math import comb

import numpy as np

from mtclm_stats.sampler.chain import advance, plan_moves, start_chain
from mtclm_stats.sampler.draws import gather, learnt_names
from mtclm_stats.sampler.kernels.state import Prior
from mtclm_stats.sampler.target import SamplerInputs, arrange
from tests.branches import draw_levels
from tests.sampler.calibration import DRAWS, rank_p_values, ranks_of
from tests.sampler.oracle import level_probabilities

PRIOR = Prior(share_rate=1.0, is_tree=True, fixed_sd=1.0, threshold_sd=1.0)
SIZES = [1] * 6 + [2]
ROWS, COLUMNS, TASKS = 50, sum(SIZES) + 1, 4  # Three branches, and a cumulative task with rows of its own.


def draw_prior(rng):
    share = rng.beta(1, PRIOR.share_rate)
    typical = np.log(PRIOR.signal_median / np.sqrt(1 + len(SIZES) * share))
    correlation = PRIOR.signal_correlation + (1 - PRIOR.signal_correlation) * np.eye(TASKS)
    scales = np.exp(rng.multivariate_normal(np.full(TASKS, typical), PRIOR.signal_log_sd**2 * correlation))
    loadings = np.sqrt(PRIOR.most_correlation) * rng.uniform(-1, 1, TASKS)
    uses = (np.arange(1, 2**TASKS)[:, None] >> np.arange(TASKS)) & 1
    chances = rng.dirichlet([PRIOR.urn_weight / comb(TASKS, size) for size in uses.sum(axis=1)])
    spread = rng.uniform(PRIOR.least_spread, 1)
    columns = []
    for size in SIZES:
        use = rng.choice(uses, p=chances) * (rng.random() < share)
        noise = rng.normal(size=(size, TASKS))
        if size == 1:
            signs = rng.choice([-1, 1]) * np.where(rng.uniform(-1, 1, TASKS) < loadings, 1, -1)
            effects = np.sqrt(1 - spread**2) * signs + spread * noise
        else:
            effects = (loadings * rng.normal(size=(size, 1)) + np.sqrt(1 - loadings**2) * noise) / np.sqrt(size)
        columns.append(use * scales * effects)
    coef = np.vstack([*columns, rng.normal(0, PRIOR.fixed_sd, TASKS)]).T
    thresholds = rng.normal(0, PRIOR.threshold_sd, 5)
    thresholds[3:].sort()
    return coef[None], thresholds[None], np.r_[share, scales, spread, loadings[0] * loadings[1:]][None]


def probabilities(xt, coef, thresholds):
    """For each of the two sets of rows, draws by rows by levels."""
    odds = np.exp(coef[:, :3] @ xt[:, :ROWS] - thresholds[:, :3, None]).transpose(0, 2, 1)
    odds = np.concatenate([np.ones_like(odds[:, :, :1]), odds], axis=2)
    return odds / odds.sum(axis=2, keepdims=True), level_probabilities(coef[:, 3] @ xt[:, ROWS:], thresholds[:, 3:])


def simulate(rng):
    while True:
        truth = draw_prior(rng)
        x = rng.standard_normal((2, ROWS, COLUMNS))
        x[:, :, 1:3] = 0.9 * x[:, :, :1] + 0.44 * x[:, :, 1:3]
        x -= x.mean(axis=1, keepdims=True)
        levels = [draw_levels(rng, part[0]) for part in probabilities(np.vstack(x).T, *truth[:2])]
        counts = [np.bincount(part, minlength=size) for part, size in zip(levels, (4, 3))]
        if np.concatenate(counts).all():
            break
    inputs = SamplerInputs(
        xt=np.vstack([rows[np.argsort(part)] for rows, part in zip(x, levels)]).T,
        weights=np.ones(2 * ROWS),
        bounds=[np.cumsum([0, *counts[0]])] * 3 + [ROWS + np.cumsum([0, *counts[1]])],
        offset=np.zeros((TASKS, 2 * ROWS)),
        exists=np.ones((TASKS, COLUMNS), dtype=bool),
        fixed=np.arange(COLUMNS) == COLUMNS - 1,
        groups=np.repeat(np.arange(len(SIZES) + 1), [*SIZES, 1]),
        branches=[1, 2, 3, 0],
    )
    return truth, inputs, [np.sort(part) for part in levels]


def quantities(inputs, levels, coef, thresholds, learnt):
    parts = zip(probabilities(inputs.xt, coef, thresholds), levels)
    used = coef[:, :, :-1] != 0
    named = {
        "log-likelihood": sum(np.log(part[:, np.arange(ROWS), observed]).sum(axis=1) for part, observed in parts),
        "size": used.sum(axis=(1, 2)),
        "in all tasks": used.all(axis=1).sum(axis=1),
        "same use": (used[:, :, 3] == used[:, :, 4]).all(axis=1) * 1,
        "agreement": (coef[:, 0, :-1] * coef[:, 3, :-1]).sum(axis=1) * learnt[:, -1],
    }
    named |= {f"coefficient {j} of task {t}": coef[:, t, j] for t in (0, 1, 3) for j in (0, 4, 6, COLUMNS - 1)}
    named |= {f"threshold {k}": draws for k, draws in enumerate(thresholds.T)}
    return named | dict(zip(learnt_names(list("abcd"), is_tree=True), learnt.T))


def ranks(rng, thin):
    truth, inputs, levels = simulate(rng)
    data = arrange(inputs)
    chain = advance(data, PRIOR, start_chain(data, PRIOR, rng), steps=1, thin=4 * thin, keep=False)
    plan_moves(data, chain)
    draws = gather(data, PRIOR, [advance(data, PRIOR, chain, steps=DRAWS, thin=thin, keep=True)], thin=thin)
    coef = np.stack([slopes.toarray() for slopes in draws.slopes], axis=1)
    drawn = quantities(inputs, levels, coef, draws.thresholds, draws.learnt)
    return ranks_of(quantities(inputs, levels, *truth), drawn, rng)


if __name__ == "__main__":
    print(rank_p_values(int(sys.argv[1]), seed=1, thin=50, ranks=ranks).round(3).to_string())
