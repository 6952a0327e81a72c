"""What a results object knows without the training data. A saved file holds exactly this."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.penalty import Penalty
from mtclm_stats.core.structure import Structure
from mtclm_stats.design.matrix import Design
from mtclm_stats.design.outcome import Outcome

TASKS = ("screening", "severity")


@dataclass(frozen=True)
class Setup:
    """The model's options and row counts, as a summary reports them."""

    kind: str
    standardize: bool
    loss_scale: str
    group_by: str
    n_rows: int
    n_incomplete: int
    n_excluded: int
    weighted: bool
    weights_column: str | None
    unpenalized: list[str]
    penalty_weights: dict[str, float]


@dataclass(frozen=True)
class Description:
    """A model without its rows, and the names of its parameters.

    Inside, parameters run column by column; users see them task by task.
    """

    design: Design
    outcome: Outcome
    setup: Setup
    center: Floats  # Each design column's weighted mean.
    scale: Floats  # And standard deviation.

    @cached_property
    def structure(self) -> Structure:
        return Structure(self.setup.kind, self.outcome.observed.size)

    @property
    def two_tasks(self) -> bool:
        return self.setup.kind == "mtclm"

    @cached_property
    def cut_names(self) -> list[str]:
        labels = [self.outcome.labels[level] for level in self.outcome.observed]
        return [f"{below}/{above}" for below, above in zip(labels, labels[1:])]  # noqa: RUF007

    @cached_property
    def predictor_names(self) -> pd.Index:
        """The columns of `coef`."""
        return pd.Index(TASKS if self.two_tasks else ["coef"] if self.structure.parallel else self.cut_names)

    @cached_property
    def slot_names(self) -> list[str]:
        """The name of each coefficient that a design column has."""
        return ["shared"] * (self.setup.kind == "partial") + list(self.predictor_names)

    @cached_property
    def order(self) -> Ints:
        """The inner position of each parameter as users see them."""
        n_slopes = len(self.design.names) * self.structure.width
        slopes = np.arange(n_slopes).reshape(-1, self.structure.width).T.ravel()
        return np.append(slopes, n_slopes + np.arange(self.structure.n_cuts))

    @cached_property
    def param_names(self) -> pd.Index:
        prefixes = [""] if self.setup.kind == "parallel" else [f"{slot}." for slot in self.slot_names]
        cuts = self.cut_names
        if self.two_tasks:
            cuts = [f"{TASKS[cut.task]}.{name}" for cut, name in zip(self.structure.cuts, cuts)]
        return pd.Index([prefix + name for prefix in prefixes for name in self.design.names] + cuts)


@dataclass(frozen=True)
class Covariance:
    """Of the parameters at the inner positions `index`, with thresholds for centred columns."""

    index: Ints
    matrix: Floats
    kind: str


@dataclass(frozen=True)
class Estimates:
    coef: Floats  # Columns by coefficients, in the original units.
    # For centred columns, which keeps predictions exact when a column's mean dwarfs its spread.
    centred_thresholds: Floats
    penalty: Penalty
    objective: float
    llf: float
    llnull: float
    df_model: int
    kkt: float
    converged: bool
    iterations: int
    method: str
    status: str
    history: dict[str, list[Any]]
    tied: Ints  # Columns whose two coefficients the penalty or a constraint holds equal.
    penalised: bool
    covariance: Covariance | None = None
    n_crossing: int = 0
    notes: list[str] = field(default_factory=list)
