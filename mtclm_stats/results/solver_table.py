"""All solvers on one problem, side by side."""

from __future__ import annotations

import time
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.core.problem import Problem, Solution
from mtclm_stats.exceptions import SolverError
from mtclm_stats.results.check import cvxpy_answer, distance
from mtclm_stats.solvers.duality import lower_bound
from mtclm_stats.solvers.options import SolverOptions
from mtclm_stats.solvers.stages import StagedSolver, Stages

_COLUMNS = ["objective", "kkt", "max_coef_diff", "iterations", "seconds", "converged", "status", "duality_gap"]


@documented
class SolverTable(pd.DataFrame):
    """A DataFrame with a row per solver, as `compare_solvers` returns it.

    Its ``attrs`` hold each solver's ``history``, and a ``lower_bound`` on the optimal objective.
    """

    @property
    def _constructor(self) -> Any:
        return SolverTable

    def plot_convergence(self, ax: Any = None, *, x: str = "seconds", y: str = "objective") -> Any:
        """Draw every solver's progress in one figure. cvxpy reports only its last point.

        Parameters
        ----------
        %(ax)s
        x : {"seconds", "iteration"}
            What to measure the progress in.
        y : {"objective", "kkt"}
            The objective's distance from the lower bound, or the violation of the optimality conditions.

        Returns
        -------
        %(Axes/returned)s
        """
        from mtclm_stats.plotting.path_plots import plot_solvers

        if "history" not in self.attrs:
            raise ValueError("A table that was joined from several has no histories. Plot each of those.")
        histories = {name: history for name, history in self.attrs["history"].items() if name in self.index}
        return plot_solvers(histories, self.attrs["lower_bound"], ax, x=x, y=y)


def _status(solution: Solution) -> str:
    if solution.status:
        return solution.status
    if solution.diverging:
        return "separated"
    return "optimal" if solution.converged else "stopped"


def _solve(problem: Problem, penalty: Strengths, options: SolverOptions) -> Solution:
    return StagedSolver(problem, options, Stages()).fit(penalty).solution


def race_solvers(problem: Problem, penalty: Strengths, methods: Sequence[str], tol: float) -> SolverTable:
    terms = problem.terms(penalty)
    import_module("mtclm_stats.solvers.cvxpy_solver")  # Importing and compiling are not the solvers' time.
    first = _solve(problem, penalty, SolverOptions("admm", tol))
    bound = lower_bound(problem, terms, first.params)
    rows: dict[str, dict[str, Any]] = {}
    solutions: dict[str, Solution] = {}
    for method in methods:
        if method != "cvxpy":
            _solve(problem, penalty, SolverOptions(method, tol, maxiter=2))
        started = time.perf_counter()
        try:
            if method == "cvxpy" and not problem.structure.is_conic:
                solutions[method] = solution = cvxpy_answer(problem, terms, first.params)
            else:
                solutions[method] = solution = _solve(problem, penalty, SolverOptions(method, tol))
        except SolverError:
            rows[method] = {"converged": False, "status": "solver_error"}
            continue
        rows[method] = solution._asdict() | {"seconds": time.perf_counter() - started, "status": _status(solution)}
    exact = solutions.get("cvxpy")
    for method, solution in solutions.items():
        rows[method]["max_coef_diff"] = np.nan if exact is None else distance(problem, solution.params, exact.params)
        rows[method]["duality_gap"] = np.maximum(solution.objective - bound, 0.0)
    table = SolverTable(list(rows.values()), pd.Index(list(rows), name="solver"), _COLUMNS)
    table.attrs = {"history": {method: found.history for method, found in solutions.items()}, "lower_bound": bound}
    return table
