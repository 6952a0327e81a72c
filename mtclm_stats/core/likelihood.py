"""The smooth part of the objective: its value, gradient and Hessian in the parameters, and its value without slopes.

A family gives its Hessian in the margins as a sum of squares. With the design, that makes the Hessian AᵀA, where the
*root* A has a column per parameter and at least one row per row of the data.
"""

from __future__ import annotations

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import solve_triangular

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.active_set import cholesky
from mtclm_stats.core.matrix import CHUNK_CELLS
from mtclm_stats.core.minimise import minimise
from mtclm_stats.core.problem import Problem
from mtclm_stats.families.base import HessianRoot, Loss, SortedTask

_WORTH_REMEMBERING = 4000  # Rows from which comparing a point with the last is cheap beside evaluating it.
_known: WeakKeyDictionary[Problem, Floats] = WeakKeyDictionary()


class Likelihood:
    """Evaluates a problem's loss, and keeps the per-row derivatives at the last point evaluated.

    A point is given by `index`, the sorted entries of some slopes and all thresholds, and their `values`; every other
    slope is zero. With `summed`, the loss is the plain negative log-likelihood instead of the objective's average.

    Attributes
    ----------
    eta, residual : linear predictors by rows: their values, and the loss's derivative in them
    losses : the tasks' `Loss` objects, which know their families
    """

    def __init__(self, problem: Problem, summed: bool = False) -> None:
        assert problem.random is None, "random intercepts need the marginal likelihood"
        self.problem = problem
        self.all_entries = np.arange(problem.layout.size)
        self.eta = np.empty((problem.reach.spans.size, problem.rows.size))
        self.residual = np.zeros(self.eta.shape)
        by_type: dict[type[Loss], list[SortedTask]] = {}
        for task in problem.sorted_tasks:
            by_type.setdefault(task.family.loss_type, []).append(task._replace(scale=1.0) if summed else task)
        self.losses = [loss_type(tasks, problem.weights) for loss_type, tasks in by_type.items()]
        self._tasks = {task.number: (loss, task) for loss in self.losses for task in loss.tasks}
        self._last_index: Ints | None = None
        self._last_values: Floats = np.empty(0)
        self._last_answer: tuple[float, Floats] = (0.0, np.empty(0))

    def evaluate(self, index: Ints, values: Floats) -> tuple[float, Floats]:
        """The loss and its gradient in `index`. The loss is infinite outside a family's domain."""
        is_known = self._last_index is not None and np.array_equal(index, self._last_index)
        if is_known and np.array_equal(values, self._last_values):
            return self._last_answer
        loss, gradient = self.move_to(index, values)
        problem = self.problem
        in_slopes = gradient[: problem.layout.count_slopes(index)]
        problem.scaled.transposed_times(self.residual, index, problem.reach, in_slopes)
        if problem.rows.size > _WORTH_REMEMBERING:
            self._last_index = index
            self._last_values = values.copy()
            self._last_answer = (loss, gradient)
        return loss, gradient

    def move_to(self, index: Ints, values: Floats) -> tuple[float, Floats]:
        """Like `evaluate`, but with the gradient filled in for the thresholds only."""
        self._last_index = None
        problem = self.problem
        gradient = np.empty(index.size)
        n_slopes = problem.layout.count_slopes(index)
        problem.scaled.times(index, values[:n_slopes], problem.offsets, problem.reach, self.eta)
        total = 0.0
        for loss in self.losses:
            total += loss.evaluate(self.eta, values[n_slopes:], self.residual, gradient[n_slopes:])
        return total, gradient

    def full_gradient(self, known: Floats) -> Floats:
        """The gradient in every parameter at the last point, given that in its `index`."""
        problem, layout = self.problem, self.problem.layout
        gradient = np.empty(layout.size)
        problem.scaled.transposed_times(self.residual, self.all_entries, problem.reach, gradient[layout.slopes])
        gradient[layout.thresholds] = known[known.size - problem.structure.n_thresholds :]
        return gradient

    def at(self, params: Floats) -> tuple[float, Floats]:
        """The loss and its whole gradient."""
        return self.evaluate(self.all_entries, params)

    def task_losses(self) -> Floats:
        """Each task's negative log-likelihood at the last point."""
        sums = np.zeros(self.problem.task_scales.size)
        for loss, task in self._tasks.values():
            sums[task.number] = loss.task_loss(task) / task.scale
        return sums

    def hessian_roots(self, task: int, most_rows: int, stride: int = 1) -> Iterator[HessianRoot]:
        """A task's Hessian in its margins at the last point; see `Loss.hessian_roots`."""
        loss, sorted_task = self._tasks[task]
        return loss.hessian_roots(sorted_task, most_rows, stride)


def root_length(likelihood: Likelihood, task: int) -> int:
    """How many rows A has for one task."""
    return sum(part.factors.shape[1] for part in likelihood.hessian_roots(task, likelihood.problem.rows.size))


