"""The change in each linear predictor for a stated change in a variable: under the logit, a log odds ratio."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.data.labels import suggestion
from mtclm_stats.design.design import DesignRows
from mtclm_stats.effects.comparisons import Comparer, Comparison
from mtclm_stats.effects.estimability import Estimability
from mtclm_stats.effects.term_subset import ColumnBlock, TermSubset, VariableRows
from mtclm_stats.effects.wording import exact, not_estimable_notes, rounded
from mtclm_stats.exceptions import DataError, DataWarning, listing, warn
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.posterior_fit import PosteriorFit
from mtclm_stats.fitted.prediction import warn_of_extrapolation
from mtclm_stats.fitted.uncertainty import Estimate, Linearised
from mtclm_stats.parallel import one_blas_thread

_ROUNDING = 1e-12


class Line(NamedTuple):
    """One comparison."""

    group: int  # Equal for the lines that share a reference.
    variable: str  # The user's label for it.
    comparison: str
    level: str = ""  # With `reference`, if that gets a row of its own.
    reference: str = ""


@dataclass(frozen=True, kw_only=True)
class Contrasts:
    """The numbers and notes behind `Effects`."""

    lines: list[Line]
    tasks: list[str]  # The linear predictors.
    estimate: Estimate  # Line by line, for each task.
    present: Bools  # Lines by tasks: whether the task reads the variable.
    selected: Bools  # And whether it has a coefficient for it that is not simply 0.
    forced: Bools  # Or one that no selection could remove: an offset, or a posterior's unpenalised term.
    chosen: bool  # Whether the user named the variables.
    reasons: dict[str, str]
    notes: list[str]
    held_note: str  # Empty if no effect depends on other variables.


class _LinearChanges:
    """The `Quantity` of some changes in the design, in each linear predictor that has a threshold."""

    keeps_draws = True

    def __init__(self, fitted: Fitted) -> None:
        structure = fitted.description.structure
        self.predictors: Ints = np.unique(structure.threshold_predictors)
        self.tasks: Ints = np.array(structure.predictor_tasks)[self.predictors]
        self.free = fitted.free[:, self.predictors]
        self.always_in = fitted.always_in[:, self.predictors]
        self.estimability = Estimability(fitted)
        self._changes: list[tuple[Ints, Floats, Floats]] = []  # Columns, their change, and that of the offsets.

    def add(self, comparison: Comparison, before: ColumnBlock, after: ColumnBlock) -> str:
        """Add the change from one design row to another. If it is NaN in some task, returns the reason."""
        columns = comparison.subset.columns
        x = _difference(before.x[0], after.x[0])
        offsets = _difference(before.offsets[0], after.offsets[0])[self.tasks]
        obstacles = self.estimability.obstacles(columns, np.nan_to_num(x)[None, :])
        if comparison.reason:
            obstacles = dict.fromkeys(self.predictors.tolist(), comparison.reason)
        for predictor in self.predictors[np.isnan(x) @ self.free[columns] | np.isnan(offsets)].tolist():
            obstacles.setdefault(predictor, _undefined(comparison.subset))
        offsets[np.isin(self.predictors, list(obstacles))] = np.nan
        moved = np.nan_to_num(x) != 0
        self._changes.append((columns[moved], np.nan_to_num(x[moved]), offsets))
        return " ".join(dict.fromkeys(obstacles.values()))

    def linearised(self, fit: PointFit) -> Iterator[Linearised]:
        slopes = fit.slopes[:, self.predictors]
        for columns, x, offsets in self._changes:
            gradients = (
                fit.estimated.slope_gradients(columns, x[None], self.predictors)[0] if fit.has_intervals else None
            )
            yield Linearised(x @ slopes[columns] + offsets, gradients)

    def draws(self, posterior: PosteriorFit) -> Iterator[Floats]:
        by_task = [posterior.slope_draws(t) for t in self.tasks]
        for columns, x, offsets in self._changes:
            yield np.column_stack([slopes[:, columns] @ x for slopes in by_task]) + offsets


@one_blas_thread()
def contrasts(fitted: Fitted, changes: Any, at: Any, labels: Any) -> Contrasts:
    fitted.require_estimates("get_effects")
    description, design = fitted.description, fitted.description.design
    comparer = Comparer(fitted, at)
    linear = _LinearChanges(fitted)
    comparisons = comparer.comparisons(changes)
    shown = _read_labels(labels, {*design.roles, *(comparison.name for comparison in comparisons)})
    lines = []
    present = []
    selected = []
    forced = []
    reasons = {}
    for group, comparison in enumerate(comparisons):
        subset = comparison.subset
        rows = VariableRows(design, pd.DataFrame(index=range(1))).holding(comparison.held)
        first, *others = blocks = [subset.block(rows, state.setting) for state in comparison.states]
        if changes is not None and not comparison.words and comparison.name not in comparer.spans:
            _warn_if_far(fitted, subset, blocks)
        in_offset = np.isin(linear.tasks, [side for side, _ in subset.offsets])
        for line, block in zip(_lines(group, comparison, shown), others):
            reason = linear.add(comparison, first, block)
            lines.append(line)
            present.append(design.uses[np.ix_(subset.columns, linear.tasks)].any(axis=0) | in_offset)
            selected.append(linear.free[subset.columns].any(axis=0) | in_offset)
            moved = subset.columns[_difference(first.x[0], block.x[0]) != 0]
            forced.append(linear.always_in[moved].any(axis=0) | in_offset)
            if reason:
                reasons[f"{line.variable}, {line.comparison}"] = reason
    for note in not_estimable_notes(reasons):
        warn(note, DataWarning)
    names = task_names(description)
    notes = [*_comparison_notes(comparer, shown), *not_estimable_notes(reasons)]
    if linear.estimability.is_unsure:
        notes.append("The file does not say which columns are collinear, so other effects may be undetermined too.")
        warn(f"{notes[-1]} Fit the model again to find out.", DataWarning)
    return Contrasts(
        lines=lines,
        tasks=names,
        estimate=fitted.estimate(linear),
        present=np.array(present, dtype=bool).reshape(-1, len(names)),
        selected=np.array(selected, dtype=bool).reshape(-1, len(names)),
        forced=np.array(forced, dtype=bool).reshape(-1, len(names)),
        chosen=changes is not None,
        reasons=reasons,
        notes=notes + fitted.uncertainty_notes(),
        held_note=_held_note(comparisons, comparer.typical, shown),
    )


def task_names(description: Description) -> list[str]:
    """The linear predictors that have a threshold. A CLM's only one goes by the outcome's name."""
    if description.structure.parallel and not description.named_tasks:
        return [description.outcome.name]
    return list(description.predictor_names[np.unique(description.structure.threshold_predictors)])


def _difference(before: Floats, after: Floats) -> Floats:
    return np.where(np.abs(after - before) <= _ROUNDING * np.abs(before), 0.0, after - before)


def _read_labels(labels: Any, names: set[str]) -> dict[str, str]:
    """A study's one dict of labels may serve several models, so only a name that looks mistyped is refused."""
    if labels is None:
        return {}
    if not isinstance(labels, Mapping):
        raise ValueError(f"labels={labels!r} is not allowed; give a dict from variables to the text to show.")
    unlabelled = names - labels.keys()
    for name in labels.keys() - names:
        hint = suggestion(str(name), unlabelled)
        if hint or labels.keys().isdisjoint(names):
            raise DataError(f"labels: {name!r} is not a variable of the model.{hint}")
    return {name: str(label) for name, label in labels.items()}


