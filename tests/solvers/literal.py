"""The paper's model in its own letters, from the user's columns. Nothing here calls the library."""

import cvxpy as cp
import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit


def standardised(X, w):
    centred = X - np.average(X, axis=0, weights=w)
    return centred / np.sqrt(np.average(centred**2, axis=0, weights=w))


def programme(y, X, w, *, l1=(0, 0), fused=0, group=0, ridge=0, factors=1, per_task=False):
    """The least objective, with the library's coefficients there, which are −β and −γ. `factors` is by column."""
    K, p = y.max(), X.shape[1]
    α, ζ, β, γ = cp.Variable(), cp.Variable(K - 1), cp.Variable(p), cp.Variable(p)
    screening = w @ cp.logistic(cp.multiply(np.where(y == 0, -1, 1), α + X @ β))
    severity = 0
    for k in range(1, K + 1):
        rows, weights = X[y == k], w[y == k]
        if k < K:
            severity += weights @ cp.logistic(-ζ[k - 1] - rows @ γ)
        if k > 1:
            severity += weights @ cp.logistic(ζ[k - 2] + rows @ γ)
        if 1 < k < K:
            severity -= weights.sum() * cp.log(1 - cp.exp(ζ[k - 2] - ζ[k - 1]))
    by_column = l1[0] * cp.abs(β) + l1[1] * cp.abs(γ) + fused * cp.abs(β - γ)
    by_column += group * cp.norm(cp.vstack([β, γ]), 2, axis=0) + ridge / 2 * (β**2 + γ**2)
    loss = screening / w.sum() + severity / (w[y > 0] if per_task else w).sum()
    problem = cp.Problem(cp.Minimize(loss + cp.sum(cp.multiply(factors, by_column))))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10, max_step_fraction=0.8)
    return problem.value, -np.column_stack([β.value, γ.value])


def score(y, X, α, ζ, Θ):
    """The gradient of the log-likelihood, as the paper's appendix has it."""
    residual = (y == 0) - expit(α + X @ Θ[:, 0])
    ill, cuts = y > 0, np.concatenate([[-np.inf], ζ, [np.inf]])
    upper, lower = (expit(cuts[y[ill] - side] + X[ill] @ Θ[:, 1]) for side in (0, 1))
    above, below = upper * (1 - upper) / (upper - lower), lower * (1 - lower) / (upper - lower)
    in_ζ = [above[y[ill] == k].sum() - below[y[ill] == k + 1].sum() for k in range(1, y.max())]
    return np.append(residual.sum(), in_ζ), np.column_stack([residual @ X, (above - below) @ X[ill]])


def iterates(y, X, λ_1, λ_F=None, λ_G=0.0, μ_F=1.0, μ_1=1.0):
    """Minus B, step by step: Algorithm 1 if λ_F is given, and otherwise Algorithm 2."""
    (n, p), K, d = X.shape, y.max(), np.array([1, -1])
    a, u, B, V = np.zeros(p), np.zeros(p), np.zeros((p, 2)), np.zeros((p, 2))
    point = np.concatenate([[0], np.linspace(-1, 1, K - 1), np.zeros(2 * p)])

    def soft(z, ξ):
        return np.sign(z) * (np.abs(z) - ξ).clip(min=0)

    def gradient(point):
        Θ = point[K:].reshape(p, 2)
        in_thresholds, in_Θ = score(y, X, point[0], point[1:K], Θ)
        in_Θ = -in_Θ / n + V + μ_1 * (Θ - B)
        if λ_F is not None:
            in_Θ += np.outer(u + μ_F * (Θ @ d - a), d)
        return np.append(-in_thresholds / n, in_Θ)

    while True:
        point = least_squares(gradient, point, xtol=1e-15, ftol=1e-15, gtol=1e-15).x
        Θ = point[K:].reshape(p, 2)
        B = np.column_stack([soft(Θ[:, t] + V[:, t] / μ_1, λ_1[t] / μ_1) for t in (0, 1)])
        if λ_F is None:
            B = np.array([row * max(1 - λ_G / μ_1 / np.hypot(*row), 0) if row.any() else row for row in B])
        else:
            a = soft(Θ @ d + u / μ_F, λ_F / μ_F)
            u = u + μ_F * (Θ @ d - a)
        V = V + μ_1 * (Θ - B)
        yield -B
