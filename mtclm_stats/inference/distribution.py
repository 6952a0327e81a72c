"""The standard error and the reference distribution of any smooth function of a fit's parameters.

Such functions are given by their *gradients*: a row for each, and a column for each parameter in
`Covariance.index`, whose thresholds are those for centred columns.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.exceptions import InferenceError, require_number
from mtclm_stats.fitted.estimates import Covariance
from mtclm_stats.fitted.fitted import Fitted

_CANCELLED = 1e-14  # A variance below this share of its terms' is rounding.
_TOUCHED = 1e-20  # And so is a task's share below this.


@dataclass(frozen=True)
class Reference:
    """Student's t on `df`, which is one number or one for each quantity; the normal where that is infinite."""

    df: Any = np.inf

    @property
    def name(self) -> str:
        return "z" if np.isinf(self.df).all() else "t"

    def critical(self, alpha: float) -> Any:
        """How many standard errors a two-sided ``1 - alpha`` interval reaches to each side."""
        from scipy.special import ndtri, stdtrit

        tail = require_number("alpha", alpha, 0.0, 1.0) / 2
        return -ndtri(tail) if self.name == "z" else -stdtrit(self.df, tail)

    def pvalues(self, statistic: Any) -> Any:
        """Two-sided, for estimates over their standard errors."""
        from scipy.special import ndtr, stdtr

        return 2 * (ndtr(-np.abs(statistic)) if self.name == "z" else stdtr(self.df, -np.abs(statistic)))


def require_covariance(fitted: Fitted, what: str = "Inference") -> Covariance:
    estimates = fitted.estimates
    if estimates.penalised:
        raise InferenceError(
            f"{what} is not valid for a penalised fit. Use refit() for maximum likelihood on the selected "
            "variables, or bootstrap() for selection frequencies and intervals."
        )
    if estimates.covariance is None:
        raise InferenceError(f"{what} needs a fit that converged. {' '.join(estimates.notes)}")
    return estimates.covariance


def parameter_tasks(fitted: Fitted) -> Ints:
    """The task of each parameter in the covariance."""
    structure = fitted.description.structure
    slopes = require_covariance(fitted).index[: -structure.n_cuts]
    return np.append(structure.slot_tasks[slopes % structure.width], structure.cut_tasks)


def variances(matrix: Floats, gradients: Floats) -> Floats:
    used = np.flatnonzero(gradients.any(axis=0))
    if 2 * used.size < len(matrix):  # A contrast between two levels touches few of a large factor's parameters.
        matrix, gradients = matrix[np.ix_(used, used)], gradients[:, used]
    return np.asarray(((gradients @ matrix) * gradients).sum(axis=1))


def delta_errors(fitted: Fitted, gradients: Floats) -> Floats:
    """Standard errors. They are NaN where a function moves with the parameters, but its variance has vanished."""
    matrix = require_covariance(fitted).matrix
    found, moving = variances(matrix, gradients), gradients**2
    vanished = found <= _CANCELLED * (moving @ matrix.diagonal())
    if not matrix.diagonal().all():
        vanished &= moving.any(axis=1)
    else:  # Far in a tail, both sides underflow.
        vanished &= moving @ matrix.diagonal() > 1e-250
    return np.where(vanished, np.nan, np.sqrt(np.maximum(found, 0.0)))


def design_df(fitted: Fitted, gradients: Floats) -> Floats:
    """For each function, the fewest degrees of freedom among the tasks that it depends on."""
    covariance = require_covariance(fitted)
    if not covariance.task_df:
        return np.full(len(gradients), np.inf)
    by_parameter = np.array(covariance.task_df)[parameter_tasks(fitted)]
    shares = gradients**2 * covariance.matrix.diagonal()
    touched = shares > _TOUCHED * shares.sum(axis=1, keepdims=True)
    return np.where(touched, by_parameter, by_parameter.max()).min(axis=1)


def missing_share(covariance: Covariance, gradients: Floats) -> Floats:
    """The share of each function's variance that is due to missing values."""
    assert covariance.between is not None
    total = variances(covariance.matrix, gradients)
    share = np.divide(variances(covariance.between, gradients), total, out=np.zeros(total.size), where=total > 0)
    return np.clip(share, 0.0, 1.0)


def barnard_rubin(share: Any, n_imputations: int, complete_df: Any) -> Any:
    """The degrees of freedom after imputation (Barnard and Rubin 1999); `complete_df` may be infinite."""
    with np.errstate(divide="ignore"):
        observed = complete_df * (1 - 2 / (complete_df + 3)) * (1 - share)
        return 1 / (share**2 / (n_imputations - 1) + 1 / observed)


def reference(fitted: Fitted, gradients: Floats | None = None) -> Reference:
    """The distribution of each function's error over its standard error.

    Without `gradients`, one distribution for all: that of the parameter with the fewest degrees of freedom.
    """
    covariance = require_covariance(fitted)
    if not covariance.use_t:
        return Reference()
    if gradients is None:
        return Reference(float(reference(fitted, np.eye(covariance.index.size)).df.min()))
    df = design_df(fitted, gradients)
    if covariance.between is None:
        return Reference(df)
    return Reference(barnard_rubin(missing_share(covariance, gradients), covariance.n_imputations, df))
