"""Fits with one set of estimates: a single optimum, or fits to several imputations that were pooled.

Their uncertainty comes by the delta method, from *gradients*: a row for each function of the parameters, and a column
for each of `PointFit.estimated`, whose thresholds are those for centred columns.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core import probabilities
from mtclm_stats.core.layout import ParameterSubset
from mtclm_stats.design.design import DesignRows
from mtclm_stats.exceptions import CrossingWarning, InferenceError, SeparationWarning, warn
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.estimates import GIVEN, RECALIBRATED, Covariance, Estimates
from mtclm_stats.fitted.fitted import (
    N_SAMPLES,
    Fitted,
    SeenRows,
    censoring_notes,
    cluster_notes,
    imputation_notes,
    predictors_of_rows,
    smooth_notes,
)
from mtclm_stats.fitted.redundancy import Redundancy, collinear_redundancies, constant_redundancies
from mtclm_stats.fitted.source import PointSource
from mtclm_stats.fitted.support import require_support
from mtclm_stats.fitted.uncertainty import Estimate, Linearised, Quantity, barnard_rubin, joined, rubins_rules
from mtclm_stats.mixed.averaging import averaged_margins, averaging_jacobian
from mtclm_stats.solvers.firth import FIRTH

REFIT_NOTE = (
    "Refitted on variables that were selected from these data: its p-values and intervals ignore the selection, "
    "and are too optimistic."
)
GIVEN_NOTE = "The parameters were given and not estimated here, so they have no standard errors."
RECALIBRATED_NOTE = "A recalibrated fit has no standard errors."
SMOOTH_NOTE = "Smoothness was chosen by marginal likelihood. A curve's intervals hold on average along it."
_DIVERGED = (
    "Separation makes one task's estimates diverge, so the values that depend on them are not reliable, and have no "
    "standard errors. Try fit(firth=True), drop the separating columns, or merge rare levels."
)
_TOUCHED = 1e-20  # A task's share of a variance below this is rounding.


@dataclass(frozen=True)
class PointFit(Fitted):
    """A single optimum. Pooled fits that were loaded from a file are one too."""

    description: Description
    estimates: Estimates
    source: PointSource | None

    @property
    def slopes(self) -> Floats:
        return self.estimates.coef @ self.description.structure.loadings.T

    @property
    def params(self) -> Floats:
        return self.description.params(self.estimates.coef, self.estimates.centred_thresholds)

    @property
    def dispersion(self) -> Floats:
        return self.estimates.dispersion

    @cached_property
    def estimated(self) -> ParameterSubset:
        """The parameters that the covariance is of."""
        return self.description.layout.subset(self.require_covariance().index)

    @property
    def free(self) -> Bools:
        if self.estimates.covariance is None:
            return self.slopes != 0
        by_slot = np.zeros(self.estimates.coef.shape)
        by_slot[self.estimated.columns, self.estimated.slots] = 1.0
        return np.asarray(by_slot @ self.description.structure.loadings.T > 0)

    @property
    def is_shrunk(self) -> bool:
        return self.estimates.penalised

    @property
    def is_refit(self) -> bool:
        return self.estimates.selection == "refit"

    @property
    def is_panel(self) -> bool:
        return self.estimates.selection == "fit_panel"

    @property
    def is_firth(self) -> bool:
        return self.estimates.method == FIRTH

    @property
    def is_given(self) -> bool:
        return self.estimates.method == GIVEN

    @property
    def is_recalibrated(self) -> bool:
        return self.estimates.method == RECALIBRATED

    @property
    def notes(self) -> list[str]:
        """What is wrong with the fit, and how it was tuned or selected."""
        return [*self.estimates.notes, REFIT_NOTE] if self.is_refit else self.estimates.notes

    def redundancies(self, among: Ints | None = None) -> list[Redundancy]:
        if self.is_given:  # A given 0 is a value like any other.
            return []
        held = self._held(among)
        if self.estimates.redundancies is not None:
            return [found for found in self.estimates.redundancies if held[found.columns[0], found.predictor]]
        if self.source is not None:  # Of pooled fits, the first stands for all.
            constant = constant_redundancies(self.description, self.source, held)
            return constant + collinear_redundancies(self.description, self.source, self.free, held, constant)
        if self.estimates.covariance is None or self.is_refit:
            return []
        # A file of format 1 tells only which coefficients an unpenalised fit could not estimate.
        fitted = self.description.structure.threshold_predictors
        return [Redundancy(q, np.array([j]), np.ones(1)) for j, q in np.argwhere(held) if q in fitted]

    @property
    def knows_redundancies(self) -> bool:
        return self.source is not None or self.estimates.redundancies is not None

    @property
    def df_model(self) -> float:
        """A whole number, unless curves add their effective degrees of freedom."""
        return self.estimates.df_model + sum(test.edf for test in self.estimates.smooths if test.slot is not None)

    @property
    def n_params(self) -> float:
        """The free slopes, the thresholds, and the random intercepts' variances and correlation."""
        random = self.description.setup.random
        return self.df_model + self.description.structure.n_thresholds + (random.n_free if random else 0)

    @property
    def aic(self) -> float:
        return -2 * self.estimates.llf + 2 * self.n_params

    @property
    def bic(self) -> float:
        return -2 * self.estimates.llf + float(np.log(self.nobs)) * self.n_params

    @property
    def prsquared(self) -> float:
        return 1 - self.estimates.llf / self.estimates.llnull

    def margins(self, rows: DesignRows) -> Floats:
        """Rows by thresholds: each threshold minus its linear predictor."""
        eta = predictors_of_rows(self.description, rows, self.slopes, self.description.center)
        return self.estimates.centred_thresholds - eta[:, self.description.structure.threshold_predictors]

    def margin_samples(self, rows: DesignRows, count: int = N_SAMPLES) -> Iterator[tuple[Floats, Floats]]:
        yield self.margins(rows), self.dispersion

    def averaged(self, margins: Floats) -> Floats:
        """The margins that give the probabilities for someone from an unknown cluster."""
        return averaged_margins(self.description.structure, self.description.setup.random, margins, self.dispersion)

    def log_jacobian(self, margins: Floats) -> Floats:
        """Rows by levels by the derivatives of those log probabilities: in each margin, and then in the dispersion."""
        structure, random = self.description.structure, self.description.setup.random
        jacobian = probabilities.log_jacobian(structure, self.averaged(margins))
        return jacobian @ averaging_jacobian(structure, random, margins, self.dispersion) if random else jacobian

    def _checked_margins(self, rows: DesignRows) -> Floats:
        margins = self.averaged(self.margins(rows))
        if count := probabilities.crossing(self.description.structure, margins).sum():
            warn(
                f"The cumulative curves cross in {count} of {len(margins)} rows; they were sorted to give valid "
                "probabilities. A stronger penalty or parallel=True avoids this.",
                CrossingWarning,
            )
        return margins

    def log_probabilities(self, rows: DesignRows) -> Floats:
        return probabilities.log_probabilities(self.description.structure, self._checked_margins(rows))

    def log_given_disease(self, rows: DesignRows) -> Floats:
        return probabilities.log_given_disease(self.description.structure, self._checked_margins(rows))

    @property
    def has_intervals(self) -> bool:
        return self.estimates.covariance is not None

    def require_covariance(self, what: str = "Inference") -> Covariance:
        if self.estimates.penalised:
            require_support("bse, pvalues, conf_int and tests", self, what)
        if self.estimates.covariance is None:
            raise InferenceError(f"{what} needs a fit that converged. {' '.join(self.notes)}")
        return self.estimates.covariance

    @cached_property
    def diverged_tasks(self) -> list[int]:
        return self.estimates.diverged_tasks(self.description)

    def depends_on_diverged(self, gradients: Floats) -> Bools:
        """Which functions move with the estimates of a task that diverged, and so have no standard error."""
        if not self.diverged_tasks:
            return np.zeros(len(gradients), dtype=bool)
        diverged = np.isin(self.description.layout.tasks[self.estimated.index], self.diverged_tasks)
        squares = gradients**2
        return np.asarray(squares[:, diverged].sum(axis=1) > _TOUCHED * squares.sum(axis=1))

    def require_intervals(self, what: str) -> None:
        self.require_covariance(what)

    def require_estimates(self, what: str) -> None:
        """A penalised fit gives point estimates, but one that diverged gives nothing."""
        if not self.estimates.penalised:
            self.require_covariance(what)

    def design_df(self, gradients: Floats) -> Floats:
        """For each function, the fewest degrees of freedom among the tasks that it depends on."""
        covariance = self.require_covariance()
        if not covariance.task_df:
            return np.full(len(gradients), np.inf)
        by_parameter = np.array(covariance.task_df)[self.description.layout.tasks[covariance.index]]
        shares = gradients**2 * covariance.matrix.diagonal()
        touched = shares > _TOUCHED * shares.sum(axis=1, keepdims=True)
        return np.where(touched, by_parameter, by_parameter.max()).min(axis=1)

    def degrees_of_freedom(self, gradients: Floats) -> Floats:
        """Of each function's error over its standard error; infinite for the normal distribution."""
        covariance = self.require_covariance()
        if not covariance.use_t:
            return np.full(len(gradients), np.inf)
        if covariance.between is None:
            return self.design_df(gradients)
        return barnard_rubin(covariance.missing_shares(gradients), covariance.n_imputations, self.design_df(gradients))

    def delta_method(self, pieces: Iterable[Linearised], df_of: Callable[[Floats], Floats] | None = None) -> Estimate:
        """Standard errors from gradients. `df_of` takes the place of `degrees_of_freedom`."""
        values, errors, dfs = [], [], []
        any_diverged = False
        for value, gradients, other_variance in pieces:
            values.append(value)
            if gradients is None:
                errors.append(np.full(value.size, np.nan))
                dfs.append(np.full(value.size, np.inf))
            else:
                error = np.hypot(self.require_covariance().errors(gradients), np.sqrt(other_variance))
                diverged = self.depends_on_diverged(gradients) & ~np.isnan(value)
                any_diverged |= bool(diverged.any())
                errors.append(np.where(np.isnan(value) | diverged, np.nan, error))
                dfs.append((df_of or self.degrees_of_freedom)(gradients))
        if any_diverged:
            warn(_DIVERGED, SeparationWarning)
        return Estimate(joined(values), joined(errors), joined(dfs))

    def estimate(self, quantity: Quantity) -> Estimate:
        return self.delta_method(quantity.linearised(self))

    def parameter_gradients(self) -> tuple[Ints, Floats]:
        """The positions in `params` of the estimated parameters, and their gradients."""
        order = self.description.order
        positions = np.flatnonzero(np.isin(order, self.estimated.index))
        places = np.searchsorted(self.estimated.index, order[positions])
        return positions, self.estimated.uncentring(self.description.center)[places]

    def parameter_estimates(self) -> Estimate:
        """A coefficient that is held at zero has NaN for its error."""
        covariance = self.require_covariance()
        params = self.params
        positions, gradients = self.parameter_gradients()
        slopes, others = np.split(gradients, [self.estimated.slopes.stop])
        # A slope's variance is on the diagonal, which spares a product of large matrices.
        of_slopes = np.sqrt(covariance.matrix.diagonal()[slopes.argmax(axis=1)])
        se, df = np.full(params.size, np.nan), np.full(params.size, np.nan if covariance.use_t else np.inf)
        se[positions] = np.append(np.where(of_slopes > 0, of_slopes, np.nan), covariance.errors(others))
        se[positions[self.depends_on_diverged(gradients)]] = np.nan
        df[positions] = self.degrees_of_freedom(gradients)
        return Estimate(params, se, df)

    def uncertainty_notes(self) -> list[str]:
        if self.is_recalibrated:
            return [RECALIBRATED_NOTE, *smooth_notes(self.description)]
        if self.is_given:
            return [GIVEN_NOTE, *smooth_notes(self.description)]
        if self.estimates.penalised:
            other = "fit()" if self.description.design.smooths else "refit(), which ignores the selection"
            notes = [
                "The fit is penalised, so these are shrunken point estimates. For intervals use fit_bayes(), or "
                f"{other}.",
                *smooth_notes(self.description),
                *censoring_notes(self.description),
            ]
            return notes if self.estimates.converged else [*notes, *self.notes]
        covariance = self.require_covariance()
        notes = cluster_notes(self.description) + smooth_notes(self.description) + imputation_notes(self.description)
        notes += censoring_notes(self.description)
        if covariance.kind != "nonrobust":
            notes.append(f"The covariance type is {covariance.kind}.")
        if covariance.between is not None:
            notes.append(f"Pooled over {covariance.n_imputations} imputations by Rubin's rules.")
        if self.is_firth:
            notes.append("The estimates are Firth's. These intervals are Wald's, which are rough near separation.")
        if self.estimates.smooths:
            notes.append(SMOOTH_NOTE)
        if self.is_refit:
            notes.append(REFIT_NOTE)
        return [*notes, *self.estimates.notes] if self.diverged_tasks else notes


@dataclass(frozen=True)
class RecalibratedFit(PointFit):
    """It has no source, but knows the rows that it saw: the original fit's and the cohort's."""

    seen: tuple[SeenRows | None, ...]

    def seen_rows(self) -> list[SeenRows | None]:
        return list(self.seen)


@dataclass(frozen=True)
class PooledFit(PointFit):
    """The mean estimates with their total covariance. Its source is the first member's, if all have one."""

    imputations: tuple[PointFit, ...]

    @property
    def members(self) -> Sequence[PointFit]:
        return self.imputations

    def on_each_data_set(self) -> Sequence[Fitted]:
        if self.source is None:
            return [self]
        return [PointFit(self.description, self.estimates, member.source) for member in self.imputations]

    def estimate_over_members(self, quantities: Sequence[Quantity]) -> Estimate:
        each = [
            member.delta_method(quantity.linearised(member), self.design_df)
            for member, quantity in zip(self.imputations, quantities, strict=True)
        ]
        values, errors, dfs = np.swapaxes([[found.value, found.se, found.df] for found in each], 0, 1)
        return rubins_rules(values, errors**2, dfs.min(axis=0))
