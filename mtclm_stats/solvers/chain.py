"""Solving a chain of penalties: in the compiled loop where that works, and else one point at a time."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Iterator
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core import kernels
from mtclm_stats.core.kernels.records import STATE, Course, Data, Gram, Room, Syrk, Track
from mtclm_stats.core.kernels.tables import FUSED, GROUP, L1, LANES, RIDGE, SPAN
from mtclm_stats.core.likelihood import Likelihood
from mtclm_stats.core.penalty import PenaltyTerms, Strengths
from mtclm_stats.core.problem import Problem, Solution
from mtclm_stats.solvers.options import Options
from mtclm_stats.solvers.quadratic import aligned_array, padded
from mtclm_stats.solvers.sketch import sketch_of

_MOST_ITERATIONS = 25
_MOST_SLOPES = 1500  # Of one task; its Hessian takes the square of this.
_BLOCK_CELLS = 200_000
_CELLS_PER_CALL = 10_000_000  # Of the design, times points. Between calls, Python can answer Ctrl-C.


class Footprint(NamedTuple):
    """A solution that a chain has passed."""

    strengths: tuple[float, ...]  # As `Strengths.values`.
    params: Floats
    gradient: Floats | None = None


@cache
def _syrk() -> Any:
    from numba.extending import get_cython_function_address

    address = get_cython_function_address("scipy.linalg.cython_blas", "ssyrk")
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 10)(address)


def step_ratios(strengths: Floats) -> Floats:
    """For each point, its move's length in log strength over the one before, or 0 where the chain turns."""
    moves = np.diff(np.log(strengths + 1e-300), axis=0)
    lengths = np.sqrt((moves * moves).sum(axis=1)) + 1e-300
    straight = (moves[1:] * moves[:-1]).sum(axis=1) > 0.99 * lengths[1:] * lengths[:-1]
    ratios = np.zeros(len(strengths))
    ratios[2:] = np.where(straight & (lengths[1:] < 2.5 * lengths[:-1]), lengths[1:], 0.0) / lengths[:-1]
    return ratios


@lru_cache(maxsize=16)  # Every fold of a cross-validation asks the same.
def _itinerary(strengths: tuple[tuple[float, ...], ...], lead: int) -> tuple[Floats, Floats]:
    """`Course.strengths` and `Course.forecast` for all but the first `lead` points."""
    values = np.array(strengths)
    by_slot = np.empty((len(values) - lead, 4, values.shape[1] - 3))
    by_slot[:, L1] = values[lead:, :-3]
    by_slot[:, [FUSED, GROUP, RIDGE]] = values[lead:, -3:, None]
    # Lagrange's weights for a parabola through three solutions, a line through two, or the last alone.
    ratios = step_ratios(values)
    ahead, behind = ratios[lead:], ratios[lead - 1 : -1]
    bend = ahead * (ahead + 1) * behind / (behind + 1)
    return by_slot, np.column_stack([bend * behind, -ahead - bend * (1 + behind), 1 + ahead + bend])


