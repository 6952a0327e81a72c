"""What a cluster's rows tell of its intercepts: their means, and predictions for its other rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.intercepts import cholesky_factor
from mtclm_stats.core.matrix import row_chunks
from mtclm_stats.core.probabilities import log_probabilities
from mtclm_stats.data.frames import aligned
from mtclm_stats.data.labels import Label, factorize, match
from mtclm_stats.design.design import DesignRows
from mtclm_stats.exceptions import DataError, DataWarning, require_option, warn
from mtclm_stats.fitted import prediction
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.fitted import N_SAMPLES, Fitted, needs_data
from mtclm_stats.fitted.study_options import require_random_intercepts
from mtclm_stats.mixed.averaging import averaged_margins
from mtclm_stats.mixed.quadrature import ClusteredRows, Quadrature, standard_nodes

_N_QUAD = 21  # Means and probabilities then err by under 1e-3 or so, where the standard deviation is 4.
_NO_CLUSTERS = "A file holds no cluster's label or effect. Fit the model again, or predict with history=."


class Visits:
    """Rows with outcomes, in clusters. `labels` names those; any that have none come last."""

    def __init__(
        self, description: Description, rows: DesignRows, outcomes: ClusteredRows, labels: list[Label]
    ) -> None:
        self.rows, self.labels = rows, labels
        self._tasks = require_random_intercepts(description, "Predicting within clusters").tasks
        self._quadrature = Quadrature(description.structure, self._tasks, outcomes)

    def posteriors(self, margins: Floats, dispersion: Floats) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Blocks of clusters, with their nodes' weights as clusters by nodes, and intercepts as those by tasks."""
        factor = cholesky_factor(dispersion)
        self._quadrature.adapt(margins, factor)
        for integral in self._quadrature.integrals(margins, factor, _N_QUAD, every_axis=True):
            intercepts = factor @ integral.placement[:, 1:] @ standard_nodes(_N_QUAD, len(factor))
            yield integral.block.clusters, integral.weights, intercepts.mT

    def moments(self, fitted: Fitted) -> Floats:
        """Labelled clusters by the means of the intercepts, and then those of their squares."""
        clusters, moments = [], []
        for sample in fitted.margin_samples(self.rows):
            for block, weights, intercepts in self.posteriors(*sample):
                clusters.append(block)
                moments.append(np.einsum("cq,cqt->ct", weights, np.dstack([intercepts, intercepts**2])))
        return pd.DataFrame(np.vstack(moments)).groupby(np.concatenate(clusters)).mean().to_numpy()[: len(self.labels)]

    def clusters_of(self, given: pd.Series) -> Ints:
        """The number of the cluster that has each label; −1 if none has."""
        codes, labels = factorize(given)
        places = match(labels, self.labels, ignore_case=False)
        # The number 7 is the text "7", but "1.10" and "1.1" are two patients.
        differs = [
            k >= 0 and isinstance(label, str) and isinstance(self.labels[k], str) and label != self.labels[k]
            for label, k in zip(labels, places)
        ]
        return np.append(np.where(differs, -1, places), -1)[codes].astype(np.int64)


def training_visits(fitted: Fitted, what: str) -> Visits:
    require_random_intercepts(fitted.description, what)
    source = needs_data(fitted.source, what, _NO_CLUSTERS)
    training = source.training
    outcomes = ClusteredRows(source.problem.sample.codes, training.weights, training.clusters)
    return Visits(fitted.description, training.design_rows, outcomes, training.cluster_labels)


def cluster_effects(fitted: Fitted, what: str = "random_effects") -> tuple[pd.DataFrame, pd.DataFrame]:
    """Clusters by tasks: the conditional means and standard deviations, over all imputations."""
    name = require_random_intercepts(fitted.description, what).grouping
    each = []
    for member in fitted.members:
        visits = training_visits(member, what)
        each.append(pd.DataFrame(visits.moments(member), pd.Index(visits.labels, tupleize_cols=False)))
    moments = pd.concat(each).groupby(level=0, sort=False).mean()
    means, squares = np.split(moments.to_numpy(), 2, axis=1)
    axes = moments.index.rename(name), fitted.description.random_names
    return pd.DataFrame(means, *axes), pd.DataFrame(np.sqrt((squares - means**2).clip(min=0.0)), *axes)


