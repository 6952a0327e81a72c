"""One penalised fit, with its optional later stages: adaptive weights, a concave penalty, a relaxed refit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.active_set import ActiveSet
from mtclm_stats.core.penalty import PenaltyTerms, Strengths
from mtclm_stats.core.problem import Problem, Solution
from mtclm_stats.kernels.arrays import L1
from mtclm_stats.solvers.marginal import solver_of
from mtclm_stats.solvers.options import SolverOptions
from mtclm_stats.solvers.solver import Solver, hold_at_zero

CONCAVITY = {"mcp": 3.0, "scad": 3.7}
_MOST_REWEIGHTINGS = 300


class Optimum(NamedTuple):
    """A solution, with the penalty that it is optimal for."""

    penalty: Strengths
    solution: Solution
    penalised: bool  # Whether a penalty shrank or chose any coefficient, at any stage.
    last_terms: PenaltyTerms | None = None  # If the last convex problem was not just `penalty`.
    notes: tuple[str, ...] = ()
    first_stage: Floats | None = None  # Its parameters, if there were later stages.

    @property
    def first_params(self) -> Floats:
        """Where the next fit of a chain starts."""
        return self.solution.params if self.first_stage is None else self.first_stage

    def terms(self, problem: Problem) -> PenaltyTerms:
        """The convex problem that `solution` solves."""
        return hold_at_zero(self.last_terms or problem.terms(self.penalty), self.solution.aliased)

    def active_set(self, problem: Problem) -> ActiveSet:
        """The solution's free parameters."""
        params = self.solution.params
        if not self.penalised:
            return ActiveSet.at(params, self.terms(problem))
        free = params != 0
        free[problem.layout.n_slopes :] = True
        terms = self.last_terms or problem.base_terms
        tied = terms.ties_at(params) & free if self.may_tie else np.zeros_like(free)
        return ActiveSet.of(free, tied, terms.parents)

    @property
    def may_tie(self) -> bool:
        """If not, the free slopes are just those that are not zero."""
        return bool(self.penalty.fused or self.last_terms or not self.penalised)

    def df(self, problem: Problem) -> int:
        """The number of free slopes."""
        if not self.may_tie:
            return int(np.count_nonzero(self.solution.params[: problem.layout.n_slopes] != 0))
        active = self.active_set(problem)
        return problem.layout.count_slopes(active.index[~active.followers])


Procedure = Callable[[Problem], Optimum]  # A way to fit that can be repeated on other rows.


@dataclass(frozen=True)
class Stages:
    """The options that reweight the L1 penalty, or refit after it."""

    l1_weights: Floats | None = None  # Columns by coefficients; infinity excludes an entry.
    adaptive: bool = False
    concave: str | None = None
    concavity: float = 0.0
    relax: float | None = None

    @property
    def reweights(self) -> bool:
        return self.l1_weights is not None or self.adaptive or self.concave is not None

    @property
    def refits(self) -> bool:
        """Whether there are later stages."""
        return self.adaptive or self.concave is not None or self.relax is not None

    def describe(self) -> tuple[str, ...]:
        notes = []
        if self.l1_weights is not None:
            notes.append("Each coefficient has its own L1 weight.")
        if self.adaptive:
            notes.append("Adaptive L1: each weight is 1/|estimate| from a first fit with the same penalty.")
        if self.concave:
            notes.append(
                f"{self.concave.upper()} (concavity {self.concavity:g}) replaces L1, by reweighting it; the "
                "objective is that of the last convex step."
            )
        if self.relax is not None:
            notes.append(f"Relaxed: refitted with its zeros and ties held, at {self.relax:g} times the penalty.")
        return tuple(notes)


def reciprocal(size: Floats) -> Floats:
    """Adaptive weights: 1/|size|, which is infinite at zero."""
    return np.divide(1.0, np.abs(size), out=np.full(size.shape, np.inf), where=size != 0)


def support_constraints(problem: Problem, terms: PenaltyTerms, params: Floats) -> tuple[Bools, Bools]:
    """The zeros and the ties of a solution."""
    pinned = np.ones(problem.layout.size, dtype=bool)
    pinned[ActiveSet.at(params, terms).index] = False
    return pinned, terms.ties_at(params) & ~pinned


