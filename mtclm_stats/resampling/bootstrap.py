"""The stratified bootstrap."""

from __future__ import annotations

from typing import Any

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core.problem import Problem, Sample
from mtclm_stats.exceptions import DataError, require_count
from mtclm_stats.parallel import run_jobs
from mtclm_stats.solvers.fitter import Procedure
from mtclm_stats.tuning.folds import generator


def _draw(sample: Sample, procedure: Procedure, seed: int) -> Floats | None:
    rng, weights = np.random.default_rng(seed), np.zeros(sample.codes.size)
    for level in range(sample.codes.max() + 1):
        own = sample.weights[sample.codes == level]
        size = max(round(own.sum()), 1)
        weights[sample.codes == level] = rng.multinomial(size, own / own.sum()) * (own.sum() / size)
    rows = np.flatnonzero(weights)
    problem = Problem(sample, rows, weights[rows])
    try:
        solution = procedure(problem).solution
    except DataError:  # Too few distinct rows were drawn for the unpenalised columns.
        return None
    coef, thresholds = problem.unscale(solution.params)
    params = np.append(coef, thresholds + problem.center @ problem.structure.at_cuts(coef))
    return params if solution.converged else None


def bootstrap_draws(
    sample: Sample, procedure: Procedure, *, n_boot: int, random_state: Any, n_jobs: int | None, progress: bool | None
) -> Floats:
    """The parameters, in the inner order and the original units, of each resample whose fit converged."""
    seeds = generator(random_state).integers(2**63, size=require_count("n_boot", n_boot, 2))
    draws = run_jobs(_draw, [(sample, procedure, seed) for seed in seeds], n_jobs, progress, "bootstrap")
    return np.array([draw for draw in draws if draw is not None])
