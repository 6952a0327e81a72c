"""`BaseResults`, the base class of `Results`, `PooledResults` and `Posterior`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats._typing import Floats
from mtclm_stats.effects.adjusted_risks import adjusted_risks
from mtclm_stats.effects.contrasts import contrasts
from mtclm_stats.effects.marginal import marginal_effects
from mtclm_stats.effects.wording import not_estimable_notes
from mtclm_stats.exceptions import DataWarning, optional_property, warn
from mtclm_stats.fitted.cluster_effects import predict_within_clusters
from mtclm_stats.fitted.earlier_visits import rows_with_history
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.narrowing import narrowed
from mtclm_stats.fitted.prediction import level_residuals, predict
from mtclm_stats.fitted.shapes import shapes
from mtclm_stats.fitted.simulation import simulate
from mtclm_stats.fitted.support import require_support
from mtclm_stats.inference.predictions import estimate_predictions
from mtclm_stats.results.cluster_methods import ClusterMethods
from mtclm_stats.results.curve_methods import CurveMethods
from mtclm_stats.results.effects import Effects
from mtclm_stats.results.marginal_effects import MarginalEffects
from mtclm_stats.results.plot_methods import PlotMethods
from mtclm_stats.results.prediction_results import PredictionResults
from mtclm_stats.results.risks import Risks
from mtclm_stats.results.validation_methods import ValidationMethods
from mtclm_stats.tuning.folds import generator


def _new_rows(new: Any, exog: Any) -> Any:
    if new is not None and exog is not None:
        raise ValueError("exog is another name for new. Give the rows once.")
    return exog if new is None else new


@documented
class BaseResults(ValidationMethods, CurveMethods, PlotMethods, ClusterMethods):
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
        """The cut points, task by task. Those of a posterior are its means."""
        description = self._fitted.description
        return pd.Series(self._fitted.params[description.user_thresholds].copy(), description.threshold_param_names)

    @property
    def params(self) -> pd.Series:
        """All slopes, task by task, then the thresholds. Those of a posterior are its means."""
        return self._by_parameter(self._fitted.params)

    @property
    def required_columns(self) -> list[str]:
        """The columns that predictions need, in the data's order. New rows may lack all others, or have gaps there."""
        return self._fitted.in_data_order(self._fitted.required)

    @property
    def nobs(self) -> float:
        """The number of rows used, or the sum of their frequency weights."""
        return self._fitted.nobs

    @optional_property
    def bse(self) -> pd.Series:
        """Standard errors, with NaN for a coefficient that is held at zero; or a posterior's standard deviations."""
        return self._by_parameter(self._fitted.parameter_estimates().se)

    @optional_property
    def fittedvalues(self) -> pd.DataFrame:
        """The linear predictors of the rows used, a column per task. The thresholds are no part of them."""
        require_support("fittedvalues", self._fitted)
        return predict(self._fitted, None, "linpred")

    @optional_property
    def resid(self) -> pd.Series:
        """The level of each row used, counted from 0, less its expected level. It is NaN for an unstaged row.

        With two levels that is statsmodels' response residual. `resid_quantile` is better for checking a model.
        """
        require_support("resid", self._fitted)
        return level_residuals(self._fitted)

    def shapes(self) -> pd.DataFrame:
        """Whether each variable is absent, straight or curved in each task.

        A posterior gives "none" where that is more likely than not, and otherwise the likelier of the other two. A fit
        without a penalty has no "none", and calls a curve with under half an effective degree of freedom "linear".
        A factor, or a single term such as ``np.log(x)``, is "linear"; a fixed spline or a polynomial is "smooth".

        Returns
        -------
        DataFrame
            The data's variables by the columns of `coef`: "none", "linear" or "smooth".

        See Also
        --------
        plot_effect : Draws a variable's curves.

        Examples
        --------
        >>> from mtclm_stats import MtCLM, datasets
        >>> data = datasets.make_scenario("similar", n=300, p=20).train
        >>> MtCLM.from_formula("y ~ s(x1) + x6", data).fit().shapes().loc["x6"].tolist()
        ['linear', 'linear']
        """
        return shapes(self._fitted)

    def get_effects(
        self,
        changes: Mapping[str, Any] | Sequence[str] | str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        labels: Mapping[str, Any] | None = None,
    ) -> Effects:
        """Odds ratios for stated changes in the data's variables, through whatever terms they enter.

        Parameters
        ----------
        changes : dict or list, optional
            The variables to show, each with a pair ``(from, to)``; or several values, of which the first is the
            reference; or one value, which is an increase in a number (even a 0/1 one) and the reference level of a
            factor; or None.
            By default a number goes from its lower to its upper quartile, and a factor's levels are compared with
            its reference. A loaded fit has no quartiles, so it needs each number's change.
        at : dict, optional
            The values of the variables that an effect depends on; by default their median or mode. With a list of
            values, each gets its own rows.
        %(labels)s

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
        fitted = narrowed(self._fitted, changes, at)
        effects = self._effects_type(contrasts(fitted, changes, at), fitted.description, labels)
        for note in not_estimable_notes(effects.reasons):
            warn(note, DataWarning)
        return effects

    def get_risks(
        self,
        groups: Mapping[str, Any] | str,
        *,
        level: Any = None,
        at: Mapping[str, Any] | None = None,
        labels: Mapping[str, Any] | None = None,
    ) -> Risks:
        """Adjusted risks: the mean probability of disease if every row had one value of a variable, for each value.

        Parameters
        ----------
        groups : dict or str
            A variable with its values, of which the first is the reference, as in ``{"sex": ["F", "M"]}``. Several
            variables give all their combinations. A factor's name alone stands for all its levels.
        %(level)s
        at : dict, optional
            One value for each of some other variables, to hold in every row.
        %(labels)s

        Returns
        -------
        Risks
            With `summary` and `summary_frame`: each risk, and its difference from and ratio to the first. After a
            penalty there are no intervals.

        See Also
        --------
        get_margeff : The differences for every level of the outcome.

        References
        ----------
        .. [1] Graubard, B. I. and Korn, E. L. (1999). Biometrics 55, 652-659.

        Examples
        --------
        >>> from mtclm_stats import MtCLM, datasets
        >>> res = MtCLM.from_formula("health ~ disea + idp", datasets.load_rand_health()).fit()
        >>> res.get_risks({"idp": [0, 1]}).summary_frame().columns[:4].tolist()
        ['risk', 'risk_lower', 'risk_upper', 'difference']
        """
        fitted = narrowed(self._fitted, groups, at)
        return Risks(adjusted_risks(fitted, groups, level, at), fitted.description, labels)

    def get_margeff(
        self,
        variables: Sequence[str] | str | None = None,
        *,
        at: Mapping[str, Any] | str | None = None,
        labels: Mapping[str, Any] | None = None,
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
            Values at which to hold some variables in every row. With a list of values, each gets its own effects, and
            becomes a level of their index. "median" or "mean" takes one typical row instead.
        %(labels)s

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
        fitted = narrowed(self._fitted, variables, at)
        return MarginalEffects(marginal_effects(fitted, variables, at), fitted.description, labels)

    def predict(
        self, new: Any = None, which: str = "prob", *, conditional: Any = False, history: Any = None, exog: Any = None
    ) -> pd.DataFrame | pd.Series:
        """Predict, with one output row per input row; incomplete rows give missing values.

        A posterior's probabilities are averages over its draws. Without `new`, pooled results give each row the
        mean of its predictions over the imputations that hold it; rows are matched by their index labels.

        Parameters
        ----------
        %(new/predict)s
        which : str
            ``"prob"`` and ``"cumprob"``: P(Y = k) and P(Y ≤ k), a column per outcome label.
            ``"severity"``: P(Y = k | diseased), a column per diseased label. ``"linpred"``: xᵀβ, a column per
            task. ``"disease"``: P(Y ≥ 1). ``"class"``: the likeliest label. ``"mean"``: the expected level.
            ``"branch"``: a column per unordered branch. With such branches there is no "cumprob" and no "mean".
        conditional : bool or array
            With a random intercept, probabilities are by default averaged over it, as for someone from an unknown
            cluster. True takes the training rows of each row's own cluster as given; it reads the clusters from the
            model's column, unless you give their labels here.
        %(history, exog/predict)s

        Returns
        -------
        DataFrame or Series
            With the index of the rows. "disease", "class" and "mean" give a Series.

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
        new = _new_rows(new, exog)
        if isinstance(conditional, np.bool_):
            conditional = bool(conditional)
        is_conditional = conditional is not False and conditional is not None
        if history is not None:
            if is_conditional:
                raise ValueError("conditional= takes the training rows as the history. Give only one of the two.")
            given, rows, index = rows_with_history(self._fitted, new, history, which)
            return given.predict(rows, index, which)
        if is_conditional:
            return predict_within_clusters(self._fitted, new, which, conditional)
        return predict(self._fitted, new, which)

    def simulate(self, new: Any = None, *, groups: Any = None, random_state: Any = None) -> pd.Series:
        """Draw an outcome for each row. A posterior first draws one set of parameters for them all.

        Parameters
        ----------
        %(new/predict)s
        groups : array or column name, optional
            With a random intercept, the new rows' clusters; by default the model's column. Each gets new intercepts.
        %(random_state)s

        Returns
        -------
        Series
            The outcome's labels. It is missing where a row lacks a column that its draw needed. Weights play no part,
            so repeat a row that stands for several people.
        """
        return simulate(self._fitted, new, groups, generator(random_state))

    def get_prediction(
        self, new: Any = None, which: str = "prob", *, history: Any = None, exog: Any = None
    ) -> PredictionResults:
        """Predicted probabilities with their uncertainty: by the delta method, or from a posterior's draws.

        Parameters
        ----------
        %(new/predict)s
        which : {"prob", "cumprob", "severity", "disease", "branch"}
            As in `predict`.
        %(history, exog/predict)s

        Returns
        -------
        PredictionResults
            With `predicted`, `se` and `summary_frame`. With a random intercept, an interval is for the share among
            all patients with these values and this history. One patient's own risk may lie far outside it.
        """
        predicted, estimate = estimate_predictions(self._fitted, _new_rows(new, exog), which, history)
        return PredictionResults(
            predicted, predicted * 0 + estimate.se.reshape(predicted.shape), estimate, self._fitted.description
        )
