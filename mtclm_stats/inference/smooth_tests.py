"""Tests of smooth terms, and of their curves alone.

A Wald test of shrunken coefficients has no known distribution. So the shrinkage of the term itself is undone, and the
test looks along its line and the few directions of its curve on which the rows say most.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.design.design import Smooth
from mtclm_stats.fitted.estimates import Covariance, JointTest, SmoothTest
from mtclm_stats.fitted.source import PointSource
from mtclm_stats.kernels.arrays import RIDGE

_LEAST_DIRECTIONS = 2  # Or the curve's edf, rounded down, if that is more.
_NO_INFORMATION = 1e-7
_UNTESTED = JointTest(np.nan, 0, np.nan)


def _chi_squared(statistic: float, df: int) -> JointTest:
    from scipy.special import chdtrc

    return JointTest(statistic, df, float(chdtrc(df, statistic))) if df else _UNTESTED


def _tests(
    covariance: Floats, values: Floats, precisions: Floats, slots: Ints, edf: Floats, spare: float
) -> tuple[JointTest, JointTest]:
    """Of one term's entries, sorted by slot: all of them, and the penalised ones. `spare` scales both statistics."""
    posterior_precision = np.linalg.inv(covariance)
    information = posterior_precision - np.diag(precisions)
    score = posterior_precision @ values
    curve = precisions > 0
    line = ~curve
    # What is left for the curve once the line is fitted: a Schur complement.
    inverse = np.linalg.inv(information[np.ix_(line, line)])
    regression = information[np.ix_(curve, line)] @ inverse
    curve_score = score[curve] - regression @ score[line]
    curve_information = information[np.ix_(curve, curve)] - regression @ information[np.ix_(line, curve)]
    directions = [np.zeros((0, 0))]
    for slot in np.unique(slots[curve]):
        in_slot = slots[curve] == slot
        eigenvalues, axes = np.linalg.eigh(curve_information[np.ix_(in_slot, in_slot)])
        count = max(_LEAST_DIRECTIONS, int(edf[curve][in_slot].sum()))
        directions.append(axes[:, -count:][:, eigenvalues[-count:] > _NO_INFORMATION * max(eigenvalues[-1], 1.0)])
    basis = block_diag(*directions)
    along = curve_score @ basis
    of_line = spare * float(score[line] @ inverse @ score[line])
    of_curve = spare * float(along @ np.linalg.solve(basis.T @ curve_information @ basis, along))
    return _chi_squared(of_line + of_curve, int(line.sum()) + basis.shape[1]), _chi_squared(of_curve, basis.shape[1])


def smooth_tests(
    smooths: Sequence[Smooth], source: PointSource, covariance: Covariance, *, tested: Sequence[int]
) -> list[SmoothTest]:
    """For each term: the slots that have it, and then all of those together. `tested` has the tasks to test."""
    problem, index = source.problem, covariance.index
    layout = problem.layout
    scales = layout.pack(problem.scaled.scale[:, None], 1.0)[index]
    matrix = covariance.matrix * scales * scales[:, None]
    values = source.fit.solution.params[index]
    precisions = source.fit.terms(problem).table[RIDGE, index] * problem.nobs
    edf = np.where(precisions > 0, 1.0 - precisions * matrix.diagonal(), 0.0).clip(min=0.0)
    subset = layout.subset(index)
    # Wald's statistic runs high by about the share of a task's rows that its parameters use up.
    tasks = layout.tasks[index]
    used = np.bincount(tasks, np.where(precisions > 0, edf, 1.0), minlength=problem.task_weights.size)
    spare_shares = (1.0 - used / np.maximum(problem.task_weights, 1.0)).clip(min=0.0)
    found = []
    for k, smooth in enumerate(smooths):
        in_term = np.flatnonzero(np.isin(subset.columns, smooth.columns))
        in_term = in_term[np.argsort(subset.slots[in_term], kind="stable")]
        slots = np.unique(subset.slots[in_term]).tolist()
        for slot in [*slots, None] if len(slots) > 1 else slots:
            at = in_term if slot is None else in_term[subset.slots[in_term] == slot]
            tests = _UNTESTED, _UNTESTED
            if np.isin(tasks[at], tested).all():
                spare = float(spare_shares[tasks[at]].min())
                tests = _tests(matrix[np.ix_(at, at)], values[at], precisions[at], subset.slots[at], edf[at], spare)
            found.append(SmoothTest(k, slot, float(edf[at].sum()), *tests))
    return found


def _pooled(tests: Sequence[JointTest]) -> JointTest:
    """The statistic D2 of Li, Meng, Raghunathan and Rubin (1991), on the imputations' mean degrees of freedom."""
    from scipy.special import fdtrc

    m = len(tests)
    df = round(np.mean([test.df for test in tests]))
    if not all(test.df for test in tests):
        return _UNTESTED
    statistics = np.array([test.statistic * df / test.df for test in tests])
    increase = max((1 + 1 / m) * np.sqrt(statistics).var(ddof=1), 1e-6)
    statistic = float(max(statistics.mean() / df - (m + 1) / (m - 1) * increase, 0.0) / (1 + increase))
    df_denom = float(df ** (-3 / m) * (m - 1) * (1 + 1 / increase) ** 2)
    return JointTest(statistic, df, float(fdtrc(df, df_denom, statistic)), df_denom)


def pooled_smooth_tests(each: Sequence[list[SmoothTest]]) -> list[SmoothTest]:
    return [
        same[0]._replace(
            edf=float(np.mean([test.edf for test in same])),
            whole=_pooled([test.whole for test in same]),
            curve=_pooled([test.curve for test in same]),
        )
        for same in zip(*each, strict=True)
    ]
