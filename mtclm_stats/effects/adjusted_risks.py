"""Adjusted risks, or predictive margins: the mean risk with every row set to each of some values."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.design.design import DesignRows
from mtclm_stats.effects.averages import thinning
from mtclm_stats.effects.changes import ChangeFinder, Levels, against_reference
from mtclm_stats.effects.estimability import Estimability
from mtclm_stats.effects.term_subset import VariableRows, require_variables
from mtclm_stats.effects.typical import ObservedVariables, combinations, read_held_values
from mtclm_stats.exceptions import DataError, InferenceError, listing
from mtclm_stats.fitted.fitted import Fitted, needs_data
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.posterior_fit import PosteriorFit
from mtclm_stats.fitted.prediction import filled, label_logs, tasks_deciding, warn_of_extrapolation
from mtclm_stats.fitted.support import require_support
from mtclm_stats.fitted.uncertainty import Estimate, Linearised
from mtclm_stats.inference.predictions import Probabilities, probability_draws
from mtclm_stats.parallel import one_blas_thread


@dataclass(frozen=True, kw_only=True)
class AdjustedRisks:
    """The numbers and notes behind `Risks`."""

    groups: list[dict[str, Any]]
    held: dict[str, Any]
    event: range | None  # Its labels' positions; None for disease.
    estimate: Estimate  # Each group's risk, then its difference from the first, then the log of its ratio to that.
    notes: list[str]


def _with_comparisons(risks: Floats) -> Floats:
    """Append the differences and the log ratios along the last axis."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.concatenate([risks, risks - risks[..., :1], np.log(risks / risks[..., :1])], axis=-1)


def _of_comparisons(risks: Floats, changes: Floats) -> Floats:
    """From small changes in the risks, one risk a row, those in `_with_comparisons`."""
    relative = changes / np.maximum(risks, 1e-300)[:, None]
    return np.vstack([changes, changes - changes[0], relative - relative[0]])


class _MeanRisks:
    """The `Quantity` of `AdjustedRisks.estimate`, in the rows of one fit."""

    keeps_draws = True
    thin = 1  # Of a posterior's draws.

    def __init__(self, fitted: Fitted, settings: list[dict[str, Any]], event: range) -> None:
        self._fitted = fitted
        self._settings = settings
        self._training = needs_data(fitted.source, "get_risks").training
        self._shares = fitted.study.weights / fitted.study.weights.sum()
        self._event = event
        self._tasks = tasks_deciding(fitted.description, event)

    def _rows(self) -> Iterator[DesignRows]:
        """The training rows under each setting."""
        fitted, training = self._fitted, self._training
        variables = VariableRows(training.design, training.variables())
        estimability = Estimability(fitted)
        needed = np.isin(np.arange(training.design.n_tasks), self._tasks)[None, :]
        for setting in self._settings:
            rows = fitted.reader.rows(variables.holding(setting).frame, needed)
            warn_of_extrapolation(fitted, rows, needed)
            if count := np.count_nonzero(~rows.complete[:, self._tasks].all(axis=1)):
                raise DataError(
                    f"{count} rows lack a value that this risk needs, such as a column of the severity task. Hold "
                    "it at one value with at=, or leave level= out."
                )
            reason = "" if fitted.is_shrunk else estimability.unsupported(rows.x.to_array(), training.x, self._tasks)
            if reason:
                raise InferenceError(f"The risk at {setting} cannot be estimated: {reason} Simplify the model.")
            yield filled(rows)

    def _mean_gradient(self, fit: PointFit, probabilities: Probabilities) -> Floats:
        total = np.zeros(fit.estimated.size)
        start = 0
        for piece in probabilities.linearised(fit):
            assert piece.gradients is not None
            by_row = piece.gradients.reshape(-1, probabilities.values.shape[1], total.size)[:, self._event].sum(axis=1)
            total += self._shares[start : start + len(by_row)] @ by_row
            start += len(by_row)
        return total

    def linearised(self, fit: PointFit) -> Iterator[Linearised]:
        means, by_setting, gradients = [], [], []
        for rows in self._rows():
            values = np.exp(label_logs(fit, rows))
            by_row = values[:, self._event].sum(axis=1)
            means.append(self._shares @ by_row)
            if _is_survey(fit):
                by_setting.append(by_row)
            if fit.has_intervals:
                gradients.append(self._mean_gradient(fit, Probabilities(rows, values, "prob")))
        risks = np.array(means)
        if not fit.has_intervals:
            yield Linearised(_with_comparisons(risks), None)
            return
        of_mean = np.zeros(3 * risks.size)
        if _is_survey(fit) and (clusters := fit.study.clusters) is not None:
            everybody = np.arange(self._shares.size)
            deviations = _of_comparisons(risks, (np.array(by_setting) - risks[:, None]) * self._shares)
            of_mean[:] = [clusters.variance([(everybody, values[:, None])], 1).item() for values in deviations]
            of_mean = of_mean.clip(min=0) * clusters.lonely_factor(everybody)
        yield Linearised(_with_comparisons(risks), _of_comparisons(risks, np.array(gradients)), of_mean)

    def draws(self, posterior: PosteriorFit) -> Iterator[Floats]:
        if posterior.description.setup.random is not None:
            self.thin = thinning(posterior, self._shares.size)
        risks = np.zeros((len(posterior.draws.thresholds[:: self.thin]), len(self._settings)))
        for k, rows in enumerate(self._rows()):
            start = 0
            for margins in posterior.margin_draws(rows, self.thin):
                by_row = probability_draws(posterior.description, margins, "prob")[:, :, self._event].sum(axis=2)
                risks[:, k] += by_row @ self._shares[start : start + by_row.shape[1]]
                start += by_row.shape[1]
        yield _with_comparisons(risks)


