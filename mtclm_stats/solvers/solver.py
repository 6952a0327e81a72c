"""Runs any solver, guarding the unpenalised directions against collinearity and separation."""

from __future__ import annotations

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.active_set import ActiveSet
from mtclm_stats.core.identifiability import aliased_entries, divergence, require_enough_rows
from mtclm_stats.core.large_scaled import BYTES_PER_HELD_CELL
from mtclm_stats.core.likelihood import Likelihood
from mtclm_stats.core.memory import announce_memory
from mtclm_stats.core.penalty import PenaltyTerms
from mtclm_stats.core.problem import Problem, Solution
from mtclm_stats.kernels.arrays import GROUP, L1, RIDGE
from mtclm_stats.solvers.admm import solve_by_admm
from mtclm_stats.solvers.admm_paper import solve_as_in_paper
from mtclm_stats.solvers.newton import Newton
from mtclm_stats.solvers.options import SolverOptions


def hold_at_zero(terms: PenaltyTerms, entries: Ints | tuple[int, ...]) -> PenaltyTerms:
    if not len(entries):
        return terms
    pinned = np.zeros(terms.groups.size, dtype=bool)
    pinned[list(entries)] = True
    return terms.constrain(pinned)


def announce_dense_solution(problem: Problem, n_columns: int, method: str) -> None:
    """Before a fit of a large design holds so many columns, because nothing lets it leave them out."""
    cause, cure = "Without an l1 or group penalty", "l1 or group on all of them"
    if method in ("cvxpy", "admm_paper"):
        cause, cure = f"With {method}", "another method, and l1 or group"
    what = f"{cause}, the fit needs {n_columns:,} columns of {problem.rows.size:,} rows in memory,"
    remedy = f"With {cure}, it holds only those that it selects."
    announce_memory(BYTES_PER_HELD_CELL * problem.rows.size * n_columns, what, remedy)


class Solver:
    """Solves one problem for any number of penalties."""

    def __init__(self, problem: Problem, options: SolverOptions) -> None:
        self.problem, self.options = problem, options
        self._newton: Newton | None = None
        self._n_announced = 0
        # Collinearity and separation depend on which directions are unpenalised, not on the strengths.
        self._aliased: dict[bytes, Ints] = {}
        self._diverging: dict[bytes, Ints] = {}

    def penalises_all(self, terms: PenaltyTerms) -> bool:
        """Whether the thresholds are the only unpenalised directions."""
        problem = self.problem
        if any(np.count_nonzero(terms.table[row] > 0) == problem.layout.n_slopes for row in (L1, GROUP, RIDGE)):
            return True
        return ActiveSet.unpenalised(terms).size == problem.structure.n_thresholds

    def is_identified(self, terms: PenaltyTerms) -> bool:
        """Whether the unpenalised directions are known to be neither collinear nor separated."""
        active = ActiveSet.unpenalised(terms)
        key = active.index.tobytes() + active.variables.tobytes()
        return key in self._diverging and not (self._aliased[key].size or self._diverging[key].size)

    def solve(self, terms: PenaltyTerms, start: Floats | None = None, ratio: float = 0.0) -> Solution:
        """`start` must meet the constraints in `terms`. See `Newton.solve` for `ratio`."""
        problem = self.problem
        start = problem.null_params() if start is None else start
        if self.penalises_all(terms):
            return self._run(terms, start, ratio)
        active = ActiveSet.unpenalised(terms)
        key = active.index.tobytes() + active.variables.tobytes()
        if key not in self._aliased:
            require_enough_rows(problem, active)
            self._hold_dense_columns(terms)
            self._aliased[key] = aliased_entries(problem, active)
        aliased = self._aliased[key]
        if aliased.size:
            terms = hold_at_zero(terms, aliased)
            active = ActiveSet.unpenalised(terms)
            if start[aliased].any():
                start = self.admissible(terms, start)
        solution = self._run(terms, start, ratio)
        curvature = None
        if key not in self._diverging and active.index.size > problem.structure.n_thresholds and solution.kkt < 1e-5:
            self._diverging[key], curvature = divergence(problem, active, solution.params)
        diverging = tuple(self._diverging[key].tolist()) if key in self._diverging else ()
        # A loose tolerance must not vouch for estimates that were too far off to test for separation.
        if key not in self._diverging and solution.converged and solution.kkt >= 1e-5:
            diverging = Solver(problem, SolverOptions("newton")).solve(terms, solution.params).diverging
        return solution._replace(
            converged=solution.converged and not diverging,
            aliased=tuple(aliased.tolist()),
            diverging=diverging,
            hessian=curvature,
        )

    def gradient(self, params: Floats) -> Floats:
        """The loss's, at a solution."""
        return Likelihood(self.problem).at(params)[1]

    def admissible(self, terms: PenaltyTerms, start: Floats) -> Floats:
        """A start that meets the constraints, drawn towards the null fit until it is no worse than that.

        Far from the optimum the loss is almost linear and second-order steps are useless; by convexity this
        removes such starts at the cost of a few evaluations.
        """
        likelihood = Likelihood(self.problem)
        null = self.problem.null_params()
        ceiling = likelihood.at(null)[0] * (1 + 1e-12)
        x = terms.feasible(start)
        for _ in range(8):
            if likelihood.at(x)[0] + terms.value(x) <= ceiling:
                return x
            x = (x + null) / 2
        return null

    def _hold_dense_columns(self, terms: PenaltyTerms) -> None:
        """Of a large design: read the columns that cannot stay at zero in one go, or refuse before reading any."""
        problem = self.problem
        if not problem.sample.x.is_large:
            return
        if self.options.method in ("cvxpy", "admm_paper"):
            terms = problem.terms()
        dense = np.flatnonzero(problem.layout.coef(terms.table[L1] + terms.table[GROUP] == 0).any(axis=1))
        stays_sparse = problem.sample.x.is_sparse and self.options.method == "newton" and terms.shrinks
        if dense.size > self._n_announced and not stays_sparse:
            announce_dense_solution(problem, dense.size, self.options.method)
            self._n_announced = dense.size
            problem.scaled.on_working_set(problem.layout.entries(dense, 0), dense.size)

    def _run(self, terms: PenaltyTerms, start: Floats, ratio: float) -> Solution:
        self._hold_dense_columns(terms)
        if self.options.method == "newton":
            self._newton = self._newton or Newton(self.problem, self.options)
            return self._newton.solve(terms, start, ratio)
        if self.options.method == "admm":
            return solve_by_admm(self.problem, terms, start, self.options)
        if self.options.method == "admm_paper":
            return solve_as_in_paper(self.problem, terms, self.options)
        from mtclm_stats.solvers.cvxpy_solver import solve_by_cvxpy

        return solve_by_cvxpy(self.problem, terms, start, self.options)
