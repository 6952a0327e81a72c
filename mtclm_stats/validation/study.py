"""Scored rows together with the way they were sampled, which their intervals depend on."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mtclm_stats._typing import Ints
from mtclm_stats.design.frames import Rows
from mtclm_stats.fitted.fitted import Predictor
from mtclm_stats.validation.scoring import Scored, score
from mtclm_stats.validation.uncertainty import Sampling


class Study(NamedTuple):
    scored: Scored
    sampling: Sampling
    groups: Ints | None  # Rows that belong together, and so must share a fold.


def _read_units(rows: Rows, groups: Any, strata: Any) -> tuple[Ints | None, Ints | None]:
    """Each row's unit, and each unit's stratum. Units of different strata differ, whatever their labels."""
    units = None if groups is None else rows.group_codes(groups)
    if strata is None:
        return units, None
    pairs = np.column_stack([rows.group_codes(strata), np.arange(rows.kept.size) if units is None else units])
    distinct, units = np.unique(pairs, axis=0, return_inverse=True)
    return units.ravel(), distinct[:, 0]


def _units_of_fit(fitted: Predictor, scored: Scored, own_rows: bool) -> tuple[Ints | None, Ints | None]:
    """The units that the fit was told of: those of its own rows, or its columns of them in new data."""
    if own_rows:
        assert fitted.source is not None
        return fitted.source.clusters, None
    return None, None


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
    is_table = scored.frequencies and bool((scored.counts != 1).any())
    if is_table and strata is not None and groups is None:
        raise ValueError("strata describe a survey, but the weights are frequencies. Give weight_type='sampling'.")
    if groups is None and strata is None:
        units, unit_strata = _units_of_fit(fitted, scored, own_rows=new is None)
    else:
        units, unit_strata = _read_units(scored.rows, groups, strata)
    grouped = units is not None and (is_table or np.unique(units).size < units.size)
    return Study(scored, sampling_of(scored, units, unit_strata), units if grouped else None)
