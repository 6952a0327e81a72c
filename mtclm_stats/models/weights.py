"""What the weights mean."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.design.training import Training
from mtclm_stats.exceptions import DataWarning, require_option, warn

# Some surveys round their weights. A table of counts seldom has this many cells, with a typical one this large.
_MANY_ROWS = 200
_LARGE_COUNT = 100


def _unlike_counts(weights: Floats) -> str:
    """What speaks against reading these weights as numbers of individuals, if anything."""
    if fractional := np.count_nonzero(np.abs(weights - np.round(weights)) > 1e-9 * weights):
        return f"{fractional:,} of the {weights.size:,} weights are not whole numbers"
    if weights.size >= _MANY_ROWS and np.median(weights) >= _LARGE_COUNT:
        return f"Each of the {weights.size:,} rows has a weight of {weights.mean():,.0f} on average"
    return ""


def read_weight_type(training: Training, weighted: bool, weight_type: str | None) -> tuple[Training, str]:
    """Sampling weights are brought to a mean of 1, so that nothing depends on their scale."""
    require_option("weight_type", weight_type, (None, "frequency", "sampling"))
    if weight_type is None and weighted and (reason := _unlike_counts(training.weights)):
        warn(
            f"{reason}, as in a survey. They are taken as counts of {training.weights.sum():,.6g} individuals, and "
            "standard errors and selection follow that number. For survey or inverse-probability weights give "
            "weight_type='sampling'; for counts, weight_type='frequency' ends this warning.",
            DataWarning,
        )
    if weight_type != "sampling":
        return training, "frequency"
    if not weighted:
        raise ValueError("weight_type='sampling' describes the weights; give weights= too.")
    weights = training.weights / training.weights.max()
    weights /= weights.mean()
    return replace(training, weights=weights, outcome=training.outcome.counted(training.levels, weights)), "sampling"
