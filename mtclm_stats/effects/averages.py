"""The mean change in the levels' probabilities, when every row takes a step from a start."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.matrix import CHUNK_CELLS, row_chunks
from mtclm_stats.core.probabilities import crossing, log_probabilities
from mtclm_stats.effects.term_subset import ColumnBlock
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.posterior_fit import PosteriorFit
from mtclm_stats.mixed.averaging import averaged_margins

_MOST_CELLS = 4_000_000  # Draws times rows, beyond which the draws are thinned.
_AVERAGING_COST = 4  # How many times as long a cell takes with random intercepts.
_MOST_RATES = 25_000_000
_STEP = 1e-7  # In a linear predictor.
_LEAST_DRAWS = 1_000


def thinning(posterior: PosteriorFit, n_rows: int) -> int:
    """Of how many draws one is used for a mean over some rows."""
    cells = _MOST_CELLS // (_AVERAGING_COST if posterior.description.setup.random else 1)
    return max(len(posterior.draws) // max(cells // n_rows, _LEAST_DRAWS), 1)


class Start(NamedTuple):
    """Centred values for some columns of every row, such as those of a factor's reference level.

    Most of a factor's columns are then the same in all rows, so only the others are held row by row.
    """

    columns: Ints
    first_row: Floats
    varying: Ints  # Those of the columns that differ between rows.
    deviations: Floats  # Rows by those: the distance from the first row.
    offsets: Floats  # Rows by tasks: what is added to the rows' own.

    @classmethod
    def of(cls, columns: Ints, block: ColumnBlock) -> Start:
        varies = (block.x != block.x[0]).any(axis=0)
        return cls(columns, block.x[0], columns[varies], block.x[:, varies] - block.x[0, varies], block.offsets)


class RowStep(NamedTuple):
    """What is added to some columns of every row, and to the offsets. It has no NaN."""

    columns: Ints
    x: Floats
    offsets: Floats
    shares: Floats  # What each row's change in probability counts for.
    is_nudge: bool = False  # Whether it is a tiny step across the rows' own values, for a slope.


class MeanChange(NamedTuple):
    """The mean change in the levels' probabilities, at a fit's estimates."""

    value: Floats  # For each level.
    gradients: Floats | None = None  # Levels by estimated parameters, if the change has standard errors.
    crossed: bool = False  # Whether some row's cumulative curves are out of order.


class ChangeAtEstimates:
    """Mean changes, with their gradients if the fit has a covariance. `rows` has centred columns and no NaN."""

    def __init__(self, fitted: PointFit, rows: ColumnBlock) -> None:
        self._fitted, self._rows = fitted, rows
        self._structure, self._covariance = fitted.description.structure, fitted.estimates.covariance
        self._threshold_slopes = fitted.slopes[:, self._structure.threshold_predictors]
        self._own_margins = fitted.estimates.centred_thresholds - self._at_thresholds(slice(None), *rows)
        self._columns = fitted.estimated.columns if fitted.has_intervals else np.empty(0, dtype=np.int64)

    def _at_thresholds(self, columns: Ints | slice, x: Floats, offsets: Floats) -> Floats:
        return x @ self._threshold_slopes[columns] + offsets[:, self._structure.threshold_tasks]

    def start_from(self, start: Start) -> None:
        """Put the rows where the steps that follow begin."""
        self._start = start
        replaced = (self._rows.x[:, start.columns] - start.first_row) @ self._threshold_slopes[start.columns]
        self._margins = (
            self._own_margins + replaced - self._at_thresholds(start.varying, start.deviations, start.offsets)
        )
        self._others = np.setdiff1d(self._columns, start.columns)
        self._other_x = self._rows.x[:, self._others]

    def mean_change(self, step: RowStep | None) -> MeanChange:
        structure = self._structure
        if step is None or (
            self._covariance is None and not (step.offsets.any() or self._threshold_slopes[step.columns].any())
        ):
            return MeanChange(np.zeros(structure.n_levels))
        margins = self._margins, self._margins - self._at_thresholds(step.columns, step.x, step.offsets)
        before, after = (np.exp(log_probabilities(structure, self._fitted.averaged(at))) for at in margins)
        value = step.shares @ (after - before)
        crossed = any(crossing(structure, at).any() for at in margins)
        if crossed or self._covariance is None:
            return MeanChange(value, crossed=crossed)
        gradients = np.zeros((structure.n_levels, self._covariance.index.size))
        for rows in row_chunks(len(before), structure.n_levels * structure.n_thresholds):
            by_margin = (
                (probabilities[rows] * step.shares[rows, None])[:, :, None] * self._fitted.log_jacobian(at[rows])
                for probabilities, at in zip((before, after), margins)
            )
            gradients += self._gradients(step, rows, *by_margin)
        return MeanChange(value, gradients)

    def _gradients(self, step: RowStep, rows: slice, before: Floats, after: Floats) -> Floats:
        """Levels by estimated parameters, from some rows' derivatives as `PointFit.log_jacobian` has them."""
        start = self._start
        change, by_dispersion = np.split(after - before, [self._structure.n_thresholds], axis=2)
        after = after[:, :, : self._structure.n_thresholds]
        by_threshold = change.sum(axis=0)
        by_column = np.zeros((len(self._threshold_slopes), *by_threshold.shape))
        by_column[self._others] = np.tensordot(self._other_x[rows], change, (0, 0))
        by_column[start.columns] = np.multiply.outer(start.first_row, by_threshold)
        by_column[start.varying] += np.tensordot(start.deviations[rows], change, (0, 0))
        by_column[step.columns] += np.tensordot(step.x[rows], after, (0, 0))
        estimated = self._fitted.estimated
        gradients = np.zeros((len(by_threshold), estimated.size))
        gradients[:, estimated.slopes] = -np.einsum("elk,ek->le", by_column[estimated.columns], estimated.loadings)
        gradients[:, estimated.thresholds] = by_threshold
        gradients[:, estimated.extra] = by_dispersion.sum(axis=0)
        return gradients


