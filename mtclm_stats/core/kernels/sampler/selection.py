"""The moves that change which units are used. Each integrates out the coefficients that it is about to draw."""

from __future__ import annotations

import math

from numpy.random import Generator

from mtclm_stats._typing import Floats
from mtclm_stats.core.kernels.compiler import helper
from mtclm_stats.core.kernels.sampler.records import BOTH, FIRST, ONE, SECOND, UNUSED, ZERO, Data, State, Table, Work
from mtclm_stats.core.kernels.sampler.rows import column_moments, fill_gram, moments, set_coefficient
from mtclm_stats.core.kernels.sampler.slab import slab_of
from mtclm_stats.core.kernels.sampler.variates import (
    NormalPair,
    choose,
    draw_normal,
    draw_normal_pair,
    factorise,
    normalise,
    normalise_products,
    pair_integral,
    sigmoid,
)

Moments = tuple[float, float, float, float]  # The likelihood's slope at zero and its curvature, in each task.


@helper
def _moments_at_zero(data: Data, work: Work, coef: Floats, column: int) -> Moments:
    first_slope, first_curvature = column_moments(data, work, ZERO, column)
    second_slope, second_curvature = column_moments(data, work, ONE, column)
    first_slope += first_curvature * coef[0, column]
    second_slope += second_curvature * coef[1, column]
    return first_slope, first_curvature, second_slope, second_curvature


@helper
def _conditional(slab: Table, c: int, likelihood: Moments) -> NormalPair:
    """A component times the likelihood."""
    component = slab[c]
    first_slope, first_curvature, second_slope, second_curvature = likelihood
    if not component.use & FIRST:
        first_slope = first_curvature = 0.0
    if not component.use & SECOND:
        second_slope = second_curvature = 0.0
    return (
        first_slope + component.pull[0],
        first_curvature + component.precision[0],
        second_slope + component.pull[1],
        second_curvature + component.precision[1],
        component.cross_precision,
    )


@helper
def _column_evidence(slab: Table, likelihood: Moments, odds: Floats, factors: Floats) -> float:
    """The log odds that a column is used. `odds` gets the components' probabilities if it is."""
    for c in range(slab.size):
        exponent, factors[c] = pair_integral(_conditional(slab, c, likelihood))
        odds[c] = slab[c].log_weight + slab[c].log_norm + exponent
    return normalise_products(odds, factors)


@helper
def _draw_column(
    data: Data, state: State, work: Work, unit: int, slab: Table, c: int, likelihood: Moments, rng: Generator
) -> None:
    column, use = data.units[unit].first, slab[c].use
    first, second = draw_normal_pair(_conditional(slab, c, likelihood), rng)
    state.use[unit] = use
    set_coefficient(data, work, state.coef, ZERO, column, first if use & FIRST else 0.0)
    set_coefficient(data, work, state.coef, ONE, column, second if use & SECOND else 0.0)


@helper
def _drop(data: Data, state: State, work: Work, unit: int) -> None:
    state.use[unit] = UNUSED
    for task in range(data.tasks.size):
        for column in range(data.units[unit].first, data.units[unit].first + data.units[unit].size):
            set_coefficient(data, work, state.coef, task, column, 0.0)


@helper
def _count(inclusion: Floats, slab: Table, probability: float, shares: Floats) -> None:
    for c in range(slab.size):
        inclusion[slab[c].use] += probability * shares[c]


@helper
def swap_columns(data: Data, state: State, work: Work, one: int, other: int, rng: Generator) -> None:
    """Given that exactly one of two one-column units is used, draw which, and its use and coefficients."""
    slab, other_slab = slab_of(data, state, work, one, ZERO), slab_of(data, state, work, other, ONE)
    _drop(data, state, work, one if state.use[one] != UNUSED else other)
    odds, other_odds = work.odds[0][: slab.size], work.odds[1][: slab.size]
    likelihood = _moments_at_zero(data, work, state.coef, data.units[one].first)
    other_likelihood = _moments_at_zero(data, work, state.coef, data.units[other].first)
    advantage = _column_evidence(other_slab, other_likelihood, other_odds, work.odds_factors)
    advantage -= _column_evidence(slab, likelihood, odds, work.odds_factors)
    if rng.random() < sigmoid(advantage):
        one, slab, odds, likelihood = other, other_slab, other_odds, other_likelihood
    _draw_column(data, state, work, one, slab, choose(odds, rng), likelihood, rng)


