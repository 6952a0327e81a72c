"""Giving the fits to all imputations the natural splines of the first.

The knots and the centring of cr() and s() follow each data set, and so would their coefficients' meaning. Unlike bs(),
they are defined beyond their outer knots, so the first data set's basis serves the others, which are fitted again.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import patsy

from mtclm_stats.design.design import Design
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.posterior_fit import PosteriorFit
from mtclm_stats.formula.factors import Factor
from mtclm_stats.formula.language import smooth
from mtclm_stats.formula.language.transforms import is_stateful
from mtclm_stats.inference.assembly import fit_again
from mtclm_stats.inference.pooling import same_constants

KNOTS_NOTE = "The fit was made again with the first one's spline knots."


def _needs_knots_of(factor: Factor, first: Factor) -> bool:
    """Whether two factors are the same cr() or s() term, and have learnt different things."""
    mine, theirs = factor.source, first.source
    if isinstance(mine, str) or isinstance(theirs, str) or not (mine.rowwise and mine.code == theirs.code):
        return False
    transforms = [value for value in mine.scope.values() if is_stateful(value)]
    is_natural = bool(transforms) and all(transform in (patsy.cr, smooth.s) for transform in transforms)
    return (
        is_natural
        and factor.width == first.width
        and same_constants(mine.scope, theirs.scope)
        and not same_constants(mine.states, theirs.states)
    )


def _model_with_knots(fitted: Fitted, first: Design) -> Any:
    """The fit's model with the first's splines; None if it needs none, or cannot be built again."""
    design = fitted.description.design
    if fitted.source is None or len(design.factors) != len(first.factors):
        return None
    borrowed = list(map(_needs_knots_of, design.factors, first.factors))
    if not any(borrowed) or not all(factor.rowwise for factor in design.factors):
        return None
    factors = [theirs if borrows else mine for mine, theirs, borrows in zip(design.factors, first.factors, borrowed)]
    return fitted.source.model._with_design(replace(design, factors=factors))


def fit_with_knots(fitted: PointFit, first: Design) -> PointFit:
    model = _model_with_knots(fitted, first)
    return fitted if model is None else fit_again(fitted, model, (KNOTS_NOTE,))


def posterior_with_knots(posterior: PosteriorFit, first: Design) -> PosteriorFit:
    model = _model_with_knots(posterior, first)
    if model is None or posterior.source is None:
        return posterior
    found: PosteriorFit = posterior.source.recipe(model)._fitted
    return replace(found, findings=replace(found.findings, notes=[*found.findings.notes, KNOTS_NOTE]))
