"""The arrays of a model, the scaled problem that solvers see, and their answer."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.penalty import BARRIER, FUSED, GROUP, L1, RIDGE, Penalty, PenaltyTerms
from mtclm_stats.core.scaling import Scaled, group_members, scale_columns
from mtclm_stats.core.structure import Structure

_LARGE_CELLS = 10_000_000
_RUN = 64
_GOLDEN = 0.6180339887498949


@dataclass(frozen=True)
class Sample:
    """A design in its original units, with everything else that defines the objective."""

    x: Floats
    codes: Ints  # Outcome level of each row, from 0, without gaps.
    weights: Floats
    kind: str
    factors: Floats  # Multiplies each column's penalties.
    blocks: Ints  # Runs of equal values form one group.
    standardize: bool = True
    per_task: bool = False

    @property
    def group_starts(self) -> Ints:
        """The first column of each group."""
        return np.flatnonzero(np.diff(self.blocks, prepend=-1))


@dataclass(frozen=True)
class Solution:
    """A solver's answer on the scaled problem."""

    params: Floats
    objective: float
    task_losses: Floats  # Each task's negative log-likelihood, as a weighted sum.
    kkt: float
    converged: bool
    iterations: int
    method: str
    status: str = ""  # cvxpy's own verdict.
    history: dict[str, list[Any]] = field(default_factory=dict)
    aliased: tuple[int, ...] = ()  # Entries held at zero for collinearity.
    diverging: tuple[int, ...] = ()  # Entries along which the data are separated.
    hessian: Floats | None = None  # Over the unpenalised directions, if it was computed at `params`.


