"""From a user's call to a table. `study` stands for the keywords of `StudyOptions`."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import pandas as pd

from mtclm_stats.exceptions import require_number, require_option
from mtclm_stats.fitted.fitted import Predictor, needs_data
from mtclm_stats.parallel import one_blas_thread
from mtclm_stats.validation import curves, diagnostics
from mtclm_stats.validation.classification import evaluation
from mtclm_stats.validation.measures import all_measures, measures_table
from mtclm_stats.validation.reading import StudyOptions, in_subset, read_study, score
from mtclm_stats.validation.resampling import Scheme, cross_validate


@one_blas_thread()
def validate(
    fitted: Predictor, new: Any, endog: Any, options: StudyOptions, scheme: Scheme, alpha: float
) -> pd.DataFrame:
    require_number("alpha", alpha, 0.0, 1.0)
    if new is None:
        needs_data(fitted.source, "validate() without new data", "Pass rows with their outcomes.")
        return cross_validate(fitted, endog, options, scheme, alpha)
    if scheme.cv is not None or scheme.n_repeats is not None:
        raise ValueError("cv and n_repeats resample the fit's own rows. Leave them out, or leave out the new data.")
    scored = in_subset(read_study(fitted, new, endog, options), options.subset)
    scored.sampling.check()
    return measures_table({name: scored.sampling.interval(own, alpha) for name, own in all_measures(scored).items()})


def _event(fitted: Predictor, new: Any, endog: Any, level: Any, alpha: float, study: dict[str, Any]) -> curves.Event:
    require_number("alpha", alpha, 0.0, 1.0)
    for name in study:
        require_option("An option's name", name, ("level", "alpha", *(field.name for field in fields(StudyOptions))))
    description, options = fitted.description, StudyOptions(**study)
    first = curves.first_level(description, level)
    scored = read_study(fitted, new, endog, options, screening_only=first == description.n_healthy)
    scored = in_subset(scored, options.subset)
    scored.sampling.check()
    return curves.event_of(scored, "disease" if level is None else description.or_worse(first), first)


def roc_curve(
    fitted: Predictor, new: Any = None, endog: Any = None, *, level: Any = None, alpha: float = 0.05, **study: Any
) -> pd.DataFrame:
    return curves.roc_table(_event(fitted, new, endog, level, alpha, study), alpha)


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
    return curves.net_benefit_table(_event(fitted, new, endog, level, alpha, study), thresholds, alpha)


def calibration_curve(
    fitted: Predictor, new: Any = None, endog: Any = None, *, level: Any = None, alpha: float = 0.05, **study: Any
) -> pd.DataFrame:
    return curves.smooth_calibration_table(_event(fitted, new, endog, level, alpha, study), alpha)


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
    return diagnostics.calibration_bins(_event(fitted, new, endog, level, alpha, study), bins, alpha)


def evaluate(fitted: Predictor, new: Any, endog: Any, weights: Any) -> pd.Series:
    return evaluation(score(fitted, new, endog, StudyOptions(weights=weights)))


def pred_table(fitted: Predictor, new: Any, endog: Any, weights: Any) -> pd.DataFrame:
    scored = score(fitted, new, endog, StudyOptions(weights=weights))
    return diagnostics.pred_table(scored, fitted.description.outcome.labels)


def resid_quantile(fitted: Predictor, new: Any, endog: Any, random_state: Any) -> pd.Series:
    scored = score(fitted, new, endog, StudyOptions(), uses_weights=False)
    return diagnostics.quantile_residuals(scored, random_state)


def screening_performance(
    fitted: Predictor, new: Any, endog: Any, *, threshold: float, weights: Any, prevalence: float | None
) -> pd.Series:
    """Predictive values hold for the prevalence that the fit was moved to, whatever the rows' own."""
    prevalence = fitted.description.setup.prevalence if prevalence is None else prevalence
    scored = score(fitted, new, endog, StudyOptions(weights=weights, prevalence=prevalence), screening_only=True)
    return diagnostics.screening_performance(curves.event_of(scored, "disease", scored.n_healthy), threshold)
