"""What the weights mean."""

from __future__ import annotations

from dataclasses import replace

from mtclm_stats.design.training import Training
from mtclm_stats.exceptions import require_option


def read_weight_type(training: Training, weighted: bool, weight_type: str | None) -> tuple[Training, str]:
    """Sampling weights are brought to a mean of 1, so that nothing depends on their scale."""
    require_option("weight_type", weight_type, (None, "frequency", "sampling"))
    if weight_type != "sampling":
        return training, "frequency"
    if not weighted:
        raise ValueError("weight_type='sampling' describes the weights; give weights= too.")
    weights = training.weights / training.weights.mean()
    return replace(training, weights=weights, outcome=training.outcome.counted(training.levels, weights)), "sampling"
