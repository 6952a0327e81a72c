"""ADMM: a smooth step and a proximal step on a growing working set, finished by Newton on the support."""

from __future__ import annotations

import math
from itertools import islice
from typing import Any

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.kernels.tables import ROUNDING
from mtclm_stats.core.likelihood import Likelihood
from mtclm_stats.core.penalty import PenaltyTerms
from mtclm_stats.core.problem import Problem, Solution
from mtclm_stats.solvers.options import Options
from mtclm_stats.solvers.polish import polish
from mtclm_stats.solvers.smooth_step import SmoothStep
from mtclm_stats.solvers.working_set import grow, scatter

HISTORY = (
    "objective",
    "augmented_lagrangian",
    "primal_residual",
    "dual_residual",
    "rho",
    "working_set",
    "phase",
)
_FIRST_RHO = 0.05  # A typical curvature of the scaled loss.
_MOST_RHO_CHANGES = 50  # Per working set; ADMM's convergence proof needs a step that settles.


class _Run:
    """One fit's state across working sets."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.likelihood, self.options = Likelihood(problem), options
        self.rho = options.rho or _FIRST_RHO
        self.records: list[tuple[Any, ...]] = []
        self.patience = 3  # Iterations with an unchanged support before polishing.

    @property
    def left(self) -> int:
        return self.options.limit - len(self.records)

    def finish(self, index: Ints, z: Floats, terms: PenaltyTerms) -> Floats:
        """Polish well past the tolerance, which costs one step and makes the coefficients exact too."""
        steps = polish(self.likelihood, index, z, terms, min(1e-3 * self.options.tol, 1e-10))
        size = index.size - self.likelihood.problem.structure.n_cuts
        for better, objective in islice(steps, min(self.left, 200)):
            z = better
            self.records.append((objective, objective, 0.0, 0.0, self.rho, size, "newton"))
        return z

    def iterate(self, index: Ints, z: Floats, terms: PenaltyTerms, goal: float) -> Floats:
        """Improve on `z` within the working set `index`."""
        smooth = SmoothStep(self.likelihood, index, z)
        best, lowest = z, smooth.loss + terms.value(z)
        size = int(smooth.slopes.sum())
        # The multiplier that makes the smooth step stationary, so that the first move is the proximal one.
        multiplier = -smooth.gradient * smooth.slopes
        steady, changes, pattern = 0, 0, b""
        for count in range(1, self.left + 1):
            rho, previous = self.rho, z
            if count > 1:
                smooth.minimise(z - multiplier / rho, rho)
            z = terms.prox(rho * smooth.x + multiplier, rho)
            z[size:] = smooth.x[size:]
            apart, moved = smooth.x - z, (z - previous)[:size]
            multiplier = multiplier + rho * apart
            primal, dual = np.sqrt(apart @ apart), rho * np.sqrt(moved @ moved)
            loss, gradient = self.likelihood.evaluate(index, z)
            penalty = terms.value(z)
            lagrangian = smooth.loss + penalty + multiplier @ apart + rho / 2 * primal**2
            self.records.append((loss + penalty, lagrangian, primal, dual, rho, size, "admm"))
            improved = loss + penalty <= lowest * (1 + ROUNDING)
            if improved:
                best, lowest = z, loss + penalty
                if terms.kkt(z, gradient) <= goal:
                    break
            elif count == 1:  # That blind move overshot. Keep its multiplier, but aim from where it began.
                z = previous
            last, pattern = pattern, np.sign(z).tobytes() + (z == z[terms.parents]).tobytes()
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
                    self.rho, changes = min(max(rho * factor, 1e-9), 1e4), changes + 1
        return best


def solve(problem: Problem, terms: PenaltyTerms, start: Floats, options: Options) -> Solution:
    run, x, index = _Run(problem, options), start, None
    likelihood, method = run.likelihood, "admm"
    if options.polish and not terms.shrinks:
        # With nothing to split off, the polishing step is the whole algorithm.
        x, method = run.finish(likelihood.everything, x, terms), "newton-raphson"
    while True:
        loss, gradient = likelihood.at(x)
        kkt = terms.kkt(x, gradient)
        if kkt <= options.tol or run.left <= 0:
            break
        index = grow(problem, terms, x, gradient, margin=1.1, keep=None if options.polish else index, complete=True)
        own = terms.restrict(index)
        z = run.iterate(index, x[index], own, max(0.02 * kkt, 0.5 * options.tol))
        x = scatter(problem, index, run.finish(index, z, own) if options.polish else z)
    return Solution(
        params=x,
        objective=loss + terms.value(x),
        task_losses=likelihood.task_losses(),
        kkt=kkt,
        converged=kkt <= options.tol,
        iterations=len(run.records),
        method=method,
        history={name: [record[i] for record in run.records] for i, name in enumerate(HISTORY)},
    )
