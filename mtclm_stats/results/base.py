"""The estimates and statistics that every part of the results builds on."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats
from mtclm_stats.core.penalty import Penalty
from mtclm_stats.core.problem import Problem
from mtclm_stats.design.build import Training
from mtclm_stats.exceptions import StorageError, require_number, require_option
from mtclm_stats.results.covariance import CovarianceRequest
from mtclm_stats.results.records import Description, Estimates
from mtclm_stats.tuning.fitting import Fit, Procedure

if TYPE_CHECKING:
    from mtclm_stats.results.tuning import Tuning


@dataclass(frozen=True)
class Source:
    """What a fit came from. Results that were loaded from a file have none."""

    model: Any
    training: Training
    problem: Problem
    fit: Fit
    procedure: Procedure
    covariance: CovarianceRequest


class ResultsBase:
    def __init__(
        self,
        description: Description,
        estimates: Estimates,
        source: Source | None,
        tuning: Tuning | None = None,
    ) -> None:
        self._description, self._estimates, self._source, self._tuning = (
            description,
            estimates,
            source,
            tuning,
        )

    def _needs_data(self, what: str, remedy: str = "Fit the model again to use it.") -> Source:
        if self._source is None:
            raise StorageError(f"{what} needs the training data, which a saved model does not hold. {remedy}")
        return self._source

    @property
    def _slopes(self) -> Floats:
        """Columns by linear predictors."""
        coef = self._estimates.coef
        return coef @ self._description.structure.loadings.T if self._description.setup.kind == "partial" else coef

    @property
    def model(self) -> Any:
        """The model that was fitted; None for results loaded from a file."""
        return None if self._source is None else self._source.model

    @property
    def tuning(self) -> Tuning | None:
        """How the penalty was chosen; None if it was given."""
        return self._tuning

    @property
    def coef(self) -> pd.DataFrame:
        """The slopes in the original units: a row per design column, a column per task."""
        description = self._description
        index, columns = description.design.index.view(), description.predictor_names.view()
        return pd.DataFrame(self._slopes.copy(), index, columns, copy=False)

    @property
    def _thresholds(self) -> Floats:
        description, estimates = self._description, self._estimates
        return estimates.centred_thresholds + description.center @ description.structure.at_cuts(estimates.coef)

    @property
    def thresholds(self) -> pd.Series:
        """The cut points: the screening threshold, then the severity thresholds."""
        return pd.Series(self._thresholds, self._description.param_names[-self._description.structure.n_cuts :])

    @property
    def params(self) -> pd.Series:
        """All slopes, task by task, then the thresholds."""
        values = np.append(self._estimates.coef.T, self._thresholds)
        return pd.Series(values, self._description.param_names.view())

    @property
    def penalty(self) -> Penalty:
        """The strengths of the penalties."""
        return self._estimates.penalty

    @property
    def objective(self) -> float:
        """The minimised value: the scaled negative log-likelihood plus the penalty."""
        return self._estimates.objective

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._estimates.llf

    @property
    def llnull(self) -> float:
        """The log-likelihood with thresholds alone."""
        return self._estimates.llnull

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared."""
        return 1 - self.llf / self.llnull

    @property
    def nobs(self) -> float:
        """The number of rows used, or the sum of their weights."""
        setup = self._description.setup
        return sum(self._description.outcome.counts) if setup.weighted else setup.n_rows

    @property
    def df_model(self) -> int:
        """The number of free slopes; a tied pair counts once."""
        return self._estimates.df_model

    @property
    def df_resid(self) -> float:
        """`nobs` less the free slopes and the thresholds."""
        return self.nobs - self.df_model - self._description.structure.n_cuts

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the free slopes and the thresholds."""
        return -2 * self.llf + 2 * (self.df_model + self._description.structure.n_cuts)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting the free slopes and the thresholds."""
        return -2 * self.llf + math.log(self.nobs) * (self.df_model + self._description.structure.n_cuts)

    @property
    def converged(self) -> bool:
        """Whether `kkt` is within the tolerance, at an optimum that exists."""
        return self._estimates.converged

    @property
    def kkt(self) -> float:
        """The largest violation of the optimality conditions on the scaled problem."""
        return self._estimates.kkt

    @property
    def method(self) -> str:
        """The algorithm that ran."""
        return self._estimates.method

    @property
    def iterations(self) -> int:
        """How many iterations it took."""
        return self._estimates.iterations

    @property
    def history(self) -> pd.DataFrame:
        """A row per iteration. ADMM records the objective, augmented Lagrangian, residuals and step."""
        frame = pd.DataFrame(self._estimates.history)
        return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="iteration"))

    def selected_variables(self, task: str | None = None, threshold: float = 0.0) -> list[str]:
        """The design columns with a coefficient larger than `threshold` in size.

        Parameters
        ----------
        task : {"screening", "severity", "both", None}
            None means either task. A `CLM` takes the names of its columns of `coef`.
        threshold : float
            In the units of `coef`.
        """
        tasks = list(self._description.predictor_names)
        require_option("task", task, [None, *tasks, "both"])
        large = np.abs(self._slopes) > require_number("threshold", threshold, 0.0, closed=True)
        chosen = (
            large.any(axis=1) if task is None else large.all(axis=1) if task == "both" else large[:, tasks.index(task)]
        )
        return [self._description.design.names[j] for j in np.flatnonzero(chosen)]
