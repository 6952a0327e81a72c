"""The confusion table and the residuals, which concern every level of the outcome."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats.core.metrics import confusion
from mtclm_stats.data.labels import Label
from mtclm_stats.exceptions import DataWarning, warn
from mtclm_stats.tuning.folds import generator
from mtclm_stats.validation.scored import Scored


def confusion_table(sets: Sequence[Scored], labels: tuple[Label, ...]) -> pd.DataFrame:
    """Observed by likeliest levels, on average over the data sets."""
    table = np.zeros((len(labels), len(labels)))
    for scored in sets:
        scored.require_levels("pred_table")
        staged = scored.staged
        table += confusion(
            scored.true_levels[staged], scored.logs[staged].argmax(axis=1), scored.counts[staged], len(labels)
        )
    table /= len(sets)
    frame = pd.DataFrame(table, pd.Index(labels, name="observed"), pd.Index(labels, name="predicted"))
    return frame.astype(int) if (table % 1 == 0).all() else frame


def quantile_residuals(scored: Scored, random_state: Any) -> pd.Series:
    from scipy.special import ndtri

    if scored.study.prevalence is not None:
        warn(
            "These results were moved to another prevalence than their rows have, so the residuals are not standard "
            "normal. Take them from the fit before with_prevalence.",
            DataWarning,
        )
    probabilities = np.exp(scored.logs)
    levels = np.arange(scored.logs.shape[1])
    observed = scored.levels[:, None]
    at_level, healthy = np.exp(scored.outcome_logs), np.exp(scored.log_healthy)
    # An unstaged row may be at any level on its side of the screening.
    is_staged, is_diseased = scored.staged[:, None], scored.diseased[:, None]
    milder = is_staged & (levels < observed) & (levels >= is_diseased * scored.n_healthy)
    before = scored.diseased * healthy + np.where(milder, probabilities, 0.0).sum(axis=1)
    after = np.where(levels > observed, probabilities, 0.0).sum(axis=1)
    after = np.where(scored.staged, after, ~scored.diseased * (1 - healthy))
    after = np.where(np.isnan(after), 1 - before - at_level, after)
    share = generator(random_state).uniform(size=at_level.size)
    below = before + share * at_level
    above = after + (1 - share) * at_level
    # The smaller tail has the precision.
    size = ndtri(np.maximum(np.minimum(below, above), 1e-300))
    return pd.Series(np.where(below < above, size, -size), scored.rows.index[scored.positions], name="resid_quantile")
