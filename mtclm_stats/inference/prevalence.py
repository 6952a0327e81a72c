"""Moving a fit from a case-control sample's share of disease to a population's.

Sampling on disease multiplies everybody's odds of it by one factor. Under the logit link that changes the threshold
between the healthy and the diseased, and nothing else (Prentice and Pyke 1979).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mtclm_stats.exceptions import InferenceError, collect_warnings, require_number
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.estimates import Covariance
from mtclm_stats.fitted.point_fit import PointFit, PooledFit
from mtclm_stats.fitted.posterior_fit import PooledPosteriorFit, PosteriorFit
from mtclm_stats.fitted.support import REWEIGHT, require_support
from mtclm_stats.inference.pooling import pool_fits
from mtclm_stats.inference.posterior_pooling import pool_posteriors


def sample_sizes(description: Description) -> tuple[float, float]:
    """The weight of the healthy and of the diseased in the fit."""
    outcome, n_healthy = description.outcome, description.n_healthy
    return sum(outcome.counts[:n_healthy]), sum(outcome.counts[n_healthy:]) + outcome.n_unstaged


def threshold_shift(description: Description) -> float:
    """How far those thresholds stand from where the sample put them."""
    prevalence = description.setup.prevalence
    if prevalence is None:
        return 0.0
    healthy, diseased = sample_sizes(description)
    return float(np.log(diseased / healthy) - np.log(prevalence) + np.log1p(-prevalence))


def at_prevalence(description: Description, prevalence: float) -> tuple[Description, float]:
    """The description at another prevalence, and what to add to those thresholds."""
    prevalence = require_number("prevalence", prevalence, 0.0, 1.0)
    structure = description.structure
    require_support("with_prevalence", description)
    if not all(sample_sizes(description)):
        raise InferenceError("with_prevalence needs a fit to both healthy and diseased rows.")
    if not structure.n_screening_thresholds:
        raise InferenceError(
            "with_prevalence needs a task that only parts the healthy from the diseased: in an ordered model of "
            f"more groups, sampling cases changes the slopes too. Use MtCLM, or {REWEIGHT}."
        )
    moved = replace(description, setup=replace(description.setup, prevalence=prevalence))
    return moved, threshold_shift(moved) - threshold_shift(description)


def _with_known_share(covariance: Covariance, description: Description) -> Covariance:
    """The threshold's variance holds 1/cases + 1/controls for the sample's share, which a stated one replaces."""
    first = description.layout.subset(covariance.index).thresholds.start
    moved = slice(first, first + description.structure.n_screening_thresholds)
    matrix = covariance.matrix.copy()
    left = matrix[moved, moved] - sum(1 / size for size in sample_sizes(description))
    # Without predictors nothing is left, but for rounding.
    matrix[moved, moved] = left if left[0, 0] > 1e-6 * matrix[first, first] else 0.0
    return replace(covariance, matrix=matrix)


def with_prevalence(fitted: PointFit, prevalence: float) -> PointFit:
    if isinstance(fitted, PooledFit):  # Each imputation may have its own share of cases.
        with collect_warnings():  # Pooling them gave the same ones.
            return pool_fits([with_prevalence(member, prevalence) for member in fitted.imputations])
    require_support("with_prevalence", fitted)
    description, shift = at_prevalence(fitted.description, prevalence)
    estimates, source = fitted.estimates, fitted.source
    thresholds = estimates.centred_thresholds.copy()
    covariance = estimates.covariance
    thresholds[: description.structure.n_screening_thresholds] += shift
    first_move = fitted.description.setup.prevalence is None
    # Only among independent individuals is the variance of the sample's share known.
    independent = description.setup.weight_type == "frequency"
    if covariance is not None and covariance.kind in ("nonrobust", "HC0", "HC1") and independent and first_move:
        covariance = _with_known_share(covariance, description)
    if source is not None:
        source = replace(source, recipe=source.recipe.then("with_prevalence", prevalence=description.setup.prevalence))
    estimates = replace(estimates, centred_thresholds=thresholds, covariance=covariance)
    return PointFit(description, estimates, source)


def posterior_at_prevalence(posterior: PosteriorFit, prevalence: float) -> PosteriorFit:
    if isinstance(posterior, PooledPosteriorFit):
        with collect_warnings():
            return pool_posteriors([posterior_at_prevalence(member, prevalence) for member in posterior.imputations])
    description, shift = at_prevalence(posterior.description, prevalence)
    thresholds = posterior.draws.thresholds.copy()
    source = posterior.source
    thresholds[:, : description.structure.n_screening_thresholds] += shift
    if source is not None:
        source = replace(source, recipe=source.recipe.then("with_prevalence", prevalence=description.setup.prevalence))
    return PosteriorFit(description, replace(posterior.draws, thresholds=thresholds), posterior.findings, source)
