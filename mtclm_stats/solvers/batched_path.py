"""Chains of penalties on a large design, a batch of points to a pass (Qian et al. 2020).

A batch is solved on a working set of columns, as a small dense problem. One pass then gives every column's gradient at
every point of the batch, and of any other chains' batches. A point is accepted if no column outside its working set can
leave zero, for then it is the optimum among all columns. The same pass ranks the columns for the next working set.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.large_matrix import LargeMatrix, require_unchanged
from mtclm_stats.core.large_scaled import BYTES_PER_HELD_CELL, StreamedDesign, require_room
from mtclm_stats.core.layout import Layout
from mtclm_stats.core.likelihood import Likelihood
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.core.problem import Problem, Solution
from mtclm_stats.core.tile_sums import SUMMED_ROWS
from mtclm_stats.kernels.arrays import BARRIER, L1
from mtclm_stats.limits import memory_limit
from mtclm_stats.solvers.path_solver import PathSolver, runs_of_one_kind
from mtclm_stats.solvers.solver import announce_dense_solution
from mtclm_stats.solvers.stages import Optimum, StagedSolver
from mtclm_stats.solvers.working_set import SparseParams, WarmStart

_BATCH = 12  # Points. A chain's last few join the batch before them, which spares a pass.
# A working set has spare columns beside the solution's own, which save passes.
_SPARE_COLUMNS = 50, 1500  # The fewest and the most.
_SPARE_CELLS = 1_500_000  # Their size between those limits.
_SPARE_SHARE = 0.01  # Their share of the design, if that is more.
_NEAR = 0.8  # Of its penalty. A column with such a gradient may soon enter, so its rank is worth finding exactly.

IsLast = Callable[[Problem, Solution], bool]  # Whether a chain should end at this fit.


def takes_batches(fitter: StagedSolver) -> bool:
    """A sparse matrix's passes are cheap, and each step of a concave penalty may admit any column."""
    x = fitter.problem.sample.x
    is_streamed = x.is_large and not x.is_sparse and fitter.problem.random is None
    return is_streamed and not fitter.stages.concave and fitter.solver.options.method != "cvxpy"


class ChainStart(NamedTuple):
    """Where a chain may go on from."""

    strengths: tuple[float, ...]
    params: SparseParams  # The first stage's, among all columns.
    promising: Ints  # The next working set.


class NarrowFit(NamedTuple):
    """The optimum among all columns, as a fit of a problem that has only some of them."""

    problem: Problem
    columns: Ints
    optimum: Optimum
    start: ChainStart

    def widened(self, fitter: StagedSolver) -> Optimum:
        """The same fit of the whole problem."""
        fit, solution, layout = self.optimum, self.optimum.solution, fitter.problem.layout
        entries = layout.entries_of_columns(self.columns)

        def wide(params: Floats) -> Floats:
            return SparseParams(layout.size, entries, params).dense()

        last_terms = None
        if fit.last_terms is not None:
            table = (last_terms := fitter.terms(fit.penalty)).table
            if fitter.stages.refits:  # Adaptive weights and relaxed fits hold the first stage's zeros.
                table[L1, layout.slopes] = BARRIER
            table[:, entries] = fit.last_terms.table
        solution = solution._replace(
            params=wide(solution.params),
            aliased=tuple(entries[list(solution.aliased)].tolist()),
            diverging=tuple(entries[list(solution.diverging)].tolist()),
        )
        first_stage = None if fit.first_stage is None else wide(fit.first_stage)
        return fit._replace(solution=solution, last_terms=last_terms, first_stage=first_stage)


