"""Proximal Newton along a chain of penalties, in one compiled loop.

It does what usually works, and gives up on a point that needs more; `solvers.newton` then takes that point.

Solutions and their gradients are both extrapolated, so the first step at a point needs no pass over the design. The
Hessian is kept from point to point, until the working set outgrows it or it converges slowly.
"""

from collections.abc import Callable

from mtclm_stats._typing import Floats, Records
from mtclm_stats.families.cumulative.link_kernels import link_derivatives
from mtclm_stats.families.cumulative.logit_kernels import derivatives, edge_margins
from mtclm_stats.kernels.arrays import BARRIER, L1, LANES, ROUNDING, QuadraticArrays
from mtclm_stats.kernels.compiler import kernel, pasted
from mtclm_stats.kernels.descent import descend
from mtclm_stats.kernels.prox import is_coupled, penalty_value, proximal, restrict
from mtclm_stats.kernels.vectors import unsigned
from mtclm_stats.solvers.fast_path.entrywise import descend_entrywise
from mtclm_stats.solvers.fast_path.hessians import build_gram
from mtclm_stats.solvers.fast_path.products import fill_predictors_by_fours, slope_gradient_by_fours
from mtclm_stats.solvers.fast_path.sketch import sketched_gradient
from mtclm_stats.solvers.fast_path.workspace import (
    Gram,
    PathSolutions,
    PathWorkspace,
    PenaltySequence,
    ProblemArrays,
    Sketch,
    SyrkArguments,
)

_ADMISSION = 1.015  # Inflates a predicted gradient, to admit the entries that may well violate.
_RENEWAL = 1.12  # Likewise when the working set is renewed, so that it lasts for a few points.
_FORCING = 0.05  # A model is solved until its violation has fallen by this factor.
_SLOW = 0.3  # A step that leaves more than this share of the violation calls for a new Hessian.
_FIRST_SLACK = 0.01  # A step from a predicted gradient need not descend; it only has to be a sound start.
_LARGE, _MANY_SWEEPS = 300, 16
_MOST_BACKTRACKS = 8


@pasted
def _fill_penalty(sequence: PenaltySequence, k: int, n_slopes: int, table: Floats) -> None:
    width = sequence.strengths.shape[2]
    for row in range(table.shape[0]):
        base = sequence.base[row]
        out = table[row]
        for slot in range(width):
            strength = sequence.strengths[k, row, slot]
            if strength == 0.0 and row != L1:  # Then it has been zero all along.
                continue
            for v in range(unsigned(slot), unsigned(n_slopes), unsigned(width)):
                out[v] = base[v] * (strength if base[v] < BARRIER else 1.0)


@pasted
def _predict(sequence: PenaltySequence, solutions: PathSolutions, k: int, gradient: Floats) -> None:
    params, gradients = solutions.params, solutions.gradients
    a, b, c = sequence.forecast[k, 0], sequence.forecast[k, 1], sequence.forecast[k, 2]
    for v in range(gradient.size):
        params[k + 3, v] = a * params[k, v] + b * params[k + 1, v] + c * params[k + 2, v]
        gradient[v] = a * gradients[k % 3, v] + b * gradients[(k + 1) % 3, v] + c * gradients[(k + 2) % 3, v]


@pasted
def _count_outsiders(x: Floats, workspace: PathWorkspace) -> int:
    """How many entries outside the working set are not zero, in `x` or after the last proximal step."""
    count = 0
    for v in range(x.size):
        count += ((x[v] != 0.0) | (workspace.work[0, v] != 0.0)) & (not workspace.member[v])
    return count


