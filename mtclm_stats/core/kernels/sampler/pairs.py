"""A Gibbs step on two correlated columns' coefficients in one task, which splits an effect, merges two or moves one."""

from __future__ import annotations

import math

from numpy.random import Generator

from mtclm_stats.core.kernels.compiler import helper
from mtclm_stats.core.kernels.sampler.records import ONE, UNUSED, ZERO, Data, State, Table, Work
from mtclm_stats.core.kernels.sampler.rows import column_cross, column_moments, set_coefficient
from mtclm_stats.core.kernels.sampler.slab import slab_of
from mtclm_stats.core.kernels.sampler.variates import choose, draw_normal_pair, normalise_products, pair_integral


@helper
def _list_options(slab: Table, task: int, other_use: int, other_value: float, options: Table) -> int:
    """The prior of one coefficient given its column's other one: the spike, and then normals. Returns how many."""
    spike, count = (0.0 if other_use == UNUSED else -math.inf), 1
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
    options[0].log_weight, options[0].precision, options[0].pull = spike, 1.0, 0.0
    return count


@helper
def update_pair(data: Data, state: State, work: Work, task: int, one: int, other: int, rng: Generator) -> None:
    """Given that at least one of two one-column units is in a task, draw which are, and their coefficients."""
    bit, left, right = 1 << task, data.units[one].first, data.units[other].first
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
    odds[0], work.odds_factors[0] = -math.inf, 0.0  # Two spikes.
    for case in range(1, odds.size):
        odds[case], work.odds_factors[case] = pair_integral(conditional(case))
        odds[case] += left_options[case // n_right].log_weight + right_options[case % n_right].log_weight
    normalise_products(odds, work.odds_factors)
    case = choose(odds, rng)
    left_value, right_value = draw_normal_pair(conditional(case), rng)
    for unit, option, value in ((one, case // n_right, left_value), (other, case % n_right, right_value)):
        state.use[unit] = state.use[unit] | bit if option else state.use[unit] & ~bit
        set_coefficient(data, work, state.coef, task, data.units[unit].first, value if option else 0.0)
