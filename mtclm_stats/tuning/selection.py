"""The recipe behind `fit_select`: lasso paths propose, a Bayesian search chooses, a light penalty estimates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mtclm_stats._typing import Bools
from mtclm_stats.core.penalty import RIDGE, Penalty
from mtclm_stats.core.problem import Problem
from mtclm_stats.parallel import run_jobs
from mtclm_stats.solvers.driver import Solver
from mtclm_stats.solvers.options import Options
from mtclm_stats.tuning.fitting import Fit
from mtclm_stats.tuning.resampling import first_entrants
from mtclm_stats.tuning.search import Search

_PRIOR_SD = 0.6  # Of a selected log odds ratio per standard deviation, in the search.
_T_SCALE = 0.5
_T_DF = 4
_REWEIGHTINGS = 5
_STARTS = ((1.0, 0.0, 0.0), (0.0, 0.0, 1.0))  # Mixes of L1, fused and group.
_ROWS_PER_CANDIDATE = 6
_MOST_CANDIDATES = 60


def _search(problem: Problem, mix: tuple[float, float, float], seed: tuple[int, int]) -> tuple[float, Bools]:
    search = Search(problem, _PRIOR_SD)
    budget = np.clip(problem.task_weights // _ROWS_PER_CANDIDATE, 1, _MOST_CANDIDATES).astype(np.int64)
    start = first_entrants(problem, mix, budget)[:, : search.open.shape[1]]
    best = search.run(start, np.random.default_rng(seed))
    return best.score, search.prune(best).chosen


@dataclass(frozen=True)
class Selection:
    """The procedure of choosing a list of variables and estimating their effects."""

    seed: int
    n_jobs: int | None = 1
    progress: bool | None = False

    def __call__(self, problem: Problem) -> Fit:
        held = np.zeros(problem.size, dtype=bool)
        penalised = problem.sample.factors > 0
        if (penalised & ~problem.constant.all(axis=1)).any():
            jobs = [(problem, mix, (self.seed, k)) for k, mix in enumerate(_STARTS)]
            _, chosen = max(
                run_jobs(_search, jobs, self.n_jobs, self.progress, "selection"), key=lambda found: found[0]
            )
            by_column = chosen[problem.units[: problem.n_slopes : 2]]
            problem.structure.split(held)[0][:, : chosen.shape[1]] = ~by_column & penalised[:, None]
        return _estimate(problem, held)


def _estimate(problem: Problem, held: Bools) -> Fit:
    """The posterior mode under Student's t prior, by reweighted ridge; its tails spare large effects."""
    base, solver = problem.terms(Penalty()).constrain(held), Solver(problem, Options("newton"))
    unit = np.repeat(problem.spread / problem.scale, 2)
    weight = np.repeat(problem.sample.factors > 0, 2) * unit**2 * np.tile(problem.task_scales, problem.scale.size)
    params = problem.null_params()
    for _ in range(_REWEIGHTINGS):
        terms, size = base.scaled(1.0), params[: problem.n_slopes] * unit
        terms.table[RIDGE, : problem.n_slopes] = weight * (_T_DF + 1) / (_T_DF * _T_SCALE**2 + size**2)
        solution = solver.solve(terms, params)
        params = solution.params
    return Fit(Penalty(ridge=(_T_DF + 1) / (_T_DF * _T_SCALE**2 * problem.nobs)), solution, True, terms)
