"""MtCLM as a scikit-learn classifier."""

from __future__ import annotations

import sys
from types import FrameType
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.preprocessing import LabelEncoder
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted, validate_data

from mtclm_stats._docstrings import documented
from mtclm_stats._typing import Floats
from mtclm_stats.data.backends import library_of
from mtclm_stats.data.containers import Array, Table, recognise, table_shape
from mtclm_stats.data.frames import as_series, require_size
from mtclm_stats.data.labels import as_label, match
from mtclm_stats.exceptions import DataError, DataWarning, listing, warn
from mtclm_stats.models.mtclm import MtCLM

__all__ = ["MtCLMClassifier"]

_OWN_TYPES = [np.float64, np.float32, np.int8, np.uint8]  # Any other is converted to the first.


def _for_scikit_learn(X: Any) -> Any:
    """The same data, with their names and gaps where scikit-learn sees them."""
    if not (sparse.issparse(X) or (isinstance(X, np.ndarray) and X.dtype in _OWN_TYPES)):
        require_size(*table_shape(X))
    if isinstance(X, np.ma.MaskedArray) or library_of(X) in ("xarray", "dask", "dask_expr", "anndata"):
        given = recognise(X)
        if isinstance(given, Table):
            return given.frame
        if isinstance(given, Array):
            return given.to_frame().to_numpy() if given.names is None else given.to_frame()
    return X


class _Recoding(NamedTuple):
    """Whether scikit-learn has replaced the labels by their sorted positions, and the labels if they can be seen."""

    happened: bool
    labels: Any = None


def _recoding() -> _Recoding:
    """What the callers did to `y`. They tell an estimator nothing, so this looks at them; it decides warnings only."""
    found = _Recoding(False)
    frame: FrameType | None = sys._getframe()
    while frame:
        module = str(frame.f_globals.get("__name__"))
        if module.startswith("sklearn.ensemble") and "boosting" not in module:  # Boosting passes the labels on.
            ensemble = frame.f_locals.get("self", frame.f_locals.get("ensemble"))
            found = _Recoding(True, getattr(ensemble, "classes_", found.labels))
        elif module.startswith("sklearn.model_selection") and frame.f_locals.get("method") == "predict_proba":
            encoders = [value for value in frame.f_locals.values() if isinstance(value, LabelEncoder)]
            found = _Recoding(True, encoders[0].classes_ if encoders else found.labels)
        frame = frame.f_back
    return found


def _declared_order(y: Any) -> list[Any] | None:
    """The levels of an ordered categorical from pandas, Arrow or polars."""
    if library_of(y) not in ("pandas", "polars", "pyarrow") or np.shape(y)[1:] not in ((), (1,)):
        return None
    dtype = as_series(y, "y").dtype
    return list(dtype.categories) if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered else None


def _labels_of(classes: Any, levels: Any) -> Any:
    """The label that each class stands for: itself, or one of `levels` if the classes are their sorted positions."""
    if not pd.api.types.is_list_like(levels) or classes.dtype.kind not in "iu" or classes[0] < 0:
        return classes
    known = match(map(as_label, classes), [as_label(level) for level in levels], ignore_case=True) >= 0
    ordered = np.unique(list(levels))
    if known.all() or classes[-1] >= ordered.size:
        return classes
    if classes[-1] < ordered.size - 1:
        raise DataError(
            f"y holds the codes {listing(classes)} in place of the {ordered.size} levels {listing(levels)}. "
            "scikit-learn numbers the labels that occur, so it is unclear which level is absent. Leave levels "
            "without rows out of levels=, or code y as 0, 1, 2, ... from healthy to most severe and drop levels=."
        )
    if not _recoding().happened:
        warn(
            f"y holds codes in place of the levels. They are read as scikit-learn assigns them, in sorted order: "
            f"{listing(ordered)}. If they already run from healthy to most severe, drop levels=.",
            DataWarning,
        )
    return ordered[classes]


def _warn_of_lost_order(classes: Any, healthy_level: Any) -> None:
    if classes.dtype.kind not in "iu" or (classes.size < 3 and healthy_level is None):
        return
    happened, labels = _recoding()
    if not happened:
        return
    # Sorted numbers keep their order, but healthy_level names one of them only if they were the codes already.
    numeric = labels is not None and np.asarray(labels).dtype.kind in "iufb"
    if numeric and (healthy_level is None or np.array_equal(labels, np.arange(len(labels)))):
        return
    warn(
        "scikit-learn has replaced the labels by their positions in sorted order, so their own order may be lost. "
        "Pass levels= to MtCLMClassifier, with the original labels from healthy to most severe.",
        DataWarning,
    )


