"""The moves that change which candidates are used. Each integrates out the coefficients that it is about to draw."""

from __future__ import annotations

import math

from numpy.random import Generator

from mtclm_stats._typing import Floats, Ints, Records
from mtclm_stats.kernels.compiler import helper, pasted
from mtclm_stats.kernels.vectors import unsigned
from mtclm_stats.sampler.kernels.row_sums import (
    column_cross,
    column_moments,
    columns_of,
    fill_gram,
    moments,
    set_coefficient,
)
from mtclm_stats.sampler.kernels.slab import slab_of
from mtclm_stats.sampler.kernels.state import (
    BOTH,
    FIRST,
    ONE,
    SECOND,
    UNUSED,
    ZERO,
    ChainState,
    SamplerData,
    SamplerWorkspace,
)
from mtclm_stats.sampler.kernels.variates import (
    NormalPair,
    choose,
    draw_normal,
    draw_normal_pair,
    factorise,
    logistic,
    normalise,
    normalise_products,
    pair_integral,
)

_RUN = 16  # Candidates that are passed over at once, if none of them is due.
Moments = tuple[float, float, float, float]  # The likelihood's slope at zero and its curvature, in each task.


@helper
def _moments_at_zero(data: SamplerData, work: SamplerWorkspace, coef: Floats, column: int) -> Moments:
    first_slope, first_curvature = column_moments(data, work, ZERO, column)
    second_slope, second_curvature = column_moments(data, work, ONE, column)
    first_slope += first_curvature * coef[0, column]
    second_slope += second_curvature * coef[1, column]
    return first_slope, first_curvature, second_slope, second_curvature


@helper
def _conditional(slab: Records, c: int, likelihood: Moments) -> NormalPair:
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
def _column_evidence(slab: Records, likelihood: Moments, odds: Floats, factors: Floats) -> float:
    """The log odds that a column is used. `odds` gets the components' probabilities if it is."""
    for c in range(slab.size):
        exponent, factors[c] = pair_integral(_conditional(slab, c, likelihood))
        odds[c] = slab[c].log_weight + slab[c].log_norm + exponent
    return normalise_products(odds, factors)


@helper
def _draw_column(
    data: SamplerData,
    state: ChainState,
    work: SamplerWorkspace,
    candidate: int,
    slab: Records,
    c: int,
    likelihood: Moments,
    rng: Generator,
) -> None:
    column = data.candidates[candidate].first
    use = slab[c].use
    first, second = draw_normal_pair(_conditional(slab, c, likelihood), rng)
    state.use[candidate] = use
    set_coefficient(data, work, state.coef, ZERO, column, first if use & FIRST else 0.0)
    set_coefficient(data, work, state.coef, ONE, column, second if use & SECOND else 0.0)


@helper
def _drop(data: SamplerData, state: ChainState, work: SamplerWorkspace, candidate: int) -> None:
    state.use[candidate] = UNUSED
    for task in range(data.tasks.size):
        for column in columns_of(data, candidate):
            set_coefficient(data, work, state.coef, task, column, 0.0)


@helper
def _count(inclusion: Floats, slab: Records, probability: float, shares: Floats) -> None:
    for c in range(slab.size):
        inclusion[slab[c].use] += probability * shares[c]


@helper
def swap_columns(
    data: SamplerData, state: ChainState, work: SamplerWorkspace, one: int, other: int, rng: Generator
) -> None:
    """Given that exactly one of two one-column candidates is used, draw which, and its use and coefficients."""
    slab, other_slab = slab_of(data, state, work, one, ZERO), slab_of(data, state, work, other, ONE)
    _drop(data, state, work, one if state.use[one] != UNUSED else other)
    odds, other_odds = work.odds[0][: slab.size], work.odds[1][: slab.size]
    likelihood = _moments_at_zero(data, work, state.coef, data.candidates[one].first)
    other_likelihood = _moments_at_zero(data, work, state.coef, data.candidates[other].first)
    advantage = _column_evidence(other_slab, other_likelihood, other_odds, work.odds_factors)
    advantage -= _column_evidence(slab, likelihood, odds, work.odds_factors)
    if rng.random() < logistic(advantage):
        one, slab, odds, likelihood = other, other_slab, other_odds, other_likelihood
    _draw_column(data, state, work, one, slab, choose(odds, rng), likelihood, rng)


