"""Pooling the posteriors of several imputations: their equal mixture is the posterior given what was observed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from mtclm_stats.exceptions import DataWarning, InferenceError, warn
from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.fitted import needs_data
from mtclm_stats.fitted.posterior_fit import PooledPosteriorFit, PosteriorFit
from mtclm_stats.inference.pooling import NO_VARIATION, model_fault, option_fault, pooled_description
from mtclm_stats.sampler.credible_sets import SetRule, find_sets
from mtclm_stats.sampler.draws import MAX_DRAWS, Draws, Mixing, worst_statistics
from mtclm_stats.sampler.target import data_of


def _sampling_fault(first: PosteriorFit, other: PosteriorFit) -> str:
    same_candidates = np.array_equal(first.findings.candidates, other.findings.candidates)
    if not same_candidates:
        return "they select among different columns. Give all one unpenalized and group_by, and drop constant columns."
    options = {
        "chains": (first.draws.chains, other.draws.chains),
        "number of draws": (len(first.draws), len(other.draws)),
        "expected_size": (first.findings.expected_size, other.findings.expected_size),
    }
    return option_fault(options)


def require_poolable_posteriors(posteriors: list[PosteriorFit]) -> None:
    for number, posterior in enumerate(posteriors):
        if posterior.draws.n_imputations > 1:
            raise InferenceError(f"Posterior {number} is pooled already. Pool those of all imputations at once.")
        needs_data(posterior.source, "Pooling posteriors", "Pool them before you save, and save the pooled one.")
    if (count := sum(len(posterior.draws) for posterior in posteriors)) > MAX_DRAWS:
        raise ValueError(f"Together they have {count:,} draws; the limit is {MAX_DRAWS:,}. Sample fewer from each.")


def _restandardised(posterior: PosteriorFit, common: Description) -> Draws:
    """The draws for the columns as `common` centres and scales them."""
    own, draws = posterior.description, posterior.draws
    shifts = np.column_stack([slopes @ ((own.center - common.center) / own.scale) for slopes in draws.slopes])
    return replace(
        draws,
        slopes=tuple(
            csr_array(slopes @ diags_array(common.scale / own.scale)).sorted_indices() for slopes in draws.slopes
        ),
        thresholds=draws.thresholds + shifts[:, own.structure.threshold_predictors],
    )


def _all_draws(each: list[Draws]) -> Draws:
    return Draws(
        chains=sum(draws.chains for draws in each),
        thin=max(draws.thin for draws in each),
        slopes=tuple(vstack(of_task, format="csr") for of_task in zip(*(draws.slopes for draws in each))),
        thresholds=np.vstack([draws.thresholds for draws in each]),
        learnt=np.vstack([draws.learnt for draws in each]),
        dispersion=np.vstack([draws.dispersion for draws in each]),
        n_imputations=len(each),
    )


def pool_posteriors(posteriors: list[PosteriorFit]) -> PooledPosteriorFit:
    first = posteriors[0]
    for number, other in enumerate(posteriors[1:], start=1):
        if fault := model_fault(first, other) or _sampling_fault(first, other):
            raise InferenceError(f"Posteriors 0 and {number} cannot be pooled: {fault}")
    description = pooled_description([posterior.description for posterior in posteriors])
    draws = _all_draws([_restandardised(posterior, description) for posterior in posteriors])
    each = [posterior.findings for posterior in posteriors]
    inclusion = np.mean([findings.inclusion for findings in each], axis=0)
    notes = list(dict.fromkeys(note for findings in each for note in findings.notes))
    if all(np.array_equal(posterior.params, first.params) for posterior in posteriors):
        notes.append(NO_VARIATION)
        warn(NO_VARIATION, DataWarning)
    source = needs_data(first.source, "Pooling posteriors")
    findings = replace(
        first.findings,
        inclusion=inclusion,
        in_both=np.minimum(np.mean([findings.in_both for findings in each], axis=0), inclusion.min(axis=1)),
        sets=find_sets(data_of(source.problem), draws, inclusion, SetRule()),
        mixing=Mixing(
            predictors=worst_statistics([findings.mixing.predictors for findings in each]),
            r_hat=max(findings.mixing.r_hat for findings in each),
            inclusion_error=max(findings.mixing.inclusion_error for findings in each),
        ),
        notes=notes,
    )
    return PooledPosteriorFit(description, draws, findings, source, tuple(posteriors))