def _read_weights(sample_weight: Any, y: Any) -> Floats | None:
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(len(y), sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.ndim != 1:
        raise DataError(f"sample_weight must have one value per row, but has shape {weights.shape}.")
    check_consistent_length(weights, y)
    if not weights.any():
        raise DataError("All sample weights are zero, so no rows are left to fit.")
    return weights


@documented
class MtCLMClassifier(ClassifierMixin, BaseEstimator):
    """The multi-task cumulative logit model, with its penalties as parameters.

    Parameters
    ----------
    l1 : float
        The lasso's strength in both tasks. The default is light, and fits any data.
    %(l1_screening, fused, group, ridge)s
    cv : int or splitter, optional
        If given, the classifier tunes its penalties on these folds by `MtCLM.fit_cv`, and ignores `tol` and the
        strengths. That is far quicker than a ``GridSearchCV``. ``results_.penalty`` has what it chose.
    %(grid, random_state)s
    healthy_level : label, optional
        By default the first of `levels`, or the lowest label.
    levels : list, optional
        The labels in order. Needed for text with more than one diseased label, unless `y` is an ordered
        categorical. `cross_val_predict` and the ensembles replace labels by their sorted positions, which loses
        a categorical's order, so give `levels` there too.
    %(link, standardize, loss_scale, unpenalized, penalty_weights, method, tol, maxiter)s

    Attributes
    ----------
    classes_ : array
        The labels, sorted as scikit-learn's scorers expect; the columns of `predict_proba` follow them.
    coef_ : array of shape (2, n_features)
        The screening and the severity slopes.
    thresholds_ : array
        That of screening, then those of severity.
    results_ : Results
        The whole fit. Columns of an array are called ``x1``, ``x2``, ...

    See Also
    --------
    mtclm_stats.MtCLM : The model itself, with formulas and inference.

    Examples
    --------
    >>> from mtclm_stats import datasets
    >>> data = datasets.make_scenario("similar", n=300, p=20).train
    >>> MtCLMClassifier(l1=0.02, fused=0.01).fit(data.drop(columns="y"), data["y"]).coef_.shape
    (2, 20)
    """

    # With metadata routing, a splitter's groups come here only after `set_fit_request(groups=True)`.
    __metadata_request__fit: ClassVar = {"groups": False}

    def __init__(
        self,
        l1: float = 0.01,
        *,
        l1_screening: float | None = None,
        l1_severity: float | None = None,
        fused: float = 0.0,
        group: float = 0.0,
        ridge: float = 0.0,
        cv: Any = None,
        grid: Any = "auto",
        random_state: Any = 0,
        healthy_level: Any = None,
        levels: Any = None,
        link: str = "logit",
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
        self.cv, self.grid, self.random_state = cv, grid, random_state
        self.healthy_level, self.levels = healthy_level, levels
        self.link, self.standardize, self.loss_scale = link, standardize, loss_scale
        self.unpenalized, self.penalty_weights = unpenalized, penalty_weights
        self.method, self.tol, self.maxiter = method, tol, maxiter

    def _named(self, X: Any) -> Any:
        if not hasattr(self, "feature_names_in_"):
            return X
        return pd.DataFrame(X.toarray() if sparse.issparse(X) else X, columns=self.feature_names_in_, copy=False)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame
            Numeric predictors.
        y : array
            The labels.
        sample_weight : array, optional
            Frequency weights.
        groups : array, optional
            With `cv`: a label for each row, whose clusters the folds keep whole.

        Returns
        -------
        MtCLMClassifier
            The classifier itself.
        """
        order = _declared_order(y)
        levels = order if self.levels is None else self.levels
        if order is not None:
            y = np.asarray(as_series(y, "y"))
        X, y = validate_data(self, _for_scikit_learn(X), y, dtype=_OWN_TYPES, accept_sparse=("csr", "csc"))
        check_classification_targets(y)
        weights = _read_weights(sample_weight, y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        labels = _labels_of(self.classes_, levels)
        if levels is None:
            _warn_of_lost_order(self.classes_, self.healthy_level)
        present = labels if weights is None else labels[np.unique(codes[weights != 0])]
        if present.size < 2:
            raise DataError("Only one class has weight, and the model needs healthy and diseased rows.")
        healthy = self.healthy_level
        if pd.api.types.is_list_like(healthy):
            raise ValueError("healthy_level must be one label here, since each class needs its own probability.")
        if healthy is None and levels is None:
            healthy = present[0]
        model = MtCLM(
            labels[codes],
            self._named(X),
            healthy,
            levels=levels,
            link=self.link,
            weights=weights,
            weight_type=None if weights is None else "frequency",
            standardize=self.standardize,
            loss_scale=self.loss_scale,
            unpenalized=self.unpenalized,
            penalty_weights=self.penalty_weights,
        )
        if self.cv is not None:
            names: tuple[str, ...] = ("grid", "cv", "random_state", "method", "maxiter")
            by_position = None if groups is None else np.asarray(groups)
            self.results_ = model.fit_cv(groups=by_position, **{name: getattr(self, name) for name in names})
        elif groups is not None:
            raise ValueError("groups keeps clusters whole in the folds of cv. Give the classifier cv, or leave it out.")
        else:
            names = ("l1", "l1_screening", "l1_severity", "fused", "group", "ridge", "method", "tol", "maxiter")
            self.results_ = model.fit(**{name: getattr(self, name) for name in names})
        self.coef_ = self.results_.coef.to_numpy().T
        self.thresholds_ = self.results_.thresholds.to_numpy()
        self._columns = match(map(as_label, labels), model.levels, ignore_case=True)
        return self

    def predict_proba(self, X: Any) -> Floats:
        """The probability of each class.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame
            Numeric predictors.

        Returns
        -------
        ndarray
            Rows by `classes_`.
        """
        check_is_fitted(self)
        X = validate_data(self, _for_scikit_learn(X), dtype=_OWN_TYPES, accept_sparse=("csr", "csc"), reset=False)
        probabilities = self.results_.predict(self._named(X))
        return np.pad(probabilities.to_numpy(), ((0, 0), (0, 1)))[:, self._columns]

    def predict(self, X: Any) -> Any:
        """The likeliest class.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame
            Numeric predictors.

        Returns
        -------
        ndarray
            One of `classes_` for each row.
        """
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]
