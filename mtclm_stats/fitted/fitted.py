"""`Fitted`, the interface that every kind of fit offers to prediction, effects, validation and plots."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.design.design import Design, DesignRows
from mtclm_stats.exceptions import StorageError
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.redundancy import Redundancy, constant_redundancies
from mtclm_stats.fitted.source import Source
from mtclm_stats.fitted.study import Study
from mtclm_stats.fitted.study_options import training_study
from mtclm_stats.fitted.uncertainty import Estimate, Quantity

S = TypeVar("S", bound=Source)
N_SAMPLES = 100  # The draws that clusters' effects are averaged over. In each, those are integrated exactly.


class Predictor(Protocol):
    """What gives probabilities: a fit, or a fit with some clusters' other rows. See `Fitted` for the methods."""

    @property
    def description(self) -> Description: ...

    def log_probabilities(self, rows: DesignRows) -> Floats: ...

    def log_given_disease(self, rows: DesignRows) -> Floats: ...


class SeenRows(NamedTuple):
    """Rows with their outcomes, as far as it takes to recognise them again."""

    rows: DesignRows
    levels: Ints
    study: Study
    index: pd.Index


class Fitted(ABC):
    """The record behind a results object: a single optimum, pooled fits or a posterior."""

    description: Description
    source: Source | None

    # Estimates

    @property
    @abstractmethod
    def slopes(self) -> Floats:
        """Columns by linear predictors, in the original units."""

    @property
    @abstractmethod
    def params(self) -> Floats:
        """In the order of `Description.param_names`."""

    @property
    @abstractmethod
    def dispersion(self) -> Floats:
        """Of the random intercepts; empty without them."""

    @property
    def free(self) -> Bools:
        """Like `slopes`: those that are not simply 0."""
        return self.slopes != 0

    @property
    def acting(self) -> Bools:
        """The design columns that bear on predictions."""
        return np.asarray(self.free.any(axis=1))

    @cached_property
    def required(self) -> set[str]:
        """The user's columns that do."""
        return self.description.design.variables_in(self.acting) | self.description.design.offset_variables

    @cached_property
    def reader(self) -> Design:
        """The design that reads new rows."""
        return self.description.design.reading_only(self.required)

    def in_data_order(self, names: set[str]) -> list[str]:
        design = self.description.design
        order = self.description.data_order if self.source is None else self.source.training.rows.frame.columns
        return list(dict.fromkeys(name for name in chain(order, design.variables, design.plain) if name in names))

    @property
    def selected(self) -> Bools:
        """Like `slopes`: those in the fit's list of variables."""
        return self.slopes != 0

    @property
    def always_in(self) -> Bools:
        """Like `slopes`: those whose inclusion probability is 1 because they were no candidates."""
        return np.zeros(self.slopes.shape, dtype=bool)

    @property
    @abstractmethod
    def is_shrunk(self) -> bool:
        """Whether a penalty or a prior settles what the rows leave undetermined."""

    @property
    def is_refit(self) -> bool:
        """Whether it is maximum likelihood on variables that were selected from the same rows."""
        return False

    @property
    def is_panel(self) -> bool:
        return False

    @property
    def is_firth(self) -> bool:
        return False

    @property
    def is_given(self) -> bool:
        """Whether the user gave the parameters, so that nobody knows which rows they saw."""
        return False

    @property
    def is_recalibrated(self) -> bool:
        return False

    def redundancies(self, among: Ints | None = None) -> list[Redundancy]:
        """What the training rows leave undetermined, in all columns or `among` some that include the `free` ones."""
        if self.source is None:
            return []
        return constant_redundancies(self.description, self.source, self._held(among))

    def _held(self, among: Ints | None) -> Bools:
        """Like `slopes`: those that a task has, but that are not `free`."""
        held = self.description.design.uses[:, self.description.structure.predictor_tasks] & ~self.free
        return held if among is None else held & np.isin(np.arange(len(held)), among)[:, None]

    @property
    def knows_redundancies(self) -> bool:
        """Whether `redundancies` misses none."""
        return True

    # Prediction

    @abstractmethod
    def log_probabilities(self, rows: DesignRows) -> Floats:
        """Rows by the observed levels. A level is NaN if a task that sees it lacks something in that row."""

    @abstractmethod
    def log_given_disease(self, rows: DesignRows) -> Floats:
        """Rows by the observed diseased levels."""

    @abstractmethod
    def margin_samples(self, rows: DesignRows, count: int = N_SAMPLES) -> Iterator[tuple[Floats, Floats]]:
        """The rows' margins at intercepts of 0, with the dispersion: at the estimates, or in about `count` draws."""

    # Uncertainty

    @property
    def has_intervals(self) -> bool:
        return True

    @property
    def diverged_tasks(self) -> list[int]:
        """Those without finite estimates, in a fit whose other tasks have intervals."""
        return []

    def require_intervals(self, what: str) -> None:
        """Raise an `InferenceError` that says why there are none, if so."""
        return

    def require_estimates(self, what: str) -> None:
        """Likewise if there are not even point estimates."""
        return

    @abstractmethod
    def parameter_estimates(self) -> Estimate:
        """`params` with their uncertainty."""

    @abstractmethod
    def estimate(self, quantity: Quantity) -> Estimate:
        """A quantity with its uncertainty."""

    def estimate_over_members(self, quantities: Sequence[Quantity]) -> Estimate:
        """Likewise for one that depends on the training rows, and so is given for each of `members`."""
        (quantity,) = quantities
        return self.estimate(quantity)

    @abstractmethod
    def uncertainty_notes(self) -> list[str]:
        """What a table of such estimates says about them."""

    # The training rows

    @property
    def nobs(self) -> float:
        setup, outcome = self.description.setup, self.description.outcome
        if setup.weighted and setup.weight_type == "frequency":
            return sum(outcome.counts) + outcome.n_unstaged
        return setup.n_rows

    @property
    def members(self) -> Sequence[Fitted]:
        """The fits that were pooled, or else this one."""
        return [self]

    def seen_rows(self) -> list[SeenRows | None]:
        """Each set of rows that the estimates saw; None for one that is unknown."""
        if self.source is None or self.is_given:
            return [None]
        trainings = [needs_data(member.source, "Scoring").training for member in self.members]
        return [
            SeenRows(training.design_rows, training.levels, member.study, training.rows.index)
            for member, training in zip(self.members, trainings)
        ]

    def on_each_data_set(self) -> Sequence[Fitted]:
        """These estimates, with the training rows of each of `members` in turn."""
        return [self]

    @property
    def study(self) -> Study:
        """The design of the rows that a live fit was made on."""
        assert self.source is not None
        return training_study(self.description, self.source.training, self.source.clusters)


