"""Comparing a solution with cvxpy's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core.penalty import PenaltyTerms
from mtclm_stats.core.problem import Problem, Solution
from mtclm_stats.exceptions import SolverError
from mtclm_stats.solvers.driver import Solver
from mtclm_stats.solvers.options import Options


@dataclass(frozen=True)
class Check:
    """The verdict of the exact cvxpy formulation on a fit.

    Attributes
    ----------
    ok : bool or None
        Whether the two agree. None if there is no verdict, because cvxpy failed or was inaccurate.
    max_coef_diff : float
        The largest difference in a slope or threshold, on standardised columns.
    objective_gap : float
        The fit's objective minus cvxpy's.
    status : str
        cvxpy's own status.
    message : str
    """

    ok: bool | None
    max_coef_diff: float
    objective_gap: float
    status: str
    message: str

    def __bool__(self) -> bool:
        return bool(self.ok)


def distance(problem: Problem, first: Floats, second: Floats) -> float:
    """Between total slopes, which are unique even where a partial model's split of them is not."""
    coef, thresholds = problem.structure.split(first - second)
    return float(max(np.abs(coef @ problem.structure.loadings.T).max(initial=0.0), np.abs(thresholds).max()))


def check_solution(
    problem: Problem, terms: PenaltyTerms, solution: Solution, coef_tol: float, objective_tol: float
) -> Check:
    if solution.diverging:
        return Check(False, np.nan, np.nan, "not run", "The data are separated, so there is no optimum to check.")
    try:
        exact = Solver(problem, Options("cvxpy")).solve(terms)
    except SolverError as error:
        return Check(None, np.nan, np.nan, "solver_error", f"No verdict. {error}")
    apart, gap = distance(problem, solution.params, exact.params), float(solution.objective - exact.objective)
    ok: bool | None
    if apart <= coef_tol and abs(gap) <= objective_tol:
        ok = True
        message = "The fit agrees with cvxpy" + (
            "." if exact.status == "optimal" else f", whose status is {exact.status!r}."
        )
    elif exact.status != "optimal" or (exact.kkt > max(solution.kkt, 1e-7) and gap <= objective_tol):
        ok = None
        message = (
            f"No verdict: cvxpy's answer is inaccurate (status {exact.status!r}, kkt {exact.kkt:.1e}; "
            f"the fit's is {solution.kkt:.1e})."
        )
    elif abs(gap) <= objective_tol:
        ok = False
        message = (
            "The objectives agree but the coefficients do not: the optimum is flat or not unique. Lower tol, or "
            "add a little ridge."
        )
    else:
        ok, message = False, "The fit disagrees with cvxpy."
    return Check(ok, apart, gap, exact.status, message)
