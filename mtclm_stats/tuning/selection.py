"""The recipe behind `fit_select`: lasso paths propose, a Bayesian search chooses, a light penalty estimates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mtclm_stats._typing import Bools
from mtclm_stats.core.penalty import RIDGE, Penalty
from mtclm_stats.core.problem import Problem
from mtclm_stats.solvers.driver import Solver
from mtclm_stats.solvers.options import Options
from mtclm_stats.tuning.fitting import Fit
from mtclm_stats.tuning.parallel import run_jobs
from mtclm_stats.tuning.resampling import first_entrants
from mtclm_stats.tuning.search import Search

PRIOR_SD = 1.0
_STARTS = ((1.0, 0.0, 0.0), (0.0, 0.0, 1.0))  # Mixes of L1, fused and group.
_ROWS_PER_CANDIDATE = 6
_MOST_CANDIDATES = 60


def _search(problem: Problem, mix: tuple[float, float, float], seed: tuple[int, int]) -> tuple[float, Bools]:
    search = Search(problem, PRIOR_SD)
    budget = np.clip(problem.task_weights // _ROWS_PER_CANDIDATE, 1, _MOST_CANDIDATES).astype(np.int64)
    start = first_entrants(problem, mix, budget)[:, : search.open.shape[1]]
    best = search.run(start, np.random.default_rng(seed))
    return best.score, best.chosen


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
            _, chosen = max(run_jobs(_search, jobs, self.n_jobs, self.progress, "selection"), key=lambda found: found[0])
            by_column = chosen[problem.units[: problem.n_slopes : 2]]
            problem.structure.split(held)[0][:, : chosen.shape[1]] = ~by_column & penalised[:, None]
        terms = problem.terms(Penalty()).constrain(held)
        precision = np.repeat(penalised * (problem.spread / problem.scale / PRIOR_SD) ** 2, 2)
        terms.table[RIDGE, : problem.n_slopes] = precision * np.tile(problem.task_scales, penalised.size)
        solution = Solver(problem, Options("newton")).solve(terms)
        return Fit(Penalty(ridge=1 / (PRIOR_SD**2 * problem.nobs)), solution, True, terms)
