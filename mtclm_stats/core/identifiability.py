"""Whether the optimum exists and is unique along the directions that no penalty restrains."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.active_set import ActiveSet, cholesky, solve_with
from mtclm_stats.core.likelihood import Likelihood, hessian, sampling_stride
from mtclm_stats.core.problem import Problem
from mtclm_stats.exceptions import DataError
from mtclm_stats.limits import MAX_UNPENALISED

_COLLINEAR = 1e-11  # Share of a column's variance left after the columns before it.
_SMALL_MOVE = 0.01
_FLAT = 1e-10  # Curvature at which rounding in the gradient begins to show in a step.
_MOST_STEPS = 100
_NONZERO = 1e-6


def require_enough_rows(problem: Problem, active: ActiveSet) -> None:
    """Refuse more unpenalised slopes than the rows can determine, or than memory can hold."""
    structure = problem.structure
    alone = active.index[(active.index < problem.layout.n_slopes) & ~active.shared]
    for t in structure.fitted_tasks:
        rows = problem.task_rows(t)
        count = np.unique(problem.layout.locate(alone[problem.layout.tasks[alone] == t])[0]).size
        if count >= rows.stop - rows.start:
            where = f"the {structure.tasks[t].name} task" if len(structure.tasks) > 1 else "the model"
            raise DataError(
                f"There are {count} unpenalised columns but only {rows.stop - rows.start} rows in {where}, so its "
                "coefficients are not determined. Add a penalty, such as fit(l1=0.05), or use fit_cv()."
            )
    if active.size > MAX_UNPENALISED:
        raise DataError(
            f"There are {active.size:,} unpenalised parameters; the limit is {MAX_UNPENALISED:,}. Add a penalty."
        )
    if np.unique(active.variables[active.shared]).size >= sum(
        rows.stop - rows.start for rows in problem.threshold_rows()
    ):
        raise DataError(
            "A fused penalty alone leaves each column's common effect unpenalised, and there are more columns "
            "than rows. Add an l1 or ridge penalty."
        )


def aliased_entries(problem: Problem, active: ActiveSet) -> Ints:
    """The entries of `active` that are linear combinations of the thresholds and of earlier entries."""
    problem = problem.without_offsets()  # Large ones would leave most rows no curvature.
    likelihood = Likelihood(problem)
    likelihood.move_to(active.index, problem.null_params()[active.index])
    # Columns that are independent on some rows are independent on all.
    for stride in sorted({sampling_stride(likelihood, active.index.size), 1}, reverse=True):
        gram = active.reduce(hessian(likelihood, active.index, stride))
        order = np.roll(np.arange(len(gram)), problem.structure.n_thresholds)
        gram = gram[order[:, None], order]
        factor, failed = lapack.dpotrf(gram)
        if not failed and (factor.diagonal() ** 2 > _COLLINEAR * gram.diagonal()).all():
            return np.empty(0, dtype=np.int64)
    lower = np.zeros_like(gram)
    dropped = []
    for v in range(len(gram)):
        left = gram[v:, v] - lower[v:, :v] @ lower[v, :v]
        if left[0] > _COLLINEAR * gram[v, v] or v < problem.structure.n_thresholds:
            lower[v:, v] = left / np.sqrt(left[0])
        else:
            dropped.append(order[v])
    return active.index[np.isin(active.variables, dropped)]


def _gradient(likelihood: Likelihood, active: ActiveSet, x: Floats) -> Floats:
    """In the entries of `active`, which spares a large design a pass."""
    index = np.union1d(active.index, np.flatnonzero(x))
    return likelihood.evaluate(index, x[index])[1][np.searchsorted(index, active.index)]


def _newton_step(likelihood: Likelihood, active: ActiveSet, x: Floats) -> tuple[Floats, float, Floats, float]:
    """The step on `active`, the most that it moves a margin, the Hessian, and the least curvature in it."""
    gradient = _gradient(likelihood, active, x)
    curvature = active.reduce(hessian(likelihood, active.index))
    before = likelihood.eta.copy()
    factor = cholesky(curvature)
    step = np.zeros(x.size)
    step[active.index] = -solve_with(factor, active.reduce(gradient))[active.variables]
    likelihood.move_to(likelihood.all_entries, x + step)
    problem = likelihood.problem
    change = likelihood.eta - before
    moves = zip(step[problem.layout.thresholds], problem.structure.threshold_predictors, problem.threshold_rows())
    moved = max(np.abs(shift - change[predictor, rows]).max() for shift, predictor, rows in moves)
    return step, moved, curvature, factor.diagonal().min() ** 2


def divergence(problem: Problem, active: ActiveSet, params: Floats) -> tuple[Ints, Floats | None]:
    """The entries that separation sends to infinity; if there are none, perhaps the Hessian at `params`.

    A Newton step that moves every margin by less than 1 keeps all fitted residuals' signs while making the
    score vanish, which by Stiemke's lemma proves that no direction separates the data. Under separation
    every Newton step therefore moves some margin by at least 1, along the separating direction.
    """
    likelihood = Likelihood(problem)
    nothing = np.empty(0, dtype=np.int64)
    step, moved, curvature, least = _newton_step(likelihood, active, params)
    if moved < _SMALL_MOVE and least > _FLAT:
        return nothing, curvature
    # Where separated rows have no weight left in floating point a step proves nothing, so walk out afresh.
    x = problem.null_params()
    floor = None
    for _ in range(_MOST_STEPS):
        step, moved, _, least = _newton_step(likelihood, active, x)
        if moved < _SMALL_MOVE:
            return nothing, None
        floor = floor or min(1e-4 * least, 0.01 * _FLAT)  # Nearly collinear columns are flat from the start.
        loss = likelihood.move_to(likelihood.all_entries, x)[0]
        if least < floor or loss < 1e-12:
            break
        while likelihood.move_to(likelihood.all_entries, x + step)[0] > loss * (1 + 1e-12) and step.any():
            step = np.nan_to_num(step) / 2
        x = x + step
    size = np.abs(step[: problem.layout.n_slopes])
    tasks = problem.layout.tasks[: problem.layout.n_slopes]
    largest = np.array([size[tasks == task].max(initial=0.0) for task in range(tasks.max() + 1)])
    return np.flatnonzero((size >= 0.1 * largest[tasks]) & (size > 1e-4 * size.max())), None


def likelier_moves(problem: Problem, active: ActiveSet) -> Floats:
    """How each free variable moves what each row's likelihood rises with; see `Family.likelier_directions`."""
    subset = problem.layout.subset(active.index)
    blocks = []
    for task in problem.sorted_tasks:
        for group, (start, stop) in enumerate(pairwise(task.bounds)):
            x = problem.scaled.columns(subset.columns, slice(start, stop)).T
            for direction in task.family.likelier_directions(group, task.n_groups):
                by_margin = np.zeros((len(x), problem.structure.n_thresholds))
                by_margin[:, task.thresholds] = direction
                blocks.append(subset.gradients(x, by_margin))
    return active.sum_ties(np.vstack(blocks), axis=1)


