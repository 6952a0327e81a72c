"""The change in each linear predictor for a stated change in a variable: under the logit, a log odds ratio."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.design.design import DesignRows
from mtclm_stats.effects.comparisons import Comparer, Comparison
from mtclm_stats.effects.estimability import Estimability
from mtclm_stats.effects.term_subset import ColumnBlock, TermSubset, VariableRows
from mtclm_stats.exceptions import DataWarning, warn
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.fitted.narrowing import left_out_notes
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.posterior_fit import PosteriorFit
from mtclm_stats.fitted.prediction import warn_of_extrapolation
from mtclm_stats.fitted.uncertainty import Estimate, Linearised
from mtclm_stats.parallel import one_blas_thread

_ROUNDING = 1e-12


@dataclass(frozen=True, kw_only=True)
class Contrasts:
    """The numbers behind `Effects`. Each state of a comparison but its first makes a *line*."""

    comparisons: list[Comparison]
    estimate: Estimate  # Line by line, for each linear predictor that has a threshold.
    present: Bools  # Lines by those: whether the task reads the variable.
    selected: Bools  # And whether it has a coefficient for it that is not simply 0.
    forced: Bools  # Or one that no selection could remove: an offset, or a posterior's unpenalised term.
    reasons: list[str]  # For each line: why it is NaN in some task, or else nothing.
    chosen: bool  # Whether the user named the variables.
    typical: list[str]  # As in `Comparer`.
    spans: dict[str, tuple[float, float]]
    outside: list[str]
    notes: list[str]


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
        by_task = [posterior.slope_draws(q) for q in self.predictors]
        for columns, x, offsets in self._changes:
            yield np.column_stack([slopes[:, columns] @ x for slopes in by_task]) + offsets


@one_blas_thread()
def contrasts(fitted: Fitted, changes: Any, at: Any) -> Contrasts:
    fitted.require_estimates("get_effects")
    design = fitted.description.design
    comparer = Comparer(fitted, at)
    linear = _LinearChanges(fitted)
    comparisons = comparer.comparisons(changes)
    present = []
    selected = []
    forced = []
    reasons = []
    for comparison in comparisons:
        subset = comparison.subset
        rows = VariableRows(design, pd.DataFrame(index=range(1))).holding(comparison.held)
        first, *others = blocks = [subset.block(rows, state.setting) for state in comparison.states]
        if changes is not None and not comparison.words and comparison.name not in comparer.spans:
            _warn_if_far(fitted, subset, blocks)
        in_offset = np.isin(linear.tasks, [side for side, _ in subset.offsets])
        for block in others:
            reasons.append(linear.add(comparison, first, block))
            present.append(design.uses[np.ix_(subset.columns, linear.tasks)].any(axis=0) | in_offset)
            selected.append(linear.free[subset.columns].any(axis=0) | in_offset)
            moved = subset.columns[_difference(first.x[0], block.x[0]) != 0]
            forced.append(linear.always_in[moved].any(axis=0) | in_offset)
    notes = left_out_notes(fitted.description) if changes is None else []
    if linear.estimability.is_unsure:
        notes.append("The file does not say which columns are collinear, so other effects may be undetermined too.")
        warn(f"{notes[-1]} Fit the model again to find out.", DataWarning)
    shape = -1, linear.predictors.size
    return Contrasts(
        comparisons=comparisons,
        estimate=fitted.estimate(linear),
        present=np.array(present, dtype=bool).reshape(shape),
        selected=np.array(selected, dtype=bool).reshape(shape),
        forced=np.array(forced, dtype=bool).reshape(shape),
        reasons=reasons,
        chosen=changes is not None,
        typical=list(comparer.typical),
        spans=comparer.spans,
        outside=comparer.outside,
        notes=notes + fitted.uncertainty_notes(),
    )


def effect_headings(description: Description) -> list[str]:
    """The linear predictors that have a threshold. A CLM's only one goes by the outcome's name."""
    return [name or description.outcome.name for name in description.fitted_names]


def _difference(before: Floats, after: Floats) -> Floats:
    return np.where(np.abs(after - before) <= _ROUNDING * np.abs(before), 0.0, after - before)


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