@helper
def _factorise_term(work: SamplerWorkspace, c: int, size: int) -> tuple[int, int, float]:
    """Factorise a component times the likelihood. Returns the range of its tasks' entries, and its log odds."""
    component = work.term_slab[c]
    start = 0 if component.use & FIRST else size
    end = 2 * size if component.use & SECOND else size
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
def _update_term(data: SamplerData, state: ChainState, work: SamplerWorkspace, candidate: int, rng: Generator) -> None:
    """Draw the use and the coefficients of a candidate of several columns together."""
    slab = work.term_slab
    first = data.candidates[candidate].first
    size = data.candidates[candidate].size
    odds = work.odds[0][: slab.size]
    columns = work.members[:size]
    for a in range(size):
        columns[a] = first + a
    for task in range(data.tasks.size):
        fill_gram(data, work, state.coef, task, columns, task * size)
    for c in range(slab.size):
        _, _, odds[c] = _factorise_term(work, c, size)
    probability = logistic(normalise(odds) - math.log(state.visit_chance[candidate]))
    _count(state.inclusion[candidate], slab, probability, odds)
    _drop(data, state, work, candidate)
    if rng.random() < probability:
        c = choose(odds, rng)
        start, end, _ = _factorise_term(work, c, size)
        draw_normal(work.factor, work.solution, start, end, rng)
        state.use[candidate] = slab[c].use
        for a in range(start, end):
            set_coefficient(data, work, state.coef, a // size, first + a % size, work.solution[a])


@helper
def _update_column(
    data: SamplerData,
    state: ChainState,
    work: SamplerWorkspace,
    candidate: int,
    likelihood: Moments,
    uniform: float,
    ceiling: float,
    rng: Generator,
) -> None:
    """Draw a one-column candidate's use and coefficients together, given a uniform below its probability's ceiling."""
    slab = slab_of(data, state, work, candidate, ZERO)
    odds = work.odds[0][: slab.size]
    log_odds = _column_evidence(slab, likelihood, odds, work.odds_factors)
    probability = logistic(log_odds - math.log(state.visit_chance[candidate]))
    _count(state.inclusion[candidate], slab, probability / ceiling, odds)
    if uniform < probability:
        _draw_column(data, state, work, candidate, slab, choose(odds, rng), likelihood, rng)
    elif state.use[candidate] != UNUSED:
        _drop(data, state, work, candidate)


@helper
def _best_ratio(slope: float, curvature: float) -> float:
    """The highest likelihood ratio that any value of a coefficient has against zero."""
    return math.exp(0.5 * slope * slope / curvature) if curvature > 0.0 else 1.0


@pasted
def draw_visits(state: ChainState, work: SamplerWorkspace, rng: Generator) -> Ints:
    """The used candidates, and each unused one with its `visit_chance`.

    A visit is thus evidence of use: a move must divide the odds of use against none by that chance.
    """
    count = 0
    use, hazards = state.use, work.visit_hazards
    next_visit = rng.standard_exponential()  # A waiting time spares a random number for each candidate.
    for start in range(0, use.size, _RUN):
        stop = min(start + _RUN, use.size)
        uses = UNUSED
        for candidate in range(unsigned(start), unsigned(stop)):
            uses |= use[candidate]
        if uses == UNUSED and hazards[stop - 1] <= next_visit:
            continue
        for candidate in range(start, stop):
            if hazards[candidate] > next_visit:
                next_visit = hazards[candidate] + rng.standard_exponential()
            elif use[candidate] == UNUSED:
                continue
            work.visited[count] = candidate
            count += 1
    return work.visited[:count]


@helper
def scan(
    data: SamplerData, state: ChainState, work: SamplerWorkspace, visited: Ints, rng: Generator, special: bool | None
) -> None:
    """Draw the uses of the candidates that `draw_visits` has chosen.

    No slab beats the best likelihood ratio, which so puts a ceiling on a column's probability. Most uniforms fall above
    it and need no evidence. The others count with the inverse of their chance, so `inclusion` stays unbiased.
    """
    first_odds = second_odds = both_odds = 0.0
    for c in range(work.column_slab.size):
        use = work.column_slab[c].use
        odds = math.exp(work.column_slab[c].log_weight)
        if use == BOTH:
            both_odds += odds
        elif use == FIRST:
            first_odds += odds
        else:
            second_odds += odds
    # This loop takes most of the time, so it spells out `_moments_at_zero`, and slices the rows once.
    last = data.tasks.size - 1
    first_rows = slice(data.tasks[0].first_row, data.tasks[0].end_row)
    second_rows = slice(data.tasks[last].first_row, data.tasks[last].end_row)
    first_residual, first_curvature = work.residual[0][first_rows], work.curvature[0][first_rows]
    second_residual, second_curvature = work.residual[last][second_rows], work.curvature[last][second_rows]
    for candidate in visited:
        if special is not None and data.candidates[candidate].size > 1:
            _update_term(data, state, work, candidate, rng)
            continue
        column = data.candidates[candidate].first
        a = a_curvature = b = b_curvature = 0.0
        if data.clusters.size:
            a, a_curvature = column_moments(data, work, ZERO, column)
            b, b_curvature = column_moments(data, work, ONE, column)
        if data.exists[0, column] and not data.clusters.size:
            x = data.xt[column][first_rows]
            a, a_curvature = moments(x, data.center[0, column], first_residual, first_curvature)
        if data.exists[1, column] and not data.clusters.size:
            x = data.xt[column][second_rows]
            b, b_curvature = moments(x, data.center[1, column], second_residual, second_curvature)
        a, b = a + a_curvature * state.coef[0, column], b + b_curvature * state.coef[1, column]
        first_ratio, second_ratio = _best_ratio(a, a_curvature), _best_ratio(b, b_curvature)
        odds = first_ratio * (first_odds + both_odds * second_ratio) + second_odds * second_ratio
        odds /= state.visit_chance[candidate]
        uniform = rng.random()
        ceiling = odds / (1.0 + odds) if odds < 1e6 else 1.0
        if uniform < ceiling:
            _update_column(data, state, work, candidate, (a, a_curvature, b, b_curvature), uniform, ceiling, rng)
        elif state.use[candidate] != UNUSED:
            _drop(data, state, work, candidate)


@helper
def _list_options(slab: Records, task: int, other_use: int, other_value: float, options: Records) -> int:
    """The prior of one coefficient given its column's other one: the spike, and then normals. Returns how many."""
    spike = 0.0 if other_use == UNUSED else -math.inf
    count = 1
    for c in range(slab.size):
        component = slab[c]
        if component.use & ~(1 << task) != other_use:
            continue
        log_weight = component.log_weight + component.log_norm
        log_weight += other_value * (component.pull[1 - task] - 0.5 * component.precision[1 - task] * other_value)
        if component.use == other_use:
            spike = max(spike, log_weight) + math.log1p(math.exp(-abs(spike - log_weight)))
        else:
            options[count].log_weight = log_weight
            options[count].precision = component.precision[task]
            options[count].pull = component.pull[task] - component.cross_precision * other_value
            count += 1
    options[0].log_weight = spike
    options[0].precision = 1.0
    options[0].pull = 0.0
    return count


@helper
def update_pair(
    data: SamplerData, state: ChainState, work: SamplerWorkspace, task: int, one: int, other: int, rng: Generator
) -> None:
    """Given that at least one of two one-column candidates is in a task, draw which are, and their coefficients.

    For correlated columns, this splits an effect, merges two or moves one.
    """
    bit = 1 << task
    left = data.candidates[one].first
    right = data.candidates[other].first
    left_options, right_options = work.options[0], work.options[1]
    left_slab, right_slab = slab_of(data, state, work, one, ZERO), slab_of(data, state, work, other, ONE)
    n_left = _list_options(left_slab, task, state.use[one] & ~bit, state.coef[1 - task, left], left_options)
    n_right = _list_options(right_slab, task, state.use[other] & ~bit, state.coef[1 - task, right], right_options)
    left_slope, left_curvature = column_moments(data, work, task, left)
    right_slope, right_curvature = column_moments(data, work, task, right)
    curvature = column_cross(data, work, task, left, right)
    left_slope += left_curvature * state.coef[task, left] + curvature * state.coef[task, right]
    right_slope += right_curvature * state.coef[task, right] + curvature * state.coef[task, left]

    def conditional(case: int) -> tuple[float, float, float, float, float]:
        i, k = divmod(case, n_right)
        return (
            left_options[i].pull + (left_slope if i else 0.0),
            left_options[i].precision + (left_curvature if i else 0.0),
            right_options[k].pull + (right_slope if k else 0.0),
            right_options[k].precision + (right_curvature if k else 0.0),
            curvature if i and k else 0.0,
        )

    odds = work.pair_odds[: n_left * n_right]
    odds[0] = -math.inf  # Two spikes.
    work.odds_factors[0] = 0.0
    for case in range(1, odds.size):
        odds[case], work.odds_factors[case] = pair_integral(conditional(case))
        odds[case] += left_options[case // n_right].log_weight + right_options[case % n_right].log_weight
    normalise_products(odds, work.odds_factors)
    case = choose(odds, rng)
    left_value, right_value = draw_normal_pair(conditional(case), rng)
    for candidate, option, value in ((one, case // n_right, left_value), (other, case % n_right, right_value)):
        state.use[candidate] = state.use[candidate] | bit if option else state.use[candidate] & ~bit
        set_coefficient(data, work, state.coef, task, data.candidates[candidate].first, value if option else 0.0)
