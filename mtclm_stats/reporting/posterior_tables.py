"""A posterior's numbers under the user's names: as data frames, and as ArviZ's data tree."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from mtclm_stats._typing import Floats
from mtclm_stats.core.metrics import outcome_logs
from mtclm_stats.core.probabilities import log_probabilities
from mtclm_stats.exceptions import require_count, require_number, require_option
from mtclm_stats.fitted.fitted import needs_data
from mtclm_stats.fitted.posterior_fit import PosteriorFit
from mtclm_stats.fitted.prediction import filled
from mtclm_stats.fitted.study_options import require_plain_slopes
from mtclm_stats.fitted.uncertainty import dense_pieces
from mtclm_stats.inference.variance_components import dispersion_names
from mtclm_stats.limits import MAX_CELLS
from mtclm_stats.reporting.estimate_tables import parameter_frame
from mtclm_stats.sampler.credible_sets import LEAST_INCLUSION, SetRule, find_sets
from mtclm_stats.sampler.draws import MEASURES, learnt_names
from mtclm_stats.sampler.target import data_of, has_tree_prior

_MOST_LOG_LIKELIHOODS = 100_000_000


def like_coef(posterior: PosteriorFit, values: Floats) -> pd.DataFrame:
    description = posterior.description
    return pd.DataFrame(values, description.design.index.view(), description.predictor_names.view(), copy=True)


def posterior_frame(posterior: PosteriorFit, alpha: float, fdr: float) -> pd.DataFrame:
    description = posterior.description
    estimate = posterior.parameter_estimates()
    lower, upper = estimate.limits(alpha)
    return parameter_frame(description, posterior.params).assign(
        se=estimate.se,
        ci_lower=lower,
        ci_upper=upper,
        inclusion=description.in_user_order(posterior.findings.inclusion, 1.0),
        selected=description.in_user_order(posterior.listed_by_task(fdr), True),
    )


def posterior_odds_ratios(posterior: PosteriorFit, alpha: float) -> pd.DataFrame:
    frame = posterior_frame(posterior, alpha, fdr=0.1).iloc[require_plain_slopes(posterior.description)]
    with np.errstate(over="ignore"):
        ratios = np.exp(frame[["coef", "ci_lower", "ci_upper"]]).set_axis(["odds_ratio", "lower", "upper"], axis=1)
    return ratios.assign(inclusion=frame["inclusion"].to_numpy())


def credible_sets_table(posterior: PosteriorFit, task: str | None, rule: SetRule) -> pd.DataFrame:
    description, findings = posterior.description, posterior.findings
    require_option("task", task, [None, *description.predictor_names])
    rule = SetRule(
        level=require_number("level", rule.level, LEAST_INCLUSION, 1.0, closed=True),
        min_correlation=require_number("min_correlation", rule.min_correlation, 0.0, 1.0),
        max_size=require_count("max_size", rule.max_size, 1),
    )
    sets = findings.sets
    if rule != SetRule():
        source = needs_data(posterior.source, "credible_sets with other settings", "Use its defaults.")
        sets = find_sets(data_of(source.problem), posterior.draws, findings.inclusion, rule)
    rows = []
    for found in sets:
        if task in (None, description.predictor_names[found.predictor]):
            candidates = np.where(findings.inclusion[:, found.predictor] > 0, findings.candidates, -1)
            columns = np.concatenate([np.flatnonzero(candidates == findings.candidates[j]) for j in found.columns])
            variables = tuple(description.design.list_names(columns))
            rows.append((description.predictor_names[found.predictor], variables, found.probability, found.correlation))
    return pd.DataFrame(rows, columns=["task", "variables", "probability", "min_correlation"])


def sharing_table(posterior: PosteriorFit) -> pd.DataFrame:
    """A term counts once, whichever of its columns a task has."""
    candidates = posterior.findings.candidates
    columns = np.flatnonzero(candidates >= 0)
    shape = candidates.size, candidates.max(initial=0) + 1
    members = csr_array((np.ones(columns.size), (columns, candidates[columns])), shape=shape)
    used = [abs(slopes) @ members > 0 for slopes in posterior.draws.slopes]
    counts = [[one.multiply(other).nnz / len(posterior.draws) for other in used] for one in used]
    names = posterior.description.predictor_names
    return pd.DataFrame(counts, names.view(), names.view())


def learnt_draws(posterior: PosteriorFit) -> pd.DataFrame:
    """Draws by the learnt parameters of the prior; none if there was nothing to select."""
    description = posterior.description
    names = learnt_names(description.fitted_names, has_tree_prior(description.structure))
    frame = pd.DataFrame(posterior.draws.learnt, columns=names)
    return frame if (posterior.findings.candidates >= 0).any() else frame.iloc[:, :0]


def diagnostics(posterior: PosteriorFit) -> pd.DataFrame:
    description, draws = posterior.description, posterior.draws
    probable = np.flatnonzero(description.in_user_order(posterior.findings.inclusion, 1.0) >= LEAST_INCLUSION)
    learnt = learnt_draws(posterior)
    parts = [posterior.findings.mixing.predictors]
    parts += [draws.statistics(values) for values in dense_pieces(posterior.param_draws()[:, probable])]
    parts += [draws.statistics(draws.dispersion), draws.statistics(learnt.to_numpy())]
    names = [f"{task} linear predictors".strip() for task in description.fitted_names]
    names += [*description.param_names[probable], *dispersion_names(posterior), *(f"prior: {name}" for name in learnt)]
    return pd.DataFrame(np.vstack(parts), names, MEASURES)


def _log_likelihoods(posterior: PosteriorFit) -> Floats | None:
    """Draws by individuals, so a row comes as often as its weight; None where `loo` could not use them."""
    source, description = posterior.source, posterior.description
    if source is None or len(posterior.members) > 1 or description.setup.random is not None:
        return None
    if description.setup.prevalence is not None or len(posterior.draws) * posterior.nobs > _MOST_LOG_LIKELIHOODS:
        return None
    structure, codes = description.structure, source.problem.sample.codes
    parts, start = [], 0
    for margins in posterior.margin_draws(filled(source.training.design_rows)):
        own = codes[start : start + margins.shape[1]]
        parts.append(outcome_logs(own, log_probabilities(structure, margins), structure.n_healthy))
        start += own.size
    return np.hstack(parts).repeat(source.training.weights.astype(np.int64), axis=1)


def to_arviz(posterior: PosteriorFit, min_inclusion: float) -> Any:
    try:
        from arviz_base import from_dict
    except ImportError as error:
        raise ImportError("to_arviz needs arviz-base: pip install arviz-base, or install the 'arviz' extra.") from error

    description, draws, tasks = (
        posterior.description,
        posterior.draws,
        posterior.description.structure.fitted_predictors,
    )
    least = require_number("min_inclusion", min_inclusion, 0.0, 1.0, closed=True)
    columns = np.flatnonzero(posterior.findings.inclusion.max(axis=1) >= least)
    if len(draws) * columns.size * len(tasks) > MAX_CELLS:
        raise ValueError(f"{len(draws):,} draws of {columns.size:,} columns are too many; raise min_inclusion.")
    coef = np.stack([posterior.slope_draws(t)[:, columns].toarray() for t in tasks], axis=2)
    variables = {"coef": coef, "thresholds": posterior.threshold_draws()}
    variables |= dict(zip(dispersion_names(posterior), draws.dispersion.T))
    variables |= {name.replace(" ", "_"): values.to_numpy() for name, values in learnt_draws(posterior).items()}
    groups = {"posterior": {name: draws.by_chain(values) for name, values in variables.items()}}
    if (logs := _log_likelihoods(posterior)) is not None:
        groups["log_likelihood"] = {"y": draws.by_chain(logs)}
    return from_dict(
        groups,
        sample_dims=["chain", "draw"],
        dims={"coef": ["column", "task"], "thresholds": ["threshold"], "y": ["individual"]},
        coords={
            "column": list(description.design.index[columns]),
            "task": list(description.predictor_names[tasks]),
            "threshold": list(description.threshold_param_names),
        },
    )
