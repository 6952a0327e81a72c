"""Pooling the fits to several imputations, and checking that they estimate the same parameters."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.exceptions import DataWarning, InferenceError, listing, warn
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.estimates import Covariance
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.point_fit import PointFit, PooledFit
from mtclm_stats.fitted.support import require_support
from mtclm_stats.fitted.uncertainty import between_imputations
from mtclm_stats.formula.factors import Factor
from mtclm_stats.inference.smooth_tests import pooled_smooth_tests

_FIX_TRANSFORM = (
    "For a curve, use cr(x, df=3, constraints='center'), and pool the fits before you save them. Otherwise write "
    "the constants into the formula: bs(x, knots=[...], lower_bound=..., upper_bound=...); I((x - 50) / 10) for "
    "center, standardize or a mean; I(x ** 2) for poly; pd.cut with fixed bins for quantiles."
)
NO_VARIATION = (
    "All fits have the same estimates, so the errors hold no uncertainty about missing values. If values "
    "were imputed, use an imputer that draws them at random, with a new draw for each data set."
)


def same_constants(first: Any, second: Any) -> bool:
    """For the constants of a formula and what its transforms learnt. Functions are not compared."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(same_constants(first[key], second[key]) for key in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(same_constants, first, second))
    if hasattr(first, "matrix") and hasattr(second, "matrix"):  # A contrast.
        return same_constants(first.matrix, second.matrix)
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
        return same_constants(mine.states, theirs.states) and same_constants(mine.scope, theirs.scope)
    # It reads the other rows, so its meaning holds only if none of its values was imputed.
    if first.source is None or other.source is None:
        return False
    return same_constants(first.source.training.factor_values(i), other.source.training.factor_values(i))


def _level_fault(mine: Factor, theirs: Factor) -> str:
    return (
        f"{mine.name} has the levels {listing(mine.levels or ())} in one and {listing(theirs.levels or ())} in the "
        "other. Give all imputations the same levels in the same order, with C(x, levels=[...]), and merge rare ones."
    )


def _column_fault(first: Fitted, other: Fitted) -> str:
    mine, theirs = first.description.design, other.description.design
    if [factor.name for factor in mine.factors] == [factor.name for factor in theirs.factors]:
        for i, (factor, counterpart) in enumerate(zip(mine.factors, theirs.factors)):
            if not _same_meaning(i, first, other):
                return f"the columns of {factor.name} differ in meaning, as they follow each data set. {_FIX_TRANSFORM}"
            if factor.levels != counterpart.levels:
                return _level_fault(factor, counterpart)
        if first.description.param_names.equals(other.description.param_names):
            same_coding = all(same_constants(term.parts, twin.parts) for term, twin in zip(mine.terms, theirs.terms))
            if same_coding and mine.offset_names == theirs.offset_names:
                return ""
    names = first.description.param_names.symmetric_difference(other.description.param_names)
    what = f"only one has {listing(names)}" if len(names) else "their offsets, contrasts or order of terms differ"
    return f"{what}. Fit the same formula to every imputation."


def model_fault(first: Fitted, other: Fitted) -> str:
    """Why two fits of any kind are not of one model, if they are not."""
    mine, theirs = first.description, other.description
    outcomes = [
        (description.outcome.name, description.outcome.labels, description.outcome.observed.tolist())
        for description in (mine, theirs)
    ]
    if outcomes[0] != outcomes[1] or mine.structure != theirs.structure:
        return "they differ in their outcome, its observed levels, their tasks or their link. Fit one model to all."
    options = {name: (getattr(mine.setup, name), getattr(theirs.setup, name)) for name in ("weight_type", "prevalence")}
    my_intercepts, their_intercepts = (
        replace(setup.random, n_clusters=()) if setup.random else None for setup in (mine.setup, theirs.setup)
    )
    if my_intercepts != their_intercepts:
        return "they differ in their random intercepts. Fit one model to all, with the same correlated=."
    return _column_fault(first, other) or option_fault(options)


