"""The loss in cvxpy: exactly for the logit, and as a quadratic model for the links that have no conic form.

A point is the optimum exactly when it also minimises the loss's quadratic model there, plus the penalty. The
model's derivatives come from `scipy.stats`, so it shares no likelihood code with the solvers.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import stats

from mtclm_stats._typing import Floats
from mtclm_stats.families.base import ConicMargins, SortedTask
from mtclm_stats.families.cumulative.loss import cuts_of, row_runs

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
        curvature = ratio[side] * (ratio[side] - ratio.get(-side, 0.0) - side * _score(distribution, margin))
        total -= (side * weights * ratio[side]) @ change
        total += cp.sum_squares(cp.multiply(np.sqrt(weights * np.maximum(curvature, 0.0) / 2), change))
    if len(sides) == 2:
        total += cp.sum_squares(cp.multiply(np.sqrt(weights * ratio[-1] * ratio[1] / 2), sides[1][1] - sides[-1][1]))
    return total


def quadratic_model(task: SortedTask, weights: Floats, margins: ConicMargins, point: Floats) -> Any:
    total = 0
    for lower, upper, rows in row_runs(cuts_of(task)):
        sides = {
            side: (point[rows, k], margins.at(k, rows) - point[rows, k])
            for side, k in ((-1, lower), (1, upper))
            if k is not None
        }
        with np.errstate(all="ignore"):  # At the infinite margins.
            total += _group_model(_DISTRIBUTIONS[task.family.link], weights[rows], sides)
    return total


def exact_logit_loss(task: SortedTask, weights: Floats, margins: ConicMargins) -> Any:
    total = 0
    for k, cut in enumerate(cuts_of(task)):
        below, above = slice(cut.low, cut.middle), slice(cut.middle, cut.high)
        total += weights[below] @ cp.logistic(-margins.at(k, below))
        total += weights[above] @ cp.logistic(margins.at(k, above))
        if cut.follows and cut.predictor == task.predictors[k - 1]:
            total -= weights[below].sum() * cp.log(1 - cp.exp(margins.thresholds[k - 1] - margins.thresholds[k]))
        elif cut.follows:
            total -= weights[below] @ cp.log(1 - cp.exp(margins.at(k - 1, below) - margins.at(k, below)))
    return total
