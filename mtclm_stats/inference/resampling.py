"""The bootstrap: of individuals within each outcome level, or of clusters within strata."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.layout import Layout
from mtclm_stats.core.problem import Problem, Sample
from mtclm_stats.exceptions import DataError, InferenceError, MtCLMWarning, require_count, warn
from mtclm_stats.fitted.description import Setup
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.source import PointSource
from mtclm_stats.fitted.study import Clusters, labels_of
from mtclm_stats.fitted.study_options import DIVIDED, completed, divides_intercepts, model_clusters
from mtclm_stats.inference.covariance import FEW_CLUSTERS
from mtclm_stats.limits import MAX_CELLS, MAX_RESAMPLES
from mtclm_stats.parallel import run_jobs
from mtclm_stats.solvers.stages import PenalisedProcedure, Procedure
from mtclm_stats.tuning.folds import generator

Resampler = Callable[[Sample, np.random.Generator], tuple[Ints, Floats]]  # Gives one resample's rows and weights.


def _with_weight(weights: Floats) -> tuple[Ints, Floats]:
    rows = np.flatnonzero(weights)
    return rows, weights[rows]


def within_levels(sample: Sample, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Each outcome level keeps its count."""
    weights = np.zeros(sample.codes.size)
    for level in range(sample.codes.max() + 1):
        counts = sample.weights[sample.codes == level]
        size = max(round(counts.sum()), 1)
        weights[sample.codes == level] = rng.multinomial(size, counts / counts.sum()) * (counts.sum() / size)
    return _with_weight(weights)


@dataclass(frozen=True)
class ClusterResampler:
    """Rao and Wu's (1988) scheme: m − 1 of a stratum's m units, weighted up by m / (m − 1).

    Drawing all m would shrink the variance by (m − 1) / m, which is a half for the usual two units per stratum.
    """

    of_rows: Ints  # Each row's unit.
    strata: Ints  # Each unit's stratum.
    lone_vary: bool = False  # Whether a stratum's only unit counts twice or not at all, rather than always once.

    def __call__(self, sample: Sample, rng: np.random.Generator) -> tuple[Ints, Floats]:
        sizes = np.bincount(self.strata)
        stratum = np.repeat(np.arange(sizes.size), sizes - 1)
        places = (np.cumsum(sizes) - sizes)[stratum] + rng.integers(sizes[stratum])
        counts = np.bincount(np.argsort(self.strata, kind="stable")[places], minlength=self.strata.size)
        lone = np.flatnonzero(sizes[self.strata] == 1)
        counts[lone] = 2 * rng.integers(2, size=lone.size) if self.lone_vary else 1
        if sample.random is not None:  # A weight would repeat rows within a cluster, where each copy is to be another.
            rows = np.repeat(np.arange(self.of_rows.size), counts[self.of_rows])
            return rows, sample.weights[rows]
        factors = counts * (sizes / np.maximum(sizes - 1, 1))[self.strata]
        return _with_weight(sample.weights * factors[self.of_rows])


@dataclass(frozen=True, kw_only=True)
class BootstrapJob:
    """All that a worker needs to fit one resample."""

    sample: Sample
    procedure: Procedure
    resampler: Resampler
    required: Ints  # The coefficients that a resample must determine.

    def draw(self, seed: int) -> tuple[Floats, float] | None:
        sample = self.sample
        rows, weights = self.resampler(self.sample, np.random.default_rng(seed))
        if not np.bincount(sample.codes[rows], minlength=sample.codes.max() + 1)[: sample.structure.n_levels].all():
            return None
        problem = Problem(sample, rows, weights)
        try:
            solution = self.procedure(problem).solution
        except DataError:  # Too few distinct rows were drawn for the unpenalised columns.
            return None
        undetermined = np.append(np.flatnonzero(problem.scaled.constant), solution.aliased)
        if not solution.converged or np.isin(undetermined, self.required).any():
            return None
        coef, thresholds = problem.unscale(solution.params)
        healthy = problem.level_weights[: sample.structure.n_healthy].sum()
        params = problem.layout.pack(coef, thresholds + problem.scaled.center @ problem.structure.at_thresholds(coef))
        return params, problem.nobs / healthy - 1


