"""From a solver's answer to estimates, with the warnings that the answer calls for."""

from __future__ import annotations

import numpy as np

from mtclm_stats.core.probabilities import crossing
from mtclm_stats.core.problem import Problem
from mtclm_stats.exceptions import (
    CollinearityWarning,
    ConvergenceWarning,
    MtCLMWarning,
    SeparationWarning,
    listing,
)
from mtclm_stats.results.covariance import CovarianceRequest, covariance_of, row_margins
from mtclm_stats.results.records import TASKS, Description, Estimates
from mtclm_stats.tuning.fitting import Fit


def _where(description: Description, entries: tuple[int, ...]) -> str:
    """Some coefficients by task and column, for a message."""
    columns, slots = np.divmod(entries, description.structure.width)
    names = np.array(description.design.names, dtype=object)
    if not description.two_tasks:
        return listing(names[np.unique(columns)])
    return " and ".join(f"{listing(names[columns[slots == t]])} in the {TASKS[t]} task" for t in np.unique(slots))


def faults(description: Description, fit: Fit) -> list[tuple[str, type[MtCLMWarning]]]:
    """What is wrong with a fit, for warnings and for its summary."""
    found: list[tuple[str, type[MtCLMWarning]]] = []
    solution = fit.solution
    aliased = solution.aliased
    if aliased and description.setup.kind == "partial":  # Unpenalised, one deviation is redundant by construction.
        aliased = tuple(e for e in aliased if (e + 1) % description.structure.width)
    if aliased:
        message = (
            f"Collinear columns: {_where(description, aliased)} cannot be told from earlier columns and the "
            "thresholds, so the coefficient is held at 0. Drop the redundant columns, or add a penalty such "
            "as ridge=0.01."
        )
        found.append((message, CollinearityWarning))
    if solution.diverging:
        message = (
            f"Separation: the estimates of {_where(description, solution.diverging)} diverge, because these "
            "columns predict some outcome levels perfectly. Drop them, merge rare levels, or give them a "
            "penalty such as ridge=0.01."
        )
        found.append((message, SeparationWarning))
    elif not solution.converged:
        status = f" with status {solution.status!r}" if solution.status else ""
        message = (
            f"The fit did not converge: {solution.method} stopped{status} after {solution.iterations} iterations, "
            f"with an optimality violation of {solution.kkt:.1e}. Raise maxiter or tol, strengthen the penalty, or "
            "try another method."
        )
        found.append((message, ConvergenceWarning))
    elif solution.status not in ("", "optimal"):
        message = f"cvxpy's status is {solution.status!r}, but its answer meets the optimality tolerance."
        found.append((message, MtCLMWarning))
    return found


def estimates_of(
    description: Description, problem: Problem, fit: Fit, request: CovarianceRequest, notes: tuple[str, ...]
) -> Estimates:
    solution, structure, face = fit.solution, problem.structure, fit.face(problem)
    reliable = not fit.penalised and not solution.diverging and solution.kkt < 1e-5
    coef, thresholds = problem.unscale(solution.params)
    crossed = 0 if structure.parallel else int(crossing(structure, row_margins(problem, solution.params)).sum())
    return Estimates(
        coef=coef,
        centred_thresholds=thresholds,
        penalty=fit.penalty,
        objective=float(solution.objective),
        llf=-sum(solution.task_losses.tolist()),
        llnull=-sum(problem.null_losses.tolist()),
        df_model=face.size - structure.n_cuts,
        kkt=float(solution.kkt),
        converged=bool(solution.converged),
        iterations=solution.iterations,
        method=solution.method,
        status=solution.status,
        history=solution.history,
        tied=face.index[face.follows] // structure.width,
        penalised=fit.penalised,
        covariance=covariance_of(problem, fit, face, request) if reliable else None,
        n_crossing=crossed,
        notes=[*(message for message, _ in faults(description, fit)), *fit.notes, *notes],
    )
