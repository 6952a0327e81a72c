"""A posterior's part of a saved file, and the checks that it fits the rest."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.bayes.averaged import Averaged, Findings
from mtclm_stats.bayes.diagnostics import MEASURES
from mtclm_stats.bayes.draws import MAX_DRAWS, MIN_DRAWS, Draws, learnt_names
from mtclm_stats.bayes.sampling import LAST_THIN
from mtclm_stats.fitted.description import Description
from mtclm_stats.storage.schema import decode, require

_LARGEST = 1e50  # Far above any draw on standardised columns, and small enough that no sum overflows.


@dataclass(frozen=True)
class SavedSlopes:
    """One task's coefficients that are not zero, draw after draw."""

    counts: Ints  # How many each draw has.
    columns: Ints
    values: Floats


@dataclass(frozen=True, kw_only=True)
class SavedPosterior:
    chains: int
    thin: int
    slopes: list[SavedSlopes]
    thresholds: Floats
    learnt: Floats
    findings: Findings


def to_saved(averaged: Averaged) -> SavedPosterior:
    draws = averaged.draws
    return SavedPosterior(
        chains=draws.chains,
        thin=draws.thin,
        slopes=[SavedSlopes(np.diff(own.indptr), own.indices, own.data) for own in draws.slopes],
        thresholds=draws.thresholds,
        learnt=draws.learnt,
        findings=averaged.findings,
    )


def _read_slopes(saved: SavedSlopes, n_draws: int, usable: np.ndarray) -> csr_array:
    counts, columns, values = saved.counts, saved.columns, saved.values
    require(counts.shape == (n_draws,) and ((counts >= 0) & (counts <= usable.size)).all(), "its draws are miscounted")
    require(columns.shape == values.shape == (counts.sum(),), "its draws are miscounted")
    require(((columns >= 0) & (columns < usable.size)).all() and usable[columns].all(), "a draw is of no coefficient")
    require(((values != 0) & (np.abs(values) < _LARGEST)).all(), "a draw is not valid")
    slopes = csr_array((values, columns, np.append(0, np.cumsum(counts))), shape=(n_draws, usable.size))
    require(slopes.has_canonical_format, "a draw's coefficients are out of order")
    return slopes


def _read_draws(saved: SavedPosterior, description: Description) -> Draws:
    structure, thresholds = description.structure, saved.thresholds
    require(thresholds.ndim == 2 and thresholds.shape[1] == structure.n_cuts, "its thresholds do not fit its tasks")
    count = len(thresholds)
    require(saved.chains >= 1 and count % saved.chains == 0, "its draws do not fit its chains")
    require(MIN_DRAWS * saved.chains <= count <= MAX_DRAWS and 1 <= saved.thin <= LAST_THIN, "its run is not valid")
    require((np.abs(thresholds) < _LARGEST).all(), "a draw is not valid")
    require(
        all((np.diff(thresholds[:, own.cuts]) > 0).all() for own in structure.splits), "its thresholds are out of order"
    )
    n_learnt = len(learnt_names([description.task_names[t] for t in structure.fitted_tasks]))
    require(saved.learnt.shape == (count, n_learnt) and np.isfinite(saved.learnt).all(), "its prior is not valid")
    require(len(saved.slopes) == len(structure.tasks), "its draws do not fit its tasks")
    slopes = tuple(_read_slopes(own, count, usable) for own, usable in zip(saved.slopes, description.exists.T))
    return Draws(chains=saved.chains, thin=saved.thin, slopes=slopes, thresholds=thresholds, learnt=saved.learnt)


def _read_findings(findings: Findings, description: Description) -> Findings:
    exists, fitted_tasks = description.exists, description.structure.fitted_tasks
    if not findings.inclusion.size:  # JSON cannot give the width of no rows.
        findings = replace(findings, inclusion=np.empty((0, exists.shape[1])))
    inclusion, in_both, units, mixing = findings.inclusion, findings.in_both, findings.units, findings.mixing
    require(
        inclusion.shape == exists.shape and in_both.shape == units.shape == (len(exists),),
        "its inclusion does not fit the design",
    )
    require(((inclusion >= 0) & (inclusion <= exists)).all(), "an inclusion probability is not one")
    require(((in_both >= 0) & (in_both <= inclusion.min(axis=1))).all(), "an inclusion probability is not one")
    require(((units >= -1) & (units < units.size)).all(), "its terms do not fit the design")
    require(0 <= findings.expected_size <= units.size, "its prior is not valid")
    require(mixing.predictors.shape == (len(fitted_tasks), len(MEASURES)), "its diagnostics do not fit its tasks")
    require(len(findings.sets) <= exists.size, "it has too many credible sets")
    for own in findings.sets:
        known = own.task in fitted_tasks and all(0 <= j < units.size and units[j] >= 0 for j in own.columns)
        require(known and 0 < len(own.columns) == len(set(own.columns)), "a credible set does not fit the design")
        require(0 <= own.probability <= 1 and 0 <= own.correlation <= 1, "a credible set is not valid")
    return findings


def read_posterior(saved: Any, description: Description) -> Averaged:
    structure = description.structure
    require(structure.plain and structure.link == "logit" and len(structure.tasks) <= 2, "its model has no posterior")
    record: SavedPosterior = decode(SavedPosterior, saved, "posterior")
    return Averaged(description, _read_draws(record, description), _read_findings(record.findings, description), None)