class ChangeByDraw:
    """Mean changes in each draw of a posterior."""

    def __init__(self, posterior: PosteriorFit, rows: ColumnBlock) -> None:
        description = posterior.description
        thresholds = posterior.threshold_draws()
        self._structure = structure = description.structure
        self.thin = thinning(posterior, len(rows.x))
        self._slopes = [posterior.slope_draws(t).tocsr()[:: self.thin] for t in range(structure.width)]
        self.n_draws = len(thresholds[:: self.thin])
        at_center = np.column_stack([slopes @ description.center for slopes in self._slopes])
        self._thresholds = thresholds[:: self.thin] - at_center[:, structure.threshold_predictors]
        self._xt = np.ascontiguousarray(rows.x.T)
        self._offsets = rows.offsets
        self._random = description.setup.random
        self._dispersion = posterior.draws.dispersion[:: self.thin]

    def start_from(self, start: Start) -> None:
        """Put the rows where the steps that follow begin."""
        self._start = start
        self._at_first_row = np.column_stack([slopes[:, start.columns] @ start.first_row for slopes in self._slopes])
        self._varying_slopes = self._slopes_of(start.varying)
        self._other_slopes = [slopes.copy() for slopes in self._slopes]
        for slopes in self._other_slopes:
            slopes.data[np.isin(slopes.indices, start.columns)] = 0.0
            slopes.eliminate_zeros()

    def _slopes_of(self, columns: Ints) -> Floats:
        """Draws by those columns by linear predictors."""
        return np.stack([slopes[:, columns].toarray() for slopes in self._slopes], axis=2)

    def _start_margins(self, draws: Ints) -> Floats:
        """Those draws by rows by thresholds."""
        eta = np.stack([slopes[draws] @ self._xt for slopes in self._other_slopes], axis=2)
        eta += self._start.deviations @ self._varying_slopes[draws] + self._at_first_row[draws, None]
        eta += (self._offsets + self._start.offsets)[..., self._structure.predictor_tasks]
        return self._thresholds[draws, None] - eta[:, :, self._structure.threshold_predictors]

    def _probabilities(self, draws: Ints, margins: Floats) -> Floats:
        averaged = averaged_margins(self._structure, self._random, margins, self._dispersion, draws)
        return np.exp(log_probabilities(self._structure, averaged))

    def _in_chunks(self, draws: Ints) -> list[Ints]:
        most = max(CHUNK_CELLS // (self._xt.shape[1] * self._structure.n_levels), 1)
        return [draws[first : first + most] for first in range(0, draws.size, most)]

    @cached_property
    def _rates(self) -> Floats | None:
        """Draws by linear predictors and rows by levels: the probabilities' derivatives, which all slopes share.

        They are kept where random intercepts make them dear, if they fit.
        """
        structure = self._structure
        shape = self.n_draws, len(self._slopes), self._xt.shape[1], structure.n_levels
        if self._random is None or math.prod(shape) > _MOST_RATES:
            return None
        rates = np.empty(shape)
        for draws in self._in_chunks(np.arange(self.n_draws)):
            eta = np.stack([slopes[draws] @ self._xt for slopes in self._slopes], axis=2)
            eta += self._offsets[..., structure.predictor_tasks]
            margins = self._thresholds[draws, None] - eta[:, :, structure.threshold_predictors]
            here = self._probabilities(draws, margins)
            for q in range(len(self._slopes)):
                moved = margins - _STEP * (structure.threshold_predictors == q)
                rates[draws, q] = (self._probabilities(draws, moved) - here) / _STEP
        return rates.reshape(self.n_draws, -1, structure.n_levels)

    def mean_change(self, step: RowStep | None) -> Floats:
        """Draws by levels."""
        structure = self._structure
        changes = np.zeros((self.n_draws, self._structure.n_levels))
        if step is None:
            return changes
        slopes = self._slopes_of(step.columns)
        for draws in self._in_chunks(np.flatnonzero(slopes.any(axis=(1, 2)) | step.offsets.any())):
            moves = step.x @ slopes[draws] + step.offsets[..., structure.predictor_tasks]
            if step.is_nudge and self._rates is not None:
                weighted = (moves * step.shares[:, None]).mT.reshape(draws.size, 1, -1)
                changes[draws] = (weighted @ self._rates[draws])[:, 0]
            else:
                before = self._start_margins(draws)
                after = before - moves[:, :, structure.threshold_predictors]
                changes[draws] = step.shares @ (self._probabilities(draws, after) - self._probabilities(draws, before))
        return changes
