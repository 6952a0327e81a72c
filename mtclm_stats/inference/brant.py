"""Brant's test of parallel slopes: a binary regression at each threshold, and a Wald test that their slopes agree."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.core.identifiability import separated
from mtclm_stats.core.matrix import DesignMatrix
from mtclm_stats.core.problem import Problem, Sample
from mtclm_stats.core.tasks import Structure, Task
from mtclm_stats.exceptions import InferenceError, SeparationWarning, listing, require_option, warn
from mtclm_stats.families.cumulative.family import BinaryCuts, ContinuationRatio, Cumulative
from mtclm_stats.families.links import LINKS, sigmoid
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.fitted import needs_data
from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.fitted.source import CovarianceOptions
from mtclm_stats.fitted.support import require_support
from mtclm_stats.inference.covariance import correction, score_variance
from mtclm_stats.inference.joint import joint_table, wald
from mtclm_stats.inference.wald import by_term, free_columns
from mtclm_stats.parallel import one_blas_thread
from mtclm_stats.solvers.options import SolverOptions
from mtclm_stats.solvers.solver import Solver

_INDEFINITE = (
    "Brant's covariance is not positive definite, because the curves of the separate regressions cross. There are "
    "too few rows for so many slopes, or these are far from parallel. Read the other terms' tests, or use fewer "
    "predictors"
)


@dataclass(frozen=True, kw_only=True)
class _Rows:
    """The rows of the task that is tested."""

    positions: Ints  # In the sample.
    x: Floats  # Standardised columns, and a last one of ones.
    groups: Ints
    weights: Floats
    offsets: Floats
    link: str


@dataclass(frozen=True, kw_only=True)
class _Binary:
    """The regression at one threshold. Its slopes' errors are the weighted sum of ``levers * (above - risks)``."""

    slopes: Floats  # NaN where the data do not determine one.
    above: Bools
    risks: Floats
    levers: Floats  # Rows by slopes.


def _solve(rows: _Rows, above: Bools, used: Bools, basis: Floats) -> Floats | None:
    """The coefficients of ``rows.x`` in the span of `basis` and the intercept; None if the fit diverges."""
    size = basis.shape[1]
    sample = Sample(
        x=DesignMatrix(rows.x[used, :-1] @ basis),
        codes=above[used].astype(np.int64),
        weights=rows.weights[used],
        structure=Structure((Task("", (0, 1, 2), family=Cumulative(rows.link)),)),
        uses=np.ones((size, 1), dtype=bool),
        factors=np.ones(size),
        curves=np.zeros(size, dtype=bool),
        blocks=np.arange(size),
        offsets=rows.offsets[used, None] if rows.offsets.any() else None,
    )
    problem = Problem(sample)
    solution = Solver(problem, SolverOptions("newton", tol=1e-9)).solve(problem.terms())
    if not solution.converged:
        return None
    coef, (threshold,) = problem.unscale(solution.params)
    return np.append(basis @ coef.ravel(), problem.scaled.center @ -coef.ravel() - threshold)


def _varying(x: Floats) -> tuple[Floats, Bools]:
    """A basis of the directions in which these rows vary, and the columns whose slopes they determine."""
    centred = x - x.mean(axis=0)
    values, vectors = np.linalg.eigh(centred.T @ centred / len(x))
    varies = values > 1e-12 * max(values.max(), 1.0)
    if varies.all():
        return np.eye(values.size), varies
    return vectors[:, varies], np.linalg.norm(vectors[:, ~varies], axis=1) < 1e-6


def _binary(rows: _Rows, above: Bools, used: Bools) -> _Binary:
    """Under separation, the slopes that stay finite converge to the fit without the perfectly predicted rows."""
    n, size = rows.x.shape
    basis, determined = _varying(rows.x[used, :-1])
    coef = _solve(rows, above, used, basis)
    if coef is None:
        used = used.copy()
        used[used] = ~separated(rows.x[used] * np.where(above[used], 1.0, -1.0)[:, None])
        if used.any():
            basis, determined = _varying(rows.x[used, :-1])
            coef = _solve(rows, above, used, basis)
    if coef is None:
        return _Binary(slopes=np.full(size - 1, np.nan), above=above, risks=above * 1.0, levers=np.zeros((n, size - 1)))
    link = LINKS[rows.link]
    margins = -(rows.x @ coef + rows.offsets)
    risks = sigmoid(-link.log_odds(margins))
    steepness = link.log_odds_slope(margins) * used
    x = np.column_stack([rows.x[:, :-1] @ basis, rows.x[:, -1]]) * steepness[:, None]
    information = x.T @ (x * (rows.weights * risks * (1 - risks))[:, None])
    levers = np.linalg.solve(information, x.T)[:-1].T @ basis.T
    return _Binary(slopes=np.where(determined, coef[:-1], np.nan), above=above, risks=risks, levers=levers)


def _model_covariance(fits: list[_Binary], weights: Floats, sequential: bool) -> Floats:
    """Being above two thresholds has the covariance π_upper (1 − π_lower); a continuation ratio's steps have none.

    Where the separate fits put π_upper above π_lower, no such pair of events exists, and the whole matrix may be
    indefinite. Nothing mends that: in such samples the sandwich rejects a true hypothesis far too often.
    """
    blocks = [[np.zeros((fit.slopes.size, fit.slopes.size)) for fit in fits] for _ in fits]
    for k, lower in enumerate(fits):
        for m in [k] if sequential else range(k, len(fits)):
            upper = fits[m]
            blocks[k][m] = lower.levers.T @ (upper.levers * (weights * upper.risks * (1 - lower.risks))[:, None])
            blocks[m][k] = blocks[k][m].T
    return np.block(blocks)