def _lines(group: int, comparison: Comparison, shown: dict[str, str]) -> list[Line]:
    first, *others = comparison.states
    variable = shown.get(comparison.name, comparison.name)
    lines = []
    stratum = "".join(f", {shown.get(name, name)} = {exact(comparison.held[name])}" for name in comparison.strata)
    for state in others:
        line = Line(group, variable, (comparison.words or f"{state.label} vs {first.label}") + stratum)
        if comparison.as_levels:
            line = line._replace(level=state.label + stratum, reference=first.label + stratum)
        lines.append(line)
    return lines


def _undefined(subset: TermSubset) -> str:
    for factor in (subset.design.factors[i] for i in subset.factors):
        if not factor.rowwise:
            return f"{factor.name} depends on the other rows, so it has no value here. Refit with fixed numbers in it."
    return "A term has no value at these values of its variables. State another change, or other values in at=."


def _warn_if_far(fitted: Fitted, subset: TermSubset, blocks: list[ColumnBlock]) -> None:
    design = fitted.description.design
    x = np.full((len(blocks), len(design.names)), np.nan)
    x[:, subset.columns] = [block.x[0] for block in blocks]
    warn_of_extrapolation(fitted, DesignRows.without_offsets(x, design.n_tasks), None)


def _held_note(comparisons: list[Comparison], typical: Collection[str], shown: dict[str, str]) -> str:
    """At which values of the variables that they interact with the effects are."""
    names: dict[str, dict[str, None]] = {}
    for comparison in comparisons:
        held = [
            f"{shown.get(name, name)} = {rounded([value])[0] if name in typical else exact(value)}"
            for name, value in comparison.held.items()
            if name not in comparison.strata
        ]
        if held:
            names.setdefault(", ".join(held), {})[shown.get(comparison.name, comparison.name)] = None
    parts = [f"{', '.join(variables)} at {values}" for values, variables in names.items()]
    return f"With interactions, the effects are those of {'; '.join(parts)}." if parts else ""


def _comparison_notes(comparer: Comparer, shown: dict[str, str]) -> list[str]:
    notes = []
    by_span: dict[tuple[float, float], list[str]] = {}
    for name, span in comparer.spans.items():
        by_span.setdefault(span, []).append(shown.get(name, name))
    if by_span.pop((0.25, 0.75), None):
        notes.append("Unless a change was stated, a number is compared at its upper and lower quartiles.")
    for (low, high), names in by_span.items():
        ends = "largest and smallest values" if low == 0 else f"{100 * high:g}th and {100 * low:g}th percentiles"
        notes.append(f"The quartiles of {listing(names, 4)} are equal, so the {ends} are compared.")
    if comparer.outside:
        names = [shown.get(name, name) for name in comparer.outside]
        notes.append(f"A stated value of {listing(names)} lies outside the training data.")
    return notes
