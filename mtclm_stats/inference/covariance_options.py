"""Reading what the user said about the covariance."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mtclm_stats.data.frames import RowsUsed
from mtclm_stats.design.training import Training
from mtclm_stats.exceptions import DataError, InferenceError, listing, require_option
from mtclm_stats.fitted.description import Setup
from mtclm_stats.fitted.source import CovarianceOptions, PointSource
from mtclm_stats.fitted.study import LONELY_PSU, Clusters, labels_of
from mtclm_stats.fitted.study_options import (
    DIVIDED,
    completed,
    divides_intercepts,
    intercept_clusters,
    lone_strata,
    read_clusters,
    require_survey_weights,
)

COV_TYPES = ("nonrobust", "HC0", "HC1", "cluster", "survey")
_KEYWORDS = {"cluster": ("groups", "use_correction"), "survey": ("strata", "groups", "lonely_psu")}


def default_covariance_options(setup: Setup, clusters: Clusters | None) -> CovarianceOptions:
    """The errors that suit a study's design, for a call that has no `cov_type`."""
    if clusters is None:
        return CovarianceOptions()
    survey = setup.weight_type == "sampling" or (clusters.given_strata is not None and not setup.weighted)
    if survey:
        return CovarianceOptions(kind="survey", clusters=clusters, use_t=True)
    return CovarianceOptions(kind="cluster", clusters=clusters, use_t=True)


def _survey_clusters(rows: RowsUsed, given: Mapping[str, Any], of_fit: Clusters | None) -> Clusters:
    lonely_psu = given.get("lonely_psu", "fail" if of_fit is None else of_fit.lonely_psu)
    require_option("lonely_psu", lonely_psu, LONELY_PSU)
    groups, strata = completed(rows, given.get("groups"), given.get("strata"), *labels_of(of_fit))
    clusters = read_clusters(rows, groups, given.get("strata", strata), survey=True, lonely_psu=lonely_psu)
    assert clusters is not None
    if clusters.strata.size == 1:
        raise DataError("The survey has only one sampling unit, which cannot show how units vary. Check its groups.")
    if lonely_psu == "fail" and (clusters.stratum_sizes == 1).any():
        raise DataError(
            f"Stratum {listing(lone_strata(rows, clusters))} has only one sampling unit, which cannot show how units "
            "vary. If the data were filtered, build the model on all rows, with subset=. Otherwise merge the stratum "
            f"with a similar one, or give cov_kwds a 'lonely_psu': one of {listing(LONELY_PSU[1:])}."
        )
    return clusters


def read_covariance_options(
    training: Training,
    setup: Setup,
    cov_type: str | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    use_t: bool | None = None,
    earlier: PointSource | None = None,
) -> CovarianceOptions:
    """By default, errors come from the Hessian; with sampling weights they are design-based.

    A refit takes whatever it leaves out from the `earlier` fit.
    """
    rows, sampling = training.rows, setup.weight_type == "sampling"
    default = CovarianceOptions(kind="survey", use_t=True) if sampling else CovarianceOptions()
    of_fit = None
    if earlier is not None:
        default, of_fit = earlier.covariance, earlier.clusters
    of_fit = of_fit or intercept_clusters(training)
    cov_type = default.kind if cov_type is None else cov_type
    require_option("cov_type", cov_type, COV_TYPES)
    require_option("use_t", use_t, (None, True, False))
    if not isinstance(cov_kwds, Mapping | None):
        raise ValueError("cov_kwds must be a dict, such as {'groups': 'centre'}.")
    given = dict(cov_kwds or {})
    if cov_type != default.kind or "groups" in given:
        use_t_by_default = cov_type == "survey" or (cov_type == "cluster" and setup.random is not None)
        default = CovarianceOptions(kind=cov_type, use_t=use_t_by_default)
    if given and cov_type not in _KEYWORDS:
        raise ValueError(f"cov_kwds goes with cov_type='cluster' or 'survey', not {cov_type!r}.")
    for key in given:
        require_option(f"With cov_type={cov_type!r}, cov_kwds key", key, _KEYWORDS[cov_type])
    if cov_type == "nonrobust" and sampling:
        raise InferenceError("cov_type='nonrobust' is not valid with sampling weights; leave cov_type out.")
    clusters = None
    if cov_type == "survey":
        require_survey_weights(setup, "cov_type='survey'")
        clusters = _survey_clusters(rows, given, of_fit)
    elif cov_type == "cluster":
        groups = given.get("groups")
        clusters = of_fit if groups is None else read_clusters(rows, groups, None, survey=False)
        if clusters is None or clusters.are_rows:
            raise ValueError("cov_type='cluster' needs cov_kwds={'groups': a column name or one label per row}.")
        if divides_intercepts(training, clusters.of_rows):
            raise DataError(f"The groups of cov_kwds {DIVIDED}")
    return CovarianceOptions(
        kind=cov_type,
        clusters=clusters,
        use_correction=bool(given.get("use_correction", default.use_correction)),
        use_t=default.use_t if use_t is None else bool(use_t),
    )
