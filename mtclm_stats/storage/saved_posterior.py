"""A posterior's part of a saved file, and the checks that it fits the rest."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from mtclm_stats.fitted.description import Description
from mtclm_stats.fitted.posterior_fit import PosteriorFit, SelectionSummary
from mtclm_stats.fitted.support import supports
from mtclm_stats.sampler.draws import MAX_DRAWS, MEASURES, MIN_DRAWS, Draws, learnt_names
from mtclm_stats.sampler.run import LAST_SLOW_THIN
from mtclm_stats.sampler.target import has_tree_prior
from mtclm_stats.storage.codec import require
from mtclm_stats.storage.saved_fit import are_in_order, check_dispersion

_LARGEST = 1e50  # Far above any draw on standardised columns, and small enough that no sum overflows.


def write_posterior(posterior: PosteriorFit) -> dict[str, Any]:
    """Each task's slopes are those that are not zero, draw after draw, with their count in each draw."""
    draws = posterior.draws
    return {
        "chains": draws.chains,
        "thin": draws.thin,
        "n_imputations": draws.n_imputations,
        "slopes": [
            {"counts": np.diff(task.indptr), "columns": task.indices, "values": task.data} for task in draws.slopes
        ],
        "thresholds": draws.thresholds,
        "learnt": draws.learnt,
        "findings": posterior.findings,
    } | ({"dispersion": draws.dispersion} if draws.dispersion.size else {})


def _read_slopes(saved: dict[str, Any], n_draws: int, usable: np.ndarray) -> csr_array:
    counts, columns, values = saved["counts"], saved["columns"], saved["values"]
    require(counts.shape == (n_draws,) and ((counts >= 0) & (counts <= usable.size)).all(), "its draws are miscounted")
    require(columns.shape == values.shape == (counts.sum(),), "its draws are miscounted")
    require(((columns >= 0) & (columns < usable.size)).all() and usable[columns].all(), "a draw is of no coefficient")
    require(((values != 0) & (np.abs(values) < _LARGEST)).all(), "a draw is not valid")
    slopes = csr_array((values, columns, np.append(0, np.cumsum(counts))), shape=(n_draws, usable.size))
    require(slopes.has_canonical_format, "a draw's coefficients are out of order")
    return slopes


def _read_draws(saved: dict[str, Any], description: Description) -> Draws:
    structure = description.structure
    thresholds = saved["thresholds"]
    require(
        thresholds.ndim == 2 and thresholds.shape[1] == structure.n_thresholds, "its thresholds do not fit its tasks"
    )
    count = len(thresholds)
    require(saved["chains"] >= 1 and count % saved["chains"] == 0, "its draws do not fit its chains")
    require(
        MIN_DRAWS * saved["chains"] <= count <= MAX_DRAWS and 1 <= saved["thin"] <= LAST_SLOW_THIN,
        "its run is not valid",
    )
    n_imputations = saved.get("n_imputations", 1)
    require(n_imputations >= 1 and saved["chains"] % n_imputations == 0, "its chains do not fit its imputations")
    require((np.abs(thresholds) < _LARGEST).all(), "a draw is not valid")
    require(are_in_order(structure, thresholds), "its thresholds are out of order")
    n_learnt = len(learnt_names(description.fitted_names, has_tree_prior(structure)))
    require(saved["learnt"].shape == (count, n_learnt) and np.isfinite(saved["learnt"]).all(), "its prior is not valid")
    require(len(saved["slopes"]) == structure.width, "its draws do not fit its tasks")
    slopes = tuple(_read_slopes(task, count, usable) for task, usable in zip(saved["slopes"], description.exists.T))
    dispersion = saved.get("dispersion", np.empty((count, 0)))
    check_dispersion(dispersion, description, count)
    return Draws(
        chains=saved["chains"],
        thin=saved["thin"],
        slopes=slopes,
        thresholds=thresholds,
        learnt=saved["learnt"],
        dispersion=dispersion,
        n_imputations=n_imputations,
    )


def _read_findings(findings: SelectionSummary, description: Description) -> SelectionSummary:
    exists, sampled = description.exists, description.structure.fitted_predictors
    if not findings.inclusion.size:  # JSON cannot give the width of no rows.
        findings = replace(findings, inclusion=np.empty((0, exists.shape[1])))
    inclusion, in_both, candidates, mixing = findings.inclusion, findings.in_both, findings.candidates, findings.mixing
    require(
        inclusion.shape == exists.shape and in_both.shape == candidates.shape == (len(exists),),
        "its inclusion does not fit the design",
    )
    require(((inclusion >= 0) & (inclusion <= exists)).all(), "an inclusion probability is not one")
    require(((in_both >= 0) & (in_both <= inclusion.min(axis=1))).all(), "an inclusion probability is not one")
    require(((candidates >= -1) & (candidates < candidates.size)).all(), "its terms do not fit the design")
    require(0 <= findings.expected_size <= candidates.size, "its prior is not valid")
    require(mixing.predictors.shape == (len(sampled), len(MEASURES)), "its diagnostics do not fit its tasks")
    require(len(findings.sets) <= exists.size, "it has too many credible sets")
    for found in findings.sets:
        known = found.predictor in sampled and all(
            0 <= j < candidates.size and candidates[j] >= 0 for j in found.columns
        )
        require(known and 0 < len(found.columns) == len(set(found.columns)), "a credible set does not fit the design")
        require(0 <= found.probability <= 1 and 0 <= found.correlation <= 1, "a credible set is not valid")
    return findings


def read_posterior(saved: dict[str, Any], description: Description) -> PosteriorFit:
    require(supports("fit_bayes", description), "its model has no posterior")
    return PosteriorFit(
        description, _read_draws(saved, description), _read_findings(saved["findings"], description), None
    )
