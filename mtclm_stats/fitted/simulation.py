"""Outcomes drawn from a fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Ints
from mtclm_stats.core.intercepts import cholesky_factor
from mtclm_stats.core.probabilities import log_probabilities
from mtclm_stats.data.frames import aligned
from mtclm_stats.design.grouping import cluster_codes
from mtclm_stats.exceptions import DataError
from mtclm_stats.fitted.fitted import Fitted, needs_data
from mtclm_stats.fitted.prediction import rows_to_predict


def _clusters(fitted: Fitted, new: Any, groups: Any) -> Ints:
    if new is None and groups is None:
        return needs_data(fitted.source, "simulate").training.clusters
    if new is None:
        raise ValueError("groups= has labels for new rows; pass those rows too, or leave it out.")
    frame, _, by_label = fitted.reader.table(new)
    random = fitted.description.setup.random
    assert random is not None
    if groups is None and (groups := random.grouping) not in frame.columns:
        raise DataError(f"simulate needs each row's {random.grouping}. Add that column, or give its labels as groups=.")
    return cluster_codes(aligned(groups, frame, "groups", by_label))[0]


def simulate(fitted: Fitted, new: Any, groups: Any, rng: np.random.Generator) -> pd.Series:
    description = fitted.description
    structure, random, outcome = description.structure, description.setup.random, description.outcome
    rows, index = rows_to_predict(fitted, new)
    samples = list(fitted.margin_samples(rows))
    margins, dispersion = samples[rng.integers(len(samples))]
    if random is not None:
        clusters = _clusters(fitted, new, groups)
        intercepts = rng.normal(size=(clusters.max(initial=0) + 1, len(random.tasks))) @ cholesky_factor(dispersion).T
        margins = margins - intercepts[clusters] @ np.equal.outer(random.tasks, structure.threshold_tasks)
    elif groups is not None:
        raise ValueError("groups= names the clusters of a random intercept, and this model has none. Leave it out.")
    # Levels whose probability is unknown in a row come last, and leave it without an outcome.
    up_to = np.nancumsum(np.exp(log_probabilities(structure, margins)), axis=1)
    drawn = (up_to <= rng.random((len(rows), 1))).sum(axis=1)
    known = np.flatnonzero(drawn < structure.n_levels)
    names = pd.Index(outcome.labels)
    if not pd.api.types.is_numeric_dtype(names):  # A new fit needs their order.
        names = pd.CategoricalIndex(names, names, ordered=True)
    labels = pd.Series(names[outcome.observed[drawn[known]]], known, name=outcome.name)
    return labels.reindex(np.arange(len(rows))).set_axis(index)
