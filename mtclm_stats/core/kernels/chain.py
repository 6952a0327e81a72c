"""Proximal Newton along a chain of penalties, in one compiled loop.

It does what usually works, and gives up on a point that needs more; `solvers.newton` then takes that point.

Solutions and their gradients are both extrapolated, so the first step at a point needs no pass over the design. The
Hessian is kept from point to point, until the working set outgrows it or it converges slowly.
"""

from collections.abc import Callable

from mtclm_stats._typing import Floats
from mtclm_stats.core.kernels.compiler import kernel
from mtclm_stats.core.kernels.descent import descend
from mtclm_stats.core.kernels.entrywise import descend_entrywise
from mtclm_stats.core.kernels.gram import build_gram
from mtclm_stats.core.kernels.inlining import pasted
from mtclm_stats.core.kernels.links import link_derivatives
from mtclm_stats.core.kernels.loss import derivatives, edge_margins, logistic_terms, start_predictors
from mtclm_stats.core.kernels.products import add_columns, dot_columns
from mtclm_stats.core.kernels.prox import is_coupled, penalty_value, proximal, restrict
from mtclm_stats.core.kernels.records import Course, Data, Gram, Room, Sketch, Syrk, Track
from mtclm_stats.core.kernels.sketch import sketched_gradient
from mtclm_stats.core.kernels.tables import BARRIER, L1, LANES, ROUNDING, Records
from mtclm_stats.core.kernels.vectors import unsigned

_DOUBT = 1.015  # Inflates a predicted gradient, to admit the entries that may well violate.
_FORESIGHT = 1.12  # Likewise when the working set is renewed, so that it lasts for a few points.
_FORCING = 0.05  # A model is solved until its violation has fallen by this factor.
_SLOW = 0.3  # A step that leaves more than this share of the violation calls for a new Hessian.
_FIRST_SLACK = 0.01  # A step from a predicted gradient need not descend; it only has to be a sound start.
_LARGE, _MANY_SWEEPS = 300, 16
_MOST_BACKTRACKS = 8


@pasted
def _spell_out(course: Course, k: int, n_slopes: int, table: Floats) -> None:
    width = course.strengths.shape[2]
    for row in range(table.shape[0]):
        unit, out = course.unit[row], table[row]
        for slot in range(width):
            strength = course.strengths[k, row, slot]
            if strength == 0.0 and row != L1:  # Then it has been zero all along.
                continue
            for v in range(unsigned(slot), unsigned(n_slopes), unsigned(width)):
                out[v] = unit[v] * (strength if unit[v] < BARRIER else 1.0)


@pasted
def _predict(course: Course, track: Track, k: int, gradient: Floats) -> None:
    params, gradients = track.params, track.gradients
    a, b, c = course.forecast[k, 0], course.forecast[k, 1], course.forecast[k, 2]
    for v in range(gradient.size):
        params[k + 3, v] = a * params[k, v] + b * params[k + 1, v] + c * params[k + 2, v]
        gradient[v] = a * gradients[k % 3, v] + b * gradients[(k + 1) % 3, v] + c * gradients[(k + 2) % 3, v]


@pasted
def _count_outsiders(x: Floats, room: Room) -> int:
    """How many entries outside the working set are not zero, in `x` or after the last proximal step."""
    count = 0
    for v in range(x.size):
        count += ((x[v] != 0.0) | (room.work[0, v] != 0.0)) & (not room.member[v])
    return count


