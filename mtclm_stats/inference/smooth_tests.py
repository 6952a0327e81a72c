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

_LEAST_DIRECTIONS = 2  # A curve with more whole degrees of freedom gets as many.
_NO_INFORMATION = 1e-7


def _chi_squared(statistic: float, df: int) -> JointTest:
    from scipy.special import chdtrc

    return JointTest(statistic, df, float(chdtrc(df, statistic))) if df else JointTest(np.nan, 0, np.nan)


def _tests(
    covariance: Floats, values: Floats, precisions: Floats, slots: Ints, freedoms: Floats
) -> tuple[JointTest, JointTest]:
    """Of one term's entries, sorted by slot: all of them, and the penalised ones."""
    posterior = np.linalg.inv(covariance)
    information = posterior - np.diag(precisions)
    score = posterior @ values
    curve = precisions > 0
    line = ~curve
    regression = np.linalg.solve(information[np.ix_(line, line)], np.column_stack([score, information])[line])
    of_line = float(score[line] @ regression[:, 0])
    left = (np.column_stack([score, information]) - information[:, line] @ regression)[curve]
    score, information = left[:, 0], left[:, 1:][:, curve]
    directions = []
    for slot in np.unique(slots[curve]):
        own = slots[curve] == slot
        amounts, axes = np.linalg.eigh(information[np.ix_(own, own)])
        count = max(_LEAST_DIRECTIONS, int(freedoms[curve][own].sum()))
        directions.append(axes[:, -count:][:, amounts[-count:] > _NO_INFORMATION * max(amounts[-1], 1.0)])
    basis = block_diag(*directions) if directions else np.zeros((0, 0))
    of_curve = float(score @ basis @ np.linalg.solve(basis.T @ information @ basis, score @ basis))
    return _chi_squared(of_line + of_curve, int(line.sum()) + basis.shape[1]), _chi_squared(of_curve, basis.shape[1])


def smooth_tests(smooths: Sequence[Smooth], source: PointSource, covariance: Covariance) -> list[SmoothTest]:
    """For each term: the slots that have it, and then all of those together if there are several."""
    problem, index = source.problem, covariance.index
    layout = problem.layout
    scales = layout.pack(problem.scaled.scale[:, None], 1.0)[index]
    matrix = covariance.matrix * scales * scales[:, None]
    values = source.fit.solution.params[index]
    precisions = source.fit.terms(problem).table[RIDGE, index] * problem.nobs
    freedoms = np.where(precisions > 0, 1.0 - precisions * matrix.diagonal(), 0.0).clip(min=0.0)
    subset = layout.subset(index)
    found = []
    for k, smooth in enumerate(smooths):
        own = np.flatnonzero(np.isin(subset.columns, smooth.columns))
        own = own[np.argsort(subset.slots[own], kind="stable")]
        slots = np.unique(subset.slots[own]).tolist()
        for slot in [*slots, None] if len(slots) > 1 else slots:
            at = own if slot is None else own[subset.slots[own] == slot]
            tests = _tests(matrix[np.ix_(at, at)], values[at], precisions[at], subset.slots[at], freedoms[at])
            found.append(SmoothTest(k, slot, float(freedoms[at].sum()), *tests))
    return found


def _pooled(tests: Sequence[JointTest]) -> JointTest:
    """The statistic D2 of Li, Meng, Raghunathan and Rubin (1991), on the imputations' mean degrees of freedom."""
    from scipy.special import fdtrc

    m = len(tests)
    df = round(np.mean([test.df for test in tests]))
    if not all(test.df for test in tests):
        return JointTest(np.nan, 0, np.nan)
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
