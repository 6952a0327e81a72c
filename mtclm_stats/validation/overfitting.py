"""How much to widen an interval from cross-validation.

Each row is scored once and also trains the other folds' fits, which the usual variances ignore. For a linear fit to
noise that doubles the variance of the AUC, selection adds more, and a fit that does not overfit adds nothing. So a
variance is multiplied by 1 + factor × Efron and Tibshirani's relative overfitting rate. The factors were set by
simulation; docs/validation.md has the coverage that they give.
"""

from __future__ import annotations

from collections.abc import Mapping

_FACTOR = 2.0
# The spread of the losses lies mostly in the outcomes, which cancel only in a difference between two models.
_SMALLER_FACTORS = {"calibration_intercept": 0.0, "brier": 1.0, "log_loss": 1.0}


def widening(
    measure: str, validated: Mapping[str, float], apparent: Mapping[str, float], *, paired: bool = False
) -> float:
    """The multiplier of a measure's variance, from the validated and the apparent concordance of its task."""
    guide = "severity_c_index" if measure.startswith("severity") else "auc"
    if not apparent[guide] > max(validated[guide], 0.5):
        return 1.0
    rate = min((apparent[guide] - validated[guide]) / (apparent[guide] - 0.5), 1.0)
    return 1 + rate * (_FACTOR if paired else _SMALLER_FACTORS.get(measure, _FACTOR))
