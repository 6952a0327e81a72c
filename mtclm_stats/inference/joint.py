"""The joint Wald test. One that is not valid gives NaN, and says why."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.linalg import qr

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.exceptions import MtCLMWarning, listing, warn
from mtclm_stats.fitted.estimates import Covariance, JointTest
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.uncertainty import barnard_rubin

_REDUNDANT = 1e-10  # What is left of a constraint beside the others.
_SINGULAR = 1e-12  # The least eigenvalue of the constraints' correlations.


def is_definite(matrix: Floats) -> bool:
    variances = matrix.diagonal()
    if not (np.isfinite(matrix).all() and (variances > 0).all()):
        return False
    spread = np.sqrt(variances)
    return bool(np.linalg.eigvalsh(matrix / spread / spread[:, None]).min(initial=1.0) > _SINGULAR)


def independent_rows(matrix: Floats) -> Ints:
    """Some rows that span all the others, whatever the units of the rows and the columns."""
    rows = np.flatnonzero(matrix.any(axis=1))
    if rows.size < 2:
        return rows
    scaled = matrix[np.ix_(rows, matrix.any(axis=0))]
    scaled = scaled / np.abs(scaled).max(axis=0)
    scaled /= np.abs(scaled).max(axis=1, keepdims=True)
    triangle, pivots = qr(scaled.T, mode="r", pivoting=True)
    return np.sort(rows[pivots[: np.count_nonzero(np.abs(triangle.diagonal()) > _REDUNDANT)]])


def without_ties(fitted: PointFit, gradients: Floats) -> Floats:
    """The same gradients, with that of each tied coefficient moved to the one that it is held equal to."""
    if not fitted.estimates.tied.size:
        return gradients
    index = fitted.estimated.index
    layout = fitted.description.layout
    merged = gradients.copy()
    columns, slots = layout.locate(fitted.estimates.tied)
    for parent, slot in reversed(layout.structure.fused_pairs):
        followers = np.searchsorted(index, layout.entries(columns[slots == slot], slot))
        merged[:, np.searchsorted(index, layout.entries(columns[slots == slot], parent))] += merged[:, followers]
        merged[:, followers] = 0.0
    return merged


def _squared_distance(effect: Floats, matrix: Floats) -> float:
    spread = np.sqrt(matrix.diagonal())
    return float((effect / spread) @ np.linalg.solve(matrix / spread / spread[:, None], effect / spread))


def _imputed_df(increase: float, n_constraints: int, n_imputations: int, complete_df: float) -> float:
    """Reiter's (2007) denominator degrees of freedom, or Barnard and Rubin's where his expansion does not hold."""
    t = n_constraints * (n_imputations - 1)
    if n_constraints > 1 and t > 4:
        a = increase * t / (t - 2)
        adjusted = complete_df * (1 - 2 / (complete_df + 3))
        c1, c2 = adjusted - 2 * (1 + a), adjusted - 4 * (1 + a)
        if 0 < c2 < np.inf:
            series = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
            series += 4 / (c2 * c1) + 16 * c1 / c2**3 + 8 / c2**2
            return 4 + 1 / (1 / c2 + a**2 * series / (t - 4))
    return float(barnard_rubin(increase / (1 + increase), t + 1, np.float64(complete_df)))


def wald(effect: Floats, matrix: Floats, df: float, like: Covariance, between: Floats | None = None) -> JointTest:
    """Test independent constraints, whose covariance `matrix` is of the kind of `like` and rests on `df`.

    After imputation, `between` is the part of `matrix` that is due to missing values.
    """
    from scipy.special import chdtrc, fdtrc

    q = effect.size
    if not q:
        return JointTest(np.nan, 0, np.nan, obstacle="there is no free coefficient to test")
    if like.task_clusters and q > df:
        counted = f"{df + 1:g} clusters" if like.kind == "cluster" else f"the design's {df:g} degrees of freedom"
        return JointTest(np.nan, q, np.nan, obstacle=f"{counted} can test at most {df:g} constraints at once")
    within = matrix if between is None else matrix - between
    if not is_definite(within):
        obstacle = "the constraints' covariance is singular, as when a column varies in only a few rows or clusters"
        return JointTest(np.nan, q, np.nan, obstacle=obstacle)
    distance = _squared_distance(effect, within)
    if not like.use_t:
        return JointTest(distance, q, float(chdtrc(q, distance)))
    statistic = distance / q
    df_denom = df
    if like.kind == "survey":  # Hotelling's form: Korn and Graubard's adjusted Wald test.
        df_denom = df - q + 1
        statistic *= df_denom / df
    if between is not None:  # The statistic D1 of Li, Raghunathan and Rubin (1991).
        spread = np.outer(np.sqrt(within.diagonal()), np.sqrt(within.diagonal()))
        increase = max(float(np.trace(np.linalg.solve(within / spread, between / spread))) / q, 0.0)
        statistic = statistic / (1 + increase)
        df_denom = _imputed_df(increase, q, like.n_imputations, df_denom)
    return JointTest(statistic, q, float(fdtrc(q, df_denom, statistic)), df_denom)


def quiet_test(fitted: PointFit, effect: Floats, gradients: Floats) -> JointTest:
    """`joint_test` without its warning, for the rows of a table."""
    covariance = fitted.require_covariance()
    gradients = without_ties(fitted, gradients)
    rows = independent_rows(gradients)
    if fitted.depends_on_diverged(gradients).any():
        return JointTest(np.nan, rows.size, np.nan, obstacle="separation makes some of the estimates diverge")
    used = np.flatnonzero(gradients.any(axis=0))
    independent = gradients[np.ix_(rows, used)]
    block = np.ix_(used, used)
    between = None if covariance.between is None else independent @ covariance.between[block] @ independent.T
    df = float(fitted.design_df(gradients[rows]).min(initial=np.inf))
    return wald(effect[rows], independent @ covariance.matrix[block] @ independent.T, df, covariance, between)


def joint_test(fitted: PointFit, effect: Floats, gradients: Floats, name: str = "the constraints") -> JointTest:
    """Test that the functions with these values and gradients are all zero; redundant ones count once."""
    test = quiet_test(fitted, effect, gradients)
    if test.obstacle:
        warn(f"The test of {name} is not valid, and is NaN: {test.obstacle}. Test fewer at a time.", MtCLMWarning)
    return test


def joint_table(named: Iterable[tuple[str, JointTest]], use_t: bool) -> pd.DataFrame:
    """A row per test: ``statistic``, ``df``, ``pvalue`` and, for F, ``df_denom``. It warns once of each obstacle."""
    tests = list(named)
    for obstacle in dict.fromkeys(test.obstacle for _, test in tests if test.obstacle):
        names = listing(name for name, test in tests if test.obstacle == obstacle)
        warn(f"The test of {names} is not valid, and is NaN: {obstacle}.", MtCLMWarning)
    columns = ["statistic", "df", "pvalue", "df_denom"] if use_t else ["statistic", "df", "pvalue"]
    table = {column: np.array([getattr(test, column) for _, test in tests]) for column in columns}
    return pd.DataFrame(table, [name for name, _ in tests])
