"""What a fit found. With the `Description`, this is all that a saved file holds."""

from __future__ import annotations

from dataclasses import dataclass, field

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.penalty import Strengths


@dataclass(frozen=True, kw_only=True)
class Covariance:
    """Of the parameters at the inner positions `index`, with thresholds for centred columns."""

    index: Ints
    matrix: Floats
    kind: str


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