def bootstrap_draws(
    resampling: BootstrapJob, *, n_boot: int, random_state: Any, n_jobs: int | None, progress: bool | None
) -> tuple[Floats, Floats]:
    """For each resample whose fit succeeded: its parameters in the original units, and its odds of disease."""
    n_params = Layout(resampling.sample.structure, resampling.sample.x.n_columns).size
    n_boot = require_count("n_boot", n_boot, 2, min(MAX_RESAMPLES, MAX_CELLS // n_params))
    seeds = generator(random_state).integers(2**63, size=n_boot)
    jobs = [(resampling, seed) for seed in seeds]
    found = run_jobs(BootstrapJob.draw, jobs, n_jobs, progress, "bootstrap", resampling.sample.x.is_large)
    kept = [draw for draw in found if draw is not None]
    return np.array([params for params, _ in kept]), np.array([odds for _, odds in kept])


def resampled_clusters(source: PointSource, setup: Setup, groups: Any, strata: Any) -> Clusters | None:
    """What is resampled whole; None for individuals within each level. What is not given is the fit's."""
    if groups is None and strata is None:
        return source.clusters
    rows = source.training.rows
    (fitted_groups, fitted_strata) = labels_of(source.clusters)
    if fitted_groups is None and strata is None:  # The groups are the units within the fit's strata.
        strata = fitted_strata
    clusters = model_clusters(rows, setup, *completed(rows, groups, strata, fitted_groups, fitted_strata))
    if clusters is not None and divides_intercepts(source.training, clusters.of_rows):
        raise DataError(f"The groups and strata {DIVIDED}")
    return clusters


def choose_resampler(sample: Sample, given: Clusters | None) -> tuple[Resampler, str]:
    """How to resample, and a note on that."""
    if given is None:
        if sample.weights.sum() <= sample.structure.n_levels:
            raise InferenceError(
                f"The weights count {sample.weights.sum():.3g} individuals in all, too few to resample. If they are "
                "shares or survey weights, build the model with weight_type='sampling'."
            )
        return within_levels, "Level counts are fixed, so the thresholds' intervals leave out the uncertainty in them."
    clusters = given.with_lone_strata_merged()
    has_lone = bool((clusters.stratum_sizes == 1).any())
    if has_lone and clusters.lonely_psu == "average":
        raise InferenceError(
            "No resampling gives a lone unit the other strata's average variance. Use the fit's own intervals, or "
            "fit again with another 'lonely_psu', such as 'adjust'."
        )
    n_clusters, n_strata = clusters.count(np.arange(clusters.of_rows.size))
    if n_clusters == n_strata:
        raise DataError("bootstrap() needs rows in at least two clusters of one stratum.")
    note = f"The {n_clusters} {'rows' if clusters.are_rows else 'clusters'} were resampled whole"
    note += f", within {n_strata} strata." if n_strata > 1 else "."
    if clusters.stratum_sizes.size < given.stratum_sizes.size:
        note += " The strata of one unit were merged."
    if n_clusters < FEW_CLUSTERS:
        note += " With so few, percentile intervals are too narrow; prefer the t intervals of an unpenalised fit."
        warn(note, MtCLMWarning)
    return ClusterResampler(clusters.of_rows, clusters.strata, lone_vary=clusters.lonely_psu == "adjust"), note


def selection_notes(fitted: PointFit, source: PointSource) -> list[str]:
    if fitted.estimates.penalised:
        note = (
            "The intervals show how the shrunken estimates vary; they are not confidence intervals for the true "
            "effects."
        )
        if isinstance(source.procedure, PenalisedProcedure):
            note += " They ignore the choice of penalty."
        return [note]
    if fitted.is_refit:
        return ["The variables are held as selected, so the intervals ignore the selection."]
    return []
