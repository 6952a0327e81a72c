"""The log-likelihood and its derivatives, in the user's units and order."""

from __future__ import annotations

from typing import Any

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core import curvature
from mtclm_stats.core.likelihood import Likelihood
from mtclm_stats.exceptions import DataError
from mtclm_stats.limits import MAX_CELLS
from mtclm_stats.models.arguments import read_params
from mtclm_stats.models.prepared import Prepared


def _evaluate(prepared: Prepared, params: Any) -> tuple[Likelihood, float, Floats]:
    likelihood = Likelihood(prepared.problem, summed=True)
    loss, gradient = likelihood.at(prepared.problem.rescale(*read_params(params, prepared.description, "params")))
    return likelihood, loss, gradient


def _differentiate(prepared: Prepared, params: Any) -> tuple[Likelihood, Floats]:
    likelihood, loss, gradient = _evaluate(prepared, params)
    if not np.isfinite(loss):
        raise ValueError("The likelihood is zero at these params: each task's thresholds must increase.")
    return likelihood, gradient


def _to_user_units(prepared: Prepared, derivative: Floats) -> Floats:
    """Carry the first axis of a derivative from the scaled parameters to the user's."""
    problem = prepared.problem
    in_slopes, in_thresholds = derivative[: problem.n_slopes], derivative[problem.n_slopes :]
    by_cut = problem.structure.cut_loadings @ in_thresholds
    slopes = (in_slopes.reshape(problem.scale.size, *by_cut.shape).T * problem.scale).T
    slopes -= np.multiply.outer(problem.center, by_cut)
    return np.concatenate([slopes.reshape(in_slopes.shape), in_thresholds])[prepared.description.order]


def loglike(prepared: Prepared, params: Any) -> float:
    _, loss, _ = _evaluate(prepared, params)
    return -loss


def score(prepared: Prepared, params: Any) -> Floats:
    _, gradient = _differentiate(prepared, params)
    return -_to_user_units(prepared, gradient)


def hessian(prepared: Prepared, params: Any) -> Floats:
    if (n_params := prepared.description.exists.size) ** 2 > MAX_CELLS:
        raise DataError(
            f"The Hessian of {n_params:,} slopes exceeds the limit of {MAX_CELLS:,} cells. Use fewer columns."
        )
    likelihood, _ = _differentiate(prepared, params)
    return -_to_user_units(prepared, _to_user_units(prepared, curvature.hessian(likelihood, likelihood.everything)).T)
