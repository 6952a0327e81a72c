"""The cvxpy check for links that have no exact conic form.

A point is the optimum exactly when it also minimises the loss's quadratic model there, plus the penalty. The
model's derivatives come from `scipy.stats`, so it shares no likelihood code with the solvers.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import stats

from mtclm_stats._typing import Floats
from mtclm_stats.core.penalty import PenaltyTerms
from mtclm_stats.core.problem import Problem
from mtclm_stats.solvers.conic import ConicAnswer, margin_expressions, minimise

_DISTRIBUTIONS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l, "loglog": stats.gumbel_r}
_STEP = 1e-5


def _log_mass(distribution: Any, lower: Floats, upper: Floats) -> Floats:
    """log(F(upper) − F(lower)), from whichever tail is smaller."""
    left = lower < -upper
    large = np.where(left, distribution.logcdf(upper), distribution.logsf(lower))
    small = np.where(left, distribution.logcdf(lower), distribution.logsf(upper))
    return large + np.log(-np.expm1(small - large))


def _score(distribution: Any, margin: Floats) -> Floats:
    """The derivative of the log density."""
    return (distribution.logpdf(margin + _STEP) - distribution.logpdf(margin - _STEP)) / (2 * _STEP)


def _group_model(distribution: Any, weights: Floats, sides: dict[int, tuple[Floats, Any]]) -> Any:
    """The model for one group's rows. `sides` maps −1 (below) and 1 (above) to a margin's value and its change."""
    lower, upper = (sides[side][0] if side in sides else np.full(weights.size, side * np.inf) for side in (-1, 1))
    log_mass = _log_mass(distribution, lower, upper)
    ratio = {side: np.exp(distribution.logpdf(margin) - log_mass) for side, (margin, _) in sides.items()}
    total = -weights @ log_mass
    for side, (margin, change) in sides.items():
        own = ratio[side] * (ratio[side] - ratio.get(-side, 0.0) - side * _score(distribution, margin))
        total -= (side * weights * ratio[side]) @ change
        total += cp.sum_squares(cp.multiply(np.sqrt(weights * np.maximum(own, 0.0) / 2), change))
    if len(sides) == 2:
        total += cp.sum_squares(cp.multiply(np.sqrt(weights * ratio[-1] * ratio[1] / 2), sides[1][1] - sides[-1][1]))
    return total


def solve_local(problem: Problem, terms: PenaltyTerms, point: Floats, max_iter: int) -> ConicAnswer:
    """Minimise the quadratic model at `point`, plus the penalty."""
    distribution, at_point = _DISTRIBUTIONS[problem.structure.link], problem.margins(point)

    def model(params: Any) -> tuple[Any, list[Any]]:
        margin, constraints = margin_expressions(problem, params)
        total = 0
        for split in problem.structure.splits:
            for g in range(len(split.bounds) - 1):
                rows = slice(problem.bounds[split.bounds[g]], problem.bounds[split.bounds[g + 1]])
                beside = {-1: split.cuts.start + g - 1, 1: split.cuts.start + g}
                sides = {
                    side: (at_point[rows, k], margin(k, rows) - at_point[rows, k])
                    for side, k in beside.items()
                    if split.cuts.start <= k < split.cuts.stop
                }
                with np.errstate(all="ignore"):  # At the infinite margins.
                    total += _group_model(distribution, problem.task_scales[split.task] * problem.weights[rows], sides)
        return total, constraints

    return minimise(model, terms, max_iter)
