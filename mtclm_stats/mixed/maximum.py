"""The maximum of the marginal likelihood: Newton's method, with more quadrature points until it stops moving.

The variables are the Cholesky factor's entries, without bounds. The likelihood is even in those on the diagonal, so a
variance of 0 or a correlation of ±1 is an ordinary stationary point.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.history import History
from mtclm_stats.mixed.intercepts import dispersion_of
from mtclm_stats.mixed.likelihood import Derivatives, MarginalLikelihood

POINTS = (5, 9, 15, 21, 28, 37, 49, 65, 86, 114)
MOST_POINTS = 150  # Beyond, the outer nodes' weights underflow.
_SETTLED = 2e-3  # The change between two rules, in a parameter or the log-likelihood. The finer errs by far less.
_ROUGH = 3e-4  # The step at which a search ends while the rule may still change,
_EXACT = 1e-6  # and under the last rule.
_NO_GAIN = 1e-5  # In the log-likelihood.
_ZERO = 1e-5  # An entry of the factor that is smaller has converged to the boundary.
_LONGEST_STEP = 2.0
_LARGEST_SD = 30.0
_ROUGH_STEPS = 8
_MOST_STEPS = 60
_MOST_HALVINGS = 8


class Maximum(NamedTuple):
    """On the scaled problem."""

    params: Floats
    dispersion: Floats
    covariance: Floats | None  # Of the free parameters and the dispersion; None unless it converged.
    loglike: float
    kkt: float
    n_quad: int
    settled: bool  # Whether fewer points gave the same, or the user chose their number.
    history: dict[str, list[int | float | str]]


class _Iterate(NamedTuple):
    values: Floats  # The free parameters, and then the factor's lower triangle.
    n_quad: int
    found: Derivatives


def _inverse_information(hessian: Floats) -> Floats:
    """A curvature of the wrong sign counts by its size, so that Newton's step goes uphill."""
    curvatures, axes = np.linalg.eigh(hessian)
    return np.asarray(axes / np.maximum(np.abs(curvatures), 1e-12 * np.abs(curvatures).max()) @ axes.T)


