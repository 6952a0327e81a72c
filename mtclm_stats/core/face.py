"""Faces: the subspaces, fixed by zeros and ties, on which the penalty is smooth."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.penalty import FUSED, GROUP, L1, RIDGE, PenaltyTerms, run_numbers


@dataclass(frozen=True)
class Face:
    """The parameters `index` are free, except that each of `follows` equals the one before it."""

    index: Ints
    follows: Bools

    @classmethod
    def of(cls, free: Bools, tied: Bools) -> Face:
        """`tied` marks entries that equal the next; such a pair is free only if both are."""
        first = np.flatnonzero(tied)
        free, follows = free.copy(), np.zeros(free.size, dtype=bool)
        free[first] = free[first + 1] = free[first] & free[first + 1]
        follows[first + 1] = True
        return cls(np.flatnonzero(free), follows[free])

    @classmethod
    def at(cls, x: Floats, terms: PenaltyTerms) -> Face:
        """The face on which `x` lies."""
        table = terms.table
        kinked = table[L1] > 0
        if table[GROUP].any():
            kinked |= (table[GROUP] > 0) & (unit_norms(x, terms.units) == 0)
        tied = table[FUSED] > 0
        tied[:-1] &= x[:-1] == x[1:]
        return cls.of((x != 0) | ~kinked, tied)

    @classmethod
    def unpenalised(cls, terms: PenaltyTerms) -> Face:
        """The directions along which the penalty is zero."""
        table = terms.table
        return cls.of(table[L1] + table[GROUP] + table[RIDGE] == 0, table[FUSED] > 0)

    @property
    def size(self) -> int:
        """The number of free variables."""
        return self.index.size - int(np.count_nonzero(self.follows))

    @property
    def leaders(self) -> Ints:
        """The position in `index` of each free variable's first entry."""
        return np.flatnonzero(~self.follows)

    @property
    def variables(self) -> Ints:
        """The free variable of each entry of `index`."""
        return np.cumsum(~self.follows) - 1

    def reduce(self, derivative: Floats) -> Floats:
        """Turn a gradient or Hessian in `index` into one in the free variables."""
        if self.follows.any():
            for axis in range(derivative.ndim):
                derivative = np.add.reduceat(derivative, self.leaders, axis=axis)
        return derivative


def unit_norms(x: Floats, units: Ints) -> Floats:
    """The norm of each entry's group."""
    runs = run_numbers(units)
    return np.sqrt(np.bincount(runs, x * x))[runs]


def cholesky(matrix: Floats) -> Floats:
    """The upper Cholesky factor, after the least damping that makes the matrix definite."""
    damping = 0.0
    while True:
        damped = matrix + np.diag(damping * (matrix.diagonal() + 1e-6)) if damping else matrix
        factor, failed = lapack.dpotrf(damped.T, clean=True)
        if not failed and (factor.diagonal() ** 2 > 1e-14 * matrix.diagonal() + 1e-40).all():
            return factor
        damping = max(100.0 * damping, 1e-12)
        if damping > 1e4:
            return np.eye(len(matrix))  # Not finite: fall back on a gradient step.


def solve_with(factor: Floats, right: Floats) -> Floats:
    return lapack.dpotrs(factor, right)[0]
