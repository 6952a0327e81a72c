"""Grids of penalties, arranged in chains that run from strong to weak."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.core.penalty import PenaltyTerms, Strengths
from mtclm_stats.core.problem import Problem
from mtclm_stats.exceptions import DataError
from mtclm_stats.kernels.arrays import FUSED, GROUP, L1
from mtclm_stats.solvers.stages import StagedSolver


class Mix(NamedTuple):
    """The proportions of the penalties along an automatic chain."""

    l1: float = 0.0
    fused: float = 0.0
    group: float = 0.0


_WITHOUT_GROUP = [Mix(l1=1.0, fused=fused) for fused in (0.0, 0.5, 2.0)]
MIXES = {
    "l1": [Mix(l1=1.0)],
    "fused": [Mix(l1=1.0, fused=0.5)],
    "group": [Mix(l1=0.5, group=1.0)],
    "auto": [*_WITHOUT_GROUP, Mix(l1=0.5, group=1.0), Mix(group=1.0)],
}
# Diseases may share their markers while each one's grade follows its branch, so both penalties are tried together.
_BRANCH_MIXES = [*_WITHOUT_GROUP, *(Mix(l1=0.25, fused=fused, group=1.0) for fused in (0.0, 1.0, 4.0))]
# A curve enters as a group. The little L1 lets one task do without it, and fusion gives the tasks one shape.
_SMOOTH_MIXES = [Mix(l1=0.25, fused=fused, group=1.0) for fused in (0.0, 0.5, 2.0)]
# Between one task's thresholds. The last chain is all but the parallel model.
_THRESHOLD_MIXES = [Mix(l1=1.0, fused=fused) for fused in (0.0, 0.5, 2.0, 8.0, 64.0)]


@dataclass(frozen=True)
class Grid:
    """Penalties, in *chains* from strong to weak along which each fit starts from the last."""

    points: list[Strengths]
    chains: list[list[int]]  # Positions in `points`.
    automatic: bool = False
    neighbours: tuple[int | None, ...] = ()  # For each automatic chain, the earlier one with the nearest mix.

    def among(self, kept: list[int]) -> Grid:
        """The grid of some points, given in order."""
        place = {i: k for k, i in enumerate(kept)}
        chains = [[place[i] for i in chain if i in place] for chain in self.chains]
        return Grid([self.points[i] for i in kept], [chain for chain in chains if chain], self.automatic)


def listed_grid(points: list[Strengths]) -> Grid:
    chains: list[list[int]] = []
    for i in sorted(range(len(points)), key=lambda i: points[i].values[::-1], reverse=True):
        if chains and no_stronger(points[i], points[chains[-1][-1]]):
            chains[-1].append(i)
        else:
            chains.append([i])
    return Grid(points, chains)


def no_stronger(a: Strengths, b: Strengths) -> bool:
    return all(map(operator.le, a.values, b.values))


def task_noise(problem: Problem) -> Floats:
    """Each task's standard deviation of the gradient in a useless column, relative to the first task's."""
    noise = np.zeros(len(problem.structure.tasks))
    for t in problem.structure.fitted_tasks:
        total = problem.task_weights[t]
        shares = problem.group_weights(problem.structure.tasks[t].bounds) / total
        noise[t] = problem.task_scales[t] * np.sqrt(total * problem.structure.tasks[t].family.score_variance(shares))
    return np.where(noise > 0, noise / noise[0], 1.0)


def direction(problem: Problem, mix: Mix) -> Floats:
    """The `Strengths.values` of a mix, with each task's L1 in proportion to its noise."""
    noise = task_noise(problem)
    return np.array([*(mix.l1 * noise), mix.fused * noise.min(), mix.group * noise.prod() ** (1 / noise.size), 0.0])


def along(base: Floats, multiples: Floats) -> list[Strengths]:
    return [Strengths.of(values) for values in np.outer(multiples, base).tolist()]


def has_groups(problem: Problem) -> bool:
    """Whether any group but a curve spans several columns."""
    follows = np.diff(problem.sample.blocks, prepend=-1) == 0
    return bool((follows & ~problem.sample.curves).any())


