"""The cvxpy reference behind the solvers' common signature."""

from __future__ import annotations

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core.likelihood import Likelihood
from mtclm_stats.core.penalty import FUSED, GROUP, L1, PenaltyTerms
from mtclm_stats.core.problem import Problem, Solution
from mtclm_stats.exceptions import SolverError
from mtclm_stats.solvers.conic import solve_conic
from mtclm_stats.solvers.options import Options

_DUST = 1e-7  # An interior-point method only approaches zeros and ties.


def _round_to_kinks(params: Floats, terms: PenaltyTerms) -> Floats:
    x = params.copy()
    close = np.flatnonzero((terms.table[FUSED, :-1] > 0) & (np.abs(np.diff(x)) < _DUST))
    x[close] = x[close + 1] = (x[close] + x[close + 1]) / 2
    kinked = terms.table[L1] + terms.table[GROUP] > 0
    kinked[close] = kinked[close + 1] = kinked[close] | kinked[close + 1]
    x[kinked & (np.abs(x) < _DUST)] = 0.0
    return x


def solve(problem: Problem, terms: PenaltyTerms, start: Floats, options: Options) -> Solution:
    """The estimates and the objective are cvxpy's own; only `kkt` is measured by the shared code."""
    answer = solve_conic(problem, terms, options.limit)
    if answer.params is None:
        raise SolverError(
            f"cvxpy returned no solution (status {answer.status!r}). That says nothing about the other "
            "solvers: use method='admm' or 'newton', whose kkt certifies their answer."
        )
    x, likelihood = _round_to_kinks(answer.params, terms), Likelihood(problem)
    loss, gradient = likelihood.at(x)
    kkt = terms.kkt(x, gradient) if np.isfinite(loss) else np.inf
    losses = likelihood.task_losses()
    return Solution(x, answer.objective, losses, kkt, kkt <= options.tol, answer.iterations, "cvxpy", answer.status)
