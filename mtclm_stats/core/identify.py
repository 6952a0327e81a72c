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

_COLLINEAR = 1e-11  # Share of a column's variance left after the columns before it.
_EXTRA_STEPS = 8


def require_enough_rows(problem: Problem, face: Face) -> None:
    """Refuse more unpenalised slopes than the rows can determine."""
    structure = problem.structure
    slopes = face.index < problem.n_slopes
    alone = slopes & ~face.follows & ~np.append(face.follows[1:], False)
    names = ("the screening task", "the severity task") if structure.kind == "mtclm" else ("the model",)
    for task, edges in enumerate(structure.tasks):
        rows = problem.bounds[edges[-1]] - problem.bounds[edges[0]]
        own = face.index[alone & (problem.entry_tasks[face.index] == task)]
        count = np.unique(own // structure.width).size
        if count >= rows:
            raise DataError(
                f"There are {count} unpenalised columns but only {rows} rows in {names[task]}, so its "
                "coefficients are not determined. Add a penalty, such as fit(l1=0.05), or use fit_cv()."
            )
    if face.follows.sum() >= problem.n_edges:
        raise DataError(
            "A fused penalty alone leaves the coefficients that the screening and severity tasks share "
            "unpenalised, and there are more of them than rows. Add an l1, group or ridge penalty."
        )


def aliased_entries(problem: Problem, face: Face) -> Ints:
    """The entries of `face` that are linear combinations of the thresholds and of earlier entries."""
    likelihood = Likelihood(problem)
    likelihood.evaluate(face.index, problem.null_params()[face.index])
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


def divergence(problem: Problem, face: Face, params: Floats) -> tuple[Ints, Floats | None]:
    """The entries that separation sends to infinity; if there are none, the Hessian on `face` at `params`.

    A Newton step that moves every margin by less than 1 keeps all fitted residuals' signs while making the
    score vanish, which by Stiemke's lemma proves that no direction separates the data. Under separation
    every Newton step therefore moves some margin by at least 1, along the separating direction.
    """
    likelihood, x = Likelihood(problem), params.copy()
    gradient = likelihood.at(x)[1]
    for attempt in range(_EXTRA_STEPS):
        curvature = face.reduce(hessian(likelihood, face.index))
        factor = cholesky(curvature)
        step = np.zeros(problem.size)
        step[face.index] = -solve_with(factor, face.reduce(gradient[face.index]))[face.variables]
        before = likelihood.margins.copy()
        loss, gradient = likelihood.at(x + step)
        # Once separated rows have no weight left in floating point, the step says nothing.
        flat = (factor.diagonal() ** 2 < 1e-12 * curvature.diagonal() + 1e-17).any()
        if flat and np.abs(before).max() > 25:
            step[face.index] = solve_with(factor, np.cos(np.arange(len(factor))))[face.variables]
            break
        if np.abs(likelihood.margins - before).max() < 0.5:
            return np.empty(0, dtype=np.int64), curvature if attempt == 0 else None
        if not np.isfinite(loss):
            break
        x += step
    size = np.abs(step[: problem.n_slopes])
    tasks = problem.entry_tasks[: problem.n_slopes]
    largest = np.array([size[tasks == task].max(initial=0.0) for task in range(tasks.max() + 1)])
    return np.flatnonzero((size >= 0.1 * largest[tasks]) & (size > 1e-4 * size.max())), None
