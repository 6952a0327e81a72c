"""Reading what the user said about the covariance: its kind, and the study's clusters and strata."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtclm_stats._typing import Ints
from mtclm_stats.design.frames import Rows, aligned, as_series
from mtclm_stats.exceptions import DataError, InferenceError, listing, require_option
from mtclm_stats.fitted.description import Setup
from mtclm_stats.fitted.source import CovarianceRequest, Units

KINDS = ("nonrobust", "HC0", "HC1", "cluster", "survey")
_KEYWORDS = {"cluster": ("groups", "use_correction"), "survey": ("strata", "groups")}


def _column_name(given: Any) -> str | None:
    return given if isinstance(given, str) else None


def cluster_units(rows: Rows, groups: Any) -> Units:
    """The clusters among the rows used."""
    codes = rows.group_codes(groups)
    return Units(of_rows=codes, strata=np.zeros(codes.max() + 1, dtype=np.int64), groups_column=_column_name(groups))


def _labels(rows: Rows, given: Any, what: str) -> tuple[Ints, pd.Index]:
    """Codes for all rows of the data, with −1 for none, and their labels. `given` may cover only the rows used."""
    if not isinstance(given, str) and len(as_series(given, what)) == rows.kept.size < len(rows.frame):
        codes = np.full(len(rows.frame), -1)
        codes[rows.kept], labels = pd.factorize(aligned(given, rows.frame.iloc[rows.kept, :0], what, rows.by_label))
    else:
        codes, labels = pd.factorize(aligned(given, rows.frame, what, rows.by_label))
    if count := np.count_nonzero(codes[rows.kept] < 0):
        raise DataError(f"{what} is missing in {count} of the rows used. Fill it, or drop them.")
    return codes, labels


def survey_units(rows: Rows, groups: Any = None, strata: Any = None) -> Units:
    """The units of the whole survey. The rows used are a domain: those left out still tell how many were drawn.

    Units of different strata differ, whatever their labels.
    """
    n = len(rows.frame)
    within = np.arange(n) if groups is None else _labels(rows, groups, "groups")[0]
    stratum, labels = (np.zeros(n, dtype=np.int64), None) if strata is None else _labels(rows, strata, "strata")
    # A stratum without a row of the domain adds nothing to any variance.
    surveyed = (within >= 0) & np.isin(stratum, stratum[rows.kept])
    pairs, unit = stratum * n + within, np.full(n, -1)
    distinct, unit[surveyed] = np.unique(pairs[surveyed], return_inverse=True)
    present, unit_strata, sizes = np.unique(distinct // n, return_inverse=True, return_counts=True)
    if (sizes == 1).any():
        where = "The survey" if labels is None else f"Stratum {listing(labels[present[sizes == 1]])}"
        raise DataError(
            f"{where} has only one sampling unit, which cannot show how units vary. If the data were filtered, pass "
            "all rows and choose with subset=. Otherwise merge the stratum with a similar one, keeping the units' "
            "labels distinct."
        )
    return Units(
        of_rows=unit[rows.kept],
        strata=unit_strata,
        are_rows=groups is None,
        groups_column=_column_name(groups),
        strata_column=_column_name(strata),
    )


def require_survey_weights(setup: Setup, what: str) -> None:
    if setup.weighted and setup.weight_type == "frequency":
        raise InferenceError(
            f"{what} describes a survey, but this model's weights count individuals. Build the model with "
            "weight_type='sampling'."
        )


def read_request(
    rows: Rows,
    setup: Setup,
    cov_type: str | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    use_t: bool | None = None,
) -> CovarianceRequest:
    """By default, errors come from the Hessian; with sampling weights they are design-based."""
    sampling = setup.weight_type == "sampling"
    if cov_type is None:
        cov_type = "survey" if sampling else "nonrobust"
    require_option("cov_type", cov_type, KINDS)
    require_option("use_t", use_t, (None, True, False))
    if not isinstance(cov_kwds, Mapping | None):
        raise ValueError("cov_kwds must be a dict, such as {'groups': 'centre'}.")
    given = dict(cov_kwds or {})
    if given and cov_type not in _KEYWORDS:
        raise ValueError(f"cov_kwds goes with cov_type='cluster' or 'survey', not {cov_type!r}.")
    for key in given:
        require_option(f"With cov_type={cov_type!r}, cov_kwds key", key, _KEYWORDS[cov_type])
    if cov_type == "nonrobust" and sampling:
        raise InferenceError("cov_type='nonrobust' is not valid with sampling weights; leave cov_type out.")
    units = None
    if cov_type == "survey":
        require_survey_weights(setup, "cov_type='survey'")
        units = survey_units(rows, given.get("groups"), given.get("strata"))
    elif cov_type == "cluster":
        if given.get("groups") is None:
            raise ValueError("cov_type='cluster' needs cov_kwds={'groups': a column name or one label per row}.")
        units = cluster_units(rows, given["groups"])
    return CovarianceRequest(
        kind=cov_type,
        units=units,
        use_correction=bool(given.get("use_correction", True)),
        use_t=cov_type == "survey" if use_t is None else bool(use_t),
    )
