"""Level probabilities averaged over rows, after a change in some design columns and before it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.probabilities import crossing, log_jacobian, log_probabilities
from mtclm_stats.effects.columns import Block
from mtclm_stats.effects.uncertainty import degrees_of_freedom
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.inference.distribution import delta_errors, design_df

_MOST_CELLS = 4_000_000  # Draws times rows, beyond which the draws are thinned.
_LEAST_DRAWS = 1_000
_CHUNK_CELLS = 50_000


class Move(NamedTuple):
    """A change of every row. The blocks hold what is added to the rows as they are, and have no NaN."""

    columns: Ints
    before: Block
    after: Block
    shares: Floats  # What each row's change in probability counts for.

    @property
    def in_offset(self) -> bool:
        return bool((self.before.offsets != self.after.offsets).any())


class MeanChange(NamedTuple):
    """For each level."""

    value: Floats
    se: Floats
    df: Floats
    crossed: bool = False  # Whether some row's cumulative curves are out of order.


class OneFit:
    """Mean changes, with their standard errors by the delta method. `rows` has centred columns and no NaN."""

    def __init__(self, fitted: Fitted, rows: Block, pooled: Fitted | None = None) -> None:
        self._pooled = pooled  # The results that this fit is one imputation of.
        self._structure, self._slopes = fitted.description.structure, fitted.slopes
        self._margins = fitted.estimates.centred_thresholds - self._at_cuts(rows, slice(None))
        self._covariance = fitted.estimates.covariance
        self._fitted, zeros = fitted, np.zeros(self._structure.n_levels)
        self._nothing = MeanChange(zeros, zeros + np.nan, zeros + np.inf)
        if self._covariance is not None:
            columns, self._slots = np.divmod(self._covariance.index[: -self._structure.n_cuts], self._structure.width)
            self._used, self._positions = np.unique(columns, return_inverse=True)
            self._x = rows.x[:, self._used]

    def _at_cuts(self, block: Block, columns: Ints | slice) -> Floats:
        structure = self._structure
        return (block.x @ self._slopes[columns])[:, structure.cut_predictors] + block.offsets[:, structure.cut_tasks]

    def mean_change(self, move: Move | None) -> MeanChange:
        if move is None:
            return self._nothing
        structure = self._structure
        if self._covariance is None and not (move.in_offset or self._slopes[move.columns].any()):
            return self._nothing
        margins = [self._margins - self._at_cuts(block, move.columns) for block in (move.before, move.after)]
        before, after = (np.exp(log_probabilities(structure, own)) for own in margins)
        crossed = any(crossing(structure, own).any() for own in margins)
        change = self._nothing._replace(value=move.shares @ (after - before), crossed=crossed)
        if crossed or self._covariance is None:
            return change
        by_margin = [
            (probabilities * move.shares[:, None])[:, :, None] * log_jacobian(structure, own)
            for probabilities, own in zip((before, after), margins)
        ]
        gradients = self._gradient(move, *by_margin)
        df = degrees_of_freedom(self._fitted, gradients) if self._pooled is None else design_df(self._pooled, gradients)
        return change._replace(se=delta_errors(self._fitted, gradients), df=df)

    def _gradient(self, move: Move, before: Floats, after: Floats) -> Floats:
        """Levels by estimated parameters, from the derivatives in the margins: rows by levels by thresholds."""
        by_column = np.tensordot(self._x, after - before, (0, 0))
        moved = np.isin(move.columns, self._used)
        own = np.tensordot(move.after.x, after, (0, 0)) - np.tensordot(move.before.x, before, (0, 0))
        by_column[np.searchsorted(self._used, move.columns[moved])] += own[moved]
        by_slot = -by_column @ self._structure.cut_loadings.T
        return np.hstack([by_slot[self._positions, :, self._slots].T, (after - before).sum(axis=0)])


class EachDraw:
    """Mean changes in each draw of a posterior, whose tasks have one slope vector each."""

    def __init__(self, posterior: Any, rows: Block) -> None:
        description, thresholds = posterior.description, posterior.threshold_draws()
        self._structure = structure = description.structure
        self.thin = max(len(thresholds) // max(_MOST_CELLS // len(rows.x), _LEAST_DRAWS), 1)
        self._slopes = [posterior.slope_draws(t)[:: self.thin] for t in range(len(structure.tasks))]
        self.n_draws = len(thresholds[:: self.thin])
        self._margins = np.empty((self.n_draws, len(rows.x), structure.n_cuts))
        for k, task in enumerate(structure.cut_tasks):
            centred = thresholds[:: self.thin, k] - self._slopes[task] @ description.center
            self._margins[:, :, k] = centred[:, None] - self._slopes[task] @ rows.x.T - rows.offsets[:, task]

    def mean_change(self, move: Move | None) -> Floats:
        """Draws by levels."""
        structure, changes = self._structure, np.zeros((self.n_draws, self._structure.n_levels))
        if move is None:
            return changes
        slopes = np.stack([own[:, move.columns].toarray() for own in self._slopes], axis=2)[:, :, structure.cut_tasks]
        acting = np.flatnonzero(slopes.any(axis=(1, 2)) | move.in_offset)
        step = max(_CHUNK_CELLS // len(move.shares), 1)
        for draws in np.split(acting, np.arange(step, acting.size, step)):
            before, after = (
                self._margins[draws] - block.x @ slopes[draws] - block.offsets[:, structure.cut_tasks]
                for block in (move.before, move.after)
            )
            changes[draws] = move.shares @ (
                np.exp(log_probabilities(structure, after)) - np.exp(log_probabilities(structure, before))
            )
        return changes
