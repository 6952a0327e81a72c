"""The arrays of a model, the scaled problem that solvers see, and their answer."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.kernels.tables import COLUMN, CUT, FUSED, GROUP, L1, PARENT, RIDGE, SPAN, UNIT
from mtclm_stats.core.links import LINKS
from mtclm_stats.core.penalty import BARRIER, PenaltyTerms, Strengths
from mtclm_stats.core.scaling import Scaled, SortedRows, group_members, scale_columns
from mtclm_stats.core.tasks import Structure

_LARGE_CELLS = 10_000_000
_RUN = 64
_GOLDEN = 0.6180339887498949


@dataclass(frozen=True, kw_only=True)
class Sample:
    """A design in its original units, with everything else that defines the objective."""

    x: Floats  # May be NaN where no task of a row uses the column.
    codes: Ints  # Each row's level in `structure`; an unstaged row has the number after the last.
    weights: Floats
    structure: Structure
    uses: Bools  # Columns by tasks.
    factors: Floats  # Multiplies each column's penalties.
    blocks: Ints  # Runs of equal values form one group.
    offsets: Floats | None = None  # Rows by tasks; may be NaN where the task does not see the row.
    standardize: bool = True
    per_task: bool = False
    frequencies: bool = True  # Whether a weight counts individuals; if not, it is a sampling weight.

    @property
    def group_starts(self) -> Ints:
        """The first column of each group."""
        return np.flatnonzero(np.diff(self.blocks, prepend=-1))


class Solution(NamedTuple):
    """A solver's answer on the scaled problem."""

    params: Floats
    objective: float
    task_losses: Floats  # Each task's negative log-likelihood, as a weighted sum.
    kkt: float
    converged: bool
    iterations: int
    method: str
    history: dict[str, list[Any]]
    status: str = ""  # cvxpy's own verdict.
    aliased: tuple[int, ...] = ()  # Entries held at zero for collinearity.
    diverging: tuple[int, ...] = ()  # Entries along which the data are separated.
    hessian: Floats | None = None  # Over the unpenalised directions, if it was computed at `params`.