class Problem:
    """Some rows of a sample: sorted by level, centred and scaled.

    Sorting makes every task's rows one slice of each column, so tasks share a single copy of the design.
    Columns are always scaled; `standardize=False` moves the scales into the penalty weights.

    Attributes
    ----------
    xt : columns by rows
    center, spread, scale, constant : see `Scaled`
    rows : the sample's row for each of ours
    levels : the sample's levels that occur in these rows
    cuts : per threshold: its linear predictor; the first, middle and end row of its two levels; where its
        edges start; whether it follows another threshold of its task
    unit_table : the table of `PenaltyTerms` for strengths of 1
    reach : for each coefficient of a column and each linear predictor, the rows that it affects
    """

    def __init__(self, sample: Sample, rows: Ints | None = None, weights: Floats | None = None) -> None:
        self._given_rows, self._given_weights = rows, weights
        rows = np.arange(sample.codes.size) if rows is None else rows
        # Runs of rows are interleaved, so that each level's first rows are a fair sample even of sorted data.
        runs = np.argsort(np.arange(-(-rows.size // _RUN)) * _GOLDEN % 1.0)
        order = (runs[:, None] * _RUN + np.arange(_RUN)).ravel()
        order = order[order < rows.size]
        order = order[np.argsort(sample.codes[rows[order]].astype(np.int8), kind="stable")]
        self.sample = sample
        self.rows = rows[order]
        self.weights = np.array(sample.weights[self.rows] if weights is None else weights[order], dtype=float)
        counts = np.bincount(sample.codes[self.rows])
        self.levels = np.flatnonzero(counts)
        self.bounds = np.concatenate([[0], np.cumsum(counts[self.levels])])
        self.structure = Structure(sample.kind, self.levels.size)
        self.level_weights = np.add.reduceat(self.weights, self.bounds[:-1])
        self.nobs = float(self.level_weights.sum())
        self.task_weights = np.array([self.level_weights[e[0] : e[-1]].sum() for e in self.structure.tasks])
        self.task_scales = 1.0 / (self.task_weights if sample.per_task else np.full(len(self.task_weights), self.nobs))
        self.n_slopes = sample.x.shape[1] * self.structure.width
        self.size = self.n_slopes + self.structure.n_cuts
        self._tabulate()
        self.xt, self.center, self.spread, self.scale, self.constant = self._scaled()
        self._weigh_penalties()

    def _tabulate(self) -> None:
        structure, bounds = self.structure, self.bounds
        table, offset = [], 0
        spans = np.zeros((structure.loadings.shape[0], 2), dtype=np.int64)
        for cut in structure.cuts:
            low, middle, high = bounds[cut.low], bounds[cut.middle], bounds[cut.high]
            table.append((cut.predictor, low, middle, high, offset, cut.follows))
            offset += high - low
            spans[cut.predictor] = (
                spans[cut.predictor, 0] if cut.follows and structure.parallel else low,
                high,
            )
        self.n_edges = int(offset)
        self.cuts = np.array(table, dtype=np.int64)
        self.cut_tasks = np.array([cut.task for cut in structure.cuts])
        self.cut_scales = self.task_scales[self.cut_tasks]
        self.reach = np.ascontiguousarray(structure.loadings.T.astype(np.int64)[:, :, None] * spans)

    def _scaled(self) -> Scaled:
        sample = self.sample
        levels = [self.reach[t, self.reach[t, :, 1] > 0] for t in range(self.structure.width)]
        spans = [(own[0, 0], own[-1, 1]) if own.size else None for own in levels]
        shared = None if sample.standardize else sample.blocks
        return scale_columns(sample.x, self.rows, self.weights / self.nobs, self.bounds, spans, shared)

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
        sample, width = self.sample, self.structure.width
        blocks, members = group_members(sample.blocks, self.constant)
        # Turns a scaled coefficient into the one that the penalty sees.
        self.penalty_unit = np.ones(self.scale.size) if sample.standardize else 1.0 / self.scale
        linear = sample.factors * self.penalty_unit
        self.unit_table = np.zeros((4, self.size))
        per_column = self.unit_table[:, : self.n_slopes]
        per_column[L1] = np.repeat(linear, width)
        per_column[RIDGE] = np.repeat(linear * self.penalty_unit, width)
        per_column[GROUP] = np.repeat(linear * np.sqrt(members), width)
        if self.structure.kind == "mtclm":
            per_column[FUSED, ::2] = linear
        self.units = np.concatenate([np.repeat(blocks, width), -1 - np.arange(self.structure.n_cuts)])
        self._entry_scales = np.repeat(self.scale, width)
        self._inestimable = np.flatnonzero(self.constant)

    def pooled(self) -> Problem:
        """The same rows under the plain likelihood, in which both tasks' rows count alike."""
        if not self.sample.per_task:
            return self
        problem = Problem.__new__(Problem)
        vars(problem).update(vars(self))
        problem.sample = replace(self.sample, per_task=False)
        problem.task_scales = np.full_like(self.task_scales, 1.0 / self.nobs)
        problem.cut_scales = problem.task_scales[self.cut_tasks]
        return problem

    def terms(self, penalty: Penalty) -> PenaltyTerms:
        """Spell out a penalty for these rows."""
        table = np.zeros(self.unit_table.shape)
        for row, strength in (
            (L1, penalty.l1_screening),
            (FUSED, penalty.fused),
            (RIDGE, penalty.ridge),
            (GROUP, penalty.group),
        ):
            if strength:
                np.multiply(self.unit_table[row], strength, out=table[row])
        if penalty.l1_screening != penalty.l1_severity:
            np.multiply(self.unit_table[L1, 1::2], penalty.l1_severity, out=table[L1, 1::2])
        if self._inestimable.size:
            table[L1, self._inestimable] = BARRIER
        return PenaltyTerms(table, self.units)

    @cached_property
    def entry_tasks(self) -> Ints:
        """The task of each parameter."""
        per_column = [self.structure.task_of(t) for t in range(self.structure.width)]
        return np.concatenate([np.tile(per_column, self.scale.size), self.cut_tasks])

    def _task_level_weights(self) -> list[Floats]:
        return [np.add.reduceat(self.level_weights, edges[:-1]) for edges in self.structure.tasks]

    def null_params(self) -> Floats:
        """The optimum with every slope at zero."""
        parts = [np.log(np.cumsum(w)[:-1]) - np.log(np.cumsum(w[::-1])[::-1][1:]) for w in self._task_level_weights()]
        return np.concatenate([np.zeros(self.n_slopes), *parts])

    @cached_property
    def null_losses(self) -> Floats:
        """Each task's negative log-likelihood at `null_params`."""
        return np.array([-(w @ np.log(w / w.sum())) for w in self._task_level_weights()])

    def with_thresholds(self, chosen: Bools) -> Ints:
        """The positions of the chosen parameters and of all thresholds."""
        chosen[self.n_slopes :] = True
        return chosen.nonzero()[0]

    def unscale(self, params: Floats) -> tuple[Floats, Floats]:
        """Coefficients in the original units, and the thresholds that apply to centred columns."""
        coef = params[: self.n_slopes] / self._entry_scales
        return coef.reshape(-1, self.structure.width), params[self.n_slopes :].copy()

    def rescale(self, coef: Floats, thresholds: Floats) -> Floats:
        """The scaled parameters for coefficients and thresholds in the original units."""
        centred = thresholds - self.center @ self.structure.at_cuts(coef)
        return np.concatenate([(coef * self.scale[:, None]).ravel(), centred])