class _SolvedBatch:
    """Some points' fits on a working set, and what a pass finds out about them.

    Attributes
    ----------
    vectors : points times slots, by rows: a column's products with these are its gradients, times its scale
    is_violated : by point
    ranks : by column: about its last gradient as a share of its penalty, and 1 more if it may violate any point
    """

    def __init__(self, fitter: StagedSolver, problem: Problem, columns: Ints, fits: list[Optimum]) -> None:
        self._fitter, self.problem, self.columns, self.fits = fitter, problem, columns, fits
        assert isinstance(fitter.problem.scaled, StreamedDesign)
        self.design = design = fitter.problem.scaled
        likelihood = Likelihood(problem)
        by_slot = []
        for fit in fits:
            likelihood.move_to(likelihood.all_entries, fit.first_params)
            by_slot.append(problem.reach.by_slot(likelihood.residual).copy())
        vectors = design.centred_vectors(np.concatenate(by_slot))
        self.vectors = vectors.astype(design.precision)
        # By Cauchy and Schwarz, rounding moves a product by at most this times the root mean square of its column.
        lengths = np.sqrt(vectors[:, problem.rows] ** 2 @ (problem.nobs / problem.weights))
        self._rounding = (SUMMED_ROWS + 4) * np.finfo(design.precision).eps / 2 * lengths.reshape(len(fits), -1, 1)
        self.is_violated = np.zeros(len(fits), dtype=bool)
        self.ranks = np.zeros(design.x.n_columns, dtype=np.float32)

    def _bounds(self, columns: slice) -> Floats:
        """Points by slots by columns: gradients up to this size, per unit of a column's penalty, cannot move it."""
        fitter, structure = self._fitter, self.problem.structure
        l1 = np.array([fit.penalty.l1 for fit in self.fits])[:, structure.slot_tasks, None]
        if fitter.l1_weights is not None:
            weights = fitter.l1_weights[columns].T
            l1 = np.where(np.isinf(weights), BARRIER, l1 * weights.clip(max=BARRIER))
        return l1 + np.array([fit.penalty.group for fit in self.fits])[:, None, None] / math.sqrt(structure.width)

    def inspect(self, columns: slice, products: Floats, origin: Floats) -> None:
        """Take the products of `vectors` with a slab of columns, from which `origin` was subtracted."""
        design, whole = self.design, self._fitter.problem
        products = products.reshape(len(self.fits), -1, products.shape[1])
        inside = self.columns[slice(*np.searchsorted(self.columns, [columns.start, columns.stop]))] - columns.start
        # Columns without a penalty or with extreme values give anything here. They are in every working set.
        with np.errstate(all="ignore"):
            unit = whole.sample.factors[columns] * whole.penalty_unit(columns) * design.scale[columns]
            factors = np.where(np.ascontiguousarray(design.constant[columns].T), 0.0, 1.0 / unit)
            inverse = (1.0 / self._bounds(columns).clip(min=1e-30)).astype(products.dtype)
            shares = np.abs(products)
            shares *= inverse
            shares *= factors.astype(products.dtype)
            shares = shares.max(axis=1)
            size = np.hypot(design.spread[columns], design.center[columns] - origin[columns])
            doubt = ((self._rounding * inverse).max(axis=0) * factors).max(axis=0) * size
            suspects = ~(shares < (1.0 - doubt).astype(products.dtype))
            suspects[:, inside] = False
            ranks = np.nan_to_num(shares[-1])
            for k, fit in enumerate(self.fits):
                # With these penalties, a column may stay at zero beyond those bounds.
                if (fit.penalty.fused or fit.penalty.group) and suspects[k].any():
                    at = np.flatnonzero(suspects[k] & (doubt < 0.5) & np.isfinite(shares[k]))
                    suspects[k, at] = self._moves(k, columns.start + at, products[k][:, at] / (1.0 - doubt[at])) > 0
            if self.fits[-1].penalty.fused or self.fits[-1].penalty.group:
                at = np.flatnonzero(ranks > _NEAR)
                ranks[at] = _NEAR + ranks[at] * self._moves(-1, columns.start + at, products[-1][:, at] / _NEAR)
            self.ranks[columns] = ranks + suspects.any(axis=0)
        self.is_violated[suspects.any(axis=1)] = True

    def _moves(self, k: int, columns: Ints, products: Floats) -> Floats:
        """For some columns at one point: the share of the gradient that is left after a proximal step from zero."""
        if not columns.size:
            return np.empty(0)
        layout = Layout(self.problem.structure, columns.size)
        gradient = np.nan_to_num(products / self.design.scale[columns])
        step = self._fitter.terms(self.fits[k].penalty, columns).prox(layout.pack(gradient.T, 0.0))
        return np.abs(layout.coef(step).T, order="C").max(axis=0) / np.abs(gradient, order="C").max(axis=0)


