"""From a model's arrays and a user's options to a posterior, or to the reason why there can be none."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.core.problem import Problem
from mtclm_stats.exceptions import ConvergenceWarning, DataError, listing, require_count, require_number, warn
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.posterior_fit import PosteriorFit, SelectionSummary
from mtclm_stats.fitted.shapes import any_used
from mtclm_stats.fitted.source import Recipe, Source
from mtclm_stats.fitted.study_options import intercept_clusters, with_clusters
from mtclm_stats.fitted.support import require_support
from mtclm_stats.sampler.credible_sets import SetRule, find_sets
from mtclm_stats.sampler.draws import MAX_DRAWS, MIN_DRAWS, Draws, Mixing, probed_predictors
from mtclm_stats.sampler.kernels.state import SamplerData
from mtclm_stats.sampler.run import DEFAULT_DRAWS, SamplerOptions, is_wide, sample
from mtclm_stats.sampler.target import (
    candidate_of_columns,
    common_factors,
    data_of,
    has_tree_prior,
    make_prior,
)
from mtclm_stats.tuning.folds import generator

_MAX_INDIVIDUALS = 10_000_000  # A row of weight w costs as much as w rows.
_MAX_TERM_COLUMNS = 200  # A term's draw is cubic in its columns.
_MAX_OFFSET = 1e4
_SEPARATING_SD = 4.0  # Of a linear predictor between rows. It then has 83% of the latent outcome's variance.


def read_settings(
    *, chains: Any, draws: Any, expected_size: Any, random_state: Any, n_jobs: int | None, progress: bool | None
) -> SamplerOptions:
    chains = require_count("chains", chains, 1)
    draws = DEFAULT_DRAWS if draws is None else require_count("draws", draws, MIN_DRAWS)
    if chains * draws > MAX_DRAWS:
        raise ValueError(f"{chains:,} chains of {draws:,} draws are too many; keep at most {MAX_DRAWS:,} draws in all.")
    if expected_size is not None:
        expected_size = require_number("expected_size", expected_size, 0.01, closed=True)
    seed = int(generator(random_state).integers(2**63))
    return SamplerOptions(
        chains=chains, draws=draws, expected_size=expected_size, seed=seed, n_jobs=n_jobs, progress=progress
    )


def _refuse_inexact(description: Description, problem: Problem) -> None:
    weights = problem.weights
    require_support("fit_bayes", description)
    if (weights % 1).any():
        raise DataError(
            f"fit_bayes needs weights that count individuals, and {weights[weights % 1 > 0][0]:.10g} is not a whole "
            "number. Round them if they are counts, or else use fit_cv() or fit()."
        )
    if weights.sum() > max(_MAX_INDIVIDUALS, weights.size):
        raise DataError(
            f"The weights add up to {weights.sum():,.0f}, and fit_bayes takes time for every individual; the limit is "
            f"{_MAX_INDIVIDUALS:,}. With so many, use fit() or fit_cv()."
        )
    factors = problem.sample.factors
    if (weighted := (factors != 0) & (factors != 1)).any():
        raise ValueError(
            f"fit_bayes has no penalty for the penalty_weights of {listing(description.design.index[weighted])} to "
            "multiply. Leave them out; unpenalized keeps a term in, and expected_size sets the list's prior length."
        )


def can_sample(description: Description, problem: Problem) -> bool:
    try:
        _refuse_inexact(description, problem)
    except ValueError:
        return False
    return True


def _refuse_unworkable(description: Description, data: SamplerData, expected_size: float | None) -> None:
    for first, size in data.candidates[data.candidates["size"] > _MAX_TERM_COLUMNS]:
        raise DataError(
            f"The term of {description.design.names[first]!r} has {size} columns, and fit_bayes draws at most "
            f"{_MAX_TERM_COLUMNS} together. Merge some of its levels, or use group_by='column'."
        )
    if (reach := np.abs(data.offset).max()) > _MAX_OFFSET:
        raise DataError(f"An offset lies {reach:.3g} from its mean. Offsets are log odds: check its units.")
    if expected_size is not None and expected_size >= data.candidates.size:
        raise ValueError(
            f"expected_size={expected_size:g} is not allowed; give a number below {data.candidates.size}, which "
            "is how many candidates there are. To keep terms in, name them in unpenalized."
        )


def _mixing_notes(mixing: Mixing, settings: SamplerOptions) -> list[str]:
    if mixing.shortfall() <= 1.0:
        return []
    evidence = f"R-hat reaches {mixing.r_hat:.3f}"
    if settings.chains > 1:
        evidence += f", and inclusion probabilities have Monte Carlo errors of up to {mixing.inclusion_error:.2f}"
    return [
        f"The chains have not mixed: {evidence}. Do not rely on these results. Run longer, with "
        f"draws={max(4 * settings.draws, DEFAULT_DRAWS)}; if that fails too, merge rare outcome levels or drop columns "
        "that nearly repeat others."
    ]


def _separation_notes(data: SamplerData, draws: Draws) -> list[str]:
    """Among very many columns, a list can explain the noise too, and every coefficient then grows."""
    spreads = (np.median(probed_predictors(data, draws, task).std(axis=1)) for task in range(data.tasks.size))
    if not is_wide(data) or max(spreads) < _SEPARATING_SD:
        return []
    return [
        "Most draws nearly separate the levels, as so many columns can in so few rows. The prior then sets the "
        "effects' sizes, and they may be several times too large, intervals included. Estimate them on new rows."
    ]


def _join_lines_and_curves(
    description: Description, draws: Draws, candidates: Ints, inclusion: Floats, in_both: Floats
) -> None:
    """Give all columns of a smooth term the probability that its line or its curve is in."""
    smooths = description.design.smooths
    by_term = any_used(draws.slopes, [smooth.columns for smooth in smooths])
    fitted = description.structure.fitted_predictors
    for smooth, used in zip(smooths, np.moveaxis(by_term, 1, 0)):
        if candidates[smooth.line] >= 0:
            inclusion[smooth.columns] = used.mean(axis=0) * (inclusion[smooth.columns] > 0)
            in_both[smooth.columns] = used[:, fitted].all(axis=1).mean() if len(fitted) > 1 else 0.0
            in_both[smooth.columns] = np.minimum(in_both[smooth.columns], inclusion[smooth.columns].min(axis=1))


def fit_posterior(model: Any, settings: SamplerOptions) -> PosteriorFit:
    prepared, description = model._prepared, model._prepared.description
    options = {"chains": settings.chains, "draws": settings.draws, "expected_size": settings.expected_size}
    recipe = Recipe().then("fit_bayes", **options, random_state=settings.seed, n_jobs=1, progress=False)
    clusters = intercept_clusters(prepared.training)
    description = with_clusters(description, prepared.training.rows, clusters)
    source = Source(model=model, training=prepared.training, recipe=recipe, problem=prepared.problem, clusters=clusters)
    _refuse_inexact(description, source.problem)
    data = data_of(source.problem, for_chains=True)
    _refuse_unworkable(description, data, settings.expected_size)
    prior = make_prior(data.candidates.size, settings.expected_size, has_tree_prior(description.structure))
    if (random := description.setup.random) is not None:
        data = data._replace(clusters=prepared.training.clusters[source.problem.rows])
        prior = prior._replace(random_tasks=sum(1 << task for task in random.tasks))
    run = sample(data if prior.is_tree else data._replace(loadings=common_factors(data)), prior, settings)
    notes = _mixing_notes(run.mixing, settings)
    for note in notes:
        warn(note, ConvergenceWarning)
    # A task that is left with one group has no threshold, and is not sampled.
    sampled = dict(zip(description.structure.fitted_predictors, run.draws.slopes))
    empty = csr_array(run.draws.slopes[0].shape)
    draws = replace(run.draws, slopes=tuple(sampled.get(q, empty) for q in range(description.structure.width)))
    inclusion = np.zeros(description.exists.shape)
    inclusion[:, list(sampled)] = run.inclusion
    in_both, expected_size = run.in_both.copy(), data.candidates.size / (1.0 + prior.share_rate)
    if description.design.smooths:
        data = data_of(source.problem)
        _join_lines_and_curves(description, draws, candidate_of_columns(data), inclusion, in_both)
    findings = SelectionSummary(
        inclusion=inclusion,
        in_both=in_both,
        candidates=candidate_of_columns(data),
        sets=find_sets(data, draws, inclusion, SetRule()),
        mixing=run.mixing,
        expected_size=expected_size,
        notes=notes + _separation_notes(data, run.draws),
    )
    return PosteriorFit(description, draws, findings, source)
