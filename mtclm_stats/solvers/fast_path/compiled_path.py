"""The Python side of the compiled loop: its arrays, and its solutions one after another."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Iterator
from functools import cache, lru_cache
from typing import Any

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core.likelihood import Likelihood
from mtclm_stats.core.penalty import PenaltyTerms, Strengths
from mtclm_stats.core.problem import Problem, Solution
from mtclm_stats.families.cumulative.loss import CutLoss
from mtclm_stats.kernels import LazyKernels
from mtclm_stats.kernels.arrays import FUSED, GROUP, L1, LANES, RIDGE, SKETCH_RANGE, SPAN, aligned_array, padded
from mtclm_stats.solvers.fast_path.workspace import (
    LOOP_STATE,
    Gram,
    PathSolutions,
    PathWorkspace,
    PenaltySequence,
    ProblemArrays,
    Sketch,
    SyrkArguments,
)
from mtclm_stats.solvers.options import SolverOptions
from mtclm_stats.solvers.working_set import WarmStart, step_ratios

_loop = LazyKernels("mtclm_stats.solvers.fast_path.loop")
_sketch = LazyKernels("mtclm_stats.solvers.fast_path.sketch")
_MOST_ITERATIONS = 25
_MOST_SLOPES = 1500  # Of one task; its Hessian takes the square of this.
_BLOCK_CELLS = 200_000
_CELLS_PER_CALL = 10_000_000  # Of the design, times points. Between calls, Python can answer Ctrl-C.
_LOST_PER_FIT, _LOST_PER_CELL, _MOST_LOST = 7e-4, 1.7e-9, 5.0  # In seconds. They are reckoned, so that runs repeat.
_seconds_lost = 0.0


def choose_loop(n_cells: int, n_fits: int) -> bool:
    """Count some fits on a design of this size, and say whether they should take the loop.

    Until the loop is compiled, small ones go to `solvers.newton`, which is slower but far quicker to compile. Once that
    has cost about half of what compiling would, the loop takes over.
    """
    global _seconds_lost
    _seconds_lost += n_fits * (_LOST_PER_FIT + _LOST_PER_CELL * n_cells)
    return _seconds_lost > _MOST_LOST or _loop.is_compiled("follow_path")


def always_take_loop() -> None:
    global _seconds_lost
    _seconds_lost = math.inf


@cache
def _syrk() -> Any:
    from numba.extending import get_cython_function_address

    address = get_cython_function_address("scipy.linalg.cython_blas", "ssyrk")
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 10)(address)


@lru_cache(maxsize=16)  # Every fold of a cross-validation asks the same.
def _strengths_and_forecasts(strengths: tuple[tuple[float, ...], ...], lead: int) -> tuple[Floats, Floats]:
    """`PenaltySequence.strengths` and `PenaltySequence.forecast` for all but the first `lead` points."""
    values = np.array(strengths)
    *l1, fused, group, ridge = values[lead:].T  # The order of `Strengths.values`.
    by_slot = np.empty((len(values) - lead, 4, len(l1)))
    by_slot[:, L1] = np.transpose(l1)
    for row, strength in (FUSED, fused), (GROUP, group), (RIDGE, ridge):
        by_slot[:, row] = strength[:, None]
    # Lagrange's weights for a parabola through three solutions, a line through two, or the last alone.
    ratios = step_ratios(values)
    ahead = ratios[lead:]
    behind = ratios[lead - 1 : -1]
    bend = ahead * (ahead + 1) * behind / (behind + 1)
    return by_slot, np.column_stack([bend * behind, -ahead - bend * (1 + behind), 1 + ahead + bend])


class CompiledPath:
    """The compiled loop on one problem. `begin` resets it, so that no result depends on earlier chains."""

    def __init__(self, problem: Problem, base: PenaltyTerms) -> None:
        self._problem, self._base = problem, base
        self._likelihood = Likelihood(problem)
        (loss,) = self._likelihood.losses
        assert isinstance(loss, CutLoss)
        self._loss = loss
        width, n_thresholds, n_rows = problem.structure.width, problem.structure.n_thresholds, problem.rows.size
        capacity = min(problem.scaled.scale.size, 2 * n_rows + 100, _MOST_SLOPES)
        most = width * capacity + n_thresholds
        longest = capacity + LANES
        self._workspace = PathWorkspace(
            table=np.empty(base.table.shape),
            gradient=np.empty(problem.layout.size),
            work=np.empty((3, problem.layout.size)),
            member=np.ones(problem.layout.size, dtype=bool),
            entries=np.empty(problem.layout.size, dtype=np.int64),
            set_table=np.empty(len(base.table) * most),
            set_graph=np.empty(len(base.graph) * most, dtype=np.int64),
            set_work=np.empty((6, most)),
            order=np.empty(most, dtype=SPAN),
            fitted=aligned_array((width * longest,), np.float32),
            values=np.empty(most),
            trial=np.empty(most),
            accepted=np.empty(most),
            slope=np.empty(most),
            capacity=capacity,
        )
        # As one large block, these stay with the C library between fits; as three, they go back to the system.
        in_rows, in_square = padded(most * longest), padded(capacity * capacity)
        matrices = aligned_array((in_rows + in_square + _BLOCK_CELLS,), np.float32, np.empty)
        self._gram = Gram(
            rows=matrices[:in_rows],
            places=np.empty(most, dtype=np.int64),
            extent=np.empty(most, dtype=SPAN),
            coupling=np.empty((most, n_thresholds)),
            inverse=np.zeros((n_thresholds, n_thresholds)),
            pull=np.empty(n_thresholds),
            members=np.empty(capacity, dtype=np.uintp),
            movers=np.empty(capacity, dtype=np.uintp),
            row_scale=np.empty(n_rows),
            block=matrices[in_rows + in_square :],
            square=matrices[in_rows : in_rows + in_square],
        )
        self._blas = SyrkArguments(
            lower=np.array([ord("L")], dtype=np.uint8),
            transposed=np.array([ord("T")], dtype=np.uint8),
            order=np.empty(1, dtype=np.intc),
            length=np.empty(1, dtype=np.intc),
            one=np.ones(1, dtype=np.float32),
        )
        self._state = np.zeros(1, dtype=LOOP_STATE)
        # Turns the thresholds' shares of the loss into the tasks' negative log-likelihoods.
        self._owners = np.equal.outer(problem.structure.threshold_tasks, range(width)) / problem.task_scales
        self._sketch = _sketch_of(problem)

    def begin(
        self, points: list[Strengths], warm_starts: list[WarmStart], options: SolverOptions, pause_below: float
    ) -> None:
        """Set out on some points, from the end of `warm_starts`.

        Once the negative log-likelihood is below `pause_below`, no point is solved before it is asked for.
        """
        problem = self._problem
        n_points = len(points)
        if warm_starts[-1].gradient is None:
            warm_starts = warm_starts[-1:]
        self._strengths = (*(warm_start.strengths for warm_start in warm_starts), *(point.values for point in points))
        self._lead = len(warm_starts)
        self._solved = 0
        limit = min(options.limit, _MOST_ITERATIONS)
        self._solutions = solutions = PathSolutions(
            params=np.zeros((n_points + 3, problem.layout.size)),
            gradients=np.zeros((3, problem.layout.size)),
            losses=np.empty((n_points, problem.structure.n_thresholds)),
            iterations=np.empty(n_points, dtype=np.int64),
            objectives=np.empty((n_points, limit)),
            violations=np.empty((n_points, limit)),
        )
        for row, warm_start in enumerate(warm_starts, 3 - len(warm_starts)):
            solutions.params[row] = warm_start.params
            if warm_start.gradient is not None:
                solutions.gradients[row] = warm_start.gradient
        by_slot, forecast = _strengths_and_forecasts(self._strengths, self._lead)
        self._sequence = PenaltySequence(
            self._base.table, self._base.graph, by_slot, forecast, float(options.tol), float(pause_below)
        )
        self._workspace.table.fill(0.0)
        self._move_to(2, known=warm_starts[-1].gradient is not None)

    def _move_to(self, row: int, known: bool) -> None:
        """Evaluate the likelihood at a solution that the loop did not find itself, and drop the working set."""
        params = self._solutions.params[row]
        likelihood = self._likelihood
        index = self._problem.layout.with_thresholds(params != 0)
        loss, gradient = likelihood.move_to(index, params[index])
        if not known:
            self._solutions.gradients[row % 3] = likelihood.full_gradient(gradient)
        self._sketch.error_bounds.fill(math.inf)
        state = self._state[0]
        state.loss = loss
        state.first_violation = math.inf
        state.n_entries = index.size
        state.is_slow = False
        state.stale = True

    def insert(self, params: Floats) -> None:
        """Take the next point's solution from another solver."""
        self._solutions.params[self._solved + 3] = params
        self._move_to(self._solved + 3, known=False)
        self._solved += 1

    def solutions(self) -> Iterator[Solution]:
        """The next points' solutions, up to the end or to one that the loop gives up on."""
        problem, likelihood, solutions = self._problem, self._likelihood, self._solutions
        batch = max(1, _CELLS_PER_CALL // (problem.sample.x.n_columns * problem.rows.size))
        n_points = len(solutions.iterations)
        data = ProblemArrays(
            xt=problem.scaled.to_array(),
            offsets=problem.offsets,
            spans=problem.reach.spans,
            cuts=self._loss.cuts,
            weights=problem.weights,
            scales=self._loss.scales,
            eta=likelihood.eta,
            edges=self._loss.edges,
            residual=likelihood.residual,
        )
        gave_up = False
        while self._solved < n_points and not gave_up:
            first = self._solved
            end, gave_up = _loop.follow_path(
                data,
                self._loss.other_link,
                self._sequence,
                solutions,
                first,
                min(first + batch, n_points),
                self._state,
                self._workspace,
                self._gram,
                self._sketch,
                self._base.scratch(),
                _syrk(),
                self._blas,
            )
            self._solved = end
            task_losses = (solutions.losses[first:end, :, None] * self._owners).sum(axis=1)
            for k, count in enumerate(solutions.iterations[first:end].tolist(), first):
                objectives, violations = (
                    solutions.objectives[k, :count].tolist(),
                    solutions.violations[k, :count].tolist(),
                )
                yield Solution(
                    params=solutions.params[k + 3],
                    objective=objectives[-1],
                    task_losses=task_losses[k - first],
                    kkt=violations[-1],
                    converged=True,
                    iterations=count,
                    method="newton",
                    history={"objective": objectives, "kkt": violations, "seconds": [np.nan] * count},  # No clock here.
                )

    def warm_starts(self) -> list[WarmStart]:
        """The last solutions."""
        solutions = self._solutions
        end = self._solved + 3
        return [
            WarmStart(
                self._strengths[row - 3 + self._lead], solutions.params[row].copy(), solutions.gradients[row % 3].copy()
            )
            for row in range(max(end - 3, 3 - self._lead), end)
        ]


def _sketch_of(problem: Problem) -> Sketch:
    """The design rounded to 16-bit integers. It decides which gradients are needed, and never a result."""
    xt = problem.scaled.to_array()
    (p, n), width = xt.shape, problem.structure.width
    sketch = Sketch(
        values=aligned_array((p, padded(n)), np.int16),
        steps=np.empty(p),
        # Half a step of rounding, and single precision's worst loss in the sum.
        error=0.51 + SKETCH_RANGE * 2.0**-24 * (n + 10),
        norms=np.empty(problem.layout.n_slopes),
        estimates=np.zeros(problem.layout.n_slopes),
        error_bounds=np.empty(problem.layout.n_slopes),
        seen=np.zeros((width, n)),
        drift=np.empty(width),
        rounded=aligned_array((width, padded(n)), np.float32),
        suspects=np.empty(p, dtype=np.int64),
        slack=np.empty(width),
    )
    _sketch.round_design(xt, problem.reach.spans, sketch.steps, sketch.norms, sketch.values)
    return sketch
