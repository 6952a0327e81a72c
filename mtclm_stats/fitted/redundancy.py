"""Constant and collinear columns in a task's rows. A saved file holds these in place of the rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.design.training import Training
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.source import PointSource, Source

_ROUNDING = 1e-6


@dataclass(frozen=True)
class Redundancy:
    """A combination of design columns that is constant in the rows of a linear predictor.

    Adding it to the slopes changes no fitted value, so an effect that it would change cannot be estimated.
    """

    predictor: int
    columns: Ints  # The first is the one whose coefficient is held at 0.
    weights: Floats

    def on(self, columns: Ints) -> Floats:
        """Its weights on these columns."""
        return (columns[:, None] == self.columns) @ self.weights


def _predictor_rows(description: Description, training: Training, predictor: int) -> Ints:
    structure, observed = description.structure, description.outcome.observed
    low, high = structure.predictor_levels[predictor]
    level = np.minimum(np.searchsorted(observed, training.levels), observed.size - 1)
    return np.flatnonzero(training.seen[:, structure.predictor_tasks[predictor]] & (level >= low) & (level < high))


def constant_redundancies(description: Description, source: Source, held: Bools) -> list[Redundancy]:
    """The columns that are `held` at 0 in a linear predictor, and are constant in its rows."""
    training = source.training
    if training.x.is_large:  # That spares a pass.
        held = held & (source.problem.scaled.constant & description.exists).any(axis=1, keepdims=True)
    found = []
    for q in np.unique(description.structure.threshold_predictors).tolist():
        if (columns := np.flatnonzero(held[:, q])).size:
            low, high = training.x.extremes(columns, _predictor_rows(description, training, q))
            constant = high - low <= 1e-15 * np.maximum(high, -low)
            found += [Redundancy(q, np.array([j]), np.ones(1)) for j in columns[constant]]
    return found


def collinear_redundancies(
    description: Description, source: PointSource, free: Bools, held: Bools, constant: list[Redundancy]
) -> list[Redundancy]:
    """Each column that the solver held at zero for collinearity, as a combination of the `free` ones."""
    aliased = np.zeros(description.exists.shape)
    aliased[description.layout.locate(np.array(source.fit.solution.aliased, dtype=np.int64))] = 1.0
    held = held & (aliased @ description.structure.loadings.T > 0)
    for known in constant:
        held[known.columns, known.predictor] = False
    unpenalised = source.problem.sample.factors == 0
    found = []
    for q, j in np.argwhere(held.T).tolist():
        # A penalty settles how penalised columns share an effect.
        basis = free[:, q] & unpenalised if source.fit.penalised and unpenalised[j] else free[:, q]
        columns = np.append(j, np.flatnonzero(basis))
        x = source.training.x.columns(columns, _predictor_rows(description, source.training, q))
        scale = description.scale[columns]
        x = (x - x.mean(axis=0)) / scale
        weights = np.append(1.0, -np.linalg.lstsq(x[:, 1:], x[:, 0])[0])
        kept = np.abs(weights) > _ROUNDING
        found.append(Redundancy(q, columns[kept], (weights / scale)[kept]))
    return found