@helper
def _factorise_term(work: Work, c: int, size: int) -> tuple[int, int, float]:
    """Factorise a component times the likelihood. Returns the range of its tasks' entries, and its log odds."""
    component = work.term_slab[c]
    start, end = (0 if component.use & FIRST else size), (2 * size if component.use & SECOND else size)
    for a in range(start, end):
        for b in range(start, a + 1):
            work.factor[a, b] = work.gram[a, b] if a // size == b // size else 0.0
        work.factor[a, a] += size * component.precision[a // size]
        if a - size >= start:
            work.factor[a, a - size] = size * component.cross_precision
        work.solution[a] = work.score[a]
    log_norm = size * component.log_norm + 0.5 * (end - start) * math.log(size)
    return start, end, component.log_weight + log_norm + factorise(work.factor, work.solution, start, end)


@helper
def _update_term(data: Data, state: State, work: Work, unit: int, rng: Generator) -> None:
    """Draw the use and the coefficients of a unit of several columns together."""
    slab, first, size = work.term_slab, data.units[unit].first, data.units[unit].size
    odds, columns = work.odds[0][: slab.size], work.members[:size]
    for a in range(size):
        columns[a] = first + a
    for task in range(data.tasks.size):
        fill_gram(data, work, state.coef, task, columns, task * size)
    for c in range(slab.size):
        _, _, odds[c] = _factorise_term(work, c, size)
    probability = sigmoid(normalise(odds))
    _count(state.inclusion[unit], slab, probability, odds)
    _drop(data, state, work, unit)
    if rng.random() < probability:
        c = choose(odds, rng)
        start, end, _ = _factorise_term(work, c, size)
        draw_normal(work.factor, work.solution, start, end, rng)
        state.use[unit] = slab[c].use
        for a in range(start, end):
            set_coefficient(data, work, state.coef, a // size, first + a % size, work.solution[a])


@helper
def _update_column(
    data: Data, state: State, work: Work, unit: int, likelihood: Moments, uniform: float, ceiling: float, rng: Generator
) -> None:
    """Draw a one-column unit's use and coefficients together, given a uniform below its probability's ceiling."""
    slab = slab_of(data, state, work, unit, ZERO)
    odds = work.odds[0][: slab.size]
    probability = sigmoid(_column_evidence(slab, likelihood, odds, work.odds_factors))
    _count(state.inclusion[unit], slab, probability / ceiling, odds)
    if uniform < probability:
        _draw_column(data, state, work, unit, slab, choose(odds, rng), likelihood, rng)
    elif state.use[unit] != UNUSED:
        _drop(data, state, work, unit)


@helper
def _best_ratio(slope: float, curvature: float) -> float:
    """The highest likelihood ratio that any value of a coefficient has against zero."""
    return math.exp(0.5 * slope * slope / curvature) if curvature > 0.0 else 1.0


@helper
def scan(data: Data, state: State, work: Work, sweep: int, rng: Generator) -> None:
    """Visit the units whose turn it is.

    No slab beats the best likelihood ratio, which so puts a ceiling on a column's probability. Most uniforms fall above
    it and need no evidence. The others count with the inverse of their chance, so `inclusion` stays unbiased.
    """
    first_odds = second_odds = both_odds = 0.0
    for c in range(work.column_slab.size):
        use, odds = work.column_slab[c].use, math.exp(work.column_slab[c].log_weight)
        if use == BOTH:
            both_odds += odds
        elif use == FIRST:
            first_odds += odds
        else:
            second_odds += odds
    # This loop takes most of the time, so it spells out `_moments_at_zero`, whose arguments cost as much as its work.
    last = data.tasks.size - 1
    first_rows = slice(data.tasks[0].first_row, data.tasks[0].end_row)
    second_rows = slice(data.tasks[last].first_row, data.tasks[last].end_row)
    first_residual, first_curvature = work.residual[0][first_rows], work.curvature[0][first_rows]
    second_residual, second_curvature = work.residual[last][second_rows], work.curvature[last][second_rows]
    for unit in range(data.units.size):
        if (sweep + unit) & (state.period[unit] - 1):
            continue
        state.visits[unit] += 1
        if data.units[unit].size > 1:
            _update_term(data, state, work, unit, rng)
            continue
        column = data.units[unit].first
        a = a_curvature = b = b_curvature = 0.0
        if data.exists[0, column]:
            x = data.xt[column][first_rows]
            a, a_curvature = moments(x, data.center[0, column], first_residual, first_curvature)
        if data.exists[1, column]:
            x = data.xt[column][second_rows]
            b, b_curvature = moments(x, data.center[1, column], second_residual, second_curvature)
        a, b = a + a_curvature * state.coef[0, column], b + b_curvature * state.coef[1, column]
        first_ratio, second_ratio = _best_ratio(a, a_curvature), _best_ratio(b, b_curvature)
        odds = first_ratio * (first_odds + both_odds * second_ratio) + second_odds * second_ratio
        uniform, ceiling = rng.random(), (odds / (1.0 + odds) if odds < 1e6 else 1.0)
        if uniform < ceiling:
            _update_column(data, state, work, unit, (a, a_curvature, b, b_curvature), uniform, ceiling, rng)
        elif state.use[unit] != UNUSED:
            _drop(data, state, work, unit)
