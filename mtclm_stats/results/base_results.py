"""`BaseResults`, the base class of `Results`, `PooledResults` and `Posterior`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats._typing import Floats
from mtclm_stats.effects.contrasts import contrasts
from mtclm_stats.effects.marginal import marginal_effects
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.prediction import predict
from mtclm_stats.inference.predictions import estimate_predictions
from mtclm_stats.results.curve_methods import CurveMethods
from mtclm_stats.results.effects import Effects, MarginalEffects
from mtclm_stats.results.plot_methods import PlotMethods
from mtclm_stats.results.prediction_results import PredictionResults
from mtclm_stats.results.validation_methods import ValidationMethods


@documented
class BaseResults(ValidationMethods, CurveMethods, PlotMethods):
    """The methods that need only estimates and predictions, whatever kind of fit made them."""

    _effects_type: ClassVar[type[Effects]] = Effects

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    def _by_parameter(self, values: Floats) -> pd.Series:
        return pd.Series(values, self._fitted.description.param_names.view())

    def _limits(self, alpha: float) -> pd.DataFrame:
        limits = np.column_stack(self._fitted.parameter_estimates().limits(alpha))
        return pd.DataFrame(limits, self._fitted.description.param_names.view())

    @property
    def coef(self) -> pd.DataFrame:
        """The slopes in the original units: a row per design column, a column per task.

        It has 0 where a task does not use the column. Those of a posterior are means over all draws, zeros included.
        """
        description = self._fitted.description
        index, columns = description.design.index.view(), description.predictor_names.view()
        return pd.DataFrame(self._fitted.slopes, index, columns, copy=False)

    @property
    def thresholds(self) -> pd.Series:
        """The cut points, task by task."""
        return self.params.iloc[self._fitted.description.user_thresholds]

    @property
    def params(self) -> pd.Series:
        """All slopes, task by task, then the thresholds."""
        return self._by_parameter(self._fitted.params)

    @property
    def nobs(self) -> float:
        """The number of rows used, or the sum of their frequency weights."""
        return self._fitted.nobs

    @property
    def bse(self) -> pd.Series:
        """Standard errors, with NaN for a coefficient that is held at zero; or a posterior's standard deviations."""
        return self._by_parameter(self._fitted.parameter_estimates().se)

    def get_effects(
        self,
        changes: Mapping[str, Any] | Sequence[str] | str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> Effects:
        """Odds ratios for stated changes in the data's variables, through whatever terms they enter.

        Parameters
        ----------
        changes : dict or list, optional
            The variables to show, each with a pair ``(from, to)``; or several values, of which the first is the
            reference; or one value, which is an increase in a number (even a 0/1 one) and the reference level of a
            factor; or None.
            By default a number goes from its lower to its upper quartile, and a factor's levels are compared with
            its reference.
        at : dict, optional
            The values of the variables that an effect depends on; by default their median or mode. With a list of
            values, each gets its own rows.
        labels : dict, optional
            The text to show for each variable.

        Returns
        -------
        Effects
            With `summary`, `summary_frame` and `plot`. After a penalty there are no intervals. With a link other
            than the logit, the effects are changes in the linear predictor.

        See Also
        --------
        get_margeff : Effects on the probabilities.

        Examples
        --------
        >>> from mtclm_stats import MtCLM, datasets
        >>> data = datasets.make_scenario("similar", n=300, p=20).train
        >>> res = MtCLM.from_formula("y ~ x1 + x6", data).fit()
        >>> res.get_effects({"x1": (0, 1)}).summary_frame()["task"].tolist()
        ['screening', 'severity']
        """
        return self._effects_type(contrasts(self._fitted, changes, at, labels), self._fitted.description)

    def get_margeff(
        self, variables: Sequence[str] | str | None = None, *, at: Mapping[str, Any] | str | None = None
    ) -> MarginalEffects:
        """Average marginal effects of the data's variables on every level's probability.

        A number gets the mean derivative through all its terms. A factor, a column with two values or a step such
        as ``age > 60`` gets the mean change from its first level to each other. An effect that the data cannot
        estimate is NaN, with a warning that gives the reason. After a penalty there are no standard errors.

        Parameters
        ----------
        variables : str or list, optional
            Columns of the data; by default all that have a term.
        at : dict or str, optional
            Values at which to hold some variables in every row. "median" or "mean" takes one typical row instead.

        Returns
        -------
        MarginalEffects
            With `margeff`, `summary` and `summary_frame`.

        See Also
        --------
        get_effects : Odds ratios for stated changes.

        Examples
        --------
        >>> from mtclm_stats import MtCLM, datasets
        >>> data = datasets.make_scenario("similar", n=300, p=20).train
        >>> res = MtCLM.from_formula("y ~ x1 + x6", data).fit()
        >>> res.get_margeff().margeff.shape
        (2, 4)
        """
        return MarginalEffects(marginal_effects(self._fitted, variables, at), self._fitted.description)

    def predict(self, new: Any = None, which: str = "prob") -> pd.DataFrame | pd.Series:
        """Predict, with one output row per input row; incomplete rows give missing values.

        A posterior's probabilities are averages over its draws.

        Parameters
        ----------
        %(new/predict)s
        which : str
            ``"prob"`` and ``"cumprob"``: P(Y = k) and P(Y ≤ k), a column per outcome label.
            ``"severity"``: P(Y = k | diseased), a column per diseased label. ``"linpred"``: xᵀβ, a column per
            task. ``"disease"``: P(Y ≥ 1). ``"class"``: the likeliest label. ``"mean"``: the expected level.

        Returns
        -------
        DataFrame or Series
            With the index of the rows. The last three kinds give a Series.

        See Also
        --------
        get_prediction : Probabilities with intervals.

        Examples
        --------
        >>> from mtclm_stats import MtCLM, datasets
        >>> data = datasets.make_scenario("similar", n=300, p=20).train
        >>> res = MtCLM.from_formula("y ~ x1 + x6", data).fit()
        >>> res.predict(data.head(), which="severity").columns.tolist()
        [1, 2, 3]
        """
        return predict(self._fitted, new, which)

    def get_prediction(self, new: Any = None, which: str = "prob") -> PredictionResults:
        """Predicted probabilities with their uncertainty: by the delta method, or from a posterior's draws.

        Parameters
        ----------
        %(new/predict)s
        which : {"prob", "cumprob", "severity", "disease"}
            As in `predict`.

        Returns
        -------
        PredictionResults
            With `predicted`, `se` and `summary_frame`.
        """
        predicted, estimate = estimate_predictions(self._fitted, new, which)
        return PredictionResults(predicted, predicted * 0 + estimate.se.reshape(predicted.shape), estimate)
