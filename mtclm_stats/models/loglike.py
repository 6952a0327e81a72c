"""The log-likelihood and its derivatives, in the user's units and order."""

from __future__ import annotations

from typing import Any

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core.likelihood import Likelihood, hessian
from mtclm_stats.exceptions import DataError
from mtclm_stats.fitted.support import require_support
from mtclm_stats.limits import MAX_CELLS
from mtclm_stats.models.arguments import read_params
from mtclm_stats.models.prepared import Prepared


def _evaluate(prepared: Prepared, params: Any) -> tuple[Likelihood, float, Floats]:
    require_support("loglike, score or hessian", prepared.description, "A likelihood at given params")
    likelihood = Likelihood(prepared.problem, summed=True)
    loss, gradient = likelihood.at(prepared.problem.rescale(*read_params(params, prepared.description, "params")))
    return likelihood, loss, gradient


def _differentiate(prepared: Prepared, params: Any) -> tuple[Likelihood, Floats]:
    likelihood, loss, gradient = _evaluate(prepared, params)
    if not np.isfinite(loss):
        raise ValueError("The likelihood is zero at these params: each task's thresholds must increase.")
    return likelihood, gradient


def _to_user_units(prepared: Prepared, derivative: Floats) -> Floats:
    """Carry the last axis of a derivative from the scaled parameters to the user's."""
    problem = prepared.problem
    converted = derivative.copy()
    in_slopes, in_thresholds = problem.layout.unpack(converted)
    in_slopes *= problem.scaled.scale[:, None]
    in_slopes -= problem.scaled.center[:, None] * (in_thresholds @ problem.structure.threshold_loadings.T)[..., None, :]
    return converted[..., prepared.description.order]


def loglike_at(prepared: Prepared, params: Any) -> float:
    _, loss, _ = _evaluate(prepared, params)
    return -loss


def score_at(prepared: Prepared, params: Any) -> Floats:
    _, gradient = _differentiate(prepared, params)
    return -_to_user_units(prepared, gradient)


def hessian_at(prepared: Prepared, params: Any) -> Floats:
    if (n_params := prepared.description.exists.size) ** 2 > MAX_CELLS:
        raise DataError(
            f"The Hessian of {n_params:,} slopes exceeds the limit of {MAX_CELLS:,} cells. Use fewer columns."
        )
    likelihood, _ = _differentiate(prepared, params)
    return -_to_user_units(prepared, _to_user_units(prepared, hessian(likelihood, likelihood.all_entries)).T)
