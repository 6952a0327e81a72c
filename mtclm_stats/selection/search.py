"""A local search for the supports, one per task, with the highest posterior probability.

Each group is unused, or used in some set of the tasks. The prior is nearly flat in the size of
the list, and the kinds of use have Dirichlet shares. So the price of a variable follows the list
itself: a first one must stand out among all candidates, while a second task is cheap where the list already
shows that the tasks share variables.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Bools, Floats
from mtclm_stats.core.problem import Problem
from mtclm_stats.selection.evidence import Support, TaskEvidence

_PSEUDO_COUNT = 3.0
# Beyond a few variables there is evidently signal, and each further one costs this much less (in log odds).
_SHORT_LIST, _DISCOUNT = 3, 0.5
_TRIED = 4  # The most promising moves that are refitted before a climb gives up.
_PATIENCE = 4  # Disturbances in a row that may fail.


class State(NamedTuple):
    score: float
    supports: tuple[Support, ...]

    @property
    def chosen(self) -> Bools:
        """Groups by tasks."""
        return np.column_stack([support.groups for support in self.supports])


class Search:
    def __init__(self, problem: Problem, prior_sd: float) -> None:
        self._tasks = [TaskEvidence(problem, task, prior_sd) for task in problem.structure.fitted_tasks]
        self.open = np.column_stack([task.open for task in self._tasks])
        self._candidates = self.open.any(axis=1)
        starts = problem.sample.group_starts
        # A penalty weight multiplies what a first variable costs.
        self._surcharge = (problem.sample.factors[starts] - 1) * np.log(self._candidates.sum() + 1)
        # A kind of use is a set of tasks, numbered by its bits. A flip switches the tasks of one such set.
        self._bits, self._n_uses = 1 << np.arange(len(self._tasks)), 1 << len(self._tasks)
        self._flips = np.arange(1, self._n_uses)[:, None] & self._bits > 0

    def _counts(self, chosen: Bools) -> Floats:
        return np.bincount((chosen @ self._bits)[self._candidates], minlength=self._n_uses).astype(float)

    def _log_prior(self, counts: Floats) -> float:
        size, kinds = counts[1:].sum(), len(self._flips)
        uses = sum(math.lgamma(count + _PSEUDO_COUNT) for count in counts[1:])
        uses -= math.lgamma(size + kinds * _PSEUDO_COUNT)
        return math.lgamma(counts[0] + 1) + math.lgamma(size + 1) + uses + _DISCOUNT * max(size - _SHORT_LIST, 0)

    def state(self, chosen: Bools, near: State | None = None) -> State:
        chosen = chosen & self.open
        supports = tuple(task.support(chosen[:, t], near and near.supports[t]) for t, task in enumerate(self._tasks))
        prior = self._log_prior(self._counts(chosen)) - self._surcharge @ chosen.sum(axis=1)
        return State(sum(support.evidence for support in supports) + float(prior), supports)

    def _evidence_gains(self, state: State) -> Floats:
        return np.column_stack([task.gains(support) for task, support in zip(self._tasks, state.supports)])

    def _move_gains(self, state: State) -> Floats:
        """Groups by flips: the estimated change in score."""
        chosen = state.chosen
        single = self._evidence_gains(state) + self._surcharge[:, None] * np.where(chosen, 1, -1)
        counts, now = self._counts(chosen), chosen @ self._bits
        change, unit = np.zeros((self._n_uses, self._n_uses)), np.eye(self._n_uses)
        for old in np.flatnonzero(counts):
            change[old] = [self._log_prior(counts - unit[old] + new) - self._log_prior(counts) for new in unit]
        gains = [single[:, flip].sum(axis=1) + change[now, now ^ (flip @ self._bits)] for flip in self._flips]
        return np.column_stack(gains)

    def climb(self, state: State) -> State:
        while True:
            gains = self._move_gains(state)
            flip, gain = gains.argmax(axis=1), gains.max(axis=1)
            order = np.argsort(-gain, kind="stable")
            # Far from a summit many moves are clearly good; try a third of them at once.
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

    def _widen(self, state: State, steps: int) -> State:
        """Add the best candidates whatever their price: effects hide one another until enough are in."""
        for _ in range(steps):
            chosen = state.chosen
            gains = np.where(chosen, -np.inf, self._evidence_gains(state))
            chosen[gains.argmax(axis=0), np.arange(chosen.shape[1])] = True
            state = self.state(chosen, state)
        return state

    def prune(self, state: State) -> State:
        """Drop, weakest first, the coefficients that only the prior keeps: their own data speak against them."""
        while True:
            chosen = state.chosen
            gains = np.where(chosen, self._evidence_gains(state), -np.inf)
            if gains.max() <= 0:
                return state
            chosen.flat[gains.argmax()] = False
            state = self.state(chosen, state)

    def run(self, start: Bools, rng: np.random.Generator) -> State:
        """Climb from `start`, then disturb the summit until that stops helping."""
        best, failures = self.climb(self.state(start)), 0
        while failures < _PATIENCE:
            dropped_share = 0.25 if failures else 0.0
            kept = best.chosen & (rng.uniform(size=(len(start), 1)) >= dropped_share)
            trial = self.climb(self._widen(self.state(kept, best), 6 + int((best.chosen & ~kept).sum(axis=0).max())))
            if trial.score > best.score + 1e-2:
                best, failures = trial, 0
            else:
                failures += 1
        return best
