"""The variance of a weighted sum of scores, under each way of sampling the rows."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.problem import Sample
from mtclm_stats.fitted.source import CovarianceRequest, Units


def count_individuals(sample: Sample, rows: Ints) -> float:
    """Weights that add up to less than the rows are shares, and do not count anybody."""
    return float(max(sample.weights[rows].sum(), rows.size)) if sample.frequencies else float(rows.size)


def count_units(units: Units, rows: Ints) -> tuple[int, int]:
    """How many units, and how many strata, hold some of these rows."""
    present = np.flatnonzero(np.bincount(units.of_rows[rows]))
    return present.size, np.unique(units.strata[present]).size


def correction(request: CovarianceRequest, sample: Sample, rows: Ints, n_params: int) -> float:
    """The small-sample factor on the variance of a regression with these rows, as statsmodels has it."""
    n = count_individuals(sample, rows)
    spare = max(n - n_params, 1.0)
    if request.kind == "HC1":
        return n / spare
    if request.kind == "cluster" and request.use_correction and request.units is not None:
        n_clusters, _ = count_units(request.units, rows)
        return n_clusters / (n_clusters - 1) * (n - 1) / spare
    return 1.0


def score_variance(
    request: CovarianceRequest, sample: Sample, blocks: Iterable[tuple[Ints, Floats]], size: int
) -> Floats:
    """`blocks` hold some rows of the sample, each with its `size` scores before weighting.

    With the totals t of the m units in a stratum, a survey's variance is the sum over strata of
    m / (m − 1) · (Σ t tᵀ − (Σ t)(Σ t)ᵀ / m), as for units that are drawn with replacement.
    """
    units, squares = request.units, np.zeros((size, size))
    if units is None:
        for rows, scores in blocks:
            weights = sample.weights[rows, None]
            # A frequency weight stands for that many independent scores; a sampling weight scales one.
            squares += scores.T @ (scores * (weights if sample.frequencies else weights**2))
        return squares
    drawn = np.bincount(units.strata)
    inflation = drawn / (drawn - 1) if request.kind == "survey" else np.ones(drawn.size)
    by_stratum = np.zeros((drawn.size, size))
    weighted = ((units.of_rows[rows], scores * sample.weights[rows, None]) for rows, scores in blocks)
    for own, totals in weighted if units.are_rows else [_by_unit(weighted, units.strata.size, size)]:
        squares += totals.T @ (totals * inflation[units.strata[own], None])
        np.add.at(by_stratum, units.strata[own], totals)
    if request.kind == "survey":
        squares -= by_stratum.T @ (by_stratum * (inflation / drawn)[:, None])
    return squares


def _by_unit(blocks: Iterable[tuple[Ints, Floats]], n_units: int, size: int) -> tuple[Ints, Floats]:
    totals = np.zeros((n_units, size))
    for own, scores in blocks:
        np.add.at(totals, own, scores)
    return np.arange(n_units), totals
