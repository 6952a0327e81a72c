"""What the training rows leave undetermined. A saved file holds this in place of the rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mtclm_stats._typing import Floats, Ints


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

    def is_valid(self, n_columns: int, n_predictors: int) -> bool:
        columns, weights = self.columns, self.weights
        shaped = columns.ndim == 1 and 0 < columns.size <= n_columns and weights.shape == columns.shape
        inside = 0 <= self.predictor < n_predictors and ((columns >= 0) & (columns < n_columns)).all()
        return bool(shaped and inside and np.isfinite(weights).all())