class CompiledChain:
    """The compiled loop on one problem. `begin` resets it, so that no result depends on earlier chains."""

    def __init__(self, problem: Problem, unit: PenaltyTerms) -> None:
        self._problem, self._unit = problem, unit
        self._likelihood = Likelihood(problem)
        width, n_cuts, n_rows = problem.structure.width, problem.structure.n_cuts, problem.rows.size
        capacity = min(problem.scale.size, 2 * n_rows + 100, _MOST_SLOPES)
        most, longest = width * capacity + n_cuts, capacity + LANES
        self._room = Room(
            table=np.empty(unit.table.shape),
            gradient=np.empty(problem.size),
            work=np.empty((3, problem.size)),
            member=np.ones(problem.size, dtype=bool),
            entries=np.empty(problem.size, dtype=np.int64),
            own_table=np.empty(len(unit.table) * most),
            own_layout=np.empty(len(unit.layout) * most, dtype=np.int64),
            own_work=np.empty((6, most)),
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
            stretch=np.empty(most, dtype=SPAN),
            coupling=np.empty((most, n_cuts)),
            inverse=np.zeros((n_cuts, n_cuts)),
            pull=np.empty(n_cuts),
            members=np.empty(capacity, dtype=np.uintp),
            movers=np.empty(capacity, dtype=np.uintp),
            row_scale=np.empty(n_rows),
            block=matrices[in_rows + in_square :],
            square=matrices[in_rows : in_rows + in_square],
        )
        self._blas = Syrk(
            lower=np.array([ord("L")], dtype=np.uint8),
            transposed=np.array([ord("T")], dtype=np.uint8),
            order=np.empty(1, dtype=np.intc),
            length=np.empty(1, dtype=np.intc),
            one=np.ones(1, dtype=np.float32),
        )
        self._state = np.zeros(1, dtype=STATE)
        # Turns the thresholds' shares of the loss into the tasks' negative log-likelihoods.
        self._owners = np.equal.outer(problem.structure.cut_tasks, range(width)) / problem.task_scales
        self._sketch = sketch_of(problem)

    def begin(self, points: list[Strengths], trail: list[Footprint], options: Options, wary: float) -> None:
        """Set out on some points, from the end of `trail`.

        Once the negative log-likelihood is below `wary`, no point is solved before it is asked for.
        """
        problem, n_points = self._problem, len(points)
        if trail[-1].gradient is None:
            trail = trail[-1:]
        self._strengths = (*(footprint.strengths for footprint in trail), *(point.values for point in points))
        self._lead, self._solved = len(trail), 0
        limit = min(options.limit, _MOST_ITERATIONS)
        self._track = track = Track(
            params=np.zeros((n_points + 3, problem.size)),
            gradients=np.zeros((3, problem.size)),
            losses=np.empty((n_points, problem.structure.n_cuts)),
            iterations=np.empty(n_points, dtype=np.int64),
            objectives=np.empty((n_points, limit)),
            violations=np.empty((n_points, limit)),
        )
        for row, footprint in enumerate(trail, 3 - len(trail)):
            track.params[row] = footprint.params
            if footprint.gradient is not None:
                track.gradients[row] = footprint.gradient
        by_slot, forecast = _itinerary(self._strengths, self._lead)
        self._course = Course(self._unit.table, self._unit.layout, by_slot, forecast, float(options.tol), float(wary))
        self._room.table.fill(0.0)
        self._stand_at(2, known=trail[-1].gradient is not None)

    def _stand_at(self, row: int, known: bool) -> None:
        """Evaluate the likelihood at a solution that the loop did not find itself, and drop the working set."""
        params, likelihood = self._track.params[row], self._likelihood
        index = self._problem.with_thresholds(params != 0)
        loss, gradient = likelihood.move_to(index, params[index])
        if not known:
            self._track.gradients[row % 3] = likelihood.full_gradient(gradient)
        self._sketch.doubts.fill(math.inf)
        self._state[0] = loss, math.inf, index.size, 0, False, True

    def insert(self, params: Floats) -> None:
        """Take the next point's solution from another solver."""
        self._track.params[self._solved + 3] = params
        self._stand_at(self._solved + 3, known=False)
        self._solved += 1

    def solutions(self) -> Iterator[Solution]:
        """The next points' solutions, up to the end or to one that the loop gives up on."""
        problem, likelihood, track = self._problem, self._likelihood, self._track
        batch, n_points = max(1, _CELLS_PER_CALL // problem.xt.size), len(track.iterations)
        data = Data(
            xt=problem.xt,
            offsets=problem.offsets,
            spans=problem.spans,
            cuts=problem.cuts,
            weights=problem.weights,
            scales=problem.cut_scales,
            eta=likelihood.eta,
            edges=likelihood.edges,
            residual=likelihood.residual,
        )
        gave_up = False
        while self._solved < n_points and not gave_up:
            first = self._solved
            end, gave_up = kernels.follow_chain(
                data,
                likelihood.other_link,
                self._course,
                track,
                first,
                min(first + batch, n_points),
                self._state,
                self._room,
                self._gram,
                self._sketch,
                self._unit.scratch(),
                _syrk(),
                self._blas,
            )
            self._solved = end
            task_losses = (track.losses[first:end, :, None] * self._owners).sum(axis=1)
            for k, count in enumerate(track.iterations[first:end].tolist(), first):
                objectives, violations = track.objectives[k, :count].tolist(), track.violations[k, :count].tolist()
                yield Solution(
                    params=track.params[k + 3],
                    objective=objectives[-1],
                    task_losses=task_losses[k - first],
                    kkt=violations[-1],
                    converged=True,
                    iterations=count,
                    method="newton",
                    history={"objective": objectives, "kkt": violations},
                )

    def trail(self) -> list[Footprint]:
        """The last solutions."""
        track, end = self._track, self._solved + 3
        return [
            Footprint(self._strengths[row - 3 + self._lead], track.params[row].copy(), track.gradients[row % 3].copy())
            for row in range(max(end - 3, 3 - self._lead), end)
        ]