class StagedSolver:
    """Fits one problem for any number of penalties, each warm-started from the last if asked."""

    def __init__(self, problem: Problem, options: SolverOptions, stages: Stages) -> None:
        self.problem, self.stages = problem, stages
        self.solver = solver_of(problem, options)
        self._later = solver_of(problem, options) if stages.refits else None
        self._notes = stages.describe()
        self.l1_weights = stages.l1_weights  # Columns by slots.
        if self.l1_weights is not None:  # These rows may lack a level, and so a threshold's slopes.
            self.l1_weights = self.l1_weights[:, problem.sample.structure.slots_among(problem.levels)]

    def terms(self, penalty: Strengths, columns: Ints | None = None) -> PenaltyTerms:
        """The first stage's penalty, on all columns or on some."""
        terms = self.problem.terms(penalty, columns)
        if self.l1_weights is None:
            return terms
        weights = self.l1_weights if columns is None else self.l1_weights[columns]
        return terms.reweight(replace(self.problem.layout, n_columns=len(weights)).pack(weights, 1.0, 1.0))

    def on_columns(self, columns: Ints) -> StagedSolver:
        """The solver of `Problem.on_columns`."""
        weights = self.stages.l1_weights
        stages = replace(self.stages, l1_weights=None if weights is None else weights[columns])
        return StagedSolver(self.problem.on_columns(columns), self.solver.options, stages)

    def fit(self, penalty: Strengths, start: Floats | None = None) -> Optimum:
        terms = self.terms(penalty)
        return self.complete(penalty, self.solver.solve(terms, start), terms.shrinks)

    def complete(self, penalty: Strengths, first: Solution, penalised: bool) -> Optimum:
        """The fit whose first stage is solved."""
        if self._later is None:
            return Optimum(
                penalty, first, penalised, None if self.l1_weights is None else self.terms(penalty), self._notes
            )
        terms = self.terms(penalty)
        solution = first
        stages = self.stages
        notes = self._notes
        if stages.adaptive:
            size = solution.params * self._units()
            terms = terms.reweight(np.where(terms.table[L1] > 0, reciprocal(size), 1.0))
            solution = self._later.solve(terms, solution.params)
        if stages.concave:
            terms, solution, settled = self._concave(self._later, terms, solution)
            if not settled:
                notes += ("The reweighting stopped before its weights had settled.",)
        if stages.relax is not None:
            held = support_constraints(self.problem, hold_at_zero(terms, solution.aliased), solution.params)
            terms = terms.scaled(stages.relax).constrain(*held)
            solution = self._later.solve(terms, solution.params)
        if not first.converged and not first.diverging:
            solution = solution._replace(converged=False, kkt=max(solution.kkt, first.kkt))
        return Optimum(penalty, solution, penalised, terms, notes, first.params)

    def _units(self) -> Floats:
        return self.problem.layout.pack(self.problem.penalty_unit()[:, None], 1.0, 1.0)

    def _concave(self, solver: Solver, base: PenaltyTerms, solution: Solution) -> tuple[PenaltyTerms, Solution, bool]:
        """Local linear approximation: each step's L1 weights are the concave penalty's slopes at the last."""
        stages = self.stages
        units = self._units()
        strength = np.where(base.table[L1] > 0, base.table[L1] / units, np.inf)
        terms = base
        for _ in range(_MOST_REWEIGHTINGS):
            size = np.abs(solution.params) * units / strength
            slack = stages.concavity - 1 if stages.concave == "scad" else stages.concavity
            following = base.reweight(np.clip((stages.concavity - size) / slack, 0.0, 1.0))
            if np.abs(following.table[L1] - terms.table[L1]).max() <= solver.options.tol or solution.diverging:
                return terms, solution, True
            terms = following
            solution = solver.solve(following, solution.params)
        return terms, solution, False


@dataclass(frozen=True)
class PenalisedProcedure:
    """The procedure of fitting one given penalty."""

    penalty: Strengths
    stages: Stages

    def __call__(self, problem: Problem) -> Optimum:
        return StagedSolver(problem, SolverOptions("newton"), self.stages).fit(self.penalty)


@dataclass(frozen=True)
class ConstrainedProcedure:
    """The procedure of maximum likelihood with some zeros and ties held."""

    pinned: Bools
    tied: Bools

    def __call__(self, problem: Problem) -> Optimum:
        terms = problem.terms().constrain(self.pinned, self.tied)
        penalty = Strengths.none(len(problem.structure.tasks))
        return Optimum(penalty, solver_of(problem, SolverOptions()).solve(terms), penalised=False, last_terms=terms)
