"""The bootstrap: of individuals within each outcome level, or of clusters within strata."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.problem import Problem, Sample
from mtclm_stats.exceptions import DataError, require_count
from mtclm_stats.limits import MAX_CELLS, MAX_RESAMPLES
from mtclm_stats.parallel import run_jobs
from mtclm_stats.solvers.fitter import Procedure
from mtclm_stats.tuning.folds import generator


class Scheme(Protocol):
    def __call__(self, sample: Sample, rng: np.random.Generator) -> Floats:
        """Each row's weight in one resample."""


def within_levels(sample: Sample, rng: np.random.Generator) -> Floats:
    """Each outcome level keeps its count."""
    weights = np.zeros(sample.codes.size)
    for level in range(sample.codes.max() + 1):
        own = sample.weights[sample.codes == level]
        size = max(round(own.sum()), 1)
        weights[sample.codes == level] = rng.multinomial(size, own / own.sum()) * (own.sum() / size)
    return weights


@dataclass(frozen=True)
class WholeUnits:
    """Rao and Wu's (1988) scheme: m − 1 of a stratum's m units, weighted up by m / (m − 1).

    Drawing all m would shrink the variance by (m − 1) / m, which is a half for the usual two units per stratum.
    """

    of_rows: Ints  # Each row's unit.
    strata: Ints  # Each unit's stratum.
    lone_vary: bool = False  # Whether a stratum's only unit counts twice or not at all, rather than always once.

    def __call__(self, sample: Sample, rng: np.random.Generator) -> Floats:
        sizes = np.bincount(self.strata)
        stratum = np.repeat(np.arange(sizes.size), sizes - 1)
        places = (np.cumsum(sizes) - sizes)[stratum] + rng.integers(sizes[stratum])
        counts = np.bincount(np.argsort(self.strata, kind="stable")[places], minlength=self.strata.size)
        factors = counts * (sizes / np.maximum(sizes - 1, 1))[self.strata]
        lone = np.flatnonzero(sizes[self.strata] == 1)
        factors[lone] = 2.0 * rng.integers(2, size=lone.size) if self.lone_vary else 1.0
        return sample.weights * factors[self.of_rows]


class Draws(NamedTuple):
    """Of the resamples whose fit succeeded."""

    params: Floats  # In the inner order and the original units.
    disease_odds: Floats  # The weight of the diseased over that of the healthy.


@dataclass(frozen=True, kw_only=True)
class Resampling:
    sample: Sample
    procedure: Procedure
    scheme: Scheme
    required: Ints  # The coefficients that a resample must determine.

    def draw(self, seed: int) -> tuple[Floats, float] | None:
        sample, weights = self.sample, self.scheme(self.sample, np.random.default_rng(seed))
        rows = np.flatnonzero(weights)
        if not np.bincount(sample.codes[rows], minlength=sample.codes.max() + 1)[: sample.structure.n_levels].all():
            return None
        problem = Problem(sample, rows, weights[rows])
        try:
            solution = self.procedure(problem).solution
        except DataError:  # Too few distinct rows were drawn for the unpenalised columns.
            return None
        undetermined = np.append(np.flatnonzero(problem.constant), solution.aliased)
        if not solution.converged or np.isin(undetermined, self.required).any():
            return None
        coef, thresholds = problem.unscale(solution.params)
        healthy = problem.level_weights[: sample.structure.n_healthy].sum()
        params = np.append(coef, thresholds + problem.center @ problem.structure.at_cuts(coef))
        return params, problem.nobs / healthy - 1


def bootstrap_draws(
    resampling: Resampling, *, n_boot: int, random_state: Any, n_jobs: int | None, progress: bool | None
) -> Draws:
    n_params = resampling.sample.x.shape[1] * resampling.sample.structure.width + resampling.sample.structure.n_cuts
    n_boot = require_count("n_boot", n_boot, 2, min(MAX_RESAMPLES, MAX_CELLS // n_params))
    seeds = generator(random_state).integers(2**63, size=n_boot)
    found = run_jobs(Resampling.draw, [(resampling, seed) for seed in seeds], n_jobs, progress, "bootstrap")
    kept = [draw for draw in found if draw is not None]
    return Draws(np.array([params for params, _ in kept]), np.array([odds for _, odds in kept]))
