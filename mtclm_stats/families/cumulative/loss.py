"""The compiled loss of the cumulative and the continuation-ratio family, and its curvature.

A *cut* is the rows on the two sides of a threshold, and an *edge* is one row of a cut. A row of a cumulative task's
middle group has two edges, and a *gap* between their margins.

A row with curvatures c_u and c_l at its upper and lower margins u and l, and c_g in their gap, adds

    c_u du² + c_l dl² + c_g (du − dl)²  =  w (a du + (1 − a) dl)² + (c_u c_l / w + c_g) (du − dl)²

to the Hessian's quadratic form, with w = c_u + c_l and a = c_u / w. Where both margins share their slopes, the second
square involves only the thresholds.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.families.base import HessianRoot, Loss, SortedTask
from mtclm_stats.families.links import LINKS
from mtclm_stats.kernels import LazyKernels
from mtclm_stats.kernels.arrays import CURVATURE, CUT, GAP_CURVATURE, LOGIT, OTHER_CURVATURE

_logit = LazyKernels("mtclm_stats.families.cumulative.logit_kernels", may_interpret=True)
_other_links = LazyKernels("mtclm_stats.families.cumulative.link_kernels", may_interpret=True)


class Cut(NamedTuple):
    """A threshold parts the rows `low:middle` from the rows `middle:high`."""

    predictor: int
    low: int
    middle: int
    high: int
    follows: bool  # Whether the rows below it also lie above the threshold before.


def cuts_of(task: SortedTask) -> list[Cut]:
    cuts = []
    for k, predictor in enumerate(task.predictors.tolist()):
        high = task.bounds[task.family.groups_using(k, task.n_groups).stop]
        cuts.append(Cut(predictor, task.bounds[k], task.bounds[k + 1], high, follows=k > 0 and task.family.can_cross))
    return cuts


def row_runs(cuts: Sequence[Cut]) -> Iterator[tuple[int | None, int | None, slice]]:
    """Runs of rows that have the same edges: the threshold below them, the one above them, and the rows."""
    for k, cut in enumerate(cuts):
        yield k - 1 if cut.follows else None, k, slice(cut.low, cut.middle)
        if k + 1 == len(cuts) or not cuts[k + 1].follows:
            yield k, None, slice(cut.middle, cut.high)


class CutLoss(Loss):
    """All tasks are evaluated in one call of the kernels, which `solvers.fast_path` also calls on these arrays.

    Attributes
    ----------
    cuts : a `CUT` record for each of the tasks' thresholds
    scales : the factor on each cut's loss
    edges : a column for each edge; `kernels.arrays` names the rows
    other_link : the link's code, or None for the logit
    """

    def __init__(self, tasks: Sequence[SortedTask], weights: Floats) -> None:
        super().__init__(tasks, weights)
        self._task_cuts = {task.number: cuts_of(task) for task in tasks}
        self._first_cut: dict[int, int] = {}
        records: list[tuple[int, ...]] = []
        positions: list[int] = []
        n_edges = 0
        for task in tasks:
            self._first_cut[task.number] = len(records)
            positions += range(task.thresholds.start, task.thresholds.stop)
            for cut in self._task_cuts[task.number]:
                records.append((cut.predictor, cut.low, cut.middle, cut.high, n_edges, cut.follows))
                n_edges += cut.high - cut.low
        self.cuts = np.array(records, dtype=CUT)
        self.scales = np.array([task.scale for task in tasks for _ in self._task_cuts[task.number]])
        code = LINKS[tasks[0].family.link].code
        self.other_link = None if code == LOGIT else code
        self.edges = np.empty(((GAP_CURVATURE if code == LOGIT else OTHER_CURVATURE) + 1, n_edges))
        self._curvature, self._gap_curvature = self.edges[CURVATURE], self.edges[GAP_CURVATURE]
        self._edge_shifts = [first_edge - low for _, low, _, _, first_edge, _ in records]
        is_run = positions[-1] - positions[0] < len(positions)
        self._positions = slice(positions[0], positions[-1] + 1) if is_run else np.array(positions)  # A view is quick.
        self._losses = np.zeros(len(records))
        self._gradient = np.zeros(len(records))

    def evaluate(self, eta: Floats, thresholds: Floats, residual: Floats, gradient: Floats) -> float:
        thresholds = thresholds[self._positions]
        _logit.edge_margins(self.cuts, thresholds, eta, self.edges)
        outputs = self.edges, residual, self._losses, self._gradient
        if self.other_link is None:
            loss = _logit.derivatives(self.weights, self.scales, self.cuts, thresholds, *outputs)
        else:
            loss = _other_links.link_derivatives(self.other_link, self.weights, self.scales, self.cuts, *outputs)
        gradient[self._positions] = self._gradient
        return loss

    def task_loss(self, task: SortedTask) -> float:
        first = self._first_cut[task.number]
        return sum(self._losses[first : first + task.predictors.size].tolist())

    def _edges(self, task: SortedTask, threshold: int, rows: slice) -> slice:
        shift = self._edge_shifts[self._first_cut[task.number] + threshold]
        return slice(rows.start + shift, rows.stop + shift)

    def _roots_of_all_rows(self, task: SortedTask) -> Iterator[HessianRoot]:
        """For parallel slopes. On few rows, two parts for the whole task are much quicker than two for each group."""
        cuts = self._task_cuts[task.number]
        first_row = task.bounds[0]
        shares = np.zeros((len(cuts), task.bounds[-1] - first_row))
        for k, cut in enumerate(cuts):
            edges = self._edges(task, k, slice(cut.low, cut.high))
            shares[k, cut.low - first_row : cut.high - first_row] = self._curvature[edges]
        shares /= np.sqrt(shares.sum(axis=0) + 1e-300)
        yield HessianRoot(shares, 0, task.rows)
        if len(cuts) > 1:
            spreads = np.zeros((len(cuts), len(cuts) - 1))
            for k, cut in enumerate(cuts[1:], start=1):
                gaps = self._gap_curvature[self._edges(task, k, slice(cut.low, cut.middle))]
                spreads[k, k - 1] = math.sqrt(shares[k - 1] @ shares[k] + gaps.sum())
                spreads[k - 1, k - 1] = -spreads[k, k - 1]
            yield HessianRoot(spreads, 0, None)

    def hessian_roots(self, task: SortedTask, most_rows: int, stride: int) -> Iterator[HessianRoot]:
        """An estimate takes the first rows of each large group, which a problem draws from all over the data."""
        cuts = self._task_cuts[task.number]
        is_parallel = cuts[0].predictor == cuts[-1].predictor and all(cut.follows for cut in cuts[1:])
        if is_parallel and stride == 1 and task.bounds[-1] - task.bounds[0] <= most_rows:
            yield from self._roots_of_all_rows(task)
            return
        for lower, upper, run in row_runs(cuts):
            beside = [k for k in (lower, upper) if k is not None]
            size = run.stop - run.start
            n_kept = min(size, max(256, size // stride))
            inflation = size / n_kept
            for start in range(run.start, run.start + n_kept, most_rows):
                rows = slice(start, min(start + most_rows, run.start + n_kept))
                curvatures = inflation * np.array([self._curvature[self._edges(task, k, rows)] for k in beside])
                shares = curvatures / np.sqrt(curvatures.sum(axis=0) + 1e-300)
                yield HessianRoot(shares, beside[0], rows)
                if lower is None or upper is None:
                    continue
                stiffness = shares[0] * shares[1] + inflation * self._gap_curvature[self._edges(task, upper, rows)]
                same_slopes = task.predictors[lower] == task.predictors[upper]
                spread = np.sqrt(stiffness.sum(keepdims=True) if same_slopes else stiffness)
                yield HessianRoot(np.array([-spread, spread]), lower, None if same_slopes else rows)