def is_unbounded(moves: Floats, direction: Floats) -> bool:
    """Whether `direction`ᵀθ can grow without end while no row becomes less likely."""
    from scipy.optimize import linprog

    answer = linprog(-direction / np.abs(direction).max(), A_ub=-moves, b_ub=np.zeros(len(moves)), bounds=(-1, 1))
    return bool(answer.success and -answer.fun > _NONZERO)


def separated(moves: Floats) -> Bools:
    """The rows of `moves` that some direction predicts perfectly, at no cost to any other row."""
    from scipy.optimize import linprog

    n, size = moves.shape
    # Each row gains up to 1 from its move. Directions add, so the best one moves all rows that can be moved.
    limits = sparse.hstack([sparse.csr_array(-moves), sparse.eye_array(n)])
    bounds = [(None, None)] * size + [(0, 1)] * n
    answer = linprog(np.append(np.zeros(size), -np.ones(n)), A_ub=limits, b_ub=np.zeros(n), bounds=bounds)
    return np.asarray(answer.x[size:] > 0.5) if answer.success else np.ones(n, dtype=bool)


def refuse_fixed_clusters(problem: Problem, unpenalised: ActiveSet) -> None:
    """Unpenalised columns that can give each cluster any value, such as C(id), leave nothing to its intercept."""
    assert problem.random is not None
    subset = problem.layout.subset(unpenalised.index)
    for task, count in zip(problem.random.tasks, problem.random.n_clusters):
        columns = subset.columns[problem.structure.slot_tasks[subset.slots] == task]
        if count > columns.size + 1:
            continue
        rows = problem.task_rows(task)
        generic = np.cos(problem.clusters[rows] ** 2 + 1.0)
        x = np.column_stack([problem.scaled.columns(columns, rows).T, np.ones(generic.size)])
        if np.allclose(x @ np.linalg.lstsq(x, generic)[0], generic, rtol=0, atol=1e-7):
            raise DataError(
                f"The columns{problem.structure.tasks[task].in_words} already give each {problem.random.grouping!r} an "
                "intercept of its own, so no variance is left to estimate. Drop the random intercept, or columns that "
                "are constant within its clusters."
            )
