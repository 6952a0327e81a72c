"""Reading the options of a model and of a fit."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from mtclm_stats._typing import Floats
from mtclm_stats.core.problem import Problem
from mtclm_stats.exceptions import listing, require_number, require_option
from mtclm_stats.fitted.description import Description
from mtclm_stats.results.results import Results
from mtclm_stats.solvers.fitter import CONCAVITY, Stages, reciprocal

STAGE_OPTIONS = ("l1_weights", "adaptive", "concave", "concavity", "relax")


def refuse_unknown(given: Mapping[str, Any], allowed: tuple[str, ...]) -> None:
    if unknown := [name for name in given if name not in allowed]:
        raise ValueError(f"Unknown option {listing(unknown)}; the options are {listing(allowed, 30)}.")


def refuse_keywords(unknown: Mapping[str, Any], function: Callable[..., Any]) -> None:
    """Refuse the keywords that `function` caught in its ``**unknown``, listing those that it takes."""
    if unknown:
        parameters = inspect.signature(function).parameters.values()
        refuse_unknown(unknown, tuple(own.name for own in parameters if own.default is not own.empty))


def caller_namespace(eval_env: Any) -> Mapping[str, Any]:
    """The names that a formula may use besides columns; a depth counts from the caller of `from_formula`."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if not isinstance(eval_env, int | patsy.EvalEnvironment):
        raise ValueError(f"eval_env={eval_env!r} is not allowed; give a stack depth, a dict or an EvalEnvironment.")
    return patsy.EvalEnvironment.capture(eval_env, reference=2).namespace


def _per_coefficient(values: Any, description: Description, option: str) -> Floats:
    names, slots = description.design.names, description.slot_names
    if isinstance(values, pd.DataFrame):
        absent = [name for name in names if name not in values.index] + [s for s in slots if s not in values.columns]
        if absent:
            raise ValueError(f"{option} must be laid out like res.coef, but lacks {listing(absent)}.")
        values = values.loc[names, slots]
    array = np.array(values, dtype=float)
    if array.shape != (len(names), len(slots)) or np.isnan(array).any():
        raise ValueError(f"{option} must have a number for each of {len(names)} columns by {listing(slots)}.")
    return array


def _adaptive_factors(first: Any, description: Description, problem: Problem) -> Floats:
    """The L1 weights that a first fit, or its coefficients, imply."""
    if isinstance(first, Results):
        own = first._fitted.description
        first = pd.DataFrame(first._fitted.estimates.coef, own.design.index, own.slot_names)
    elif hasattr(first, "_fitted"):
        raise ValueError("adaptive takes the results of a single fit. For a posterior or pooled results, give .coef.")
    size = _per_coefficient(first, description, "adaptive") * (problem.scale * problem.penalty_unit)[:, None]
    return np.where(problem.sample.factors[:, None] > 0, reciprocal(size), 1.0)


def read_stages(given: Mapping[str, Any], description: Description, problem: Problem) -> Stages:
    weights, adaptive, concave, concavity, relax = (given.get(name) for name in STAGE_OPTIONS)
    if weights is not None:
        weights = _per_coefficient(weights, description, "l1_weights")
        if (weights < 0).any():
            raise ValueError("l1_weights must not be negative; use 0 for no penalty and inf to exclude.")
    if adaptive is not None and not isinstance(adaptive, bool):
        factors = _adaptive_factors(adaptive, description, problem)
        if weights is not None:
            factors = np.multiply(weights, factors, out=np.zeros_like(factors), where=weights > 0)
        weights, adaptive = factors, False
    require_option("concave", concave, (None, *CONCAVITY))
    if concave is None and concavity is not None:
        raise ValueError("concavity goes with concave='mcp' or 'scad'.")
    if concave is not None:
        least = 2.0 if concave == "scad" else 1.0
        concavity = require_number("concavity", CONCAVITY[concave] if concavity is None else concavity, least)
    if relax == 1 and relax is not True:  # The fit itself.
        relax = None
    if relax is not None:
        relax = require_number("relax", relax, 0.0, 1.0, closed=True)
    return Stages(l1_weights=weights, adaptive=bool(adaptive), concave=concave, concavity=concavity or 0.0, relax=relax)


def read_params(params: Any, description: Description, option: str) -> tuple[Floats, Floats]:
    """A vector in the order of `params`, as coefficients and thresholds. A Series is matched by name."""
    names = description.param_names
    if isinstance(params, pd.Series) and not isinstance(params.index, pd.RangeIndex):
        if absent := [name for name in names if name not in params.index]:
            raise ValueError(f"{option} lacks {listing(absent)}.")
        params = params if params.index.equals(names) else params[names]
    values = np.asarray(params, dtype=float)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise ValueError(f"{option} must be {len(names)} finite numbers, in the order {listing(names, 4)}.")
    inner = np.zeros(description.exists.size + description.structure.n_cuts)
    inner[description.order] = values
    return description.structure.unpack(inner)
