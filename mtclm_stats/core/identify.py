"""Whether the optimum exists and is unique along the directions that no penalty restrains."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.curvature import hessian, sampling_stride
from mtclm_stats.core.face import Face, cholesky, solve_with
from mtclm_stats.core.likelihood import Likelihood
from mtclm_stats.core.problem import Problem
from mtclm_stats.exceptions import DataError
from mtclm_stats.limits import MAX_UNPENALISED

_COLLINEAR = 1e-11  # Share of a column's variance left after the columns before it.
_SMALL_MOVE = 0.01
_FLAT = 1e-10  # Curvature at which rounding in the gradient begins to show in a step.
_MOST_STEPS = 100


def require_enough_rows(problem: Problem, face: Face) -> None:
    """Refuse more unpenalised slopes than the rows can determine, or than memory can hold."""
    structure = problem.structure
    alone = face.index[(face.index < problem.n_slopes) & ~face.shared]
    for t in structure.fitted_tasks:
        rows = problem.task_rows(t)
        count = np.unique(alone[problem.entry_tasks[alone] == t] // structure.width).size
        if count >= rows.stop - rows.start:
            where = f"the {structure.tasks[t].name} task" if len(structure.tasks) > 1 else "the model"
            raise DataError(
                f"There are {count} unpenalised columns but only {rows.stop - rows.start} rows in {where}, so its "
                "coefficients are not determined. Add a penalty, such as fit(l1=0.05), or use fit_cv()."
            )
    if face.size > MAX_UNPENALISED:
        raise DataError(
            f"There are {face.size:,} unpenalised parameters; the limit is {MAX_UNPENALISED:,}. Add a penalty."
        )
    if np.unique(face.variables[face.shared]).size >= problem.n_edges:
        raise DataError(
            "A fused penalty alone leaves each column's common effect unpenalised, and there are more columns "
            "than rows. Add an l1 or ridge penalty."
        )


def aliased_entries(problem: Problem, face: Face) -> Ints:
    """The entries of `face` that are linear combinations of the thresholds and of earlier entries."""
    problem = problem.without_offsets()  # Large ones would leave most rows no curvature.
    likelihood = Likelihood(problem)
    likelihood.move_to(face.index, problem.null_params()[face.index])
    # Columns that are independent on some rows are independent on all.
    for stride in sorted({sampling_stride(likelihood, face.index.size), 1}, reverse=True):
        gram = face.reduce(hessian(likelihood, face.index, stride))
        order = np.roll(np.arange(len(gram)), problem.structure.n_cuts)
        gram = gram[order[:, None], order]
        factor, failed = lapack.dpotrf(gram)
        if not failed and (factor.diagonal() ** 2 > _COLLINEAR * gram.diagonal()).all():
            return np.empty(0, dtype=np.int64)
    lower, dropped = np.zeros_like(gram), []
    for v in range(len(gram)):
        left = gram[v:, v] - lower[v:, :v] @ lower[v, :v]
        if left[0] > _COLLINEAR * gram[v, v] or v < problem.structure.n_cuts:
            lower[v:, v] = left / np.sqrt(left[0])
        else:
            dropped.append(order[v])
    return face.index[np.isin(face.variables, dropped)]


def _newton_step(likelihood: Likelihood, face: Face, x: Floats) -> tuple[Floats, float, Floats, float]:
    """The step on `face`, the most that it moves a margin, the Hessian, and the least curvature in it."""
    gradient = likelihood.at(x)[1]
    curvature, before = face.reduce(hessian(likelihood, face.index)), likelihood.margins.copy()
    factor, step = cholesky(curvature), np.zeros(x.size)
    step[face.index] = -solve_with(factor, face.reduce(gradient[face.index]))[face.variables]
    likelihood.move_to(likelihood.everything, x + step)
    return step, np.abs(likelihood.margins - before).max(), curvature, factor.diagonal().min() ** 2


def divergence(problem: Problem, face: Face, params: Floats) -> tuple[Ints, Floats | None]:
    """The entries that separation sends to infinity; if there are none, perhaps the Hessian at `params`.

    A Newton step that moves every margin by less than 1 keeps all fitted residuals' signs while making the
    score vanish, which by Stiemke's lemma proves that no direction separates the data. Under separation
    every Newton step therefore moves some margin by at least 1, along the separating direction.
    """
    likelihood, nothing = Likelihood(problem), np.empty(0, dtype=np.int64)
    step, moved, curvature, least = _newton_step(likelihood, face, params)
    if moved < _SMALL_MOVE and least > _FLAT:
        return nothing, curvature
    # Where separated rows have no weight left in floating point a step proves nothing, so walk out afresh.
    x, floor = problem.null_params(), None
    for _ in range(_MOST_STEPS):
        step, moved, _, least = _newton_step(likelihood, face, x)
        if moved < _SMALL_MOVE:
            return nothing, None
        floor = floor or min(1e-4 * least, 0.01 * _FLAT)  # Nearly collinear columns are flat from the start.
        loss = likelihood.at(x)[0]
        if least < floor or loss < 1e-12:
            break
        while likelihood.move_to(likelihood.everything, x + step)[0] > loss * (1 + 1e-12) and step.any():
            step = np.nan_to_num(step) / 2
        x = x + step
    size = np.abs(step[: problem.n_slopes])
    tasks = problem.entry_tasks[: problem.n_slopes]
    largest = np.array([size[tasks == task].max(initial=0.0) for task in range(tasks.max() + 1)])
    return np.flatnonzero((size >= 0.1 * largest[tasks]) & (size > 1e-4 * size.max())), None
