"""ADMM: a smooth step and one proximal step for all penalties, on a growing working set, finished by Newton."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import islice

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.active_set import cholesky, solve_with
from mtclm_stats.core.history import History
from mtclm_stats.core.likelihood import Likelihood, by_task, root_blocks, root_length, task_hessian
from mtclm_stats.core.penalty import PenaltyTerms
from mtclm_stats.core.problem import Problem, Solution
from mtclm_stats.kernels.arrays import ROUNDING
from mtclm_stats.solvers.options import SolverOptions
from mtclm_stats.solvers.polish import polish
from mtclm_stats.solvers.working_set import grow, scatter

Solve = Callable[[Floats], Floats]
# Thresholds get no ρ, and a rare level's can stray to where the loss is linear; this bounds its way back.
_DAMPING = 1e-7
_FIRST_RHO = 0.05  # A typical curvature of the scaled loss.
_MOST_RHO_CHANGES = 50  # Per working set; ADMM's convergence proof needs a step that settles.


def _dense(matrix: Floats, m: int) -> Callable[[float], Solve]:
    def factorise(rho: float) -> Solve:
        factor = cholesky(matrix + np.diag(np.where(np.arange(len(matrix)) < m, rho, _DAMPING)))
        return lambda right: solve_with(factor, right)

    return factorise


def _woodbury(root: Floats, m: int) -> Callable[[float], Solve]:
    """For more slopes than rows: eliminate the thresholds, then work with a rows-by-rows matrix."""
    slopes = root[:m]
    cuts = root[m:]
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
        self.slopes = (index < likelihood.problem.layout.n_slopes).astype(float)
        self.x = x
        self.loss, self.gradient = likelihood.evaluate(index, x)
        self._refresh()

    def _refresh(self) -> None:
        """Take the curvature at the likelihood's last point."""
        likelihood, problem = self._likelihood, self._likelihood.problem
        self._tasks = []
        for task, at in by_task(likelihood, self._index):
            m = int(self.slopes[at].sum())
            rows = problem.task_rows(task)
            if m > rows.stop - rows.start and m > root_length(likelihood, task):
                root = np.hstack(list(root_blocks(likelihood, task, self._index[at])))
                self._tasks.append((at, _woodbury(root, m)))
            else:
                self._tasks.append((at, _dense(task_hessian(likelihood, task, self._index[at]), m)))
        self._rho = 0.0

    def _direction(self, slope: Floats, rho: float) -> Floats:
        if rho != self._rho:
            self._rho = rho
            self._solves = [(at, factorise(rho)) for at, factorise in self._tasks]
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
            previous = size
            size = np.abs(slope).max()
            if size <= goal:
                return
            if size > 0.4 * previous:
                self._refresh()


