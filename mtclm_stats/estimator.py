"""MtCLM as a scikit-learn classifier."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from mtclm_stats._typing import Floats
from mtclm_stats.design.labels import as_label, match
from mtclm_stats.exceptions import DataError
from mtclm_stats.models.mtclm import MtCLM

__all__ = ["MtCLMClassifier"]


class MtCLMClassifier(ClassifierMixin, BaseEstimator):
    """The multi-task cumulative logit model, with its penalties as parameters.

    Parameters
    ----------
    l1, l1_screening, l1_severity, fused, group, ridge : float
        The penalties of `MtCLM.fit`. The default is a light lasso, which fits any data.
    healthy_level : label, optional
        By default the first of `levels`, or the lowest label.
    levels : list, optional
        The labels in order. Needed for text with more than one diseased label, unless `y` is an ordered
        categorical.
    standardize, loss_scale, unpenalized, penalty_weights
        As in `MtCLM`. Columns of an array are called ``x1``, ``x2``, ...
    method, tol, maxiter
        As in `MtCLM.fit`.

    Attributes
    ----------
    classes_ : array
        The labels, sorted as scikit-learn's scorers expect; the columns of `predict_proba` follow them.
    coef_ : array of shape (2, n_features)
        The screening and the severity slopes.
    thresholds_ : array
    results_ : Results

    Examples
    --------
    >>> from mtclm_stats import datasets
    >>> data = datasets.make_scenario("similar", n=300, p=20).train
    >>> MtCLMClassifier(l1=0.02, fused=0.01).fit(data.drop(columns="y"), data["y"]).coef_.shape
    (2, 20)
    """

    def __init__(
        self,
        l1: float = 0.01,
        *,
        l1_screening: float | None = None,
        l1_severity: float | None = None,
        fused: float = 0.0,
        group: float = 0.0,
        ridge: float = 0.0,
        healthy_level: Any = None,
        levels: Any = None,
        standardize: bool = True,
        loss_scale: str = "pooled",
        unpenalized: Any = (),
        penalty_weights: Any = None,
        method: str = "newton",
        tol: float = 1e-9,
        maxiter: int | None = None,
    ) -> None:
        self.l1, self.l1_screening, self.l1_severity = l1, l1_screening, l1_severity
        self.fused, self.group, self.ridge = fused, group, ridge
        self.healthy_level, self.levels = healthy_level, levels
        self.standardize, self.loss_scale = standardize, loss_scale
        self.unpenalized, self.penalty_weights = unpenalized, penalty_weights
        self.method, self.tol, self.maxiter = method, tol, maxiter

    def _named(self, X: Floats) -> Any:
        return pd.DataFrame(X, columns=self.feature_names_in_, copy=False) if hasattr(self, "feature_names_in_") else X

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to numeric predictors; `sample_weight` holds frequency weights."""
        levels, dtype = self.levels, getattr(y, "dtype", None)
        if levels is None and isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
            levels = list(dtype.categories)
        X, y = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(y)
        weights = None if sample_weight is None else _check_sample_weight(sample_weight, X)
        self.classes_ = np.unique(y)
        present = self.classes_ if weights is None else np.unique(y[weights != 0])
        if present.size < 2:
            raise DataError("Only one class has weight, and the model needs healthy and diseased rows.")
        healthy = self.healthy_level
        if pd.api.types.is_list_like(healthy):
            raise ValueError("healthy_level must be one label here, since each class needs its own probability.")
        if healthy is None and levels is None:
            healthy = present[0]
        model = MtCLM(
            y,
            self._named(X),
            healthy,
            levels=levels,
            weights=weights,
            standardize=self.standardize,
            loss_scale=self.loss_scale,
            unpenalized=self.unpenalized,
            penalty_weights=self.penalty_weights,
        )
        names = ("l1", "l1_screening", "l1_severity", "fused", "group", "ridge", "method", "tol", "maxiter")
        self.results_ = model.fit(**{name: getattr(self, name) for name in names})
        self.coef_, self.thresholds_ = self.results_.coef.to_numpy().T, self.results_.thresholds.to_numpy()
        self._columns = match(map(as_label, self.classes_), model.levels, ignore_case=True)
        return self

    def predict_proba(self, X: Any) -> Floats:
        """The probability of each of `classes_`."""
        check_is_fitted(self)
        probabilities = self.results_.predict(self._named(validate_data(self, X, dtype=np.float64, reset=False)))
        return np.pad(probabilities.to_numpy(), ((0, 0), (0, 1)))[:, self._columns]

    def predict(self, X: Any) -> Any:
        """The likeliest class."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]
