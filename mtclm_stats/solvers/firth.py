"""Firth's (1993) estimates: the maximum of the log-likelihood plus half the log determinant of the information.

That is Jeffreys' penalty, and it keeps the estimates finite under separation (Kosmidis and Firth 2021). Each task has
its own, from its rows' expected information I = Σ w Zᵀ W Z. There Z holds the derivatives of a row's margins in the
parameters, and W is its information in those margins. With H = Z I⁻¹ Zᵀ held fixed, the penalty moves with a row's
margins as w tr(H W) / 2 does, and w tr(H W) is the row's leverage.
"""

from __future__ import annotations

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core.active_set import ActiveSet, cholesky, solve_with
from mtclm_stats.core.history import History
from mtclm_stats.core.identifiability import aliased_entries, require_enough_rows
from mtclm_stats.core.memory import require_memory
from mtclm_stats.core.minimise import minimise, newton_iterates
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.core.problem import Problem, Solution
from mtclm_stats.families.base import SortedTask
from mtclm_stats.solvers.options import FIT_TOL
from mtclm_stats.solvers.solver import hold_at_zero
from mtclm_stats.solvers.stages import Optimum
from mtclm_stats.solvers.surface import Surface

FIRTH = "firth"  # The method of such fits.
_STEP = 1e-5  # In the margins, for the derivative of W.
_DECREMENT = 1e-16  # Of the log-likelihood. The estimates are then within about 1e-8 standard errors.
_ROUGH = 1e-5  # The same for telling minima apart.


class _Penalty:
    """One task's part of the loss."""

    def __init__(self, problem: Problem, active: ActiveSet, task: SortedTask) -> None:
        self.at = np.flatnonzero(problem.layout.tasks[active.index] == task.number)  # Its variables.
        self._family, self._weights = task.family, problem.weights[task.rows]
        self._origin = problem.margins(np.zeros(problem.layout.size), task.rows)[:, task.thresholds]
        require_memory(32 * self._origin.size * active.size, "Firth's penalty takes", "Use a ridge penalty instead.")
        subset = problem.layout.subset(active.index)
        x = problem.scaled.columns(subset.columns, task.rows).T
        units = np.eye(problem.structure.n_thresholds)[task.thresholds]
        # Rows by thresholds by its variables.
        self._z = np.stack([subset.gradients(x, unit[None, :])[:, self.at] for unit in units], axis=1)

    def _row_information(self, margins: Floats) -> Floats:
        """w W for each row."""
        scores = self._family.log_jacobian(margins)
        shares = np.exp(self._family.log_probabilities(margins)) * self._weights[:, None]
        return np.asarray((scores * shares[:, :, None]).transpose(0, 2, 1) @ scores)

    def _summed(self, by_row: Floats) -> Floats:
        return np.tensordot(self._z, by_row @ self._z, axes=([0, 1], [0, 1]))

    def value(self, x: Floats) -> float:
        sign, size = np.linalg.slogdet(self._summed(self._row_information(self._origin + self._z @ x[self.at])))
        return -size / 2 if sign > 0 else np.inf

    def gradient_and_curvature(self, x: Floats) -> tuple[Floats, Floats]:
        """The curvature is that of counting each row once more for each unit of leverage, which is near enough."""
        margins = self._origin + self._z @ x[self.at]
        by_row = self._row_information(margins)
        inverse = solve_with(cholesky(self._summed(by_row)), np.eye(self.at.size))
        hat = self._z @ inverse @ self._z.transpose(0, 2, 1)
        steps = _STEP * np.eye(margins.shape[1])
        changes = [self._row_information(margins + step) - self._row_information(margins - step) for step in steps]
        by_margin = np.einsum("ijk,tijk->it", hat, changes) / (2 * _STEP)
        added = (hat * by_row).sum(axis=(1, 2)) / self._weights / len(steps)
        return -np.tensordot(by_margin, self._z) / 2, self._summed(by_row * added[:, None, None])


class FirthSurface(Surface):
    """With Jeffreys' penalty. The active set has no ties."""

    def __init__(self, problem: Problem, active: ActiveSet) -> None:
        super().__init__(problem, active)
        self._penalties = [_Penalty(problem, active, task) for task in problem.sorted_tasks]

    def loss(self, x: Floats) -> float:
        loss = super().loss(x)
        return loss + sum(penalty.value(x) for penalty in self._penalties) if np.isfinite(loss) else np.inf

    def task_losses(self, x: Floats) -> Floats:
        super().loss(x)
        losses = self.likelihood.task_losses()
        losses[self.likelihood.problem.structure.fitted_tasks] += [penalty.value(x) for penalty in self._penalties]
        return losses

    def gradient_and_curvature(self, x: Floats) -> tuple[Floats, Floats]:
        gradient, curvature = super().gradient_and_curvature(x)
        for penalty in self._penalties:
            its_gradient, its_curvature = penalty.gradient_and_curvature(x)
            gradient[penalty.at] += its_gradient
            curvature[np.ix_(penalty.at, penalty.at)] += its_curvature
        return gradient, curvature


def _best_start(problem: Problem, active: ActiveSet, surface: FirthSurface) -> Floats:
    """A row far from the others can give the loss several minima. Each task takes the best from a few starts."""
    null, plain = problem.null_params()[active.index], Surface(problem, active)
    nearly_likeliest = minimise(plain.loss, plain.derivatives, null, _ROUGH).x
    first = minimise(surface.loss, surface.derivatives, null, _ROUGH).x
    starts = [start for start in (nearly_likeliest, 3 * first) if np.isfinite(surface.loss(start))]
    minima = np.array([first, *(minimise(surface.loss, surface.derivatives, start, _ROUGH).x for start in starts)])
    best = np.argmin([surface.task_losses(x) for x in minima], axis=0)
    return minima[best[problem.layout.tasks[active.index]], np.arange(null.size)]


def firth_optimum(problem: Problem) -> Optimum:
    """The `Procedure` of such a fit."""
    problem = problem.pooled()
    active = ActiveSet.unpenalised(problem.terms())
    require_enough_rows(problem, active)
    aliased = aliased_entries(problem, active)
    active = ActiveSet.unpenalised(hold_at_zero(problem.terms(), aliased))
    surface, history, params = FirthSurface(problem, active), History(), problem.null_params()
    for point in newton_iterates(surface.loss, surface.derivatives, _best_start(problem, active, surface)):
        kkt = float(np.abs(point.gradient).max()) / problem.nobs
        history.add(objective=point.value / problem.nobs, kkt=kkt)
        if point.decrement < _DECREMENT * max(point.value, 1.0):
            break
    params[active.index] = point.x
    objective = surface.loss(point.x) / problem.nobs
    solution = Solution(
        params=params,
        objective=objective,
        task_losses=surface.likelihood.task_losses(),
        kkt=kkt,
        converged=kkt < FIT_TOL,
        iterations=len(history),
        method=FIRTH,
        history=history.columns,
        aliased=tuple(aliased.tolist()),
    )
    return Optimum(Strengths.none(len(problem.structure.tasks)), solution, penalised=False)


def surface_of(problem: Problem, fit: Optimum) -> Surface:
    """What a fit without a penalty minimised."""
    return (FirthSurface if fit.solution.method == FIRTH else Surface)(problem, fit.active_set(problem))
