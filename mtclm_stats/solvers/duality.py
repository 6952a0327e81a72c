"""A lower bound on the optimum, which gives any point its duality gap. See docs/internals/algorithms.md.

The loss f is convex and never negative. So for any point z and any s from 0 to 1,

    f(x) + penalty(x)  ≥  s (f(z) + ∇f(z)ᵀ(x − z)) + penalty(x),

and the least value of the right side follows from the penalty's proximal map. A poor z only makes the bound loose.
"""

from __future__ import annotations

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core.active_set import ActiveSet
from mtclm_stats.core.likelihood import Likelihood
from mtclm_stats.core.penalty import PenaltyTerms
from mtclm_stats.core.problem import Problem
from mtclm_stats.exceptions import DataError
from mtclm_stats.kernels.arrays import RIDGE
from mtclm_stats.solvers.options import SolverOptions
from mtclm_stats.solvers.solver import Solver

_TIGHT = SolverOptions("admm", tol=1e-11, maxiter=1000)
_STATIONARY = 1e-8  # A gradient that counts as 0 where no penalty acts. The error is its square over the curvature.
_ROUNDING = 1e-15
_SCALES = np.append(1.0, 1.0 - np.geomspace(1e-13, 1.0, 40))


def _least_value(terms: PenaltyTerms, slope: Floats) -> float:
    """Of slopeᵀx + penalty(x). The slope is 0 in the directions that no penalty reaches."""
    ridge = terms.table[RIDGE]
    x = terms.prox(-slope, 1e-9 * ridge[ridge > 0].min() if ridge.any() else 1.0)
    if np.abs(terms.prox(-slope)[ridge == 0]).max() > _ROUNDING:  # Only a ridge can stop a fall that has begun.
        return -np.inf
    x[ridge == 0] = 0.0
    return float(slope @ x + terms.value(x))


def lower_bound(problem: Problem, terms: PenaltyTerms, near: Floats) -> float:
    """No parameters have a lower objective. It is NaN under separation, and for collinear unpenalised columns."""
    solver = Solver(problem, _TIGHT)
    try:
        found = solver.solve(terms, solver.admissible(terms, near))
    except DataError:  # More unpenalised columns than rows.
        return np.nan
    if found.diverging or found.aliased:  # Along a nearly flat direction, the objective can still fall far.
        return np.nan
    loss, gradient = Likelihood(problem).at(found.params)
    free = ActiveSet.unpenalised(terms)
    left = free.reduce(gradient[free.index]) / np.bincount(free.variables)
    if np.abs(left).max() > _STATIONARY:
        return 0.0
    slope = gradient.copy()
    slope[free.index] -= left[free.variables]
    intercept = loss - slope @ found.params
    return max(s * intercept + _least_value(terms, s * slope) for s in _SCALES.tolist())
