"""Simulation-based calibration with correlated random intercepts; see `calibration`.

python -m tests.sampler.cluster_calibration 2000    # a longer run than the test's
"""

import sys

import numpy as np

from mtclm_stats.sampler.chain import advance, plan_moves, start_chain
from mtclm_stats.sampler.draws import gather, learnt_names
from mtclm_stats.sampler.kernels.state import BOTH, Prior
from mtclm_stats.sampler.target import SamplerInputs, arrange
from tests.sampler.calibration import DRAWS, rank_p_values, ranks_of
from tests.sampler.oracle import draw_prior, level_probabilities

PRIOR = Prior(share_rate=1.0, fixed_sd=1.0, threshold_sd=1.0, random_tasks=BOTH, intercept_scale=1.0)
SIZES = [1] * 5 + [2]
ROWS, COLUMNS, CLUSTERS = 60, sum(SIZES) + 1, 12


def simulate(rng):
    """Columns 0 and 1 are alike and constant within clusters, as is one of the term's. Some clusters lack a task."""
    while True:
        truth = draw_prior(rng, PRIOR, 1, SIZES, 1, [1, 2], np.zeros((COLUMNS, 0)))
        sd, correlation = PRIOR.intercept_scale * np.abs(rng.standard_t(3, 2)), 0.99 * rng.uniform(-1, 1)
        covariance = np.outer(sd, sd) * [[1, correlation], [correlation, 1]]
        intercepts = rng.multivariate_normal([0, 0], covariance, CLUSTERS).T
        of_clusters = rng.standard_normal((CLUSTERS, COLUMNS))
        of_clusters[:, 1] = 0.9 * of_clusters[:, 0] + 0.44 * of_clusters[:, 1]
        parts, members, counts = [], [], []
        for task, thresholds in enumerate(truth.thresholds):
            cluster = rng.integers(CLUSTERS - 3 * task, size=ROWS)
            x = of_clusters[cluster] + rng.standard_normal((ROWS, COLUMNS)) * [0, 0, 0.5, 1, 1, 0, 1, 0.5]
            x -= x.mean(axis=0)
            eta = truth.coef[:, task] @ x.T + intercepts[task, cluster]
            levels = (rng.random((ROWS, 1)) > level_probabilities(eta, thresholds)[0].cumsum(axis=1)).sum(axis=1)
            parts.append(x[np.argsort(levels)])
            members.append(cluster[np.argsort(levels)])
            counts.append(np.bincount(levels, minlength=thresholds.size + 1))
        if np.concatenate(counts).all() and members[0].max() == CLUSTERS - 1:
            break
    inputs = SamplerInputs(
        xt=np.vstack(parts).T,
        weights=np.ones(2 * ROWS),
        bounds=[ROWS * task + np.cumsum([0, *own]) for task, own in enumerate(counts)],
        offset=np.zeros((2, 2 * ROWS)),
        exists=np.ones((2, COLUMNS), dtype=bool),
        fixed=np.arange(COLUMNS) == COLUMNS - 1,
        groups=np.repeat(np.arange(len(SIZES) + 1), [*SIZES, 1]),
    )
    values = truth.coef, np.hstack(truth.thresholds), truth.learnt, np.r_[sd, correlation][None], intercepts[None]
    return values, inputs, np.concatenate(members)


def quantities(inputs, clusters, coef, thresholds, learnt, dispersion, intercepts):
    log_likelihood = 0.0
    for task, (bounds, cuts) in enumerate(zip(inputs.bounds, np.split(thresholds, [1], axis=1))):
        rows, levels = slice(bounds[0], bounds[-1]), np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
        eta = coef[:, task] @ inputs.xt[:, rows] + intercepts[:, task, clusters[rows]]
        log_likelihood += np.log(level_probabilities(eta, cuts)[:, np.arange(ROWS), levels]).sum(axis=1)
    named = {"log-likelihood": log_likelihood, "size": (coef != 0).sum(axis=(1, 2))}
    named |= {f"coefficient {j} of task {t}": coef[:, t, j] for t in (0, 1) for j in (0, 1, 2, 5, COLUMNS - 1)}
    named |= {f"threshold {k}": own for k, own in enumerate(thresholds.T)}
    named |= {f"intercept {c} of task {t}": intercepts[:, t, c] for t in (0, 1) for c in (0, CLUSTERS - 1)}
    named["agreement"] = intercepts.prod(axis=1).sum(axis=1) * dispersion[:, 2] / dispersion[:, :2].prod(axis=1)
    named |= dict(zip(["first sd", "second sd", "intercepts' correlation"], dispersion.T))
    return named | dict(zip(learnt_names(["task 0", "task 1"]), learnt.T))


def ranks(rng, thin):
    truth, inputs, clusters = simulate(rng)
    data = arrange(inputs)._replace(clusters=clusters)
    chain = advance(data, PRIOR, start_chain(data, PRIOR, rng), steps=1, thin=4 * thin, keep=False)
    plan_moves(data, chain)
    intercepts = [advance(data, PRIOR, chain, 1, thin, keep=True).state.intercepts.copy() for _ in range(DRAWS)]
    draws = gather(data, PRIOR, [chain], thin=thin)
    coef = np.stack([own.toarray() for own in draws.slopes], axis=1)
    drawn = coef, draws.thresholds, draws.learnt, draws.dispersion, np.array(intercepts)
    return ranks_of(quantities(inputs, clusters, *truth), quantities(inputs, clusters, *drawn), rng)


if __name__ == "__main__":
    print(rank_p_values(int(sys.argv[1]), seed=1, thin=60, ranks=ranks).round(3).to_string())