@dataclass(frozen=True)
class GivenVisits:
    """The `Predictor` of some rows, given the other rows of their clusters."""

    fitted: Fitted
    visits: Visits
    clusters: Ints  # Of the rows to predict, among those of `visits`; −1 for a row that gets the average.

    @property
    def description(self) -> Description:
        return self.fitted.description

    def probability_samples(self, rows: DesignRows, count: int = N_SAMPLES) -> Iterator[Floats]:
        """Rows by observed levels, for each of `Fitted.margin_samples`."""
        structure = self.description.structure
        random = require_random_intercepts(self.description, "Predicting within clusters")
        spread = np.equal.outer(random.tasks, structure.threshold_tasks)
        unknown = self.clusters < 0
        samples = zip(self.fitted.margin_samples(rows, count), self.fitted.margin_samples(self.visits.rows, count))
        for (margins, dispersion), of_visits in samples:
            values = np.empty((len(rows), structure.n_levels))
            averaged = averaged_margins(structure, random, margins[unknown], dispersion)
            values[unknown] = np.exp(log_probabilities(structure, averaged))
            for block, weights, intercepts in self.visits.posteriors(*of_visits):
                inside = np.flatnonzero(np.isin(self.clusters, block))
                for part in row_chunks(inside.size, weights.shape[1] * structure.n_levels):
                    at = inside[part]
                    own = np.searchsorted(block, self.clusters[at])
                    by_node = np.exp(log_probabilities(structure, margins[at, None] - intercepts[own] @ spread))
                    values[at] = np.einsum("rq,rql->rl", weights[own], by_node)
            yield values

    def log_probabilities(self, rows: DesignRows) -> Floats:
        total, count = np.zeros((len(rows), self.description.structure.n_levels)), 0
        for values in self.probability_samples(rows):
            total += values
            count += 1
        with np.errstate(divide="ignore"):
            logs = np.log(total / count)
        logs[self.clusters < 0] = self.fitted.log_probabilities(rows.take(self.clusters < 0))  # From all draws.
        return logs

    def log_given_disease(self, rows: DesignRows) -> Floats:
        diseased = self.log_probabilities(rows)[:, self.description.structure.n_healthy :]
        with np.errstate(invalid="ignore"):
            return diseased - np.logaddexp.reduce(diseased, axis=1, keepdims=True)

    def predict(self, rows: DesignRows, index: pd.Index, which: str) -> pd.DataFrame | pd.Series:
        require_option("which", which, prediction.KINDS)
        if which != "linpred":
            return prediction.probabilities_as(self, rows, index, which)
        values = prediction.predicted(self.fitted, rows, index, which)
        names = self.description.random_names
        means = self.visits.moments(self.fitted)[:, : names.size]
        values[names] += pd.DataFrame(means).reindex(self.clusters, fill_value=0.0).to_numpy()
        return values


def _given_training(fitted: Fitted, new: Any, given: Any) -> GivenVisits:
    visits = training_visits(fitted, "conditional=True")
    training = needs_data(fitted.source, "conditional=True").training
    assert training.grouping is not None
    if new is None:
        if given is not True:
            raise ValueError("conditional= has labels for new rows; pass those rows too, or use conditional=True.")
        return GivenVisits(fitted, visits, training.clusters)
    frame, _, by_label = fitted.reader.table(new)
    if given is True and (given := training.grouping.column) not in frame.columns:
        remedy = "Give their labels" if given is None else "Add that column to the rows, or give their labels"
        raise DataError(f"conditional=True needs each row's {training.grouping.name}. {remedy} as conditional=.")
    clusters = visits.clusters_of(aligned(given, frame, "conditional", by_label))
    if unknown := np.count_nonzero(clusters < 0):
        warn(
            f"{unknown} of {clusters.size} rows have no {training.grouping.name} that the fit knows, so their "
            "predictions are averaged over the random intercepts.",
            DataWarning,
        )
    return GivenVisits(fitted, visits, clusters)


def predict_within_clusters(fitted: Fitted, new: Any, which: str, given: Any) -> pd.DataFrame | pd.Series:
    """Like `predict`, given each row's cluster. `given` is True for the model's own column, or the rows' labels."""
    if which == "class":
        return prediction.likeliest_label(predict_within_clusters(fitted, new, "prob", given))
    each = [
        _given_training(member, new, given).predict(*prediction.rows_to_predict(member, new, which), which)
        for member in fitted.members
    ]
    if new is not None:
        return sum(each[1:], each[0]) / len(each)
    return prediction.mean_over_imputations(
        [needs_data(member.source, "predict").training for member in fitted.members], each
    )
