"""The first variables to enter a path."""

from __future__ import annotations

import numpy as np

from mtclm_stats._typing import Bools, Ints
from mtclm_stats.core.problem import Problem
from mtclm_stats.solvers.fitter import Fitter, Stages
from mtclm_stats.solvers.follower import Follower
from mtclm_stats.solvers.options import PATH_TOL, Options
from mtclm_stats.tuning.grids import Mix, along, direction, entry_strength
from mtclm_stats.tuning.path import saturated


def first_entrants(problem: Problem, mix: Mix, budget: Ints) -> Bools:
    """Groups by tasks: the first penalised groups to enter each task along a path, up to its `budget`.

    A task whose budget is 0 is left out of the fit.
    """
    sample, starts = problem.sample, problem.sample.group_starts
    room = np.where(problem.constant.all(axis=0), 0, budget)
    left_out = None if budget.all() else np.broadcast_to(np.where(budget > 0, 1.0, np.inf), problem.exists.shape)
    fitter, unit = Fitter(problem, Options("newton", PATH_TOL), Stages(l1_weights=left_out)), direction(problem, mix)
    chosen = np.zeros((starts.size, room.size), dtype=bool)
    top = entry_strength(fitter, unit)
    if not top:
        return chosen
    for fit in Follower(fitter).follow(along(unit, top * np.geomspace(0.95, 0.01, 60)), wary=np.inf):
        coef = problem.structure.unpack(fit.solution.params)[0] * (sample.factors > 0)[:, None]
        size = np.add.reduceat(coef**2, starts) * ~chosen
        for task in np.flatnonzero(room):
            entering = np.argsort(-size[:, task], kind="stable")[: min(room[task], np.count_nonzero(size[:, task]))]
            chosen[entering, task] = True
            room[task] -= entering.size
        if not room.any() or saturated(problem, fit.solution):
            break
    return chosen