def _sandwich(fits: list[_Binary], rows: _Rows, request: CovarianceOptions, sample: Sample) -> Floats:
    influence = np.hstack([fit.levers * (fit.above - fit.risks)[:, None] for fit in fits])
    matrix = score_variance(request, sample, [(rows.positions, influence)], influence.shape[1])
    if request.kind == "cluster" and not request.use_t:
        return matrix
    return matrix * correction(request, sample, rows.positions, rows.x.shape[1])


def _differences(slopes: Floats) -> tuple[Floats, Ints]:
    """The contrasts between each column's successive known slopes (thresholds by columns), and their columns."""
    places = np.arange(slopes.size).reshape(slopes.shape)
    known = ~np.isnan(slopes)
    pairs = [pair for j in range(slopes.shape[1]) for pair in pairwise(places[known[:, j], j])]
    earlier, later = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    unit = np.eye(slopes.size)
    return unit[later] - unit[earlier], earlier % slopes.shape[1]


def _choose_task(fitted: PointFit, task: str | None) -> int:
    description = fitted.description
    tasks = description.structure.tasks
    require_option("task", task, [None, *filter(None, description.task_names)])
    testable = [
        t
        for t, candidate in enumerate(tasks)
        if isinstance(candidate.family, BinaryCuts)
        and candidate.slopes == "parallel"
        and candidate.n_thresholds > 1
        and task in (None, candidate.name)
    ]
    if len(testable) > 1:
        names = listing(description.task_names[t] for t in testable)
        raise InferenceError(f"Several tasks have three groups or more; choose task= from {names}.")
    if not testable or not free_columns(fitted, description.structure.first_slot(testable[0])).size:
        raise InferenceError(
            "Brant's test needs a cumulative or continuation-ratio task with parallel slopes, a predictor and at least "
            "three levels (for an MtCLM, three diseased levels)."
        )
    return testable[0]


def _task_rows(problem: Problem, task: int, columns: Ints) -> _Rows:
    sample = problem.sample
    task_rows = problem.task_rows(task)
    positions = problem.rows[task_rows]
    x = problem.scaled.columns(columns, task_rows).T
    return _Rows(
        positions=positions,
        x=np.column_stack([(x - x.mean(axis=0)) / x.std(axis=0), np.ones(len(x))]),
        groups=np.searchsorted(sample.structure.tasks[task].bounds, sample.codes[positions], side="right") - 1,
        weights=sample.weights[positions],
        offsets=np.zeros(len(x)) if sample.offsets is None else sample.offsets[positions, task],
        link=sample.structure.link,
    )


def _warn_of_separation(description: Description, task: int, columns: Ints, slopes: Floats) -> None:
    cuts = description.threshold_names[description.structure.task_thresholds[task]]
    places = [
        f"{listing(description.design.index[columns[np.isnan(at_cut)]])} at {name!r}"
        for name, at_cut in zip(cuts, slopes)
        if np.isnan(at_cut).any()
    ]
    if places:
        warn(
            f"Brant's test fits a binary regression at each threshold, and separation leaves no finite slope for "
            f"{'; '.join(places)}. The tests compare the other slopes, as their df show; a term without two is NaN. "
            "To test them all, merge rare levels.",
            SeparationWarning,
        )


@one_blas_thread()
def proportional_odds(fitted: PointFit, task: str | None) -> pd.DataFrame:
    require_support("test_proportional_odds", fitted)
    covariance = fitted.require_covariance("test_proportional_odds")
    description = fitted.description
    source = needs_data(fitted.source, "test_proportional_odds")
    t = _choose_task(fitted, task)
    columns = free_columns(fitted, description.structure.first_slot(t))
    tested = description.structure.tasks[t]
    sequential = isinstance(tested.family, ContinuationRatio)
    rows = _task_rows(source.problem, t, columns)
    fits = [_binary(rows, rows.groups > k, rows.groups >= (k if sequential else 0)) for k in range(tested.n_thresholds)]
    slopes = np.array([fit.slopes for fit in fits])
    _warn_of_separation(description, t, columns, slopes)
    contrast, owners = _differences(slopes)
    effect = contrast @ np.nan_to_num(slopes.ravel())
    if covariance.kind == "nonrobust":
        matrix = contrast @ _model_covariance(fits, rows.weights, sequential) @ contrast.T
    else:
        matrix = contrast @ _sandwich(fits, rows, source.covariance, source.problem.sample) @ contrast.T
    groups = [(name, np.flatnonzero(np.isin(owners, at))) for name, at in by_term(description, columns)]
    tests = []
    for name, at in [*groups, ("(joint)", np.arange(owners.size))]:
        test = wald(effect[at], matrix[np.ix_(at, at)], covariance.task_df[t], covariance)
        if not at.size:  # Separation has had its warning.
            test = test._replace(obstacle="")
        elif test.obstacle and covariance.kind == "nonrobust":
            test = test._replace(obstacle=_INDEFINITE)
        tests.append((name, test))
    return joint_table(tests, covariance.use_t)
