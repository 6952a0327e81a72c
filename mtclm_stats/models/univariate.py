"""`test_univariate`: a score test of each marker alone, beside the unpenalised terms."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pandas as pd

from mtclm_stats._typing import Bools, Floats, Ints
from mtclm_stats.console import tracked
from mtclm_stats.exceptions import InferenceError, SeparationWarning, warn
from mtclm_stats.fitted.support import require_support
from mtclm_stats.models.candidates import candidates_of, require_markers
from mtclm_stats.models.prepared import Prepared
from mtclm_stats.parallel import one_blas_thread
from mtclm_stats.results.univariate import UnivariateTests
from mtclm_stats.selection.score_statistics import ScoreTests, TaskRegression

_CELLS = 1_000_000  # Of the design, at a time.
_PRECISION = 1e-10  # Only keeps collinear columns apart.
_STATIONARY = 1e-6
_SEPARATED = 15.0  # A log odds ratio per standard deviation.


def _tests(statistic: Floats, df: Ints) -> dict[str, Floats]:
    from scipy.stats import chi2, false_discovery_control

    pvalues, qvalues = np.full((2, df.size), np.nan)
    tested = df > 0
    pvalues[tested] = chi2.sf(statistic[tested], df[tested])
    qvalues[tested] = false_discovery_control(pvalues[tested])
    return {"pvalue": pvalues, "qvalue": qvalues}


def _stand_alone(markers: list[tuple[str, ...]]) -> Bools:
    """All candidates but interactions, whose test alone would mostly be that of their markers' own terms."""
    single = {names[0] for names in markers if len(names) == 1}
    return np.array([len(names) == 1 or single.isdisjoint(names) for names in markers])


@one_blas_thread()
def univariate_tests(prepared: Prepared, progress: bool | None) -> UnivariateTests:
    description, problem = prepared.description, prepared.problem
    require_support("test_univariate", description)
    require_markers(prepared)
    candidates = candidates_of(prepared)
    is_tested = _stand_alone(candidates.markers)
    count = len(candidates.markers)
    starts = np.searchsorted(candidates.of_column, np.arange(count + 1))
    chunks = list(pairwise([*range(0, count, max(_CELLS // problem.rows.size, 1)), count]))
    table: dict[str, Floats] = {}
    statistic, df = np.zeros(count), np.zeros(count, dtype=np.int64)
    spreads = problem.scaled.spread[candidates.columns[starts[:-1]]]
    for t in problem.structure.fitted_tasks:
        task, name = TaskRegression(problem, t), problem.structure.tasks[t].name
        adjusting = np.flatnonzero((problem.sample.factors == 0) & task.varies)
        fit = task.fit(adjusting, np.full(adjusting.size, _PRECISION))
        if fit.kkt > _STATIONARY:
            raise InferenceError(
                "The unpenalized terms alone have no fit to test from, as when their cumulative curves cross. Give "
                "parallel=True, or adjust for fewer terms."
            )
        if np.abs(fit.slopes).max(initial=0.0) > _SEPARATED:
            message = f"The unpenalized terms nearly separate the levels of {name or 'the outcome'}, so those rows say"
            warn(f"{message} little about any marker. Adjust for fewer terms.", SeparationWarning)
        parts = []
        for first, end in tracked(chunks, len(chunks), name or "markers", progress):
            at = slice(starts[first], starts[end])
            x = task.standardised(candidates.columns[at])
            parts.append(task.scores(fit, x, candidates.of_column[at] - first, end - first))
        scores = ScoreTests(*map(np.concatenate, zip(*parts)))
        scores.df[~is_tested], scores.step[~is_tested] = 0, np.nan
        columns = {"coef": scores.step / spreads, **_tests(scores.statistic, scores.df)}
        table |= {f"{name}_{key}" if name else key: values for key, values in columns.items()}
        statistic, df = statistic + scores.statistic, df + scores.df  # The likelihood is a product over the tasks.
    index = pd.Index([" & ".join(markers) for markers in candidates.markers], name="marker")
    return UnivariateTests(pd.DataFrame(table | _tests(statistic, df), index), spreads, description)
