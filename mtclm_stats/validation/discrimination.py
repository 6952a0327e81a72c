"""How well a score orders the outcome's levels."""

from __future__ import annotations

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.validation.uncertainty import Estimate, sums_by


def concordance(levels: Ints, score: Floats | Ints, weights: Floats, folds: Ints | None = None) -> Estimate:
    """Of the pairs of rows on different levels, the share that the score puts in order; a tie counts half.

    With two levels this is the AUC, and its contributions give DeLong's variance. With `folds`, only rows of one
    fold are paired, since scores from different fits need not be comparable.
    """
    present, levels = np.unique(levels, return_inverse=True)
    if present.size < 2:
        return Estimate.undefined(levels.size)
    fold = np.zeros(levels.size, dtype=np.int64) if folds is None else np.unique(folds, return_inverse=True)[1]
    rank = np.unique(score, return_inverse=True)[1]
    # A block is the rows of one fold with one score; blocks are in order of fold, then score.
    block = np.unique(fold * levels.size + rank, return_inverse=True)[1]
    in_block, in_fold = (_weight_by_level(key, levels, weights) for key in (block, fold))
    in_earlier_folds = np.cumsum(in_fold, axis=0) - in_fold
    scored_lower = (np.cumsum(in_block, axis=0) - in_block / 2)[block] - in_earlier_folds[fold]
    partners = in_fold[fold]
    milder, worse = np.arange(present.size) < levels[:, None], np.arange(present.size) > levels[:, None]
    concordant = (scored_lower * milder + (partners - scored_lower) * worse).sum(axis=1)
    comparable = (partners * (milder | worse)).sum(axis=1)
    total = weights @ comparable  # Every pair twice.
    if not total:
        return concordance(levels, score, weights)  # No fold holds two levels.
    value = float(weights @ concordant / total)
    return Estimate(
        value, 2 * weights * (concordant - value * comparable) / total, levels if present.size == 2 else None
    )


def _weight_by_level(key: Ints, levels: Ints, weights: Floats) -> Floats:
    width = levels.max() + 1
    return sums_by(key * width + levels, weights, (key.max() + 1) * width).reshape(-1, width)
