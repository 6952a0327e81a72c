"""Fits to several imputations, combined."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pandas as pd

from mtclm_stats._docstrings import documented
from mtclm_stats.exceptions import InferenceError, require_option
from mtclm_stats.fitted import prediction
from mtclm_stats.fitted.fitted import Fitted, needs_data
from mtclm_stats.inference import pooling
from mtclm_stats.inference.prevalence import with_prevalence
from mtclm_stats.results.results import Results
from mtclm_stats.results.wald_results import WaldResults
from mtclm_stats.storage.files import write_fit
from mtclm_stats.validation.measures import evaluation
from mtclm_stats.validation.new_data import StudyOptions, score_rows


def _on_new_rows(method: Callable[..., Any]) -> Callable[..., Any]:
    """A method of `Results` that would otherwise take the first imputation for the data."""

    @functools.wraps(method)
    def checked(self: PooledResults, new: Any = None, *args: Any, **options: Any) -> Any:
        if new is None:
            raise InferenceError(
                f"{method.__name__}() needs rows, since pooled results have a data set per imputation. Pass new "
                "rows or one imputation; validate() and evaluate() combine them all."
            )
        return method(self, new, *args, **options)

    return checked


def _mean_prediction(imputations: Sequence[Fitted], which: str) -> pd.DataFrame | pd.Series:
    first, *others = (needs_data(fitted.source, "predict").training for fitted in imputations)
    if not all(map(first.has_same_individuals, others)):
        raise InferenceError(
            "The rows of the imputed data sets cannot be matched by their index, so their predictions cannot be "
            "averaged. Pass the rows to predict, or give each individual the same index label in all sets."
        )
    each = [prediction.predict(fitted, None, which) for fitted in imputations]
    if all(found.index.equals(each[0].index) for found in each):  # The labels may then repeat.
        return sum(each[1:], each[0]) / len(each)
    return pd.concat(each).groupby(level=list(range(each[0].index.nlevels)), sort=False, dropna=False).mean()


@documented
class PooledResults(WaldResults):
    """Fits to several imputations, combined by Rubin's rules; `pool` returns it.

    The methods are those of `Results`, on the mean estimates and their total covariance. Tests and intervals use t
    on Barnard and Rubin's degrees of freedom, and joint tests use the F statistic D1.
    """

    @property
    def fits(self) -> list[Results]:
        """The fit to each imputation. A saved file does not hold them."""
        return [Results(member) for member in getattr(self._fitted, "imputations", ())]

    @property
    def n_imputations(self) -> int:
        """How many fits were pooled."""
        return self._fitted.require_covariance().n_imputations

    @property
    def df(self) -> pd.Series:
        """Each parameter's degrees of freedom."""
        return self._by_parameter(self._fitted.parameter_estimates().df)

    @property
    def fmi(self) -> pd.Series:
        """Each parameter's fraction of missing information."""
        return pooling.missing_information(self._fitted)

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Confidence intervals from t, on Barnard and Rubin's degrees of freedom.

        Parameters
        ----------
        %(alpha)s
        method : {"wald"}
            Profile intervals cannot be pooled.

        Returns
        -------
        DataFrame
            A row per parameter, with the limits in columns 0 and 1 as in statsmodels.
        """
        require_option("For pooled results, method", method, ("wald",))
        return self._limits(alpha)

    def with_prevalence(self, prevalence: float) -> PooledResults:
        """Move fits to a case-control sample to a population with another share of disease.

        Only the threshold between the healthy and the diseased moves. It needs the logit link, and a task that only
        parts those two.

        Parameters
        ----------
        %(prevalence/population)s

        Returns
        -------
        PooledResults
            New results, which predict for that population.
        """
        return PooledResults(with_prevalence(self._fitted, prevalence))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the pooled estimates, without any data rows, to a JSON file that `load` opens.

        Parameters
        ----------
        %(path)s
        """
        write_fit(path, self._fitted)

    def _on_each_imputation(self, what: str) -> Sequence[Fitted]:
        needs_data(self._fitted.source, what, "Pass the rows.")
        return self._fitted.on_each_data_set()

    def predict(self, new: Any = None, which: str = "prob") -> pd.DataFrame | pd.Series:
        """Predict from the pooled estimates.

        Parameters
        ----------
        new : DataFrame, dict, Series or array, optional
            Columns are matched by name. Without it, each training row gets the mean of its predictions over the
            imputations that hold it; rows are matched by their index labels.
        which : {"prob", "cumprob", "severity", "linpred", "disease", "class", "mean"}
            Probabilities of each label, of it or a lower one, or of it given disease; the linear predictors; the
            probability of disease; the likeliest label; or the expected level.

        Returns
        -------
        DataFrame or Series
            With the index of the rows. The last three kinds give a Series.
        """
        if new is not None:
            return prediction.predict(self._fitted, new, which)
        require_option("which", which, prediction.KINDS)
        if which == "class":
            probabilities = self.predict()
            likeliest = probabilities.columns[probabilities.to_numpy().argmax(axis=1)]
            return pd.Series(likeliest, probabilities.index, name=which).where(probabilities.notna().all(axis=1))
        return _mean_prediction(self._on_each_imputation("Predicting without new data"), which)

    def evaluate(self, new: Any = None, endog: Any = None, *, weights: Any = None) -> pd.Series:
        """Score the predictions against known outcomes; without `new`, on average over the imputations.

        Parameters
        ----------
        %(new, endog, weights)s

        Returns
        -------
        Series
            The measures of `Results.evaluate`.
        """
        imputations = [self._fitted] if new is not None else self._on_each_imputation("Scoring without new data")
        return pd.concat(
            [evaluation(score_rows(fit, new, endog, StudyOptions(weights))) for fit in imputations], axis=1
        ).mean(axis=1)

    get_prediction = _on_new_rows(WaldResults.get_prediction)
    roc_curve = _on_new_rows(WaldResults.roc_curve)
    net_benefit = _on_new_rows(WaldResults.net_benefit)
    calibration = _on_new_rows(WaldResults.calibration)
    calibration_curve = _on_new_rows(WaldResults.calibration_curve)
    screening_performance = _on_new_rows(WaldResults.screening_performance)
    pred_table = _on_new_rows(WaldResults.pred_table)
    resid_quantile = _on_new_rows(WaldResults.resid_quantile)

    plot_roc = _on_new_rows(WaldResults.plot_roc)
    plot_calibration = _on_new_rows(WaldResults.plot_calibration)
    plot_decision_curve = _on_new_rows(WaldResults.plot_decision_curve)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and hasattr(Results, name):
            raise AttributeError(f"{name} cannot be pooled. Take it from each imputation's fit, in .fits.")
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __repr__(self) -> str:
        model = self._fitted.description.presentation.model
        return f"<{model} results, pooled over {self.n_imputations} imputations; see .summary()>"


