"""The warnings about a model or a fit: constant and collinear columns, separation and convergence."""

from __future__ import annotations

import numpy as np

from mtclm_stats._typing import Bools
from mtclm_stats.exceptions import (
    CollinearityWarning,
    ConvergenceWarning,
    MtCLMWarning,
    Notice,
    SeparationWarning,
    listing,
)
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.support import supports
from mtclm_stats.solvers.firth import FIRTH
from mtclm_stats.solvers.marginal import UNSETTLED
from mtclm_stats.solvers.stages import Optimum


def _where(description: Description, entries: tuple[int, ...]) -> str:
    """Some coefficients by task and column, for a message."""
    columns, slots = description.layout.locate(np.array(entries))
    names = description.design.index
    tasks = description.structure.slot_tasks[slots]
    if not description.named_tasks:
        return listing(names[np.unique(columns)])
    return " and ".join(
        f"{listing(names[np.unique(columns[tasks == t])])} in the {description.task_names[t]} task"
        for t in np.unique(tasks)
    )


def constant_columns(description: Description, constant: Bools) -> list[Notice]:
    """The warnings for coefficients that cannot be estimated, because their column does not vary."""
    if not constant.any():
        return []
    structure = description.structure
    names = description.design.index
    everywhere = constant.all(axis=1)
    messages = []
    if everywhere.any():
        messages.append(
            f"Constant column {listing(names[everywhere])}: the thresholds take the place of an intercept, so "
            "its coefficients are 0. You can drop it."
        )
    for t in structure.fitted_tasks:
        partly = (constant & description.exists)[:, structure.slot_tasks == t].any(axis=1) & ~everywhere
        if not partly.any():
            continue
        task = structure.tasks[t]
        if task.slopes != "parallel" and task.family.is_ordered:
            where = "in the levels beside some threshold, so its coefficient there"
        elif (task.bounds[0], task.bounds[-1]) == (structure.n_healthy, structure.n_levels):
            where = f"among the diseased, so its {task.name} coefficient"
        else:
            where = f"in the rows of the {task.name} task, so its coefficient there"
        messages.append(f"Column {listing(names[partly])} is constant {where} cannot be estimated and is 0.")
    return [Notice(message, CollinearityWarning) for message in messages]


def _separation(description: Description, optimum: Optimum) -> Notice:
    message = (
        f"Separation: the estimates of {_where(description, optimum.solution.diverging)} diverge, because these "
        "columns predict some outcome levels perfectly. Drop them, merge rare levels, or give them a penalty such "
        "as ridge=0.01."
    )
    if description.setup.unpenalized:
        message += " No penalty acts on the columns in unpenalized."
    if supports("fit with firth=True", description) and not optimum.penalised:
        message += " Or keep them: fit(firth=True) gives finite estimates, tests and intervals."
    if description.setup.weight_type == "frequency":
        whole_counts = all(count % 1 == 0 for count in description.outcome.counts)
        if whole_counts and not description.setup.penalty_weights and supports("fit_bayes", description):
            message += " fit_bayes() gives finite estimates with intervals."
        if not optimum.penalised and description.setup.random is None:
            message += " conf_int(method='profile') gives one-sided limits."
    return Notice(message, SeparationWarning)


def _unconverged_intercepts(description: Description, optimum: Optimum) -> Notice:
    assert description.setup.random is not None
    solution = optimum.solution
    sd = np.linalg.norm(description.setup.random.factor(solution.params[description.layout.extra]), axis=1).max()
    if solution.status == UNSETTLED:
        message = (
            f"The estimates still moved at {solution.n_quad} quadrature points, as they do with a standard deviation "
            f"of {sd:.3g}. Take them as approximate; fit_bayes() needs no quadrature."
        )
    else:
        message = (
            f"The fit did not converge with {solution.n_quad} quadrature points; a standard deviation stood at "
            f"{sd:.3g}. If that is large, the columns predict the changes within clusters almost perfectly: drop "
            "some, or use a stronger penalty or fit_bayes(). If you gave n_quad or maxiter, raise it or leave it out."
        )
    return Notice(message, ConvergenceWarning)


def _reportable_aliases(description: Description, aliased: tuple[int, ...]) -> tuple[int, ...]:
    """Drop each partial task's last deviation, which is aliased by construction."""
    structure = description.structure
    last_slots = {slot.task: s for s, slot in enumerate(structure.slots)}
    redundant = [s for t, s in last_slots.items() if structure.tasks[t].slopes == "partial"]
    _, slots = description.layout.locate(np.array(aliased))
    return tuple(entry for entry, slot in zip(aliased, slots) if slot not in redundant)


def fit_warnings(description: Description, optimum: Optimum) -> list[Notice]:
    """What is wrong with a fit, for warnings and for its summary."""
    found: list[Notice] = []
    solution = optimum.solution
    if solution.aliased and (aliased := _reportable_aliases(description, solution.aliased)):
        message = (
            f"Collinear columns: {_where(description, aliased)} cannot be told from earlier columns and the "
            "thresholds, so the coefficient is held at 0. Drop the redundant columns, or add a penalty such as "
            "ridge=0.01."
        )
        found.append(Notice(message, CollinearityWarning))
    if solution.diverging:
        found.append(_separation(description, optimum))
    elif not solution.converged and solution.method == FIRTH:
        message = (
            "Firth's estimates were not found. Take the logarithm of skewed columns, or drop those with rare values."
        )
        found.append(Notice(message, ConvergenceWarning))
    elif not solution.converged and description.setup.random is not None:
        found.append(_unconverged_intercepts(description, optimum))
    elif not solution.converged:
        status = f" with status {solution.status!r}" if solution.status else ""
        message = (
            f"The fit did not converge: {solution.method} stopped{status} after {solution.iterations} iterations, "
            f"with an optimality violation of {solution.kkt:.1e}. Add a penalty or strengthen it; or in a call "
            "that has those options, raise maxiter or tol, or try another method."
        )
        found.append(Notice(message, ConvergenceWarning))
    elif solution.status not in ("", "optimal"):
        message = f"cvxpy's status is {solution.status!r}, but its answer meets the optimality tolerance."
        found.append(Notice(message, MtCLMWarning))
    return found
