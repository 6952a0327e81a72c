"""Newton's method on the active set that a point lies on; without a penalty, plain maximum likelihood."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.active_set import ActiveSet, cholesky, group_norms, solve_with
from mtclm_stats.core.likelihood import Likelihood, hessian, sampling_stride
from mtclm_stats.core.penalty import PenaltyTerms, run_numbers, tie_leaders
from mtclm_stats.kernels.arrays import FUSED, GROUP, L1, RIDGE, ROUNDING

_MOST_ACTIVE_ENTRIES = 2500
_SAMPLED_HESSIANS = 5  # At most; the next has all rows in single precision, and the rest are exact.
_NEAR = 3e-3  # Below this gradient, a sampled Hessian is what limits progress.


def _penalty_gradient(x: Floats, terms: PenaltyTerms) -> Floats:
    table = terms.table
    gradient = table[L1] * np.sign(x) + table[RIDGE] * x
    pull = table[FUSED] * np.sign(x - x[terms.parents])
    gradient += pull - np.bincount(terms.parents, pull, x.size)
    if table[GROUP].any():
        gradient += table[GROUP] * x / np.maximum(group_norms(x, terms.groups), 1e-300)
    return gradient


def _add_penalty_hessian(matrix: Floats, x: Floats, terms: PenaltyTerms) -> None:
    diagonal = terms.table[RIDGE].copy()
    if terms.table[GROUP].any():
        norms = np.maximum(group_norms(x, terms.groups), 1e-100)
        group_curvature = terms.table[GROUP] / norms
        diagonal += group_curvature
        a, b = np.nonzero(terms.groups[:, None] == terms.groups)
        matrix[a, b] -= group_curvature[a] * x[a] * x[b] / norms[a] ** 2
    matrix.flat[:: x.size + 1] += diagonal


class _Kinks:
    """Where a step leaves the active set: an entry or a group reaches zero, or a pair meets."""

    def __init__(self, x: Floats, step: Floats, terms: PenaltyTerms) -> None:
        table = terms.table
        self.x, self.step, self.terms = x, step, terms
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            self.zero = np.where((table[L1] > 0) & (x * step < 0), -x / step, np.inf)
            if table[GROUP].any():
                same = run_numbers(terms.groups)
                inward = np.bincount(same, x * step)[same]
                closest = -np.bincount(same, x * x)[same] / inward
                self.zero = np.minimum(self.zero, np.where((table[GROUP] > 0) & (inward < 0), closest, np.inf))
            gap, closing = x - x[terms.parents], step - step[terms.parents]
            self.meet = np.where((table[FUSED] > 0) & (gap * closing < 0), -gap / closing, np.inf)
        self.first = min(self.zero.min(), self.meet.min())

    def lengths(self) -> Iterator[float]:
        """Halving step lengths, with the first kink among them."""
        length = 1.0
        pending = self.first < 1.0
        for trial in range(40):
            if pending and (length < self.first or trial == 4):
                length = self.first
                pending = False
            yield length
            length /= 2

    def point(self, length: float) -> Floats:
        """The point after a step of this length, with the zeros and ties that it crossed enforced."""
        x = self.x + length * self.step
        if length >= self.first:
            leaders = tie_leaders((self.meet <= length) | self.terms.ties_at(self.x), self.terms.parents)
            x = np.bincount(leaders, x)[leaders] / np.bincount(leaders)[leaders]
            x[np.bincount(leaders, self.zero <= length)[leaders] > 0] = 0.0
        return x


def polish(
    likelihood: Likelihood, index: Ints, values: Floats, terms: PenaltyTerms, tol: float
) -> Iterator[tuple[Floats, float, float]]:
    """Yield ever better values of the entries `index`, their objective and their violation, until that is below `tol`.

    A step past a kink is projected onto it, so zeros and ties are gained but never lost. A penalised active set above
    `_MOST_ACTIVE_ENTRIES` yields nothing. On tall problems the first Hessians are rough (single precision, and a share
    of the rows), and one from all rows is reused while it converges fast.
    """
    stalled, n_hessians, changed = 0, 0, True
    while True:
        if changed:
            active = ActiveSet.at(values, terms)
            if active.index.size > _MOST_ACTIVE_ENTRIES and terms.shrinks:
                return
            entries = index[active.index]
            active_terms = terms.restrict(active.index)
            x = values[active.index]
            variables = active.variables
            loss, gradient = likelihood.evaluate(entries, x)
            objective = loss + active_terms.value(x)
            reduced_gradient = active.reduce(gradient + _penalty_gradient(x, active_terms))
            reusable = False
            previous = np.inf
        size = np.abs(reduced_gradient).max()
        if not np.isfinite(objective) or size <= tol or stalled == 3:
            return
        sample_stride = sampling_stride(likelihood, reduced_gradient.size)
        stride = sample_stride if size > _NEAR and n_hessians < _SAMPLED_HESSIANS else 1
        if not reusable or size > 0.2 * previous:
            rough = sample_stride > 1 and not reusable and n_hessians <= _SAMPLED_HESSIANS
            curvature = hessian(likelihood, entries, stride, np.float32 if rough else float)
            _add_penalty_hessian(curvature, x, active_terms)
            factor = cholesky(active.reduce(curvature))
            reusable = sample_stride > 1 and stride == 1
            n_hessians += 1
        direction = -solve_with(factor, reduced_gradient)
        kinks = _Kinks(x, direction[variables], active_terms)
        for length in kinks.lengths():
            trial = kinks.point(length)
            loss, gradient = likelihood.evaluate(entries, trial)
            reached = loss + active_terms.value(trial)
            wanted = 1e-4 * min(length, kinks.first) * (reduced_gradient @ direction)
            if reached <= objective + wanted + ROUNDING * objective:
                break
        else:
            if not rough:
                return
            n_hessians = _SAMPLED_HESSIANS + 1  # Try again with the exact one.
            changed = True
            continue
        changed = length >= kinks.first
        previous = size
        new_gradient = active.reduce(gradient + _penalty_gradient(trial, active_terms))
        stuck = reached >= objective * (1 - ROUNDING) and np.abs(new_gradient).max() > size / 2
        stalled = stalled + 1 if stuck and not changed else 0
        x = trial
        reduced_gradient = new_gradient
        objective = reached
        values = np.zeros(index.size)
        values[active.index] = x
        yield values, objective, active_terms.kkt(x, gradient)
