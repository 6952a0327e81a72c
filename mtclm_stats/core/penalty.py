"""Penalty strengths, and the per-parameter form that solvers work with."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.kernels import LazyKernels
from mtclm_stats.kernels.arrays import BARRIER, FUSED, GROUP, GROUP_ID, L1, PARENT, RIDGE, tree_scratch

_kernels = LazyKernels("mtclm_stats.kernels.prox", may_interpret=True)


class Strengths(NamedTuple):
    """How strong each penalty is; all zero is maximum likelihood."""

    l1: tuple[float, ...]  # One for each task.
    fused: float = 0.0
    group: float = 0.0
    ridge: float = 0.0

    @classmethod
    def none(cls, n_tasks: int) -> Strengths:
        return cls((0.0,) * n_tasks)

    @classmethod
    def of(cls, values: list[float]) -> Strengths:
        """The inverse of `values`."""
        *l1, fused, group, ridge = values
        return cls(tuple(l1), fused, group, ridge)

    @property
    def values(self) -> tuple[float, ...]:
        return (*self.l1, self.fused, self.group, self.ridge)


def run_numbers(labels: Ints) -> Ints:
    """Number the runs of equal labels from 0; a run is one group."""
    runs = np.zeros(labels.size, dtype=np.int64)
    np.cumsum(labels[1:] != labels[:-1], out=runs[1:])
    return runs


def tie_leaders(tied: Bools, parents: Ints) -> Ints:
    """For each entry, the first of those that it is joined to, where `tied` joins an entry to its parent."""
    leaders = np.arange(tied.size)
    followers = np.flatnonzero(tied)
    leaders[followers] = parents[followers]
    while tied[leaders[followers]].any():
        leaders[followers] = leaders[leaders[followers]]
    return leaders


@dataclass(frozen=True)
class PenaltyTerms:
    """A penalty spelt out for each parameter of a scaled problem. `kernels.arrays` names the rows of both tables."""

    table: Floats
    graph: Ints
    trees: bool = True  # Whether fusion may span three or more entries. If not, there is less to compile.

    def scratch(self) -> Floats | None:
        return tree_scratch() if self.trees else None

    @property
    def groups(self) -> Ints:
        """A run of equal values is one group of the group penalty."""
        return self.graph[GROUP_ID]

    @property
    def parents(self) -> Ints:
        """The entry that each is fused to; itself, if there is none."""
        return self.graph[PARENT]

    def value(self, x: Floats) -> float:
        return _kernels.penalty_value(x, self.table, self.graph)

    def _proximal(self, x: Floats, gradient: Floats, step: float, curvature: float) -> tuple[Floats, float]:
        """Minimise curvature ‖z‖²/2 − (x − step gradient)ᵀz + penalty; also the largest distance of z from x."""
        work = np.empty((3, x.size))
        return work[0], _kernels.proximal(x, gradient, step, curvature, self.table, self.graph, self.scratch(), work)

    def prox(self, u: Floats, curvature: float = 1.0) -> Floats:
        """Minimise curvature ‖x‖²/2 − uᵀx + penalty."""
        return self._proximal(u, u, 0.0, float(curvature))[0]

    def stepped(self, x: Floats, gradient: Floats, inflation: float) -> Floats:
        """A unit proximal step along the inflated gradient."""
        return self._proximal(x, gradient, inflation, 1.0)[0]

    def kkt(self, x: Floats, gradient: Floats) -> float:
        """The largest violation of the optimality conditions: how far a unit proximal step moves."""
        return self._proximal(x, gradient, 1.0, 1.0)[1]

    def restrict(self, index: Ints) -> PenaltyTerms:
        """The penalty on the entries `index`, with all others at zero."""
        table, graph = np.empty((4, index.size)), np.empty((3, index.size), dtype=np.int64)
        _kernels.restrict(self.table, self.graph, index, table, graph)
        return PenaltyTerms(table, graph, self.trees)

    def ties_at(self, x: Floats) -> Bools:
        """The entries that are fused to their parent, and equal to it."""
        return (self.table[FUSED] > 0) & (x == x[self.parents])

    @property
    def pinned(self) -> Bools:
        """Entries that are held at zero."""
        return self.table[L1] >= BARRIER

    @property
    def tied(self) -> Bools:
        """Entries that are held equal to their parent."""
        return self.table[FUSED] >= BARRIER

    @property
    def shrinks(self) -> bool:
        """Whether there is anything here but constraints."""
        if 0.0 < self.table[L1, 0] < BARRIER:
            return True
        weighed = (self.table > 0) & (self.table < BARRIER)
        free = ~self.pinned
        on_entries = weighed[[L1, RIDGE, GROUP]] & free
        return bool(on_entries.any() or (weighed[FUSED] & (free | free[self.parents])).any())

    @property
    def has_kinks(self) -> bool:
        """Whether it is anything but a ridge with constraints."""
        table = self.table.copy()
        table[RIDGE] = 0.0
        return replace(self, table=table).shrinks

    def constrain(self, pinned: Bools, tied: Bools | None = None) -> PenaltyTerms:
        table = self.table.copy()
        table[L1, pinned] = BARRIER
        if tied is not None:
            table[FUSED, tied] = BARRIER
        return replace(self, table=table)

    def reweight(self, l1_factors: Floats) -> PenaltyTerms:
        """Multiply each L1 weight; an infinite factor holds its entry at zero."""
        table = self.table.copy()
        excluded = np.isinf(l1_factors)
        table[L1] *= np.where(excluded, 1.0, l1_factors)
        table[L1, excluded | self.pinned] = BARRIER
        return replace(self, table=table)

    def scaled(self, factor: float) -> PenaltyTerms:
        """Multiply every weight, keeping the constraints."""
        return replace(self, table=np.where(self.table >= BARRIER, BARRIER, self.table * factor))

    def feasible(self, x: Floats) -> Floats:
        """The nearest point that meets the constraints."""
        return self.scaled(0.0).prox(x)
