"""The objective as a conic programme. It shares no likelihood or proximal code with the other solvers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from mtclm_stats._typing import Floats
from mtclm_stats.core.penalty import BARRIER, PenaltyTerms
from mtclm_stats.core.problem import Problem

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


def margin_expressions(problem: Problem, params: Any) -> tuple[Callable[[int, slice], Any], list[Any]]:
    """The margins of some rows at one threshold, and the constraints that define them."""
    structure, constraints = problem.structure, []
    linear = {}
    for q, (start, stop) in enumerate(problem.spans.tolist()):
        if start < stop:
            # A variable for the linear predictor keeps each dense row of the design to one constraint.
            linear[q] = cp.Variable(stop - start)
            slopes = sum(params[s : problem.n_slopes : structure.width] for s in np.flatnonzero(structure.loadings[q]))
            fitted = problem.xt.T[start:stop] @ slopes if problem.n_slopes else 0
            offset = problem.offsets[q, start:stop] if len(problem.offsets) else 0
            constraints.append(linear[q] == fitted + offset)

    def margin(k: int, rows: slice) -> Any:
        q = structure.cuts[k].predictor
        first = problem.spans[q].start
        return params[problem.n_slopes + k] - linear[q][rows.start - first : rows.stop - first]

    return margin, constraints


def _logit_loss(problem: Problem, params: Any) -> tuple[Any, list[Any]]:
    structure, total = problem.structure, 0
    margin, constraints = margin_expressions(problem, params)
    for k, cut in enumerate(structure.cuts):
        low, middle, high = problem.bounds[[cut.low, cut.middle, cut.high]]
        below, above = slice(low, middle), slice(middle, high)
        weight = problem.task_scales[cut.task] * problem.weights
        total += weight[below] @ cp.logistic(-margin(k, below)) + weight[above] @ cp.logistic(margin(k, above))
        if cut.follows and cut.predictor == structure.cuts[k - 1].predictor:
            at = problem.n_slopes + k
            total -= weight[below].sum() * cp.log(1 - cp.exp(params[at - 1] - params[at]))
        elif cut.follows:
            total -= weight[below] @ cp.log(1 - cp.exp(margin(k - 1, below) - margin(k, below)))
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
    _, starts, sizes = np.unique(terms.units, return_index=True, return_counts=True)
    for size in np.unique(sizes[group[starts] > 0]):
        at = starts[(sizes == size) & (group[starts] > 0)]
        total += group[at] @ cp.norm(cp.vstack([params[at + i] for i in range(size)]), 2, axis=0)
    return total


def minimise(loss: Callable[[Any], tuple[Any, list[Any]]], terms: PenaltyTerms, max_iter: int) -> ConicAnswer:
    """Minimise a loss, with its constraints, plus the penalty, at the tightest tolerance that Clarabel certifies."""
    # Entries held at zero get no variable, and entries held equal share one.
    variable = np.arange(terms.units.size)
    for entry in np.flatnonzero(terms.tied):
        variable[entry] = variable[terms.parents[entry]]
    live = ~np.isin(variable, variable[terms.pinned])
    _, columns = np.unique(variable[live], return_inverse=True)
    spread = sparse.csr_array((np.ones(columns.size), (np.flatnonzero(live), columns)), (live.size, columns.max() + 1))
    free = cp.Variable(spread.shape[1])
    params = spread @ free
    smooth, constraints = loss(params)
    programme = _QuietProgramme(cp.Minimize(smooth + _penalty(terms, params)), constraints)
    answer = ConicAnswer(None, np.nan, "solver_error", 0)
    for tolerance, fraction, equilibrate in _ATTEMPTS:
        settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        settings |= {"max_iter": max_iter, "max_step_fraction": fraction, "equilibrate_enable": equilibrate}
        try:
            with np.errstate(all="ignore"):
                programme.solve(cp.CLARABEL, warm_start=False, **settings)
        except cp.SolverError:
            continue
        values = None if free.value is None else spread @ free.value
        if values is not None or answer.params is None:
            objective = np.nan if values is None else float(programme.value)
            answer = ConicAnswer(values, objective, programme.status, programme.solution.attr["num_iters"])
        if programme.status in (cp.OPTIMAL, cp.USER_LIMIT):
            break
    return answer


def solve_conic(problem: Problem, terms: PenaltyTerms, max_iter: int) -> ConicAnswer:
    """The exact programme, which only the logit has."""
    return minimise(partial(_logit_loss, problem), terms, max_iter)
