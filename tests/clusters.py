"""Clustered studies, and their likelihood by integration on a plain grid, which shares no code with the package."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp

LATENT = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l, "loglog": stats.gumbel_r}
FORMULA = "y ~ x + z + (1 | id)"


def visits(seed=0, n_clusters=80, size=5, sd=(1.5, 1.2), correlation=0.6, link="logit"):
    """x varies within a cluster and z does not. Sizes run from 1 to twice `size`, and the rows are shuffled."""
    rng = np.random.default_rng(seed)
    cluster = rng.permutation(np.repeat(np.arange(n_clusters), rng.integers(1, 2 * size, n_clusters)))
    first, other = rng.normal(size=(2, n_clusters))[:, cluster]
    second = correlation * first + np.sqrt(1 - correlation**2) * other
    x, z = rng.normal(size=cluster.size), rng.normal(size=n_clusters)[cluster]
    noise = LATENT[link].rvs(size=(2, cluster.size), random_state=rng)
    diseased = 0.8 * x + 0.5 * z + sd[0] * first + noise[0] > 0
    stage = 1 + np.digitize(0.5 * x - 0.5 * z + sd[1] * second + noise[1], [0, 1.5])
    return pd.DataFrame({"y": diseased * stage, "x": x, "z": z, "id": [f"p{c}" for c in cluster]})


def on_grid(res, data, link="logit", step=0.125):
    """An MtCLM's rows by nodes by levels; the nodes' prior weights; and their intercepts."""
    axis = np.arange(-7, 7 + step / 2, step)
    z = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    tasks = res.coef.columns
    variances, vectors = np.linalg.eigh(res.cov_re.reindex(index=tasks, columns=tasks, fill_value=0.0))
    intercepts = z * np.sqrt(variances.clip(min=0)) @ vectors.T
    linear = res.predict(data, "linpred").fillna(0).to_numpy()[:, None] + intercepts
    cuts = res.thresholds.to_numpy()
    healthy = LATENT[link].cdf(cuts[0] - linear[:, :, :1])
    stages = np.diff(LATENT[link].cdf(cuts[1:] - linear[:, :, 1:]), prepend=0, append=1)
    return np.dstack([healthy, (1 - healthy) * stages]), stats.norm.pdf(z).prod(axis=1) * step**2, intercepts


def grid_posteriors(res, data, link="logit", weights=1, step=0.125):
    """The log-likelihood, and clusters by nodes: the posterior weights. A level of 9 is unstaged."""
    by_level, prior, _ = on_grid(res, data, link, step)
    y = data["y"].to_numpy()
    own = np.where((y == 9)[:, None], 1 - by_level[:, :, 0], by_level[np.arange(len(y)), :, y.clip(max=3)])
    logs = (
        pd.DataFrame(np.log(own.clip(min=1e-300)) * np.reshape(weights, (-1, 1))).groupby(data["id"].to_numpy()).sum()
    )
    logs += np.log(prior)
    totals = logsumexp(logs, axis=1, keepdims=True)
    return totals.sum(), np.exp(logs - totals)


def moved(fitted, **estimates):
    return replace(fitted, estimates=replace(fitted.estimates, **estimates))
