"""The arrays of a model, the scaled problem that solvers see, and their answer."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.intercepts import RandomIntercepts, dispersion_of
from mtclm_stats.core.large_matrix import ColumnSubset, LargeMatrix
from mtclm_stats.core.large_scaled import SparseDesign, StreamedDesign, measure_columns
from mtclm_stats.core.layout import Layout
from mtclm_stats.core.matrix import DesignMatrix, ScaledDesign, SlotRows, SortedRows, group_members
from mtclm_stats.core.penalty import PenaltyTerms, Strengths, run_numbers
from mtclm_stats.core.tasks import Structure
from mtclm_stats.families.base import SortedTask
from mtclm_stats.kernels.arrays import BARRIER, COLUMN, FUSED, GROUP, GROUP_ID, L1, PARENT, RIDGE, SPAN

_RUN = 64
_GOLDEN = 0.6180339887498949


@dataclass(frozen=True, kw_only=True)
class Sample:
    """A design in its original units, with everything else that defines the objective."""

    x: DesignMatrix  # May be NaN where no task of a row uses the column.
    codes: Ints  # Each row's level in `structure`; an unstaged row has the number after the last.
    weights: Floats
    structure: Structure
    uses: Bools  # Columns by tasks.
    factors: Floats  # Multiplies each column's penalties.
    blocks: Ints  # Runs of equal values form one group.
    curves: Bools  # The columns of smooth terms' curves. Each follows the column of its line.
    offsets: Floats | None = None  # Rows by tasks; may be NaN where the task does not see the row.
    standardize: bool = True
    per_task: bool = False
    frequencies: bool = True  # Whether a weight counts individuals; if not, it is a sampling weight.
    random: RandomIntercepts | None = None  # With them, the loss is the marginal likelihood's.
    clusters: Ints | None = None  # Each row's, for those.
    n_quad: int | None = None  # The points that integrate each intercept; None for as many as it takes.

    @property
    def group_starts(self) -> Ints:
        """The first column of each group."""
        return np.flatnonzero(np.diff(self.blocks, prepend=-1))

    def on_columns(self, columns: Ints) -> Sample:
        """The same objective with all other columns held at zero. These must be sorted, and split no group."""
        by_column = {name: getattr(self, name)[columns] for name in ("uses", "factors", "blocks", "curves")}
        return replace(self, x=ColumnSubset(self.x, columns), **by_column)


class Solution(NamedTuple):
    """A solver's answer on the scaled problem."""

    params: Floats
    objective: float
    task_losses: Floats  # Each task's negative log-likelihood, as a weighted sum. Intercepts join their tasks' in one.
    kkt: float
    converged: bool
    iterations: int
    method: str
    history: dict[str, list[Any]]
    status: str = ""  # cvxpy's own verdict, or that the quadrature had not settled.
    aliased: tuple[int, ...] = ()  # Entries held at zero for collinearity.
    diverging: tuple[int, ...] = ()  # Entries along which the data are separated.
    hessian: Floats | None = None  # If it was computed: over the unpenalised directions; with intercepts, all.
    n_quad: int = 0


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
    random : the random intercepts, if these rows have any
    layout : where each parameter stands; its extra block holds the entries of those intercepts' factor
    scaled : the design
    exists : columns by slots: whether the slot's task uses the column
    rows : the sample's row for each of ours
    levels : the sample's codes that occur in these rows, which are the levels of `structure`
    bounds : where each of those starts among the rows, and the end
    reach : the rows that each slot acts on
    offsets : linear predictors by rows; it has no rows if there are no offsets
    """

    def __init__(
        self, sample: Sample, rows: Ints | None = None, weights: Floats | None = None, *, measured: bool = True
    ) -> None:
        """Unless `measured`, a large design still needs `measure_columns`, which takes many at once."""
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
        self._lay_out()
        self._scale_losses()
        self._scale_design()
        if measured and isinstance(self.scaled, StreamedDesign):
            measure_columns([self.scaled])

    def on_columns(self, columns: Ints) -> Problem:
        """The same rows of `Sample.on_columns`, held densely."""
        return Problem(self.sample.on_columns(columns), self._given_rows, self._given_weights)

    def _lay_out(self) -> None:
        self.random = self.sample.random and self.sample.random.among(self.structure.fitted_tasks)
        self.layout = Layout(self.structure, len(self.exists), self.random.size if self.random else 0)
        self._kept_terms: PenaltyTerms | None = None
        vars(self).pop("entry_scales", None)

    def _scale_losses(self) -> None:
        structure = self.structure
        apart = self.sample.per_task & (self.task_weights > 0)
        self.task_scales = 1.0 / np.where(apart, self.task_weights, self.nobs)
        self.sorted_tasks = [
            SortedTask(
                number=t,
                family=structure.tasks[t].family,
                bounds=self.bounds[list(structure.tasks[t].bounds)].tolist(),
                thresholds=structure.task_thresholds[t],
                predictors=structure.threshold_predictors[structure.task_thresholds[t]],
                scale=float(self.task_scales[t]),
            )
            for t in structure.fitted_tasks
        ]

    def _scale_design(self) -> None:
        sample = self.sample
        structure = self.structure
        bounds = self.bounds.tolist()
        self.reach = SlotRows(
            slots=np.array([(slot.predictors.start, slot.predictors.stop) for slot in structure.slots], dtype=SPAN),
            spans=np.array([(bounds[low], bounds[high]) for low, high in structure.predictor_levels], dtype=SPAN),
        )
        seen = np.zeros((structure.width, structure.n_levels), dtype=bool)
        for (low, high), acting in zip(structure.predictor_levels, structure.loadings > 0):
            seen[acting, low:high] = True
        rows = SortedRows(self.rows, self.weights, self.bounds, seen)
        shared = None if sample.standardize else sample.blocks
        self.scaled: ScaledDesign
        if isinstance(sample.x, LargeMatrix):
            self.scaled = (SparseDesign if sample.x.is_sparse else StreamedDesign)(sample.x, rows, self.exists, shared)
        else:
            self.scaled = ScaledDesign(sample.x, rows, self.exists, shared)
        self.offsets = np.empty((0, self.rows.size))
        if sample.offsets is not None:
            self.offsets = np.nan_to_num(np.ascontiguousarray(sample.offsets[self.rows].T[structure.predictor_tasks]))

    def __getstate__(self) -> dict[str, Any]:
        # Rebuilding the scaled design is cheaper than sending it, and gives the kernels writable arrays.
        return {"sample": self.sample, "rows": self._given_rows, "weights": self._given_weights}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Problem.__init__(self, **state)

    @cached_property
    def column_groups(self) -> Ints:
        """Each column's group, numbered from 0."""
        return run_numbers(self.sample.blocks)

    @property
    def weight_effects(self) -> Floats:
        """For each parameter, the factor from information to its score's variance that sampling weights cause."""
        effects = np.ones(self.task_weights.size)
        for task in () if self.sample.frequencies else self.sorted_tasks:
            effects[task.number] = np.average(self.weights[task.rows], weights=self.weights[task.rows])
        return effects[self.layout.tasks]

    @property
    def row_levels(self) -> Ints:
        return np.repeat(np.arange(self.structure.n_levels), np.diff(self.bounds))

    @property
    def clusters(self) -> Ints:
        """Each row's, numbered from 0. A row that a resample holds again is in another copy of its cluster."""
        assert self.sample.clusters is not None
        is_resample = np.bincount(self.rows).max() > 1
        copies = pd.Series(self.rows).groupby(self.rows).cumcount().to_numpy() if is_resample else 0
        return np.unique(self.sample.clusters[self.rows] + copies * self.sample.clusters.size, return_inverse=True)[1]

    def penalty_unit(self, columns: Ints | slice = slice(None)) -> Floats:
        """What turns a scaled coefficient into the one that the penalty sees."""
        scale = self.scaled.scale[columns]
        return np.ones(scale.size) if self.sample.standardize else 1.0 / scale

    @property
    def base_terms(self) -> PenaltyTerms:
        """The penalty at strengths of 1. For a large design it is cheaper to build than to keep."""
        terms = self._kept_terms or self._base_terms(slice(None))
        self._kept_terms = None if self.sample.x.is_large else terms
        return terms

    def _base_terms(self, columns: Ints | slice) -> PenaltyTerms:
        sample, exists, unit = self.sample, self.exists[columns], self.penalty_unit(columns)
        layout = Layout(self.structure, unit.size, self.layout.n_extra)
        groups, members = group_members(sample.blocks[columns], self.scaled.constant[columns])
        linear = sample.factors[columns] * unit
        table = np.zeros((4, layout.size))
        graph = np.empty((3, layout.size), dtype=np.int64)
        for rows, row, by_column in (
            (table, L1, linear),
            (table, RIDGE, linear * unit),
            (table, GROUP, linear * np.sqrt(members)),
            (graph, GROUP_ID, groups),
            (graph, COLUMN, np.arange(unit.size)),
        ):
            rows[row, layout.slopes] = np.repeat(by_column, self.structure.width)
        graph[[GROUP_ID, COLUMN], layout.n_slopes :] = -1 - np.arange(layout.size - layout.n_slopes)
        graph[PARENT] = np.arange(layout.size)
        for parent, slot in self.structure.fused_pairs:
            table[FUSED, layout.slot_entries(slot)] = linear * (exists[:, slot] & exists[:, parent])
            graph[PARENT, layout.slot_entries(slot)] -= slot - parent
        return PenaltyTerms(table, graph, trees=self.structure.width > 2)

    def task_rows(self, task: int) -> slice:
        levels = self.structure.tasks[task].bounds
        return slice(self.bounds[levels[0]], self.bounds[levels[-1]])

    def threshold_rows(self) -> list[slice]:
        """For each threshold, the rows whose likelihood depends on it."""
        return [
            slice(self.bounds[threshold.low], self.bounds[threshold.high]) for threshold in self.structure.thresholds
        ]

    def _shallow_copy(self) -> Problem:
        problem = Problem.__new__(Problem)
        vars(problem).update(vars(self))
        return problem

    def without_offsets(self) -> Problem:
        problem = self._shallow_copy()
        problem.sample = replace(self.sample, offsets=None)
        problem.offsets = self.offsets[:0]
        return problem

    def ignoring(self, rows: Bools) -> Problem:
        """For a summed likelihood without these of our rows: their weights are 0, and all else stays as it is."""
        problem = self._shallow_copy()
        problem.weights = self.weights * ~rows
        return problem

    def with_intercepts(self, **fields: Any) -> Problem:
        """The same rows, with other values for the sample's `random`, `clusters` or `n_quad`; and pooled."""
        problem = self.pooled()._shallow_copy()
        problem.sample = replace(problem.sample, **fields)
        problem._lay_out()
        return problem

    def without_intercepts(self) -> Problem:
        return self if self.random is None else self.with_intercepts(random=None)

    def pooled(self) -> Problem:
        """The same rows under the plain likelihood, in which all tasks' rows count alike."""
        if not self.sample.per_task:
            return self
        problem = self._shallow_copy()
        problem.sample = replace(self.sample, per_task=False)
        problem._scale_losses()
        return problem

    def terms(self, strengths: Strengths | None = None, columns: Ints | None = None) -> PenaltyTerms:
        """Spell out a penalty for these rows; without one, only what cannot be estimated is held at zero.

        With `columns`, it is that of `on_columns`, whose design is not read.
        """
        base, layout, constant = (
            (self.base_terms, self.layout, self.scaled.constant)
            if columns is None
            else (
                self._base_terms(columns),
                replace(self.layout, n_columns=columns.size),
                self.scaled.constant[columns],
            )
        )
        unit = base.table
        table = np.zeros(unit.shape)
        if strengths is not None:
            for row, strength in ((FUSED, strengths.fused), (RIDGE, strengths.ridge), (GROUP, strengths.group)):
                if strength:
                    np.multiply(unit[row], strength, out=table[row])
            if len(set(strengths.l1)) == 1:
                np.multiply(unit[L1], strengths.l1[0], out=table[L1])
            else:
                for s, slot in enumerate(self.structure.slots):
                    at = layout.slot_entries(s)
                    np.multiply(unit[L1, at], strengths.l1[slot.task], out=table[L1, at])
        table[L1, layout.slopes][constant.ravel()] = BARRIER
        return PenaltyTerms(table, base.graph, base.trees)

    def group_weights(self, bounds: tuple[int, ...]) -> Floats:
        """The weight of each group of a task."""
        return np.add.reduceat(self.level_weights[: bounds[-1]], bounds[:-1])

    def null_params(self) -> Floats:
        """Every slope at zero, and thresholds that fit the levels' shares: exactly, without offsets or intercepts."""
        params = np.zeros(self.layout.size)
        params[self.layout.extra] = [1.0, 0.0, 1.0][: self.layout.n_extra]
        thresholds = params[self.layout.thresholds]
        for task in self.sorted_tasks:
            weights = self.group_weights(self.structure.tasks[task.number].bounds)
            thresholds[task.thresholds] = task.family.null_thresholds(weights)
            if len(self.offsets):
                offsets = self.offsets[task.predictors[0], task.rows]
                thresholds[task.thresholds] += np.average(offsets, weights=self.weights[task.rows])
        return params

    @cached_property
    def entry_scales(self) -> Floats:
        """What turns each parameter in the original units into the scaled one."""
        return self.layout.pack(self.scaled.scale[:, None], 1.0, 1.0)

    def dispersion(self, params: Floats) -> Floats:
        """Of the random intercepts; empty without them."""
        return dispersion_of(self.random.factor(params[self.layout.extra]))[0] if self.random else np.empty(0)

    def unscale(self, params: Floats) -> tuple[Floats, Floats]:
        """Coefficients in the original units, and the thresholds that apply to centred columns."""
        return self.layout.unpack(params[: self.layout.size] / self.entry_scales)

    def rescale(self, coef: Floats, thresholds: Floats) -> Floats:
        """The scaled parameters for coefficients and thresholds in the original units."""
        centred = thresholds - self.scaled.center @ self.structure.at_thresholds(coef)
        extra = self.null_params()[self.layout.extra] if self.random else None
        return self.layout.pack(coef * self.scaled.scale[:, None], centred, extra)

    def margins(self, params: Floats, rows: slice = slice(None)) -> Floats:
        """Some of our rows by thresholds: each threshold minus its linear predictor."""
        coef, thresholds = self.layout.unpack(params)
        used = np.flatnonzero(coef.any(axis=1))
        margins = thresholds - self.structure.at_thresholds(self.scaled.columns(used, rows).T @ coef[used])
        if len(self.offsets):
            margins -= self.offsets[self.structure.threshold_predictors, rows].T
        return margins
