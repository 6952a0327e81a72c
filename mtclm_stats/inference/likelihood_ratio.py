"""The likelihood-ratio test of nested fits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.active_set import cholesky
from mtclm_stats.core.minimise import minimise
from mtclm_stats.core.probabilities import log_probabilities
from mtclm_stats.core.tasks import Structure
from mtclm_stats.exceptions import InferenceError
from mtclm_stats.fitted.fitted import needs_data
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.source import PointSource
from mtclm_stats.fitted.support import Feature, require_support
from mtclm_stats.inference.profile import deviance
from mtclm_stats.solvers.firth import surface_of

_NO_GAIN = 1e-6  # A statistic below this is rounding.


class _Tested(NamedTuple):
    """The part of a fit that is tested: one task, or all."""

    source: PointSource
    thresholds: range
    at: Ints  # Its variables among those of the active set.
    llf: float

    @classmethod
    def of(cls, fitted: PointFit, task: str | None) -> _Tested:
        source = needs_data(fitted.source, "compare_lr_test")
        problem, active = source.problem, source.fit.active_set(source.problem)
        thresholds = range(problem.structure.n_thresholds)
        if task is None:
            return cls(source, thresholds, np.arange(active.size), fitted.estimates.llf)
        t = fitted.description.task_number(task)
        if active.has_ties or fitted.description.setup.random is not None:
            raise InferenceError(
                "A random intercept or a tied coefficient links the tasks, so one has no likelihood of its own. Leave "
                "task= out, and let the restricted model differ in that task's formula alone."
            )
        at = np.flatnonzero(problem.layout.tasks[active.index] == t)
        return cls(source, thresholds[problem.structure.task_thresholds[t]], at, -source.fit.solution.task_losses[t])


def likelihood_ratio(fitted: PointFit, restricted: PointFit, task: str | None) -> tuple[float, float, int]:
    """The statistic, its p-value and its degrees of freedom."""
    from scipy.special import chdtrc

    for fit in fitted, restricted:
        is_finite = task is not None and fit.description.task_number(task) not in fit.diverged_tasks
        require_support(
            "compare_lr_test", fit, "A likelihood-ratio test", despite=[Feature.DIVERGED] if is_finite else []
        )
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
    larger, smaller = _Tested.of(fitted, task), _Tested.of(restricted, task)
    df = round(fitted.n_params - restricted.n_params) if task is None else larger.at.size - smaller.at.size
    if df <= 0 or not _contains(larger, smaller) or not _contains_intercepts(fitted, restricted):
        raise InferenceError("The restricted fit is not nested in this one. Call it on the larger fit, or compare AIC.")
    if fitted.is_firth != restricted.is_firth:
        raise InferenceError("Only one of the fits has firth=True. Give it to both, or to neither.")
    if fitted.is_firth:
        statistic = deviance(_penalised_gain(larger, smaller))
    else:
        statistic = max(2 * (larger.llf - smaller.llf), 0.0)
    tails = [chdtrc(df - k, statistic) if k < df else statistic < _NO_GAIN for k in range(3)]
    return statistic, float(np.dot(_mixture(fitted, restricted), tails)), df


def _penalised_gain(larger: _Tested, smaller: _Tested) -> float:
    """Two models' penalties differ in scale, so the restricted model is fitted again under the larger one's."""
    (mine, my_offsets), (theirs, their_offsets) = _directions(larger), _directions(smaller)
    best, start = (
        source.fit.solution.params[source.fit.active_set(source.problem).index] for source, *_ in (larger, smaller)
    )
    basis, origin = np.zeros((best.size, smaller.at.size)), best.copy()
    basis[larger.at], origin[larger.at] = (
        np.linalg.lstsq(mine, part)[0] for part in (theirs, their_offsets - my_offsets)
    )
    surface = surface_of(larger.source.problem, larger.source.fit)

    def derivatives_at(x: Floats) -> tuple[Floats, Floats]:
        gradient, curvature = surface.gradient_and_curvature(origin + basis @ x)
        return gradient @ basis, cholesky(basis.T @ curvature @ basis)

    least = minimise(lambda x: surface.loss(origin + basis @ x), derivatives_at, start[smaller.at], 1e-12)
    return least.value - surface.loss(best)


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


def _directions(tested: _Tested) -> tuple[Floats, Floats]:
    """How each free parameter moves the margins of each row, and their offsets, with all thresholds stacked."""
    source = tested.source
    problem = source.problem
    active = source.fit.active_set(source.problem)
    structure = problem.structure
    subset = problem.layout.subset(active.index)
    x = problem.scaled.columns(subset.columns).T
    blocks = []
    offsets = []
    for k in tested.thresholds:
        span = problem.threshold_rows()[k]
        rows = span.start + np.argsort(problem.rows[span])  # In the order of the data, which both fits share.
        unit = np.eye(1, subset.size - subset.slopes.stop, k)
        blocks.append(-subset.gradients(x[rows], np.tile(unit, (rows.size, 1))))
        predictor = structure.threshold_predictors[k]
        offsets.append(problem.offsets[predictor, rows] if len(problem.offsets) else np.zeros(rows.size))
    return active.sum_ties(np.vstack(blocks), axis=1)[:, tested.at], np.concatenate(offsets)


def _same_probabilities(first: Structure, second: Structure) -> bool:
    """Whether the same margins give the same probabilities, as a continuation ratio and a tree of its steps do."""
    if (first.n_levels, first.n_thresholds) != (second.n_levels, second.n_thresholds):
        return False
    margins = np.log(np.arange(2.0, first.n_thresholds + 2))[None, :]
    return bool(np.allclose(log_probabilities(first, margins), log_probabilities(second, margins), rtol=1e-9))


def _contains(fitted: _Tested, other: _Tested) -> bool:
    """Whether this fit can reproduce a generic point of the other, whatever their columns are called."""
    structures = (tested.source.problem.structure for tested in (fitted, other))
    if fitted.thresholds != other.thresholds or not _same_probabilities(*structures):
        return False
    (mine, my_offsets), (theirs, their_offsets) = _directions(fitted), _directions(other)
    target = theirs @ np.cos(np.arange(theirs.shape[1])) + their_offsets - my_offsets
    return bool(np.linalg.norm(target - mine @ np.linalg.lstsq(mine, target)[0]) < 1e-6 * np.linalg.norm(target))