def option_fault(options: Mapping[str, tuple[Any, Any]]) -> str:
    for name, values in options.items():
        if values[0] != values[1]:
            return f"they differ in their {name} ({listing(values)}). Fit all with the same options."
    return ""


def _covariance_fault(first: PointFit, other: PointFit) -> str:
    mine, theirs = first.description.setup, other.description.setup
    one, another = first.require_covariance(), other.require_covariance()
    # A subgroup may have rows in more or fewer clusters.
    same_size = mine.n_rows == theirs.n_rows and not (mine.n_excluded or theirs.n_excluded)
    options = {
        "firth": (first.is_firth, other.is_firth),
        "cov_type": (one.kind, another.kind),
        "use of clusters": (mine.clustered, theirs.clustered),
        "use of strata": (mine.stratified, theirs.stratified),
        "number of clusters": (one.task_clusters[:1], another.task_clusters[:1]) if same_size else ((), ()),
        "lonely_psu": (mine.lonely_psu, theirs.lonely_psu),
    }
    if fault := option_fault(options):
        return fault
    if not (np.array_equal(one.index, another.index) and np.array_equal(first.estimates.tied, other.estimates.tied)):
        return "they hold different coefficients at zero or equal. Choose the variables once, and fit those to all."
    return ""


def require_poolable(fits: list[PointFit]) -> None:
    for number, fit in enumerate(fits):
        require_support("pool", fit, f"Pooling fit {number}")
        if fit.require_covariance(f"Pooling fit {number}").n_imputations:
            raise InferenceError(f"Fit {number} is pooled already. Pool the fits to all imputations at once.")


def require_comparable(fits: list[PointFit]) -> None:
    require_poolable(fits)
    for number, fit in enumerate(fits[1:], start=1):
        if fault := model_fault(fits[0], fit) or _covariance_fault(fits[0], fit):
            raise InferenceError(f"Fits 0 and {number} cannot be pooled: {fault}")


def _mean(values: Sequence[Any]) -> Any:
    """Exact where all values are equal."""
    return values[0] + np.mean(np.asarray(values) - values[0], axis=0)


def pooled_description(descriptions: list[Description]) -> Description:
    first = descriptions[0]
    center = _mean([member.center for member in descriptions])
    scale = _mean([member.scale for member in descriptions])
    lowest = np.min([member.center - center + member.scale * member.lowest for member in descriptions], axis=0)
    highest = np.max([member.center - center + member.scale * member.highest for member in descriptions], axis=0)
    outcome = replace(
        first.outcome,
        counts=tuple(_mean([member.outcome.counts for member in descriptions]).tolist()),
        n_unstaged=float(_mean([member.outcome.n_unstaged for member in descriptions])),
    )
    n_rows, n_excluded = np.mean([(member.setup.n_rows, member.setup.n_excluded) for member in descriptions], axis=0)
    ranges = np.array([member.offset_ranges for member in descriptions]).reshape(len(descriptions), -1, 2)
    return replace(
        first,
        outcome=outcome,
        setup=replace(first.setup, n_rows=round(n_rows), n_excluded=round(n_excluded)),
        center=center,
        scale=scale,
        lowest=lowest / scale,
        highest=highest / scale,
        offset_ranges=np.column_stack([ranges[:, :, 0].min(axis=0), ranges[:, :, 1].max(axis=0)]).tolist(),
    )


def _recentred(fit: PointFit, center: Floats) -> tuple[Floats, Floats]:
    """The estimated parameters and their covariance, with thresholds for columns that are centred at `center`."""
    covariance = fit.require_covariance()
    estimates = fit.estimates
    change = fit.estimated.uncentring(fit.description.center - center)
    params = fit.description.layout.pack(estimates.coef, estimates.centred_thresholds, estimates.dispersion)[
        covariance.index
    ]
    return change @ params, change @ covariance.matrix @ change.T


