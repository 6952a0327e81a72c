"""The change in each linear predictor for a stated change in a variable: under the logit, a log odds ratio."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.design.labels import suggestion
from mtclm_stats.design.matrix import DesignRows
from mtclm_stats.effects.columns import Block, Piece, Rows
from mtclm_stats.effects.comparisons import Comparer, Comparison
from mtclm_stats.effects.estimable import Estimability, estimated
from mtclm_stats.effects.uncertainty import Estimate, HasDraws, degrees_of_freedom, require_estimates, uncertainty_notes
from mtclm_stats.effects.wording import exact, rounded, unknown_notes
from mtclm_stats.exceptions import DataError, DataWarning, listing, warn
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.extrapolation import warn_of_extrapolation
from mtclm_stats.fitted.fitted import Fitted, Predictor
from mtclm_stats.inference.distribution import delta_errors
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


class _Linear:
    """Linear functions of the slopes."""

    def __init__(self, fitted: Predictor) -> None:
        self._fitted, self._structure = fitted, fitted.description.structure
        self.predictors: Ints = np.unique(self._structure.cut_predictors)
        self.tasks: Ints = np.array(self._structure.predictor_tasks)[self.predictors]
        self.free, self.estimability = estimated(fitted)[:, self.predictors], Estimability(fitted)
        self._slopes = fitted.slopes[:, self.predictors]
        self._draws = [fitted.slope_draws(t) for t in self.tasks] if isinstance(fitted, HasDraws) else []
        self.always_in = fitted.always_in[:, self.tasks] if isinstance(fitted, HasDraws) else np.zeros_like(self.free)

    def between(self, comparison: Comparison, before: Block, after: Block) -> tuple[Estimate, str]:
        """The change from one design row to another; and if it is NaN in some task, the reason."""
        columns = comparison.piece.columns
        x, offsets = _difference(before.x[0], after.x[0]), _difference(before.offsets[0], after.offsets[0])[self.tasks]
        obstacles = self.estimability.obstacles(columns, np.nan_to_num(x)[None, :])
        if comparison.reason:
            obstacles = dict.fromkeys(self.predictors.tolist(), comparison.reason)
        for predictor in self.predictors[np.isnan(x) @ self.free[columns] | np.isnan(offsets)].tolist():
            obstacles.setdefault(predictor, _undefined(comparison.piece))
        offsets[np.isin(self.predictors, list(obstacles))] = np.nan
        return self._estimate(columns, np.nan_to_num(x), offsets), " ".join(dict.fromkeys(obstacles.values()))

    def _estimate(self, columns: Ints, x: Floats, offsets: Floats) -> Estimate:
        """For a change `x` in some columns, plus `offsets`; a task is NaN where its offset is."""
        fitted = self._fitted
        if self._draws:
            return Estimate.from_draws(np.column_stack([own[:, columns] @ x for own in self._draws]) + offsets)
        value = x @ self._slopes[columns] + offsets
        if not isinstance(fitted, Fitted) or fitted.estimates.covariance is None:
            return Estimate(value, np.full(value.size, np.nan), np.full(value.size, np.inf))
        gradients = slope_gradients(fitted, columns, x[None, :], self.predictors)[:, 0]
        return Estimate(value, delta_errors(fitted, gradients) + 0 * value, degrees_of_freedom(fitted, gradients))


def slope_gradients(fitted: Fitted, columns: Ints, x: Floats, predictors: Ints) -> Floats:
    """Predictors by rows of `x` by estimated parameters: the gradient of `x` times the slopes of `columns`."""
    structure, covariance = fitted.description.structure, fitted.estimates.covariance
    assert covariance is not None
    estimated_columns, slots = np.divmod(covariance.index[: -structure.n_cuts], structure.width)
    own = np.flatnonzero(np.isin(estimated_columns, columns))
    gradients = np.zeros((predictors.size, len(x), covariance.index.size))
    loadings = structure.loadings[np.ix_(predictors, slots[own])]
    gradients[:, :, own] = x[:, np.searchsorted(columns, estimated_columns[own])] * loadings[:, None, :]
    return gradients


@one_blas_thread()
def contrasts(fitted: Predictor, changes: Any, at: Any, labels: Any) -> Contrasts:
    require_estimates([fitted], "get_effects")
    description, design = fitted.description, fitted.description.design
    comparer, linear = Comparer(fitted, at), _Linear(fitted)
    comparisons = comparer.comparisons(changes)
    shown = _read_labels(labels, {*design.roles, *(comparison.name for comparison in comparisons)})
    lines, estimates, present, selected, forced, reasons = [], [], [], [], [], {}
    for group, comparison in enumerate(comparisons):
        piece, rows = comparison.piece, Rows(design, pd.DataFrame(index=range(1))).holding(comparison.held)
        first, *others = blocks = [piece.block(rows, state.setting) for state in comparison.states]
        if changes is not None and not comparison.words and comparison.name not in comparer.spans:
            _warn_if_far(fitted, piece, blocks)
        in_offset = np.isin(linear.tasks, [side for side, _ in piece.offsets])
        for line, block in zip(_lines(group, comparison, shown), others):
            estimate, reason = linear.between(comparison, first, block)
            lines.append(line)
            estimates.append(estimate)
            present.append(design.uses[np.ix_(piece.columns, linear.tasks)].any(axis=0) | in_offset)
            selected.append(linear.free[piece.columns].any(axis=0) | in_offset)
            moved = piece.columns[_difference(first.x[0], block.x[0]) != 0]
            forced.append(linear.always_in[moved].any(axis=0) | in_offset)
            if reason:
                reasons[f"{line.variable}, {line.comparison}"] = reason
    for note in unknown_notes(reasons):
        warn(note, DataWarning)
    names, notes = task_names(description), [*_comparison_notes(comparer, shown), *unknown_notes(reasons)]
    if linear.estimability.is_unsure:
        notes.append("The file does not say which columns are collinear, so other effects may be undetermined too.")
        warn(f"{notes[-1]} Fit the model again to find out.", DataWarning)
    return Contrasts(
        lines=lines,
        tasks=names,
        estimate=Estimate.joined(estimates),
        present=np.array(present, dtype=bool).reshape(-1, len(names)),
        selected=np.array(selected, dtype=bool).reshape(-1, len(names)),
        forced=np.array(forced, dtype=bool).reshape(-1, len(names)),
        chosen=changes is not None,
        reasons=reasons,
        notes=notes + uncertainty_notes(fitted),
        held_note=_held_note(comparisons, comparer.typical, shown),
    )


def task_names(description: Description) -> list[str]:
    """The linear predictors that have a threshold. A CLM's only one goes by the outcome's name."""
    if description.structure.parallel and not description.named_tasks:
        return [description.outcome.name]
    return list(description.predictor_names[np.unique(description.structure.cut_predictors)])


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
    variable, lines = shown.get(comparison.name, comparison.name), []
    stratum = "".join(f", {shown.get(name, name)} = {exact(comparison.held[name])}" for name in comparison.strata)
    for state in others:
        line = Line(group, variable, (comparison.words or f"{state.label} vs {first.label}") + stratum)
        if comparison.as_levels:
            line = line._replace(level=state.label + stratum, reference=first.label + stratum)
        lines.append(line)
    return lines


def _undefined(piece: Piece) -> str:
    for factor in (piece.design.factors[i] for i in piece.factors):
        if not factor.rowwise:
            return f"{factor.name} depends on the other rows, so it has no value here. Refit with fixed numbers in it."
    return "A term has no value at these values of its variables. State another change, or other values in at=."


def _warn_if_far(fitted: Predictor, piece: Piece, blocks: list[Block]) -> None:
    design = fitted.description.design
    x = np.full((len(blocks), len(design.names)), np.nan)
    x[:, piece.columns] = [block.x[0] for block in blocks]
    warn_of_extrapolation(fitted, DesignRows(x, None, np.ones((len(x), design.n_sides), dtype=bool)), None)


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
    parts = [f"{', '.join(own)} at {values}" for values, own in names.items()]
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
