"""The objective as a conic programme. It shares no likelihood or proximal code with the other solvers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from mtclm_stats._typing import Floats
from mtclm_stats.core.penalty import PenaltyTerms
from mtclm_stats.core.problem import Problem
from mtclm_stats.families.base import ConicMargins, SortedTask
from mtclm_stats.kernels.arrays import BARRIER

# Clarabel sometimes stalls just short of a tight tolerance, and a shorter step usually gets it there.
# Each attempt is a tolerance, a step fraction, and whether to rescale the already scaled programme.
_ATTEMPTS = (
    (1e-11, 0.85, False),
    (1e-11, 0.7, True),
    (1e-10, 0.5, False),
    (1e-9, 0.6, True),
    (1e-8, 0.5, False),
)


@dataclass(frozen=True)
class ConicAnswer:
    """cvxpy's own report. `params` is None if it found no solution."""

    params: Floats | None
    objective: float
    status: str
    iterations: int


class _QuietProgramme(cp.Problem):
    """Does not warn of an inaccurate answer: the status carries the same news."""

    def unpack_results(self, solution: Any, chain: Any, inverse_data: Any) -> None:
        solution = chain.invert(solution, inverse_data)
        if solution.status in cp.settings.ERROR:
            raise cp.SolverError(solution.status)
        self.unpack(solution)


def _loss(problem: Problem, params: Any, point: Floats | None) -> tuple[Any, list[Any]]:
    """The loss, or its quadratic model at the parameters `point`; and the constraints that define its terms."""
    layout = problem.layout
    constraints = []
    linear = {}
    for q, (start, stop) in enumerate(problem.reach.spans.tolist()):
        if start < stop:
            # A variable for the linear predictor keeps each dense row of the design to one constraint.
            linear[q] = cp.Variable(stop - start)
            slopes = sum(params[layout.slot_entries(s)] for s in np.flatnonzero(problem.structure.loadings[q]).tolist())
            fitted = problem.scaled.columns(slice(None), slice(start, stop)).T @ slopes if layout.n_slopes else 0
            offset = problem.offsets[q, start:stop] if len(problem.offsets) else 0
            constraints.append(linear[q] == fitted + offset)
    thresholds = params[layout.thresholds]

    def margin(task: SortedTask, k: int, rows: slice) -> Any:
        q = task.predictors[k]
        first = problem.reach.spans[q].start
        return thresholds[task.thresholds.start + k] - linear[q][rows.start - first : rows.stop - first]

    total = 0
    for task in problem.sorted_tasks:
        at_point = None if point is None else problem.margins(point)[:, task.thresholds]
        margins = ConicMargins(partial(margin, task), thresholds[task.thresholds], at_point)
        total += task.family.conic_loss(task, task.scale * problem.weights, margins)
    return total, constraints


def _penalty(terms: PenaltyTerms, params: Any) -> Any:
    l1, fused, ridge, group = np.where(terms.table >= BARRIER, 0.0, terms.table)
    total = 0
    if (at := np.flatnonzero(l1)).size:
        total += l1[at] @ cp.abs(params[at])
    if (at := np.flatnonzero(fused)).size:
        total += fused[at] @ cp.abs(params[at] - params[terms.parents[at]])
    if (at := np.flatnonzero(ridge)).size:
        total += cp.sum_squares(cp.multiply(np.sqrt(ridge[at] / 2), params[at]))
    _, starts, sizes = np.unique(terms.groups, return_index=True, return_counts=True)
    for size in np.unique(sizes[group[starts] > 0]):
        at = starts[(sizes == size) & (group[starts] > 0)]
        total += group[at] @ cp.norm(cp.vstack([params[at + i] for i in range(size)]), 2, axis=0)
    return total


def conic_programme(problem: Problem, terms: PenaltyTerms, point: Floats | None = None) -> tuple[Any, list[Any], Any]:
    """The objective, the constraints and the scaled parameters. With `point`, the loss is its quadratic model there."""
    # Entries held at zero get no variable, and entries held equal share one.
    variable = np.arange(terms.groups.size)
    for entry in np.flatnonzero(terms.tied):
        variable[entry] = variable[terms.parents[entry]]
    live = ~np.isin(variable, variable[terms.pinned])
    _, columns = np.unique(variable[live], return_inverse=True)
    spread = sparse.csr_array((np.ones(columns.size), (np.flatnonzero(live), columns)), (live.size, columns.max() + 1))
    params = spread @ cp.Variable(spread.shape[1])
    smooth, constraints = _loss(problem, params, point)
    return cp.Minimize(smooth + _penalty(terms, params)), constraints, params


def solve_conic(problem: Problem, terms: PenaltyTerms, max_iter: int, point: Floats | None = None) -> ConicAnswer:
    """Solve `conic_programme` as tightly as Clarabel certifies."""
    objective, constraints, params = conic_programme(problem, terms, point)
    programme = _QuietProgramme(objective, constraints)
    answer = ConicAnswer(None, np.nan, "solver_error", 0)
    for tolerance, fraction, equilibrate in _ATTEMPTS:
        settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        settings |= {"max_iter": max_iter, "max_step_fraction": fraction, "equilibrate_enable": equilibrate}
        try:
            with np.errstate(all="ignore"):
                programme.solve(cp.CLARABEL, warm_start=False, **settings)
        except cp.SolverError:
            continue
        values = params.value
        if values is not None or answer.params is None:
            value = np.nan if values is None else float(programme.value)
            answer = ConicAnswer(values, value, programme.status, programme.solution.attr["num_iters"])
        if programme.status in (cp.OPTIMAL, cp.USER_LIMIT):
            break
    return answer
