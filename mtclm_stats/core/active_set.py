"""Active sets: the subspaces, fixed by zeros and ties, on which the penalty is smooth."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.penalty import PenaltyTerms, run_numbers, tie_leaders
from mtclm_stats.kernels.arrays import FUSED, GROUP, L1, RIDGE


@dataclass(frozen=True)
class ActiveSet:
    """The parameters `index` are free, except that those with the same value in `variables` are equal.

    Variables are numbered in the order of their first entries.
    """

    index: Ints
    variables: Ints

    @classmethod
    def of(cls, free: Bools, tied: Bools, parents: Ints) -> ActiveSet:
        """`tied` marks entries that equal their parent; entries that are tied together are free only if all are."""
        if not tied.any():
            index = np.flatnonzero(free)
            return cls(index, np.arange(index.size))
        leaders = tie_leaders(tied, parents)
        index = np.flatnonzero(np.bincount(leaders, ~free)[leaders] == 0)
        return cls(index, (np.cumsum(~tied[index]) - 1)[np.searchsorted(index, leaders[index])])

    @classmethod
    def at(cls, x: Floats, terms: PenaltyTerms) -> ActiveSet:
        """The active set on which `x` lies."""
        table = terms.table
        kinked = table[L1] > 0
        if table[GROUP].any():
            kinked |= (table[GROUP] > 0) & (group_norms(x, terms.groups) == 0)
        return cls.of((x != 0) | ~kinked, terms.ties_at(x), terms.parents)

    @classmethod
    def unpenalised(cls, terms: PenaltyTerms) -> ActiveSet:
        """The directions along which the penalty is zero."""
        table = terms.table
        return cls.of(table[L1] + table[GROUP] + table[RIDGE] == 0, table[FUSED] > 0, terms.parents)

    @property
    def size(self) -> int:
        """The number of free variables."""
        return int(self.variables.max(initial=-1)) + 1

    @property
    def has_ties(self) -> bool:
        return self.size < self.index.size

    @property
    def followers(self) -> Bools:
        """The entries of `index` that are tied to an earlier one."""
        return np.diff(np.maximum.accumulate(self.variables), prepend=-1) == 0

    @property
    def shared(self) -> Bools:
        """The entries of `index` that are tied to another."""
        return np.bincount(self.variables)[self.variables] > 1

    def variables_of(self, params: Floats) -> Floats:
        return params[self.index[~self.followers]]

    def sum_ties(self, array: Floats, axis: int) -> Floats:
        """Add up tied entries along one axis, which runs over `index`."""
        if not self.has_ties:
            return array
        order = np.argsort(self.variables, kind="stable")
        starts = np.searchsorted(self.variables[order], np.arange(self.size))
        return np.add.reduceat(array.take(order, axis), starts, axis)

    def reduce(self, derivative: Floats) -> Floats:
        """Turn a gradient or Hessian in `index` into one in the free variables."""
        if derivative.ndim == 1:
            return np.asarray(np.bincount(self.variables, derivative), dtype=float)
        return self.sum_ties(self.sum_ties(derivative, 0), 1)


def group_norms(x: Floats, groups: Ints) -> Floats:
    """The norm of each entry's group."""
    runs = run_numbers(groups)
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


def definite(matrix: Floats) -> Floats:
    """A symmetric matrix in which a negative curvature counts by its size, so that Newton's step goes downhill."""
    if not lapack.dpotrf(matrix)[1]:
        return matrix
    curvatures, axes = np.linalg.eigh(matrix)
    return np.asarray(axes * np.maximum(np.abs(curvatures), 1e-12 * np.abs(curvatures).max()) @ axes.T)
