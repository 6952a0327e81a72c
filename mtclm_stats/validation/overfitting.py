"""How much to widen an interval from cross-validation.

Each row is scored once and also trains the other folds' fits, which the usual variances ignore. For a linear fit to
noise that doubles the variance of the AUC, selection adds more, and a fit that does not overfit adds nothing. So the
widening follows the overfitting that the folds show. The factors were set by simulation; docs/evidence/scores.md has
the coverage that they give.
"""

from __future__ import annotations

from collections.abc import Mapping

RATES = "rates"  # Stands for the measures of accuracy and of the curves.
_FACTOR = 2.0
# The spread of these lies mostly in the outcomes, which cancel only in a difference between two models.
_SMALLER_FACTORS = dict.fromkeys(
    (
        "calibration_intercept",
        "calibration_in_the_large",
        "observed_expected",
        "brier",
        "log_loss",
        "net_benefit",
        RATES,
    ),
    1.0,
)
_PER_OPTIMISM = 0.4
_MOST_FROM_OPTIMISM = 1.1


def widening(
    measure: str, validated: Mapping[str, float], apparent: Mapping[str, float], *, paired: bool = False
) -> float:
    """The multiplier of a variance: 1 + factor × Efron and Tibshirani's relative overfitting rate of the task."""
    guide = "severity_c_index" if measure.startswith("severity") else "auc"
    if not apparent[guide] > max(validated[guide], 0.5):
        return 1.0
    rate = min((apparent[guide] - validated[guide]) / (apparent[guide] - 0.5), 1.0)
    return 1 + rate * (_FACTOR if paired else _SMALLER_FACTORS.get(measure, _FACTOR))


def variance_of_difference(variance: float, multiplier: float, optimism: float, held_out_share: float) -> float:
    """The variance of a cross-validated difference, given the larger of the two models' `widening`.

    `optimism` is how much more one model's training rows flatter it than the other's do. If its extra terms are all
    that parts the two, the difference is mostly their estimation error, whose variance the folds about double, however
    little either model overfits. And that model loses more by the rows that a fold lacks, which is a bias.
    """
    if not (variance > 0 and abs(optimism) < float("inf")):
        return multiplier * variance
    from_extra_terms = 1 + min(_PER_OPTIMISM * abs(optimism) / variance**0.5, _MOST_FROM_OPTIMISM)
    bias = _PER_OPTIMISM * held_out_share * optimism
    return max(multiplier, from_extra_terms) * variance + bias**2