def _null_fit(fitter: StagedSolver, terms: PenaltyTerms, penalised: Bools) -> Floats:
    """The parameters of the fit that selects nothing."""
    problem = fitter.problem
    if penalised[problem.layout.slopes].all() and not len(problem.offsets) and problem.random is None:
        return problem.null_params()
    return fitter.solver.solve(terms.scaled(0.0).constrain(penalised)).params


def entry_strength(fitter: StagedSolver, base: Floats, gradients: dict[bytes, Floats] | None = None) -> float:
    """The smallest multiple of `base` that selects nothing; 0 if nothing can be selected.

    `gradients` remembers the gradient at the fit that selects nothing, from one call to the next.
    """
    terms = fitter.terms(Strengths.of(base.tolist()))
    penalised = terms.table[L1] + terms.table[GROUP] > 0
    gradients = {} if gradients is None else gradients
    key = penalised.tobytes()
    if key not in gradients:
        gradients[key] = fitter.solver.gradient(_null_fit(fitter, terms, penalised))
    pull = -gradients[key] * (penalised & ~terms.pinned)
    if np.abs(pull).max() < 1e-12:
        return 0.0
    weight = np.where(penalised, terms.table[L1] + terms.table[GROUP], 1.0)
    high = float(np.abs(pull / weight).max())
    if not terms.table[[FUSED, GROUP]].any():
        return high
    while terms.prox(pull / high).any():
        high *= 2
    low = high / 2
    while low > 1e-12 * high and not (entering := terms.prox(pull / low) != 0).any():
        low /= 2
    if entering.any():  # The other groups stay out at any higher strength too.
        rivals = np.flatnonzero(np.isin(terms.groups, terms.groups[entering]))
        terms = terms.restrict(rivals)
        pull = pull[rivals]
    while high - low > 1e-7 * high:
        middle = (low + high) / 2
        low, high = (middle, high) if terms.prox(pull / middle).any() else (low, middle)
    return high


def _mixes(problem: Problem, name: str, needs_l1: bool) -> list[Mix]:
    structure = problem.structure
    if has_groups(problem) and not needs_l1 and name in ("auto", "group"):  # L1 would break terms apart.
        return [Mix(group=1.0)] if name == "group" else [Mix(group=1.0), Mix(fused=1.0, group=1.0)]
    if name == "auto" and problem.sample.curves.any():
        return _SMOOTH_MIXES if len(structure.fitted_predictors) > 1 and structure.fused_pairs else _SMOOTH_MIXES[:1]
    if name == "auto" and len(structure.fitted_tasks) == 1:
        if structure.has_siblings:
            return [mix for mix in MIXES["auto"] if not mix.fused and (mix.l1 or not needs_l1)]
        fusable = structure.fused_pairs and not structure.parallel
        return _THRESHOLD_MIXES if fusable else MIXES["l1"]
    if name == "auto" and structure.has_siblings:
        return _BRANCH_MIXES
    return [mix for mix in MIXES[name] if mix.l1 or not needs_l1]


def _neighbours(mixes: list[Mix]) -> tuple[int | None, ...]:
    """Chains that add more and more of one penalty follow each other; the first of them follows the first of all."""
    neighbours: list[int | None] = [None]
    for c, (before, mix) in enumerate(pairwise(mixes)):
        neighbours.append(c if bool(before.group) == bool(mix.group) else 0)
    return tuple(neighbours)


def automatic_grid(fitter: StagedSolver, name: str, needs_l1: bool) -> Grid:
    problem = fitter.problem
    mixes = _mixes(problem, name, needs_l1)
    wide = 4 * problem.scaled.scale.size > problem.task_weights.min()
    steps = np.geomspace(1.0, 0.005 if wide else 1e-4, 60 if len(mixes) == 1 else 40)
    points: list[Strengths] = []
    chains = []
    gradients: dict[bytes, Floats] = {}
    for mix in mixes:
        base = direction(problem, mix)
        # A hair above, so that rounding cannot let the first variable in.
        top = entry_strength(fitter, base, gradients) * (1 + 1e-6)
        if top == 0.0:
            raise DataError(
                "There is nothing to tune: no penalised column varies with the outcome. Use fit(), or add predictors."
            )
        chains.append(list(range(len(points), len(points) + steps.size)))
        points += along(base, top * steps)
    return Grid(points, chains, automatic=True, neighbours=_neighbours(mixes))