def _is_survey(fitted: Fitted) -> bool:
    return isinstance(fitted, PointFit) and fitted.has_intervals and fitted.require_covariance().kind == "survey"


def _all_levels(fitted: Fitted, name: str) -> list[Any]:
    """A discrete variable's values, with the formula's reference first."""
    require_variables(fitted.description.design, [name], "groups")
    observed = ObservedVariables.of(fitted, "get_risks")
    levels = ChangeFinder(observed).changes(name)[0]
    if not (observed.is_discrete(name) and isinstance(levels, Levels) and not levels.is_whole):
        raise ValueError(f"{name!r} has no levels of its own. State its values, as in {{{name!r}: [low, high]}}.")
    return [state.setting.variables[name] for state in against_reference(observed.design, levels).states]


@one_blas_thread()
def adjusted_risks(fitted: Fitted, groups: Any, level: Any, at: Any) -> AdjustedRisks:
    fitted.require_estimates("get_risks")
    require_support("get_risks", fitted)
    description = fitted.description
    if isinstance(groups, str):
        groups = {groups: None}
    if isinstance(groups, Mapping):
        groups = {name: _all_levels(fitted, name) if values is None else values for name, values in groups.items()}
    varied = read_held_values(description.design, groups, "groups")
    held, *others = combinations(read_held_values(description.design, at))
    if not varied or others or held.keys() & varied.keys():
        raise ValueError(
            "get_risks takes the values to compare in its first argument, as in {'sex': ['F', 'M']}, and in at= one "
            "value for each of some other variables."
        )
    settings = combinations(varied)
    event = description.event_levels(level)
    quantities = [_MeanRisks(member, [setting | held for setting in settings], event) for member in fitted.members]
    estimate = fitted.estimate_over_members(quantities)
    observed = ObservedVariables.of(fitted, "get_risks")
    stated = varied | {name: [value] for name, value in held.items()}
    notes = []
    if outside := [name for name, values in stated.items() if observed.is_outside(name, values)]:
        notes.append(f"A stated value of {listing(outside)} lies outside the training data.")
    if description.setup.prevalence is not None:
        notes.append(f"The rows are weighted to a prevalence of {description.setup.prevalence:.4g}.")
    if quantities[0].thin > 1:
        notes.append(f"They use one draw in {quantities[0].thin}.")
    if _is_survey(fitted):
        notes.append("The intervals allow for the sampling of the other variables too.")
    elif fitted.has_intervals:
        notes.append("The intervals take the other variables' values in these rows as given.")
    return AdjustedRisks(
        groups=settings,
        held=held,
        event=None if level is None else event,
        estimate=estimate,
        notes=notes + fitted.uncertainty_notes(),
    )
