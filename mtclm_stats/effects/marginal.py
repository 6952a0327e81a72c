"""Average marginal effects of the user's variables on each level's probability."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.effects.averages import ChangeAtEstimates, ChangeByDraw
from mtclm_stats.effects.changes import Change, ChangeFinder, Levels, against_reference
from mtclm_stats.effects.moves import EffectRow, Population
from mtclm_stats.effects.term_subset import TermSubset, require_variables
from mtclm_stats.effects.typical import ObservedVariables, combinations, is_sequence, read_held_values
from mtclm_stats.effects.wording import not_estimable_notes
from mtclm_stats.exceptions import CrossingWarning, DataWarning, listing, require_option, warn
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.narrowing import default_variables, left_out_notes
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.posterior_fit import PosteriorFit
from mtclm_stats.fitted.support import require_support
from mtclm_stats.fitted.uncertainty import Estimate, Linearised, joined
from mtclm_stats.parallel import one_blas_thread


@dataclass(frozen=True, kw_only=True)
class AverageEffects:
    """The numbers and notes behind `MarginalEffects`, for one set of held values."""

    rows: list[EffectRow]
    variables: list[tuple[str, ...]]  # Those that each row changes.
    stratum: dict[str, Any]  # The held values that the user gave in lists,
    held: dict[str, Any]  # and the others that the user gave.
    estimate: Estimate  # Row by row, for each of the outcome's labels.
    reasons: dict[str, str]  # For the effects that are NaN in some level.
    notes: list[str]


@one_blas_thread()
def marginal_effects(fitted: Fitted, variables: Any, at: Any) -> list[AverageEffects]:
    """The effects at each combination of the held values."""
    fitted.require_estimates("get_margeff")
    require_support("get_margeff", fitted)
    observed = ObservedVariables.of(fitted, "get_margeff")
    if isinstance(at, str):
        require_option("at", at, ("overall", "mean", "median"))
    given = {} if isinstance(at, str) else read_held_values(observed.design, at)
    changes = _changes(observed, _chosen(fitted, variables))
    notes = left_out_notes(fitted.description) if variables is None else []
    if isinstance(at, str) and at != "overall":
        typical = observed.typical_values(list(observed.design.roles), mean=at == "mean")
        found = _at_values(fitted, observed, changes, typical, notes)
        note = f"The effects are for one row, with numbers at their {at} and factors at their mode."
        return [replace(found, notes=[note, *found.notes])]
    listed = [name for name in given if is_sequence(at[name])]
    return [
        replace(
            _at_values(fitted, observed, changes, held, notes),
            stratum={name: held[name] for name in listed},
            held={name: value for name, value in held.items() if name not in listed},
        )
        for held in combinations(given)
    ]


def _at_values(
    fitted: Fitted, observed: ObservedVariables, changes: Sequence[Change], held: dict[str, Any], first_notes: list[str]
) -> AverageEffects:
    description = fitted.description
    notes = list(first_notes)
    populations = [Population(member, observed, held, member.study.weights) for member in fitted.members]
    by_member = [_MeanChanges(description, population, changes) for population in populations]
    estimate = fitted.estimate_over_members(by_member)
    reasons = {}
    for same_row in zip(*(quantity.rows for quantity in by_member)):
        obstacles = {task: reason for row in reversed(same_row) for task, reason in row.obstacles.items()}
        if obstacles:
            reasons[same_row[0].name] = " ".join(dict.fromkeys(obstacles.values()))
    for note in not_estimable_notes(reasons):
        warn(note, DataWarning)
    if crossed := dict.fromkeys(name for quantity in by_member for name in quantity.crossed):
        notes.append(
            "The cumulative curves cross in some rows, and were sorted, so the effects of "
            f"{listing(crossed, 4)} have no standard errors. A stronger penalty or parallel=True avoids this."
        )
        warn(notes[-1], CrossingWarning)
    if populations[0].unsupported and not fitted.is_shrunk:
        notes.append(f"{populations[0].unsupported} Its coefficient counts as 0 elsewhere, as in predict().")
    if description.setup.prevalence is not None:
        notes.append(f"The rows are weighted to a prevalence of {description.setup.prevalence:.4g}.")
    notes += [*_whole_step_notes(description, changes), *not_estimable_notes(reasons)]
    notes += [*fitted.uncertainty_notes(), *by_member[0].notes]
    rows, variables = by_member[0].rows, by_member[0].variables
    return AverageEffects(
        rows=rows, variables=variables, stratum={}, held={}, estimate=estimate, reasons=reasons, notes=notes
    )


class _MeanChanges:
    """The `Quantity` of some changes' effects on every label of the outcome, in one population.

    Evaluating it fills `rows`, `variables`, `crossed` (the effects that have no gradient) and `notes`.
    """

    keeps_draws = True

    def __init__(self, description: Description, population: Population, changes: Sequence[Change]) -> None:
        self._description, self._population, self._changes = description, population, changes
        self.rows: list[EffectRow] = []
        self.variables: list[tuple[str, ...]] = []
        self.crossed: list[str] = []
        self.notes: list[str] = []

    def _effects(self, averages: ChangeAtEstimates | ChangeByDraw, change: Change) -> Iterator[tuple[EffectRow, Any]]:
        start, rows = self._population.moves(change)
        if start is not None:
            averages.start_from(start)
        for row in rows:
            self.rows.append(row._replace(step=None))  # A step is as long as the rows, so it is let go.
            self.variables.append(change.variables if isinstance(change, Levels) else (change.variable,))
            yield row, averages.mean_change(row.step)

    def linearised(self, fit: PointFit) -> Iterator[Linearised]:
        averages = ChangeAtEstimates(fit, self._population.centred)
        for change in self._changes:  # One product with the covariance serves all effects of a change.
            values, gradients = [], []
            for row, found in self._effects(averages, change):
                values.append(self._on_labels(found.value, row.obstacles))
                if found.crossed:
                    self.crossed.append(row.name)
                if fit.has_intervals:
                    unknown = np.full((found.value.size, fit.estimated.size), np.nan)
                    gradients.append(self._on_labels((unknown if found.gradients is None else found.gradients).T, ()).T)
            yield Linearised(joined(values), np.vstack(gradients) if gradients else None)

    def draws(self, posterior: PosteriorFit) -> Iterator[Floats]:
        averages = ChangeByDraw(posterior, self._population.centred)
        if averages.thin > 1:
            self.notes.append(f"They use one draw in {averages.thin}, {averages.n_draws:,} in all.")
        for change in self._changes:
            for row, draws in self._effects(averages, change):
                yield self._on_labels(draws, row.obstacles)

    def _on_labels(self, values: Floats, unknown_tasks: Collection[int]) -> Floats:
        """Spread the last axis over all labels, with NaN in the levels that an unknown task sees."""
        outcome, tasks = self._description.outcome, self._description.structure.tasks
        spread = np.zeros((*values.shape[:-1], len(outcome.labels)))
        spread[..., outcome.observed] = values
        for bounds in (tasks[t].bounds for t in unknown_tasks):
            spread[..., outcome.observed[bounds[0] : bounds[-1]]] = np.nan
        return spread


def _chosen(fitted: Fitted, variables: Any) -> list[str]:
    """By default, the variables that have a term; in a refit, a term that was selected."""
    design = fitted.description.design
    if variables is not None:
        names = list(variables) if isinstance(variables, Iterable) and not isinstance(variables, str) else [variables]
        require_variables(design, names, "variables")
        return list(dict.fromkeys(names))
    names = default_variables(fitted)
    if not fitted.is_refit:
        return names
    selected = fitted.free
    return [name for name in names if selected[TermSubset(design, [name]).columns].any()]


def _changes(observed: ObservedVariables, names: Sequence[str]) -> list[Change]:
    planner = ChangeFinder(observed)
    changes = []
    shared = set()
    for change in (found for name in names for found in planner.changes(name)):
        if isinstance(change, Levels) and change.is_whole:
            if change.factor in shared:
                continue
            shared.add(change.factor)
        changes.append(against_reference(observed.design, change) if isinstance(change, Levels) else change)
    return changes


def _whole_step_notes(description: Description, changes: Sequence[Change]) -> list[str]:
    whole = [change.factor for change in changes if isinstance(change, Levels) and change.is_whole]
    names = [description.design.factors[i].name for i in whole if i is not None]
    if not names:
        return []
    return [f"{listing(names)} is changed as a whole, with all other terms as they are; slopes leave its steps out."]
