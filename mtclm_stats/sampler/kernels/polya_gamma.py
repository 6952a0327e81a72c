"""Exact Pólya–Gamma variates by Devroye's alternating series, proposed a batch at a time so that the work vectorises.

PG(1, margin) is a quarter of a Jacobi variate tilted by z = |margin| / 2. Its envelope is an exponential density above
the join and an inverse Gaussian below it. The latter is not truncated: a proposal from it above the join is rejected,
which spares two normal integrals per row.
"""

from __future__ import annotations

import math

from numpy.random import Generator

from mtclm_stats._typing import Floats
from mtclm_stats.kernels.compiler import helper, summing
from mtclm_stats.kernels.elementary import exp, log_of_sum
from mtclm_stats.sampler.kernels.state import VariateBatch

_JOIN = 0.64  # Where the two series for the Jacobi density take over from each other.
_SQUEEZE = 0.994  # The series' second term is at most 0.0058 of its first.


@helper
def _under_series(x: float, uniform: float) -> bool:
    """Whether a uniform falls under the alternating series, as a share of its first term."""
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


@summing
def _propose(values: Floats, uniforms: Floats, normals: Floats) -> None:
    """Replace each tilt in `values` by a proposal, or by 0 for a rejection."""
    for i in range(values.size):
        z = values[i]
        rate = math.pi**2 / 8.0 + 0.5 * z * z
        right_odds = 0.25 * math.pi / rate * exp(z - rate * _JOIN)
        # One uniform picks the piece. Given that, it is uniform again: above 0 for the left piece, below for the right.
        uniform = uniforms[i] * (1.0 + right_odds) - right_odds
        right = _JOIN - log_of_sum(-uniform / right_odds, 0.0) / rate
        # The two roots of Michael, Schucany and Haas, in a form that holds at z = 0 too.
        half_square = 0.5 * normals[i] * normals[i]
        inverse = z + half_square + math.sqrt(half_square * (2.0 * z + half_square))
        smaller = uniform * (inverse + z) < inverse
        left = (1.0 if smaller else inverse) / (inverse if smaller else z * z)
        left = 0.0 if left > _JOIN else left
        values[i] = right if uniform < 0.0 else left


@helper
def polya_gamma(counts: Floats, margins: Floats, out: Floats, batch: VariateBatch, rng: Generator) -> None:
    """Fill `out` with PG(count, margin) variates, for whole counts."""
    row = -1
    owed = 0.0
    size = 0
    while True:
        while size < batch.rows.size and (owed > 0.0 or row + 1 < out.size):
            if owed == 0.0:
                row += 1
                owed = counts[row]
                out[row] = 0.0
            if owed > 0.0:
                batch.rows[size] = row
                owed = owed - 1.0
                size = size + 1
        if size == 0:
            return
        for i in range(size):
            batch.values[i] = 0.5 * abs(margins[batch.rows[i]])
            batch.uniforms[i], batch.normals[i] = rng.random(), rng.standard_normal()
        _propose(batch.values[:size], batch.uniforms, batch.normals)
        rejected = 0
        for i in range(size):
            x = batch.values[i]
            uniform = rng.random()
            if uniform > _SQUEEZE and x > 0.0 and not _under_series(x, uniform):
                x = 0.0
            out[batch.rows[i]] += 0.25 * x
            batch.rows[rejected] = batch.rows[i]
            rejected += x == 0.0
        size = rejected