@pasted
def _enlist(data: Data, course: Course, x: Floats, last: Floats, room: Room, scratch: Floats | None) -> tuple[int, int]:
    """Renew the working set, after a proximal step from `x`. Returns its size, and the most slopes in one task."""
    member, stepped, width = room.member, room.work[0], data.spans.size
    n_slopes, needed = x.size - data.cuts.size, 0
    for v in range(n_slopes):
        member[v] = (stepped[v] != 0.0) | (x[v] != 0.0) | (last[v] != 0.0)
        needed += member[v]
    inflation, crowded = _FORESIGHT, True
    while crowded and inflation > _DOUBT:
        proximal(x, room.gradient, inflation, 1.0, room.table, course.layout, scratch, room.work)
        crowded, inflation = _count_outsiders(x, room) > 20 + needed // 2, (1.0 + inflation) / 2
    size = 0
    for v in range(x.size):
        member[v] |= (stepped[v] != 0.0) & (not crowded)
        if member[v]:
            room.entries[size] = v
            size += 1
    most = 0
    for task in range(width):
        count = 0
        for j in range(n_slopes // width):
            count += member[j * width + task]
        most = max(most, count)
    return size, most


@pasted
def _loss(data: Data, link: int | None, room: Room, values: Floats, losses: Floats, slope: Floats) -> float:
    n_slopes = values.size - data.cuts.size
    start_predictors(data.offsets, data.eta)
    add_columns(data.xt, data.spans, room.entries[:n_slopes], values, data.eta)
    edge_margins(data.cuts, values[n_slopes:], data.eta, data.edges)
    if link is None:
        logistic_terms(data.edges)
        return derivatives(data.weights, data.scales, data.cuts, values, data.edges, data.residual, losses, slope)
    return link_derivatives(link, data.weights, data.scales, data.cuts, data.edges, data.residual, losses, slope)


@kernel
def follow_chain(
    data: Data,
    link: int | None,
    course: Course,
    track: Track,
    first: int,
    end: int,
    carried: Records,
    room: Room,
    gram: Gram,
    sketch: Sketch,
    scratch: Floats | None,
    syrk: Callable[..., None],
    blas: Syrk,
) -> tuple[int, bool]:
    """Solve the points `first:end`; `data` is at the solution before them.

    Returns the first point that is not solved, and whether the loop gave up on it or only paused.
    """
    state, table, gradient, tol, n_cuts = carried[0], room.table, room.gradient, course.tol, data.cuts.size
    for k in range(first, end):
        _spell_out(course, k, gradient.size - n_cuts, table)
        _predict(course, track, k, gradient)
        x, last, count, objective = track.params[k + 3], track.params[k + 2], 0, 0.0
        while True:
            kkt = proximal(x, gradient, 1.0 if count else _DOUBT, 1.0, table, course.layout, scratch, room.work)
            if count and kkt <= tol:
                break
            if state.stale or _count_outsiders(x, room):
                size, most = _enlist(data, course, x, last, room, scratch)
                if most > room.capacity or size > 4 * state.n_entries + 300:  # Most of so many would never be used.
                    return k, True
                state.n_entries, state.length, state.stale = size, (most + LANES - 1) & -LANES, True

            size = state.n_entries
            index, values, trial = room.entries[:size], room.values[:size], room.trial[:size]
            accepted, slope = room.accepted[:size], room.slope[:size]
            own_table = room.own_table[: len(table) * size].reshape(len(table), size)
            own_layout = room.own_layout[: len(course.layout) * size].reshape(len(course.layout), size)
            rows = gram.rows[: size * state.length].reshape(size, state.length)
            restrict(table, course.layout, index, own_table, own_layout)
            coupled = is_coupled(own_table)
            for v in range(size):
                values[v], slope[v] = x[index[v]], gradient[index[v]]
                accepted[v] = values[v] if count else last[index[v]]
            objective = state.loss + penalty_value(accepted, own_table, own_layout)

            while count == 0 or kkt > tol:
                if count == track.objectives.shape[1]:
                    return k, True
                if state.stale:
                    build_gram(data, index, gram, rows, syrk, blas)
                # A predicted gradient is wrong by about as much as the last one was.
                accuracy = max(_FORCING * kkt if count else min(_FORCING * kkt, 0.3 * state.miss), 0.8 * tol)
                if not coupled:
                    sweeps = descend_entrywise(rows, gram, room, own_table, values, slope, accuracy, state.hard, trial)
                else:
                    sweeps = descend(
                        rows,
                        gram.places,
                        gram.stretch,
                        gram.coupling,
                        gram.inverse,
                        own_table,
                        own_layout,
                        values,
                        slope,
                        accuracy,
                        state.hard,
                        room.fitted[: data.spans.size * state.length],
                        scratch,
                        room.order,
                        room.own_work,
                        trial,
                    )
                if count == 0:
                    state.hard = size > _LARGE and sweeps > _MANY_SWEEPS
                backtracks = 0
                while True:
                    state.loss = _loss(data, link, room, trial, track.losses[k], slope)
                    reached = state.loss + penalty_value(trial, own_table, own_layout)
                    if reached <= objective * (1 + (ROUNDING if count else _FIRST_SLACK)):
                        break
                    backtracks += 1
                    if backtracks == _MOST_BACKTRACKS:
                        return k, True
                    for v in range(size):
                        trial[v] = accepted[v] + 0.4 * (trial[v] - accepted[v])
                dot_columns(data.xt, data.spans, index[: size - n_cuts], data.residual, slope)
                for v in range(size):
                    values[v] = accepted[v] = trial[v]
                previous, objective = kkt, reached
                kkt = proximal(values, slope, 1.0, 1.0, own_table, own_layout, scratch, room.own_work)
                if count == 0:
                    state.miss = kkt
                state.stale = backtracks > 0 or (count > 0 and kkt > max(_SLOW * previous, tol))
                track.objectives[k, count], track.violations[k, count] = objective, kkt
                count += 1

            for v in range(size):
                x[index[v]], gradient[index[v]] = values[v], slope[v]
            sketched_gradient(data.xt, data.spans, data.residual, sketch, table, course.layout, room.member, gradient)

        track.iterations[k], track.violations[k, count - 1] = count, kkt
        for v in range(x.size):
            track.gradients[k % 3, v] = gradient[v]
        summed = 0.0
        for v in range(n_cuts):
            summed += track.losses[k, v] / data.scales[v]
        if summed < course.wary:
            return k + 1, False
    return end, False
