"""From a user's call to a table. `study` stands for the keywords of `read_study`."""

from __future__ import annotations

from typing import Any

import pandas as pd

from mtclm_stats.exceptions import require_number, require_option
from mtclm_stats.fitted.fitted import Predictor, needs_data
from mtclm_stats.parallel import one_blas_thread
from mtclm_stats.validation import curves, diagnostics
from mtclm_stats.validation.measures import all_measures, measures_table
from mtclm_stats.validation.resampling import Scheme, cross_validate
from mtclm_stats.validation.scoring import score
from mtclm_stats.validation.study import read_study
from mtclm_stats.validation.uncertainty import Sampling

_STUDY_OPTIONS = ("weights", "weight_type", "groups", "strata", "prevalence")


@one_blas_thread()
def validate(
    fitted: Predictor, new: Any, endog: Any, scheme: Scheme, *, alpha: float = 0.05, **study: Any
) -> pd.DataFrame:
    require_number("alpha", alpha, 0.0, 1.0)
    if new is None:
        needs_data(fitted.source, "validate() without new data", "Pass rows with their outcomes.")
    elif scheme.cv is not None or scheme.n_repeats is not None:
        raise ValueError("cv and n_repeats resample the fit's own rows. Leave them out, or leave out the new data.")
    rows = read_study(fitted, new, endog, **study)
    rows.sampling.warn_if_few()
    if new is None:
        return cross_validate(fitted, rows, scheme, alpha)
    return measures_table({name: rows.sampling.interval(own, alpha) for name, own in all_measures(rows.scored).items()})


def _event(
    fitted: Predictor, new: Any, endog: Any, level: Any, alpha: float, study: dict[str, Any]
) -> tuple[curves.Event, Sampling]:
    require_number("alpha", alpha, 0.0, 1.0)
    for name in study:
        require_option("An option's name", name, ("level", "alpha", *_STUDY_OPTIONS))
    scored, sampling, _ = read_study(fitted, new, endog, **study)
    sampling.warn_if_few()
    return curves.event_of(scored, fitted.description.outcome.labels, level), sampling


def roc_curve(
    fitted: Predictor, new: Any = None, endog: Any = None, *, level: Any = None, alpha: float = 0.05, **study: Any
) -> pd.DataFrame:
    return curves.roc_table(*_event(fitted, new, endog, level, alpha, study), alpha)


def net_benefit(
    fitted: Predictor,
    new: Any = None,
    endog: Any = None,
    *,
    thresholds: Any = None,
    level: Any = None,
    alpha: float = 0.05,
    **study: Any,
) -> pd.DataFrame:
    thresholds = curves.read_thresholds(thresholds)
    return curves.net_benefit_table(*_event(fitted, new, endog, level, alpha, study), thresholds, alpha)


def calibration_curve(
    fitted: Predictor, new: Any = None, endog: Any = None, *, level: Any = None, alpha: float = 0.05, **study: Any
) -> pd.DataFrame:
    return curves.smooth_calibration_table(*_event(fitted, new, endog, level, alpha, study), alpha)


def calibration(
    fitted: Predictor,
    new: Any = None,
    endog: Any = None,
    *,
    bins: int = 10,
    level: Any = None,
    alpha: float = 0.05,
    **study: Any,
) -> pd.DataFrame:
    return diagnostics.calibration_bins(*_event(fitted, new, endog, level, alpha, study), bins, alpha)


def screening_performance(
    fitted: Predictor,
    new: Any = None,
    endog: Any = None,
    *,
    threshold: float = 0.5,
    weights: Any = None,
    prevalence: float | None = None,
) -> pd.Series:
    """Predictive values hold for the prevalence that the fit was moved to, whatever the rows' own."""
    prevalence = fitted.description.setup.prevalence if prevalence is None else prevalence
    return diagnostics.screening_performance(score(fitted, new, endog, weights, prevalence=prevalence), threshold)
