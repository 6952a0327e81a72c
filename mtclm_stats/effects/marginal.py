"""Average marginal effects of the user's variables on each level's probability."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.effects.averages import EachDraw, OneFit
from mtclm_stats.effects.changes import Change, Levels, Planner, against_reference
from mtclm_stats.effects.columns import Piece, require_variables
from mtclm_stats.effects.estimable import estimated
from mtclm_stats.effects.moves import Item, Moves, Population
from mtclm_stats.effects.typical import Observed, members_of, read_at
from mtclm_stats.effects.uncertainty import (
    Estimate,
    HasDraws,
    is_penalised,
    is_selected,
    require_estimates,
    uncertainty_notes,
)
from mtclm_stats.effects.wording import held_values, unknown_notes
from mtclm_stats.exceptions import CrossingWarning, DataWarning, listing, require_option, warn
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.fitted import Predictor, study_of
from mtclm_stats.inference.pooling import Pooled
from mtclm_stats.parallel import one_blas_thread


@dataclass(frozen=True, kw_only=True)
class Averages:
    names: list[str]
    changes: list[str]  # Each effect's change, in words.
    estimate: Estimate  # Effect by effect, for each of the outcome's labels.
    reasons: dict[str, str]  # For the effects that are NaN in some level.
    notes: list[str]


@one_blas_thread()
def marginal_effects(fitted: Predictor, variables: Any, at: Any) -> Averages:
    members, description = members_of(fitted), fitted.description
    require_estimates(members, "get_margeff")
    observed = Observed.of(fitted, "get_margeff")
    held, notes = _held(observed, at)
    changes = _changes(observed, _chosen(fitted, variables))
    populations = [Population(member, observed, held, study_of(member).weights) for member in members]
    averager = _Averager(fitted, populations)
    names, words, estimates, reasons = [], [], [], {}
    for change in changes:
        for item, estimate in averager.effects(change):
            names.append(item.name)
            words.append(item.change)
            estimates.append(estimate)
            if item.obstacles:
                reasons[item.name] = " ".join(dict.fromkeys(item.obstacles.values()))
    for note in unknown_notes(reasons):
        warn(note, DataWarning)
    if averager.crossed:
        notes.append(
            "The cumulative curves cross in some rows, and were sorted, so the effects of "
            f"{listing(averager.crossed, 4)} have no standard errors. A stronger penalty or parallel=True avoids this."
        )
        warn(notes[-1], CrossingWarning)
    if populations[0].unsupported and not (isinstance(fitted, HasDraws) or is_penalised(fitted)):
        notes.append(f"{populations[0].unsupported} Its coefficient counts as 0 elsewhere, as in predict().")
    if description.setup.prevalence is not None:
        notes.append(f"The rows are weighted to a prevalence of {description.setup.prevalence:.4g}.")
    notes += [*_whole_step_notes(description, changes), *unknown_notes(reasons)]
    notes += [*uncertainty_notes(fitted), *averager.notes]
    return Averages(names=names, changes=words, estimate=Estimate.joined(estimates), reasons=reasons, notes=notes)


class _Averager:
    """Turns a change of each fit's rows into its effect on every label of the outcome."""

    def __init__(self, fitted: Predictor, populations: Sequence[Population]) -> None:
        self._description, self._draws, self._fits = fitted.description, None, []
        self._populations = populations
        self.crossed: list[str] = []
        self.notes: list[str] = []
        if isinstance(fitted, HasDraws):
            self._draws = EachDraw(fitted, populations[0].centred)
            if self._draws.thin > 1:
                self.notes.append(f"They use one draw in {self._draws.thin}, {self._draws.n_draws:,} in all.")
        else:
            pooled = fitted if isinstance(fitted, Pooled) else None
            self._fits = [OneFit(member, own.centred, pooled) for member, own in zip(members_of(fitted), populations)]

    def effects(self, change: Change) -> Iterator[tuple[Item, Estimate]]:
        if self._draws is not None:
            for item, draws in _mean_changes(self._draws, self._populations[0].moves(change)):
                yield item, Estimate.from_draws(self._on_labels(draws, item.obstacles))
            return
        by_fit = [list(_mean_changes(fit, own.moves(change))) for fit, own in zip(self._fits, self._populations)]
        se, df = np.swapaxes([fit.errors([found for _, found in own]) for fit, own in zip(self._fits, by_fit)], 0, 1)
        for k, across_fits in enumerate(zip(*by_fit)):
            items, found = zip(*across_fits)
            obstacles = {task: reason for item in reversed(items) for task, reason in item.obstacles.items()}
            if any(own.crossed for own in found):
                self.crossed.append(items[0].name)
            estimate = Estimate.from_fits(
                [self._on_labels(own.value, obstacles) for own in found],
                [self._on_labels(errors, obstacles) for errors in se[:, k]],
                self._on_labels(df[:, k].min(axis=0), (), absent=np.inf),
            )
            yield items[0]._replace(obstacles=obstacles), estimate

    def _on_labels(self, values: Floats, unknown_tasks: Collection[int], absent: float = 0.0) -> Floats:
        """Spread the last axis over all labels, with NaN in the levels that an unknown task sees."""
        outcome, tasks = self._description.outcome, self._description.structure.tasks
        out = np.full((*values.shape[:-1], len(outcome.labels)), absent)
        out[..., outcome.observed] = values
        for bounds in (tasks[t].bounds for t in unknown_tasks):
            out[..., outcome.observed[bounds[0] : bounds[-1]]] = np.nan
        return out


def _mean_changes(averages: OneFit | EachDraw, moves: Moves) -> Iterator[tuple[Item, Any]]:
    """Each item with its mean change. Its step, which is as long as the rows, is let go."""
    if moves.start is not None:
        averages.start_from(moves.start)
    for item in moves.items:
        yield item._replace(step=None), averages.mean_change(item.step)


def _held(observed: Observed, at: Any) -> tuple[dict[str, Any], list[str]]:
    if not isinstance(at, str):
        held = read_at(observed.design, at)
        return held, [f"Every row is held at {held_values(held)}."] if held else []
    require_option("at", at, ("overall", "mean", "median"))
    if at == "overall":
        return {}, []
    held = observed.typical_values(list(observed.design.roles), mean=at == "mean")
    return held, [f"The effects are for one row, with numbers at their {at} and factors at their mode."]


def _chosen(fitted: Predictor, variables: Any) -> list[str]:
    """By default, the variables that have a term; in a refit, a term that was selected."""
    design = fitted.description.design
    if variables is not None:
        names = list(variables) if isinstance(variables, Iterable) and not isinstance(variables, str) else [variables]
        require_variables(design, names, "variables")
        return list(dict.fromkeys(names))
    names = [name for name, role in design.roles.items() if role.terms]
    if not is_selected(fitted):
        return names
    selected = estimated(fitted)
    return [name for name in names if selected[Piece(design, [name]).columns].any()]


def _changes(observed: Observed, names: Sequence[str]) -> list[Change]:
    planner, changes, shared = Planner(observed), [], set()
    for change in (own for name in names for own in planner.changes(name)):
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
