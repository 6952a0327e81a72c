"""Penalty strengths, and the per-parameter form that solvers work with."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core import kernels
from mtclm_stats.exceptions import listing, require_number

L1, FUSED, RIDGE, GROUP = range(4)
# A constraint is a weight that no gradient reaches. It is finite so that it vanishes at zero.
BARRIER = 1e100
STRENGTHS = ("l1_screening", "l1_severity", "fused", "group", "ridge")


@dataclass(frozen=True)
class Penalty:
    """The strengths of the penalties; all zero is maximum likelihood.

    Attributes
    ----------
    l1_screening, l1_severity : float
        Lasso on each task's coefficients. A `CLM` has its `l1` in both.
    fused : float
        On the absolute difference of each column's two coefficients.
    group : float
        On the Euclidean norm of each column's (or term's) coefficients.
    ridge : float
        On half the sum of squares.
    """

    l1_screening: float = 0.0
    l1_severity: float = 0.0
    fused: float = 0.0
    group: float = 0.0
    ridge: float = 0.0

    def __post_init__(self) -> None:
        for name in STRENGTHS:
            value = getattr(self, name)
            if type(value) is not float or not 0.0 <= value < 1e50:
                object.__setattr__(self, name, require_number(name, value, 0.0, 1e50, closed=True))

    def __bool__(self) -> bool:
        return any(strengths(self))


def strengths(penalty: Penalty) -> tuple[float, ...]:
    """The values in the order of `STRENGTHS`."""
    return penalty.l1_screening, penalty.l1_severity, penalty.fused, penalty.group, penalty.ridge


def read_penalty(given: Mapping[str, Any], allowed: tuple[str, ...]) -> Penalty:
    """Build a penalty from keywords. `l1` sets whichever of the two L1 strengths is not given."""
    unknown = [name for name in given if name not in allowed]
    if unknown:
        raise ValueError(f"Unknown penalty {listing(unknown)}; the penalties are {listing(allowed)}.")
    values = {name: value for name, value in given.items() if value is not None}
    l1 = require_number("l1", values.pop("l1", 0.0), 0.0, closed=True)
    return Penalty(**{"l1_screening": l1, "l1_severity": l1, **values})


def run_numbers(labels: Ints) -> Ints:
    """Number the runs of equal labels from 0; a run is one group."""
    runs = np.zeros(labels.size, dtype=np.int64)
    np.cumsum(labels[1:] != labels[:-1], out=runs[1:])
    return runs


@dataclass(frozen=True)
class PenaltyTerms:
    """A penalty spelt out for each parameter of a scaled problem.

    `table` has the rows `L1`, `FUSED` (between an entry and the next), `RIDGE` and `GROUP` (on the norm of
    the run of entries with the same value in `units`). Thresholds have zeros throughout.
    """

    table: Floats
    units: Ints

    def value(self, x: Floats) -> float:
        return kernels.penalty_value(x, self.table, self.units)

    def prox(self, u: Floats, curvature: float = 1.0) -> Floats:
        """Minimise curvature ‖x‖²/2 − uᵀx + penalty."""
        work = np.empty((3, u.size))
        kernels.proximal(u, 1.0, u, 0.0, float(curvature), self.table, self.units, work)
        return work[0]

    def stepped(self, x: Floats, gradient: Floats, inflation: float) -> Floats:
        """A unit proximal step along the inflated gradient."""
        work = np.empty((3, x.size))
        kernels.proximal(x, 1.0, gradient, inflation, 1.0, self.table, self.units, work)
        return work[0]

    def kkt(self, x: Floats, gradient: Floats) -> float:
        """The largest violation of the optimality conditions: how far a unit proximal step moves."""
        return kernels.proximal(x, 1.0, gradient, 1.0, 1.0, self.table, self.units, np.empty((3, x.size)))

    def restrict(self, index: Ints) -> PenaltyTerms:
        """The penalty on the entries `index`, with all others at zero."""
        table = np.empty((4, index.size))
        kernels.restrict(self.table, index, table)
        return PenaltyTerms(table, self.units[index])

    @property
    def pinned(self) -> Bools:
        """Entries that are held at zero."""
        return self.table[L1] >= BARRIER

    @property
    def tied(self) -> Bools:
        """Entries that are held equal to the next."""
        return self.table[FUSED] >= BARRIER

    @property
    def shrinks(self) -> bool:
        """Whether there is anything here but constraints."""
        if 0.0 < self.table[L1, 0] < BARRIER:
            return True
        return bool(((self.table > 0) & (self.table < BARRIER) & ~self.pinned).any())

    def constrain(self, pinned: Bools, tied: Bools | None = None) -> PenaltyTerms:
        table = self.table.copy()
        table[L1, pinned] = BARRIER
        if tied is not None:
            table[FUSED, tied] = BARRIER
        return PenaltyTerms(table, self.units)

    def reweight(self, l1_factors: Floats) -> PenaltyTerms:
        """Multiply each L1 weight; an infinite factor holds its entry at zero."""
        table, excluded = self.table.copy(), np.isinf(l1_factors)
        table[L1] *= np.where(excluded, 1.0, l1_factors)
        table[L1, excluded | self.pinned] = BARRIER
        return PenaltyTerms(table, self.units)

    def scaled(self, factor: float) -> PenaltyTerms:
        """Multiply every weight, keeping the constraints."""
        return PenaltyTerms(np.where(self.table >= BARRIER, BARRIER, self.table * factor), self.units)

    def feasible(self, x: Floats) -> Floats:
        """The nearest point that meets the constraints."""
        return self.scaled(0.0).prox(x)
