"""The record behind every results object, which the functions of the higher layers take."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.core import probabilities
from mtclm_stats.design.matrix import DesignRows
from mtclm_stats.exceptions import CrossingWarning, StorageError, warn
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.estimates import Estimates
from mtclm_stats.fitted.source import Origin, Source
from mtclm_stats.fitted.study import Study
from mtclm_stats.fitted.study_options import training_study

S = TypeVar("S", bound=Origin)


class Predictor(Protocol):
    """Anything that predicts: a single fit, or an average over many."""

    @property
    def description(self) -> Description: ...

    @property
    def source(self) -> Origin | None: ...

    @property
    def slopes(self) -> Floats:
        """Columns by linear predictors, in the original units."""

    def log_probabilities(self, rows: DesignRows) -> Floats:
        """Rows by the observed levels. A level is NaN if a task that sees it lacks something in that row."""

    def log_given_disease(self, rows: DesignRows) -> Floats:
        """Rows by the observed diseased levels."""


def needs_data(source: S | None, what: str, remedy: str = "Fit the model again to use it.") -> S:
    if source is None:
        raise StorageError(f"{what} needs the training data, which a saved model does not hold. {remedy}")
    return source


def study_of(fitted: Predictor) -> Study:
    """The design of the rows that a live fit was made on."""
    assert fitted.source is not None
    return training_study(fitted.description, fitted.source.training, fitted.source.clusters)


def linear_predictors(description: Description, rows: DesignRows, slopes: Floats, center: Floats | float) -> Floats:
    """Rows by linear predictors, offsets included; NaN where the task lacks something."""
    tasks = description.structure.predictor_tasks
    eta = probabilities.linear_predictors(rows.x, center, slopes)
    if rows.offsets is not None:
        eta += rows.offsets[:, tasks]
    return np.where(rows.complete[:, tasks], eta, np.nan)


@dataclass(frozen=True)
class Fitted:
    description: Description
    estimates: Estimates
    source: Source | None

    @property
    def slopes(self) -> Floats:
        return self.estimates.coef @ self.description.structure.loadings.T

    @property
    def params(self) -> Floats:
        return self.description.params(self.estimates.coef, self.estimates.centred_thresholds)

    @property
    def nobs(self) -> float:
        setup, outcome = self.description.setup, self.description.outcome
        if setup.weighted and setup.weight_type == "frequency":
            return sum(outcome.counts) + outcome.n_unstaged
        return setup.n_rows

    @property
    def n_params(self) -> int:
        """The free slopes and the thresholds."""
        return self.estimates.df_model + self.description.structure.n_cuts

    @property
    def aic(self) -> float:
        return -2 * self.estimates.llf + 2 * self.n_params

    @property
    def bic(self) -> float:
        return -2 * self.estimates.llf + float(np.log(self.nobs)) * self.n_params

    @property
    def prsquared(self) -> float:
        return 1 - self.estimates.llf / self.estimates.llnull

    def margins(self, rows: DesignRows) -> Floats:
        """Rows by thresholds: each threshold minus its linear predictor."""
        eta = linear_predictors(self.description, rows, self.slopes, self.description.center)
        return self.estimates.centred_thresholds - eta[:, self.description.structure.cut_predictors]

    def _checked_margins(self, rows: DesignRows) -> Floats:
        margins = self.margins(rows)
        if count := probabilities.crossing(self.description.structure, margins).sum():
            warn(
                f"The cumulative curves cross in {count} of {len(margins)} rows; they were sorted to give valid "
                "probabilities. A stronger penalty or parallel=True avoids this.",
                CrossingWarning,
            )
        return margins

    def log_probabilities(self, rows: DesignRows) -> Floats:
        return probabilities.log_probabilities(self.description.structure, self._checked_margins(rows))

    def log_given_disease(self, rows: DesignRows) -> Floats:
        return probabilities.log_given_disease(self.description.structure, self._checked_margins(rows))


def on_each_data_set(fitted: Predictor) -> list[Predictor]:
    """The fit itself; or of pooled results, their one set of estimates with the rows of each imputation."""
    if isinstance(fitted, Fitted) and fitted.source is not None and fitted.source.members:
        return [replace(fitted, source=member) for member in fitted.source.members]
    return [fitted]
