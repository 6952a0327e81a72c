"""One task fitted to shares of its groups, and score statistics for the columns that it might add.

A row's shares are 1 for its own group, or else some model's probabilities. The information is the expected one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.active_set import cholesky, solve_with
from mtclm_stats.core.minimise import minimise
from mtclm_stats.core.problem import Problem

_DECREMENT = 1e-16  # Per unit of weight.
_WEAK = 1e-7  # So much of the prior still keeps collinear columns apart.
_COLLINEAR = 1e-9  # The share of a column's information that the fitted columns must leave.


class Candidates(NamedTuple):
    """Sets of design columns that are tested, or enter a panel, together: those made from the same markers."""

    columns: Ints  # Sorted by their candidates.
    of_column: Ints  # The candidate of each of those.
    markers: list[tuple[str, ...]]  # By candidate. It has several for an interaction, or a ratio.
    free: frozenset[str]  # What the unpenalised terms and the offsets read.


class TaskFit(NamedTuple):
    """Slopes on standardised columns."""

    columns: Ints
    slopes: Floats  # Columns by the task's slots.
    thresholds: Floats
    loss: float  # The weighted cross-entropy, without the prior.
    kkt: float
    probes: Floats  # Rows by slots by vectors: the score, and then the information that is shared with the fit.
    information: Floats  # Rows by slots by slots.


class ScoreTests(NamedTuple):
    """For each of some sets of columns."""

    statistic: Floats
    df: Ints
    step: Floats  # Newton's first step in the set's coefficient; NaN if it has several.


class TaskRegression:
    """`shares` is the task's rows, in the problem's order, by its groups. By default they are the outcomes."""

    def __init__(self, problem: Problem, task: int, shares: Floats | None = None) -> None:
        structure, rows = problem.structure, problem.task_rows(task)
        own = structure.task_thresholds[task]
        self._problem, self._rows, self._family = problem, problem.rows[rows], structure.tasks[task].family
        self.slots = np.flatnonzero(structure.slot_tasks == task)
        self.varies = np.asarray(~problem.scaled.constant[:, self.slots].all(axis=1))
        self._loadings = structure.threshold_loadings[self.slots, own]
        if shares is None:
            sizes = np.diff(problem.bounds[list(structure.tasks[task].bounds)])
            shares = np.repeat(np.eye(sizes.size), sizes, axis=0)
        self._weights = problem.weights[rows]
        self._counts = shares * self._weights[:, None]
        self._offsets = problem.offsets[structure.threshold_predictors[own], rows].T if len(problem.offsets) else 0.0
        self._start = problem.null_params()[problem.layout.thresholds][own]

    @property
    def least_loss(self) -> float:
        """That of probabilities equal to the shares."""
        return float(-np.sum(self._counts * np.log(np.maximum(self._counts / self._weights[:, None], 1e-300))))

    def standardised(self, columns: Ints) -> Floats:
        """Our rows by those columns. One that the task does not use is 0."""
        scaled = self._problem.scaled
        x = (self._problem.sample.x.columns(columns, self._rows) - scaled.center[columns]) / scaled.spread[columns]
        x[:, ~self.varies[columns]] = 0.0
        return x

    def fit(self, columns: Ints, precision: Floats) -> TaskFit:
        """The mode, where each column's slopes have a normal prior of this precision."""
        x, n_slopes = self.standardised(columns), columns.size * self.slots.size
        prior = np.append(np.repeat(precision, self.slots.size), np.zeros(self._start.size))
        # Rows by thresholds by parameters: the margins are linear in the parameters.
        of_slopes = -np.einsum("ij,st->itjs", x, self._loadings).reshape(len(x), self._start.size, n_slopes)
        design = np.dstack([of_slopes, np.tile(np.eye(self._start.size), (len(x), 1, 1))])

        def value_at(params: Floats) -> float:
            margins = design @ params - self._offsets
            logs = self._family.log_probabilities(margins)
            if self._family.crossed(margins).any() or not np.isfinite(logs).all():
                return np.inf
            return float(prior @ params**2 / 2 - np.sum(self._counts * logs))

        def in_margins(params: Floats, least: Floats | float = 0.0) -> tuple[Floats, Floats]:
            margins = design @ params - self._offsets
            jacobian = self._family.log_jacobian(margins)
            expected = np.maximum(np.exp(self._family.log_probabilities(margins)) * self._weights[:, None], least)
            score = np.einsum("ig,igt->it", self._counts, jacobian)
            return score, (jacobian.transpose(0, 2, 1) * expected[:, None, :]) @ jacobian

        def derivatives_at(params: Floats) -> tuple[Floats, Floats]:
            # Where two curves nearly cross, the loss bends far more than is expected.
            score, information = in_margins(params, self._counts * self._problem.structure.can_cross)
            hessian = np.tensordot(design, information @ design, ([0, 1], [0, 1])) + np.diag(prior)
            return prior * params - np.tensordot(score, design), cholesky(hessian)

        total = self._weights.sum()
        mode = minimise(value_at, derivatives_at, np.append(np.zeros(n_slopes), self._start), _DECREMENT * total)
        score, information = in_margins(mode.x)
        # The scores are of what a column adds to the unshrunk fit. Otherwise a copy would gain by easing the prior.
        shared = information @ design
        factor = cholesky(np.tensordot(design, shared, ([0, 1], [0, 1])) + np.diag(_WEAK * prior))
        score = score - shared @ solve_with(factor, prior * mode.x)
        root = solve_triangular(factor, np.eye(mode.x.size), check_finite=False)
        return TaskFit(
            columns=columns,
            slopes=mode.x[:n_slopes].reshape(-1, self.slots.size),
            thresholds=mode.x[n_slopes:],
            loss=mode.value - float(prior @ mode.x**2) / 2,
            kkt=float(np.abs(mode.gradient).max() / total),
            probes=-self._loadings @ np.dstack([score, shared @ root]),
            information=self._loadings @ information @ self._loadings.T,
        )

    def scores(self, fit: TaskFit, x: Floats, sets: Ints, n_sets: int, precision: float = 0.0) -> ScoreTests:
        """`x` has `standardised` columns, and `sets` says in ascending order which set each belongs to."""
        found = ScoreTests(np.zeros(n_sets), np.zeros(n_sets, dtype=np.int64), np.full(n_sets, np.nan))
        products = np.tensordot(x, fit.probes, (0, 0))
        sizes = np.bincount(sets, minlength=n_sets)
        for size in np.unique(sizes[sizes > 0]):
            alike, width = sizes == size, size * self.slots.size
            xt = x.T[alike[sets]].reshape(-1, size, len(x))
            own = np.stack([(xt * by_row) @ xt.transpose(0, 2, 1) for by_row in fit.information.reshape(len(x), -1).T])
            own = own.reshape(self.slots.size, self.slots.size, -1, size, size).transpose(2, 3, 0, 4, 1)
            own = own.reshape(-1, width, width)
            score, shared = np.split(products[alike[sets]].reshape(len(own), width, -1), [1], axis=2)
            values, vectors = np.linalg.eigh(own - shared @ shared.transpose(0, 2, 1))
            is_new = values > _COLLINEAR * np.trace(own, axis1=1, axis2=2)[:, None]
            inverse = is_new / np.where(is_new, values + precision, 1.0)
            found.statistic[alike] = ((score * vectors).sum(axis=1) ** 2 * inverse).sum(axis=1)
            found.df[alike] = is_new.sum(axis=1)
            if width == 1:
                found.step[alike] = np.where(is_new, score[:, 0] * inverse, np.nan)[:, 0]
        return found