def _covariance(fits: list[PointFit], params: Floats, matrices: Floats) -> Covariance:
    covariances = [fit.require_covariance() for fit in fits]
    within = matrices.mean(axis=0)
    between = between_imputations(params, covariances=True)
    within, between = (within + within.T) / 2, (between + between.T) / 2
    known = np.all([member.matrix.diagonal() > 0 for member in covariances], axis=0)
    known[fits[0].estimated.extra] = True  # One at its boundary has no variance within that imputation.
    # A file of format 1 does not hold its degrees of freedom.
    task_df = np.min([member.task_df for member in covariances if member.task_df] or [[]], axis=0)
    return replace(
        covariances[0],
        matrix=(within + between) * np.outer(known, known),
        between=between * np.outer(known, known),
        n_imputations=len(covariances),
        use_t=True,
        task_df=task_df.tolist(),
        task_clusters=list(map(min, zip(*(member.task_clusters for member in covariances)))),
    )


def _with_correlations(fits: list[PointFit]) -> list[PointFit]:
    """Beside a variance of 0 a correlation has no value, so there it takes the mean of the other imputations'."""
    dispersions = np.array([fit.dispersion for fit in fits])
    known = dispersions[:, :2].all(axis=1)
    if known.all() or not known.any():
        return fits
    dispersions[~known, 2:] = dispersions[known, 2:].mean(axis=0)
    return [replace(fit, estimates=replace(fit.estimates, dispersion=row)) for fit, row in zip(fits, dispersions)]


def pool_fits(fits: list[PointFit]) -> PooledFit:
    require_comparable(fits)
    fits = _with_correlations(fits)
    description = pooled_description([fit.description for fit in fits])
    each = [fit.estimates for fit in fits]
    params, matrices = (np.array(part) for part in zip(*(_recentred(fit, description.center) for fit in fits)))
    covariance = _covariance(fits, params, matrices)
    counts = Counter(note for member in each for note in member.notes)
    notes = [note if n == len(fits) else f"In {n} of the {len(fits)} imputations: {note}" for note, n in counts.items()]
    if len(sizes := {fit.description.setup.n_rows for fit in fits}) > 1:
        notes.append(
            f"The fits use from {min(sizes):,} to {max(sizes):,} rows, as in a subgroup that an imputed column "
            "defines. The counts shown are their means."
        )
    if np.allclose(params, params[0], rtol=1e-9, atol=0):
        notes.append(NO_VARIATION)
        warn(notes[-1], DataWarning)
    estimates = replace(
        each[0],
        coef=_mean([member.coef for member in each]),
        centred_thresholds=_mean(list(params))[fits[0].estimated.thresholds],
        dispersion=_mean([member.dispersion for member in each]),
        objective=float(np.mean([member.objective for member in each])),
        llf=float(np.mean([member.llf for member in each])),
        llnull=float(np.mean([member.llnull for member in each])),
        kkt=max(member.kkt for member in each),
        converged=all(member.converged for member in each),
        history={},
        smooths=pooled_smooth_tests([member.smooths for member in each]),
        covariance=covariance,
        n_crossing=max(member.n_crossing for member in each),
        selection="refit" if any(fit.is_refit for fit in fits) else "",
        notes=notes,
    )
    source = fits[0].source if all(fit.source is not None for fit in fits) else None
    return PooledFit(description, estimates, source, tuple(fits))


def missing_information(fitted: PointFit) -> pd.Series:
    """Rubin's fraction of missing information, which allows for the finite number of imputations."""
    positions, gradients = fitted.parameter_gradients()
    share = fitted.require_covariance().missing_shares(gradients)
    fractions = np.full(fitted.description.order.size, np.nan)
    fractions[positions] = share + (1 - share) * 2 / (fitted.degrees_of_freedom(gradients) + 3)
    return pd.Series(fractions, fitted.description.param_names.view())
