"""Tests of smooth terms, and of their curves alone.

A Wald test of shrunken coefficients has no known distribution. So the shrinkage of the term itself is undone, and the
test looks along its line and the few directions of its curve on which the rows say most. Those count only
where the curve is evident, so that a straight term keeps nearly the power of a line.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.design.design import Smooth
from mtclm_stats.fitted.estimates import Covariance, JointTest, SmoothTest
from mtclm_stats.fitted.source import PointSource
from mtclm_stats.inference.covariance import Sandwich
from mtclm_stats.inference.joint import is_definite, wald

_LEAST_DIRECTIONS = 2  # Or the curve's edf, rounded down, if that is more.
_NO_INFORMATION = 1e-7
_UNTESTED = JointTest(np.nan, 0, np.nan)


def _chi_squared(statistic: float, df: int) -> JointTest:
    from scipy.special import chdtrc

    return JointTest(statistic, df, float(chdtrc(df, statistic))) if df else _UNTESTED


class _Term(NamedTuple):
    """One term's entries, sorted by slot, with the other terms allowed for."""

    values: Floats
    precisions: Floats  # Of the prior; 0 for a line.
    slots: Ints
    edf: Floats
    posterior: Floats  # The model's own covariance.
    robust_variance: Callable[[Floats], Floats] | None  # Of the score at other values, if the errors are robust.


def _constraints(term: _Term, information: Floats) -> tuple[Floats, Floats]:
    """Rows that combine the term's scores: into those of its lines, and of its curves' leading bends beyond them."""
    curve = term.precisions > 0
    lines, curves = np.eye(curve.size)[~curve], np.eye(curve.size)[curve]
    beyond = curves - curves @ information @ lines.T @ np.linalg.solve(lines @ information @ lines.T, lines)
    bends = [np.zeros((0, curve.size))]
    for slot in np.unique(term.slots[curve]):
        in_slot = term.slots[curve] == slot
        eigenvalues, axes = np.linalg.eigh(beyond[in_slot] @ information @ beyond[in_slot].T)
        # The search for the smoothness takes what clusters share for a curve, so then the edf would overfit the test.
        count = max(_LEAST_DIRECTIONS, 0 if term.robust_variance else int(term.edf[curve][in_slot].sum()))
        informative = eigenvalues[-count:] > _NO_INFORMATION * max(eigenvalues[-1], 1.0)
        bends.append(axes[:, -count:][:, informative].T @ beyond[in_slot])
    return lines, np.vstack(bends)


@cache
def _legendre() -> tuple[Floats, Floats]:
    return np.polynomial.legendre.leggauss(48)


def _line_first(of_line: float, n_lines: int, of_curve: float, n_bends: int) -> JointTest:
    """The line's statistic, plus whatever the curve's has above what AIC charges for its bends.

    The p-value is that of this sum. It is shown as the χ² that has it, on the degrees of freedom that counted.
    """
    from scipy.special import chdtrc, chdtri, gammaln

    if not (n_lines and n_bends) or np.isnan(of_curve):
        return _chi_squared(of_line + of_curve, n_lines + n_bends)
    charge = 2.0 * n_bends
    total = of_line + max(of_curve - charge, 0.0)
    nodes, weights = _legendre()
    share = (nodes + 1) / 2  # Its square is the line's share of the total, in which the integrand is smooth.
    half = (charge + total * (1 - share**2)) / 2
    density = np.exp((n_bends / 2 - 1) * np.log(half) - half - gammaln(n_bends / 2)) / 2  # Of the curve's χ².
    both = density * chdtrc(n_lines, total * share**2)
    pvalue = (1 - chdtrc(n_bends, charge)) * chdtrc(n_lines, total) + chdtrc(n_bends, charge + total)
    pvalue = min(float(pvalue + both @ (weights * total * share)), 1.0)
    df = n_lines + n_bends * (of_curve > charge)
    return JointTest(float(chdtri(df, pvalue)) if pvalue > 1e-300 else of_line + of_curve, df, pvalue)


