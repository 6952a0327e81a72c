"""`fit_select`: lasso paths propose, a local search finds the most probable list, and a light penalty estimates it.

Each group is unused, or used in some set of the tasks. The prior is nearly flat in the size of
the list, and the kinds of use have Dirichlet shares. So the price of a variable follows the list
itself: a first one must stand out among all candidates, while a second task is cheap where the list already
shows that the tasks share variables.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.core.problem import Problem
from mtclm_stats.kernels.arrays import RIDGE
from mtclm_stats.parallel import run_jobs
from mtclm_stats.selection.marginal_likelihood import Support, TaskEvidence
from mtclm_stats.solvers.options import SolverOptions
from mtclm_stats.solvers.solver import Solver
from mtclm_stats.solvers.stages import Optimum
from mtclm_stats.tuning.grids import Mix
from mtclm_stats.tuning.paths import first_entrants

_PSEUDO_COUNT = 3.0
# Beyond a few variables there is evidently signal, and each further one costs this much less (in log odds).
_SHORT_LIST, _DISCOUNT = 3, 0.5
_TRIED = 4  # The most promising moves that are refitted before a climb gives up.
_PATIENCE = 4  # Disturbances in a row that may fail.
_PRIOR_SD = 0.6  # Of a selected log odds ratio per standard deviation, in the search.
_T_SCALE = 0.5
_T_DF = 4
_REWEIGHTINGS = 5
SELECTION_NOTE = (
    "Selected by fit_select: from lasso and group lasso candidates, a search found the list with the highest "
    "posterior probability, under a prior that charges for the number of candidates and learns how much the tasks "
    "share. The estimates are lightly shrunk by a Student t prior, which spares large effects."
)
_STARTS = (Mix(l1=1.0), Mix(group=1.0))
_ROWS_PER_CANDIDATE = 6
_MOST_CANDIDATES = 60


class ScoredList(NamedTuple):
    """A list of variables for each task, with its log posterior probability."""

    score: float
    supports: tuple[Support, ...]

    @property
    def chosen(self) -> Bools:
        """Groups by tasks."""
        return np.column_stack([support.groups for support in self.supports])


class ListSearch:
    """Hill climbing over lists, with random restarts."""

    def __init__(self, problem: Problem, prior_sd: float) -> None:
        self._tasks = [TaskEvidence(problem, task, prior_sd) for task in problem.structure.fitted_tasks]
        self.open = np.column_stack([task.open for task in self._tasks])
        self._candidates = self.open.any(axis=1)
        starts = problem.sample.group_starts
        # A penalty weight multiplies what a first variable costs.
        self._surcharge = (problem.sample.factors[starts] - 1) * np.log(self._candidates.sum() + 1)
        # A kind of use is a set of tasks, numbered by its bits. A flip switches the tasks of one such set.
        self._bits = 1 << np.arange(len(self._tasks))
        self._n_uses = 1 << len(self._tasks)
        self._flips = np.arange(1, self._n_uses)[:, None] & self._bits > 0

    def _counts(self, chosen: Bools) -> Floats:
        return np.bincount((chosen @ self._bits)[self._candidates], minlength=self._n_uses).astype(float)

    def _log_prior(self, counts: Floats) -> float:
        size = counts[1:].sum()
        kinds = len(self._flips)
        uses = sum(math.lgamma(count + _PSEUDO_COUNT) for count in counts[1:])
        uses -= math.lgamma(size + kinds * _PSEUDO_COUNT)
        return math.lgamma(counts[0] + 1) + math.lgamma(size + 1) + uses + _DISCOUNT * max(size - _SHORT_LIST, 0)

    def state(self, chosen: Bools, near: ScoredList | None = None) -> ScoredList:
        chosen = chosen & self.open
        supports = tuple(task.support(chosen[:, t], near and near.supports[t]) for t, task in enumerate(self._tasks))
        prior = self._log_prior(self._counts(chosen)) - self._surcharge @ chosen.sum(axis=1)
        return ScoredList(sum(support.evidence for support in supports) + float(prior), supports)

    def _evidence_gains(self, state: ScoredList) -> Floats:
        return np.column_stack([task.gains(support) for task, support in zip(self._tasks, state.supports)])

    def _move_gains(self, state: ScoredList) -> Floats:
        """Groups by flips: the estimated change in score."""
        chosen = state.chosen
        single = self._evidence_gains(state) + self._surcharge[:, None] * np.where(chosen, 1, -1)
        counts = self._counts(chosen)
        now = chosen @ self._bits
        change = np.zeros((self._n_uses, self._n_uses))
        unit = np.eye(self._n_uses)
        for old in np.flatnonzero(counts):
            change[old] = [self._log_prior(counts - unit[old] + new) - self._log_prior(counts) for new in unit]
        gains = [single[:, flip].sum(axis=1) + change[now, now ^ (flip @ self._bits)] for flip in self._flips]
        return np.column_stack(gains)

    def climb(self, state: ScoredList) -> ScoredList:
        while True:
            gains = self._move_gains(state)
            flip, gain = gains.argmax(axis=1), gains.max(axis=1)
            order = np.argsort(-gain, kind="stable")
            # Far from a local maximum many moves are clearly good; try a third of them at once.
            several = order[: np.count_nonzero(gain > 1) // 3]
            moves = [order[[k]] for k in range(min(_TRIED, order.size)) if gain[order[k]] > -1.5]
            if several.size > 1:
                moves.insert(0, several)
            for groups in moves:
                chosen = state.chosen
                chosen[groups] ^= self._flips[flip[groups]]
                trial = self.state(chosen, state)
                if trial.score > state.score + 1e-6:
                    state = trial
                    break
            else:
                return state

    def _widen(self, state: ScoredList, steps: int) -> ScoredList:
        """Add the best candidates whatever their price: effects hide one another until enough are in."""
        for _ in range(steps):
            chosen = state.chosen
            gains = np.where(chosen, -np.inf, self._evidence_gains(state))
            chosen[gains.argmax(axis=0), np.arange(chosen.shape[1])] = True
            state = self.state(chosen, state)
        return state

    def prune(self, state: ScoredList) -> ScoredList:
        """Drop, weakest first, the coefficients that only the prior keeps: their own data speak against them."""
        while True:
            chosen = state.chosen
            gains = np.where(chosen, self._evidence_gains(state), -np.inf)
            if gains.max() <= 0:
                return state
            chosen.flat[gains.argmax()] = False
            state = self.state(chosen, state)

    def run(self, start: Bools, rng: np.random.Generator) -> ScoredList:
        """Climb from `start`, then disturb the local maximum until that stops helping."""
        best = self.climb(self.state(start))
        failures = 0
        while failures < _PATIENCE:
            dropped_share = 0.25 if failures else 0.0
            kept = best.chosen & (rng.uniform(size=(len(start), 1)) >= dropped_share)
            trial = self.climb(self._widen(self.state(kept, best), 6 + int((best.chosen & ~kept).sum(axis=0).max())))
            if trial.score > best.score + 1e-2:
                best = trial
                failures = 0
            else:
                failures += 1
        return best


def _search(problem: Problem, mix: Mix, seed: tuple[int, int]) -> tuple[float, Bools]:
    search = ListSearch(problem, _PRIOR_SD)
    budget = np.clip(problem.task_weights // _ROWS_PER_CANDIDATE, 1, _MOST_CANDIDATES).astype(np.int64)
    start = first_entrants(problem, mix, budget)[:, problem.structure.fitted_tasks]
    best = search.run(start, np.random.default_rng(seed))
    return best.score, search.prune(best).chosen


@dataclass(frozen=True)
class SelectionProcedure:
    """The procedure of choosing a list of variables and estimating their effects."""

    seed: int
    n_jobs: int | None = 1
    progress: bool | None = False

    def __call__(self, problem: Problem) -> Optimum:
        held = np.zeros(problem.layout.size, dtype=bool)
        penalised = problem.sample.factors > 0
        if (penalised & ~problem.scaled.constant.all(axis=1)).any():
            jobs = [(problem, mix, (self.seed, k)) for k, mix in enumerate(_STARTS)]
            searches = run_jobs(_search, jobs, self.n_jobs, self.progress, "selection", problem.sample.x.is_large)
            _, chosen = max(searches, key=lambda found: found[0])
            by_column = chosen[problem.column_groups]
            problem.layout.coef(held)[:, problem.structure.fitted_tasks] = ~by_column & penalised[:, None]
        return _estimate(problem, held)


def _estimate(problem: Problem, held: Bools) -> Optimum:
    """The posterior mode under Student's t prior, by reweighted ridge; its tails spare large effects."""
    base = problem.terms().constrain(held)
    solver = Solver(problem, SolverOptions("newton"))
    n_tasks = len(problem.structure.tasks)
    unit = np.repeat(problem.scaled.spread / problem.scaled.scale, problem.structure.width)
    weight = np.outer(problem.sample.factors > 0, problem.task_scales).ravel() * unit**2
    params = problem.null_params()
    for _ in range(_REWEIGHTINGS):
        terms = base.scaled(1.0)
        size = params[: problem.layout.n_slopes] * unit
        terms.table[RIDGE, : problem.layout.n_slopes] = weight * (_T_DF + 1) / (_T_DF * _T_SCALE**2 + size**2)
        solution = solver.solve(terms, params)
        params = solution.params
    penalty = Strengths.none(n_tasks)._replace(ridge=(_T_DF + 1) / (_T_DF * _T_SCALE**2 * problem.nobs))
    return Optimum(penalty, solution, penalised=True, last_terms=terms)
