"""Grids of penalties, arranged in chains that run from strong to weak."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.core.likelihood import Likelihood
from mtclm_stats.core.penalty import FUSED, GROUP, L1, Penalty, read_penalty, strengths
from mtclm_stats.core.problem import Problem
from mtclm_stats.exceptions import DataError, listing, require_option
from mtclm_stats.limits import MAX_GRID_POINTS
from mtclm_stats.tuning.fitting import Fitter

# The proportions of L1, fused and group along each automatic chain.
MIXES = {
    "l1": [(1.0, 0.0, 0.0)],
    "fused": [(1.0, 0.5, 0.0)],
    "group": [(0.5, 0.0, 1.0)],
    "auto": [(1.0, 0.0, 0.0), (1.0, 0.5, 0.0), (1.0, 2.0, 0.0), (0.5, 0.0, 1.0), (0.0, 0.0, 1.0)],
}


@dataclass(frozen=True)
class Grid:
    points: list[Penalty]
    chains: list[list[int]]  # Positions in `points`.
    automatic: bool = False


def sharing(penalty: Penalty) -> str:
    return "+".join(name for name in ("fused", "group") if getattr(penalty, name)) or "none"


def make_grid(grid: Any, fitter: Fitter, allowed: tuple[str, ...], needs_l1: bool) -> Grid:
    if isinstance(grid, str):
        require_option("grid", grid, tuple(MIXES) if "fused" in allowed else ("auto", "l1"))
        return automatic_grid(fitter, grid, needs_l1)
    points = [point if isinstance(point, Penalty) else read_penalty(point, allowed) for point in _entries(grid)]
    if not points:
        raise ValueError("The grid is empty; give at least one penalty, or grid='auto'.")
    for point in points:
        if "fused" not in allowed and (point.fused or point.group or point.l1_screening != point.l1_severity):
            raise ValueError(f"{point} is not a penalty of this model; its penalties are {listing(allowed)}.")
    chains: list[list[int]] = []
    for i in sorted(range(len(points)), key=lambda i: strengths(points[i])[::-1], reverse=True):
        if chains and no_stronger(points[i], points[chains[-1][-1]]):
            chains[-1].append(i)
        else:
            chains.append([i])
    return Grid(points, chains)


def no_stronger(a: Penalty, b: Penalty) -> bool:
    return all(map(operator.le, strengths(a), strengths(b)))


def _entries(grid: Any) -> list[Any]:
    if isinstance(grid, pd.DataFrame):
        return grid.to_dict("records")
    if isinstance(grid, Mapping):
        plain = (values.tolist() if isinstance(values, np.ndarray) else values for values in grid.values())
        axes = [list(values) if pd.api.types.is_list_like(values) else [values] for values in plain]
        if (size := math.prod(map(len, axes))) > MAX_GRID_POINTS:
            raise ValueError(f"The grid has {size:,} points; the limit is {MAX_GRID_POINTS:,}. Use fewer values.")
        return [dict(zip(grid, values)) for values in itertools.product(*axes)] if axes else []
    entries = list(grid) if isinstance(grid, Iterable) else [None]
    if not all(isinstance(entry, Mapping | Penalty) for entry in entries):
        raise ValueError(
            "grid must be 'auto', 'l1', 'fused' or 'group', a dict of lists such as {'l1': [0.1, 0.01]}, or a "
            "list of dicts."
        )
    return entries


def task_noise(problem: Problem) -> Floats:
    """Each task's standard deviation of the gradient in a useless column, relative to the first task's.

    At the null fit, a row's score has variance (1 − Σ p_k³)/3, where p_k are the task's level shares.
    """
    noise = []
    for edges, scale, total in zip(problem.structure.tasks, problem.task_scales, problem.task_weights):
        shares = np.add.reduceat(problem.level_weights, edges[:-1]) / total
        noise.append(scale * np.sqrt(total * max(1 - (shares**3).sum(), 0.0) / 3))
    relative = np.resize(noise, 2) / noise[0]
    return np.where(relative > 0, relative, 1.0)


def direction(problem: Problem, l1: float, fused: float, group: float) -> Floats:
    """The strengths of a mix, with each task's L1 in proportion to its noise."""
    noise = task_noise(problem)
    return np.array([*(l1 * noise), fused * noise.min(), group * np.sqrt(noise.prod()), 0.0])


def has_groups(problem: Problem) -> bool:
    """Whether any group spans several columns."""
    return bool((np.diff(problem.sample.blocks) == 0).any())


def entry_strength(fitter: Fitter, mix: Floats) -> float:
    """The smallest multiple of `mix` that selects nothing; 0 if nothing can be selected."""
    problem, terms = fitter.problem, fitter.terms(Penalty(*mix))
    penalised = terms.table[L1] + terms.table[GROUP] > 0
    null = fitter.solver.solve(terms.scaled(0.0).constrain(penalised))
    pull = -Likelihood(problem).at(null.params)[1] * (penalised & ~terms.pinned)
    if np.abs(pull).max() < 1e-12:
        return 0.0
    weight = np.where(penalised, terms.table[L1] + terms.table[GROUP], 1.0)
    high = float(np.abs(pull / weight).max())
    if not terms.table[[FUSED, GROUP]].any():
        return high
    while terms.prox(pull / high).any():
        high *= 2
    low = 0.0
    while high - low > 1e-7 * high:
        middle = (low + high) / 2
        low, high = (middle, high) if terms.prox(pull / middle).any() else (low, middle)
    return high


def automatic_grid(fitter: Fitter, name: str, needs_l1: bool) -> Grid:
    problem = fitter.problem
    mixes = [mix for mix in MIXES[name] if mix[0] or not needs_l1]
    if has_groups(problem) and not needs_l1 and name in ("auto", "group"):
        mixes = [(0.0, 0.0, 1.0)] + [(0.0, 1.0, 1.0)] * (name == "auto")  # L1 would break terms apart.
    elif name == "auto" and (problem.structure.kind != "mtclm" or problem.structure.n_cuts == 1):
        mixes = MIXES["l1"]
    wide = 4 * problem.scale.size > problem.task_weights.min()
    steps = np.geomspace(1.0, 0.005 if wide else 1e-4, 60 if len(mixes) == 1 else 40)
    points: list[Penalty] = []
    chains = []
    for mix in mixes:
        unit = direction(problem, *mix)
        # A hair above, so that rounding cannot let the first variable in.
        top = entry_strength(fitter, unit) * (1 + 1e-6)
        if top == 0.0:
            raise DataError(
                "There is nothing to tune: no penalised column varies with the outcome. Use fit(), or add predictors."
            )
        chains.append(list(range(len(points), len(points) + steps.size)))
        points += [Penalty(*row) for row in np.outer(top * steps, unit).tolist()]
    return Grid(points, chains, automatic=True)
