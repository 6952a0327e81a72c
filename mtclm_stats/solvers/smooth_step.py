"""ADMM's smooth step: minimise the loss plus ρ/2 times the squared distance of the slopes from a target."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.curvature import by_task, root_blocks, root_length, task_hessian
from mtclm_stats.core.face import cholesky, solve_with
from mtclm_stats.core.kernels.tables import ROUNDING
from mtclm_stats.core.likelihood import Likelihood

Solve = Callable[[Floats], Floats]
# Thresholds get no ρ, and a rare level's can stray to where the loss is linear; this bounds its way back.
_DAMPING = 1e-7


def _dense(matrix: Floats, m: int) -> Callable[[float], Solve]:
    def factorise(rho: float) -> Solve:
        factor = cholesky(matrix + np.diag(np.where(np.arange(len(matrix)) < m, rho, _DAMPING)))
        return lambda right: solve_with(factor, right)

    return factorise


def _woodbury(root: Floats, m: int) -> Callable[[float], Solve]:
    """For more slopes than rows: eliminate the thresholds, then work with a rows-by-rows matrix."""
    slopes, cuts = root[:m], root[m:]
    cut_factor = cholesky(cuts @ cuts.T + _DAMPING * np.eye(len(cuts)))
    coupling = solve_with(cut_factor, cuts @ slopes.T)
    slopes -= coupling.T @ cuts
    gram = slopes.T @ slopes

    def factorise(rho: float) -> Solve:
        factor = cholesky(gram + rho * np.eye(len(gram)))

        def solve(right: Floats) -> Floats:
            reduced = right[:m] - right[m:] @ coupling
            step = (reduced - slopes @ solve_with(factor, reduced @ slopes)) / rho
            return np.concatenate([step, solve_with(cut_factor, right[m:]) - coupling @ step])

        return solve

    return factorise


class SmoothStep:
    """Damped Newton on a working set, reusing each task's factorisation while it keeps converging fast."""

    def __init__(self, likelihood: Likelihood, index: Ints, x: Floats) -> None:
        self._likelihood, self._index = likelihood, index
        self.slopes = (index < likelihood.problem.n_slopes).astype(float)
        self.x = x
        self.loss, self.gradient = likelihood.evaluate(index, x)
        self._refresh()

    def _refresh(self) -> None:
        """Take the curvature at the likelihood's last point."""
        likelihood, problem = self._likelihood, self._likelihood.problem
        self._tasks = []
        for task, at in by_task(likelihood, self._index):
            m = int(self.slopes[at].sum())
            if m > root_length(problem, task):
                root = np.hstack(list(root_blocks(likelihood, task, self._index[at])))
                self._tasks.append((at, _woodbury(root, m)))
            else:
                self._tasks.append((at, _dense(task_hessian(likelihood, task, self._index[at]), m)))
        self._rho = 0.0

    def _direction(self, slope: Floats, rho: float) -> Floats:
        if rho != self._rho:
            self._rho, self._solves = rho, [(at, factorise(rho)) for at, factorise in self._tasks]
        direction = np.zeros(slope.size)
        for at, solve in self._solves:
            direction[at] = -solve(slope[at])
        return direction

    def minimise(self, target: Floats, rho: float) -> None:
        """Move `x` until the subproblem's gradient has fallen tenfold, so errors shrink with the residuals."""
        away = (self.x - target) * self.slopes
        slope = self.gradient + rho * away
        size = np.abs(slope).max()
        goal = max(0.1 * size, 1e-14)
        for _ in range(25):
            value = self.loss + rho / 2 * (away @ away)
            direction = self._direction(slope, rho)
            for _ in range(60):
                trial = self.x + direction
                loss, gradient = self._likelihood.evaluate(self._index, trial)
                away = (trial - target) * self.slopes
                if loss + rho / 2 * (away @ away) <= value * (1 + ROUNDING) + 1e-4 * (slope @ direction):
                    break
                direction /= 2
            else:
                self._likelihood.evaluate(self._index, self.x)
                self._refresh()
                return
            self.x, self.loss, self.gradient = trial, loss, gradient
            slope = gradient + rho * away
            previous, size = size, np.abs(slope).max()
            if size <= goal:
                return
            if size > 0.4 * previous:
                self._refresh()