def smooth_notes(description: Description) -> list[str]:
    """What a table of effects must add about curves."""
    note = (
        "A smooth term may rise and fall, so its effect depends on the values compared, and an average slope can hide "
        "it; see plot_effect(). It is flat beyond the training range."
    )
    return [note] if description.design.smooths else []


def imputation_notes(description: Description) -> list[str]:
    """What must stand beside standard errors after missing="impute"."""
    note = (
        f"{sum(description.setup.filled.values()):,} missing values were filled in and then taken as known, so the "
        "standard errors and intervals are too small. For honest ones, impute several times and use pool()."
    )
    return [note] if description.setup.filled else []


def censoring_notes(description: Description) -> list[str]:
    note = (
        "A censored marker's lowest or highest value stands for all that are beyond its limit; see the fit's summary."
    )
    return [note] if any(map(any, description.setup.censored.values())) else []


def cluster_notes(description: Description) -> list[str]:
    """How to read estimates that have a random intercept beside them."""
    if (random := description.setup.random) is None:
        return []
    is_partial = len(random.tasks) < len(description.structure.fitted_tasks)
    start = f"In {' and '.join(description.random_names)}, coefficients" if is_partial else "Coefficients"
    subject = f"{start} and odds ratios" if description.has_odds_ratios else start
    return [
        f"{subject} compare rows of the same {random.grouping}. Probabilities are averaged over the random intercepts."
    ]


def needs_data(source: S | None, what: str, remedy: str = "Fit the model again to use it.") -> S:
    if source is None:
        raise StorageError(f"{what} needs the training data, which a saved or recalibrated fit does not hold. {remedy}")
    return source


def predictors_of_rows(description: Description, rows: DesignRows, slopes: Floats, center: Floats | float) -> Floats:
    """Rows by linear predictors, offsets included; NaN where the task lacks something."""
    tasks = description.structure.predictor_tasks
    eta = rows.x.times(slopes, center)
    if rows.offsets is not None:
        eta += rows.offsets[:, tasks]
    return np.where(rows.complete[:, tasks], eta, np.nan)
