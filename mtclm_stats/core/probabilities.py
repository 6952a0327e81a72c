"""Level probabilities and their derivatives, for any rows.

Everything here works from *margins*, rows by thresholds: each threshold minus its linear predictor.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.tasks import Structure


def crossing(structure: Structure, margins: Floats) -> Bools:
    """The rows whose cumulative curves are out of order."""
    crossed = np.zeros(len(margins), dtype=bool)
    for t in structure.fitted_tasks if structure.can_cross else ():
        crossed |= structure.tasks[t].family.crossed(margins[:, structure.task_thresholds[t]])
    return crossed


def _level_logs(structure: Structure, tasks: Sequence[int], margins: Floats) -> Floats:
    """The sum of these tasks' log probabilities of the group that holds each level."""
    logs = np.zeros((*margins.shape[:-1], structure.n_levels))
    for t in tasks:
        task = structure.tasks[t]
        by_group = task.family.log_probabilities(margins[..., structure.task_thresholds[t]])
        logs[..., task.bounds[0] : task.bounds[-1]] += np.repeat(by_group, np.diff(task.bounds), axis=-1)
    return logs


def log_probabilities(structure: Structure, margins: Floats) -> Floats:
    """Log probabilities of the outcome's levels. Crossed cumulative curves are sorted into order.

    A task whose margins are NaN leaves only the levels that it sees unknown.
    """
    return _level_logs(structure, structure.fitted_tasks, margins)


def log_given_disease(structure: Structure, margins: Floats) -> Floats:
    """Log probabilities of the diseased levels, given disease."""
    first = structure.tasks[0]
    logs = _level_logs(structure, structure.fitted_tasks[1:], margins)[..., structure.n_healthy :]
    if first.n_thresholds > 1:
        by_group = first.family.log_given_later_group(margins[..., structure.task_thresholds[0]])
        logs += np.repeat(by_group, np.diff(first.bounds[1:]), axis=-1)
    return logs


def log_healthy(logs: Floats, n_healthy: int) -> Floats:
    """The log probability of the healthy group, from those of the levels."""
    with np.errstate(invalid="ignore"):
        return np.minimum(np.logaddexp.reduce(logs[..., :n_healthy], axis=-1), 0.0)


def log_complement(logs: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(-np.expm1(logs))


def log_jacobian(structure: Structure, margins: Floats) -> Floats:
    """Rows by levels by thresholds: the derivative of each log probability in each margin."""
    jacobian = np.zeros((len(margins), structure.n_levels, structure.n_thresholds))
    for t in structure.fitted_tasks:
        task, thresholds = structure.tasks[t], structure.task_thresholds[t]
        by_group = task.family.log_jacobian(margins[:, thresholds])
        jacobian[:, task.bounds[0] : task.bounds[-1], thresholds] = np.repeat(by_group, np.diff(task.bounds), axis=1)
    return jacobian


def margin_scores(structure: Structure, margins: Floats, levels: Ints) -> Floats:
    """Rows by thresholds: the derivatives of the log probability of each row's own level."""
    return log_jacobian(structure, margins)[np.arange(levels.size), levels]
