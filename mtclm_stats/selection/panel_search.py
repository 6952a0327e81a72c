"""`fit_panel`: a forward search for the few markers that best imitate a full model's probabilities.

The method is the projection of Piironen, Paasiniemi and Vehtari (2020), task by task, with a normal prior.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.problem import Problem, Solution
from mtclm_stats.kernels.arrays import RIDGE
from mtclm_stats.selection.score_statistics import Candidates, TaskFit, TaskRegression
from mtclm_stats.solvers.marginal import solver_of
from mtclm_stats.solvers.options import SolverOptions

_PRIOR_SD = 0.6  # Of a marker's log odds ratio per standard deviation.
_UNPENALISED_PRECISION = 1e-4  # Only keeps collinear columns apart.
_USEFUL = 1.0  # The score statistic from which a further task takes a marker.
_NOTHING = 1e-12  # A statistic of rounding, per unit of weight.


class Panel(NamedTuple):
    """One step of the search."""

    markers: tuple[str, ...]  # In the order in which they entered.
    params: Floats  # Of the scaled problem.
    divergence: float  # Kullback and Leibler's from the full model, summed over the rows.
    kkt: float


class PanelSearch:
    """`shares` has the full model's probabilities for each fitted task, as `TaskRegression` takes them."""

    def __init__(self, problem: Problem, shares: Sequence[Floats], candidates: Candidates) -> None:
        self._problem, self._candidates = problem, candidates
        self._tasks = [TaskRegression(problem, t, own) for t, own in zip(problem.structure.fitted_tasks, shares)]
        self._x = [task.standardised(candidates.columns) for task in self._tasks]
        self._taken = np.zeros((len(candidates.markers), len(self._tasks)), dtype=bool)
        self._refit()

    def _fit(self, task: TaskRegression, taken: Bools) -> TaskFit:
        is_free = self._problem.sample.factors == 0
        columns = np.union1d(np.flatnonzero(is_free), self._candidates.columns[taken[self._candidates.of_column]])
        columns = columns[task.varies[columns]]
        return task.fit(columns, np.where(is_free[columns], _UNPENALISED_PRECISION, _PRIOR_SD**-2))

    def _refit(self) -> None:
        """Fit what is taken, and score what is not."""
        self._fits = [self._fit(task, taken) for task, taken in zip(self._tasks, self._taken.T)]
        gains = [
            task.scores(fit, x, self._candidates.of_column, len(self._taken), _PRIOR_SD**-2).statistic
            for task, fit, x in zip(self._tasks, self._fits, self._x)
        ]
        self._gains = np.where(self._taken, 0.0, np.column_stack(gains))

    def _take_what_is_measured(self, costs: Ints) -> None:
        """Give each task those terms of the panel's markers that it has a use for."""
        while (gains := self._gains * (costs == 0)[:, None]).max(initial=0.0) > _USEFUL:
            self._taken.flat[gains.argmax()] = True
            self._refit()

    def _panel(self, markers: tuple[str, ...]) -> Panel:
        problem = self._problem
        params = np.zeros(problem.layout.size)
        coef, thresholds = problem.layout.unpack(params)
        for t, task, fit in zip(problem.structure.fitted_tasks, self._tasks, self._fits):
            unit = problem.scaled.scale[fit.columns] / problem.scaled.spread[fit.columns]
            coef[np.ix_(fit.columns, task.slots)] = fit.slopes * unit[:, None]
            thresholds[problem.structure.task_thresholds[t]] = fit.thresholds
        divergence = sum(fit.loss - task.least_loss for task, fit in zip(self._tasks, self._fits))
        return Panel(markers, params, divergence, max(fit.kkt for fit in self._fits))

    def panels(self, size: int) -> Iterator[Panel]:
        """From the unpenalised terms alone, until there are `size` markers or no other helps."""
        markers: tuple[str, ...] = ()
        while True:
            measured = self._candidates.free.union(markers)
            costs = np.array([len(set(needed) - measured) for needed in self._candidates.markers], dtype=np.int64)
            self._take_what_is_measured(costs)
            yield self._panel(markers)
            worth = self._gains.sum(axis=1) / costs.clip(min=1) * ((costs > 0) & (costs <= size - len(markers)))
            if worth.max(initial=0.0) <= _NOTHING * self._problem.nobs:
                return
            best = int(worth.argmax())
            markers = tuple(dict.fromkeys(markers + self._candidates.markers[best]))
            self._taken[best, self._gains[best].argmax()] = True
            self._refit()


def fit_within_clusters(problem: Problem, held: Bools) -> Solution:
    """A panel's slopes beside random intercepts, under the same prior, with the entries `held` at 0.

    Averaged probabilities tell neither the slopes within a cluster nor the variances, so this fits the outcomes.
    """
    terms = problem.terms().constrain(held)
    precisions = np.where(problem.sample.factors > 0, _PRIOR_SD**-2, _UNPENALISED_PRECISION)
    precisions *= (problem.scaled.spread / problem.scaled.scale) ** 2
    terms.table[RIDGE] = problem.layout.pack(precisions[:, None] / problem.nobs, 0.0)
    return solver_of(problem, SolverOptions("newton")).solve(terms)
