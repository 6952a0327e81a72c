"""The recipe behind `fit_select`: lasso paths propose, a Bayesian search chooses, a light penalty estimates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mtclm_stats._typing import Bools
from mtclm_stats.core.kernels.tables import RIDGE
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.core.problem import Problem
from mtclm_stats.parallel import run_jobs
from mtclm_stats.selection.entrants import first_entrants
from mtclm_stats.selection.search import Search
from mtclm_stats.solvers.driver import Solver
from mtclm_stats.solvers.fitter import Fit
from mtclm_stats.solvers.options import Options
from mtclm_stats.tuning.grids import Mix

_PRIOR_SD = 0.6  # Of a selected log odds ratio per standard deviation, in the search.
_T_SCALE = 0.5
_T_DF = 4
_REWEIGHTINGS = 5
NOTE = (
    "Selected by fit_select: from lasso and group lasso candidates, a search found the list with the highest "
    "posterior probability, under a prior that charges for the number of candidates and learns how much the tasks "
    "share. The estimates are lightly shrunk by a Student t prior, which spares large effects."
)
_STARTS = (Mix(l1=1.0), Mix(group=1.0))
_ROWS_PER_CANDIDATE = 6
_MOST_CANDIDATES = 60


def _search(problem: Problem, mix: Mix, seed: tuple[int, int]) -> tuple[float, Bools]:
    search = Search(problem, _PRIOR_SD)
    budget = np.clip(problem.task_weights // _ROWS_PER_CANDIDATE, 1, _MOST_CANDIDATES).astype(np.int64)
    start = first_entrants(problem, mix, budget)[:, problem.structure.fitted_tasks]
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
            by_column = chosen[problem.column_groups]
            problem.structure.unpack(held)[0][:, problem.structure.fitted_tasks] = ~by_column & penalised[:, None]
        return _estimate(problem, held)


def _estimate(problem: Problem, held: Bools) -> Fit:
    """The posterior mode under Student's t prior, by reweighted ridge; its tails spare large effects."""
    base, solver = problem.terms().constrain(held), Solver(problem, Options("newton"))
    n_tasks = len(problem.structure.tasks)
    unit = np.repeat(problem.spread / problem.scale, n_tasks)
    weight = np.outer(problem.sample.factors > 0, problem.task_scales).ravel() * unit**2
    params = problem.null_params()
    for _ in range(_REWEIGHTINGS):
        terms, size = base.scaled(1.0), params[: problem.n_slopes] * unit
        terms.table[RIDGE, : problem.n_slopes] = weight * (_T_DF + 1) / (_T_DF * _T_SCALE**2 + size**2)
        solution = solver.solve(terms, params)
        params = solution.params
    penalty = Strengths.none(n_tasks)._replace(ridge=(_T_DF + 1) / (_T_DF * _T_SCALE**2 * problem.nobs))
    return Fit(penalty, solution, penalised=True, last_terms=terms)
