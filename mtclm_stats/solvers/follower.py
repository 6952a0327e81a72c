"""Fitting a chain of penalties, each from the solutions before it."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from itertools import groupby

import numpy as np

from mtclm_stats.core.penalty import Strengths
from mtclm_stats.core.tasks import Structure
from mtclm_stats.solvers.chain import CompiledChain, Footprint, step_ratios
from mtclm_stats.solvers.fitter import Fit, Fitter
from mtclm_stats.solvers.options import Options

_MOST_FAILURES = 3


def _kinds(penalty: Strengths) -> tuple[bool, ...]:
    return tuple([value > 0 for value in penalty.values])


def takes_compiled_loop(structure: Structure, options: Options) -> bool:
    return structure.plain and options.method == "newton"


class Follower:
    """Follows chains on one problem. A chain's fits depend on its points and its trail, and on no earlier chain."""

    def __init__(self, fitter: Fitter) -> None:
        self._fitter = fitter
        self._compiled: CompiledChain | None = None
        # For the kinds of penalty that the compiled loop takes: whether they leave no slope unpenalised.
        self._restrained: dict[tuple[bool, ...], bool] = {}
        self.trail: list[Footprint] = []  # Where the last chain ended, if it was followed to its end.

    def follow(self, points: list[Strengths], trail: Sequence[Footprint] = (), wary: float = 0.0) -> Iterator[Fit]:
        """Fit the points in turn, going on from `trail` if there is one.

        Points are solved ahead of their use, but only while the negative log-likelihood is above `wary`.
        """
        fitter, trail = self._fitter, list(trail)
        # Which directions are unpenalised, and so need testing, is the same throughout a run.
        for kinds, members in groupby(points, _kinds):
            run = list(members)
            if kinds not in self._restrained:
                terms = fitter.terms(run[0])
                if takes_compiled_loop(fitter.problem.structure, fitter.solver.options) and terms.shrinks:
                    self._restrained[kinds] = fitter.solver.restrains_all(terms)
            if kinds not in self._restrained:
                trail = yield from self._one_by_one(run, trail)
            elif self._restrained[kinds]:
                trail = yield from self._in_compiled_loop(run, trail, wary)
            else:
                trail = yield from self._one_by_one(run[:1], trail)
                if len(run) > 1 and fitter.solver.is_cleared(fitter.terms(run[0])):
                    trail = yield from self._in_compiled_loop(run[1:], trail, wary)
                else:
                    trail = yield from self._one_by_one(run[1:], trail)
        self.trail = trail

    def _one_by_one(self, points: list[Strengths], trail: list[Footprint]) -> Generator[Fit, None, list[Footprint]]:
        if not points:
            return trail
        fitter = self._fitter
        start = trail[-1].params.copy() if trail else None  # A copy is a start that the solver has no memory of.
        for penalty, ratio in zip(points, step_ratios(np.array([point.values for point in points])).tolist()):
            terms = fitter.terms(penalty)
            solution = fitter.solver.solve(terms, start, ratio)
            start, trail = solution.params, [Footprint(penalty.values, solution.params)]
            yield fitter.complete(penalty, solution, terms.shrinks)
        return trail

    def _in_compiled_loop(
        self, points: list[Strengths], trail: list[Footprint], wary: float
    ) -> Generator[Fit, None, list[Footprint]]:
        fitter, options = self._fitter, self._fitter.solver.options
        if self._compiled is None:
            unit = fitter.terms(Strengths.of([1.0] * len(points[0].values)))
            self._compiled = CompiledChain(fitter.problem, unit)
        chain = self._compiled
        trail = trail or [Footprint((0.0,) * len(points[0].values), fitter.problem.null_params())]
        chain.begin(points, trail, options, wary)
        done, last = 0, trail[-1].params
        for _ in range(_MOST_FAILURES):
            for solution in chain.solutions():
                yield fitter.complete(points[done], solution, penalised=True)
                done, last = done + 1, solution.params
            if done == len(points):
                return chain.trail()
            solution = fitter.solver.solve(fitter.terms(points[done]), last.copy())
            chain.insert(solution.params)
            yield fitter.complete(points[done], solution, penalised=True)
            done, last = done + 1, solution.params
        return (yield from self._one_by_one(points[done:], chain.trail()))
