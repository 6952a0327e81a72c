"""cvxpy's answers as `Solution`s, with the optimality measure of the other solvers."""

from __future__ import annotations

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core.history import History
from mtclm_stats.core.likelihood import Likelihood
from mtclm_stats.core.penalty import PenaltyTerms, tie_leaders
from mtclm_stats.core.problem import Problem, Solution
from mtclm_stats.exceptions import SolverError
from mtclm_stats.kernels.arrays import FUSED, GROUP, L1
from mtclm_stats.solvers.conic import solve_conic
from mtclm_stats.solvers.options import SolverOptions

_DUST = 1e-7  # An interior-point method only approaches zeros and ties.


def _round_to_kinks(params: Floats, terms: PenaltyTerms) -> Floats:
    close = (terms.table[FUSED] > 0) & (np.abs(params - params[terms.parents]) < _DUST)
    leaders = tie_leaders(close, terms.parents)
    x = np.bincount(leaders, params)[leaders] / np.bincount(leaders)[leaders]
    kinked = np.bincount(leaders, terms.table[L1] + terms.table[GROUP] > 0)[leaders] > 0
    x[kinked & (np.abs(x) < _DUST)] = 0.0
    return x


def solve_by_cvxpy(problem: Problem, terms: PenaltyTerms, start: Floats, options: SolverOptions) -> Solution:
    """The estimates and the objective are cvxpy's own; only `kkt` is measured by the shared code."""
    return _solution(problem, terms, options)


def step_from(problem: Problem, terms: PenaltyTerms, point: Floats, options: SolverOptions) -> Solution:
    """The minimiser of the penalised quadratic model at `point`, which is `point` exactly if that is optimal."""
    return _solution(problem, terms, options, point)


def _solution(problem: Problem, terms: PenaltyTerms, options: SolverOptions, point: Floats | None = None) -> Solution:
    history = History()
    answer = solve_conic(problem, terms, options.limit, point)
    if answer.params is None:
        raise SolverError(
            f"cvxpy returned no solution (status {answer.status!r}). That says nothing about the other "
            "solvers: use method='admm' or 'newton', whose kkt certifies their answer."
        )
    x = _round_to_kinks(answer.params, terms)
    likelihood = Likelihood(problem)
    loss, gradient = likelihood.at(x)
    kkt = terms.kkt(x, gradient) if np.isfinite(loss) else np.inf
    history.add(objective=answer.objective, kkt=kkt)  # cvxpy reports only the last point.
    return Solution(
        params=x,
        objective=answer.objective,
        task_losses=likelihood.task_losses(),
        kkt=kkt,
        converged=kkt <= options.tol,
        iterations=answer.iterations,
        method="cvxpy",
        history=history.columns,
        status=answer.status,
    )
