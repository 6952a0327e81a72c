"""A point fit's estimates and covariance. With the `Description`, this is all that a saved file holds."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.redundancy import Redundancy
from mtclm_stats.fitted.uncertainty import missing_share

GIVEN = "given"  # The method of results at parameters that the user gave.
RECALIBRATED = "recalibrated"
_CANCELLED = 1e-14  # A variance below this share of its terms' is rounding.


def _variances(matrix: Floats, gradients: Floats) -> Floats:
    used = np.flatnonzero(gradients.any(axis=0))
    if 2 * used.size < len(matrix):  # A contrast between two levels touches few of a large factor's parameters.
        matrix = matrix[np.ix_(used, used)]
        gradients = gradients[:, used]
    return np.asarray(((gradients @ matrix) * gradients).sum(axis=1))


@dataclass(frozen=True, kw_only=True)
class Covariance:
    """Of the parameters at the entries `index`, with thresholds for centred columns. It is 0 where it is unknown."""

    index: Ints
    matrix: Floats
    kind: str
    use_t: bool = False  # Whether tests take t and F, rather than the normal and chi-squared.
    # By task: clusters less strata, or without clusters, rows less parameters. Empty if it is not known.
    task_df: list[float] = field(default_factory=list)
    task_clusters: list[int] = field(default_factory=list)  # The clusters or sampling units with rows in each task.
    n_strata: int = 0
    n_imputations: int = 0
    between: Floats | None = None  # The part of `matrix` that is due to missing values: Rubin's (1 + 1/m) B.

    def errors(self, gradients: Floats) -> Floats:
        """Standard errors. They are NaN where a function moves with the parameters, but its variance has vanished."""
        diagonal = self.matrix.diagonal()
        moving = gradients**2
        found = _variances(self.matrix, gradients)
        vanished = found <= _CANCELLED * (moving @ diagonal)
        if not diagonal.all():
            vanished &= moving.any(axis=1)
        else:  # Far in a tail, both sides underflow.
            vanished &= moving @ diagonal > 1e-250
        return np.where(vanished, np.nan, np.sqrt(np.maximum(found, 0.0)))

    def missing_shares(self, gradients: Floats) -> Floats:
        """After imputation, the share of each function's variance that is due to missing values."""
        assert self.between is not None
        return missing_share(_variances(self.between, gradients), _variances(self.matrix, gradients))


class JointTest(NamedTuple):
    """Chi-squared on `df`; or, for a fit that uses t, F on `df` and `df_denom`."""

    statistic: float
    df: int
    pvalue: float
    df_denom: float = np.nan
    obstacle: str = ""  # Why the test is not valid.


class SmoothTest(NamedTuple):
    """What a fit without a penalty says of a smooth term, in one slot or in all."""

    smooth: int  # Its position in `Design.smooths`.
    slot: int | None
    edf: float  # The curve's effective degrees of freedom, without the line's.
    whole: JointTest
    curve: JointTest


@dataclass(frozen=True, kw_only=True)
class Estimates:
    """The parameters at the optimum, the fit's statistics and the solver's report."""

    coef: Floats  # Columns by slots, in the original units.
    # For centred columns, which keeps predictions exact when a column's mean dwarfs its spread.
    centred_thresholds: Floats
    penalty: Strengths
    objective: float
    llf: float
    llnull: float
    df_model: int  # Without the curves of `smooths`.
    kkt: float
    converged: bool
    iterations: int
    method: str
    status: str
    history: dict[str, list[int | float | str]]
    tied: Ints  # The entries of coefficients that are held equal to the one that they are fused to.
    penalised: bool
    selection: str = ""  # "fit_select", "fit_panel", or "refit" for a refit of variables that a fit selected.
    covariance: Covariance | None = None
    dispersion: Floats = field(default_factory=lambda: np.empty(0))  # Of the random intercepts.
    n_quad: int = 0  # The points per intercept that integrated them.
    smooths: list[SmoothTest] = field(default_factory=list)
    n_crossing: int = 0
    notes: list[str] = field(default_factory=list)
    redundancies: list[Redundancy] | None = None  # In a file, and after `narrowed`. Otherwise the rows tell them.

    def diverged_tasks(self, description: Description) -> list[int]:
        """Those that separation left without standard errors, while the others have theirs."""
        if self.converged or self.covariance is None:
            return []
        tasks = description.layout.tasks[self.covariance.index]
        return np.setdiff1d(tasks, tasks[self.covariance.matrix.diagonal() > 0]).tolist()