class _Search:
    """Newton's method on one likelihood. `free` marks the values that it moves."""

    def __init__(self, likelihood: MarginalLikelihood, index: Ints, advance: Callable[[int], object]) -> None:
        self._likelihood = likelihood
        self._advance = advance
        self._subset = likelihood.problem.layout.subset(index)
        random = likelihood.random
        self._triangle = np.tril_indices(len(random.tasks))
        self.free = np.append(np.ones(index.size, dtype=bool), (np.equal(*self._triangle) | random.correlated))
        self.history = History("n_quad")
        # Nearly collinear columns, such as a year and its square, have huge slopes that cancel. So changes in the
        # slopes are measured as if the columns were uncorrelated.
        x = likelihood.problem.scaled.columns(self._subset.columns)
        slots = self._subset.slots
        self._whitening = np.linalg.cholesky(
            (x @ x.T / x.shape[1]) * (slots[:, None] == slots) + 1e-14 * np.eye(slots.size)
        ).T

    def whitened(self, values: Floats) -> Floats:
        slopes = self._subset.slopes
        return np.append(self._whitening @ values[slopes], values[slopes.stop :])

    def unpack(self, values: Floats) -> tuple[Floats, Floats]:
        """The problem's parameters, and the factor."""
        params = np.zeros(self._likelihood.problem.layout.size)
        params[self._subset.index] = values[: self._subset.size]
        factor = np.zeros((len(self._likelihood.random.tasks),) * 2)
        factor[self._triangle] = values[self._subset.size :]
        return params, factor

    def at(self, values: Floats, n_quad: int) -> _Iterate:
        params, factor = self.unpack(values)
        margins = self._likelihood.problem.margins(params)
        loglike, gradient, hessian = self._likelihood.derivatives(self._subset, margins, factor, n_quad, self._advance)
        return _Iterate(
            values, n_quad, Derivatives(loglike, gradient[self.free], hessian[np.ix_(self.free, self.free)])
        )

    def _is_admissible(self, values: Floats) -> bool:
        thresholds = values[self._subset.thresholds]
        in_order = all((np.diff(thresholds[at]) > 0).all() for at in self._likelihood.problem.structure.task_thresholds)
        return in_order and np.abs(values[self._subset.size :]).max() < _LARGEST_SD

    def estimates(self, point: _Iterate) -> Floats:
        """The parameters and the standard deviations, which unlike the factor are always determined."""
        factor = self.unpack(point.values)[1]
        return np.append(self.whitened(point.values)[: self._subset.size], np.linalg.norm(factor, axis=1))

    def kkt(self, point: _Iterate) -> float:
        return float(np.abs(point.found.gradient).max() / self._likelihood.problem.nobs)

    def _next(self, point: _Iterate, step: Floats, inverse: Floats) -> _Iterate | None:
        """The scores and the log-likelihood have different errors of quadrature, so either may vouch for a step."""
        loglike, gradient, _ = point.found
        for _ in range(_MOST_HALVINGS):
            if self._is_admissible(point.values + step):
                trial = self.at(point.values + step, point.n_quad)
                gain = trial.found.loglike - loglike
                is_flatter = trial.found.gradient @ inverse @ trial.found.gradient < gradient @ inverse @ gradient
                if gain > 0 or (is_flatter and gain > -1e-3 * abs(loglike)):
                    return trial
            step = step / 2
        return None

    def _leave_saddle(self, point: _Iterate) -> _Iterate | None:
        """A zero on the factor's diagonal is stationary even where the likelihood rises on both sides of it."""
        curvatures, axes = np.linalg.eigh(point.found.hessian)
        for length in (0.5, -0.1, 0.02) if curvatures[-1] > 0 else ():
            values = point.values.copy()
            values[self.free] += length * axes[:, -1]
            if self._is_admissible(values):
                trial = self.at(values, point.n_quad)
                if trial.found.loglike > point.found.loglike + _NO_GAIN / 10:
                    return trial
        return None

    def climb(self, point: _Iterate, tol: float, most_steps: int) -> tuple[_Iterate, bool]:
        """The last point, and whether it is a maximum within `tol`."""
        for _ in range(most_steps):
            inverse = _inverse_information(point.found.hessian)
            step = np.zeros(self.free.size)
            step[self.free] = inverse @ point.found.gradient
            length = np.abs(self.whitened(step)).max()
            objective = -point.found.loglike / self._likelihood.problem.nobs
            self.history.add(objective=objective, kkt=self.kkt(point), n_quad=point.n_quad)
            following = self._leave_saddle(point) if length < _ROUGH else None
            if following is None and length < tol:
                return point, True
            following = following or self._next(point, step * min(1.0, _LONGEST_STEP / length), inverse)
            if following is None:
                break
            point = following
        # Beside a first variance near 0, the factor's second row can turn along a ridge that is all but flat.
        gradient = point.found.gradient
        return point, bool(gradient @ _inverse_information(point.found.hessian) @ gradient < _NO_GAIN)


def _refine(search: _Search, start: Floats) -> tuple[_Iterate, bool]:
    """The rough maximum under the first rule that agrees with the one before, and whether there is one."""
    last = None
    for n_quad in POINTS:
        point, reached = search.climb(search.at(start if last is None else last.values, n_quad), _ROUGH, _ROUGH_STEPS)
        if reached and last is not None:
            moved = np.abs(search.estimates(point) - search.estimates(last)).max()
            gain = abs(point.found.loglike - last.found.loglike)
            if moved < _SETTLED and gain < _SETTLED + 1e-6 * abs(point.found.loglike):
                return point, True
        if np.abs(search.unpack(point.values)[1]).max() > 0.9 * _LARGEST_SD:
            break
        last = point
    return point, False


def maximise(
    likelihood: MarginalLikelihood, start: Floats, index: Ints, n_quad: int | None, advance: Callable[[int], object]
) -> Maximum:
    """`start` is the fit without intercepts, and `index` has its free entries."""
    search = _Search(likelihood, index, advance)
    values = np.append(start[index], [1.0, 0.0, 1.0][: likelihood.random.size])
    point, settled = _refine(search, values) if n_quad is None else (search.at(values, n_quad), True)
    point, converged = search.climb(point, _EXACT, _MOST_STEPS)
    params, factor = search.unpack(point.values)
    dispersion, by_factor = dispersion_of(np.where(np.abs(factor) < _ZERO, 0.0, factor))
    covariance = None
    if converged:
        jacobian = np.eye(search.free.size)
        jacobian[index.size :, index.size :] = by_factor
        covariance = jacobian[:, search.free] @ _inverse_information(point.found.hessian) @ jacobian[:, search.free].T
    return Maximum(
        params,
        dispersion,
        covariance,
        point.found.loglike,
        search.kkt(point),
        point.n_quad,
        settled,
        search.history.columns,
    )
