"""Predicted probabilities as a quantity with uncertainty."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.core.matrix import row_chunks
from mtclm_stats.core.probabilities import crossing, log_given_disease, log_probabilities
from mtclm_stats.design.design import DesignRows
from mtclm_stats.exceptions import InferenceError, require_option
from mtclm_stats.fitted.cluster_effects import GivenVisits
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.earlier_visits import rows_with_history
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.posterior_fit import PosteriorFit
from mtclm_stats.fitted.prediction import filled, predicted, rows_to_predict
from mtclm_stats.fitted.uncertainty import Estimate, Linearised, Quantity

_STEP = 1e-4  # In standard errors.
_INTERVAL_DRAWS = 400  # Given a history, each draw costs an integration.


def _in_margins(fitted: PointFit, rows: DesignRows, values: Floats, which: str) -> Floats:
    """Rows by the columns of `values` by the derivatives of each, as in `PointFit.log_jacobian`."""
    description = fitted.description
    structure, observed, n_healthy = description.structure, description.outcome.observed, description.n_healthy
    # What a row lacks does not enter the probabilities that it has, so any margins in order will do there.
    margins = fitted.margins(rows)
    margins = np.where(np.isnan(margins), np.arange(structure.n_thresholds), margins)
    if crossing(structure, margins).any():
        raise InferenceError("The cumulative curves cross at these rows, so the delta method does not apply.")
    logs = fitted.log_jacobian(margins)
    slopes = np.zeros((len(margins), len(description.outcome.labels), logs.shape[2]))
    if which == "severity":
        diseased = observed >= n_healthy
        shares = values[:, observed[diseased] - n_healthy, None]
        logs = logs[:, diseased]
        slopes[:, observed[diseased]] = shares * (logs - (shares * logs).sum(axis=1, keepdims=True))
        return slopes[:, n_healthy:]
    slopes[:, observed] = np.exp(log_probabilities(structure, fitted.averaged(margins)))[:, :, None] * logs
    if which == "disease":
        return -slopes[:, :n_healthy].sum(axis=1, keepdims=True)
    if which == "branch":
        return np.stack([slopes[:, levels].sum(axis=1) for levels in description.branches.values()], axis=1)
    if which == "cumprob":
        slopes = np.cumsum(slopes, axis=1)
        slopes[:, observed[-1] :] = 0.0
    return slopes


def probability_draws(description: Description, margins: Floats, which: str) -> Floats:
    """Draws by rows by the columns that `predict` gives."""
    structure, observed, n_healthy = description.structure, description.outcome.observed, description.n_healthy
    if which == "severity" and observed[0] < n_healthy:
        logs = log_given_disease(structure, margins)
    else:
        logs = log_probabilities(structure, margins)
    return _as_kind(description, np.exp(logs), which)


def _as_kind(description: Description, by_level: Floats, which: str) -> Floats:
    """From draws by rows by the observed levels; for "severity", by the diseased ones, given disease."""
    observed, n_healthy = description.outcome.observed, description.n_healthy
    values = np.zeros((*by_level.shape[:2], len(description.outcome.labels)))
    values[:, :, observed[-by_level.shape[2] :]] = by_level
    if which == "severity":
        return values[:, :, n_healthy:]
    if which == "branch":
        return np.stack([values[:, :, levels].sum(axis=2) for levels in description.branches.values()], axis=2)
    if which == "cumprob":
        return np.cumsum(values, axis=2).clip(max=1.0)
    if which == "disease":
        with np.errstate(divide="ignore"):
            return -np.expm1(np.log(values[:, :, :n_healthy].sum(axis=2, keepdims=True).clip(max=1.0)))
    return values


@dataclass
class Probabilities:
    """The `Quantity` of some predictions, row by row."""

    rows: DesignRows
    values: Floats  # Rows by the columns that `predict` gives.
    which: str
    keeps_draws: bool = False

    def linearised(self, fit: PointFit) -> Iterator[Linearised]:
        structure, estimated = fit.description.structure, fit.estimated
        positions = np.arange(len(self.rows))
        n_values = self.values.shape[1]
        for part in row_chunks(positions.size, structure.n_levels * max(structure.n_thresholds, estimated.size)):
            rows = self.rows.take(positions[part])
            by_margin = _in_margins(fit, rows, self.values[part], self.which).reshape(len(rows) * n_values, -1)
            x = np.nan_to_num(rows.x.columns(estimated.columns) - fit.description.center[estimated.columns])
            yield Linearised(self.values[part].ravel(), estimated.gradients(x.repeat(n_values, axis=0), by_margin))

    def draws(self, posterior: PosteriorFit) -> Iterator[Floats]:
        for margins in posterior.margin_draws(self.rows):
            yield probability_draws(posterior.description, margins, self.which).reshape(len(margins), -1)


@dataclass
class _ProbabilitiesGivenVisits:
    """Like `Probabilities`. The parameters also change what the visits tell, so the gradients are differences."""

    given: GivenVisits
    rows: DesignRows
    values: Floats
    which: str
    keeps_draws: bool = True

    def _samples(self, fitted: Fitted) -> Floats:
        """Draws by functions. A point fit has one draw."""
        by_level = np.array(list(replace(self.given, fitted=fitted).probability_samples(self.rows, _INTERVAL_DRAWS)))
        if self.which == "severity":
            by_level = by_level[:, :, fitted.description.structure.n_healthy :]
            by_level /= by_level.sum(axis=2, keepdims=True)
        return _as_kind(fitted.description, by_level, self.which).reshape(len(by_level), -1)

    def _moved(self, fit: PointFit, entry: int, step: float) -> Floats:
        estimates, layout = fit.estimates, fit.description.layout
        params = layout.pack(estimates.coef, estimates.centred_thresholds, estimates.dispersion)
        params[entry] += step
        coef, thresholds = layout.unpack(params)
        moved = replace(estimates, coef=coef, centred_thresholds=thresholds, dispersion=params[layout.extra])
        return self._samples(PointFit(fit.description, moved, None))[0]

    def linearised(self, fit: PointFit) -> Iterator[Linearised]:
        covariance = fit.require_covariance()
        gradients = np.zeros((self.values.size, covariance.index.size))
        for k, (entry, step) in enumerate(zip(covariance.index, _STEP * np.sqrt(covariance.matrix.diagonal()))):
            if step:
                gradients[:, k] = (self._moved(fit, entry, step) - self._moved(fit, entry, -step)) / (2 * step)
        yield Linearised(self.values.ravel(), np.nan_to_num(gradients))

    def draws(self, posterior: PosteriorFit) -> Iterator[Floats]:
        yield self._samples(posterior)


def estimate_predictions(
    fitted: Fitted, new: Any, which: str, history: Any = None
) -> tuple[pd.DataFrame | pd.Series, Estimate]:
    """What `predict` gives, and the same values row by row with their uncertainty."""
    fitted.require_intervals("get_prediction")
    require_option("which", which, ("prob", "cumprob", "severity", "disease", "branch"))
    quantity: Callable[[DesignRows, Floats, str], Quantity]
    if history is None:
        rows, index = rows_to_predict(fitted, new, which)
        predictions, quantity = predicted(fitted, rows, index, which), Probabilities
    else:
        given, rows, index = rows_with_history(fitted, new, history, which)
        predictions, quantity = given.predict(rows, index, which), partial(_ProbabilitiesGivenVisits, given)
    values = pd.DataFrame(predictions).to_numpy()
    estimate = fitted.estimate(quantity(filled(rows) if which == "branch" else rows, values, which))
    return predictions, replace(
        estimate, value=values.ravel(), se=np.where(np.isnan(values.ravel()), np.nan, estimate.se)
    )
