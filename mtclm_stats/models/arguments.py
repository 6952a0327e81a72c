"""Reading the options of a model and of a fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.problem import Problem
from mtclm_stats.design.matrix import Design
from mtclm_stats.exceptions import listing, require_number, require_option
from mtclm_stats.results.base import ResultsBase
from mtclm_stats.results.records import Description
from mtclm_stats.tuning.fitting import CONCAVITY, Stages, reciprocal

STAGE_OPTIONS = ("l1_weights", "adaptive", "concave", "concavity", "relax")


def refuse_unknown(given: Mapping[str, Any], allowed: tuple[str, ...]) -> None:
    if unknown := [name for name in given if name not in allowed]:
        raise ValueError(f"Unknown option {listing(unknown)}; the options are {listing(allowed, 30)}.")


def penalty_layout(
    design: Design, unpenalized: list[str], weights: Mapping[str, float], group_by: str
) -> tuple[Floats, Ints]:
    """Each design column's penalty factor and group."""
    require_option("group_by", group_by, ("column", "term"))
    factors = np.ones(len(design.names))
    for name, weight in weights.items():
        factors[design.locate(name, "penalty_weights")] = weight
    for name in unpenalized:
        factors[design.locate(name, "unpenalized")] = 0.0
    if group_by == "column":
        return factors, np.arange(factors.size)
    mixed = design.term_of[1:][(np.diff(design.term_of) == 0) & (np.diff(factors) != 0)]
    if mixed.size:
        raise ValueError(
            f"With group_by='term', the columns of {design.terms[mixed[0]].name!r} share one penalty; name the "
            "whole term in unpenalized and penalty_weights."
        )
    return factors, design.term_of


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


def read_stages(given: Mapping[str, Any], description: Description, problem: Problem) -> Stages:
    weights, adaptive, concave, concavity, relax = (given.get(name) for name in STAGE_OPTIONS)
    if weights is not None:
        weights = _per_coefficient(weights, description, "l1_weights")
        if (weights < 0).any():
            raise ValueError("l1_weights must not be negative; use 0 for no penalty and inf to exclude.")
    if adaptive is not None and not isinstance(adaptive, bool):
        if isinstance(adaptive, ResultsBase):
            own = adaptive._description
            adaptive = pd.DataFrame(adaptive._estimates.coef, own.design.index, own.slot_names)
        size = _per_coefficient(adaptive, description, "adaptive") * (problem.scale * problem.penalty_unit)[:, None]
        factors = np.where(problem.sample.factors[:, None] > 0, reciprocal(size), 1.0)
        weights, adaptive = (
            factors
            if weights is None
            else np.multiply(weights, factors, out=np.zeros_like(factors), where=weights > 0),
            False,
        )
    require_option("concave", concave, (None, *CONCAVITY))
    if concave is None and concavity is not None:
        raise ValueError("concavity goes with concave='mcp' or 'scad'.")
    if concave is not None:
        concavity = require_number(
            "concavity", CONCAVITY[concave] if concavity is None else concavity, 1.0 + (concave == "scad")
        )
    if relax is not None:
        relax = require_number("relax", relax, 0.0, 1.0, closed=True) if relax != 1 or relax is True else None
    return Stages(weights, bool(adaptive), concave, concavity or 0.0, relax)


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
    return description.structure.split(values[np.argsort(description.order)])