def _tests(term: _Term, spare: float) -> tuple[JointTest, JointTest]:
    """Of the whole term, and of its curves. `spare` scales both statistics."""
    posterior_precision = np.linalg.inv(term.posterior)
    information = posterior_precision - np.diag(term.precisions)
    score = posterior_precision @ term.values
    lines, bends = _constraints(term, information)
    without_term = without_curves = information
    if term.robust_variance is not None:
        # The fit's own residuals are too small in a tail that few clusters decide, so each hypothesis has its own.
        straight = lines.T @ np.linalg.solve(lines @ information @ lines.T, lines @ score)
        without_term, without_curves = (term.robust_variance(values) for values in (0.0 * straight, straight))

    def statistic(rows: Floats, variance: Floats) -> float:
        matrix = rows @ variance @ rows.T
        return spare * float(rows @ score @ np.linalg.solve(matrix, rows @ score)) if is_definite(matrix) else np.nan

    of_line, of_both = statistic(lines, without_term), statistic(np.vstack([lines, bends]), without_term)
    whole = _line_first(of_line, len(lines), of_both - of_line, len(bends))
    return whole, _chi_squared(statistic(bends, without_curves), len(bends))


def _robust_variance(sandwich: Sandwich, estimates: Floats, at: Ints, values: Floats) -> Floats:
    """Of the score of the variables `at`, with the others allowed for, where they have these `values`."""
    x = estimates.copy()
    x[at] = values
    return sandwich.meat(x, np.linalg.solve(sandwich.bread[np.ix_(at, at)], sandwich.bread[at]).T)


def _on_design(test: JointTest, covariance: Covariance, df: float) -> JointTest:
    """The same test by the rules for the fit's other Wald tests, which may take F, or have too few clusters."""
    if not (test.df and (covariance.use_t or covariance.task_clusters)):
        return test
    # A statistic that is NaN had a singular variance.
    variance = np.eye(test.df) * np.isfinite(test.statistic)
    return wald(np.full(test.df, np.sqrt(test.statistic / test.df)), variance, df, covariance)


def smooth_tests(
    smooths: Sequence[Smooth], source: PointSource, sandwich: Sandwich, reported: Covariance | None, tested: list[int]
) -> list[SmoothTest]:
    """For each term: the slots that have it, and then all of those together.

    `sandwich` leaves out no task. `reported` is the fit's covariance, in which the tasks `tested` have errors.
    """
    problem, index = source.problem, sandwich.active.index
    layout, matrix, precisions = problem.layout, sandwich.bread, sandwich.ridge
    values = source.fit.solution.params[index]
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
            if reported is not None and np.isin(tasks[at], tested).all():
                robust = None if reported.kind == "nonrobust" else partial(_robust_variance, sandwich, values, at)
                term = _Term(values[at], precisions[at], subset.slots[at], edf[at], matrix[np.ix_(at, at)], robust)
                whole, curve = _tests(term, float(spare_shares[tasks[at]].min()))
                df = min(reported.task_df[task] for task in tasks[at])
                tests = _on_design(whole, reported, df), _on_design(curve, reported, df)
            found.append(SmoothTest(k, slot, float(edf[at].sum()), *tests))
    return found


def _pooled(tests: Sequence[JointTest]) -> JointTest:
    """The statistic D2 of Li, Meng, Raghunathan and Rubin (1991), on the imputations' mean degrees of freedom."""
    from scipy.special import chdtri, fdtrc

    m = len(tests)
    df = round(np.mean([test.df for test in tests]))
    if not all(test.df for test in tests):
        return _UNTESTED
    # Their own degrees of freedom differ, and some are F, so each counts as the χ² that has its p-value.
    statistics = chdtri(df, np.clip([test.pvalue for test in tests], 1e-300, 1.0))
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