def _are_one_mix(one: tuple[float, ...], other: tuple[float, ...]) -> bool:
    return np.allclose(np.multiply(one, sum(other)), np.multiply(other, sum(one)), atol=0.0)


class BatchedChain:
    """One chain of penalties on one problem. `advance` moves it."""

    def __init__(
        self,
        fitter: StagedSolver,
        points: list[Strengths],
        start: ChainStart | None = None,
        is_last: IsLast | None = None,
    ) -> None:
        self.fitter, self._points, self._start, self._is_last = fitter, points, start, is_last
        self._tried = np.empty(0, dtype=np.int64)  # Columns that the next working set must have again.
        self._promising = np.empty(0, dtype=np.int64) if start is None else start.promising
        self._required: dict[tuple[bool, ...], Ints] = {}
        # Ranks from another mix of penalties would fail most of a batch. So the first pass only renews them, at the
        # batch's last point.
        self._needs_ranks = start is not None and bool(points) and not _are_one_mix(start.strengths, points[0].values)

    @property
    def is_done(self) -> bool:
        return not self._points

    @cached_property
    def _n_spare(self) -> int:
        problem = self.fitter.problem
        cells = max(_SPARE_CELLS, _SPARE_SHARE * problem.rows.size * problem.layout.n_columns)
        return int(np.clip(min(cells, memory_limit() / BYTES_PER_HELD_CELL / 4) // problem.rows.size, *_SPARE_COLUMNS))

    def _required_columns(self, penalty: Strengths) -> Ints:
        """Those that a pass cannot judge one by one, and those that nothing holds at zero."""
        problem, weights = self.fitter.problem, self.fitter.l1_weights
        assert isinstance(problem.scaled, StreamedDesign)
        l1 = np.array(penalty.l1)[problem.structure.slot_tasks] > 0
        kinked = (l1 if weights is None else (l1 & (weights > 0)) | np.isinf(weights)) | (penalty.group > 0)
        required = np.zeros(problem.layout.n_columns, dtype=bool)
        for is_kinked, constant in zip(kinked.T, problem.scaled.constant.T):
            required |= ~(is_kinked & (problem.sample.factors > 0) | constant)
        announce_dense_solution(problem, int(required.sum()), self.fitter.solver.options.method)
        grouped = np.diff(problem.sample.blocks) == 0
        required[1:] |= grouped
        required[:-1] |= grouped
        required[problem.scaled.resident] = True
        return np.flatnonzero(required)

    def working_set(self) -> Ints:
        kinds, _ = next(runs_of_one_kind(self._points))
        if kinds not in self._required:
            self._required[kinds] = self._required_columns(self._points[0])
        n_columns = self.fitter.problem.layout.n_columns
        first = np.arange(n_columns if n_columns <= self._n_spare else 1)  # A problem needs some column.
        return np.unique(np.concatenate([first, self._required[kinds], self._tried, self._promising]))

    def solve(self, columns: Ints) -> _SolvedBatch:
        whole = self.fitter.problem
        require_room(whole.rows.size, columns.size)
        fitter = self.fitter.on_columns(columns)
        warm_starts = []
        if (start := self._start) is not None:
            warm_starts = [WarmStart(start.strengths, start.params.at(whole.layout.entries_of_columns(columns)))]
        _, points = next(runs_of_one_kind(self._points))
        if columns.size < whole.layout.n_columns:  # Until a pass has ranked the columns, more points would be wasted.
            size = len(points) if len(points) <= 1.25 * _BATCH else _BATCH
            points = points[: size if self._promising.size else 1]
        self._needs_ranks &= len(points) > 2 and columns.size < whole.layout.n_columns
        if self._needs_ranks:
            points = points[(len(points) - 1) % 2 :: 2]  # Long steps to the last one.
        fits = []
        for fit in PathSolver(fitter).follow(points, warm_starts, np.inf if self._is_last else 0.0):
            fits.append(fit)
            if self._is_last is not None and self._is_last(fitter.problem, fit.solution):
                break
        batch = _SolvedBatch(self.fitter, fitter.problem, columns, fits[-1:] if self._needs_ranks else fits)
        fitter.problem.scaled.release()
        return batch

    def conclude(self, batch: _SolvedBatch) -> list[NarrowFit]:
        """Accept the fits up to the first that the pass found wanting."""
        layout, problem = self.fitter.problem.layout, batch.problem
        accepted = [] if self._needs_ranks else batch.fits[: int(np.append(batch.is_violated, True).argmax())]
        is_stuck = not (accepted or self._needs_ranks)
        self._needs_ranks = False
        in_use = np.any([problem.layout.coef(fit.first_params).any(axis=1) for fit in batch.fits], axis=0)
        # A working set that gained nothing grows, so every point is accepted in the end.
        self._tried = batch.columns if is_stuck else batch.columns[in_use]
        batch.ranks[self._tried] = -1.0
        count = min(self._tried.size, 2 * int((batch.ranks >= 1.0).sum())) if is_stuck else self._tried.size
        count = min(max(count, self._n_spare), layout.n_columns)
        self._promising = np.union1d(np.argpartition(batch.ranks, -count)[-count:], batch.columns[in_use])
        entries = layout.entries_of_columns(batch.columns)
        found = []
        for fit in accepted:
            used = np.flatnonzero(fit.first_params)
            params = SparseParams(layout.size, entries[used], fit.first_params[used])
            self._start = ChainStart(fit.penalty.values, params, self._promising)
            found.append(NarrowFit(problem, batch.columns, fit, self._start))
        ends = accepted and self._is_last is not None and self._is_last(problem, accepted[-1].solution)
        self._points = [] if ends else self._points[len(accepted) :]
        return found


def advance(chains: Sequence[BatchedChain], mapper: Callable[..., Any] = map) -> list[list[NarrowFit]]:
    """Solve a batch of each chain and check them all in one pass. The chains' problems share a matrix.

    Returns each chain's fits that were accepted. `mapper` may do the work in threads.
    """
    design = chains[0].fitter.problem.scaled
    x = chains[0].fitter.problem.sample.x
    assert isinstance(x, LargeMatrix)
    working_sets = [chain.working_set() for chain in chains]
    x.keep(np.concatenate(working_sets))
    batches = list(mapper(BatchedChain.solve, chains, working_sets))
    ends = np.cumsum([len(batch.vectors) for batch in batches])
    is_resident = np.any([batch.design.is_resident for batch in batches], axis=0)

    def visit(columns: slice, products: Floats) -> None:
        require_unchanged(products.sum(axis=0, dtype=float)[~is_resident[columns]])
        for batch, of_batch in zip(batches, np.split(products, ends[:-1])):
            batch.inspect(columns, of_batch, design.center)

    if any(columns.size < x.n_columns for columns in working_sets):
        x.scan_products(np.concatenate([batch.vectors for batch in batches]), design.center, visit, mapper)
    return [chain.conclude(batch) for chain, batch in zip(chains, batches)]


def follow_in_batches(
    fitter: StagedSolver, points: list[Strengths], is_last: IsLast | None = None, start: ChainStart | None = None
) -> Iterator[NarrowFit]:
    chain = BatchedChain(fitter, points, start, is_last)
    while not chain.is_done:
        yield from advance([chain])[0]
