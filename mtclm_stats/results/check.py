"""The verdict of another solver on one fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core.penalty import PenaltyTerms
from mtclm_stats.core.problem import Problem, Solution
from mtclm_stats.exceptions import SolverError, require_number
from mtclm_stats.fitted.estimates import GIVEN
from mtclm_stats.solvers.options import SolverOptions
from mtclm_stats.solvers.solver import Solver


def distance(problem: Problem, first: Floats, second: Floats) -> float:
    """Between total slopes, which are unique even where a partial model's split of them is not."""
    coef, thresholds = problem.layout.unpack(first - second)
    return float(max(np.abs(coef @ problem.structure.loadings.T).max(initial=0.0), np.abs(thresholds).max()))


def cvxpy_answer(problem: Problem, terms: PenaltyTerms, point: Floats) -> Solution:
    if problem.structure.is_conic:
        return Solver(problem, SolverOptions("cvxpy")).solve(terms)
    from mtclm_stats.solvers.cvxpy_solver import step_from

    return step_from(problem, terms, point, SolverOptions("cvxpy"))


def _admm_answer(problem: Problem, terms: PenaltyTerms) -> Solution:
    solution = Solver(problem, SolverOptions("admm")).solve(terms)
    return solution._replace(status="optimal" if solution.converged else "stopped")


@dataclass(frozen=True)
class Check:
    """The verdict of the exact cvxpy formulation on a fit; or of ADMM, on a fit by cvxpy.

    Attributes
    ----------
    ok : bool or None
        Whether the two agree. None if there is no verdict, because the other solver failed or was inaccurate.
    max_coef_diff : float
        The largest difference in a slope or threshold, on standardised columns.
    objective_gap : float
        The fit's objective minus the other solver's.
    status : str
        The other solver's own status.
    message : str
        The verdict in words.
    """

    ok: bool | None
    max_coef_diff: float
    objective_gap: float
    status: str
    message: str

    def __bool__(self) -> bool:
        return bool(self.ok)

    def __repr__(self) -> str:
        return f"<Check: {self.message} The parameters differ by at most {self.max_coef_diff:.0e}.>"


def check_solution(
    problem: Problem, terms: PenaltyTerms, solution: Solution, coef_tol: float, objective_tol: float
) -> Check:
    require_number("coef_tol", coef_tol, 0.0)
    require_number("objective_tol", objective_tol, 0.0)
    is_given = solution.method == GIVEN
    if solution.diverging or (is_given and Solver(problem, SolverOptions("newton")).solve(terms).diverging):
        return Check(False, np.nan, np.nan, "not run", "The data are separated, so there is no optimum to check.")
    other = "ADMM" if solution.method == "cvxpy" else "cvxpy"
    try:
        exact = cvxpy_answer(problem, terms, solution.params) if other == "cvxpy" else _admm_answer(problem, terms)
    except SolverError as error:
        return Check(None, np.nan, np.nan, "solver_error", f"No verdict. {error}")
    apart = distance(problem, solution.params, exact.params)
    gap = float(solution.objective - exact.objective)
    ok: bool | None
    if apart <= coef_tol and abs(gap) <= objective_tol:
        ok = True
        message = f"The fit agrees with {other}."
        if exact.status != "optimal":
            message = f"The fit agrees with {other}, whose status is {exact.status!r}."
    elif exact.status != "optimal" or (exact.kkt > max(solution.kkt, 1e-7) and gap <= objective_tol):
        ok = None
        message = (
            f"No verdict: {other}'s answer is inaccurate (status {exact.status!r}, kkt {exact.kkt:.1e}; "
            f"the fit's is {solution.kkt:.1e})."
        )
    elif is_given:
        ok, message = False, f"The parameters lie up to {apart:.1e} from cvxpy's optimum, on standardised columns."
    elif abs(gap) <= objective_tol:
        ok = False
        message = (
            "The objectives agree but the coefficients do not: the optimum is flat or not unique. Lower tol, or "
            "add a little ridge."
        )
    else:
        ok, message = False, f"The fit disagrees with {other}."
    if not problem.structure.is_conic:
        message += f" For the {problem.structure.link} link, cvxpy solves the quadratic model at the fit."
    return Check(ok, apart, gap, exact.status, message)
