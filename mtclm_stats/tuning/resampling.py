"""The stratified bootstrap and complementary-pairs subsampling."""

from __future__ import annotations

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.penalty import Penalty
from mtclm_stats.core.problem import Problem, Sample
from mtclm_stats.exceptions import DataError
from mtclm_stats.solvers.options import PATH_TOL, Options
from mtclm_stats.tuning.fitting import Fitter, Procedure, Stages
from mtclm_stats.tuning.folds import deal
from mtclm_stats.tuning.grids import direction, entry_strength
from mtclm_stats.tuning.path import follow, saturated


def _weighted(sample: Sample, weights: Floats) -> Problem:
    rows = np.flatnonzero(weights)
    return Problem(sample, rows, weights[rows])


def bootstrap_draw(sample: Sample, procedure: Procedure, seed: int) -> Floats | None:
    """One replicate's parameters in the original units, or None if its fit does not converge."""
    rng, weights = np.random.default_rng(seed), np.zeros(sample.codes.size)
    for level in range(sample.codes.max() + 1):
        own = sample.weights[sample.codes == level]
        size = max(round(own.sum()), 1)
        weights[sample.codes == level] = rng.multinomial(size, own / own.sum()) * (own.sum() / size)
    problem = _weighted(sample, weights)
    try:
        solution = procedure(problem).solution
    except DataError:  # Too few distinct rows were drawn for the unpenalised columns.
        return None
    coef, thresholds = problem.unscale(solution.params)
    params = np.append(coef, thresholds + problem.center @ problem.structure.at_cuts(coef))
    return params if solution.converged else None


def _halves(sample: Sample, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Two stratified halves. A row of whole weight w is w individuals, who may part."""
    if (sample.weights % 1 == 0).all() and sample.weights.sum() < 1e7:
        owner = np.repeat(np.arange(sample.codes.size), sample.weights.astype(int))
        first = np.bincount(owner, deal(sample.codes[owner], 2, rng)).astype(float)
    else:
        first = sample.weights * deal(sample.codes, 2, rng)
    return first, sample.weights - first


def first_entrants(problem: Problem, mix: tuple[float, float, float], budget: int | Ints) -> Bools:
    """Groups by tasks: the first `budget` penalised groups to enter each task along a path."""
    sample, fitter = problem.sample, Fitter(problem, Options("newton", PATH_TOL), Stages())
    starts = sample.group_starts
    unit = direction(problem, *mix)
    chosen = np.zeros((starts.size, problem.structure.width), dtype=bool)
    top = entry_strength(fitter, unit)
    room = np.where(problem.constant.all(axis=0), 0, budget)
    for fit in follow(fitter, [Penalty(*(top * step * unit)) for step in np.geomspace(0.95, 0.01, 60)] if top else []):
        coef = problem.structure.split(fit.solution.params)[0] * (sample.factors > 0)[:, None]
        size = np.add.reduceat(coef**2, starts) * ~chosen
        for task in np.flatnonzero(room):
            entering = np.argsort(-size[:, task], kind="stable")[: min(room[task], np.count_nonzero(size[:, task]))]
            chosen[entering, task] = True
            room[task] -= entering.size
        if not room.any() or saturated(problem, fit.solution):
            break
    return chosen


def complementary_pair(sample: Sample, mix: tuple[float, float, float], budget: int, seed: int) -> list[Bools]:
    """What each of two disjoint halves of the rows selects."""
    return [
        first_entrants(_weighted(sample, half), mix, budget) for half in _halves(sample, np.random.default_rng(seed))
    ]


def false_selection_bound(budget: float, candidates: int, threshold: float) -> float:
    """Meinshausen and Bühlmann's bound, which Shah and Samworth prove for any number of pairs."""
    return budget**2 / ((2 * threshold - 1) * max(candidates, 1))
