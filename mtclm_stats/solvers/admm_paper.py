"""Algorithms 1 and 2 of Harada, Kawano and Taguri (2025), with their letters and their equation numbers.

The paper's Θ = (β γ) is minus our coefficients. Its X is the design as the penalty sees it: standardised, unless the
model says otherwise. Centring X changes only α and ζ, which every step minimises out, so X is always centred.
docs/evidence/paper.md lists the slips in the pseudocode.
"""

from __future__ import annotations

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core.active_set import cholesky
from mtclm_stats.core.history import History
from mtclm_stats.core.likelihood import Likelihood, hessian
from mtclm_stats.core.minimise import minimise
from mtclm_stats.core.penalty import PenaltyTerms
from mtclm_stats.core.problem import Problem, Solution
from mtclm_stats.exceptions import DataError
from mtclm_stats.kernels.arrays import FUSED, GROUP, L1
from mtclm_stats.solvers.options import SolverOptions

_EXACT = 1e-24  # Newton's decrement, which is about the square of the error.
d = np.array([1.0, -1.0])


def S(z: Floats, ξ: Floats | float) -> Floats:
    """Soft thresholding."""
    return np.sign(z) * np.maximum(np.abs(z) - ξ, 0.0)


def S_G(z: Floats, ξ: float) -> Floats:
    """Soft thresholding of each row as a group."""
    return np.maximum(1.0 - ξ / np.maximum(np.linalg.norm(z, axis=1, keepdims=True), 1e-300), 0.0) * z


class _SmoothStep:
    """Minimises −ℓ/n + Σ_j (θ_jᵀ Q θ_j / 2 − c_jᵀ θ_j), which is L as a function of α, ζ and Θ, but for a constant."""

    def __init__(self, problem: Problem, Q: Floats) -> None:
        self._layout, self._likelihood, self._Q = problem.layout, Likelihood(problem), Q
        self._per_θ = -1.0 / problem.penalty_unit()[:, None]  # The solvers' slope for a θ of 1.
        self._per_entry = self._layout.pack(self._per_θ, 1.0)
        self._curvature = np.zeros((self._layout.size, self._layout.size))
        self._curvature[self._layout.slopes, self._layout.slopes] = np.kron(np.eye(self._layout.n_columns), Q)
        self._last = problem.null_params()

    def params(self, αζ: Floats, Θ: Floats) -> Floats:
        return self._layout.pack(Θ * self._per_θ, αζ)

    def __call__(self, c: Floats) -> tuple[Floats, Floats]:
        likelihood, per_entry, linear = self._likelihood, self._per_entry, self._layout.pack(c, 0.0)

        def value(x: Floats) -> float:
            return likelihood.at(x * per_entry)[0] + float(x @ self._curvature @ x / 2 - linear @ x)

        def derivatives(x: Floats) -> tuple[Floats, Floats]:
            gradient = likelihood.at(x * per_entry)[1] * per_entry + self._curvature @ x - linear
            curvature = hessian(likelihood, likelihood.all_entries) * np.outer(per_entry, per_entry) + self._curvature
            return gradient, cholesky(curvature)

        self._last = minimise(value, derivatives, self._last, _EXACT).x
        Θ, αζ = self._layout.unpack(self._last)
        return αζ, Θ


def _strengths(problem: Problem, terms: PenaltyTerms) -> tuple[Floats, float, float]:
    """(λ_11, λ_12), λ_F and λ_G. In the paper's model all columns have the same, so the first tells them."""
    if terms.pinned.any() or not problem.layout.n_slopes:
        raise DataError(
            "method='admm_paper' needs columns that vary in both tasks, and without a penalty none that is collinear. "
            "Drop the others, or use method='admm'."
        )
    first = terms.table[:, :2] / problem.penalty_unit()[0]
    return first[L1], first[FUSED, 1], first[GROUP, 0]


def solve_as_in_paper(problem: Problem, terms: PenaltyTerms, options: SolverOptions) -> Solution:
    """Algorithm 1 with a fused penalty or a pair of steps. Otherwise Algorithm 2, which is the same with μ_F = 0."""
    λ_1, λ_F, λ_G = _strengths(problem, terms)
    μ = 1.0 if options.rho is None else options.rho
    μ_F, μ_1 = μ if isinstance(μ, tuple) else (μ if λ_F else 0.0, μ)
    p = problem.layout.n_columns
    a: Floats = np.zeros(p)
    B: Floats = np.zeros((p, 2))
    u, V = a.copy(), B.copy()
    smooth_step = _SmoothStep(problem, Q=μ_F * np.outer(d, d) + μ_1 * np.eye(2))
    likelihood = Likelihood(problem)
    history = History("augmented_lagrangian", "primal_residual", "dual_residual", "phase")

    for _ in range(options.limit):
        a_before, B_before = a, B
        αζ, Θ = smooth_step(c=np.outer(μ_F * a - u, d) + μ_1 * B - V)  # (15), (A3)
        a = S(Θ @ d + u / μ_F, λ_F / μ_F) if μ_F else Θ @ d  # (20)
        B = S(Θ + V / μ_1, λ_1 / μ_1)  # (21), (22)
        B = S_G(B, λ_G / μ_1)  # (A4)
        u = u + μ_F * (Θ @ d - a)  # (18)
        V = V + μ_1 * (Θ - B)  # (19), (A5)

        L = (  # (14), (A2)
            likelihood.at(smooth_step.params(αζ, Θ))[0]
            + λ_F * np.abs(a).sum() + u @ (Θ @ d - a) + μ_F / 2 * np.sum((Θ @ d - a) ** 2)
            + λ_1 @ np.abs(B).sum(axis=0) + λ_G * np.linalg.norm(B, axis=1).sum()
            + np.sum(V * (Θ - B)) + μ_1 / 2 * np.sum((Θ - B) ** 2)
        )  # fmt: skip
        estimate = smooth_step.params(αζ, B) + 0.0  # Without negative zeros.
        loss, gradient = likelihood.at(estimate)
        objective, kkt = loss + terms.value(estimate), terms.kkt(estimate, gradient)
        history.add(
            objective=objective,
            augmented_lagrangian=float(L),
            primal_residual=float(np.linalg.norm(np.column_stack([Θ @ d - a, Θ - B]))),
            dual_residual=float(np.linalg.norm(μ_F * np.outer(a - a_before, d) + μ_1 * (B - B_before))),
            phase="admm",
            kkt=kkt,
        )
        if kkt <= options.tol:
            break

    return Solution(
        params=estimate,
        objective=objective,
        task_losses=likelihood.task_losses(),
        kkt=kkt,
        converged=kkt <= options.tol,
        iterations=len(history),
        method="admm_paper",
        history=history.columns,
    )
