"""The chains' draws gathered into arrays, and whether they have mixed, by ArviZ's R-hat and effective sample sizes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from mtclm_stats._typing import Floats
from mtclm_stats.console import deferred_interrupts
from mtclm_stats.sampler.chain import Chain
from mtclm_stats.sampler.kernels.state import (
    BOTH,
    CORRELATION,
    FIRST,
    FIRST_ONLY,
    INTERCEPT_CORRELATION,
    INTERCEPT_SD,
    SCALE,
    SECOND,
    SECOND_ONLY,
    SHARE,
    SPREAD,
    WIDE,
    Prior,
    SamplerData,
)
from mtclm_stats.sampler.target import candidate_of_columns

MIN_DRAWS = 10  # Per chain: enough for R-hat.
MAX_DRAWS = 1_000_000  # In all chains.
MEASURES = ("r_hat", "ess_bulk", "ess_tail")
R_HAT_LIMIT = 1.05
INCLUSION_ERROR_LIMIT = 0.1
_PROBED_ROWS = 500  # Per task, evenly spaced.
_PROBED_CELLS = 20_000_000
_RANKED_ROWS = 12  # Ranking is slow, so it is kept for the rows with the highest plain split R-hat.


@dataclass(frozen=True)
class Draws:
    """All chains' draws, one chain after another. Their size follows the number of used coefficients."""

    chains: int
    thin: int  # Sweeps per draw.
    slopes: tuple[csr_array, ...]  # For each linear predictor, draws by columns.
    thresholds: Floats  # Draws by thresholds.
    learnt: Floats  # Draws by the parameters that `learnt_names` lists.
    dispersion: Floats  # Draws by the random intercepts' standard deviations and correlation.
    n_imputations: int = 1  # After pooling, each one's chains follow those of the last.

    def __len__(self) -> int:
        return len(self.thresholds)

    def by_chain(self, values: Floats) -> Floats:
        return values.reshape(self.chains, len(self) // self.chains, *values.shape[1:])

    def statistics(self, values: Floats) -> Floats:
        """Series by `MEASURES`. Imputations rightly differ, so each is judged alone and the worst counts."""
        return worst_statistics(
            [chain_statistics(part) for part in np.split(self.by_chain(values), self.n_imputations)]
        )


def worst_statistics(tables: Sequence[Floats]) -> Floats:
    """The highest R-hat and the lowest sample sizes, from several tables of series by `MEASURES`."""
    stacked = np.array(tables)
    worst: Floats = np.fmin.reduce(stacked)
    worst[:, MEASURES.index("r_hat")] = np.fmax.reduce(stacked[:, :, MEASURES.index("r_hat")])
    return worst


def learnt_names(tasks: Sequence[str], is_tree: bool = False) -> list[str]:
    names = ["share used", *(f"scale in {task}" if task else "scale" for task in tasks)]
    names.append("spread")
    if is_tree:
        return names + [f"correlation of {task} with {tasks[0]}" for task in tasks[1:]]
    names.append("share wide")
    if len(tasks) > 1:
        names += [*(f"share in {task} only" for task in tasks), "share in both", "correlation"]
    return names


def _natural(learnt: Floats, prior: Prior, n_tasks: int) -> Floats:
    """The learnt parameters on their own scales."""
    from scipy.special import expit, softmax

    share = expit(learnt)
    scales = np.exp(learnt[:, SCALE : SCALE + n_tasks])
    spread = prior.least_spread + (1.0 - prior.least_spread) * share[:, SPREAD]
    parts = [share[:, SHARE], scales, spread]
    if prior.is_tree:
        loadings = 2.0 * share[:, SCALE + n_tasks :] - 1.0
        return np.column_stack([*parts, prior.most_correlation * loadings[:, :1] * loadings[:, 1:]])
    parts.append(share[:, WIDE])
    if n_tasks > 1:
        uses = np.column_stack([learnt[:, FIRST_ONLY], learnt[:, SECOND_ONLY], np.zeros(len(learnt))])
        parts += [softmax(uses, axis=1), prior.most_correlation * (2.0 * share[:, CORRELATION] - 1.0)]
    return np.column_stack(parts)


def _dispersion(learnt: Floats, prior: Prior) -> Floats:
    sd = np.exp(learnt[:, [INTERCEPT_SD + task for task in range(2) if prior.random_tasks >> task & 1]])
    if prior.random_tasks != BOTH:
        return sd
    return np.column_stack([sd, prior.most_intercept_correlation * np.tanh(learnt[:, INTERCEPT_CORRELATION] / 2)])


def gather(data: SamplerData, prior: Prior, chains: Sequence[Chain], thin: int) -> Draws:
    """The draws on the standardised columns, with thresholds that apply to those and to the offset as given."""
    kept = [draw for chain in chains for draw in chain.kept]
    n_columns = len(data.xt)
    n_tasks = data.tasks.size
    starts = np.cumsum([0, *(draw.entries.size for draw in kept)])
    values, entries = np.concatenate([draw.values for draw in kept]), np.concatenate([draw.entries for draw in kept])
    joint = csr_array((values, entries, starts), shape=(len(kept), n_tasks * n_columns))
    slopes = tuple(joint[:, task * n_columns : (task + 1) * n_columns] for task in range(n_tasks))
    thresholds = np.array([draw.thresholds for draw in kept])
    for task, extent in enumerate(data.tasks):
        shift = slopes[task] @ data.center[task] + data.offset_means[task]
        thresholds[:, extent["first_cut"] : extent["end_cut"]] += shift[:, None]
    learnt = np.array([draw.learnt for draw in kept])
    return Draws(
        chains=len(chains),
        thin=thin,
        slopes=slopes,
        thresholds=thresholds,
        learnt=_natural(learnt, prior, n_tasks),
        dispersion=_dispersion(learnt, prior),
    )


def inclusion_by_chain(data: SamplerData, prior: Prior, chains: Sequence[Chain]) -> Floats:
    """Chains by columns by the probabilities of being in each task. For a pair: the first, the second, both.

    They are averages of conditional probabilities, which vary less than the shares of the draws.
    """
    candidates = np.array([chain.inclusion for chain in chains])
    exists = data.exists.T
    if not prior.is_tree:
        both = candidates[:, :, BOTH]
        candidates = np.stack([candidates[:, :, FIRST] + both, candidates[:, :, SECOND] + both, both], axis=2)
        exists = np.column_stack([exists, exists.all(axis=1)])
    candidate_of = candidate_of_columns(data)
    inclusion = np.ones((len(chains), *exists.shape))
    inclusion[:, candidate_of >= 0] = candidates[:, candidate_of[candidate_of >= 0]].clip(max=1.0)
    return inclusion * exists


def share_in_at_least(slopes: Sequence[csr_array], n_tasks: int) -> Floats:
    """For each column, the share of the draws in which so many of these tasks use it."""
    counts: Any = sum((task != 0).astype(np.int64) for task in slopes)
    return np.asarray((counts >= n_tasks).mean(axis=0))


class Mixing(NamedTuple):
    """The diagnostics that need the rows or the separate chains, and so are kept beside the draws."""

    predictors: Floats  # Tasks by MEASURES: the worst among the rows' linear predictors.
    r_hat: float  # The highest among those, the thresholds and the dispersion.
    inclusion_error: float  # The largest standard error of an inclusion probability between chains; 0 for one chain.

    def shortfall(self) -> float:
        """At most 1 if the chains have mixed."""
        return max((self.r_hat - 1.0) / (R_HAT_LIMIT - 1.0), self.inclusion_error / INCLUSION_ERROR_LIMIT)


def _comparable(series: Floats) -> Floats:
    """R-hat compares chains, so a lone one is compared with its own second half."""
    half = series.shape[1] // 2
    return series if len(series) > 1 else series[0, : 2 * half].reshape(2, half, -1)


def chain_statistics(series: Floats) -> Floats:
    """Series by MEASURES, for an array of chains by draws by series. A constant series gets NaN."""
    with deferred_interrupts():  # This imports matplotlib, which does not recover from half an import.
        from arviz_stats.base import array_stats

    table = np.full((series.shape[2], len(MEASURES)), np.nan)
    varies = np.ptp(_comparable(series), axis=(0, 1)) > 0 if series.size else np.zeros(0, dtype=bool)
    if varies.any():
        series = series[:, :, varies]
        axes = {"chain_axis": 0, "draw_axis": 1}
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


def probed_predictors(data: SamplerData, draws: Draws, task: int) -> Floats:
    """Draws by some of a task's rows: its centred linear predictor."""
    first, end = data.tasks[task]["first_row"], data.tasks[task]["end_row"]
    rows = np.unique(np.linspace(first, end - 1, min(_PROBED_ROWS, _PROBED_CELLS // len(draws))).astype(np.int64))
    used = np.unique(draws.slopes[task].indices)
    return np.asarray(draws.slopes[task][:, used] @ (data.xt[np.ix_(used, rows)] - data.center[task, used, None]))


def _worst_predictor(data: SamplerData, draws: Draws, task: int) -> Floats:
    series = draws.by_chain(probed_predictors(data, draws, task))
    worst = np.argsort(-_split_variance_ratio(_comparable(series)), kind="stable")[:_RANKED_ROWS]
    r_hat, bulk, tail = chain_statistics(series[:, :, worst]).T
    return np.array([np.fmax.reduce(r_hat), np.fmin.reduce(bulk), np.fmin.reduce(tail)])


def judge_mixing(data: SamplerData, draws: Draws, inclusion: Floats) -> Mixing:
    """`inclusion` has each chain's probabilities along its first axis."""
    predictors = np.array([_worst_predictor(data, draws, task) for task in range(data.tasks.size)])
    others = chain_statistics(draws.by_chain(np.hstack([draws.thresholds, draws.dispersion])))
    r_hats = np.vstack([predictors, others])[:, MEASURES.index("r_hat")]
    error = inclusion.std(axis=0, ddof=1).max(initial=0.0) / np.sqrt(draws.chains) if draws.chains > 1 else 0.0
    return Mixing(predictors=predictors, r_hat=float(np.fmax.reduce(r_hats)), inclusion_error=float(error))
