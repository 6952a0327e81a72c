"""Comparing solutions with cvxpy's: the verdict on one fit, and all solvers side by side."""

from __future__ import annotations

import time
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core.penalty import PenaltyTerms
from mtclm_stats.core.problem import Problem, Solution
from mtclm_stats.exceptions import SolverError, require_number
from mtclm_stats.solvers.options import METHODS, SolverOptions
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


def _status(solution: Solution) -> str:
    if solution.status:
        return solution.status
    if solution.diverging:
        return "separated"
    return "optimal" if solution.converged else "stopped"


def race_solvers(problem: Problem, terms: PenaltyTerms, tol: float) -> dict[str, dict[str, Any]]:
    """Each solver's solution as a dict, with its `seconds`, `status` and `max_coef_diff` from cvxpy's."""
    rows: dict[str, dict[str, Any]] = {}
    params: dict[str, Floats] = {}
    import_module("mtclm_stats.solvers.cvxpy_solver")  # Importing and compiling are not the solvers' time.
    for method in METHODS:
        if method != "cvxpy":
            Solver(problem, SolverOptions(method, tol, maxiter=2)).solve(terms)
        started = time.perf_counter()
        try:
            if method == "cvxpy" and not problem.structure.is_conic:
                solution = cvxpy_answer(problem, terms, params["admm"])
            else:
                solution = Solver(problem, SolverOptions(method, tol)).solve(terms)
        except SolverError:
            rows[method] = {"converged": False, "status": "solver_error"}
            continue
        rows[method] = solution._asdict() | {"seconds": time.perf_counter() - started, "status": _status(solution)}
        params[method] = solution.params
    for method, answer in params.items():
        rows[method]["max_coef_diff"] = distance(problem, answer, params["cvxpy"]) if "cvxpy" in params else np.nan
    return rows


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
        The verdict in words.
    """

    ok: bool | None
    max_coef_diff: float
    objective_gap: float
    status: str
    message: str

    def __bool__(self) -> bool:
        return bool(self.ok)


def check_solution(
    problem: Problem, terms: PenaltyTerms, solution: Solution, coef_tol: float, objective_tol: float
) -> Check:
    require_number("coef_tol", coef_tol, 0.0)
    require_number("objective_tol", objective_tol, 0.0)
    if solution.diverging:
        return Check(False, np.nan, np.nan, "not run", "The data are separated, so there is no optimum to check.")
    try:
        exact = cvxpy_answer(problem, terms, solution.params)
    except SolverError as error:
        return Check(None, np.nan, np.nan, "solver_error", f"No verdict. {error}")
    apart = distance(problem, solution.params, exact.params)
    gap = float(solution.objective - exact.objective)
    ok: bool | None
    if apart <= coef_tol and abs(gap) <= objective_tol:
        ok = True
        message = "The fit agrees with cvxpy."
        if exact.status != "optimal":
            message = f"The fit agrees with cvxpy, whose status is {exact.status!r}."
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
    if not problem.structure.is_conic:
        message += f" For the {problem.structure.link} link, cvxpy solves the quadratic model at the fit."
    return Check(ok, apart, gap, exact.status, message)