def pool(results: Iterable[Results]) -> PooledResults:
    """Combine unpenalised fits of one model to several imputations, by Rubin's rules.

    Parameters
    ----------
    results : iterable of Results
        Two or more. Their columns must mean the same: a spline whose knots follow each data set is refused. Their
        rows may differ, as those of a subgroup do that an imputed column defines.

    Returns
    -------
    PooledResults
        The mean estimates with their total covariance.

    See Also
    --------
    PooledResults.fmi : How much information the missing values cost.

    References
    ----------
    .. [1] Barnard, J. and Rubin, D. B. (1999). Biometrika 86, 948-955.

    Examples
    --------
    >>> import numpy as np
    >>> from mtclm_stats import MtCLM, datasets
    >>> data, rng = datasets.make_scenario("similar", n=300, p=20).train, np.random.default_rng(0)
    >>> imputed = [data.assign(x20=np.append(rng.normal(size=90), data["x20"][90:])) for _ in range(5)]
    >>> pooled = pool([MtCLM.from_formula("y ~ x1 + x20", own).fit() for own in imputed])
    >>> pooled.fmi[["screening.x1", "screening.x20"]].idxmax()
    'screening.x20'
    """
    fits = list(results) if isinstance(results, Iterable) else [results]
    if strange := [type(fit).__name__ for fit in fits if not isinstance(fit, Results)]:
        raise ValueError(f"pool takes a list with the results of fit() on each imputation, not {strange[0]} objects.")
    if len(fits) < 2:
        raise ValueError(f"pool needs the fits to at least two imputations, but got {len(fits)}; 20 or more is usual.")
    return PooledResults(pooling.pool_fits([fit._fitted for fit in fits]))