def root_blocks(
    likelihood: Likelihood, task: int, entries: Ints, stride: int = 1, dtype: type = float
) -> Iterator[Floats]:
    """Blocks of Aᵀ at the last point, for some of one task's slopes followed by all its thresholds.

    A `stride` above 1 allows an estimate from that share of the rows.
    """
    problem, structure = likelihood.problem, likelihood.problem.structure
    n_slopes = entries.size - structure.tasks[task].n_thresholds
    columns, slots = problem.layout.locate(entries[:n_slopes])
    consecutive = n_slopes and columns[-1] - columns[0] < n_slopes and (np.diff(columns) == 1).all()
    picked = slice(columns[0], columns[-1] + 1) if consecutive else columns  # A slice needs no copy.
    loadings = None
    if structure.tasks[task].slopes != "parallel":
        loadings = structure.threshold_loadings[slots, structure.task_thresholds[task]]
    for factors, first, rows in likelihood.hessian_roots(task, max(512, CHUNK_CELLS // entries.size), stride):
        block: Floats = np.empty((entries.size, factors.shape[1]), dtype)
        block[0 if rows is None else n_slopes :] = 0.0
        block[n_slopes + first : n_slopes + first + len(factors)] = -factors
        if rows is not None:
            by_slope = factors.sum(axis=0) if loadings is None else loadings[:, first : first + len(factors)] @ factors
            np.multiply(problem.scaled.columns(picked, rows), by_slope, out=block[:n_slopes])
        yield block


def predictor_curvatures(likelihood: Likelihood, task: int) -> Floats:
    """For a task with one linear predictor, thresholds by its rows: the second derivative in that and the margin."""
    problem = likelihood.problem
    curvatures = np.zeros((problem.structure.tasks[task].n_thresholds, problem.rows.size))
    for factors, first, rows in likelihood.hessian_roots(task, problem.rows.size):
        if rows is not None:
            curvatures[first : first + len(factors), rows] += factors * factors.sum(axis=0)
    return curvatures[:, problem.task_rows(task)]


def by_task(likelihood: Likelihood, index: Ints) -> Iterator[tuple[int, Ints]]:
    """Each task that has thresholds, with the positions in `index` of its parameters."""
    tasks = likelihood.problem.layout.tasks[index]
    for task in likelihood.problem.structure.fitted_tasks:
        yield task, np.flatnonzero(tasks == task)


def task_hessian(likelihood: Likelihood, task: int, entries: Ints, stride: int = 1, dtype: type = float) -> Floats:
    total = np.zeros((entries.size, entries.size))
    for block in root_blocks(likelihood, task, entries, stride, dtype):
        total += block @ block.T
    return total


def hessian(likelihood: Likelihood, index: Ints, stride: int = 1, dtype: type = float) -> Floats:
    """The Hessian in the parameters `index` at the last point, with its products taken in `dtype`."""
    out = np.zeros((index.size, index.size))
    for task, at in by_task(likelihood, index):
        out[at[:, None], at] = task_hessian(likelihood, task, index[at], stride, dtype)
    return out


def eliminate_thresholds(threshold_rows: Floats, n_slopes: int) -> tuple[Floats, Floats]:
    """`QuadraticArrays.coupling` and `inverse`, from the thresholds' rows of the Hessian."""
    factor = cholesky(threshold_rows[:, n_slopes:])
    inverse = np.ascontiguousarray(solve_triangular(factor, np.eye(len(factor)), check_finite=False).T)
    return np.ascontiguousarray((inverse @ threshold_rows[:, :n_slopes]).T), inverse


def projected_root(likelihood: Likelihood, task: int, entries: Ints) -> tuple[Floats, Floats, Floats]:
    """The slopes' rows of one task's Aᵀ with its thresholds eliminated, and what `eliminate_thresholds` returns."""
    whole = np.hstack(list(root_blocks(likelihood, task, entries)))
    m = entries.size - likelihood.problem.structure.tasks[task].n_thresholds
    coupling, inverse = eliminate_thresholds(whole[m:] @ whole.T, m)
    return whole[:m] - coupling @ (inverse @ whole[m:]), coupling, inverse


def sampling_stride(likelihood: Likelihood, size: int) -> int:
    """The stride that leaves enough rows for a useful estimate of a Hessian of this size."""
    return max(1, likelihood.problem.rows.size // max(4000, 20 * size))


def null_losses(problem: Problem) -> Floats:
    """Each task's least negative log-likelihood with every slope at zero, and no random intercept."""
    losses = _known.get(problem)
    if losses is None:
        losses = _known[problem] = _with_offsets(problem) if len(problem.offsets) else _from_shares(problem)
    return losses


def _from_shares(problem: Problem) -> Floats:
    weights = [
        problem.group_weights(task.bounds) if task.n_thresholds else np.ones(1) for task in problem.structure.tasks
    ]
    return np.array([-(w @ np.log(w / w.sum())) for w in weights])


def _with_offsets(problem: Problem) -> Floats:
    problem = problem.without_intercepts()
    likelihood = Likelihood(problem)
    index = np.arange(problem.layout.n_slopes, problem.layout.size)
    least = minimise(
        lambda thresholds: likelihood.evaluate(index, thresholds)[0],
        lambda thresholds: (likelihood.evaluate(index, thresholds)[1], cholesky(hessian(likelihood, index))),
        problem.null_params()[index],
        tol=1e-18,
    )
    likelihood.evaluate(index, least.x)
    return likelihood.task_losses()
