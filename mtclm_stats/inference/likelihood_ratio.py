"""The likelihood-ratio test of nested fits."""

from __future__ import annotations

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core.active_set import cholesky
from mtclm_stats.core.minimise import minimise
from mtclm_stats.core.probabilities import log_probabilities
from mtclm_stats.core.tasks import Structure
from mtclm_stats.exceptions import InferenceError
from mtclm_stats.fitted.fitted import needs_data
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.support import require_support
from mtclm_stats.inference.profile import deviance
from mtclm_stats.solvers.firth import surface_of

_NO_GAIN = 1e-6  # A statistic below this is rounding.


def likelihood_ratio(fitted: PointFit, restricted: PointFit) -> tuple[float, float, int]:
    """The statistic, its p-value and its degrees of freedom."""
    from scipy.special import chdtrc

    for fit in fitted, restricted:
        require_support("compare_lr_test", fit, "A likelihood-ratio test")
        fit.require_covariance("A likelihood-ratio test")
    mine, theirs = (needs_data(fit.source, "compare_lr_test").training for fit in (fitted, restricted))
    orders = [fit.description.outcome.labels for fit in (fitted, restricted)]
    if orders[0] != orders[1] and set(orders[0]) == set(orders[1]):
        raise InferenceError(
            "The fits have their levels in different orders. Give both the same order, or compare AIC."
        )
    if not mine.same_rows(theirs):
        raise InferenceError(
            f"The fits use different rows, outcomes or weights ({mine.x.n_rows} and {theirs.x.n_rows} rows). Drop "
            "the incomplete rows first, and fit both on what is left."
        )
    df = round(fitted.n_params - restricted.n_params)
    if df <= 0 or not _contains(fitted, restricted) or not _contains_intercepts(fitted, restricted):
        raise InferenceError("The restricted fit is not nested in this one. Call it on the larger fit, or compare AIC.")
    if fitted.is_firth != restricted.is_firth:
        raise InferenceError("Only one of the fits has firth=True. Give it to both, or to neither.")
    if fitted.is_firth:
        statistic = deviance(_penalised_gain(fitted, restricted))
    else:
        statistic = max(2 * (fitted.estimates.llf - restricted.estimates.llf), 0.0)
    tails = [chdtrc(df - k, statistic) if k < df else statistic < _NO_GAIN for k in range(3)]
    return statistic, float(np.dot(_mixture(fitted, restricted), tails)), df


def _penalised_gain(fitted: PointFit, restricted: PointFit) -> float:
    """Two models' penalties differ in scale, so the restricted model is fitted again under the larger one's."""
    source, other = (needs_data(fit.source, "compare_lr_test") for fit in (fitted, restricted))
    (mine, my_offsets), (theirs, their_offsets) = _directions(fitted), _directions(restricted)
    basis, origin = (np.linalg.lstsq(mine, part)[0] for part in (theirs, their_offsets - my_offsets))
    surface = surface_of(source.problem, source.fit)

    def derivatives_at(x: Floats) -> tuple[Floats, Floats]:
        gradient, curvature = surface.gradient_and_curvature(origin + basis @ x)
        return gradient @ basis, cholesky(basis.T @ curvature @ basis)

    start = other.fit.solution.params[other.fit.active_set(other.problem).index]
    least = minimise(lambda x: surface.loss(origin + basis @ x), derivatives_at, start, 1e-12)
    return least.value - source.fit.solution.objective * source.problem.nobs


def _mixture(fitted: PointFit, restricted: PointFit) -> tuple[float, float, float]:
    """The shares of chi-squared on the test's degrees of freedom, on one fewer and on two (Stram and Lee 1994).

    For two correlated intercepts against none the true shares depend on the data, and these are the safe bound.
    """
    added = fitted.description.random_names.size - restricted.description.random_names.size
    if added == 0:
        return 1.0, 0.0, 0.0
    random = fitted.description.setup.random
    return (0.25, 0.5, 0.25) if added == 2 and random and not random.correlated else (0.5, 0.5, 0.0)


def _contains_intercepts(fitted: PointFit, other: PointFit) -> bool:
    mine, theirs = (fit.description.setup.random for fit in (fitted, other))
    if mine is None or theirs is None:
        return theirs is None
    first, second = (needs_data(fit.source, "compare_lr_test").training for fit in (fitted, other))
    return set(theirs.tasks) <= set(mine.tasks) and theirs.correlated <= mine.correlated and first.same_clusters(second)


def _directions(fitted: PointFit) -> tuple[Floats, Floats]:
    """How each free parameter moves the margins of each row, and their offsets, with all thresholds stacked."""
    source = needs_data(fitted.source, "compare_lr_test")
    problem = source.problem
    active = source.fit.active_set(source.problem)
    structure = problem.structure
    subset = problem.layout.subset(active.index)
    x = problem.scaled.columns(subset.columns).T
    blocks = []
    offsets = []
    for k, span in enumerate(problem.threshold_rows()):
        rows = span.start + np.argsort(problem.rows[span])  # In the order of the data, which both fits share.
        blocks.append(-subset.gradients(x[rows], np.tile(np.eye(structure.n_thresholds)[k], (rows.size, 1))))
        predictor = structure.threshold_predictors[k]
        offsets.append(problem.offsets[predictor, rows] if len(problem.offsets) else np.zeros(rows.size))
    return active.sum_ties(np.vstack(blocks), axis=1), np.concatenate(offsets)


def _same_probabilities(first: Structure, second: Structure) -> bool:
    """Whether the same margins give the same probabilities, as a continuation ratio and a tree of its steps do."""
    if (first.n_levels, first.n_thresholds) != (second.n_levels, second.n_thresholds):
        return False
    margins = np.log(np.arange(2.0, first.n_thresholds + 2))[None, :]
    return bool(np.allclose(log_probabilities(first, margins), log_probabilities(second, margins), rtol=1e-9))


def _contains(fitted: PointFit, other: PointFit) -> bool:
    """Whether this fit can reproduce a generic point of the other, whatever their columns are called."""
    if not _same_probabilities(fitted.description.structure, other.description.structure):
        return False
    (mine, my_offsets), (theirs, their_offsets) = _directions(fitted), _directions(other)
    target = theirs @ np.cos(np.arange(theirs.shape[1])) + their_offsets - my_offsets
    return bool(np.linalg.norm(target - mine @ np.linalg.lstsq(mine, target)[0]) < 1e-6 * np.linalg.norm(target))
