"""The objective as a conic programme. It shares no likelihood or proximal code with the other solvers."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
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


def _loss(problem: Problem, params: Any) -> tuple[Any, list[Any]]:
    structure, total, constraints = problem.structure, 0, []
    level = np.repeat(np.arange(structure.n_levels), np.diff(problem.bounds))
    first_cut = 0
    for edges, scale in zip(structure.tasks, problem.task_scales):
        n_cuts = len(edges) - 2
        rows = np.flatnonzero((level >= edges[0]) & (level < edges[-1]))
        own, weight = np.searchsorted(edges, level[rows], side="right") - 1, scale * problem.weights[rows]
        margin, linear = [], {}
        for k in range(first_cut, first_cut + n_cuts):
            q = structure.cuts[k].predictor
            near = np.ones(rows.size, dtype=bool) if structure.parallel else (own == k) | (own == k + 1)
            if q not in linear:
                # A variable for the linear predictor keeps each dense row of the design to one constraint.
                linear[q] = cp.Variable(rows.size)
                slots = np.flatnonzero(structure.loadings[q])
                slopes = sum(params[t : problem.n_slopes : structure.width] for t in slots)
                fitted = problem.xt.T[rows[near]] @ slopes if problem.n_slopes else 0
                constraints.append(linear[q][near] == fitted)
                if not near.all():
                    constraints.append(linear[q][~near] == 0)
            margin.append(params[problem.n_slopes + k] - linear[q])
        for k in range(n_cuts):
            below, above = own == k, own == k + 1
            total += weight[below] @ cp.logistic(-margin[k][below]) + weight[above] @ cp.logistic(margin[k][above])
            if k > 0 and structure.parallel:
                at = problem.n_slopes + first_cut + k
                total -= weight[below].sum() * cp.log(1 - cp.exp(params[at - 1] - params[at]))
            elif k > 0:
                total -= weight[below] @ cp.log(1 - cp.exp(margin[k - 1][below] - margin[k][below]))
        first_cut += n_cuts
    return total, constraints


def _penalty(terms: PenaltyTerms, params: Any) -> Any:
    l1, fused, ridge, group = np.where(terms.table >= BARRIER, 0.0, terms.table)
    total = 0
    if (at := np.flatnonzero(l1)).size:
        total += l1[at] @ cp.abs(params[at])
    if (at := np.flatnonzero(fused)).size:
        total += fused[at] @ cp.abs(params[at] - params[at + 1])
    if (at := np.flatnonzero(ridge)).size:
        total += cp.sum_squares(cp.multiply(np.sqrt(ridge[at] / 2), params[at]))
    _, starts, sizes = np.unique(terms.units, return_index=True, return_counts=True)
    for size in np.unique(sizes[group[starts] > 0]):
        at = starts[(sizes == size) & (group[starts] > 0)]
        total += group[at] @ cp.norm(cp.vstack([params[at + i] for i in range(size)]), 2, axis=0)
    return total


def solve_conic(problem: Problem, terms: PenaltyTerms, max_iter: int) -> ConicAnswer:
    """Solve with Clarabel, at the tightest tolerance that it certifies."""
    # Entries held at zero get no variable, and entries held equal share one.
    follows = np.roll(terms.tied, 1)
    variable = np.cumsum(~follows) - 1
    live = ~np.isin(variable, variable[terms.pinned])
    _, columns = np.unique(variable[live], return_inverse=True)
    spread = sparse.csr_array(
        (np.ones(columns.size), (np.flatnonzero(live), columns)), (problem.size, columns.max() + 1)
    )
    free = cp.Variable(spread.shape[1])
    params = spread @ free
    loss, constraints = _loss(problem, params)
    programme = cp.Problem(cp.Minimize(loss + _penalty(terms, params)), constraints)
    answer = ConicAnswer(None, np.nan, "solver_error", 0)
    for tolerance, fraction, equilibrate in _ATTEMPTS:
        settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # The status carries the same news.
            try:
                programme.solve(
                    cp.CLARABEL,
                    warm_start=False,
                    max_iter=max_iter,
                    max_step_fraction=fraction,
                    equilibrate_enable=equilibrate,
                    **settings,
                )
            except cp.SolverError:
                continue
        values = None if free.value is None else spread @ free.value
        if values is not None or answer.params is None:
            objective = np.nan if values is None else float(programme.value)
            answer = ConicAnswer(values, objective, programme.status, programme.solver_stats.num_iters)
        if programme.status in (cp.OPTIMAL, cp.USER_LIMIT):
            break
    return answer
