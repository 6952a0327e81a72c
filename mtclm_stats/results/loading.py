"""Opening saved models."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from mtclm_stats.fitted.point_fit import PointFit
from mtclm_stats.results.pooled import PooledResults
from mtclm_stats.results.posterior import Posterior
from mtclm_stats.results.results import Results
from mtclm_stats.results.tuning import Tuning
from mtclm_stats.storage.files import opened
from mtclm_stats.storage.saved_fit import check_tuning, read_description, read_estimates
from mtclm_stats.storage.saved_posterior import read_posterior


def load(
    path: str | os.PathLike[str], namespace: Mapping[str, Any] | None = None
) -> Results | PooledResults | Posterior:
    """Open a model written by `save`. Nothing is unpickled.

    Parameters
    ----------
    path : str or path
        A file of this release or any earlier one.
    namespace : mapping, optional
        Your own functions that the formula calls, by name.

    Returns
    -------
    Results, PooledResults or Posterior
        Whichever was saved. Methods that need the training rows raise a `StorageError`.

    See Also
    --------
    Results.save : Writes the file.

    Examples
    --------
    >>> res = load("model.json")  # doctest: +SKIP
    """
    with opened(path) as document:
        description = read_description(document, namespace or {})
        if "posterior" in document:
            return Posterior(read_posterior(document["posterior"], description))
        fitted = PointFit(description, read_estimates(document["estimates"], description, document.get("kept")), None)
        tuning = None
        saved = document["tuning"]
        if saved is not None:
            check_tuning(saved)
            tuning = Tuning(pd.DataFrame(saved["table"]), saved["score"], saved["best"], saved["chosen"])
    if fitted.estimates.covariance is not None and fitted.estimates.covariance.n_imputations:
        return PooledResults(fitted)
    return Results(fitted, tuning)
