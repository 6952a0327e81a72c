"""From a change in a variable to what it does to the design in each of a fit's rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.design.design import DesignRows
from mtclm_stats.effects import probing
from mtclm_stats.effects.averages import RowStep, Start
from mtclm_stats.effects.changes import Change, Endpoint, FixedStep, Jump, Levels, NoChange, Slope, ToMissing
from mtclm_stats.effects.estimability import Estimability
from mtclm_stats.effects.term_subset import ColumnBlock, Setting, TermSubset, VariableRows
from mtclm_stats.effects.typical import ObservedVariables, probe
from mtclm_stats.effects.wording import exact
from mtclm_stats.exceptions import listing
from mtclm_stats.fitted.fitted import Fitted, needs_data
from mtclm_stats.fitted.prediction import warn_of_extrapolation

_HEAP = 0.25  # A share of the rows.
_NUDGE = 1e-5  # In standard deviations of the design columns.


class EffectRow(NamedTuple):
    """One row of marginal effects, before it is averaged."""

    name: str
    change: str  # In words.
    step: RowStep | None
    obstacles: dict[int, str]  # Why it cannot be computed in some tasks. Task 0 sees every level.


# The effects of one change all begin at one start. Each is built when it is asked for.
Moves = tuple[Start | None, Iterable[EffectRow]]


class _MissingCells(NamedTuple):
    """The cells of the design and of the offsets that have no value."""

    columns: Ints
    empty: Bools  # Rows by those columns.
    no_offset: Bools  # Rows by tasks.

    @classmethod
    def of(cls, columns: Ints, block: ColumnBlock) -> _MissingCells:
        empty = np.isnan(block.x)
        return cls(columns[empty.any(axis=0)], empty[:, empty.any(axis=0)], np.isnan(block.offsets))

    def joined(self, other: _MissingCells) -> _MissingCells:
        empty = np.hstack([self.empty, other.empty])
        return _MissingCells(np.append(self.columns, other.columns), empty, self.no_offset | other.no_offset)


class Population:
    """A fit's training rows, with the held values in place. If every variable is held, one row stands for all."""

    def __init__(self, fitted: Fitted, observed: ObservedVariables, held: Mapping[str, Any], weights: Floats) -> None:
        training = needs_data(fitted.source, "get_margeff").training
        description = fitted.description
        design = self._design = description.design
        self._description, self._observed = description, observed
        self._estimability = Estimability(fitted)
        self._rows = VariableRows(design, training.variables(), training)
        self._weights = weights
        x = training.x.to_array()
        if held and held.keys() >= design.roles.keys():
            self._rows = VariableRows(design, self._rows.frame[:1])
            self._weights = np.ones(1)
            x = x[:1]
        x = x.copy()
        if held:
            self._rows = self._rows.holding(held)
            subset = TermSubset(design, held)
            x[:, subset.columns] = subset.block(self._rows).x
            warn_of_extrapolation(fitted, DesignRows.without_offsets(x, design.n_tasks), None)
        self.unsupported = self._estimability.unsupported(x, training.x)
        self._columns_with_nan = np.flatnonzero(np.isnan(x).any(axis=0))
        self._empty = np.isnan(x[:, self._columns_with_nan])
        self._offsets = [(side, i) for side, in_offset in enumerate(design.offset_factors) for i in in_offset]
        x -= description.center
        self.centred = ColumnBlock(
            np.nan_to_num(x, copy=False), np.nan_to_num(self._offset_parts(self._offsets)).sum(axis=0)
        )

    def _offset_parts(self, offsets: list[tuple[int, int]]) -> Floats:
        """Offsets by rows by tasks."""
        parts = np.zeros((len(offsets), len(self._rows), self._design.n_tasks))
        for part, (side, i) in zip(parts, offsets):
            part[:, side] = self._rows.values(i)[:, 0]
        return parts

    def moves(self, change: Change) -> Moves:
        match change:
            case Levels(variables=variables, states=[first, *others]):
                named = [(state.name, f"{state.label} vs {first.label}", state.setting) for state in others]
                return self._between(TermSubset(self._design, variables), first.setting, named, self._weights)
            case Jump(variable=name, before=first, after=second):
                return self.moves(Levels((name,), [first, second]))
            case ToMissing(variable=name):
                return self._missing(name)
            case FixedStep():
                return self._fixed_step(change)
            case Slope():
                return self._slope(change)
        assert isinstance(change, NoChange)
        return (None, [EffectRow(change.variable, "", None, {0: change.reason})])

    def _between(
        self,
        subset: TermSubset,
        first: Setting,
        others: list[tuple[str, str, Setting]],
        weights: Floats,
        length: float = 1.0,
    ) -> Moves:
        """From one setting to each of the others, which come with the name and the words of their effect."""
        before = subset.inputs(self._rows, first)
        start, gaps = self._start(subset, subset.assemble(before))
        effect_rows = (
            self._effect_row(
                name, words, gaps, subset.difference(before, subset.inputs(self._rows, setting)), weights, length
            )
            for name, words, setting in others
        )
        return (start, effect_rows)

    def _start(self, subset: TermSubset, block: ColumnBlock) -> tuple[Start, _MissingCells]:
        """The rows with this block in place of the subset's columns, and the cells that are then missing."""
        offsets = block.offsets - np.nan_to_num(self._offset_parts(subset.offsets)).sum(axis=0)
        centred = ColumnBlock(np.nan_to_num(block.x - self._description.center[subset.columns]), np.nan_to_num(offsets))
        others = ~np.isin(self._columns_with_nan, subset.columns)
        outside = self._offset_parts([offset for offset in self._offsets if offset not in subset.offsets])
        elsewhere = _MissingCells(self._columns_with_nan[others], self._empty[:, others], np.isnan(outside.sum(axis=0)))
        return Start.of(subset.columns, centred), elsewhere.joined(_MissingCells.of(subset.columns, block))

    def _own_weights(self, name: str) -> Floats:
        """A row in which the formula fills the variable in has no value to move from."""
        if not self._observed.fills_missing(name):
            return self._weights
        return self._weights * self._rows.frame[name].notna().to_numpy()

    def _missing(self, name: str) -> Moves:
        subset = TermSubset(self._design, [name])
        lost = Endpoint(f"{name}[missing]", "missing", Setting({name: np.nan}))
        flags = [i for i in self._design.roles[name].categorical if self._design.factors[i].columns == [name]]
        for i in flags:
            code = self._rows.values(i, lost.setting)[0]
            known = self._observed.defined(i, name)
            if code >= 0 and (self._observed.rows.values(i)[known] != code).all():
                factor = self._design.factors[i]
                lost = lost._replace(name=f"{factor.name}[{(factor.levels or ())[code]}]")
        return self._between(
            subset, Setting(), [(lost.name, "missing vs known", lost.setting)], self._own_weights(name)
        )

    def _fixed_step(self, change: FixedStep) -> Moves:
        name = change.variable
        axis = self._observed.axis(change.variable)
        subset = TermSubset(self._design, [name])
        x = axis.points(self._rows.frame[name])
        # Rows that would pass the maximum step from x − length to x. And 0.7 + 0.1 must reach a step at 0.8.
        other = np.round(x + change.length, 12 - int(np.log10(change.length)))
        up = ~(other > axis.high)
        other = np.where(up, other, np.round(x - change.length, 12 - int(np.log10(change.length))))
        ends = np.where(up, x, other), np.where(up, other, x)
        before, after = (Setting({name: axis.values(end)}) for end in ends)
        words = f"per {'day' if axis.is_time else 'unit'}, over {exact(change.length / axis.unit)}"
        return self._between(subset, before, [(name, words, after)], self._own_weights(name), change.length / axis.unit)

    def _slope(self, slope: Slope) -> Moves:
        name, rows = slope.variable, self._rows
        subset = TermSubset(self._design, [name])
        weights = self._own_weights(name)
        slopes = {}
        unit = 1.0
        words = "per unit"
        if slope.moving:
            axis = self._observed.axis(name)
            x = axis.points(rows.frame[name])
            steep = np.zeros(len(rows), dtype=bool)
            for i, size in slope.moving.items():
                slopes[i] = probing.slopes(probe(rows, i, name, axis), axis, x, size)
                steep |= np.isfinite(x) & (np.isnan(slopes[i]) & np.isfinite(rows.values(i))).any(axis=1)
            if steep.any() and (steep.all() or not slope.has_jumps):
                place = exact(rows.frame[name][steep].iloc[0])
                reason = f"The model has no finite slope at {name} = {place}. Use get_effects() for a stated change."
                return (None, [EffectRow(name, words, None, {0: reason})])
            if reason := self._heap_under_curve(name, x, weights):
                return (None, [EffectRow(name, words, None, {0: reason})])
            if (censoring := self._design.variables[name].censoring) is not None and len(x) > 1:
                is_measured = ~np.isin(x, np.array([censoring.low, censoring.high], dtype=float))
                if is_measured.any() and not is_measured.all():
                    weights, words = weights * is_measured, "per unit, where measured"
            weights = weights * ~steep  # Such rows sit on a jump, which has its own effect.
            if axis.is_time:
                unit = axis.unit
                words = "per day"
        derivative = subset.derivative(rows, slopes)
        here = subset.block(rows)
        sizes = np.hstack([derivative.x / self._description.scale[subset.columns], derivative.offsets])
        size = np.abs(np.nan_to_num(sizes)).max(axis=1)
        half = _NUDGE / np.where(size > 0, size, 1.0)
        half_step = ColumnBlock(*(half[:, None] * part for part in derivative))
        start, gaps = self._start(subset, ColumnBlock(here.x - half_step.x, here.offsets - half_step.offsets))
        step = subset.columns, ColumnBlock(2 * half_step.x, 2 * half_step.offsets)
        words += ", between steps" if slope.has_jumps else ""
        row = self._effect_row(name, words, gaps, step, weights, 2 * half / unit)
        return (start, [row._replace(step=row.step and row.step._replace(is_nudge=True))])

    def _heap_under_curve(self, name: str, x: Floats, weights: Floats) -> str:
        """Why a smooth term has no average slope, if many rows share its lowest or highest value."""
        if len(x) == 1 or not any(self._design.factors[i].has_smooth for i in self._design.roles[name].factors):
            return ""
        axis = self._observed.axis(name)
        for end in axis.low, axis.high:
            if (share := np.average(x == end, weights=weights)) >= _HEAP:
                return (
                    f"{name} is {exact(end)} in {share:.0%} of the rows, and they do not tell the curve's slope there. "
                    "Use get_effects() or get_risks() for a stated change."
                )
        return ""

    def _effect_row(
        self, name: str, words: str, gaps: _MissingCells, step: tuple[Ints, ColumnBlock], weights: Floats, length: Any
    ) -> EffectRow:
        columns, block = step
        counted = weights > 0
        x = np.nan_to_num(block.x)
        obstacles = self._unknown_tasks(gaps.joined(_MissingCells.of(columns, block)), counted)
        if columns.size:
            for predictor, reason in self._estimability.obstacles(columns, x[counted]).items():
                obstacles.setdefault(self._description.structure.predictor_tasks[predictor], reason)
        return EffectRow(
            name, words, RowStep(columns, x, np.nan_to_num(block.offsets), weights / weights.sum() / length), obstacles
        )

    def _unknown_tasks(self, gaps: _MissingCells, counted: Bools) -> dict[int, str]:
        """The tasks that lack something in a row that counts."""
        design = self._design
        empty = gaps.empty[counted]
        no_offset = gaps.no_offset[counted]
        reasons = {}
        for task in self._description.structure.fitted_tasks:
            lacking = empty & design.uses[gaps.columns, task]
            if not (count := (lacking.any(axis=1) | no_offset[:, task]).sum()):
                continue
            terms = [design.terms[t].name for t in np.unique(design.term_of[gaps.columns[lacking.any(axis=0)]])]
            terms += design.offset_names[task] if no_offset[:, task].any() else ()
            reasons[task] = (
                f"{listing(terms, 4)} has no value in {count} of the rows, so some levels' probabilities are unknown "
                "there. Hold what is missing at one value with at=, or use get_effects()."
            )
        return reasons
