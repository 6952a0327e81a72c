"""Each curve's smoothness by marginal likelihood.

A curve's coefficients in one slot are normal a priori, which is a ridge penalty. Under Laplace's approximation, the
likeliest precision is its effective degrees of freedom over its sum of squares. Iterating that is the update of Fellner
and Schall (Wood and Fasiolo 2017).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.active_set import ActiveSet, cholesky, solve_with
from mtclm_stats.core.penalty import PenaltyTerms, Strengths
from mtclm_stats.core.problem import Problem
from mtclm_stats.kernels.arrays import RIDGE
from mtclm_stats.solvers.marginal import solver_of
from mtclm_stats.solvers.options import PATH_TOL, SolverOptions
from mtclm_stats.solvers.solver import hold_at_zero
from mtclm_stats.solvers.stages import Optimum
from mtclm_stats.solvers.surface import observed_information

_START = 30.0  # The precision of a coefficient, per standard deviation of its column.
_ROUGHEST = 0.01
_STRAIGHT = 1e-3  # A curve with fewer degrees of freedom is shrunk no further.
_SETTLED = 2e-3  # The largest change in a curve's degrees of freedom.
_INNER_STEPS = 6
_MOST_STEPS = 100


def _update(
    information: Floats, params: Floats, precisions: Floats, curves: Ints, weight_effects: Floats
) -> tuple[Floats, float]:
    """A few updates on a quadratic model, and how far they moved a curve's degrees of freedom.

    `curves` numbers the curve of each parameter from 1, and has 0 for the unpenalised. Sampling weights make
    the rows say `weight_effects` times less than their information claims.
    """
    score = information @ params + precisions * params
    edf = []
    for _ in range(_INNER_STEPS):
        covariance = solve_with(cholesky(information + np.diag(precisions)), np.eye(params.size))
        edf.append(np.bincount(curves, 1.0 - precisions * covariance.diagonal()).clip(min=0.0))
        squares = np.bincount(curves, (covariance @ score) ** 2)
        wanted = weight_effects * (edf[-1] / (squares + 1e-300))[curves]
        highest = precisions * np.where(edf[-1][curves] > _STRAIGHT, 10.0, 1.0)
        precisions = np.where(curves > 0, np.minimum(wanted, highest).clip(min=_ROUGHEST), 0.0)
    return precisions, float(np.abs(edf[-1] - edf[0]).max())


def _independent_parts(problem: Problem, active: ActiveSet) -> list[Ints]:
    """The positions of each task's variables, unless random intercepts join the tasks."""
    tasks = problem.layout.tasks[active.index] * (problem.random is None)
    return [np.flatnonzero(tasks == task) for task in np.unique(tasks)]


@dataclass(frozen=True)
class SmoothProcedure:
    """The procedure of maximum likelihood with a ridge on each of `curves`, which hold design columns."""

    curves: tuple[Ints, ...]
    options: SolverOptions

    def __call__(self, problem: Problem) -> Optimum:
        """`problem` must be pooled."""
        layout, base = problem.layout, problem.terms()
        numbers = np.zeros(layout.size, dtype=np.int64)
        for k, (columns, slot) in enumerate(product(self.curves, range(problem.structure.width)), start=1):
            numbers[layout.entries(columns, slot)] = k

        def with_ridge(precisions: Floats) -> PenaltyTerms:
            table = base.table.copy()
            table[RIDGE] = precisions / problem.nobs
            return replace(base, table=table)

        precisions = np.where(numbers > 0, _START, 0.0)
        solver = solver_of(problem, SolverOptions("newton", PATH_TOL, advance=self.options.advance))
        params = None
        notes: tuple[str, ...] = ("The smoothness had not quite settled; the curves are those of its last update.",)
        for _ in range(_MOST_STEPS):
            solution = solver.solve(with_ridge(precisions), params)
            params = solution.params
            active = ActiveSet.at(params, hold_at_zero(base, solution.aliased))
            information = observed_information(problem, solution, active)
            moves = []
            for at in _independent_parts(problem, active):
                entries, block = active.index[at], information[np.ix_(at, at)]
                precisions[entries], moved = _update(
                    block, params[entries], precisions[entries], numbers[entries], problem.weight_effects[entries]
                )
                moves.append(moved)
            if max(moves) < _SETTLED:
                notes = ()
                break
        terms = with_ridge(precisions)
        solution = solver_of(problem, self.options).solve(terms, params)
        return Optimum(Strengths.none(len(problem.structure.tasks)), solution, False, terms, notes)
