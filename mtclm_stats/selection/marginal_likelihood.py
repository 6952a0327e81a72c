"""The marginal likelihood of one task's support, and estimates of how each single change would move it.

Selected coefficients have independent normal priors on standardised columns, and the integral over them is
Laplace's approximation: ℓ(b) − Σ b²/(2τ²) − log det(H + I/τ²)/2 − k log τ at the posterior mode b.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.active_set import cholesky
from mtclm_stats.core.likelihood import Likelihood, predictor_curvatures, task_hessian
from mtclm_stats.core.minimise import minimise
from mtclm_stats.core.problem import Problem

_UNPENALISED_PRECISION = 0.01  # Only keeps the search finite if those columns separate the data.


@dataclass
class Support:
    """A set of groups in one task, at its posterior mode."""

    groups: Bools
    evidence: float
    columns: Ints
    mode: Floats  # The slopes of `columns`, then the task's thresholds.
    gains: Floats | None = None


class TaskEvidence:
    """Scores the supports of one task, remembering those that it has seen."""

    def __init__(self, problem: Problem, task: int, prior_sd: float) -> None:
        self._problem, self._task = problem, task
        self._likelihood = Likelihood(problem, summed=True)
        self._group_of = problem.column_groups
        self._varies = ~problem.scaled.constant[:, task]
        self._forced = problem.sample.factors == 0
        self._precision = np.where(
            self._forced, _UNPENALISED_PRECISION, (problem.scaled.spread / problem.scaled.scale / prior_sd) ** 2
        )
        self._own_thresholds = np.flatnonzero(problem.structure.threshold_tasks == task)
        self._thresholds = problem.null_params()[problem.layout.n_slopes :]
        self.open = np.bincount(self._group_of, self._varies & ~self._forced) > 0
        self._seen: dict[bytes, Support] = {}

    def _evaluate(self, columns: Ints, x: Floats) -> tuple[float, Floats]:
        """The negative log posterior and its gradient."""
        problem, m = self._problem, columns.size
        values = np.append(x[:m], self._thresholds)
        values[m + self._own_thresholds] = x[m:]
        index = np.append(
            problem.layout.entries(columns, self._task), np.arange(problem.layout.n_slopes, problem.layout.size)
        )
        loss, gradient = self._likelihood.evaluate(index, values)
        pull = self._precision[columns] * x[:m]
        return loss + float(pull @ x[:m]) / 2, np.append(gradient[:m] + pull, gradient[m + self._own_thresholds])

    def _factor(self, columns: Ints) -> Floats:
        entries = np.append(
            self._problem.layout.entries(columns, self._task), self._problem.layout.n_slopes + self._own_thresholds
        )
        matrix = task_hessian(self._likelihood, self._task, entries)
        matrix[np.diag_indices(columns.size)] += self._precision[columns]
        return cholesky(matrix)

    def support(self, groups: Bools, near: Support | None = None) -> Support:
        key = np.packbits(groups).tobytes()
        if key in self._seen:
            return self._seen[key]
        columns = np.flatnonzero((groups[self._group_of] | self._forced) & self._varies)
        x = np.append(np.zeros(columns.size), self._thresholds[self._own_thresholds])
        if near is not None:
            slopes = np.zeros(self._group_of.size)
            slopes[near.columns] = near.mode[: near.columns.size]
            x = np.append(slopes[columns], near.mode[near.columns.size :])
        gradient = x

        def value_at(x: Floats) -> float:
            nonlocal gradient
            value, gradient = self._evaluate(columns, x)
            return value

        mode = minimise(value_at, lambda _: (gradient, self._factor(columns)), x, tol=1e-3)
        evidence = -mode.value - np.log(mode.factor.diagonal()).sum() + np.log(self._precision[columns]).sum() / 2
        return self._seen.setdefault(key, Support(groups.copy(), float(evidence), columns, mode.x))

    def gains(self, support: Support) -> Floats:
        """For each group, the change in evidence from adding it (a score test) or dropping it (a Wald test)."""
        if support.gains is None:
            support.gains = self._gains(support)
        return support.gains

    def _gains(self, support: Support) -> Floats:
        problem, likelihood, columns = self._problem, self._likelihood, support.columns
        self._evaluate(columns, support.mode)
        rows = problem.task_rows(self._task)
        curvatures = predictor_curvatures(likelihood, self._task)
        xt = problem.scaled.columns(slice(None), rows)
        weight = curvatures.sum(axis=0)
        root = solve_triangular(self._factor(columns), np.eye(support.mode.size), check_finite=False)
        probes = np.vstack(
            [
                root.T @ np.vstack([xt[columns] * weight, -curvatures]),
                likelihood.residual[self._task, rows],
            ]
        )
        projected = xt @ probes.T
        explained = projected[:, :-1]
        score = projected[:, -1]
        # Each column's posterior precision and mean, were it in the support.
        precision = (
            np.maximum(np.einsum("ji,ji,i->j", xt, xt, weight) - (explained**2).sum(axis=1), 0) + self._precision
        )
        mean = score / precision
        precision[columns] = 1 / (root[: columns.size] ** 2).sum(axis=1)
        mean[columns] = support.mode[: columns.size]
        worth = np.bincount(self._group_of, (precision * mean**2 - np.log(precision / self._precision)) / 2)
        for group in np.flatnonzero(self.open & (np.bincount(self._group_of) > 1)):
            at = np.flatnonzero((self._group_of == group) & self._varies)
            if support.groups[group]:
                group_root = root[np.searchsorted(columns, at)]
                matrix = np.linalg.inv(group_root @ group_root.T)
                square = mean[at] @ matrix @ mean[at]
            else:
                matrix = (xt[at] * weight) @ xt[at].T - explained[at] @ explained[at].T + np.diag(self._precision[at])
                square = score[at] @ np.linalg.solve(matrix, score[at])
            worth[group] = (square - np.linalg.slogdet(matrix)[1] + np.log(self._precision[at]).sum()) / 2
        return np.where(self.open, np.where(support.groups, -worth, worth), -np.inf)