def _sorted_by_level(codes: Ints) -> Ints:
    """Runs of rows are interleaved, so that each level's first rows are a fair sample even of sorted data."""
    runs = np.argsort(np.arange(-(-codes.size // _RUN)) * _GOLDEN % 1.0)
    order = (runs[:, None] * _RUN + np.arange(_RUN)).ravel()
    order = order[order < codes.size]
    return order[np.argsort(codes[order].astype(np.int8), kind="stable")]


class Problem:
    """Some rows of a sample: sorted by level, centred and scaled.

    Sorting makes every task's rows one slice of each column, so tasks share a single copy of the design.
    Columns are always scaled; `standardize=False` moves the scales into the penalty weights.

    Attributes
    ----------
    xt, center, spread, scale, lowest, highest, constant : see `Scaled`
    exists : columns by slots: whether the slot's task uses the column
    rows : the sample's row for each of ours
    levels : the sample's codes that occur in these rows, which are the levels of `structure`
    bounds : where each of those starts among the rows, and the end
    cuts, spans, slots : for the kernels: the thresholds, each linear predictor's rows, each slot's linear predictors
    edge_shifts : for each threshold, what turns a row's number into that of its edge
    offsets : linear predictors by rows; it has no rows if there are no offsets
    unit_terms : the penalty at strengths of 1
    """

    def __init__(self, sample: Sample, rows: Ints | None = None, weights: Floats | None = None) -> None:
        self._given_rows, self._given_weights = rows, weights
        rows = np.arange(sample.codes.size) if rows is None else rows
        order = _sorted_by_level(sample.codes[rows])
        self.sample = sample
        self.rows = rows[order]
        self.weights = np.array(sample.weights[self.rows] if weights is None else weights[order], dtype=float)
        counts = np.bincount(sample.codes[self.rows])
        self.levels = np.flatnonzero(counts)
        self.bounds = np.concatenate([[0], np.cumsum(counts[self.levels])])
        self.structure = structure = sample.structure.among(self.levels)
        self.level_weights = np.add.reduceat(self.weights, self.bounds[:-1])
        self.nobs = float(self.level_weights.sum())
        self.task_weights = np.array([self.level_weights[t.bounds[0] : t.bounds[-1]].sum() for t in structure.tasks])
        self.exists = sample.uses[:, structure.slot_tasks]
        self.n_slopes = self.exists.size
        self.size = self.n_slopes + structure.n_cuts
        self._scale_losses()
        self._tabulate()
        self.xt, self.center, self.spread, self.scale, self.lowest, self.highest, self.constant = self._scaled()
        self._weigh_penalties()

    def _scale_losses(self) -> None:
        own = self.sample.per_task & (self.task_weights > 0)
        self.task_scales = 1.0 / np.where(own, self.task_weights, self.nobs)
        self.cut_scales = self.task_scales[self.structure.cut_tasks]

    def _tabulate(self) -> None:
        structure, bounds = self.structure, self.bounds.tolist()
        cuts, self.n_edges = [], 0
        spans: dict[int, tuple[int, int]] = {}
        for cut in structure.cuts:
            low, middle, high = bounds[cut.low], bounds[cut.middle], bounds[cut.high]
            cuts.append((cut.predictor, low, middle, high, self.n_edges, cut.follows))
            self.n_edges += high - low
            start, _ = spans.get(cut.predictor, (low, high))
            spans[cut.predictor] = start, high
        self.cuts = np.array(cuts, dtype=CUT)
        self.edge_shifts = (self.cuts["first_edge"] - self.cuts["low"]).tolist()
        self.spans = np.array([spans.get(q, (0, 0)) for q in range(len(structure.predictor_tasks))], dtype=SPAN)
        self.slots = np.array([(slot.predictors.start, slot.predictors.stop) for slot in structure.slots], dtype=SPAN)
        self.offsets = np.empty((0, self.rows.size))
        if self.sample.offsets is not None:
            self.offsets = np.nan_to_num(
                np.ascontiguousarray(self.sample.offsets[self.rows].T[structure.predictor_tasks])
            )

    def _scaled(self) -> Scaled:
        sample, structure = self.sample, self.structure
        seen = np.zeros((structure.width, structure.n_levels), dtype=bool)
        for cut, acting in zip(structure.cuts, structure.cut_loadings.T > 0):
            seen[acting, cut.low : cut.high] = True
        rows = SortedRows(self.rows, self.weights, self.bounds, seen)
        return scale_columns(sample.x, rows, self.exists, None if sample.standardize else sample.blocks)

    @cached_property
    def xt(self) -> Floats:
        return self._scaled().xt

    def release(self) -> None:
        """Free a large scaled design while other problems need the memory; it is rebuilt on its next use."""
        if self.sample.x.size > _LARGE_CELLS:
            vars(self).pop("xt", None)

    def __getstate__(self) -> dict[str, Any]:
        # Rebuilding the scaled design is cheaper than sending it, and gives the kernels writable arrays.
        return {"sample": self.sample, "rows": self._given_rows, "weights": self._given_weights}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Problem.__init__(self, **state)

    def _weigh_penalties(self) -> None:
        sample, structure, width = self.sample, self.structure, self.structure.width
        self.column_groups, members = group_members(sample.blocks, self.constant)
        # Turns a scaled coefficient into the one that the penalty sees.
        self.penalty_unit = np.ones(self.scale.size) if sample.standardize else 1.0 / self.scale
        linear = sample.factors * self.penalty_unit
        table, layout = np.zeros((4, self.size)), np.empty((3, self.size), dtype=np.int64)
        slopes = slice(self.n_slopes)
        table[L1, slopes] = np.repeat(linear, width)
        table[RIDGE, slopes] = np.repeat(linear * self.penalty_unit, width)
        table[GROUP, slopes] = np.repeat(linear * np.sqrt(members), width)
        layout[UNIT, slopes] = np.repeat(self.column_groups, width)
        layout[COLUMN, slopes] = np.repeat(np.arange(self.scale.size), width)
        layout[[UNIT, COLUMN], self.n_slopes :] = -1 - np.arange(structure.n_cuts)
        layout[PARENT] = np.arange(self.size)
        for parent, slot in structure.fused_pairs:
            table[FUSED, self.entries_of(slot)] = linear * (self.exists[:, slot] & self.exists[:, parent])
            layout[PARENT, self.entries_of(slot)] -= slot - parent
        self.unit_terms = PenaltyTerms(table, layout, trees=len(structure.fused_pairs) > 1)
        self._entry_scales = np.repeat(self.scale, width)
        self._inestimable = np.flatnonzero(self.constant)

    def entries_of(self, slot: int) -> slice:
        """Every column's coefficient in one slot."""
        return slice(slot, self.n_slopes, self.structure.width)

    def entries(self, columns: Ints, slot: int) -> Ints:
        """Some columns' coefficients in one slot."""
        return columns * self.structure.width + slot

    def task_rows(self, task: int) -> slice:
        own = self.structure.tasks[task].bounds
        return slice(self.bounds[own[0]], self.bounds[own[-1]])

    def _twin(self) -> Problem:
        """A copy that shares the arrays."""
        problem = Problem.__new__(Problem)
        vars(problem).update(vars(self), xt=self.xt)
        return problem

    def without_offsets(self) -> Problem:
        problem = self._twin()
        problem.sample, problem.offsets = replace(self.sample, offsets=None), self.offsets[:0]
        return problem

    def pooled(self) -> Problem:
        """The same rows under the plain likelihood, in which all tasks' rows count alike."""
        if not self.sample.per_task:
            return self
        problem = self._twin()
        problem.sample = replace(self.sample, per_task=False)
        problem._scale_losses()
        return problem

    def terms(self, strengths: Strengths | None = None) -> PenaltyTerms:
        """Spell out a penalty for these rows; without one, only what cannot be estimated is held at zero."""
        unit = self.unit_terms.table
        table = np.zeros(unit.shape)
        if strengths is not None:
            for row, strength in ((FUSED, strengths.fused), (RIDGE, strengths.ridge), (GROUP, strengths.group)):
                if strength:
                    np.multiply(unit[row], strength, out=table[row])
            if len(set(strengths.l1)) == 1:
                np.multiply(unit[L1], strengths.l1[0], out=table[L1])
            else:
                for s, slot in enumerate(self.structure.slots):
                    at = self.entries_of(s)
                    np.multiply(unit[L1, at], strengths.l1[slot.task], out=table[L1, at])
        if self._inestimable.size:
            table[L1, self._inestimable] = BARRIER
        return PenaltyTerms(table, self.unit_terms.layout, self.unit_terms.trees)

    @cached_property
    def entry_tasks(self) -> Ints:
        """The task of each parameter."""
        return np.concatenate([np.tile(self.structure.slot_tasks, self.scale.size), self.structure.cut_tasks])

    def group_weights(self, bounds: tuple[int, ...]) -> Floats:
        """The weight of each group of a task or a split."""
        return np.add.reduceat(self.level_weights[: bounds[-1]], bounds[:-1])

    def null_params(self) -> Floats:
        """Every slope at zero, and thresholds that fit the levels' shares: exactly, if there are no offsets."""
        params, link = np.zeros(self.size), LINKS[self.structure.link]
        thresholds = params[self.n_slopes :]
        for split in self.structure.splits:
            weights = self.group_weights(split.bounds)
            thresholds[split.cuts] = link.quantile(np.cumsum(weights)[:-1], np.cumsum(weights[::-1])[::-1][1:])
            if len(self.offsets):
                rows = slice(self.bounds[split.bounds[0]], self.bounds[split.bounds[-1]])
                offsets = self.offsets[self.structure.predictor_tasks.index(split.task), rows]
                thresholds[split.cuts] += np.average(offsets, weights=self.weights[rows])
        return params

    def with_thresholds(self, chosen: Bools) -> Ints:
        """The positions of the chosen parameters and of all thresholds."""
        chosen[self.n_slopes :] = True
        return chosen.nonzero()[0]

    def unscale(self, params: Floats) -> tuple[Floats, Floats]:
        """Coefficients in the original units, and the thresholds that apply to centred columns."""
        coef = params[: self.n_slopes] / self._entry_scales
        return coef.reshape(self.exists.shape), params[self.n_slopes :].copy()

    def rescale(self, coef: Floats, thresholds: Floats) -> Floats:
        """The scaled parameters for coefficients and thresholds in the original units."""
        centred = thresholds - self.center @ self.structure.at_cuts(coef)
        return np.concatenate([(coef * self.scale[:, None]).ravel(), centred])

    def margins(self, params: Floats, rows: slice = slice(None)) -> Floats:
        """Some of our rows by thresholds: each threshold minus its linear predictor."""
        coef, thresholds = self.structure.unpack(params)
        used = np.flatnonzero(coef.any(axis=1))
        margins = thresholds - self.structure.at_cuts(self.xt[used, rows].T @ coef[used])
        if len(self.offsets):
            margins -= self.offsets[self.structure.cut_predictors, rows].T
        return margins
