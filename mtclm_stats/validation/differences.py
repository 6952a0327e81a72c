"""Paired differences between models that were scored on the same rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from mtclm_stats.tuning.folds import Split
from mtclm_stats.validation.measures import auc, brier, log_loss, severity_c_index
from mtclm_stats.validation.overfitting import widening
from mtclm_stats.validation.scoring import Scored
from mtclm_stats.validation.uncertainty import Estimate, Sampling, average, wald_interval


def paired_measures(scored: Scored) -> dict[str, Estimate]:
    return {measure.__name__: measure(scored) for measure in (auc, log_loss, brier, severity_c_index)}


def fold_measures(parts: Sequence[Scored], splits: Sequence[Split], n_rows: int) -> dict[str, Estimate]:
    """The means over folds."""
    by_fold = [paired_measures(scored) for scored in parts]
    return {
        name: average([own[name].gathered(split.test, n_rows) for own, split in zip(by_fold, splits)])
        for name in by_fold[0]
    }


def differences_table(
    measures: dict[Any, dict[str, Estimate]],
    reference: Any,
    sampling: Sampling,
    alpha: float,
    apparent: dict[Any, dict[str, float]] | None = None,
) -> pd.DataFrame:
    """A row per model: its measures less the reference's. The reference's own row has no intervals.

    For cross-validated measures, `apparent` holds those of the same fits on their training rows.
    """

    def multiplier(model: Any, name: str) -> float:
        if apparent is None:
            return 1.0
        validated = {key: estimate.value for key, estimate in measures[model].items()}
        return widening(name, validated, apparent[model], paired=True)

    sampling.warn_if_few()
    rows = {}
    for model, own in measures.items():
        row = {}
        for name, estimate in own.items():
            difference = estimate.minus(measures[reference][name])
            variance = sampling.variance(difference) * max(multiplier(model, name), multiplier(reference, name))
            interval = wald_interval(difference.value, variance, sampling.df, alpha)
            row[f"{name}_diff"] = interval.estimate
            for part in "lower", "upper", "pvalue":
                row[f"{name}_diff_{part}"] = float("nan") if model == reference else getattr(interval, part)
        rows[model] = row
    return pd.DataFrame(rows).T
