"""The variance of a weighted sum of scores, under each way of sampling the rows."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.problem import Sample
from mtclm_stats.fitted.source import CovarianceRequest


def count_individuals(sample: Sample, rows: Ints) -> float:
    """Weights that add up to less than the rows are shares, and do not count anybody."""
    return float(max(sample.weights[rows].sum(), rows.size)) if sample.frequencies else float(rows.size)


def correction(request: CovarianceRequest, sample: Sample, rows: Ints, n_params: int) -> float:
    """The factor on the variance of a regression with these rows: statsmodels' for small samples, or a survey's."""
    n = count_individuals(sample, rows)
    spare = max(n - n_params, 1.0)
    if request.kind == "HC1":
        return n / spare
    if request.kind == "survey" and request.clusters is not None:
        return request.clusters.lonely_factor(rows)
    if request.use_correction and request.clusters is not None:
        n_clusters, _ = request.clusters.count(rows)
        return n_clusters / (n_clusters - 1) * (n - 1) / spare
    return 1.0


def score_variance(
    request: CovarianceRequest, sample: Sample, blocks: Iterable[tuple[Ints, Floats]], size: int
) -> Floats:
    """`blocks` hold some rows of the sample, each with its `size` scores before weighting."""
    clusters, squares = request.clusters, np.zeros((size, size))
    if clusters is None:
        for rows, scores in blocks:
            weights = sample.weights[rows, None]
            # A frequency weight stands for that many independent scores; a sampling weight scales one.
            squares += scores.T @ (scores * (weights if sample.frequencies else weights**2))
        return squares
    weighted = ((rows, scores * sample.weights[rows, None]) for rows, scores in blocks)
    if request.kind == "survey":
        return clusters.variance(weighted, size)
    return sum((totals.T @ totals for _, totals in clusters.totals(weighted, size)), squares)
