"""Firth's (1993) estimates: the maximum of the log-likelihood plus half the log determinant of the information.

That is Jeffreys' penalty, and it keeps the estimates finite under separation (Kosmidis and Firth 2021). Each task has
its own, from its rows' expected information I = Σ w Zᵀ W Z. There Z holds the derivatives of a row's margins in the
parameters, and W is its information in those margins. With H = Z I⁻¹ Zᵀ held fixed, the penalty moves with a row's
margins as w tr(H W) / 2 does, and w tr(H W) is the row's leverage.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.active_set import ActiveSet, cholesky, solve_with
from mtclm_stats.core.history import History
from mtclm_stats.core.identifiability import aliased_entries, require_enough_rows
from mtclm_stats.core.likelihood import Likelihood
from mtclm_stats.core.margin_loss import MarginLoss
from mtclm_stats.core.memory import require_memory
from mtclm_stats.core.minimise import minimise
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.core.problem import Problem, Solution
from mtclm_stats.solvers.options import FIT_TOL
from mtclm_stats.solvers.solver import hold_at_zero
from mtclm_stats.solvers.stages import Optimum
from mtclm_stats.solvers.surface import Surface, likelihood_surface

FIRTH = "firth"  # The method of such fits.
_STEP = 1e-5  # In the margins, for the derivative of W.
_DECREMENT = 1e-17  # What a step still promises to gain in the log-likelihood of one row, at the end.
_ROUGH = 1e-5  # The gain in all rows that is small enough for telling minima apart.


class _PenalisedLoss(MarginLoss):
    """One task's part of the loss."""

    def loss(self, x: Floats) -> float:
        if not np.isfinite(loss := super().loss(x)):
            return np.inf
        sign, size = np.linalg.slogdet(self.summed(self.row_information(self.margins(x))))
        return loss - size / 2 if sign > 0 else np.inf

    def gradient_and_curvature(self, x: Floats) -> tuple[Floats, Floats]:
        """The curvature is that of counting each row once more for each unit of leverage, which is near enough."""
        margins = self.margins(x)
        by_row = self.row_information(margins)
        hat = self.z @ solve_with(cholesky(self.summed(by_row)), np.eye(x.size)) @ self.z.transpose(0, 2, 1)
        steps = _STEP * np.eye(margins.shape[1])
        changes = [self.row_information(margins + step) - self.row_information(margins - step) for step in steps]
        by_margin = np.einsum("ijk,tijk->it", hat, changes) / (2 * _STEP)
        added = (hat * by_row).sum(axis=(1, 2)) / self.weights / len(steps)
        return self.gradient(x) - np.tensordot(by_margin, self.z) / 2, self.summed(by_row * (1 + added[:, None, None]))


def _task_losses(problem: Problem, active: ActiveSet) -> Iterator[tuple[Ints, _PenalisedLoss]]:
    """Each task's variables and loss. The active set has no ties."""
    subset, units = problem.layout.subset(active.index), np.eye(problem.structure.n_thresholds)
    for task in problem.sorted_tasks:
        at = np.flatnonzero(problem.layout.tasks[active.index] == task.number)
        origin = problem.margins(np.zeros(problem.layout.size), task.rows)[:, task.thresholds]
        require_memory(32 * origin.size * active.size, "Firth's penalty takes", "Use a ridge penalty instead.")
        x = problem.scaled.columns(subset.columns, task.rows).T
        z = np.stack([subset.gradients(x, unit[None, :])[:, at] for unit in units[task.thresholds]], axis=1)
        groups = np.repeat(np.arange(task.n_groups), np.diff(task.bounds))
        yield (
            at,
            _PenalisedLoss(family=task.family, groups=groups, weights=problem.weights[task.rows], origin=origin, z=z),
        )


class FirthSurface(Surface):
    """The sum of the tasks' penalised losses."""

    def __init__(self, problem: Problem, active: ActiveSet) -> None:
        self._tasks = list(_task_losses(problem, active))

    def loss(self, x: Floats) -> float:
        return sum(task.loss(x[at]) for at, task in self._tasks)

    def gradient_and_curvature(self, x: Floats) -> tuple[Floats, Floats]:
        gradient, curvature = np.zeros(x.size), np.zeros((x.size, x.size))
        for at, task in self._tasks:
            gradient[at], curvature[np.ix_(at, at)] = task.gradient_and_curvature(x[at])
        return gradient, curvature


def _best_start(task: _PenalisedLoss, null: Floats) -> Floats:
    """A row far from the others can give the loss several minima, so the search sets out from three points."""
    plain = MarginLoss(**vars(task))
    first = minimise(task.loss, task.derivatives, null, _ROUGH)
    starts = minimise(plain.loss, plain.derivatives, null, _ROUGH).x, 3 * first.x
    others = [minimise(task.loss, task.derivatives, x, _ROUGH) for x in starts if np.isfinite(task.loss(x))]
    return min([first, *others], key=lambda point: point.value).x


def firth_optimum(problem: Problem) -> Optimum:
    """The `Procedure` of such a fit. Its history has a row for each task."""
    problem = problem.pooled()
    active = ActiveSet.unpenalised(problem.terms())
    require_enough_rows(problem, active)
    aliased = aliased_entries(problem, active)
    active = ActiveSet.unpenalised(hold_at_zero(problem.terms(), aliased))
    history, params, objective, kkt = History(), problem.null_params(), 0.0, 0.0
    for at, task in _task_losses(problem, active):
        start = _best_start(task, params[active.index[at]])
        least = minimise(task.loss, task.derivatives, start, _DECREMENT * task.weights.sum())
        params[active.index[at]] = least.x
        objective, kkt = objective + least.value / problem.nobs, max(kkt, np.abs(least.gradient).max() / problem.nobs)
        history.add(objective=objective, kkt=kkt)
    likelihood = Likelihood(problem)
    likelihood.move_to(active.index, params[active.index])
    solution = Solution(
        params=params,
        objective=objective,
        task_losses=likelihood.task_losses(),
        kkt=kkt,
        converged=bool(kkt < FIT_TOL),
        iterations=len(history),
        method=FIRTH,
        history=history.columns,
        aliased=tuple(aliased.tolist()),
    )
    return Optimum(Strengths.none(len(problem.structure.tasks)), solution, penalised=False)


def surface_of(problem: Problem, fit: Optimum) -> Surface:
    """What a fit without a penalty minimised."""
    active = fit.active_set(problem)
    if fit.solution.method == FIRTH:
        return FirthSurface(problem, active)
    return likelihood_surface(problem, active, fit.solution.n_quad)
