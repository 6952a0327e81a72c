"""What a cluster's training rows tell of its intercepts: their means, and predictions for its other rows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.matrix import row_chunks
from mtclm_stats.core.probabilities import log_probabilities
from mtclm_stats.data.frames import aligned
from mtclm_stats.data.labels import factorize, match
from mtclm_stats.design.design import DesignRows
from mtclm_stats.design.training import Training
from mtclm_stats.exceptions import DataError, DataWarning, require_option, warn
from mtclm_stats.fitted import prediction
from mtclm_stats.fitted.fitted import Fitted, needs_data
from mtclm_stats.fitted.study_options import require_random_intercepts
from mtclm_stats.mixed.intercepts import cholesky_factor
from mtclm_stats.mixed.likelihood import MarginalLikelihood

_N_QUAD = 21  # Means and probabilities then err by under 1e-3 or so, where the standard deviation is 4.
_NO_CLUSTERS = "A file holds no cluster's label or effect; fit the model again."


def _posteriors(fitted: Fitted, what: str) -> Iterator[Iterator[tuple[Ints, Floats, Floats]]]:
    """For each of `Fitted.margin_samples`, blocks of clusters with their nodes' weights and intercepts.

    Those are clusters by nodes, and clusters by nodes by the tasks that have one.
    """
    random = require_random_intercepts(fitted.description, what)
    source = needs_data(fitted.source, what, _NO_CLUSTERS)
    order = source.problem.rows
    likelihood = MarginalLikelihood(source.problem, random, source.training.clusters[order])

    def blocks(margins: Floats, factor: Floats) -> Iterator[tuple[Ints, Floats, Floats]]:
        for integral in likelihood.integrals(margins[order], factor, _N_QUAD, every_axis=True):
            weights = integral.weights.reshape(len(integral.weights), -1)
            z = np.stack(np.broadcast_arrays(*integral.z), axis=-1).reshape(*weights.shape, -1)
            yield integral.block.clusters, weights, z @ factor.T

    for margins, dispersion in fitted.margin_samples(source.training.design_rows):
        yield blocks(margins, cholesky_factor(dispersion))


def _moments(fitted: Fitted, what: str) -> pd.DataFrame:
    """Labelled clusters by the means of the intercepts, and then those of their squares."""
    clusters, moments = [], []
    for sample in _posteriors(fitted, what):
        for block, weights, intercepts in sample:
            clusters.append(block)
            moments.append(np.einsum("cq,cqt->ct", weights, np.dstack([intercepts, intercepts**2])))
    means = pd.DataFrame(np.vstack(moments)).groupby(np.concatenate(clusters)).mean()
    labels = needs_data(fitted.source, what).training.cluster_labels
    return means.iloc[: len(labels)].set_axis(pd.Index(labels, tupleize_cols=False))


def cluster_effects(fitted: Fitted, what: str = "random_effects") -> tuple[pd.DataFrame, pd.DataFrame]:
    """Clusters by tasks: the conditional means and standard deviations, over all imputations."""
    name = require_random_intercepts(fitted.description, what).grouping
    moments = pd.concat([_moments(member, what) for member in fitted.members]).groupby(level=0, sort=False).mean()
    means, squares = np.split(moments.to_numpy(), 2, axis=1)
    axes = moments.index.rename(name), fitted.description.random_names
    return pd.DataFrame(means, *axes), pd.DataFrame(np.sqrt((squares - means**2).clip(min=0.0)), *axes)


def _clusters_of(fitted: Fitted, training: Training, new: Any, given: Any) -> Ints:
    """Each row's number among the training clusters; −1 if it is in none of them."""
    assert training.grouping is not None
    if new is None:
        if given is not True:
            raise ValueError("conditional= has labels for new rows; pass those rows too, or use conditional=True.")
        return training.clusters
    frame, _, by_label = fitted.reader.table(new)
    if given is True and (given := training.grouping.column) not in frame.columns:
        remedy = "Give their labels" if given is None else "Add that column to the rows, or give their labels"
        raise DataError(f"conditional=True needs each row's {training.grouping.name}. {remedy} as conditional=.")
    codes, labels = factorize(aligned(given, frame, "conditional", by_label))
    known = training.cluster_labels
    places = match(labels, known, ignore_case=False)
    # The number 7 is the text "7", but "1.10" and "1.1" are two patients.
    differs = [
        isinstance(label, str) and isinstance(known[k], str) and label != known[k] for label, k in zip(labels, places)
    ]
    clusters = np.append(np.where(differs, -1, places), -1)[codes].astype(np.int64)
    if unknown := np.count_nonzero(clusters < 0):
        warn(
            f"{unknown} of {clusters.size} rows have no {training.grouping.name} that the fit knows, so their "
            "predictions are averaged over the random intercepts.",
            DataWarning,
        )
    return clusters


def _conditional_logs(fitted: Fitted, rows: DesignRows, clusters: Ints) -> Floats:
    """Rows by observed levels: the log of the mean probability over each cluster's posterior."""
    structure = fitted.description.structure
    tasks = require_random_intercepts(fitted.description, "conditional=True").tasks
    spread = np.equal.outer(tasks, structure.threshold_tasks)
    total = np.zeros((len(rows), structure.n_levels))
    count = 0
    for sample, (margins, _) in zip(_posteriors(fitted, "conditional=True"), fitted.margin_samples(rows)):
        count += 1
        for block, weights, intercepts in sample:
            inside = np.flatnonzero(np.isin(clusters, block))
            for part in row_chunks(inside.size, weights.shape[1] * structure.n_levels):
                at = inside[part]
                own = np.searchsorted(block, clusters[at])
                by_node = np.exp(log_probabilities(structure, margins[at, None] - intercepts[own] @ spread))
                total[at] += np.einsum("rq,rql->rl", weights[own], by_node)
    with np.errstate(divide="ignore"):
        logs = np.log(total / count)
    logs[clusters < 0] = fitted.log_probabilities(rows.take(clusters < 0))
    return logs


def _predict(fitted: Fitted, new: Any, which: str, given: Any) -> pd.DataFrame | pd.Series:
    training = needs_data(fitted.source, "conditional=True", _NO_CLUSTERS).training
    rows, index = prediction.rows_to_predict(fitted, new, which)
    clusters = _clusters_of(fitted, training, new, given)
    if which not in ("linpred", "branch"):
        logs = prediction.on_labels(fitted, _conditional_logs(fitted, rows, clusters))
        return prediction.from_label_logs(fitted.description, logs, index, which)
    values = prediction.predicted(fitted, rows, index, which)
    means = cluster_effects(fitted)[0].reset_index(drop=True)
    values[means.columns] += means.reindex(clusters, fill_value=0.0).to_numpy()
    return values


def predict_within_clusters(fitted: Fitted, new: Any, which: str, given: Any) -> pd.DataFrame | pd.Series:
    """Like `predict`, given each row's cluster. `given` is True for the model's own column, or the rows' labels."""
    require_option("which", which, prediction.KINDS)
    require_random_intercepts(fitted.description, "conditional=True")
    if which == "class":
        return prediction.likeliest_label(predict_within_clusters(fitted, new, "prob", given))
    each = [_predict(member, new, which, given) for member in fitted.members]
    if new is not None:
        return sum(each[1:], each[0]) / len(each)
    return prediction.mean_over_imputations(
        [needs_data(member.source, "predict").training for member in fitted.members], each
    )
