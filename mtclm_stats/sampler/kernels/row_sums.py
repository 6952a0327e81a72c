"""The loops over rows: the likelihood, its Pólya–Gamma form, and sums over a task's slice of a column."""

from __future__ import annotations

import math

from numpy.random import Generator

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.kernels.compiler import helper, pasted, summing
from mtclm_stats.kernels.elementary import exp, log_of_sum
from mtclm_stats.sampler.kernels.cluster_sums import absorbed, let_intercepts_follow
from mtclm_stats.sampler.kernels.polya_gamma import polya_gamma
from mtclm_stats.sampler.kernels.state import SamplerData, SamplerWorkspace


@pasted
def columns_of(data: SamplerData, candidate: int) -> range:
    return range(data.candidates[candidate].first, data.candidates[candidate].first + data.candidates[candidate].size)


@summing
def moments(x: Floats, center: float, residual: Floats, curvature: Floats) -> tuple[float, float]:
    first, second = 0.0, 0.0
    for i in range(x.size):
        value = x[i] - center
        first += value * residual[i]
        second += value * value * curvature[i]
    return first, second


@summing
def _dot(x: Floats, z: Floats) -> float:
    total = 0.0
    for i in range(x.size):
        total += x[i] * z[i]
    return total


@summing
def cross(x: Floats, x_center: float, z: Floats, z_center: float, weights: Floats) -> float:
    total = 0.0
    for i in range(x.size):
        total += (x[i] - x_center) * (z[i] - z_center) * weights[i]
    return total


@helper
def add_column(amount: float, x: Floats, center: float, weights: Floats, out: Floats) -> None:
    for i in range(x.size):
        out[i] += amount * (x[i] - center) * weights[i]


@helper
def column_moments(data: SamplerData, work: SamplerWorkspace, task: int, column: int) -> tuple[float, float]:
    """The log-likelihood's slope and curvature in one coefficient."""
    if not data.exists[task, column]:
        return 0.0, 0.0
    rows = slice(data.tasks[task].first_row, data.tasks[task].end_row)
    x = data.xt[column][rows]
    center = data.center[task, column]
    slope, curvature = moments(x, center, work.residual[task][rows], work.curvature[task][rows])
    if data.clusters.size:
        curvature -= absorbed(data, work, task, x, center, x, center)
    return slope, curvature


@helper
def column_cross(data: SamplerData, work: SamplerWorkspace, task: int, column: int, other: int) -> float:
    """The curvature between two coefficients of a task. An `other` of −1 stands for the intercept."""
    if not data.exists[task, column] or (other >= 0 and not data.exists[task, other]):
        return 0.0
    rows = slice(data.tasks[task].first_row, data.tasks[task].end_row)
    z, z_center = (data.xt[other], data.center[task, other]) if other >= 0 else (data.ones, 0.0)
    x, center = data.xt[column][rows], data.center[task, column]
    curvature = cross(x, center, z[rows], z_center, work.curvature[task][rows])
    if data.clusters.size:
        curvature -= absorbed(data, work, task, x, center, z[rows], z_center)
    return curvature


@helper
def set_coefficient(
    data: SamplerData, work: SamplerWorkspace, coef: Floats, task: int, column: int, value: float
) -> None:
    """Change a coefficient, and the residuals with it."""
    change = value - coef[task, column]
    coef[task, column] = value
    if change != 0.0 and data.exists[task, column]:
        rows = slice(data.tasks[task].first_row, data.tasks[task].end_row)
        x = data.xt[column][rows]
        center = data.center[task, column]
        add_column(-change, x, center, work.curvature[task][rows], work.residual[task][rows])
        if data.clusters.size:
            let_intercepts_follow(data, work, task, change, x, center)


@helper
def fill_gram(data: SamplerData, work: SamplerWorkspace, coef: Floats, task: int, columns: Ints, at: int) -> None:
    """Write the curvature among `columns`, and the slope where their coefficients are 0, from position `at`."""
    rows = slice(data.tasks[task].first_row, data.tasks[task].end_row)
    curvature = work.curvature[task][rows]
    center = data.center[task]
    exists = data.exists[task]
    for a in range(columns.size):
        column = columns[a]
        work.score[at + a], work.gram[at + a, at + a] = column_moments(data, work, task, column)
        for b in range(a):
            other = columns[b]
            value = 0.0
            if exists[column] and exists[other]:
                x, z = data.xt[column][rows], data.xt[other][rows]
                value = cross(x, center[column], z, center[other], curvature)
                if data.clusters.size:
                    value -= absorbed(data, work, task, x, center[column], z, center[other])
            work.gram[at + a, at + b] = work.gram[at + b, at + a] = value
    for a in range(columns.size):
        for b in range(columns.size):
            work.score[at + a] += work.gram[at + a, at + b] * coef[task, columns[b]]


@helper
def refresh_predictors(data: SamplerData, work: SamplerWorkspace, coef: Floats, task: int, used: Ints) -> None:
    rows = slice(data.tasks[task].first_row, data.tasks[task].end_row)
    for i in range(rows.start, rows.stop):
        work.selected_eta[task, i] = 0.0
        work.fixed_eta[task, i] = data.offset[task, i]

    def add(column: int, eta: Floats) -> None:
        if coef[task, column] != 0.0 and data.exists[task, column]:
            add_column(coef[task, column], data.xt[column][rows], data.center[task, column], data.ones[rows], eta[rows])

    for column in data.fixed:
        add(column, work.fixed_eta[task])
    for candidate in used:
        for column in columns_of(data, candidate):
            add(column, work.selected_eta[task])


