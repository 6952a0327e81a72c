"""Have the chains mixed? R-hat and effective sample sizes, from ArviZ."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mtclm_stats._typing import Floats
from mtclm_stats.bayes.draws import Draws
from mtclm_stats.core.kernels.interrupts import deferred_interrupts
from mtclm_stats.core.kernels.sampler.records import Data

MEASURES = ("r_hat", "ess_bulk", "ess_tail")
R_HAT_LIMIT = 1.05
INCLUSION_ERROR_LIMIT = 0.1
_PROBED_ROWS = 500  # Per task, evenly spaced.
_PROBED_CELLS = 20_000_000
_RANKED_ROWS = 12  # Ranking is slow, so it is kept for the rows with the highest plain split R-hat.


class Mixing(NamedTuple):
    """What needs the rows or the separate chains to judge, and so cannot be read from the draws later."""

    predictors: Floats  # Tasks by MEASURES: the worst among the rows' linear predictors.
    r_hat: float  # The highest among those and the thresholds.
    inclusion_error: float  # The largest standard error of an inclusion probability between chains; 0 for one chain.

    def shortfall(self) -> float:
        """At most 1 if the chains have mixed."""
        return max((self.r_hat - 1.0) / (R_HAT_LIMIT - 1.0), self.inclusion_error / INCLUSION_ERROR_LIMIT)


def _comparable(series: Floats) -> Floats:
    """R-hat compares chains, so a lone one is compared with its own second half."""
    half = series.shape[1] // 2
    return series if len(series) > 1 else series[0, : 2 * half].reshape(2, half, -1)


def measure(series: Floats) -> Floats:
    """Series by MEASURES, for an array of chains by draws by series. A constant series gets NaN."""
    with deferred_interrupts():  # This imports matplotlib, which does not recover from half an import.
        from arviz_stats.base import array_stats

    table = np.full((series.shape[2], len(MEASURES)), np.nan)
    varies = np.ptp(_comparable(series), axis=(0, 1)) > 0 if series.size else np.zeros(0, dtype=bool)
    if varies.any():
        series, axes = series[:, :, varies], {"chain_axis": 0, "draw_axis": 1}
        with np.errstate(divide="ignore", invalid="ignore"):
            r_hat = array_stats.rhat(_comparable(series), **axes)
            bulk = array_stats.ess(series, method="bulk", **axes)
            tail = array_stats.ess(series, method="tail", prob=(0.05, 0.95), **axes)
        table[varies] = np.column_stack([r_hat, bulk, tail])
    return table


def _split_variance_ratio(series: Floats) -> Floats:
    """What a plain split R-hat rises with: the variance between the chains' halves over that within them."""
    half = series.shape[1] // 2
    halves = series[:, : 2 * half].reshape(-1, half, series.shape[2])
    means = halves.mean(axis=1)
    within = np.einsum("hds,hds->s", halves, halves) / half - (means**2).sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(means.var(axis=0) / within)


def _worst_predictor(data: Data, draws: Draws, task: int) -> Floats:
    first, end = data.tasks[task]["first_row"], data.tasks[task]["end_row"]
    rows = np.unique(np.linspace(first, end - 1, min(_PROBED_ROWS, _PROBED_CELLS // len(draws))).astype(np.int64))
    used = np.unique(draws.slopes[task].indices)
    series = draws.by_chain(draws.slopes[task][:, used] @ (data.xt[np.ix_(used, rows)] - data.center[task, used, None]))
    worst = np.argsort(-_split_variance_ratio(_comparable(series)), kind="stable")[:_RANKED_ROWS]
    r_hat, bulk, tail = measure(series[:, :, worst]).T
    return np.array([np.fmax.reduce(r_hat), np.fmin.reduce(bulk), np.fmin.reduce(tail)])


def judge(data: Data, draws: Draws, inclusion: Floats) -> Mixing:
    """`inclusion` has each chain's probabilities along its first axis."""
    predictors = np.array([_worst_predictor(data, draws, task) for task in range(data.tasks.size)])
    r_hats = np.vstack([predictors, measure(draws.by_chain(draws.thresholds))])[:, MEASURES.index("r_hat")]
    error = inclusion.std(axis=0, ddof=1).max(initial=0.0) / np.sqrt(draws.chains) if draws.chains > 1 else 0.0
    return Mixing(predictors=predictors, r_hat=float(np.fmax.reduce(r_hats)), inclusion_error=float(error))
