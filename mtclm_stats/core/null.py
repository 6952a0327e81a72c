"""The fit with thresholds alone."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core.curvature import hessian
from mtclm_stats.core.face import cholesky, solve_with
from mtclm_stats.core.likelihood import Likelihood
from mtclm_stats.core.problem import Problem

_known: WeakKeyDictionary[Problem, Floats] = WeakKeyDictionary()


def null_losses(problem: Problem) -> Floats:
    """Each task's least negative log-likelihood with every slope at zero."""
    losses = _known.get(problem)
    if losses is None:
        losses = _known[problem] = _with_offsets(problem) if len(problem.offsets) else _from_shares(problem)
    return losses


def _from_shares(problem: Problem) -> Floats:
    weights = [problem.group_weights(task.bounds) if task.n_cuts else np.ones(1) for task in problem.structure.tasks]
    return np.array([-(w @ np.log(w / w.sum())) for w in weights])


def _with_offsets(problem: Problem) -> Floats:
    """Damped Newton steps in the thresholds."""
    likelihood, index = Likelihood(problem), np.arange(problem.n_slopes, problem.size)
    thresholds = problem.null_params()[index]
    loss, gradient = likelihood.evaluate(index, thresholds)
    for _ in range(500):
        if np.abs(gradient).max() < 1e-10:
            break
        step = -solve_with(cholesky(hessian(likelihood, index)), gradient)
        while likelihood.evaluate(index, thresholds + step)[0] > loss * (1 + 1e-14):
            step /= 2
        thresholds = thresholds + step
        loss, gradient = likelihood.evaluate(index, thresholds)
    return likelihood.task_losses()