class _Run:
    """One fit's state across working sets."""

    def __init__(self, problem: Problem, options: SolverOptions) -> None:
        self.likelihood = Likelihood(problem)
        self.options = options
        self.rho = options.rho or _FIRST_RHO
        self.history = History(
            "augmented_lagrangian", "primal_residual", "dual_residual", "rho", "working_set", "phase"
        )
        self.patience = 3  # Iterations with an unchanged support before polishing.

    @property
    def left(self) -> int:
        return self.options.limit - len(self.history)

    def finish(self, index: Ints, z: Floats, terms: PenaltyTerms) -> Floats:
        """Polish well past the tolerance, which costs one step and makes the coefficients exact too."""
        steps = polish(self.likelihood, index, z, terms, min(1e-3 * self.options.tol, 1e-10))
        size = self.likelihood.problem.layout.count_slopes(index)
        for better, objective, kkt in islice(steps, min(self.left, 200)):
            z = better
            self.history.add(
                objective=objective,
                augmented_lagrangian=objective,
                primal_residual=0.0,
                dual_residual=0.0,
                rho=self.rho,
                working_set=size,
                phase="newton",
                kkt=kkt,
            )
        return z

    def iterate(self, index: Ints, z: Floats, terms: PenaltyTerms, goal: float) -> Floats:
        """Improve on `z` within the working set `index`."""
        smooth = SmoothStep(self.likelihood, index, z)
        best = z
        lowest = smooth.loss + terms.value(z)
        size = int(smooth.slopes.sum())
        # The multiplier that makes the smooth step stationary, so that the first move is the proximal one.
        multiplier = -smooth.gradient * smooth.slopes
        steady = 0
        changes = 0
        pattern = b""
        for count in range(1, self.left + 1):
            rho, previous = self.rho, z
            if count > 1:
                smooth.minimise(z - multiplier / rho, rho)
            z = terms.prox(rho * smooth.x + multiplier, rho)
            z[size:] = smooth.x[size:]
            apart = smooth.x - z
            moved = (z - previous)[:size]
            multiplier = multiplier + rho * apart
            primal = np.sqrt(apart @ apart)
            dual = rho * np.sqrt(moved @ moved)
            loss, gradient = self.likelihood.evaluate(index, z)
            penalty = terms.value(z)
            lagrangian = smooth.loss + penalty + multiplier @ apart + rho / 2 * primal**2
            kkt = terms.kkt(z, gradient)
            self.history.add(
                objective=loss + penalty,
                augmented_lagrangian=lagrangian,
                primal_residual=primal,
                dual_residual=dual,
                rho=rho,
                working_set=size,
                phase="admm",
                kkt=kkt,
            )
            improved = loss + penalty <= lowest * (1 + ROUNDING)
            if improved:
                best = z
                lowest = loss + penalty
                if kkt <= goal:
                    break
            elif count == 1:  # That blind move overshot. Keep its multiplier, but aim from where it began.
                z = previous
            last = pattern
            pattern = np.sign(z).tobytes() + (z == z[terms.parents]).tobytes()
            steady = steady + 1 if pattern == last else 0
            if self.options.polish and improved and (steady >= self.patience or count >= 10 * self.patience):
                self.patience += 1
                break
            if self.options.rho is None and count % 3 == 0 and changes < _MOST_RHO_CHANGES:
                # Residual balancing, with each residual relative to the size of its own variable.
                primal /= np.linalg.norm(smooth.x[:size]) + 1e-12
                dual /= np.linalg.norm(multiplier) + 1e-12
                factor = min(max(math.sqrt((primal + 1e-100) / (dual + 1e-100)), 0.1), 10.0)
                if not 0.5 < factor < 2.0:
                    self.rho = min(max(rho * factor, 1e-9), 1e4)
                    changes = changes + 1
        return best


def solve_by_admm(problem: Problem, terms: PenaltyTerms, start: Floats, options: SolverOptions) -> Solution:
    run = _Run(problem, options)
    x = start
    index = None
    likelihood = run.likelihood
    method = "admm"
    if options.polish and not terms.shrinks:
        # With nothing to split off, the polishing step is the whole algorithm.
        x = run.finish(likelihood.all_entries, x, terms)
        method = "newton-raphson"
    while True:
        loss, gradient = likelihood.at(x)
        kkt = terms.kkt(x, gradient)
        if kkt <= options.tol or run.left <= 0:
            break
        index = grow(
            problem, terms, x, gradient, inflation=1.1, keep=None if options.polish else index, violators_first=True
        )
        set_terms = terms.restrict(index)
        z = run.iterate(index, x[index], set_terms, max(0.02 * kkt, 0.5 * options.tol))
        x = scatter(problem, index, run.finish(index, z, set_terms) if options.polish else z)
    return Solution(
        params=x,
        objective=loss + terms.value(x),
        task_losses=likelihood.task_losses(),
        kkt=kkt,
        converged=kkt <= options.tol,
        iterations=len(run.history),
        method=method,
        history=run.history.columns,
    )
