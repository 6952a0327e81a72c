"""Opening saved models."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from mtclm_stats.bayes.posterior import Posterior
from mtclm_stats.bayes.storage import read_posterior
from mtclm_stats.core.tasks import SLOPES, Structure
from mtclm_stats.fitted.description import Presentation
from mtclm_stats.fitted.fitted import Fitted
from mtclm_stats.models import clm, mtclm
from mtclm_stats.results.pooled import PooledResults
from mtclm_stats.results.results import Results
from mtclm_stats.results.tuning_scores import Tuning
from mtclm_stats.storage import format_1, format_2
from mtclm_stats.storage.files import opened
from mtclm_stats.storage.records import read_description, read_estimates, read_tuning
from mtclm_stats.storage.schema import require


def _format_1_model(kind: str, n_levels: int, healthy: Any) -> tuple[Structure, Presentation]:
    if kind == "mtclm":
        return mtclm.describe(n_levels, healthy, link="logit")
    require(kind in SLOPES, "its kind of model is not known")
    return clm.describe(n_levels, slopes=kind, link="logit", family="cumulative")


def load(
    path: str | os.PathLike[str], namespace: Mapping[str, Any] | None = None
) -> Results | PooledResults | Posterior:
    """Open a model written by `save`. Nothing is unpickled.

    Parameters
    ----------
    path : str or path
    namespace : mapping, optional
        Your own functions that the formula calls, by name.
    """
    with opened(path) as document:
        if document["format_version"] == 1:
            document = format_1.migrate(document, _format_1_model)
        if document["format_version"] <= 2:
            document = format_2.migrate(document)
        description = read_description(document, namespace or {})
        if "posterior" in document:
            return Posterior(read_posterior(document["posterior"], description))
        fitted = Fitted(description, read_estimates(document["estimates"], description), None)
        saved = read_tuning(document["tuning"])
        tuning = None if saved is None else Tuning(pd.DataFrame(saved.table), saved.score, saved.best, saved.chosen)
    if fitted.estimates.covariance is not None and fitted.estimates.covariance.n_imputations:
        return PooledResults(fitted)
    return Results(fitted, tuning)
