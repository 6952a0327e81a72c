"""Fitting a chain of penalties, each from the solutions before it."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from itertools import groupby

import numpy as np

from mtclm_stats.core.penalty import Strengths
from mtclm_stats.core.problem import Problem
from mtclm_stats.solvers.fast_path.compiled_path import CompiledPath
from mtclm_stats.solvers.options import SolverOptions
from mtclm_stats.solvers.stages import Optimum, StagedSolver
from mtclm_stats.solvers.working_set import WarmStart, step_ratios

_MOST_FAILURES = 3


def _kinds(penalty: Strengths) -> tuple[bool, ...]:
    return tuple([value > 0 for value in penalty.values])


def runs_of_one_kind(points: list[Strengths]) -> Iterator[tuple[tuple[bool, ...], list[Strengths]]]:
    """Runs of points that have the same kinds of penalty, and so leave the same directions unpenalised."""
    return ((kinds, list(members)) for kinds, members in groupby(points, _kinds))


def takes_compiled_loop(problem: Problem, options: SolverOptions) -> bool:
    is_plain = problem.structure.is_parallel_cumulative and problem.random is None
    return is_plain and options.method == "newton" and options.compiled_loop and not problem.sample.x.is_large


class PathSolver:
    """Solves chains on one problem. The fits depend on the points and their warm starts, and on no earlier chain."""

    def __init__(self, fitter: StagedSolver) -> None:
        self._fitter = fitter
        self._compiled: CompiledPath | None = None
        # For the kinds of penalty that the compiled loop takes: whether they leave no slope unpenalised.
        self._all_penalised: dict[tuple[bool, ...], bool] = {}
        self.warm_starts: list[WarmStart] = []  # Where the last chain ended, if it was followed to its end.

    def follow(
        self, points: list[Strengths], warm_starts: Sequence[WarmStart] = (), pause_below: float = 0.0
    ) -> Iterator[Optimum]:
        """Fit the points in turn, going on from `warm_starts` if there is one.

        Points are solved ahead of their use, but only while the negative log-likelihood is above `pause_below`.
        """
        fitter = self._fitter
        warm_starts = list(warm_starts)
        for kinds, run in runs_of_one_kind(points):
            if kinds not in self._all_penalised:
                terms = fitter.terms(run[0])
                if takes_compiled_loop(fitter.problem, fitter.solver.options) and terms.shrinks:
                    self._all_penalised[kinds] = fitter.solver.penalises_all(terms)
            if kinds not in self._all_penalised:
                warm_starts = yield from self._one_by_one(run, warm_starts)
            elif self._all_penalised[kinds]:
                warm_starts = yield from self._in_compiled_loop(run, warm_starts, pause_below)
            else:
                warm_starts = yield from self._one_by_one(run[:1], warm_starts)
                if len(run) > 1 and fitter.solver.is_identified(fitter.terms(run[0])):
                    warm_starts = yield from self._in_compiled_loop(run[1:], warm_starts, pause_below)
                else:
                    warm_starts = yield from self._one_by_one(run[1:], warm_starts)
        self.warm_starts = warm_starts

    def _one_by_one(
        self, points: list[Strengths], warm_starts: list[WarmStart]
    ) -> Generator[Optimum, None, list[WarmStart]]:
        if not points:
            return warm_starts
        fitter = self._fitter
        start = (
            warm_starts[-1].params.copy() if warm_starts else None
        )  # A copy is a start that the solver has no memory of.
        for penalty, ratio in zip(points, step_ratios(np.array([point.values for point in points])).tolist()):
            terms = fitter.terms(penalty)
            solution = fitter.solver.solve(terms, start, ratio)
            start = solution.params
            warm_starts = [WarmStart(penalty.values, solution.params)]
            yield fitter.complete(penalty, solution, terms.shrinks)
        return warm_starts

    def _in_compiled_loop(
        self, points: list[Strengths], warm_starts: list[WarmStart], pause_below: float
    ) -> Generator[Optimum, None, list[WarmStart]]:
        fitter, options = self._fitter, self._fitter.solver.options
        if self._compiled is None:
            base = fitter.terms(Strengths.of([1.0] * len(points[0].values)))
            self._compiled = CompiledPath(fitter.problem, base)
        compiled = self._compiled
        warm_starts = warm_starts or [WarmStart((0.0,) * len(points[0].values), fitter.problem.null_params())]
        compiled.begin(points, warm_starts, options, pause_below)
        done = 0
        last = warm_starts[-1].params
        for _ in range(_MOST_FAILURES):
            for solution in compiled.solutions():
                yield fitter.complete(points[done], solution, penalised=True)
                done = done + 1
                last = solution.params
            if done == len(points):
                return compiled.warm_starts()
            solution = fitter.solver.solve(fitter.terms(points[done]), last.copy())
            compiled.insert(solution.params)
            yield fitter.complete(points[done], solution, penalised=True)
            done = done + 1
            last = solution.params
        return (yield from self._one_by_one(points[done:], compiled.warm_starts()))
