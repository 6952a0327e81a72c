"""Random variates and the small dense algebra that the moves share."""

from __future__ import annotations

import math

from numpy.random import Generator

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.kernels.compiler import helper

# A bivariate normal: the linear coefficient and the precision of each variable, and their cross precision.
NormalPair = tuple[float, float, float, float, float]


@helper
def log_gamma_variate(shape: float, rng: Generator) -> float:
    """The log of a gamma variate, which stays finite for a shape near 0."""
    return math.log(rng.standard_gamma(shape + 1.0)) - rng.standard_exponential() / shape


@helper
def softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@helper
def logistic(x: float) -> float:
    return 1.0 / (1.0 + math.exp(-x))


@helper
def normalise(odds: Floats) -> float:
    """Turn log odds into probabilities, and return the log of their sum."""
    top = -math.inf
    for value in odds:
        top = max(top, value)
    total = 0.0
    for c in range(odds.size):
        odds[c] = math.exp(odds[c] - top) if odds[c] > -math.inf else 0.0
        total += odds[c]
    for c in range(odds.size):
        odds[c] /= total
    return top + math.log(total)


@helper
def normalise_products(odds: Floats, factors: Floats) -> float:
    """Like `normalise`, for odds that are exp(odds) times `factors`."""
    top = -math.inf
    for value in odds:
        top = max(top, value)
    total = 0.0
    for c in range(odds.size):
        odds[c] = factors[c] * math.exp(odds[c] - top)
        total += odds[c]
    inverse = 1.0 / total
    for c in range(odds.size):
        odds[c] *= inverse
    return top + math.log(total)


@helper
def choose(probabilities: Floats, rng: Generator) -> int:
    left = rng.random()
    chosen = 0
    for c in range(probabilities.size):
        if probabilities[c] > 0.0:
            chosen = c
            left -= probabilities[c]
            if left < 0.0:
                break
    return chosen


@helper
def shuffle(items: Ints, start: int, end: int, rng: Generator) -> None:
    for i in range(start, end - 1):
        other = i + int(rng.random() * (end - i))
        items[i], items[other] = items[other], items[i]


@helper
def factorise(matrix: Floats, vector: Floats, start: int, end: int) -> float:
    """Overwrite a precision Q by its Cholesky factor L, and b by L⁻¹b, within `start:end`.

    Returns the log of ∫ exp(b·x − x·Q·x / 2) dx, without its powers of 2π.
    """
    log_integral = 0.0
    for a in range(start, end):
        for b in range(start, a + 1):
            value = matrix[a, b]
            for k in range(start, b):
                value -= matrix[a, k] * matrix[b, k]
            matrix[a, b] = math.sqrt(value) if a == b else value / matrix[b, b]
        for k in range(start, a):
            vector[a] -= matrix[a, k] * vector[k]
        vector[a] /= matrix[a, a]
        log_integral += 0.5 * vector[a] ** 2 - math.log(matrix[a, a])
    return log_integral


@helper
def draw_normal(factor: Floats, vector: Floats, start: int, end: int, rng: Generator) -> None:
    """After `factorise`, overwrite `vector` by a draw from N(Q⁻¹b, Q⁻¹)."""
    for a in range(end - 1, start - 1, -1):
        value = vector[a] + rng.standard_normal()
        for k in range(a + 1, end):
            value -= factor[k, a] * vector[k]
        vector[a] = value / factor[a, a]


@helper
def pair_integral(normal: NormalPair) -> tuple[float, float]:
    """The integral of `factorise` in two dimensions, as an exponent and a factor. That spares a logarithm."""
    a, a_precision, b, b_precision, cross = normal
    inverse = 1.0 / (a_precision * b_precision - cross * cross)
    return 0.5 * (b_precision * a * a - 2.0 * cross * a * b + a_precision * b * b) * inverse, math.sqrt(inverse)


@helper
def draw_normal_pair(normal: NormalPair, rng: Generator) -> tuple[float, float]:
    a, a_precision, b, b_precision, cross = normal
    marginal_precision = a_precision - cross * cross / b_precision
    first = (a - cross * b / b_precision) / marginal_precision + rng.standard_normal() / math.sqrt(marginal_precision)
    return first, (b - cross * first) / b_precision + rng.standard_normal() / math.sqrt(b_precision)
