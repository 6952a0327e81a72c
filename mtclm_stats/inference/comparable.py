"""Whether fits to several imputations estimate the same parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mtclm_stats.design.factors import Factor
from mtclm_stats.exceptions import InferenceError, listing
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.inference.distribution import require_covariance

_FIX_TRANSFORM = (
    "Write its constants into the formula, the same for every imputation: bs(x, knots=[...], lower_bound=..., "
    "upper_bound=...) or cr(x, knots=[...], lower_bound=..., upper_bound=...) without constraints=; I((x - 50) / 10) "
    "for center, standardize or a mean; I(x ** 2) for poly; pd.cut with fixed bins for quantiles."
)


def _same(first: Any, second: Any) -> bool:
    """For the constants of a formula and what its transforms learnt. Functions are not compared."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(_same(first[key], second[key]) for key in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    if hasattr(first, "matrix") and hasattr(second, "matrix"):  # A contrast.
        return _same(first.matrix, second.matrix)
    one, other = np.asarray(first), np.asarray(second)
    if one.shape != other.shape:
        return False
    if one.dtype.kind in "fiu" and other.dtype.kind in "fiu":
        size = np.abs(one[np.isfinite(one)]).max(initial=0.0)
        return bool(np.allclose(one, other, rtol=0, atol=1e-12 * size, equal_nan=True))
    return one.dtype.kind == "O" or bool(np.array_equal(one, other))


def _same_meaning(i: int, first: Fitted, other: Fitted) -> bool:
    mine, theirs = first.description.design.factors[i].source, other.description.design.factors[i].source
    if isinstance(mine, str) or isinstance(theirs, str):
        return mine == theirs
    if mine.rowwise and theirs.rowwise:
        return _same(mine.states, theirs.states) and _same(mine.scope, theirs.scope)
    # It reads the other rows, so its meaning holds only if none of its values was imputed.
    if first.source is None or other.source is None:
        return False
    return _same(first.source.training.factor_values(i), other.source.training.factor_values(i))


def _level_fault(mine: Factor, theirs: Factor) -> str:
    return (
        f"{mine.name} has the levels {listing(mine.levels or ())} in one and {listing(theirs.levels or ())} in the "
        "other. Give all imputations the same levels in the same order, with C(x, levels=[...]), and merge rare ones."
    )


def _column_fault(first: Fitted, other: Fitted) -> str:
    mine, theirs = first.description.design, other.description.design
    if [own.name for own in mine.factors] == [own.name for own in theirs.factors]:
        for i, (factor, counterpart) in enumerate(zip(mine.factors, theirs.factors)):
            if not _same_meaning(i, first, other):
                return f"the columns of {factor.name} differ in meaning, as they follow each data set. {_FIX_TRANSFORM}"
            if factor.levels != counterpart.levels:
                return _level_fault(factor, counterpart)
        if first.description.param_names.equals(other.description.param_names):
            same_coding = all(_same(term.parts, own.parts) for term, own in zip(mine.terms, theirs.terms))
            if same_coding and mine.offset_names == theirs.offset_names:
                return ""
    names = first.description.param_names.symmetric_difference(other.description.param_names)
    what = f"only one has {listing(names)}" if len(names) else "their offsets, contrasts or order of terms differ"
    return f"{what}. Fit the same formula to every imputation."


def _fault(first: Fitted, other: Fitted) -> str:
    mine, theirs = first.description, other.description
    outcomes = [(own.outcome.name, own.outcome.labels, own.outcome.observed.tolist()) for own in (mine, theirs)]
    if outcomes[0] != outcomes[1] or mine.structure != theirs.structure:
        return "they differ in their outcome, its observed levels, their tasks or their link. Fit one model to all."
    if fault := _column_fault(first, other):
        return fault
    one, another = require_covariance(first), require_covariance(other)
    # A subgroup may have rows in more or fewer clusters.
    same_size = mine.setup.n_rows == theirs.setup.n_rows and not (mine.setup.n_excluded or theirs.setup.n_excluded)
    for name, values in (
        ("weight_type", (mine.setup.weight_type, theirs.setup.weight_type)),
        ("cov_type", (one.kind, another.kind)),
        ("use of clusters", (mine.setup.clustered, theirs.setup.clustered)),
        ("use of strata", (mine.setup.stratified, theirs.setup.stratified)),
        ("number of clusters", (one.task_clusters[:1], another.task_clusters[:1]) if same_size else ((), ())),
        ("lonely_psu", (mine.setup.lonely_psu, theirs.setup.lonely_psu)),
        ("prevalence", (mine.setup.prevalence, theirs.setup.prevalence)),
    ):
        if values[0] != values[1]:
            return f"they differ in their {name} ({listing(values)}). Fit all with the same options."
    if not (np.array_equal(one.index, another.index) and np.array_equal(first.estimates.tied, other.estimates.tied)):
        return "they hold different coefficients at zero or equal. Choose the variables once, and fit those to all."
    return ""


def require_comparable(fits: list[Fitted]) -> None:
    for number, fit in enumerate(fits):
        if fit.estimates.penalised:
            raise InferenceError(
                f"Fit {number} is penalised, and has no standard errors to pool. Choose the variables once, and "
                "fit() those to every imputation."
            )
        if require_covariance(fit, f"Pooling fit {number}").n_imputations:
            raise InferenceError(f"Fit {number} is pooled already. Pool the fits to all imputations at once.")
    for number, fit in enumerate(fits[1:], start=1):
        if fault := _fault(fits[0], fit):
            raise InferenceError(f"Fits 0 and {number} cannot be pooled: {fault}")
