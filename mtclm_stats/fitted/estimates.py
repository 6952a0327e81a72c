"""What a fit found. With the `Description`, this is all that a saved file holds."""

from __future__ import annotations

from dataclasses import dataclass, field

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.penalty import Strengths
from mtclm_stats.fitted.redundancy import Redundancy


@dataclass(frozen=True, kw_only=True)
class Covariance:
    """Of the parameters at the inner positions `index`, with thresholds for centred columns."""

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


@dataclass(frozen=True, kw_only=True)
class Estimates:
    coef: Floats  # Columns by slots, in the original units.
    # For centred columns, which keeps predictions exact when a column's mean dwarfs its spread.
    centred_thresholds: Floats
    penalty: Strengths
    objective: float
    llf: float
    llnull: float
    df_model: int
    kkt: float
    converged: bool
    iterations: int
    method: str
    status: str
    history: dict[str, list[int | float | str]]
    tied: Ints  # The inner positions of coefficients that are held equal to the one that they are fused to.
    penalised: bool
    covariance: Covariance | None = None
    n_crossing: int = 0
    notes: list[str] = field(default_factory=list)
    redundancies: list[Redundancy] | None = None  # Filled in on saving; with the rows at hand they are found afresh.
