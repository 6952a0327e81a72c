"""The moves of the random intercepts and their dispersion.

A cluster's two intercepts are a shared normal, with loadings that give their correlation, plus one of each task's own.
Given the shared one the tasks are independent, so the own ones can stay integrated out while the list changes.
"""

from __future__ import annotations

import math

from numpy.random import Generator

from mtclm_stats._typing import Floats
from mtclm_stats.kernels.compiler import helper, pasted
from mtclm_stats.sampler.kernels.coefficient_moves import settle
from mtclm_stats.sampler.kernels.slab import log_intercept_prior
from mtclm_stats.sampler.kernels.state import (
    BOTH,
    INTERCEPT_CORRELATION,
    INTERCEPT_SD,
    ChainState,
    Prior,
    SamplerData,
    SamplerWorkspace,
)
from mtclm_stats.sampler.kernels.variates import logistic, softplus


@helper
def _parts(learnt: Floats, prior: Prior, task: int) -> tuple[float, float]:
    """A task's loading on the shared normal, and the variance of its own."""
    sd = math.exp(learnt[INTERCEPT_SD + task]) if prior.random_tasks >> task & 1 else 0.0
    correlation = 0.0
    if prior.random_tasks == BOTH:
        correlation = prior.most_intercept_correlation * (2.0 * logistic(learnt[INTERCEPT_CORRELATION]) - 1.0)
    loading = sd * math.sqrt(abs(correlation))
    return -loading if task and correlation < 0.0 else loading, sd * sd * (1.0 - abs(correlation))


@helper
def _log_density(state: ChainState, work: SamplerWorkspace, prior: Prior) -> float:
    """Of the dispersion, with all intercepts integrated out. It fills in the shared normals' posteriors."""
    unbounded = state.learnt[INTERCEPT_CORRELATION]
    total = unbounded - 2.0 * softplus(unbounded)
    shared = work.clusters[0]
    for cluster in shared:
        cluster.shared_precision, cluster.shared_pull = 1.0, 0.0
    for task in range(2):
        total += log_intercept_prior(state.learnt[INTERCEPT_SD + task], prior)
        loading, own_variance = _parts(state.learnt, prior, task)
        for c in range(shared.size):
            cluster = work.clusters[task, c]
            shrinkage = 1.0 / (1.0 + own_variance * cluster.curvature)
            total += 0.5 * (math.log(shrinkage) + cluster.slope**2 * own_variance * shrinkage)
            shared[c].shared_precision += loading * loading * cluster.curvature * shrinkage
            shared[c].shared_pull += loading * cluster.slope * shrinkage
    for cluster in shared:
        total += 0.5 * (cluster.shared_pull**2 / cluster.shared_precision - math.log(cluster.shared_precision))
    return total


@pasted
def add_intercepts(data: SamplerData, state: ChainState, work: SamplerWorkspace, task: int) -> None:
    for i in range(data.tasks[task].first_row, data.tasks[task].end_row):
        work.selected_eta[task, i] += state.intercepts[task, data.clusters[i]]


@helper
def integrate_intercepts(
    data: SamplerData, state: ChainState, work: SamplerWorkspace, prior: Prior, adaptation: float, rng: Generator
) -> None:
    """Update the dispersion and the shared normals, and put the residuals where the intercepts are at their means."""
    for task in range(data.tasks.size):
        for cluster in work.clusters[task]:
            cluster.slope = cluster.curvature = 0.0
        for i in range(data.tasks[task].first_row, data.tasks[task].end_row):
            work.residual[task, i] += work.curvature[task, i] * state.intercepts[task, data.clusters[i]]
            work.clusters[task, data.clusters[i]].slope += work.residual[task, i]
            work.clusters[task, data.clusters[i]].curvature += work.curvature[task, i]
    current = _log_density(state, work, prior)
    for at in range(INTERCEPT_SD, state.learnt.size):
        old = state.learnt[at]
        state.learnt[at] += state.steps[at] * rng.standard_normal()
        proposed = _log_density(state, work, prior)
        current = settle(state, at, old, current, proposed, adaptation, rng)
    _log_density(state, work, prior)
    for cluster in work.clusters[0]:
        cluster.shared = cluster.shared_pull / cluster.shared_precision + rng.standard_normal() / math.sqrt(
            cluster.shared_precision
        )
    for task in range(data.tasks.size):
        loading, own_variance = _parts(state.learnt, prior, task)
        for c in range(work.clusters.shape[1]):
            cluster = work.clusters[task, c]
            cluster.mean = loading * work.clusters[0, c].shared
            cluster.variance = own_variance / (1.0 + own_variance * cluster.curvature)
        for i in range(data.tasks[task].first_row, data.tasks[task].end_row):
            cluster = work.clusters[task, data.clusters[i]]
            intercept = cluster.mean + cluster.variance * (cluster.slope - cluster.curvature * cluster.mean)
            work.residual[task, i] -= work.curvature[task, i] * intercept


@helper
def draw_intercepts(data: SamplerData, state: ChainState, work: SamplerWorkspace, prior: Prior, rng: Generator) -> None:
    """At an intercept's posterior mean, its rows' residuals balance the prior's pull, which gives that mean."""
    for task in range(data.tasks.size):
        _, own_variance = _parts(state.learnt, prior, task)
        for c in range(work.clusters.shape[1]):
            cluster = work.clusters[task, c]
            state.intercepts[task, c] = cluster.mean + math.sqrt(cluster.variance) * rng.standard_normal()
        for i in range(data.tasks[task].first_row, data.tasks[task].end_row):
            state.intercepts[task, data.clusters[i]] += own_variance * work.residual[task, i]