@summing
def allow_for_siblings(
    data: SamplerData, work: SamplerWorkspace, thresholds: Floats, task: int, largest: Floats
) -> None:
    """Turn a branch's log odds against the first branch into those against all the others, until it is refreshed."""
    extent = data.tasks[task]
    rows = slice(extent.first_row, extent.end_row)
    largest, total = largest[rows], work.margins[rows]
    for i in range(total.size):
        largest[i] = 0.0
    for sibling in range(extent.first_sibling, extent.end_sibling):
        if sibling != task:
            selected, fixed = work.selected_eta[sibling][rows], work.fixed_eta[sibling][rows]
            threshold = thresholds[data.tasks[sibling].first_cut]
            for i in range(total.size):
                largest[i] = max(largest[i], selected[i] + fixed[i] - threshold)
    for i in range(total.size):
        total[i] = exp(-largest[i])
    for sibling in range(extent.first_sibling, extent.end_sibling):
        if sibling != task:
            selected, fixed = work.selected_eta[sibling][rows], work.fixed_eta[sibling][rows]
            threshold = thresholds[data.tasks[sibling].first_cut]
            for i in range(total.size):
                total[i] += exp(selected[i] + fixed[i] - threshold - largest[i])
    fixed = work.fixed_eta[task][rows]
    for i in range(total.size):
        fixed[i] -= largest[i] + log_of_sum(total[i], 0.0)


@helper
def log_gap(gap: float) -> float:
    """The term of a middle level's log probability that has only its two thresholds."""
    return math.log(-math.expm1(-gap)) if gap > 0.0 else -math.inf


@summing
def _loss(
    factor: float, selected: Floats, fixed: Floats, threshold: float, start: int, stop: int, weights: Floats
) -> float:
    """The logistic loss at one threshold, above which lie the rows `start:stop`."""
    total = 0.0
    for i in range(weights.size):
        margin = factor * selected[i] + fixed[i] - threshold
        wrong = -margin if (i >= start) & (i < stop) else margin
        total += weights[i] * (log_of_sum(1.0, exp(-abs(margin))) + (wrong if wrong > 0.0 else 0.0))
    return total


@helper
def log_likelihood(
    data: SamplerData,
    work: SamplerWorkspace,
    thresholds: Floats,
    task: int,
    slope_factor: float,
    threshold_factor: float,
) -> float:
    """A task's exact log-likelihood, with its selected slopes and its thresholds multiplied by the factors."""
    total = 0.0
    for k in range(data.tasks[task].first_cut, data.tasks[task].end_cut):
        cut = data.cuts[k]
        threshold = threshold_factor * thresholds[k]
        rows = slice(cut.low, cut.high)
        selected, fixed = work.selected_eta[task][rows], work.fixed_eta[task][rows]
        total -= _loss(
            slope_factor, selected, fixed, threshold, cut.middle - cut.low, cut.top - cut.low, data.weights[rows]
        )
        if k > data.tasks[task].first_cut:
            total += cut.weight_below * log_gap(threshold - threshold_factor * thresholds[k - 1])
    return total


@helper
def _gap_terms(data: SamplerData, thresholds: Floats, task: int, k: int, value: float) -> float:
    total = 0.0
    if k > data.tasks[task].first_cut:
        total += data.cuts[k].weight_below * log_gap(value - thresholds[k - 1])
    if k + 1 < data.tasks[task].end_cut:
        total += data.cuts[k].weight_above * log_gap(thresholds[k + 1] - value)
    return total


@helper
def _draw_threshold(
    data: SamplerData, thresholds: Floats, task: int, k: int, mean: float, precision: float, rng: Generator
) -> None:
    """Slice sampling of a normal density times the terms in the gaps to the neighbouring thresholds."""
    start = thresholds[k]
    level = _gap_terms(data, thresholds, task, k, start) - 0.5 * precision * (start - mean) ** 2
    level -= rng.standard_exponential()
    width = 10.0 / math.sqrt(precision)
    low = start - width * rng.random()
    high = low + width
    while True:
        value = low + (high - low) * rng.random()
        # Written so that a NaN ends the loop.
        if not _gap_terms(data, thresholds, task, k, value) - 0.5 * precision * (value - mean) ** 2 < level:
            thresholds[k] = value
            return
        if value < start:
            low = value
        else:
            high = value


@helper
def augment(
    data: SamplerData, work: SamplerWorkspace, thresholds: Floats, task: int, threshold_sd: float, rng: Generator
) -> None:
    """Draw each threshold's Pólya–Gamma variables and then the threshold, and set up the least squares problem."""
    extent = data.tasks[task]
    for array in (
        work.curvature[task][extent.first_row : extent.end_row],
        work.residual[task][extent.first_row : extent.end_row],
    ):
        for i in range(array.size):
            array[i] = 0.0
    for k in range(extent.first_cut, extent.end_cut):
        cut = data.cuts[k]
        old = thresholds[k]
        rows = slice(cut.low, cut.high)
        selected, fixed = work.selected_eta[task][rows], work.fixed_eta[task][rows]
        weights, margins, omega = data.weights[rows], work.margins[rows], work.omega[rows]
        for i in range(margins.size):
            margins[i] = selected[i] + fixed[i] - old
        polya_gamma(weights, margins, omega, work.batch, rng)
        precision = threshold_sd**-2.0 + _dot(omega, data.ones)
        pull = 0.5 * (cut.weight_below - cut.weight_above) + _dot(omega, selected) + _dot(omega, fixed)
        _draw_threshold(data, thresholds, task, k, pull / precision, precision, rng)
        curvature = work.curvature[task][rows]
        residual = work.residual[task][rows]
        change = thresholds[k] - old
        start, stop = cut.middle - cut.low, cut.top - cut.low
        for i in range(margins.size):
            curvature[i] += omega[i]
            residual[i] += (0.5 if (i >= start) & (i < stop) else -0.5) * weights[i] - omega[i] * (margins[i] - change)