@pasted
def _renew_working_set(
    data: ProblemArrays,
    sequence: PenaltySequence,
    x: Floats,
    last: Floats,
    workspace: PathWorkspace,
    scratch: Floats | None,
) -> tuple[int, int]:
    """Renew the working set, after a proximal step from `x`. Returns its size, and the most slopes in one task."""
    member = workspace.member
    stepped = workspace.work[0]
    width = data.spans.size
    n_slopes = x.size - data.cuts.size
    needed = 0
    for v in range(n_slopes):
        member[v] = (stepped[v] != 0.0) | (x[v] != 0.0) | (last[v] != 0.0)
        needed += member[v]
    inflation = _RENEWAL
    crowded = True
    while crowded and inflation > _ADMISSION:
        proximal(x, workspace.gradient, inflation, 1.0, workspace.table, sequence.graph, scratch, workspace.work)
        crowded = _count_outsiders(x, workspace) > 20 + needed // 2
        inflation = (1.0 + inflation) / 2
    size = 0
    for v in range(x.size):
        member[v] |= (stepped[v] != 0.0) & (not crowded)
        if member[v]:
            workspace.entries[size] = v
            size += 1
    most = 0
    for task in range(width):
        count = 0
        for j in range(n_slopes // width):
            count += member[j * width + task]
        most = max(most, count)
    return size, most


@pasted
def _loss(
    data: ProblemArrays, link: int | None, workspace: PathWorkspace, values: Floats, losses: Floats, slope: Floats
) -> float:
    n_slopes = values.size - data.cuts.size
    fill_predictors_by_fours(data, workspace.entries, values[:n_slopes])
    edge_margins(data.cuts, values[n_slopes:], data.eta, data.edges)
    if link is None:
        return derivatives(data.weights, data.scales, data.cuts, values, data.edges, data.residual, losses, slope)
    return link_derivatives(link, data.weights, data.scales, data.cuts, data.edges, data.residual, losses, slope)


@kernel
def follow_path(
    data: ProblemArrays,
    link: int | None,
    sequence: PenaltySequence,
    solutions: PathSolutions,
    first: int,
    end: int,
    carried: Records,
    workspace: PathWorkspace,
    gram: Gram,
    sketch: Sketch,
    scratch: Floats | None,
    syrk: Callable[..., None],
    blas: SyrkArguments,
) -> tuple[int, bool]:
    """Solve the points `first:end`; `data` is at the solution before them.

    Returns the first point that is not solved, and whether the loop gave up on it or only paused.
    """
    state = carried[0]
    table = workspace.table
    gradient = workspace.gradient
    tol = sequence.tol
    n_thresholds = data.cuts.size
    for k in range(first, end):
        _fill_penalty(sequence, k, gradient.size - n_thresholds, table)
        _predict(sequence, solutions, k, gradient)
        x = solutions.params[k + 3]
        last = solutions.params[k + 2]
        count = 0
        objective = 0.0
        while True:
            kkt = proximal(
                x, gradient, 1.0 if count else _ADMISSION, 1.0, table, sequence.graph, scratch, workspace.work
            )
            if count and kkt <= tol:
                break
            if state.stale or _count_outsiders(x, workspace):
                size, most = _renew_working_set(data, sequence, x, last, workspace, scratch)
                if (
                    most > workspace.capacity or size > 4 * state.n_entries + 300
                ):  # Most of so many would never be used.
                    return k, True
                state.n_entries = size
                state.length = (most + LANES - 1) & -LANES
                state.stale = True

            size = state.n_entries
            index, values, trial = workspace.entries[:size], workspace.values[:size], workspace.trial[:size]
            accepted, slope = workspace.accepted[:size], workspace.slope[:size]
            set_table = workspace.set_table[: len(table) * size].reshape(len(table), size)
            set_graph = workspace.set_graph[: len(sequence.graph) * size].reshape(len(sequence.graph), size)
            rows = gram.rows[: size * state.length].reshape(size, state.length)
            restrict(table, sequence.graph, index, set_table, set_graph)
            coupled = is_coupled(set_table)
            for v in range(size):
                values[v], slope[v] = x[index[v]], gradient[index[v]]
                accepted[v] = values[v] if count else last[index[v]]
            objective = state.loss + penalty_value(accepted, set_table, set_graph)

            while count == 0 or kkt > tol:
                if count == solutions.objectives.shape[1]:
                    return k, True
                if state.stale:
                    build_gram(data, index, gram, rows, syrk, blas)
                # A predicted gradient is wrong by about as much as the last one was.
                accuracy = max(_FORCING * kkt if count else min(_FORCING * kkt, 0.3 * state.first_violation), 0.8 * tol)
                if not coupled:
                    sweeps = descend_entrywise(
                        rows, gram, workspace, set_table, values, slope, accuracy, state.is_slow, trial
                    )
                else:
                    fitted = workspace.fitted[: data.spans.size * state.length]
                    model = QuadraticArrays(
                        rows, gram.extent, gram.coupling, gram.inverse, fitted, workspace.order, workspace.set_work
                    )
                    sweeps = descend(
                        model,
                        gram.places,
                        None,
                        None,
                        set_table,
                        set_graph,
                        scratch,
                        values,
                        slope,
                        accuracy,
                        state.is_slow,
                        trial,
                    )
                if count == 0:
                    state.is_slow = size > _LARGE and sweeps > _MANY_SWEEPS
                backtracks = 0
                while True:
                    state.loss = _loss(data, link, workspace, trial, solutions.losses[k], slope)
                    reached = state.loss + penalty_value(trial, set_table, set_graph)
                    if reached <= objective * (1 + (ROUNDING if count else _FIRST_SLACK)):
                        break
                    backtracks += 1
                    if backtracks == _MOST_BACKTRACKS:
                        return k, True
                    for v in range(size):
                        trial[v] = accepted[v] + 0.4 * (trial[v] - accepted[v])
                slope_gradient_by_fours(data, index, slope[: size - n_thresholds])
                for v in range(size):
                    values[v] = accepted[v] = trial[v]
                previous, objective = kkt, reached
                kkt = proximal(values, slope, 1.0, 1.0, set_table, set_graph, scratch, workspace.set_work)
                if count == 0:
                    state.first_violation = kkt
                state.stale = backtracks > 0 or (count > 0 and kkt > max(_SLOW * previous, tol))
                solutions.objectives[k, count], solutions.violations[k, count] = objective, kkt
                count += 1

            for v in range(size):
                x[index[v]], gradient[index[v]] = values[v], slope[v]
            sketched_gradient(
                data.xt, data.spans, data.residual, sketch, table, sequence.graph, workspace.member, gradient
            )

        solutions.iterations[k], solutions.violations[k, count - 1] = count, kkt
        for v in range(x.size):
            solutions.gradients[k % 3, v] = gradient[v]
        summed = 0.0
        for v in range(n_thresholds):
            summed += solutions.losses[k, v] / data.scales[v]
        if summed < sequence.pause_below:
            return k + 1, False
    return end, False
