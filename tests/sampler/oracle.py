"""The prior and the likelihood as the docs state them, in NumPy, sharing no code with the sampler."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit


class Simulated(NamedTuple):
    coef: np.ndarray  # Draws by tasks by columns.
    thresholds: list[np.ndarray]  # For each task, draws by thresholds.
    learnt: np.ndarray  # In the order of `learnt_names`.


def correlated_normals(rng, correlation, shape):
    first, other = rng.standard_normal((2, *shape))
    return np.stack([first, correlation * first + np.sqrt(1 - correlation**2) * other], axis=1)


def draw_prior(rng, prior, count, sizes, n_fixed, n_thresholds, loadings):
    """Units of these `sizes`, then `n_fixed` columns that are always in; `n_thresholds` has an entry per task.

    `loadings` has a row per column.
    """
    n_tasks = len(n_thresholds)
    share = rng.beta(1, prior.share_rate, count)
    uses = rng.dirichlet([prior.use_concentration] * 3, count)
    correlation = rng.uniform(-prior.most_correlation, prior.most_correlation, count)
    spread = rng.uniform(prior.least_spread, 1, count)
    wide_share = rng.beta(1, prior.wide_rate, count)
    signal = prior.signal_median * np.exp(
        prior.signal_log_sd * correlated_normals(rng, prior.signal_correlation, [count])
    )
    scale = signal / np.sqrt(1 + len(sizes) * share)[:, None]
    lean = prior.lean_sd * rng.standard_normal((count, 2, loadings.shape[1]))
    parts = []
    for first, size in zip(np.cumsum([0, *sizes]), sizes):
        use = (rng.random(count)[:, None] > uses.cumsum(axis=1)).sum(axis=1) if n_tasks > 1 else np.zeros(count)
        used = np.column_stack([use != 1, use != 0]) & (rng.random(count) < share)[:, None]
        normal = correlated_normals(rng, correlation[:, None], [count, size]) / np.sqrt(size)
        narrow = normal
        if size == 1:
            sign = rng.choice([-1.0, 1.0], count)
            signs = np.column_stack([sign, np.where(rng.random(count) < (1 + correlation) / 2, sign, -sign)])
            narrow = (np.sqrt(1 - spread**2)[:, None] * signs)[:, :, None] + spread[:, None, None] * normal
        wide = (rng.random(count) < wide_share)[:, None, None]
        factor = np.where(rng.random(count) < prior.dominant_share, prior.dominant_factor, prior.wide_factor)
        mean = lean @ loadings[first : first + size].T
        parts.append((mean + np.where(wide, factor[:, None, None] * normal, narrow)) * (scale * used)[:, :, None])
    parts.append(prior.fixed_sd * rng.standard_normal((count, 2, n_fixed)))
    learnt = [share, scale[:, :n_tasks], spread, wide_share, *([uses, correlation] if n_tasks > 1 else [])]
    thresholds = [np.sort(prior.threshold_sd * rng.standard_normal((count, k)), axis=1) for k in n_thresholds]
    return Simulated(np.concatenate(parts, axis=2)[:, :n_tasks], thresholds, np.column_stack(learnt))


def level_probabilities(eta, thresholds):
    """Draws by rows by levels, from draws by rows and draws by thresholds."""
    return np.diff(expit(thresholds[:, None, :] - eta[:, :, None]), axis=2, prepend=0.0, append=1.0)
