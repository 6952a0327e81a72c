"""Random variates and the small dense algebra that the moves share."""

from __future__ import annotations

import math

from numpy.random import Generator

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.kernels.compiler import helper

# A bivariate normal: the linear coefficient and the precision of each variable, and their cross precision.
NormalPair = tuple[float, float, float, float, float]

_JOIN = 0.64  # Where the two series for the Jacobi density take over from each other.
_LEVY_MASS = 2.0 * math.erfc(1.0 / math.sqrt(2.0 * _JOIN))
_SQUEEZE = 0.994  # The series' second term is at most 0.0058 of its first.


@helper
def _accepts(x: float, rng: Generator) -> bool:
    """Whether a uniform falls under the alternating series, as a share of its first term."""
    uniform = rng.random()
    if uniform < _SQUEEZE:
        return True
    rate = 2.0 / x if x < _JOIN else 0.5 * math.pi**2 * x
    total, n = 1.0, 1
    while True:
        total -= (2 * n + 1) * math.exp(-n * (n + 1) * rate)
        if uniform <= total:
            return True
        total += (2 * n + 3) * math.exp(-(n + 1) * (n + 2) * rate)
        if not uniform <= total:  # Written so that a NaN ends the loop.
            return False
        n += 2


@helper
def _left_piece(z: float, rng: Generator) -> float:
    """A proposal from the envelope below the join; one above it is a rejection."""
    if z * _JOIN < 1.0:  # A truncated Lévy variate, thinned by the tilt.
        excess = rng.standard_exponential()
        while excess * excess * _JOIN > 2.0 * rng.standard_exponential():
            excess = rng.standard_exponential()
        x = _JOIN / (1.0 + _JOIN * excess) ** 2
        return x if rng.standard_exponential() > 0.5 * z * z * x else math.inf
    half = 0.5 * rng.standard_normal() ** 2 / z  # An inverse Gaussian variate with mean 1 / z.
    root = 1.0 + half + math.sqrt(half * (2.0 + half))
    return 1.0 / (z * root) if rng.random() * (1.0 + root) < root else root / z


@helper
def polya_gamma(count: float, margin: float, rng: Generator) -> float:
    """An exact PG(count, margin) variate, for a whole `count`, by Devroye's alternating series.

    The envelope's left piece is not normalised to its truncation, which spares two normal integrals per row.
    """
    z = 0.5 * abs(margin)
    rate = math.pi**2 / 8.0 + 0.5 * z * z
    if z * _JOIN < 1.0:
        right_odds = 0.5 * math.pi / rate * math.exp(-rate * _JOIN) / _LEVY_MASS
    else:
        right_odds = 0.25 * math.pi / rate * math.exp(z - rate * _JOIN)
    total = 0.0
    while count > 0:
        if rng.random() * (1.0 + right_odds) < right_odds:
            x = _JOIN + rng.standard_exponential() / rate
        else:
            x = _left_piece(z, rng)
            if x > _JOIN:
                continue
        if _accepts(x, rng):
            total += x
            count -= 1.0
    return 0.25 * total


@helper
def log_gamma_variate(shape: float, rng: Generator) -> float:
    """The log of a gamma variate, which stays finite for a shape near 0."""
    return math.log(rng.standard_gamma(shape + 1.0)) - rng.standard_exponential() / shape


@helper
def softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@helper
def sigmoid(x: float) -> float:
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
def choose(probabilities: Floats, rng: Generator) -> int:
    left, chosen = rng.random(), 0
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
def log_pair_integral(normal: NormalPair) -> float:
    """What `factorise` returns, for two dimensions."""
    a, a_precision, b, b_precision, cross = normal
    determinant = a_precision * b_precision - cross * cross
    square = (b_precision * a * a - 2.0 * cross * a * b + a_precision * b * b) / determinant
    return 0.5 * (square - math.log(determinant))


@helper
def draw_normal_pair(normal: NormalPair, rng: Generator) -> tuple[float, float]:
    a, a_precision, b, b_precision, cross = normal
    marginal_precision = a_precision - cross * cross / b_precision
    first = (a - cross * b / b_precision) / marginal_precision + rng.standard_normal() / math.sqrt(marginal_precision)
    return first, (b - cross * first) / b_precision + rng.standard_normal() / math.sqrt(b_precision)
