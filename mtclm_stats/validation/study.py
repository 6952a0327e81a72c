"""Scored rows together with the way they were sampled, which their intervals depend on."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mtclm_stats._typing import Ints
from mtclm_stats.exceptions import DataWarning, warn
from mtclm_stats.fitted.fitted import Fitted, Predictor
from mtclm_stats.fitted.source import Units
from mtclm_stats.inference.request import cluster_units, survey_units
from mtclm_stats.validation.scoring import Scored, score
from mtclm_stats.validation.uncertainty import Sampling


class Study(NamedTuple):
    scored: Scored
    sampling: Sampling
    groups: Ints | None  # Rows that belong together, and so must share a fold.


def _read_units(scored: Scored, groups: Any, strata: Any) -> Units | None:
    if strata is None and scored.frequencies:
        return None if groups is None else cluster_units(scored.rows, groups)
    if scored.frequencies and (scored.counts != 1).any():
        raise ValueError("strata describe a survey, but the weights are frequencies. Give weight_type='sampling'.")
    return survey_units(scored.rows, groups, strata)


def _units_in_new_rows(fitted: Predictor, scored: Scored) -> Units | None:
    """From the columns of clusters and strata that the fit was told of, where the new rows have them."""
    covariance = fitted.estimates.covariance if isinstance(fitted, Fitted) else None
    names = (None, None) if covariance is None else (covariance.groups_column, covariance.strata_column)
    groups, strata = (name if name in scored.rows.frame.columns else None for name in names)
    units = _read_units(scored, groups, strata)
    return None if units is None or units.strata.size == 1 else units  # One new centre is judged on its own rows.


def _completed(fitted: Predictor, scored: Scored, groups: Any, strata: Any, *, own_rows: bool) -> tuple[Any, Any]:
    """Strata alone leave the fit's clusters in force, and the fit's own sampling units keep their strata."""
    covariance = fitted.estimates.covariance if isinstance(fitted, Fitted) else None
    names = (None, None) if covariance is None else (covariance.groups_column, covariance.strata_column)
    own_groups, own_strata = (name if name in scored.rows.frame.columns else None for name in names)
    if groups is None and own_groups is None and own_rows and fitted.source is not None:
        return fitted.source.clusters, strata
    if groups is None:
        return own_groups, strata
    if strata is None and isinstance(groups, str) and groups == own_groups:
        return groups, own_strata
    return groups, strata


def sampling_of(scored: Scored, units: Ints | None, unit_strata: Ints | None = None) -> Sampling:
    if units is None and not scored.frequencies:
        units = np.arange(scored.counts.size)
    cases = None if scored.prevalence is None else scored.diseased.astype(np.int64)
    return Sampling(scored.counts, units, unit_strata, cases)


def read_study(
    fitted: Predictor,
    new: Any,
    endog: Any = None,
    *,
    weights: Any = None,
    weight_type: str | None = None,
    groups: Any = None,
    strata: Any = None,
    prevalence: float | None = None,
) -> Study:
    scored = score(fitted, new, endog, weights, weight_type=weight_type, prevalence=prevalence)
    # A weighted model has already settled what its weights mean.
    if weight_type is None and not fitted.description.setup.weighted and (scored.counts % 1 != 0).any():
        warn(
            "The weights are fractional, but the intervals take them as counts of individuals. Give "
            "weight_type='sampling' if they are sampling weights, or 'frequency' to confirm.",
            DataWarning,
        )
    if groups is not None or strata is not None:
        units = _read_units(scored, *_completed(fitted, scored, groups, strata, own_rows=new is None))
    elif new is not None or fitted.source is None:
        units = _units_in_new_rows(fitted, scored)
    else:
        units, clusters = fitted.source.units, fitted.source.clusters
        if clusters is not None and (units is None or units.are_rows):  # The groups of its tuning folds.
            return Study(scored, sampling_of(scored, clusters), clusters)
    if units is None:
        return Study(scored, sampling_of(scored, None), None)
    return Study(scored, sampling_of(scored, units.of_rows, units.strata), None if units.are_rows else units.of_rows)
