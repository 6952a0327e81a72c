"""Simulation-based calibration: for data drawn from the prior, the truth ranks uniformly among the posterior's draws.

python -m tests.sampler.calibration 2000    # a longer run than the test's
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats

from mtclm_stats.sampler.chain import advance, plan_moves, start_chain
from mtclm_stats.sampler.draws import gather, learnt_names
from mtclm_stats.sampler.kernels.state import Prior
from mtclm_stats.sampler.target import SamplerInputs, arrange
from tests.sampler.oracle import draw_prior, level_probabilities

PRIOR = Prior(share_rate=2.0, fixed_sd=1.0, threshold_sd=1.0)
SIZES = [1] * 10 + [3]
ROWS, COLUMNS, DRAWS = 50, sum(SIZES) + 1, 19
LOADINGS = np.zeros((COLUMNS, 2))
LOADINGS[:10] = np.column_stack([np.linspace(0.5, -0.2, 10), np.resize([0.3, -0.3], 10)])


def simulate(rng):
    """Each task gets rows of its own, so that its columns are centred, as the prior asks, before any outcome exists."""
    while True:
        truth = draw_prior(rng, PRIOR, 1, SIZES, 1, [1, 2], LOADINGS)
        parts, counts = [], []
        for task, thresholds in enumerate(truth.thresholds):
            x = rng.standard_normal((ROWS, COLUMNS))
            x[:, 1:4] = 0.9 * x[:, [0]] + 0.44 * x[:, 1:4]
            x -= x.mean(axis=0)
            cumulative = level_probabilities(truth.coef[:, task] @ x.T, thresholds)[0].cumsum(axis=1)
            levels = (rng.random((ROWS, 1)) > cumulative).sum(axis=1)
            parts.append(x[np.argsort(levels)])
            counts.append(np.bincount(levels, minlength=thresholds.size + 1))
        if np.concatenate(counts).all():  # A condition on the data alone leaves every posterior as it is.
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
    return truth, inputs


def quantities(inputs, coef, thresholds, learnt):
    """The likelihood is among them, since a sampler that ignored the data would rank every parameter uniformly."""
    log_likelihood = 0.0
    for task, (bounds, cuts) in enumerate(zip(inputs.bounds, np.split(thresholds, [1], axis=1))):
        levels = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
        probabilities = level_probabilities(coef[:, task] @ inputs.xt[:, bounds[0] : bounds[-1]], cuts)
        log_likelihood += np.log(probabilities[:, np.arange(ROWS), levels]).sum(axis=1)
    named = {"log-likelihood": log_likelihood, "size": (coef != 0).sum(axis=(1, 2))}
    named |= {f"coefficient {j} of task {t}": coef[:, t, j] for t in (0, 1) for j in (0, 1, 5, 10, COLUMNS - 1)}
    named |= {f"alignment with factor {k}": (coef[:, k, :] @ LOADINGS[:, k]) ** 2 for k in (0, 1)}
    named |= {f"threshold {k}": own for k, own in enumerate(thresholds.T)}
    return named | dict(zip(learnt_names(["task 0", "task 1"]), learnt.T))


def ranks(rng, thin):
    """Draws that lie too few sweeps apart crowd together, which pushes the truth to the outer ranks."""
    truth, inputs = simulate(rng)
    data = arrange(inputs)._replace(loadings=LOADINGS)
    chain = advance(data, PRIOR, start_chain(data, PRIOR, rng), steps=1, thin=4 * thin, keep=False)
    plan_moves(data, chain)
    draws = gather(data, PRIOR, [advance(data, PRIOR, chain, steps=DRAWS, thin=thin, keep=True)], thin=thin)
    coef = np.stack([own.toarray() for own in draws.slopes], axis=1)
    drawn = quantities(inputs, coef, draws.thresholds, draws.learnt)
    true = quantities(inputs, truth.coef, np.hstack(truth.thresholds), truth.learnt)
    return ranks_of(true, drawn, rng)


def ranks_of(true, drawn, rng):
    """Ties, as at zero, are broken at random."""
    return {
        name: (drawn[name] < true[name]).sum() + rng.integers((drawn[name] == true[name]).sum() + 1) for name in true
    }


def rank_p_values(repeats, seed, thin, ranks=ranks):
    """For each quantity, a chi-squared test of its ranks in five bins."""
    table = pd.DataFrame([ranks(rng, thin) for rng in np.random.default_rng(seed).spawn(repeats)])
    return table.apply(lambda own: stats.chisquare(np.bincount(own * 5 // (DRAWS + 1), minlength=5)).pvalue)


if __name__ == "__main__":
    print(rank_p_values(int(sys.argv[1]), seed=1, thin=100).round(3).to_string())
